"""The rows of a panel: their ids, their order in time, and what the firms did."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._input import NEXT_PERIOD, Table, read_time


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows. A *spell* is a market's unbroken run of periods.

    ``order`` sorts the rows by market and date, and ``linked`` says which of them are
    followed, in that order, by the next period of their spell.
    """

    exogenous: Table
    own: np.ndarray  # (n_rows, n_firms), zeros in a static game
    taken: np.ndarray  # (n_rows, n_firms)
    market: np.ndarray  # (n_rows,)
    cluster: np.ndarray  # (n_rows,)
    order: np.ndarray  # (n_rows,)
    linked: np.ndarray  # (n_rows - 1,)

    def __len__(self) -> int:
        return len(self.order)

    @property
    def n_clusters(self) -> int:
        """The number of clusters."""
        return int(self.cluster.max()) + 1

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
) -> tuple[np.ndarray, np.ndarray]:
    """Return a panel's ``order`` and ``linked``.

    Without ``time``, each market's rows are taken as consecutive periods.
    """
    if time is None:
        order = np.argsort(market, kind="stable")
        return order, np.diff(market[order]) == 0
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
    return order, linked & (elapsed < NEXT_PERIOD)


def within(group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Subtract from each column its mean in the rows' group."""
    sizes = np.maximum(np.bincount(group), 1)
    return np.transpose([x - (np.bincount(group, x) / sizes)[group] for x in values.T])
