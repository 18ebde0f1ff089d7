"""Long steps towards the optimum, from the second derivatives of every moment.

Newton's method expands the objective to second order. Here the moments are expanded
instead, ``g + G s + H[s, s] / 2``, and a step minimises the sum of their squares within
a box. Mean utilities are nearly quadratic in the spread of tastes, so this holds much
further out, and about half as many points are evaluated. The box shrinks after a step
that does not lower the objective.

Source: the tensor-Newton method of Gould, Rees and Scott (2019), *Computational
Optimization and Applications* 73, with a box where they have a penalty.
"""

from abc import abstractmethod
from typing import NamedTuple, TypeVar

import numpy as np

from .levenberg_marquardt import ROUGH_STEP, Domain, Iterate, if_better, minimise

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
    radius = point.reach
    for n_iter in range(1, max_iter + 1):
        box = _Box(
            np.clip([point.theta - radius, point.theta + radius], *domain.bounds)
        )
        start = _Expansion(point, 0 * point.theta)
        end, rest, _ = minimise(start, box, _TOL, _MAX_ITER)
        step = end.step + rest
        if not (length := np.abs(step).max()) > ROUGH_STEP:
            return point, step, n_iter
        if (trial := if_better(point, step)) is None:
            radius = length / 2
        else:
            point, radius = trial, min(2 * radius, trial.reach)
            if domain.diverges(point.theta):
                break
    return point, 0 * step, n_iter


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
