"""Maximisation of a log-likelihood within a box, by a quasi-Newton method.

Each step maximises a quadratic model within the box, and is shortened until the fit
improves. The model's curvature starts at the information matrix and follows Powell's
damped BFGS update. The search stops when the step is shorter than ``tol`` standard
errors. A linear restriction enters as a stiff quadratic penalty.

Source: Nocedal and Wright (2006), *Numerical Optimization*, sections 17.1 and 18.3.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..._numerics.newton import Direction, NewtonResult, damped_newton

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # value and gradient
# Other coordinates of a point, and their Jacobian in z.
Chart = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# These only change the path of a search.
MAX_STEP = 2.0  # in z
_DAMPING = 0.2  # an update keeps at least this share of the curvature along its step
_ROUNDING = 1e-14  # of a log-likelihood, relative to its size
_FLOOR = 1e-13  # added to the curvature, relative to its trace


class Iterate(NamedTuple):
    """A point, the log-likelihood and its gradient there, and minus its Hessian."""

    z: np.ndarray
    value: float
    gradient: np.ndarray
    curvature: np.ndarray

    @classmethod
    def at(cls, function: Objective, z: np.ndarray, curvature: np.ndarray) -> "Iterate":
        """Evaluate ``function`` at ``z``."""
        value, gradient = function(z)
        return cls(z, value, gradient, curvature)


class Penalty(NamedTuple):
    """Half the square of ``row @ z - target``, taken off the log-likelihood."""

    row: np.ndarray
    target: float


def maximize_in_box(
    function: Objective,
    start: Iterate,
    box: tuple[np.ndarray, np.ndarray],
    *,
    tol: float,
    max_iter: int,
    penalty: Penalty | None = None,
    max_step: float = MAX_STEP,
    noise: float = 0.0,
    chart: Chart | None = None,
) -> NewtonResult[Iterate]:
    """Maximise ``function``, less any penalty, from ``start``.

    A step may lower the function by ``noise``, the error of its quadrature. A ``chart``
    gives coordinates in which the curvature changes more slowly than in ``z``.
    """
    lower, upper = box
    if penalty is None:
        penalty = Penalty(np.zeros(len(start.z)), 0.0)
    row, target = penalty

    def loss(point: Iterate) -> float:
        return (row @ point.z - target) ** 2 / 2 - point.value

    def direction(point: Iterate) -> Direction:
        gradient = (row @ point.z - target) * row - point.gradient
        hessian = point.curvature + np.outer(row, row)
        step = _box_step(gradient, hessian, lower - point.z, upper - point.z)
        length = max_step / abs(step).max(initial=max_step)
        return Direction(gradient, step, length=length)

    def move(point: Iterate, step: np.ndarray) -> Iterate:
        z = np.clip(point.z + step, lower, upper)
        value, gradient = function(z)
        if chart is None:
            curvature = _updated(
                point.curvature, z - point.z, point.gradient - gradient
            )
        else:
            curvature = _updated_in_chart(chart, point, z, gradient)
        return Iterate(z, value, gradient, curvature)

    slack = _ROUNDING * abs(start.value) + noise
    return damped_newton(
        start, loss, direction, move, tol=tol, max_iter=max_iter, slack=slack
    )


def _box_step(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Minimise a convex quadratic in a box, as a bounded least-squares problem."""
    # Factor the Hessian as R'R.
    floor = _FLOOR * abs(np.trace(hessian))
    try:
        root = linalg.cholesky(
            hessian + floor * np.eye(len(hessian)), check_finite=False
        )
    except linalg.LinAlgError:  # rounding has cost an update its definiteness
        values, vectors = np.linalg.eigh(hessian)
        root = np.linalg.qr(np.sqrt(abs(values) + floor)[:, None] * vectors.T, mode="r")

    # If Newton's step s leaves the box, take the x within it of least |R (x - s)|.
    step = -linalg.cho_solve((root, False), gradient, check_finite=False)
    if ((lower <= step) & (step <= upper)).all():
        return step
    return optimize.lsq_linear(root, root @ step, (lower, upper), method="bvls").x


def _updated_in_chart(
    chart: Chart, before: Iterate, z: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """Update the curvature in the chart's coordinates w, and carry it back to ``z``.

    With J = dw / dz, a gradient in z is J' times that in w, and a curvature J' B J.
    """
    w_before, jacobian_before = chart(before.z)
    w, jacobian = chart(z)
    inverse = np.linalg.inv(jacobian_before)
    curvature = inverse.T @ before.curvature @ inverse
    change = before.gradient @ inverse - np.linalg.solve(jacobian.T, gradient)
    return jacobian.T @ _updated(curvature, w - w_before, change) @ jacobian


def _updated(curvature: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return ``B + yy' / s'y - Bss'B / s'Bs``, for the step s and gradient change y."""
    predicted = curvature @ step
    modelled = step @ predicted
    observed = step @ change
    if not (modelled > 0 and np.isfinite(observed)):
        return curvature

    # Powell's damping mixes y with Bs, so that B stays positive definite.
    if observed < _DAMPING * modelled:
        share = (1 - _DAMPING) * modelled / (modelled - observed)
        change = share * change + (1 - share) * predicted
        observed = _DAMPING * modelled
    gain = np.outer(change, change) / observed
    return curvature + gain - np.outer(predicted, predicted) / modelled
