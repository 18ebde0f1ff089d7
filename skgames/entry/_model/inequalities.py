"""Systems of inequalities: which outcome probabilities a game allows.

Given the probabilities ``mass`` of its events, (n_cells, n_events), a system allows
a polytope of outcome probabilities in each cell. It answers three questions:

- ``nearest``: which allowed point is nearest, in Kullback-Leibler distance, to the
  observed ``shares``, (n_cells, n_outcomes);
- ``cuts``: if no allowed point lies in the box [``low``, ``high``], which linear
  inequalities on ``mass`` show it;
- ``largest``: how large a linear function of the allowed points can be.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._numerics.tolerances import TINY
from .capacity import Capacity

MAX_NEW_CUTS = 16  # in one round of a search; it changes only the speed
# Relative gap in shares / probabilities that marks a constraint as strictly binding.
BINDING_GAP = 1e-4
_ROUNDING = 1e-13  # of a sum of probabilities


class Nearest(NamedTuple):
    """The nearest probabilities, and the log-likelihood's derivatives in ``mass``."""

    probabilities: np.ndarray
    slopes: np.ndarray


class Largest(NamedTuple):
    """The largest value in each cell, and its derivatives in ``mass``."""

    values: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True)
class Cuts:
    """The inequalities ``weights[r] @ mass[cells[r]] >= floors[r]``."""

    cells: np.ndarray
    weights: np.ndarray
    floors: np.ndarray

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> "Cuts":
        return Cuts(self.cells[rows], self.weights[rows], self.floors[rows])

    def __add__(self, other: "Cuts") -> "Cuts":
        return Cuts(
            np.concatenate([self.cells, other.cells]),
            np.concatenate([self.weights, other.weights]),
            np.concatenate([self.floors, other.floors]),
        )

    def distinct(self) -> np.ndarray:
        """Return the positions of the rows that do not repeat an earlier one."""
        # A hash of each row: its cell, and its product with numbers in no pattern.
        keys = self.weights @ np.sin(np.arange(self.weights.shape[1]) ** 2 + 1.0)
        keys = self.cells + 1j * (keys + self.floors).round(11)
        return np.sort(np.unique(keys, return_index=True)[1])

    def slack(self, mass: np.ndarray) -> np.ndarray:
        """Return by how much each inequality holds."""
        return np.einsum("re,re->r", self.weights, mass[self.cells]) - self.floors

    @classmethod
    def tight_at(
        cls, mass: np.ndarray, cells: np.ndarray, weights: np.ndarray
    ) -> "Cuts":
        """Return the inequalities with these weights that ``mass`` just meets."""
        return cls(cells, 1.0 * weights, (weights * mass[cells]).sum(axis=1))


def most_violated(
    violations: np.ndarray, tol: float, limit: int = MAX_NEW_CUTS
) -> tuple[np.ndarray, ...]:
    """Index the largest ``violations`` above ``tol``, at most ``limit`` of them."""
    violated = np.flatnonzero(violations > tol)
    worst_first = np.argsort(-violations.ravel()[violated], kind="stable")
    return np.unravel_index(violated[worst_first[:limit]], violations.shape)


