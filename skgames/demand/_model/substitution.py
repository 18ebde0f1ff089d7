"""Demand as a function of prices: substitution between products, and surplus.

The price may enter utility through any terms, so the slope of utility in the price
differs by product and by agent.

Surplus is the mean of a consumer's greatest willingness to pay less the price. A
consumer still buys when all prices rise by ``t`` exactly if that exceeds ``t``, so it
is the integral over ``t`` of total demand. Where an agent's slope is one constant, that
is the inclusive value over the slope. Elsewhere it is found by the trapezoid rule in
``u``, with ``log t = u + sinh(u) / 8``, until demand is negligible.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .markets import Stack, diagonal_view
from .share_model import ShareModel
from .shares import Shares
from .stack_shares import StackShares

_SAME_SLOPE = 1e-9  # relative; above the error of a numerical derivative

# The trapezoid rule for surplus.
_STEP = 0.2  # in u
_GRID = np.arange(-5.0, 7.5, _STEP)  # price rises from 1e-6 to 1e+50 units of utility
_NEGLIGIBLE = 1e-10  # a step's share of the integral so far
_TRUNCATED = 1e-3  # the same share, where demand stops falling


class PriceDesign(Protocol):
    """The characteristics as functions of the price.

    Both methods return a column for each linear term, and then one for each term of the
    random coefficients. Those that do not involve the price are zero.
    """

    def values(self, prices: np.ndarray) -> np.ndarray:
        """Return the characteristics at these prices."""

    def slopes(self, prices: np.ndarray) -> np.ndarray:
        """Return their derivatives in the price."""


class Responses(NamedTuple):
    """How one stack's shares answer prices."""

    stack: Stack
    shares: StackShares
    slopes: np.ndarray  # (T, J, I): of each agent's utility in the product's price
    weighted: np.ndarray  # (T, J, I): times the agent's part among the buyers

    @property
    def own(self) -> np.ndarray:
        """With ``cross``: ``d s_k / d p_j = s_j (own_j [j = k] - cross_jk)``."""
        return self.shares.scale * self.weighted.sum(axis=2)

    @property
    def cross(self) -> np.ndarray:
        """See ``own``."""
        return self.shares.cross(self.weighted)


def responses(
    shares: Shares, by_price: np.ndarray, beta: np.ndarray, sigma: np.ndarray
) -> Iterator[Responses]:
    """Yield the responses of each stack, given ``PriceDesign.slopes``."""
    # The slope of utility in the price is mean_j + sum_p random_jp a_ip.
    linear, random = np.hsplit(by_price, [len(beta)])
    mean = linear @ beta
    for stack, part in zip(shares.markets.stacks, shares.stacks, strict=True):
        loadings = part.consumers.loadings(sigma)
        slopes = part.consumers.combine(stack.take(random) * loadings)
        slopes += stack.take(mean)[:, :, None]
        yield Responses(stack, part, slopes, part.buyers[:, :-1] * slopes)


