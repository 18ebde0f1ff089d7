r"""Identical firms in a symmetric equilibrium, of which one stands for all.

Its endogenous state is its own last action :math:`s` and the number :math:`n` of its
:math:`N - 1` rivals that were active. A rival that was active is then in the state
:math:`(1, n - 1 + s)` and any other in :math:`(0, n + s)`, so the number of rivals that
are active now is the sum of two binomials,

.. math:: \mathrm{Bin}(n, P(z, 1, n - 1 + s)) + \mathrm{Bin}(N - 1 - n, P(z, 0, n + s)).

Its law is the inverse Fourier transform of the product of their generating functions.

Where only some firms are present, their number takes the place of :math:`N`. States
with more active rivals than there is room for are never reached.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .averages import StoredAverage
from .states import Choices, Outcomes, States


@dataclass(frozen=True, eq=False)
class ExchangeableFirms(States):
    """A state or profile is the firm's own action and the number of active rivals."""

    @property
    def axes(self) -> tuple[int, ...]:
        return self.action_axes if self.dynamic else (1, 1)

    @property
    def action_axes(self) -> tuple[int, ...]:
        return 2, self.n_firms

    @property
    def n_players(self) -> int:
        return 1

    @property
    def local(self) -> bool:
        return not self.dynamic

    def by_firm(self, digits: Sequence[np.ndarray]) -> list[np.ndarray]:
        own, n_rivals = digits
        return [own, *(1 * (n_rivals > rival) for rival in range(self.n_firms - 1))]

    def number(self, own: np.ndarray) -> np.ndarray:
        return own.sum(axis=1, keepdims=True) + (self.n_firms - 1) * own.astype(int)

    def n_represented(self, n_exogenous: int) -> np.ndarray:
        return self._capacity(n_exogenous).repeat(self.size)

    def viewpoints(self, own: np.ndarray, exogenous: np.ndarray) -> np.ndarray:
        if self.present is None:
            return np.full(own.shape, 1 / self.n_firms)
        # The firms that are out, absent or not, share the weight of those present.
        capacity = np.maximum(self.present.sum(axis=0), 1)[exogenous, None]
        n_incumbents = own.sum(axis=1, keepdims=True)
        outside = (capacity - n_incumbents) / np.maximum(self.n_firms - n_incumbents, 1)
        return np.where(own > 0, 1.0, outside) / capacity

    def tally(
        self, own: np.ndarray, taken: np.ndarray, present: np.ndarray | None
    ) -> Choices:
        """Put the firms that were out in slot 0, and the incumbents in slot 1."""
        n_incumbents = own.sum(axis=1)
        capacity = self.n_firms if present is None else present.sum(axis=1)
        n_outside = capacity - n_incumbents
        n_stay = (own & taken).sum(axis=1)
        n_enter = taken.sum(axis=1) - n_stay
        numbers = [n_outside - n_enter, n_enter, n_incumbents - n_stay, n_stay]

        # An empty slot takes the other's state, so that both states exist.
        outside = n_incumbents
        inside = self.n_firms + n_incumbents - 1
        states = [
            np.where(n_outside > 0, outside, inside),
            np.where(n_incumbents > 0, inside, outside),
        ]
        return Choices(
            state=np.column_stack(states),
            player=np.zeros(4, dtype=int),
            slot=np.array([0, 0, 1, 1]),
            action=np.array([0, 1, 0, 1]),
            number=np.column_stack(numbers),
        )

    def outcomes(self, probabilities: np.ndarray) -> Outcomes:
        factors, counts = self._generating_functions(probabilities)
        return self._outcomes(probabilities, (factors**counts).prod(axis=0))

    def derivatives(self, probabilities: np.ndarray) -> Iterator[Outcomes]:
        factors, counts = self._generating_functions(probabilities)
        for group, count in enumerate(counts):
            # d/dp (1 - p + p w)^n = n (w - 1) (1 - p + p w)^(n - 1)
            fewer = counts.copy()
            fewer[group] = np.maximum(count - 1, 0)
            slope = count * (self._roots - 1) * (factors**fewer).prod(axis=0)
            yield self._outcomes(probabilities, slope)

    def n_active(self, probabilities: np.ndarray) -> np.ndarray:
        out, active = np.split(self.outcomes(probabilities).actions.joint.T, 2)
        law = np.pad(out, [(0, 1), (0, 0)]) + np.pad(active, [(1, 0), (0, 0)])
        return np.maximum(law, 0.0)

    def n_rivals_before(self) -> np.ndarray:
        return self.digits[1:]

    def of_rivals(self, values: np.ndarray) -> np.ndarray:
        by_state = values.reshape(-1, self.size, *values.shape[2:])
        by_group = by_state[:, self._rival_states].swapaxes(0, 1)
        return by_group.reshape(len(by_group), *values.shape[1:])

    def to_rivals(self, values: np.ndarray) -> np.ndarray:
        by_state = values.reshape(len(values), -1, self.size, values[0, 0].size)
        selectors = np.eye(self.size)[self._rival_states].mT[:, None]
        return (selectors @ by_state).sum(axis=0).reshape(1, *values.shape[1:])

    def _capacity(self, n_exogenous: int) -> np.ndarray:
        """Return the number of firms that are present in each exogenous state."""
        if self.present is None:
            return np.full(n_exogenous, self.n_firms)
        return self.present.sum(axis=0)

    def _rival_counts(self, n_exogenous: int) -> np.ndarray:
        """Return how many rivals were out, and how many active: (n_groups, n_states).

        A state that is never reached has no rivals, so that it leads to one that is.
        """
        n_active = np.tile(self.digits[1], n_exogenous)
        n_outside = self.n_represented(n_exogenous) - 1 - n_active
        counts = np.array([n_outside, n_active]) * (n_outside >= 0)
        return counts if self.dynamic else counts[:1]

    @cached_property
    def _rival_states(self) -> np.ndarray:
        """The state as a rival of each of those groups sees it: (n_groups, size)."""
        own, n_active = self.digits
        most = self.n_firms - 1
        outside = (n_active + own).clip(0, most)
        inside = self.n_firms + (n_active + own - 1).clip(0, most)
        return np.array([outside, inside] if self.dynamic else [outside])

    @cached_property
    def _roots(self) -> np.ndarray:
        return np.exp(-2j * np.pi * np.fft.rfftfreq(self.n_firms))

    def _generating_functions(
        self, probabilities: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return that of one rival of each group, and the groups' sizes, by state."""
        rivals = self.of_rivals(probabilities)
        counts = self._rival_counts(rivals.shape[1] // self.size)
        return rivals[..., :1] + rivals[..., 1:] * self._roots, counts[..., None]

    def _outcomes(self, probabilities: np.ndarray, transform: np.ndarray) -> Outcomes:
        """Join the own action to the rivals' number, whose transform is given."""
        n_firms = self.n_firms
        law = np.fft.irfft(transform, n_firms)
        conditional = np.zeros((1, len(law), 2, 2 * n_firms))
        conditional[0, :, 0, :n_firms] = law
        conditional[0, :, 1, n_firms:] = law
        joint = (probabilities[0, :, :, None] * law[:, None]).reshape(len(law), -1)
        average = StoredAverage(conditional, joint)
        return Outcomes(average, average)
