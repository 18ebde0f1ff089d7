"""Which of the fitted rows a later table's rows are.

Rows are matched within markets, by their product ids if there are any. Otherwise there
are two candidates: the index labels, and the columns whose values are all found among
the fitted ones. The one under which more columns agree is taken. A counterfactual may
have changed the other columns.
"""

from functools import reduce

import numpy as np
import pandas as pd

from ..._input import Table
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning
from .specification import Specification


def match_rows(specification: Specification, fitted: Table, table: Table) -> np.ndarray:
    """Return the position of each row of ``table`` in ``fitted``, or else raise."""
    n_fitted = len(fitted)
    market = specification.market
    if table.frame.equals(fitted.frame):
        return np.arange(n_fitted)

    def codes(name: str) -> np.ndarray:
        return _codes(fitted.frame[name], table.frame[name])

    markets = np.zeros(n_fitted + len(table), int) if market is None else codes(market)
    if market is not None and specification.product is not None:
        matches = _look_up(_combine(markets, codes(specification.product)), n_fitted)
        return _complete(matches, table, "product")

    columns = [codes(name) for name in table.names if name != market]

    def agreeing(matches: np.ndarray) -> list[np.ndarray]:
        complete = (matches >= 0).all()
        return [c for c in columns if complete and (c[matches] == c[n_fitted:]).all()]

    # Of the two candidates, take the one under which more columns agree.
    labels = _combine(
        markets, _codes(*(t.index.to_flat_index() for t in (fitted, table)))
    )
    by_label = _look_up(labels, n_fitted)
    by_content = _by_content(markets, columns, n_fitted)
    matches = max(by_label, by_content, key=lambda matches: len(agreeing(matches)))

    # A match is ambiguous if those columns fit another fitted row as well.
    key = reduce(
        _combine, agreeing(_complete(matches, table, "content or index")), markets
    )
    ambiguous = _repeated(key, n_fitted)[matches]
    if matches is by_content:
        _complete(np.where(ambiguous, -1, matches), table, "content")
    twins = np.bincount(matches)[matches] > 1
    if market is not None and twins.any():
        warn(
            f"One fitted product matches several rows of a market ({table.rows(twins)} "
            "of X), and all get its demand shock. If one is a new product, give the "
            "shocks as an array in xi.",
            AmbiguousInputWarning,
        )
    if matches is by_content:
        return matches
    positional = table.index.equals(pd.RangeIndex(len(table)))
    if (ambiguous & (positional | _repeated(labels, n_fitted)[matches])).any():
        warn(
            "Neither the columns of X nor its index tell which fitted row each of its "
            "rows is, so they get the fitted shocks in the order in which they come. "
            "That is wrong if they were reordered. Name the column of product ids in "
            "product, or give the shocks as an array in xi.",
            AmbiguousInputWarning,
        )
    return matches


def _by_content(
    markets: np.ndarray, columns: list[np.ndarray], n_fitted: int
) -> np.ndarray:
    """Match on the most varied columns that leave every row a fitted counterpart."""
    key = markets
    matches = np.full(len(markets) - n_fitted, -1)
    for column in sorted(columns, key=lambda column: -column[:n_fitted].max()):
        finer = _combine(key, column)
        trial = _look_up(finer, n_fitted)
        if (trial >= 0).all():
            key = finer
            matches = trial
    return matches


def _look_up(key: np.ndarray, n_fitted: int) -> np.ndarray:
    """Find later rows among the fitted ones; equal keys pair off in their order."""
    old = key[:n_fitted]
    new = key[n_fitted:]
    if _repeated(key, n_fitted).any():
        ranks = [pd.Series(part).groupby(part).cumcount() for part in (old, new)]
        old, new = np.split(_combine(key, np.concatenate(ranks)), [n_fitted])
    return pd.Index(old).get_indexer(new)


def _repeated(key: np.ndarray, n_fitted: int) -> np.ndarray:
    """Mark the fitted rows whose key another fitted row has too."""
    return np.bincount(key[:n_fitted])[key[:n_fitted]] > 1


def _codes(old: pd.Series | pd.Index, new: pd.Series | pd.Index) -> np.ndarray:
    """Number the values of a column in both tables, the fitted rows first."""
    kind = None if old.dtype == new.dtype else object
    values = np.concatenate([old.to_numpy(dtype=kind), new.to_numpy(dtype=kind)])
    try:
        return pd.factorize(values, use_na_sentinel=False)[0]
    except TypeError:  # cells such as lists, in a column that the model does not use
        return np.zeros(len(values), int)


def _combine(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return pd.factorize(first * (second.max() + 1) + second)[0]


def _complete(matches: np.ndarray, table: Table, by: str) -> np.ndarray:
    if (matches < 0).any():
        raise ValueError(
            f"xi='fitted' finds no fitted shock for {table.rows(matches < 0)} of X, "
            f"matching rows by market and {by}. Use xi='zero' for new markets, or give "
            "the shocks as an array, with zeros for new products. If these rows were "
            "fitted, name the column of product ids in product."
        )
    return matches
