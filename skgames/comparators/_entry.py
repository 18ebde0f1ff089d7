"""The model-free benchmark for a static game."""

from collections.abc import Sequence
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from .._base import fit_method
from .._input import (
    Bins,
    Columns,
    Table,
    TableLike,
    check_number,
    check_weights,
    read_features,
    read_target,
)
from ..entry._data.sample import Sample, outcome_index, read_actions
from ..entry._model.game import number_outcomes


class OutcomeFrequencies(BaseEstimator):
    """The frequency estimator: the share of each outcome in each cell.

    It assumes nothing about payoffs, so its ``score`` is the yardstick for that of
    :class:`~skgames.EntryGameBounds` on the same cells. A cell that was not seen in
    training gets the shares of all training markets.

    Parameters
    ----------
    covariates : list, default=None
        The columns that define cells. None means all columns.
    actions : list, default=None
        The labels of the actions, staying out first. None means 0 and 1.
    n_bins : int, dict or None, default=2
        How columns are binned, as in :class:`~skgames.EntryGameBounds`.
    ties : {"lower", "upper"}, default="lower"
        The bin that takes a value equal to an edge.
    smoothing : float, default=0.0
        Markets added to every outcome of every cell. Without any, an outcome that
        is new to its cell makes ``score`` minus infinity.

    Attributes
    ----------
    cells_ : DataFrame of shape (n_cells, n_covariates)
        The binned covariates of each cell.
    probabilities_ : DataFrame of shape (n_cells, n_outcomes)
        The estimates. Its columns have one level for each player.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` has names.

    Examples
    --------
    >>> from skgames.comparators import OutcomeFrequencies
    >>> X, y = [[0], [0], [1], [1]], [[0, 0], [1, 0], [1, 1], [1, 1]]
    >>> OutcomeFrequencies().fit(X, y).probabilities_.to_numpy()
    array([[0.5, 0.5, 0. , 0. ],
           [0. , 0. , 0. , 1. ]])
    """

    def __init__(
        self,
        *,
        covariates: Columns | None = None,
        actions: Sequence[object] | None = None,
        n_bins: Bins = 2,
        ties: str = "lower",
        smoothing: float = 0.0,
    ) -> None:
        self.covariates = covariates
        self.actions = actions
        self.n_bins = n_bins
        self.ties = ties
        self.smoothing = smoothing

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Count the outcomes in each cell.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            The covariates.
        y : table of shape (n_markets, n_players)
            The actions. Players take the names of the columns.

        Returns
        -------
        self
            The fitted estimator.
        """
        features = read_features(self, X, reset=True)
        check_number(self.smoothing, "smoothing", 0)
        actions, codes = read_actions(read_target(self, y, features), self.actions)

        # Group the markets into cells, as the game does.
        if self.covariates is None:
            columns = features.others()
        else:
            columns = features.resolve(self.covariates, "covariates")
        sample = Sample.from_markets(
            actions, codes, features, columns, self.n_bins, self.ties, check_bins=False
        )
        self._sample = sample.in_cells()

        # The last row pools all markets; it serves new cells, whose number is -1.
        counts = self._sample.counts
        counts = np.vstack([counts, counts.sum(axis=0)]) + self.smoothing
        self._shares = counts / counts.sum(axis=1, keepdims=True)
        self.cells_ = self._sample.covariates.copy()
        self.probabilities_ = pd.DataFrame(
            self._shares[:-1], self.cells_.index, outcome_index(actions), copy=True
        )
        return self

    def predict_outcome_proba(self, X: TableLike) -> pd.DataFrame:
        """Return the probability of every outcome.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            With the columns seen in ``fit``.

        Returns
        -------
        DataFrame of shape (n_markets, n_outcomes)
            With the columns of ``probabilities_``.
        """
        table = read_features(self, X, reset=False)
        outcomes = self.probabilities_.columns
        return pd.DataFrame(self._look_up(table), table.index, outcomes)

    def score(
        self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-probability of the markets' outcomes.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            With the columns seen in ``fit``.
        y : table of shape (n_markets, n_players)
            The actions. Players take the names of the columns.
        sample_weight : array-like of shape (n_markets,), default=None
            The weight of each market. None weighs them alike.

        Returns
        -------
        float
            Higher is better.
        """
        table = read_features(self, X, reset=False)
        actions = self._sample.actions
        codes = actions.encode(read_target(self, y, table))
        outcomes = number_outcomes(codes, len(actions.labels))
        chances = self._look_up(table)[np.arange(len(table)), outcomes]
        weights = check_weights(sample_weight, table)
        with np.errstate(divide="ignore"):
            logs = np.log(np.where(weights > 0, chances, 1.0))
        return float(np.average(logs, weights=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        return tags

    def _look_up(self, table: Table) -> np.ndarray:
        assert self._sample.cells is not None
        return self._shares[self._sample.cells.assign(table)]
