r"""The game, and the players' best responses to beliefs about each other.

Let the players follow choice probabilities :math:`P`, which induce a transition
matrix :math:`T` on states. Player :math:`i` values the states at

.. math:: V_i = (I - \beta T)^{-1} \sum_a P_i(a) [u_i(a) + e_i(a)],

where :math:`u_i(a)` is its flow payoff averaged over the rivals' actions and
:math:`e_i(a)` the mean shock of a chosen action. The choice-specific value of action
:math:`a` is :math:`u_i(a) + \beta E[V_i \mid a]`, which is linear in the parameters.
Its *index* is that value less action 0's. The shocks turn the indexes into the best
response :math:`\Psi(\theta, P)`, whose fixed points are the Markov perfect equilibria.

An unobserved market type is one more exogenous variable, the leading one, which never
changes.

Source: Aguirregabiria and Mira (2007).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._numerics.shocks import SMALLEST, Shocks
from .averages import Average
from .markov_chain import Chain, DirectChain, IterativeChain
from .payoff_tables import Payoff
from .states import States
from .transition import Transition

# These change only the speed, by deciding which chains are factorised.
MAX_DENSE_STATES = 1000
_TINY_BLOCK = 40  # blocks of so few states are factorised however many there are
_INVERSION = 10  # several blocks are inverted, at so many times the cost of factorising
_SLOW_MIXING = 2.5  # own states need many GMRES steps, so larger blocks are factorised

# These change probabilities, in their last digits.
_INFEASIBLE = 40.0  # a loss of so many shocks makes a probability under SMALLEST
_RESTART = 1e-6  # the chance that the exogenous state is drawn afresh
_RAREST_STATE = 1e-12  # a smaller long-run probability is rounding error


class Valuation(NamedTuple):
    """The index of each choice, ``design @ theta + offset``, and the state values."""

    design: np.ndarray  # (n_players, n_states, n_actions - 1, n_params)
    offset: np.ndarray  # (n_players, n_states, n_actions - 1)
    values: np.ndarray | None  # (n_states, n_players * n_columns); None if myopic


@dataclass(frozen=True, eq=False)
class Game:
    """Payoffs, shocks and dynamics."""

    payoff: Payoff
    shocks: Shocks
    discount: float
    states: States
    transition: Transition
    n_types: int = 1

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of players, states and actions."""
        return self.payoff.own.shape[:3]

    @property
    def dynamic(self) -> bool:
        """Whether this period's actions move the next period's state."""
        return self.states.dynamic

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of what each parameter multiplies: payoffs, then types' log-odds."""
        return np.append(self.payoff.scale, np.ones(self.n_types - 1))

    def at(self, coefficients: np.ndarray) -> Self:
        """Return the game with every payoff coefficient given."""
        return replace(self, payoff=self.payoff.at(coefficients))

    def given(self, theta: np.ndarray) -> Self:
        """Return the game with every coefficient given, the free ones by ``theta``."""
        return self.at(self.payoff.with_fixed(theta))

    def with_transition(self, blocks: np.ndarray) -> Self:
        """Return the game with another transition of the observed exogenous state."""
        tiled = np.concatenate([blocks] * self.n_types)
        return replace(self, transition=Transition(tiled))

    def chain(self, probabilities: np.ndarray) -> Chain:
        """Return the Markov chain of these probabilities, less infeasible actions."""
        if self._feasible is not None:
            kept = probabilities * self._feasible
            probabilities = np.maximum(kept / kept.sum(axis=2, keepdims=True), SMALLEST)
        kind = DirectChain if self._is_worth_factorising else IterativeChain
        return kind(probabilities, self.states, self.transition, self.discount)

    def evaluate(
        self, chain: Chain, guess: np.ndarray | None = None, reduction: float = 0.0
    ) -> Valuation:
        """Value the actions.

        ``guess`` is the ``values`` of a nearby valuation, whose error it is enough to
        cut by the factor ``reduction``.
        """
        # The flow payoff of each action, with a column for each term.
        action_values = self.payoff.own + self.payoff.strategic(chain.actions)
        n_players, n_states, n_actions, n_columns = action_values.shape

        # Evaluate the policy, and add each action's continuation value.
        values = None
        if self.discount or not self.states.local:
            flow = np.einsum("isa,isac->sic", chain.probabilities, action_values)
            flow[..., -1] += self.shocks.expected(chain.probabilities).T
            flow = flow.reshape(n_states, -1)
            values = chain.present_value(flow, guess, reduction=reduction)
            action_values += self.continuation(chain.moves, values)

        # An infeasible action is worth far less than the first feasible one.
        if self._feasible is not None:
            first = self._feasible.argmax(axis=2)[..., None, None]
            barred = np.take_along_axis(action_values, first, axis=2)
            barred[..., -1] -= _INFEASIBLE
            action_values = np.where(self._feasible[..., None], action_values, barred)

        # Compare with action 0, and pass from the terms to the free parameters.
        gains = action_values[:, :, 1:] - action_values[:, :, :1]
        index = gains.reshape(n_players, -1, n_columns) @ self.payoff.loading
        index = index.reshape(n_players, n_states, n_actions - 1, -1)
        return Valuation(design=index[..., :-1], offset=index[..., -1], values=values)

    def continuation(self, moves: Average, values: np.ndarray) -> np.ndarray:
        """Discount state values, (n_states, n_players * -1), to each own action."""
        ahead = self.discount * self.transition.expect(values)
        tables = ahead.reshape(
            len(self.transition), self.states.size, self.shape[0], -1
        )
        return moves.given_own(np.ascontiguousarray(tables.transpose(2, 0, 1, 3)))

    def respond(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the index of the best response, in a game from ``at``."""
        return self.evaluate(self.chain(probabilities)).offset

    def long_run(self, chain: Chain, marginal: np.ndarray) -> np.ndarray:
        """Return the long-run distribution of states, from an exogenous marginal.

        If the exogenous state has no long run, it keeps that marginal.
        """
        if not self.dynamic:
            return marginal
        limit = self.transition.limit(marginal)
        if limit is not None:
            return chain.stationary(limit)
        proper = replace(self, transition=self.transition.without_negative_weights())
        given = proper.endogenous_distribution(chain).reshape(len(marginal), -1)
        return (marginal[:, None] * given).ravel()

    def endogenous_distribution(self, chain: Chain) -> np.ndarray:
        """Return the long-run probability of each state given its exogenous part.

        The shape is (n_types, -1). The exogenous state is restarted with a small
        probability, so that states that it leaves for good keep a distribution too.
        """
        if not self.dynamic:
            return np.ones((self.n_types, self.shape[1] // self.n_types))

        # The stationary distribution of the restarted exogenous state.
        n_blocks, size, _ = self.transition.blocks.shape
        moves = (1 - _RESTART) * self.transition.blocks + _RESTART / size
        system = np.eye(size) - moves.mT + 1 / size
        marginal = np.linalg.solve(system, np.ones((n_blocks, size, 1))).ravel()

        # That of the whole state, over that marginal.
        game = replace(self, transition=Transition(moves))
        mass = game.chain(chain.probabilities).stationary(marginal)
        given = mass.reshape(len(marginal), -1) / marginal[:, None]
        return np.maximum(given, _RAREST_STATE).reshape(self.n_types, -1)

    @property
    def _is_worth_factorising(self) -> bool:
        n_blocks, n_moving, _ = self.transition.blocks.shape
        size = n_moving * self.states.size
        limit = MAX_DENSE_STATES * (1 if self.states.lagged else _SLOW_MIXING)
        work = size**3 if n_blocks == 1 else _INVERSION * n_blocks * size**3
        return work <= limit**3 or size <= min(_TINY_BLOCK, limit)

    @cached_property
    def _feasible(self) -> np.ndarray | None:
        if self.states.feasible is None:
            return None
        return np.tile(self.states.feasible, (len(self.transition), 1))
