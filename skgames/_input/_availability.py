"""The setting ``available``: who can take part in each row of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ._actions import read_yes_no
from ._settings import check_names
from ._table import Table
from ._types import Column


@dataclass(frozen=True)
class Availability:
    """The true/false column of each of the ``members`` that is not always present.

    The members are the players of a game, or the alternatives of a choice.
    """

    members: tuple[str, ...]
    columns: dict[str, str]

    @classmethod
    def fit(
        cls,
        available: Mapping[str, Column] | None,
        table: Table,
        members: Sequence[object],
        kind: str,
    ) -> Self:
        """Check the setting. ``kind`` names a member in errors, as in "a player"."""
        names = tuple(str(member) for member in members)
        if available is None:
            return cls(names, {})
        if not isinstance(available, Mapping):
            raise ValueError(
                f"available must be a dict from {kind} to a true/false column of X; "
                f"got {available!r}."
            )
        given = {str(member): column for member, column in available.items()}
        check_names(given, names, "available", kind)
        columns = {
            member: table.resolve_one(column, f"available[{member!r}]")
            for member, column in given.items()
        }
        return cls(names, columns)

    def read(self, table: Table) -> np.ndarray:
        """Return who can take part, as booleans of shape (n_rows, n_members)."""
        can_take_part = np.ones((len(table), len(self.members)), dtype=bool)
        for member, column in self.columns.items():
            role = f"available[{member!r}]"
            position = self.members.index(member)
            can_take_part[:, position] = read_yes_no(table, column, role)
        return can_take_part
