"""Long steps towards the optimum, from the second derivatives of every moment.

Newton's method expands the objective to second order. Here the moments are expanded
instead, ``g + G s + H[s, s] / 2``, and a step minimises the sum of their squares within
a box. Mean utilities are nearly quadratic in the spread of tastes, so this holds much
further out, and fewer points are evaluated.

A step that meets the side of the box is not trusted: the other parameters would make up
for the one held back, and lead to a worse optimum. In its place, and in that of a step
that does not lower the objective, comes one of ``levenberg_marquardt``.

Source: the tensor-Newton method of Gould, Rees and Scott (2019), *Computational
Optimization and Applications* 73, with a box where they have a penalty.
"""

from abc import abstractmethod
from typing import TypeVar

import numpy as np

from ..._numerics.multistart import SearchRecord
from .levenberg_marquardt import (
    ROUGH_STEP,
    Iterate,
    SearchEnd,
    if_better,
    minimize,
    minimize_roughly,
)

# Speed only: Levenberg and Marquardt's method always has the last word.
_INSIDE = 0.999  # of the step limit; a longer step has met the side of the box
_STEP_TOL = 1e-5  # of the search for a step
_STEP_MAX_ITER = 30


class Curved(Iterate):
    """A point that knows the second derivatives of each moment."""

    @property
    @abstractmethod
    def hessians(self) -> np.ndarray:
        """The second derivatives, of shape (n_moments, n_theta, n_theta)."""


Point = TypeVar("Point", bound=Curved)


def tensor_search(point: Point, bounds: np.ndarray, max_iter: int) -> SearchEnd[Point]:
    """Come as near to the optimum as single precision can tell."""
    for n_iter in range(1, max_iter + 1):
        step = _tensor_step(point, bounds)
        length = np.abs(step).max()
        if length <= ROUGH_STEP:
            return SearchEnd(point, step, SearchRecord(n_iter=n_iter))

        trial = None
        if length < _INSIDE * point.step_limit:
            trial = if_better(point, step)
        if trial is None:  # The tensor step failed: try one damped Newton step.
            trial = minimize_roughly(point, bounds, max_iter=1).point
        if trial is point:  # Neither step lowered the objective.
            break
        point = trial
        if point.has_diverged:
            break
    record = SearchRecord(n_iter=n_iter).failed("the tensor steps stopped short")
    return SearchEnd(point, np.zeros_like(point.theta), record)


def _tensor_step(point: Curved, bounds: np.ndarray) -> np.ndarray:
    """Minimise the expansion around a point, within its step limit and the bounds."""
    sides = [point.theta - point.step_limit, point.theta + point.step_limit]
    box = np.clip(sides, bounds[0], bounds[1])
    start = _Expansion(point, np.zeros_like(point.theta))
    end = minimize(start, box, _STEP_TOL, _STEP_MAX_ITER)
    return end.point.step + end.step


class _Expansion(Iterate):
    """The moments after a ``step`` from ``centre``, to second order."""

    def __init__(self, centre: Curved, step: np.ndarray) -> None:
        self._centre = centre
        self.step = step
        self._jacobian_change = centre.hessians @ step
        change = (centre.jacobian + self._jacobian_change / 2) @ step
        super().__init__(centre.theta + step, centre.moments + change)

    @property
    def jacobian(self) -> np.ndarray:
        return self._centre.jacobian + self._jacobian_change

    @property
    def curvature(self) -> np.ndarray:
        return self._centre.hessians.T @ self.moments

    def moved(self, step: np.ndarray, precise: bool = False) -> "_Expansion":
        return _Expansion(self._centre, self.step + step)
