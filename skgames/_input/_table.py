"""A user's table, from which estimators take checked columns by role."""

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd

from .._warn import Caveat, warn
from ..exceptions import SuspectValueWarning
from ._labels import (
    MAX_DISCRETE_LEVELS,
    are_misread_numbers,
    lookalikes,
    refuse_split_labels,
    row_of_totals,
)
from ._messages import (
    describe_rows,
    diagnose_absent,
    diagnose_file,
    diagnose_text,
    fold,
    is_unnamed,
    list_some,
)
from ._missing_codes import missing_codes
from ._roles import JOINABLE, Roles, joined_name
from ._types import Column, Columns

_FIRST_ROWS = 1000  # speed only: so many rows usually show that a column is continuous


class Table:
    """Named columns, checked only when they are asked for and never changed.

    ``frame`` has unique string column names. ``label`` is what errors call the
    table. ``flat`` says that it came as a 1-D array or a Series, ``indexed`` that
    its index is the user's own, and ``screened`` that reading numbers from it warns
    of codes for missing values, and reading ids of a row of totals. ``roles`` says
    which columns were added to the user's own, and which are read in a special way.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        label: str,
        *,
        flat: bool = False,
        indexed: bool = False,
        screened: bool = False,
        roles: Roles | None = None,
    ) -> None:
        self._hold(frame)
        self.label = label
        self.flat = flat
        self.indexed = indexed
        self.screened = screened
        self.roles = roles or Roles()
        self._warned: set[str] = set()  # shared with the tables made by with_frame

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def is_unnamed(self) -> bool:
        """Whether the columns came without names, and were called "y0" and so on."""
        return self.names[0] == f"{self.label.lower()}0"

    def with_frame(self, frame: pd.DataFrame) -> Self:
        """Return the same kind of table, with other contents."""
        table = copy(self)
        table._hold(frame)
        return table

    def with_ids(self, joined: Mapping[str, Sequence[str]]) -> Self:
        """Return this table with a column of tuples for each id of several columns.

        ``joined`` maps each id to its columns, as ``Roles`` does. An id is left out
        if this table has none of its columns.
        """
        added = {}
        for name, parts in joined.items():
            if not set(parts).isdisjoint(self.names):
                added[name] = self._tuples(self.resolve(parts, f"The id {name}"))
        if not added:
            return self
        table = self.with_frame(self.frame.assign(**added))
        kept = {name: tuple(joined[name]) for name in added}
        table.roles = replace(self.roles, joined=kept)
        return table

    def rows(self, mask: np.ndarray) -> str:
        """Name the rows under a boolean mask, as in "rows 3, 8 and 12 more"."""
        return describe_rows(self.index, mask)

    # From a setting to the names of columns

    def resolve_one(self, column: Columns, role: str) -> str:
        """Return the name of a column that the argument ``role`` names or numbers.

        For an id given as a list, it is the column that joins those listed.
        """
        if isinstance(column, str):
            if column not in self.names:
                raise ValueError(
                    f"{role} names {column!r}, which is not a column of {self.label}."
                    + diagnose_absent(column, self.frame)
                )
            return str(column)
        if role in JOINABLE and isinstance(column, list | tuple):
            parts = self.resolve(column, role)
            if len(parts) == 1:
                return parts[0]
            if joined_name(parts) in self.names:
                return joined_name(parts)
        if not isinstance(column, Integral) or isinstance(column, bool):
            raise TypeError(
                f"{role} takes a column's name or position; got a "
                f"{type(column).__name__}. Put the values in a column of "
                f"{self.label} and name that."
            )

        own = self._own_names()
        if not -len(own) <= int(column) < len(own):
            raise ValueError(
                f"{role} asks for column {column}, but {self.label} has "
                f"{len(own)} feature(s), numbered from 0."
            )
        name = own[int(column)]
        if str(column) in own and name != str(column):
            raise ValueError(
                f"{role}={column} could be the column at that position or the one "
                f"with that label. Write {name!r} or {str(column)!r}."
            )
        return name

    def resolve(
        self, columns: Column | Iterable[Column] | None, role: str
    ) -> list[str]:
        """Return the names of one column, several, or (for None) none."""
        if columns is None:
            return []
        if isinstance(columns, set | frozenset):
            columns = sorted(columns)
        if isinstance(columns, str) or not isinstance(columns, Iterable):
            columns = [columns]
        names = [self.resolve_one(column, role) for column in columns]
        repeated = sorted({name for name in names if names.count(name) > 1})
        if repeated:
            raise ValueError(f"{role} lists {list_some(repeated)} twice; list it once.")
        return names

    def resolve_optional(self, column: Columns | None, role: str) -> str | None:
        """Return the name of a role's column; None if the role is left out."""
        return None if column is None else self.resolve_one(column, role)

    def others(self, taken: Iterable[str | None] = ()) -> list[str]:
        """Return the columns without a role, for a default of "all other columns"."""
        taken = set(taken)
        for name, parts in self.roles.joined.items():
            if name in taken:
                taken.update(parts)
        names = [name for name in self._own_names() if name not in taken]
        unnamed = [name for name in names if is_unnamed(name)]
        if unnamed:
            cause = diagnose_file(self.frame) or (
                " It is probably a saved index or an empty last column: drop it, or "
                "read the file with pandas.read_csv(..., index_col=0)."
            )
            raise ValueError(
                f"Column {unnamed[0]!r} of {self.label} has no header, and would "
                f"enter the model.{cause}"
            )
        return names

    # What a column holds

    def series(self, name: str) -> pd.Series:
        """Return a column as it was passed, unchecked."""
        if name in self.roles.added and name not in self.names:
            raise ValueError(
                f"The fit took {name!r} from the index of {self.label}. Pass a table "
                "that has it, as a level of the index or as a column."
            )
        return self.frame[name]

    def is_text(self, name: str) -> bool:
        """Tell whether a column holds labels, such as text or dates, not numbers."""
        column = self._plain(name)
        if column.dtype == object:
            return any(isinstance(cell, str) for cell in column)
        return column.dtype.kind != "b" and not pd.api.types.is_numeric_dtype(column)

    def holds_labels(self, name: str, *, digits: float = 0) -> bool:
        """Tell whether a column holds categories; raise if it is numbers read as text.

        A Categorical holds categories, unless they are booleans or many fractions. So
        does text of whole numbers if some have leading zeros, or if there are at most
        ``digits`` of them, which the column's role decides.
        """
        if self._are_plain([name]) or name in self.roles.numbers:
            return False
        dtype = self.series(name).dtype
        if isinstance(dtype, pd.PeriodDtype):
            return True
        if self.is_text(name):
            levels = self._plain(name).dropna().unique()
            if are_misread_numbers(levels, _is_categorical(dtype), digits):
                raise ValueError(self._text_error(name))
            return True
        if not _is_categorical(dtype):
            return False
        _, levels = self.factorize(name)
        are_measurements = len(levels) > MAX_DISCRETE_LEVELS and (levels % 1).any()
        return levels.dtype.kind != "b" and not are_measurements

    def numbered_categoricals(self) -> list[str]:
        """Return the Categoricals whose categories are numbers."""
        return [
            name
            for name in self.names
            if not self._are_plain([name])
            and _is_categorical(self._dtypes[name])
            and not self.is_text(name)
            and self._plain(name).dtype.kind != "b"
        ]

    def is_continuous(self, name: str) -> bool:
        """Tell whether a column holds numbers, with too many values to list.

        Text of a few whole numbers holds labels, as it does for ``Cells``.
        """
        if self.holds_labels(name, digits=MAX_DISCRETE_LEVELS):
            return False
        values = self.column(name)
        if len(pd.unique(values[:_FIRST_ROWS])) > MAX_DISCRETE_LEVELS:
            return True
        return len(pd.unique(values)) > MAX_DISCRETE_LEVELS

    def ordered_levels(self, name: str) -> pd.Index | None:
        """Return the categories of an ordered Categorical; None for another column."""
        dtype = self.series(name).dtype
        ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        return dtype.categories if ordered else None

    # Columns of numbers

    def numeric(self, names: Sequence[str], *, allow_nan: bool = False) -> np.ndarray:
        """Return new finite floats of shape (n_rows, len(names))."""
        if self._are_plain(names):  # the usual case, far quicker at once
            positions = list(map(self.frame.columns.get_loc, names))
            values = self.frame.take(positions, axis=1).to_numpy(dtype=float)
            lows = values.min(axis=0)
            highs = values.max(axis=0)
            if np.isfinite([lows, highs]).all():
                for k, name in enumerate(names):
                    self._screen(name, values[:, k], float(lows[k]), float(highs[k]))
                return np.array(values, order="C")
        values = np.empty((len(self), len(names)))
        for position, name in enumerate(names):
            values[:, position] = self.column(name, allow_nan=allow_nan)
        return values

    def column(self, name: str, *, allow_nan: bool = False) -> np.ndarray:
        """Return new finite floats of shape (n_rows,)."""
        column = self._plain(name)
        if _is_plain(column.dtype):
            return self._checked(name, column.to_numpy(float, copy=True), allow_nan)
        if column.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: see {self._call(name)}.")
        if column.dtype.kind in "mM":
            raise ValueError(
                f"{self._call(name)} holds dates or durations where numbers are "
                "needed. Convert it, to years for example, or leave it out."
            )
        if self.is_text(name):
            raise ValueError(self._text_error(name))
        try:
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        except TypeError as error:
            raise TypeError(f"{self._call(name)} must hold numbers: {error}") from error
        return self._checked(name, values, allow_nan)

    # Columns of ids and categories

    def labels(self, name: str) -> np.ndarray:
        """Return a column of ids or categories as a NumPy array without gaps."""
        codes, levels = self.ids(name)
        return levels[codes]

    def ids(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return codes of shape (n_rows,) and the sorted levels that they index.

        Neither the order of the rows nor the dtype affects the levels.
        """
        if name not in self._ids:  # so that a column is checked only once
            codes, levels = self.factorize(name)
            if levels.dtype == object and name not in self.roles.joined:
                self._check_labels(name, codes, levels)
            order = np.argsort(levels)
            self._ids[name] = (np.argsort(order)[codes], levels[order])
        codes, levels = self._ids[name]
        return codes.copy(), levels.copy()

    def factorize(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return codes, and the levels in order of appearance, each spelling apart."""
        column = self._plain(name)
        if _is_plain(column.dtype) and column.dtype.kind == "i":  # nothing to check
            codes, levels = pd.factorize(column.to_numpy())
            return codes, levels.astype(np.int64)
        try:
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise TypeError(
                f"In {self._call(name)}, each argument must be a string or a number: "
                f"{error}"
            ) from error
        levels = distinct.to_numpy(dtype=object)
        if not isinstance(distinct.dtype, pd.StringDtype):  # find their own type
            levels = np.asarray(pd.Index(levels.tolist()))
        self._refuse_missing(name, codes < 0)
        if levels.dtype.kind == "f":
            self._refuse_missing(name, np.isnan(levels)[codes])
            self._refuse_infinite(name, levels[codes])
        return codes, levels

    def lookup(
        self, name: str, labels: Sequence[object], kind: str, remedy: str
    ) -> np.ndarray:
        """Return each row's position in ``labels``, which errors call ``kind``."""
        codes, unknown = self.positions(name, labels)
        if len(unknown):
            raise ValueError(
                f"Column {name!r} of {self.label} holds {list_some(unknown)} in "
                f"{self.rows(codes < 0)}, but {kind} are {list_some(labels)}. {remedy}"
            )
        return codes

    def positions(
        self, name: str, labels: Sequence[object]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's position in ``labels``, or -1, and the levels not there."""
        codes, levels = self.ids(name)
        position = {label: code for code, label in enumerate(labels)}
        known = np.array([position.get(level, -1) for level in levels.tolist()])
        return known[codes], levels[known < 0]

    def _hold(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.index = frame.index
        self.names: list[str] = frame.columns.tolist()
        self._dtypes: dict[str, object] = {}
        self._ids: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def _own_names(self) -> list[str]:
        """Return the columns that the user passed as such."""
        added = self.roles.added
        return [name for name in self.names if name not in added]

    def _are_plain(self, names: Iterable[str]) -> bool:
        if not self._dtypes:
            self._dtypes = dict(zip(self.names, self.frame.dtypes, strict=True))
        return all(_is_plain(self._dtypes.get(name)) for name in names)

    def _plain(self, name: str) -> pd.Series:
        """Return a column's values, taken out of any kind of Categorical."""
        column = self.series(name)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return pd.Series(np.asarray(column), index=self.index)
        if _is_categorical(column.dtype):
            return pd.Series(column.tolist(), index=self.index)
        return column

    def _tuples(self, names: list[str]) -> np.ndarray:
        """Return each row's values in some columns; None where one is missing."""
        columns = [self.series(name).tolist() for name in names]
        tuples = np.fromiter(zip(*columns, strict=True), object, len(self))
        tuples[self.frame[names].isna().any(axis=1).to_numpy()] = None
        return tuples

    def _call(self, name: str) -> str:
        return f"column {name!r} of {self.label}"

    def _checked(self, name: str, values: np.ndarray, allow_nan: bool) -> np.ndarray:
        low = float(values.min())
        high = float(values.max())
        if math.isfinite(low) and math.isfinite(high):
            self._screen(name, values, low, high)
            return values
        if not allow_nan:
            self._refuse_missing(name, np.isnan(values))
        self._refuse_infinite(name, values)
        self._screen(name, values, np.fmin.reduce(values), np.fmax.reduce(values))
        return values

    def _screen(self, name: str, values: np.ndarray, low: float, high: float) -> None:
        """Warn of codes for missing values in a column from ``low`` to ``high``."""
        codes = missing_codes(values, low, high) if self.screened else []
        if codes:
            message = (
                f"Found {', '.join(f'{code:.12g}' for code in codes)} in "
                f"{self._call(name)}, far outside its other values, in "
                f"{self.rows(np.isin(values, codes))}. It is used as data. If it is a "
                "code for a missing value, fill those cells or drop those rows."
            )
            self._warn_once([(message, SuspectValueWarning)])

    def _check_labels(self, name: str, codes: np.ndarray, levels: np.ndarray) -> None:
        """Refuse labels that are blank or split, and warn of those that may be."""
        column = self._call(name)
        folded = [fold(level) for level in levels]
        if "" in folded:
            self._refuse_missing(name, (np.array(folded) == "")[codes])
        refuse_split_labels(codes, levels, column, self.rows)
        self._warn_once(lookalikes(codes, levels, folded, column, self.rows))
        if self.screened:
            self._warn_once(row_of_totals(codes, levels, column))

    def _warn_once(self, caveats: Iterable[Caveat]) -> None:
        """Warn, unless an earlier reading of the same column already did."""
        for message, category in caveats:
            if message not in self._warned:
                warn(message, category)
                self._warned.add(message)

    def _refuse_missing(self, name: str, missing: np.ndarray) -> None:
        if not missing.any():
            return
        remedy = "Fill them, or drop those rows from both X and y."
        if len(self.names) > 1 and self.frame[missing].isna().all(axis=None):
            remedy = (
                "These rows are blank throughout, as spreadsheets often save them: "
                "drop them with .dropna(how='all')."
            )
        raise ValueError(
            f"Found missing values (NaN) in {self._call(name)}, in "
            f"{self.rows(missing)}." + (diagnose_file(self.frame) or f" {remedy}")
        )

    def _refuse_infinite(self, name: str, values: np.ndarray) -> None:
        infinite = np.isinf(values)
        if infinite.any():
            raise ValueError(
                f"Found infinite values (inf) in {self._call(name)}, in "
                f"{self.rows(infinite)}. A logarithm of zero or a division by zero "
                "is the usual cause; correct those rows."
            )

    def _text_error(self, name: str) -> str:
        cells = self._plain(name).astype(object)
        is_text = np.array([isinstance(cell, str) for cell in cells])
        unreadable = is_text & pd.to_numeric(cells, errors="coerce").isna().to_numpy()
        if not unreadable.any():
            return (
                f"The numbers in {self._call(name)} are stored as text, as in "
                f"{self.rows(is_text)}. Convert the column with pandas.to_numeric; or, "
                "if they are codes of categories, with .astype('category')."
            )
        texts = cells[unreadable]
        cause = diagnose_file(self.frame) or f" {diagnose_text(name, texts)}"
        return (
            f"Found text where numbers are needed in {self._call(name)}: "
            f"{list_some(texts.unique(), limit=3)} in {self.rows(unreadable)}.{cause}"
        )


def _is_categorical(dtype: object) -> bool:
    """Tell whether a dtype is a Categorical, of pandas' kind or of Arrow's."""
    if isinstance(dtype, pd.ArrowDtype):
        return str(dtype).startswith("dictionary<")
    return isinstance(dtype, pd.CategoricalDtype)


def _is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
