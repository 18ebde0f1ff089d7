"""Tables as they come from a scanner or from Stata, and instruments that fail."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

from skgames import EZMPECDemand
from skgames.comparators import PoissonIVDemand, TwoStageLeastSquaresDemand
from skgames.demand import BLPInstruments
from skgames.exceptions import (
    AmbiguousInputWarning,
    FewClustersWarning,
    OmittedRowsWarning,
    RejectedModelWarning,
    UnusedSettingWarning,
    WeakInstrumentsWarning,
)
from tests.demand.simulator import nested_sales

EXACT = {"share_bounds": "exact"}


@pytest.fixture(scope="module")
def nested():
    X, sales, shares, settings = nested_sales(120, 10**5, seed=0)
    X["product"] = X.groupby("market").cumcount()
    X["firm"] = X["product"] % 3
    nest_shares = pd.Series(shares).groupby([X["market"], X["nest"]]).transform("sum")
    X["log_within"] = np.log(shares / nest_shares)
    return X, sales, shares, settings


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        (EZMPECDemand, {"nests": "nest", **EXACT}),
        (EZMPECDemand, {}),
        (EZMPECDemand, {"method": "flexible-bayes"}),
        (PoissonIVDemand, {}),
    ],
)
def test_a_level_that_never_sells_is_left_out_and_results_line_up(
    nested, estimator, options
):
    X, sales, _, settings = nested
    X = X.assign(sales=np.maximum(sales, 1))
    extra = X.drop_duplicates("market")[::2].assign(product=99, sales=0)
    whole = pd.concat([X, extra], ignore_index=True).sample(frac=1, random_state=0)
    unsold = (whole["product"] == 99).to_numpy()
    sold = whole[~unsold]
    roles = {name: value for name, value in settings.items() if name != "nests"}
    roles |= options | {"absorb": "product", "product": "product"}
    right = estimator(**roles).fit(sold, sold["sales"])
    with pytest.warns(OmittedRowsWarning, match="'product' is 99"):
        model = estimator(**roles).fit(whole, whole["sales"])

    assert_allclose(model.params_, right.params_)
    assert model.xi_.index.equals(whole.index)
    assert_array_equal(model.xi_.isna(), unsold)
    assert model.optimal_instruments().index.equals(whole.index)
    for xi in ("fitted", model.xi_):
        shares = model.predict(whole, xi=xi)
        assert (shares[unsold] == 0).all()
        assert_allclose(shares[~unsold], right.predict(sold, xi="fitted"))
    assert model.score(whole, whole["sales"]) == pytest.approx(
        right.score(sold, sold["sales"])
    )
    assert_allclose(model.consumer_surplus(whole), right.consumer_surplus(sold))
    assert_allclose(
        model.elasticities(whole, own=True)[~unsold], right.elasticities(sold, own=True)
    )
    merged = model.counterfactual(whole, whole["firm"] // 2, 1.0)
    assert_allclose(merged[~unsold], right.counterfactual(sold, sold["firm"] // 2, 1.0))
    assert merged["share"][unsold].max() < 1e-20


@pytest.mark.filterwarnings("ignore::skgames.exceptions.IdentificationWarning")
def test_a_market_and_a_cluster_may_be_several_columns(nested):
    X, _, shares, settings = nested
    X = X.assign(store=X["market"] // 3, week=X["market"] % 3)
    agents = X[["market", "store", "week"]].drop_duplicates()
    agents = agents.assign(income=np.sin(agents["market"]))
    settings = settings | EXACT | {"demographics": {"size": "income"}, "n_starts": 1}
    ids = {"market": ["store", "week"], "cluster": ["store", "week"]}
    one = EZMPECDemand(**settings, cluster="market", agents=agents).fit(X, shares)
    two = EZMPECDemand(**settings | ids, agents=agents.drop(columns="market"))
    two.fit(X, shares)
    assert_allclose(two.params_, one.params_)
    assert_allclose(two.std_errors_, one.std_errors_)
    assert_allclose(
        two.elasticities(X).loc[2, 1].unstack(), one.elasticities(X).loc[7].unstack()
    )
    assert two.consumer_surplus(X).loc[2, 1] == pytest.approx(
        one.consumer_surplus(X)[7]
    )

    def instruments(market):
        return BLPInstruments(market=market, characteristics="size").fit_transform(X)

    pd.testing.assert_frame_equal(instruments(["store", "week"]), instruments("market"))


def test_exact_shares_may_come_from_fractional_quantities(nested):
    X, _, shares, settings = nested
    right = EZMPECDemand(**settings, **EXACT).fit(X, shares)
    tonnes = shares * X["consumers"]
    model = EZMPECDemand(**settings, **EXACT).fit(X, tonnes)
    assert_allclose(model.params_, right.params_)
    assert model.score(X, tonnes) == pytest.approx(right.score(X, shares))
    with pytest.raises(ValueError, match="counts must be whole"):
        EZMPECDemand(**settings).fit(X, tonnes)
    with pytest.warns(AmbiguousInputWarning, match="If they are percentages"):
        EZMPECDemand(**settings, **EXACT).fit(X, 100 * shares)


@pytest.mark.parametrize("nests", [None, "nest"])
def test_a_regression_on_huge_markets_takes_linear_memory(nests):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"market": np.arange(20_000) // 10_000, "p": rng.random(20_000)})
    X["nest"] = (4 * rng.random(len(X)) ** 3).astype(int)
    X["count"] = np.log(X.groupby("nest")["p"].transform("size"))
    odds = np.exp(-10 - X["p"] + rng.normal(0, 0.1, len(X)))
    shares = odds / (1 + odds.groupby(X["market"]).transform("sum"))
    model = EZMPECDemand(
        market="market", characteristics="p", instruments="count", nests=nests, **EXACT
    )
    tracemalloc.start()
    try:
        model.set_params(gmm_steps=2).fit(X, shares).summary()
        model.predict(X)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert model.params_["p"] == pytest.approx(-1, abs=0.02)
    with pytest.raises(ValueError, match="pairs of products"):
        model.elasticities(X, price="p")


@pytest.mark.parametrize(
    "written",
    [lambda v: v, lambda v: v.round(3), lambda v: -v.astype("f"), np.exp],
    ids=["log", "rounded", "reversed", "level"],
)
def test_a_share_within_nests_among_the_characteristics_names_nests(nested, written):
    X, _, shares, settings = nested
    X = X.assign(v=written(X["log_within"]))
    berry = {"characteristics": ["size", "price", "v"], "endogenous": ["price", "v"]}
    model = EZMPECDemand(**settings | berry | {"nests": None}, price="price", **EXACT)
    assert "nests=" in " ".join(model.fit(X, shares).summary().notes)
    with pytest.warns(RejectedModelWarning, match="'v' seems .* nests="):
        model.elasticities(X)
    with pytest.warns(RejectedModelWarning, match="nests="):
        model.counterfactual(X, "firm", 1.0)


def test_a_within_nest_measure_of_characteristics_is_not_taken_for_a_share(nested):
    X, _, shares, settings = nested
    changes = {"characteristics": ["size", "price", "within"], "nests": None}
    model = EZMPECDemand(**settings | changes, **EXACT).fit(X, shares)
    assert "nests=" not in " ".join(model.summary().notes)


def test_the_first_stage_of_rho_is_that_of_berrys_regression(nested):
    X, _, shares, settings = nested
    changes = {"endogenous": (), "instruments": "count", "cluster": "market"}
    ours = EZMPECDemand(**settings | changes, **EXACT).fit(X, shares).first_stage_
    ols = sm.OLS(X["log_within"], sm.add_constant(X[["size", "price", "count"]]))
    clustered = ols.fit(cov_type="cluster", cov_kwds={"groups": X["market"]})
    assert_allclose(
        ours.loc["rho", ["f_statistic", "effective_f"]],
        [ols.fit().tvalues["count"] ** 2, clustered.tvalues["count"] ** 2],
    )


def test_noise_for_instruments_of_rho_warns_though_the_price_has_a_strong_one():
    rng = np.random.default_rng(0)
    X, _, shares, settings = nested_sales(60, 1, seed=0)
    X[["a", "b", "c"]] = rng.normal(size=(len(X), 3))
    model = EZMPECDemand(**settings | {"instruments": ["cost", *"abc"]}, **EXACT)
    with pytest.warns(WeakInstrumentsWarning, match="predict 'rho'.* within nests"):
        model.fit(X, shares)
    assert model.first_stage_.loc["price", "effective_f"] > 100


def test_large_counts_point_to_exact_shares(simulate):
    def notes(n_consumers):
        X, y, settings = simulate(30, n_consumers)
        return " ".join(EZMPECDemand(**settings).fit(X, y)._notes())

    assert "share_bounds='exact' applies" in notes(10**9)
    assert "share_bounds='exact'" not in notes(500)


def test_the_summary_is_headed_by_the_level_that_holds(simulate):
    X, y, settings = simulate(30, 5000)
    heading = EZMPECDemand(**settings).fit(X, y).summary().diagnostics["Confidence set"]
    assert heading.startswith("85%")


def test_a_second_step_says_that_it_is_idle_under_flexible_bayes(nested):
    X, sales, _, settings = nested
    model = EZMPECDemand(**settings | {"nests": None}, method="flexible-bayes")
    with pytest.warns(UnusedSettingWarning, match="gmm_steps has no effect"):
        model.set_params(gmm_steps=2).fit(X, sales)


def test_two_stage_least_squares_warns_of_few_clusters(simulate):
    X, y, settings = simulate()
    with pytest.warns(FewClustersWarning, match="only 4 clusters"):
        TwoStageLeastSquaresDemand(**settings, cluster="product_ids").fit(X, y)
