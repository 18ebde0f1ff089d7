"""The sets and the test of a fit by market, against direct calculations."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit
from sklearn.base import clone

from benchmarks.replications.entry import population
from benchmarks.replications.entry_simulator import Design
from skgames import EntryGameBounds
from skgames.entry._inference.likelihood_intervals import folded_quantile
from skgames.exceptions import SpecificationWarning

ALIKE = {"covariates": ["m"], "shared": ["intercept", "m", "interaction"]}


@pytest.mark.parametrize("alpha", [0.001, 0.05, 0.9])
def test_folded_quantile(alpha):
    biases = np.array([0.0, 0.1, 1.0, 8.0])
    expected = stats.foldnorm.isf(alpha, biases)
    assert_allclose(folded_quantile(biases, alpha), expected, rtol=1e-6)


@pytest.mark.parametrize(("link", "peer"), [("logit", sm.Logit), ("probit", sm.Probit)])
def test_one_player_is_a_binary_regression(link, peer):
    X, y = Design(1000, 1, link=link).sample(0)
    game = EntryGameBounds(link=link).fit(X, y["A"])
    expected = peer(y["A"], sm.add_constant(X)).fit(disp=0)
    assert_allclose(game.params_, expected.params, atol=1e-6)
    assert_allclose(game.predict_proba(X)[:, 1], expected.predict(), atol=1e-6)
    for end in game.conf_set_.project("A:m"):
        held = peer(
            y["A"], sm.add_constant(X["zA"]), offset=end * X["m"].to_numpy()
        ).fit(disp=0)
        assert 3.84 - 0.01 < 2 * (expected.llf - held.llf) < 3.84 * 1.15  # a sandwich


def test_universal_ends_match_a_direct_calculation():
    """For two players, the nearest allowed probabilities clip the predicted split."""
    X, y = Design(600, own=None).sample(0)
    game = EntryGameBounds(**ALIKE, conf_method="universal").fit(X, y)

    def statistic(theta):
        products = []
        for half in game.conf_set_._region._halves:
            alone = theta[0] + theta[1] * half.model.game.features[:, 1]
            p = half.predicted
            least, q = (
                population(alone, alone, theta[2], s).to_numpy() for s in (0, 1)
            )
            one, q = q[:, 1] + q[:, 2], q.copy()
            q[:, 1] = np.clip(one * p[:, 1] / (p[:, 1] + p[:, 2]), least[:, 1], q[:, 1])
            q[:, 2] = one - q[:, 1]
            products.append(np.log(p / q)[np.arange(len(p)), half.outcomes].sum())
        return np.logaddexp(*products) - np.log(2)

    for end in game.conf_set_.project("m"):
        best = optimize.minimize(
            lambda rest, end=end: statistic([rest[0], end, rest[1]]),
            game.params_[["intercept", "interaction"]],
            method="Nelder-Mead",
            options={"xatol": 1e-3, "fatol": 1e-3},
        )
        assert best.fun == pytest.approx(np.log(20), abs=0.05)
        for factor in (0.9, 1.1):
            slope = game.params_["m"] + factor * (end - game.params_["m"])
            theta = [best.x[0], slope, best.x[1]]
            assert game.conf_set_.contains(theta) == (factor < 1)


def test_universal_ratios_have_a_mean_of_at_most_one_under_any_selection():
    X, y = Design(8, own=None).sample(1)
    X, y = X.loc[X.index.repeat(20)], Design(160, own=None).sample(0)[1]
    game = EntryGameBounds(**ALIKE, conf_method="universal")
    region = game.fit(X.reset_index(drop=True), y).conf_set_._region
    half, theta = region._halves[0], np.array([1.0, 0.5, -2.0])
    z = region.coordinates.from_params(theta)
    alone = 1 + half.model.game.features[0, 1] / 2
    ratios = [
        type(half)(half.model.take([0]), np.array([k]), np.ones(1), half.predicted[:1])
        for k in range(4)
    ]
    ratios = np.exp([one.log_ratio(z)[0] for one in ratios])
    means = [population(alone, alone, -2.0, s).iloc[0] @ ratios for s in (0, 0.3, 1)]
    assert max(means) == pytest.approx(1.0)


def test_an_interval_for_a_function_matches_that_of_its_index():
    X, y = Design(own=None).sample(0)
    game = EntryGameBounds(**ALIKE).fit(X, y)
    expected = expit(game.conf_set_.project({"intercept": 1, "m": 0.7}))
    found = game.counterfactual(X[:1] * 0 + 0.7, remove="B", over="confidence")
    assert_allclose(found.loc["A"], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::skgames.exceptions.RejectedModelWarning")
def test_the_two_tests_have_their_size():
    design = Design(1000, selection="first", interaction=-2.0)
    game = EntryGameBounds(**design.settings, shared=["interaction"], n_starts=1)
    games = (clone(game).fit(*design.sample(seed)) for seed in range(40))
    pvalues = [
        (g.specification_test_.pvalue, g.heterogeneity_test_.pvalue) for g in games
    ]
    for of_test in np.transpose(pvalues):
        assert stats.kstest(of_test, "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    "wrong", [Design(4000, curvature=0.3), Design(intercept=-0.5, interaction=1.0)]
)
@pytest.mark.filterwarnings("ignore::skgames.exceptions.BoundaryWarning")
def test_the_moment_test_rejects_a_wrong_model(wrong):
    with pytest.warns(SpecificationWarning, match=r"reject the model \(moment stat"):
        EntryGameBounds(**Design().settings).fit(*wrong.sample(0))
