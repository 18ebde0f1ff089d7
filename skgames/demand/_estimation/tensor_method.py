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
from typing import NamedTuple, TypeVar

import numpy as np

from .levenberg_marquardt import (
    ROUGH_STEP,
    Domain,
    Iterate,
    if_better,
    minimise,
    minimise_roughly,
)

_INSIDE = 0.999  # of the reach; a longer step has met the side of the box
_TOL, _MAX_ITER = 1e-5, 30  # of the search for a step


class Curved(Iterate):
    """A point that knows the second derivatives of each moment."""

    @property
    @abstractmethod
    def hessians(self) -> np.ndarray:
        """The second derivatives, of shape (n_moments, n_theta, n_theta)."""


Point = TypeVar("Point", bound=Curved)


def leap(point: Point, domain: Domain, max_iter: int) -> tuple[Point, np.ndarray, int]:
    """Return a point near the optimum, the step left, and the number of iterations."""
    for n_iter in range(1, max_iter + 1):
        step = _tensor_step(point, domain)
        if (length := np.abs(step).max()) <= ROUGH_STEP:
            return point, step, n_iter
        trial = if_better(point, step) if length < _INSIDE * point.reach else None
        if (trial := trial or minimise_roughly(point, domain, 1)[0]) is point:
            break
        if domain.diverges((point := trial).theta):
            break
    return point, 0 * point.theta, n_iter


def _tensor_step(point: Curved, domain: Domain) -> np.ndarray:
    ends = [point.theta - point.reach, point.theta + point.reach]
    box, start = _Box(np.clip(ends, *domain.bounds)), _Expansion(point, 0 * point.theta)
    end, rest, _ = minimise(start, box, _TOL, _MAX_ITER)
    return end.step + rest


class _Box(NamedTuple):
    bounds: np.ndarray

    def diverges(self, theta: np.ndarray) -> bool:
        return False


class _Expansion(Iterate):
    """The moments after a ``step`` from ``centre``, to second order."""

    def __init__(self, centre: Curved, step: np.ndarray) -> None:
        self._centre, self.step, self._turn = centre, step, centre.hessians @ step
        change = (centre.jacobian + self._turn / 2) @ step
        super().__init__(centre.theta + step, centre.moments + change)

    @property
    def jacobian(self) -> np.ndarray:
        return self._centre.jacobian + self._turn

    @property
    def curvature(self) -> np.ndarray:
        return self._centre.hessians.T @ self.moments

    def moved(self, step: np.ndarray, precise: bool = False) -> "_Expansion":
        return _Expansion(self._centre, self.step + step)
