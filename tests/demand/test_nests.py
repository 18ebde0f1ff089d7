"""The nested logit model, against pyblp and against a simulator of its own."""

import numpy as np
import pyblp
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

from skgames import EZMPECDemand
from skgames.comparators import ExactShareMPEC
from skgames.exceptions import SpecificationWarning
from tests.demand.simulator import nested_sales

pyblp.options.verbose = False


def fit_cereal(cereal, nests, **options):
    X = cereal.data.assign(one=1)
    X["demand_instruments20"] = X.groupby(["market_ids", nests])["one"].transform("sum")
    instruments = [*cereal.instruments, "demand_instruments20"]
    settings = cereal.settings | {"absorb": None, "instruments": instruments}
    model = EZMPECDemand(**settings, fit_intercept=False, nests=nests, **options)
    return X, model.fit(X, cereal.target)


@pytest.mark.parametrize(
    ("nests", "steps", "params", "errors", "objective"),
    [
        ("one", 1, [-1.329310, 0.982463], [0.405595, 0.013792], 47.209032),
        ("one", 2, [-1.173321, 0.982590], [0.397134, 0.013576], 203.271060),
        ("mushy", 1, [-6.904403, 0.953721], [0.493166, 0.019678], 296.843985),
        ("mushy", 2, [-7.838283, 0.891543], [0.481546, 0.019133], 690.259651),
    ],
)
def test_pyblps_optimum(cereal, nests, steps, params, errors, objective):
    _, model = fit_cereal(cereal, nests, gmm_steps=steps)
    assert list(model.params_.index) == ["prices", "rho"]
    assert_allclose(model.params_, params, atol=1e-6)
    assert_allclose(model.std_errors_, errors, atol=1e-6)
    assert model.objective_ == pytest.approx(objective, abs=1e-6)


@pytest.mark.filterwarnings("ignore:The implied marginal cost")
@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
def test_random_coefficients_within_nests_equal_pyblps(cereal):
    tastes = {"random": ["prices"], "agents": cereal.agents, "integration": ["nodes1"]}
    X, ours = fit_cereal(
        cereal, "mushy", **tastes, init={"sigma:prices": 1, "rho": 0.7}
    )
    assert_allclose(ours.params_, [-10.518121, 6.012128, 0.829347], atol=1e-5)
    assert_allclose(ours.std_errors_, [0.846226, 0.928269, 0.032203], atol=1e-5)
    assert ours.objective_ == pytest.approx(289.111183, abs=1e-6)

    # Where some consumers like high prices there is no equilibrium.
    beta, sigma, rho = ours.params_
    agents = cereal.agents.assign(nodes0=cereal.agents["nodes1"])
    highest = agents.groupby("market_ids")["nodes0"].max()
    markets = highest.nsmallest(2).index
    X, agents = (t[t["market_ids"].isin(markets)] for t in (X, agents))
    theirs = pyblp.Simulation(
        (pyblp.Formulation("0 + prices"),) * 2,
        X.assign(nesting_ids=X["mushy"]),
        beta,
        sigma,
        rho=rho,
        agent_data=agents,
        xi=ours.xi_[X.index],
    ).replace_endogenous(np.zeros(48), X["prices"], iteration=pyblp.Iteration("return"))
    before, costs = ours.markups(X, "firm_ids"), theirs.compute_costs()
    assert_allclose(before["cost"], costs[:, 0], atol=1e-9)
    own = theirs.extract_diagonals(theirs.compute_elasticities())
    assert_allclose(ours.elasticities(X, own=True), own[:, 0])
    assert_allclose(ours.consumer_surplus(X), theirs.compute_consumer_surpluses()[:, 0])
    merged = X["firm_ids"].replace(2, 1)
    prices = theirs.compute_prices(firm_ids=merged, costs=0.9 * costs)
    after = ours.counterfactual(X, merged, 0.9 * before["cost"])
    assert_allclose(after["price"], prices[:, 0], atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*likely to be biased")
def test_zeros_do_not_bias_rho():
    """The default's tie-break is centred on empirical Bayes, so this tests both."""
    X, sales, _, settings = nested_sales(300, 200, seed=0, rho=0.7)
    model = EZMPECDemand(**settings).fit(X, sales)
    dropped = ExactShareMPEC(**settings).fit(X, sales)
    assert np.mean(sales == 0) > 0.25
    errors = dropped.std_errors_[["price", "rho"]]
    assert (abs(model.params_[errors.index] - [-1, 0.7]) < 3 * errors).all()
    assert dropped.params_["rho"] < 0.7 - 8 * errors["rho"]


@pytest.mark.filterwarnings("ignore:.*likely to be biased")
def test_a_tie_break_whose_centre_did_not_settle_says_so(monkeypatch):
    monkeypatch.setattr("skgames.demand._estimation.fit._MAX_ROUNDS", 1)
    X, sales, _, settings = nested_sales(20, 200, seed=0)
    with pytest.warns(ConvergenceWarning, match="rho does not settle"):
        assert not EZMPECDemand(**settings).fit(X, sales).converged_


def test_sets_hold_rho_within_its_bounds():
    X, sales, _, settings = nested_sales(30, 500, seed=0, rho=0.2)
    model = EZMPECDemand(**settings).fit(X, sales)
    inner, outer = (s.project("rho") for s in (model.estimated_set_, model.conf_set_))
    assert 0 == outer[0] <= inner[0] < model.params_["rho"] < inner[1] < outer[1] < 1
    assert model.conf_set_.contains(model.params_)
    assert not model.conf_set_.contains({**model.params_, "rho": -0.01})


@pytest.mark.parametrize("solver", ["auto", "slsqp"])
def test_a_negative_rho_stops_at_the_logit_model(solver):
    X, _, shares, settings = nested_sales(15, 10**9, seed=0, rho=-0.5)
    settings |= {"share_bounds": "exact", "market_size": None}
    model = EZMPECDemand(**settings, solver=solver).fit(X, shares)
    logit = EZMPECDemand(**settings | {"nests": None}).fit(X, shares)
    assert_allclose(model.params_, [*logit.params_, 0], atol=1e-6)
    assert "lower bound of zero" in " ".join(model.summary().notes)


def test_a_rho_above_one_stops_below_it_and_warns():
    X, _, shares, settings = nested_sales(40, 10**9, seed=0, rho=1.3)
    with pytest.warns(SpecificationWarning, match="rho is at its upper bound"):
        model = EZMPECDemand(**settings, share_bounds="exact").fit(X, shares)
    assert model.converged_
    assert model.params_["rho"] == pytest.approx(0.99)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": ["cost"]}, "need 2 excluded .* products in the nest"),
        ({"nests": "size"}, "No two products of a market share a nest"),
        ({"init": {"rho": 1}}, r"rho must be a number in \[0, 1\)"),
        ({"characteristics": ["price", "rho"]}, "would be called 'rho'"),
    ],
)
def test_bad_nests(changes, message):
    X, sales, _, settings = nested_sales(20, 1000, seed=0)
    with pytest.raises(ValueError, match=message):
        EZMPECDemand(**settings | changes).fit(X.assign(rho=X["size"]), sales)
