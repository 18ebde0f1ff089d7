"""Long tables that are fitted by their numbers of entrants."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.replications.entry_firms_simulator import Firms
from skgames import EntryGameBounds
from skgames.datasets import fetch_hospitals, make_entry_firms
from skgames.exceptions import (
    BoundaryWarning,
    ImplausibleResultWarning,
    LocalOptimaWarning,
    RejectedModelWarning,
    SeparationWarning,
    UndeterminedParameterWarning,
    UnusedSettingWarning,
    WeakIdentificationWarning,
)
from skgames.metrics import make_interval_scorer

DESIGN = Firms(8, 600)
X, y = DESIGN.sample(0)
ALL = ["intercept", "m", "z", "interaction"]


def fit(X=X, y=y, design=DESIGN, **settings):
    return EntryGameBounds(**design.settings | {"n_starts": 1} | settings).fit(X, y)


@pytest.fixture(scope="module")
def game():
    return fit(n_starts=3)


@pytest.mark.parametrize(
    "design",
    [
        Firms(3, 20_000, "profit", link="logit", interaction_by="count"),
        Firms(40, 2000, skewed=True, intercept=2.0, interaction=-2.0),
        Firms(6, 3000, heterogeneity=0.8),
    ],
)
def test_large_samples_recover_the_truth(design):
    game = fit(*design.sample(0), design)
    assert game.converged_
    assert list(game.params_.index) == list(design.truth.index)
    assert (abs(game.params_ - design.truth) < 3.5 * game.std_errors_).all()
    assert game.std_errors_.max() < 0.12
    assert game.confidence_set(alpha=0.001).contains(design.truth)
    assert not game.conf_set_.contains(design.truth - 0.2)


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_markets_of_one_firm_are_a_binary_regression(link, peer):
    X, y = Firms(1, 800, link=link).sample(0)
    game = fit(X, y, link=link, fixed_params={"interaction": 0})
    expected = peer(y, sm.add_constant(X[["m", "z"]])).fit(disp=0, cov_type="HC0")
    assert_allclose(game.params_[:3], expected.params, atol=1e-6)
    assert_allclose(game.std_errors_, [*expected.bse, 0], rtol=1e-3)
    assert_allclose(game.predict_proba(X)[:, 1], expected.predict(), atol=1e-6)
    assert game.log_likelihood_ == pytest.approx(expected.llf)


def test_an_end_is_where_the_likelihood_ratio_is_critical(game):
    for end in game.conf_set_.project("interaction"):
        held = fit(fixed_params={"interaction": end})
        assert (
            3.84 - 0.02 < 2 * (game.log_likelihood_ - held.log_likelihood_) < 3.84 * 1.3
        )


def test_results_do_not_depend_on_order_ids_or_units(game):
    order = np.random.default_rng(0).permutation(len(X))
    moved = X.assign(
        m=1e6 * X["m"],
        state=X["market"] // 7,
        market=(X["market"] % 7).map("c{}".format),
    ).iloc[order]
    words = y.map({0: "no", 1: "yes"}).iloc[order]
    other = pickle.loads(pickle.dumps(fit(moved, words, market=["state", "market"])))
    assert_allclose(other.params_ * [1, 1e6, 1, 1], game.params_, atol=1e-5)
    assert_allclose(
        other.conf_set_.project("z"), game.conf_set_.project("z"), atol=1e-3
    )
    assert_allclose(other.predict_proba(moved), game.predict_proba(X)[order], atol=1e-5)
    assert other.score(moved, words) == pytest.approx(game.score(X, y))
    assert set(other.predict(moved)) == {"no", "yes"}
    assert len(other.predict_outcome_proba(moved)) == 600


def test_predictions_agree_with_each_other(game):
    counts = game.predict_outcome_proba(X)
    chances = game.predict_proba(X)[:, 1]
    lower, upper = game.predict_bounds(X)
    wide_lower, wide_upper = game.predict_bounds(X, over="confidence")
    nested = np.hstack([wide_lower, lower, chances[:, None], upper, wide_upper])
    assert (np.diff(nested) > -1e-12).all()
    assert_allclose(counts @ counts.columns, np.bincount(X["market"], chances))
    observed = counts.to_numpy()[np.arange(600), game.counts_["n_entrants"]]
    assert np.log(observed).sum() == pytest.approx(game.log_likelihood_)
    assert game.score(X, y) == pytest.approx(game.log_likelihood_ / 600)
    kept = X["market"] < 50
    assert game.score(X, y, 2.0 * kept) == pytest.approx(game.score(X[kept], y[kept]))
    assert game.cells_["n_firms"].tolist() == X.groupby("market").size().tolist()
    assert "from 1 to 8 in a market" in str(game.summary())


def test_counterfactuals_cover_what_the_simulator_plays(game):
    many = pd.concat([X.assign(market=X["market"] + 600 * k) for k in range(60)])
    rng = np.random.default_rng(0)

    def entrants(design, table):
        return design.play(table, rng).sum() / 36_000

    before = entrants(DESIGN, many)
    halved = {"params": lambda p: {"interaction": p["interaction"] / 2}}
    for arguments, after in (
        ({"X": X.assign(m=X["m"] + 1)}, entrants(DESIGN, many.assign(m=many["m"] + 1))),
        (
            {"params": {"interaction": 0}},
            entrants(replace(DESIGN, interaction=0), many),
        ),
        (halved, entrants(replace(DESIGN, interaction=-0.35), many)),
    ):
        level = game.counterfactual(**arguments, over="confidence").loc["n_entrants"]
        change = game.counterfactual(**arguments, change=True, over="confidence")
        assert level["lower"] < after < level["upper"]
        assert 0 < change.iloc[0, 0] < after - before < change.iloc[0, 1] < 1.5
    assert_allclose(game.counterfactual(change=True, over="confidence"), 0, atol=1e-9)


@pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")
def test_ending_competition_never_lowers_entry():
    design = Firms(4, 300, interaction=-0.1)
    game = fit(*design.sample(0), design)
    assert game.conf_set_.project("interaction")[1] == 0
    change = game.counterfactual(
        params={"interaction": 0}, change=True, over="confidence"
    )
    assert change.iloc[0, 0] == 0 < change.iloc[0, 1]


def test_many_named_players_have_their_own_terms():
    design = Firms(8, 3000)
    X, _ = design.sample(0)
    X["hub"] = np.where(X["firm"] == "F0", X["z"], np.nan)
    y = design.play(X.assign(z=X["z"] + X["hub"].fillna(0)), np.random.default_rng(1))
    covariates = {f"F{k}": ["m", "z"] for k in range(8)} | {"F0": ["m", "z", "hub"]}
    game = fit(X, y, player="firm", covariates=covariates, shared=ALL)
    assert list(game.params_.index) == ["intercept", "m", "z", "F0:hub", "interaction"]
    assert abs(game.params_["F0:hub"] - 0.7) < 3 * game.std_errors_["F0:hub"] < 0.6

    without = game.counterfactual(remove="F0")
    kept = X[X["firm"] != "F0"]
    lower, upper = game.predict_bounds(kept)
    own = (kept["firm"] == "F1").to_numpy()
    assert_allclose(
        without.loc["F1"], np.array([lower[own].sum(), upper[own].sum()]) / 3000
    )
    assert without.index[[0, -1]].tolist() == ["F1", "n_entrants"]
    change = game.counterfactual(remove="F0", change=True, over="confidence")
    assert change.loc["n_entrants", "upper"] < 0 < change.loc["F1", "upper"]
    with pytest.raises(ValueError, match="'new'"):
        game.predict(X.assign(firm=X["firm"].cat.rename_categories({"F1": "new"})))


def test_steps_bounds_and_fixed_values():
    design = Firms(4, 6000, interaction_by="count", interaction=-0.4)
    game = fit(*design.sample(0), interaction_by="step")
    assert_allclose(game.params_.filter(like="interaction:"), [-0.4] * 3, atol=0.12)
    game = fit(param_bounds={"m": (None, 0.45)}, fixed_params={"z": 0.7})
    assert game.params_["m"] == game.conf_set_.project("m")[1] == 0.45
    assert game.conf_set_.project("z") == (0.7, 0.7)


def test_pipelines_and_grouped_searches(game):
    scale = make_column_transformer(
        (StandardScaler(), ["m", "z"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    model = make_pipeline(scale, EntryGameBounds(**DESIGN.settings, n_starts=1))
    model.set_output(transform="pandas")
    assert model.fit(X, y).score(X, y) == pytest.approx(game.score(X, y))
    grid = {"entrygamebounds__covariates": [["m"], ["m", "z"]]}
    for scoring in (None, "neg_log_loss", make_interval_scorer()):
        search = GridSearchCV(
            model, grid, scoring=scoring, cv=GroupKFold(2), refit=False
        )
        assert search.fit(X, y, groups=X["market"]).best_index_ == 1
    folds = {"cv": GroupKFold(2), "groups": X["market"], "method": "predict_proba"}
    assert_allclose(
        cross_val_predict(model, X, y, **folds), game.predict_proba(X), atol=0.15
    )


@pytest.mark.filterwarnings("ignore::UserWarning")  # the checks' data are noise
def test_check_estimator():
    outcomes = check_estimator(EntryGameBounds(market=0, n_starts=1), on_fail=None)
    assert len(outcomes) > 35
    assert not [each["check_name"] for each in outcomes if each["status"] == "failed"]


def test_players_that_counts_cannot_tell_apart_give_two_maxima():
    """F0 and F1 are in every market, so swapping their intercepts changes no count."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"market": np.arange(14_000) // 7, "firm": np.arange(14_000) % 7}
    )
    rows = rows[(rows["firm"] < 2) | (rng.random(14_000) < 0.1)]
    rows["m"] = rng.normal(size=2000)[rows["market"]]
    intercepts = np.array([1.0, -1.0, 0, 0, 0, 0, 0])[rows["firm"]]
    entered = intercepts + rows["m"] + rng.normal(size=len(rows)) > 0
    settings = {"player": "firm", "covariates": ["m"], "shared": ["m", "interaction"]}
    with pytest.warns(LocalOptimaWarning, match="Another start"):
        fit(rows, entered, **settings, fixed_params={"interaction": 0}, n_starts=20)


