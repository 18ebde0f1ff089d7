r"""A first stage that predicts each cluster from the others.

Each column :math:`p` is regressed on the excluded instruments :math:`Z`, both net of
the exogenous characteristics and the absorbed effects, by ridge regression. Its penalty
:math:`\kappa` has the least leave-one-row-out error on a grid. With the hat matrix
:math:`H = Z (Z'Z + \kappa I)^{-1} Z'`, the residuals of cluster :math:`g` when it is
left out are :math:`(I - H_{gg})^{-1} (p - Hp)_g`. The predictions then hold none of
the cluster's own demand shocks, so many instruments bring no bias towards least
squares. This is jackknife instrumental variables, by clusters and with a ridge.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.groups import sum_by
from ..._numerics.rank import column_norms
from ..._numerics.tolerances import COLLINEAR
from .._model.markets import Markets, arrange

_PENALTIES = np.geomspace(1e-4, 10, 16)  # for instruments of unit length


@dataclass(frozen=True)
class LeaveOut:
    """The predictions and residuals of some columns, each of shape (n_rows, k)."""

    predictions: np.ndarray
    residuals: np.ndarray
    basis: np.ndarray  # (n_rows, n_instruments), orthonormal
    shrinkage: np.ndarray  # (k, n_instruments): the hat matrices' eigenvalues
    clusters: np.ndarray

    def cross_covariance(self, errors: np.ndarray) -> np.ndarray:
        """Return what clusters add to the variance of ``predictions.T @ errors``.

        One cluster's residuals are in another's predictions and the reverse, so
        their terms are correlated.
        """
        if not self.shrinkage.any():
            return np.zeros((len(self.shrinkage),) * 2)
        size = self.clusters.max() + 1
        of_errors = sum_by(self.clusters, self.basis * errors[:, None], size)
        of_residuals = self.shrinkage[:, None] * np.array(
            [
                sum_by(self.clusters, self.basis * v[:, None], size)
                for v in self.residuals.T
            ]
        )

        # Sum over all pairs of clusters, and take out each cluster with itself.
        pairs = of_residuals.mT @ of_errors
        own = (of_residuals * of_errors).sum(axis=2)
        return np.einsum("kab,lba->kl", pairs, pairs) - own @ own.T


def leave_out(
    columns: np.ndarray, instruments: np.ndarray, clusters: np.ndarray
) -> LeaveOut:
    """Predict ``columns`` in each cluster from the other clusters.

    With no more instruments than columns there is no weight to choose, and the
    predictions are those of least squares.
    """
    basis, values, _ = np.linalg.svd(
        instruments / column_norms(instruments), full_matrices=False
    )
    basis = basis[:, values > COLLINEAR]
    squares = values[values > COLLINEAR] ** 2
    if not 0 < columns.shape[1] < len(squares) or not clusters.any():
        fitted = basis @ (basis.T @ columns)
        unused = np.zeros((columns.shape[1], len(squares)))
        return LeaveOut(fitted, columns - fitted, basis, unused, clusters)

    # The eigenvalues of H, and its diagonal, at each penalty.
    grid = squares / (squares + _PENALTIES[:, None])
    leverages = basis**2 @ grid.T
    order, sizes = arrange(clusters)
    stacks = Markets(sizes).stacks
    ordered = basis[order]
    residuals = np.empty_like(columns)
    shrinkage = np.empty((columns.shape[1], len(squares)))
    for k, column in enumerate(columns.T):
        # Choose the penalty by leaving out rows, and then leave out whole clusters.
        misfits = column[:, None] - basis @ (grid * (column @ basis)).T
        best = np.argmin(np.sum((misfits / (1 - leverages)) ** 2, axis=0))
        shrinkage[k] = grid[best]
        misfit = misfits[order, best, None]
        for stack in stacks:
            root = stack.take(ordered) * np.sqrt(grid[best])
            residuals[order[stack.rows], k] = _inflate(root, stack.take(misfit)).ravel()
    return LeaveOut(columns - residuals, residuals, basis, shrinkage, clusters)


def _inflate(root: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve ``(I - root root') x = values`` for a stack, in the smaller dimension."""
    _, n_rows, n_columns = root.shape
    if n_rows <= n_columns:
        return np.linalg.solve(np.eye(n_rows) - root @ root.mT, values)

    # Woodbury: (I - R R')^-1 = I + R (I - R'R)^-1 R'.
    inner = np.eye(n_columns) - root.mT @ root
    return values + root @ np.linalg.solve(inner, root.mT @ values)
