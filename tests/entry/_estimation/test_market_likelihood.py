"""The likelihood by market, against the equilibrium sets and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skgames.entry._estimation.market_likelihood import MarketLikelihood
from skgames.entry._estimation.quasi_newton import Iterate, maximize_in_box
from tests.entry._model.test_model import random_model

GAMES = [
    (1, "substitutes", "logit"),
    (2, "substitutes", "probit"),
    (2, "complements", "logit"),
    (3, "complements", "probit"),
    (4, "substitutes", "logit"),
    (6, "substitutes", "probit"),
]


def population(n_players, kind, link):
    """Return the likelihood of markets that select equilibria with equal chances."""
    model, z = random_model(n_players, kind, link=link)
    members = model.system.capacity.members
    chances = model.events(z).values @ (members / members.sum(axis=1, keepdims=True))
    cells, outcomes = np.nonzero(chances)
    return MarketLikelihood(model, cells, outcomes, chances[cells, outcomes]), z


def differences(function, z):
    steps = 1e-5 * np.eye(len(z))
    return np.array([(function(z + h) - function(z - h)) / 2e-5 for h in steps])


@pytest.mark.parametrize("game", GAMES)
def test_value_and_gradient(game):
    likelihood, z = population(*game)
    value, gradient = likelihood.evaluate(z, 1.0)
    assert value == pytest.approx(likelihood.weights @ np.log(likelihood.weights))
    assert_allclose(gradient, 0, atol=1e-8)
    other = likelihood.model.coordinates.start
    expected = differences(lambda point: likelihood.evaluate(point, 0.3)[0], other)
    assert_allclose(likelihood.evaluate(other, 0.3)[1], expected, atol=1e-7)


@pytest.mark.parametrize("game", GAMES[:-1])
def test_information_is_minus_the_hessian(game):
    likelihood, z = population(*game)
    expected = -differences(lambda point: likelihood.evaluate(point, 0.3)[1], z)
    flat = likelihood.model.coordinates.flat
    expected += 2 * flat.T @ flat
    for information in (likelihood.information(z), likelihood.expected_information(z)):
        assert_allclose(information.curvature(0.3), expected, atol=1e-6)
    variance = likelihood.score_variance(z, 0.3)
    assert_allclose(variance, information.variance(0.3), atol=1e-8)


@pytest.mark.parametrize("game", GAMES[1:])
def test_no_selection_rule_shifts_the_score_further(game):
    """The worst rule plays, in each set, the equilibrium of the highest score."""
    likelihood, z = population(*game)
    model, members = likelihood.model, likelihood.model.system.capacity.members
    events, split = model.events(z), members / members.sum(axis=1, keepdims=True)
    scores = np.einsum("ey,cep->cyp", split, events.jacobian())
    scores /= (events.values @ split)[..., None]
    within = likelihood.information(z).within
    for direction in np.random.default_rng(0).normal(size=(3, len(z))):
        worst = max(
            (events.values * np.where(members, s[:, None], -np.inf).max(axis=2)).sum()
            for s in (scores @ direction, -scores @ direction)
        )
        (bound,) = likelihood.worst_shift(z, direction[None])
        assert worst - 1e-8 < bound < worst * (1 if game[0] == 2 else 2) + 1e-8
        distance = likelihood.selection_distance(z)
        assert worst**2 <= distance * direction @ within @ direction


def test_a_step_survives_an_indefinite_curvature():
    start = Iterate(np.zeros(2), -1.0, np.array([2.0, 2.0]), np.diag([1.0, -1.0]))
    box = np.array([-5.0, -5.0]), np.array([5.0, 0.5])

    def function(z):
        return 1 - ((z - 1) ** 2).sum(), 2 * (1 - z)

    end = maximize_in_box(function, start, box, tol=1e-6, max_iter=50)
    assert_allclose(end.point.z, [1, 0.5], atol=1e-5)
