"""How the results depend on the outcome coefficient, and on correlated offers."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from ..._input import Table, check_number, list_some
from ..._parallel import parallel_map
from ..._warn import warn
from .fitted import Fitted
from .regression_fit import RegressionFit

_MAX_CORRELATION = 0.9  # nearer to one, the nodes of the copula's factor are too few


def profile_likelihood(
    fitted: Fitted, outcome_coefs: ArrayLike, n_jobs: int | None, verbose: int
) -> pd.DataFrame:
    """Tabulate the log-likelihood and the other parameters, by coefficient."""
    fitted.check_question(offered=False)
    coefs = np.ravel(np.asarray(outcome_coefs, dtype=float))
    rows = _refit(fitted.at_coefficient, _profile_row, coefs, n_jobs, verbose)
    columns = ["log_likelihood", *fitted.params.index[1:]]
    return pd.DataFrame(rows, pd.Index(coefs, name="outcome"), columns)


def over_coefficients(
    fitted: Fitted,
    interval: tuple[float, float],
    X: Table | None,
    *,
    q: ArrayLike,
    latent_type: int | None,
    n_points: int,
    n_jobs: int | None,
    verbose: int,
) -> pd.DataFrame:
    """Tabulate the range of the offers' means and quantiles over the coefficient."""
    levels = np.ravel(np.asarray(q, dtype=float))
    statistic = partial(_summaries, X, latent_type, levels)
    coefs = _grid(interval, "interval", n_points)
    rows = _refit(fitted.at_coefficient, statistic, coefs, n_jobs, verbose)
    return _ranges(rows[:, 1:], _index(fitted, levels))


def over_correlations(
    fitted: Fitted,
    regression: RegressionFit,
    correlation: tuple[float, float],
    X: Table | None,
    *,
    q: ArrayLike,
    n_points: int,
    n_jobs: int | None,
    verbose: int,
) -> pd.DataFrame:
    """Tabulate the range of the coefficient, means and quantiles over the correlation.

    Only a ``regression`` takes a correlation. If it stands in for a fit on cells, the
    change that it shows is added to that fit's estimates.
    """
    values = _grid(correlation, "correlation", n_points)
    for value in correlation:
        check_number(value, "correlation", 0, _MAX_CORRELATION)
    levels = np.ravel(np.asarray(q, dtype=float))
    regressors = None if X is None else fitted.with_dummies(X)
    statistic = partial(_summaries, regressors, None, levels)
    rows = _refit(regression.at_correlation, statistic, values, n_jobs, verbose)
    rows += _summaries(X, None, levels, fitted) - statistic(regression)
    return _ranges(rows, _index(fitted, levels).insert(0, ("utility", "outcome")))


def _index(fitted: Fitted, levels: np.ndarray) -> pd.MultiIndex:
    target = fitted.spec.target
    statistics = ["mean", *(f"q{level:g}" for level in levels)]
    return pd.MultiIndex.from_product(
        [target.labels[target.inside], statistics], names=["alternative", "statistic"]
    )


def _ranges(rows: np.ndarray, index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame({"lower": rows.min(axis=0), "upper": rows.max(axis=0)}, index)


def _grid(ends: tuple[float, float], name: str, n_points: int) -> np.ndarray:
    check_number(n_points, "n_points", 2, integer=True)
    if np.shape(ends) != (2,) or not ends[0] <= ends[1]:
        raise ValueError(f"{name} must be (lower, upper); got {ends!r}.")
    return np.unique(np.linspace(ends[0], ends[1], n_points))


def _refit(
    at: Callable[[float], Fitted],
    statistic: Callable[[Fitted], np.ndarray],
    values: np.ndarray,
    n_jobs: int | None,
    verbose: int,
) -> np.ndarray:
    if not (len(values) and np.isfinite(values).all()):
        raise ValueError("Give one or more finite values of the outcome coefficient.")
    task = partial(_one_row, at, statistic)
    rows = np.array(parallel_map(task, values, n_jobs=n_jobs, verbose=verbose))
    failed = np.isnan(rows).any(axis=1)
    if failed.any():
        warn(
            f"The fit did not converge at {list_some(values[failed])}, where the "
            "results are NaN. Raise max_iter, or stay nearer to zero.",
            ConvergenceWarning,
        )
    return rows


def _one_row(
    at: Callable[[float], Fitted],
    statistic: Callable[[Fitted], np.ndarray],
    value: float,
) -> np.ndarray:
    refitted = at(value)
    return statistic(refitted) * (1.0 if refitted.solution.converged else np.nan)


def _profile_row(fitted: Fitted) -> np.ndarray:
    return np.append(fitted.solution.log_likelihood, fitted.params.iloc[1:])


def _summaries(
    X: Table | None, latent_type: int | None, levels: np.ndarray, fitted: Fitted
) -> np.ndarray:
    """Return the coefficient, and each alternative's mean offer and quantiles."""
    laws = (
        fitted.law(j, X, latent_type, offered=True) for j in fitted.spec.target.inside
    )
    rows = [[law.mean(), *law.atoms().quantile(levels)] for law in laws]
    return np.append(fitted.solution.theta[0], rows)
