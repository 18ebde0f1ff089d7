"""The warnings of a fit, whichever way its offers are modelled."""

from collections.abc import Iterator

import numpy as np

from ..._input import list_some
from ..._warn import Caveat
from ...exceptions import (
    HeavyTailWarning,
    RejectedModelWarning,
    UndeterminedParameterWarning,
    WeakIdentificationWarning,
)
from ...inference._wald import few_clusters
from .fitted import Fitted

# The level of each test. It is low, since a fit runs several and a correct model should
# be quiet. That of correlation has the least power, for a fault that costs the most.
_LEVELS = {
    "mean": 0.001,
    "scale": 0.001,
    "bins": 0.001,
    "offer shifters": 0.001,
    "correlation": 0.01,
}
_HEAVY_TAIL = 0.35  # past 1/3, where the weights cease to have a third moment
# The selection bias, in utility, past which coverage falls in the study
# ``selection.strong`` of the benchmarks.
_STRONG_SELECTION = 0.6

_REMEDY = (
    "Add a column that shifts the offers but not utility or, with covariates, one that "
    "shifts only utility. Or set outcome_coef; sensitivity() shows what depends on it."
)
_REJECTED = {
    "mean": (
        "The mean of the offers of {label} is misspecified (p = {p:.1g}): its "
        "residuals follow {term}. Mean offers may be biased. Add that term to "
        "covariates, use splines (SplineTransformer in a Pipeline), or try an "
        "outcome_transform."
    ),
    "scale": (
        "The scale of the offers of {label} is misspecified (p = {p:.1g}): the size "
        "of its residuals follows {term}. Quantiles, and less so means, may be "
        "biased. Add that term to scale_covariates, use splines, or try an "
        "outcome_transform."
    ),
    "bins": (
        "The cells are too wide (p = {p:.1g}): within a bin, outcomes of {label} still "
        "follow {term}, so offers are correlated there and the results are biased. Use "
        "covariates instead of cells, or raise n_bins."
    ),
    "offer shifters": (
        "The offer shifters disagree (p = {p:.1g}): {term} moves the choice of {label} "
        "by more or less than its effect on the offers explains. The coefficient and "
        "the offers are then biased. List in utility the columns that move tastes."
    ),
    "correlation": (
        "Offers appear to be correlated (p = {p:.1g}), with one another or with "
        "tastes: outcomes do not follow the taste shifters as independent offers "
        "would. Mean offers are then biased. See sensitivity(correlation=(0, 0.5)), "
        "add what moves all offers together, or let the taste shifters shift the "
        "offers too."
    ),
}


def caveats(fitted: Fitted) -> Iterator[Caveat]:
    """Yield a warning for each reason not to trust the fit."""
    yield from _identification(fitted)
    if fitted.sample.cluster is not None:
        yield from few_clusters(fitted.sample.cluster.max() + 1)
    if not fitted.spec.target.has_outcome:
        return
    yield from _rejections(fitted)
    if fitted.corrects_selection:
        yield from _tails(fitted)
    yield from fitted.warnings()


def _identification(fitted: Fitted) -> Iterator[Caveat]:
    status = fitted.identification.status
    strength = fitted.identification.strength
    if status == "none":
        cause = "utility's other terms absorb all differences in the mean outcomes"
        if not fitted.spec.by_regression and len(fitted.effective_sizes) == 1:
            cause = "with one cell, the intercepts fit the shares at any value"
        message = (
            f"The outcome coefficient is not identified: {cause}. It is held at "
            f"zero. {_REMEDY}"
        )
        yield message, UndeterminedParameterWarning
    if status == "weak":
        message = (
            "The outcome coefficient is weakly identified: the columns hardly tell the "
            f"offers apart from tastes (strength {strength:.3g}). The estimate is "
            f"unreliable and standard errors are infinite. {_REMEDY}"
        )
        yield message, WeakIdentificationWarning
    if status == "functional form":
        message = (
            "The outcome coefficient rests on functional form alone: no column clearly "
            "shifts only the offers or only utility, so any curvature in the mean "
            f"offers passes for selection. {_REMEDY}"
        )
        yield message, WeakIdentificationWarning
    flat = fitted.solution.undetermined()
    if flat.any():
        message = (
            f"The data do not determine {list_some(fitted.spec.utility.names[flat])}: "
            "the covariates are collinear, or predict a choice perfectly. Their "
            "standard errors are infinite. Drop a covariate, or leave it out for one "
            "alternative."
        )
        yield message, UndeterminedParameterWarning


def _rejections(fitted: Fitted) -> Iterator[Caveat]:
    for name, test in fitted.tests.items():
        if test.p_value < _LEVELS[name]:
            label = list_some(fitted.spec.target.labels[[test.alternative]])
            text = _REJECTED[name].format(label=label, p=test.p_value, term=test.term)
            yield text, RejectedModelWarning
            if name in ("mean", "bins"):
                break  # the other tests take the mean to be right


def _tails(fitted: Fitted) -> Iterator[Caveat]:
    heavy = fitted.tail_indices[fitted.tail_indices > _HEAVY_TAIL]
    if len(heavy):
        message = (
            "The weights that undo selection have a heavy tail for "
            f"{list_some(heavy.index)} (tail index {heavy.max():.2f}): offers that "
            "are almost never taken carry much weight, and some will have been "
            "missed. Mean offers lean towards the outcomes chosen, and their "
            "intervals are too narrow. Report quantiles away from that tail, and "
            "check for outliers."
        )
        yield message, HeavyTailWarning

    # A sample that lacks the rarest offers has a light tail, but still a large bias.
    bias = np.abs(fitted.solution.theta[0] * fitted.selection_bias)
    strong = fitted.spec.target.labels[bias > _STRONG_SELECTION]
    if fitted.reliable and len(strong):
        message = (
            f"Selection is very strong for {list_some(strong)}: the offers "
            f"accepted beat the mean offer by up to {bias.max():.2f} units of utility. "
            "Undoing that rests on the few poor offers that were taken, so intervals "
            "may be too narrow, and an estimated coefficient too near zero. See "
            "sensitivity() at coefficients beyond the far end of its interval."
        )
        yield message, HeavyTailWarning
