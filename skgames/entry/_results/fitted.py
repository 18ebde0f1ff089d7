"""All that is kept of a fit, and the sets and predictions that follow from it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Actions, ParamValues, Table, as_vector, check_number
from ...inference import ConfidenceSet, ParameterSet
from ...inference._multinomial import MULTINOMIAL_METHODS, multinomial_region
from .._data.layouts import Layout, WideLayout
from .._data.sample import count_outcomes, outcome_index
from .._data.specification import Specification
from .._estimation.cell_fit import CellFit, Solution
from .._estimation.fits import Fits
from .._estimation.market_fit import MarketFit, MarketSolution
from .._inference import likelihood_ratio, regions
from .._inference.likelihood_intervals import LikelihoodIntervals
from .._inference.profile_search import MarketRegion
from .._inference.score_tests import HeterogeneityTest
from .._inference.universal import UniversalRegion
from .._model.game import list_outcomes, number_outcomes
from .._model.model import Model, equilibrium_sets
from .._model.small_subset_inequalities import connected_subsets
from .counterfactual import Markets, Region, entry_bounds, mean_bounds, quick_bounds
from .scenario import Scenario

BY_MARKET = ("likelihood", "universal")
CONF_METHODS = ("auto", *BY_MARKET, *MULTINOMIAL_METHODS, "profile")
_ROUNDING = 1e-14  # a smaller criterion is reported as zero


@dataclass(frozen=True)
class Fitted:
    """The ``fit`` behind the estimate, and the two tests of its model.

    ``conf_method`` is what the user asked for, and ``method`` what serves. ``fits``
    gives the fit that a confidence set of any other method needs.
    """

    fit: CellFit | MarketFit
    test: likelihood_ratio.SpecificationTest
    heterogeneity_test: HeterogeneityTest
    method: str
    conf_method: str
    fits: Fits
    layout: Layout

    @property
    def specification(self) -> Specification:
        return self.fit.specification

    @property
    def actions(self) -> Actions:
        """The actions as the columns of ``y`` have them."""
        return self.layout.row_actions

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

    def cells(self) -> pd.DataFrame:
        """Return the covariates of each cell."""
        return self.fit.sample.covariates.copy()

    def counts(self) -> pd.DataFrame:
        """Return the number of markets with each outcome in each cell."""
        return self.fit.sample.to_frame()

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

    def outcome_table(self, table: Table) -> pd.DataFrame:
        """Return the probability of each outcome, with a row for each market."""
        fit = self.fit
        markets = self.layout.markets(table)
        cells, position, known = fit.sample.locate(markets)
        game = fit.specification.game(cells)
        model = Model.build(game, fit.model.coordinates, self.fits.inequalities)
        by_batch = [
            fit.outcome_probabilities(part, known[rows])
            for rows, part in model.batches()
        ]
        outcomes = outcome_index(self.layout.actions)
        return pd.DataFrame(np.vstack(by_batch)[position], markets.index, outcomes)

    def action_probabilities(self, table: Table) -> np.ndarray:
        """Return an array of shape (n_columns of y, n_rows, n_actions)."""
        by_player = self.outcome_table(table).to_numpy() @ self._takes_action()
        by_market = np.minimum(by_player, 1.0).swapaxes(0, 1)
        return self.layout.by_row(table, by_market).swapaxes(0, 1)

    def taken(self, table: Table, target: Table) -> np.ndarray:
        """Return the codes of the actions in ``target``, shaped as it is."""
        return self.layout.taken(table, target)

    def log_probabilities(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return, for each row, the log-probability of its market's outcome."""
        codes = self.layout.by_market(table, taken)
        outcomes = number_outcomes(codes, len(self.actions.labels))
        market = self.layout.market_of_rows(table)
        return np.log(self.outcome_table(table).to_numpy()[market, outcomes[market]])

    def market_shares(self, table: Table) -> np.ndarray:
        """Return the share of its market that each row is."""
        market = self.layout.market_of_rows(table)
        return 1 / np.bincount(market)[market]

    def outcome_counts(
        self, table: Table, target: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark the outcome of each row's columns of ``y``. A row is one trial."""
        numbers = number_outcomes(self.taken(table, target), len(self.actions.labels))
        marks = numbers[:, None] == np.arange(count_outcomes(self.actions))
        return 1.0 * marks, np.ones(len(table))

    def predictive_bounds(
        self, table: Table, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound those outcomes' chances over a confidence set and all selections."""
        cells, position = self._locate(table)
        region = self._region(alpha, self.method)
        n_outcomes = count_outcomes(self.layout.actions)
        if isinstance(self.layout, WideLayout):
            lower, upper = quick_bounds(self.fit, region, cells, np.eye(n_outcomes))
            return lower[position], upper[position]

        # A long table's row has the outcomes of one player.
        events = 1.0 * self._takes_action().swapaxes(1, 2)
        bounds = quick_bounds(self.fit, region, cells, events.reshape(-1, n_outcomes))
        lower, upper = bounds[:, position].reshape(2, len(position), len(events), -1)
        by_row = self.layout.by_row
        return by_row(table, lower)[:, 0], by_row(table, upper)[:, 0]

    def entry_bounds(
        self, region: Region, table: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the entry probability in each row, for each column of ``y``."""
        cells, position = self._locate(table)
        lower, upper = entry_bounds(self.fit, region, cells)[:, position]
        return self.layout.by_row(table, lower), self.layout.by_row(table, upper)

    def counterfactual(self, region: Region, scenario: Scenario) -> pd.DataFrame:
        """Bound the mean entry in a scenario, or its change."""
        after = self._markets(scenario.table)
        before = self._markets(scenario.baseline)
        return mean_bounds(self.fit, region, scenario, after, before)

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
        outcomes = outcome_index(self.layout.actions)
        size = len(outcomes) if max_size is None else max_size
        check_number(size, "max_size", 1, integer=True)
        neighbours = equilibrium_sets(self.fit.model.game)[1].neighbours
        return [outcomes[s].tolist() for s in connected_subsets(neighbours, size)]

    def _takes_action(self) -> np.ndarray:
        """Mark the actions in each outcome: (n_players, n_outcomes, n_actions)."""
        n_actions = len(self.actions.labels)
        outcomes = list_outcomes(len(self.layout.actions.players), n_actions)
        return outcomes.T[..., None] == np.arange(n_actions)

    def _locate(self, table: Table) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the cells of the markets in ``table``, and each market's cell."""
        cells, position, _ = self.fit.sample.locate(self.layout.markets(table))
        return cells, position

    def _markets(self, table: Table | None) -> Markets:
        """Return the markets of ``table``; for None, those of the fit."""
        if table is None:
            return Markets(self.fit.sample.covariates, self.fit.sample.sizes)
        cells, position = self._locate(table)
        return Markets(cells, np.bincount(position))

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
