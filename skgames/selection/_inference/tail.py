"""The shape of the outcomes: price points, and tails too heavy to undo selection.

As in Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry,
2024), a generalised Pareto law is fitted to the largest weights, by the posterior mean
of Zhang and Stephens (2009). With shape ``k``, moments exist below the order ``1 / k``.
The tail here is longer than theirs, up to half of the weights: a sample that happens
to lack the extreme weights is the one whose interval fails, and must be flagged too.

Selection thins a power tail of the offers, such as Student's, until the weights look
light. It then shows only in the shape of the outcomes: see ``has_power_tail``.
"""

import numpy as np
from scipy import special

from ..._numerics.tolerances import TINY

_HEAVY_TAIL = 0.35  # past 1/3, where the weights cease to have a third moment
_LEAST_TAIL = 50  # weights; a shorter tail is not fitted
_LIGHT = 3.0  # weights within this multiple of their mean are not worth a fit
_MARGIN = 2.5  # over the root of its size: about two errors of a tail's estimate
_GRID = 41  # odd, so that no rate is exactly zero when weights are tied

# A tail is measured by the mean excess of the last twentieth of the outcomes, over
# their interquartile range. That is 0.31 for a normal law, 0.46 for a logistic, 0.91
# for an exponential and 0.99 for Student's with three degrees of freedom. The study
# ``selection.tails`` of the benchmarks shows how often the limits are passed.
_TAIL_SHARE = 0.05
_LEAST_EXCESSES = 10  # rows in that tail
_STUDENT_EXCESS = 0.7  # on the side often chosen, where selection does not thin it
_UNBOUNDED_EXCESS = 0.25  # on the rare side, beside such a tail on the other
_POWER_EXCESS = 1.1  # on the rare side alone: above exponential, although thinned
_LEAST_TILT = 0.1  # of the log weights between the quartiles; less hides no offers

_LARGE_ATOM = 0.15  # the share of outcomes at one value that a regression cannot fit
_COMMON_TIES = 0.05  # the chance that two outcomes are equal, as on 20 even points
_LEAST_COUNT = 10  # at the commonest value; fewer ties may be chance


def is_heavy(weights: np.ndarray, scores: np.ndarray, outcomes: np.ndarray) -> bool:
    """Tell whether offers that are seldom taken leave the mean offer unbounded.

    ``scores`` are the standardised ``outcomes``. The shape of price points is no tail.
    """
    if tail_index(weights, scores) > _HEAVY_TAIL:
        return True
    return has_power_tail(weights, scores) and not is_lumpy(outcomes)


def is_lumpy(outcomes: np.ndarray) -> bool:
    """Tell whether the outcomes take few values, or pile up at one."""
    counts = np.unique(outcomes, return_counts=True)[1]
    if len(counts) == 1 or counts.max() <= _LEAST_COUNT:
        return False
    shares = counts / len(outcomes)
    return bool(shares.max() > _LARGE_ATOM or shares @ shares > _COMMON_TIES)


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


def has_power_tail(weights: np.ndarray, scores: np.ndarray) -> bool:
    """Tell whether the offers seem to have a power tail on the side seldom chosen.

    It may show through selection. Or else the side often chosen, which shows its tail
    in full, is heavy and the rare side is not cut short, as with Student's law.
    """
    quartiles = np.quantile(scores, [0.25, 0.75])
    size = int(_TAIL_SHARE * len(scores))
    if size < _LEAST_EXCESSES or np.ptp(quartiles) == 0:
        return False
    scores = scores / np.ptp(quartiles)

    # How fast the log weights rise with the outcomes, apart from the far ones.
    central = scores.clip(*np.quantile(scores, [_TAIL_SHARE, 1 - _TAIL_SHARE]))
    logs = np.log(np.maximum(weights, TINY))
    tilt = np.cov(central, logs)[0, 1] / central.var()

    # Turn the outcomes so that the rare side is the top.
    ordered = np.sort(np.sign(tilt) * scores)
    rare_excess = ordered[-size:].mean() - ordered[-size - 1]
    common_excess = ordered[size] - ordered[:size].mean()
    is_student = common_excess > _STUDENT_EXCESS and rare_excess > _UNBOUNDED_EXCESS
    return bool(abs(tilt) > _LEAST_TILT and (is_student or rare_excess > _POWER_EXCESS))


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
