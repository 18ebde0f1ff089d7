"""The rows of a panel: their ids, their order in time, and what the firms did."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ..._input import NEXT_PERIOD, Table, read_time


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows. A *spell* is a market's unbroken run of periods.

    ``order`` sorts the rows by market and date, and ``linked`` says which of them are
    followed, in that order, by the next period of their spell. ``period`` numbers the
    dates, and ``present`` marks the firms that can take part, unless all can.
    """

    exogenous: Table
    own: np.ndarray  # (n_rows, n_firms), zeros in a static game
    taken: np.ndarray  # (n_rows, n_firms)
    market: np.ndarray  # (n_rows,)
    cluster: np.ndarray  # (n_rows,)
    order: np.ndarray  # (n_rows,)
    linked: np.ndarray  # (n_rows - 1,)
    period: np.ndarray  # (n_rows,)
    present: np.ndarray | None = None  # (n_rows, n_firms)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.cluster.max()) + 1

    @property
    def n_markets(self) -> int:
        """The number of markets."""
        return int(self.market.max()) + 1

    @property
    def n_periods_of_moves(self) -> int:
        """The number of periods from which some market's move is seen."""
        return int(np.count_nonzero(np.bincount(self.period[self.earlier])))

    @cached_property
    def earlier(self) -> np.ndarray:
        """The rows that have a next period."""
        return self.order[:-1][self.linked]

    @cached_property
    def later(self) -> np.ndarray:
        """Those next periods."""
        return self.order[1:][self.linked]

    @cached_property
    def first(self) -> np.ndarray:
        """The first row of each spell."""
        return self.order[np.append(True, ~self.linked)]

    @cached_property
    def spell(self) -> np.ndarray:
        """The spell of each row."""
        spell = np.empty(len(self), dtype=int)
        spell[self.order] = np.append(0, np.cumsum(~self.linked))
        return spell

    @cached_property
    def periods(self) -> list[np.ndarray]:
        """The first rows of the spells, then their second rows, and so on."""
        starts = np.flatnonzero(np.append(True, ~self.linked))
        lengths = np.diff(starts, append=len(self))
        return [self.order[starts[lengths > t] + t] for t in range(lengths.max())]


def time_order(
    table: Table, market: np.ndarray, time: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a panel's ``order``, ``linked`` and ``period``.

    Without ``time``, each market's rows are taken as consecutive periods from one date.
    """
    if time is None:
        order = np.argsort(market, kind="stable")
        sizes = np.bincount(market)
        period = np.empty(len(market), dtype=int)
        period[order] = np.arange(len(market)) - (sizes.cumsum() - sizes).repeat(sizes)
        return order, np.diff(market[order]) == 0, period
    clock = read_time(table, time)
    order = np.lexsort((clock, market))
    linked = np.diff(market[order]) == 0
    elapsed = np.diff(clock[order])
    repeated = linked & (elapsed == 0)
    if repeated.any():
        rows = np.isin(np.arange(len(table)), order[1:][repeated])
        raise ValueError(
            f"A market appears twice with the same {time!r}, in {table.rows(rows)}."
            " Keep one row for each market and period; lagged_panel reshapes a "
            "table that has a row for each firm."
        )
    period, _ = pd.factorize(clock, sort=True)
    return order, linked & (elapsed < NEXT_PERIOD), period


def within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Subtract from each column its mean in the rows' group."""
    sizes = np.maximum(np.bincount(group), 1)
    return np.transpose([x - (np.bincount(group, x) / sizes)[group] for x in values.T])
