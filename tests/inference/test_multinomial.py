import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.proportion import multinomial_proportions_confint

from skgames.inference._multinomial import MULTINOMIAL_METHODS, multinomial_region

COUNTS = np.array([[40.0, 25, 30, 5], [0, 0, 7, 0]])
RISK = 1 - 0.95**0.5


def test_fitzpatrick_scott_has_its_published_half_width():
    """At the 95% level it is 1.13 / sqrt(n), which is z(0.0125) / 2 rounded up."""
    low, high = multinomial_region(COUNTS[:1], 0.05, "fitzpatrick-scott")
    assert_allclose(high, COUNTS[:1] / 100 + 0.11207, atol=1e-5)
    assert_allclose(low, [[0.28793, 0.13793, 0.18793, 0.0]], atol=1e-5)


def test_goodman_matches_statsmodels_cell_by_cell():
    found = np.stack(multinomial_region(COUNTS, 0.05, "goodman"), axis=-1)
    expected = [multinomial_proportions_confint(row, RISK) for row in COUNTS]
    assert_allclose(found, expected, atol=1e-12)


def test_clopper_pearson_matches_the_exact_binomial_test():
    found = np.stack(multinomial_region(COUNTS, 0.05, "clopper-pearson"), axis=-1)
    expected = [
        [stats.binomtest(k, row.sum()).proportion_ci(1 - RISK / 4) for k in row]
        for row in COUNTS.astype(int)
    ]
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("method", MULTINOMIAL_METHODS)
def test_region_covers_all_cells_at_once(method):
    truth = np.array([[0.5, 0.4, 0.05, 0.05], [0.25, 0.25, 0.25, 0.25]] * 2)
    rng, covered = np.random.default_rng(0), []
    for _ in range(400):
        low, high = multinomial_region(rng.multinomial(500, truth), 0.1, method)
        covered.append(((low <= truth) & (truth <= high)).all())
    assert 0.87 < np.mean(covered) < 0.99
