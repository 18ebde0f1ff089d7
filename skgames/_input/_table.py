"""A user's table, from which estimators take checked columns by role."""

import math
from collections.abc import Iterable, Sequence
from copy import copy
from numbers import Integral
from typing import Self

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import DataWarning
from ._messages import (
    MISSING_MARK,
    describe_rows,
    diagnose_file,
    diagnose_text,
    fold,
    is_unnamed,
    list_some,
    suggest,
)
from ._missing_codes import missing_codes
from ._types import Column

MAX_DISCRETE_LEVELS = 10  # a column with more distinct numbers is continuous

_TOTALS = ("total", "totals", "grand total", "sum")
_NUMBER = r"[-+\u2212$€£(]*[\d.,\s']*\d[\d.,]*([eE][-+]?\d+)?[\s%€)]*"


class Table:
    """Named columns, checked only when they are asked for and never changed.

    ``frame`` has unique string column names. ``label`` is what errors call the
    table. ``flat`` says that it came as a 1-D array or a Series, ``indexed`` that
    its index is the user's own, and ``screened`` that reading numbers from it warns
    of codes for missing values, and reading ids of a row of totals.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        label: str,
        *,
        flat: bool = False,
        indexed: bool = False,
        screened: bool = False,
    ) -> None:
        self._hold(frame)
        self.label = label
        self.flat = flat
        self.indexed = indexed
        self.screened = screened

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

    def rows(self, mask: np.ndarray) -> str:
        """Name the rows under a boolean mask, as in "rows 3, 8 and 12 more"."""
        return describe_rows(self.index, mask)

    def resolve_one(self, column: Column, role: str) -> str:
        """Return the name of a column that the argument ``role`` names or numbers."""
        if isinstance(column, str):
            if column in self.names:
                return str(column)
            cause = diagnose_file(self.frame) or f" {suggest(column, self.names)}"
            if self.names[0] == "x0":
                cause += (
                    " An array has no column names: pass a DataFrame (in a Pipeline, "
                    "call set_output(transform='pandas')) or number the columns."
                )
            raise ValueError(
                f"{role} names {column!r}, which is not a column of {self.label}."
                + cause
            )
        if not isinstance(column, Integral) or isinstance(column, bool):
            raise TypeError(
                f"{role} takes a column's name or position; got a "
                f"{type(column).__name__}. Put the values in a column of "
                f"{self.label} and name that."
            )
        if not -len(self.names) <= int(column) < len(self.names):
            raise ValueError(
                f"{role} asks for column {column}, but {self.label} has "
                f"{len(self.names)} feature(s), numbered from 0."
            )
        name = self.names[int(column)]
        if str(column) in self.names and name != str(column):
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
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"{role} lists {list_some(repeated)} twice; list it once.")
        return names

    def resolve_optional(self, column: Column | None, role: str) -> str | None:
        """Do as ``resolve_one`` does, for a role that may be left out."""
        return None if column is None else self.resolve_one(column, role)

    def others(self, taken: Iterable[str | None] = ()) -> list[str]:
        """Return the columns without a role, for a default of "all other columns"."""
        taken = set(taken)
        names = [name for name in self.names if name not in taken]
        if unnamed := [name for name in names if is_unnamed(name)]:
            cause = diagnose_file(self.frame) or (
                " It is probably a saved index or an empty last column: drop it, or "
                "read the file with pandas.read_csv(..., index_col=0)."
            )
            raise ValueError(
                f"Column {unnamed[0]!r} of {self.label} has no header, and would "
                f"enter the model.{cause}"
            )
        return names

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
        if self._are_plain([name]):
            return False
        column = self.frame[name]
        categorical = isinstance(column.dtype, pd.CategoricalDtype) or _is_coded(column)
        if not self.is_text(name):
            if not categorical:
                return False
            levels = self.factorize(name)[1]
            many = len(levels) > MAX_DISCRETE_LEVELS and (levels % 1).any()
            return levels.dtype.kind != "b" and not many
        if isinstance(column.dtype, pd.PeriodDtype):
            return True
        distinct = self._plain(name).dropna().unique()
        texts = pd.Series([str(level).strip() for level in distinct], dtype=object)
        numbers, marks = texts.str.fullmatch(_NUMBER), texts.str.fullmatch(MISSING_MARK)
        if numbers.sum() > (~numbers & ~marks).sum():
            whole = texts[numbers].str.fullmatch(r"[-+]?\d+").all()
            if categorical:
                labels = whole or len(texts) <= MAX_DISCRETE_LEVELS
            else:
                labels = whole and (
                    len(texts) <= digits or texts.str.match(r"0\d").any()
                )
            if marks.any() or not labels:
                raise ValueError(self._text_error(name, self._plain(name)))
        return True

    def is_continuous(self, name: str) -> bool:
        """Tell whether a column holds numbers, with too many values to list.

        Text of a few whole numbers holds labels, as it does for ``Cells``.
        """
        if self.holds_labels(name, digits=MAX_DISCRETE_LEVELS):
            return False
        values = self.column(name)
        parts = values[:1000], values  # the first rows usually settle it
        return any(len(pd.unique(part)) > MAX_DISCRETE_LEVELS for part in parts)

    def ordered_levels(self, name: str) -> pd.Index | None:
        """Return the categories of an ordered Categorical; None for another column."""
        dtype = self.frame[name].dtype
        ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
        return dtype.categories if ordered else None

    def numeric(self, names: Sequence[str], *, allow_nan: bool = False) -> np.ndarray:
        """Return new finite floats of shape (n_rows, len(names))."""
        if self._are_plain(names):  # the usual case, far quicker at once
            positions = list(map(self.frame.columns.get_loc, names))
            values = self.frame.take(positions, axis=1).to_numpy(dtype=float)
            ends = np.array([values.min(axis=0), values.max(axis=0)])
            if np.isfinite(ends).all():
                for name, column, (low, high) in zip(
                    names, values.T, ends.T.tolist(), strict=True
                ):
                    self._screen(name, column, low, high)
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
            raise ValueError(self._text_error(name, column))
        try:
            values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
        except TypeError as error:
            raise TypeError(f"{self._call(name)} must hold numbers: {error}") from error
        return self._checked(name, values, allow_nan)

    def labels(self, name: str) -> np.ndarray:
        """Return a column of ids or categories as a NumPy array without gaps."""
        codes, levels = self.ids(name)
        return levels[codes]

    def ids(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return codes of shape (n_rows,) and the sorted levels that they index.

        Neither the order of the rows nor the dtype affects the levels.
        """
        codes, levels = self.factorize(name)
        if levels.dtype == object:
            self._refuse_lookalikes(name, codes, levels)
            self._screen_totals(name, codes, levels[codes[-1]])
        order = np.argsort(levels)
        return np.argsort(order)[codes], levels[order]

    def factorize(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Do as ``ids`` does, with every spelling a level, in order of appearance."""
        column = self._plain(name)
        if _is_plain(column.dtype) and column.dtype.kind == "i":  # nothing to check
            codes, levels = pd.factorize(column.to_numpy())
            return codes, levels.astype(np.int64)
        try:
            codes, found = pd.factorize(column)
        except TypeError as error:
            raise TypeError(
                f"In {self._call(name)}, each argument must be a string or a number: "
                f"{error}"
            ) from error
        levels = found.to_numpy(dtype=object)
        if not isinstance(found.dtype, pd.StringDtype):  # find the values' own type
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
        found, unknown = self.positions(name, labels)
        if len(unknown):
            raise ValueError(
                f"Column {name!r} of {self.label} holds {list_some(unknown)} in "
                f"{self.rows(found < 0)}, but {kind} are {list_some(labels)}. {remedy}"
            )
        return found

    def positions(
        self, name: str, labels: Sequence[object]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's position in ``labels``, or -1, and the levels not there."""
        codes, levels = self.ids(name)
        position = {label: code for code, label in enumerate(labels)}
        known = np.array([position.get(level, -1) for level in levels.tolist()])
        return known[codes], levels[known < 0]

    def _hold(self, frame: pd.DataFrame) -> None:
        self.frame, self.index = frame, frame.index
        self.names: list[str] = frame.columns.tolist()
        self._dtypes: dict[str, object] = {}

    def _are_plain(self, names: Iterable[str]) -> bool:
        if not self._dtypes:
            self._dtypes = dict(zip(self.names, self.frame.dtypes, strict=True))
        return all(_is_plain(self._dtypes[name]) for name in names)

    def _plain(self, name: str) -> pd.Series:
        column = self.frame[name]
        if isinstance(column.dtype, pd.CategoricalDtype):
            return pd.Series(np.asarray(column), index=self.index)
        if _is_coded(column):
            return pd.Series(column.tolist(), index=self.index)
        return column

    def _call(self, name: str) -> str:
        return f"column {name!r} of {self.label}"

    def _checked(self, name: str, values: np.ndarray, allow_nan: bool) -> np.ndarray:
        low, high = float(values.min()), float(values.max())
        if math.isfinite(low) and math.isfinite(high):
            self._screen(name, values, low, high)
            return values
        if not allow_nan:
            self._refuse_missing(name, np.isnan(values))
        self._refuse_infinite(name, values)
        self._screen(name, values, np.fmin.reduce(values), np.fmax.reduce(values))
        return values

    def _screen(self, name: str, values: np.ndarray, low: float, high: float) -> None:
        if self.screened and (codes := missing_codes(values, low, high)):
            warn(
                f"Found {', '.join(f'{code:.12g}' for code in codes)} in "
                f"{self._call(name)}, far outside its other values, in "
                f"{self.rows(np.isin(values, codes))}. It is used as data. If it is a "
                "code for a missing value, fill those cells or drop those rows.",
                DataWarning,
            )

    def _screen_totals(self, name: str, codes: np.ndarray, last: object) -> None:
        """Warn of a last row called "Total", unless others are: it is also a brand."""
        if self.screened and fold(last) in _TOTALS and codes[-1] not in codes[:-1]:
            warn(
                f"The last row has the label {last!r} in {self._call(name)}. It is "
                "used as data. If it holds a spreadsheet's totals, drop it.",
                DataWarning,
            )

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
        if (infinite := np.isinf(values)).any():
            raise ValueError(
                f"Found infinite values (inf) in {self._call(name)}, in "
                f"{self.rows(infinite)}. A logarithm of zero or a division by zero "
                "is the usual cause; correct those rows."
            )

    def _refuse_lookalikes(
        self, name: str, codes: np.ndarray, levels: np.ndarray
    ) -> None:
        """Refuse labels that would split one group in two, such as "a" and "A "."""
        texts = list(map(fold, levels))
        distinct = set(texts)
        if "" in distinct:
            self._refuse_missing(name, (np.array(texts) == "")[codes])
        if len(distinct) < len(texts):
            alike = pd.Index(texts).duplicated(keep=False)
            raise ValueError(
                f"Found labels that differ only in spaces or type, or in letter case, "
                f"in {self._call(name)}: {list_some(levels[alike])}, in "
                f"{self.rows(alike[codes])}. Unify them with .astype(str).str.lower()"
                ".str.split().str.join(' '); or, if they are distinct, number them "
                "with pandas.factorize."
            )
        is_text = np.array([isinstance(level, str) for level in levels])
        if is_text.any() and not is_text.all():
            rarer = is_text if is_text[codes].mean() < 0.5 else ~is_text
            raise ValueError(
                f"Found text mixed with other labels in {self._call(name)}: "
                f"{list_some(levels[rarer])} in {self.rows(rarer[codes])}. Correct "
                "them, or convert the column with .astype(str)."
            )

    def _text_error(self, name: str, column: pd.Series) -> str:
        cells = column.astype(object)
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


def _is_coded(column: pd.Series) -> bool:
    """Tell whether a column is Arrow's kind of Categorical."""
    dtype = column.dtype
    return isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary<")


def _is_plain(dtype: object) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biuf"
