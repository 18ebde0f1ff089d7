"""What the two estimators share, which is all but the search for a fixed point."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, fields
from functools import partial
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted

from .._base import StandardErrorsMixin, StructuralEstimator, fit_method
from .._game_mixin import GameMixin
from .._input import (
    Bins,
    Column,
    Columns,
    Seed,
    Table,
    TableLike,
    check_bool,
    check_number,
    check_option,
    read_features,
)
from .._parallel import spawn_seeds
from .._threads import one_thread
from .._warn import warn, warn_unused
from ..inference import BootstrapResult
from ..solvers import FixedPointSolver
from ..solvers._resolve import resolve_fixed_point_solver
from ._data.own_states import OwnTransition
from ._data.reading import Problem
from ._data.settings import Settings, read_settings
from ._data.specification import (
    ByPlayer,
    CovariatesLike,
)
from ._data.transition import TransitionLike
from ._estimation.searches import Method
from ._estimation.starts import Init
from ._fit import fit_game
from ._inference.homogeneity import HomogeneityTest, homogeneity_test
from ._model.payoff import PayoffFunction
from ._results import caveats, report, tables
from ._results.bootstrap import (
    n_resampled,
    replicate_change,
    replicate_params,
    with_intervals,
)
from ._results.counterfactual import (
    Change,
    Counterfactual,
    NewParams,
    at_sample_horizon,
    compare,
    find_outset,
    follow_change,
    warn_of_remote_long_run,
)
from ._results.equilibrium import Equilibrium
from ._results.fitted import Fitted

_NOT_CONVERGED = (
    "The fit did not converge. Fit again, with SpectralNPLGame or a larger max_iter."
)


@dataclass(kw_only=True, repr=False, eq=False)
class BaseNPLGame(StandardErrorsMixin, GameMixin, StructuralEstimator, ABC):
    """A dynamic game of incomplete information, fitted by pseudo-likelihood."""

    lagged_actions: ByPlayer | None = None
    own_states: ByPlayer | None = None
    discount: float | Literal["estimate"] | None = None
    reentry: bool = True
    horizon: float | None = None
    transition: TransitionLike | None = None
    own_transition: OwnTransition | None = None
    own_transition_by: Columns = ()
    available: Mapping[str, Column] | None = None
    market: Columns | None = None
    time: Column | None = None
    cluster: Columns | None = None
    covariates: CovariatesLike = None
    shared: Columns = ()
    symmetric: bool = False
    payoff: PayoffFunction | None = None
    fixed_params: Mapping[str, float] | None = None
    link: str = "logit"
    actions: Sequence[object] | None = None
    n_types: int = 1
    n_bins: Bins | Literal["auto"] = "auto"
    n_nodes: int | Literal["auto"] = "auto"
    efficient: bool = False
    init: Init | Sequence[Init] = "auto"
    n_starts: int | str = "auto"
    solver: str | FixedPointSolver = "auto"
    tol: float = 1e-8
    max_iter: int = 300
    conf_method: str = "auto"
    alpha: float = 0.05
    n_jobs: int | None = None
    verbose: int = 0
    random_state: Seed = 0

    if TYPE_CHECKING:  # not a setting
        _fitted: Fitted = field(init=False)

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Estimate the payoffs.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_columns)
            One row for each market and period: the lagged actions or own states, any
            ids, and the exogenous variables.
        y : DataFrame or array-like of shape (n_rows, n_players) or (n_rows,)
            The players' actions in that period.

        Returns
        -------
        self
            The fitted estimator.
        """
        table, target = self._start_fit(X, y)
        self._check_settings()
        specification, taken = read_settings(self._settings(), table, target)
        fitted = fit_game(
            specification,
            table,
            taken,
            self._method,
            n_jobs=self.n_jobs,
            verbose=self.verbose,
        )
        self.classes_ = fitted.actions.classes
        self.log_likelihood_ = fitted.solution.log_likelihood
        self.history_ = tables.history_table(fitted)
        self.fixed_points_ = tables.fixed_points_table(fitted)
        remedy = self._remedy(fitted.solution.status)
        self._store(fitted, self.alpha, caveats.of_fit(fitted), remedy)
        warn_unused(caveats.idle_settings(fitted))
        return self

    @property
    @one_thread()
    def spectral_radius_(self) -> float:
        """The spectral radius of the sample's NPL mapping, computed on first access."""
        check_is_fitted(self)
        return self._fitted.spectral_radius if self.converged_ else np.nan

    @property
    @one_thread()
    def best_response_radius_(self) -> float:
        """The spectral radius of the best response, computed on first access."""
        check_is_fitted(self)
        return self.equilibrium_.spectral_radius if self.converged_ else np.nan

    @property
    def transition_(self) -> pd.DataFrame | None:
        """The transition of the exogenous state, if there is one."""
        check_is_fitted(self)
        return tables.transition_table(self._fitted)

    @property
    def own_transition_(self) -> dict[str, np.ndarray | dict] | None:
        """Each player's transition matrices by action, if it has an own state."""
        check_is_fitted(self)
        return tables.own_transition_tables(self._fitted)

    @property
    @one_thread()
    def approximation_error_(self) -> pd.Series:
        """The estimated error that interpolation leaves in each of ``params_``."""
        check_is_fitted(self)
        return pd.Series(self._fitted.params_error, self.params_.index)

    @property
    def equilibrium_(self) -> Equilibrium:
        """The equilibrium at ``params_``. A fit that did not converge has none."""
        check_is_fitted(self)
        if not self.converged_:
            raise AttributeError(f"There is no equilibrium_. {_NOT_CONVERGED}")
        return self._fitted.equilibrium

    def bootstrap(
        self, n_boot: int = 200, *, random_state: Seed = None
    ) -> BootstrapResult:
        """Resample markets (or clusters) and estimate again.

        Each replication re-estimates the transition if ``fit`` did, and stays with the
        fixed point that ``fit`` chose. If the markets share shocks, it draws the
        periods of the exogenous moves too.

        Parameters
        ----------
        n_boot : int, default=200
            The number of replications.
        random_state : int, Generator, RandomState or None, default=None
            Seeds the draws; by default, the ``random_state`` that ``fit`` ran with.

        Returns
        -------
        BootstrapResult
            With ``std_errors``, percentile ``intervals`` and the ``draws``.
        """
        self._check_converged()
        statistic = partial(replicate_params, self._fitted)
        return self._bootstrap(
            statistic, self.params_, n_resampled(self._fitted), n_boot, random_state
        )

    @one_thread()
    def counterfactual(
        self,
        params: NewParams | None = None,
        *,
        discount: float | None = None,
        transition: TransitionLike | None = None,
        own_transition: OwnTransition | None = None,
        n_periods: int | None = None,
        X: TableLike | None = None,
        n_boot: int = 0,
    ) -> Counterfactual:
        """Compare market structure and firms' values before and after a change.

        The new equilibrium is followed from the estimated one, in small steps. The
        change is permanent and known to the players.

        Parameters
        ----------
        params : dict, Series or callable, default=None
            New values for some parameters. A function maps the current values to new
            ones, as in ``lambda p: {"entry_cost": 0.9 * p["entry_cost"]}``; use one
            for relative changes, so that each replication changes its own estimate.
        discount : float, default=None
            A new discount factor.
        transition : array-like, DataFrame or dict, default=None
            A new transition between the states of ``transition_``. It may leave out
            the permanent variables.
        own_transition : list, dict or callable, default=None
            New transitions of the own states, with the same feasible actions.
        n_periods : int, default=None
            How many periods to run the markets for. None compares long runs, shows
            the sample's own horizon beside them, and warns if the two are far apart.
            With ``horizon``, None runs them to the last period.
        X : DataFrame or array-like of shape (n_rows, n_columns), default=None
            The states of the first period; by default, those of all rows in ``fit``,
            or with ``horizon`` those of its first date.
        n_boot : int, default=0
            The number of bootstrap replications for intervals around the changes.

        Returns
        -------
        Counterfactual
            With ``statistics``, their ``path``, ``firm_values`` and the new
            ``equilibrium``.

        Raises
        ------
        EquilibriumError
            If the estimated equilibrium vanishes on the way to the new parameters.
        """
        self._check_converged()
        check_number(n_boot, "n_boot", 0, integer=True)
        if n_periods is not None:
            check_number(n_periods, "n_periods", 1, integer=True)
        change = Change(params, discount, transition, own_transition)
        if all(part is None for part in change):
            raise ValueError(
                "Say what changes: params, discount, transition or own_transition."
            )
        fitted = self._fitted
        table = None if X is None else read_features(self, X, reset=False)
        outset = find_outset(fitted, table, n_periods)

        after = follow_change(fitted, change)
        comparison = compare(fitted, after, outset)
        beside = None
        if outset is None:
            beside = at_sample_horizon(fitted, after)
            warn_of_remote_long_run(fitted, comparison.path["baseline"].xs(np.inf))

        result = None
        if n_boot:
            statistic = partial(replicate_change, fitted, change, outset)
            n_clusters = n_resampled(fitted)
            result = self._bootstrap(statistic, comparison.changes, n_clusters, n_boot)
            comparison, result = with_intervals(comparison, result)
        path, firm_values = comparison
        return Counterfactual(after, path, result, beside, firm_values)

    def homogeneity_test(
        self, n_boot: int = 199, *, random_state: Seed = None
    ) -> HomogeneityTest:
        """Test that all markets play the same equilibrium.

        Each market's choice frequencies are compared with those of all markets (Otsu,
        Pesendorfer and Takahashi, 2016). Any lasting difference between markets that
        the state and the types leave out makes the test reject too.

        Parameters
        ----------
        n_boot : int, default=199
            The number of panels to simulate from the fitted choice probabilities.
        random_state : int, Generator, RandomState or None, default=None
            Seeds the draws; by default, the ``random_state`` that ``fit`` ran with.

        Returns
        -------
        HomogeneityTest
            With the ``statistic`` and its ``pvalue``.
        """
        check_is_fitted(self)
        if not self.converged_:  # which several equilibria may well cause
            warn(
                "The fit did not converge, so the test simulates from an iterate.",
                ConvergenceWarning,
            )
        check_number(n_boot, "n_boot", 1, integer=True)
        seed = deepcopy(self._random_state) if random_state is None else random_state
        fitted = self._fitted
        sample = fitted.sample
        first = sample.panel.first
        types = fitted.policy.types(
            sample.location.take(first), sample.panel.own[first]
        )
        return homogeneity_test(
            fitted.problem,
            fitted.solution.index,
            types,
            n_boot,
            seed,
            self.n_jobs,
            self.verbose,
        )

    @abstractmethod
    def _method(self, problem: Problem) -> Method:
        """Return the starts and solvers that the settings stand for."""

    def _remedy(self, status: str) -> str:
        return (
            "params_ is not an estimate. Raise max_iter or n_starts, or simplify the "
            "model (fewer terms or market types) if the data barely identify it."
        )

    def _check_converged(self) -> None:
        check_is_fitted(self)
        if not self.converged_:
            raise ValueError(_NOT_CONVERGED)

    def _check_settings(self) -> None:
        """Refuse a setting that is out of range, or that another rules out."""
        check_bool(self.efficient, "efficient")
        self._settings().check()

    def _settings(self) -> Settings:
        """Return the settings that describe the model and the table."""
        return Settings(**{f.name: getattr(self, f.name) for f in fields(Settings)})

    def _read_taken(self, table: Table, target: Table) -> np.ndarray:
        return self._fitted.read_taken(table, target)

    def _multistart(
        self, auto_inits: list[Init], auto_starts: int, auto_solver: FixedPointSolver
    ) -> Method:
        """Return a method with the starts in ``init``, and then random ones."""
        n_starts = auto_starts if isinstance(self.n_starts, str) else self.n_starts
        inits: list[Init] = [self.init]
        if isinstance(self.init, str) and self.init == "auto":
            inits = auto_inits[:n_starts]
        elif isinstance(self.init, list | tuple) and not _is_matrix(self.init):
            inits = list(self.init)
        for init in inits:
            if isinstance(init, str):
                check_option(init, "init", ["frequency", "logit", "random"])
        inits += ["random"] * (n_starts - len(inits))
        return Method(
            tuple(clone(init, safe=False) for init in inits),
            tuple(spawn_seeds(self.random_state, len(inits))),
            bool(self.efficient),
            self.tol,
            self.max_iter,
            resolve_fixed_point_solver(
                self.solver, auto=auto_solver, tol=self.tol, max_iter=self.max_iter
            ),
        )

    def _diagnostics(self) -> dict[str, object]:
        return report.diagnostics(self._fitted)

    def _notes(self) -> list[str]:
        return list(report.notes(self._fitted))


def _is_matrix(items: Sequence[Init]) -> bool:
    """Tell a table written as nested lists from a list of starts."""
    return len(items) > 0 and np.ndim(items[0]) == 1
