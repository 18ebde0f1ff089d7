"""The constrained program behind the estimate, its bounds and its confidence set.

The variables are ``x = (delta, beta, sigma, g)``. The moments ``g`` are tied to the
others by a linear equation, and the log shares stay within their bounds. Written in
``delta``, nothing but the shares is nonlinear, and the Hessian is block diagonal with
a thin border.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple

import numpy as np

from .._data.share_bounds import LogBounds
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .._model.shares import Hessian
from .solution import Solution

MomentRule = Literal["zero", "free", "ball"]


@dataclass(frozen=True)
class TieBreak:
    """Minus the log posterior: multinomial counts, and normal ``xi``."""

    counts: np.ndarray
    mean: np.ndarray
    precision: float


@dataclass(frozen=True)
class Program:
    """Minimise ``tie_break - direction @ theta``, plus ``g @ g / 2`` if g is free.

    ``moments`` holds ``g`` at zero, leaves it free, or keeps it in the unit ball.
    Where ``signs`` is not zero, ``sigma`` must have that sign or be zero; it also keeps
    the model's own bounds.
    ``accuracy`` is the error in the objective that is tolerated, in units of ``tol``.
    """

    model: ShareModel
    linear: IVRegression
    bounds: LogBounds | None
    moments: MomentRule
    tie_break: TieBreak | None = None
    direction: np.ndarray | None = None
    signs: np.ndarray | float = 0.0
    fix_theta: bool = False
    accuracy: float = 1.0

    @cached_property
    def parts(self) -> tuple[slice, slice, slice, slice]:
        """Where ``delta``, ``beta``, ``sigma`` and ``g`` are in ``x``."""
        n_rows, n_beta = self.linear.x.shape
        sizes = [n_rows, n_beta, self.model.n_sigma, self.linear.instruments.shape[1]]
        delta, beta, sigma, g = map(
            slice, accumulate([0, *sizes[:-1]]), accumulate(sizes)
        )
        return delta, beta, sigma, g

    @cached_property
    def sigma_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest values of ``sigma``; none where it is fixed."""
        lower, upper = self.model.bounds
        lower = np.where(self.signs > 0, np.maximum(lower, 0.0), lower)
        upper = np.where(self.signs < 0, np.minimum(upper, 0.0), upper)
        is_free = self.free[self.parts[2]]
        return np.where(is_free, lower, -np.inf), np.where(is_free, upper, np.inf)

    @cached_property
    def beta_bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The user's bounds on free coefficients, as ``rows @ beta >= least``."""
        lower, upper = self.linear.bounds
        rows = np.vstack([self.linear.to_user, -self.linear.to_user])
        least = np.concatenate([lower, -upper])
        applies = np.isfinite(least) & np.tile(lower < upper, 2) & (not self.fix_theta)
        lengths = np.linalg.norm(rows[applies], axis=1)
        return rows[applies] / lengths[:, None], least[applies] / lengths

    @cached_property
    def free(self) -> np.ndarray:
        """Which variables may move."""
        _, beta, sigma, g = self.parts
        free = np.ones(g.stop, dtype=bool)
        free[beta] = ~(self.linear.is_fixed | self.fix_theta)
        free[sigma] = ~(self.model.is_fixed | self.fix_theta)
        free[g] = self.moments != "zero"
        return free

    @cached_property
    def moment_jacobian(self) -> np.ndarray:
        """The derivative of the moment equation in ``(beta, sigma, g)``."""
        loadings = self.linear.loadings
        zeros = np.zeros((len(loadings), self.model.n_sigma))
        return np.hstack([-loadings, zeros, -np.eye(len(loadings))])

    def diverges(self, x: np.ndarray) -> bool:
        """Tell whether a search has let the spread of tastes run away."""
        delta, _, sigma, _ = (x[part] for part in self.parts)
        return not self.fix_theta and self.model.diverges(sigma, delta)

    def pack(self, point: Solution) -> np.ndarray:
        """Return the variables at a point."""
        g = self.linear.moments(point.delta, point.beta) * (self.moments != "zero")
        return np.concatenate([point.delta, point.theta, g])

    def unpack(self, x: np.ndarray, n_iter: int, failure: str = "") -> Solution:
        """Undo ``pack``."""
        delta, beta, sigma, _ = (x[part] for part in self.parts)
        end = Solution(delta, beta, np.clip(sigma, *self.model.bounds), n_iter=n_iter)
        return end.failed(failure) if failure else end


