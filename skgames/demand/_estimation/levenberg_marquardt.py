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
from typing import Protocol, Self, TypeVar

import numpy as np

from ..._numerics.multistart import SearchRecord
from .solution import DIVERGED

_FIRST_RIDGE, _LEAST_RIDGE = 1e-2, 1e-6  # the latter, after a step that failed
_SHRINK, _GROW, _MAX_TRIALS = 5.0, 4.0, 30
_ANOTHER_STEP = 0.5  # a step that differs by less from a refused one is not tried
_FLAT = 1e-12  # the least curvature in any direction, after scaling
_LEAST_SCALE = 1e-3  # of an entry of D, relative to their mean
_ROUNDING = 1e-12  # of the objective, relative to its value
_ROUGH_TOL, ROUGH_STEP = 1e-3, 3e-3  # single precision cannot judge less


class Domain(Protocol):
    """Where a search may go."""

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest values of the first parameters, in two rows."""

    def diverges(self, theta: np.ndarray) -> bool:
        """Tell whether the search has run away."""


class Iterate(ABC):
    """The moments at one value of the parameters ``theta`` that are searched over."""

    def __init__(self, theta: np.ndarray, moments: np.ndarray) -> None:
        self.theta, self.moments = theta, moments
        self.objective = float(moments @ moments)

    @property
    def reach(self) -> np.ndarray:
        """The most that one step may move each parameter."""
        return 1 + np.abs(self.theta).max()

    @property
    @abstractmethod
    def jacobian(self) -> np.ndarray:
        """The derivative of the moments."""

    @property
    @abstractmethod
    def curvature(self) -> np.ndarray:
        """What half the objective's Hessian has beyond Gauss-Newton's."""

    @abstractmethod
    def moved(self, step: np.ndarray, precise: bool = False) -> Self | None:
        """Evaluate another point, or fail; with ``precise``, in double precision."""


Point = TypeVar("Point", bound=Iterate)


def minimise_roughly(
    point: Point, domain: Domain, max_iter: int
) -> tuple[Point, np.ndarray, int]:
    """Return a point near the optimum, the step left, and the number of iterations."""
    end, step, record = minimise(point, domain, _ROUGH_TOL, max_iter, ROUGH_STEP)
    return end, step, record.n_iter


def approach(
    start: Callable[[], Point | None],
    search: Callable[[Point, Domain, int], tuple[Point, np.ndarray, int]],
    domain: Domain,
    max_iter: int,
) -> tuple[Point | None, int]:
    """Search from a point in single precision; return the end in double, if any.

    The number of iterations comes second.
    """
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):  # of an overflow
        if (point := start()) is not None:
            end, step, n_iter = search(point, domain, max_iter)
            if (precise := end.moved(step, precise=True)) is not None:
                return precise, n_iter
    return None, 0


def minimise(
    point: Point, domain: Domain, tol: float, max_iter: int, shortest: float = 0.0
) -> tuple[Point, np.ndarray, SearchRecord]:
    """Minimise the objective over ``theta``.

    Return the last point evaluated, and the small step that is left from it. No step
    under ``shortest`` is tried.
    """
    bounds = np.outer([-np.inf, np.inf], np.ones_like(point.theta))
    bounds[:, : domain.bounds.shape[1]] = domain.bounds
    ridge, status = _FIRST_RIDGE, "iteration limit"
    for n_iter in range(1, max_iter + 1):
        quadratic = _Quadratic(point, bounds)
        if (gain := 100 * quadratic.gain / (1 + point.objective)) <= tol:
            return point, quadratic.step(0.0), SearchRecord(n_iter=n_iter)
        if n_iter == 1 and gain <= _ROUGH_TOL:
            ridge = 0.0  # a start so near the optimum needs none
        refused = np.full_like(point.theta, np.inf)
        for _ in range(_MAX_TRIALS):
            step = quadratic.step(ridge)
            length, change = np.abs(step).max(), np.abs(step - refused).max()
            if length > shortest and change > _ANOTHER_STEP * length:
                if (trial := if_better(point, step)) is not None:
                    break
                refused = step
            ridge = max(_GROW * ridge, _LEAST_RIDGE)
        else:
            status = "no step improves the fit"
            break
        point, ridge = trial, ridge / _SHRINK
        if domain.diverges(point.theta):
            status = DIVERGED
            break
    return point, 0 * point.theta, SearchRecord(n_iter=n_iter).failed(status)


def finish(point: Point, step: np.ndarray) -> Point:
    """Take the step that ``minimise`` left, unless it does harm."""
    return (if_better(point, step) if step.any() else None) or point


def if_better(point: Point, step: np.ndarray) -> Point | None:
    """Return the point after a step, unless it fails or its objective is higher."""
    trial, ceiling = point.moved(step), point.objective * (1 + _ROUNDING)
    return trial if trial is not None and trial.objective <= ceiling else None


class _Quadratic:
    """The objective around a point, in the parameters that no bound holds."""

    def __init__(self, point: Iterate, bounds: np.ndarray) -> None:
        self._reach, self._room = point.reach, bounds - point.theta
        jacobian = point.jacobian
        gradient, gauss_newton = point.moments @ jacobian, jacobian.T @ jacobian
        diagonal = gauss_newton.diagonal()
        scale = np.sqrt(diagonal + _LEAST_SCALE * diagonal.mean() + _FLAT)
        room = np.where(gradient > 0, *self._room)
        free = np.abs(room) > _ROUNDING
        basis = np.diag(1 / scale)[:, free]
        gauss_newton, rest = basis.T @ [gauss_newton, point.curvature] @ basis
        values, vectors = np.linalg.eigh(gauss_newton + rest)
        if not (values > 0).all():
            values, vectors = np.linalg.eigh(rest)
            convex = vectors * np.maximum(values, 0) @ vectors.T
            values, vectors = np.linalg.eigh(gauss_newton + convex)
        self._values, self._axes = np.maximum(values, _FLAT), basis @ vectors
        self._along = gradient @ self._axes
        self.gain = self._along @ (self._along / self._values)

    def step(self, ridge: float) -> np.ndarray:
        """Return the step, cut to the point's reach and to the bounds."""
        step = -self._axes @ (self._along / (self._values + ridge))
        step /= np.abs(step / self._reach).max(initial=1.0)
        return np.minimum(np.maximum(step, self._room[0]), self._room[1])
