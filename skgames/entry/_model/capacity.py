"""Searches over the subsets of outcomes, without listing them all.

With ``m(E)`` the probability that the set of equilibria is E, the capacity
``L(A)`` is the sum of ``m(E)`` over the sets E that meet A. It is submodular, so the
subset that minimises ``L(A) - w(A)`` is a minimum cut in the network
source -> outcomes -> equilibrium sets -> sink. Outcomes that never share an
equilibrium set fall into separate *blocks*; small blocks are simply enumerated.

Source: Galichon and Henry (2011) for the capacity and its submodularity.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ..._numerics.tolerances import TINY
from .game import list_outcomes

# SciPy's flows are 32-bit integers. This many stand for a probability of 1, so a cut
# resolves probabilities to 2e-9.
_UNITS = 2**29
# More than any probability, so no minimum cut severs an edge with this limit.
_UNLIMITED = 1.5


@dataclass(frozen=True)
class _SmallBlock:
    """A block of so few outcomes that all their subsets are listed."""

    outcomes: np.ndarray
    events: np.ndarray
    subsets: np.ndarray  # (n_outcomes, n_subsets); a subset's number is its bit mask
    meets: np.ndarray  # (n_events, n_subsets)


class Groups(NamedTuple):
    """Outcomes of one cell, block and rank, with the events that go to them."""

    of_outcome: np.ndarray  # (n_cells, n_outcomes): the number of each one's group
    of_event: np.ndarray  # (n_cells, n_events)
    share: np.ndarray  # by group: the observed share of its outcomes
    mass: np.ndarray  # by group: the probability of its events


class Capacity:
    """The equilibrium sets ``members``, a mask of shape (n_events, n_outcomes).

    Methods take ``mass``, of shape (n_cells, n_events), and treat all cells at once.
    Blocks of more than ``max_enumerated`` outcomes are searched by minimum cuts.
    """

    def __init__(self, members: np.ndarray, max_enumerated: int = 8) -> None:
        self.members = members
        self._incidence = members.astype(float)

        # Neighbours can be equilibria together, and blocks are chains of neighbours.
        self.neighbours = self._incidence.T @ self._incidence > 0
        n_blocks, self.block = csgraph.connected_components(self.neighbours)
        self.blocks = self.block == np.arange(n_blocks)[:, None]

        # The network's edges, sorted by event, and where each event's edges begin.
        self._event, self._outcome = np.nonzero(members)
        self._first_edge = np.flatnonzero(np.diff(self._event, prepend=-1))

        # An outcome is alone in its block, in a small block, or in a large one.
        sizes = self.blocks.sum(axis=1)
        self._alone = sizes[self.block] == 1
        self._large = ~self._alone & (sizes[self.block] > max_enumerated)
        is_small = (sizes > 1) & (sizes <= max_enumerated)
        self._small = [_list_subsets(members, block) for block in self.blocks[is_small]]

    @cached_property
    def overlaps(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether equilibrium set i meets set j, and whether it lies inside it."""
        meets = 1.0 * self.meets(self.members).T
        inside = 1.0 - self.meets(~self.members).T
        return meets, inside

    def meets(self, subsets: np.ndarray) -> np.ndarray:
        """Tell which events meet each subset: (..., n_outcomes) to (..., n_events)."""
        return subsets @ self._incidence.T > 0

    def over_members(self, reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        """Reduce ``values``, (n_cells, n_outcomes), over each event's members."""
        return reduce.reduceat(values.T[self._outcome], self._first_edge).T

    def worst_subset(self, mass: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the mask of the subset A that minimises ``L(A) - weights(A)``."""
        # The objective is a sum over blocks, so each is solved by itself.
        chosen = self._alone & (weights > mass @ self._incidence)
        for block in self._small:
            slack = mass[:, block.events] @ block.meets
            slack -= weights[:, block.outcomes] @ block.subsets
            chosen[:, block.outcomes] = block.subsets.T[slack.argmin(axis=1)]
        if self._large.any():
            edges = (self._large & (weights > 0))[:, self._outcome]
            chosen |= self._minimum_cut(mass, self._large * weights, edges)
        return chosen

    def priorities(self, mass: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Rank outcomes so that picking the first equilibrium best fits ``shares``.

        Outcomes of one block and rank form a group, which splits its probability in
        proportion to ``shares``. Unobserved outcomes rank last, at n_outcomes. This
        is the decomposition algorithm for a submodular base polytope (Fujishige).
        """
        observed = shares > 0
        ranks = np.where(observed, 0, shares.shape[1])
        for block in self._small:
            ranks[:, block.outcomes] += _rank_by_enumeration(block, mass, shares)
        if self._large.any():
            return self._rank_by_cuts(mass, shares, ranks)
        return ranks

    def group_totals(
        self, mass: np.ndarray, shares: np.ndarray, ranks: np.ndarray
    ) -> Groups:
        """Give each event to its best-ranked group, and add up each group."""
        # Number the groups by cell, then block, then rank.
        n_cells, n_outcomes = shares.shape
        n_ranks = n_outcomes + 1
        per_cell = len(self.blocks) * n_ranks
        of_outcome = ranks + self.block * n_ranks
        of_outcome += per_cell * np.arange(n_cells)[:, None]
        of_event = self.over_members(np.minimum, of_outcome)

        n_groups = n_cells * per_cell
        share = np.bincount(of_outcome.ravel(), shares.ravel(), n_groups)
        total = np.bincount(of_event.ravel(), mass.ravel(), n_groups)
        return Groups(
            of_outcome, of_event, np.maximum(share, TINY), np.maximum(total, TINY)
        )

    def _rank_by_cuts(
        self, mass: np.ndarray, shares: np.ndarray, ranks: np.ndarray
    ) -> np.ndarray:
        """Split every group whose events cannot be shared out proportionally."""
        unsettled = self._large & (shares > 0)
        while True:
            # A group of one outcome is settled.
            groups = self.group_totals(mass, shares, ranks)
            numbers = groups.of_outcome
            sizes = np.bincount(numbers.ravel())[numbers]
            unsettled &= sizes > 1
            if not unsettled.any():
                return ranks

            # Within each group, find the outcomes that its events cannot supply.
            edges = unsettled[:, self._outcome]
            edges &= numbers[:, self._outcome] == groups.of_event[:, self._event]
            short = self._minimum_cut(
                mass / groups.mass[groups.of_event],
                unsettled * shares / groups.share[numbers],
                edges,
            )

            # They keep their rank, and the rest of their group moves behind them.
            n_short = np.bincount(numbers.ravel(), short.ravel())[numbers].astype(int)
            unsettled &= (n_short > 0) & (n_short < sizes)
            ranks = ranks + np.where(unsettled & ~short, n_short, 0)

    def _minimum_cut(
        self, mass: np.ndarray, weights: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        """Solve ``worst_subset`` on these (outcome, event) edges, in one network."""
        # Number the outcomes and the events of all cells in turn.
        cell, edge = np.nonzero(edges)
        outcome = cell * weights.shape[1] + self._outcome[edge]
        event = cell * mass.shape[1] + self._event[edge]
        supply = mass.ravel()
        demand = weights.ravel()

        # An event with one edge only offsets its outcome's weight, and an outcome
        # with no weight left is never chosen. This removes most of the network.
        for _ in range(2):
            single = np.bincount(event)[event] == 1
            offset = np.bincount(outcome[single], supply[event[single]], len(demand))
            demand = demand - offset
            keep = ~single & (demand[outcome] > 0)
            outcome = outcome[keep]
            event = event[keep]

        chosen = np.zeros(len(demand), dtype=bool)
        chosen[_source_side(demand, supply, outcome, event)] = True
        return chosen.reshape(weights.shape)


def _list_subsets(members: np.ndarray, block: np.ndarray) -> _SmallBlock:
    """List the subsets of the outcomes under the mask ``block``."""
    events = np.flatnonzero(members[:, block].any(axis=1))
    subsets = list_outcomes(int(block.sum()), 2).T.astype(float)
    meets = 1.0 * (members[events][:, block] @ subsets > 0)
    return _SmallBlock(np.flatnonzero(block), events, subsets, meets)


def _source_side(
    demand: np.ndarray, supply: np.ndarray, outcome: np.ndarray, event: np.ndarray
) -> np.ndarray:
    """Return the outcomes on the source's side of a minimum cut.

    The source feeds each outcome with its ``demand``, edges lead from ``outcome`` to
    ``event``, and each event drains its ``supply`` to the sink.
    """
    wanting = np.flatnonzero(demand * _UNITS >= 1)
    if not len(event):
        return wanting

    # The vertices are the outcomes, the events in use, the source and the sink.
    events, position = np.unique(event, return_inverse=True)
    n_outcomes = len(demand)
    source = n_outcomes + len(events)
    sink = source + 1
    tails = [np.full(len(wanting), source), outcome, np.arange(n_outcomes, source)]
    heads = [wanting, n_outcomes + position, np.full(len(events), sink)]
    limits = [demand[wanting], np.full(len(event), _UNLIMITED), supply[events]]
    units = np.rint(np.clip(np.concatenate(limits), 0, _UNLIMITED) * _UNITS)
    ends = np.array([np.concatenate(tails), np.concatenate(heads)], dtype=np.int32)
    network = sparse.csr_array(
        (units.astype(np.int32), tuple(ends)), shape=(sink + 1, sink + 1)
    )

    # After a maximum flow, the source's side is what it can still reach.
    flow = csgraph.maximum_flow(network, source, sink).flow
    residual = network - sparse.csr_array(flow)
    residual.eliminate_zeros()
    reached = csgraph.breadth_first_order(residual, source, return_predecessors=False)
    return reached[reached < n_outcomes]


def _rank_by_enumeration(
    block: _SmallBlock, mass: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """Peel off, in turn, the subset with the most share for its remaining capacity."""
    shares = shares[:, block.outcomes]
    capacity = mass[:, block.events] @ block.meets
    demand = shares @ block.subsets

    # Subsets are bit masks, so that ``|`` is their union and ``&`` their overlap.
    bits = 1 << np.arange(len(block.outcomes))
    cells = np.arange(len(mass))[:, None]
    subsets = np.arange(capacity.shape[1])
    unobserved = ((shares == 0) @ bits)[:, None]
    ranked = np.zeros_like(unobserved)
    ranks = np.zeros(shares.shape, dtype=int)
    for _ in range(len(bits) - 1):
        # Beside the ranked outcomes R, a subset A can still get L(A | R) - L(R).
        supply = capacity[cells, subsets | ranked] - capacity[cells, ranked]
        open_demand = np.where(subsets & (ranked | unobserved), -1.0, demand)
        neediest = (open_demand / np.maximum(supply, TINY)).argmax(axis=1)
        ranked = ranked | neediest[:, None]

        # Every outcome that is still unranked falls back one place.
        waiting = (ranked | unobserved) & bits == 0
        if not waiting.any():
            break
        ranks += waiting
    return ranks
