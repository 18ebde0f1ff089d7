"""Expectations over a joint outcome of the players, in each state.

The outcome is a profile of actions, or next period's endogenous state. A *table* holds
a value for each outcome and has shape (n_groups, n_outcomes, -1): the states are cut
into ``n_groups`` runs of equal length, and those of a run share their values. The last
axis holds columns, which are treated alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

# These change only the speed: products are taken in blocks that stay in the cache.
_BLOCK_ENTRIES = 2**17
_FEWEST_BLOCK_ROWS = 128


def product(
    factors: Sequence[np.ndarray] | np.ndarray, n_states: int, dtype: DTypeLike = float
) -> np.ndarray:
    """Return the joint law of independent factors, the first the leading digit."""
    joint = np.ones((1, n_states), dtype)
    for factor in factors:
        joint = (joint[:, None] * factor.T.copy()).reshape(-1, n_states)
    return np.ascontiguousarray(joint.T)


class Average(ABC):
    """The distribution of the outcome in each state."""

    @property
    @abstractmethod
    def joint(self) -> np.ndarray:
        """The probability of each outcome: (n_states, n_outcomes)."""

    @abstractmethod
    def mean(self, table: np.ndarray) -> np.ndarray:
        """Average a table, giving (n_states, -1)."""

    @abstractmethod
    def spread(self, mass: np.ndarray, n_groups: int) -> np.ndarray:
        """Apply the transpose of ``mean``."""

    @abstractmethod
    def given_own(self, tables: np.ndarray) -> np.ndarray:
        """Average each player's table given its own action.

        The result has shape (n_players, n_states, n_actions, -1).
        """

    @abstractmethod
    def given_own_adjoint(self, weights: np.ndarray, n_groups: int) -> np.ndarray:
        """Apply the transpose of ``given_own``."""

    @abstractmethod
    def while_staying(self, player: int, chances: np.ndarray) -> "Average":
        """Keep the mass of the outcomes in which a player does not take action 0.

        ``chances`` are its probabilities, (n_states, n_actions). The result need not
        offer ``given_own``.
        """

    @abstractmethod
    def in_states(self, states: np.ndarray) -> "Average":
        """Keep some whole groups of states. The result need not offer ``given_own``."""

    def in_single_precision(self) -> "Average":
        """Return the same distribution, with seven digits if that is quicker."""
        return self


class StoredAverage(Average):
    """A distribution small enough to store.

    ``conditional`` has shape (n_players, n_states, n_actions, n_outcomes).
    """

    def __init__(self, conditional: np.ndarray, joint: np.ndarray) -> None:
        self.conditional = conditional
        self._joint = joint

    @property
    def joint(self) -> np.ndarray:
        return self._joint

    def mean(self, table: np.ndarray) -> np.ndarray:
        rows = self.joint.reshape(len(table), -1, table.shape[1])
        return (rows @ table).reshape(len(self.joint), -1)

    def spread(self, mass: np.ndarray, n_groups: int) -> np.ndarray:
        rows = self.joint.reshape(n_groups, -1, self.joint.shape[1])
        return rows.mT @ mass.reshape(*rows.shape[:2], -1)

    def given_own(self, tables: np.ndarray) -> np.ndarray:
        rows = self.conditional.reshape(*tables.shape[:2], -1, tables.shape[2])
        return (rows @ tables).reshape(*self.conditional.shape[:3], -1)

    def given_own_adjoint(self, weights: np.ndarray, n_groups: int) -> np.ndarray:
        rows = self.conditional.reshape(len(weights), n_groups, -1, self.joint.shape[1])
        return rows.mT @ weights.reshape(*rows.shape[:3], -1)

    def while_staying(self, player: int, chances: np.ndarray) -> Average:
        joint = np.einsum("sa,sae->se", chances[:, 1:], self.conditional[player, :, 1:])
        return StoredAverage(self.conditional[:0], joint)

    def in_states(self, states: np.ndarray) -> Average:
        return StoredAverage(self.conditional[:0], self.joint[states])


class LoneAverage(Average):
    """The next own state of a lone player, from its transition matrices themselves.

    ``matrices`` has shape (n_laws, n_actions, n_values, n_values), and ``law`` says
    which applies in each exogenous state. ``chances`` is (n_states, n_actions).
    """

    def __init__(
        self, matrices: np.ndarray, law: np.ndarray, chances: np.ndarray
    ) -> None:
        self.matrices = matrices
        self.law = law
        self.chances = chances
        _, self.n_actions, self.n_values, _ = matrices.shape

    @property
    def joint(self) -> np.ndarray:
        chances = self.chances.reshape(len(self.law), self.n_values, self.n_actions)
        joint = np.empty((len(self.law), self.n_values, self.n_values))
        for matrices, members in self._by_law:
            joint[members] = np.einsum("zxa,axy->zxy", chances[members], matrices)
        return joint.reshape(-1, self.n_values)

    def mean(self, table: np.ndarray) -> np.ndarray:
        return np.einsum("sa,sac->sc", self.chances, self.given_own(table[None])[0])

    def spread(self, mass: np.ndarray, n_groups: int) -> np.ndarray:
        weights = self.chances[:, :, None] * mass[:, None]
        return self.given_own_adjoint(weights[None], n_groups)[0]

    def given_own(self, tables: np.ndarray) -> np.ndarray:
        n_columns = tables.shape[-1]
        means = np.empty((len(self.law), self.n_values, self.n_actions, n_columns))
        for matrices, members in self._by_law:
            # One product serves all the exogenous states that share the matrices.
            values = tables[0, members].swapaxes(0, 1).reshape(self.n_values, -1)
            mean = matrices.reshape(-1, self.n_values) @ values
            mean = mean.reshape(self.n_actions, self.n_values, -1, n_columns)
            means[members] = mean.transpose(2, 1, 0, 3)
        return means.reshape(1, -1, self.n_actions, n_columns)

    def given_own_adjoint(self, weights: np.ndarray, n_groups: int) -> np.ndarray:
        n_columns = weights.shape[-1]
        weights = weights.reshape(n_groups, self.n_values, self.n_actions, n_columns)
        tables = np.empty((1, n_groups, self.n_values, n_columns))
        for matrices, members in self._by_law:
            rows = matrices.reshape(-1, self.n_values)
            mass = weights[members].transpose(2, 1, 0, 3).reshape(len(rows), -1)
            spread = (rows.T @ mass).reshape(self.n_values, -1, n_columns)
            tables[0, members] = spread.swapaxes(0, 1)
        return tables

    def while_staying(self, player: int, chances: np.ndarray) -> Average:
        stays = np.arange(self.n_actions) > 0
        return LoneAverage(self.matrices, self.law, chances * stays)

    def in_states(self, states: np.ndarray) -> Average:
        exogenous = states[:: self.n_values] // self.n_values
        return LoneAverage(self.matrices, self.law[exogenous], self.chances[states])

    @cached_property
    def _by_law(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each set of matrices, and the exogenous states in which it applies."""
        return [
            (self.matrices[law], np.flatnonzero(self.law == law))
            for law in np.unique(self.law)
        ]


