"""GMM on the moments of demand together with those of supply, of surveys, or of both.

Costs depend on the price coefficients ``alpha``, so with a supply side the search runs
over ``(sigma, alpha)``. The other coefficients of demand, and those of costs, are
concentrated out of the stacked equations ``(delta - x alpha, f(costs))`` (Berry,
Levinsohn and Pakes, 1995). Micro moments depend on ``sigma`` alone, and follow the
others.

The method and its stopping rule are those of ``levenberg_marquardt``. The Jacobian is
exact, and ``secant`` gives the rest of the Hessian. That leaves a larger error after
the last step than Newton's method does, so a converged search goes on for a few
iterations, to a sharper tolerance.

Costs on their floor do not vary, so where most of them are, the supply moments vanish
and the objective is spuriously low. The search starts away from that region, and stays
out.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._data.sample import Sample
from .._model.accuracy import FULL, Accuracy
from .._model.padding import Padding
from .._model.shares import Shares
from .._model.supply import Costs, SupplyModel
from .levenberg_marquardt import Iterate, approach, finish, minimize, minimize_roughly
from .secant import Secant
from .solution import FAILED_INVERSION, UPWARD, JointSolution, Solution

# A secant Hessian leaves more error than an exact one, so polish after converging.
_POLISH_TOL_DIVISOR = 30
_POLISH_MAX_ITER = 3

# These decide whether a search fails.
_SHORTEST_STEP = 1e-8  # shorter steps only creep along a kink that the floor makes
_MAX_DOUBLINGS = 12  # of a start whose margins exceed the prices

# These change only the path, and so the speed.
_STEP_LIMIT = 0.5  # relative to one more than the parameter's size
_SAME_CURVATURE = 1e-3  # after a shorter step, a change of precision hides its effect
_SINGLE = Accuracy(np.float32, tolerance=2e-5)


class _Problem:
    """The stacked equations, as functions of ``theta = (sigma, alpha)``."""

    def __init__(self, sample: Sample) -> None:
        self.sample = sample
        self.n_sigma = sample.model.n_sigma
        self.padding = Padding(sample.model, np.log(sample.shares))
        self.supply = None
        self.priced = np.empty(0, dtype=int)  # the columns of alpha
        self.units = np.empty(0)
        if sample.supply is not None:
            self.supply = self.padding.supply(sample.supply)
            self.priced = np.flatnonzero(sample.supply.priced[: sample.x.shape[1]])
            self.units = _price_units(sample.supply, self.priced)
        self.x = sample.linear.effects.remove(sample.x[:, self.priced]) * self.units
        limits = sample.linear.bounds[:, self.priced] / self.units
        self.bounds = np.hstack([sample.model.bounds, np.sort(limits, axis=0)])

    def beta(self, theta: np.ndarray) -> np.ndarray:
        """Return the price coefficients in the user's units, among zeros."""
        beta = np.zeros(self.sample.x.shape[1])
        beta[self.priced] = theta[self.n_sigma :] * self.units
        return beta

    def costs(self, theta: np.ndarray, shares: Shares) -> Costs | None:
        """Return any implied costs, in the precision of the shares."""
        if self.supply is None:
            return None
        supply = self._single_supply if shares.accuracy.is_single else self.supply
        return Costs(supply, shares, self.beta(theta), theta[: self.n_sigma])

    @cached_property
    def _single_supply(self) -> SupplyModel:
        assert self.supply is not None
        return self.supply.in_single_precision()


def _price_units(supply: SupplyModel, priced: np.ndarray) -> np.ndarray:
    """Return units in which an ``alpha`` of -1 gives elasticities of about -1."""
    elasticities = supply.by_price[:, priced] * supply.prices[:, None]
    signs = np.where(elasticities.mean(axis=0) < 0, -1, 1)  # -1 for 1 / price
    return signs / np.sqrt(np.mean(elasticities**2, axis=0))


