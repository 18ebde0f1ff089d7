"""Counterfactuals that change a parameter, and changes from the baseline."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from benchmarks.replications.entry import population
from benchmarks.replications.entry_simulator import Design
from skgames import EntryGameBounds

x = np.array([-1.0, 0.0, 1.0])
CELLS = pd.DataFrame({"x": x})


def exact_bounds(a, b, interaction):
    """Bound the mean entry of A, of B and of both, from the two extreme rules."""
    tallies = np.array([[0, 1, 0, 1], [0, 0, 1, 1], [0, 1, 1, 2]])
    means = [tallies @ population(a, b, interaction, s).mean() for s in (0, 1)]
    return np.sort(np.transpose(means), axis=1)


@pytest.fixture(scope="module")
def game():
    game = EntryGameBounds(shared=["x", "interaction"], param_bounds={"x": (0, 1.5)})
    return game.fit_probabilities(CELLS, population(x + 1, x - 1, -1.0))


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"interaction": 0}, (x + 1, x - 1, 0.0)),
        (pd.Series({"x": -2.0, "interaction": -3.0}), (1 - 2 * x, -1 - 2 * x, -3.0)),
        (lambda p: {"B:intercept": p["B:intercept"] + p["x"]}, (x + 1, x, -1.0)),
    ],
)
def test_new_parameters_have_their_closed_forms(game, params, expected):
    after, before = exact_bounds(*expected), exact_bounds(x + 1, x - 1, -1.0)
    assert_allclose(game.counterfactual(params=params), after, atol=1e-5)
    change = game.counterfactual(params=params, change=True)
    assert_allclose(change, after - before[:, ::-1], atol=1e-5)


def test_a_change_in_some_markets_needs_their_baseline(game):
    with pytest.raises(ValueError, match="baseline="):
        game.counterfactual(CELLS[:1] + 1, change=True)
    change = game.counterfactual(remove="A", change=True, baseline=CELLS[:1])
    before = exact_bounds(x[:1] + 1, x[:1] - 1, -1.0)
    assert_allclose(change, expit(-2) - before[1:, ::-1], atol=1e-5)


def test_the_interval_of_a_change_is_taken_at_one_parameter():
    """A lone player's change in one market is monotone in the slope alone."""
    X, y = Design(1500, 1, own=None).sample(0)
    game = EntryGameBounds(fixed_params={"A:intercept": 0.5}).fit(X, y)
    slopes = np.array(game.conf_set_.project("A:m"))
    market = pd.DataFrame({"m": [0.2]})
    doubled = {"params": lambda p: {"A:m": 2 * p["A:m"]}, "baseline": market}
    change = game.counterfactual(**doubled, change=True, over="confidence")
    assert_allclose(
        change.loc["A"], expit(0.5 + 0.4 * slopes) - expit(0.5 + 0.2 * slopes), 1e-4
    )


def test_a_new_scale_of_the_market_shock_gets_its_own_nodes():
    design = Design(1500, link="probit", heterogeneity=0.7)
    settings = design.settings | {"shared": ["m", "interaction"], "n_starts": 1}
    X, y = design.sample(0)
    game = EntryGameBounds(**settings | {"heterogeneity": "estimate"}).fit(X, y)
    p = game.params_
    found = game.counterfactual(
        X[:1] * 0, remove="B", params={"heterogeneity": 8, "A:intercept": 3}
    )
    assert p["heterogeneity"] < 2
    assert_allclose(found, 0.645093, atol=1e-4)  # Phi(3 / sqrt(65))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"params": {"interactoin": 0}}, ValueError, "Did you mean 'interaction'"),
        ({"params": {"interaction": 1}}, ValueError, "rest on that sign"),
        ({"params": [0, 1]}, TypeError, "dict of new values"),
        ({"baseline": CELLS}, ValueError, "change=True"),
    ],
)
def test_bad_arguments(game, arguments, error, message):
    with pytest.raises(error, match=message):
        game.counterfactual(**arguments)
