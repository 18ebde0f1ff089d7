"""The record of one search for a fixed point, and why plain iteration failed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._input import check_number
from ._protocol import FixedPointProblem, SolverResult

NOT_FINITE = "the mapping returned non-finite values"

_OVERFLOWS = 1e150  # a residual whose square is no longer finite

# These choose the words for a failure, and change no result.
_GROWTH = 2.0  # a residual that grows by more, twice running, diverges
_ROUGH_CYCLE = 0.1  # iterates that repeat within this share of a step may be a cycle
_STEADY = 1e-3  # two rates that differ by a smaller share are one geometric rate
_SHRINKING = -0.01  # a rate under this is convergence, unless it is slowing down
_NOT_SLOWING = 0.8  # the share of its earlier rate that such a residual keeps
_FAST = -0.04  # a rate under this is convergence in any case


class Point(NamedTuple):
    """A flattened iterate, with ``x - mapping(x)`` and its largest entry."""

    x: NDArray[np.float64]
    residual: NDArray[np.float64]
    violation: float

    @property
    def merit(self) -> float:
        """The residual's squared length, which line searches lower."""
        if not self.violation < _OVERFLOWS:
            return np.inf
        return float(self.residual @ self.residual)


class Run:
    """One search: evaluates the mapping inside the box and keeps the record."""

    def __init__(
        self, problem: FixedPointProblem, x0: ArrayLike, tol: float, max_iter: int
    ) -> None:
        check_number(tol, "tol", 0)
        check_number(max_iter, "max_iter", 0, integer=True)
        start = np.asarray(x0, dtype=float)
        if not np.isfinite(start).all():
            raise ValueError("x0 holds NaN or inf. Start from a finite point.")
        self.mapping = problem.mapping
        self.shape = start.shape
        self.lower = np.broadcast_to(problem.lower, self.shape).ravel()
        self.upper = np.broadcast_to(problem.upper, self.shape).ravel()
        self.tol = tol
        self.max_iter = max_iter
        self.n_eval = 0
        self.point = self.evaluate(start.ravel())
        self.best = self.point
        self.history = [self.point.violation]

    def evaluate(self, x: NDArray[np.float64]) -> Point:
        """Apply the mapping at the point of the box that is nearest to ``x``."""
        x = np.minimum(np.maximum(x, self.lower), self.upper)
        image = np.asarray(self.mapping(x.reshape(self.shape).copy()), dtype=float)
        self.n_eval += 1
        if image.shape != self.shape:
            raise ValueError(
                f"The mapping took shape {self.shape} to shape {image.shape}. "
                "It must return an array shaped like its argument."
            )
        residual = x - image.ravel()
        violation = float(np.abs(residual).max(initial=0.0))
        return Point(x, residual, violation if np.isfinite(violation) else np.inf)

    def accept(self, point: Point) -> None:
        """Make ``point`` the next iterate."""
        self.point = point
        self.history.append(point.violation)
        if point.violation < self.best.violation:
            self.best = point

    @property
    def unfinished(self) -> bool:
        """Whether another step is both needed and allowed."""
        in_budget = len(self.history) <= self.max_iter
        return in_budget and self.tol < self.point.violation < np.inf

    def result(self, point: Point, failure: str | None = None) -> SolverResult:
        """Report ``point``. ``failure`` says why it is no fixed point, if we know."""
        converged = bool(np.isfinite(point.violation) and point.violation <= self.tol)
        if converged:
            status = "converged"
        elif np.isinf(point.violation):
            status = NOT_FINITE
        else:
            status = failure or f"no fixed point within max_iter={self.max_iter}"
        return SolverResult(
            x=point.x.reshape(self.shape),
            converged=converged,
            status=status,
            n_iter=len(self.history) - 1,
            violation=point.violation,
            n_eval=self.n_eval,
            history=tuple(self.history),
        )


def period(points: Sequence[Point], closeness: float) -> int | None:
    """Give the shortest lag at which the iterates all repeat, relative to a step."""
    near = closeness * np.abs(points[-1].x - points[-2].x).max()
    for lag in range(2, len(points) // 2 + 1):
        latest_first = range(len(points) - 1, lag - 1, -1)
        gaps = (np.abs(points[k].x - points[k - lag].x).max() for k in latest_first)
        if all(gap < near for gap in gaps):
            return lag
    return None


def diagnose(points: Sequence[Point], history: Sequence[float]) -> str | None:
    """Say why iteration ran out of steps, from where its residuals are heading."""
    # Cut the last half of the history into three spans, and take the worst residual of
    # each. Their length is even, so that a cycle of two weighs alike in all.
    span = 2 * (len(history) // 12)
    if span == 0 or not 0 < history[-1] < np.inf:
        return None
    first = max(history[-3 * span : -2 * span])
    middle = max(history[-2 * span : -span])
    last = max(history[-span:])
    if last > _GROWTH * middle and middle > _GROWTH * first:
        return "divergence: the residual keeps growing"

    # A cycle can narrow for a long time too, but less and less, or hardly at all.
    # Convergence is geometric: the logarithm of the residual falls at a steady rate.
    lag = period(points, closeness=_ROUGH_CYCLE)
    earlier_rate = np.log(middle / first) / span
    rate = np.log(last / middle) / span
    is_geometric = abs(rate - earlier_rate) < _STEADY * abs(rate)
    keeps_pace = rate < _SHRINKING and rate < _NOT_SLOWING * earlier_rate
    falls_without_cycling = lag is None and earlier_rate < 0
    if rate < 0 and (
        is_geometric or keeps_pace or rate < _FAST or falls_without_cycling
    ):
        return (
            f"slow convergence: the residual shrinks by a factor of {np.exp(rate):.4f} "
            "an iteration, so a larger max_iter may be enough"
        )
    if lag is None:
        return "no convergence: the residual has stopped shrinking"
    return f"cycle of period {lag}"
