"""States that actions move: their values, and their transitions, given or estimated.

An estimated transition is the frequency of each next state after each state and
action. A pair that is never followed by a next period borrows all the moves of its
action: their ends if the action resets the state, and their steps otherwise.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..._input import Table, check_size, list_some
from ..._numerics.rank import column_norms
from .grid import Location
from .laws import Key
from .moves import Frequencies
from .panel import Panel, within
from .transition import as_probabilities

Matrices: TypeAlias = Sequence[ArrayLike] | Mapping[str, Sequence[ArrayLike]]
OwnTransition: TypeAlias = Matrices | Callable[..., Matrices]

# These decide what is refused or warned of.
MAX_OWN_STATES = 1000  # values of an estimated own state
_PLAIN_EFFECT = 5.0  # the t-ratio of an action's effect on the next state
_MANY_IMPOSSIBLE = 0.1  # as a share of the moves; real panels have a few


@dataclass(frozen=True, eq=False)
class GivenLaws:
    """The setting ``own_transition``: matrices, or a function from a key to them."""

    players: tuple[str, ...]
    n_actions: int
    matrices: tuple[np.ndarray, ...] = ()
    function: Callable[..., Matrices] | None = None

    @classmethod
    def read(
        cls,
        given: OwnTransition,
        players: Sequence[str],
        n_actions: int,
        by: Sequence[str],
    ) -> Self:
        """Check the setting. ``by`` names the columns that a function takes."""
        if not callable(given):
            matrices = _read_by_player(given, players, n_actions)
            return cls(tuple(players), n_actions, matrices=matrices)
        if not by:
            raise ValueError(
                "own_transition is a function, so own_transition_by must name the "
                "columns whose values it takes."
            )
        return cls(tuple(players), n_actions, function=given)

    def at(self, keys: Sequence[Key]) -> tuple[np.ndarray, ...]:
        """Return an array (n_keys, n_actions, n_values, n_values) for each player."""
        by_key = [self.matrices] * len(keys)
        if self.function is not None:
            by_key = [
                _read_by_player(self.function(*key), self.players, self.n_actions)
                for key in keys
            ]
        if len({tuple(m.shape for m in matrices) for matrices in by_key}) > 1:
            raise ValueError(
                "own_transition must return matrices of one size for all the values of "
                "own_transition_by. Pad the smaller ones."
            )
        return tuple(np.array(laws) for laws in zip(*by_key, strict=True))


def read_own_states(table: Table, name: str, size: int | None) -> np.ndarray:
    """Return a column of whole numbers from 0, under ``size`` if that is known."""
    values = table.column(name)
    wrong = (values < 0) | (values % 1 != 0)
    if wrong.any():
        raise ValueError(
            f"The own state {name!r} must be 0, 1, 2 and so on, but holds "
            f"{list_some(np.unique(values[wrong]))} in {table.rows(wrong)}. Cut it "
            "into classes, as in miles // 5000."
        )
    if size is None:
        remedy = f"Cut {name!r} into wider classes."
        check_size(int(values.max()) + 1, MAX_OWN_STATES, "own states", remedy)
    elif values.max() >= size:
        raise ValueError(
            f"The own state {name!r} reaches {values.max():g}, in "
            f"{table.rows(values >= size)}, but its transition covers 0 to {size - 1}. "
            "Cap it, or give a larger own_transition."
        )
    return values.astype(np.int64)


def _read_by_player(
    given: Matrices, players: Sequence[str], n_actions: int
) -> tuple[np.ndarray, ...]:
    """Return an array (n_actions, n_values, n_values) for each player."""
    if not isinstance(given, Mapping):
        return (_read_matrices(given, n_actions),) * len(players)
    if set(given) != set(players):
        raise ValueError(
            f"own_transition has the keys {list(given)}, but the players are "
            f"{list(players)}. Give each a list of matrices, or one list for all."
        )
    return tuple(_read_matrices(given[player], n_actions) for player in players)


def has_many_impossible(
    matrices: np.ndarray, law: np.ndarray, panel: Panel, firm: int
) -> bool:
    """Tell whether each row's ``law`` rules out many of a firm's observed moves."""
    own = panel.own[:, firm]
    taken = panel.taken[:, firm]
    rows = panel.earlier
    chances = matrices[law[rows], taken[rows], own[rows], own[panel.later]]
    return bool(np.count_nonzero(chances == 0) > _MANY_IMPOSSIBLE * len(chances))


def runs_forward(panel: Panel, n_actions: int) -> bool:
    """Tell whether some firm's actions explain its next row's state, not its last's."""

    def dependence(firm: int, rows: np.ndarray, others: np.ndarray) -> float:
        """Return the t-ratio of the rows' actions in the other rows' state."""
        own = panel.own[rows, firm]
        chosen = panel.taken[rows, firm, None] == np.arange(1, n_actions)
        values = within(own, np.c_[panel.own[others, firm], chosen])
        values /= column_norms(values)
        return np.abs(values[:, 0] @ values[:, 1:]).max() * np.sqrt(len(rows))

    return any(
        dependence(firm, panel.earlier, panel.later)
        > max(_PLAIN_EFFECT, 2 * dependence(firm, panel.later, panel.earlier))
        for firm in range(panel.own.shape[1])
    )


