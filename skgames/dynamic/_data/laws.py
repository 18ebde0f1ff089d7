"""Which transition of the own states applies in each exogenous state.

Each value of the columns in ``own_transition_by`` has a *law* of its own: a matrix for
each action. A *key* is a tuple of such values.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .grid import Grid

Key: TypeAlias = tuple[object, ...]


def as_key(values: Sequence[object]) -> Key:
    """Return plain Python values, with whole numbers as integers."""
    plain = [x.item() if isinstance(x, np.number | np.bool_) else x for x in values]
    return tuple(int(x) if isinstance(x, float) and x % 1 == 0 else x for x in plain)


def laws_on(grid: Grid, by: Sequence[str]) -> tuple[list[Key], np.ndarray]:
    """Return the distinct keys on a grid, and the law of each exogenous state."""
    if not by:
        return [()], np.zeros(len(grid), dtype=int)
    names = [binning.name for binning in grid.cells.binnings]
    columns = [names.index(name) for name in by]
    levels = [grid.cells.binnings[column].levels for column in columns]
    distinct, law = np.unique(grid.cells.codes[:, columns], axis=0, return_inverse=True)
    keys = [
        as_key([level[code] for level, code in zip(levels, codes, strict=True)])
        for codes in distinct
    ]
    return keys, law.ravel()
