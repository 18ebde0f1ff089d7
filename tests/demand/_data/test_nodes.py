"""The rules of integration."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.demand._data.nodes import adapted_rule, fixed_rule


@pytest.mark.parametrize(
    ("rule", "n_nodes", "error"),
    [("gauss-hermite", 9, 1e-8), ("sobol", 1024, 2e-3), ("monte-carlo", 4000, 1e-2)],
)
def test_rules_integrate_a_lognormal(rule, n_nodes, error):
    (nodes,), (weights,) = fixed_rule(rule, n_nodes, 2, seed=0)
    assert_allclose(nodes.T @ (weights[:, None] * nodes), np.eye(2), atol=1e-12)
    assert weights @ np.exp(nodes @ [0.6, -0.3]) == pytest.approx(
        np.exp(0.225), rel=error
    )


@pytest.mark.parametrize(
    ("dimension", "size", "n_sets", "error"),
    [(1, 16, 1, 1e-6), (3, 1024, 1, 1e-6), (8, 8192, 1, 2e-2), (2, 16, 200, 1e-2)],
)
def test_adapted_rules_reach_the_tails(dimension, size, n_sets, error):
    """Most of this lognormal's mean lies beyond three standard deviations."""
    loadings = np.random.default_rng(dimension).normal(size=(1, dimension))
    loadings *= 3 / np.linalg.norm(loadings)
    nodes, weights = adapted_rule(size, loadings, n_sets)
    assert weights.shape[1] <= size
    assert (weights > 0).all()
    mean = np.sum(weights * np.exp(nodes @ loadings[0])) / n_sets
    assert mean == pytest.approx(np.exp(4.5), rel=error)


def test_a_lone_axis_has_no_more_nodes_than_asked():
    for size in 2 ** np.arange(2, 11):
        assert size / 2 < adapted_rule(size, np.ones((1, 1))).weights.size <= size
