"""From what a user passes as ``X``, ``y`` and ``sample_weight`` to tables."""

import narwhals
import numpy as np
import pandas as pd
from narwhals.dependencies import is_into_dataframe
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from .._warn import warn
from ..exceptions import AmbiguousInputWarning
from ._messages import diagnose_file, list_some
from ._roles import (
    JOINABLE,
    Roles,
    has_transition,
    is_parameter,
    joined_name,
    named_levels,
    settings_of,
)
from ._table import Table
from ._types import TableLike


def read_features(estimator: BaseEstimator, X: TableLike, *, reset: bool) -> Table:
    """Read ``X``: with ``reset`` in ``fit``, without it on a fitted estimator.

    The columns of an array are called "x0", "x1" and so on; after ``fit`` they take
    the names that ``fit`` saw. After the user's own columns come the levels of the
    index that a setting names, and the ids that a setting makes of several columns.
    """
    if not reset:
        check_is_fitted(estimator)
    table = read_table(X, "X")
    labels = X.columns.tolist() if isinstance(X, pd.DataFrame) else table.names
    named = is_into_dataframe(X) and all(isinstance(name, str) for name in labels)
    frame = table.frame

    # scikit-learn checks that the user's own columns are those of the fit.
    own = frame
    if not reset and estimator._column_roles.added:
        own = frame.drop(columns=estimator._column_roles.added, errors="ignore")
    header = own.iloc[:0] if named else np.empty((0, own.shape[1]))
    validate_data(estimator, header, reset=reset, skip_check_array=True)

    if reset:
        estimator._column_names = table.names
        estimator._n_rows = len(table)
        estimator._column_roles = _find_roles(table, settings_of(estimator))
    elif own.columns.tolist() != estimator._column_names:
        own = own.set_axis(estimator._column_names, axis=1)

    roles = estimator._column_roles
    table = Table(
        _with_levels(own, frame, roles.index_levels),
        "X",
        indexed=table.indexed,
        screened=reset,
        roles=roles,
    )
    return table.with_ids(roles.joined)


def read_target(
    estimator: BaseEstimator, y: TableLike | None, features: Table
) -> Table:
    """Read ``y``, of one column or several, and check that it lines up with ``X``.

    Columns without names are called "y0", "y1" and so on.
    """
    if y is None:
        raise ValueError(
            f"{type(estimator).__name__} requires y to be passed, but the target y "
            "is None."
        )
    return read_aligned(y, "y", features)


def check_weights(sample_weight: ArrayLike | None, features: Table) -> np.ndarray:
    """Return the weights of the rows in a score: ones if there are none."""
    if sample_weight is None:
        return np.ones(len(features))
    table = read_aligned(sample_weight, "sample_weight", features)
    weights = table.numeric(table.names)
    if weights.shape[1] != 1 or (weights < 0).any() or not weights.any():
        raise ValueError(
            "sample_weight must hold one non-negative number for each row of X, and "
            "not only zeros."
        )
    return weights[:, 0]


def read_table(data: TableLike, label: str, *, allow_flat: bool = False) -> Table:
    """Read a pandas, polars or Arrow table or an array, which errors call ``label``."""
    if sparse.issparse(data):
        raise TypeError(
            f"Sparse data was passed for {label}, but dense data is required. "
            "Convert it with .toarray()."
        )
    flat = False
    if isinstance(data, pd.DataFrame):
        frame = data
    elif is_into_dataframe(data):
        columns = narwhals.from_native(data, eager_only=True).iter_columns()
        frame = pd.DataFrame({column.name: _as_pandas(column) for column in columns})
    elif allow_flat and isinstance(data, pd.Series):
        frame = data.to_frame()
        flat = True
    else:
        array = _as_array(data)
        flat = allow_flat and array.ndim == 1
        array = check_array(
            array[:, None] if flat else array,
            dtype=None,
            ensure_all_finite=False,
            input_name=label,
        )
        name = getattr(data, "name", None) if flat else None
        frame = pd.DataFrame(array, columns=[name] if name else None)
    if frame.empty:
        raise ValueError(
            f"{label} is empty (shape={frame.shape}); it needs a row and a column. "
            "If it comes from a file, check the separator given to pandas.read_csv."
        )
    labels = frame.columns.tolist()
    names = pd.Index(list(map(str, labels)), dtype=object)
    if labels == list(range(len(labels))):
        names = label.lower() + names
    if names.has_duplicates:
        raise ValueError(
            f"{label} has several columns called "
            f"{list_some(names[names.duplicated()].unique())}. Rename or drop them."
        )
    indexed = isinstance(data, pd.DataFrame | pd.Series)
    return Table(frame.set_axis(names, axis=1), label, flat=flat, indexed=indexed)


