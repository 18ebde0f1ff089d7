"""Cells: groups of rows that share their covariates, after binning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Literal

import numpy as np
import pandas as pd

from ._labels import MAX_DISCRETE_LEVELS
from ._settings import check_number, check_option
from ._table import Table
from ._types import Bins


@dataclass(frozen=True)
class Binning:
    """How one column is coarsened.

    ``levels`` are the distinct values of a discrete column, which has no ``edges``,
    or else the means of the bins. A value on an edge joins the ``ties`` bin.
    """

    name: str
    levels: np.ndarray
    edges: np.ndarray | None = None
    ties: str = "lower"

    @property
    def is_text(self) -> bool:
        """Whether the levels are labels rather than numbers."""
        return self.levels.dtype.kind != "f"

    def codes(self, table: Table) -> np.ndarray:
        """Return each row's position in ``levels``; -1 for a new discrete value."""
        if self.edges is not None:
            return _bin_codes(table.column(self.name), self.edges, self.ties)
        read = table.labels if self.is_text else table.column
        return pd.Index(self.levels).get_indexer(read(self.name))

    def values(self, table: Table) -> np.ndarray:
        """Return the column as numbers, with binned values replaced by bin means."""
        if self.edges is None:
            return table.column(self.name)
        return self.levels[self.codes(table)]


@dataclass(frozen=True)
class Cells:
    """The combinations of binned covariates that occur in the training rows.

    ``codes`` has shape (n_cells, n_columns), is sorted, and indexes the levels of
    each binning. With no columns there is one cell.
    """

    binnings: tuple[Binning, ...]
    codes: np.ndarray

    @classmethod
    def fit(
        cls,
        table: Table,
        names: Sequence[str],
        n_bins: Bins,
        ties: str = "lower",
        *,
        default_bins: int = 2,
        declared: bool = False,
    ) -> tuple["Cells", np.ndarray]:
        """Find the cells of ``table``; return them and the cell of each row.

        With an integer ``n_bins``, a column of labels, or of at most
        ``max(n_bins, MAX_DISCRETE_LEVELS)`` values, stays as it is; any other is cut
        at its quantiles. None bins nothing. A dict gives, by column, a number of
        bins (applied even to a discrete column), a list of edges, or None; columns
        that it leaves out get ``default_bins``. ``declared`` says that the user named
        these columns as cells, so that text of digits is a label.
        """
        check_option(ties, "ties", ("lower", "upper"))
        chosen = {}
        if isinstance(n_bins, Mapping):
            chosen = {table.resolve_one(k, "n_bins"): v for k, v in n_bins.items()}
            unused = [name for name in chosen if name not in names]
            if unused:
                raise ValueError(
                    f"n_bins names {unused[0]!r}, which does not define cells. "
                    f"Those that do are {list(names)}."
                )
            n_bins = default_bins
        elif n_bins is not None:
            check_number(n_bins, "n_bins", 1, integer=True)

        # Coarsen each column on its own.
        digits = np.inf if declared else MAX_DISCRETE_LEVELS
        binnings = []
        for name in names:
            if chosen.get(name) is None and table.holds_labels(name, digits=digits):
                binnings.append(_fit_labels(table, name))
            else:
                bins = chosen.get(name, n_bins)
                binnings.append(_fit_binning(table, name, bins, ties, name in chosen))

        # A cell is a combination that occurs, and any of its rows describes it.
        codes = _code_matrix(binnings, table)
        cell = _number_rows(codes)
        example = np.empty(cell.max() + 1, dtype=int)
        example[cell] = np.arange(len(cell))
        return cls(tuple(binnings), codes[example]), cell

    def __len__(self) -> int:
        return len(self.codes)

    def to_frame(self) -> pd.DataFrame:
        """Return the covariates of the cells, one row each."""
        columns = {
            binning.name: binning.levels[codes]
            for binning, codes in zip(self.binnings, self.codes.T, strict=True)
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(self), name="cell"))

    def assign(self, table: Table) -> np.ndarray:
        """Return the cell of each row; -1 for a combination not seen in training."""
        stacked = np.vstack([self.codes, _code_matrix(self.binnings, table)])
        numbers = _number_rows(stacked + 1)
        cell = np.full(numbers.max() + 1, -1)
        cell[numbers[: len(self)]] = np.arange(len(self))
        return cell[numbers[len(self) :]]

    def transform(self, table: Table) -> np.ndarray:
        """Return the binned covariates, of shape (n_rows, n_columns)."""
        values = np.empty((len(table), len(self.binnings)))
        for position, binning in enumerate(self.binnings):
            values[:, position] = binning.values(table)
        return values


def _fit_labels(table: Table, name: str) -> Binning:
    levels = table.ids(name)[1]
    if levels.dtype.kind == "f":  # floats would pass for measurements
        levels = levels.astype(object if (levels % 1).any() else np.int64)
    return Binning(name, levels)


def _fit_binning(
    table: Table, name: str, bins: int | Sequence[float] | None, ties: str, forced: bool
) -> Binning:
    values = table.column(name)
    distinct = np.unique(values)
    if bins is None:
        return Binning(name, distinct)
    if isinstance(bins, Integral):
        check_number(bins, f"n_bins[{name!r}]", 1, integer=True)
        if len(distinct) <= max(int(bins), 0 if forced else MAX_DISCRETE_LEVELS):
            return Binning(name, distinct)
        edges = np.quantile(values, np.arange(1, int(bins)) / int(bins))
    else:
        edges = np.asarray(bins, dtype=float)
        if edges.ndim != 1 or np.isnan(edges).any() or (np.diff(edges) <= 0).any():
            raise ValueError(
                f"n_bins[{name!r}] must be an integer, None or a list of increasing "
                f"edges; got {bins!r}."
            )

    # Empty bins are dropped, and each other one stands for its mean.
    codes = _bin_codes(values, edges, ties)
    counts = np.bincount(codes)
    occupied = np.flatnonzero(counts)
    if len(occupied) == 1 and len(edges):
        raise ValueError(
            f"Binning puts every value of column {name!r} in one bin (edges "
            f"{edges.tolist()}). Give it other edges, as in n_bins={{{name!r}: [...]}}."
        )
    means = np.bincount(codes, weights=values)[occupied] / counts[occupied]
    return Binning(name, means, edges[occupied[:-1]], ties)


def _bin_codes(values: np.ndarray, edges: np.ndarray, ties: str) -> np.ndarray:
    side: Literal["left", "right"] = "left" if ties == "lower" else "right"
    return np.searchsorted(edges, values, side=side)


def _code_matrix(binnings: Sequence[Binning], table: Table) -> np.ndarray:
    codes = np.empty((len(table), len(binnings)), dtype=np.int32, order="F")
    for position, binning in enumerate(binnings):
        codes[:, position] = binning.codes(table)
    return codes


def _number_rows(codes: np.ndarray) -> np.ndarray:
    """Number the distinct rows of non-negative ``codes`` in lexicographic order."""
    key = np.zeros(len(codes), dtype=np.int64)
    for column in codes.T:
        if key.max() >= 2**31:  # renumber before the key can overflow
            key = pd.factorize(key, sort=True)[0]
        key = key * (int(column.max()) + 1) + column
    return pd.factorize(key, sort=True)[0]
