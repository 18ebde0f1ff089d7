"""Covariates as numbers: a column of categories becomes named dummies."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import (
    AmbiguousInputWarning,
    SuspectValueWarning,
    UndeterminedParameterWarning,
)
from ._labels import MAX_DISCRETE_LEVELS
from ._messages import MISSING_MARK, list_some
from ._settings import check_names
from ._table import Table
from ._types import Columns

MAX_CATEGORIES = 500  # a column with more levels is taken for ids, and refused
_SMALL_TABLE = 50  # rows; in fewer, a level seen once is no sign of a slip


@dataclass(frozen=True)
class Covariates:
    """The ``columns`` of a design, and the ``levels`` of those that hold categories.

    The first level is the base. Each other one gets the term ``"<column>[<level>]"``.
    """

    columns: tuple[str, ...]
    levels: dict[str, list[object]]

    @classmethod
    def fit(
        cls,
        table: Table,
        names: Iterable[str],
        *,
        sort: bool = False,
        digits: int = 0,
        also_numbers: bool = False,
    ) -> Self:
        """Find the categories among the columns ``names``, which may repeat.

        Levels follow a Categorical's own order, unless ``sort``; text is sorted. Text
        of at most ``digits`` whole numbers counts as labels, and is otherwise refused.
        A Categorical of numbers gives a warning, unless ``also_numbers`` says that the
        model offers both readings, as it does to a user's own payoff.
        """
        columns = tuple(dict.fromkeys(names))
        levels = {
            name: _levels(table, name, sort)
            for name in columns
            if table.holds_labels(name, digits=digits)
            and table.series(name).dtype.kind not in "mM"
        }
        covariates = cls(columns, levels)
        if levels:
            check_terms([*table.names, *covariates.terms(levels)])
        for name in levels:
            if not also_numbers and not table.is_text(name):
                _warn_of_two_readings(table, name, levels[name])
        return covariates

    def terms(self, names: Iterable[str] | None = None) -> list[str]:
        """Name the terms of some columns, or of all. Other names stay as they are."""
        terms = []
        for name in self.columns if names is None else names:
            if name in self.levels:
                terms += [f"{name}[{level}]" for level in self.levels[name][1:]]
            else:
                terms.append(name)
        return terms

    def expand(self, table: Table) -> Table:
        """Return ``table`` with a further column for each dummy, named as its term."""
        dummies = {}
        for name, levels in self.levels.items():
            remedy = "Recode those rows, or fit on data that include that level."
            codes = table.lookup(name, levels, "the levels that fit saw", remedy)
            for code, term in enumerate(self.terms([name]), start=1):
                dummies[term] = 1.0 * (codes == code)
        if not dummies:
            return table
        added = pd.DataFrame(dummies, index=table.index)
        return table.with_frame(pd.concat([table.frame, added], axis=1))

    def transform(self, table: Table, names: Sequence[str] | None = None) -> np.ndarray:
        """Return the values of ``terms(names)``, of shape (n_rows, n_terms)."""
        return self.expand(table).numeric(self.terms(names))

    def notes(self) -> Iterator[str]:
        """Yield a line for the summary on each base level."""
        for name, levels in self.levels.items():
            yield f"The base level of {name!r} is {list_some(levels[:1])}."


def columns_by_player(
    covariates: Mapping[str, Columns], table: Table, players: Sequence[str]
) -> dict[str, list[str]]:
    """Return each player's columns, from ``covariates`` given as a dict."""
    given = {str(player): columns for player, columns in covariates.items()}
    check_names(given, players, "covariates", "a player (a column of y)")
    absent = [player for player in players if player not in given]
    if absent:
        raise ValueError(
            f"covariates has no entry for {list_some(absent)}. Give each player a "
            "list of columns, which may be empty."
        )
    return {p: table.resolve(given[p], f"covariates[{p!r}]") for p in players}


def check_terms(terms: Iterable[str]) -> None:
    """Refuse two terms of one name, such as a column called "intercept"."""
    repeated = [term for term, count in Counter(terms).items() if count > 1]
    if repeated:
        raise ValueError(
            f"Two terms of the model would be called {repeated[0]!r}: a column has the "
            "name of a term that the estimator builds. Two parameters cannot share a "
            "name. Rename that column."
        )


def _levels(table: Table, name: str, sort: bool) -> list[object]:
    """Return the levels of a column of categories, the base first."""
    codes, levels = table.ids(name)
    if len(levels) > min(MAX_CATEGORIES, max(len(table) / 2, MAX_DISCRETE_LEVELS)):
        raise ValueError(
            f"Column {name!r} of {table.label} has {len(levels):,} levels "
            f"({list_some(levels, limit=3)}) in {len(table):,} rows, too many for a "
            "dummy each. If it holds ids, give it that role or leave it out; if not, "
            "group its levels."
        )
    _warn_of_odd_levels(table, name, codes, levels)

    dtype = table.series(name).dtype
    if isinstance(dtype, pd.CategoricalDtype) and not sort:
        levels = levels[dtype.categories.get_indexer(levels).argsort()]
    if levels.dtype.kind == "f" and not (levels % 1).any():
        levels = levels.astype(np.int64)  # so that the term is "g[2]", not "g[2.0]"
    return levels.tolist()


def _warn_of_odd_levels(
    table: Table, name: str, codes: np.ndarray, levels: np.ndarray
) -> None:
    """Warn of an only level, of levels seen once, and of marks for missing values."""
    is_lone = np.bincount(codes) == 1
    if len(levels) == 1:
        warn(
            f"Column {name!r} of {table.label} has the one level {list_some(levels)}, "
            "so it gets no coefficient. Leave it out.",
            UndeterminedParameterWarning,
        )
    elif is_lone.any() and len(table) > _SMALL_TABLE:
        warn(
            f"In column {name!r} of {table.label}, only one row has the level "
            f"{list_some(levels[is_lone])} ({table.rows(is_lone[codes])}), so its "
            "dummy rests on that row. Correct it if it is misspelt, or group the "
            "levels.",
            SuspectValueWarning,
        )
    marks = [x for x in levels if re.fullmatch(MISSING_MARK, str(x).strip())]
    if marks:
        warn(
            f"Column {name!r} of {table.label} has the level {list_some(marks)}, which "
            "is used as a category. If it marks missing values, drop or fill them.",
            SuspectValueWarning,
        )


def _warn_of_two_readings(table: Table, name: str, levels: list[object]) -> None:
    """Warn that a Categorical of numbers became dummies, if that changes the model."""
    if len(levels) == 1 or levels == [0, 1]:
        return
    column = f"{table.label}[{name!r}]"
    warn(
        f"Column {name!r} of {table.label} is a Categorical of numbers "
        f"({list_some(levels)}), and gets a dummy for each level but the first. For "
        f"one slope on the numbers, pass {column}.astype(float). To keep the dummies "
        f"without this warning, pass {column}.cat.rename_categories(str).",
        AmbiguousInputWarning,
    )
