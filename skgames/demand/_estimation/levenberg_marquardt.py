"""Levenberg and Marquardt's method for the GMM objective ``Q = g'g``.

A step solves ``(H + ridge * D) step = -G'g``. ``G`` is the Jacobian of the moments,
``D`` the diagonal of ``G'G``, and ``H = G'G + S`` half the Hessian. Where that is not
positive definite, the negative eigenvalues of ``S`` are set to zero. The ridge shrinks
after a step that lowers ``Q`` and grows after one that does not. A line search would
not do: near a spread of zero ``G'G`` is singular, and the direction itself must turn. A
parameter on a bound stays there while the step points outward. The search stops when a
step without a ridge would lower ``Q`` by less than ``tol * (1 + Q) / 100``.

A search from afar covers most of the way in single precision, which is twice as quick.
Only the steps in double precision that follow decide whether it has converged.

Source: Nocedal and Wright (2006), *Numerical Optimization*, section 10.3.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..._numerics.multistart import SearchRecord
from .solution import DIVERGED

# These decide when a search has converged, or has failed.
_MAX_TRIALS = 30  # ridges tried in one iteration
_FLAT = 1e-12  # the least curvature in any direction, after scaling
_ROUNDING = 1e-12  # of the objective, relative to its value, and of a bound

# These change only the path, and so the speed.
_FIRST_RIDGE = 1e-2
_LEAST_RIDGE = 1e-6  # after a step that failed
_RIDGE_DIVISOR = 5.0  # after a step that lowers the objective
_RIDGE_MULTIPLIER = 4.0  # after one that does not
_ANOTHER_STEP = 0.5  # a step that differs by less from a refused one is not tried
_LEAST_SCALE = 1e-3  # of an entry of D, relative to their mean
_ROUGH_TOL = 1e-3  # single precision cannot judge a smaller gain
ROUGH_STEP = 3e-3  # nor a shorter step


class Iterate(ABC):
    """The moments at one value of the parameters ``theta`` that are searched over."""

    def __init__(self, theta: np.ndarray, moments: np.ndarray) -> None:
        self.theta = theta
        self.moments = moments
        self.objective = float(moments @ moments)

    @property
    def step_limit(self) -> np.ndarray:
        """The most that one step may move each parameter."""
        return 1 + np.abs(self.theta).max()

    @property
    def has_diverged(self) -> bool:
        """Whether the search has run away."""
        return False

    @property
    @abstractmethod
    def jacobian(self) -> np.ndarray:
        """``G``, the derivative of the moments."""

    @property
    @abstractmethod
    def curvature(self) -> np.ndarray:
        """``S``, what half the objective's Hessian has beyond Gauss-Newton's."""

    @abstractmethod
    def moved(self, step: np.ndarray, precise: bool = False) -> Self | None:
        """Evaluate another point, or fail; with ``precise``, in double precision."""


Point = TypeVar("Point", bound=Iterate)


class SearchEnd(NamedTuple, Generic[Point]):
    """The last point evaluated, the small step left from it, and the record."""

    point: Point
    step: np.ndarray
    record: SearchRecord


def minimize(
    point: Point, bounds: np.ndarray, tol: float, max_iter: int, shortest: float = 0.0
) -> SearchEnd[Point]:
    """Minimise the objective over ``theta``, within the two rows of ``bounds``.

    No step under ``shortest`` is tried.
    """
    ridge = _FIRST_RIDGE
    status = "iteration limit"
    n_iter = 0
    for n_iter in range(1, max_iter + 1):
        # Stop if Newton's step would gain next to nothing.
        quadratic = _Quadratic(point, bounds)
        gain = 100 * quadratic.gain / (1 + point.objective)
        if gain <= tol:
            return SearchEnd(point, quadratic.step(0.0), SearchRecord(n_iter=n_iter))
        if n_iter == 1 and gain <= _ROUGH_TOL:
            ridge = 0.0  # a start so near the optimum needs none

        trial, ridge = _damped_step(point, quadratic, ridge, shortest)
        if trial is None:
            status = "no step improves the fit"
            break
        point = trial
        ridge /= _RIDGE_DIVISOR
        if point.has_diverged:
            status = DIVERGED
            break
    record = SearchRecord(n_iter=n_iter).failed(status)
    return SearchEnd(point, np.zeros_like(point.theta), record)


def minimize_roughly(
    point: Point, bounds: np.ndarray, max_iter: int
) -> SearchEnd[Point]:
    """Come as near to the optimum as single precision can tell."""
    return minimize(point, bounds, _ROUGH_TOL, max_iter, shortest=ROUGH_STEP)


def approach(
    start: Callable[[], Point | None],
    search: Callable[[Point, np.ndarray, int], SearchEnd[Point]],
    bounds: np.ndarray,
    max_iter: int,
) -> tuple[Point | None, int]:
    """Search from a point in single precision, and evaluate its end in double.

    Return that point and the number of iterations; None and zero if anything fails, as
    it does when single precision overflows.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        point = start()
        if point is None:
            return None, 0
        end = search(point, bounds, max_iter)
        precise = end.point.moved(end.step, precise=True)
        if precise is not None:
            return precise, end.record.n_iter
    return None, 0


