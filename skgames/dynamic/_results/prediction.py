"""Choice probabilities at rows that need not be those of the sample."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._input import MAX_DISCRETE_LEVELS, Table
from ..._numerics.tolerances import TINY
from ..._warn import warn
from ...exceptions import ExtrapolationWarning
from .._data.grid import Coordinates, Location
from .._data.moves import ExogenousMoves
from .._data.specification import Specification
from .._data.state_space import StateSpace
from .._estimation.pseudo_likelihood import type_shares
from .._model.equilibrium import find_equilibrium, solve_static
from .._model.game import Game
from .._model.states import OwnStates

_FAR = 0.25  # of a variable's range: further outside it, extrapolation is a guess


@dataclass(frozen=True, eq=False)
class Policy:
    """The fitted choices in every state."""

    settings: Specification
    space: StateSpace
    game: Game
    moves: ExogenousMoves | None
    theta: np.ndarray
    index: np.ndarray

    @cached_property
    def joint_types(self) -> np.ndarray:
        """The probability of each type and endogenous state given the exogenous one."""
        game = self.game
        if game.n_types == 1:
            return np.ones((1, game.shape[1]))
        chain = game.chain(game.shocks.probabilities(self.index))
        shares = type_shares(self.theta, game.n_types)
        return shares[:, None] * game.endogenous_distribution(chain)

    def locate(self, table: Table) -> tuple[Location, np.ndarray]:
        """Return the rows' exogenous states, or else the nearest, and own states."""
        table = self.settings.completed(table)
        rows, new = self.space.grid.coordinates(table)
        self._warn_of_new(table, rows, new)
        return self.space.grid.locate(rows), self._own(table)

    def types(self, location: Location, own: np.ndarray) -> np.ndarray:
        """Return each type's probability given a row's state: (n_types, n_rows)."""
        if self.game.n_types == 1:
            return np.ones((1, len(own)))
        joint = self.space.evaluate(self.joint_types.reshape(1, -1), location, own)[0]
        joint = np.maximum(joint, TINY)
        return joint / joint.sum(axis=0)

    def predict(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's type probabilities and log choice probabilities.

        Their shapes are (n_types, n_rows) and (n_firms, n_types, n_rows, n_actions).
        Where the game was solved at each value of the permanent variables, it is solved
        at new values too.
        """
        grid = self.space.grid
        table = self.settings.completed(table)
        own = self._own(table)
        rows, new = grid.coordinates(table)
        unsolved = np.zeros_like(new)
        if new.any() and self._solves_new_blocks:
            unsolved = grid.permanent.assign(table) < 0
            new = grid.moving.assign(table) < 0
        self._warn_of_new(table, rows, new)
        types, logs = self._predict(rows, own)
        if unsolved.any():
            others = table.with_frame(table.frame[unsolved])
            policy, rows = self._solved_for(others, rows.take(unsolved))
            types[:, unsolved], logs[:, :, unsolved] = policy._predict(
                rows, own[unsolved]
            )

        # An absent firm stays out.
        if self.space.presence is not None:
            absent = ~self.space.presence.availability.read(table).T[:, None, :, None]
            stays_out = np.where(np.arange(logs.shape[-1]) == 0, 0.0, -np.inf)
            logs = np.where(absent, stays_out, logs)
        return types, logs

    @property
    def _solves_new_blocks(self) -> bool:
        """Whether the game is solved for new values of the permanent variables."""
        if not self.game.dynamic:
            return True
        settings = self.settings
        solvable = [] if settings.presence is None else settings.presence.variables
        binnings = self.space.grid.permanent.binnings
        if settings.own_laws is not None:
            solvable += settings.own_by
        elif any(binning.name in settings.own_by for binning in binnings):
            return False  # a new value has no estimated transition
        return any(
            b.name in solvable
            or (
                not b.is_text
                and b.edges is None
                and len(b.levels) > MAX_DISCRETE_LEVELS
            )
            for b in binnings
        )

    def _own(self, table: Table) -> np.ndarray:
        states = self.space.states
        if states.lagged or self.settings.own_laws is not None or not states.dynamic:
            return self.settings.read_own(table, states.axes)
        own = self.settings.read_own(table)
        largest = np.array(states.axes) - 1
        beyond = (own > largest).any(axis=1)
        if beyond.any():
            warn(
                f"An own state in {table.rows(beyond)} is above the largest that fit "
                "saw, which stands in for it.",
                ExtrapolationWarning,
            )
        return np.minimum(own, largest)

    def _predict(
        self, rows: Coordinates, own: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        location = self.space.grid.locate(rows)
        feasible = self.game.feasible
        index = self.space.evaluate(self.index, location, own)
        logs = self.game.shocks.log_probabilities(index)
        if feasible is not None:
            states = self.space.states
            state = location.nearest * states.size + states.number(own)[:, 0]
            allowed = feasible[:, None, state]
            logs = np.where(allowed, logs, -np.inf)
        return self.types(location, own), logs

    def _solved_for(
        self, table: Table, rows: Coordinates
    ) -> tuple["Policy", Coordinates]:
        """Solve the game in the rows' blocks, from the nearest ones, ``rows``."""
        grid, cell = self.space.grid.with_blocks_for(table)
        space = replace(self.space, grid=grid)
        space = space.on_grid(self._own_transitions(space))

        # Each new block starts from the equilibrium of the nearest fitted one.
        nearest = np.empty(len(grid.permanent), dtype=int)
        nearest[cell] = rows.permanent
        n_players, _, width = self.index.shape
        n_leading = space.n_types * (grid.n_periods or 1)
        n_cells = len(self.space.grid.permanent)
        by_cell = self.index.reshape(n_players, n_leading, n_cells, -1)
        start = by_cell[:, :, nearest].reshape(n_players, -1, width)

        if self.moves is not None:
            blocks = self.moves.estimate_for(grid.timeless)
        else:  # every block has the same transition
            blocks = np.tile(self.game.transition.blocks[0], (grid.n_blocks, 1, 1))
        game = self.settings.game(space, blocks).discounting(self.theta)
        if self.game.start is not None:
            first = self.game.start.reshape(grid.n_periods or 1, n_cells, -1)
            game = replace(game, start=first[:, nearest].ravel())
        known = game.given(self.theta)
        if game.dynamic:
            index = find_equilibrium(
                known, game.shocks.probabilities(start), nearby=True
            )
        else:
            index, solved = solve_static(known, start)
            if not solved.all():
                failed = ~solved.reshape(game.n_types, -1).min(axis=0)[cell]
                warn(
                    f"No equilibrium was found for {table.rows(failed)}, whose "
                    "probabilities are only a best response to the last iterate.",
                    ConvergenceWarning,
                )
        policy = replace(self, space=space, game=game, index=index)
        return policy, rows._replace(permanent=cell)

    def _own_transitions(self, space: StateSpace) -> tuple[np.ndarray, ...]:
        """Return the own states' transitions, for the laws of another grid."""
        states = self.game.states
        if not isinstance(states, OwnStates):
            return ()
        if self.settings.own_laws is None:  # then its laws are those of the fit
            return states.transitions
        keys, _ = space.laws
        return self.settings.own_laws.at(keys)

    def _warn_of_new(self, table: Table, rows: Coordinates, new: np.ndarray) -> None:
        if new.any():
            warn(
                f"The exogenous state of {table.rows(new)} is not one of the fitted "
                "model's, so the nearest of those stands in for it.",
                ExtrapolationWarning,
            )
        for axis, values in zip(self.space.grid.axes, rows.values.T, strict=True):
            far = axis.excess(values) > _FAR
            if far.any():
                low, high = axis.nodes[[0, -1]]
                warn(
                    f"In {table.rows(far)}, {axis.name!r} is far outside the range "
                    f"that fit saw, {low:.4g} to {high:.4g}. The probabilities there "
                    "are extrapolated.",
                    ExtrapolationWarning,
                )
