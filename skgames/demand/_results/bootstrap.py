"""The parametric bootstrap of anything that a fitted model computes.

Parameters are drawn from the normal approximation to the estimate. At each draw the
shares are inverted again, so that the demand shocks, and any costs, still reproduce the
data.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from ..._input import Seed, check_number, list_some
from ..._parallel import parallel_map, spawn_seeds
from ..._warn import warn
from ...exceptions import UnreliableIntervalWarning
from ...inference import BootstrapResult
from ...inference._bootstrap import warn_of_few_draws
from .._estimation.fit import reproduce
from .fitted import Fitted

Statistic = Callable[[Fitted], ArrayLike]


def parametric_bootstrap(
    fitted: Fitted,
    covariance: np.ndarray,
    statistic: Statistic,
    n_boot: int,
    level: float,
    random_state: Seed,
) -> BootstrapResult:
    """Evaluate ``statistic`` at the estimate, and at ``n_boot`` draws around it."""
    check_number(n_boot, "n_boot", 2, integer=True)
    errors = np.sqrt(np.diag(covariance))
    if np.isinf(errors).all():
        raise ValueError("The standard errors are infinite, so nothing can be drawn.")
    n_beta = len(fitted.solution.beta)  # a spread estimated at zero just stays there
    unknown = np.isinf(errors[:n_beta])
    if unknown.any():
        warn(
            f"The standard error of {list_some(fitted.params.index[:n_beta][unknown])} "
            "is infinite. It is held at its estimate, so the interval of anything that "
            "depends on it is too narrow.",
            UnreliableIntervalWarning,
        )

    # Draw by the correlations, so that the parameters' units play no part.
    drawn = np.isfinite(errors) & (errors > 0)
    spread = errors[drawn]
    correlation = covariance[np.ix_(drawn, drawn)] / np.outer(spread, spread)
    rng = np.random.default_rng(spawn_seeds(random_state, 1)[0])
    params = np.tile(fitted.params.to_numpy(), (n_boot, 1))
    params[:, drawn] += spread * rng.multivariate_normal(
        np.zeros(drawn.sum()), correlation, n_boot, method="eigh", check_valid="ignore"
    )
    params = np.clip(params, *fitted.sample.limits)

    # Evaluate the statistic. A draw that fails gives its reason in its place.
    estimate = _as_series(statistic(fitted))
    results = parallel_map(
        partial(_replicate, fitted, statistic),
        params,
        n_jobs=fitted.search.n_jobs,
        verbose=fitted.search.verbose,
        description="Bootstrap",
    )
    draws = [values for values in results if not isinstance(values, str)]
    reasons = [values for values in results if isinstance(values, str)]
    if reasons:
        warn(
            f"{len(reasons)} of {n_boot} draws gave no result and are left out, so the "
            f"intervals may be too narrow. The first: {reasons[0]}",
            ConvergenceWarning,
        )
    warn_of_few_draws(len(draws), level)
    table = pd.DataFrame(
        np.reshape(draws, (len(draws), len(estimate))), columns=estimate.index
    )
    return BootstrapResult(estimate, table, len(reasons), level)


def at_params(fitted: Fitted, params: np.ndarray) -> Fitted | None:
    """Return the model at other parameters and the same shares; None if it has none."""
    point = fitted.solution
    theta = np.linalg.solve(fitted.sample.to_user(point.sigma), params)
    drawn = reproduce(fitted.sample, theta, fitted.fitted_log_shares, point.delta)
    return None if drawn is None else replace(fitted, solution=drawn)


def _replicate(
    fitted: Fitted, statistic: Statistic, params: np.ndarray
) -> np.ndarray | str:
    """Return the statistic at a draw, or why there is none."""
    drawn = at_params(fitted, params)
    if drawn is None:
        return "The share inversion failed."
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # the estimate's own have been issued
            values = _as_series(statistic(drawn)).to_numpy()
    except ValueError as error:
        return str(error)
    for warning in caught:
        if issubclass(warning.category, ConvergenceWarning):
            return str(warning.message)
    return "The statistic is not finite." if not np.isfinite(values).all() else values


def _as_series(values: ArrayLike) -> pd.Series:
    if isinstance(values, pd.DataFrame):
        values = values.stack(future_stack=True)
    if not isinstance(values, pd.Series | dict):
        values = np.ravel(values)
    return pd.Series(values, dtype=float)
