"""Numbers such as -99 and 9999 that stand for a missing value."""

import re

import numpy as np

# Survey conventions: 9, 99, 998, 9999.99, 77, 888 and the like, and small negatives.
_CODE = re.compile(r"-?(9+[6-9]?(\.9+)?|77+|88+)|-[1-8]")

# These decide the warning. They are rules of thumb, which keep it quiet on dummies,
# grids, top codes and long tails.
_LEAST_GAP = 3.0  # between a code and the data; -1 beside 0 and 1 is a value
_LEAST_SPACINGS = 4.0  # and so is the end of an even grid, such as -3, 0, 3
_MANY_VALUES = 10  # a column with more distinct values holds amounts
_MOST_CODES = 3  # at each end of a column, as in 97, 98 and 99
_ODD_CODE_SIZE = 99.0  # the least size of a code that follows no convention,
_ODD_CODE_GAP = 20.0  # and its least distance from the data, in their ranges


def missing_codes(values: np.ndarray, low: float, high: float) -> list[float]:
    """Return the repeated extremes of a column that lie far outside the rest of it.

    ``low`` and ``high`` are its least and greatest values. A conventional code is far
    if the gap to the rest is as wide as their range, or if it is the one negative
    value among amounts. The long tail of a skewed column is neither repeated nor
    conventional, and a top code is no further out than the values under it.
    """
    # Nearly every column is cleared by its two ends, without being sorted.
    if not high - low > _LEAST_GAP:
        return []
    if not (_end_is_suspect(low, values) or _end_is_suspect(high, values)):
        return []

    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    numbers_below = _possible_numbers_of_codes(distinct, counts)
    numbers_above = _possible_numbers_of_codes(distinct[::-1], counts[::-1])

    # Codes at one end would widen the range that those at the other are judged by, so
    # the two ends are cut off together.
    for n_below in numbers_below:
        for n_above in numbers_above:
            below, rest, above = np.split(distinct, [n_below, len(distinct) - n_above])
            codes = [*below.tolist(), *above.tolist()]
            if len(rest) > 1 and all(_is_far(code, rest) for code in codes):
                return codes
    return []


def _end_is_suspect(end: float, values: np.ndarray) -> bool:
    if _is_conventional(end):
        return True
    return _may_be_code(end) and int(np.count_nonzero(values == end)) > 1


def _possible_numbers_of_codes(distinct: np.ndarray, counts: np.ndarray) -> list[int]:
    """List how many of the first distinct values may be codes, from most to none."""
    most = min(_MOST_CODES, len(distinct) - 2)
    possible = [
        number
        for number in range(most, 0, -1)
        if all(map(_may_be_code, distinct[:number])) and counts[:number].sum() > 1
    ]
    return [*possible, 0]


def _is_conventional(value: float) -> bool:
    return _CODE.fullmatch(f"{value:.12g}") is not None


def _may_be_code(value: float) -> bool:
    return _is_conventional(value) or (abs(value) >= _ODD_CODE_SIZE and value % 1 == 0)


def _is_far(code: float, rest: np.ndarray) -> bool:
    gap = max(rest[0] - code, code - rest[-1])
    span = rest[-1] - rest[0]
    if not _is_conventional(code):
        return len(rest) > _MANY_VALUES and gap > _ODD_CODE_GAP * span
    among_amounts = code < 0 <= rest[0] and len(rest) > _MANY_VALUES
    apart = gap >= max(span, _LEAST_SPACINGS * np.median(np.diff(rest)))
    return gap >= _LEAST_GAP and (apart or among_amounts)
