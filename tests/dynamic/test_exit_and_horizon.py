"""Final exit, a last period, transitions by a covariate, and an estimated discount."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from benchmarks.replications.dynamic_industries import (
    SIZE_MOVES,
    SIZES,
    Industry,
    Machines,
    wear_payoff,
)
from benchmarks.replications.dynamic_situations import (
    DUOPOLY,
    lone_exit,
    of_industry,
    of_machines,
    split,
    variant,
)
from skgames import NPLGame, SpectralNPLGame
from skgames.datasets import fetch_bus_routes
from skgames.dynamic import solve_equilibrium
from skgames.dynamic._model import game as _game
from skgames.dynamic._model import states
from skgames.exceptions import (
    RejectedModelWarning,
    UndeterminedParameterWarning,
    WeakIdentificationWarning,
)

SIZE = pd.DataFrame(SIZE_MOVES, pd.Index(SIZES, name="size"), SIZES)
ROUTE = pd.DataFrame(np.eye(2), pd.Index([0, 1], name="route"), [0, 1])
DYNAMICS = [(False, None), (True, 4), (False, 4)]  # reentry and horizon


def rng():
    return np.random.default_rng(0)


def solve(industry, params=None, **changes):
    return solve_equilibrium(
        industry.truth if params is None else params,
        players=industry.firms,
        transition=SIZE,
        **{k: industry.settings[k] for k in ("discount", "reentry", "horizon")}
        | changes,
    )


@pytest.fixture(params=["stored", "factored"])
def storage(request, monkeypatch):
    if request.param == "factored":
        monkeypatch.setattr(_game, "MAX_DENSE_STATES", 0)
        monkeypatch.setattr(states, "MAX_STORED_ENTRIES", 0)
        monkeypatch.setattr(states, "_FEW_OUTCOMES", 0)


@pytest.mark.parametrize(("reentry", "horizon"), DYNAMICS)
def test_equilibrium_is_that_of_value_iteration(reentry, horizon, storage):
    industry = variant(DUOPOLY, reentry=reentry, horizon=horizon)
    equilibrium = solve(industry)
    chances, values = industry.solution
    assert_allclose(equilibrium.probabilities, chances.reshape(-1, 2), atol=1e-8)
    assert_allclose(equilibrium.firm_values, values.reshape(-1, 2), atol=1e-7)


@pytest.mark.parametrize(("reentry", "horizon"), DYNAMICS)
def test_exchangeable_firms_play_the_same_equilibrium(reentry, horizon):
    industry = Industry((1.0,) * 3, reentry=reentry, horizon=horizon)
    params = industry.truth[:4].rename({"A:fixed_cost": "fixed_cost"})
    equilibrium = solve(industry, params, symmetric=True)
    # Firm A, when it and then none, one or both of its rivals were active.
    chances = industry.solution[0][:, :, [0, 1, 3, 4, 5, 7], 0]
    assert_allclose(equilibrium.probabilities["firm"], chances.ravel(), atol=1e-8)


@pytest.mark.parametrize("horizon", [None, 5])
def test_own_states_move_by_route(horizon, storage):
    machines = Machines(horizon=horizon)
    equilibrium = solve_equilibrium(
        machines.truth,
        players=["A"],
        discount=machines.discount,
        horizon=horizon,
        transition=ROUTE,
        own_transition=machines.matrices,
        own_transition_by=["route"],
        payoff=wear_payoff,
    )
    assert_allclose(equilibrium.probabilities["A"], machines.chances.ravel(), atol=1e-8)
    X, _ = equilibrium.simulate(4000, 2)
    first, second = (X[k::2].reset_index() for k in range(2))
    worn = (
        (second["state_A"] == 1)[first["state_A"] == 0].groupby(first["route"]).mean()
    )
    assert_allclose(worn, machines.rates, atol=0.1)


def test_an_agent_with_an_age_stops_for_good(storage):
    """Renewing a patent: the value is max(0, profit + discounted value) plus shocks."""
    values = np.zeros(5)
    for _ in range(400):
        renew = 1.5 - 0.6 * np.arange(5) + 0.9 * values[[1, 2, 3, 4, 4]]
        values = np.logaddexp(0, renew)
    chances = 1 / (1 + np.exp(-renew))
    alive = np.cumprod(np.append(1, chances[[0, 1, 2, 3, 4]]))
    rows = [
        (f"{life}-{copy}", age, min(age, 4), age < life)
        for life, share in enumerate(-np.diff(alive, append=0))
        for copy in range(round(4000 * share))
        for age in range(min(life + 1, 5))
    ]
    X, y = split(pd.DataFrame(rows, columns=["patent", "t", "age", "renew"]), "renew")
    model = {"own_states": ["age"], "market": "patent", "time": "t", "discount": 0.9}
    ageing = np.eye(5)[[1, 2, 3, 4, 4]]
    given = [np.eye(5)[[0] * 5], ageing]
    fit = NPLGame(**model, own_transition=given, reentry=False).fit(X, y)
    assert_allclose(
        fit.params_[["own_state", "renew:fixed_cost"]], [-0.6, -1.5], atol=0.01
    )
    with pytest.warns(RejectedModelWarning, match="reentry=False"):
        NPLGame(**model, own_transition=given).fit(X, y)
    with pytest.raises(ValueError, match="reentry=False"):
        NPLGame(**model).fit(X, y)
    assert NPLGame(**model, reentry=False).fit(X, y).converged_


def test_rows_that_end_at_exit_name_the_setting():
    X, y, settings, truth = lone_exit(rng())
    assert NPLGame(**settings).fit(X, y).conf_set_.contains(truth)
    with pytest.warns(RejectedModelWarning, match="reentry=False"):
        NPLGame(**settings | {"reentry": True}).fit(X, y)


@pytest.mark.parametrize("rows_go_on", [False, True])
def test_entrants_that_never_return_name_the_setting(rows_go_on):
    industry = variant(DUOPOLY, fixed_costs=(1.5,), reentry=False)
    frame = industry.simulate(2000, 8, rng())
    exits = frame["lag_A"] > frame["A"]
    gone = exits.groupby(frame["market"]).cumsum() > exits
    frame.loc[gone, ["lag_A", "A"]] = 0
    X, y = split(frame[rows_go_on | ~gone], "A")
    with pytest.warns(RejectedModelWarning, match="reentry=False"):
        NPLGame(**industry.settings | {"reentry": True}).fit(X, y)


def test_wear_that_depends_on_a_covariate_names_the_setting():
    machines = Machines()
    X, y, settings, _ = of_machines(machines, 1000, 10, rng())
    estimated = NPLGame(**settings).fit(X, y).own_transition_["renew"]
    assert_allclose(
        [estimated[route][0, 1, 2] for route in (0, 1)], machines.rates, atol=0.06
    )
    with pytest.warns(RejectedModelWarning) as caught:
        NPLGame(**settings | {"own_transition_by": ()}).fit(X, y)
    assert "own_transition_by=['route']" in str(caught[-1].message)


def influence_gap(model, X, ids):
    """Compare the influence with the estimate's slope in the markets' weights."""
    fitted = model._fitted
    step = rng().normal(size=X[ids].max() + 1)
    ahead, behind = (fitted.resampled(1 + h * step).params for h in (1e-3, -1e-3))
    predicted = step[X[ids]] @ fitted._influence()
    return np.abs((ahead - behind) / 2e-3 - predicted) / model.std_errors_


@pytest.mark.parametrize("efficient", [False, True])
@pytest.mark.parametrize(("reentry", "horizon"), DYNAMICS)
def test_influence_in_a_game(reentry, horizon, efficient):
    industry = variant(DUOPOLY, reentry=reentry, horizon=horizon)
    X, y, settings, truth = of_industry(industry, 20_000, 4, rng())
    settings |= {"efficient": efficient, "tol": 1e-11, "discount": "estimate"}
    model = NPLGame(**settings).fit(X, y)
    assert model.conf_set_.contains({**truth, "discount": 0.9})
    assert influence_gap(model, X, "market").max() < 0.2


def test_influence_of_transitions_by_route(storage):
    X, y, settings, _ = of_machines(Machines(horizon=8), 6000, 8, rng())
    model = NPLGame(**settings, tol=1e-11).fit(X, y)
    assert influence_gap(model, X, "machine").max() < 0.1


def test_estimated_discount_maximises_the_profile_likelihood():
    X, y, settings, _ = of_machines(Machines(horizon=8), 1000, 8, rng())

    def loss(discount):
        return -NPLGame(**settings | {"discount": discount}).fit(X, y).log_likelihood_

    best = optimize.minimize_scalar(loss, bounds=(0.5, 1.0))
    model = SpectralNPLGame(**settings | {"discount": "estimate"}).fit(X, y)
    assert model.params_["discount"] == pytest.approx(best.x, abs=1e-4)
    assert model.equilibrium_.params["discount"] == model.params_["discount"]
    assert model.score(X, y) * len(X) == pytest.approx(-best.fun)


def test_a_discount_that_is_not_identified_is_reported():
    X, y, settings, _ = of_industry(variant(DUOPOLY, fixed_costs=(1.0,)), 500, 6, rng())
    settings |= {"discount": "estimate"}
    with pytest.warns(UndeterminedParameterWarning, match="discount factor is not"):
        model = NPLGame(**settings, covariates=[]).fit(X, y)
    assert model.std_errors_["discount"] == np.inf
    with pytest.warns(WeakIdentificationWarning, match="barely identified"):
        model = NPLGame(**settings).fit(X, y)
    assert "functional form" in str(model.summary())
    assert model.conf_set_.project("discount")[1] == 0.999


@pytest.fixture(scope="module")
def finite():
    industry = variant(DUOPOLY, horizon=6)
    X, y, settings, _ = of_industry(industry, 3000, 4, rng())
    X["period"] = 1995 + 5 * X["period"]
    return X, y, settings | {"horizon": 2025}


def test_a_horizon_beyond_the_sample_on_the_scale_of_time(finite):
    X, y, settings = finite
    model = SpectralNPLGame(**settings).fit(X, y)
    assert model.conf_set_.contains(DUOPOLY.truth)
    assert model.score(X, y) * len(X) == pytest.approx(model.log_likelihood_)

    # The path is exact, so simulation from the first period must agree with it.
    path = model.counterfactual({"entry_cost": 1.0}).path.xs("active_firms", level=1)
    states, actions = model.equilibrium_.simulate(20_000, 6)
    simulated = actions.sum(axis=1).groupby(states["period"]).mean()
    assert list(simulated.index) == list(range(2000, 2030, 5))
    assert_allclose(simulated, path["baseline"], atol=0.025)
    mean = model.equilibrium_.market_structure()["active_firms"]
    assert mean == pytest.approx(path["baseline"].mean())

    with pytest.raises(ValueError, match="runs past horizon"):
        model.counterfactual({"size": 1.0}, X=X, n_periods=4)
    with pytest.raises(ValueError, match="not one of the game's periods"):
        model.predict(X.assign(period=2030))
    with pytest.raises(ValueError, match="n_periods"):
        model.equilibrium_.simulate(5, 7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 2010}, "reaches 2015"),
        ({"horizon": 2026}, "whole numbers of periods"),
        ({"time": None}, "horizon needs time"),
        ({"discount": "free"}, "or 'estimate'"),
        ({"own_transition_by": ["size"]}, "needs own_states"),
        ({"lagged_actions": None, "discount": None}, "horizon needs lagged_actions"),
    ],
)
def test_settings_that_cannot_hold_are_refused(finite, changes, message):
    X, y, settings = finite
    with pytest.raises(ValueError, match=message):
        NPLGame(**settings | changes).fit(X, y)


def test_types_and_a_continuous_variable_with_a_last_period():
    poor = variant(DUOPOLY, horizon=8)
    rich = variant(poor, fixed_costs=(-0.5, -0.2))
    draws = rng()
    parts = [industry.simulate(1500, 8, draws) for industry in (poor, rich)]
    parts[1]["market"] += 1500
    X, y = split(pd.concat(parts, ignore_index=True), poor.firms)
    X["noise"] = draws.normal(size=3000)[X["market"]]
    model = NPLGame(**poor.settings, n_types=2, n_nodes=4).fit(X, y)
    truth = {**poor.truth, "noise": 0.0, "type1:intercept": 1.5, "type1:share": 0.5}
    assert model.conf_set_.contains(truth)
    assert len(model.equilibrium_.simulate(10, 8)[0]) == 80


def test_a_young_industry_with_types_is_warned_of():
    rich = variant(DUOPOLY, fixed_costs=(-1.0, -0.7))
    draws = rng()
    parts = [each.simulate(1500, 8, draws, burn_in=1) for each in (DUOPOLY, rich)]
    parts[1]["market"] += 1500
    X, y = split(pd.concat(parts, ignore_index=True), DUOPOLY.firms)
    with pytest.warns(RejectedModelWarning, match="young industry.*n_types"):
        NPLGame(**DUOPOLY.settings, n_types=2).fit(X, y)


def test_following_new_dynamics_reaches_their_equilibrium():
    industry = variant(DUOPOLY, reentry=False)
    before = solve(industry)
    patient = replace(industry, discount=0.96).solution[0].reshape(-1, 2)
    assert_allclose(before.follow(discount=0.96).probabilities, patient, atol=1e-7)
    assert_allclose(before.follow({"discount": 0.96}).probabilities, patient, atol=1e-7)

    growth = pd.DataFrame(0.5 * SIZE_MOVES + 0.5 * np.eye(5)[4], SIZE.index, SIZES)
    direct = solve_equilibrium(
        industry.truth, players="AB", discount=0.9, transition=growth, reentry=False
    )
    for given in (growth, growth.iloc[::-1, ::-1], {"size": growth}, growth.to_numpy()):
        after = before.follow(transition=given)
        assert_allclose(after.market_structure(), direct.market_structure(), atol=1e-7)
    with pytest.raises(ValueError, match="must list the states"):
        before.follow(transition=growth.rename(index={5: 6}, columns={5: 6}))
    with pytest.raises(ValueError, match="no own states"):
        before.follow(own_transition=[np.eye(2)] * 2)


def test_a_counterfactual_changes_wear_and_reports_values():
    machines = Machines()
    X, y, settings, _ = of_machines(machines, 500, 10, rng())
    model = NPLGame(**settings, own_transition=machines.matrices).fit(X, y)
    gentle = replace(machines, rates=(0.1, 0.4), **model.params_)
    result = model.counterfactual(
        own_transition=gentle.matrices, n_periods=2, n_boot=80
    )
    assert_allclose(
        result.equilibrium.probabilities["renew"], gentle.chances.ravel(), atol=1e-7
    )

    by_state = model.equilibrium_.firm_values["renew"].to_numpy().reshape(2, -1)
    values = result.firm_values.loc["renew"]
    assert values["baseline"] == pytest.approx(by_state[X["route"], X["wear"]].mean())
    assert 0 < values["lower"] < values["change"] < values["upper"]
    assert result.bootstrap.draws.shape == (80, len(result.path))
    with pytest.raises(ValueError, match="Say what changes"):
        model.counterfactual()


@pytest.mark.real_data
def test_buses_with_routes_and_a_last_period():
    """The reference is exact backward induction on all 101 routes."""
    data = fetch_bus_routes(download_if_missing=False)
    model = SpectralNPLGame(**data.settings).fit(data.data, data.target)
    assert_allclose(model.params_, [1.938, -0.151, 1.093], atol=2e-3)
