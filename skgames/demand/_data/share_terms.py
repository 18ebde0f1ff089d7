"""Characteristics that were computed from the shares themselves.

Berry's (1994) regression has the log share within the nest on its right-hand side. That
gives the right coefficients, but anything that changes prices would hold it fixed.

Such a column differs from the log share by a number that is the same throughout a nest,
so within a market the difference has ties. No grouping needs to be named to see them.
"""

import numpy as np

_TIES = (2e-5, 2e-3)  # what rounding leaves, in single precision and at three decimals
_DISTINCT = 10  # times that, beyond which two log shares differ
_LEAST_TIED = 0.3  # the part of the rows that must tie with the next
_OVER_CHANCE = 5  # how many times as many as tie when the column's sign is reversed
_ENOUGH = 10  # fewer ties may be chance


def follows_shares(column: np.ndarray, shares: np.ndarray, markets: np.ndarray) -> bool:
    """Tell whether a column is a share within some group of rows, or its logarithm."""
    sold = shares > 0
    column = column[sold]
    log_shares = np.log(shares[sold])
    markets = markets[sold]
    if len(np.unique(column)) < _ENOUGH:
        return False

    candidates = [column, np.log(column)] if (column > 0).all() else [column]
    for values in candidates:
        # A product alone in its nest has a log share of zero there, and cannot tie.
        needed = max(_LEAST_TIED * np.count_nonzero(values), _ENOUGH)
        ties = [_count_ties(sign * values, log_shares, markets) for sign in (1, -1)]
        most = np.max(ties, axis=0)
        by_chance = np.min(ties, axis=0)
        if ((most >= needed) & (most > _OVER_CHANCE * by_chance)).any():
            return True
    return False


def _count_ties(
    values: np.ndarray, log_shares: np.ndarray, markets: np.ndarray
) -> list[int]:
    """Count the ties in ``log_shares - values`` within markets, at each tolerance."""
    gaps = log_shares - values
    order = np.lexsort((gaps, markets))
    same_market = np.diff(markets[order]) == 0
    in_gaps = np.diff(gaps[order])[same_market]
    in_shares = np.abs(np.diff(log_shares[order]))[same_market]
    return [np.sum((in_gaps < tie) & (in_shares > _DISTINCT * tie)) for tie in _TIES]
