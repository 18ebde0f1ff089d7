"""Likelihood-ratio tests over cells: of the model, and of one parameter."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._data.sample import Sample, count_outcomes
from .._model.inequalities import Sharp
from .._model.model import Model

# The profile's critical value, calibrated on designs like those of the study
# entry.profile. It serves while at most this many shares are left to selection,
_FEW_SHARES = 8
# and this many of them add one to its noncentrality.
_SHARES_PER_UNIT = 25


class SpecificationTest(NamedTuple):
    """A statistic that tests the model, against a chi-square with ``df`` degrees."""

    statistic: float
    df: int
    pvalue: float


def deviance_test(sample: Sample, divergence: float) -> SpecificationTest:
    """Test the model against free outcome probabilities in every cell.

    The deviance is at most the likelihood ratio of the true probabilities, so no
    degree of freedom is taken off for the parameters and the test is conservative.
    There is no p-value without sampling error, or if most cells are thin.
    """
    n_cells, n_outcomes = sample.counts.shape
    df = n_cells * (n_outcomes - 1)
    if sample.is_population:
        return SpecificationTest(np.nan, df, np.nan)
    statistic = float(2 * sample.counts.sum() * max(divergence, 0.0))
    valid = 2 * sample.n_thin <= n_cells
    pvalue = float(stats.chi2.sf(statistic, df)) if valid else np.nan
    return SpecificationTest(statistic, df, pvalue)


def critical_value(sample: Sample, model: Model, alpha: float) -> float:
    """Return the critical value of the profile likelihood ratio of one parameter.

    The usual chi-square with one degree holds for a lone player only. In a game,
    each share that is left to the selection of equilibria can sit on an inequality
    and push the estimate one way. These pushes add up, so the ratio is treated as
    noncentral in proportion to their number; the factor and the two degrees were set
    by simulation, and serve for a few shares only. Beyond them, or with fewer
    inequalities than the sharp ones, only the bound of ``deviance_test`` is safe.
    """
    n_cells, n_outcomes = sample.counts.shape
    n_players = len(sample.actions.players)
    if n_players == 1:
        return float(stats.chi2.isf(alpha, 1))
    if not isinstance(model.system, Sharp) or has_many_shares(sample):
        return float(stats.chi2.isf(alpha, n_cells * (n_outcomes - 1)))
    return float(stats.ncx2.isf(alpha, 2, _count_shares(sample) / _SHARES_PER_UNIT))


def has_many_shares(sample: Sample) -> bool:
    """Tell whether so many shares are left to selection that they bias the profile."""
    return _count_shares(sample) > _FEW_SHARES


def _count_shares(sample: Sample) -> int:
    """Count the shares that the blocks' probabilities leave free, over all cells."""
    n_blocks = len(sample.actions.players) + 1
    return len(sample.covariates) * (count_outcomes(sample.actions) - n_blocks)
