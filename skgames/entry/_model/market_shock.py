"""Quadrature over the shock that the players of a market have in common.

The integrands are products of the players' distribution functions, times the shock's
density. They are analytic in a strip around the real line, so the error of the
trapezoid rule falls exponentially as its step shrinks. The strip narrows as the scale
of the shock grows, and the step must follow it.

Source: Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy import special

from ..._numerics.quadrature import mid_quantiles

SHOCK_DEVIATION = {"logit": np.pi / np.sqrt(3), "probit": 1.0}
# At this sigma the players' total shocks have a correlation of 0.99. Data that do not
# reject it are taken not to bound sigma at all.
LARGEST_SIGMA = 10.0
# At a large sigma, only the shock's tails explain an unlikely market. A ladder's rules
# leave out no more of them than this, so that its rungs agree on such a market.
_TAIL = 1e-7

_RUNG_RATIO = np.sqrt(2)  # between the scales of a ladder; it changes only the speed


def shock_quantile(link: str, levels: np.ndarray) -> np.ndarray:
    """Return the quantiles of the standard logistic or normal shock."""
    return special.logit(levels) if link == "logit" else special.ndtri(levels)


def shock_density(link: str, values: np.ndarray) -> np.ndarray:
    """Return the density of the standard logistic or normal shock."""
    if link == "logit":
        return special.expit(values) * special.expit(-values)
    return np.exp(-(values**2) / 2) / np.sqrt(2 * np.pi)


def search_ceiling(lower: float, upper: float) -> float:
    """Return where searches in sigma stop; inf if its own upper bound stops them."""
    return max(LARGEST_SIGMA, 2 * lower) if np.isinf(upper) else np.inf


@dataclass(frozen=True)
class MarketShock:
    """Ascending ``nodes`` of a standard logistic or normal shock, and ``weights``."""

    link: str
    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def equally_likely(cls, link: str, n_nodes: int) -> Self:
        """Return Koh's rule: the mid-quantiles. One node stands for no shock."""
        weights = np.full(n_nodes, 1 / n_nodes)
        return cls(link, shock_quantile(link, mid_quantiles(n_nodes)), weights)

    @classmethod
    def trapezoid(
        cls, link: str, sigma: float, n_players: int, error: float, tail: float = 1.0
    ) -> Self:
        """Return a rule good to ``error`` in probability, up to scale ``sigma``.

        The nodes leave out about ``error`` of the shock, or ``tail`` if that is less.
        """
        digits = -np.log(error)
        tail_digits = -np.log(min(error, tail))
        if link == "logit":  # the poles nearest to the line have order n_players
            step = 2 * np.pi**2 / (max(sigma, 1.0) * (1.2 * digits + 2 + n_players))
            half_width = tail_digits
        else:  # the integrand is no narrower than a normal of this precision
            precision = 1 + n_players * sigma**2
            step = np.pi * np.sqrt(2 / (digits * precision))
            half_width = np.sqrt(2 * tail_digits)
        n_steps = np.ceil(half_width / step)
        nodes = step * np.arange(-n_steps, n_steps + 1)
        density = shock_density(link, nodes)
        return cls(link, nodes, density / density.sum())

    @property
    def deviation(self) -> float:
        """The standard deviation of the nodes."""
        return np.sqrt(self.weights @ self.nodes**2)

    def quantile(self, level: float) -> float:
        """Return the first node at which the weights add up to ``level``."""
        return self.nodes[np.searchsorted(self.weights.cumsum(), level)]


@dataclass(frozen=True)
class ShockLadder:
    """Trapezoid rules for a rising series of scales, to follow an estimated sigma.

    A search pays for fine nodes only while it is at a large sigma.
    """

    link: str
    n_players: int
    error: float
    first_rung: float
    ceiling: float

    def at(self, sigma: float) -> MarketShock:
        """Return the rule of the lowest rung that is at least ``sigma``."""
        ratio = max(sigma / self.first_rung, 1.0)
        rung = self.first_rung * _RUNG_RATIO ** np.ceil(
            np.log(ratio) / np.log(_RUNG_RATIO)
        )
        scale = min(rung, max(self.ceiling, sigma))
        return _trapezoid(self.link, scale, self.n_players, self.error, _TAIL)


_trapezoid = lru_cache(maxsize=64)(MarketShock.trapezoid)
