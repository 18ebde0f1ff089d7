"""The data of a game: the outcomes of markets, grouped by their covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..._input import Actions, Bins, Cells, Table, check_option, check_size, list_some
from ..._numerics.groups import membership, reciprocal, sum_by
from .._model.game import list_outcomes, number_outcomes
from .._model.model import FEWER_CELLS, LONG_TABLE, MAX_ENTRIES

AutoBins = Bins | Literal["auto"]

MAX_OUTCOMES = 1024  # a game with more is refused
# A cell of fewer markets brings a warning, and a table mostly in such cells is fitted
# by market.
THIN_CELL = 10
# A method that needs cells cuts continuous covariates in this many, as Koh does.
_FALLBACK_BINS = 2
# Bins are called coarse only under this p-value, which is that of a t-ratio of 4.
_SIGNIFICANT = 6.3e-5


@dataclass(frozen=True)
class Sample:
    """``weight[r]`` markets have the covariates of ``cell[r]`` and ``outcome[r]``.

    Without ``cells``, the covariates are continuous and each market is its own cell.
    ``coarse`` lists the columns whose bins hide variation that matters. ``is_sparse``
    says that ``n_bins="auto"`` has left most markets in thin cells. Population
    probabilities set ``is_population``, and only ratios of their weights mean anything.
    ``clusters`` counts each cluster's markets of each r: (n_clusters, n_rows).
    """

    actions: Actions
    covariates: pd.DataFrame
    cell: np.ndarray
    outcome: np.ndarray
    weight: np.ndarray
    cells: Cells | None = None
    ties: str = "lower"
    coarse: Sequence[str] = ()
    is_sparse: bool = False
    is_population: bool = False
    clusters: sparse.csr_array | None = None

    @classmethod
    def from_markets(
        cls,
        actions: Actions,
        codes: np.ndarray,
        table: Table,
        columns: list[str],
        n_bins: AutoBins,
        ties: str,
        *,
        check_bins: bool = True,
        cluster: np.ndarray | None = None,
    ) -> Self:
        """Read markets, given the ``codes`` of their actions and of their cluster."""
        outcome = number_outcomes(codes, len(actions.labels))

        # By default nothing is binned, and a continuous column makes each row a cell.
        automatic = isinstance(n_bins, str)
        if isinstance(n_bins, str):
            check_option(n_bins, "n_bins", ("auto",))
            check_option(ties, "ties", ("lower", "upper"))
            if any(table.is_continuous(name) for name in columns):
                frame = _numeric_frame(table, columns)
                rows = np.arange(len(table))
                weight = np.ones(len(rows))
                clusters = count_by_cluster(cluster, rows)
                return cls(
                    actions, frame, rows, outcome, weight, ties=ties, clusters=clusters
                )
            n_bins = None

        # Count the markets by cell and outcome.
        cells, cell = Cells.fit(table, columns, n_bins, ties)
        n_outcomes = count_outcomes(actions)
        size = len(cells) * n_outcomes
        check_size(size, MAX_ENTRIES, "pairs of cell and outcome", FEWER_CELLS)
        pair = cell * n_outcomes + outcome
        counts = np.bincount(pair, minlength=size)
        clusters = None
        if cluster is not None:
            clusters = count_by_cluster(
                cluster, np.unique(pair, return_inverse=True)[1]
            )

        in_thin_cell = np.bincount(cell)[cell] < THIN_CELL
        return replace(
            cls.from_counts(actions, cells, counts.reshape(-1, n_outcomes)),
            ties=ties,
            coarse=_coarse_columns(table, cells, cell, codes) if check_bins else [],
            is_sparse=automatic and bool(in_thin_cell.mean() > 0.5),
            clusters=clusters,
        )

    @classmethod
    def from_counts(
        cls,
        actions: Actions,
        cells: Cells,
        counts: np.ndarray,
        *,
        is_population: bool = False,
    ) -> Self:
        """Keep the pairs of cell and outcome that have some markets in ``counts``."""
        cell, outcome = np.nonzero(counts)
        weight = counts[cell, outcome].astype(float)
        frame = cells.to_frame()
        return cls(
            actions, frame, cell, outcome, weight, cells, is_population=is_population
        )

    def in_cells(self) -> Self:
        """Return the sample with any continuous covariates cut at their medians."""
        if self.cells is not None:
            return self
        actions = self.actions
        table = Table(self.covariates, "X")
        codes = list_outcomes(len(actions.players), len(actions.labels))[self.outcome]
        return self.from_markets(
            actions, codes, table, table.names, _FALLBACK_BINS, self.ties
        )

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of markets with each outcome: (n_cells, n_outcomes)."""
        counts = np.zeros((len(self.covariates), count_outcomes(self.actions)))
        counts[self.cell, self.outcome] = self.weight
        return counts

    @property
    def sizes(self) -> np.ndarray:
        """The number of markets in each cell."""
        return np.bincount(self.cell, self.weight)

    @property
    def shares(self) -> np.ndarray:
        """The frequency estimator of the outcome probabilities."""
        return self.counts / self.sizes[:, None]

    @property
    def n_thin(self) -> int:
        """The number of cells with too few markets for large-sample theory."""
        return int((self.sizes.round(6) < THIN_CELL).sum())

    def to_frame(self) -> pd.DataFrame:
        """Return the counts, or a population's probabilities, with their labels."""
        counts = self.shares if self.is_population else self.counts.copy()
        return pd.DataFrame(counts, self.covariates.index, outcome_index(self.actions))

    def locate(self, table: Table) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Treat the rows of ``table`` as the training rows were treated.

        Returns the covariates of their cells, the position of each row among those,
        and the training cell that each of those is (-1 if it is new).
        """
        names = list(self.covariates)
        if self.cells is None:
            rows = np.arange(len(table))
            return _numeric_frame(table, names), rows, np.full(len(table), -1)
        binned = pd.DataFrame(self.cells.transform(table), columns=names)
        distinct, position = Cells.fit(Table(binned, table.label), names, None)
        known = np.empty(len(distinct), dtype=int)
        known[position] = self.cells.assign(table)
        return distinct.to_frame(), position, known


def count_by_cluster(
    cluster: np.ndarray | None, kind: np.ndarray
) -> sparse.csr_array | None:
    """Count the markets by the codes of their cluster and kind; None if unclustered."""
    if cluster is None:
        return None
    if cluster.max() == 0:
        raise ValueError(
            "cluster names a column with one value, and one cluster says nothing "
            "about the variance. Name a finer one, or leave out cluster=."
        )
    return sparse.csr_array((np.ones(len(kind)), (cluster, kind)))


def _numeric_frame(table: Table, columns: list[str]) -> pd.DataFrame:
    """Return a checked copy of some columns, with a cell for each row."""
    index = pd.RangeIndex(len(table), name="cell")
    return pd.DataFrame(table.numeric(columns), index, columns, copy=False)


def read_actions(
    target: Table, labels: Sequence[object] | None, players: Iterable[object] = ()
) -> tuple[Actions, np.ndarray]:
    """Read the players and the codes of their actions; refuse a count of entrants."""
    name = target.names[0]
    if labels is None and len(target.names) == 1 and not target.holds_labels(name):
        levels = np.sort(target.factorize(name)[1])
        if len(levels) > 2 and levels.dtype.kind in "iuf" and not (levels % 1).any():
            raise ValueError(
                f"Only binary classification is supported. Column {name!r} of y holds "
                f"{list_some(levels)}. If these are numbers of entrants, use "
                "skgames.comparators.BresnahanReiss, or give y a column of 0 and 1 for "
                "each player. If they are one player's actions, list them in actions=."
            )
    actions, codes = Actions.fit(target, labels, players)
    count_outcomes(actions)
    return actions, codes


def count_outcomes(actions: Actions) -> int:
    """Return the number of outcomes, or refuse a game with too many."""
    n_outcomes = len(actions.labels) ** len(actions.players)
    remedy = "Merge players or actions, and check that y has one column a player. "
    remedy += LONG_TABLE
    check_size(n_outcomes, MAX_OUTCOMES, "outcomes", remedy)
    return n_outcomes


def outcome_index(actions: Actions) -> pd.MultiIndex:
    """Label the outcomes, with one level for each player."""
    outcomes = list_outcomes(len(actions.players), len(actions.labels))
    return pd.MultiIndex.from_arrays(actions.labels[outcomes.T], names=actions.players)


def _coarse_columns(
    table: Table, cells: Cells, cell: np.ndarray, codes: np.ndarray
) -> list[str]:
    """List the binned columns whose values within their bins predict some action.

    The score test is run on all cells pooled, and on the well-filled ones jointly,
    since slopes of opposite signs cancel in the pool. With a t-ratio t in n markets,
    the bins bias a slope by roughly t**2 / (3 sqrt(n)) standard errors. A column counts
    if t is significant and that is a sixth or more.
    """
    binned = [binning for binning in cells.binnings if binning.edges is not None]
    if not binned:
        return []

    # The residuals are the players' actions, less their means in the cell.
    actions = range(codes.max() + 1) if codes.max() > 1 else [1]
    taken = 1.0 * np.hstack([codes == action for action in actions])
    sizes = np.bincount(cell)
    residuals = taken - (sum_by(cell, taken, len(cells)) / sizes[:, None])[cell]
    squares = residuals**2

    # A score is their product with what the bins hide of a column.
    least = np.sqrt(len(cell)) / 2
    members = membership(cell, len(cells)).tocsr()
    filled = members[np.flatnonzero(sizes >= THIN_CELL)]
    coarse = []
    for binning in binned:
        hidden = (table.column(binning.name) - binning.values(table))[None]
        if any(
            _rejects(rows @ residuals, rows**2 @ squares, least)
            for rows in (hidden, filled * hidden)
        ):
            coarse.append(binning.name)
    return coarse


def _rejects(scores: np.ndarray, variances: np.ndarray, least: float) -> bool:
    """Tell whether a column's scores are significant, and worth a t**2 of ``least``."""
    statistic = (scores**2 * reciprocal(variances)).sum(axis=0)
    df = (variances > 0).sum(axis=0)
    significant = stats.chi2.sf(statistic, df) < _SIGNIFICANT
    return bool((significant & (statistic - (df - 1) > least)).any())
