"""Shocks that markets or players share: clusters, and the test for a market shock."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from benchmarks.replications.entry_firms_simulator import Firms
from benchmarks.replications.entry_simulator import Design
from skgames import EntryGameBounds
from skgames.datasets import fetch_discount_stores, make_entry_game
from skgames.exceptions import (
    BoundaryWarning,
    FewClustersWarning,
    RejectedModelWarning,
    UnreliableIntervalWarning,
    WeakIdentificationWarning,
)

SHARED = {"shared": ["m", "interaction"], "n_starts": 1}


@pytest.mark.parametrize("layout", ["continuous", "discrete", "long"])
@pytest.mark.filterwarnings("ignore::skgames.exceptions.RejectedModelWarning")
def test_copies_of_a_market_in_one_cluster_add_nothing(layout):
    if layout == "long":
        design = Firms(5, 500)
        settings = design.settings
    else:
        design = Design(800, covariates="grid" if layout == "discrete" else "normal")
        settings = design.settings | SHARED | {"conf_method": "likelihood"}
    X, y = design.sample(0)
    X["copy_of"] = X["market"] if layout == "long" else X.index
    rows = np.tile(np.arange(len(X)), 4)
    copies = X.iloc[rows].assign(
        market=X["copy_of"].to_numpy()[rows] * 4 + np.arange(len(rows)) // len(X)
    )
    once = EntryGameBounds(**settings).fit(X, y).conf_set_.project("m")
    naive = EntryGameBounds(**settings).fit(copies, y.iloc[rows])
    clustered = EntryGameBounds(**settings | {"cluster": "copy_of"}).fit(
        copies, y.iloc[rows]
    )
    assert_allclose(clustered.params_, naive.params_)
    assert np.ptp(naive.conf_set_.project("m")) < 0.6 * np.ptp(once)
    assert np.ptp(clustered.conf_set_.project("m")) == pytest.approx(
        np.ptp(once), rel=0.1
    )


def test_clustered_errors_are_near_the_jackknife():
    X, y = Firms(1, 1200, heterogeneity=1.0, n_regions=12).sample(0)
    game = EntryGameBounds(
        market="market",
        covariates=["m", "z"],
        cluster="region",
        link="probit",
        fixed_params={"interaction": 0},
    )
    with pytest.warns(FewClustersWarning, match="only 12 clusters"):
        game.fit(X, y)
    design = sm.add_constant(X[["m", "z"]])
    kept = [X["region"] != region for region in range(12)]
    left_out = [sm.Probit(y[rows], design[rows]).fit(disp=0).params for rows in kept]
    errors = np.sqrt(11 * np.var(left_out, axis=0))
    assert_allclose(game.std_errors_[:3], errors, rtol=0.08)
    half_width = np.ptp(game.conf_set_.project("intercept")) / 2
    assert half_width == pytest.approx(
        stats.t.isf(0.025, 11) * game.std_errors_["intercept"], 0.02
    )


@pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")
def test_methods_that_cannot_cluster_say_so():
    data = make_entry_game(4000)
    X, y = data.data.assign(region=np.arange(4000) % 50), data.target
    game = EntryGameBounds(**data.settings, cluster="region", n_starts=1).fit(X, y)
    assert game.conf_set_.method == "likelihood"
    assert game.summary().diagnostics["Clusters"] == 50
    assert np.isnan(game.specification_test_.pvalue)
    for method in ("universal", "goodman", "profile"):
        with pytest.raises(ValueError, match="cannot cluster"):
            game.confidence_set(method=method)
    with pytest.raises(ValueError, match="Only the method 'likelihood' can cluster"):
        game.set_params(inequalities="abj").fit(X, y)
    with (
        pytest.warns(WeakIdentificationWarning),
        pytest.warns(UnreliableIntervalWarning, match="cannot cluster"),
    ):
        game.set_params(inequalities="sharp", covariates=[]).fit(X, y)


@pytest.mark.parametrize("covariates", ["normal", "grid"])
def test_an_omitted_shock_is_found(covariates):
    n_markets = 2000 if covariates == "normal" else 30_000
    design = Design(
        n_markets,
        3,
        covariates=covariates,
        link="probit",
        heterogeneity=1.5,
        interaction=-0.5,
    )
    game = EntryGameBounds(**design.settings | SHARED | {"heterogeneity": 0.0})
    with (
        pytest.warns(BoundaryWarning, match="sign bound"),
        pytest.warns(RejectedModelWarning, match="vary more than independent shocks"),
    ):
        game.fit(*design.sample(0))
    assert game.heterogeneity_test_.pvalue < 0.01


def test_the_score_test_is_near_the_likelihood_ratio():
    design = Firms(8, 4000, heterogeneity=0.25)
    X, y = design.sample(0)
    full = EntryGameBounds(**design.settings, n_starts=1).fit(X, y)
    with pytest.warns(RejectedModelWarning):
        null = EntryGameBounds(
            **design.settings | {"heterogeneity": 0}, n_starts=1
        ).fit(X, y)
    root = np.sqrt(2 * (full.log_likelihood_ - null.log_likelihood_))
    assert null.heterogeneity_test_.statistic == pytest.approx(root, rel=0.15)


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::skgames.exceptions.RejectedModelWarning")
def test_the_discount_stores_do_not_bound_the_shock():
    X, y = fetch_discount_stores(return_X_y=True, download_if_missing=False)
    common = ["population", "SPC", "urban"]
    game = EntryGameBounds(
        covariates={
            "WalMart": [*common, "dBenton", "southern"],
            "Kmart": [*common, "MidWest"],
        },
        shared=[*common, "interaction"],
        link="probit",
        heterogeneity="estimate",
        n_starts=1,
    ).fit(X, y)
    assert game.params_["heterogeneity"] > 2
    lower, upper = game.conf_set_.project("interaction")
    assert lower == -np.inf < upper < -1