@dataclass(frozen=True)
class Demand:
    """Demand as a function of one characteristic, which we call the price."""

    model: ShareModel
    delta: np.ndarray
    beta: np.ndarray
    sigma: np.ndarray
    prices: np.ndarray
    design: PriceDesign

    @cached_property
    def evaluated(self) -> Shares:
        """The model at these prices."""
        return self.model.shares(self.delta, self.sigma)

    @property
    def shares(self) -> np.ndarray:
        """The shares of the rows."""
        return np.exp(self.evaluated.log[: len(self.delta)])

    @cached_property
    def responses(self) -> list[Responses]:
        """How the shares of each stack answer prices."""
        by_price = self.design.slopes(self.prices)
        return list(responses(self.evaluated, by_price, self.beta, self.sigma))

    @property
    def unit(self) -> float:
        """A change in prices that moves utility by about one."""
        return 1 / float(np.mean([np.abs(r.slopes).mean() for r in self.responses]))

    def rising(self) -> float:
        """Return the share of consumers and rows whose utility rises with the price."""
        weights = self.model.weights / self.model.weights.sum(axis=1, keepdims=True)
        parts = [
            (r.slopes >= 0) @ weights[r.stack.markets, :, None] for r in self.responses
        ]
        return float(sum(part.sum() for part in parts) / len(self.delta))

    def at(self, prices: np.ndarray) -> "Demand":
        """Return the demand at other prices."""
        moved = self.design.values(prices) - self._values
        linear, random = np.hsplit(moved, [len(self.beta)])
        model = replace(self.model, x=self.model.x + random)
        return replace(
            self, model=model, delta=self.delta + linear @ self.beta, prices=prices
        )

    def elasticities(self) -> list[np.ndarray]:
        """Return stacks whose (j, k) entry is that of share j to price k."""
        stacks = []
        for r in self.responses:
            # d log s_j / d p_k = own_j [j = k] - sum_i buyers_ji K_jki slopes_ki
            matrix = -r.shares.cross(r.shares.buyers[:, :-1], r.slopes)
            diagonal_view(matrix)[...] += r.own
            stacks.append(matrix * r.stack.take(self.prices)[:, None])
        return stacks

    def diversion_ratios(self) -> list[np.ndarray]:
        """Return stacks of the diversion from j to k; to the outside good if k = j."""
        stacks = []
        for r in self.responses:
            # The ratio is -(d s_k / d p_j) / (d s_j / d p_j).
            ratios = r.cross
            diagonal = diagonal_view(ratios)
            ratios /= (r.own - diagonal)[:, :, None]

            # What no other product gains goes to the outside good.
            diagonal += 1 - ratios.sum(axis=2)
            stacks.append(ratios)
        return stacks

    def surplus(self) -> np.ndarray:
        """Return a consumer's mean surplus in each market; inf if it has no limit."""
        if not self._has_constant_slopes():
            return self._area_under_demand()
        weights = self.model.weights
        values = np.concatenate([s.inclusive_value for s in self.evaluated.stacks])
        slopes = np.concatenate([r.slopes[:, 0] for r in self.responses])
        slopes = np.where(weights > 0, slopes, 1.0)  # padding may have a slope of zero
        return -(weights * values / slopes).sum(axis=1)

    def _has_constant_slopes(self) -> bool:
        """Tell whether each agent has one slope, for all products and prices."""
        dearer = self.at(self.prices + self.unit)
        for here, there in zip(self.responses, dearer.responses, strict=True):
            first = here.slopes[:, :1]
            for slopes in (here.slopes, there.slopes):
                if not np.allclose(slopes, first, rtol=_SAME_SLOPE, atol=0):
                    return False
        return True

    def _area_under_demand(self) -> np.ndarray:
        """Integrate each market's total demand over a common rise in prices."""
        total = self.model.markets.total
        rises = self.unit * np.exp(_GRID + np.sinh(_GRID) / 8)
        widths = _STEP * rises * (1 + np.cosh(_GRID) / 8)
        sold = total(self.shares)
        area = np.zeros_like(sold)
        last_strip = np.zeros_like(sold)
        is_active = sold > 0
        for rise, width in zip(rises, widths, strict=True):
            with np.errstate(all="ignore"):
                sold_now = total(self.at(self.prices + rise).shares)

            # A market is done once its demand stops falling, or adds nothing more.
            is_active &= sold_now <= sold * (1 + _SAME_SLOPE)
            sold = sold_now
            last_strip = np.where(is_active, sold * width, last_strip)
            area += is_active * last_strip
            is_active &= last_strip > _NEGLIGIBLE * area
            if not is_active.any():
                break
        return np.where(last_strip > _TRUNCATED * area, np.inf, area)

    @cached_property
    def _values(self) -> np.ndarray:
        return self.design.values(self.prices)
