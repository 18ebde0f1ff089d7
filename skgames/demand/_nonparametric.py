"""Nonparametric bounds on demand at new prices (the paper's Appendix A.4).

A consumer with valuations ``v`` buys the product with the largest ``v_j - p_j``, or
nothing if all are negative. The distribution of ``v`` is left free, but is the same
in every market. All that matters about ``v`` is the choice it leads to at each
observed and new price vector. Those patterns of choice are the cells of the minimal
relevant partition of Tebaldi, Torgovitsky and Yang (2019), and shares are linear in
the cells' masses.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, sparse

from .._input import (
    ParamValues,
    TableLike,
    check_number,
    check_option,
    check_size,
    read_table,
)
from ._data.share_bounds import KINDS, ShareBounds
from ._model.markets import Markets

_MAX_ENTRIES = 5_000_000
_INFEASIBLE = 2  # the status of scipy's milp
_TIE = 1e-10  # prices closer than this share of their range are equal


def nonparametric_bounds(
    prices: TableLike,
    counts: TableLike,
    market_size: ArrayLike,
    new_prices: ParamValues,
    *,
    weights: ParamValues | None = None,
    share_bounds: str = "hoeffding",
    alpha: float = 0.1,
) -> pd.DataFrame:
    """Bound the shares at new prices without a model of tastes.

    Utility is only assumed to be a valuation less the price, with valuations that
    have one distribution in all markets, so prices must be exogenous. The bounds are
    two linear programs over the distributions that keep every share within its
    confidence bounds (Lieber and Wiemann, 2022, Appendix A.4). They hold all at once
    with probability at least ``1 - alpha``.

    Parameters
    ----------
    prices : DataFrame or array-like of shape (n_markets, n_products)
        The prices; every product is on offer in every market.
    counts : DataFrame or array-like of shape (n_markets, n_products)
        The units sold.
    market_size : int or array-like of shape (n_markets,)
        The number of consumers, non-buyers included.
    new_prices : Series or array-like of shape (n_products,)
        The prices at which demand is bounded.
    weights : Series or array-like of shape (n_products,), default=None
        If given, bound the weighted sum of the shares: ones give total demand, and
        ``new_prices`` the revenue from a consumer.
    share_bounds : {"hoeffding", "binomial", "exact"}, default="hoeffding"
        The bounds on the true shares. All three are linear in the masses; the
        binomial ones are narrower than Hoeffding's.
    alpha : float, default=0.1
        The probability that some true share is outside its bounds.

    Returns
    -------
    DataFrame
        Columns ``lower`` and ``upper``, with a row for each product or, with
        ``weights``, one row ``"total"``.

    Raises
    ------
    ValueError
        If no distribution fits the shares, which rejects the model, or if the
        partition is too large.

    Examples
    --------
    With one product, demand at a price lies between that at its neighbours.

    >>> from skgames.demand import nonparametric_bounds
    >>> prices, counts = [[1.0], [3.0]], [[600], [200]]
    >>> nonparametric_bounds(prices, counts, 1000, [2.0], share_bounds="exact")
       lower  upper
    0    0.2    0.6
    """
    check_option(share_bounds, "share_bounds", KINDS)
    check_number(alpha, "alpha", 0, 1, closed="neither")
    table = read_table(prices, "prices")
    labels = (
        table.names if hasattr(prices, "columns") else list(range(len(table.names)))
    )
    observed = table.numeric(table.names)
    sales = _read_sales(prices, counts, market_size, observed.shape)
    vectors = np.vstack([observed, _by_product(new_prices, labels, "new_prices")])
    patterns = choice_patterns(vectors)
    lower, upper = _limits(sales, share_bounds, alpha)

    # An observed share is the mass of the cells that choose that product there.
    n_cells = len(patterns)
    width = sales.shape[1]
    rows = (patterns[:, :-1] + width * np.arange(len(observed))).ravel()
    shares = sparse.csr_array(
        (np.ones(len(rows)), (rows, np.repeat(np.arange(n_cells), len(observed)))),
        shape=(sales.size, n_cells),
    )
    constraints = [
        optimize.LinearConstraint(shares, lower.ravel(), upper.ravel()),
        optimize.LinearConstraint(np.ones(n_cells), 1.0, 1.0),
    ]

    # So is a share at the new prices. Minimize and maximize each over the masses.
    targets = np.eye(len(labels))
    if weights is not None:
        targets = _by_product(weights, labels, "weights")[None]
        labels = ["total"]
    ends = [
        [sign * _least(sign * value, constraints) + 0.0 for sign in (1.0, -1.0)]
        for value in np.pad(targets, ((0, 0), (0, 1)))[:, patterns[:, -1]]
    ]
    return pd.DataFrame(ends, index=labels, columns=["lower", "upper"])


def choice_patterns(prices: np.ndarray) -> np.ndarray:
    """Return the patterns of choice that some open set of valuations leads to.

    ``prices`` has shape (n_vectors, n_products), and the result (n_cells, n_vectors);
    the outside good is numbered last. A cell is a system of bounds on differences,
    ``v_k - v_j < gaps[j, k]``, which is kept closed under shortest paths.
    """
    prices = np.pad(prices, ((0, 0), (0, 1)))
    n_vectors, width = prices.shape
    tie = _TIE * np.ptp(prices)
    gaps = np.where(np.eye(width), 0.0, np.inf)[None]
    patterns = np.empty((1, 0), dtype=np.int32)
    for vector in prices:
        # Choosing j means v_k - v_j < p_k - p_j for every k.
        edges = vector - vector[:, None]
        cycles = edges + gaps.mT + np.diag(np.full(width, np.inf))
        cell, choice = np.nonzero((cycles > tie).all(axis=2))
        check_size(
            len(cell) * (width**2 + n_vectors),
            _MAX_ENTRIES,
            "or more entries in its partition of valuations",
            "The partition grows as the number of price vectors to the power of the "
            "number of products: use the markets nearest to new_prices, or round "
            "prices and pool markets.",
        )

        # Add those bounds to each cell that can meet them, and close the paths again.
        gaps = gaps[cell]
        onward = (edges[choice][:, :, None] + gaps).min(axis=1)
        to_choice = gaps[np.arange(len(cell)), :, choice]
        gaps = np.minimum(gaps, to_choice[:, :, None] + onward[:, None, :])
        patterns = np.column_stack([patterns[cell], choice.astype(np.int32)])
    return patterns


def _read_sales(
    prices: TableLike, counts: TableLike, market_size: ArrayLike, shape: tuple[int, ...]
) -> np.ndarray:
    """Return the counts of all alternatives, with the outside good last."""
    axes = prices.axes if isinstance(prices, pd.DataFrame) else []
    for other in (counts, market_size):
        if isinstance(other, pd.DataFrame | pd.Series):
            pairs = zip(axes, other.axes, strict=False)
            if not all(ours.equals(theirs) for ours, theirs in pairs):
                raise ValueError(
                    "prices, counts and market_size must have the same index, and the "
                    "first two the same columns. Align them with reindex."
                )
    table = read_table(counts, "counts")
    sizes = np.asarray(market_size, dtype=float)
    sold = table.numeric(table.names)
    if sold.shape != shape or sizes.shape not in ((), shape[:1]):
        raise ValueError(
            f"prices has shape {shape}, so counts must too, and market_size must be "
            f"one number or {shape[0]}; got {sold.shape} and {sizes.shape}."
        )
    sales = np.column_stack([sold, sizes - sold.sum(axis=1)])
    valid = np.isfinite(sales) & (sales >= 0) & (sales == np.round(sales))
    wrong = ~valid.all(axis=1) | (sizes < 1)
    if wrong.any():
        raise ValueError(
            "counts must be non-negative whole numbers that add up to at most a "
            f"positive market_size, but are not in {table.rows(wrong)}."
        )
    return sales


def _by_product(values: ParamValues, labels: list, name: str) -> np.ndarray:
    if isinstance(values, dict | pd.Series):
        by_name = {str(key): value for key, value in values.items()}
        values = [by_name.get(str(label), np.nan) for label in labels]
    vector = np.asarray(values, dtype=float)
    if vector.shape != (len(labels),) or not np.isfinite(vector).all():
        raise ValueError(f"{name} must hold a finite number for each of {labels}.")
    return vector


def _limits(sales: np.ndarray, kind: str, alpha: float) -> list[np.ndarray]:
    markets = Markets(np.full(len(sales), sales.shape[1] - 1))
    counts = np.append(sales[:, :-1], sales[:, -1])
    ends = ShareBounds(markets, counts, kind, alpha).ends
    return [np.vstack(markets.split(end)) for end in ends]


def _least(value: np.ndarray, constraints: list[optimize.LinearConstraint]) -> float:
    result = optimize.milp(value, constraints=constraints)  # no integers: HiGHS's LP
    if result.status == _INFEASIBLE:
        raise ValueError(
            "No distribution of valuations gives shares within these bounds, so the "
            "data reject the model: prices may be endogenous, or markets may differ. "
            "With share_bounds='exact', sampling error alone can do this."
        )
    if not result.success:
        raise RuntimeError(f"The linear program was not solved: {result.message}")
    return float(result.fun)
