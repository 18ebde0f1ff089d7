"""The estimated and confidence sets: what they hold, and what they admit to."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit, logit
from sklearn.exceptions import ConvergenceWarning

from benchmarks.replications.entry import OUTCOMES, population
from skgames import EntryGameBounds
from skgames.datasets import make_entry_game
from skgames.exceptions import IdentificationWarning, SpecificationWarning
from skgames.solvers import SLSQP

EXAMPLE = population(0.0, 0.0, -0.5)
ON_SIGN_BOUND = pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")


def one_cell(probabilities=EXAMPLE, n_markets=None, **settings):
    game = EntryGameBounds(covariates=[], **{"n_starts": 2} | settings)
    return game.fit_probabilities([[0]], probabilities, n_markets=n_markets)


class Sabotaged:
    """Fits the likelihood as usual, and spoils the results of constrained programs."""

    def __init__(self, spoil):
        self.spoil = spoil

    def minimize(self, program, x0):
        result = SLSQP(tol=1e-10).minimize(program, x0)
        return self.spoil(result, x0) if program.constraints else result


@pytest.mark.parametrize("method", ["fitzpatrick-scott", "goodman", "profile"])
def test_projections_match_a_grid(method):
    """With equal players, the capacities are easily written out on a fine grid."""
    counts = np.array([250, 320, 290, 140])
    shares = counts / 1000
    game = one_cell(
        shares[None], 1000, shared=["intercept", "interaction"], conf_method=method
    )
    beta, delta = np.meshgrid(np.linspace(-0.5, 0.5, 1001), np.linspace(-1.5, 0, 1001))
    a, beside = expit(beta), expit(beta + delta)
    none, both, only = (1 - a) ** 2, beside**2, a * (1 - beside)
    one = 1 - none - both
    if method == "profile":
        split = np.clip(one * 320 / 610, one - only, only)
        value = np.log(np.stack([none, split, one - split, both], -1)) @ counts
        inside = 2 * (value.max() - value) <= stats.ncx2.isf(0.05, 2, 1 / 25)
    else:
        if method == "goodman":
            low, high = sm.stats.multinomial_proportions_confint(counts).T
        else:
            low, high = shares + np.array([[-1.1207], [1.1207]]) / 1000**0.5
        least = np.maximum(np.maximum(low[1], one - high[2]), one - only)
        most = np.minimum(np.minimum(high[1], one - low[2]), only)
        inside = (least <= most) & (low[0] <= none) & (none <= high[0])
        inside &= (low[3] <= both) & (both <= high[3])
    directions = {(1, 0): beta, (0, 1): delta, (2, 1): 2 * beta + delta}
    for direction, values in directions.items():
        expected = values[inside].min(), values[inside].max()
        assert_allclose(game.conf_set_.project(direction), expected, atol=4e-3)
    for spot in zip(
        *np.random.default_rng(0).integers(1001, size=(2, 60)), strict=True
    ):
        assert game.conf_set_.contains([beta[spot], delta[spot]]) == inside[spot]


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_one_player_is_a_binary_regression(link, peer):
    X, y = make_entry_game(500, n_players=1, link=link, return_X_y=True)
    game = EntryGameBounds(link=link, conf_method="profile").fit(X, y["A"])
    expected = peer(y["A"], sm.add_constant(X)).fit(disp=0)
    assert_allclose(game.params_, expected.params, atol=1e-6)
    assert_allclose(game.log_likelihood_, expected.llf)
    assert_allclose(game.predict_proba(X)[:, 1], expected.predict(), atol=1e-6)
    assert (game.bounds_["lower"] == game.bounds_["upper"]).all()
    for end in game.conf_set_.project("A:size"):
        rest = sm.add_constant(X["presence_A"])
        held = peer(y["A"], rest, offset=end * X["size"].to_numpy()).fit(disp=0)
        assert 2 * (expected.llf - held.llf) == pytest.approx(3.8415, abs=1e-3)


def test_sets_are_nested_as_inequalities_are_added():
    data = make_entry_game(20_000, n_players=3, n_common=0, presence=False)
    widths = []
    for inequalities in ("abj", 2, "sharp"):
        game = EntryGameBounds(
            **data.settings,
            shared=["interaction"],
            inequalities=inequalities,
            n_starts=1,
        ).fit(data.data, data.target)
        assert game.conf_set_.contains([0, -0.5, 0, 0])
        widths.append(np.diff(game.conf_set_.project("interaction"))[0])
    assert widths[0] - 0.01 > widths[1] > widths[2] - 1e-6


def test_best_fits_are_a_set_where_the_plug_in_set_is_empty():
    """Two cells with equal payoffs must be fitted by one set of probabilities."""
    noise = np.array([[0.02, 0, 0, -0.02], [-0.02, 0, 0, 0.02]])
    game = EntryGameBounds(shared=["x"], fixed_params={"x": 0.0})
    game.fit_probabilities(pd.DataFrame({"x": [0, 1]}), EXAMPLE.to_numpy() + noise)
    assert game.criterion(game.params_) == pytest.approx(0.02)
    assert_allclose(game.bounds_.drop("x"), one_cell().bounds_, atol=1e-5)
    assert "reject the model" in game.conf_set_.why_empty


def test_both_of_two_separate_best_fits_are_reported():
    """Swapping the players' payoffs here changes no probability that is pinned down."""
    x = np.array([-1.0, 0.0, 1.0])
    game = EntryGameBounds(shared=["x", "interaction"], n_starts=2)
    game.fit_probabilities(pd.DataFrame({"x": x}), population(x + 0.05, x - 0.05, -3.0))
    for name in ("A:intercept", "B:intercept"):
        assert_allclose(game.bounds_.loc[name], [-0.05, 0.05], atol=2e-4)
    assert not game.estimated_set_.contains([0, 1, -3, 0])


