r"""The Markov chain on states that choice probabilities induce.

Its matrix :math:`T` is the exogenous transition times the law of the next endogenous
state. Present values solve :math:`(I - \beta T) V = u`. Small blocks of :math:`T` are
factorised, and one factorisation serves all players. Large ones are never formed:
GMRES solves the system, preconditioned by the chain that forgets the endogenous state.
"""

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from ..._numerics import krylov
from .averages import Average
from .states import States
from .transition import Transition

_SINGLE_PRECISION_DISCOUNT = 0.995  # above it, values are too large for seven digits


class Chain(ABC):
    """Expectations over the players' actions and the next state, and present values."""

    def __init__(
        self,
        probabilities: np.ndarray,
        states: States,
        transition: Transition,
        discount: float,
    ) -> None:
        self.probabilities = probabilities
        self.transition = transition
        self.discount = discount
        self.n_endogenous = states.size
        self.actions, self.moves = states.outcomes(probabilities)

    @cached_property
    def rough_moves(self) -> Average:
        """``moves``, for the steps of a solver that needs four digits at most."""
        if self.discount > _SINGLE_PRECISION_DISCOUNT:
            return self.moves
        return self.moves.in_single_precision()

    @abstractmethod
    def present_value(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        *,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        """Solve ``(I - discount * T) value = flow``, or the transposed system.

        It is enough to cut the error of ``guess`` by the factor ``reduction``.
        """

    def rough_value(self, flow: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Approximate ``present_value`` cheaply."""
        return self.present_value(flow, adjoint=adjoint)

    def advance(self, mass: np.ndarray) -> np.ndarray:
        """Move distributions over states, (n_states, -1), one period on."""
        spread = self.moves.spread(mass, len(self.transition))
        return self.transition.advance(spread).reshape(mass.shape)

    def stationary(self, marginal: np.ndarray) -> np.ndarray:
        """Return the stationary distribution with a stationary exogenous marginal.

        Adding the projection on that marginal removes the unit eigenvalues.
        """
        level = self.transition.advance(marginal).repeat(self.n_endogenous)
        return self._solve_stationary(level[:, None] / self.n_endogenous).ravel()

    @abstractmethod
    def _solve_stationary(self, level: np.ndarray) -> np.ndarray: ...


class DirectChain(Chain):
    """A chain whose blocks are small enough to factorise."""

    def present_value(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        *,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        if len(self.transition.blocks) == 1:
            lu, pivots = self._factors  # of the transposed system
            values, _ = linalg.lapack.dgetrs(lu, pivots, flow, trans=int(not adjoint))
            return values
        inverse = self._inverse.mT if adjoint else self._inverse
        return (inverse @ flow.reshape(*inverse.shape[:2], -1)).reshape(flow.shape)

    def _solve_stationary(self, level: np.ndarray) -> np.ndarray:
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


class IterativeChain(Chain):
    """A chain whose matrix is never formed."""

    def present_value(
        self,
        flow: np.ndarray,
        guess: np.ndarray | None = None,
        *,
        adjoint: bool = False,
        reduction: float = 0.0,
    ) -> np.ndarray:
        def operator(values: np.ndarray, moves: Average = self.moves) -> np.ndarray:
            if adjoint:
                return values - self.discount * self.advance(values)
            return values - self.discount * moves.mean(self._next_period(values))

        def precondition(values: np.ndarray) -> np.ndarray:
            return self.rough_value(values, adjoint)

        rough = partial(operator, moves=self.rough_moves) if reduction else None
        return krylov.solve(
            operator, flow, precondition, guess, reduction=reduction, rough=rough
        )

    def rough_value(self, flow: np.ndarray, adjoint: bool = False) -> np.ndarray:
        # If the next endogenous state had one law m(z) whatever the present one, the
        # value would be u + beta (I - beta F)^-1 m F u, with F the transition of z.
        mean, discounted = self._forgetful
        by_state = flow.reshape(len(mean), -1, flow.shape[-1])
        if adjoint:
            mass = discounted.advance(by_state.sum(axis=1, keepdims=True))
            future = self.transition.advance(mean * mass)
        else:
            future = discounted.expect(mean.mT @ self._next_period(flow))
        return (by_state + future).reshape(flow.shape)

    def _solve_stationary(self, level: np.ndarray) -> np.ndarray:
        def operator(mass: np.ndarray) -> np.ndarray:
            mean = mass.reshape(-1, self.n_endogenous).mean(axis=1, keepdims=True)
            projection = self.transition.advance(mean).repeat(self.n_endogenous, axis=0)
            return mass - self.advance(mass) + projection

        return krylov.solve(operator, level)

    @cached_property
    def _forgetful(self) -> tuple[np.ndarray, Transition]:
        """The mean law of the next endogenous state, and the discounted transitions."""
        uniform = np.full((self.probabilities.shape[1], 1), 1 / self.n_endogenous)
        blocks = self.transition.blocks
        inverse = np.linalg.inv(np.eye(blocks.shape[1]) - self.discount * blocks)
        mean = self.moves.spread(uniform, len(self.transition))
        return mean, Transition(self.discount * inverse)

    def _next_period(self, values: np.ndarray) -> np.ndarray:
        table = values.reshape(len(self.transition), self.n_endogenous, -1)
        return self.transition.expect(table)
