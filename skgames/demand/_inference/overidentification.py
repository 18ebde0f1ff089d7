"""Hansen's (1982) test that all moments hold.

The statistic is the least GMM objective under efficient weights. It is chi-square
distributed, with as many degrees of freedom as there are more moments than parameters.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._data.sample import Sample
from .._estimation.fit import Search, second_step
from .._estimation.solution import Solution


class JTest(NamedTuple):
    """Hansen's J statistic, its degrees of freedom, and the chance of a larger one."""

    statistic: float
    df: int
    pvalue: float


def n_overidentifying(sample: Sample) -> int:
    """Return how many more moments there are than free parameters."""
    return sample.n_moments - int(np.sum(~sample.is_fixed))


def j_test(sample: Sample, point: Solution, search: Search) -> JTest:
    """Test at a two-step estimate, first taking that step if need be."""
    df = n_overidentifying(sample)
    if not df:
        raise ValueError(
            "There are as many moments as parameters, so there is nothing to test. The "
            "J test needs more instruments."
        )
    if not sample.moments.efficient and point.converged:
        sample, point = second_step(sample, point, None, search)
    if not point.converged:
        raise ValueError(
            f"The two-step estimate did not converge ({point.status}), so there is no "
            "J test. Raise max_iter, or try other starting values."
        )
    statistic = point.objective(sample.moments)
    return JTest(statistic, df, float(stats.chi2.sf(statistic, df)))
