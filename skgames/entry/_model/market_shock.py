"""Quadrature over the shock that the players of a market have in common.

The integrands are products of the players' distribution functions, times the shock's
density. They are analytic in a strip around the real line, so the error of the
trapezoid rule falls exponentially as its step shrinks. The strip narrows as the scale
of the shock grows, and the step must follow it.

Source: Trefethen and Weideman (2014), "The exponentially convergent trapezoidal rule".
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ..._numerics.quadrature import mid_quantiles


@dataclass(frozen=True)
class MarketShock:
    """Ascending ``nodes`` of a standard logistic or normal shock, and ``weights``."""

    link: str
    nodes: np.ndarray
    weights: np.ndarray

    @classmethod
    def equally_likely(cls, link: str, n_nodes: int) -> Self:
        """Return Koh's rule: the mid-quantiles. One node stands for no shock."""
        quantile = special.logit if link == "logit" else special.ndtri
        weights = np.full(n_nodes, 1 / n_nodes)
        return cls(link, quantile(mid_quantiles(n_nodes)), weights)

    @classmethod
    def trapezoid(cls, link: str, sigma: float, n_players: int, error: float) -> Self:
        """Return a rule good to ``error`` in probability, up to scale ``sigma``."""
        # The step keeps the rule's error, and the width the tails', near exp(-digits).
        digits = -np.log(error)
        if link == "logit":  # the poles nearest to the line have order n_players
            step = 2 * np.pi**2 / (max(sigma, 1.0) * (1.2 * digits + 2 + n_players))
            half_width = digits
        else:  # the integrand is no narrower than a normal of this precision
            precision = 1 + n_players * sigma**2
            step = np.pi * np.sqrt(2 / (digits * precision))
            half_width = np.sqrt(2 * digits)
        n_steps = np.ceil(half_width / step)
        nodes = step * np.arange(-n_steps, n_steps + 1)

        # The weights are the shock's density, scaled to sum to one.
        if link == "logit":
            density = special.expit(nodes) * special.expit(-nodes)
        else:
            density = np.exp(-(nodes**2) / 2)
        return cls(link, nodes, density / density.sum())

    @property
    def deviation(self) -> float:
        """The standard deviation of the nodes."""
        return np.sqrt(self.weights @ self.nodes**2)

    def quantile(self, level: float) -> float:
        """Return the first node at which the weights add up to ``level``."""
        return self.nodes[np.searchsorted(self.weights.cumsum(), level)]
