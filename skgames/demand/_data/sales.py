"""Read ``y``, which holds counts or shares."""

from typing import NamedTuple

import numpy as np

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import (
    AmbiguousInputWarning,
    ReducedModelWarning,
    SuspectValueWarning,
)
from .row_order import RowOrder

_ROUNDING = 1e-6  # of shares kept in single precision
_NO_OUTSIDE = 0.002  # what shares that sum to one may leave over, once rounded
_RARE = 1e6  # the least number of notional consumers for each unit sold
_COARSE = 1e-3  # rounding matters once its step is this share of the least share
_BY_CHANCE = 1e-6  # a pattern in the counts that is less likely than this has a cause
_PERCENT_SIZE = 200  # in smaller markets, percentages and counts look alike
_FEW_BUYERS = 0.1  # quantities that give smaller inside shares may be percentages
_MISSING_TAIL = 5  # markets expected above 100 sales, before having none is suspect


class Sales(NamedTuple):
    """For each row of the table: its sales, and its market's non-buyers and size.

    Where the size is unknown it is one, and the sales are shares.
    """

    inside: np.ndarray
    outside: np.ndarray
    consumers: np.ndarray
    are_shares: bool

    def counts(self, rows: RowOrder) -> np.ndarray:
        """Return the sales of all alternatives, in the model's order."""
        return np.concatenate([self.inside[rows.order], rows.by_market(self.outside)])

    def shares(self, rows: RowOrder) -> np.ndarray:
        """Return the shares of all alternatives, in the model's order."""
        return self.counts(rows) / rows.markets.spread(rows.by_market(self.consumers))


def rare_purchase_size(target: Table) -> float | None:
    """Return a market size for counts that come with none; None if they are shares."""
    y = _read_y(target)
    if not _is_whole(y):
        return None
    size = _RARE * 10 ** np.ceil(np.log10(max(y.max(), 1)))
    warn(
        "Without market and market_size, y is taken to count rare purchases "
        f"among {size:.0e} consumers. That number sets the intercept and the level of "
        "the shares, and not the slopes. Name the column of market sizes in "
        "market_size.",
        ReducedModelWarning,
    )
    return size


def read_sales(
    table: Table,
    target: Table,
    rows: RowOrder,
    size: str | float | None,
    *,
    expect_shares: bool | None = None,
    fractional: bool = False,
) -> Sales:
    """Tell counts from shares; ``size`` is the markets' column, or a notional size.

    With ``fractional``, quantities need not be whole. ``expect_shares`` says what an
    earlier fit was given, which settles a ``y`` that could be either.
    """
    y = _read_y(target)
    may_be_quantities = _is_whole(y) or (fractional and isinstance(size, str))
    if y.max() > 1:
        are_shares = not may_be_quantities
    elif expect_shares is None:
        are_shares = not _is_whole(y)
    else:
        are_shares = expect_shares or not may_be_quantities
    if are_shares and y.max() > 1:
        raise ValueError(
            f"y holds fractions, so it is read as shares, but it exceeds one in "
            f"{target.rows(y > 1)}. If these are percentages, divide them by 100; "
            "counts must be whole numbers. Fractional quantities need market_size, and "
            "shares that are taken as exact."
        )
    if isinstance(size, str):
        consumers = _read_sizes(table, size, rows)
    elif are_shares or size is not None:
        consumers = np.full(len(y), 1.0 if are_shares else size)
    else:
        raise ValueError(
            "y holds counts, so market_size must name the column with the number of "
            "consumers in each market, those who bought nothing included."
        )

    # Whoever bought nothing chose the outside good.
    inside = y * consumers if are_shares else y
    outside = consumers - rows.by_row(rows.markets.total(inside[rows.order]))
    rounding = _ROUNDING * consumers * (are_shares or not _is_whole(y))
    over = outside < -rounding
    if over.any():
        what = "More units are sold than there are consumers"
        remedy = ""
        if are_shares:
            what = "The shares add up to more than one"
            remedy = "Divide percentages by 100. "
        raise ValueError(
            f"{what} in market {list_some(rows.ids[rows.by_market(over)])} "
            f"({target.rows(over)}). {remedy}Check market and market_size."
        )
    outside[outside <= rounding] = 0.0
    return Sales(inside, outside, consumers, are_shares)


