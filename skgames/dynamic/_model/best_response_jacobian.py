r"""The exact derivative of the best response in the players' beliefs.

Beliefs and responses are both measured as indexes, and ``J`` is the Jacobian of one in
the other. Beliefs in a state move the value of each action there directly, and the
values of all states through the policy evaluation. For a change :math:`dx` in beliefs,

.. math::

   dv_i(a) &= D_i(a) \, dx + \beta E[dV_i \mid a], \\
   dV_i &= \sum_a P_i(a) \, dv_i(a) + r_i \, dx_i, \\
   (J \, dx)_i(a) &= dv_i(a) - dv_i(0),

where :math:`v_i(a)` is the value of an action, :math:`D` the *direct effect* of the
rivals' choices, and :math:`r_i` the *regret*: what a player gains by moving its own
probabilities, which is nothing in equilibrium. Systems in ``I - J`` are solved for the
changes in indexes and in values together, so that no solve is nested in another.

Directions have shape (n_players, n_states, n_actions - 1, n_directions). The transposed
operations also return *weights*, with an entry for every action: the derivative of the
sum ``x' Psi`` in the expected continuation value of each action in each state. The
effect of a change in a transition matrix follows from them.
"""

from dataclasses import replace

import numpy as np

from ..._numerics import krylov
from ..._numerics.groups import batches, sum_by
from .averages import Average
from .game import Game
from .states import OwnStates

ROUGH_TOL = 1e-4  # a system that is solved no closer may use single precision

_BATCH_ENTRIES = 100_000  # in the directions solved at once; changes only the speed

_Pair = tuple[np.ndarray, np.ndarray]


