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
changes. In a game with a last period the date is one too, and :math:`V` is zero after
it. If exit is final, action 0 has no continuation value: whoever fills that firm's slot
in the next period is a new firm. The shocks' location then matters, and their mean is
zero.

The parameter vector ``theta`` holds the free payoff coefficients, then the discount
factor if it is estimated, and then the log-odds of each later type against the first.

Source: Aguirregabiria and Mira (2007).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._numerics.shocks import SMALLEST, Shocks
from .averages import Average
from .markov_chain import Chain
from .payoff_tables import Payoff
from .present_values import (
    BackwardInduction,
    Discounting,
    Factorisation,
    KrylovIteration,
)
from .states import States
from .transition import Transition

# These change only the speed, by deciding which chains are factorised.
MAX_DENSE_STATES = 1000
_TINY_BLOCK = 40  # blocks of so few states are factorised however many there are
_INVERSION = 10  # several blocks are inverted, at so many times the cost of factorising
_SLOW_MIXING = 2.5  # own states need many GMRES steps, so larger blocks are factorised

# An estimated discount factor stays under this, unless there is a last period. Nearer
# to one, values lose the digits that their slope in it needs.
_LARGEST_DISCOUNT = 0.999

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
    """Payoffs, shocks and dynamics.

    ``free_discount`` says that the discount factor is a parameter. With a last period,
    ``start`` is the distribution of the observed states, all of it in the first period.
    """

    payoff: Payoff
    shocks: Shocks
    discount: float
    states: States
    transition: Transition
    n_types: int = 1
    reentry: bool = True
    free_discount: bool = False
    start: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of players, states and actions."""
        return self.payoff.own.shape[:3]

    @property
    def dynamic(self) -> bool:
        """Whether this period's actions move the next period's state."""
        return self.states.dynamic

    @property
    def has_last_period(self) -> bool:
        """Whether the horizon is finite."""
        return self.transition.n_periods is not None

    @property
    def largest_discount(self) -> float:
        """The upper bound of an estimated discount factor."""
        return 1.0 if self.has_last_period else _LARGEST_DISCOUNT

    @property
    def discount_position(self) -> int:
        """The place in ``theta`` of an estimated discount factor."""
        return len(self.payoff.scale)

    @property
    def n_slopes(self) -> int:
        """The number of parameters that move the index; they lead ``theta``."""
        return len(self.payoff.scale) + self.free_discount

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of what each parameter in ``theta`` multiplies."""
        n_others = self.free_discount + self.n_types - 1
        return np.append(self.payoff.scale, np.ones(n_others))

    @cached_property
    def feasible(self) -> np.ndarray | None:
        """Which actions can be taken, of ``shape``; None for all."""
        return self.states.feasible(len(self.transition))

    def first_theta(self) -> np.ndarray:
        """Return the parameters that a search starts from."""
        theta = np.zeros(len(self.scale))
        if self.free_discount:
            theta[self.discount_position] = self.discount
        return theta

    def within_bounds(self, theta: np.ndarray) -> np.ndarray:
        """Return ``theta`` with an estimated discount factor moved into its range."""
        bounded = theta.copy()
        if self.free_discount:
            position = self.discount_position
            bounded[position] = np.clip(theta[position], 0.0, self.largest_discount)
        return bounded

    def discounting(self, theta: np.ndarray) -> Self:
        """Return the game with the discount factor in ``theta``, if that has one."""
        if not self.free_discount:
            return self
        return replace(self, discount=float(theta[self.discount_position]))

    def at(self, coefficients: np.ndarray) -> Self:
        """Return the game with every payoff coefficient given."""
        return replace(self, payoff=self.payoff.at(coefficients), free_discount=False)

    def given(self, theta: np.ndarray) -> Self:
        """Return the game with every parameter given, the free ones by ``theta``."""
        return self.discounting(theta).at(self.payoff.with_fixed(theta))

    def with_transition(self, blocks: np.ndarray) -> Self:
        """Return the game with another transition of the observed exogenous state."""
        n_periods = self.transition.n_periods
        transition = Transition.repeated(blocks, self.n_types, n_periods)
        return replace(self, transition=transition)

    def chain(self, probabilities: np.ndarray) -> Chain:
        """Return the Markov chain of these probabilities, less infeasible actions."""
        if self.feasible is not None:
            kept = probabilities * self.feasible
            probabilities = np.maximum(kept / kept.sum(axis=2, keepdims=True), SMALLEST)
        return Chain(
            probabilities,
            self.states,
            self.transition,
            self.discount,
            self._discounting_method,
            self.reentry,
        )

    def evaluate(
        self, chain: Chain, guess: np.ndarray | None = None, reduction: float = 0.0
    ) -> Valuation:
        """Value the actions.

        ``guess`` is the ``values`` of a nearby valuation, whose error it is enough to
        cut by the factor ``reduction``.
        """
        # The flow payoff of each action, with a column for each term.
        action_values = self.payoff.own + self.payoff.strategic(chain.actions)

        # Evaluate the policy, and add each action's continuation value.
        values = None
        if self.discount or self.free_discount or not self.states.local:
            flow = self._mean_flow(chain, action_values)
            values = chain.present_value(flow, guess, reduction=reduction)
            action_values += self.continuation(chain.moves, values)

        # Pass from the terms to the free parameters.
        gains = self._gains(action_values, penalty=_INFEASIBLE)
        index = gains.reshape(len(gains), -1, gains.shape[-1]) @ self.payoff.loading
        index = index.reshape(*gains.shape[:3], -1)
        return Valuation(design=index[..., :-1], offset=index[..., -1], values=values)

    def linearize(
        self,
        chain: Chain,
        theta: np.ndarray,
        guess: np.ndarray | None = None,
        reduction: float = 0.0,
    ) -> Valuation:
        """Value the actions, with the index's slope in every parameter at ``theta``.

        ``chain`` has the discount factor of ``theta``.
        """
        game = self.discounting(theta)
        valuation = game.evaluate(chain, guess, reduction)
        if not self.free_discount:
            return valuation
        return game.with_discount_slope(valuation, chain, theta)

    def with_discount_slope(
        self, valuation: Valuation, chain: Chain, theta: np.ndarray
    ) -> Valuation:
        """Add to a design the index's derivative in the discount factor, at ``theta``.

        An action's value has the derivative E[V + beta dV | a], where the values have
        dV = (I - beta T)^-1 T V.
        """
        assert valuation.values is not None
        n_players, n_states, _ = self.shape
        coefficients = self.payoff.loading @ np.append(
            theta[: self.discount_position], 1
        )
        by_term = valuation.values.reshape(n_states, n_players, -1)
        values = np.einsum("sic,ic->si", by_term, coefficients)

        expected = self._expected_next(chain.moves, values)
        flow = np.einsum("isa,isa->si", chain.probabilities, expected[..., 0])
        later = self.continuation(chain.moves, chain.present_value(flow))
        slope = self._gains(expected + later, penalty=0.0)
        return Valuation(
            design=np.concatenate([valuation.design, slope], axis=-1),
            offset=valuation.offset - self.discount * slope[..., 0],
            values=valuation.values,
        )

    def continuation(self, moves: Average, values: np.ndarray) -> np.ndarray:
        """Discount state values, (n_states, n_players * -1), to each own action."""
        return self._expected_next(moves, self.discount * values)

    def on_next_states(self, moves: Average, weights: np.ndarray) -> np.ndarray:
        """Carry weights on continuation values to the next endogenous states.

        This is the transpose of ``continuation``, short of the discount factor and the
        exogenous move. The shape is (n_players, n_exogenous, n_endogenous, -1).
        """
        if not self.reentry:
            weights = weights.copy()
            weights[:, :, 0] = 0.0
        return moves.given_own_adjoint(weights, len(self.transition))

    def state_values(self, chain: Chain) -> np.ndarray:
        """Return each player's value, (n_states, n_players), in a game from ``at``."""
        action_values = self.payoff.own + self.payoff.strategic(chain.actions)
        flow = self._mean_flow(chain, action_values)
        return chain.present_value(flow) if self.discount else flow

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
        probability, so that states that it leaves for good keep a distribution too. A
        game with a last period has no long run: all types are run from ``start``.
        """
        if not self.dynamic:
            return np.ones((self.n_types, self.shape[1] // self.n_types))
        if self.has_last_period:
            return self._distribution_from_start(chain)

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

    def _distribution_from_start(self, chain: Chain) -> np.ndarray:
        assert self.start is not None
        # Each state gets a little mass, so that all have a distribution.
        start = self.start + _RESTART / len(self.start)
        mass = chain.visits(np.tile(start, self.n_types)).reshape(-1, self.states.size)
        given = mass / mass.sum(axis=1, keepdims=True)
        return np.maximum(given, _RAREST_STATE).reshape(self.n_types, -1)

    def _mean_flow(self, chain: Chain, flows: np.ndarray) -> np.ndarray:
        """Average the actions' flow payoffs and shocks: (n_states, n_players * -1)."""
        flow = np.einsum("isa,isac->sic", chain.probabilities, flows)
        flow[..., -1] += self.shocks.expected(chain.probabilities).T
        return flow.reshape(len(flow), -1)

    def _expected_next(self, moves: Average, values: np.ndarray) -> np.ndarray:
        """Return E[V | a], of shape (n_players, n_states, n_actions, -1)."""
        ahead = self.transition.expect(values)
        tables = ahead.reshape(
            len(self.transition), self.states.size, self.shape[0], -1
        )
        expected = moves.given_own(np.ascontiguousarray(tables.transpose(2, 0, 1, 3)))
        if not self.reentry:
            expected[:, :, 0] = 0.0
        return expected

    def _gains(self, action_values: np.ndarray, penalty: float) -> np.ndarray:
        """Return the value of each later action less that of action 0.

        An infeasible action is worth the first feasible one, less ``penalty``.
        """
        if self.feasible is not None:
            first = self.feasible.argmax(axis=2)[..., None, None]
            barred = np.take_along_axis(action_values, first, axis=2)
            barred[..., -1] -= penalty
            action_values = np.where(self.feasible[..., None], action_values, barred)
        return action_values[:, :, 1:] - action_values[:, :, :1]

    @property
    def _discounting_method(self) -> type[Discounting]:
        """The quickest way to present values."""
        if self.has_last_period:
            return BackwardInduction
        n_blocks, n_moving, _ = self.transition.blocks.shape
        size = n_moving * self.states.size
        limit = MAX_DENSE_STATES * (1 if self.states.lagged else _SLOW_MIXING)
        work = size**3 if n_blocks == 1 else _INVERSION * n_blocks * size**3
        is_small = work <= limit**3 or size <= min(_TINY_BLOCK, limit)
        return Factorisation if is_small else KrylovIteration
