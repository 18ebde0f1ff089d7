"""The derivative of the log odds in the mean utilities, for one stack of markets.

Over all ``J + 1`` alternatives, the derivative ``D`` of the shares in the utilities is
symmetric, negative off its diagonal, and has rows that sum to zero. The log odds move
by ``g`` when the utilities move by any ``u`` with ``D u = s * (g - s'g)``, where the
outside good's ``g`` is zero. One solution is picked by doubling the diagonal entry of
the largest share, which makes ``D`` positive definite; ``delta`` then moves by ``u``
less the outside good's.

The diagonal is the sum of the rest of its row, so that nothing cancels however small
the outside share is (Grassmann, Taksar and Heyman, 1985).
"""

from functools import cached_property
from typing import Protocol

import numpy as np

from .block_algebra import LU, Cholesky
from .markets import diagonal_view


class OddsJacobian(Protocol):
    """The derivative, ready for linear systems."""

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""

    def approximate(self, values: np.ndarray) -> np.ndarray:
        """Solve roughly, where that is quicker."""


def least_share(dtype: np.dtype) -> float:
    """Return the floor of shares in ``D``: they affect no other, nor underflow."""
    return float(np.finfo(dtype).tiny) ** 0.25


class FactoredJacobian:
    """The exact derivative, given ``-D`` off its diagonal as ``overlap``.

    That has the shape (T, J + 1, J + 1), and is overwritten; ``shares``, (T, J + 1, 1).
    """

    def __init__(self, overlap: np.ndarray, shares: np.ndarray) -> None:
        # The rows of D sum to zero, which gives its diagonal.
        diagonal_view(overlap)[...] = 0
        diagonal = np.einsum("tjk->tj", overlap)

        # Doubling the entry of the largest share makes D positive definite.
        largest = shares[:, :, 0].argmax(axis=1)
        diagonal[np.arange(len(shares)), largest] *= 2
        self._factors = Cholesky(diagonal, overlap)
        self._shares = shares

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""
        shares = self._shares
        padded = np.zeros((*shares.shape[:2], values.shape[2]), shares.dtype)
        padded[:, :-1] = values
        if not transposed:
            # Solve D u = s * (g - s'g), and take u relative to the outside good's.
            utilities = self._factors.solve(shares * (padded - shares.mT @ padded))
            return utilities[:, :-1] - utilities[:, -1:]

        # The transposes of the same three maps, in the opposite order.
        padded[:, -1] = -values.sum(axis=1)
        weighted = shares * self._factors.solve(padded)
        centred = weighted - shares * weighted.sum(axis=1, keepdims=True)
        return centred[:, :-1]

    approximate = solve


class DenseJacobian:
    """The derivative as a plain ``matrix`` of shape (T, J, J)."""

    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""
        factors = self._transposed_factors if transposed else self._factors
        return factors.solve(values)

    approximate = solve

    @cached_property
    def _factors(self) -> LU:
        return LU(self._matrix.copy())

    @cached_property
    def _transposed_factors(self) -> LU:
        return LU(self._matrix.mT.copy())
