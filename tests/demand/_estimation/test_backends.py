"""The program that backends get, against finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.demand._data.share_bounds import ShareBounds
from skgames.demand._estimation.backends import SparseForm
from skgames.demand._estimation.mpec_program import Program, TieBreak
from skgames.demand._estimation.solution import Solution
from skgames.demand._model.fixed_effects import Effects
from skgames.demand._model.moments import IVRegression
from tests.demand.small_models import (
    KINDS,
    SIZES,
    differences,
    random_model,
    random_sigma,
)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("n_absorbed", "moments"), [(0, "zero"), (2, "free"), (2, "ball")]
)
def test_sparse_derivatives_equal_finite_differences(kind, n_absorbed, moments):
    rng = np.random.default_rng(1)
    model, n_rows = random_model(rng, *kind), SIZES.sum()
    x, z = rng.normal(size=(n_rows, 2)), rng.normal(size=(n_rows, 5))
    linear = IVRegression.build(
        x, x[:, :1], z, Effects(rng.integers(3, size=(n_rows, n_absorbed)))
    )
    counts = rng.integers(0, 9, n_rows + len(SIZES)) + 0.0
    counts[n_rows:] += 1
    program = Program(
        model,
        linear,
        ShareBounds(model.markets, counts, "binomial", 0.1).log,
        moments,
        TieBreak(counts, rng.normal(size=n_rows), 0.7),
        direction=rng.normal(size=2 + model.n_sigma),
    )
    point = Solution(
        rng.normal(size=n_rows), rng.normal(size=2), random_sigma(rng, model)
    )
    form = SparseForm(program, point)
    general, at = form.program(), form.start + 0.03 * rng.normal(size=len(form.start))
    multipliers = rng.normal(size=len(general.constraints(at)))
    jacobian = general.jacobian(at).toarray()
    hessian = general.hessian(at, multipliers, 1.3).toarray()

    def lagrangian_slope(x):
        return 1.3 * general.gradient(x) + multipliers @ general.jacobian(x)

    directions = rng.normal(size=(len(at), 3)) / np.sqrt(len(at))
    for derivative, function in [
        (general.gradient(at), general.objective),
        (jacobian, general.constraints),
        (hessian, lagrangian_slope),
    ]:
        along = differences(lambda t, f=function: f(at + directions @ t), np.zeros(3))
        assert_allclose(derivative @ directions, along, atol=1e-6)
    assert not jacobian[general.jacobian_pattern.toarray() == 0].any()
    assert not hessian[general.hessian_pattern.toarray() == 0].any()
    assert general.hessian_pattern[:n_rows, :n_rows].nnz == SIZES @ SIZES
