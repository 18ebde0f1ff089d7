"""Continuous states, on games that are solved and simulated without skgames."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from benchmarks.replications.dynamic_designs import SETTINGS, Design
from skgames import NPLGame, SpectralNPLGame
from skgames.dynamic import entry_payoff
from skgames.dynamic._inference.stability import _radius_by_differences
from skgames.exceptions import SmallSampleWarning, SpecificationWarning

DESIGNS = {
    "moving": Design(),
    "permanent": Design(0, 1),
    "skewed": Design(skewed=True),
    "two moving": Design(2),
    "both": Design(1, 1, drift=1.0),
    "four permanent": Design(0, 4),
}


@cache
def fitted(name):
    X, y = DESIGNS[name].simulate(800, 8, seed=0)
    return SpectralNPLGame(**SETTINGS, n_starts=1).fit(X, y), X, y


@pytest.mark.parametrize("name", DESIGNS)
def test_truth_is_recovered_and_new_markets_predicted(name):
    design, (model, _, _) = DESIGNS[name], fitted(name)
    assert ((model.params_ - design.truth).abs() < 3.5 * model.std_errors_).all()
    assert model.std_errors_["competition"] < 0.16
    X, _ = design.simulate(300, 3, seed=1)
    assert np.abs(model.predict_proba(X) - design.probabilities(X)).mean() < 0.015


def test_five_bins_are_biased_where_nodes_are_not():
    _, X, y = fitted("permanent")
    binned = NPLGame(**SETTINGS, n_bins=5).fit(X, y)
    assert binned.conf_set_.intervals.loc["competition", "upper"] < 0.95
    assert not binned.approximation_error_.any()


def test_the_error_of_few_nodes_is_estimated_and_reported():
    _, X, y = fitted("skewed")
    fine = NPLGame(**SETTINGS, n_nodes=40).fit(X, y)
    with pytest.warns(SpecificationWarning, match="Raise n_nodes above 5"):
        coarse = NPLGame(**SETTINGS, n_nodes=5).fit(X, y)
    error = coarse.params_ - fine.params_
    worst = (error / fine.std_errors_).abs().idxmax()
    assert 0.4 < coarse.approximation_error_[worst] / error[worst] < 2.5


@pytest.mark.parametrize("given", [False, True])
def test_a_step_between_nodes_is_named_and_a_curve_is_not(given):
    def payoff(situation):
        active, w = situation.action, situation.state["w0"]
        terms = {"step": active * (w > 0.3), "curve": active * w**2}
        return entry_payoff(situation) | terms

    _, X, y = fitted("permanent")
    nodes = np.linspace(-4, 4, 17)
    transition = pd.DataFrame(np.eye(17), nodes, nodes) if given else None
    with pytest.warns(SpecificationWarning, match="term 'step' jumps"):
        NPLGame(**SETTINGS, payoff=payoff, transition=transition).fit(X, y)


def test_permanent_nodes_agree_with_solving_each_market():
    X, y = DESIGNS["permanent"].simulate(300, 8, seed=0)
    nodes, exact = (NPLGame(**SETTINGS, n_bins=n).fit(X, y) for n in ("auto", None))
    assert len(exact.equilibrium_.probabilities) == 300 * 8
    assert ((nodes.params_ - exact.params_).abs() < 0.05 * exact.std_errors_).all()
    assert_allclose(nodes.std_errors_, exact.std_errors_, rtol=0.01)
    new = X[:50].assign(w0=np.linspace(-2, 2, 50))
    assert_allclose(nodes.predict_proba(new), exact.predict_proba(new), atol=3e-3)


@pytest.mark.parametrize("changes", [{}, {"efficient": True}], ids=str)
def test_influence_is_near_the_derivative_in_the_markets_weights(changes):
    X, y = DESIGNS["both"].simulate(1000, 8, seed=0)
    model = NPLGame(**SETTINGS, n_nodes=8, **changes).fit(X, y)._fitted
    rows = model._influence()
    step = np.sign(np.bincount(X["market"], rows[:, 0]))
    ahead, behind = (model.resampled(1 + h * step).params for h in (1e-3, -1e-3))
    assert step[X["market"]] @ rows[:, 0] == pytest.approx(
        (ahead - behind).iloc[0] / 2e-3, rel=0.03
    )


def test_radius_is_that_of_the_numerical_jacobian():
    _, X, y = fitted("moving")
    model = NPLGame(**SETTINGS, n_nodes=8).fit(X[:1600], y[:1600])._fitted
    expected = _radius_by_differences(model.game, model.sample, model.solution)
    assert model.spectral_radius == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["moving", "both"])
def test_simulation_and_long_run_are_like_the_sample(name):
    model, X, y = fitted(name)
    new, chosen = model.equilibrium_.simulate(3000, 4)
    assert list(new) == list(X)
    assert new["z0"].nunique() > 5000

    def moments(X, y):
        before = X.groupby("market")["z0"].shift()
        return [X["z0"].std(), X["z0"].corr(before), y.mean(axis=None)]

    assert_allclose(moments(new, chosen), moments(X, y), rtol=0.06)
    long_run = model.equilibrium_.market_structure()["active_firms"]
    assert long_run == pytest.approx(chosen.sum(axis=1).mean(), abs=0.06)


def test_counterfactual_matches_the_game_solved_at_the_new_parameters():
    model = fitted("moving")[0]
    designs = DESIGNS["moving"], Design(competition=2)
    before, after = (design.simulate(5000, 1, 2)[1] for design in designs)
    change = model.counterfactual(lambda p: {"competition": p["competition"] + 1})
    expected = (after - before).sum(axis=1).mean()
    assert change.statistics["change"]["active_firms"] == pytest.approx(expected, 0.1)


def test_a_given_transition_supplies_the_nodes():
    model, X, y = fitted("moving")
    nodes = np.linspace(-4, 4, 33)
    edges = np.r_[-np.inf, nodes[1:] - 0.125, np.inf]
    moves = np.diff(special.ndtr((edges - 0.9 * nodes[:, None]) / np.sqrt(0.19)))
    given = NPLGame(**SETTINGS, transition=pd.DataFrame(moves, nodes, nodes)).fit(X, y)
    assert ((given.params_ - model.params_).abs() < 0.5 * model.std_errors_).all()
    with pytest.warns(SpecificationWarning, match="cut into bins"):
        as_bins = NPLGame(**SETTINGS, transition=np.eye(5)).fit(X, y)
    chosen = NPLGame(**SETTINGS, transition=np.eye(5), n_bins=5).fit(X, y)
    assert_allclose(as_bins.params_, chosen.params_)


def test_a_poor_first_stage_is_noticed():
    model, X, y = fitted("moving")
    two_step = NPLGame(**SETTINGS, n_steps=1).fit(X, y)
    assert ((two_step.params_ - model.params_).abs() < 0.5 * model.std_errors_).all()
    with pytest.warns(SpecificationWarning, match="One more step"):
        two_step.set_params(init="frequency", n_nodes=30).fit(X, y)


def test_collinear_continuous_variables_are_named():
    _, X, y = fitted("permanent")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        NPLGame(**SETTINGS, n_nodes=4, max_iter=3).fit(X.assign(w1=2 * X["w0"]), y)
    assert any("'w0', 'w1' are collinear" in str(w.message) for w in caught)


def test_row_order_and_units_do_not_matter():
    model, X, y = fitted("both")
    X = X.assign(z0=1e6 * X["z0"]).sample(frac=1, random_state=0)
    again = SpectralNPLGame(**SETTINGS, n_starts=1).fit(X, y.loc[X.index])
    units = np.r_[1e6, np.ones(6)]
    assert_allclose(again.params_ * units, model.params_, atol=1e-6)
    assert_allclose(again.std_errors_ * units, model.std_errors_, rtol=1e-4)


def test_predicting_far_outside_the_sample_warns():
    model, X, _ = fitted("moving")
    with pytest.warns(SmallSampleWarning, match="'z0' is far outside"):
        assert (model.predict_proba(X[:2].assign(z0=12.0)) > 0.999).all()


def test_discrete_moves_that_depend_on_a_permanent_variable_are_noticed():
    _, X, y = fitted("permanent")
    rng = np.random.default_rng(0)
    NPLGame(**SETTINGS).fit(X.assign(boom=rng.integers(2, size=len(X))), y)
    boom = 1 * (X["w0"] + rng.normal(size=len(X)) > 0)
    with pytest.warns(SpecificationWarning, match="How 'boom' moves"):
        NPLGame(**SETTINGS).fit(X.assign(boom=boom), y)


def test_more_than_three_moving_variables_still_fit():
    X, y = Design(4).simulate(200, 5, seed=0)
    model = NPLGame(**SETTINGS, n_nodes=3, tol=1e-5)
    with pytest.warns(SpecificationWarning, match="interpolation"):
        assert model.fit(X, y).converged_


def test_a_transition_that_misses_the_data_is_refused():
    _, X, y = fitted("moving")
    quintiles = pd.DataFrame(np.eye(5))
    with pytest.raises(ValueError, match="not among those"):
        NPLGame(**SETTINGS, transition=quintiles).fit(X, y)
    wide = quintiles.set_axis([-9, -1, 0, 1, 9]).set_axis([-9, -1, 0, 1, 9], axis=1)
    with pytest.raises(ValueError, match="not among those"):
        NPLGame(**SETTINGS, transition=wide, n_bins=5).fit(X, y)
    with pytest.raises(ValueError, match="negative entries"):
        NPLGame(**SETTINGS, transition=fitted("moving")[0].transition_).fit(X, y)


def test_persistence_may_differ_by_a_permanent_class():
    (X, y), (Xr, yr) = (
        Design(persistence=p).simulate(500, 8, k) for k, p in enumerate((0.97, 0.3))
    )
    X = pd.concat([X.assign(urban=1), Xr.assign(urban=0, market=Xr["market"] + 500)])
    X, y = X.reset_index(drop=True), pd.concat([y, yr], ignore_index=True)
    model = NPLGame(**SETTINGS).fit(X, y)
    assert model.conf_set_.contains({**Design().truth, "urban": 0.0})
    noise = np.random.default_rng(0).normal(0, 0.1, 1000)[X["market"]]
    with pytest.warns(SpecificationWarning, match="How 'z0' moves"):
        NPLGame(**SETTINGS).fit(X.assign(urban=X["urban"] + noise), y)


def test_a_variable_that_barely_moves_keeps_the_samples_distribution():
    permanent, X, y = fitted("permanent")
    steps = pd.Series(np.random.default_rng(0).normal(0, 0.005, len(X)))
    slow = X.assign(w0=X["w0"] + steps.groupby(X["market"]).cumsum())
    model = NPLGame(**SETTINGS).fit(slow, y)
    with pytest.warns(SpecificationWarning, match="too slowly"):
        found = model.counterfactual({}).statistics["baseline"]
    assert_allclose(found, permanent.equilibrium_.market_structure(), atol=0.01)
    assert model.equilibrium_.simulate(10, 2)[0].notna().all(axis=None)
