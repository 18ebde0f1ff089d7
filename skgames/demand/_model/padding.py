"""Markets filled up to a few sizes, with products that nobody buys.

Few large stacks are quicker than many small ones. The added products have shares that
underflow to zero, so they move no other product's share or margin.
"""

from dataclasses import replace

import numpy as np

from .accuracy import Accuracy
from .markets import Markets
from .ownership import Ownership
from .share_model import ShareModel
from .shares import Shares
from .supply import SupplyModel

# Speed only: the entries of an array that take as long as Python's calls for a stack.
_STACK_OVERHEAD = 5_000

# How far the log share of padding lies under all others, and under -60.
_UNSOLD = 60.0


class Padding:
    """The padded ``model`` and ``log_shares``; ``real`` marks the rows of the data."""

    def __init__(self, model: ShareModel, log_shares: np.ndarray) -> None:
        # The added products come last in each market.
        sizes = model.markets.sizes
        n_agents = model.weights.shape[1]
        markets = model.markets  # a survey's functions are laid out for these
        if not model.is_surveyed:
            markets = Markets(_rounded_up(sizes, n_agents), n_agents)
        place = np.arange(markets.n_rows) - markets.starts[markets.codes]
        self.real = place < sizes[markets.codes]

        # They have no characteristics, and form a nest of their own.
        self.model = replace(
            model,
            markets=markets,
            x=self.fill(model.x),
            nests=self._fill_codes(model.nests),
            subnests=self._fill_codes(model.subnests),
            pair_data={p: self.fill(data) for p, data in model.pair_data.items()},
        )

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

    def invert(
        self,
        sigma: np.ndarray,
        accuracy: Accuracy,
        start: np.ndarray | None = None,
        nearby: Shares | None = None,
    ) -> Shares | None:
        """Invert the padded shares, from a padded ``start``; None if that fails."""
        return self.model.invert(self.log_shares, sigma, start, nearby, accuracy)

    def supply(self, supply: SupplyModel) -> SupplyModel:
        """Extend the supply side, with no weight on an added product's profit."""
        matrices = [matrix for stack in supply.owners for matrix in stack.matrix]
        firms = [codes for stack in supply.owners for codes in stack.firms]
        owners = [
            _padded_ownership(matrices[markets], firms[markets], size)
            for _, markets, size in self.model.markets.stacks
        ]

        # To have a margin, an added product copies its market's last slope in price.
        last_real = np.cumsum(self.real) - 1
        by_price = supply.by_price[last_real]
        return replace(supply, by_price=by_price, owners=owners, real=self.real)

    def _fill_codes(self, codes: np.ndarray | None) -> np.ndarray | None:
        return None if codes is None else self.fill(codes + 1)


def _padded_ownership(
    matrices: list[np.ndarray], firms: list[np.ndarray], size: int
) -> Ownership:
    """Stack some markets' ownership; the first firm gets the added products."""
    padded = np.zeros((len(firms), size, size))
    padded_firms = np.empty((len(firms), size), int)
    for t, codes in enumerate(firms):
        n_real = len(codes)
        padded[t, :n_real, :n_real] = matrices[t]
        padded_firms[t, :n_real] = codes
        padded_firms[t, n_real:] = codes[0]
    return Ownership(padded, padded_firms)


def _rounded_up(sizes: np.ndarray, n_agents: int) -> np.ndarray:
    """Round sorted sizes up to larger ones, where that costs less than a stack."""
    values, which, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    for k in reversed(range(len(values) - 1)):
        larger = values[k + 1]
        added_entries = counts[k] * (larger - values[k]) * max(larger, n_agents)
        if added_entries <= _STACK_OVERHEAD:
            values[k] = larger
    return values[which]