class _JointIterate(Iterate):
    """The moments at one ``theta``.

    ``inherited`` is the step that led here, from which the curvature is learnt. If that
    step was too short to learn from, it is the previous point's curvature itself.
    """

    def __init__(
        self,
        problem: _Problem,
        theta: np.ndarray,
        shares: Shares,
        inherited: Secant | np.ndarray | None = None,
    ) -> None:
        self.problem = problem
        self.shares = shares
        self._inherited = inherited
        self.costs = problem.costs(theta, shares)
        self.delta = shares.delta[problem.padding.real]

        # The left-hand sides of the equations, one above the other.
        sample = problem.sample
        alpha = theta[problem.n_sigma :]
        self.stacked = sample.linear.effects.remove(self.delta) - problem.x @ alpha
        if self.costs is not None:
            self.stacked = np.concatenate([self.stacked, self.costs.transformed])
        moments, self._concentrated = sample.moments.profile(self.stacked)

        self._statistics = None
        self.micro_moments = np.empty(0)
        if sample.micro is not None:
            self._statistics = sample.micro.statistics(shares)
            self.micro_moments = sample.micro.moments(self._statistics)
        super().__init__(theta, np.concatenate([moments, self.micro_moments]))

    @property
    def usable(self) -> bool:
        """Whether all is finite, and most costs lie between the floor and the price."""
        is_finite = bool(np.isfinite(self.objective))
        return is_finite and (self.costs is None or self.costs.are_mostly_ordinary)

    @property
    def step_limit(self) -> np.ndarray:
        """Markups explode as a price coefficient nears zero, so steps are short."""
        return _STEP_LIMIT * (1 + np.abs(self.theta))

    @property
    def has_diverged(self) -> bool:
        sigma = self.theta[: self.problem.n_sigma]
        return self.problem.padding.model.diverges(sigma, self.shares.delta)

    @cached_property
    def jacobian(self) -> np.ndarray:
        problem = self.problem
        sample = problem.sample

        # The derivative of each equation, in sigma and then in alpha.
        utility_by_sigma = self.shares.inverse_slope[problem.padding.real]
        slope = np.hstack([utility_by_sigma, -problem.x])
        if self.costs is not None:
            by_beta, by_sigma = np.hsplit(self.costs.jacobian(), [sample.x.shape[1]])
            by_alpha = by_beta[:, problem.priced] * problem.units
            slope = np.vstack([slope, np.hstack([by_sigma, by_alpha])])
        jacobian = self._concentrated.T @ slope
        if sample.micro is None or self._statistics is None:
            return jacobian

        # At fixed shares, a survey's statistics do not depend on alpha.
        of_surveys = sample.micro.jacobian(self._statistics)
        of_surveys = np.pad(of_surveys, [(0, 0), (0, len(problem.priced))])
        return np.vstack([jacobian, of_surveys])

    @cached_property
    def curvature(self) -> np.ndarray:
        if self._inherited is None:
            return np.zeros((len(self.theta), len(self.theta)))
        if isinstance(self._inherited, Secant):
            return self._inherited.updated(self.moments, self.jacobian)
        return self._inherited

    def moved(self, step: np.ndarray, precise: bool = False) -> "_JointIterate | None":
        problem = self.problem
        length = np.abs(step).max()
        is_floored = self.costs is not None and self.costs.any_floored
        if is_floored and not precise and length < _SHORTEST_STEP:
            return None

        # Invert the shares, starting from the tangent of delta.
        theta = self.theta + step
        start = self.shares.delta + self.shares.inverse_slope @ step[: problem.n_sigma]
        accuracy = FULL if precise else self.shares.accuracy
        sigma = theta[: problem.n_sigma]
        shares = problem.padding.invert(sigma, accuracy, start, self.shares)
        if shares is None:
            return None

        if precise and length < _SAME_CURVATURE:
            point = _JointIterate(problem, theta, shares, self.curvature)
        else:
            secant = Secant(step, self.moments, self.jacobian, self.curvature)
            point = _JointIterate(problem, theta, shares, secant)
        return point if point.usable else None