def read_aligned(data: TableLike, label: str, features: Table) -> Table:
    """Read ``data``, which must have a row for each row of ``features``."""
    table = read_table(data, label, allow_flat=True)
    if len(table) != len(features):
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {len(features)} rows and "
            f"{label} has {len(table)}."
            + (diagnose_file(features.frame) or " Select the same rows from both.")
        )
    table.screened = features.screened
    if not table.indexed:
        return table.with_frame(table.frame.set_axis(features.index))
    if features.indexed and not table.index.equals(features.index):
        differ = np.array(
            [a != b for a, b in zip(features.index, table.index, strict=True)]
        )
        if differ.any():
            raise ValueError(
                f"The indexes of X and {label} disagree, in "
                f"{features.rows(differ)} of X, so their rows may not "
                f"belong together. Align them with {label}.loc[X.index], or pass "
                f"{label}.to_numpy() if their order is already right."
            )
    return table


def _find_roles(table: Table, settings: dict[str, object]) -> Roles:
    """Find the columns of ``table`` that the settings ask to read in a special way."""
    levels = tuple(named_levels(table.frame, settings))
    frame = _with_levels(table.frame, table.frame, levels)
    table = Table(frame, table.label, roles=Roles(levels))

    joined = {}
    for role in JOINABLE:
        setting = settings.get(role)
        if isinstance(setting, list | tuple) and len(setting) > 1:
            parts = table.resolve(setting, role)
            for name in parts:
                table.ids(name)  # checks each part, by its own name
            joined[joined_name(parts)] = tuple(parts)

    numbers = []
    for name in table.numbered_categoricals():
        if is_parameter(name, settings):
            numbers.append(name)
        elif has_transition(name, settings) and not _is_indicator(table, name):
            numbers.append(name)
            warn(
                f"Column {name!r} of X is a Categorical of numbers. Since transition "
                "is given, it is read as those numbers, with one slope; pass "
                f"X[{name!r}].astype(float) to say so. For a dummy for each level, "
                f"pass X[{name!r}].cat.rename_categories(str).",
                AmbiguousInputWarning,
            )
    return Roles(levels, joined, tuple(numbers))


def _is_indicator(table: Table, name: str) -> bool:
    """Tell whether a column holds 0 and 1, so that it is its own dummy."""
    _, levels = table.factorize(name)
    return set(levels.tolist()) == {0, 1}


def _with_levels(
    own: pd.DataFrame, given: pd.DataFrame, levels: tuple[str, ...]
) -> pd.DataFrame:
    """Append to ``own`` the ``levels`` in the index or the columns of ``given``."""
    added = {}
    for name in levels:
        if name in given.columns:
            added[name] = given[name].array
        elif name in given.index.names:
            added[name] = given.index.get_level_values(name).array
    return own.assign(**added) if added else own


def _as_pandas(column: narwhals.Series) -> np.ndarray | pd.Categorical:
    """Convert a foreign column without Arrow, keeping categories as such."""
    if isinstance(column.dtype, narwhals.Enum):
        return pd.Categorical(column.to_list(), column.dtype.categories, ordered=True)
    if column.dtype == narwhals.Categorical:
        if column.implementation.is_pyarrow():
            return column.to_native().to_pandas().array
        return pd.Categorical(column.to_list())
    return column.to_numpy()


def _as_array(data: TableLike) -> np.ndarray:
    array = np.asarray(data)
    if array.dtype.kind == "U" and isinstance(data, list | tuple):
        return np.array(data, dtype=object)  # rows that mix text and numbers
    return array
