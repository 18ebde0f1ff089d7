"""Unobserved market types."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import make_dynamic_game
from skgames.dynamic import solve_equilibrium
from skgames.exceptions import IdentificationWarning


@pytest.fixture(scope="module")
def duopoly():
    return make_dynamic_game(1000, 5, competition=2.0, n_players=2)


@pytest.fixture(scope="module")
def mixed(duopoly):
    equilibrium = solve_equilibrium(
        dict(duopoly.params) | {"type1:intercept": 1.5, "type1:share": 0.3},
        players=["firm1", "firm2"],
        discount=0.95,
        transition=duopoly.settings["transition"],
        n_types=2,
    )
    return equilibrium, *equilibrium.simulate(3000, 8)


@pytest.fixture(scope="module")
def model(duopoly, mixed):
    """A fit from the default start, and from the truth with its types swapped."""
    truth, X, y = mixed
    init = ["frequency", np.roll(truth.probabilities, 20, axis=0)]
    return SpectralNPLGame(**duopoly.settings, n_types=2, init=init, n_starts=2).fit(
        X, y
    )


def test_market_types_are_recovered(duopoly, mixed, model):
    truth, X, y = mixed
    assert model.conf_set_.contains(truth.params)
    pooled = SpectralNPLGame(**duopoly.settings, n_starts=1).fit(X, y)
    assert pooled.conf_set_.intervals.loc["competition", "upper"] < 1.5
    assert model.score(X, y) > pooled.score(X, y)

    # The likelihood, market by market, from the fitted equilibrium's public tables.
    fitted, states = model.equilibrium_, ["size", "lag_firm1", "lag_firm2"]
    rows, likelihood, first = pd.MultiIndex.from_frame(X[states]), 0.0, 0.0
    share = model.params_["type1:share"]
    for kind, weight in enumerate([1 - share, share]):
        active = fitted.probabilities.loc[kind].loc[rows].to_numpy()
        choices = np.where(y, active, 1 - active).reshape(3000, -1).prod(axis=1)
        mass = fitted.ergodic_distribution().loc[kind]
        initial = (mass / mass.groupby("size").transform("sum")).loc[rows[::8]]
        likelihood += weight * initial.to_numpy() * choices
        first += weight * initial.to_numpy()
    assert pooled.log_likelihood_ < model.log_likelihood_
    assert np.log(likelihood / first).sum() == pytest.approx(
        model.log_likelihood_, abs=1e-2
    )


def test_influence_is_the_derivative_in_the_markets_weights(mixed, model):
    fitted, step = model._fitted, np.random.default_rng(0).normal(size=3000)
    ahead, behind = (fitted.resampled(1 + h * step).params for h in (1e-2, -1e-2))
    found = step[mixed[1]["market"]] @ fitted._influence()
    assert_allclose(found, (ahead - behind) / 2e-2, rtol=0.01)


def test_types_are_numbered_from_least_to_most_active(model):
    assert list(model.starts_["fixed_point"]) == [0, 0]
    assert model.params_["type1:intercept"] > 0


def test_efficient_estimate_maximises_the_mixture_likelihood(duopoly, mixed):
    X, y = (table[: 600 * 8] for table in mixed[1:])
    settings = duopoly.settings | {"n_types": 2, "n_starts": 1}
    model = SpectralNPLGame(**settings, efficient=True).fit(X, y)
    rows = pd.MultiIndex.from_frame(X[["size", "lag_firm1", "lag_firm2"]])
    state = model.equilibrium_.probabilities.loc[0].index.get_indexer(rows)

    def log_likelihood(theta):
        equilibrium = model.equilibrium_.follow(theta)
        active = equilibrium.probabilities.to_numpy().reshape(2, -1, 2)[:, state]
        choices = np.where(y, active, 1 - active).reshape(2, 600, -1).prod(axis=2)
        mass = equilibrium.ergodic_distribution().to_numpy().reshape(2, -1)
        return np.log((mass[:, state[::8]] * choices).sum(axis=0)).sum()

    theta = model.params_.to_numpy()
    for step in np.diag(0.01 * model.std_errors_):
        assert abs(log_likelihood(theta + step) - log_likelihood(theta - step)) < 5e-5
    npl = SpectralNPLGame(**settings).fit(X, y)
    assert log_likelihood(theta) > log_likelihood(npl.params_)
    assert_allclose(model.std_errors_, npl.std_errors_, rtol=0.3)


def test_a_gap_starts_a_new_spell(duopoly, mixed):
    truth, X, y = mixed
    X = X.query("period != 3")
    settings = duopoly.settings | {"n_types": 2, "n_starts": 1}
    model = SpectralNPLGame(**settings).fit(X, y.loc[X.index])
    assert model.conf_set_.contains(truth.params)
    assert model.homogeneity_test(9).pvalue > 0.1
    split = X.assign(town=X["market"], market=2 * X["market"] + (X["period"] > 3))
    expected = SpectralNPLGame(**settings, cluster="town").fit(split, y.loc[X.index])
    assert_allclose(model.std_errors_, expected.std_errors_)


def test_a_type_that_the_data_lack_is_flagged(duopoly):
    model = NPLGame(**duopoly.settings, n_types=2)
    with pytest.warns(IdentificationWarning, match="Lower n_types"):
        model.fit(duopoly.data, duopoly.target)
    with pytest.warns((ConvergenceWarning, IdentificationWarning)):
        model.set_params(efficient=True).fit(duopoly.data, duopoly.target)
    assert not model.converged_


def test_weak_types_are_flagged():
    moves = pd.DataFrame([[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]])
    truth = {"z": 0.5, "competition": 1, "entry_cost": 3, "type1:intercept": 1}
    truth |= {"A:fixed_cost": 0.5, "B:fixed_cost": 0.7, "type1:share": 0.4}
    shared = {"discount": 0.95, "n_types": 2}
    game = solve_equilibrium(truth, players="AB", transition={"z": moves}, **shared)
    roles = {"lagged_actions": ["lag_A", "lag_B"], "market": "market", "time": "period"}
    model = SpectralNPLGame(**roles, **shared, n_starts=2)
    with pytest.warns(IdentificationWarning, match="weakly identified"):
        model.fit(*game.simulate(1500, 3, random_state=6))
    assert not model.conf_set_.contains(truth)
