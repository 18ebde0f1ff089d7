"""All that is kept of a fit, and the sets and predictions that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Actions, ParamValues, Table, as_vector, check_number
from ...inference import ConfidenceSet, ParameterSet
from ...inference._multinomial import MULTINOMIAL_METHODS, multinomial_region
from .._data.sample import count_outcomes, outcome_index
from .._data.specification import Specification
from .._estimation.cell_fit import CellFit, Solution
from .._estimation.fits import Fits
from .._estimation.market_fit import MarketFit, MarketSolution
from .._inference import likelihood_ratio, regions
from .._inference.likelihood_intervals import LikelihoodIntervals
from .._inference.profile_search import MarketRegion
from .._inference.universal import UniversalRegion
from .._model.game import list_outcomes, number_outcomes
from .._model.model import Model, equilibrium_sets
from .._model.small_subset_inequalities import connected_subsets
from .counterfactual import Region, entry_bounds, mean_bounds, outcome_bounds

BY_MARKET = ("likelihood", "universal")
CONF_METHODS = ("auto", *BY_MARKET, *MULTINOMIAL_METHODS, "profile")
_ROUNDING = 1e-14  # a smaller criterion is reported as zero


@dataclass(frozen=True)
class Fitted:
    """The ``fit`` behind the estimate, and the ``test`` of its model.

    ``conf_method`` is what the user asked for, and ``method`` what serves. ``fits``
    gives the fit that a confidence set of any other method needs.
    """

    fit: CellFit | MarketFit
    test: likelihood_ratio.SpecificationTest
    method: str
    conf_method: str
    fits: Fits

    @property
    def specification(self) -> Specification:
        return self.fit.specification

    @property
    def actions(self) -> Actions:
        return self.fit.sample.actions

    @property
    def solution(self) -> Solution | MarketSolution:
        return self.fit.solution

    @property
    def params(self) -> pd.Series:
        theta = self.fit.model.coordinates.to_params(self.solution.z)
        return pd.Series(theta, self.specification.names)

    @property
    def starts(self) -> pd.DataFrame:
        return self.fit.starts

    def estimated_set(self) -> ParameterSet:
        """Return the set of best fits."""
        names = self.specification.names
        workers = self.fit.search.workers
        if isinstance(self.fit, MarketFit):
            return ParameterSet(names, MarketRegion(self.fit), **workers)
        return ParameterSet(names, regions.BestFits(self.fit), **workers)

    def confidence_set(self, alpha: float, method: str | None = None) -> ConfidenceSet:
        """Return the set of level ``1 - alpha``, by default by the fit's method."""
        method = self.method if method is None else method
        return ConfidenceSet(
            self.specification.names,
            self._region(alpha, method),
            level=1.0 if self.fit.sample.is_population else 1 - alpha,
            method=method,
            joint=method not in ("likelihood", "profile"),
            **self.fit.search.workers,
        )

    def outcome_probabilities(self, table: Table) -> np.ndarray:
        """Return an array of shape (n_rows, n_outcomes)."""
        fit = self.fit
        cells, position, known = self._locate(table)
        game = fit.specification.game(cells)
        model = Model.build(game, fit.model.coordinates, self.fits.inequalities)
        by_batch = [
            fit.outcome_probabilities(part, known[rows])
            for rows, part in model.batches()
        ]
        return np.vstack(by_batch)[position]

    def action_probabilities(self, table: Table) -> np.ndarray:
        """Return an array of shape (n_players, n_rows, n_actions)."""
        n_actions = len(self.actions.labels)
        outcomes = list_outcomes(len(self.actions.players), n_actions)
        taken = outcomes.T[..., None] == np.arange(n_actions)
        return np.minimum(self.outcome_probabilities(table) @ taken, 1.0)

    def log_probabilities(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return each market's log-probability of the actions that were ``taken``."""
        outcomes = number_outcomes(taken, len(self.actions.labels))
        rows = np.arange(len(table))
        return np.log(self.outcome_probabilities(table)[rows, outcomes])

    def outcome_counts(
        self, table: Table, target: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark each market's outcome, (n_rows, n_outcomes). A market is one trial."""
        numbers = number_outcomes(self.actions.encode(target), len(self.actions.labels))
        marks = numbers[:, None] == np.arange(count_outcomes(self.actions))
        return 1.0 * marks, np.ones(len(table))

    def predictive_bounds(
        self, table: Table, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the outcome probabilities over a confidence set and all selections."""
        cells, position, _ = self._locate(table)
        lower, upper = outcome_bounds(self._region(alpha, self.method), cells)
        return lower[position], upper[position]

    def entry_bounds(
        self, region: Region, table: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound each player's entry probability in each row."""
        cells, position, _ = self._locate(table)
        lower, upper = entry_bounds(region, cells)
        return lower[position], upper[position]

    def counterfactual(
        self, region: Region, table: Table | None, remove: Sequence[str]
    ) -> pd.DataFrame:
        """Bound the mean entry in the rows of ``table``, or in the training markets."""
        cells = self.fit.sample.covariates
        sizes = self.fit.sample.sizes
        if table is not None:
            cells, position, _ = self._locate(table)
            sizes = np.bincount(position)
        return mean_bounds(region, cells, sizes, remove)

    def criterion(self, theta: ParamValues) -> float:
        """Return the most by which the cells' frequencies violate an inequality."""
        fit = self.fits.over_cells()
        model = fit.model
        vector = as_vector(theta, self.specification.names, "theta")
        z = model.coordinates.from_params(vector)
        if z is None:
            raise ValueError(
                "theta is outside the parameter space that interaction, param_bounds "
                "and fixed_params set."
            )
        worst = model.system.criterion(model.events(z).values, fit.sample.shares)
        return float(worst) if worst > _ROUNDING else 0.0

    def core_determining_class(self, max_size: int | None) -> list[list[tuple]]:
        """List the connected sets of at most ``max_size`` outcomes."""
        outcomes = outcome_index(self.actions)
        size = len(outcomes) if max_size is None else max_size
        check_number(size, "max_size", 1, integer=True)
        neighbours = equilibrium_sets(self.fit.model.game)[1].neighbours
        return [outcomes[s].tolist() for s in connected_subsets(neighbours, size)]

    def _locate(self, table: Table) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Add the dummies of ``table``, and find its rows' cells."""
        return self.fit.sample.locate(self.specification.terms.covariates.expand(table))

    def _region(self, alpha: float, method: str) -> Region:
        if method == "likelihood":
            return LikelihoodIntervals(self.fits.by_market(), alpha)
        if method == "universal":
            return UniversalRegion(self.fits.by_market(), alpha)
        fit = self.fits.over_cells()
        counts = fit.sample.counts
        if method == "profile":
            critical = likelihood_ratio.critical_value(fit.sample, fit.model, alpha)
            return regions.LikelihoodRegion(fit, counts.sum(), critical)
        if method in MULTINOMIAL_METHODS:
            low, high = multinomial_region(counts, alpha, method)
            return regions.BoxRegion(fit, low, high)
        return regions.IdentifiedSet(fit)
