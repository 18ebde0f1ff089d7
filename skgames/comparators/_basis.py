"""A design in orthonormal coordinates, in which no fit suffers from bad scaling.

A year and its square are nearly collinear, though they determine their coefficients
well. An orthonormal basis spans the same columns, so it gives the same fit.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg

from .._input import list_some
from .._numerics.rank import collinear, column_norms

# A column is constant if centring leaves less of its length: the rest is rounding.
_CONSTANT = 1e-12


@dataclass(frozen=True)
class Basis:
    """Orthogonal ``columns`` of mean square one, equal to ``design @ to_units``.

    Coefficients ``b`` on them are ``to_units @ b`` on the design's ``terms``. The
    ``constants`` are the terms that act as intercepts.
    """

    columns: np.ndarray
    to_units: np.ndarray
    terms: list[str]
    constants: list[str]

    @classmethod
    def of(cls, design: pd.DataFrame, constants: Sequence[str]) -> Self:
        """Orthonormalize ``design``, or name the terms that are collinear.

        The ``constants`` must be orthogonal, as indicators of groups are.
        """
        check_rank(design, constants)
        centred, centring = _centre(design, constants)

        # With centred = Q R, the basis is Q, stretched to a mean square of one.
        orthonormal, triangle = np.linalg.qr(centred)
        stretch = np.sqrt(len(design))
        inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))
        return cls(
            columns=stretch * orthonormal,
            to_units=stretch * centring @ inverse,
            terms=list(design.columns),
            constants=list(constants),
        )


def with_intercept(values: np.ndarray, terms: Sequence[str]) -> pd.DataFrame:
    """Return a design of the column ``"intercept"``, and then ``values``."""
    ones = np.ones(len(values))
    return pd.DataFrame(np.column_stack([ones, values]), columns=["intercept", *terms])


def check_rank(design: pd.DataFrame, constants: Sequence[str]) -> None:
    """Refuse a design whose terms are constant or collinear, and name them."""
    centred, _ = _centre(design, constants)
    lengths = column_norms(design.to_numpy(dtype=float))
    vanishes = np.linalg.norm(centred, axis=0) <= _CONSTANT * lengths
    redundant = collinear(np.where(vanishes, 0.0, centred))
    if redundant.any():
        raise ValueError(
            f"The terms {list_some(design.columns[redundant])} are constant or "
            "collinear. Drop one."
        )


def _centre(
    design: pd.DataFrame, constants: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the design less its means, and the matrix that takes them out."""
    values = design.to_numpy(dtype=float)
    is_constant = design.columns.isin(constants)
    intercepts = values[:, is_constant]
    sums = intercepts.T @ values[:, ~is_constant]
    means = sums / column_norms(intercepts)[:, None] ** 2

    centring = np.eye(len(is_constant))
    centring[np.ix_(is_constant, ~is_constant)] = -means
    return values @ centring, centring
