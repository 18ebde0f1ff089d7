"""Shares and their derivatives, against loops and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.demand._model.accuracy import Accuracy
from skgames.demand._model.block_algebra import block_diagonal
from skgames.demand._model.markets import Markets
from skgames.demand._model.padding import Padding
from skgames.demand._model.share_model import ShareModel
from tests.demand.small_models import (
    KINDS,
    SIZES,
    SMOOTH_KINDS,
    differences,
    probabilities,
    random_model,
    random_sigma,
)


@pytest.mark.parametrize("kind", KINDS)
def test_shares_equal_a_loop_over_markets(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    delta, sigma = rng.normal(size=SIZES.sum()), random_sigma(rng, model)
    found = np.exp(model.shares(delta, sigma).log)
    for t in range(len(SIZES)):
        rows = np.flatnonzero(model.markets.codes == t)
        inside = probabilities(model, delta, sigma, t)[:-1] @ model.weights[t]
        assert_allclose(found[rows], inside, rtol=1e-12)
        assert_allclose(found[SIZES.sum() + t], 1 - inside.sum(), rtol=1e-11)


@pytest.mark.parametrize("nested", [0, 1, 2])
@pytest.mark.parametrize("seed", range(10))
def test_inversion_recovers_extreme_mean_utilities(seed, nested):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 2, nested)
    delta, sigma = rng.normal(-3, 5, SIZES.sum()), random_sigma(rng, model, 2)
    delta[3] = -900  # a share below the smallest float
    found = model.invert(model.shares(delta, sigma).log, sigma)
    assert_allclose(found.delta, delta, atol=1e-6)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_derivatives_of_the_inversion(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    sigma = random_sigma(rng, model)
    shares = model.shares(rng.normal(size=SIZES.sum()), sigma)
    assert_allclose(
        shares.inverse_slope,
        differences(lambda s: model.invert(shares.log, s).delta, sigma),
        atol=1e-5,
    )


@pytest.mark.parametrize("kind", SMOOTH_KINDS[1:])
def test_second_derivatives_of_the_inversion(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    sigma, weights = random_sigma(rng, model), rng.normal(size=SIZES.sum())
    shares = model.shares(rng.normal(size=SIZES.sum()), sigma)
    second = differences(lambda s: model.invert(shares.log, s).inverse_slope, sigma)
    assert_allclose(shares.inverse_second_derivatives(), second.T, atol=1e-4)
    assert_allclose(shares.inverse_curvature(weights), second.T @ weights, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS[1:], ids=str)
def test_gradient_and_hessian_of_the_log_shares(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    n_rows = SIZES.sum()
    point = np.append(rng.normal(size=n_rows), random_sigma(rng, model))
    weights = rng.normal(size=n_rows + len(SIZES))

    def at(point):
        return model.shares(point[:n_rows], point[n_rows:])

    def gradient(point):
        return np.append(at(point).gradient(weights), weights @ at(point).by_sigma)

    expected = differences(lambda point: weights @ at(point).log, point)
    assert_allclose(gradient(point), expected, atol=1e-6)
    blocks, border, corner = at(point).hessian(weights)
    hessian = np.block([[block_diagonal(blocks).toarray(), border], [border.T, corner]])
    assert_allclose(hessian, differences(gradient, point), atol=1e-5)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_padding_changes_no_share(kind):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    padding = Padding(model, np.zeros(SIZES.sum() + len(SIZES)))
    padded, real = padding.model, padding.real
    assert len(padded.markets.stacks) == 1
    delta = np.where(real, rng.normal(size=len(real)), -120)
    sigma = random_sigma(rng, model)
    found = padded.shares(delta, sigma).log[np.append(real, SIZES > 0)]
    assert_allclose(found, model.shares(delta[real], sigma).log)


@pytest.mark.parametrize("seed", range(5))
def test_inversion_at_the_greatest_rho(seed):
    rng = np.random.default_rng(seed)
    model = random_model(rng, 2, nested=True)
    delta, sigma = rng.normal(-3, 0.5, SIZES.sum()), np.array([0.5, -0.3, 0.99])
    log_shares = model.shares(delta, sigma).log
    assert_allclose(model.invert(log_shares, sigma).log, log_shares, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("level", [-300, 0, 3])
def test_the_jacobian_of_the_log_odds_is_solved_both_ways(kind, level):
    rng = np.random.default_rng(0)
    model = random_model(rng, *kind)
    delta, sigma = rng.normal(level, 1, SIZES.sum()), random_sigma(rng, model)
    shares = model.shares(delta, sigma).stacks[-1]
    matrix = differences(lambda d: shares.at(d[None]).odds[0], shares.delta[0])
    values = rng.normal(size=(1, len(matrix), 2))
    solve = shares.odds_by_delta.solve
    assert_allclose(matrix @ solve(values), values, atol=1e-4)
    assert_allclose(matrix.T @ solve(values, transposed=True), values, atol=1e-4)


def test_the_slope_is_accurate_with_a_tiny_outside_share():
    rng = np.random.default_rng(0)
    model, delta = random_model(rng, 2), rng.normal(size=SIZES.sum())
    slopes = [model.shares(delta + c, np.ones(2)).inverse_slope for c in (30, 60)]
    assert_allclose(*slopes, atol=1e-8)


def large_markets(rng, mass):
    x = np.c_[np.ones(300), rng.normal(0, 0.3, 300), np.zeros(300)]
    traits, weights = rng.normal(size=(2, 50, 3)), np.full((2, 50), mass / 50)
    return ShareModel(Markets(np.array([150, 150])), x, traits, weights)


@pytest.mark.parametrize("mass", [1, 0.4])
@pytest.mark.parametrize(("spread", "is_factored"), [(1.0, False), (15.0, True)])
def test_a_large_market_is_solved_by_iteration_or_else_factored(
    mass, spread, is_factored
):
    rng = np.random.default_rng(0)
    sigma, values = np.array([2.0, spread, 1.0]), rng.normal(size=(2, 150, 2))
    (shares,) = large_markets(rng, mass).shares(rng.normal(-7, 1, 300), sigma).stacks
    matrix = shares.by_delta[:, :-1] - shares.by_delta[:, -1:]
    jacobian = shares.odds_by_delta
    assert_allclose(matrix @ jacobian.solve(values), values, atol=1e-7)
    assert_allclose(matrix.mT @ jacobian.solve(values, True), values, atol=1e-7)
    assert (jacobian._factored is not None) == is_factored


@pytest.mark.parametrize("mass", [1, 0.4])
def test_single_precision_approximates_a_large_market(mass):
    rng = np.random.default_rng(0)
    model = large_markets(rng, mass)
    sigma, on_delta = np.array([2.0, 1.0, 1.0]), rng.normal(size=300)
    exact = model.shares(rng.normal(-7, 1, 300), sigma)
    rough = model.invert(exact.log, sigma, accuracy=Accuracy(np.float32, 1e-5))
    assert rough.inverse_slope.dtype == np.float32
    assert_allclose(rough.delta, exact.delta, atol=1e-4)
    assert_allclose(rough.inverse_slope, exact.inverse_slope, atol=1e-2)
    curvature = exact.inverse_curvature(on_delta)
    assert_allclose(
        rough.inverse_curvature(on_delta),
        curvature,
        atol=1e-2 * np.abs(curvature).max(),
    )
    assert_allclose(
        rough.inverse_second_derivatives() @ on_delta,
        curvature,
        atol=1e-2 * np.abs(curvature).max(),
    )


def test_only_buyers_count_towards_the_limit_on_the_spread_of_tastes():
    rng = np.random.default_rng(0)
    prices = rng.uniform(2, 4, (SIZES.sum(), 1))
    income = rng.lognormal(size=(len(SIZES), 50, 1))
    income[:, :30] = 1e-3  # most consumers can afford nothing
    weights = np.full((len(SIZES), 50), 1 / 50)
    model = ShareModel(Markets(SIZES), prices, 1 / income, weights)
    assert not model.diverges(np.array([-1.0]), np.zeros(SIZES.sum()))
    assert model.diverges(np.array([-300.0]), 150 * prices[:, 0])
