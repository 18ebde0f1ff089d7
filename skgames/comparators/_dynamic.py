"""The regression that ignores both strategy and the future."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from .._base import fit_method
from .._input import (
    MAX_DISCRETE_LEVELS,
    Actions,
    Column,
    Columns,
    Covariates,
    Table,
    TableLike,
    check_terms,
    list_some,
    read_features,
    read_target,
)
from ..dynamic._data.specification import read_own_names
from ._basis import Basis
from ._discrete import fit_logit
from ._guard import std_errors


class MyopicLogit(BaseEstimator):
    """A pooled logit of each firm's action on its rivals' actual actions.

    It has the terms and parameter names of :func:`skgames.dynamic.entry_payoff`, but
    takes the rivals' moves as known and exogenous, and the future as worthless. It is
    inconsistent for the game's payoffs, and shows what the structural model changes.

    Parameters
    ----------
    lagged_actions : list or dict, default=None
        The columns of ``X`` with each player's action in the last period.
    market : str, int or list of them, default=None
        The column of market ids, on which standard errors are clustered, or the columns
        that together make the id. By default each row is a market.
    time : str or int, default=None
        The column of dates, which is left out of the regressors.

    Attributes
    ----------
    params_ : Series
        The coefficients. Costs are positive.
    std_errors_ : Series
        Their clustered standard errors. They are infinite with one market, and for
        terms that predict the action perfectly.
    covariance_ : DataFrame
        Their covariance matrix.
    log_likelihood_ : float
        Summed over rows and players, each given its rivals' actions.
    converged_ : bool
        Whether the logit converged.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` has names.

    Examples
    --------
    >>> from skgames.comparators import MyopicLogit
    >>> from skgames.datasets import make_dynamic_game
    >>> X, y = make_dynamic_game(5000, competition=1.0, return_X_y=True)
    >>> logit = MyopicLogit(
    ...     lagged_actions=[f"lag_{firm}" for firm in y], market="market", time="period"
    ... )
    >>> print(logit.fit(X, y).params_["competition"] < 0.5)
    True
    """

    def __init__(
        self,
        *,
        lagged_actions: Columns | Mapping[str, Column] | None = None,
        market: Column | Columns | None = None,
        time: Column | None = None,
    ) -> None:
        self.lagged_actions = lagged_actions
        self.market = market
        self.time = time

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Run the logit.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            The lagged actions, any ids, and covariates. Categories become indicators.
        y : DataFrame or array-like of shape (n_rows, n_players)
            The players' actions: out or in.

        Returns
        -------
        self
            The fitted logit.
        """
        table = read_features(self, X, reset=True)
        target = read_target(self, y, table)
        named = self.lagged_actions if isinstance(self.lagged_actions, Mapping) else ()
        actions, taken = Actions.fit(target, players=named)
        if len(actions.labels) > 2:
            raise ValueError(
                f"MyopicLogit needs two actions; y holds {list_some(actions.labels)}. "
                "Recode it as out and in."
            )

        # Every column without a role is a covariate.
        players = actions.players
        lags = read_own_names(self.lagged_actions, table, players, "lagged_actions")
        market = table.resolve_optional(self.market, "market")
        time = table.resolve(self.time, "time")
        columns = table.others([*lags, market, *time])
        covariates = Covariates.fit(
            table, columns, sort=True, digits=MAX_DISCRETE_LEVELS
        )

        # One logit pools the players, each of whom has its own intercept.
        design = _stacked_design(table, covariates, actions, taken, lags)
        fixed_costs = [f"{player}:fixed_cost" for player in players]
        markets = np.arange(len(table)) if market is None else table.ids(market)[0]
        logit = fit_logit(
            taken.ravel(),
            Basis.of(design, constants=fixed_costs),
            name=type(self).__name__,
            event="the action",
            clusters=markets.repeat(len(players)),
        )

        self.params_ = logit.params
        self.covariance_ = logit.covariance
        self.std_errors_ = std_errors(self.covariance_)
        self.log_likelihood_ = logit.log_likelihood
        self.converged_ = logit.converged
        return self


def _stacked_design(
    table: Table,
    covariates: Covariates,
    actions: Actions,
    taken: np.ndarray,
    lags: Sequence[str],
) -> pd.DataFrame:
    """Return the terms of the payoff, with a row for each row of X and each player."""
    # The terms that the model builds. Each broadcasts to (n_rows, n_players).
    n_players = len(actions.players)
    built = {}
    if n_players > 1:
        n_rivals = taken.sum(axis=1, keepdims=True) - taken
        built["competition"] = -np.log1p(n_rivals)
    if lags:
        was_active = np.transpose([actions.read(table, name) for name in lags])
        built["entry_cost"] = was_active - 1.0
    for player, is_player in zip(actions.players, np.eye(n_players), strict=True):
        built[f"{player}:fixed_cost"] = -is_player
    check_terms([*covariates.terms(), *built])

    # The covariates come first, and are the same for every player.
    shared = covariates.transform(table).T[..., None]
    terms = dict(zip(covariates.terms(), shared, strict=True)) | built
    stacked = {
        name: np.broadcast_to(values, taken.shape).ravel()
        for name, values in terms.items()
    }
    return pd.DataFrame(stacked)
