"""How a table's rows are sorted into markets for the model."""

from typing import NamedTuple

import numpy as np

from ..._input import Table, check_size, list_some
from ..._warn import warn
from ...exceptions import SuspectValueWarning
from .._model.markets import Markets, arrange

MAX_PAIRS = 50_000_000  # the entries of one array over all markets, 400 MB
_RARE = 0.01  # more markets with one row than two and this share are no slip


class RowOrder(NamedTuple):
    """The sorted rows, and the markets that they form."""

    order: np.ndarray  # the table's row at each sorted position
    markets: Markets
    ids: np.ndarray  # the label of each market

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Put the values of sorted rows in the table's order; drop any that follow."""
        restored = np.empty_like(values[: len(self.order)], order="C")
        restored[self.order] = values[: len(self.order)]
        return restored

    def by_market(self, values: np.ndarray) -> np.ndarray:
        """Return the value in each market's first row of the table."""
        return values[self.order[self.markets.starts]]

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Give each row of the table the value of its market."""
        return self.restore(values[self.markets.codes])


def sort_rows(codes: np.ndarray, ids: np.ndarray, n_agents: int = 1) -> RowOrder:
    """Sort rows by their market's code, refusing a problem that is too large."""
    order, sizes = arrange(codes)
    check_size(
        len(codes) * n_agents,
        MAX_PAIRS,
        "pairs of a row and a node of integration",
        "Lower n_nodes, or use fewer consumers in agents.",
    )
    markets = Markets(sizes, n_agents)
    return RowOrder(order, markets, ids[codes[order[markets.starts]]])


def check_pairs(rows: RowOrder, remedy: str = "") -> None:
    """Refuse markets too large for a matrix over each one's pairs of products."""
    sizes = rows.markets.sizes
    check_size(
        int(sizes @ sizes),
        MAX_PAIRS,
        "pairs of products that share a market",
        "Check that market names the column of market ids; otherwise pool minor "
        f"products into the outside good, or use fewer markets. {remedy}".rstrip(),
    )


def check_lone_rows(table: Table, rows: RowOrder) -> None:
    """Warn of the odd market with a single row, which a mistyped id makes."""
    sizes = rows.markets.sizes
    lone = sizes == 1
    most = min(2 + _RARE * len(sizes), len(sizes) / 2)
    if lone.any() and np.sum(sizes == 2) <= lone.sum() < most:
        warn(
            f"Market {list_some(rows.ids[lone])} has a single row "
            f"({table.rows(rows.by_row(lone))}), where the median market has "
            f"{np.median(sizes):g}. If its id is mistyped, correct it: that product's "
            "sales now count as the outside good's in its true market.",
            SuspectValueWarning,
        )