class Derivative:
    """The best response of a game from ``Game.at``, linearised at an index."""

    def __init__(self, game: Game, index: np.ndarray) -> None:
        self.game = game
        self.probabilities = game.shocks.probabilities(index)
        self.chain = game.chain(self.probabilities)
        valuation = game.evaluate(self.chain)
        self.response = valuation.offset
        self.values = valuation.values

        # r = (Psi - x)' dP/dx, since the mean shock has the slope -x in P.
        slopes = game.shocks.slopes(index)[:, :, 1:]
        self._regret = np.einsum("isb,isbc->isc", self.response - index, slopes)
        self._direct = self._direct_effects(game.states.of_rivals(slopes))

    @property
    def blocks(self) -> np.ndarray:
        """The part of ``J`` within each state; all of it if players are myopic."""
        n_players, n_states, n_actions = self.game.shape
        direct = self._direct.reshape(n_states, n_players, n_actions, -1)
        gains = direct[:, :, 1:] - direct[:, :, :1]
        return gains.reshape(n_states, gains.shape[-1], -1)

    def solve(self, rhs: np.ndarray, tol: float = 1e-9) -> np.ndarray:
        """Return ``(I - J)^-1 rhs``."""
        if self.values is None:
            return self._solve_blocks(self.blocks, rhs)
        index, _ = self._solve_jointly(rhs, adjoint=False, tol=tol)
        return index

    def solve_adjoint(self, rhs: np.ndarray, tol: float = 1e-8) -> _Pair:
        """Return ``x = (I - J')^-1 rhs``, and the weights of ``x``."""
        if self.values is None:
            return self._solve_blocks(self.blocks.mT, rhs), np.zeros(())
        index, values = self._solve_jointly(rhs, adjoint=True, tol=tol)
        return index, self._weights(index, values)

    def pull_back(self, index: np.ndarray) -> _Pair:
        """Return ``J' x``, and the weights of ``x``."""
        values = np.zeros((*index.shape[1::-1], index.shape[-1]))
        if self.values is not None:
            # Carry the effect on continuation values back through policy evaluation.
            _, flow = self._backward(index, values, self.chain.moves)
            flat = self.chain.present_value(flow.reshape(len(flow), -1), adjoint=True)
            values = flat.reshape(flow.shape)
        earlier, _ = self._backward(index, values, self.chain.moves)
        return earlier, self._weights(index, values)

    def on_transition(self, weights: np.ndarray) -> np.ndarray:
        """Differentiate in the exogenous transition's blocks, by direction.

        The entry F(z' | z) multiplies the discounted values V(z', e), in each state of
        z and for each next endogenous state e.
        """
        assert self.values is not None
        game = self.game
        blocks = game.transition.blocks
        tables = game.on_next_states(self.chain.moves, weights)
        tables = tables.reshape(len(tables), *blocks.shape[:2], *tables.shape[2:])
        values = game.transition.of_next_period(self.values)
        values = values.reshape(*blocks.shape[:2], -1, len(weights))
        effect = np.einsum("ibzek,byei->bzyk", tables, values, optimize=True)
        return game.discount * effect

    def on_own_transition(self, weights: np.ndarray, firm: int) -> np.ndarray:
        """Differentiate in one firm's own transitions, by direction.

        Values are linear in the law of its next state, so it is sent to each in turn.
        """
        game = self.game
        states = game.states
        assert self.values is not None
        assert isinstance(states, OwnStates)
        transitions = list(states.transitions)
        effect = np.empty((*transitions[firm].shape, weights.shape[-1]))
        n_laws, n_actions, size, _ = transitions[firm].shape
        laws = states.laws(len(game.transition))
        if states.n_firms == 1:
            return self._on_lone_transition(weights, laws, n_laws)
        origin = (laws[:, None] * size + states.own[firm]).ravel()
        chance = self.chain.probabilities
        for target, certain in enumerate(np.eye(size)):
            transitions[firm] = np.broadcast_to(certain, effect.shape[:4])
            _, moves = replace(states, transitions=tuple(transitions)).outcomes(chance)
            gains = weights * game.continuation(moves, self.values)
            # The firm knows its action, and its rivals weigh it by its probability.
            rivals = gains.sum(axis=(0, 2)) - gains[firm].sum(axis=1)
            by_action = gains[firm] + chance[firm, :, :, None] * rivals[:, None]
            by_origin = sum_by(origin, by_action, n_laws * size)
            by_origin = by_origin.reshape(n_laws, size, n_actions, -1)
            effect[:, :, :, target] = by_origin.swapaxes(1, 2)
        return effect

    def _on_lone_transition(
        self, weights: np.ndarray, laws: np.ndarray, n_laws: int
    ) -> np.ndarray:
        """Differentiate for one player, whose f(x' | x, a) multiplies E[V(z', x')]."""
        assert self.values is not None
        game = self.game
        ahead = game.discount * game.transition.expect(self.values)
        ahead = ahead.reshape(len(laws), -1)
        by_state = weights.reshape(*ahead.shape, *weights.shape[2:])
        effect = np.array(
            [
                np.tensordot(ahead[laws == law], by_state[laws == law], (0, 0))
                for law in range(n_laws)
            ]
        )
        if not game.reentry:
            effect[:, :, :, 0] = 0.0
        return effect.transpose(0, 3, 2, 1, 4)  # from (law, x', x, a, direction)

    def _direct_effects(self, slopes: np.ndarray) -> np.ndarray:
        """Differentiate the actions' values in each rival's index, state by state."""
        game = self.game
        n_players, n_states, n_actions = game.shape

        # The derivative in each rival's probabilities, holding the values fixed.
        changes = np.empty((n_states, n_players, n_actions, slopes[:, 0, 0].size))
        derivatives = game.states.derivatives(self.chain.probabilities)
        for column, (actions, moves) in enumerate(derivatives):
            change = game.payoff.strategic(actions)
            if self.values is not None:
                change = change + game.continuation(moves, self.values)
            changes[..., column] = change[..., 0].swapaxes(0, 1)
        changes = changes.reshape(n_states, n_players, n_actions, len(slopes), -1)
        if n_players == game.states.n_firms:  # a firm is not its own rival
            changes[:, range(n_players), :, range(n_players)] = 0.0

        # The chain rule, from probabilities to indexes.
        effects = np.einsum("siarb,rsbc->siarc", changes, slopes)
        return effects.reshape(n_states, n_players * n_actions, -1)

    def _forward(self, index: np.ndarray, values: np.ndarray, moves: Average) -> _Pair:
        """Take one round of changes; values are (n_states, n_players, n_directions)."""
        rivals = self.game.states.of_rivals(index)
        action_values = _by_state(self._direct, rivals, len(index))
        action_values = action_values + self.game.continuation(moves, values)
        new_values = np.einsum("isa,isak->sik", self.probabilities, action_values)
        new_values += np.einsum("isb,isbk->sik", self._regret, index)
        return action_values[:, :, 1:] - action_values[:, :, :1], new_values

    def _backward(self, index: np.ndarray, values: np.ndarray, moves: Average) -> _Pair:
        """Apply the transpose of ``_forward``."""
        weights = self._weights(index, values)
        game = self.game
        n_rivals = self._direct.shape[2] // index.shape[2]
        earlier = game.states.to_rivals(_by_state(self._direct.mT, weights, n_rivals))
        if self.values is None:
            return earlier, values
        earlier = earlier + np.einsum("isb,sik->isbk", self._regret, values)
        tables = game.on_next_states(moves, weights)
        moved = game.transition.advance(tables.transpose(1, 2, 0, 3))
        return earlier, game.discount * moved.reshape(values.shape)

    def _weights(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the weight on each action's value, from those on indexes and V."""
        weights = np.einsum("isa,sik->isak", self.probabilities, values)
        weights[:, :, 1:] += index
        weights[:, :, 0] -= index.sum(axis=2)
        return weights

    def _solve_jointly(self, rhs: np.ndarray, *, adjoint: bool, tol: float) -> _Pair:
        """Solve for the changes in indexes and in values, by GMRES.

        The unknown holds a flow in the place of action 0. Its rough present value is
        the change in values, which preconditions the system.
        """
        one_round = self._backward if adjoint else self._forward
        moves = self.chain.rough_moves if tol >= ROUGH_TOL else self.chain.moves

        def split(both: np.ndarray) -> _Pair:
            flow = both[:, :, 0].swapaxes(0, 1)
            values = self.chain.rough_value(flow.reshape(len(flow), -1), adjoint)
            return both[:, :, 1:], values.reshape(flow.shape)

        def operator(both: np.ndarray) -> np.ndarray:
            index, values = split(both)
            new_index, new_values = one_round(index, values, moves)
            gap = (values - new_values).swapaxes(0, 1)[:, :, None]
            return np.concatenate([gap, index - new_index], axis=2)

        indexes = []
        values = []
        for batch in batches(rhs.shape[-1], self.probabilities.size, _BATCH_ENTRIES):
            part = rhs[..., batch]
            padded = np.concatenate([np.zeros_like(part[:, :, :1]), part], axis=2)
            index, value = split(krylov.solve(operator, padded, tol=tol))
            indexes.append(index)
            values.append(value)
        return np.concatenate(indexes, axis=-1), np.concatenate(values, axis=-1)

    @staticmethod
    def _solve_blocks(blocks: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(np.eye(blocks.shape[1]) - blocks)
        return _by_state(inverse, rhs, len(rhs))


def _by_state(matrices: np.ndarray, vectors: np.ndarray, n_parts: int) -> np.ndarray:
    """Multiply each state's matrix into the stacked entries for that state."""
    _, n_states, _, width = vectors.shape
    product = matrices @ vectors.swapaxes(0, 1).reshape(n_states, -1, width)
    return product.reshape(n_states, n_parts, -1, width).swapaxes(0, 1)