@pytest.mark.parametrize("inequalities", ["sharp", "abj", "abj+dominance"])
@pytest.mark.parametrize("seed", [0, 1])
@ON_SIGN_BOUND
def test_every_best_fit_lies_within_bounds(seed, inequalities):
    data = make_entry_game(3000, n_common=seed, presence=False, random_state=seed)
    settings = data.settings | {"inequalities": inequalities, "n_starts": 2}
    game = EntryGameBounds(**settings).fit(data.data, data.target)
    assert game.estimated_set_.converged.all(axis=None)
    lower, upper = game.bounds_.loc["A:intercept"]
    for value in (lower - 0.01, lower, upper, upper + 0.01):
        held = EntryGameBounds(**settings, fixed_params={"A:intercept": value})
        loss = game.log_likelihood_ - held.fit(data.data, data.target).log_likelihood_
        assert (abs(loss) < 1e-7) == (lower <= value <= upper)


def test_best_fits_on_pairs_of_outcomes_end_where_the_likelihood_falls():
    data = make_entry_game(20_000, n_players=3, n_common=0, presence=False)
    settings = data.settings | {
        "inequalities": 2,
        "shared": ["interaction"],
        "n_starts": 1,
    }
    game = EntryGameBounds(**settings).fit(data.data, data.target)
    lower, upper = game.estimated_set_.project("interaction")
    for value in (lower - 0.01, lower, upper, upper + 0.01):
        held = EntryGameBounds(**settings, fixed_params={"interaction": value})
        loss = game.log_likelihood_ - held.fit(data.data, data.target).log_likelihood_
        assert (abs(loss) < 1e-6) == (lower <= value <= upper)


@ON_SIGN_BOUND
def test_an_empty_confidence_set_is_a_rejection():
    together = pd.DataFrame([[0.45, 0.05, 0.05, 0.45]], columns=OUTCOMES)
    with pytest.warns(SpecificationWarning, match="reject the model"):
        game = one_cell(together, 1000)
    assert game.conf_set_.is_empty
    assert game.conf_set_.intervals.isna().all(axis=None)
    assert np.isfinite(game.bounds_).all(axis=None)
    assert "The confidence set is empty. The data reject" in str(game.summary())
    with pytest.raises(ValueError, match="confidence set is empty"):
        game.counterfactual(over="confidence")
    assert not one_cell(together, 1000, interaction="positive").conf_set_.is_empty


@ON_SIGN_BOUND
def test_a_large_alpha_does_not_make_a_rejection():
    together = pd.DataFrame([[0.27, 0.23, 0.23, 0.27]], columns=OUTCOMES)
    assert 0.1 < one_cell(together, 600, alpha=0.8).specification_test_.pvalue < 0.8


@ON_SIGN_BOUND
def test_a_failed_solver_is_not_a_rejection():
    def give_up(result, x0):
        return replace(result, x=x0, converged=False, status="gave up")

    together = pd.DataFrame([[0.6, 0.02, 0.08, 0.3]], columns=OUTCOMES)
    with pytest.warns(SpecificationWarning):
        game = one_cell(together, 1000, solver=Sabotaged(give_up), n_starts=1)
    with pytest.raises(RuntimeError, match=r"gave up.*not known whether"):
        _ = game.conf_set_.is_empty
    game = one_cell(EXAMPLE, 1000, solver=Sabotaged(give_up), n_starts=1)
    assert not game.conf_set_.is_empty
    with pytest.warns(ConvergenceWarning, match="gave up"):
        game.conf_set_.project("A:intercept")
    with pytest.warns(ConvergenceWarning, match="may be too narrow"):
        game.counterfactual(over="confidence")


