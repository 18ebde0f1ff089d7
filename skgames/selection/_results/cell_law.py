"""The distribution of an alternative's outcome over a mix of cells and types."""

import numpy as np

from ..._numerics.groups import batches, sum_by
from .._inference.covariance import Influence
from .laws import Atoms


class CellLaw:
    """The observed outcomes of one alternative, reweighted.

    ``offered`` (n, n_types) holds each row's mass in its group's offers; None stands
    for the selected distribution. ``cell_counts`` fixes the mix of the cells.
    """

    def __init__(
        self,
        influence: Influence,
        outcome: np.ndarray,
        offered: np.ndarray | None,
        alternative: int,
        cell_counts: np.ndarray | None,
        latent_type: int | None,
    ) -> None:
        model = influence.solution.model
        sample = model.sample
        totals = sample.totals(model.weights)
        self._influence = influence
        self._outcome = outcome
        self._offered = offered is not None
        self._fixed_cells = cell_counts is not None
        self._chose = sample.choice == alternative

        # The groups mix by their rows that had the offer, or by those that took it.
        self._had_offer = sample.available(alternative)
        had_offer = sample.situations.available[:, alternative]
        group_sizes = np.bincount(model.group, model.sizes * had_offer)
        self._cell_sizes = group_sizes.reshape(-1, sample.n_types).sum(axis=1)
        self._sizes = group_sizes if self._offered else totals[:, alternative]
        shares = self._sizes.reshape(-1, sample.n_types).copy()
        if cell_counts is not None:
            shares *= (cell_counts / self._cell_sizes)[:, None]
        if latent_type is not None:
            shares[:, np.arange(sample.n_types) != latent_type] = 0.0
        self._shares = shares.ravel() / shares.sum()

        # A row's mass is its mass within its group, times the group's share.
        within = offered
        if within is None:
            within = model.weights / totals.ravel()[sample.segment]
        self._within = within * self._chose[:, None]
        self._masses = (self._within * self._shares[sample.group]).sum(axis=1)

    def atoms(self) -> Atoms:
        """Return it as a discrete distribution."""
        return Atoms(self._outcome[self._masses > 0], self._masses[self._masses > 0])

    def mean(self) -> float:
        """Return its mean."""
        return float(np.average(self._outcome, weights=self._masses))

    def covariance(self, points: np.ndarray | None) -> np.ndarray:
        """Return the covariance of its cdf at ``points``, or for None of its mean."""
        values = self._outcome[:, None]
        values = values if points is None else values <= points
        parts = batches(values.shape[1], self._within.size)
        influence = np.hstack([self.influence(values[:, part]) for part in parts])
        return self._influence.covariance(influence)

    def influence(self, values: np.ndarray) -> np.ndarray:
        """Return the influence (n, k) on the means of functions with these values."""
        model = self._influence.solution.model
        sample = model.sample
        group = sample.group
        k = values.shape[1]
        weighted = (self._within[..., None] * values[:, None, :]).reshape(-1, k)
        means = sum_by(group.ravel(), weighted, len(self._shares))

        # A row moves the mean of its own group,
        masses = (self._within * self._shares[group])[..., None]
        within = masses * (values[:, None, :] - means[group])

        # and that group's share, except as far as the mix of the cells is fixed.
        between = self._shares[:, None] * (means - self._shares @ means)
        by_size = (between / self._sizes[:, None])[group]
        by_size *= (self._had_offer if self._offered else self._chose)[:, None, None]
        effect = within / model.weights[..., None] + by_size
        if self._fixed_cells:
            by_cell = between.reshape(-1, sample.n_types, k).sum(axis=1)
            by_row = (by_cell / self._cell_sizes[:, None])[sample.cell]
            effect -= (by_row * self._had_offer[:, None])[:, None]

        # An offered mass is proportional to one over the chance of being chosen.
        by_chosen = -within if self._offered else None
        return self._influence.of_statistics(effect, by_chosen)
