"""The rules for steps, on least-squares problems whose solutions are known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from skgames.demand._estimation.levenberg_marquardt import minimize
from skgames.demand._estimation.secant import Secant
from skgames.demand._estimation.tensor_method import Curved, tensor_search


class Quadratic(Curved):
    """The moments ``offset + slope theta + second[theta, theta] / 2``."""

    def __init__(self, terms, theta, visits):
        offset, slope, self.second = self.terms = terms
        self.slope, self.visits = slope + self.second @ theta, visits
        super().__init__(theta, offset + (slope + self.slope) @ theta / 2)
        visits.append(theta)

    jacobian = property(lambda self: self.slope)
    hessians = property(lambda self: self.second)
    curvature = property(lambda self: self.second.T @ self.moments)

    def moved(self, step, precise=False):
        return Quadratic(self.terms, self.theta + step, self.visits)


def bounds(upper=np.inf):
    return np.array([[-np.inf] * 2, [np.inf, upper]])


def spreads(first, second):
    """Moments in the squares of two parameters, which cannot all be zero."""
    on_squares = np.array([[1, 0.3], [0.5, 1], [1, -0.5]])
    offset = [0.2, -0.1, 0.1] - on_squares @ [first, second]
    return offset, np.full((3, 2), 0.01), 2 * on_squares[:, :, None] * np.eye(2)


def least(terms, start, upper=np.inf):
    return optimize.minimize(
        lambda theta: Quadratic(terms, theta, []).objective,
        start,
        method="Nelder-Mead",
        bounds=bounds(upper).T,
        options={"xatol": 1e-9, "fatol": 1e-14},
    ).x


@pytest.mark.parametrize("upper", [np.inf, 0.9])
def test_one_tensor_step_solves_quadratic_moments(upper):
    terms, start, visits = spreads(2, 1), np.array([0.5, 0.5]), []
    end, step, _ = tensor_search(Quadratic(terms, start, visits), bounds(upper), 20)
    assert_allclose(end.theta + step, least(terms, [1.4, 0.8], upper), atol=1e-6)
    assert len(visits) == 2


def test_a_spread_out_of_reach_is_not_made_up_for_by_the_other():
    terms, start, visits = spreads(36, 1), np.array([0.5, 0.5]), []
    end, step, _ = tensor_search(Quadratic(terms, start, visits), bounds(), 20)
    assert_allclose(end.theta + step, least(terms, [6, 1]), atol=1e-6)
    assert max(second for _, second in visits) < 1.5


def test_the_search_leaves_a_saddle_beside_a_spread_of_zero():
    terms = spreads(0.5, -1)
    start = Quadratic(terms, np.array([0.002, 0.01]), [])
    end, step, record = minimize(start, bounds(), 1e-8, 15)
    assert record.converged
    assert_allclose(end.theta + step, least(terms, end.theta + 0.05), atol=1e-6)


@pytest.mark.parametrize("length", [0.01, 1.0])
def test_a_secant_update_is_symmetric_and_explains_its_step(length):
    point = Quadratic(spreads(2, 1), np.array([1.5, 1.0]), [])
    step = length * np.array([1.0, 0.4])
    after = point.moved(step)
    secant = Secant(step, point.moments, point.jacobian, np.eye(2))
    found = secant.updated(after.moments, after.jacobian)
    assert_allclose(found, found.T)
    assert_allclose(found @ step, after.curvature @ step)


def test_short_steps_in_every_direction_reveal_the_curvature():
    point, found = Quadratic(spreads(2, 1), np.array([2.0, 2.0]), []), np.zeros((2, 2))
    for step in 1e-6 * np.array([[1.0, 0.4], [-0.3, 1.0]]):
        secant = Secant(step, point.moments, point.jacobian, found)
        point = point.moved(step)
        found = secant.updated(point.moments, point.jacobian)
    assert_allclose(found, point.curvature, atol=1e-3)
