"""A transition of the exogenous state that the user gives."""

from collections.abc import Mapping, Sequence
from math import prod
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Cells, Table, check_names, check_size, list_some, read_table
from .grid import level_cells, product_cells
from .state_space import FEWER_STATES, MAX_EXOGENOUS

TransitionLike: TypeAlias = ArrayLike | Mapping[str, ArrayLike]

_ROUNDING = 1e-3  # by which a row may miss a sum of one


def read_transition(
    transition: TransitionLike, names: Sequence[str], seen: Cells | None
) -> tuple[Cells, np.ndarray]:
    """Return the exogenous states and the matrix that a user's transition describes.

    A DataFrame lists its own states. An array refers to those ``seen`` in the data.
    A dict holds one of either for each variable, and these move independently.
    """
    if not isinstance(transition, Mapping):
        return _read_matrix(transition, names, seen)
    check_names(transition, names, "transition", "an exogenous variable")
    absent = [name for name in names if name not in transition]
    if absent:
        raise ValueError(
            f"transition has no matrix for {list_some(absent)}. Every column of X that "
            "no argument names is an exogenous variable: add its matrix, or drop it."
        )

    # Independent variables move by the Kronecker product of their matrices.
    parts = []
    for position, name in enumerate(names):
        levels = None if seen is None else level_cells(seen.binnings[position])
        parts.append(_read_matrix(transition[name], [name], levels))
    size = prod(len(cells) for cells, _ in parts)
    check_size(size, MAX_EXOGENOUS, "exogenous states", FEWER_STATES)
    matrix: np.ndarray = np.ones((1, 1))
    for _, factor in parts:
        matrix = np.kron(matrix, factor)
    return product_cells([cells for cells, _ in parts]), matrix


def arrays_fit(transition: TransitionLike, seen: Cells) -> bool:
    """Tell whether each array without labels has a row for each state ``seen``."""
    if isinstance(transition, Mapping):
        sizes = {binning.name: len(binning.levels) for binning in seen.binnings}
        pairs = [(part, sizes.get(name, 0)) for name, part in transition.items()]
    else:
        pairs = [(transition, len(seen))]
    return all(
        isinstance(part, pd.DataFrame) or np.shape(part)[:1] == (size,)
        for part, size in pairs
    )


def reordered_categories(
    transition: TransitionLike, table: Table, cells: Cells
) -> dict[str, list[object]]:
    """Find the Categoricals that an array takes in another order than their own."""
    reordered = {}
    for binning in cells.binnings:
        name = binning.name
        given = transition[name] if isinstance(transition, Mapping) else transition
        dtype = table.frame[name].dtype
        is_categorical = isinstance(dtype, pd.CategoricalDtype)
        if isinstance(given, pd.DataFrame) or not is_categorical:
            continue
        levels = binning.levels.tolist()
        if not dtype.categories[dtype.categories.isin(levels)].is_monotonic_increasing:
            reordered[name] = levels
    return reordered


def as_probabilities(rows: np.ndarray, name: str) -> np.ndarray:
    """Refuse rows that are not distributions, and remove their rounding error."""
    if (rows < 0).any():
        raise ValueError(
            f"{name} has negative entries, but must hold probabilities. A transition_ "
            "between interpolation nodes cannot be passed back: leave transition out."
        )
    totals = rows.sum(axis=1, keepdims=True)
    if not np.allclose(totals, 1, rtol=0, atol=_ROUNDING):
        raise ValueError(
            f"Each row of {name} must hold the probabilities of the next state and "
            f"sum to one; the sums are {list_some(totals.ravel().round(4))}. Divide "
            "counts by their row totals, and put this period's state in the rows."
        )
    return rows / totals


def _read_matrix(
    given: ArrayLike, names: Sequence[str], cells: Cells | None
) -> tuple[Cells, np.ndarray]:
    matrix = np.array(given, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"transition must be square; its shape is {matrix.shape}.")
    if isinstance(given, pd.DataFrame):
        cells, order = _read_states(given, names, cells)
        matrix = matrix[np.ix_(order, order)]
    elif cells is None:
        raise ValueError(
            "transition must say what its states are: pass a DataFrame whose index and "
            "columns hold their values, or a dict of such by variable."
        )
    elif len(matrix) != len(cells):
        raise ValueError(
            f"transition has {len(matrix)} rows, but X has {len(cells)} exogenous "
            f"states in the columns {list(names)}. If X lacks some states, pass a "
            "DataFrame whose index and columns hold the states' values. If a column "
            "is not a state, name it in market, time or cluster, or drop it."
        )
    return cells, as_probabilities(matrix, "transition")


def _read_states(
    given: pd.DataFrame, names: Sequence[str], seen: Cells | None
) -> tuple[Cells, np.ndarray]:
    """Return the cells that a table's index lists, and the row of each."""
    states = given.index.to_frame(index=False)
    if len(names) == 1 == states.shape[1]:
        states.columns = list(names)
    if set(states.columns) != set(names):
        raise ValueError(
            f"The index of transition has the levels {list(given.index.names)}, but "
            f"the exogenous variables are {list(names)}. Give it one level for each."
        )
    as_text = list(map(str, given.columns)) == list(map(str, given.index))
    if given.index.has_duplicates or not (as_text or given.index.equals(given.columns)):
        raise ValueError(
            "The index and the columns of transition must list the same states, once "
            "each and in the same order."
        )
    categories = [b.name for b in seen.binnings if b.is_text] if seen else []
    states = states.astype(dict.fromkeys(categories, "category"))
    cells, cell = Cells.fit(read_table(states, "transition"), names, None)
    return cells, np.argsort(cell)