class Weights(NamedTuple):
    """Weights on the log shares, on ``sigma``, on ``g @ g`` and on ``beta``.

    As weights on outer products, those on ``beta`` form a matrix.
    """

    shares: np.ndarray | float = 0.0
    sigma: np.ndarray | float = 0.0
    ball: float = 0.0
    beta: np.ndarray | float = 0.0


class Evaluation:
    """A program at one point. ``xi`` may be given, if effects are variables too."""

    def __init__(
        self, program: Program, x: np.ndarray, xi: np.ndarray | None = None
    ) -> None:
        self.program = program
        self.x = x
        delta, beta, sigma, self.g = (x[part] for part in program.parts)
        self.shares = program.model.shares(delta, sigma)
        self.equation = program.linear.moments(delta, beta) - self.g
        self.objective = self.g @ self.g / 2 if program.moments == "free" else 0.0
        self.precision = 0.0
        self.weights = np.zeros(len(self.shares.log))
        self.prior_slope = np.zeros(len(delta))
        if program.direction is not None:
            self.objective -= program.direction @ np.concatenate([beta, sigma])

        # The tie-break is precision * |eta|^2 / 2 - counts @ log shares.
        tie = program.tie_break
        if tie is not None:
            eta = (program.linear.xi(delta, beta) if xi is None else xi) - tie.mean
            self.precision = tie.precision
            self.weights = -tie.counts
            self.prior_slope = tie.precision * eta
            self.objective += self.prior_slope @ eta / 2 - tie.counts @ self.shares.log

    def gradient(self, added: Weights) -> np.ndarray:
        """Differentiate the objective plus ``added``."""
        program = self.program
        weights = self.weights + added.shares
        by_sigma = weights @ self.shares.by_sigma + added.sigma
        by_beta = added.beta - self.prior_slope @ program.linear.x
        by_theta = np.concatenate([by_beta, by_sigma])
        if program.direction is not None:
            by_theta -= program.direction
        by_delta = self.shares.gradient(weights) + self.prior_slope
        by_g = self.g * ((program.moments == "free") + 2 * added.ball)
        return np.concatenate([by_delta, by_theta, by_g])

    def hessian(self, added: Weights, outer: Weights, factor: float = 1.0) -> Hessian:
        """Differentiate ``factor * objective`` plus ``added`` twice.

        ``outer`` adds the weighted outer products of its terms' gradients. The
        corner spans ``(beta, sigma, g)`` and the border ``(beta, sigma)``. The blocks
        leave out the prior's ``factor * precision``, which involves the effects.
        """
        program = self.program
        precision = factor * self.precision
        blocks, by_sigma, of_sigma = self.shares.hessian(
            factor * self.weights + added.shares, outer.shares
        )
        x = program.linear.x
        first = program.parts[1].start
        beta, sigma, g = (
            slice(p.start - first, p.stop - first) for p in program.parts[1:]
        )

        # The columns of x are orthogonal, with mean square one. In g, g'g has the
        # Hessian 2 I and the gradient 2 g.
        corner = np.zeros((g.stop, g.stop))
        corner[beta, beta] = precision * len(x) * np.eye(x.shape[1]) + outer.beta
        corner[sigma, sigma] = of_sigma + outer.sigma * np.eye(len(of_sigma))
        curvature = factor * (program.moments == "free") + 2 * added.ball
        corner[g, g] = curvature * np.eye(len(self.g))
        corner[g, g] += 4 * outer.ball * np.outer(self.g, self.g)
        return Hessian(blocks, np.hstack([-precision * x, by_sigma]), corner)
