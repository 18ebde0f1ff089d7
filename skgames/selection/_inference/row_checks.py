"""Checks of the outcomes as observed: outlying rows, and shocks that clusters share.

They use plain residuals, of the outcomes from their mean given the choice and the
covariates, because one bad row can distort the weights beyond use.
"""

import numpy as np
from scipy import stats

from ..._numerics.groups import reciprocal
from .identification import Test

_MAX_OUTLIERS = 10  # for each alternative; more make a tail, not slips
_LEAST_ROWS = 30  # from which to tell what is usual
_FAR = 5.0  # robust deviations, which a normal outcome passes once in a million rows
_GAP = 2.5  # times the next residual, at which the largest ones stand apart
_LARGE_SHIFT = 3.0  # of a mean offer by one row, in standard errors without it


def outlying_rows(
    residuals: np.ndarray, masses: np.ndarray, choice: np.ndarray, inside: list[int]
) -> np.ndarray:
    """Mark the rows that lie far out, and either stand apart or move a mean offer.

    ``masses`` are the rows' weights in the offers.
    """
    marked = np.zeros(len(choice), dtype=bool)
    for j in inside:
        rows = np.flatnonzero(choice == j)
        if len(rows) < _LEAST_ROWS:
            continue

        # Rank the rows by their distance. Unlike the median distance, its ninth decile
        # is positive at price points too.
        distance = np.abs(residuals[rows] - np.median(residuals[rows]))
        deviation = np.quantile(distance, 0.9) / stats.norm.ppf(0.95)
        order = np.argsort(-distance)
        rows = rows[order]
        distance = distance[order]
        n_far = np.count_nonzero(distance[:_MAX_OUTLIERS] > _FAR * deviation)

        # All the rows beyond a wide gap stand apart.
        gaps = np.flatnonzero(distance[:n_far] > _GAP * distance[1 : n_far + 1])
        marked[rows[: gaps.max(initial=-1) + 1]] = True

        # A row shifts the mean by its mass times its residual, and the other rows'
        # shifts make up the standard error.
        shifts = masses[rows] * distance
        error = np.linalg.norm(shifts[n_far:])
        marked[rows[:n_far]] |= shifts[:n_far] > _LARGE_SHIFT * error
    return marked


def check_clusters(
    residuals: np.ndarray, weights: np.ndarray, choice: np.ndarray, cluster: np.ndarray
) -> Test:
    """Test that the outcomes of different alternatives do not rise together by cluster.

    With ``T_cj`` the summed residuals of cluster ``c`` and choice ``j``, the statistic
    adds up ``T_cj * T_ck`` over ``j < k``. Two rows with the same choice are not
    compared, since a shock to one alternative leaves the offers independent.
    """
    n_alternatives = choice.max() + 1
    squares = np.bincount(choice, weights * residuals**2) / np.bincount(choice, weights)
    scores = residuals * reciprocal(np.sqrt(squares))[choice]
    size = (cluster.max() + 1) * n_alternatives
    totals = np.bincount(cluster * n_alternatives + choice, weights * scores, size)
    totals = totals.reshape(-1, n_alternatives)

    # Under independence the products are uncorrelated, with mean zero.
    variance = _sum_of_products(totals**2)
    if not variance > 0:
        return Test()
    return Test(float(stats.norm.sf(_sum_of_products(totals) / np.sqrt(variance))))


def _sum_of_products(table: np.ndarray) -> float:
    """Add up the products of every two entries in a row."""
    return float(np.sum(table[:, 1:] * table.cumsum(axis=1)[:, :-1]))
