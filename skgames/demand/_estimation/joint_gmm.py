"""GMM on the moments of demand and supply together (Berry, Levinsohn and Pakes, 1995).

Costs depend on the price coefficients ``alpha``, so the search runs over ``(sigma,
alpha)``. The other coefficients of demand, and those of costs, are concentrated out of
the stacked equations ``(delta - x alpha, f(costs))``. The method and its stopping rule
are those of ``levenberg_marquardt``. The Jacobian is exact, and ``secant`` gives the
rest of the Hessian. That leaves a larger error after the last step than Newton's method
does, so a converged search goes on for a few iterations, to a sharper tolerance.

Costs on their floor do not vary, so where most of them are, the supply moments vanish
and the objective is spuriously low. The search starts away from that region, and stays
out.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._data.sample import Sample
from .._model.padding import Padding
from .._model.shares import INVERTED, Shares
from .._model.supply import Costs, SupplyModel
from .levenberg_marquardt import Iterate, approach, finish, minimise, minimise_roughly
from .secant import Secant
from .solution import FAILED_INVERSION, UPWARD, JointSolution, Solution

_REACH = 0.5  # of a step, relative to one more than the parameter's size
_SHORTEST = 1e-8  # shorter steps only creep along a kink that the floor makes
_SAME_CURVATURE = 1e-3  # after a shorter step, a change of precision hides its effect
_SHARPER, _EXTRA = 30, 3  # what divides ``tol`` for the last iterations, and how many
_MAX_DOUBLINGS = 12  # of a start whose margins exceed the prices
_ROUGH_INVERSION = 2e-5  # the error in log odds in single precision


class _Problem:
    """The stacked equations; an ``alpha`` of -1 gives elasticities of about -1."""

    def __init__(self, sample: Sample, supply: SupplyModel) -> None:
        self.sample, self.n_sigma = sample, sample.model.n_sigma
        self.padding = padding = Padding(sample.model, np.log(sample.shares))
        self.model, self.log_shares = padding.model, padding.log_shares
        self.supply = padding.supply(supply)
        self.tolerance = INVERTED
        self.precise: _Problem | None = None  # which this one approximates
        self.priced = np.flatnonzero(supply.priced[: sample.x.shape[1]])
        elasticities = supply.by_price[:, self.priced] * supply.prices[:, None]
        signs = np.where(elasticities.mean(axis=0) < 0, -1, 1)  # -1 for 1 / price
        self.units = signs / np.sqrt(np.mean(elasticities**2, axis=0))
        self.x = sample.linear.effects.remove(sample.x[:, self.priced]) * self.units

    def in_single_precision(self) -> Self:
        """Return an approximation, whose ``precise`` is this problem."""
        rough = copy(self)
        rough.model = self.model.in_single_precision()
        rough.supply = self.supply.in_single_precision()
        rough.log_shares = self.log_shares.astype("f")
        rough.tolerance, rough.precise = _ROUGH_INVERSION, self
        return rough

    def beta(self, theta: np.ndarray) -> np.ndarray:
        """Return the price coefficients in the user's units, among zeros."""
        beta = np.zeros(self.sample.x.shape[1])
        beta[self.priced] = theta[self.n_sigma :] * self.units
        return beta


class _JointIterate(Iterate):
    def __init__(self, problem: _Problem, theta: np.ndarray, shares: Shares) -> None:
        self.problem, self.shares = problem, shares
        sample, (sigma, alpha) = problem.sample, np.split(theta, [problem.n_sigma])
        self.costs = Costs(problem.supply, shares, problem.beta(theta), sigma)
        self.delta = shares.delta[problem.padding.real]
        utility = sample.linear.effects.remove(self.delta) - problem.x @ alpha
        self.stacked = np.concatenate([utility, self.costs.transformed])
        super().__init__(theta, sample.moments.concentrated.T @ self.stacked)
        self._last: Secant | None = None

    @property
    def usable(self) -> bool:
        """Whether all is finite, and most costs lie between the floor and the price."""
        supply, costs = self.problem.supply, self.costs.values
        ordinary = (supply.min_cost < costs) & (costs < supply.prices)
        return bool(np.isfinite(self.objective) and ordinary.mean() > 0.5)

    @property
    def reach(self) -> np.ndarray:
        """Markups explode as a price coefficient nears zero, so steps are short."""
        return _REACH * (1 + np.abs(self.theta))

    @cached_property
    def jacobian(self) -> np.ndarray:
        problem = self.problem
        by_beta, by_sigma = np.hsplit(
            self.costs.jacobian(), [problem.sample.x.shape[1]]
        )
        by_alpha = by_beta[:, problem.priced] * problem.units
        utility = self.shares.inverse_slope[problem.padding.real]
        slope = np.block([[utility, -problem.x], [by_sigma, by_alpha]])
        return problem.sample.moments.concentrated.T @ slope

    @cached_property
    def curvature(self) -> np.ndarray:
        if self._last is None:
            return np.zeros((len(self.theta), len(self.theta)))
        return self._last.updated(self.moments, self.jacobian)

    def moved(self, step: np.ndarray, precise: bool = False) -> Self | None:
        problem = (precise and self.problem.precise) or self.problem
        shares, length = self.shares, np.abs(step).max()
        floored = (self.costs.values == problem.supply.min_cost).any()
        if floored and not precise and length < _SHORTEST:
            return None
        guess = shares.delta + shares.inverse_slope @ step[: problem.n_sigma]
        point = self.at(problem, self.theta + step, guess, shares)
        if point is None or not point.usable:
            return None
        point._last = Secant(step, self.moments, self.jacobian, self.curvature)
        if precise and length < _SAME_CURVATURE:
            point.curvature = self.curvature
        return point

    @classmethod
    def at(
        cls,
        problem: _Problem,
        theta: np.ndarray,
        delta: np.ndarray | None,
        nearby: Shares | None = None,
    ) -> Self | None:
        """Invert the shares from ``delta``, and evaluate; None if that fails."""
        model, sigma = problem.model, theta[: problem.n_sigma]
        target, tolerance = problem.log_shares, problem.tolerance
        shares = model.invert(target, sigma, delta, nearby, tolerance)
        return None if shares is None else cls(problem, theta, shares)


