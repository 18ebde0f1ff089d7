"""What users of demand packages trip over: a right result, or a message naming it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from skgames import EZMPECDemand
from skgames.exceptions import (
    DataWarning,
    IdentificationWarning,
    SmallSampleWarning,
    SpecificationWarning,
)
from skgames.solvers import SolverResult

NODES = pd.DataFrame({"node": [-1.0, 0.0, 1.0], "weights": [0.25, 0.5, 0.25]})
OWN_NODES = {"random": ["prices"], "integration": ["node"], "agents": NODES}


@pytest.fixture(scope="module")
def sample(simulate):
    return simulate()


@pytest.fixture(scope="module")
def exact(simulate):
    X, y, settings = simulate(30, 10**9)
    return X, y, settings | {"share_bounds": "exact"}


def fit(sample, X=None, y=None, **changes):
    model = EZMPECDemand(**sample[2] | changes)
    return model.fit(sample[0] if X is None else X, sample[1] if y is None else y)


def test_a_product_not_on_offer_differs_from_one_that_did_not_sell(sample):
    X, y, _ = sample
    offered, withdrawn = fit(sample), fit(sample, X[y > 0], y[y > 0])
    assert (offered.shares_["fitted"][y == 0] > 0).all()
    assert len(withdrawn.shares_) == (y > 0).sum()
    assert withdrawn.params_["prices"] > offered.params_["prices"] + 0.1
    with pytest.raises(ValueError, match=r"y is zero in rows .* not on offer"):
        fit(sample, share_bounds="exact")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda X, y: y / y.groupby(X["market_ids"]).transform("sum"),
            "no outside good",
        ),
        (lambda X, y: 100 * y / X["consumers"], "percentages, divide them by 100"),
        (lambda X, y: 0.3 + 0 * y, "add up to more than one in market 0, 1"),
        (lambda X, y: y + 500 * (X.index == 9), "than there are consumers in market 2"),
        (lambda X, y: y - 1, "y is negative"),
        (lambda X, y: 0 * y, "zero in every row"),
        (lambda X, y: np.column_stack([y, y]), "one column"),
    ],
)
def test_bad_sales(sample, change, message):
    with pytest.raises(ValueError, match=message):
        fit(sample, y=change(*sample[:2]))


def test_a_market_where_everyone_bought_is_allowed_unless_shares_are_exact(exact):
    X, y, _ = exact
    X = X.assign(consumers=X["consumers"].mask(X["market_ids"] == 0, y[:4].sum()))
    assert fit(exact, X, share_bounds="binomial").converged_
    with pytest.raises(ValueError, match="sum to one in the markets of rows 0, 1, 2"):
        fit(exact, X)
    with pytest.raises(ValueError, match=r"'market_ids' is 0, .* plus infinity"):
        fit(exact, X, share_bounds="binomial", absorb="market_ids")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"instruments": []}, "Too few instruments: 1 endogenous .* there are 0"),
        ({"instruments": ["z0"], "random": ["w1"]}, "need 2 excluded .* there are 1"),
        ({"instruments": ["z0", "z_1"]}, "instruments names 'z_1'.*'z1'"),
        ({"instruments": ["z0", "prices"]}, "both endogenous and an instrument"),
        ({"endogenous": ["z9"]}, "not in characteristics"),
        ({"market_size": None}, "market_size must name"),
        ({"market_size": "product_ids"}, "below one"),
        ({"product": "consumers"}, "appears twice in one market"),
        ({"cluster": "cluster_ids"}, "cluster names 'cluster_ids'"),
        (
            {"cluster": "product_ids", "gmm_steps": 2, "method": "empirical-bayes"},
            "singular",
        ),
        (
            {"method": "empirical-bayes", "share_bounds": "exact"},
            "Leave one of them out",
        ),
        ({"random": ["prices"], "init": {"sigma:prices": 0}}, "may never leave"),
        ({"random": ["prices"], "init": {"sigma:price": 1}}, "not a parameter"),
        ({"random": ["prices"], "n_nodes": 7}, "must be even"),
        ({"random": ["prices"], "agents": NODES}, "nothing uses it"),
        ({"agents": NODES}, "no coefficient varies"),
        ({"demographics": {"prices": ["income"]}}, "agents, which is None"),
        (OWN_NODES | {"random": ["w1", "prices"]}, "1 columns of nodes"),
        (OWN_NODES | {"agents": NODES.assign(weights=0.5)}, "sum to 1.5, not to one"),
        (
            OWN_NODES | {"agents": NODES.assign(weights=[1, -1, 1])},
            "weights are negative",
        ),
        (
            OWN_NODES | {"agents": NODES.assign(market_ids=0)},
            "no consumers for market 1",
        ),
        (OWN_NODES | {"agents": NODES.set_axis(["node", "Weight"], axis=1)}, "ignored"),
        ({"alpha": 1}, "alpha must be"),
        ({"solver": "knitro"}, "solver must be"),
    ],
)
def test_bad_settings(sample, changes, message):
    with pytest.raises(ValueError, match=message):
        fit(sample, **changes)


def test_market_sizes_are_needed_and_checked(sample):
    X, y, _ = sample
    with pytest.raises(ValueError, match="set share_bounds='exact'"):
        fit(sample, y=y / 500, market_size=None)
    with pytest.raises(ValueError, match="varies within a market, in row 5"):
        fit(sample, X.assign(consumers=500 + (X.index == 5)))


def test_a_mistyped_market_id_is_named(exact):
    X = exact[0].assign(market_ids=lambda X: X["market_ids"].mask(X.index == 7, 111))
    with pytest.warns(DataWarning, match=r"Market 111 has a single row \(row 7\)"):
        fit(exact, X)


def test_a_spread_that_market_effects_absorb_is_not_determined(exact):
    with pytest.warns(IdentificationWarning, match="Market effects absorb"):
        model = fit(exact, absorb="market_ids", random=["intercept"], n_starts=1)
    assert np.isinf(model.std_errors_["sigma:intercept"])


def test_missing_cluster_ids(exact):
    X = exact[0].assign(city=lambda X: X["market_ids"].where(X.index != 7))
    with pytest.raises(ValueError, match=r"missing values .* 'city' .* row 7"):
        fit(exact, X, cluster="city")
    with pytest.warns(SmallSampleWarning, match="only 4 clusters"):
        fit(exact, cluster="product_ids")


def test_collinear_columns_are_named_and_left_out(sample):
    X = sample[0].assign(
        both=lambda X: X["z0"] - 2 * X["w1"], twice=lambda X: 2 * X["w2"]
    )
    with pytest.warns(IdentificationWarning, match="instruments 'both' are collinear"):
        model = fit(sample, X, instruments=["z0", "both", "z1", "z2", "z3"])
    assert_allclose(model.params_, fit(sample).params_, atol=1e-7)
    with pytest.warns(IdentificationWarning, match="'twice' is collinear"):
        model = fit(sample, X, characteristics=["w1", "w2", "twice", "w3", "prices"])
    assert_allclose(model.params_, fit(sample).params_, atol=1e-7)
    with pytest.raises(ValueError, match=r"Too few instruments.*'twice' are collinear"):
        fit(sample, X, instruments=["twice"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_dummy_for_products_that_never_sell(sample):
    X, y, settings = sample
    with pytest.warns(IdentificationWarning, match="'unsold', which may be infinite"):
        fit(
            sample,
            X.assign(unsold=y == 0),
            characteristics=[*settings["characteristics"], "unsold"],
            max_iter=30,
        )


@pytest.mark.parametrize("cluster", [None, "market_ids"])
def test_first_stage_equals_statsmodels(exact, cluster):
    X = exact[0]
    ours = fit(exact, instruments=["z0"], cluster=cluster).first_stage_.loc["prices"]
    ols = sm.OLS(X["prices"], sm.add_constant(X[["w1", "w2", "w3", "z0"]]))
    groups = {"groups": X["market_ids"] if cluster else X.index}
    robust = ols.fit(cov_type="cluster", cov_kwds=groups).tvalues["z0"] ** 2
    assert ours["f_statistic"] == pytest.approx(ols.fit().tvalues["z0"] ** 2)
    assert ours["effective_f"] == pytest.approx(robust)


def test_instruments_that_cannot_tell_two_prices_apart_warn(exact):
    X, _, settings = exact
    noise = np.random.default_rng(0).normal(size=len(X))
    with pytest.warns(IdentificationWarning, match="barely predict"):
        model = fit(
            exact,
            X.assign(fee=X["prices"] + 0.1 * noise),
            characteristics=[*settings["characteristics"], "fee"],
            endogenous=["prices", "fee"],
        )
    assert (model.first_stage_["f_statistic"] < 4).all()
    assert "under 10" in " ".join(model.summary().notes)


@pytest.mark.parametrize(
    ("n_consumers", "options"),
    [
        (500, {}),
        (500, {"method": "empirical-bayes"}),
        (10**5, {}),
        (10**9, {"share_bounds": "exact", **OWN_NODES}),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_absorbed_effects_equal_dummies(simulate, n_consumers, options):
    absorb = ["product_ids", "region"]
    X, y, settings = simulate(40, n_consumers, ragged=True)
    X = X.assign(region=X["market_ids"] % 5)
    dummies = pd.get_dummies(X[absorb].astype(str), drop_first=True)
    X, names = X.join(dummies), settings["characteristics"]
    absorbed = EZMPECDemand(**settings, **options, absorb=absorb).fit(X, y)
    spelt = clone(absorbed).set_params(absorb=None, characteristics=[*names, *dummies])
    spelt.fit(X, y)
    assert_allclose(absorbed.params_[names], spelt.params_[names], atol=1e-5)
    assert_allclose(absorbed.predict(X), spelt.predict(X), rtol=1e-4)
    if "share_bounds" in options:
        assert_allclose(
            absorbed.std_errors_[names], spelt.std_errors_[names], rtol=1e-5
        )
    else:
        ours, theirs = (m.estimated_set_.project("prices") for m in (absorbed, spelt))
        assert_allclose(ours, theirs, atol=1e-3)


def test_an_unseen_absorbed_level_gets_the_average_effect(exact):
    X, model = exact[0], fit(exact, absorb="product_ids")
    alone = pd.concat([X[:1]] * 5).assign(
        market_ids=range(5), product_ids=[0, 1, 2, 3, 9]
    )
    with pytest.warns(IdentificationWarning, match="no absorbed effect for 9"):
        shares = model.predict(alone)
    odds = np.log(shares / (1 - shares))
    assert odds[4] == pytest.approx(odds[:4].mean())


@pytest.mark.filterwarnings("ignore:The .* nodes integrate")
@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_a_failed_share_inversion_is_named(exact):
    with pytest.raises(ValueError, match="share inversion failed"):
        fit(
            exact,
            **OWN_NODES | {"agents": NODES[::2].drop(columns="weights")},
            init={"sigma:prices": 1e6},
        )
    assert fit(exact, **OWN_NODES, init={"sigma:prices": 1e6}, n_starts=2).converged_


class Liar:
    def __init__(self, shift):
        self.shift = shift

    def minimize(self, program, x0):
        return SolverResult(x0 + self.shift, True, "fine", 1, 0.0)


def test_convergence_is_not_claimed_after_a_failed_evaluation(sample, exact):
    for data in (sample, exact):
        with pytest.warns(ConvergenceWarning, match="not feasible"):
            assert not fit(data, solver=Liar(3.0)).converged_
        with pytest.raises(ValueError, match="not finite"):
            fit(data, solver=Liar(np.nan))


def test_outputs_follow_the_rows_of_the_input(simulate):
    X, y, settings = simulate(30, 10**9, ragged=True)
    model = EZMPECDemand(**settings, share_bounds="exact").fit(X, y)
    shares = y / X["consumers"]
    assert_allclose(model.shares_["observed"], shares)
    assert_allclose(model.predict(X, xi=model.xi_), shares)
    assert_allclose(model.predict(X[::-1], xi="fitted"), shares[::-1])
    slope = model.params_["prices"]
    own = model.elasticities(X, own=True)
    pd.testing.assert_series_equal(
        own, slope * X["prices"] * (1 - shares), check_names=False
    )
    a, b = X.index[X["market_ids"] == X["market_ids"].mode()[0]][:2]
    pair = (X["market_ids"][a], a, b)
    assert model.elasticities(X)[pair] == pytest.approx(
        -slope * X["prices"][b] * shares[b]
    )
    assert model.diversion_ratios(X)[pair] == pytest.approx(shares[b] / (1 - shares[a]))


def test_fitted_shocks_are_matched_or_refused(exact):
    X, y, _ = exact
    moved = X[::-1].reset_index(drop=True)
    by_product = fit(exact, product="product_ids")
    assert_allclose(by_product.predict(moved, xi="fitted"), y[::-1] / 10**9)
    with pytest.raises(ValueError, match="no fitted shock"):
        by_product.predict(X.assign(market_ids=X["market_ids"] + 99), xi="fitted")


def test_a_copied_row_does_not_take_a_fitted_shock_silently(exact):
    X = exact[0][:4]
    wider = pd.concat([X, X[:1].assign(w1=2.0)], ignore_index=True)
    with pytest.warns(DataWarning, match=r"matches several rows .* \(rows 0, 4 of X"):
        fit(exact).predict(wider, xi="fitted")


def test_prices_after_no_merger_are_the_observed_ones(exact):
    X, model = exact[0], fit(exact)
    with pytest.warns(SpecificationWarning, match="marginal cost is negative"):
        before = model.markups(X, "product_ids")
    assert_allclose(
        before["price"] - before["cost"],
        -1 / model.params_["prices"] / (1 - before["share"]),
    )
    after = model.counterfactual(X.assign(prices=1.0), "product_ids", before["cost"])
    assert_allclose(after, before, atol=1e-7)
    with pytest.raises(ValueError, match="does not fall with the price"):
        model.consumer_surplus(X, price="w1")
    with pytest.raises(ValueError, match="not a term of the model"):
        model.elasticities(X, price="z0")


@pytest.mark.filterwarnings("ignore:The instruments barely predict 'sigma")
def test_consumers_who_like_high_prices_warn(simulate):
    X, y, settings = simulate(100, 10**12, instruments=12, random_coefficients=True)
    agents = pd.DataFrame({"node": [-1.0, 1.0, 300.0], "weights": [0.5, 0.499, 0.001]})
    settings |= OWN_NODES | {"agents": agents, "share_bounds": "exact"}
    model = EZMPECDemand(**settings, init={"sigma:prices": 0.02}).fit(X, y)
    demand = model.params_["prices"] + model.params_["sigma:prices"] * agents["node"]
    assert demand.max() > 0
    with pytest.warns(SpecificationWarning, match="rises with the price for 0.1%"):
        model.consumer_surplus(X)


@pytest.mark.parametrize(
    ("n_rows", "per_market", "changes", "message"),
    [
        (8000, 8000, {}, "pairs of products"),
        (8000, 2, {"random": "p", "n_nodes": 8000}, "pairs of a row and a node"),
        (
            8,
            2,
            {
                "random": ["intercept", "p"],
                "integration": "gauss-hermite",
                "n_nodes": 400,
            },
            "Gauss-Hermite nodes",
        ),
        (8, 2, {"random": "p", "n_nodes": 10**9}, "nodes; the limit"),
        (
            8,
            2,
            {
                "random": "p",
                "n_nodes": 4096,
                "demographics": {"p": "age"},
                "agents": pd.DataFrame({"age": range(5000)}),
            },
            "pairs of a consumer and a node",
        ),
    ],
)
def test_oversized_problems_are_refused_before_allocating(
    n_rows, per_market, changes, message
):
    X = pd.DataFrame({"t": np.arange(n_rows) // per_market, "p": 1.0, "n": 10**6})
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            EZMPECDemand(market="t", market_size="n", **changes).fit(X, np.ones(n_rows))
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