class _Rivals(NamedTuple):
    """The joint law of one player's rivals, as the product of two parts."""

    other_half: np.ndarray
    own_half: np.ndarray  # without the player itself
    axes: list[int]  # orders a table as the other half, the own half, and the player


class FactoredAverage(Average):
    """A distribution of independent factors, one for each player, that is never stored.

    The players are split into two halves. The probability of an outcome is the product
    of those of its two halves, each about the square root of its size. ``own`` gives
    each player's factor by its own action, (n_states, n_actions, -1); None means that
    the factor is the action.
    """

    def __init__(
        self, factors: Sequence[np.ndarray], own: Sequence[np.ndarray] | None = None
    ) -> None:
        self.factors = factors
        self.own = own
        self.n_states = len(factors[0])
        self.sizes = [factor.shape[1] for factor in factors]
        middle = len(factors) // 2
        self.halves = (list(range(middle)), list(range(middle, len(factors))))

    @property
    def joint(self) -> np.ndarray:
        return product(self.factors, self.n_states)

    def mean(self, table: np.ndarray) -> np.ndarray:
        first, second = self._laws_of_halves
        return _average(first, second, table)

    def spread(self, mass: np.ndarray, n_groups: int) -> np.ndarray:
        first, second = self._laws_of_halves
        spread = _spread(first, second, mass, n_groups)
        return spread.reshape(n_groups, -1, mass.shape[-1])

    def given_own(self, tables: np.ndarray) -> np.ndarray:
        n_groups = tables.shape[1]
        by_player = []
        for player, rivals in enumerate(self._rivals):
            # Average over the rivals' factors, which leaves the player's own.
            table = tables[player].reshape(n_groups, *self.sizes, -1)
            ordered = table.transpose(rivals.axes)
            mean = _average(rivals.other_half, rivals.own_half, ordered)
            mean = mean.reshape(self.n_states, -1, tables.shape[-1])

            # Average over the own factor, given each own action.
            if self.own is not None:
                mean = self.own[player] @ mean
            by_player.append(mean)
        return np.stack(by_player)

    def given_own_adjoint(self, weights: np.ndarray, n_groups: int) -> np.ndarray:
        tables = np.empty((len(weights), n_groups, *self.sizes, weights.shape[-1]))
        for player, rivals in enumerate(self._rivals):
            weight = weights[player]
            if self.own is not None:
                weight = self.own[player].mT @ weight
            spread = _spread(rivals.other_half, rivals.own_half, weight, n_groups)
            ordered = tables[player].transpose(rivals.axes)
            ordered[:] = spread.reshape(ordered.shape)
        return tables.reshape(len(weights), n_groups, -1, weights.shape[-1])

    def while_staying(self, player: int, chances: np.ndarray) -> Average:
        staying = chances * (np.arange(chances.shape[1]) > 0)
        if self.own is not None:
            staying = np.einsum("sa,sak->sk", staying, self.own[player])
        factors = list(self.factors)
        factors[player] = staying
        return FactoredAverage(factors)

    def in_states(self, states: np.ndarray) -> Average:
        return FactoredAverage([factor[states] for factor in self.factors])

    def in_single_precision(self) -> Average:
        factors = [factor.astype(np.float32) for factor in self.factors]
        return FactoredAverage(factors, self.own)

    @cached_property
    def _laws_of_halves(self) -> list[np.ndarray]:
        return [self._law_of(half) for half in self.halves]

    @cached_property
    def _rivals(self) -> list[_Rivals]:
        by_player = []
        for side, half in enumerate(self.halves):
            other_half = self._laws_of_halves[1 - side]
            for player in half:
                rest = [other for other in half if other != player]
                order = [*self.halves[1 - side], *rest, player]
                # A table's groups stay first, and its columns last.
                axes = [0, *(1 + other for other in order), 1 + len(order)]
                by_player.append(_Rivals(other_half, self._law_of(rest), axes))
        return by_player

    def _law_of(self, players: list[int]) -> np.ndarray:
        factors = [self.factors[player] for player in players]
        return product(factors, self.n_states, self.factors[0].dtype)


