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

from typing import Protocol

import numpy as np

from .block_algebra import Cholesky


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
        np.einsum("tjj->tj", overlap)[...] = 0
        diagonal = np.einsum("tjk->tj", overlap)
        diagonal[np.arange(len(shares)), shares[:, :, 0].argmax(axis=1)] *= 2
        self._factors, self._shares = Cholesky(diagonal, overlap), shares

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""
        shares = self._shares
        full = np.zeros((*shares.shape[:2], values.shape[2]), shares.dtype)
        full[:, :-1] = values
        if transposed:
            full[:, -1] = -values.sum(axis=1)
            found = shares * self._factors.solve(full)
            return (found - shares * found.sum(axis=1, keepdims=True))[:, :-1]
        found = self._factors.solve(shares * (full - shares.mT @ full))
        return found[:, :-1] - found[:, -1:]

    approximate = solve
