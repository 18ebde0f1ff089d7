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

from ._messages import diagnose_file, list_some
from ._table import Table
from ._types import TableLike


def read_features(estimator: BaseEstimator, X: TableLike, *, reset: bool) -> Table:
    """Read ``X``: with ``reset`` in ``fit``, without it on a fitted estimator.

    The columns of an array are called "x0", "x1" and so on; after ``fit`` they take
    the names that ``fit`` saw.
    """
    if not reset:
        check_is_fitted(estimator)
    table = read_table(X, "X")
    labels = X.columns.tolist() if isinstance(X, pd.DataFrame) else table.names
    named = is_into_dataframe(X) and all(isinstance(name, str) for name in labels)
    header = table.frame.iloc[:0] if named else np.empty((0, len(table.names)))
    validate_data(estimator, header, reset=reset, skip_check_array=True)
    if reset:
        estimator._column_names, estimator._n_rows = table.names, len(table)
        table.screened = True
    elif table.names != estimator._column_names:
        table = table.with_frame(table.frame.set_axis(estimator._column_names, axis=1))
    return table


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
        frame, flat = data.to_frame(), True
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
