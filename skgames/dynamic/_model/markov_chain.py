r"""The Markov chain on states that choice probabilities induce.

Its matrix :math:`T` is the exogenous transition times the law of the next endogenous
state. Present values solve :math:`(I - \beta T) V = u`, and one system serves all
players. If exit is final, a firm that takes action 0 gets nothing more. Each player
then has a system of its own, in which :math:`T` keeps only the moves in which it stays.
"""

from functools import cached_property

import numpy as np

from .averages import Average
from .present_values import BackwardInduction, Discounting, rough_average
from .states import States
from .transition import Transition


class Chain:
    """Expectations over the players' actions and the next state, and present values.

    Flows and values have shape (n_states, n_players * -1), with each player's columns
    side by side.
    """

    def __init__(
        self,
        probabilities: np.ndarray,
        states: States,
        transition: Transition,
        discount: float,
        method: type[Discounting],
        reentry: bool = True,
    ) -> None:
        self.probabilities = probabilities
        self.transition = transition
        self.discount = discount
        self.n_endogenous = states.size
        self.actions, self.moves = states.outcomes(probabilities)
        self._method = method
        self._reentry = reentry

    @cached_property
    def rough_moves(self) -> Average:
        """``moves``, for the steps of a solver that needs four digits at most."""
        if self._reentry:
            return self._systems[0].rough_moves
        return rough_average(self.moves, self.discount)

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
        values = np.empty(flow.shape)
        for system, columns in self._by_system(flow):
            near = None if guess is None else guess[:, columns]
            values[:, columns] = system.solve(
                flow[:, columns], near, adjoint, reduction
            )
        return values

    def rough_value(self, flow: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Approximate ``present_value`` cheaply."""
        values = np.empty(flow.shape)
        for system, columns in self._by_system(flow):
            values[:, columns] = system.approximate(flow[:, columns], adjoint)
        return values

    def advance(self, mass: np.ndarray) -> np.ndarray:
        """Move distributions over states, (n_states, -1), one period on."""
        return self._system(self.moves).advance(mass)

    def stationary(self, marginal: np.ndarray) -> np.ndarray:
        """Return the stationary distribution with a stationary exogenous marginal.

        Adding the projection on that marginal removes the unit eigenvalues.
        """
        level = self.transition.advance(marginal).repeat(self.n_endogenous)
        level = level[:, None] / self.n_endogenous
        return self._system(self.moves).stationary(level).ravel()

    def visits(self, start: np.ndarray) -> np.ndarray:
        """Add up the distributions of all periods to the last, from ``start``."""
        system = BackwardInduction(self.moves, self.transition, 1.0, self.n_endogenous)
        return system.solve(start[:, None], adjoint=True).ravel()

    @cached_property
    def _systems(self) -> list[Discounting]:
        if self._reentry:
            return [self._system(self.moves)]
        return [
            self._system(self.moves.while_staying(player, chances))
            for player, chances in enumerate(self.probabilities)
        ]

    def _system(self, moves: Average) -> Discounting:
        return self._method(moves, self.transition, self.discount, self.n_endogenous)

    def _by_system(self, flow: np.ndarray) -> list[tuple[Discounting, slice]]:
        """Pair each system with the columns that it discounts."""
        width = flow.shape[1] // len(self._systems)
        return [
            (system, slice(position * width, (position + 1) * width))
            for position, system in enumerate(self._systems)
        ]
