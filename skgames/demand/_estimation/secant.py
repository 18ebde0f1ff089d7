"""What a least-squares Hessian has beyond Gauss-Newton's, learnt from the steps taken.

After a step ``s``, that part ``S`` should satisfy ``S s = (G - G_before)' g``. Far from
the optimum, ``S`` is first shrunk and then changed as little as possible (Dennis, Gay
and Welsch, 1981). Near it ``S`` is all but constant, and the symmetric update of rank
one keeps what earlier steps have shown (Nocedal and Wright, 2006, section 6.2).
"""

from typing import NamedTuple

import numpy as np

_NEAR = 0.1  # a shorter step is taken to be near the optimum
_LEAST_COSINE = 0.03  # of the step and the error; below it, rank one is unstable


class Secant(NamedTuple):
    """A step, with the moments, their Jacobian and ``S`` at its start."""

    step: np.ndarray
    moments: np.ndarray
    jacobian: np.ndarray
    curvature: np.ndarray

    def updated(self, moments: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Return ``S`` at the end of the step, given the moments and Jacobian there."""
        step, matrix = self.step, self.curvature
        wanted = (jacobian - self.jacobian).T @ moments
        error = wanted - matrix @ step
        least = _LEAST_COSINE * np.linalg.norm(error) * np.linalg.norm(step)
        if np.abs(step).max() < _NEAR and abs(error @ step) > least:
            return matrix + np.outer(error, error / (error @ step))
        change = jacobian.T @ moments - self.jacobian.T @ self.moments
        if (along := change @ step) <= 0:
            return matrix
        if (predicted := abs(step @ matrix @ step)) > abs(step @ wanted):
            matrix = matrix * (abs(step @ wanted) / predicted)
        error, change = wanted - matrix @ step, change / along
        update = np.outer(error - (error @ step) / 2 * change, change)
        return matrix + update + update.T
