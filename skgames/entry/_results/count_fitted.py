"""All that is kept of a fit to the numbers of entrants, and what follows from it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Actions, Table
from ..._numerics.groups import reciprocal
from ...inference import ConfidenceSet, ParameterSet
from .._data.count_specification import CountSpecification
from .._estimation.count_fit import CountFit, CountSolution
from .._estimation.count_likelihood import CountLikelihood
from .._inference.count_inference import CountIntervals
from .._inference.likelihood_ratio import SpecificationTest
from .._inference.profile_search import MarketRegion
from .._inference.score_tests import HeterogeneityTest
from .._model.count_entry import entry_chances
from . import count_bounds
from .counterfactual import Region
from .scenario import Scenario


@dataclass(frozen=True)
class CountFitted:
    """The ``fit`` to a long table, and the two tests of its model."""

    fit: CountFit
    test: SpecificationTest
    heterogeneity_test: HeterogeneityTest
    method: str = "likelihood"

    @property
    def specification(self) -> CountSpecification:
        return self.fit.specification

    @property
    def actions(self) -> Actions:
        """The actions of the one column of ``y``."""
        return self.specification.long_table.actions

    @property
    def solution(self) -> CountSolution:
        return self.fit.solution

    @property
    def params(self) -> pd.Series:
        theta = self.fit.space.coordinates.to_params(self.solution.z)
        return pd.Series(theta, self.specification.names)

    @property
    def starts(self) -> pd.DataFrame:
        return self.fit.starts

    def cells(self) -> pd.DataFrame:
        """Return each market's number of potential entrants."""
        firms = self.fit.sample.firms
        return pd.DataFrame({"n_firms": firms.game.sizes}, firms.rows.market_ids)

    def counts(self) -> pd.DataFrame:
        """Return each market's number of entrants."""
        sample = self.fit.sample
        return pd.DataFrame(
            {"n_entrants": sample.n_entrants}, sample.firms.rows.market_ids
        )

    def estimated_set(self) -> ParameterSet:
        """Return the estimate, with all that differs from it by collinear terms."""
        names = self.specification.names
        return ParameterSet(names, MarketRegion(self.fit), **self.fit.search.workers)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        """Return the likelihood-ratio intervals of level ``1 - alpha``."""
        return ConfidenceSet(
            self.specification.names,
            CountIntervals(self.fit, alpha),
            level=1 - alpha,
            method=self.method,
            joint=False,
            **self.fit.search.workers,
        )

    def outcome_table(self, table: Table) -> pd.DataFrame:
        """Return the chance of each number of entrants, with a row for each market."""
        firms = self.specification.firms(table)
        sizes = firms.game.sizes
        theta = self.params.to_numpy()
        chances = np.zeros((len(sizes), sizes.max() + 1))
        for n in range(sizes.max() + 1):
            possible = sizes >= n
            game = firms.game.among(possible[firms.game.market])
            likelihood = CountLikelihood(game, np.full(possible.sum(), n))
            chances[possible, n] = likelihood.chances(theta).values
        chances /= chances.sum(axis=1, keepdims=True)
        numbers = pd.RangeIndex(chances.shape[1], name="n_entrants")
        return pd.DataFrame(chances, firms.rows.market_ids, numbers)

    def action_probabilities(self, table: Table) -> np.ndarray:
        """Return an array of shape (1, n_rows, 2)."""
        firms = self.specification.firms(table)
        chances = entry_chances(firms.game, self.params.to_numpy())
        enter = firms.by_row(chances.shared_out(firms.game.market))
        return np.column_stack([1 - enter, enter])[None]

    def taken(self, table: Table, target: Table) -> np.ndarray:
        """Return the codes of the actions in ``target``: (n_rows, 1)."""
        return self.actions.encode(target)

    def log_probabilities(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return, for each row, the log-probability of its market's count."""
        firms = self.specification.firms(table)
        likelihood = CountLikelihood(firms.game, firms.n_entrants(taken[:, 0]))
        chances = likelihood.chances(self.params.to_numpy())
        return np.log(chances.values)[firms.rows.market]

    def market_shares(self, table: Table) -> np.ndarray:
        """Return the share of its market that each row is."""
        market = self.specification.long_table.rows(table, allow_new=True).market
        return reciprocal(1.0 * np.bincount(market))[market]

    def outcome_counts(
        self, table: Table, target: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Mark each row's action, (n_rows, 2). A row is one trial."""
        return 1.0 * (self.taken(table, target) == [0, 1]), np.ones(len(table))

    def predictive_bounds(
        self, table: Table, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the actions' probabilities over a confidence set and all selections."""
        lower, upper = self.entry_bounds(CountIntervals(self.fit, alpha), table)
        return np.hstack([1 - upper, lower]), np.hstack([1 - lower, upper])

    def entry_bounds(
        self, region: Region, table: Table
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound each row's chance of entry: two arrays of shape (n_rows, 1)."""
        assert isinstance(region, MarketRegion)
        firms = self.specification.firms(table)
        bounds = count_bounds.entry_bounds(self.fit, region, firms)
        return bounds[:, :1], bounds[:, 1:]

    def counterfactual(self, region: Region, scenario: Scenario) -> pd.DataFrame:
        """Bound the mean entry in a scenario, or its change."""
        assert isinstance(region, MarketRegion)
        after, before = (
            self.fit.sample.firms if table is None else self.specification.firms(table)
            for table in (scenario.table, scenario.baseline)
        )
        return count_bounds.mean_bounds(self.fit, region, scenario, after, before)
