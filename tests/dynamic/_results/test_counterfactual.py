"""Following equilibria, simulating them, and comparing them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

from skgames import NPLGame
from skgames._input import read_table
from skgames.datasets import (
    fetch_wholesale_clubs,
    make_dynamic_game,
    make_unstable_duopoly,
)
from skgames.dynamic import EquilibriumError, solve_equilibrium
from skgames.exceptions import FewObservationsWarning, SpecificationWarning


@pytest.fixture(scope="module")
def game():
    return make_dynamic_game(1000, 4, competition=2.0, n_players=2)


@pytest.fixture(scope="module")
def model(game):
    return NPLGame(**game.settings).fit(game.data, game.target)


def test_following_reaches_the_equilibrium_solved_directly(game):
    direct = make_dynamic_game(1, competition=0.5, n_players=2).equilibrium
    followed = game.equilibrium.follow({"competition": 0.5})
    assert_allclose(followed.probabilities, direct.probabilities, atol=1e-8)
    assert_allclose(followed.params, direct.params)


def test_following_stays_with_an_unstable_equilibrium():
    start = make_unstable_duopoly(1).equilibrium
    moved = start.follow({"competition": 2.6, "scrap_value": 0.15})
    assert moved.spectral_radius > 1
    back = moved.follow(start.params)
    assert_allclose(back.probabilities, start.probabilities, atol=1e-7)


def test_an_equilibrium_that_vanishes_is_reported_where_it_folds():
    """With p = expit(6 p - cost), the high equilibrium ends where 6 p (1 - p) = 1."""

    def payoff(situation):
        own = situation.action
        return {"synergy": own * situation.n_rivals, "cost": -own}

    high = solve_equilibrium(
        {"synergy": 6, "cost": 3},
        players=["A", "B"],
        discount=0.5,
        payoff=payoff,
        init=np.full((4, 2), 0.9),
    )
    expected = optimize.brentq(lambda p: special.expit(6 * p - 3.3) - p, 0.8, 1)
    assert_allclose(high.follow({"cost": 3.3}).probabilities, expected)
    fold = (1 + np.sqrt(1 / 3)) / 2
    share = (6 * fold - special.logit(fold) - 3) / 2
    with pytest.raises(EquilibriumError, match="vanishes") as error:
        high.follow({"cost": 5})
    reported = float(str(error.value).split()[3].rstrip("%")) / 100
    assert reported == pytest.approx(share, abs=1e-3)


def test_a_failed_search_raises(game):
    settings = {key: game.settings[key] for key in ("discount", "transition")}
    with pytest.raises(EquilibriumError, match="No equilibrium was found"):
        solve_equilibrium(game.params, players=game.target, max_iter=1, **settings)


def test_long_run_of_an_absorbing_exogenous_state(game):
    sizes = pd.Index([1, 2], name="size")
    model = {"players": ["firm1", "firm2"], "discount": 0.9}
    growing = pd.DataFrame([[0.9, 0.1], [0, 1]], sizes, sizes)
    grown = solve_equilibrium(game.params, transition=growing.iloc[1:, 1:], **model)
    assert_allclose(
        solve_equilibrium(game.params, transition=growing, **model).market_structure(),
        grown.market_structure(),
    )


def test_simulated_panel_follows_the_equilibrium(game):
    X, y = game.equilibrium.simulate(30_000, 4)
    states = [X[name] for name in game.equilibrium.probabilities.index.names]
    visits = y.groupby(states).size()
    assert_allclose(
        visits / len(X), game.equilibrium.ergodic_distribution(), atol=0.005
    )
    active = game.equilibrium.probabilities.to_numpy()
    errors = np.sqrt(active * (1 - active) / visits.to_numpy()[:, None])
    assert (np.abs(y.groupby(states).mean().to_numpy() - active) < 4 * errors).all()
    later = X["period"] > 0
    assert_allclose(X.loc[later, ["lag_firm1", "lag_firm2"]], y.shift()[later])


def test_path_starts_from_the_given_states_and_ends_in_the_long_run(game, model):
    X = game.data.query("size == 1")
    result = model.counterfactual({"entry_cost": 3.0}, n_periods=300, X=X)
    first = result.path.loc[1, "baseline"]
    expected = model.predict_proba(X).mean(axis=0)
    assert_allclose(first[["firm1:active", "firm2:active"]], expected)
    long_run = model.counterfactual({"entry_cost": 3.0}).statistics
    assert_allclose(result.statistics, long_run, atol=1e-8)
    assert_allclose(long_run["counterfactual"], result.equilibrium.market_structure())
    assert long_run.loc["entries", "change"] < 0


def test_each_replication_changes_its_own_estimate(model):
    def halve(params):
        return {"competition": params["competition"] / 2}

    def change(theta):
        before = model.equilibrium_.follow(theta)
        after = before.follow(halve(before.params))
        return (after.market_structure() - before.market_structure())["active_firms"]

    with pytest.warns(FewObservationsWarning, match="too few"):
        result = model.counterfactual(halve, n_boot=4)
    with pytest.warns(FewObservationsWarning, match="too few"):
        draws = model.bootstrap(4).draws
    expected = [change(theta) for theta in draws.to_numpy()]
    assert_allclose(result.bootstrap.draws.iloc[:, 0], expected, atol=1e-6)
    ends = result.statistics.loc["active_firms", ["lower", "upper"]]
    assert_allclose(ends, result.bootstrap.intervals.iloc[0])


def test_bad_counterfactuals_are_explained(game, model):
    with pytest.raises(ValueError, match="Did you mean 'competition'"):
        model.counterfactual({"competiton": 0})
    with pytest.raises(ValueError, match="Give n_periods"):
        model.counterfactual({"competition": 0}, X=game.data)


@pytest.mark.real_data
def test_a_remote_long_run_comes_with_the_samples_horizon():
    clubs = fetch_wholesale_clubs()
    X, y = clubs.frame.drop(columns=clubs.target.columns), clubs.target
    roles = {"lagged_actions": [f"l{firm}" for firm in y], "market": "market"}
    model = NPLGame(**roles, time="year", discount=0.95).fit(X, y)
    with pytest.warns(SpecificationWarning, match="1.98 there and 0.348 in the data"):
        result = model.counterfactual({"competition": 0})
    years = model.counterfactual(
        {"competition": 0}, n_periods=12, X=X[X["year"] == 2010]
    )
    pd.testing.assert_frame_equal(result.sample_horizon, years.statistics)
    last = y[X["year"] == 2021].sum(axis=1).mean()
    assert result.sample_horizon["baseline"]["active_firms"] == pytest.approx(
        last, 0.05
    )
    assert "end of the sample" in repr(result)


def test_predictive_bounds_match_the_delta_method(game, model):
    X, fitted = game.data[:30], model._fitted
    rows = pd.MultiIndex.from_frame(X.drop(columns=["market", "period"]))

    def logits(theta):
        active = model.equilibrium_.follow(theta).probabilities.loc[rows]
        return special.logit(active.to_numpy().ravel())

    slopes = optimize.approx_fprime(model.params_, logits, 1e-4)
    errors = np.sqrt(np.diag(slopes @ model.covariance_.to_numpy() @ slopes.T))
    lower, upper = fitted.predictive_bounds(read_table(X, "X"), 0.05)
    assert_allclose(
        special.logit(upper).ravel(), logits(model.params_) + 1.96 * errors, atol=1e-3
    )
    assert_allclose(
        special.logit(lower).ravel(), logits(model.params_) - 1.96 * errors, atol=1e-3
    )
