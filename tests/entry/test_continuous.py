"""Continuous covariates enter as they are, and the method suits the design."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from benchmarks.replications.entry import population
from benchmarks.replications.entry_simulator import Design
from skgames import EntryGameBounds
from skgames._input import Table
from skgames.datasets import make_entry_game
from skgames.exceptions import (
    IdentificationWarning,
    SmallSampleWarning,
    SpecificationWarning,
)

DESIGN = Design()
X, y = DESIGN.sample(0)


def fit(X=X, y=y, **settings):
    return EntryGameBounds(**DESIGN.settings | {"n_starts": 2} | settings).fit(X, y)


@pytest.fixture(scope="module")
def game():
    return fit()


@pytest.mark.parametrize(
    ("design", "settings"),
    [
        (Design(40_000, selection="first", covariates="skewed"), {}),
        (Design(15_000, selection="first", intercept=-0.5, interaction=1.0), {}),
        (Design(10_000, 3, selection="covariate", link="probit"), {}),
        (Design(5000, heterogeneity=1.0, link="probit", selection="profit"), {}),
        (
            Design(2500, 5, selection="first"),
            {"shared": ["intercept", "m", "interaction"]},
        ),
    ],
)
def test_large_samples_recover_the_truth(design, settings):
    game = fit(*design.sample(0), **design.settings, **settings, n_starts=1)
    shared = design.truth.filter(like="A:").rename(lambda name: name[2:])
    truth = pd.concat([design.truth, shared])
    truth = truth[game.params_.index]
    assert game.converged_
    assert game.conf_set_.method == "likelihood"
    assert_allclose(game.params_, truth, atol=0.25)
    assert game.confidence_set(alpha=0.001).contains(truth)
    name = truth.filter(like="interaction").index[0]
    lower, upper = game.conf_set_.project(name)
    assert lower < truth[name] < upper < lower + 0.9


def test_a_fixed_winner_is_not_mistaken_for_a_player_without_rivalry():
    """With full weight, these samples are fitted best by no interaction for A."""
    design = Design(5000, selection="first", intercept=2.0, interaction=-6.0)
    games = (fit(*design.sample(seed), n_starts=1) for seed in (3, 9, 11, 12))
    ends = [game.conf_set_.project("A:zA") for game in games]
    assert sum(lower < 1 < upper for lower, upper in ends) >= 3


def test_results_do_not_depend_on_order_or_units(game):
    order = np.random.default_rng(0).permutation(len(X))
    moved = X.assign(m=1e6 * X["m"]).iloc[order, ::-1]
    other = pickle.loads(pickle.dumps(fit(moved, y.iloc[order, ::-1])))
    for method in ("likelihood", "universal"):
        found, expected = (g.confidence_set(method=method) for g in (other, game))
        assert_allclose(found.project({"A:m": 1e6}), expected.project("A:m"), atol=1e-4)
    assert_allclose(other.specification_test_, game.specification_test_, rtol=1e-4)


def test_released_attributes_are_by_market(game):
    assert_allclose(game.cells_, X)
    assert_allclose(game.counts_[1].sum(axis=1), y["A"])
    assert game.bounds_.eq(game.params_, axis=0).all(axis=None)
    assert game.estimated_set_.contains(game.params_)
    assert not game.estimated_set_.contains(game.params_ - 0.01)
    assert game.score(X, y) == pytest.approx(game.log_likelihood_ / len(X))
    assert len(game.starts_) == 2
    assert len(game.core_determining_class()) == 5


def test_levels_are_nested_and_keep_the_method(game):
    narrow = game.confidence_set(alpha=0.3)
    assert (narrow.method, narrow.level, narrow.joint) == ("likelihood", 0.7, False)
    gaps = (game.conf_set_.intervals - narrow.intervals) * [-1, 1]
    assert (gaps > 0).all(axis=None)
    assert not game.conf_set_.contains(game.params_ - 0.5)


def test_predictions_have_their_closed_forms():
    game = fit(shared=["interaction"])
    new, p = X[:50] + 0.05, game.params_
    alone = [
        p[f"{i}:intercept"] + p[f"{i}:m"] * new["m"] + p[f"{i}:z{i}"] * new[f"z{i}"]
        for i in "AB"
    ]
    worst, even, best = (population(*alone, p["interaction"], s) for s in (0, 0.5, 1))
    assert_allclose(game.predict_outcome_proba(new), even, atol=1e-9)
    expected = np.array([worst[1].sum(axis=1), best[1].sum(axis=1)])
    assert_allclose(np.array(game.predict_bounds(new))[..., 0], expected, atol=1e-9)
    assert_allclose(game.counterfactual(new).loc["A"], expected.mean(axis=1), atol=1e-9)


@pytest.mark.parametrize("shift", [0.0, 2.0])
def test_counterfactual_bounds_cover_the_truth(game, shift):
    new = X.assign(m=X["m"] + shift)
    played = DESIGN.play(pd.concat([new] * 50), np.random.default_rng(1))
    lower, upper = game.counterfactual(new, over="confidence").to_numpy().T
    truth = [*played.mean(), played.sum(axis=1).mean()]
    assert ((lower < truth) & (truth < upper) & (upper - lower < 0.15)).all()


def test_bounds_by_market_are_near_those_of_a_search(game):
    quick = np.array(game.predict_bounds(X[:3], over="confidence"))
    for row in range(3):
        searched = game.counterfactual(X.iloc[[row]], over="confidence")[:2]
        assert_allclose(quick[:, row], searched.T, atol=0.03)


@pytest.mark.parametrize("method", ["likelihood", "goodman"])
@pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")
def test_predictive_bounds_are_nested_around_the_prediction(method):
    data = make_entry_game(presence=method == "likelihood")
    game = EntryGameBounds(**data.settings, conf_method=method, n_starts=1)
    fitted, rows = game.fit(data.data, data.target)._fitted, data.data[:20]
    wide, narrow = (fitted.predictive_bounds(Table(rows, "X"), a) for a in (0.01, 0.5))
    chances = game.predict_outcome_proba(rows)
    assert (
        np.diff([wide[0], narrow[0], chances, narrow[1], wide[1]], axis=0) > 0
    ).all()


def test_bins_warn_if_they_hide_variation(game):
    with pytest.warns(SpecificationWarning, match="bins of 'm', 'zA', 'zB' hide"):
        binned = fit(n_bins=2)
    assert (binned.conf_set_.method, len(binned.cells_)) == ("fitzpatrick-scott", 8)
    with pytest.warns(SpecificationWarning, match="hide variation"):
        asked = game.confidence_set(method="fitzpatrick-scott")
    with pytest.warns(SpecificationWarning, match="hide variation"):
        game.confidence_set(method="goodman")
    assert asked.project("A:m") == binned.conf_set_.project("A:m")
    coins, actions = make_entry_game(20_000, return_X_y=True)
    noise = np.random.default_rng(0).uniform(0, 0.1, coins.shape)
    EntryGameBounds(n_bins=dict.fromkeys(coins, (0.5,))).fit(coins + noise, actions)


def test_bins_warn_if_the_variation_does_not_move_entry_on_average():
    rng = np.random.default_rng(0)
    x, sign = rng.normal(size=5000), rng.choice([-1, 1], 5000)
    formats = (np.outer(x, [0, -1.5, 1.5]) + rng.gumbel(size=(5000, 3))).argmax(axis=1)
    with pytest.warns(SpecificationWarning, match="bins of 'x0' hide"):
        EntryGameBounds(actions=[0, 1, 2]).fit(x[:, None], formats)
    game = EntryGameBounds(payoff=lambda _, __, X: {"b": X["x0"] * X["x1"]}, n_bins=2)
    with pytest.warns(SpecificationWarning, match="bins of 'x0' hide"):
        game.fit(np.c_[x, sign], 2 * x * sign + rng.logistic(size=5000) > 0)


def test_a_game_without_a_likelihood_is_binned_and_says_so():
    with pytest.warns(SpecificationWarning, match="but that needs two actions"):
        assert len(fit(inequalities="abj").cells_) == 8
    with pytest.raises(ValueError, match="'universal' needs two actions"):
        fit(inequalities="abj", conf_method="universal")


@pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")
def test_designs_that_are_not_point_identified_get_a_method_that_holds():
    data = make_entry_game(4000, presence=False, selection="first")
    with pytest.warns(IdentificationWarning, match="not point identified"):
        game = fit(data.data, data.target, covariates=None, conf_method="likelihood")
    assert game.conf_set_.method == "fitzpatrick-scott"
    noise = np.random.default_rng(0).normal(size=(4000, 1))
    data = make_entry_game(4000, n_common=0, presence=False, selection="first")
    with pytest.warns(IdentificationWarning, match="not point identified"):
        game = fit(noise, data.target, covariates=None)
    assert game.conf_set_.method == "universal"
    assert game.conf_set_.contains([0, 0, -0.5, 0, 0, -0.5])
    assert np.isnan(game.specification_test_.pvalue)


def test_a_profile_over_many_cells_is_taken_by_market():
    design = Design(8000, 2, 1, "grid", "first", intercept=1.0, interaction=-2.0)
    game = EntryGameBounds(**design.settings, shared=["interaction"], n_starts=1)
    game.set_params(conf_method="profile")
    ends = [
        game.fit(*design.sample(s)).conf_set_.project("A:intercept") for s in range(20)
    ]
    assert sum(lower < 1 < upper for lower, upper in ends) >= 18
    assert "so the fit is by market" in " ".join(game.summary().notes)


def test_bounded_and_fixed_parameters():
    game = fit(param_bounds={"A:m": (None, 0.8)}, fixed_params={"B:interaction": -1})
    assert game.params_["A:m"] == game.conf_set_.project("A:m")[1] == 0.8
    assert game.conf_set_.project("B:interaction") == (-1, -1)
    assert game.conf_set_.on_bound.loc["A:m"].tolist() == [False, True]


def test_collinear_terms_are_unbounded_but_their_sum_is_not(game):
    covariates = {"A": ["m", "zA", "twice"], "B": ["m", "zB"]}
    with pytest.warns(IdentificationWarning, match="'A:m', 'A:twice' are constant"):
        other = fit(X.assign(twice=2 * X["m"]), covariates=covariates)
    assert other.bounds_.loc["A:m"].tolist() == [-np.inf, np.inf]
    total = other.conf_set_.project({"A:m": 1, "A:twice": 2})
    assert_allclose(total, game.conf_set_.project("A:m"), atol=1e-3)
    lower, upper = other.predict_bounds(X[:1].assign(twice=9.0))
    assert (lower[0, 0], upper[0, 0]) == (0, 1)


def test_separation_gives_an_infinite_end():
    barred = np.arange(len(X)) < 60
    covariates = {"A": ["m", "zA", "barred"], "B": ["m", "zB"]}
    with pytest.warns(IdentificationWarning, match="without end in 'A:barred'"):
        game = fit(
            X.assign(barred=barred), y.assign(A=y["A"] * ~barred), covariates=covariates
        )
    lower, upper = game.conf_set_.project("A:barred")
    assert lower == -np.inf < upper < 0


def test_separation_by_a_continuous_covariate():
    with pytest.warns(IdentificationWarning, match="without end in 'y0:m'"):
        game = EntryGameBounds(covariates=["m"]).fit(X, (X["m"] > 0).to_numpy())
    assert game.conf_set_.project("y0:m")[1] == np.inf


def test_an_estimated_heterogeneity_can_leave_zero():
    design = replace(DESIGN, n_markets=800, link="probit")
    shared = {"shared": ["intercept", "m", "interaction"], "heterogeneity": "estimate"}
    game = fit(*design.sample(0), **design.settings | shared, n_starts=1)
    lower, upper = game.conf_set_.project("heterogeneity")
    assert lower == 0 < 0.2 < upper < 2


def test_few_markets_and_few_iterations_warn():
    with pytest.warns(SmallSampleWarning, match="60 markets are too few"):
        fit(X[:60], y[:60])
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        game = fit(max_iter=1)
    with pytest.warns(ConvergenceWarning):
        game.conf_set_.project(game.params_.index[0])
    assert not game.conf_set_.converged.any(axis=None)


def test_a_payoff_function_sees_each_market(game):
    def payoff(player, actions, X):
        terms = {"intercept": 1, "m": X["m"], f"z{player}": X[f"z{player}"]}
        terms["interaction"] = sum(actions.values()) - 1
        return {f"{player}:{name}": values for name, values in terms.items()}

    signs = dict.fromkeys(["A:interaction", "B:interaction"], (None, 0))
    assert_allclose(fit(payoff=payoff, param_bounds=signs).params_, game.params_, 1e-5)


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(("spread", "largest"), [(2.5, 0), (1.0, 5000), (1.0, 1e7)])
def test_a_long_tail_does_not_set_the_unit(spread, largest, link):
    design = replace(DESIGN, intercept=-1.0, link=link)
    table = X.assign(m=np.exp(spread * X["m"]))
    table.loc[0, "m"] += largest
    played = design.play(table, np.random.default_rng(1))
    game = fit(table, played, link=link, n_starts=1)
    lower, upper = game.confidence_set(alpha=0.001).project("A:m")
    assert 0.5 < lower < 1 < upper < 1.7


def test_a_payoff_function_cannot_change_the_data_or_pool_the_rows():
    def rescaled(player, actions, X):
        X["m"] /= 2
        X["twice"] = 2 * X["m"]
        return {"slope": X["twice"]}

    def centred(player, actions, X):
        return {"slope": X["m"] - X["m"].mean()}

    game = EntryGameBounds(payoff=rescaled, covariates=["m"])
    with warnings.catch_warnings(action="ignore", category=SpecificationWarning):
        game.fit(X, y["A"])
    assert_allclose(game.cells_, X[["m"]])
    assert_allclose(game.predict_proba(X)[:, 1], expit(game.params_["slope"] * X["m"]))
    with pytest.warns(SpecificationWarning) as caught:
        game.set_params(payoff=centred).fit(X, y["A"])
    assert "depend on the other rows" in str(caught[0].message)


def test_a_limit_on_subsets_that_binds_nothing_is_the_sharp_system(game):
    assert_allclose(fit(inequalities=2).params_, game.params_)


@pytest.mark.parametrize(
    ("b", "cause"), [(0, "'B' acts alike"), (y["B"] * (1 - y["A"]), "No two players")]
)
def test_the_cause_of_no_identification_is_named(b, cause):
    with pytest.warns(IdentificationWarning, match=cause):
        fit(X, y.assign(B=b), n_starts=1)


def test_the_nodes_follow_an_end_to_a_large_scale():
    """Searches from a bound on either side of the end agree with the free one."""
    design = replace(DESIGN, n_markets=200, heterogeneity=1.0)
    settings = {"shared": ["intercept", "m", "interaction"], "n_starts": 1}
    data = design.sample(0)
    game = fit(*data, **settings, heterogeneity="estimate")
    _, upper = game.conf_set_.project("heterogeneity")
    bounds = {"heterogeneity": (0, 30)}
    wider = fit(*data, **settings, heterogeneity="estimate", param_bounds=bounds)
    assert upper > 3.75  # beyond what the first nodes serve
    assert wider.conf_set_.project("heterogeneity")[1] == pytest.approx(
        min(upper, 30), 0.02
    )


def test_an_end_over_cells_beyond_the_nodes_is_flagged():
    """The automatic nodes put this end at 6.6, and 400 nodes beyond 10."""
    effects = {"A:interaction": -1, "B:interaction": -1}
    data = make_entry_game(8000, heterogeneity=1.0, link="probit", params=effects)
    game = EntryGameBounds(
        **data.settings | {"heterogeneity": "estimate"},
        shared=["intercept", "size", "interaction"],
        conf_method="goodman",
        n_starts=1,
    ).fit(data.data, data.target)
    with pytest.warns(ConvergenceWarning, match="bound it in param_bounds"):
        game.conf_set_.project("heterogeneity")
    game.set_params(param_bounds={"heterogeneity": (0, 3)}).fit(data.data, data.target)
    assert game.conf_set_.converged.all(axis=None)


def test_discrete_covariates_in_thin_cells_are_fitted_by_market():
    design = Design(3000, n_common=4, covariates="grid", selection="first")
    settings = design.settings | {"shared": ["interaction"], "n_starts": 1}
    game = fit(*design.sample(0), **settings)
    lower, upper = game.confidence_set(alpha=0.001).project("interaction")
    assert -1.4 < lower < -1 < upper < -0.6
    with pytest.warns(SmallSampleWarning, match="bias the estimate"):
        cells = fit(*design.sample(0), **settings, conf_method="fitzpatrick-scott")
    assert cells.params_["interaction"] < lower
