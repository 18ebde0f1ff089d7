"""The kernel by rows, against enumeration and finite differences."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from skgames.selection._model.row_kernel import RowKernel


def draw(sizes, spread):
    rng = np.random.default_rng(0)
    utility = [spread * rng.normal(size=(size, 20)) for size in sizes]
    return utility, [rng.dirichlet(np.ones(size)) for size in sizes]


def enumerated(link, utility, masses):
    total = 0
    for atoms in product(*(range(len(x)) for x in masses)):
        v = np.array([x[m] for x, m in zip(utility, atoms, strict=True)])
        shares = special.softmax(v, 0) if link == "logit" else special.ndtr(v - v[::-1])
        total += np.prod([x[m] for x, m in zip(masses, atoms, strict=True)]) * shares
    return total


@pytest.mark.parametrize(("precise", "rtol"), [(False, 3e-4), (True, 1e-7)])
@pytest.mark.parametrize(
    ("link", "sizes", "spread"),
    [("logit", (3, 1, 4), 0.5), ("logit", (2, 3, 2, 2), 4.0), ("probit", (1, 4), 0.8)],
)
def test_equals_enumeration(link, sizes, spread, precise, rtol):
    utility, masses = draw(sizes, spread)
    own = np.linspace(-2, 2, 20) * spread
    kernel = RowKernel(link, utility, masses, 0, own, precise=precise)
    assert_allclose(kernel.probabilities, enumerated(link, utility, masses), rtol=rtol)
    given = enumerated(link, [own[None], *utility[1:]], [[1.0], *masses[1:]])
    assert_allclose(kernel.conditional, given[0], rtol=rtol)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_derivatives_equal_finite_differences(link):
    (utility, masses), own = draw((3, 3, 3), 0.7), np.linspace(-1, 1, 20)
    shift, transfer = np.array([1.0, -2.0, 0.5]), np.array([0.1, -0.3, 0.2])
    kernel = RowKernel(link, utility, masses, 0, own, precise=True)
    slopes, logs = kernel.derivatives(
        [x[None] * shift for x in masses], [transfer[None]] * 3
    )

    def at(k, d, step):
        moved, weighted = list(utility), list(masses)
        moved[k] = utility[k] + step * (d == 0) * shift[:, None]
        weighted[k] = masses[k] + step * (d == 1) * transfer
        found = RowKernel(link, moved, weighted, 0, own, precise=True)
        return np.vstack([found.probabilities, np.log(found.conditional)])

    for k, d in product(range(3), range(2)):
        numeric = (at(k, d, 1e-4) - at(k, d, -1e-4)) / 2e-4
        assert_allclose(np.vstack([slopes[:, k, d], logs[k, d]]), numeric, atol=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_a_far_atom_of_little_mass_leaves_the_others_apart(link):
    utility, masses = draw((3, 3), 0.5)
    utility[1][0] = 70.0
    masses[1] = np.array([0.001, 0.4, 0.599])
    kernel = RowKernel(link, utility, masses, 0, utility[0][0])
    assert_allclose(kernel.probabilities, enumerated(link, utility, masses), rtol=3e-4)