def test_a_solver_that_claims_points_outside_the_set_is_not_believed():
    def overshoot(result, x0):
        return replace(result, x=x0 + 1.5 * (result.x - x0), converged=True)

    honest = one_cell(EXAMPLE, 1000).conf_set_.project("A:intercept")
    game = one_cell(EXAMPLE, 1000, solver=Sabotaged(overshoot), n_starts=1)
    with pytest.warns(ConvergenceWarning, match="outside the set"):
        lower, upper = game.conf_set_.project("A:intercept")
    assert honest[0] - 1e-6 <= lower <= upper <= honest[1] + 1e-6


def test_an_unfinished_fit_says_so_and_taints_its_bounds():
    data = make_entry_game()
    with pytest.warns(ConvergenceWarning, match="Iteration limit"):
        game = EntryGameBounds(**data.settings, max_iter=2).fit(data.data, data.target)
    assert not game.converged_
    with pytest.warns(ConvergenceWarning):
        game.estimated_set_.project("A:size")


@pytest.mark.parametrize("method", ["clopper-pearson", "profile"])
def test_separation_gives_an_infinite_end(method):
    X, y = np.repeat([[0], [1]], 50, axis=0), np.repeat([0, 1, 1, 1], 25)
    with pytest.warns(IdentificationWarning, match="numerically 0 or 1"):
        game = EntryGameBounds(conf_method=method).fit(X, y)
    lower, upper = game.conf_set_.project("y0:x0")
    if method == "profile":

        def deviance(slope):
            def loss(b):
                return -25 * np.log(expit(b) * expit(-b) * expit(b + slope) ** 2)

            return 2 * (optimize.minimize_scalar(loss).fun - 50 * np.log(2))

        assert deviance(lower) == pytest.approx(3.8415, abs=1e-3)
    else:
        tail = (1 - 0.95**0.5) / 4
        expected = logit(tail ** (1 / 50)) - logit(stats.beta.isf(tail, 26, 25))
        assert lower == pytest.approx(expected, abs=1e-6)
    assert upper == np.inf
    with pytest.warns(ConvergenceWarning, match="improves without end"):
        assert game.bounds_.loc["y0:x0", "upper"] == np.inf
    assert not game.estimated_set_.converged.loc["y0:x0", "lower"]


def test_a_distant_finite_end_is_not_called_infinite():
    bounds = {"A:interaction": (-150, None)}
    rare = pd.DataFrame([[0.25, 0.37, 0.37, 0.01]], columns=OUTCOMES)
    found = one_cell(rare, 200, param_bounds=bounds).conf_set_
    lower = found.intervals["lower"].filter(like="interaction")
    assert lower.tolist() == [-150, -np.inf]
    assert found.on_bound.loc["A:interaction", "lower"]


def test_collinear_terms_are_unbounded_but_their_sum_is_not():
    X, y = make_entry_game(n_players=1, presence=False, return_X_y=True)
    slope = EntryGameBounds().fit(X, y).params_["A:size"]
    with pytest.warns(IdentificationWarning, match="'A:size', 'A:twice'"):
        game = EntryGameBounds().fit(X.assign(twice=2 * X["size"]), y)
    assert game.bounds_.loc["A:size"].tolist() == [-np.inf, np.inf]
    total = game.estimated_set_.project({"A:size": 1, "A:twice": 2})
    assert_allclose(total, slope, atol=1e-5)


def test_counterfactuals_have_their_closed_forms():
    x = np.array([-1.0, 0.0, 1.0])
    game = EntryGameBounds(shared=["x", "interaction"])
    game.fit_probabilities(pd.DataFrame({"x": x}), population(x + 1, x - 1, -1.0))
    new = pd.DataFrame({"x": [2.0, 0.5, 2.0]})
    worst, best = (
        population(new["x"] + 1, new["x"] - 1, -1.0, share).to_numpy()
        for share in (0, 1)
    )
    a, b = np.array([0, 1, 0, 1]), np.array([0, 0, 1, 1])
    lower, upper = np.c_[worst @ a, best @ b], np.c_[best @ a, worst @ b]
    assert_allclose(game.predict_bounds(new), [lower, upper], atol=1e-6)
    total = (best @ (a + b)).mean()
    expected = [*np.c_[lower.mean(axis=0), upper.mean(axis=0)], [total, total]]
    assert_allclose(game.counterfactual(new), expected, atol=1e-6)
    alone = game.counterfactual(remove="A")
    assert alone.index.tolist() == ["B", "n_entrants"]
    assert_allclose(alone, expit(x - 1).mean(), atol=1e-6)


@pytest.mark.parametrize("over", ["estimate", "confidence"])
def test_counterfactuals_range_over_the_set(over):
    game = one_cell(EXAMPLE, 2000)
    chosen = game.estimated_set_ if over == "estimate" else game.conf_set_
    expected = expit(chosen.project("A:intercept"))
    assert_allclose(game.counterfactual(remove="B", over=over).loc["A"], expected, 1e-5)
    lower, upper = game.predict_bounds([[0]], over=over)
    assert (lower < game.predict_proba([[0]])).all()
    assert (upper > game.predict_proba([[0]])).all()
