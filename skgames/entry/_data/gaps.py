"""Cells of a table that no payoff reads, and that may therefore be missing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Table


@dataclass(frozen=True)
class Gaps:
    """The columns of each player's payoff, and a typical value of each column.

    A cell that no player present in its row reads is given that value, whatever it
    held. So such cells neither raise an error nor tell markets apart.
    """

    by_player: Mapping[str, Sequence[str]]
    typical: dict[str, object]

    @classmethod
    def fit(
        cls,
        table: Table,
        by_player: Mapping[str, Sequence[str]],
        present: Mapping[str, np.ndarray],
    ) -> Self:
        """Find the typical values. ``present`` masks the rows of some players."""
        typical = {}
        for name, read in _rows_read(by_player, present).items():
            values = table.series(name)[read].dropna()
            if not len(values):  # Reading the column will report that.
                continue
            # The middle value is one of the column's own, in any order of the rows.
            is_number = pd.api.types.is_numeric_dtype(values)
            keys = values.to_numpy(dtype=float if is_number else str)
            middle = np.argpartition(keys, len(keys) // 2)[len(keys) // 2]
            typical[name] = values.iloc[middle]
        return cls(by_player, typical)

    def fill(self, table: Table, present: Mapping[str, np.ndarray]) -> Table:
        """Return ``table`` with the typical values in the cells that nobody reads."""
        filled = {
            name: fill_cells(table.series(name), read, self.typical[name])
            for name, read in _rows_read(self.by_player, present).items()
            if name in self.typical and not read.all()
        }
        return table.with_frame(table.frame.assign(**filled)) if filled else table


def _rows_read(
    by_player: Mapping[str, Sequence[str]], present: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Mask the rows in which each column is read, unless a player always reads it."""
    always = {
        name
        for player, names in by_player.items()
        if player not in present
        for name in names
    }
    read: dict[str, np.ndarray] = {}
    for player, rows in present.items():
        for name in by_player[player]:
            if name not in always:
                read[name] = read.get(name, False) | rows
    return read


def fill_cells(
    column: pd.Series, kept: np.ndarray, value: object
) -> pd.api.extensions.ExtensionArray:
    """Put ``value`` outside the ``kept`` rows, in the column's own dtype if it fits."""
    try:
        return column.where(kept, value).array
    except (TypeError, ValueError):
        # A new table's Categorical may lack that level.
        return column.astype(object).where(kept, value).array