def _average(first: np.ndarray, second: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Compute ``einsum("zxi,zxj,zijc->zxc")``, for groups z and their states x."""
    n_groups = len(table)
    first = first.reshape(n_groups, -1, first.shape[1])
    second = second.reshape(n_groups, -1, second.shape[1])
    table = table.reshape(n_groups, first.shape[2], -1)
    table = table.astype(first.dtype, copy=False)
    n_columns = table.shape[2] // second.shape[2]

    result = np.empty((*first.shape[:2], n_columns))
    for z, x in _blocks(first, table.shape[2]):
        over_first = (first[z, x] @ table[z]).reshape(*second[z, x].shape, -1)
        result[z, x] = (second[z, x, None] @ over_first)[:, :, 0]
    return result.reshape(-1, n_columns)


def _spread(
    first: np.ndarray, second: np.ndarray, mass: np.ndarray, n_groups: int
) -> np.ndarray:
    """Compute ``einsum("zxi,zxj,zxc->zijc")``, the transpose of ``_average``."""
    first = first.reshape(n_groups, -1, first.shape[1])
    second = second.reshape(n_groups, -1, second.shape[1])
    mass = mass.reshape(*first.shape[:2], -1).astype(first.dtype, copy=False)
    width = second.shape[2] * mass.shape[2]

    result = np.zeros((n_groups, first.shape[2], width))
    for z, x in _blocks(first, width):
        outer = mass[z, x, :, None] * second[z, x, None]
        result[z] += first[z, x].mT @ outer.reshape(*outer.shape[:2], -1)
    return result.reshape(*result.shape[:2], -1, second.shape[2]).swapaxes(2, 3)


def _blocks(first: np.ndarray, width: int) -> Iterator[tuple[slice, slice]]:
    """Yield some groups and some of their states at a time."""
    n_groups, group_size, _ = first.shape
    n_rows = max(_BLOCK_ENTRIES // width, _FEWEST_BLOCK_ROWS)
    depth = max(n_rows // group_size, 1)
    for z in range(0, n_groups, depth):
        for x in range(0, group_size, n_rows):
            yield slice(z, z + depth), slice(x, x + n_rows)
