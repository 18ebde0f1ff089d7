"""A payoff function, tabulated without listing every state against every profile.

Each digit of the state and of the profile has an axis of its own, so the shape of a
term shows what it depends on. A term free of the rivals' actions is stored by state and
own action. Any other is stored as tables over profiles: one for each pattern of
endogenous states that it tells apart or, if that is smaller, one for each state.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np

from ..._input import check_size, list_some
from .averages import Average
from .payoff import PayoffFunction, Situation
from .states import States

MAX_PAYOFF_ENTRIES = 40_000_000  # a larger game is refused, for want of memory

Terms = dict[str, np.ndarray]


class _Variables(dict[str, np.ndarray]):
    def __missing__(self, name: str) -> np.ndarray:
        raise KeyError(
            f"The payoff reads {name!r}, but the exogenous variables are {list(self)}. "
            "Name its column in covariates."
        )


@dataclass(frozen=True, eq=False)
class Payoff:
    """Flow payoffs that are linear in the parameters.

    Each player has a column for each of its own terms, and a last column for what no
    parameter multiplies. ``fixed`` is NaN for the terms whose parameter is free.
    """

    terms: tuple[str, ...]
    sizes: np.ndarray  # (n_terms,), each term's largest absolute value
    fixed: np.ndarray  # (n_terms,)
    own: np.ndarray  # (n_players, n_states, n_actions, n_columns)
    tables: np.ndarray  # (n_players, n_groups, n_profiles, n_tables)
    table_columns: np.ndarray  # (n_players, n_patterns, n_tables, n_columns)
    column_terms: np.ndarray  # (n_players, n_columns, n_terms + 1)

    @property
    def names(self) -> list[str]:
        """The names of the free parameters."""
        return [self.terms[k] for k in np.flatnonzero(np.isnan(self.fixed))]

    @cached_property
    def scale(self) -> np.ndarray:
        """The size of the term of each free parameter."""
        return self.sizes[np.isnan(self.fixed)]

    @cached_property
    def loading(self) -> np.ndarray:
        """Map each player's columns to the free parameters and then the offset."""
        free = self.column_terms[..., np.flatnonzero(np.isnan(self.fixed))]
        offset = self.column_terms @ np.append(np.nan_to_num(self.fixed), 1.0)
        return np.concatenate([free, offset[..., None]], axis=-1)

    def with_fixed(self, theta: np.ndarray) -> np.ndarray:
        """Return the coefficients of all terms, given the free ones first in theta."""
        coefficients = self.fixed.copy()
        free = np.isnan(self.fixed)
        coefficients[free] = theta[: free.sum()]
        return coefficients

    def at(self, coefficients: np.ndarray) -> "Payoff":
        """Return the payoff with these coefficients of all terms, in one column."""
        weights = (self.column_terms @ np.append(coefficients, 1.0))[:, None, :, None]
        return replace(
            self,
            terms=(),
            sizes=np.empty(0),
            fixed=np.empty(0),
            own=self.own @ weights,
            table_columns=self.table_columns @ weights,
            column_terms=np.ones((len(self.own), 1, 1)),
        )

    def strategic(self, actions: Average) -> np.ndarray:
        """Average the tables over the rivals' actions, giving an array like ``own``."""
        n_players, n_patterns, n_tables, _ = self.table_columns.shape
        if n_tables == 0:
            return np.zeros_like(self.own)
        averages = actions.given_own(self.tables)
        columns = self.table_columns
        if n_patterns == 1:  # one product a player, in place of one a state
            flat = averages.reshape(n_players, 1, -1, n_tables)
        else:
            flat = averages.reshape(n_players, -1, n_patterns, *averages.shape[2:])
            columns = columns[:, None]
        return (flat @ columns).reshape(self.own.shape)


def evaluate_terms(
    function: PayoffFunction,
    states: States,
    firms: Sequence[str],
    labels: Sequence[object],
    state: Mapping[str, np.ndarray],
    market_type: np.ndarray,
) -> list[Terms]:
    """Return each player's terms. ``state`` and ``market_type`` are (n_exogenous,)."""
    # Give the exogenous state, and each digit of the state and the profile, an axis.
    grid = (len(market_type), *states.axes, *states.action_axes)
    row, *axes = np.indices(grid, sparse=True)
    own = states.by_firm(axes[: len(states.axes)]) if states.dynamic else []
    actions = states.by_firm(axes[len(states.axes) :])
    kinds = market_type[row] if market_type.any() else np.zeros((), dtype=int)
    variables = _Variables({name: values[row] for name, values in state.items()})

    def terms(player: str, acting: Sequence[str], placed: Sequence[str]) -> Terms:
        """Evaluate with the firms in these orders on the two kinds of axes."""
        before = dict(zip(placed, own, strict=False))
        situation = Situation(
            player=player,
            actions=dict(zip(acting, actions, strict=True)),
            lagged_actions=before if states.lagged else {},
            state=variables,
            market_type=kinds,
            labels=tuple(labels),
            own_states={} if states.lagged else before,
        )
        return _read_terms(function(situation), grid)

    by_player = [terms(player, firms, firms) for player in firms[: states.n_players]]

    # Exchangeable firms must have the same terms when they change places.
    if states.n_players < states.n_firms:
        *others, last = firms
        exchanged = terms(last, [last, *others[::-1]], [last, *others])
        _check_symmetry(by_player[0], exchanged)
    return by_player