def finish(end: SearchEnd[Point]) -> Point:
    """Take the step that a search left, unless it does harm."""
    if not end.step.any():
        return end.point
    return if_better(end.point, end.step) or end.point


def if_better(point: Point, step: np.ndarray) -> Point | None:
    """Return the point after a step, unless it fails or its objective is higher."""
    trial = point.moved(step)
    if trial is not None and trial.objective <= point.objective * (1 + _ROUNDING):
        return trial
    return None


class _Quadratic:
    """The objective around a point, in the parameters that no bound holds."""

    def __init__(self, point: Iterate, bounds: np.ndarray) -> None:
        self._step_limit = point.step_limit
        self._room_below, self._room_above = bounds - point.theta
        gradient = point.moments @ point.jacobian
        gauss_newton = point.jacobian.T @ point.jacobian

        # A parameter is free if it has room to move downhill. Scale those by sqrt(D).
        room = np.where(gradient > 0, self._room_below, self._room_above)
        is_free = np.abs(room) > _ROUNDING
        diagonal = gauss_newton.diagonal()
        scale = np.sqrt(diagonal + _LEAST_SCALE * diagonal.mean() + _FLAT)
        basis = np.diag(1 / scale)[:, is_free]
        gauss_newton = basis.T @ gauss_newton @ basis
        curvature = basis.T @ point.curvature @ basis

        # If H is not positive definite, drop the negative eigenvalues of S.
        values, vectors = np.linalg.eigh(gauss_newton + curvature)
        if not (values > 0).all():
            values, vectors = np.linalg.eigh(curvature)
            convex_part = vectors * np.maximum(values, 0) @ vectors.T
            values, vectors = np.linalg.eigh(gauss_newton + convex_part)

        # Along the eigenvectors of H, the step for any ridge is a division.
        self._eigenvalues = np.maximum(values, _FLAT)
        self._axes = basis @ vectors
        self._gradient = gradient @ self._axes
        self.gain = self._gradient @ (self._gradient / self._eigenvalues)

    def step(self, ridge: float) -> np.ndarray:
        """Return the step, cut to the point's step limit and to the bounds."""
        step = -self._axes @ (self._gradient / (self._eigenvalues + ridge))
        step /= np.abs(step / self._step_limit).max(initial=1.0)
        return np.minimum(np.maximum(step, self._room_below), self._room_above)


def _damped_step(
    point: Point, quadratic: _Quadratic, ridge: float, shortest: float
) -> tuple[Point | None, float]:
    """Raise the ridge until a step lowers the objective; return its end and ridge."""
    refused = np.full_like(point.theta, np.inf)
    for _ in range(_MAX_TRIALS):
        step = quadratic.step(ridge)
        length = np.abs(step).max()
        is_another = np.abs(step - refused).max() > _ANOTHER_STEP * length
        if length > shortest and is_another:
            trial = if_better(point, step)
            if trial is not None:
                return trial, ridge
            refused = step
        ridge = max(_RIDGE_MULTIPLIER * ridge, _LEAST_RIDGE)
    return None, ridge
