"""Rows in groups, in batches and on grids."""

import numpy as np
from scipy import sparse

_CONSTANT = 1e-11  # a smaller deviation, relative to the mean, is rounding error


def standardize(
    values: np.ndarray, weights: np.ndarray, segment: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return z-scores within segments, and the segments' means and deviations.

    A segment that is constant, up to rounding, has scores of zero.
    """
    totals = np.bincount(segment, weights, size)
    mean = np.bincount(segment, weights * values, size) / totals
    centered = values - mean[segment]
    spread = np.sqrt(np.bincount(segment, weights * centered**2, size) / totals)
    spread[spread < _CONSTANT * np.abs(mean)] = 0.0
    return centered * reciprocal(spread)[segment], mean, spread


def membership(codes: np.ndarray, size: int) -> sparse.csc_array:
    """Return the matrix (size, n_rows) with a one where a row is in a group."""
    n_rows = len(codes)
    column_starts = np.arange(n_rows + 1)  # each column holds one entry
    return sparse.csc_array((np.ones(n_rows), codes, column_starts), (size, n_rows))


def sum_by(codes: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """Add up the leading axis of ``values`` by ``codes``, into ``size`` sums."""
    sums = membership(codes, size) @ values.reshape(len(codes), -1)
    return sums.reshape(size, *values.shape[1:])


def varies_within(values: np.ndarray, group: np.ndarray) -> bool:
    """Tell whether two rows of one group differ. ``group`` holds codes from 0."""
    example = np.empty(group.max() + 1, dtype=values.dtype)
    example[group] = values
    return bool((values != example[group]).any())


def reciprocal(values: np.ndarray) -> np.ndarray:
    """Return one over the positive values, and zero for the others."""
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def batches(n_rows: int, row_size: int, entries: int = 1_000_000) -> list[slice]:
    """Split rows of ``row_size`` numbers into runs of about ``entries`` numbers."""
    step = max(1, entries // row_size)
    return [slice(start, start + step) for start in range(0, n_rows, step)]


def product_grid(n_axes: int, n_values: int, *, first_fastest: bool) -> np.ndarray:
    """List every combination of values, such as a game's action profiles.

    The result has shape (n_values ** n_axes, n_axes).
    """
    grid = np.indices((n_values,) * n_axes).reshape(n_axes, n_values**n_axes).T
    return grid[:, ::-1] if first_fastest else grid
