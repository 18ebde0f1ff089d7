r"""The variance of a score when the markets of a cluster are dependent.

The estimate fits each cluster a little too well, so with few clusters their scores
:math:`s_g` are too small. Each is therefore replaced by what one step of the jackknife
gives, :math:`H (H - H_g)^{-1} s_g`, where :math:`H_g` is the cluster's part of the
information :math:`H`. Critical values come from Student's t with one degree of freedom
fewer than there are clusters.

Source: Bell and McCaffrey (2002); Cameron and Miller (2015), section VI.
"""

import numpy as np
from scipy import sparse, stats

from ..._numerics.tolerances import COLLINEAR

# With more clusters the correction is negligible, and is skipped.
_MANY_CLUSTERS = 1000
# A cluster that alone determines a parameter has a leverage of one and no score in it.
# This cap keeps rounding error there from being magnified.
_MAX_LEVERAGE = 0.95


def cluster_variance(scores: np.ndarray, clusters: sparse.csr_array) -> np.ndarray:
    """Return the variance of the sum of the markets' scores.

    ``scores`` has a row for each kind of market, and ``clusters``, of shape
    (n_clusters, n_kinds), says how many of each kind a cluster holds.
    """
    totals = clusters @ scores
    n_clusters = len(totals)
    if n_clusters > _MANY_CLUSTERS:
        return totals.T @ totals

    # Work in units in which the information is the identity.
    information = scores.T * clusters.sum(axis=0) @ scores
    variances, axes = np.linalg.eigh(information)
    kept = variances > COLLINEAR**2 * variances.max()
    root = axes[:, kept] * np.sqrt(variances[kept])
    whitened = scores @ (root / variances[kept])

    # There, a cluster's score is divided by one less its leverage along each axis.
    adjusted = np.empty((n_clusters, kept.sum()))
    for cluster in range(n_clusters):
        entries = slice(clusters.indptr[cluster], clusters.indptr[cluster + 1])
        own = whitened[clusters.indices[entries]]
        counts = clusters.data[entries]
        leverages, axes = np.linalg.eigh(own.T * counts @ own)
        remaining = 1 - np.minimum(leverages, _MAX_LEVERAGE)
        adjusted[cluster] = axes @ (counts @ own @ axes / remaining)
    totals = adjusted @ root.T
    return (n_clusters - 1) / n_clusters * totals.T @ totals


def widening(clusters: sparse.csr_array | None, alpha: float) -> float:
    """Return the ratio of Student's critical value to the normal; 1 if unclustered."""
    if clusters is None:
        return 1.0
    df = clusters.shape[0] - 1
    return float(stats.t.isf(alpha / 2, df) / stats.norm.isf(alpha / 2))
