"""A game, the inequalities it is held to, and the coordinates of its parameters."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._input import check_number, check_option
from ..._numerics.groups import batches
from .capacity import Capacity
from .coordinates import Coordinates
from .equilibrium_sets import (
    EventTable,
    can_list_equilibria,
    equilibrium_table,
    singleton_table,
)
from .event_probabilities import Events, LogitEvents, ThresholdEvents
from .existence import Existence
from .game import ABSENT, Game
from .inequalities import Sharp, Singletons
from .small_subset_inequalities import SmallSubsets

# A problem that needs more floats in one array, 160 MB, is refused.
MAX_ENTRIES = 20_000_000
FEWER_CELLS = "Use fewer covariates, bins (n_bins) or nodes (n_nodes)."
LONG_TABLE = (
    "For any number of substitutes, pass a long table, with a row for each firm in "
    "each market and one column as y, and set market= and player=."
)

# Payoffs beyond which an action's probability is within 1e-6 of 0 or 1.
SATURATED = {"logit": 14.0, "probit": 4.8}

System = Sharp | Singletons | SmallSubsets


@dataclass(frozen=True)
class Model:
    """``game`` takes the coordinates ``z``. ``table`` is None beyond two actions.

    ``existence`` constrains ``z`` in a game that could otherwise lack an equilibrium.
    """

    game: Game
    coordinates: Coordinates
    system: System
    table: EventTable | None
    existence: Existence | None = None

    @classmethod
    def build(
        cls, game: Game, coordinates: Coordinates, inequalities: str | int
    ) -> "Model":
        """Hold a game in the user's parameters to ``inequalities``."""
        system, table = choose_system(game, inequalities)
        return cls(game.transformed(coordinates.matrix), coordinates, system, table)

    def with_existence(self) -> "Model":
        """Require an equilibrium. Single outcomes get no mass from its absence."""
        if isinstance(self.system, Singletons):
            return self
        return replace(self, existence=Existence.of(self.game))

    @property
    def cell_size(self) -> int:
        """How many numbers the largest working array holds for one cell."""
        game = self.game
        table = self.table
        n_params = len(self.coordinates.matrix)
        n_nodes = len(game.shock.nodes)
        if table is None:
            n_outcomes = game.n_actions**game.n_players
            return 2 * n_outcomes * game.n_players * game.n_actions * n_params * n_nodes
        width = max(game.loadings[0, ..., 0].size, n_params)
        return max(
            table.terms.size * n_nodes,
            table.terms.shape[1] * width,
            table.enters.size,
            game.loadings[0].size,
            self.system.subsets.size if isinstance(self.system, SmallSubsets) else 0,
        )

    def batches(self) -> Iterator[tuple[slice, "Model"]]:
        """Yield the model in runs of cells that are small enough to hold at once."""
        for batch in batches(len(self.game.features), self.cell_size):
            yield batch, self.take(batch)

    def events(self, z: np.ndarray) -> Events:
        """Return the probabilities of the system's events at ``z``."""
        z = self.coordinates.inside(z)
        game = self.game
        if game.ladder is not None:
            game = replace(game, shock=game.shock_at(z))
        if self.table is not None:
            return ThresholdEvents(game, self.table, z)
        assert isinstance(self.system, Singletons)
        return LogitEvents(game, self.system.dominance, z)

    def take(self, cells: slice | np.ndarray) -> "Model":
        """Return the model in some of the cells."""
        return replace(self, game=self.game.take(cells))

    @property
    def is_convex(self) -> bool:
        """Whether the likelihood is concave (Koh, Theorem 3), so one start suffices."""
        simple = isinstance(self.system, Singletons) and not self.system.dominance
        return len(self.game.shock.nodes) == 1 and (simple or self.game.n_players == 1)

    def is_saturated(self, z: np.ndarray) -> bool:
        """Tell whether some action is all but certain, at most market shocks."""
        shock = self.game.shock
        limit = SATURATED[shock.link] + self.game.sigma(z) * shock.quantile(0.95)
        payoffs = self.game.payoffs(z)
        return bool(abs(payoffs[payoffs != ABSENT]).max() > limit)

    def no_equilibrium(self, z: np.ndarray) -> float:
        """Return the largest probability in a cell that no pure equilibrium exists.

        Only systems built on the equilibrium sets know it; the others give 0.
        """
        if isinstance(self.system, Singletons):
            return 0.0
        _, members = equilibrium_table(*_kind(self.game))
        return self.events(z).values[:, ~members.any(axis=1)].sum(axis=1).max()


def has_sharp_system(game: Game) -> bool:
    """Tell whether the equilibrium sets of ``game`` can be tabulated."""
    return game.n_actions == 2 and can_list_equilibria(*_kind(game))


def equilibrium_sets(game: Game) -> tuple[EventTable, Capacity]:
    """Return the equilibrium sets of ``game``, or refuse a game that has too many."""
    if not has_sharp_system(game):
        raise ValueError(
            "Inequalities on sets of outcomes need binary actions and at most: 6 "
            "players whose payoffs fall in the number of rivals, 5 whose payoffs rise "
            f"in it, or 3 otherwise. This game has {game.n_players} players and "
            f"{game.n_actions} actions. Use inequalities='abj' or 'abj+dominance'. "
            + LONG_TABLE
        )
    return _equilibrium_sets(*_kind(game))


@cache
def _equilibrium_sets(
    n_players: int, anonymous: bool, sign: int
) -> tuple[EventTable, Capacity]:
    table, members = equilibrium_table(n_players, anonymous, sign)
    # Where no pure equilibrium exists any outcome is allowed. A fit rules that out by
    # its ``Existence``, but a counterfactual may meet it.
    return table, Capacity(members | ~members.any(axis=1, keepdims=True))


def choose_system(
    game: Game, inequalities: str | int
) -> tuple[System, EventTable | None]:
    """Return the system of ``inequalities``, and the table of its events."""
    if isinstance(inequalities, str):
        check_option(inequalities, "inequalities", ("sharp", "abj", "abj+dominance"))
    else:
        check_number(inequalities, "inequalities", 1, integer=True)

    # Single outcomes. For a lone player with several actions, they say everything.
    alone = game.n_players == 1 and game.n_actions > 2
    if inequalities in ("abj", "abj+dominance", 1) or alone:
        dominance = inequalities == "abj+dominance"
        if game.n_actions > 2:
            return Singletons(dominance), None
        return Singletons(dominance), singleton_table(*_kind(game), dominance)

    # Sets of outcomes. A limit on their size that no block reaches binds nothing.
    table, capacity = equilibrium_sets(game)
    largest_block = capacity.blocks.sum(axis=1).max()
    if isinstance(inequalities, str) or inequalities >= largest_block:
        return Sharp(capacity), table
    return SmallSubsets(capacity, inequalities), table


def _kind(game: Game) -> tuple[int, bool, int]:
    return game.n_players, game.anonymous, game.sign
