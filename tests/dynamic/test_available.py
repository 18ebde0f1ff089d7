"""Firms that cannot take part in some markets, and tables built from counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from benchmarks.replications.dynamic_industries import SIZE_MOVES, Industry
from benchmarks.replications.dynamic_situations import (
    TRIOPOLY,
    absent_firm,
    counts_by_capacity,
)
from skgames import NPLGame, SpectralNPLGame
from skgames.dynamic import panel_from_counts, solve_equilibrium
from skgames.exceptions import RejectedModelWarning


@pytest.fixture(scope="module")
def absent():
    return absent_firm(np.random.default_rng(0))


def test_each_market_plays_the_game_of_the_firms_present(absent):
    X, y, settings, truth = absent
    model = SpectralNPLGame(**settings, transition=SIZE_MOVES).fit(X, y)
    assert model.conf_set_.contains(truth)
    assert model.score(X, y) * len(X) == pytest.approx(model.log_likelihood_)

    params = model.params_
    duopoly = Industry(
        (params["A:fixed_cost"], params["B:fixed_cost"]),
        **params[["size", "competition", "entry_cost"]],
    )
    rows = X[~X["can_C"]]
    chances = duopoly.solution[0][
        0, rows["size"] - 1, 2 * rows["lag_A"] + rows["lag_B"]
    ]
    assert_allclose(
        model.predict_proba(rows), np.pad(chances, [(0, 0), (0, 1)]), atol=1e-6
    )


def test_gaps_zeros_and_words_give_one_fit(absent):
    X, y, settings, _ = absent
    expected = NPLGame(**settings).fit(X, y).params_
    zeros = NPLGame(**settings).fit(X.fillna(0), y.fillna(0))
    assert_allclose(zeros.params_, expected)
    words = {0: "out", 1: "in"}
    lags = {name: X[name].map(words) for name in settings["lagged_actions"]}
    spelt = X.assign(**lags, can_C=X["can_C"].map({True: "yes", False: "no"}))
    targets = y.apply(lambda column: column.map(words).astype("category"))
    assert_allclose(NPLGame(**settings).fit(spelt, targets).params_, expected)


def test_zeros_in_place_of_absence_name_the_setting(absent):
    X, y, settings, _ = absent
    model = NPLGame(**settings | {"available": None})
    X = X.drop(columns="can_C").fillna(0)
    with pytest.warns(RejectedModelWarning, match="'C' is never active.*available"):
        model.fit(X, y.fillna(0))
    with pytest.raises(ValueError, match=r"NaN.*available"):
        model.fit(X, y)


def test_contradictions_are_refused(absent):
    X, y, settings, _ = absent
    model = NPLGame(**settings)
    with pytest.raises(ValueError, match="'C' is active in"):
        model.fit(X, y.fillna(1))
    with pytest.raises(ValueError, match="can take part"):
        model.fit(X.assign(can_C=True), y)
    with pytest.raises(ValueError, match="never takes part"):
        model.fit(X.fillna(1), y)
    changing = X.assign(can_C=X["can_C"] | (X["period"] > 4)).fillna(0)
    for changes, message in [
        ({"symmetric": True}, "constant within each market"),
        ({"transition": SIZE_MOVES}, "transition does not say how"),
    ]:
        with pytest.raises(ValueError, match=message):
            NPLGame(**settings | changes).fit(changing, y.fillna(0))


@pytest.mark.parametrize("continuous", [False, True])
def test_an_absent_firms_covariate_may_be_missing(absent, continuous):
    X, y, settings, truth = absent
    rng = np.random.default_rng(1)
    noise = rng.normal(size=len(X)) if continuous else rng.integers(2, size=len(X))
    X = X.assign(w=np.where(X["can_C"], noise, np.nan))
    covariates = {"A": ["size"], "B": ["size"], "C": ["size", "w"]}
    model = NPLGame(**settings, covariates=covariates, shared=["size"]).fit(X, y)
    assert model.conf_set_.contains({**truth, "C:w": 0.0})
    assert not model.predict_proba(X)[~X["can_C"], 2].any()


def test_a_static_game_with_an_absent_firm():
    myopic = replace(TRIOPOLY, discount=0.0, entry_cost=0.0)
    rng = np.random.default_rng(0)
    without = replace(myopic, fixed_costs=myopic.fixed_costs[:2])
    frame = pd.concat([each.simulate(4000, 1, rng) for each in (myopic, without)])
    X = frame[["size"]].assign(can=frame["C"].notna())
    model = SpectralNPLGame(available={"C": "can"}).fit(X, frame[myopic.firms])
    assert model.conf_set_.contains(myopic.truth.drop("entry_cost"))


def test_an_absent_chain_has_no_stores():
    close = np.array([[1, 0, 0], [0.3, 0.7, 0], [0, 0.4, 0.6]])
    model = {"own_transition": [close, np.eye(3, k=1)], "discount": 0.9}
    truth = {"own_state": 0.5, "competition": 1.0, "fixed_cost": 0.5}
    pair = solve_equilibrium(truth, players="AB", shared=["fixed_cost"], **model)
    alone = {"own_state": 0.5, "A:fixed_cost": 0.5}
    lone = solve_equilibrium(alone, players="A", **model)
    rng = np.random.default_rng(0)
    panels = [each.simulate(1500, 6, random_state=rng) for each in (pair, lone)]
    parts = [pd.concat(panel, axis=1) for panel in panels]
    parts[1]["market"] += 1500
    frame = pd.concat(parts, ignore_index=True)
    X = frame.drop(columns=["A", "B"]).assign(can=frame["B"].notna())
    fit = NPLGame(
        own_states=["state_A", "state_B"],
        available={"B": "can"},
        shared=["fixed_cost"],
        market="market",
        time="period",
        discount=0.9,
    ).fit(X, frame[["A", "B"]])
    assert fit.conf_set_.contains(truth)
    assert_allclose(fit.own_transition_["B"][0], close, atol=0.05)


@pytest.fixture(scope="module")
def counted():
    X, y, settings, truth = counts_by_capacity(np.random.default_rng(0))
    return X, y, settings, truth, SpectralNPLGame(**settings).fit(X, y)


def test_exchangeable_firms_equal_distinct_ones_with_one_payoff(counted):
    X, y, settings, truth, model = counted
    assert model.conf_set_.contains(truth)
    changes = {"symmetric": False, "shared": ["fixed_cost"]}
    small = ~X["can_firm5"]  # four distinct firms are quick
    X = X[small].filter(regex="[^5]$")
    y = y[small].drop(columns="firm5")
    settings = settings | {
        "lagged_actions": settings["lagged_actions"][:4],
        "available": {firm: f"can_{firm}" for firm in y},
    }
    model = NPLGame(**settings).fit(X, y)
    full = NPLGame(**settings | changes).fit(X, y)
    assert_allclose(model.params_, full.params_[model.params_.index], atol=1e-6)
    assert_allclose(model.std_errors_, full.std_errors_[model.params_.index], rtol=1e-4)
    assert_allclose(model.predict_proba(X), full.predict_proba(X), atol=1e-6)
    for n_periods in (None, 3):
        ours, theirs = (
            each.counterfactual({"entry_cost": 3.0}, n_periods=n_periods).statistics
            for each in (model, full)
        )
        totals = ~ours.index.str.endswith(":active")
        assert_allclose(ours[totals], theirs[totals], atol=1e-6)


def test_a_capacity_that_fit_did_not_see_is_solved(counted):
    X, y, settings, _, _ = counted
    lone = X[:1].assign(**dict.fromkeys(X.filter(regex="^(lag|can)_"), 0), size=3)
    model = NPLGame(**settings, transition=SIZE_MOVES).fit(X, y)
    costs = (model.params_["fixed_cost"],)
    industry = Industry(costs, reentry=False, **model.params_.drop("fixed_cost"))
    expected = [0, 0, 0, industry.solution[0][0, 2, 0, 0], 0]
    assert_allclose(
        model.predict_proba(lone.assign(can_firm4=1))[0], expected, atol=1e-7
    )


def test_a_simulated_panel_can_be_fitted_again(counted):
    _, _, settings, _, model = counted
    X, y = model.equilibrium_.simulate(3000, 4)
    assert not (y.to_numpy() > X.filter(like="can_").to_numpy()).any()
    assert NPLGame(**settings).fit(X, y).conf_set_.contains(model.params_)
    assert model.homogeneity_test(19).pvalue > 0.05


COUNTS = pd.DataFrame(
    {
        "town": ["b", "a", "a", "b", "a"],
        "year": [2, 2, 1, 1, 4],
        "n": [1, 2, 1, 0, 0],
        "new": [0, 1, 2, 1, 3],
        "gone": [1, 2, 1, 0, 0],
        "room": [2, 3, 3, 2, 3],
    }
)
ROLES = {"market": "town", "time": "year", "incumbents": "n", "entries": "new"}


def test_firms_reproduce_their_counts():
    panel = panel_from_counts(COUNTS, **ROLES, exits="gone", capacity="room")
    before = panel.data.filter(like="lag_").to_numpy()
    change = panel.target.to_numpy() - before
    room = panel.data.filter(like="can_").to_numpy()
    counted = np.stack([before, change > 0, change < 0, room], axis=1).sum(axis=2)
    assert_allclose(counted, COUNTS[["n", "new", "gone", "room"]])
    assert_allclose(before[[0, 1]], panel.target.iloc[[3, 2]])


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("gone", 2, "more firms exit"),
        ("new", 2, "exceed capacity"),
        ("n", 2, "not those of the period before"),
        ("room", 3, "one capacity"),
        ("new", -1, "must count firms"),
    ],
)
def test_impossible_counts_are_refused(column, value, message):
    counts = COUNTS.copy()
    counts.loc[0, column] = value
    with pytest.raises(ValueError, match=message):
        panel_from_counts(counts, **ROLES, exits="gone", capacity="room")
