"""Whether the column taken for the price is one, and is all that moves with it.

Elasticities and markups hold every other column fixed. They are wrong if the "price" is
its logarithm, or if another characteristic was computed from it beforehand.
"""

import re
from collections.abc import Iterator

import numpy as np

from ..._input import Table
from .._data.specification import Specification

_SAMPLED = 200  # rows that are compared
_ENOUGH = 8  # distinct prices, below which a relation may be chance
_EXACT = 1e-4  # the largest residual of a relation, as a share of the column's spread
_LOG_NAME = re.compile(r"(^|[^a-z])(log|ln)([^a-z]|p|$)|^l_?p(rice)?s?$", re.IGNORECASE)


def price_doubts(
    specification: Specification, table: Table, price: str, chosen: bool
) -> Iterator[str]:
    """Yield reasons to doubt ``price``; if ``chosen``, it may be any characteristic."""
    remedy = "Give the estimator price= and, for functions of it, price_terms=."
    derived = [name for name in specification.price_terms if name != price]
    frame = table.frame.select_dtypes("number").drop(columns=derived, errors="ignore")
    step = -(-len(table) // _SAMPLED)
    values = frame[::step].to_numpy(dtype=float, na_value=np.nan)
    prices = specification.values(table, [price])[:, 0]
    names = np.array(frame.columns)
    sampled = prices[::step]
    varied = len(np.unique(sampled)) >= _ENOUGH

    with np.errstate(all="ignore"):
        levels = names[varied & _linear_in(np.log(values), sampled) & (names != price)]
        levels = [
            n for n in levels if not _linear_in(values[:, names == n], sampled)[0]
        ]
    if levels:
        yield (
            f"{price!r} is taken for the price, but it is the logarithm of "
            f"{levels[0]!r}, so these results are wrong for the price itself. {remedy}"
        )
    elif not chosen and (prices <= 0).any():
        yield (
            f"{price!r} is taken for the price, but it is at or below zero in "
            f"{table.rows(prices <= 0)}, as a logarithm or a difference may be. "
            f"{remedy}"
        )
    elif not chosen and specification.price is None and _LOG_NAME.search(price):
        yield f"{price!r} is taken for the price, but its name suggests a log. {remedy}"
    if not varied or levels or price in specification.price_terms:
        return
    fixed = set(specification.columns) - {price}
    for name, column in zip(names, values.T, strict=True):
        if name in fixed and _computed_from(sampled, column, values[:, names != name]):
            yield (
                f"{name!r} seems to be computed from {price!r}, but is held fixed when "
                f"the price changes. {remedy}"
            )


def _computed_from(prices: np.ndarray, column: np.ndarray, others: np.ndarray) -> bool:
    """Tell whether a column is a power or log of the price, or its product or ratio."""
    with np.errstate(all="ignore"):
        powers = [np.log(prices), prices**2, prices**3, prices**0.5, 1 / prices]
        candidates = np.column_stack(
            [*powers, prices[:, None] * others, prices[:, None] / others]
        )
        # A product with a dummy equals the price wherever it is not zero.
        on = column != 0
        partly = on.sum() >= _ENOUGH and np.array_equal(column[on], prices[on])
        return partly or bool(_linear_in(candidates, column).any())


def _linear_in(candidates: np.ndarray, column: np.ndarray) -> np.ndarray:
    """Mark the candidates of which ``column`` is a linear function."""
    x = candidates - candidates.mean(axis=0)
    y = column - column.mean()
    residuals = y[:, None] - x * (y @ x / (x * x).sum(axis=0))
    return np.abs(residuals).max(axis=0) < _EXACT * np.ptp(y)
