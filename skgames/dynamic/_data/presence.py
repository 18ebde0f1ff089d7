"""The setting ``available``: which firms can take part in each market.

Who is present is part of the exogenous state, since the rivals know it. For distinct
firms that is each true/false column. For exchangeable ones it is only their number.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Actions, Availability, Table

N_PRESENT = "potential_firms"  # the exogenous variable that counts exchangeable firms


@dataclass(frozen=True, eq=False)
class Presence:
    """The firms' columns, and what stands in for an absent firm's missing values.

    ``stand_ins`` maps a column to the firms that it belongs to, and to a value.
    ``rank`` orders exchangeable firms from the most often present to the least, and is
    None for distinct firms.
    """

    availability: Availability
    stand_ins: dict[str, tuple[list[int], object]]
    rank: np.ndarray | None

    @classmethod
    def fit(
        cls,
        availability: Availability,
        table: Table,
        own: Mapping[str, object],
        covariates: Mapping[str, Sequence[str]],
        symmetric: bool,
    ) -> Self:
        """Find the stand-ins. ``own`` has each firm's own column, with its zero."""
        stand_ins = {
            name: ([firm], zero) for firm, (name, zero) in enumerate(own.items())
        }
        present = availability.read(table)
        for name in {name for names in covariates.values() for name in names}:
            owners = [
                firm
                for firm, member in enumerate(availability.members)
                if name in covariates[member]
            ]
            if not present[:, owners].any(axis=1).all():
                # The middle of the values seen, which adds no state and no range.
                seen = table.frame[name].dropna().sort_values()
                middle = seen.iloc[len(seen) // 2] if len(seen) else np.nan
                stand_ins[name] = (owners, middle)
        rank = None
        if symmetric:
            n_rows = present.sum(axis=0)
            rank = np.argsort(np.argsort(-n_rows, kind="stable"))
        return cls(availability, stand_ins, rank)

    @property
    def variables(self) -> list[str]:
        """The exogenous variables that say who is present."""
        if self.rank is not None:
            return [N_PRESENT]
        return list(dict.fromkeys(self.availability.columns.values()))

    def complete(self, table: Table) -> Table:
        """Return the table with ``variables`` as numbers, and no gaps left."""
        present = self.availability.read(table)
        columns: dict[str, object] = {
            column: 1.0 * present[:, self.availability.members.index(member)]
            for member, column in self.availability.columns.items()
        }
        if self.rank is not None:
            columns[N_PRESENT] = 1.0 * present.sum(axis=1)
        for name, (owners, value) in self.stand_ins.items():
            column = table.frame[name]
            missing = column.isna().to_numpy() & ~present[:, owners].any(axis=1)
            if missing.any():
                columns[name] = _filled(column, missing, value)
        return table.with_frame(table.frame.assign(**columns))

    def in_states(self, variables: Mapping[str, np.ndarray]) -> np.ndarray:
        """Mark the firms that are present in some states: (n_firms, n_states)."""
        if self.rank is not None:
            return self.rank[:, None] < variables[N_PRESENT]
        columns = self.availability.columns
        always = np.ones(len(variables[self.variables[0]]), dtype=bool)
        return np.array(
            [
                variables[columns[member]] > 0 if member in columns else always
                for member in self.availability.members
            ]
        )

    def as_columns(self, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return ``variables`` with the user's true/false columns in place of ours."""
        present = self.in_states(variables)
        columns = {k: x for k, x in variables.items() if k not in self.variables}
        for member, column in self.availability.columns.items():
            columns[column] = present[self.availability.members.index(member)]
        return columns


def without_gaps(target: Table) -> Table:
    """Fill each missing action with one that was taken, so that all can be read."""
    missing = target.frame.isna()
    if not missing.any(axis=None) or missing.all(axis=None):
        return target
    taken = {name: target.frame[name].dropna() for name in target.names}
    columns = {}
    for name, seen in taken.items():
        example = seen if len(seen) else max(taken.values(), key=len)
        gaps = missing[name].to_numpy()
        columns[name] = _filled(target.frame[name], gaps, example.iloc[0])
    return target.with_frame(target.frame.assign(**columns))


def read_taken(actions: Actions, target: Table, present: np.ndarray) -> np.ndarray:
    """Return the codes of the actions. Those of absent firms are 0, or missing."""
    by_name = sorted(target.names) == sorted(actions.players)
    names = list(actions.players) if by_name else target.names
    taken = actions.encode(without_gaps(target))
    missing = target.frame[names].isna().to_numpy()
    taken[missing] = 0
    for firm, name in enumerate(names):
        unexplained = missing[:, firm] & present[:, firm]
        if unexplained.any():
            raise ValueError(
                f"Found missing values (NaN) in column {name!r} of y, in "
                f"{target.rows(unexplained)}, where available says that the firm can "
                "take part. Fill them, or mark the firm as absent there."
            )
        intruding = (taken[:, firm] > 0) & ~present[:, firm]
        if intruding.any():
            raise ValueError(
                f"{actions.players[firm]!r} is active in {target.rows(intruding)}, "
                "where available says that it cannot take part. Correct one of the two."
            )
    return taken


def _filled(column: pd.Series, missing: np.ndarray, value: object) -> pd.Series:
    """Return a column with ``value`` in the rows marked."""
    if isinstance(column.dtype, pd.CategoricalDtype) and value in column.cat.categories:
        return column.mask(missing, value)
    cells = column.to_numpy(dtype=object, copy=True)
    cells[missing] = value
    return pd.Series(cells, index=column.index).infer_objects()
