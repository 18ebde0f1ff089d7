"""A probit for each player, which takes its rivals' entry as given."""

from collections.abc import Mapping
from itertools import chain
from typing import Self

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from .._base import fit_method
from .._input import (
    Covariates,
    TableLike,
    check_bool,
    check_terms,
    read_features,
    read_target,
)
from ..entry._data.payoff import PlayerColumns, read_covariates
from ..entry._data.sample import read_actions
from ._basis import Basis, with_intercept
from ._discrete import fit_probit
from ._guard import std_errors


class SeparateProbits(BaseEstimator):
    """A probit for each player, on its covariates and the rivals that entered.

    It ignores that the rivals' entry responds to the player's own, so it exaggerates
    the interaction effects. Its parameters have the names and the unit of
    :class:`~skgames.EntryGameBounds` with ``link="probit"``.

    Parameters
    ----------
    covariates : dict, list or None, default=None
        The columns in each player's probit, by player; or one list for all players.
        None means all columns.
    rivals : bool, default=True
        Whether the number of rivals that entered is a regressor.

    Attributes
    ----------
    params_ : Series
        The coefficients, such as ``"A:interaction"``.
    std_errors_ : Series
        Their standard errors; infinite for terms that predict entry perfectly.
    covariance_ : DataFrame
        Their covariance matrix, which takes the probits as independent.
    log_likelihood_ : float
        The sum over the probits.
    converged_ : bool
        Whether all converged.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` has names.

    Examples
    --------
    >>> from skgames.comparators import SeparateProbits
    >>> from skgames.datasets import make_entry_game
    >>> X, y = make_entry_game(20_000, link="probit", return_X_y=True)
    >>> print(SeparateProbits().fit(X, y).params_["A:interaction"] < -0.9)  # is -0.5
    True
    """

    def __init__(
        self, *, covariates: PlayerColumns = None, rivals: bool = True
    ) -> None:
        self.covariates = covariates
        self.rivals = rivals

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Run the probits.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            The covariates.
        y : table of shape (n_markets, n_players)
            The actions. Players take the names of the columns.

        Returns
        -------
        self
            The fitted probits.
        """
        table = read_features(self, X, reset=True)
        check_bool(self.rivals, "rivals")
        named = self.covariates if isinstance(self.covariates, Mapping) else ()
        actions, codes = read_actions(read_target(self, y, table), None, named)
        entered = (codes > 0).astype(int)
        by_player = read_covariates(self.covariates, table, actions.players)
        covariates = Covariates.fit(table, chain(*by_player.values()))

        probits = []
        for own, (player, columns) in zip(entered.T, by_player.items(), strict=True):
            if np.ptp(own) == 0:
                raise ValueError(
                    f"{player!r} acts alike in every market. Leave it out."
                )

            # The player's own covariates, and then the number of rivals that entered.
            values = covariates.transform(table, columns)
            terms = covariates.terms(columns)
            if self.rivals and len(by_player) > 1:
                values = np.column_stack([values, entered.sum(axis=1) - own])
                terms = [*terms, "interaction"]
            design = with_intercept(values, terms).add_prefix(f"{player}:")
            check_terms(design.columns)

            basis = Basis.of(design, constants=[f"{player}:intercept"])
            probit = fit_probit(own, basis, name=type(self).__name__, event="entry")
            probits.append(probit)

        self.params_ = pd.concat([probit.params for probit in probits])
        names = self.params_.index
        covariance = linalg.block_diag(*[probit.covariance for probit in probits])
        self.covariance_ = pd.DataFrame(covariance, index=names, columns=names)
        self.std_errors_ = std_errors(self.covariance_)
        self.log_likelihood_ = sum(probit.log_likelihood for probit in probits)
        self.converged_ = all(probit.converged for probit in probits)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.target_tags.multi_output = True
        return tags
