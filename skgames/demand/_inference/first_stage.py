"""How well the excluded instruments predict what needs an instrument.

That is each endogenous characteristic, and for each nonlinear parameter the derivative
of the shocks in it. For ``rho`` in a nested logit, the derivative is minus the log
share within the nest, the regressor of Berry (1994).

With several such columns, each is first purged of the others by two-stage least squares
(Sanderson and Windmeijer, 2016). A characteristic is purged of the other endogenous
characteristics, and a derivative of those and of the other derivatives. So if one
instrument does all the work, it is the nonlinear parameter that shows it.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import stats

from ..._numerics.rank import column_norms
from ..._numerics.tolerances import COLLINEAR, TINY
from ...inference._wald import cluster_covariance
from .._data.sample import Sample
from .._estimation.solution import Solution
from .covariance import shock_jacobian

_LABELS = ["partial_r2", "f_statistic", "effective_f", "p_value"]


def linear_strength(sample: Sample) -> pd.DataFrame:
    """Return the partial R2, the classical and robust F, and a p-value, by column."""
    names = np.array(sample.specification.linear)
    endogenous = np.isin(names, sample.specification.endogenous)
    columns, excluded = _net_of_exogenous(sample, sample.x[:, endogenous])
    n_spare = len(columns) - sample.linear.basis.shape[1] - sample.linear.effects.rank
    tested = range(columns.shape[1])
    rows = _strengths(columns, tested, excluded, n_spare, sample.clusters)
    return pd.DataFrame(rows, names[endogenous].tolist(), _LABELS)


def nonlinear_strength(sample: Sample, point: Solution) -> pd.DataFrame:
    """Return the same for each nonlinear parameter; NaN if the fit did not converge."""
    names = sample.specification.nonlinear
    if not (names and point.converged):
        return pd.DataFrame(np.nan, names, _LABELS)
    n_rows, n_beta = sample.x.shape
    slopes = shock_jacobian(sample, point)

    if sample.supply is None:
        endogenous = np.isin(
            sample.specification.linear, sample.specification.endogenous
        )
        columns = np.hstack([sample.x[:, endogenous], slopes[:, n_beta:]])
        columns, excluded = _net_of_exogenous(sample, columns)
        first = endogenous.sum()
    else:  # the moments of supply count too, so both equations are stacked
        demand = sample.linear.effects.remove(slopes[:n_rows])
        columns = np.vstack([demand, slopes[n_rows:]]) / column_norms(slopes)
        excluded = sample.moments.basis
        first = n_beta

    n_spare = len(columns) - sample.moments.basis.shape[1] - sample.linear.effects.rank
    tested = range(first, first + len(names))
    rows = _strengths(columns, tested, excluded, n_spare, sample.moment_clusters)

    # A derivative that the exogenous terms absorb is not a matter of instruments.
    rows[np.linalg.norm(columns[:, tested], axis=0) < COLLINEAR] = np.nan
    return pd.DataFrame(rows, names, _LABELS)


def _net_of_exogenous(
    sample: Sample, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return scaled columns, and the excluded instruments, net of exogenous terms."""
    specification = sample.specification
    n_included = len(set(specification.linear) - set(specification.endogenous))
    included, excluded = np.hsplit(sample.linear.basis, [n_included])
    columns = sample.linear.effects.remove(columns / column_norms(columns))
    return columns - included @ (included.T @ columns), excluded


def _strengths(
    columns: np.ndarray,
    tested: Iterable[int],
    excluded: np.ndarray,
    n_spare: int,
    clusters: np.ndarray | None,
) -> np.ndarray:
    """Regress each tested column on the orthonormal instruments ``excluded``."""
    n_rows, n_excluded = excluded.shape
    n_tested = max(n_excluded - columns.shape[1] + 1, 1)
    n_spare = max(n_spare, 1)
    columns = columns / column_norms(columns)
    loadings = excluded.T @ columns

    # The usual corrections: G / (G - 1) * (n - 1) / (n - k), where G = n if robust.
    n_clusters = n_rows if clusters is None else clusters.max() + 1
    correction = n_clusters / max(n_clusters - 1, 1) * max(n_rows - 1, 1) / n_spare

    rows = []
    for k in tested:
        # Take out what the other columns explain, by two-stage least squares.
        slopes = np.linalg.lstsq(np.delete(loadings, k, axis=1), loadings[:, k])[0]
        weights = np.insert(-slopes, k, 1.0)
        fitted = loadings @ weights
        residuals = columns @ weights - excluded @ fitted
        explained = fitted @ fitted
        left = max(residuals @ residuals, TINY)
        classical = explained / n_tested / (left / n_spare)

        # The effective F of Montiel Olea and Pflueger (2013) divides by the trace of
        # the covariance of the coefficients ``fitted``.
        noise = np.trace(cluster_covariance(excluded * residuals[:, None], clusters))
        effective = explained / max(noise * correction * n_tested / n_excluded, TINY)
        rows.append([explained / (explained + left), classical, effective])
    table = np.reshape(rows, (-1, 3))
    return np.column_stack([table, stats.f.sf(table[:, 1], n_tested, n_spare)])
