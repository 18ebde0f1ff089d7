"""The sales in a table, read and checked as every estimator of demand needs them."""

from typing import NamedTuple

import numpy as np

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import OmittedRowsWarning
from .row_order import RowOrder, check_lone_rows
from .sales import Sales, check_outside_good, check_rounding, read_sales
from .specification import Specification


class Observed(NamedTuple):
    """A table, the markets that its rows form, and their sales."""

    table: Table  # a copy, against which later tables are matched
    rows: RowOrder
    sales: Sales
    size: str | float | None  # the column of market sizes, or a notional size

    def subset(self, specification: Specification, kept: np.ndarray) -> "Observed":
        """Return the rows under a mask. The outside good's sales stay as they are."""
        if kept.all():
            return self
        table = self.table.with_frame(self.table.frame[kept])
        sales = self.sales._replace(
            inside=self.sales.inside[kept],
            outside=self.sales.outside[kept],
            consumers=self.sales.consumers[kept],
        )
        return Observed(table, specification.row_order(table), sales, self.size)


def read_observed(
    specification: Specification,
    table: Table,
    target: Table,
    size: str | float | None,
    *,
    exact: bool = False,
) -> Observed:
    """Sort the rows into markets, and read ``target`` as their sales.

    Shares that are taken as ``exact`` may come from fractional quantities.
    """
    rows = specification.row_order(table)
    check_lone_rows(table, rows)
    sales = read_sales(table, target, rows, size, fractional=exact)
    check_outside_good(sales)
    check_rounding(sales, target, rows)
    return Observed(table.with_frame(table.frame.copy()), rows, sales, size)


def never_sold(observed: Observed, absorbed: list[str]) -> np.ndarray:
    """Mark, with a warning, the rows of absorbed levels in which nothing is sold.

    Such a level's effect is minus infinity. Its shares are then zero whatever the
    parameters are, so its rows say nothing of them and take nothing from other rows.
    """
    omitted = np.zeros(len(observed.table), dtype=bool)
    causes = []
    for name in absorbed:
        codes, labels = observed.table.ids(name)
        unsold = np.bincount(codes, observed.sales.inside) == 0
        if unsold.any():
            omitted |= unsold[codes]
            causes.append(f"{name!r} is {list_some(labels[unsold])}")
    if causes:
        warn(
            f"Nothing is sold in any row where {', or where '.join(causes)}, so that "
            f"absorbed effect is minus infinity. The fit leaves out those "
            f"{omitted.sum()} rows ({observed.table.rows(omitted)}), and predicts a "
            "share of zero for them. To keep them, absorb coarser groups.",
            OmittedRowsWarning,
        )
    return omitted
