"""The ends of a set that a profile of a log-likelihood defines.

Along a direction a, let r(t) be the root of twice the fall in the log-likelihood when
it is maximised subject to ``a @ z = t``. The end is the first t at which r reaches its
critical value. It is found by Newton's method, whose derivative is the restriction's
multiplier, safeguarded by bisection. The search stops when r is within ``_TOL`` of
that value. For a smooth function of z it is repeated along the function's gradient.

If the test accepts an estimated sigma at its ceiling, the players' own shocks hardly
matter there, and all parameters can be multiplied by any larger factor. Every direction
that grows with that factor is then unbounded.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.tolerances import LOADS, SAME_VALUE
from ...inference._sets import Extreme
from .._estimation.count_fit import CountFit
from .._estimation.market_fit import MarketFit
from .._estimation.quasi_newton import MAX_STEP, Iterate, Objective, Penalty
from .._estimation.search import SEARCH_RADIUS

CriticalValue = Callable[[np.ndarray | None], float]

# These set the accuracy of an end. Lengths are shares of the first step towards it.
_TOL = 0.02  # in r, which is about in standard errors
_NARROW = 1e-3  # a bracket this narrow holds a jump in r
_NEARBY = 0.05  # within this length, the critical value is extrapolated
_STIFFNESS = 100.0  # of a restriction, relative to the root of the curvature
_SAME_DIRECTION = 0.999  # the cosine at which a function needs no new linearisation
_MAX_LINEARISATIONS = 4

# These only limit the work.
_NEWTON_STEPS = 8  # after these, a bracket is only bisected
_MAX_STEPS = 40
_HIGH = 0.2  # above this share of its ceiling, sigma's own end is sought first


class End(NamedTuple):
    """The furthest ``z`` in a direction. ``status`` is empty if it was found."""

    z: np.ndarray
    unbounded: bool = False
    status: str = ""
    value: float = np.nan


class _RestrictedFit(NamedTuple):
    """The maximum at one t. ``status`` is empty if its search converged."""

    point: Iterate
    root: float  # r(t)
    root_slope: float  # its derivative in t
    status: str


class MarketRegion:
    """The estimate by market, and all that differs from it by collinear terms."""

    def __init__(self, fit: MarketFit | CountFit) -> None:
        self.fit = fit
        self.space = fit.space
        self.coordinates = fit.space.coordinates

    def why_empty(self) -> str | None:
        """Return None: the region holds the estimate."""
        return None

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is in the region."""
        z = self.coordinates.from_params(theta)
        return z is not None and bool(self._contains(z))

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta`` over the region."""
        coordinates = self.coordinates
        lower = coordinates.param_lower
        upper = coordinates.param_upper
        end = self._end_of_parameters(direction)
        if end.unbounded:  # Only the parameters' own bounds stop it.
            theta = np.where(direction > 0, upper, lower)
        else:
            theta = coordinates.to_params(end.z)

        used = direction != 0
        value = float(direction[used] @ theta[used])
        inside = (lower < theta) & (theta < upper)
        on_bound = np.isfinite(value) and not inside[used].any()
        return Extreme(value, not end.status, bool(on_bound), end.status)

    def maximize(self, objective: Objective) -> End:
        """Maximise a smooth function over the region."""
        z = self.fit.solution.z
        value, slope = objective(z)
        return End(z, value=np.inf if self.is_flat(slope) else value)

    def end(self, slope: np.ndarray) -> End:
        """Return the furthest point along ``slope``."""
        return End(self.fit.solution.z, unbounded=bool(self.is_flat(slope)))

    def is_flat(self, slopes: np.ndarray) -> np.ndarray:
        """Tell which slopes can be followed without changing any payoff."""
        loads = np.linalg.norm(slopes @ self.coordinates.flat.T, axis=-1)
        return loads > LOADS * np.linalg.norm(slopes, axis=-1)

    def _end_of_parameters(self, direction: np.ndarray) -> End:
        """Return the furthest point along a direction of the parameters."""
        return self.end(direction @ self.coordinates.matrix[:-1, :-1])

    def _contains(self, z: np.ndarray) -> bool:
        flat = self.coordinates.flat
        gap = z - self.fit.solution.z
        return abs(gap - flat.T @ flat @ gap).max() < SAME_VALUE * (1 + abs(z).max())


class ProfileRegion(MarketRegion, ABC):
    """A confidence set whose ends are those of a profile of ``log_likelihood``."""

    tol = 0.03  # in standard errors, of a restricted fit

    @property
    @abstractmethod
    def maximum(self) -> Iterate:
        """Where the profile starts."""

    @abstractmethod
    def log_likelihood(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the function that is profiled, and its gradient."""

    @abstractmethod
    def critical_values(self, slope: np.ndarray) -> CriticalValue:
        """Return the critical r at a restricted fit; for None, at the maximum."""

    def maximize(self, objective: Objective) -> End:
        """Maximise a smooth function over the region, by linearising it repeatedly."""
        _, slope = objective(self.maximum.z)
        if self.is_flat(slope):
            return End(self.maximum.z, value=np.inf)
        ends = []
        for _ in range(_MAX_LINEARISATIONS):
            end = self.end(slope)
            value, slope_at_end = objective(end.z)
            ends.append(end._replace(value=value))

            # Stop once the gradient has ceased to turn, in the estimate's own metric.
            both = np.array([slope, slope_at_end])
            gram = both @ np.linalg.solve(self.maximum.curvature, both.T)
            if gram[0, 1] >= _SAME_DIRECTION * np.sqrt(gram[0, 0] * gram[1, 1]):
                break
            slope = slope_at_end
        return max(ends, key=lambda end: end.value)

    def end(self, slope: np.ndarray) -> End:
        """Follow the restricted fits along ``slope`` until the test rejects."""
        length = np.linalg.norm(slope)
        if self.is_flat(slope) or not length:
            return End(self.maximum.z, unbounded=bool(length))
        end = self._search(slope / length)

        solution = self.fit.solution
        if not solution.converged:
            return end._replace(status=f"the fit did not converge: {solution.status}")
        return end

    def _end_of_parameters(self, direction: np.ndarray) -> End:
        if np.isinf(self.space.ceiling):
            return super()._end_of_parameters(direction)

        def grows_without_end(end: End) -> bool:
            value = direction @ self.coordinates.to_params(end.z)
            return self.space.at_ceiling(end.z) and value > 0

        # One search along sigma settles most of the directions that are unbounded.
        sigma = self.space.sigma(self.maximum.z)
        if sigma > _HIGH * self.space.ceiling and grows_without_end(
            self._largest_sigma
        ):
            return self._largest_sigma._replace(unbounded=True)
        end = super()._end_of_parameters(direction)
        return end._replace(unbounded=True) if grows_without_end(end) else end

    @cached_property
    def _largest_sigma(self) -> End:
        return self.end(1.0 * self.space.is_sigma)

    def _search(self, slope: np.ndarray) -> End:
        """Find the t at which r is critical, along a ``slope`` of unit length."""
        # The profile starts at the maximum, and the bounds stop it at ``limit``.
        point = self.maximum
        origin = slope @ point.z
        moves = slope != 0
        corner = np.where(slope > 0, self.space.upper, self.coordinates.lower)
        limit = slope[moves] @ corner[moves]

        # The critical value is costly and moves with t. It is known at one t, and
        # extrapolated by its drift nearby.
        critical_at = self.critical_values(slope)
        known = critical_at(None)
        known_at = origin
        drift = 0.0

        # The first trial is the end of the Wald interval.
        error = np.sqrt(slope @ np.linalg.solve(point.curvature, slope))
        unit = self.space.unit(point.z)
        longest = min(MAX_STEP * unit, self.space.longest_step(point.z, slope))
        first_step = min(known * error, longest)
        target = min(origin + first_step, limit)

        # The end lies between ``inside``, which ``member`` attains, and ``outside``.
        member = point.z
        inside = origin
        outside = np.inf
        for n_steps in range(_MAX_STEPS):
            point, root, root_slope, status = self._restricted_fit(point, slope, target)
            if status:
                return End(member, status=status)

            if abs(target - known_at) > _NEARBY * first_step:
                renewed = critical_at(point.z)
                drift = (renewed - known) / (target - known_at)
                known = renewed
                known_at = target
            critical = known + drift * (target - known_at)

            # Narrow the bracket, unless the test accepts as far as one can go.
            if root > critical:
                outside = target
            elif target == limit:
                return End(np.where(moves, corner, point.z))
            elif target - origin > SEARCH_RADIUS / 2 * unit:
                return End(point.z, unbounded=True)
            else:
                inside = target
                member = point.z

            # Newton's step on r(t) - critical(t). The drift may at most double it.
            net_slope = root_slope - min(drift, max(root_slope, 0.0) / 2)
            step = (critical - root) / net_slope if net_slope > 0 else np.inf
            if abs(critical - root) < _TOL and abs(step) < _TOL * first_step:
                return End(self._moved(point, slope, target + step))
            if outside - inside < _NARROW * first_step:
                return End(member)

            # At most double the distance so far, and bisect if Newton's method strays.
            longest = max(target - origin, first_step)
            longest = min(longest, self.space.longest_step(point.z, slope))
            target = min(target + min(step, longest), limit)
            by_newton = n_steps <= _NEWTON_STEPS and inside < target < outside
            if outside < np.inf and not by_newton:
                target = (inside + outside) / 2
        return End(member, status=f"no end in {_MAX_STEPS} restricted fits")

    def _restricted_fit(
        self, start: Iterate, slope: np.ndarray, target: float
    ) -> _RestrictedFit:
        """Maximise subject to ``slope @ z = target``, which enters as a penalty."""
        # Where sigma is large, scaling all of z down is the cheapest way to the target.
        factor = self.space.down_ridge(start.z, slope, target)
        if factor < 1:
            z = np.clip(
                factor * start.z, self.coordinates.lower, self.coordinates.upper
            )
            curvature = self.space.carried(start.curvature, start.z, z)
            start = Iterate.at(self.log_likelihood, z, curvature)

        z = self.space.away_from_zero(start.z)
        if z is not start.z:
            start = Iterate.at(self.log_likelihood, z, self.maximum.curvature)
        stiffness = _STIFFNESS * np.sqrt(slope @ start.curvature @ slope + 1.0)
        end = self.space.maximize(
            self.log_likelihood,
            start,
            radius=3 * SEARCH_RADIUS,
            tol=self.tol,
            max_iter=self.fit.search.max_iter,
            penalty=Penalty(stiffness * slope, stiffness * target),
        )

        # The step not taken gives the penalised maximum to second order. Its miss of
        # the target gives the multiplier, and what closing that miss would cost.
        point = end.point
        step = end.direction.step
        multiplier = stiffness**2 * (target - slope @ (point.z + step))
        value = point.value + step @ (point.gradient - point.curvature @ step / 2)
        value -= (multiplier / stiffness) ** 2

        # The profile falls at the rate of the multiplier, so dr/dt = multiplier / r.
        root = np.sqrt(2 * max(self.maximum.value - value, 0.0))
        root_slope = multiplier / root if root else 0.0
        status = "" if end.converged else end.status
        return _RestrictedFit(point, root, root_slope, status)

    def _moved(self, point: Iterate, slope: np.ndarray, target: float) -> np.ndarray:
        """Return the restricted fit at a nearby ``target``, to first order."""
        # The fit moves along H^-1 a, in the coordinates that no bound holds.
        coordinates = self.coordinates
        free = coordinates.interior(point.z)
        if self.space.at_ceiling(point.z):
            free &= ~self.space.is_sigma
        free |= abs(slope) == 1
        along = np.zeros(len(slope))
        along[free] = np.linalg.solve(point.curvature[np.ix_(free, free)], slope[free])
        if not along.any():
            return point.z
        step = (target - slope @ point.z) / (slope @ along)
        return np.clip(point.z + step * along, coordinates.lower, self.space.upper)
