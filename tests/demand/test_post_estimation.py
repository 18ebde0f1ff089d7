"""Several starts, the J test, optimal instruments and bootstrapped counterfactuals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyblp
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skgames import EZMPECDemand
from skgames._input import read_table
from skgames.datasets import make_demand
from skgames.demand._inference.protocol import Inference
from skgames.exceptions import IdentificationWarning
from tests.demand.simulator import nested_sales

pyblp.options.verbose = False


@pytest.fixture(scope="module")
def nested():
    X, _, shares, settings = nested_sales(40, 10**9, seed=1)
    X = X.assign(firm=X.index % 3)
    return X, shares, EZMPECDemand(**settings, share_bounds="exact").fit(X, shares)


@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_starts_that_disagree_warn_and_the_best_is_kept():
    sample = make_demand(random_coefficients=True, random_state=4)
    model = EZMPECDemand(**sample.settings, share_bounds="exact")
    with pytest.warns(IdentificationWarning, match="starts disagree"):
        model.fit(sample.data, sample.shares)
    starts = model.starts_
    assert len(starts) == 5
    assert (
        model.objective_ == starts["objective"].min() < starts["objective"].max() - 0.01
    )
    alone = clone(model).set_params(n_starts=1).fit(sample.data, sample.shares)
    assert_allclose(alone.params_, starts.loc[0, model.params_.index].astype(float))


@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
def test_optimal_instruments_and_the_j_test_equal_pyblps(cereal):
    tastes = {"random": ["prices"], "agents": cereal.agents, "integration": ["nodes0"]}
    ours = EZMPECDemand(**cereal.settings, **tastes, gmm_steps=2, n_starts=1)
    ours.fit(cereal.data, cereal.target)
    formulas = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("0 + prices"),
    )
    problem = pyblp.Problem(formulas, cereal.frame, agent_data=cereal.agents)
    stay = {
        "optimization": pyblp.Optimization("return"),
        "check_optimality": "gradient",
    }
    first = clone(ours).set_params(gmm_steps=1).fit(cereal.data, cereal.target)
    theirs = problem.solve(first.params_["sigma:prices"], method="1s", **stay)
    expected, found = theirs.compute_optimal_instruments(), first.optimal_instruments()
    assert list(found) == ["optimal:prices", "optimal:sigma:prices"]
    variance = first.xi_.var()
    assert_allclose(-variance * found.iloc[:, 0], expected.expected_prices[:, 0])
    slope = expected.expected_xi_by_theta_jacobian[:, 0]
    assert_allclose(variance * found.iloc[:, 1], slope, atol=1e-9)

    theirs = problem.solve(
        ours.params_.iloc[1], method="1s", W=theirs.updated_W, **stay
    )
    statistic, df, pvalue = first.j_test()
    assert df == 18
    assert statistic == pytest.approx(theirs.run_hansen_test())
    assert pvalue == stats.chi2.sf(statistic, 18)


def test_optimal_instruments_sharpen_rho(nested):
    X, shares, first = nested
    first = clone(first).set_params(instruments=["cost", "count"]).fit(X, shares)
    optimal = first.optimal_instruments()
    second = (
        clone(first).set_params(instruments=list(optimal)).fit(X.join(optimal), shares)
    )
    assert second.std_errors_["rho"] < 0.8 * first.std_errors_["rho"]
    assert abs(second.params_["rho"] - 0.5) < 3 * second.std_errors_["rho"]
    with pytest.raises(ValueError, match="nothing to test"):
        second.j_test()


def test_the_j_test_rejects_an_invalid_instrument(nested):
    X, shares, model = nested
    assert model.j_test().pvalue > 0.01
    invalid = clone(model).set_params(instruments=[*model.instruments, "shock"])
    assert invalid.fit(X.assign(shock=model.xi_), shares).j_test().pvalue < 1e-6


def test_bootstrap_of_a_logit_elasticity_is_the_wald_interval(nested):
    X, shares, model = nested
    model = clone(model).set_params(nests=None).fit(X, shares)
    before, factor = model.params_.copy(), np.mean(X["price"] * (1 - shares))
    found = model.parametric_bootstrap(
        lambda m: {"own": m.elasticities(X, own=True).mean(), **m.params_}, 100
    )
    assert_allclose(found.draws["own"], factor * found.draws["price"])
    assert_allclose(found.std_errors[1:], model.std_errors_, rtol=0.25)  # 3.5 errors
    assert found.estimate["own"] == pytest.approx(factor * before["price"])
    pd.testing.assert_series_equal(model.params_, before)


@pytest.mark.filterwarnings("ignore:.* bootstrap draws are too few")
def test_bootstrap_keeps_the_shares_and_counts_failures(nested):
    X, shares, model = nested

    def statistic(drawn):
        if drawn.params_["rho"] > model.params_["rho"]:
            raise ValueError("Too high.")
        return drawn.predict(X, xi="fitted")

    with pytest.warns(ConvergenceWarning, match=r"of 8 draws gave no .* Too high"):
        found = model.parametric_bootstrap(statistic, 8)
    assert 0 < found.n_failed < 8
    assert_allclose(found.draws, np.tile(shares, (8 - found.n_failed, 1)))


@pytest.mark.filterwarnings("ignore:The implied marginal cost")
def test_removing_and_adding_a_product(nested):
    X, _, model = nested
    costs = model.markups(X, "firm")["cost"]
    fewer = X[1:].reset_index(drop=True)
    fewer["price"] = model.counterfactual(fewer, "firm", costs[1:].to_numpy())["price"]
    loss = model.consumer_surplus(X) - model.consumer_surplus(fewer)
    assert loss[0] > 0
    assert_allclose(loss[1:], 0, atol=1e-9)
    again = pd.concat([fewer, X[:1]], ignore_index=True)
    xi, costs = np.roll(model.xi_, -1), np.roll(costs, -1)
    restored = model.counterfactual(again, "firm", costs, xi=xi)
    assert_allclose(restored["price"], np.roll(X["price"], -1))


@pytest.mark.filterwarnings("ignore:The implied marginal cost")
def test_firms_may_be_the_position_of_a_column(nested):
    X, _, model = nested
    by_position = model.markups(X, X.columns.get_loc("firm"))
    pd.testing.assert_frame_equal(by_position, model.markups(X, "firm"))
    with pytest.raises(TypeError, match="firms must name a column of X"):
        model.markups(X, {1: 2})


@pytest.mark.filterwarnings("ignore:.* bootstrap draws are too few")
def test_bootstrap_names_a_coefficient_that_it_cannot_draw(simulate):
    X, y, settings = simulate(30, 10**9, n_products=2)
    settings["characteristics"] = [*settings["characteristics"], "fair"]
    model = EZMPECDemand(**settings, method="empirical-bayes")
    model.fit(X.assign(fair=X["market_ids"] == 3), y)
    with pytest.warns(IdentificationWarning, match="error of 'fair' is infinite"):
        model.parametric_bootstrap(lambda m: m.params_, 2)


def test_estimated_shares_have_no_j_test_and_no_bootstrap(simulate):
    X, y, settings = simulate()
    model = EZMPECDemand(**settings).fit(X, y)
    with pytest.raises(ValueError, match="needs share_bounds='exact'"):
        model.j_test()
    with pytest.raises(ValueError, match="needs a converged fit with standard errors"):
        model.parametric_bootstrap(lambda m: m.params_)


def test_predictive_bounds_cover_new_markets_shares():
    train, test = (make_demand(100, 4, 10**9, random_state=seed) for seed in (0, 1))
    model = EZMPECDemand(**train.settings, share_bounds="exact")
    fitted = model.fit(train.data, train.target)._fitted
    table = read_table(test.data, "X")
    lower, upper = (end[:, 0] for end in fitted.predictive_bounds(table, 0.2))
    assert test.shares.between(lower, upper).mean() == pytest.approx(0.8, abs=0.06)
    counts, trials = fitted.outcome_counts(
        table, read_table(test.target, "y", allow_flat=True)
    )
    assert_allclose(counts[:, 0] / trials, test.shares, atol=1e-4)


def test_predictive_bounds_of_a_set_hold_those_of_its_point(simulate):
    X, y, settings = simulate(20, 20000, instruments=2)
    fitted, table = EZMPECDemand(**settings).fit(X, y)._fitted, read_table(X, "X")
    lower, upper = fitted.predictive_bounds(table, 0.1)
    inner = replace(fitted, inference=Inference()).predictive_bounds(table, 0.1)
    assert ((lower <= inner[0]) & (inner[1] <= upper)).all()
    assert np.mean(upper - lower) > 1.05 * np.mean(inner[1] - inner[0])