def _first_point(
    problem: _Problem,
    start: np.ndarray,
    accuracy: Accuracy,
    delta: np.ndarray | None = None,
) -> _JointIterate | None:
    """Evaluate a start, choosing the price coefficients that it leaves open.

    They begin at -1 in units of utility, and are doubled until all implied costs are
    positive.
    """
    sigma, beta = np.split(start, [problem.n_sigma])
    given = np.append(sigma, beta[problem.priced] / problem.units)
    is_open = np.isnan(given)
    for k in range(_MAX_DOUBLINGS if is_open.any() else 1):
        theta = np.clip(np.where(is_open, -(2.0**k), given), *problem.bounds)
        shares = problem.padding.invert(theta[: problem.n_sigma], accuracy, delta)
        if shares is None:
            return None
        point = _JointIterate(problem, theta, shares)
        if point.costs is None or (point.usable and point.costs.are_positive):
            break
    return point


@np.errstate(all="ignore")  # a point that is not finite is refused
def fit_joint(
    sample: Sample,
    start: np.ndarray,
    delta: np.ndarray | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Minimise from ``start``: ``sigma``, then the user's ``beta``, or NaNs.

    With ``max_iter`` zero, only evaluate the start.
    """
    problem = _Problem(sample)
    bounds = problem.bounds

    # From a cold start, cover most of the way in single precision.
    point = None
    n_rough = 0
    if delta is None and sample.model.n_terms and max_iter > 1:
        rough_start = partial(_first_point, problem, start, _SINGLE)
        point, n_rough = approach(rough_start, minimize_roughly, bounds, max_iter // 2)
    if point is None:
        point = _first_point(problem, start, FULL, problem.padding.start(delta))
    if point is None:
        return _failure(sample, FAILED_INVERSION)
    if not point.usable:
        return _failure(sample, UPWARD)
    if not max_iter:
        return _solution(point)

    # Converge in double precision, and polish.
    end = minimize(point, bounds, tol, max_iter - n_rough)
    record = end.record
    if record.converged:
        end = minimize(end.point, bounds, tol / _POLISH_TOL_DIVISOR, _POLISH_MAX_ITER)
    solution = _solution(finish(end))
    return replace(solution, n_iter=n_rough).after(record)


def _solution(point: _JointIterate) -> Solution:
    """Recover the coefficients that were concentrated out."""
    problem = point.problem
    sample = problem.sample
    sigma = point.theta[: problem.n_sigma]
    concentrated = sample.moments.beta(point.stacked)
    if sample.supply is None or point.costs is None:
        return Solution(point.delta, concentrated, sigma, micro=point.micro_moments)

    # Put those of demand among the price coefficients, and all into internal units.
    coefficients = sample.moments.to_user @ concentrated
    unpriced, gamma = np.split(coefficients, [-sample.supply.w.shape[1]])
    beta = problem.beta(point.theta)
    beta[~sample.supply.priced[: len(beta)]] = unpriced
    beta = np.linalg.solve(sample.linear.to_user, beta)
    demand = Solution(point.delta, beta, sigma, micro=point.micro_moments)
    return with_costs(sample, demand, point.costs, gamma)


def with_costs(
    sample: Sample, point: Solution, costs: Costs, gamma: np.ndarray
) -> JointSolution:
    """Complete a point of demand with its costs, and the shocks of both equations."""
    assert sample.supply is not None
    omega = costs.transformed - sample.supply.w @ gamma
    shocks = np.concatenate([point.shocks(sample.linear), omega])
    return JointSolution(
        delta=point.delta,
        beta=point.beta,
        sigma=point.sigma,
        gamma=gamma,
        costs=costs.values,
        residuals=shocks,
        micro=point.micro,
    )


def _failure(sample: Sample, status: str) -> Solution:
    """Return a solution that holds no number."""
    n_rows, n_beta = sample.x.shape
    n_sigma = sample.model.n_sigma
    nothing = JointSolution(
        delta=np.full(n_rows, np.nan),
        beta=np.full(n_beta, np.nan),
        sigma=np.full(n_sigma, np.nan),
        gamma=np.full(len(sample.names) - n_beta - n_sigma, np.nan),
        costs=np.full(n_rows, np.nan),
        residuals=np.full(len(sample.moments.x), np.nan),
    )
    return nothing.failed(status)
