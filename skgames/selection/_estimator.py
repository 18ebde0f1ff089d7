"""The estimator of nonseparable selection models."""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._base import StandardErrorsMixin, StructuralEstimator, fit_method
from .._input import (
    Bins,
    Column,
    Columns,
    Seed,
    Table,
    TableLike,
    check_weights,
    read_features,
    read_target,
)
from .._threads import one_thread
from ..inference import BootstrapResult
from ..solvers import FixedPointSolver
from ._data.encoded import classes, decode, is_encoded
from ._data.specification import Specification, read_specification, rows_that_count
from ._data.target import Target, Transform
from ._data.utility import Attributes, UtilityColumns
from ._model.custom_rule import Link
from ._results import report
from ._results.bootstrap import count_clusters, resampled, statistics
from ._results.cell_fit import fit_cells
from ._results.counterfactual import Changes, counterfactual
from ._results.distribution import OutcomeDistribution
from ._results.fitted import Fitted
from ._results.offers import by_row, distribution
from ._results.regression_fit import RegressionFit, fit_regression
from ._results.sensitivity import profile_likelihood, sensitivity


class ContractionSelection(StandardErrorsMixin, StructuralEstimator):
    """Offered outcomes and preferences, when only the chosen outcome is observed.

    Each row is offered an outcome, such as a price or a wage, by every alternative,
    and chooses the greatest ``coefficient * outcome + index + shock``. Given the
    covariates, offers are independent across alternatives. They are recovered as the
    fixed point of the operator of Wu and Xin [1]_, by regression if ``X`` has a
    continuous column and otherwise on cells. See the :doc:`guide </guide/selection>`.

    Parameters
    ----------
    covariates : list of str or int, default=None
        The columns of a location and scale regression for each alternative's offers,
        whose residual may have any law. None takes every column but ``proxy``,
        ``instrument``, ``cluster`` and ``weights``.
    scale_covariates : list of str or int, default=None
        The columns of the log scale. None takes ``covariates``.
    cells : list of str or int, default=None
        Instead of ``covariates``: each combination of these columns gets free offered
        distributions. An empty list gives one cell.
    utility : list or dict of lists, default=None
        Covariates with a coefficient for each alternative: a list for all but the base
        (``outside``, or else the first in sorted order), or a list by alternative.
        Some column must shift only the offers or, by regression, only utility.
    attributes : dict of dicts, default=None
        Covariates that vary by alternative and share a coefficient, as in
        ``{"display": {"A": "display_A", "B": "display_B"}}``; zero where left out.
    link : {"logit", "probit"}, callable or SelectionFunction, default="logit"
        Standard Gumbel shocks, or independent normal ones of variance 1/2. A callable,
        which needs cells, maps utilities (n, n_alternatives) to probabilities.
    outcome_coef : float, default=None
        Holds the coefficient on the (transformed) outcome at this value.
    outcome_transform : {"log"} or callable, default=None
        Applied to outcomes in utility and in the regressions, but not in results.
    outside : label, default=None
        The alternative without an outcome, which is NaN in its rows.
    n_bins : "auto", int, dict or None, default="auto"
        A numeric column of ``cells`` with more than ``max(n_bins, 10)`` values is cut
        into this many quantile bins. A dict gives a number or edges by column, and
        None bins nothing. ``"auto"`` is four; any other value asks for cells.
    min_count : int, default=2
        A cell in which an alternative is chosen less often joins its nearest.
    n_types : int, default=1
        The number of latent types, which shift intercepts and offers. They need cells.
    proxy : str or int, default=None
        A column that depends on the type alone, and whose mean orders the types.
        Without ``instrument`` it is a Poisson count.
    instrument : str or int, default=None
        A second measurement of the type. With it the proxy may have any distribution.
    proxy_rates : list of float or None, default=None
        The known Poisson means of the types, with None for those to estimate.
    cluster : str or int, default=None
        The column by which to cluster standard errors, bands and the bootstrap.
    weights : str or int, default=None
        The column of sampling weights, in any scale. Zero leaves a row out.
    alpha : float, default=0.05
        One minus the coverage of ``conf_set_`` and of the bands.
    solver : {"auto", "iteration", "spectral", "anderson"} or object, default="auto"
        The fixed-point backend, by default Anderson's. An object needs a ``tol`` of
        1e-10 or less.
    tol : float, default=1e-5
        The search stops at a step shorter than this many standard errors.
    max_iter : int, default=100
        The most steps of one search.
    n_starts : int, default=1
        The number of starts of the first step, if there are latent types.
    n_jobs : int, default=None
        The number of jobs for starts, profiles and the bootstrap.
    verbose : int, default=0
        Whether to show progress bars.
    random_state : int, RandomState or None, default=0
        Seeds further starts, simultaneous bands and the bootstrap.

    Attributes
    ----------
    params_ : Series
        ``"outcome"``, the attributes, ``"<alternative>:<term>"`` and the parameters of
        a ``SelectionFunction``.
    std_errors_ : Series
        Their standard errors, which allow for the estimated offers and types.
    covariance_ : DataFrame
        Their covariance matrix.
    bounds_ : DataFrame of shape (n_params, 2)
        The range of each parameter over ``estimated_set_``.
    estimated_set_ : ParameterSet
        The point ``params_``, but unbounded in parameters that are not identified.
    conf_set_ : ConfidenceSet
        Wald intervals; unbounded under weak identification.
    alternatives_ : ndarray of shape (n_alternatives,)
        The sorted labels of the choices.
    classes_ : ndarray
        For ``cross_val_predict``: the same labels or, if ``y`` is an array of codes
        and ranks with over two alternatives, an entry for each of its columns.
    identification_ : str
        What the outcome coefficient rests on: offer shifters (``"strong"``,
        ``"noisy"``), ``"taste shifters"`` or ``"functional form"``; or else it is
        ``"weak"`` (infinite errors), ``"none"`` (held at zero) or ``"fixed"``.
    identification_strength_ : float
        Much like a first-stage F statistic of those shifters; NaN if fixed.
    cells_ : DataFrame
        Each combination of the binned columns, indexed by its cell after pooling.
        Under regression there is one cell, with no columns.
    type_shares_ : DataFrame of shape (n_cells, n_types)
        The shares of the types in each cell.
    proxy_distribution_ : DataFrame or None
        By type, the proxy's Poisson rate or the probabilities of its levels.
    log_likelihood_ : float
        The log-likelihood of the choices.
    converged_ : bool
        Whether every step converged.
    n_iter_ : int
        The number of iterations.
    starts_ : DataFrame
        How each search ended: those of the first step, if there are types.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they are strings.

    See Also
    --------
    skgames.selection.SelectionOperator : The operator, for a known rule.
    skgames.comparators.HeckmanTwoStep : The parametric two-step correction.

    References
    ----------
    .. [1] F. Wu and Y. Xin, "Estimating Nonseparable Selection Models: A Functional
       Contraction Approach".

    Examples
    --------
    >>> from skgames import ContractionSelection
    >>> from skgames.datasets import make_multinomial_selection
    >>> X, y = make_multinomial_selection(n_covariates=2, return_X_y=True)
    >>> model = ContractionSelection().fit(X, y)
    >>> model.identification_, model.offered_mean(X).shape
    ('strong', (5000, 4))
    """

    _fitted: Fitted

    def __init__(
        self,
        *,
        covariates: Columns | None = None,
        scale_covariates: Columns | None = None,
        cells: Columns | None = None,
        utility: UtilityColumns = None,
        attributes: Attributes = None,
        link: Link = "logit",
        outcome_coef: float | None = None,
        outcome_transform: Transform = None,
        outside: Hashable = None,
        n_bins: Bins | Literal["auto"] = "auto",
        min_count: int = 2,
        n_types: int = 1,
        proxy: Column | None = None,
        instrument: Column | None = None,
        proxy_rates: Sequence[float | None] | None = None,
        cluster: Column | None = None,
        weights: Column | None = None,
        alpha: float = 0.05,
        solver: str | FixedPointSolver = "auto",
        tol: float = 1e-5,
        max_iter: int = 100,
        n_starts: int = 1,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = 0,
    ) -> None:
        self.covariates = covariates
        self.scale_covariates = scale_covariates
        self.cells = cells
        self.utility = utility
        self.attributes = attributes
        self.link = link
        self.outcome_coef = outcome_coef
        self.outcome_transform = outcome_transform
        self.outside = outside
        self.n_bins = n_bins
        self.min_count = min_count
        self.n_types = n_types
        self.proxy = proxy
        self.instrument = instrument
        self.proxy_rates = proxy_rates
        self.cluster = cluster
        self.weights = weights
        self.alpha = alpha
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.n_starts = n_starts
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Estimate the selection function and the offered distributions.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            One row for each decision.
        y : DataFrame or array-like of shape (n_samples, 2)
            The choice, then the outcome of the alternative chosen. With the choice
            alone, this warns and fits an ordinary discrete-choice model.

        Returns
        -------
        self
            The fitted estimator.
        """
        features, observed = rows_that_count(*self._start_fit(X, y), self.weights)
        encoded = is_encoded(observed)
        observed, aliases = decode(
            observed,
            self.outside,
            self.utility,
            self.attributes,
            self.outcome_transform,
        )
        target = Target.fit(observed, self.outside, self.outcome_transform, aliases)
        spec = self._specify(features, target)
        choice = target.choices(observed)
        table = spec.categories.expand(features)
        outcome = target.outcomes(observed, choice)
        if spec.by_regression:
            fitted: Fitted = fit_regression(table, spec, choice, outcome, self.verbose)
        else:
            fitted = fit_cells(table, spec, choice, outcome, *self._jobs)
        self.alternatives_ = target.labels.copy()
        self.classes_ = classes(target.labels, encoded)
        self.identification_ = fitted.identification.status
        self.identification_strength_ = fitted.identification.strength
        self.cells_, self.type_shares_, self.proxy_distribution_ = report.tables(fitted)
        self.log_likelihood_ = fitted.solution.log_likelihood
        remedy = "Look for outliers, raise max_iter or n_starts, or set outcome_coef."
        self._store(fitted, self.alpha, report.warnings(fitted), remedy)
        return self

    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Return choice probabilities, with a column for each of ``alternatives_``."""
        table = self._read(X)
        return self._fitted.probabilities(table)

    def predict(self, X: TableLike) -> np.ndarray:
        """Return the label of each row's most probable choice."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.alternatives_[best]

    def score(
        self, X: TableLike, y: TableLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-likelihood of the choices, the first column of ``y``."""
        table, spec = read_features(self, X, reset=False), self._fitted.spec
        observed = read_target(self, y, table)
        weights = check_weights(sample_weight, table)[spec.read_weights(table) > 0]
        table, observed = rows_that_count(table, observed, spec.weights)
        choice = spec.target.choices(observed)
        probabilities = self._fitted.probabilities(spec.categories.expand(table))
        chosen = probabilities[np.arange(len(choice)), choice]
        weights = weights * spec.read_weights(table)
        return float(np.average(np.log(chosen), weights=weights))

    def offered_mean(
        self, X: TableLike, *, latent_type: int | None = None
    ) -> pd.DataFrame:
        """Return the mean offers for each row of ``X``, in the units of ``y``.

        There is a column for each alternative but an outside option. Here and in the
        other methods, ``latent_type`` picks one type, and None mixes them.
        """
        table = self._read(X)
        return by_row(self._fitted, table, latent_type, "mean")

    def offered_cdf(
        self, X: TableLike, outcome: ArrayLike, *, latent_type: int | None = None
    ) -> pd.DataFrame:
        """Return the cdf of the offers at ``outcome``, as ``offered_mean`` does means.

        With several outcomes, the columns are pairs of alternative and outcome.
        """
        table = self._read(X)
        return by_row(self._fitted, table, latent_type, "cdf", outcome)

    def offered_quantile(
        self, X: TableLike, q: ArrayLike = 0.5, *, latent_type: int | None = None
    ) -> pd.DataFrame:
        """Return quantiles ``q`` of the offers, laid out as in ``offered_cdf``."""
        table = self._read(X)
        return by_row(self._fitted, table, latent_type, "quantile", q)

    def offered_distribution(
        self,
        alternative: Hashable,
        X: TableLike | None = None,
        *,
        latent_type: int | None = None,
    ) -> OutcomeDistribution:
        """Return the distribution of an alternative's offers, taken or not.

        It mixes the rows of ``X``. None stands for the population that the training
        rows came from. The result has a cdf, quantiles, draws and confidence bands.
        """
        table = self._read_optional(X)
        return distribution(self._fitted, alternative, table, latent_type, offered=True)

    def selected_distribution(
        self,
        alternative: Hashable,
        X: TableLike | None = None,
        *,
        latent_type: int | None = None,
    ) -> OutcomeDistribution:
        """Do as ``offered_distribution`` does, for the offers that are taken."""
        table = self._read_optional(X)
        return distribution(
            self._fitted, alternative, table, latent_type, offered=False
        )

    def counterfactual(
        self, X: TableLike, outcomes: Changes, *, latent_type: int | None = None
    ) -> pd.DataFrame:
        """Return each row's choice probabilities when some offers are changed.

        ``outcomes`` is a dict or DataFrame by alternative, in the units of ``y``: a
        number, a number for each row, or a function of each offer on its own, such as
        ``lambda price: 0.9 * price``. Other alternatives keep their offers.
        """
        table = self._read(X)
        return counterfactual(self._fitted, table, outcomes, latent_type)

    @one_thread()
    def bootstrap(
        self, n_boot: int = 200, *, random_state: Seed = None
    ) -> BootstrapResult:
        """Resample rows, or clusters, ``n_boot`` times and repeat every step.

        The result covers the parameters and each ``"<alternative>:offered_mean"``.
        By default the seed is the estimator's.
        """
        check_is_fitted(self)
        fitted = self._fitted
        draw, size = partial(resampled, fitted), count_clusters(fitted)
        return self._bootstrap(draw, statistics(fitted), size, n_boot, random_state)

    def profile_likelihood(self, outcome_coefs: ArrayLike) -> pd.DataFrame:
        """Fit again with the outcome coefficient held at each of ``outcome_coefs``.

        Each row has ``log_likelihood`` and the other parameters; NaN, with a warning,
        if the fit did not converge. A flat profile shows that the choices do not
        determine the coefficient. It takes the offers as known, so it is no test.
        """
        check_is_fitted(self)
        return profile_likelihood(self._fitted, outcome_coefs, *self._jobs)

    def sensitivity(
        self,
        interval: tuple[float, float] | None = None,
        X: TableLike | None = None,
        *,
        correlation: tuple[float, float] | None = None,
        q: ArrayLike = (0.25, 0.5, 0.75),
        latent_type: int | None = None,
        n_points: int = 11,
    ) -> pd.DataFrame:
        """Return the range of the mean offers and their quantiles ``q`` over refits.

        Either the outcome coefficient takes ``n_points`` even values in ``interval``,
        or the ``correlation`` among the offers does, between 0 and 0.9. The ranges
        leave out sampling error. ``X`` is as in ``offered_distribution``.
        """
        asked = self._read_optional(X), q, latent_type, n_points
        return sensitivity(self._fitted, interval, correlation, *asked, *self._jobs)

    @property
    def offer_params_(self) -> pd.DataFrame | None:
        """The regressions of the offers, with standard errors; None on cells."""
        check_is_fitted(self)
        fitted = self._fitted
        return fitted.offer_params() if isinstance(fitted, RegressionFit) else None

    @property
    def effective_sizes_(self) -> pd.DataFrame:
        """Kish's size of the reweighted rows, by cell (and type) and alternative."""
        check_is_fitted(self)
        return report.effective_sizes(self._fitted)

    @property
    def rho_star_(self) -> float:
        """The greatest ``SelectionOperator.rho_star``; reported, never enforced."""
        check_is_fitted(self)
        return self._fitted.rho_star()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _specify(self, X: Table, target: Target) -> Specification:
        return read_specification(
            X,
            target,
            covariates=self.covariates,
            scale_covariates=self.scale_covariates,
            cells=self.cells,
            n_bins=self.n_bins,
            utility=self.utility,
            attributes=self.attributes,
            link=self.link,
            n_types=self.n_types,
            roles=(self.proxy, self.instrument, self.cluster, self.weights),
            solver=self.solver,
            outcome_coef=self.outcome_coef,
            min_count=self.min_count,
            proxy_rates=self.proxy_rates,
            alpha=self.alpha,
            tol=self.tol,
            max_iter=self.max_iter,
            n_starts=self.n_starts,
            random_state=self.random_state,
        )

    @property
    def _jobs(self) -> tuple[int | None, int]:
        return self.n_jobs, self.verbose

    def _read(self, X: TableLike) -> Table:
        table = read_features(self, X, reset=False)
        return self._fitted.spec.categories.expand(table)

    def _read_optional(self, X: TableLike | None) -> Table | None:
        check_is_fitted(self)
        if X is None:
            return None
        table, spec = read_features(self, X, reset=False), self._fitted.spec
        return spec.categories.expand(rows_that_count(table, table, spec.weights)[0])

    def _diagnostics(self) -> dict[str, object]:
        return report.diagnostics(self._fitted)

    def _notes(self) -> Iterable[str]:
        return report.notes(self._fitted)
