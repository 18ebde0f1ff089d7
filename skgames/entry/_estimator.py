"""The estimator of static games of complete information."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from .._base import StructuralEstimator, fit_method
from .._game_mixin import GameMixin
from .._input import (
    Columns,
    Limits,
    ParamValues,
    Seed,
    TableLike,
    check_number,
    check_option,
    read_features,
)
from .._threads import one_thread
from ..inference import ConfidenceSet
from ..solvers import ProgramSolver
from . import _fit
from ._data.payoff import Payoff, PlayerColumns
from ._data.sample import AutoBins, outcome_index
from ._data.settings import Settings
from ._results import caveats, report
from ._results.counterfactual import Region
from ._results.fitted import CONF_METHODS, Fitted


class EntryGameBounds(GameMixin, StructuralEstimator):
    """Bounds on the payoffs of a static game, whichever equilibrium is played.

    Each row of ``X`` is a market, and each column of ``y`` a player's action there.
    Player ``i`` enters if::

        intercept_i + x @ beta_i + interaction_i * rivals + sigma * omega + shock_i > 0

    Players see all shocks and play a Nash equilibrium in pure strategies. Nothing
    is assumed about which one, so the data may only bound the parameters. Discrete
    covariates get Koh's sets, and continuous ones a likelihood by market; see the
    :doc:`guide </guide/entry>`.

    Parameters
    ----------
    covariates : dict, list or None, default=None
        The columns in each player's payoff, by player; or one list for all players.
        None means all columns.
    shared : list of str, default=()
        Terms with one coefficient for all players: columns, ``"intercept"`` or
        ``"interaction"``.
    interaction : {"negative", "positive"}, default="negative"
        The sign of the interaction effects: strategic substitutes or complements.
    interaction_by : {"count", "step", "rival"}, default="count"
        One effect for every rival that enters (``"A:interaction"``), one for the
        first, the second and so on (``"A:interaction:1"``), or one for each rival
        (``"A:interaction:B"``).
    payoff : callable, default=None
        Any payoff that is linear in the parameters, in place of the one above.
        ``payoff(player, actions, X)`` gets a player that does not stay out, a dict
        of every player's action, and a table of covariates. It returns a dict
        from parameter names to the terms they multiply, each a number or a column.
        ``covariates`` then only picks the table's columns, and signs are
        set through ``param_bounds``.
    actions : list, default=None
        The labels of the actions, staying out first. None means 0 and 1.
    inequalities : {"sharp", "abj", "abj+dominance"} or int, default="sharp"
        ``"sharp"`` uses all that the model implies, and needs binary actions.
        ``"abj"`` only caps each outcome by its chance of being an equilibrium, and
        ``"abj+dominance"`` also floors it by its chance of being dominant. An
        integer K uses the sets of at most K outcomes.
    link : {"logit", "probit"}, default="logit"
        Standard logistic or standard normal shocks. They set the unit of payoffs.
    heterogeneity : float or "estimate", default=0.0
        The scale ``sigma`` of ``omega``, a shock common to a market's players and
        distributed as their own. ``"estimate"`` makes it the parameter
        ``"heterogeneity"``.
    n_nodes : int or "auto", default="auto"
        ``"auto"`` integrates over ``omega`` accurately. An integer gives it that many
        equally likely values, as Koh's 11.
    n_bins : int, dict, None or "auto", default="auto"
        ``"auto"`` takes columns as they are. An integer cuts each column with more
        values than that, and than ten, at its quantiles, and replaces it by the bin
        means, which biases the estimates. A dict gives a number of bins, a list of
        edges or None by column, and 2 to the rest. None makes each distinct row a cell.
    ties : {"lower", "upper"}, default="lower"
        The bin that takes a value equal to an edge.
    param_bounds : dict, default=None
        ``(lower, upper)`` by parameter name, with None for no bound.
    fixed_params : dict, default=None
        Known values by parameter name.
    alpha : float, default=0.05
        One minus the level of ``conf_set_``.
    conf_method : str, default="auto"
        ``"likelihood"`` if a column is continuous or most markets lie in thin cells,
        else ``"fitzpatrick-scott"``. That, ``"goodman"`` and ``"clopper-pearson"``
        cover the whole identified set, over cells. ``"likelihood"`` (by market) and
        ``"profile"`` (over a few cells) give shorter intervals, each of which holds on
        its own, by simulation. ``"universal"`` holds in any sample, by proof.
        ``conf_set_.method`` says which served.
    solver : str or ProgramSolver, default="auto"
        ``"slsqp"`` (which ``"auto"`` stands for), ``"ipopt"``, ``"trust-constr"`` or
        your own backend. The likelihood by market needs none.
    tol : float, default=1e-10
        The tolerance of a named solver, and of the log-likelihood by market.
    max_iter : int, default=500
        Their iteration limit. Each step in the search for an end of a set over cells
        gets a quarter of it.
    n_starts : int, default=5
        The number of starts of the fit. Over cells, the number of searches for each
        end of a set grows with it.
    n_jobs : int, default=None
        The number of joblib workers over starts and projections.
    verbose : int, default=0
        Show progress bars if positive.
    random_state : int, RandomState or None, default=0
        Draws the starts after the first, and the halves of ``"universal"``.

    Attributes
    ----------
    params_ : Series of shape (n_params,)
        One point of best fit. Where ``bounds_`` is wide, it is no better than the
        other points of ``estimated_set_``.
    bounds_ : DataFrame of shape (n_params, 2)
        The range of each parameter over ``estimated_set_``, computed on first access.
    estimated_set_ : ParameterSet
        All points of best fit. Over cells, the plug-in identified set if there is one.
    conf_set_ : ConfidenceSet
        The confidence set. If it is empty, the data reject the model.
    specification_test_ : named tuple
        A ``statistic``, its ``df`` and a ``pvalue``, which is NaN where it would not
        hold. Over cells it is the deviance, and by market a test of moments.
    log_likelihood_ : float
        That of ``params_``, with equilibria selected as in ``predict_outcome_proba``.
    cells_ : DataFrame of shape (n_cells, n_covariates)
        The covariates of each cell. With continuous ones, each market is a cell.
    counts_ : DataFrame of shape (n_cells, n_outcomes)
        The number of markets with each outcome in each cell.
    classes_ : ndarray or list of ndarray
        The labels of the actions; one array a player if there are several.
    starts_ : DataFrame
        How the search from each start ended.
    converged_ : bool
        Whether the likelihood fit converged.
    n_iter_ : int
        Its number of iterations, from the best start.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if ``X`` had any.

    Examples
    --------
    >>> from skgames import EntryGameBounds
    >>> from skgames.datasets import make_entry_game
    >>> data = make_entry_game(5000, random_state=0)
    >>> game = EntryGameBounds(**data.settings).fit(data.data, data.target)
    >>> list(game.params_.index[:4])
    ['A:intercept', 'A:size', 'A:presence_A', 'A:interaction']
    >>> game.conf_set_.contains(data.params)
    True
    """

    _fitted: Fitted

    def __init__(
        self,
        *,
        covariates: PlayerColumns = None,
        shared: Columns = (),
        interaction: str = "negative",
        interaction_by: str = "count",
        payoff: Payoff | None = None,
        actions: Sequence[object] | None = None,
        inequalities: str | int = "sharp",
        link: str = "logit",
        heterogeneity: float | str = 0.0,
        n_nodes: int | str = "auto",
        n_bins: AutoBins = "auto",
        ties: str = "lower",
        param_bounds: Mapping[str, Limits] | None = None,
        fixed_params: Mapping[str, float] | None = None,
        alpha: float = 0.05,
        conf_method: str = "auto",
        solver: str | ProgramSolver = "auto",
        tol: float = 1e-10,
        max_iter: int = 500,
        n_starts: int = 5,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = 0,
    ) -> None:
        self.covariates = covariates
        self.shared = shared
        self.interaction = interaction
        self.interaction_by = interaction_by
        self.payoff = payoff
        self.actions = actions
        self.inequalities = inequalities
        self.link = link
        self.heterogeneity = heterogeneity
        self.n_nodes = n_nodes
        self.n_bins = n_bins
        self.ties = ties
        self.param_bounds = param_bounds
        self.fixed_params = fixed_params
        self.alpha = alpha
        self.conf_method = conf_method
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_starts = n_starts
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Fit the game to markets.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            The covariates.
        y : table of shape (n_markets, n_players) or (n_markets,)
            The actions. Players take the names of the columns.

        Returns
        -------
        self
            The fitted estimator.
        """
        features, target = self._start_fit(X, y)
        return self._keep(_fit.fit_table(features, target, Settings.among(vars(self))))

    @fit_method
    def fit_probabilities(
        self,
        X: TableLike,
        probabilities: TableLike,
        *,
        n_markets: ArrayLike | None = None,
    ) -> Self:
        """Fit the game to outcome probabilities, to study what they identify.

        Parameters
        ----------
        X : table of shape (n_cells, n_features)
            The covariates of each cell. They are not binned.
        probabilities : DataFrame or ndarray of shape (n_cells, n_outcomes)
            A DataFrame has one column level for each player, as
            :meth:`predict_outcome_proba` returns. In an array the first player's
            action changes fastest: 00, 10, 01, 11.
        n_markets : int or array-like of shape (n_cells,), default=None
            The markets behind each row, if these are sample frequencies. Without it
            there is no sampling error, and ``conf_set_`` is the identified set.

        Returns
        -------
        self
            The fitted estimator.
        """
        features, target = self._start_fit(X, probabilities)
        settings = Settings.among(vars(self))
        return self._keep(
            _fit.fit_probabilities(features, target, probabilities, n_markets, settings)
        )

    @property
    def cells_(self) -> pd.DataFrame:
        """The covariates of each cell."""
        check_is_fitted(self)
        return self._fitted.fit.sample.covariates.copy()

    @property
    def counts_(self) -> pd.DataFrame:
        """The number of markets with each outcome in each row of ``cells_``."""
        check_is_fitted(self)
        return self._fitted.fit.sample.to_frame()

    @one_thread()
    def confidence_set(
        self, *, alpha: float = 0.05, method: str | None = None
    ) -> ConfidenceSet:
        """Return a confidence set other than ``conf_set_``, without fitting again.

        Parameters
        ----------
        alpha : float, default=0.05
            One minus the level.
        method : str, default=None
            As ``conf_method``. None means the method of ``conf_set_``.

        Returns
        -------
        ConfidenceSet
            The set, projected on first use.
        """
        check_is_fitted(self)
        check_number(alpha, "alpha", 0, 1, closed="neither")
        check_option(method, "method", (*CONF_METHODS, None))
        if method is None:
            return super().confidence_set(alpha=alpha)
        other = _fit.other_confidence_set(self._fitted, alpha, method)
        return other._of_fit(self.converged_)

    def predict_outcome_proba(self, X: TableLike) -> pd.DataFrame:
        """Predict the probability of every outcome, at ``params_``.

        In a fit over cells, equilibria are selected as best fits the training markets
        of the same cell. In a fit by market they are equally likely.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            The covariates.

        Returns
        -------
        DataFrame of shape (n_markets, n_outcomes)
            Its columns have one level for each player.
        """
        table = read_features(self, X, reset=False)
        found = self._fitted.outcome_probabilities(table)
        return pd.DataFrame(found, table.index, outcome_index(self._fitted.actions))

    @one_thread()
    def predict_bounds(
        self, X: TableLike, *, over: str = "estimate"
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound each player's entry probability in each market.

        The bounds hold over a set of parameters and every selection of equilibria.

        Parameters
        ----------
        X : table of shape (n_markets, n_features)
            The covariates.
        over : {"estimate", "confidence"}, default="estimate"
            Range over ``estimated_set_`` or over ``conf_set_``.

        Returns
        -------
        lower, upper : ndarray of shape (n_markets, n_players)
            Bounds on the probability of not staying out.
        """
        table = read_features(self, X, reset=False)
        return self._fitted.entry_bounds(self._region(over), table)

    @one_thread()
    def counterfactual(
        self,
        X: TableLike | None = None,
        *,
        remove: str | Sequence[str] | None = None,
        over: str = "estimate",
    ) -> pd.DataFrame:
        """Bound the entry probabilities and the number of entrants after a change.

        The bounds hold over a set of parameters and every selection of equilibria.

        Parameters
        ----------
        X : table of shape (n_markets, n_features), default=None
            Markets with changed covariates; by default the training markets. If
            ``fit`` binned a column, a change within a bin has no effect.
        remove : str or list of str, default=None
            Players that can no longer enter.
        over : {"estimate", "confidence"}, default="estimate"
            Range over ``estimated_set_`` or over ``conf_set_``.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, of means over the markets. It has a row
            for each remaining player's entry probability, then ``"n_entrants"``.
        """
        check_is_fitted(self)
        table = None if X is None else read_features(self, X, reset=False)
        removed = [] if remove is None else [str(p) for p in np.atleast_1d(remove)]
        return self._fitted.counterfactual(self._region(over), table, removed)

    def criterion(self, theta: ParamValues) -> float:
        """Return Q, the most by which the cells' frequencies violate an inequality.

        Continuous covariates are cut at their medians for this.

        Parameters
        ----------
        theta : Series, dict or array-like of shape (n_params,)
            Parameters within their bounds.

        Returns
        -------
        float
            A probability; zero exactly on the plug-in identified set.
        """
        check_is_fitted(self)
        return self._fitted.criterion(theta)

    def core_determining_class(
        self, max_size: int | None = None
    ) -> list[list[tuple[object, ...]]]:
        """List the sets of outcomes whose inequalities imply all the others.

        Parameters
        ----------
        max_size : int, default=None
            List only the sets of at most this many outcomes.

        Returns
        -------
        list of list of tuple
            Sets of action profiles, which serve in every cell and at every
            parameter within the bounds.
        """
        check_is_fitted(self)
        return self._fitted.core_determining_class(max_size)

    def _keep(self, fitted: Fitted) -> Self:
        """Set the fitted attributes, and warn of the fit's weaknesses."""
        self.classes_ = fitted.actions.classes
        self.log_likelihood_ = fitted.fit.log_likelihood
        self.specification_test_ = fitted.test
        remedy = "Raise max_iter, or try another solver."
        self._store(fitted, self.alpha, caveats.of_fit(fitted, self.alpha), remedy)
        return self

    def _region(self, over: str) -> Region:
        check_option(over, "over", ("estimate", "confidence"))
        chosen = self.estimated_set_ if over == "estimate" else self.conf_set_
        if chosen.is_empty:
            raise ValueError(f"The confidence set is empty. {chosen.why_empty}")
        return cast(Region, chosen._region)

    def _diagnostics(self) -> dict[str, object]:
        return report.diagnostics(self._fitted)

    def _notes(self) -> Iterable[str]:
        is_point = self.bounds_.eq(self.params_, axis=0).all(axis=None)
        return report.notes(self._fitted, is_point)
