"""How far an estimate would move if shares were integrated more accurately.

Every method ends in GMM on some shares: observed, imputed, or chosen within bounds.
Those shares are inverted again under a finer rule, at the same parameters, which gives
other shocks and another Jacobian. The estimate would move by the Gauss-Newton step that
they imply, less the step under its own rule, which is zero except on a bound. A
standard deviation near zero is held there: shares are quadratic in it, so a step that
takes them for linear says nothing.

The move is counted in the sandwich errors of that GMM problem. Where shares are
estimated these understate the true errors, so the check is on the strict side.
"""

from typing import NamedTuple

import numpy as np

from ..._numerics.rank import column_norms
from ...inference._wald import cluster_covariance
from .._data.sample import Sample
from .._estimation.fit import reproduce
from .._estimation.solution import Solution
from .._model.accuracy import Accuracy
from .covariance import CLEAR_OF_ZERO, influence, shock_jacobian

ACCURATE = 0.1  # in standard errors; a larger move is warned of

# Data without noise have standard errors of zero. None counts as less than would move
# utility by this much.
_LEAST_ERROR = 1e-4

# An error of e in every mean utility moves the estimate by at most e sqrt(n) / sd(xi)
# standard errors. The inversion keeps that under this.
_FROM_INVERSION = 0.01
_ABSORBED = 1e-8  # a slope that the instruments see less of is rounding error


class IntegrationError(NamedTuple):
    """The largest move of a parameter, in its standard errors, and whose it is."""

    move: float
    name: str


def integration_error(
    sample: Sample, point: Solution, other: Sample
) -> IntegrationError:
    """Compare the estimate ``point`` of ``sample`` with that on ``other`` agents."""
    noise = point.shocks(sample.linear).std() / np.sqrt(len(point.delta))
    accuracy = Accuracy(tolerance=_FROM_INVERSION * max(noise, _LEAST_ERROR))
    log_shares = sample.model.shares(point.delta, point.sigma).log
    moved = reproduce(other, point.theta, log_shares, point.delta, accuracy)
    moved = moved or reproduce(other, point.theta, log_shares, None, accuracy)
    if moved is None or not np.isfinite(moved.shocks(other.moments)).all():
        return IntegrationError(np.inf, sample.names[len(point.beta)])

    own = _influence(sample, point)
    finer = _influence(other, moved)

    # The two rules may report a standard deviation with opposite signs.
    flips = sample.signs(point.sigma) * other.signs(point.sigma)
    finer[:, len(point.beta) + np.arange(len(flips))] *= flips
    step = finer.sum(axis=0) - own.sum(axis=0)

    # Near a spread of zero the errors themselves depend on the rule: take the larger.
    least = _LEAST_ERROR * np.linalg.norm(sample.to_user(point.sigma), axis=1)
    errors = np.max([_errors(sample, own), _errors(sample, finer), least], axis=0)
    moves = np.abs(step) / errors
    return IntegrationError(float(moves.max()), sample.names[moves.argmax()])


def _influence(sample: Sample, point: Solution) -> np.ndarray:
    """Return the rows' influences, holding fixed what the moments do not determine."""
    slopes = shock_jacobian(sample, point)
    seen = np.linalg.norm(sample.moments.basis.T @ slopes, axis=0)
    free = seen > _ABSORBED * column_norms(slopes)
    near_zero = sample.spreads & (np.abs(point.sigma) < CLEAR_OF_ZERO)
    free[len(point.beta) + np.flatnonzero(near_zero)] = False
    return influence(sample, point, slopes * free)


def _errors(sample: Sample, by_row: np.ndarray) -> np.ndarray:
    """Return standard errors. One cluster gives none, and then rows count singly."""
    variances = np.diag(cluster_covariance(by_row, sample.moment_clusters))
    if np.isinf(variances).any():
        variances = np.sum(by_row**2, axis=0)
    return np.sqrt(variances)
