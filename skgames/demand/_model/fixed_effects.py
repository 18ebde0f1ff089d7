"""Absorbed fixed effects, and bases of columns net of them.

The effects are removed exactly, by a sparse factorisation of their normal equations.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from ..._numerics.rank import column_norms
from .block_algebra import BlockInverse

Solve = Callable[[np.ndarray], np.ndarray]

_RIDGE = 1e-14  # lets the normal equations be factored when levels are redundant
_REDUNDANT = 1e-8  # a level that the others imply leaves a smaller pivot than this
_DEPENDENT = 1e-9  # the share of its length that a dependent column keeps at most


class Effects:
    """Absorbed fixed effects; ``codes`` has shape (n_rows, n_groupings)."""

    def __init__(self, codes: np.ndarray) -> None:
        self.codes = codes
        self.n_levels = codes.max(axis=0, initial=0) + 1
        self.rank = 0
        if not codes.size:
            return
        columns = (codes + np.cumsum(self.n_levels) - self.n_levels).ravel()
        self._scale = 1 / np.sqrt(np.maximum(np.bincount(columns), 1))
        rows = np.repeat(np.arange(len(codes)), codes.shape[1])
        dummies = sparse.csc_array((self._scale[columns], (rows, columns)))
        lu = factor(dummies.T @ dummies + _RIDGE * sparse.eye_array(len(self._scale)))
        self._kept = np.abs(lu.U.diagonal())[lu.perm_c] > _REDUNDANT
        self.dummies = dummies[:, self._kept]
        self.rank = int(self._kept.sum())

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_lu"}

    def coefficients(self, values: np.ndarray) -> np.ndarray:
        """Regress ``values`` on ``dummies``."""
        return self._lu.solve(self.dummies.T @ values)

    def remove(self, values: np.ndarray) -> np.ndarray:
        """Return the residuals of a regression on the effects."""
        if not (self.rank and values.size):
            return values
        return values - self.dummies @ self.coefficients(values)

    def by_level(self, values: np.ndarray) -> list[np.ndarray]:
        """Return, for each grouping, the effect of each level on ``values``."""
        if not self.rank:
            return []
        return self._split(self.coefficients(values))

    def regression(self) -> list[np.ndarray]:
        """Return the matrices, (n_levels, n_rows), that ``by_level`` multiplies by."""
        return self._split(self._lu.solve(self.dummies.T.toarray()))

    def profile(self, inverse: BlockInverse, precision: float) -> Solve:
        """Invert ``H - precision * P``, given H's inverse; P projects on the effects.

        That is the Hessian in ``delta`` once the effects have been optimised out.
        """
        if not (self.rank and precision):
            return inverse
        dummies = self.dummies
        spread = inverse.to_sparse() @ dummies
        ridge = sparse.eye_array(self.rank) * (10 * _RIDGE / precision)
        lu = factor(dummies.T @ (dummies / precision - spread) + ridge)
        return lambda values: inverse(values) + spread @ lu.solve(spread.T @ values)

    def _split(self, coefficients: np.ndarray) -> list[np.ndarray]:
        """Turn coefficients on ``dummies`` into effects, zero for a redundant level."""
        effects = np.zeros((len(self._kept), *coefficients.shape[1:]))
        effects[self._kept] = coefficients
        return np.split((effects.T * self._scale).T, np.cumsum(self.n_levels)[:-1])

    @cached_property
    def _lu(self) -> SuperLU:
        return factor(self.dummies.T @ self.dummies)


def orthonormalise(
    columns: np.ndarray, effects: Effects
) -> tuple[np.ndarray, np.ndarray]:
    """Return a basis net of the effects, and which columns add to the earlier ones."""
    scaled = effects.remove(columns / column_norms(columns))
    kept = np.ones(columns.shape[1], dtype=bool)
    while True:
        basis, triangle = np.linalg.qr(scaled[:, kept])
        pivots = np.zeros(kept.sum())
        pivots[: len(triangle)] = np.abs(np.diag(triangle))
        if (pivots > _DEPENDENT).all():
            return basis, kept
        kept[np.flatnonzero(kept)[np.argmax(pivots <= _DEPENDENT)]] = False


def factor(matrix: sparse.sparray) -> SuperLU:
    """Factor a sparse positive definite matrix, pivoting on its diagonal."""
    return splu(
        sparse.csc_matrix(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
