"""The number of entrants and each firm's entry, against brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

from skgames.entry._estimation.count_likelihood import CountLikelihood
from skgames.entry._model.count_entry import entry_chances
from skgames.entry._model.counts import CountGame

LINKS = {"logit": stats.logistic, "probit": stats.norm}


def make_game(payoffs, sizes, link="probit", kind=None):
    """The parameters are a slope on ``payoffs``, an effect for each kind, and sigma."""
    kind = np.zeros(len(payoffs), dtype=int) if kind is None else kind
    alone = sparse.csr_array(np.pad(payoffs[:, None], ((0, 0), (0, 3))))
    rival_terms = np.log1p(np.arange(max(sizes) + 1))[:, None]
    effects = np.array([[1], [2]])
    scale = np.eye(5)[3]
    return CountGame(
        alone, kind, effects, rival_terms, np.array(sizes), scale, link, "auto"
    )


def brute_force(payoffs, effects, shock):
    """List every firm's rule, and check every outcome for an equilibrium.

    Returns the chances of each count, and of entry in every and in some equilibrium.
    """
    size = len(payoffs)
    profits = shock.cdf(
        payoffs[:, None] + effects[:, None] * np.log(np.arange(1, size + 1))
    )
    of_rule = -np.diff(np.pad(profits, ((0, 0), (1, 1)), constant_values=(1, 0)))
    outcomes = np.array(list(product([0, 1], repeat=size)))
    entrants_with_own = outcomes.sum(axis=1, keepdims=True) + 1 - outcomes
    counts, always, ever = np.zeros(size + 1), np.zeros(size), np.zeros(size)
    for rules in product(range(size + 1), repeat=size):  # the most it can be among
        chance = of_rule[np.arange(size), rules].prod()
        stable = outcomes[((entrants_with_own <= rules) == outcomes).all(axis=1)]
        (n,) = np.unique(stable.sum(axis=1))
        counts[n] += chance
        always += chance * stable.min(axis=0)
        ever += chance * stable.max(axis=0)
    return counts, always, ever


@pytest.mark.parametrize("link", LINKS)
def test_chances_match_a_list_of_all_equilibria(link):
    rng = np.random.default_rng(0)
    sizes = [4, 1, 3, 2]
    payoffs, kind = rng.normal(0.5, 1, sum(sizes)), rng.integers(2, size=sum(sizes))
    game, theta = make_game(payoffs, sizes, link, kind), np.array([1, -0.4, -1.7, 0])
    entry = entry_chances(game, theta)
    for market, size in enumerate(sizes):
        own = game.market == market
        counts, always, ever = brute_force(
            payoffs[own], theta[1 + kind[own]], LINKS[link]
        )
        for n in range(size + 1):
            likelihood = CountLikelihood(game, np.minimum(n, sizes))
            assert likelihood.chances(theta).values[market] == pytest.approx(counts[n])
        assert_allclose(entry.lower[own], always)
        assert_allclose(entry.upper[own], ever)
        assert entry.n_entrants[market] == pytest.approx(counts @ np.arange(size + 1))
    shared = entry.shared_out(game.market)
    assert_allclose(np.bincount(game.market, shared), entry.n_entrants)


@pytest.mark.parametrize("n", [0, 1, 40, 199, 200])
def test_rare_counts_keep_their_digits(n):
    """Like firms without rivalry are binomial, down to chances of 1e-160."""
    likelihood = CountLikelihood(make_game(np.ones(200), [200]), np.array([n]))
    found = likelihood.chances(np.array([1.0, 0, 0, 0])).values
    assert_allclose(found, stats.binom.pmf(n, 200, special.ndtr(1)), rtol=1e-9)


@pytest.mark.parametrize("sigma", [0.2, 1.0, 3.0])
@pytest.mark.parametrize("link", LINKS)
def test_the_market_shock_is_integrated_accurately(link, sigma):
    rng = np.random.default_rng(1)
    sizes = [1, 2, 7, 30, 30, 30]
    game = make_game(rng.normal(1, 1.5, sum(sizes)), sizes, link)
    likelihood = CountLikelihood(game, np.array([1, 1, 0, 6, 12, 16]))
    theta = np.array([1, -0.8, 0, 0])
    omega = np.arange(-24, 24, 0.3 / max(sigma, 1)) / (1 if link == "logit" else 4)
    weights = LINKS[link].pdf(omega) / LINKS[link].pdf(omega).sum()
    expected = weights @ [likelihood.chances(theta, sigma * w).values for w in omega]
    theta[3] = sigma
    assert_allclose(likelihood.chances(theta).values, expected, rtol=1e-4)
    fine = entry_chances(replace(game, n_nodes=1000), theta)
    assert_allclose(entry_chances(game, theta).upper, fine.upper, atol=5e-4)


@pytest.mark.parametrize("sigma", [0.0, 0.8])
@pytest.mark.parametrize("link", LINKS)
def test_scores_match_finite_differences(link, sigma):
    rng = np.random.default_rng(2)
    sizes = rng.integers(1, 15, 25)
    kind = rng.integers(2, size=sizes.sum())
    game = replace(
        make_game(rng.normal(size=sizes.sum()), sizes, link, kind), n_nodes=7
    )
    likelihood = CountLikelihood(game, rng.integers(sizes + 1))
    theta = np.array([0.7, -0.3, -0.9, sigma])

    def logs(point):
        return np.log(likelihood.chances(point).values)

    expected = (
        np.array([logs(theta + h) - logs(theta - h) for h in 1e-5 * np.eye(4)]) / 2e-5
    )
    chances = likelihood.chances(theta)
    assert_allclose(likelihood.scores(chances), expected.T, atol=1e-6)
    assert_allclose(likelihood.gradient(chances), expected.sum(axis=1), atol=1e-5)
