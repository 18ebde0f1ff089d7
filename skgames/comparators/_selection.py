"""Parametric corrections for the selection of one outcome."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from statsmodels.regression.linear_model import OLS

from .._base import fit_method
from .._input import (
    Columns,
    Covariates,
    Table,
    TableLike,
    check_number,
    check_terms,
    read_features,
    read_target,
)
from .._warn import warn
from ..exceptions import WeakIdentificationWarning
from ._basis import Basis, check_rank, with_intercept
from ._discrete import fit_probit
from ._guard import guarded, std_errors
from ._rotated_quantiles import (
    LARGEST_RHO,
    estimate_rho,
    rotated_regression,
    selected_ranks,
)

# A row whose probit index is larger is selected for certain, to one in a million.
_CERTAIN = 4.75


@dataclass(frozen=True)
class _FirstStep:
    """The selected rows, and what the probit says of them.

    ``index_gradients`` are in the coordinates of ``probit_covariance``.
    """

    outcome: np.ndarray
    design: pd.DataFrame
    index: np.ndarray
    index_gradients: np.ndarray
    probit_covariance: np.ndarray

    @property
    def is_certain(self) -> bool:
        """Whether the columns alone decide selection, so that errors play no part."""
        return bool(self.index.min() > _CERTAIN)


class _ProbitSelection(BaseEstimator):
    """A linear outcome equation, seen where a probit says so."""

    covariates: Columns | None
    selection: Columns | None

    def _fit_first_step(self, X: TableLike, y: TableLike) -> _FirstStep:
        """Read the tables, fit the probit, and set the attributes that come of it."""
        table = read_features(self, X, reset=True)
        outcome = _read_outcome(read_target(self, y, table))
        seen = ~np.isnan(outcome)

        # Each equation has all the columns by default.
        self._columns = _resolve_or_all(table, self.covariates, "covariates")
        shifters = _resolve_or_all(table, self.selection, "selection")
        if set(shifters) <= set(self._columns):
            warn(
                "Every column of selection is also in covariates, so the correction "
                "rests on normality alone. Add one that shifts only the selection.",
                WeakIdentificationWarning,
            )
        self._categories = Covariates.fit(table, self._columns + shifters)
        design = self._design(table, self._columns)[seen]
        check_rank(design, constants=["intercept"])

        basis = Basis.of(self._design(table, shifters), constants=["intercept"])
        name = type(self).__name__
        probit = fit_probit(seen.astype(int), basis, name=name, event="selection")
        self.converged_ = probit.converged
        self.selection_params_ = probit.params
        return _FirstStep(
            outcome=outcome[seen],
            design=design,
            index=basis.columns[seen] @ probit.point,
            index_gradients=basis.columns[seen],
            probit_covariance=probit.point_covariance,
        )

    def _design(self, table: Table, columns: list[str]) -> pd.DataFrame:
        terms = self._categories.terms(columns)
        check_terms(["intercept", *terms])
        return with_intercept(self._categories.transform(table, columns), terms)

    def _read_design(self, X: TableLike) -> np.ndarray:
        table = read_features(self, X, reset=False)
        return self._design(table, self._columns).to_numpy()


class HeckmanTwoStep(_ProbitSelection):
    """Heckman's (1979) two-step correction, for normal and separable errors.

    Parameters
    ----------
    covariates : list of str or int, default=None
        The columns of the outcome equation; all by default.
    selection : list of str or int, default=None
        The columns of the probit; all by default.

    Attributes
    ----------
    params_ : Series
        ``"intercept"``, the covariates, and ``"lambda"`` on the inverse Mills ratio.
    std_errors_ : Series
        Standard errors that allow for the estimated probit.
    covariance_ : DataFrame
        Their covariance matrix.
    selection_params_ : Series
        The coefficients of the probit.
    sigma_ : float
        The deviation of the outcome's error.
    rho_ : float
        Its correlation with the probit's error, which in two steps can fall outside
        [-1, 1]. It is NaN, as ``"lambda"`` is, if columns predict every selected row.
    converged_ : bool
        Whether the probit converged.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` has names.

    Examples
    --------
    >>> from skgames.comparators import HeckmanTwoStep
    >>> from skgames.datasets import make_selection
    >>> X, y = make_selection(return_X_y=True)
    >>> price = y["price"].where(y["choice"] == "A")
    >>> model = HeckmanTwoStep(covariates=["x2"], selection=["x1", "x2"]).fit(X, price)
    >>> model.params_.index.tolist()
    ['intercept', 'x2', 'lambda']
    """

    def __init__(
        self, *, covariates: Columns | None = None, selection: Columns | None = None
    ) -> None:
        self.covariates = covariates
        self.selection = selection

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Fit the probit, then least squares with the inverse Mills ratio.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            All rows, selected or not.
        y : array-like of shape (n_samples,)
            The outcome; NaN where it is not observed.

        Returns
        -------
        self
            The fitted estimator.
        """
        first = self._fit_first_step(X, y)
        names = [*first.design.columns, "lambda"]
        check_terms(names)

        # The probit's error has the mean m = phi / Phi among the selected, the inverse
        # Mills ratio, and the variance 1 - m (m + index).
        index = first.index
        mills = np.exp(stats.norm.logpdf(index) - special.log_ndtr(index))
        shrinkage = mills * (mills + index)

        # Where selection is certain the ratio is zero, and there is nothing to correct.
        if first.is_certain:
            basis = Basis.of(first.design, constants=["intercept"])
        else:
            basis = _with_mills_ratio(first.design, mills)
        with guarded(type(self).__name__):
            second = OLS(first.outcome, basis.columns).fit()
        params = pd.Series(basis.to_units @ second.params, basis.terms)
        slope = params.get("lambda", 0.0)
        variance = np.mean(second.resid**2) + slope**2 * shrinkage.mean()

        # Heckman's covariance: the rows' unequal variances, plus the probit's error,
        # which moves the ratio by -shrinkage for each unit of the index.
        row_variances = variance - slope**2 * shrinkage
        cross = (basis.columns.T * shrinkage) @ first.index_gradients
        middle = (basis.columns.T * row_variances) @ basis.columns
        middle += slope**2 * cross @ first.probit_covariance @ cross.T
        bread = basis.to_units @ second.normalized_cov_params
        covariance = pd.DataFrame(bread @ middle @ bread.T, basis.terms, basis.terms)

        self.params_ = params.reindex(names)
        self.covariance_ = covariance.reindex(index=names, columns=names)
        self.std_errors_ = std_errors(self.covariance_)
        self.sigma_ = float(np.sqrt(variance))
        self.rho_ = float(self.params_["lambda"] / self.sigma_)
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        """Return the mean offered outcome.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The mean, selected or not.
        """
        return self._read_design(X) @ self.params_.to_numpy()[:-1]

    def offered_cdf(self, X: TableLike, outcome: ArrayLike) -> np.ndarray:
        """Return the normal cdf of the offered outcome.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            With the columns seen in ``fit``.
        outcome : float or array-like of shape (n_points,)
            Where to evaluate it.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_points)
            The probability of an offer of at most ``outcome``.
        """
        return special.ndtr(np.add.outer(-self.predict(X), outcome) / self.sigma_)


class QuantileSelection(_ProbitSelection):
    """Arellano and Bonhomme's (2017) quantile selection, with a Gaussian copula.

    The offered outcome has linear quantiles, and its rank is jointly normal with the
    error of a probit. For a given correlation, each quantile is a regression whose
    check function is rotated row by row to the rank among the selected. The
    correlation is the one that leaves the residual signs at the deciles least related
    to the probability of selection.

    Parameters
    ----------
    covariates : list of str or int, default=None
        The columns of the quantile regressions; all by default.
    selection : list of str or int, default=None
        The columns of the probit; all by default.
    n_quantiles : int, default=49
        The number of evenly spaced quantiles to estimate.
    rho : float, default=None
        Holds the correlation at this value. By default it is searched from -0.98 to
        0.98, in steps of 0.2 and then of 0.02.

    Attributes
    ----------
    params_ : DataFrame of shape (n_quantiles, n_covariates + 1)
        The coefficients, indexed by quantile.
    selection_params_ : Series
        The coefficients of the probit.
    rho_ : float
        Positive if high outcomes are selected more often, as in ``HeckmanTwoStep``.
        The parameter of Arellano and Bonhomme has the opposite sign. It is NaN if
        columns predict every selected row.
    converged_ : bool
        Whether the probit converged.
    n_features_in_ : int
        The number of columns of ``X``.
    feature_names_in_ : ndarray of str
        Their names, if ``X`` has names.

    Examples
    --------
    >>> from skgames.comparators import QuantileSelection
    >>> from skgames.datasets import make_selection
    >>> X, y = make_selection(500, return_X_y=True)
    >>> price = y["price"].where(y["choice"] == "A")
    >>> model = QuantileSelection(covariates=["x2"], n_quantiles=3, rho=-0.1)
    >>> model.fit(X, price).params_.index.tolist()
    [0.25, 0.5, 0.75]
    """

    def __init__(
        self,
        *,
        covariates: Columns | None = None,
        selection: Columns | None = None,
        n_quantiles: int = 49,
        rho: float | None = None,
    ) -> None:
        self.covariates = covariates
        self.selection = selection
        self.n_quantiles = n_quantiles
        self.rho = rho

    @fit_method
    def fit(self, X: TableLike, y: TableLike) -> Self:
        """Fit the probit, the correlation and the quantile regressions.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            All rows, selected or not.
        y : array-like of shape (n_samples,)
            The outcome; NaN where it is not observed.

        Returns
        -------
        self
            The fitted estimator.
        """
        check_number(self.n_quantiles, "n_quantiles", 1, integer=True)
        if self.rho is not None:
            check_number(self.rho, "rho", -1, 1, closed="neither")
        first = self._fit_first_step(X, y)
        basis = Basis.of(first.design, constants=["intercept"])

        # Where selection is certain, every correlation gives the same quantiles.
        if self.rho is not None:
            self.rho_ = float(self.rho)
        elif first.is_certain:
            self.rho_ = np.nan
        else:
            self.rho_ = estimate_rho(first.outcome, basis.columns, first.index)
            if abs(self.rho_) == LARGEST_RHO:
                warn(
                    f"The correlation stopped at the end of its range, {self.rho_}. "
                    "The selection may vary too little, or the quantiles not be "
                    "linear.",
                    ConvergenceWarning,
                )

        levels = np.arange(1, self.n_quantiles + 1) / (self.n_quantiles + 1)
        coefficients = []
        for level in levels:
            ranks = selected_ranks(level, first.index, np.nan_to_num(self.rho_))
            on_basis, _ = rotated_regression(first.outcome, basis.columns, ranks)
            coefficients.append(basis.to_units @ on_basis)
        self.params_ = pd.DataFrame(
            coefficients, index=pd.Index(levels, name="q"), columns=basis.terms
        )
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        """Return the mean offered outcome, as the average of the quantiles.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            With the columns seen in ``fit``.

        Returns
        -------
        ndarray of shape (n_samples,)
            The mean, selected or not.
        """
        return self._read_design(X) @ self.params_.mean().to_numpy()

    def offered_cdf(self, X: TableLike, outcome: ArrayLike) -> np.ndarray:
        """Return the share of the fitted quantiles that are at most ``outcome``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            With the columns seen in ``fit``.
        outcome : float or array-like of shape (n_points,)
            Where to evaluate it.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_points)
            The cdf of the offered outcome.
        """
        quantiles = self._read_design(X) @ self.params_.to_numpy().T
        return np.less_equal.outer(quantiles, outcome).mean(axis=1)


def _read_outcome(target: Table) -> np.ndarray:
    if len(target.names) != 1:
        raise ValueError("y must be the outcome alone, with NaN where it is not seen.")
    outcome = target.column(target.names[0], allow_nan=True)
    unseen = np.isnan(outcome)
    if unseen.all() or not unseen.any():
        raise ValueError("y needs rows with an outcome, and rows with NaN for none.")
    return outcome


def _resolve_or_all(table: Table, columns: Columns | None, role: str) -> list[str]:
    return table.others() if columns is None else table.resolve(columns, role)


def _with_mills_ratio(design: pd.DataFrame, mills: np.ndarray) -> Basis:
    """Add the term ``"lambda"`` to a design that is known to have full rank."""
    try:
        return Basis.of(design.assign(**{"lambda": mills}), constants=["intercept"])
    except ValueError:
        raise ValueError(
            "The covariates span the inverse Mills ratio. Add to selection a column "
            "that is not in covariates."
        ) from None
