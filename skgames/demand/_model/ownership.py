"""Whose profit each seller counts, in one stack of markets."""

import numpy as np


class Ownership:
    """The weight that the seller of ``j`` puts on the profit from ``k``, (T, J, J).

    The columns of one firm's products are equal, so ``matrix = by_firm @ members``,
    with a column of ``by_firm`` and a row of ``members`` for each of F firms. A
    product with the matrix then costs J F, not J^2.
    """

    def __init__(self, matrix: np.ndarray, firms: np.ndarray) -> None:
        self.matrix = matrix
        self.firms = firms

        # Let the first of its products stand for each firm.
        same_firm = firms[:, :, None] == firms[:, None, :]
        is_later = same_firm.argmax(axis=2) < np.arange(firms.shape[1])
        n_firms = (~is_later).sum(axis=1).max()
        first = np.argsort(is_later, axis=1, kind="stable")[:, :n_firms, None]

        # A market with fewer than F firms is filled up with firms that own nothing.
        members = np.take_along_axis(same_firm & ~is_later[..., None], first, axis=1)
        self.members = members.astype(matrix.dtype)  # (T, F, J)
        self.by_firm = np.take_along_axis(matrix, first.mT, axis=2)  # (T, J, F)

    def in_single_precision(self) -> "Ownership":
        """Return a copy in ``float32``."""
        return Ownership(self.matrix.astype(np.float32), self.firms)

    def __matmul__(self, values: np.ndarray) -> np.ndarray:
        return self.by_firm @ (self.members @ values)
