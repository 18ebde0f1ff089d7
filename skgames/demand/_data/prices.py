"""The terms of utility that are functions of the price.

A user's function is differentiated by the five-point central difference, with a step in
proportion to the price, which is accurate to about twelve digits.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import Table
from .row_order import RowOrder

PriceTerms = Mapping[str, Callable[[pd.DataFrame], ArrayLike]]

_STEP = 1e-3  # of the difference, as a share of the price
_SUBSETS = (slice(0, None, 2), slice(1, None, 2), slice(2), slice(-2, None))
_SAME_TERM = 1e-5  # a column this close to a term is that term, saved with few digits


@dataclass(frozen=True)
class PriceColumns:
    """The model's characteristics in a table, as functions of its column ``price``."""

    table: Table
    rows: RowOrder
    price: str
    terms: PriceTerms
    names: list[str]  # of the columns to return

    def values(self, prices: np.ndarray) -> np.ndarray:
        """Return the characteristics at prices in the model's order."""
        values = {self.price: prices}
        if self.terms:
            frame = _with_prices(self.table, self.price, self.rows.restore(prices))
            for name in self.terms.keys() - {self.price}:
                values[name] = _evaluate(self.terms, name, frame)[self.rows.order]
        zeros = np.zeros(len(prices))
        return np.column_stack([values.get(name, zeros) for name in self.names])

    def slopes(self, prices: np.ndarray) -> np.ndarray:
        """Return their derivatives in the price."""
        is_price = np.array(self.names) == self.price
        if not self.terms:
            return np.tile(1.0 * is_price, (len(prices), 1))

        # f'(p) = (8 (f(p + h) - f(p - h)) - (f(p + 2h) - f(p - 2h))) / (12 h)
        step = _STEP * np.where(prices == 0, np.abs(prices).mean() or 1.0, prices)
        near, far = (
            self.values(prices + k * step) - self.values(prices - k * step)
            for k in (1, 2)
        )
        return np.where(is_price, 1.0, (8 * near - far) / (12 * step[:, None]))


def add_price_terms(table: Table, price: str | None, terms: PriceTerms) -> Table:
    """Return ``table`` with a column for each term, computed from its own prices."""
    if price is None or not terms:
        return table
    frame = _with_prices(table, price, table.column(price))
    values = {name: _evaluate(terms, name, frame) for name in terms}
    for name, column in values.items():
        undefined = ~np.isfinite(column)
        if undefined.any():
            raise ValueError(
                f"The price term {name!r} is not finite in {table.rows(undefined)}. A "
                f"logarithm needs {price!r} to be positive."
            )
    return table.with_frame(table.frame.assign(**values))


def check_price_terms(
    table: Table, price: str | None, terms: PriceTerms | None
) -> None:
    """Refuse terms that are not functions of each row's own price and columns."""
    if not isinstance(terms, Mapping | None) or not all(
        isinstance(name, str) and callable(term) for name, term in (terms or {}).items()
    ):
        raise TypeError(
            "price_terms must map names to functions of X, as in "
            f"{{'log_price': lambda X: np.log(X['prices'])}}; got {terms!r}."
        )
    if not terms:
        return
    if price is None:
        raise ValueError("price_terms needs price= to name the column of prices.")
    computed = add_price_terms(table, price, terms)
    prices = table.column(price)
    frame = _with_prices(table, price, prices)
    dearer = _with_prices(table, price, prices + np.abs(prices) + np.abs(prices).mean())
    for name in terms:
        before = computed.column(name)
        if name in table.names and not np.allclose(
            table.column(name), before, _SAME_TERM, _SAME_TERM * np.abs(before).mean()
        ):
            raise ValueError(
                f"X has a column {name!r} that differs from the price term of that "
                "name. Rename one of them."
            )
        for some in _SUBSETS[: len(table) - 1]:
            if not np.allclose(
                _evaluate(terms, name, frame.iloc[some]), before[some], atol=0
            ):
                raise ValueError(
                    f"The price term {name!r} depends on other rows, as a column less "
                    "its mean does, so it would change with the table. Use a constant "
                    "in place of the mean, or put the centred values in a column of X."
                )
        if (_evaluate(terms, name, dearer) == before).all():
            raise ValueError(
                f"The price term {name!r} does not change with the column {price!r}. "
                "Compute it from the table that the function is given."
            )


def _with_prices(table: Table, price: str, prices: np.ndarray) -> pd.DataFrame:
    return table.frame.assign(**{price: prices})


def _evaluate(terms: PriceTerms, name: str, frame: pd.DataFrame) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            values = terms[name](frame)
        if isinstance(values, pd.Series) and not values.index.equals(frame.index):
            values = values.loc[frame.index]
        column = np.asarray(values, dtype=float)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"The price term {name!r} failed on X ({type(error).__name__}: {error}). "
            "It must take a DataFrame with the columns of X, and return numbers."
        ) from error
    if column.shape != (len(frame),):
        raise ValueError(
            f"The price term {name!r} must return one number for each of the "
            f"{len(frame)} rows; got shape {column.shape}."
        )
    return column
