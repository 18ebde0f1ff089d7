"""How well the excluded instruments predict what needs an instrument.

That is each endogenous characteristic, and for each nonlinear parameter the derivative
of the shocks in it. For ``rho`` in a nested logit, the derivative is minus the log
share within the nest, the regressor of Berry (1994).

With several such columns, each is first purged of the others by two-stage least squares
(Sanderson and Windmeijer, 2016). A characteristic is purged of the other endogenous
characteristics, and a derivative of those and of the other derivatives. So if one
instrument does all the work, it is the nonlinear parameter that shows it.

Micro moments count as further instruments, whose first stage is known without error.
Fixed parameters need no instrument, and are left out.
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
from .covariance import expand

_LABELS = ["partial_r2", "f_statistic", "effective_f", "p_value"]


def linear_strength(sample: Sample) -> pd.DataFrame:
    """Return the partial R2, the classical and robust F, and a p-value, by column."""
    names = np.array(sample.specification.linear)
    endogenous = _instrumented(sample)
    columns, excluded = _net_of_exogenous(sample, sample.x[:, endogenous])
    n_spare = len(columns) - sample.linear.basis.shape[1] - sample.linear.effects.rank
    tested = range(columns.shape[1])
    rows = _strengths(columns, tested, excluded, n_spare, sample.clusters)
    return pd.DataFrame(rows, names[endogenous].tolist(), _LABELS)


def nonlinear_strength(sample: Sample, point: Solution) -> pd.DataFrame:
    """Return the same for each nonlinear parameter; NaN if the fit did not converge."""
    is_free = ~sample.model.is_fixed
    names = np.array(sample.specification.nonlinear)[is_free].tolist()
    if not (names and point.converged):
        return pd.DataFrame(np.nan, names, _LABELS)
    n_rows, n_beta = sample.x.shape
    of_sigma = n_beta + np.flatnonzero(is_free)
    expansion = expand(sample, point)
    slopes = expansion.slopes

    if sample.supply is None:
        columns = np.hstack([sample.x[:, _instrumented(sample)], slopes[:, of_sigma]])
        columns, excluded = _net_of_exogenous(sample, columns)
        first = columns.shape[1] - len(names)
    else:  # the moments of supply count too, so both equations are stacked
        demand = sample.linear.effects.remove(slopes[:n_rows])
        columns = np.vstack([demand, slopes[n_rows:]]) / column_norms(slopes)
        columns = columns[:, ~sample.is_fixed]
        excluded = sample.moments.basis
        first = np.sum(~sample.linear.is_fixed)
    tested = range(first, first + len(names))

    # A micro moment has the variance one, and an instrument's that of the shocks.
    known = np.zeros((len(point.micro), columns.shape[1]))
    scale = point.shocks(sample.moments).std() / column_norms(slopes[:, of_sigma])
    known[:, tested] = expansion.survey_slopes[:, of_sigma] * scale

    n_spare = len(columns) - sample.moments.basis.shape[1] - sample.linear.effects.rank
    rows = _strengths(columns, tested, excluded, n_spare, sample.moment_clusters, known)

    # A derivative that the exogenous terms absorb is not a matter of instruments.
    rows[np.linalg.norm(columns[:, tested], axis=0) < COLLINEAR] = np.nan
    return pd.DataFrame(rows, names, _LABELS)


def _instrumented(sample: Sample) -> np.ndarray:
    """Mark the endogenous characteristics whose coefficients are estimated."""
    specification = sample.specification
    is_endogenous = np.isin(specification.linear, specification.endogenous)
    return is_endogenous & ~np.isin(specification.linear, specification.fixed)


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
    known: np.ndarray | None = None,
) -> np.ndarray:
    """Regress each tested column on the orthonormal instruments ``excluded``.

    ``known`` holds the coefficients on further instruments, a row for each.
    """
    n_rows, n_excluded = excluded.shape
    n_spare = max(n_spare, 1)
    lengths = column_norms(columns)
    columns = columns / lengths
    loadings = excluded.T @ columns
    if known is not None:
        loadings = np.vstack([loadings, known / lengths])
    n_tested = max(len(loadings) - columns.shape[1] + 1, 1)

    # The usual corrections: G / (G - 1) * (n - 1) / (n - k), where G = n if robust.
    n_clusters = n_rows if clusters is None else clusters.max() + 1
    correction = n_clusters / max(n_clusters - 1, 1) * max(n_rows - 1, 1) / n_spare

    rows = []
    for k in tested:
        # Take out what the other columns explain, by two-stage least squares.
        slopes = np.linalg.lstsq(np.delete(loadings, k, axis=1), loadings[:, k])[0]
        weights = np.insert(-slopes, k, 1.0)
        fitted = loadings @ weights
        residuals = columns @ weights - excluded @ fitted[:n_excluded]
        explained = fitted @ fitted
        left = max(residuals @ residuals, TINY)
        classical = explained / n_tested / (left / n_spare)

        # The effective F of Montiel Olea and Pflueger (2013) divides by the trace of
        # the covariance of the coefficients ``fitted``.
        noise = np.trace(cluster_covariance(excluded * residuals[:, None], clusters))
        noise = noise * correction / n_excluded if n_excluded else left / n_spare
        effective = explained / max(noise * n_tested, TINY)
        rows.append([explained / (explained + left), classical, effective])
    table = np.reshape(rows, (-1, 3))
    return np.column_stack([table, stats.f.sf(table[:, 1], n_tested, n_spare)])
