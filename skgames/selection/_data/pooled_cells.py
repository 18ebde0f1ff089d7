"""Cells that are pooled until each has seen every alternative chosen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Binning, Cells, Column, Table, check_size, list_some
from ..._warn import warn
from ...exceptions import ExtrapolationWarning, ThinCellsWarning
from .offer_columns import MAX_CELLS
from .specification import DEFAULT_BINS, Specification


@dataclass(frozen=True)
class PooledCells:
    """The ``cells`` of the table, and the ``pool`` that each belongs to."""

    cells: Cells
    pool: np.ndarray

    @classmethod
    def fit(cls, cells: Cells, counts: np.ndarray, min_count: int) -> "PooledCells":
        """Join the smallest cell short of ``min_count`` to its nearest, and repeat.

        ``counts`` has shape (n_cells, n_alternatives). Of equally near cells, the
        one with the fewest rows is taken.
        """
        pool = np.arange(len(cells))
        counts = counts.astype(float)
        if counts.min() >= min_count:
            return cls(cells, pool)
        distance = _distances(cells, cells.codes)
        np.fill_diagonal(distance, np.inf)
        for _ in range(len(cells) - 1):
            sizes = counts.sum(axis=1)
            short = np.flatnonzero(counts.min(axis=1) < min_count)
            if not len(short):
                break
            small = short[sizes[short].argmin()]
            near = np.lexsort((sizes, distance[small]))[0]

            # The small cell hands over its rows, and is never short again.
            pool[pool == small] = near
            counts[near] += counts[small]
            counts[small] = np.inf

            # A pool is as close to another as its closest member is.
            joined = np.minimum(distance[near], distance[small])
            distance[near] = joined
            distance[:, near] = joined
            distance[near, near] = np.inf
            distance[small] = np.inf
            distance[:, small] = np.inf
        return cls(cells, np.unique(pool, return_inverse=True)[1])

    def __len__(self) -> int:
        return int(self.pool.max()) + 1

    def assign(self, table: Table) -> np.ndarray:
        """Return each row's pool; a cell not seen in training takes the nearest."""
        cell = self.cells.assign(table)
        new = cell < 0
        if new.any() and len(self) > 1:
            warn(
                f"The cell of {table.rows(new)} of X did not occur in fit; the nearest "
                "cell that did stands in for it. Coarser cells avoid this.",
                ExtrapolationWarning,
            )
            codes = np.column_stack(
                [_nearest_codes(binning, table)[new] for binning in self.cells.binnings]
            )
            distinct, position = np.unique(codes, axis=0, return_inverse=True)
            nearest = [_distances(self.cells, row[None]).argmin() for row in distinct]
            cell[new] = np.take(nearest, position.ravel())
        return self.pool[cell]


def read_cells(
    X: Table, spec: Specification, choice: np.ndarray
) -> tuple[PooledCells, np.ndarray]:
    """Return the pooled cells of ``X``, and the pool of each row."""
    cells, cell = Cells.fit(
        X,
        spec.offer_columns,
        spec.n_bins,
        default_bins=DEFAULT_BINS,
        declared=spec.declared,
    )
    if not spec.target.has_outcome:  # there are no offers for the cells to shift
        return PooledCells(cells, np.zeros(len(cells), int)), np.zeros_like(cell)
    remedy = "List fewer columns in cells, or lower n_bins."
    check_size(len(cells), MAX_CELLS, "cells", remedy)
    labels = spec.target.labels
    j = len(labels)
    counts = np.bincount(cell * j + choice, minlength=len(cells) * j).reshape(-1, j)
    pooled = PooledCells.fit(cells, counts, spec.min_count)
    if len(pooled) < len(cells):
        short = counts < spec.min_count
        warn(
            f"In {short.any(axis=1).sum()} of {len(short)} cells, one of "
            f"{list_some(labels[short.any(axis=0)])} is chosen fewer than "
            f"min_count={spec.min_count} times. They are pooled with their nearest, "
            f"which leaves {len(pooled)}; cells_ shows how. No row is dropped. Coarser "
            "cells avoid this.",
            ThinCellsWarning,
        )
    return pooled, pooled.pool[cell]


def as_one_cell(X: Table, spec: Specification) -> pd.DataFrame:
    """Return ``cells_`` under regression, where all rows are in one cell.

    By default it lists the combinations of the binned columns, as a fit on cells would.
    A column that the bins cannot split stands at its mean, and so do all the continuous
    ones if their bins would be too many. Listed ``covariates`` leave it no columns.
    """
    if spec.declared:
        return pd.DataFrame(index=[0])
    continuous = [name for name in spec.offer_columns if X.is_continuous(name)]
    n_bins: dict[Column, int] = dict.fromkeys(continuous, 1)
    if DEFAULT_BINS ** len(continuous) <= MAX_CELLS:
        for name in continuous:
            values = X.column(name)
            if np.quantile(values, 1 / DEFAULT_BINS) < values.max():
                n_bins[name] = DEFAULT_BINS
    cells, _ = Cells.fit(X, spec.offer_columns, n_bins, default_bins=DEFAULT_BINS)
    return cells.to_frame().set_axis(np.zeros(len(cells), dtype=int))


def _nearest_codes(binning: Binning, table: Table) -> np.ndarray:
    """Return the rows' codes, with a new number given that of the nearest level."""
    if binning.is_text or binning.edges is not None:
        return binning.codes(table)
    middles = (binning.levels[1:] + binning.levels[:-1]) / 2
    return np.searchsorted(middles, table.column(binning.name))


def _distances(cells: Cells, codes: np.ndarray) -> np.ndarray:
    """Add up, over columns, the share of the levels that lies between two cells."""
    distance = np.zeros((len(codes), len(cells)))
    for binning, these, those in zip(
        cells.binnings, codes.T, cells.codes.T, strict=True
    ):
        gap = np.abs(these[:, None] - those)
        widest = max(len(binning.levels) - 1, 1)
        distance += gap > 0 if binning.is_text else gap / widest
    return distance.round(9)