def tabulate(by_player: list[Terms], states: States, n_exogenous: int) -> Payoff:
    """Lay out the players' terms."""
    state_shape = (n_exogenous, *states.axes)
    profile_shape = states.action_axes
    uses = Counter(name for terms in by_player for name in terms)
    names = sorted(uses, key=lambda name: uses[name] == 1)  # shared parameters first
    strategic = [
        _strategic_terms(terms, player, len(state_shape))
        for player, terms in enumerate(by_player)
    ]
    groups, patterns, n_tables = _table_layout(strategic, state_shape, profile_shape)

    # Refuse a game whose arrays would be too large.
    n_players = len(by_player)
    n_states = prod(state_shape)
    n_actions = states.n_actions
    n_profiles = prod(profile_shape)
    widest = max(
        n_states * n_actions * max(len(names) + 1, n_tables),
        max(n_exogenous, prod(groups)) * n_profiles * n_tables,
    )
    check_size(
        n_players * widest,
        MAX_PAYOFF_ENTRIES,
        "payoff entries",
        "Use fewer states or terms, above all terms in which the rivals' actions "
        "interact with many lagged actions.",
    )

    # Record the parameter of each player's columns, and the size of each term.
    n_columns = max(map(len, by_player)) + 1
    column_terms = np.zeros((n_players, n_columns, len(names) + 1))
    column_terms[:, -1, -1] = 1.0
    sizes = np.zeros(len(names))
    for player, terms in enumerate(by_player):
        for column, (name, term) in enumerate(terms.items()):
            position = names.index(name)
            column_terms[player, column, position] = 1.0
            sizes[position] = max(sizes[position], np.abs(term).max())
    sizes[sizes == 0] = 1.0

    # Store each term by state and own action, or else as tables over the profiles.
    own = np.zeros((n_players, n_states, n_actions, n_columns))
    tables = np.zeros((n_players, prod(groups), n_profiles, n_tables))
    table_columns = np.zeros((n_players, prod(patterns), n_tables, n_columns))
    for player, terms in enumerate(by_player):
        n_used = 0
        for column, (name, term) in enumerate(terms.items()):
            if name not in strategic[player]:
                by_action = term.reshape(*term.shape[: len(state_shape)], -1)
                full = np.broadcast_to(by_action, (*state_shape, n_actions))
                own[player, :, :, column] = full.reshape(n_states, n_actions)
                continue
            told_apart = term.shape[len(groups) : len(state_shape)]
            slots = n_used + np.arange(prod(told_apart))
            full = np.broadcast_to(term, (*groups, *told_apart, *profile_shape))
            tables[player][..., slots] = full.reshape(prod(groups), -1, n_profiles).mT
            if patterns:  # each endogenous state reads the table of its pattern
                slots = np.broadcast_to(slots.reshape(told_apart), patterns).ravel()
            table_columns[player, np.arange(len(slots)), slots, column] = 1.0
            n_used += prod(told_apart)
    free = np.full(len(names), np.nan)
    return Payoff(tuple(names), sizes, free, own, tables, table_columns, column_terms)


def _strategic_terms(terms: Terms, player: int, n_state_axes: int) -> Terms:
    """Select the terms that depend on some rival's action."""
    return {
        name: term
        for name, term in terms.items()
        if prod(term.shape[n_state_axes:]) > term.shape[n_state_axes + player]
    }


def _table_layout(
    strategic: list[Terms], state_shape: tuple[int, ...], profile_shape: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...], int]:
    """Return the axes of the tables' groups and patterns, and the number of tables."""

    def n_patterns(term: np.ndarray) -> int:
        return prod(term.shape[1 : len(state_shape)])

    # One table for each state and term, if that is smaller.
    n_terms = max(map(len, strategic))
    n_tables = max(sum(map(n_patterns, terms.values())) for terms in strategic)
    if n_tables * profile_shape[0] > n_terms * prod(profile_shape):
        return state_shape, (), n_terms

    # Otherwise one for each pattern, by exogenous state if some term depends on it.
    tabled = [term for terms in strategic for term in terms.values()]
    n_groups = max(map(len, tabled), default=1)
    has_patterns = any(n_patterns(term) > 1 for term in tabled)
    patterns = state_shape[1:] if has_patterns else ()
    return (n_groups,), patterns, n_tables


def _check_symmetry(first: Terms, last: Terms) -> None:
    """Refuse a payoff that changes when the firms change places."""
    for name in first | last:
        if not (
            name in first and name in last and np.allclose(first[name], last[name])
        ):
            raise ValueError(
                f"With symmetric=True all firms have one payoff, but the term {name!r} "
                "tells them apart. A term may depend on the firm's own action and "
                "lagged action, and on how many rivals are and were active."
            )


def _read_terms(terms: object, grid: tuple[int, ...]) -> Terms:
    if not (isinstance(terms, Mapping) and terms):
        raise TypeError(
            "payoff must return a dict from parameter names to terms, with at least "
            f"one entry; got {type(terms).__name__}."
        )
    arrays = {}
    for name, term in terms.items():
        array = np.asarray(term, dtype=float)
        if array.ndim == 0:
            array = array.reshape((1,) * len(grid))
        if array.ndim != len(grid) or any(
            size not in (1, full) for size, full in zip(array.shape, grid, strict=True)
        ):
            raise ValueError(
                f"The payoff term {name!r} has shape {array.shape}. Build it from the "
                "situation's arrays by elementwise operations only."
            )
        if not np.isfinite(array).all():
            raise ValueError(
                f"The payoff term {name!r} is not finite in every situation "
                f"({list_some(np.unique(array[~np.isfinite(array)]))}). Look for a "
                "logarithm of zero or a division by zero."
            )
        arrays[str(name)] = array
    return arrays