def own_moves(
    own: np.ndarray,
    taken: np.ndarray,
    earlier: np.ndarray,
    later: np.ndarray,
    n_actions: int,
) -> Frequencies:
    """Return one firm's moves, from origins numbered ``action * n_values + state``.

    An action that is never taken in a state, and whose every step would lead out of the
    states seen, has no moves there: it is not feasible.
    """
    size = own.max() + 1
    parts = []
    for action in range(n_actions):
        # The moves that were observed.
        chosen = taken[earlier] == action
        row = earlier[chosen]
        start = own[row]
        end = own[later[chosen]]
        parts.append((action * size + start, row, end))
        if not chosen.any():
            continue

        # Lend them to the states that have none: their ends, or else their steps.
        if np.ptp(start):
            resets = np.var(end) <= np.var(end - start)
        else:  # moves from a single state cannot tell, so a fall is taken for a reset
            resets = end.mean() < start[0]
        for state in np.setdiff1d(np.arange(size), start):
            ends = end if resets else end + state - start
            inside = ends.clip(0, size - 1)
            if (inside == ends).any() or (own[taken == action] == state).any():
                parts.append((np.full(len(row), action * size + state), row, inside))
    origin, row, end = map(np.concatenate, zip(*parts, strict=True))
    return Frequencies(origin, row, Location.exact(end))


def join_laws(by_law: Sequence[Frequencies], n_origins: int) -> Frequencies:
    """Join the moves of several laws, each of which has ``n_origins`` origins."""
    origin = [law * n_origins + moves.origin for law, moves in enumerate(by_law)]
    row = np.concatenate([moves.row for moves in by_law])
    end = np.concatenate([moves.destination.nearest for moves in by_law])
    return Frequencies(np.concatenate(origin), row, Location.exact(end))


def estimate_own_transition(
    moves: Frequencies, weights: np.ndarray, fallback: np.ndarray
) -> np.ndarray:
    """Return the matrices, with the rows of ``fallback`` where there are no moves."""
    flat = fallback.reshape(-1, fallback.shape[-1])
    return moves.estimate(weights, flat).reshape(fallback.shape)


def _read_matrices(given: Sequence[ArrayLike], n_actions: int) -> np.ndarray:
    matrices = [_as_dense(matrix) for matrix in given]
    shapes = {matrix.shape for matrix in matrices}
    if len(matrices) != n_actions or shapes != {matrices[0].shape[:1] * 2} - {()}:
        raise ValueError(
            f"own_transition must list {n_actions} square matrices of one size, one "
            f"for each action; got {len(matrices)} of shape {list_some(shapes)}."
        )
    stacked = np.array(matrices)
    stacked[np.isnan(stacked).all(axis=2)] = 0.0
    feasible = stacked.any(axis=2)
    dead_ends = np.flatnonzero(~feasible.any(axis=0))
    if len(dead_ends):
        raise ValueError(
            f"No action is feasible in the own states {list_some(dead_ends)}: their "
            "rows of own_transition are all zero. Fill one for each."
        )
    stacked[feasible] = as_probabilities(stacked[feasible], "own_transition")
    return stacked


def _as_dense(matrix: ArrayLike) -> np.ndarray:
    dense = sparse.csr_array(matrix).toarray() if sparse.issparse(matrix) else matrix
    return np.array(dense, dtype=float)