class Sharp:
    """``P(A) <= L(A)`` for every subset A of outcomes (Galichon and Henry, 2011).

    The events are the equilibrium sets. A box holds an allowed point exactly if
    ``low(A) <= L(A)`` and ``C(A) <= high(A)`` for every A, where ``C(A)`` is the
    probability that all equilibria lie in A.
    """

    def __init__(self, capacity: Capacity) -> None:
        self.capacity = capacity

    def singletons(self, mass: np.ndarray) -> np.ndarray:
        """Return the probability that each outcome is an equilibrium."""
        return mass @ self.capacity.members

    def nearest(self, mass: np.ndarray, shares: np.ndarray) -> Nearest:
        """Project ``shares``. Probability that no observed outcome can take is lost."""
        ranks = self.capacity.priorities(mass, shares)
        groups = self.capacity.group_totals(mass, shares, ranks)

        # In its group g an outcome gets q = share * mass(g) / share(g). So the slope
        # of sum(share * log q) in the mass of an event of g is share(g) / mass(g).
        own = groups.of_outcome
        probabilities = shares * groups.mass[own] / groups.share[own]
        slopes = groups.share[groups.of_event] / groups.mass[groups.of_event]
        return Nearest(probabilities, slopes)

    def binding(self, mass: np.ndarray, shares: np.ndarray) -> Cuts:
        """Return the equalities that hold wherever ``nearest`` gives the same point."""
        ratios = shares / np.maximum(self.nearest(mass, shares).probabilities, TINY)

        # Wherever a block's sorted ratios drop, the outcomes above take all they can.
        cells = []
        subsets = []
        for block in self.capacity.blocks:
            levels = -np.sort(-ratios[:, block], axis=1)
            following = np.pad(levels[:, 1:], ((0, 0), (0, 1)))
            cell, level = np.nonzero(following < levels * (1 - BINDING_GAP))
            cells.append(cell)
            subsets.append(block & (ratios[cell] >= levels[cell, level, None]))
        weights = self.capacity.meets(np.concatenate(subsets))
        return Cuts.tight_at(mass, np.concatenate(cells), weights)

    def tightest(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int
    ) -> Cuts:
        """Return the inequalities of equilibrium sets that have the least slack.

        Most inequalities that ever bind are of this kind, so a search that starts
        with them needs few cuts.
        """
        subsets = self.capacity.members
        meets, inside = self.capacity.overlaps
        floors = low @ subsets.T
        ceilings = high @ subsets.T

        # low(A) - L(A) and C(A) - high(A), unless the box makes them hold always.
        excess = [
            np.where(floors > 0, floors - mass @ meets, -np.inf),
            np.where(ceilings < 1, mass @ inside - ceilings, -np.inf),
        ]
        side, cells, which = most_violated(np.array(excess), -np.inf, limit)
        of_low = side == 0
        floor_cuts = self._floor_cuts(cells[of_low], subsets[which[of_low]], low)
        ceiling_cuts = self._ceiling_cuts(cells[~of_low], subsets[which[~of_low]], high)
        return floor_cuts + ceiling_cuts

    def cuts(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, tol: float
    ) -> Cuts:
        """Return the most violated inequalities, from every block of every cell."""
        subsets, excess = self._overdemanded(mass, low)
        cells, which = most_violated(excess, tol)
        floor_cuts = self._floor_cuts(cells, subsets[cells, which], low)
        if high.min() >= 1:
            return floor_cuts

        # C(A) = 1 - L(complement of A), so the same search finds the worst ceiling.
        outside = self.capacity.worst_subset(mass, high)
        subsets = ~outside[:, None] & self.capacity.blocks
        confined = np.einsum("cbe,ce->cb", ~self.capacity.meets(~subsets), mass)
        excess = confined - np.einsum("cby,cy->cb", subsets, high)
        cells, which = most_violated(excess, tol)
        return floor_cuts + self._ceiling_cuts(cells, subsets[cells, which], high)

    def criterion(self, mass: np.ndarray, shares: np.ndarray) -> float:
        """Return the largest ``shares(A) - L(A)``."""
        _, excess = self._overdemanded(mass, shares)
        return excess.sum(axis=1).max()

    def largest(self, mass: np.ndarray, scores: np.ndarray) -> Largest:
        """Maximise the mean of ``scores``, (n_outcomes,), in each cell."""
        # The best rule plays, in each set of equilibria, the one that scores most.
        best = self.capacity.over_members(np.maximum, scores[None])[0]
        return Largest(mass @ best, np.broadcast_to(best, mass.shape))

    def _overdemanded(
        self, mass: np.ndarray, low: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each block's subset with the largest ``low(A) - L(A)``, and that."""
        subsets = self.capacity.worst_subset(mass, low)[:, None] & self.capacity.blocks
        capacities = np.einsum("cbe,ce->cb", self.capacity.meets(subsets), mass)
        return subsets, np.einsum("cby,cy->cb", subsets, low) - capacities

    def _floor_cuts(
        self, cells: np.ndarray, subsets: np.ndarray, low: np.ndarray
    ) -> Cuts:
        """Return ``L(A) >= low(A)`` for each cell and subset."""
        weights = 1.0 * self.capacity.meets(subsets)
        return Cuts(cells, weights, (low[cells] * subsets).sum(axis=1))

    def _ceiling_cuts(
        self, cells: np.ndarray, subsets: np.ndarray, high: np.ndarray
    ) -> Cuts:
        """Return ``-C(A) >= -high(A)`` for each cell and subset."""
        weights = self.capacity.meets(~subsets) - 1.0
        return Cuts(cells, weights, -(high[cells] * subsets).sum(axis=1))


class Singletons:
    """``P(y) <= L(y)`` for each outcome y (Andrews, Berry and Jia, 2004).

    The events are "y is an equilibrium". With ``dominance`` they are followed by
    "y is dominant", whose probabilities bound ``P(y)`` from below.
    """

    def __init__(self, dominance: bool) -> None:
        self.dominance = dominance

    def singletons(self, mass: np.ndarray) -> np.ndarray:
        """Return the probability that each outcome is an equilibrium."""
        _, ceiling = self._limits(mass)
        return ceiling

    def nearest(self, mass: np.ndarray, shares: np.ndarray) -> Nearest:
        """Project ``shares``: scale them, within the limits, until they sum to one."""
        floor, ceiling = self._limits(mass)
        multiplier = _multiplier(shares, floor, ceiling)
        probabilities = np.clip(shares / np.maximum(multiplier, TINY), floor, ceiling)

        # By the envelope theorem, the slope in a binding limit is share / q less the
        # multiplier: negative at a floor, and positive at a ceiling.
        gain = shares / np.maximum(probabilities, TINY) - multiplier
        slopes = self._join(np.minimum(gain, 0), np.maximum(gain, 0))
        return Nearest(probabilities, slopes)

    def binding(self, mass: np.ndarray, shares: np.ndarray) -> Cuts:
        """Return the equalities that hold wherever ``nearest`` gives the same point."""
        cells, events = np.nonzero(abs(self.nearest(mass, shares).slopes) > BINDING_GAP)
        return Cuts.tight_at(mass, cells, events[:, None] == np.arange(mass.shape[1]))

    def tightest(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int
    ) -> Cuts:
        """Return the limits on single outcomes that have the least slack."""
        floor, ceiling = self._limits(mass)
        on_floor = np.where(high < 1, floor - high, -np.inf)
        excess = self._join(on_floor, np.where(low > 0, low - ceiling, -np.inf))
        cells, events = most_violated(excess, -np.inf, limit)
        return self._single(cells, events, low, high)

    def cuts(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, tol: float
    ) -> Cuts:
        """Return the most violated limits, and sums that cannot come to one."""
        floor, ceiling = self._limits(mass)

        # An outcome's limits must overlap its side of the box.
        excess = self._join(floor - high, low - ceiling)
        cells, events = most_violated(excess, tol)
        cuts = self._single(cells, events, low, high)

        # The most that the outcomes can have must add up to at least one.
        (cells,) = most_violated(1 - np.minimum(ceiling, high).sum(axis=1), tol)
        used = 1.0 * (ceiling < high)[cells]
        rest = (high[cells] * (1 - used)).sum(axis=1)
        cuts += Cuts(cells, self._join(0 * used, used), 1 - rest)

        # The least that they can have must add up to at most one.
        if self.dominance:
            (cells,) = most_violated(np.maximum(floor, low).sum(axis=1) - 1, tol)
            used = 1.0 * (floor > low)[cells]
            rest = (low[cells] * (1 - used)).sum(axis=1)
            cuts += Cuts(cells, self._join(-used, 0 * used), rest - 1)
        return cuts

    def criterion(self, mass: np.ndarray, shares: np.ndarray) -> float:
        """Return the most by which a share passes one of its limits."""
        floor, ceiling = self._limits(mass)
        return max((floor - shares).max(), (shares - ceiling).max())

    def largest(self, mass: np.ndarray, scores: np.ndarray) -> Largest:
        """Maximise the mean of ``scores``, (n_outcomes,), in each cell."""
        floor, ceiling = self._limits(mass)

        # From the floors, fill the outcomes in order of score until they sum to one.
        order = np.argsort(-scores, kind="stable")
        filled = (ceiling - floor)[:, order].cumsum(axis=1) + floor.sum(axis=1)[:, None]
        last = np.minimum((filled < 1 - _ROUNDING).sum(axis=1), len(order) - 1)

        # The last one's score is the multiplier, and duality gives value and slopes.
        multiplier = scores[order[last], None]
        gain = scores - multiplier
        slopes = self._join(np.minimum(gain, 0), np.maximum(gain, 0))
        return Largest(multiplier[:, 0] + (slopes * mass).sum(axis=1), slopes)

    def _limits(self, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the floor and the ceiling of each outcome's probability."""
        if not self.dominance:
            return np.zeros_like(mass), mass
        ceiling, floor = np.hsplit(mass, 2)
        return np.minimum(floor, ceiling), ceiling

    def _join(self, on_floor: np.ndarray, on_ceiling: np.ndarray) -> np.ndarray:
        """Put values that belong to floors and ceilings in the order of the events."""
        return np.hstack([on_ceiling, on_floor]) if self.dominance else on_ceiling

    def _single(
        self, cells: np.ndarray, events: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Cuts:
        """Return the cuts ``ceiling >= low`` and ``-floor >= -high`` of some events."""
        floors = self._join(-high, low)
        signs = np.where(events < low.shape[1], 1.0, -1.0)[:, None]
        weights = signs * (events[:, None] == np.arange(floors.shape[1]))
        return Cuts(cells, weights, floors[cells, events])


def _multiplier(
    shares: np.ndarray, floor: np.ndarray, ceiling: np.ndarray
) -> np.ndarray:
    """Return 1 / t for the t at which ``clip(t * shares, floor, ceiling)`` sums to 1.

    It is 0 if the observed outcomes cannot take all the probability. The shape is
    (n_cells, 1).
    """
    # The sum is piecewise linear in t. It has a kink where an outcome leaves its
    # floor, and one where it meets its ceiling.
    observed = shares > 0
    levels = np.hstack([floor * observed, -ceiling * observed])
    rates = np.hstack([shares, -shares])
    kinks = levels / np.where(rates == 0, 1.0, rates)

    # Find what the sum lacks at each kink, in ascending order.
    cells = np.arange(len(shares))
    order = (cells[:, None], kinks.argsort(axis=1))
    kinks = kinks[order]
    totals = rates[order].cumsum(axis=1) * kinks - levels[order].cumsum(axis=1)
    missing = 1 - floor.sum(axis=1, keepdims=True) - totals

    # Interpolate between the first kink at which nothing lacks and the one before.
    reached = (missing < _ROUNDING) & (kinks > 0)
    after = reached.argmax(axis=1)
    before = np.maximum(after - 1, 0)
    left = missing[cells, before]
    fall = np.maximum(left - missing[cells, after], TINY)
    part = np.where(left < _ROUNDING, 1.0, np.minimum(left, fall) / fall)
    factor = kinks[cells, before] * (1 - part) + kinks[cells, after] * part
    return (reached.any(axis=1) / np.maximum(factor, TINY))[:, None]