def _first_point(
    problem: _Problem, start: np.ndarray, delta: np.ndarray | None
) -> _JointIterate | None:
    """Evaluate a start, choosing the price coefficients that it leaves open.

    They begin at -1 in units of utility, and are doubled until all implied costs are
    positive.
    """
    sigma, beta = np.split(start, [problem.n_sigma])
    theta = np.append(sigma, beta[problem.priced] / problem.units)
    chosen, prices = np.isnan(theta), problem.supply.prices
    for k in range(_MAX_DOUBLINGS if chosen.any() else 1):
        point = _JointIterate.at(problem, np.where(chosen, -(2.0**k), theta), delta)
        if point is None or (point.usable and (point.costs.margins < prices).all()):
            break
    return point


def fit_joint(
    sample: Sample,
    start: np.ndarray,
    delta: np.ndarray | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Minimise from ``start``: ``sigma``, then the user's ``beta``, or NaNs."""
    assert sample.supply is not None
    problem, linear = _Problem(sample, sample.supply), sample.linear
    with np.errstate(all="ignore"):
        delta, point, n_iter = problem.padding.start(delta), None, 0
        if delta is None and problem.model.n_terms and max_iter > 1:
            rough = partial(_first_point, problem.in_single_precision(), start, None)
            point, n_iter = approach(
                rough, minimise_roughly, sample.model, max_iter // 2
            )
        if (point := point or _first_point(problem, start, delta)) is None:
            return _failure(sample, FAILED_INVERSION)
        if not point.usable:
            return _failure(sample, UPWARD)
        end, step, record = minimise(point, sample.model, tol, max_iter - n_iter)
        if record.converged:
            end, step, _ = minimise(end, sample.model, tol / _SHARPER, _EXTRA)
        end = finish(end, step)
    coefficients = sample.moments.to_user @ sample.moments.beta(end.stacked)
    beta, n_gamma = problem.beta(end.theta), sample.supply.w.shape[1]
    beta[~sample.supply.priced[: len(beta)]] = coefficients[:-n_gamma]
    beta, gamma = np.linalg.solve(linear.to_user, beta), coefficients[-n_gamma:]
    demand = Solution(end.delta, beta, end.theta[: problem.n_sigma])
    found = with_costs(sample, demand, end.costs, gamma)
    return replace(found, n_iter=n_iter).after(record)


def with_costs(
    sample: Sample, point: Solution, costs: Costs, gamma: np.ndarray
) -> JointSolution:
    """Complete a point of demand with its costs, and the shocks of both equations."""
    assert sample.supply is not None
    omega = costs.transformed - sample.supply.w @ gamma
    shocks = np.concatenate([point.shocks(sample.linear), omega])
    return JointSolution(
        point.delta, point.beta, point.sigma, gamma, costs.values, shocks
    )


def _failure(sample: Sample, status: str) -> Solution:
    """Return a solution that holds no number."""
    (n_rows, n_beta), n_sigma = sample.x.shape, sample.model.n_sigma
    n_gamma = len(sample.names) - n_beta - n_sigma
    sizes = n_rows, n_beta, n_sigma, n_gamma, n_rows, 2 * n_rows
    return JointSolution(*(np.full(size, np.nan) for size in sizes)).failed(status)
