"""When zeros bias the estimators that assume a normal prior."""

from collections.abc import Iterator

import numpy as np

from ..._numerics.rank import column_norms
from ..._warn import Caveat
from ...exceptions import ZeroShareBiasWarning
from .._inference.jackknife import Jackknife
from .fitted import Fitted

# In the study demand.jackknife_harder, intervals cover too rarely with many zeros, or
# with some and a strongly endogenous price.
_MANY_ZEROS = 0.2  # as a part of the rows
_SOME_ZEROS = 0.02
_STRONG_ENDOGENEITY = 0.35  # the correlation of the shocks with a first-stage residual

_REMEDY = "method='flexible-bayes' is built for this case, and has standard errors."


def bias_warnings(fitted: Fitted) -> Iterator[Caveat]:
    """Warn where a bias is likely."""
    cause = _likely_cause(fitted)
    if cause is None:
        return
    message = (
        f"{cause}, so the estimate leans on its prior. It is likely to be biased, and "
        "more markets will not help."
    )
    if isinstance(fitted.inference, Jackknife):
        message += (
            " The jackknife does not count that bias, and in such simulations its 95% "
            "intervals covered from 48% to 88% of the time."
        )
    yield f"{message} {_REMEDY}", ZeroShareBiasWarning


def bias_notes(fitted: Fitted) -> Iterator[str]:
    """Name the alternative where a bias is possible, and no warning has done so."""
    possible = _fills_in_zeros(fitted) and fitted.sample.linear.controls.size > 0
    if possible and _likely_cause(fitted) is None:
        yield f"Zero sales and an endogenous price can bias this estimate. {_REMEDY}"


def _fills_in_zeros(fitted: Fitted) -> bool:
    """Tell whether a normal prior stands in for some rows' sales."""
    normal_prior = fitted.method in ("ez-mpec", "empirical-bayes")
    return normal_prior and fitted.sample.zero_rate > 0


def _likely_cause(fitted: Fitted) -> str | None:
    """Say what makes a bias likely, if anything does."""
    if not _fills_in_zeros(fitted):
        return None
    zeros = fitted.sample.zero_rate
    endogenous = fitted.sample.linear.controls.size > 0
    counted = f"{zeros:.0%} of sales are zero"

    # With exogenous prices the bias is small, and only a jackknife interval suffers.
    if zeros > _MANY_ZEROS and (endogenous or isinstance(fitted.inference, Jackknife)):
        return counted
    if (
        zeros > _SOME_ZEROS
        and endogenous
        and _endogeneity(fitted) > _STRONG_ENDOGENEITY
    ):
        return f"{counted}, and prices are strongly endogenous"
    return None


def _endogeneity(fitted: Fitted) -> float:
    """Return the largest correlation of the shocks with a first-stage residual."""
    linear = fitted.sample.linear
    columns = np.column_stack([fitted.solution.shocks(linear), linear.controls])
    columns = columns / column_norms(columns)
    return float(np.abs(columns[:, 0] @ columns[:, 1:]).max())
