"""What a least-squares Hessian has beyond Gauss-Newton's, learnt from the steps taken.

After a step ``s``, that part ``S`` should satisfy ``S s = (G - G_before)' g``. Far from
the optimum, ``S`` is first shrunk and then changed as little as possible (Dennis, Gay
and Welsch, 1981). Near it ``S`` is all but constant, and the symmetric update of rank
one keeps what earlier steps have shown (Nocedal and Wright, 2006, section 6.2).
"""

from typing import NamedTuple

import numpy as np

# Speed only: these shape the steps, and not where they end.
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
        step = self.step
        curvature = self.curvature
        wanted = (jacobian - self.jacobian).T @ moments

        # Near the optimum: S + e e' / (e's), for the error e in the secant condition.
        error = wanted - curvature @ step
        least = _LEAST_COSINE * np.linalg.norm(error) * np.linalg.norm(step)
        if np.abs(step).max() < _NEAR and abs(error @ step) > least:
            return curvature + np.outer(error, error / (error @ step))

        # Elsewhere the update needs an objective that curves upward along the step.
        gradient_change = jacobian.T @ moments - self.jacobian.T @ self.moments
        along_step = gradient_change @ step
        if along_step <= 0:
            return curvature

        # Shrink S if it overstates the curvature that the step has met.
        predicted = abs(step @ curvature @ step)
        observed = abs(step @ wanted)
        if predicted > observed:
            curvature = curvature * (observed / predicted)

        # S + e v' + v e' - (e's) v v', with v the gradient's change, scaled to v's = 1.
        error = wanted - curvature @ step
        direction = gradient_change / along_step
        update = np.outer(error - (error @ step) / 2 * direction, direction)
        return curvature + update + update.T