def check_rounding(sales: Sales, target: Table, rows: RowOrder) -> None:
    """Warn if ``y`` seems to hold rounded shares, or percentages read as counts."""
    if not (sales.are_shares or _is_whole(sales.inside)):
        _check_percentages(sales, rows)
        return
    if sales.are_shares:
        digits = _decimals(_read_y(target), sales.consumers)
        if digits is None:
            return
        cause = (
            f"y seems to hold shares rounded to {digits} decimals, a step of more than "
            "one sale in a market of this market_size"
        )
    elif _capped_at_100(sales, rows):
        cause = (
            "y is read as counts, but may hold rounded percentages: the markets' "
            "totals crowd up to 100 and stop there, far below market_size"
        )
    else:
        return
    warn(
        f"{cause}. A share rounded to zero is not a product without sales, and small "
        "shares are far off, which biases the estimate. Pass the units sold, or shares "
        "with all their digits.",
        SuspectValueWarning,
    )


def _check_percentages(sales: Sales, rows: RowOrder) -> None:
    """Warn if fractional quantities could well be percentages."""
    totals = rows.markets.total(sales.inside[rows.order])
    inside_shares = totals / rows.by_market(sales.consumers)
    if totals.max() <= 100 and (
        inside_shares.max() < _FEW_BUYERS or _capped_at_100(sales, rows)
    ):
        warn(
            "y holds fractions above one, which are read as quantities and divided by "
            "market_size. But no market's total exceeds 100. If they are percentages, "
            "divide them by 100. If they are quantities, pass y / market_size.",
            AmbiguousInputWarning,
        )


def check_outside_good(sales: Sales) -> None:
    """Refuse sales that say nothing about the choice between buying and not."""
    if not sales.inside.any():
        raise ValueError("y is zero in every row, so there is no demand to estimate.")
    rounded = _NO_OUTSIDE if sales.are_shares else 0.0
    if (sales.outside <= rounded * sales.consumers).all():
        raise ValueError(
            "The shares sum to one in every market, which leaves no outside good. "
            "Take shares of all potential consumers, those who bought nothing "
            "included, or drop one product's rows to make it the outside good."
        )


def check_positive(sales: Sales, table: Table, remedy: str) -> None:
    """Refuse zeros, which the inversion of exact shares cannot take."""
    zero = sales.inside == 0
    if zero.any():
        raise ValueError(
            f"Exact shares must be positive, but y is zero in {table.rows(zero)}. "
            f"{remedy} Drop a row only if the product was not on offer there."
        )
    zero = sales.outside == 0
    if zero.any():
        raise ValueError(
            f"The shares sum to one in the markets of {table.rows(zero)}, but an "
            f"exact share of the outside good must be positive. {remedy}"
        )


def _read_y(target: Table) -> np.ndarray:
    """Return the one non-negative column of ``y``."""
    if len(target.names) != 1:
        raise ValueError(
            f"y must be one column of counts or shares; got {len(target.names)}. Give "
            "X and y a row for each product in each market."
        )
    y = target.column(target.names[0])
    if (y < 0).any():
        raise ValueError(
            f"y is negative in {target.rows(y < 0)}. It must hold counts or shares, "
            "not their logarithms, and not sales net of returns."
        )
    return y


def _is_whole(y: np.ndarray) -> bool:
    """Tell whether ``y`` holds counts."""
    return bool((y == np.round(y)).all())


def _decimals(shares: np.ndarray, consumers: np.ndarray) -> int | None:
    """Return the decimals of shares that are too round to have been counted."""
    for digits in range(1, 9):
        if np.abs(shares.round(digits) - shares).max() <= 10.0**-digits * 1e-3:
            step = 10.0**-digits * consumers[shares > 0]  # in sales
            chance = -np.log(np.maximum(step, 1)).sum()  # that all are such multiples
            matters = 10.0**-digits >= _COARSE * shares.min()
            return digits if matters and chance < np.log(_BY_CHANCE) else None
    return None


def _capped_at_100(sales: Sales, rows: RowOrder) -> bool:
    """Tell whether totals stop at 100, where their density implies that more follow."""
    totals = rows.markets.total(sales.inside[rows.order])
    slack = np.sqrt(rows.markets.sizes)  # over three deviations of the rounding errors
    if (totals > 100 + slack).any() or sales.consumers.min() < _PERCENT_SIZE:
        return False

    # At the density's trend, the band above 100 would hold top^2 / next_band.
    top = np.sum(totals > 90)
    next_band = np.sum((totals > 80) & (totals <= 90))
    return bool(top**2 >= _MISSING_TAIL * np.max([top, next_band, 1]))


def _read_sizes(table: Table, name: str, rows: RowOrder) -> np.ndarray:
    sizes = table.column(name)
    if (sizes < 1).any():
        raise ValueError(
            f"market_size ({name!r}) is below one in {table.rows(sizes < 1)}. It must "
            "count the consumers that the shares come from, not thousands of them."
        )
    differs = sizes != rows.by_row(rows.by_market(sizes))
    if differs.any():
        raise ValueError(
            f"market_size ({name!r}) varies within a market, in {table.rows(differs)}. "
            "Give every row its market's number of consumers."
        )
    return sizes
