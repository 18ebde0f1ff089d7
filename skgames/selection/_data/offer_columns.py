"""The columns that shift the offers, and whether they do so on cells."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Self, TypeAlias

from ..._input import Columns, Table, list_some
from .target import Target

OfferCovariates: TypeAlias = Columns | Mapping[Hashable, Columns] | None

MAX_CELLS = 2000  # pooling keeps the distance between every two
_THIN = 10  # with fewer rows for each cell and alternative, regression is the default


@dataclass(frozen=True)
class OfferColumns:
    """The columns of each alternative that has an offer."""

    by_alternative: dict[int, list[str]]

    @classmethod
    def common(cls, target: Target, names: list[str]) -> Self:
        """Give every alternative the same columns."""
        return cls(dict.fromkeys(target.inside, names))

    @classmethod
    def read(
        cls, X: Table, target: Target, setting: OfferCovariates, role: str
    ) -> Self:
        """Resolve a list of columns, or a dict of them by alternative."""
        if not isinstance(setting, Mapping):
            return cls.common(target, X.resolve(setting, role))
        given = {
            target.find_inside(label, role): X.resolve(columns, f"{role}[{label!r}]")
            for label, columns in setting.items()
        }
        absent = [target.labels[j] for j in target.inside if j not in given]
        if absent:
            raise ValueError(
                f"{role} has no entry for {list_some(absent)}. Give each alternative "
                "that has an outcome a list of columns, which may be empty."
            )
        return cls({j: given[j] for j in target.inside})

    @property
    def names(self) -> list[str]:
        """The columns that any alternative has."""
        lists = self.by_alternative.values()
        return list(dict.fromkeys(name for names in lists for name in names))

    @property
    def differ(self) -> bool:
        """Whether some alternative leaves out a column that another has."""
        n_columns = len(self.names)
        return any(len(names) < n_columns for names in self.by_alternative.values())


def suit_cells(X: Table, columns: list[str], n_alternatives: int) -> bool:
    """Tell whether the columns are discrete, and their combinations not too thin."""
    if any(map(X.is_continuous, columns)):
        return False
    most = min(len(X) / (_THIN * n_alternatives), MAX_CELLS)
    sizes = [X.frame[name].nunique() for name in columns]
    if prod(sizes) <= most:
        return True
    n_cells = len(X.frame[columns].drop_duplicates())
    return n_cells <= max(most, sum(sizes))  # dummies would be no fewer
