r"""The check, shared by all backends, that a feasible point is stationary.

Libraries report success when their steps get short, which a badly scaled objective or
a wrong gradient also brings about. So we test the Karush-Kuhn-Tucker conditions.

Measure each variable in its *size*, :math:`s_j = \max(1, |x_j|)`. A bound or constraint
is *active* if a step of ``tol`` sizes could reach it. Give multipliers :math:`\lambda`
to the active constraints :math:`c`, and let :math:`L = f + \lambda' c`. The *residual*
is :math:`\sum_j s_j |\partial_j L|`, over the variables that no active bound blocks.

The point is stationary if the residual is under ``tol`` times one of three scales. All
are in the objective's unit, so no verdict depends on that unit, or on a constraint's.

1. The same sum for :math:`f` alone: the constraints then block nearly all of the slope.
2. The rate at which the slopes of :math:`L` change downhill: they then vanish within a
   step of about ``tol`` sizes.
3. ``tol`` times the slope at the start: the objective has then levelled off, as a
   likelihood does whose best fit lies at infinity.

Source: Nocedal and Wright (2006), *Numerical Optimization*, section 12.3.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from ._protocol import Matrix, NonlinearProgram, dense

_ROUNDING = 1e-12  # a share of the gradient that may be rounding error alone


class Stationarity(NamedTuple):
    """The residual at a point, and the largest scale that it was held against."""

    holds: bool
    residual: float
    scale: float


class _Active(NamedTuple):
    """Which variables or constraints are at their lower and at their upper bound."""

    lower: np.ndarray
    upper: np.ndarray

    def usable(self, multipliers: np.ndarray) -> np.ndarray:
        """Keep negative multipliers at lower bounds, and positive ones at upper."""
        return np.where(
            np.where(multipliers < 0, self.lower, self.upper), multipliers, 0.0
        )


def check_stationarity(
    program: NonlinearProgram,
    x: np.ndarray,
    *,
    start: np.ndarray,
    multipliers: np.ndarray | None,
    tol: float,
) -> Stationarity:
    """Tell whether ``x`` is stationary, as the module describes.

    A backend's ``multipliers`` are only a proposal: wrong ones cannot pass a point that
    is not stationary. Without any, they are fitted with dense matrices.
    """
    size = np.maximum(np.abs(x), 1.0)
    lower, upper = program.variable_bounds(x)
    at_bound = _Active(x - lower <= tol * size, upper - x <= tol * size)

    def unblocked(slopes: np.ndarray) -> np.ndarray:
        """Cancel the slopes that press a variable against its bound."""
        return slopes + at_bound.usable(-slopes)

    # Find the gradient of the Lagrangian.
    gradient = np.array(program.gradient(x), dtype=float)
    slopes = gradient
    weights = np.empty(0)
    if program.constraints is not None and program.jacobian is not None:
        jacobian = program.jacobian(x)
        active = _active_constraints(program, x, reach=tol * (abs(jacobian) @ size))
        if multipliers is None:
            multipliers = _fit_multipliers(gradient, jacobian, size, active, at_bound)
        weights = active.usable(multipliers)
        slopes = gradient + weights @ jacobian
    residual = float(np.abs(unblocked(slopes)) @ size)

    # The first scale. If the bounds alone block the objective, there is nothing to ask.
    scale = float(np.abs(unblocked(gradient)) @ size)
    if not np.isfinite(residual):
        return Stationarity(False, residual, scale)
    is_blocked = scale <= _ROUNDING * (np.abs(gradient) @ size)
    if is_blocked or residual <= tol * scale:
        return Stationarity(True, residual, scale)

    # The second: take a step of tol sizes downhill, and see how the slopes change.
    downhill = -unblocked(slopes) * size
    nearby = x + tol * size * downhill / np.abs(downhill).max()
    nearby = np.clip(nearby, lower, upper)
    nearby_slopes = np.array(program.gradient(nearby), dtype=float)
    if weights.any() and program.jacobian is not None:
        nearby_slopes += weights @ program.jacobian(nearby)
    changes = np.abs(nearby_slopes - slopes)[downhill != 0]
    scale = float(np.fmax(scale, changes @ size[downhill != 0] / tol))
    if residual <= tol * scale:
        return Stationarity(True, residual, scale)

    # The third.
    start_slopes = unblocked(np.array(program.gradient(start), dtype=float))
    has_levelled_off = residual <= tol**2 * (np.abs(start_slopes) @ size) < np.inf
    return Stationarity(bool(has_levelled_off), residual, scale)


def _active_constraints(
    program: NonlinearProgram, x: np.ndarray, reach: np.ndarray
) -> _Active:
    """Mark the constraints that are within ``reach`` of a bound, or beyond it."""
    assert program.constraints is not None
    values = program.constraints(x)
    is_equality = np.equal(program.constraint_lower, program.constraint_upper)
    at_lower = np.subtract(values, program.constraint_lower) <= reach
    at_upper = np.subtract(program.constraint_upper, values) <= reach
    return _Active(at_lower | is_equality, at_upper | is_equality)


def _fit_multipliers(
    gradient: np.ndarray,
    jacobian: Matrix,
    size: np.ndarray,
    active: _Active,
    at_bound: _Active,
) -> np.ndarray:
    """Cancel as much of the gradient as multipliers of the right signs can."""
    # Treat the bounds as further constraints, and measure the variables in sizes.
    normals = np.vstack([dense(jacobian), np.eye(len(size))]) * size
    at_lower = np.concatenate([active.lower, at_bound.lower])
    at_upper = np.concatenate([active.upper, at_bound.upper])
    slopes = gradient * size

    lengths = np.linalg.norm(normals, axis=1)
    steepness = np.linalg.norm(slopes)
    used = (at_lower | at_upper) & (lengths > 0) & np.isfinite(lengths)
    multipliers = np.zeros(len(normals))
    if used.any() and 0 < steepness < np.inf:
        # Fit with vectors of unit length, since the tolerances are absolute.
        columns = normals[used].T / lengths[used]
        target = -slopes / steepness
        floors = np.where(at_lower[used], -np.inf, 0.0)
        ceilings = np.where(at_upper[used], np.inf, 0.0)

        # Plain least squares is much faster, and usually has the right signs.
        fitted = np.linalg.lstsq(columns, target)[0]
        if ((fitted < floors) | (fitted > ceilings)).any():
            fitted = optimize.lsq_linear(columns, target, (floors, ceilings), "bvls").x
        multipliers[used] = fitted * steepness / lengths[used]
    return multipliers[: len(active.lower)]
