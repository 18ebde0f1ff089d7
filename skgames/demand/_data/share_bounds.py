"""Simultaneous confidence bounds on the true shares (Proposition 1).

Each of T markets may err with probability ``1 - (1 - alpha) ** (1 / T)``, which is
split evenly over the two sides of each of its alternatives.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.tolerances import TINY
from ...inference._multinomial import clopper_pearson, sidak
from .._model.markets import Markets

KINDS = ("binomial", "hoeffding", "exact")


@dataclass(frozen=True)
class LogBounds:
    """Bounds on the log shares of all alternatives; infinite where there is none."""

    lower: np.ndarray
    upper: np.ndarray

    @cached_property
    def width(self) -> np.ndarray:
        """The unit in which the distance to a bound is measured."""
        width = np.minimum(np.minimum(self.upper, 0.0) - self.lower, 1.0)
        return np.where(width > 0, width, 1.0)

    def margin(self, log_shares: np.ndarray) -> np.ndarray:
        """Return the distance to the nearer bound; negative outside the bounds."""
        return np.minimum(log_shares - self.lower, self.upper - log_shares) / self.width


@dataclass(frozen=True)
class ShareBounds:
    """Bounds on the shares of all alternatives, which all hold with ``1 - alpha``."""

    markets: Markets
    counts: np.ndarray
    kind: str
    alpha: float

    @cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds."""
        markets = self.markets
        counts = self.counts
        consumers = markets.spread(
            markets.total(counts[: markets.n_rows]) + counts[markets.n_rows :]
        )
        shares = counts / consumers
        if self.kind == "exact":
            return shares, shares
        # A lone product's bounds are also those of the outside good.
        n_bounded = np.where(markets.sizes > 1, markets.sizes + 1, 1)
        tail = markets.spread(sidak(self.alpha, markets.n_markets) / n_bounded / 2)
        if self.kind == "binomial":
            return clopper_pearson(counts, consumers, tail)
        radius = np.sqrt(-np.log(tail) / (2 * consumers))
        return np.maximum(shares - radius, 0.0), np.minimum(shares + radius, 1.0)

    @cached_property
    def log(self) -> LogBounds:
        """Their logarithms, without the bounds that others imply."""
        markets = self.markets
        (lower, upper) = self.ends
        # The inside shares fix the outside one if they are exact or there is one.
        implied = (markets.sizes == 1) | (lower == upper)[markets.n_rows :]
        needed = np.concatenate([np.ones(markets.n_rows, dtype=bool), ~implied])
        low = np.full(len(lower), -np.inf)
        high = np.full(len(lower), np.inf)
        np.log(lower, out=low, where=needed & (lower > TINY))
        np.log(upper, out=high, where=needed & (upper < 1))
        return LogBounds(low, high)
