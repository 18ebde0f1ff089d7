r"""Three ways to solve :math:`(I - \beta T) V = u` for the present value of a flow.

:math:`T` is the exogenous transition :math:`F` times the law of the next endogenous
state. Small blocks of it are factorised. Large ones are never formed: GMRES solves the
system, preconditioned by the chain that forgets the endogenous state. With a last
period, one pass from that period back to the first solves it exactly.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..._numerics import krylov
from .averages import Average
from .transition import Transition

_SINGLE_PRECISION_DISCOUNT = 0.995  # above it, values are too large for seven digits


def rough_average(moves: Average, discount: float) -> Average:
    """Return ``moves``, for the steps of a solver that needs four digits at most."""
    if discount > _SINGLE_PRECISION_DISCOUNT:
        return moves
    return moves.in_single_precision()


class Discounting(ABC):
    """The system of one matrix ``T``. Flows and values have shape (n_states, -1)."""

    def __init__(
        self, moves: Average, transition: Transition, discount: float, n_endogenous: int
    ) -> None:
        self.moves = moves
        self.transition = transition
        self.discount = discount
        self.n_endogenous = n_endogenous

    @abstractmethod
    def solve(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        """Solve the system, or if ``adjoint`` the transposed one.

        It is enough to cut the error of ``guess`` by the factor ``reduction``.
        """

    def approximate(self, flow: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Approximate the solution cheaply."""
        return self.solve(flow, adjoint=adjoint)

    def advance(self, mass: np.ndarray) -> np.ndarray:
        """Return ``T' mass``."""
        spread = self.moves.spread(mass, len(self.transition))
        return self.transition.advance(spread).reshape(mass.shape)

    def stationary(self, level: np.ndarray) -> np.ndarray:
        """Solve ``(I - T' + projection) mass = level``.

        The projection moves the exogenous state on, and spreads its mass evenly over
        the endogenous states.
        """

        def operator(mass: np.ndarray) -> np.ndarray:
            mean = mass.reshape(-1, self.n_endogenous).mean(axis=1, keepdims=True)
            projection = self.transition.advance(mean).repeat(self.n_endogenous, axis=0)
            return mass - self.advance(mass) + projection

        return krylov.solve(operator, level)

    @cached_property
    def rough_moves(self) -> Average:
        """``moves``, to four digits at least."""
        return rough_average(self.moves, self.discount)


class Factorisation(Discounting):
    """A system whose blocks are small enough to factorise."""

    def solve(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        if len(self.transition.blocks) == 1:
            lu, pivots = self._factors  # of the transposed system
            values, _ = linalg.lapack.dgetrs(lu, pivots, flow, trans=int(not adjoint))
            return values
        inverse = self._inverse.mT if adjoint else self._inverse
        return (inverse @ flow.reshape(*inverse.shape[:2], -1)).reshape(flow.shape)

    def stationary(self, level: np.ndarray) -> np.ndarray:
        system = self._system(self.moves.joint - 1 / self.n_endogenous).mT
        return np.linalg.solve(system, level.reshape(*system.shape[:2], 1))

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        (system,) = self._system(self.discount * self.moves.joint)
        lu, pivots, _ = linalg.lapack.dgetrf(system.T, overwrite_a=True)
        return lu, pivots

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.inv(self._system(self.discount * self.moves.joint))

    def _system(self, moves: np.ndarray) -> np.ndarray:
        """Return the blocks of the identity less the transition times ``moves``."""
        blocks = self.transition.blocks
        n_endogenous = self.n_endogenous
        rows = -moves.reshape(*blocks.shape[:2], n_endogenous, 1, n_endogenous)
        size = blocks.shape[1] * n_endogenous
        system = (blocks[:, :, None, :, None] * rows).reshape(len(blocks), -1)
        system[:, :: size + 1] += 1  # the diagonal
        return system.reshape(-1, size, size)


class KrylovIteration(Discounting):
    """A system whose matrix is never formed."""

    def solve(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        def operator(values: np.ndarray, moves: Average = self.moves) -> np.ndarray:
            if adjoint:
                return values - self.discount * self.advance(values)
            return values - self.discount * moves.mean(self._next_period(values))

        precondition = partial(self.approximate, adjoint=adjoint)
        rough = partial(operator, moves=self.rough_moves) if reduction else None
        return krylov.solve(
            operator, flow, precondition, guess, reduction=reduction, rough=rough
        )

    def approximate(self, flow: np.ndarray, adjoint: bool = False) -> np.ndarray:
        # If the next endogenous state had one law m(z) whatever the present one, the
        # value would be u + beta (I - beta s F)^-1 m F u. Here s is the total of m,
        # which is under one if exit is final.
        mean, discounted = self._forgetful
        by_state = flow.reshape(len(mean), -1, flow.shape[-1])
        if adjoint:
            mass = discounted.advance(by_state.sum(axis=1, keepdims=True))
            future = self.transition.advance(mean * mass)
        else:
            future = discounted.expect(mean.mT @ self._next_period(flow))
        return (by_state + future).reshape(flow.shape)

    @cached_property
    def _forgetful(self) -> tuple[np.ndarray, Transition]:
        """The mean law of the next endogenous state, and the discounted transitions."""
        n_exogenous = len(self.transition)
        uniform = np.full((n_exogenous * self.n_endogenous, 1), 1 / self.n_endogenous)
        mean = self.moves.spread(uniform, n_exogenous)
        blocks = self.transition.blocks
        survival = mean.sum(axis=1).reshape(*blocks.shape[:2], 1)
        system = np.eye(blocks.shape[1]) - self.discount * survival * blocks
        return mean, Transition(self.discount * np.linalg.inv(system))

    def _next_period(self, values: np.ndarray) -> np.ndarray:
        table = values.reshape(len(self.transition), self.n_endogenous, -1)
        return self.transition.expect(table)


class BackwardInduction(Discounting):
    """A system with a last period, which takes time linear in the periods."""

    def solve(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        transition = self.transition.of_one_period()
        values = self.transition.by_period(flow).copy()
        shape = values[:, 0].shape
        if adjoint:
            # Mass flows forwards: m(t + 1) gains beta T(t)' m(t).
            for period, moves in enumerate(self._moves_by_period):
                mass = values[:, period].reshape(-1, flow.shape[1])
                moved = transition.advance(moves.spread(mass, len(transition)))
                values[:, period + 1] += self.discount * moved.reshape(shape)
        else:
            # Value flows backwards: V(t) = u(t) + beta T(t) V(t + 1).
            for period, moves in reversed(list(enumerate(self._moves_by_period))):
                table = values[:, period + 1].reshape(
                    -1, self.n_endogenous, flow.shape[1]
                )
                expected = moves.mean(transition.expect(table))
                values[:, period] += self.discount * expected.reshape(shape)
        return values.reshape(flow.shape)

    @cached_property
    def _moves_by_period(self) -> list[Average]:
        """The moves from each period but the last."""
        states = np.arange(len(self.transition) * self.n_endogenous)
        by_period = self.transition.by_period(states).swapaxes(0, 1)
        return [self.moves.in_states(chosen.ravel()) for chosen in by_period[:-1]]