def test_an_omitted_shock_and_the_sign_bound_warn():
    data = Firms(10, 600, heterogeneity=1.5, interaction=-0.2).sample(0)
    with (
        pytest.warns(RejectedModelWarning, match="heterogeneity='estimate'"),
        pytest.warns(BoundaryWarning, match="'interaction' is on its sign bound"),
    ):
        fit(*data)
    with (
        pytest.warns(RejectedModelWarning),
        pytest.warns(ImplausibleResultWarning, match="is positive"),
    ):
        fit(*data, interaction="either")


def test_a_shock_that_is_absent_is_estimated_near_zero(game):
    other = fit(heterogeneity="estimate", n_starts=2)
    lower, upper = other.conf_set_.project("heterogeneity")
    assert lower == 0 < upper < 0.8
    assert other.log_likelihood_ > game.log_likelihood_ - 0.01
    assert other.std_errors_["interaction"] > game.std_errors_["interaction"]
    assert np.isnan(other.heterogeneity_test_.pvalue)


def test_terms_that_counts_cannot_determine_are_named(game):
    with pytest.warns(UndeterminedParameterWarning, match="'m', 'twice'"):
        other = fit(X.assign(twice=2 * X["m"]), covariates=["m", "z", "twice"])
    assert other.std_errors_["m"] == other.conf_set_.project("m")[1] == np.inf
    assert other.std_errors_["z"] == pytest.approx(game.std_errors_["z"], rel=1e-3)

    barred = X["market"] < 30
    with pytest.warns(SeparationWarning, match="'barred'"):
        other = fit(
            X.assign(barred=barred), y * ~barred, covariates=["m", "z", "barred"]
        )
    assert other.conf_set_.project("barred")[0] == -np.inf

    alike = pd.DataFrame({"market": np.arange(1400) // 7, "firm": np.arange(1400) % 7})
    entered = np.random.default_rng(0).random(1400) < 0.3 + alike["firm"] / 20
    settings = {"player": "firm", "shared": ["interaction"], "covariates": []}
    with pytest.warns(WeakIdentificationWarning, match="say next to nothing"):
        fit(alike, entered, **settings, fixed_params={"interaction": -0.1})


def test_idle_settings_and_few_iterations_warn():
    with pytest.warns(UnusedSettingWarning, match="n_nodes has no.*n_bins has no"):
        fit(n_nodes=5, n_bins=2)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        fit(max_iter=1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"market": "markt"}, "Did you mean 'market'"),
        ({"market": None, "player": "firm"}, "also needs market="),
        ({"player": "region"}, "several rows in one market"),
        ({"cluster": "firm"}, "varies within the market"),
        ({"cluster": "region"}, "one cluster says nothing"),
        ({"available": {"F0": "region"}}, "for a wide table"),
        ({"covariates": {"F0": ["m"]}}, "names no players"),
        ({"payoff": lambda *_: {"a": 1}}, "needs a wide table"),
        ({"interaction": "positive"}, "Strategic complements"),
        ({"interaction_by": "rival"}, "Effects by rival"),
        ({"actions": [0, 1, 2]}, "More than two actions"),
        ({"conf_method": "universal"}, "at most six players"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(ValueError, match=message):
        fit(**settings)


def test_bad_arguments(game):
    with pytest.raises(ValueError, match="y must be one column"):
        fit(y=pd.DataFrame({"A": y, "B": y}))
    with pytest.raises(ValueError, match="parameters or more"):
        fit(X.assign(id=X.index), player="id")
    with pytest.raises(ValueError, match="entrants in one market"):
        fit(pd.concat([X] * 2).assign(market=0), pd.concat([y] * 2))
    with pytest.raises(ValueError, match="this table has none"):
        game.counterfactual(remove="F0")
    with pytest.raises(ValueError, match="rest on that sign"):
        game.counterfactual(params={"interaction": 0.1})
    with pytest.raises(ValueError, match="baseline="):
        game.counterfactual(X[:20], change=True)
    with pytest.raises(ValueError, match="does not use"):
        game.criterion(game.params_)


@pytest.mark.parametrize("n_players", [7, 11])
def test_too_many_wide_columns_name_the_long_table(n_players):
    actions = np.random.default_rng(0).integers(2, size=(50, n_players))
    with pytest.raises(ValueError, match=r"long table.*market="):
        EntryGameBounds().fit(np.arange(50.0)[:, None], actions)


def test_the_packaged_simulator_is_fitted_by_its_settings():
    data = make_entry_firms(3000, link="probit", params={"interaction": -1.0})
    game = EntryGameBounds(**data.settings, n_starts=1).fit(data.data, data.target)
    assert (abs(game.params_ - data.params) < 3.5 * game.std_errors_).all()


@pytest.mark.real_data
def test_hospitals_match_a_separate_program():
    """Its figures with a market shock are on nine Gauss-Hermite nodes."""
    data = fetch_hospitals(download_if_missing=False)
    game = EntryGameBounds(**data.settings | {"interaction": "either"}, n_starts=1)
    with pytest.warns(RejectedModelWarning), pytest.warns(ImplausibleResultWarning):
        game.fit(data.data, data.target)
    names = ["interaction", "log_beds"]
    assert game.log_likelihood_ == pytest.approx(-1468.335, abs=1e-3)
    assert_allclose(game.params_[names], [0.037, 0.756], atol=6e-4)
    assert_allclose(game.std_errors_[names], [0.039, 0.066], atol=6e-4)

    game.set_params(interaction="negative", heterogeneity="estimate")
    game.fit(data.data, data.target)
    names = ["interaction", "heterogeneity"]
    assert game.log_likelihood_ == pytest.approx(-1462.358, abs=0.01)
    assert_allclose(game.params_[names], [-0.053, 0.275], atol=2e-3)
    assert_allclose(game.std_errors_[names], [0.054, 0.064], atol=3e-3)
