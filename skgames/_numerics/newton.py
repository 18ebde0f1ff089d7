r"""Damped Newton method for a smooth loss :math:`f`.

Each iteration takes the step :math:`s = -H^{-1} g`, with the gradient :math:`g` and
a positive definite stand-in :math:`H` for the Hessian, and shortens it until Armijo's
condition :math:`f(x + s) < f(x) + c\,g's` holds. The search stops when the Newton
decrement :math:`\lambda = \sqrt{-g's}` is under a tolerance. For minus a
log-likelihood, :math:`\lambda` is the step's length in standard errors.

Source: Nocedal and Wright (2006), *Numerical Optimization*, sections 3.1 and 3.4.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import linalg

from .multistart import SearchRecord

Point = TypeVar("Point")

_ARMIJO = 0.1  # c: the share of the predicted fall that a step must achieve
_MAX_BACKTRACKS = 40  # so many halvings leave 1e-12 of a step, which is then given up
_EIGENVALUE_FLOOR = 1e-10  # of a repaired Hessian, relative to its largest


class Direction(NamedTuple):
    """The gradient at a point, and the step to try from it.

    A search never stops at a point where ``may_stop`` is False, such as a saddle.
    ``length`` is the fraction of the step to try first.
    """

    gradient: np.ndarray
    step: np.ndarray
    may_stop: bool = True
    length: float = 1.0


@dataclass(frozen=True)
class NewtonResult(SearchRecord, Generic[Point]):
    """The last point, and the direction from it that was not taken.

    After ``max_iter`` steps, it is the direction of the last one.
    """

    point: Point
    direction: Direction


def damped_newton(
    point: Point,
    loss: Callable[[Point], float],
    direction: Callable[[Point], Direction],
    move: Callable[[Point, np.ndarray], Point | None],
    *,
    tol: float,
    max_iter: int,
    slack: float = 0.0,
    shrink: float = 0.5,
) -> NewtonResult[Point]:
    """Minimise ``loss`` from ``point``, until the decrement is under ``tol``.

    A point is whatever the model keeps of an evaluation. ``move(point, step)``
    evaluates the next one, or returns None if it cannot. ``slack`` is the rounding
    error of the loss, and ``shrink`` the factor that shortens a refused step.
    """
    for n_iter in range(1, max_iter + 1):
        proposal = direction(point)
        squared_decrement = -proposal.gradient @ proposal.step
        if proposal.may_stop and squared_decrement < tol**2:
            return NewtonResult(point, proposal, n_iter=n_iter)

        # Shorten the step until it meets Armijo's condition.
        step = proposal.length * proposal.step
        ceiling = loss(point) + slack
        for _ in range(_MAX_BACKTRACKS):
            trial = move(point, step)
            required_change = _ARMIJO * (proposal.gradient @ step)
            if trial is not None and loss(trial) < ceiling + required_change:
                break
            step = shrink * step
        else:
            status = "no step improves the fit"
            return NewtonResult(
                point, proposal, converged=False, status=status, n_iter=n_iter
            )
        point = trial

    status = f"reached max_iter={max_iter}"
    return NewtonResult(
        point, proposal, converged=False, status=status, n_iter=max_iter
    )


def newton_direction(
    gradient: np.ndarray,
    hessian: np.ndarray,
    scale: np.ndarray | float = 1.0,
    floor: float = 0.0,
) -> Direction:
    """Return Newton's step, turned downhill wherever the loss is not convex.

    There the eigenvalues of ``hessian / outer(scale, scale)`` are replaced by their
    absolute values, at least ``floor``, and ``may_stop`` is False.
    """
    if not np.isfinite(hessian).all():  # a step of zero would pass for convergence
        return Direction(gradient, -gradient, may_stop=False)

    # A Cholesky solve succeeds exactly where the Hessian is positive definite.
    _, step, indefinite = linalg.lapack.dposv(hessian, -gradient)
    if not indefinite:
        return Direction(gradient, step)

    # Otherwise repair its eigenvalues: the step is -V diag(1 / |values|) V' g.
    values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
    values = np.abs(values)
    values = np.maximum(values, max(floor, _EIGENVALUE_FLOOR * values.max()))
    step = -vectors @ (vectors.T @ (gradient / scale) / values) / scale
    return Direction(gradient, step, may_stop=False)
