r"""The number of entrants among any number of firms.

Let firm j earn :math:`u_j + h_j(n)` and a shock if n firms enter, with :math:`h_j`
falling. Call :math:`C_n` the number of firms that would profit among n. Whichever
equilibrium is played, a market has at least n entrants exactly if :math:`C_n \ge n`:

.. math:: P(N = n) = P(C_n \ge n) - P(C_{n+1} \ge n + 1) .

Given the market shock, :math:`C_n` is a sum of independent coins with the chances
:math:`p_j = F(u_j + h_j(n) + \sigma \omega)`. A pass forward over the firms gives its
tail, and a pass backward the slopes, :math:`P(C_n - \text{coin}_j = n - 1)`. The work
is of order :math:`J n`, where listing the outcomes would take :math:`2^J`.

Source: Berry (1992) for the uniqueness of the number of entrants.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._numerics.groups import batches
from .shock_chances import Chances

# These only change the speed.
_SIZE_RATIO = 1.3  # between the largest and the smallest market of a batch
_BATCH = 40_000  # pairs of firm and column in a batch
_PASS = 600_000  # partial counts that one pass keeps


@dataclass(frozen=True)
class CountGame:
    """The payoffs of firms whose rows are sorted by market, as functions of ``theta``.

    ``alone @ theta`` is a firm's payoff without rivals. With r rivals, a firm of the
    kind k also gets ``rival_terms[r] @ theta[effects[k]]``.
    """

    alone: sparse.csr_array  # (n_firms, n_params)
    kind: np.ndarray  # (n_firms,)
    effects: np.ndarray  # (n_kinds, n_terms)
    rival_terms: np.ndarray  # (largest size + 1, n_terms)
    sizes: np.ndarray  # (n_markets,)
    scale: np.ndarray  # its product with theta and a 1 is sigma
    link: str
    n_nodes: int | str

    @cached_property
    def market(self) -> np.ndarray:
        """The market of each firm."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def sigma(self, theta: np.ndarray) -> float:
        """Return the scale of the market shock."""
        return self.scale[:-1] @ theta + self.scale[-1]

    def among(self, kept: np.ndarray) -> "CountGame":
        """Return the game among the ``kept`` firms, in the markets that have any."""
        sizes = np.bincount(self.market[kept])
        return replace(
            self, alone=self.alone[kept], kind=self.kind[kept], sizes=sizes[sizes > 0]
        )

    def rivalry(self, theta: np.ndarray) -> np.ndarray:
        """Return what rivals add to a payoff, by kind of firm and number of rivals."""
        return theta[self.effects] @ self.rival_terms.T

    def rival_design(self, n_rivals: np.ndarray) -> sparse.csr_array:
        """Return the matrix of what each firm's ``n_rivals`` add to its payoff."""
        return sparse_rows(
            self.rival_terms[n_rivals], self.effects[self.kind], self.alone.shape[1]
        )

    def batches(self, n_columns: int, key: np.ndarray) -> list["Batch"]:
        """Group markets of like size, and then of like ``key``.

        A market is expected to fill ``n_columns`` columns of a working array.
        """
        first_firm = np.cumsum(self.sizes) - self.sizes
        size_class = np.floor(np.log(self.sizes) / np.log(_SIZE_RATIO))
        listed = []
        for each in np.unique(size_class):
            alike = np.flatnonzero(size_class == each)
            alike = alike[np.argsort(key[alike], kind="stable")]
            numbers = int(self.sizes[alike].max()) * n_columns
            for run in batches(len(alike), numbers, _BATCH):
                markets = alike[run]
                sizes = self.sizes[markets]
                places = np.arange(sizes.max())[:, None]
                firms = first_firm[markets] + np.minimum(places, sizes - 1)
                listed.append(Batch(markets, firms, places < sizes))
        return listed


class Batch(NamedTuple):
    """Some markets, each a column that is padded to the size of the largest."""

    markets: np.ndarray
    firms: np.ndarray  # (n_places, n_markets); the padding repeats the last firm
    present: np.ndarray  # false in the padding


class Tails(NamedTuple):
    """Facts about the number C of firms that would profit, with a column a market."""

    reached: np.ndarray  # P(C >= threshold)
    missed: np.ndarray  # P(C < threshold), which keeps its digits when it is small
    pivotal: np.ndarray  # by firm: P(the others number threshold - 1) = d reached / dp


def sparse_rows(
    values: np.ndarray, columns: np.ndarray, n_columns: int
) -> sparse.csr_array:
    """Put each row's ``values`` in its ``columns``, but for those numbered -1."""
    stored = (columns >= 0) & (values != 0)
    ends = np.concatenate([[0], stored.sum(axis=1).cumsum()])
    entries = (values[stored], columns[stored], ends)
    return sparse.csr_array(entries, shape=(len(values), n_columns))


def count_tails(chances: Chances, present: np.ndarray, thresholds: np.ndarray) -> Tails:
    """Return the tails at ``thresholds``, each from 0 to one more than the firms."""
    # At least t of J firms profit unless at least J - t + 1 do not. Count whichever
    # needs the lower threshold. An absent firm is a coin that never lands.
    opposite = present.sum(axis=0) - thresholds + 1
    flipped = opposite < thresholds
    needed = np.where(flipped, opposite, thresholds)
    heads = np.where(flipped, chances.stay_out, chances.enter) * present
    tails = np.maximum(np.where(flipped, chances.enter, chances.stay_out), ~present)

    reached = np.empty(len(needed))
    missed = np.empty(len(needed))
    pivotal = np.empty(present.shape)
    for run in batches(len(needed), len(present) * max(int(needed.max()), 1), _PASS):
        part = _toss(heads[:, run], tails[:, run], needed[run])
        reached[run] = part.reached
        missed[run] = part.missed
        pivotal[:, run] = part.pivotal
    return Tails(
        np.where(flipped, missed, reached), np.where(flipped, reached, missed), pivotal
    )


def _toss(heads: np.ndarray, tails: np.ndarray, needed: np.ndarray) -> Tails:
    """Return the chances that the coins of each column show ``needed`` heads.

    A state is a number of heads that falls short. Each column starts as far below the
    last state as makes that state one head short. Only sums of products of chances are
    taken, so no digit is lost.
    """
    n_coins, n_columns = heads.shape
    n_states = max(int(needed.max()), 1)

    # Forward: before[j, k] is the chance of the state k before the coin j.
    before = np.empty((n_coins + 1, n_states, n_columns))
    before[0] = np.arange(n_states)[:, None] == n_states - needed
    for j in range(n_coins):
        np.multiply(before[j], tails[j], out=before[j + 1])
        before[j + 1, 1:] += before[j, :-1] * heads[j]
    reached = (needed == 0) + np.einsum("jc,jc->c", before[:-1, -1], heads)
    missed = before[-1].sum(axis=0)

    # Backward: after[k] is the chance that the coins after j lead from the state k to
    # the last one. The coin j is pivotal if all the others end there.
    pivotal = np.empty(heads.shape)
    after = np.zeros((n_states, n_columns))
    after[-1] = 1.0
    for j in reversed(range(n_coins)):
        np.einsum("kc,kc->c", before[j], after, out=pivotal[j])
        by_heads = after[1:] * heads[j]
        after *= tails[j]
        after[:-1] += by_heads
    return Tails(reached, missed, pivotal)
