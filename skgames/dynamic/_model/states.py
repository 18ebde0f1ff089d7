"""The endogenous part of the state: how it is numbered, and how actions move it.

A state is numbered ``exogenous * size + endogenous``. Each *firm* has an own state:
its last action, or a variable that its actions move. A *player* is a firm whose
problem is solved: every firm, or one that stands for all if they are exchangeable.
Probabilities have shape (n_players, n_states, n_actions).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._numerics.groups import product_grid
from ..._numerics.shocks import SMALLEST
from .averages import Average, FactoredAverage, LoneAverage, StoredAverage, product

# These change only the speed and the memory.
MAX_STORED_ENTRIES = 4_000_000  # of a distribution of outcomes; a larger is factored
_FEW_OUTCOMES = 32  # so few are stored whatever the number of states


class Outcomes(NamedTuple):
    """The distributions of the profile of actions and of the next endogenous state."""

    actions: Average
    moves: Average


class Choices(NamedTuple):
    """Rows of data as counts. Each row puts its players in one or two *slots*.

    ``state`` is (n_rows, n_slots). The other arrays broadcast to (n_rows, -1): so many
    firms, represented by that player in that slot, took that action.
    """

    state: np.ndarray
    player: np.ndarray
    slot: np.ndarray
    action: np.ndarray
    number: np.ndarray


@dataclass(frozen=True, eq=False)
class States(ABC):
    """The endogenous states. A static game has a single one.

    ``present`` says which firms can take part in each exogenous state, and has shape
    (n_firms, n_exogenous). None means that all always can. The others take action 0.
    """

    n_firms: int
    n_actions: int
    dynamic: bool
    present: np.ndarray | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def axes(self) -> tuple[int, ...]:
        """The sizes of the digits of a state; the first ones are the players' own."""

    @property
    @abstractmethod
    def action_axes(self) -> tuple[int, ...]:
        """The sizes of the digits of a profile; the first ones are the players' own."""

    @property
    def n_players(self) -> int:
        """The number of players."""
        return self.n_firms

    @property
    def size(self) -> int:
        """The number of endogenous states."""
        return prod(self.axes)

    @property
    def lagged(self) -> bool:
        """Whether the own states are last period's actions."""
        return self.dynamic

    @property
    def local(self) -> bool:
        """Whether a player's rivals are in the same state as the player."""
        return True

    def feasible(self, n_exogenous: int) -> np.ndarray | None:
        """Mark the actions that can be taken, (n_players, n_states, n_actions).

        None means all of them.
        """
        return None

    def n_represented(self, n_exogenous: int) -> np.ndarray:
        """Return how many firms a player stands for, in each state."""
        return np.ones(n_exogenous * self.size)

    def viewpoints(self, own: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
        """Weigh the columns of ``number``, so that each row's weights sum to one."""
        return np.ones((len(own), 1))

    @property
    def has_long_run(self) -> bool:
        """Whether the long run forgets the endogenous state that it started from."""
        return True

    @cached_property
    def digits(self) -> np.ndarray:
        """The digits of each state: (n_axes, size)."""
        return np.indices(self.axes).reshape(len(self.axes), self.size)

    @property
    def own(self) -> np.ndarray:
        """Each player's own state: (n_players, size)."""
        return self.digits[: self.n_players]

    @abstractmethod
    def by_firm(self, digits: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Give each firm's part of a state or profile, from its digits."""

    @abstractmethod
    def number(self, own: np.ndarray) -> np.ndarray:
        """Number the state as each firm sees it, from own states (n_rows, n_firms).

        The result has one column if all firms see the same.
        """

    @abstractmethod
    def tally(
        self, own: np.ndarray, taken: np.ndarray, present: np.ndarray | None
    ) -> Choices:
        """Count the actions of the firms ``present``. All are (n_rows, n_firms)."""

    @abstractmethod
    def outcomes(self, probabilities: np.ndarray) -> Outcomes:
        """Return what these choice probabilities lead to."""

    @abstractmethod
    def derivatives(self, probabilities: np.ndarray) -> Iterator[Outcomes]:
        """Differentiate ``outcomes`` in each rival's chance of actions 1 and up."""

    @abstractmethod
    def n_active(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the law of the number of active firms: (n_firms + 1, n_states)."""

    @abstractmethod
    def n_rivals_before(self) -> np.ndarray:
        """Return the sum over rivals of own states above 0: (n_players, size)."""

    def of_rivals(self, values: np.ndarray) -> np.ndarray:
        """Look up (n_players, n_states, ...) for each rival of ``derivatives``."""
        return values

    def to_rivals(self, values: np.ndarray) -> np.ndarray:
        """Apply the transpose of ``of_rivals``."""
        return values

    def draw_next(
        self,
        exogenous: np.ndarray,
        own: np.ndarray,
        taken: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Draw the firms' next own states, of shape (n_rows, n_firms)."""
        return taken if self.dynamic else own


@dataclass(frozen=True, eq=False)
class DistinctFirms(States):
    """Every firm is a player, and the state lists their last actions."""

    @property
    def axes(self) -> tuple[int, ...]:
        return (self.n_actions if self.dynamic else 1,) * self.n_firms

    @property
    def action_axes(self) -> tuple[int, ...]:
        return (self.n_actions,) * self.n_firms

    def by_firm(self, digits: Sequence[np.ndarray]) -> list[np.ndarray]:
        return list(digits)

    def number(self, own: np.ndarray) -> np.ndarray:
        places = [prod(self.axes[firm + 1 :]) for firm in range(self.n_firms)]
        return own @ np.array(places)[:, None]

    def feasible(self, n_exogenous: int) -> np.ndarray | None:
        if self.present is None:
            return None
        stays_out = np.arange(self.n_actions) == 0
        return self.present.repeat(self.size, axis=1)[..., None] | stays_out

    def tally(
        self, own: np.ndarray, taken: np.ndarray, present: np.ndarray | None
    ) -> Choices:
        return Choices(
            state=self.number(own),
            player=np.arange(self.n_firms),
            slot=np.zeros(1, dtype=int),
            action=taken,
            number=np.ones(1) if present is None else 1.0 * present,
        )

    def outcomes(self, probabilities: np.ndarray) -> Outcomes:
        actions = self._actions(probabilities)
        return Outcomes(actions, actions)

    def derivatives(self, probabilities: np.ndarray) -> Iterator[Outcomes]:
        # Outcomes are linear in each player's probabilities, so the derivative is the
        # outcome of putting +1 on an action and -1 on action 0.
        certain = np.eye(self.n_actions)
        for rival in range(self.n_firms):
            for change in certain[1:] - certain[0]:
                beliefs = probabilities.copy()
                beliefs[rival] = np.where(change == 0, SMALLEST, change)
                yield self.outcomes(beliefs)

    def n_active(self, probabilities: np.ndarray) -> np.ndarray:
        # The Poisson-binomial law: each firm in turn adds nothing, or one.
        law = np.zeros((self.n_firms + 1, probabilities.shape[1]))
        law[0] = 1.0
        for out in probabilities[..., 0]:
            law = out * law + (1 - out) * np.roll(law, 1, axis=0)
        return law

    def n_rivals_before(self) -> np.ndarray:
        return (self.own > 0).sum(axis=0) - (self.own > 0)

    def _actions(self, probabilities: np.ndarray) -> Average:
        if not _storable(probabilities, prod(self.action_axes)):
            return FactoredAverage(list(probabilities))
        # Pr(profile | own action) = Pr(profile) / Pr(own action), where they agree.
        joint = product(probabilities, probabilities.shape[1])
        conditional = joint[:, None] * self._is_own_action
        conditional *= 1 / probabilities[..., None]
        return StoredAverage(conditional, joint)

    @cached_property
    def _is_own_action(self) -> np.ndarray:
        profiles = product_grid(self.n_firms, self.n_actions, first_fastest=False).T
        return profiles[:, None, None] == np.arange(self.n_actions)[:, None]


@dataclass(frozen=True, eq=False)
class OwnStates(DistinctFirms):
    """Each firm has a state that moves by its own action, independently of the rest.

    ``transitions`` has an array (n_laws, n_actions, n_values, n_values) for each firm.
    ``law`` says which of the laws applies in each exogenous state; None means that
    there is one. A row of zeros marks an action that is not feasible.
    """

    transitions: tuple[np.ndarray, ...]
    law: np.ndarray | None = None

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(matrices.shape[-1] for matrices in self.transitions)

    @property
    def lagged(self) -> bool:
        return False

    def laws(self, n_exogenous: int) -> np.ndarray:
        """Return the law that applies in each exogenous state."""
        return np.zeros(n_exogenous, dtype=int) if self.law is None else self.law

    def feasible(self, n_exogenous: int) -> np.ndarray | None:
        has_row = [matrices.sum(axis=3) > 0 for matrices in self.transitions]
        feasible = np.array(self._by_state(has_row, n_exogenous))
        available = super().feasible(n_exogenous)
        if available is not None:
            # An absent firm takes action 0, even in own states that it is never in.
            feasible = np.where(
                available.all(axis=2, keepdims=True), feasible, available
            )
        return None if feasible.all() else feasible

    @property
    def has_long_run(self) -> bool:
        # Each own state must have a single class of values that it never leaves.
        for matrices in self.transitions:
            for moves in matrices.sum(axis=1) > 0:
                n_classes, label = connected_components(moves, connection="strong")
                leaves = (moves & (label[:, None] != label)).any(axis=1)
                n_closed = n_classes - len(np.unique(label[leaves]))
                if n_closed > 1:
                    return False
        return True

    def outcomes(self, probabilities: np.ndarray) -> Outcomes:
        n_states = probabilities.shape[1]
        n_exogenous = n_states // self.size
        actions = self._actions(probabilities)
        storable = _storable(probabilities, self.size)
        if self.n_firms == 1 and not storable:
            laws = self.laws(n_exogenous)
            moves = LoneAverage(self.transitions[0], laws, probabilities[0])
            return Outcomes(actions, moves)

        # A firm's next state has the law sum_a P(a) f(x' | x, a).
        own = self._by_state(self.transitions, n_exogenous)
        factors = [
            np.einsum("sa,sak->sk", chance, rows)
            for chance, rows in zip(probabilities, own, strict=True)
        ]
        if not storable:
            return Outcomes(actions, FactoredAverage(factors, own))

        # Given a firm's action, its own factor is f(x' | x, a) and the others stay.
        conditional = np.empty((*probabilities.shape, self.size))
        for firm, out in enumerate(conditional):
            before = product(factors[:firm], n_states)[:, None, :, None, None]
            after = product(factors[firm + 1 :], n_states)[:, None, None, None]
            given = own[firm][:, :, None, :, None]
            out[:] = (before * given * after).reshape(out.shape)
        joint = np.einsum("sa,sae->se", probabilities[0], conditional[0])
        return Outcomes(actions, StoredAverage(conditional, joint))

    def draw_next(
        self,
        exogenous: np.ndarray,
        own: np.ndarray,
        taken: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray:
        law = 0 if self.law is None else self.law[exogenous]
        firms = zip(self.transitions, taken.T, own.T, strict=True)
        return np.column_stack([draw(moves[law, a, x], rng) for moves, a, x in firms])

    def _by_state(
        self, by_firm: Sequence[np.ndarray], n_exogenous: int
    ) -> list[np.ndarray]:
        """Turn (n_laws, n_actions, n_values, ...) to (n_states, n_actions, ...)."""
        laws = self.laws(n_exogenous)
        by_state = []
        for array, own in zip(by_firm, self.own, strict=True):
            rows = array.swapaxes(1, 2)[:, own][laws]
            by_state.append(rows.reshape(-1, *rows.shape[2:]))
        return by_state


def draw(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw one category from each distribution on the last axis."""
    uniform = rng.random((*probabilities.shape[:-1], 1))
    return (probabilities.cumsum(axis=-1)[..., :-1] <= uniform).sum(axis=-1)


def _storable(probabilities: np.ndarray, n_outcomes: int) -> bool:
    small = probabilities.size * n_outcomes <= MAX_STORED_ENTRIES
    return small or n_outcomes <= _FEW_OUTCOMES
