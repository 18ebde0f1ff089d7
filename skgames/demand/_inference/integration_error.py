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

from .._data.sample import Sample
from .._estimation.fit import reproduce
from .._estimation.solution import Solution
from .._model.accuracy import Accuracy
from .covariance import CLEAR_OF_ZERO, Influence, expand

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

    # The two rules may report a standard deviation with opposite signs.
    flips = np.ones(len(point.theta))
    of_sigma = slice(len(point.beta), len(point.beta) + len(point.sigma))
    flips[of_sigma] = sample.signs(point.sigma) * other.signs(point.sigma)
    own = _influence(sample, point)
    finer = _influence(other, moved).transformed(np.diag(flips))
    step = finer.total - own.total

    # Near a spread of zero the errors themselves depend on the rule: take the larger.
    least = _LEAST_ERROR * np.linalg.norm(sample.to_user(point.sigma), axis=1)
    errors = np.max([_errors(sample, own), _errors(sample, finer), least], axis=0)
    moves = np.abs(step) / errors
    return IntegrationError(float(moves.max()), sample.names[moves.argmax()])


def _influence(sample: Sample, point: Solution) -> Influence:
    """Return the influences, holding fixed what the moments do not determine."""
    expansion = expand(sample, point)
    held = np.linalg.norm(expansion.explained, axis=0) <= _ABSORBED
    near_zero = sample.spreads & (np.abs(point.sigma) < CLEAR_OF_ZERO)
    held[len(point.beta) + np.flatnonzero(near_zero)] = True
    return expansion.influence(held)


def _errors(sample: Sample, influence: Influence) -> np.ndarray:
    """Return standard errors. One cluster gives none, and then rows count singly."""
    variances = np.diag(influence.covariance(sample.moment_clusters))
    if np.isinf(variances).any():
        variances = np.diag(influence.covariance(clusters=None))
    return np.sqrt(variances)
