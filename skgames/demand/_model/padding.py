"""Markets filled up to a few sizes, with products that nobody buys.

Few large stacks are quicker than many small ones. The added products have shares that
underflow to zero, so they move no other product's share or margin.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from .markets import Markets
from .shares import ShareModel
from .stack_shares import Ownership
from .supply import SupplyModel

_STACK_OVERHEAD = 5_000  # entries that take as long as Python's calls for a stack
_UNSOLD = 60.0  # how far the log share of padding lies under all others, and under -60


class Padding:
    """The padded ``model`` and ``log_shares``; ``real`` marks the rows of the data."""

    def __init__(self, model: ShareModel, log_shares: np.ndarray) -> None:
        sizes, n_agents = model.markets.sizes, model.weights.shape[1]
        markets = Markets(_rounded_up(sizes, n_agents), n_agents)
        place = np.arange(markets.n_rows) - markets.starts[markets.codes]
        self.real = place < sizes[markets.codes]
        nests = None if model.nests is None else self.fill(model.nests + 1)
        self.model = replace(model, markets=markets, x=self.fill(model.x), nests=nests)
        self._unsold = log_shares.min(initial=-_UNSOLD) - _UNSOLD
        inside, outside = np.split(log_shares, [model.markets.n_rows])
        self.log_shares = np.concatenate([self.fill(inside, self._unsold), outside])

    def fill(self, values: np.ndarray, value: float = 0) -> np.ndarray:
        """Give the added rows a value."""
        filled = np.full((len(self.real), *values.shape[1:]), value, values.dtype)
        filled[self.real] = values
        return filled

    def start(self, delta: np.ndarray | None) -> np.ndarray | None:
        """Extend the start of an inversion, if there is one."""
        return None if delta is None else self.fill(delta, self._unsold)

    def supply(self, supply: SupplyModel) -> SupplyModel:
        """Extend the supply side, with no weight on an added product's profit.

        Such a product copies its market's last slope in the price, to have a margin.
        """
        by_market = chain(*(zip(o.matrix, o.firms, strict=True) for o in supply.owners))
        owners = []
        for _, markets, size in self.model.markets.stacks:
            matrices = np.zeros((markets.stop - markets.start, size, size))
            firms = np.empty(matrices.shape[:2], int)
            for t, (matrix, codes) in zip(range(len(firms)), by_market, strict=False):
                n = len(codes)
                matrices[t, :n, :n] = matrix
                firms[t, :n], firms[t, n:] = codes, codes[0]
            owners.append(Ownership(matrices, firms))
        by_price = supply.by_price[np.cumsum(self.real) - 1]
        return replace(supply, by_price=by_price, owners=owners, real=self.real)


def _rounded_up(sizes: np.ndarray, n_agents: int) -> np.ndarray:
    """Round sorted sizes up to larger ones, where that costs less than a stack."""
    values, which, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    for k in reversed(range(len(values) - 1)):
        larger = values[k + 1]
        if counts[k] * (larger - values[k]) * max(larger, n_agents) <= _STACK_OVERHEAD:
            values[k] = larger
    return values[which]
