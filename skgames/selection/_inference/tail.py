"""The tail index of the weights that undo selection.

As in Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry,
2024), a generalised Pareto law is fitted to the largest weights, by the posterior mean
of Zhang and Stephens (2009). With shape ``k``, moments exist below the order ``1 / k``.
The tail here is longer than theirs, up to half of the weights: a sample that happens
to lack the extreme weights is the one whose interval fails, and must be flagged too.
"""

import numpy as np
from scipy import special

from ..._numerics.tolerances import TINY

_LEAST_TAIL = 50  # weights; a shorter tail is not fitted
_LIGHT = 3.0  # weights within this multiple of their mean are not worth a fit
_MARGIN = 2.5  # over the root of its size: about two errors of a tail's estimate
_GRID = 41  # odd, so that no rate is exactly zero when weights are tied


def tail_index(weights: np.ndarray, scores: np.ndarray) -> float:
    """Return the shape ``k``; zero if the weights are few or close to even.

    Log weights are first smoothed by a quadratic in the standardised outcomes,
    ``scores``. Rows that are sure of their choice all have a weight of one, and beside
    that peak any tail would look heavy.
    """
    powers = np.vander(scores, 3)
    logs = np.log(np.maximum(weights, TINY))
    weights = np.exp(powers @ np.linalg.lstsq(powers, logs)[0])
    root = np.sqrt(len(weights))
    long = int(min(len(weights) / 2, 20 * root))
    short = int(3 * root)
    if long < _LEAST_TAIL or weights.max() < _LIGHT * weights.mean():
        return 0.0
    # Bounded weights can look heavy over the long tail, but not over the short one.
    return min(_shape(weights, long), _shape(weights, short) + _MARGIN / np.sqrt(short))


def _shape(weights: np.ndarray, size: int) -> float:
    """Fit a generalised Pareto law to the ``size`` largest weights; return ``k``."""
    tail = np.sort(np.partition(weights, -size - 1)[-size - 1 :])
    excess = tail[tail > tail[0] * (1 + 1e-9)] - tail[0]
    if len(excess) < size / 2:  # ties, as of a discrete outcome
        return 0.0

    # Zhang and Stephens' grid of rates, -k / scale.
    offsets = 1 - np.sqrt(_GRID / (np.arange(_GRID) + 0.5))
    rates = 1 / excess[-1] + offsets / (3 * excess[len(excess) // 4])

    # Given a rate, the likelihood peaks at k = mean of log(1 - rate * excess).
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    log_likelihoods = len(excess) * (np.log(-rates / shapes) - shapes - 1)
    rate = special.softmax(log_likelihoods) @ rates
    return float(np.log1p(-rate * excess).mean())
