"""Standard errors when the markets share shocks, or are few."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.replications.dynamic_situations import (
    DUOPOLY,
    of_industry,
    shared_price,
)
from skgames import NPLGame
from skgames.exceptions import FewClustersWarning, UnreliableIntervalWarning


@pytest.fixture(scope="module")
def prices():
    X, y, settings, _ = shared_price(80, np.random.default_rng(0))
    return X, y, settings, NPLGame(**settings).fit(X, y)


def test_errors_add_the_jackknife_over_periods(prices):
    X, y, settings, model = prices
    path = X.query("home == 0")["price"].rank(method="dense").to_numpy(int) - 1
    counts = np.zeros((3, 3))
    np.add.at(counts, (path[:-1], path[1:]), 1)

    def fit(moves):
        matrix = moves / moves.sum(axis=1, keepdims=True)
        return NPLGame(**settings, transition=matrix).fit(X, y)

    variance = fit(counts).std_errors_ ** 2
    for move in zip(*np.nonzero(counts), strict=True):
        fewer = counts.copy()
        fewer[move] -= 1
        variance += counts[move] * (fit(fewer).params_ - model.params_) ** 2
    assert_allclose(model.std_errors_, np.sqrt(variance), rtol=0.05)
    assert "share the shocks to 'price'" in str(model.summary())

    half_width = model.conf_set_.intervals["upper"] - model.params_
    critical = half_width / model.std_errors_
    assert critical.between(stats.norm.ppf(0.975), stats.t.ppf(0.975, 78)).all()


def test_clustering_by_market_is_kept_if_asked_for(prices):
    X, y, settings, model = prices
    with pytest.warns(UnreliableIntervalWarning, match="Leave cluster out"):
        kept = NPLGame(**settings, cluster="home").fit(X, y)
    assert_allclose(kept.params_, model.params_)
    assert kept.std_errors_["storage"] < model.std_errors_["storage"] / 2


def test_the_bootstrap_draws_periods_too(prices):
    *_, model = prices
    assert_allclose(model.bootstrap(80).std_errors, model.std_errors_, rtol=0.3)


def test_few_periods_are_warned_of(prices):
    X, y, settings, _ = prices
    early = X["week"] < 25
    with pytest.warns(FewClustersWarning, match="only 24 periods"):
        NPLGame(**settings).fit(X[early], y[early])


@pytest.mark.parametrize("common", [0.0, 0.5, 1.0])
def test_a_common_part_of_a_continuous_variable_is_detected(common):
    rng = np.random.default_rng(0)
    X, y, settings, _ = of_industry(DUOPOLY, 100, 40, rng)
    own = rng.normal(size=len(X))
    X["cost"] = common * rng.normal(size=41)[X["period"]] + (1 - common) * own
    model = NPLGame(**settings, n_nodes=5, conf_method="wald").fit(X, y)
    assert model._fitted.sample.shared == (("cost",) if common else ())
    assert model.conf_set_.contains({**DUOPOLY.truth, "cost": 0.0})


def test_few_markets_are_clustered_by_row():
    X, y, settings, _ = of_industry(DUOPOLY, 3, 1500, np.random.default_rng(0))
    model = NPLGame(**settings).fit(X, y)
    by_row = NPLGame(**settings, cluster="row").fit(X.assign(row=X.index), y)
    assert_allclose(model.std_errors_, by_row.std_errors_)
    assert "clustered by row" in " ".join(str(model.summary()).split())
    with pytest.warns(FewClustersWarning, match="only 3 clusters"):
        NPLGame(**settings, cluster="market").fit(X, y)
