"""The supply side: marginal costs that make the observed prices a Bertrand equilibrium.

Costs ``c``, or their logarithms, are ``w' gamma + omega`` (Berry, Levinsohn and Pakes,
1995). They are the prices less the margins that demand implies, so ``omega`` depends on
the price coefficients and on all nonlinear parameters.
"""

from dataclasses import dataclass, replace
from types import EllipsisType

import numpy as np

from .markets import join_rows
from .ownership import Ownership
from .pricing import Margins
from .shares import Shares
from .substitution import responses


@dataclass(frozen=True)
class SupplyModel:
    """Everything but the parameters that the cost shocks depend on."""

    prices: np.ndarray
    by_price: np.ndarray  # as ``PriceDesign.slopes`` gives it
    owners: list[Ownership]
    w: np.ndarray  # (n_rows, n_gamma), in the user's units
    log: bool
    min_cost: float  # a lower implied cost is raised to this
    real: np.ndarray | EllipsisType = ...  # the rows of ``by_price`` that have a price

    @property
    def priced(self) -> np.ndarray:
        """Which columns of ``by_price`` involve the price."""
        return np.count_nonzero(self.by_price, axis=0) > 0

    def in_single_precision(self) -> "SupplyModel":
        """Return the model for shares in ``float32``."""
        owners = [owner.in_single_precision() for owner in self.owners]
        return replace(self, by_price=self.by_price.astype(np.float32), owners=owners)


class Costs:
    """The implied costs at some parameters, with ``beta`` in the user's units."""

    def __init__(
        self, supply: SupplyModel, shares: Shares, beta: np.ndarray, sigma: np.ndarray
    ) -> None:
        self._supply = supply
        dtype = shares.accuracy.dtype
        stacks = responses(
            shares, supply.by_price, beta.astype(dtype), sigma.astype(dtype)
        )
        self._margins = list(map(Margins, stacks, supply.owners))
        self.margins = join_rows(m.values for m in self._margins)[supply.real, 0]
        self.values = np.maximum(supply.prices - self.margins, supply.min_cost)
        self.transformed = np.log(self.values) if supply.log else self.values

    @property
    def are_positive(self) -> bool:
        """Whether every margin is below its price."""
        return bool((self.margins < self._supply.prices).all())

    @property
    def any_floored(self) -> bool:
        """Whether a cost has been raised to the floor."""
        return bool((self.values == self._supply.min_cost).any())

    @property
    def are_mostly_ordinary(self) -> bool:
        """Whether most costs lie between the floor and the price."""
        supply = self._supply
        ordinary = (supply.min_cost < self.values) & (self.values < supply.prices)
        return bool(ordinary.mean() > 0.5)

    def jacobian(self) -> np.ndarray:
        """Differentiate ``transformed`` in ``(beta, sigma)``, at fixed shares."""
        supply = self._supply

        # A cost falls one for one with its margin, unless it is on the floor.
        by_margin = np.where(self.values > supply.min_cost, -1.0, 0.0)
        if supply.log:
            by_margin /= self.values
        margins = join_rows(m.jacobian(supply.by_price) for m in self._margins)
        return by_margin[:, None] * margins[supply.real]
