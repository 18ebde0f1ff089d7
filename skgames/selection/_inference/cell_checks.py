"""Checks of a fit on cells: thin cells, wide bins and correlated offers."""

import numpy as np

from ..._numerics.groups import standardize
from ..._numerics.tolerances import TINY
from .covariance import Influence
from .identification import Statistic, Test


def thin_cell_bias(influence: Influence, offered: np.ndarray) -> np.ndarray:
    """Return the small-sample bias of each mean offer, in standard errors: (j,).

    A mean with normalised weights ``v`` is a ratio estimator, whose bias is about
    ``-sum v**2 * (p - mean)``. It does not average out over cells, as the error does.
    """
    model = influence.solution.model
    sample = model.sample
    outcome = sample.outcome[:, None]
    errors = outcome - sample.totals(offered * outcome).ravel()[sample.segment]

    # A mean offer averages the groups' means by their shares of the rows.
    shares = model.group_sizes / model.group_sizes.sum()
    variance = shares**2 @ sample.totals((offered * errors) ** 2)
    return -shares @ sample.totals(offered**2 * errors) / np.sqrt(variance + TINY)


def check_bins(influence: Influence, binned: dict[str, np.ndarray]) -> Test:
    """Test whether outcomes follow the ``binned`` columns within their cells.

    What they explain is taken for noise that rivals do not share, which biases a mean
    offer by up to the coefficient times its variance, and attenuates the coefficient.
    Columns for which that is under half a standard error pass.
    """
    sample = influence.solution.model.sample
    coef = abs(influence.solution.theta[0])
    j = sample.shape[1]
    segment = sample.cell * j + sample.choice
    n_segments = (sample.cell.max() + 1) * j

    def centered(values: np.ndarray) -> np.ndarray:
        scores, _, spread = standardize(values, sample.weights, segment, n_segments)
        return scores * spread[segment]

    def totals(values: np.ndarray) -> np.ndarray:
        return np.bincount(sample.choice, sample.weights * values)

    outcome = centered(sample.outcome)
    counts = totals(np.ones(len(segment)))
    error_of_mean = np.sqrt(totals(outcome**2)) / counts
    statistics = []
    for name, column in binned.items():
        # The t statistic of the outcome's covariance with the column, by alternative.
        x = centered(column)
        terms = np.eye(j)[sample.choice] * (sample.weights * x * outcome)[:, None]
        t = terms.sum(axis=0) / np.sqrt(np.diag(influence.covariance(terms)) + TINY)

        explained = totals(x * outcome) ** 2 / (totals(x**2) + TINY) / counts
        matters = coef * explained > error_of_mean / 2
        statistics += [Statistic(t[k] * matters[k], k, repr(name)) for k in range(j)]
    return Test.of_largest(statistics)


def check_correlation(influence: Influence) -> Test:
    """Test whether outcomes move with taste shifters as independent offers imply.

    The statistic sums each outcome's residual from its mean under the model, times the
    row's choice probability net of the cell's. Its error allows for the estimated
    parameters to first order in the variance of the offers.
    """
    solution = influence.solution
    model = solution.model
    point = solution.point
    slopes = solution.linearization
    sample = model.sample
    segment = sample.segment[:, 0]
    n_segments = segment.max() + 1
    profile = sample.profile
    choice = sample.choice

    # Each outcome's residual from the mean that is accepted in its situation.
    joint = point.offered[model.group] * point.conditional
    means = np.average(model.quadrature.nodes[model.group], axis=2, weights=joint)
    error = sample.outcome - means[profile, choice]
    variance = standardize(error, sample.weights, segment, n_segments)[2][segment] ** 2

    # The instrument is the choice probability, less its mean in the cell.
    chance = point.probabilities[profile, choice]
    average = standardize(chance, sample.weights, segment, n_segments)[1]
    instrument = sample.weights * (chance - average[segment])

    # The mean accepted exceeds the mean offer by about gamma * variance * (1 - Prob).
    by_theta = -solution.theta[0] * chance[:, None] * slopes.scores[profile, choice]
    by_theta[:, 0] += slopes.choice_by_offsets[profile, choice, choice]
    through_theta = influence.on_theta @ ((instrument * variance) @ by_theta)

    effects = instrument * error - through_theta
    spread = np.sqrt(influence.covariance(effects[:, None])[0, 0] + TINY)
    return Test.of_largest([Statistic(instrument @ error / spread)])
