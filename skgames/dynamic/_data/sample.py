"""A panel as counts of choices, at the points where the likelihood is evaluated."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Self

import numpy as np
from scipy import sparse

from ..._numerics.groups import sum_by
from .._model.game import Game
from .._model.states import Choices, OwnStates
from .grid import Location
from .moves import ExogenousMoves, Frequencies
from .own_states import estimate_own_transition
from .panel import Panel
from .state_space import StateSpace


@dataclass(frozen=True, eq=False)
class Sample:
    """The observed states and actions.

    A *point* is a state that occurs or, with continuous variables, a row's place
    between states; ``basis`` then holds its interpolation weights. ``shape`` is
    (n_players, n_observed_states, n_actions). ``moves`` and ``own_moves`` are set where
    the transitions are estimated. ``shared`` names the exogenous variables whose shocks
    the markets share: the moves of one period are then a single draw.
    """

    shape: tuple[int, int, int]
    panel: Panel
    location: Location
    choices: Choices  # with the numbers of the points in place of the states
    nearest: np.ndarray  # (n_points,), the state of each point
    basis: sparse.csr_array | None  # (n_points, n_observed_states)
    weights: np.ndarray  # (n_rows,), the same within a cluster
    moves: ExogenousMoves | None = None
    own_moves: tuple[Frequencies, ...] = ()
    shared: tuple[str, ...] = ()

    @classmethod
    def of(cls, space: StateSpace, panel: Panel, location: Location) -> Self:
        """Count the choices of a panel whose rows are at ``location``."""
        choices = space.states.tally(panel.own, panel.taken, panel.present)
        size = space.states.size
        state = location.nearest[:, None] * size + choices.state
        basis = None
        if space.grid.axes:
            # Each slot of each row is a point, with a weight on each node around it.
            nearest = state.ravel()
            point = np.arange(state.size).reshape(state.shape)
            columns = location.nodes[:, None] * size + choices.state[..., None]
            entries = np.broadcast_to(location.weights[:, None], columns.shape)
            starts = np.arange(state.size + 1) * columns.shape[2]
            basis = sparse.csr_array(
                (entries.ravel(), columns.ravel(), starts), (state.size, space.shape[1])
            )
        else:
            # The points are the states that occur.
            seen = np.bincount(state.ravel()) > 0
            nearest = np.flatnonzero(seen)
            point = (seen.cumsum() - 1)[state]
        choices = choices._replace(state=point)
        weights = np.ones(len(state))
        return cls(space.shape, panel, location, choices, nearest, basis, weights)

    @cached_property
    def counts(self) -> np.ndarray:
        """How often each player took each action at each point."""
        cells = self._cells
        numbers = self.weights[:, None] * self.choices.number
        weights = np.broadcast_to(numbers, cells.shape)
        shape = (self.shape[0], len(self.nearest), self.shape[2])
        return np.bincount(cells.ravel(), weights.ravel(), prod(shape)).reshape(shape)

    @cached_property
    def state_counts(self) -> np.ndarray:
        """The same by state, with each point at its nearest."""
        by_point = self.counts.swapaxes(0, 1)
        return sum_by(self.nearest, by_point, self.shape[1]).swapaxes(0, 1)

    @cached_property
    def visits(self) -> np.ndarray:
        """The number of one player's choices in each state."""
        return self.state_counts.sum(axis=2).max(axis=0)

    @cached_property
    def by_row(self) -> sparse.csr_array:
        """The unweighted ``counts`` of each row, flattened."""
        cells = self._cells
        numbers = np.broadcast_to(self.choices.number, cells.shape).astype(float)
        starts = np.arange(len(cells) + 1) * cells.shape[1]
        shape = (len(cells), self.counts.size)
        return sparse.csr_array((numbers.ravel(), cells.ravel(), starts), shape)

    @cached_property
    def histories(self) -> sparse.csr_array:
        """The same for each spell."""
        rows = np.arange(len(self.weights))
        spells = sparse.csr_array((np.ones(len(rows)), (self.panel.spell, rows)))
        return spells @ self.by_row

    def at_points(self, values: np.ndarray) -> np.ndarray:
        """Evaluate (n_players, n_states, ...) at the points of each type in turn."""
        by_type = values.reshape(-1, self.shape[1], prod(values.shape[2:]))
        if self.basis is None:
            result = by_type.take(self.nearest, axis=1)
        else:
            result = np.stack([self.basis @ part for part in by_type])
        return result.reshape(len(values), -1, *values.shape[2:])

    def at_states(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``at_points``, with one type."""
        result = np.zeros((*self.shape[:2], *values.shape[2:]))
        if self.basis is None:
            result[:, self.nearest] = values
        else:
            for out, part in zip(result, values, strict=True):
                out.flat = self.basis.T @ part.reshape(len(part), -1)
        return result

    def resampled(self, draws: np.ndarray) -> Self:
        """Return the sample in which cluster ``c`` counts ``draws[c]`` times."""
        return replace(self, weights=draws[self.panel.cluster].astype(float))

    def with_transitions(self, game: Game, move_weights: np.ndarray) -> Game:
        """Estimate again those transitions of a game that are estimated.

        ``move_weights`` weighs the rows' exogenous moves.
        """
        if self.moves is not None:
            game = game.with_transition(self.moves.estimate(move_weights))
        if self.own_moves and isinstance(game.states, OwnStates):
            transitions = tuple(
                estimate_own_transition(moves, self.weights, before)
                for moves, before in zip(
                    self.own_moves, game.states.transitions, strict=True
                )
            )
            game = replace(game, states=replace(game.states, transitions=transitions))
        return game

    @cached_property
    def _cells(self) -> np.ndarray:
        """The position of each row's choices in the flattened ``counts``."""
        point, player, slot, action, _ = self.choices
        return (player * len(self.nearest) + point[:, slot]) * self.shape[2] + action
