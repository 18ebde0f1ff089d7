"""The sales in a table, read and checked as every estimator of demand needs them."""

from typing import NamedTuple

import numpy as np

from ..._input import Table
from .row_order import RowOrder, check_lone_rows
from .sales import Sales, check_outside_good, check_rounding, read_sales
from .specification import Specification


class Observed(NamedTuple):
    """A table, the markets that its rows form, and their sales."""

    table: Table
    rows: RowOrder
    sales: Sales
    size: str | float | None  # the column of market sizes, or a notional size

    def subset(self, specification: Specification, kept: np.ndarray) -> "Observed":
        """Return the rows under a mask. The outside good's sales stay as they are."""
        table = self.table.with_frame(self.table.frame[kept])
        sales = self.sales._replace(
            inside=self.sales.inside[kept],
            outside=self.sales.outside[kept],
            consumers=self.sales.consumers[kept],
        )
        return Observed(table, specification.row_order(table), sales, self.size)


def read_observed(
    specification: Specification, table: Table, target: Table, size: str | float | None
) -> Observed:
    """Sort the rows into markets, and read ``target`` as their sales."""
    rows = specification.row_order(table)
    check_lone_rows(table, rows)
    sales = read_sales(table, target, rows, size)
    check_outside_good(sales)
    check_rounding(sales, target, rows)
    return Observed(table, rows, sales, size)
