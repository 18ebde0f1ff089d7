"""A static game of complete information, with payoffs linear in the parameters.

In a market of cell x, player i gets ``v_i(y, x) + sigma * omega + shock`` from an
action other than staying out, and a shock alone from staying out. ``omega`` is
common to the players of a market. Outcomes are numbered with the first player's
action as the lowest digit: 00, 10, 01, 11.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics.groups import batches, product_grid
from .market_shock import MarketShock, ShockLadder

# The payoff of a player that is not available. No shock makes up for it.
ABSENT = -1e3


def list_outcomes(n_players: int, n_actions: int) -> np.ndarray:
    """Return every action profile, of shape (n_actions ** n_players, n_players)."""
    return product_grid(n_players, n_actions, first_fastest=True)


def number_outcomes(actions: np.ndarray, n_actions: int) -> np.ndarray:
    """Return the position of each row of ``actions`` in ``list_outcomes``."""
    return actions @ n_actions ** np.arange(actions.shape[1])


def list_contexts(n_players: int, n_actions: int, anonymous: bool) -> np.ndarray:
    """Number what each player faces in each outcome: (n_players, n_outcomes).

    A context is the rivals' action profile, or in an anonymous game their number.
    """
    outcomes = list_outcomes(n_players, n_actions)
    rivals = [np.delete(outcomes, player, axis=1) for player in range(n_players)]
    if anonymous:
        return np.array([actions.sum(axis=1) for actions in rivals])
    return np.array([number_outcomes(actions, n_actions) for actions in rivals])


@dataclass(frozen=True)
class Game:
    """The payoffs in every cell. Each array acts on the parameters followed by a 1.

    ``v`` is ``features @ loadings``: the features, (n_cells, n_features), start with a
    constant, and the loadings have shape (n_features, n_players, n_contexts,
    n_actions - 1, n_params + 1). ``scale`` gives ``sigma``. ``anonymous`` says that
    actions are binary and only the number of rivals matters. ``sign`` is -1 if a
    rival's entry can never raise a payoff, 1 if it can never lower one, and else 0.
    ``absent``, (n_cells, n_players), marks who cannot enter. With a ``ladder``, the
    nodes of the market shock follow its scale.
    """

    features: np.ndarray
    loadings: np.ndarray
    scale: np.ndarray
    shock: MarketShock
    anonymous: bool
    sign: int
    absent: np.ndarray | None = None
    ladder: ShockLadder | None = None

    @property
    def n_players(self) -> int:
        return self.loadings.shape[1]

    @property
    def n_actions(self) -> int:
        return self.loadings.shape[3] + 1

    @cached_property
    def design(self) -> np.ndarray:
        """The loadings of each cell."""
        design = np.tensordot(self.features, self.loadings, 1)
        if self.absent is not None:
            design[self.absent] = 0.0
            design[self.absent, ..., -1] = ABSENT
        return design

    def payoffs(self, params: np.ndarray) -> np.ndarray:
        """Return ``v``, of shape (n_cells, n_players, n_contexts, n_actions - 1)."""
        loadings = self.loadings.reshape(len(self.loadings), -1, len(params) + 1)
        payoffs = self.features @ (loadings @ np.append(params, 1.0))
        payoffs = payoffs.reshape(-1, *self.loadings.shape[1:-1])
        if self.absent is not None:
            payoffs[self.absent] = ABSENT
        return payoffs

    def sigma(self, params: np.ndarray) -> float:
        """Return the scale of the market shock."""
        return self.scale[:-1] @ params + self.scale[-1]

    def shifts(self, params: np.ndarray) -> np.ndarray:
        """Return ``sigma * omega`` at the nodes."""
        return self.sigma(params) * self.shock_at(params).nodes

    def shock_at(self, params: np.ndarray) -> MarketShock:
        """Return the quadrature that suits ``params``."""
        return self.shock if self.ladder is None else self.ladder.at(self.sigma(params))

    def take(self, cells: slice | np.ndarray) -> "Game":
        """Return the game in some of the cells."""
        absent = None if self.absent is None else self.absent[cells]
        return replace(self, features=self.features[cells], absent=absent)

    def transformed(self, matrix: np.ndarray) -> "Game":
        """Return the game in ``z``, where ``(theta, 1) = matrix @ (z, 1)``."""
        return replace(self, loadings=self.loadings @ matrix, scale=self.scale @ matrix)


def find_structure(
    features: np.ndarray, loadings: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, bool, int]:
    """Find the structure of loadings whose contexts are the rivals' profiles.

    Returns the loadings, with contexts merged if the game is anonymous, and the
    game's ``anonymous`` and ``sign`` for parameters between the bounds.
    """
    n_players = loadings.shape[1]
    n_actions = loadings.shape[3] + 1
    if n_actions > 2:
        return loadings, False, 0

    # The game is anonymous if every profile pays as the first with as many rivals.
    first_with_count = 2 ** np.arange(n_players) - 1
    n_rivals = list_outcomes(n_players - 1, 2).sum(axis=1)
    anonymous = np.array_equal(loadings, loadings[:, :, first_with_count[n_rivals]])
    if anonymous:
        loadings = loadings[:, :, first_with_count]

    # See which way one more rival can move a payoff, in any cell.
    lower = np.append(lower, 1.0)
    upper = np.append(upper, 1.0)
    can_rise = False
    can_fall = False
    for fewer, more in context_steps(n_players, anonymous):
        change = loadings[:, :, more] - loadings[:, :, fewer]
        cells = features if change[1:].any() else features[:1]
        for batch in batches(len(cells), change[0].size):
            step = np.tensordot(cells[batch], change, 1)
            can_rise |= _can_be_positive(step, lower, upper)
            can_fall |= _can_be_positive(-step, lower, upper)
    if not can_rise:
        return loadings, anonymous, -1
    return loadings, anonymous, 0 if can_fall else 1


def context_steps(n_players: int, anonymous: bool) -> list[tuple[int, int]]:
    """Return the pairs of contexts of a binary game that differ by one entrant."""
    if anonymous:
        return [(count, count + 1) for count in range(n_players - 1)]
    # A context's number is the bit mask of the rivals that enter.
    return [
        (context, context | 1 << rival)
        for context in range(2 ** (n_players - 1))
        for rival in range(n_players - 1)
        if not context >> rival & 1
    ]


def _can_be_positive(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> bool:
    """Tell whether some row times some point of a box is positive."""
    corner = np.where(rows > 0, upper, np.where(rows < 0, lower, 0.0))
    return bool(((rows * corner).sum(axis=-1) > 0).any())
