"""The setting ``available``: which alternatives each row could choose."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from ..._input import Availability, Column, Table, list_some
from .target import Target


@dataclass(frozen=True)
class ChoiceSets:
    """The ``availability`` of the alternatives, and what follows for other columns.

    ``users`` lists, for a column, the alternatives that depend on it. In a row where
    none of them is available its value is never used and may be missing, so it is
    replaced by the column's entry in ``stand_ins``.
    """

    availability: Availability
    users: dict[str, list[int]] = field(default_factory=dict)
    stand_ins: dict[str, object] = field(default_factory=dict)

    @classmethod
    def read(
        cls, X: Table, target: Target, available: Mapping[Hashable, Column] | None
    ) -> Self:
        """Resolve the setting against the table and the alternatives."""
        if isinstance(available, Mapping):
            available = {
                target.labels[target.find(label, "available")]: column
                for label, column in available.items()
            }
        labels = target.labels.tolist()
        return cls(Availability.fit(available, X, labels, "an alternative"))  # type: ignore[arg-type]

    @property
    def flags(self) -> dict[int, str]:
        """The true/false column of each alternative that has one."""
        members = self.availability.members
        columns = self.availability.columns
        return {members.index(member): name for member, name in columns.items()}

    def with_users(self, X: Table, users: Mapping[str, list[int]]) -> Self:
        """Take note of who uses each column, and find a stand-in for its idle cells."""
        flags = self.flags
        optional = {
            name: alternatives
            for name, alternatives in users.items()
            if set(alternatives) <= set(flags) and name not in flags.values()
        }
        available = self.available(X)
        for name in sorted(users.keys() - optional.keys()):
            missing = X.frame[name].isna().to_numpy()
            if missing.any() and not available[missing].all(axis=1).any():
                raise ValueError(
                    f"Column {name!r} of X is missing (NaN) in {X.rows(missing)}. An "
                    "alternative is not available there, but others use the column "
                    "too. If it belongs to that one alone, give covariates and utility "
                    "as dicts by alternative."
                )

        stand_ins = {}
        for name, alternatives in optional.items():
            # The median of the cells in use adds no level, whatever the rows' order.
            used = available[:, alternatives].any(axis=1)
            values = np.sort(X.with_frame(X.frame.loc[used, [name]]).labels(name))
            stand_ins[name] = values[len(values) // 2]
        return replace(self, users=optional, stand_ins=stand_ins)

    def available(self, X: Table) -> np.ndarray:
        """Return the booleans (n, j) of what each row could choose."""
        available = self.availability.read(X)
        empty = available.sum(axis=1) == 0
        if empty.any():
            raise ValueError(
                f"No alternative is available in {X.rows(empty)} of X. Correct the "
                "columns that available names, or drop those rows."
            )
        return available

    def fill(self, X: Table) -> Table:
        """Return ``X`` with the flags as numbers, and stand-ins in the idle cells."""
        if not self.flags:
            return X
        available = self.available(X)
        frame = X.frame.copy()
        for j, name in self.flags.items():
            frame[name] = available[:, j].astype(float)
        for name, alternatives in self.users.items():
            used = available[:, alternatives].any(axis=1)
            if used.any():
                frame[name] = frame[name].where(used, self.stand_ins[name])
            else:
                frame[name] = self.stand_ins[name]
        return X.with_frame(frame)

    def check_choices(self, X: Table, choice: np.ndarray) -> None:
        """Refuse a choice that was not available."""
        if not self.flags:
            return
        impossible = ~self.available(X)[np.arange(len(choice)), choice]
        if impossible.any():
            j = choice[impossible][0]
            raise ValueError(
                f"{list_some([self.availability.members[j]])} is chosen in "
                f"{X.rows(impossible & (choice == j))}, where column {self.flags[j]!r} "
                "of X says that it is not available. Correct one or the other."
            )
