"""The warnings of a fit, and the facts and remarks of its summary."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from ..._warn import Caveat
from ...exceptions import (
    ApproximationWarning,
    ImplausibleResultWarning,
    LocalOptimaWarning,
    RejectedModelWarning,
    WeakInstrumentsWarning,
)
from ...inference import ConfidenceSet
from .._estimation.solution import JointSolution
from .._inference.covariance import Sandwich
from .._inference.integration_error import ACCURATE
from .._inference.overidentification import n_overidentifying
from .._inference.regions import InvertedTest
from .._model.shares import MAX_RHO
from .fitted import Fitted
from .price_checks import price_doubts
from .zero_share_bias import bias_notes, bias_warnings

_IRRELEVANT = 0.01  # instruments whose first-stage p-value is larger may be irrelevant
_WEAK = 10  # the usual rule of thumb for the first-stage F
_LONG_MOVE = 3  # in standard errors
_RESOLUTION = 1e-4  # a smaller difference in parameters is a solver's error
# Two optima agree if their gaps are under this share of the standard errors; or, where
# there are none, if the gaps in beta and in sigma move utility by less than these.
_SAME_IN_ERRORS, _SAME_BETA, _SAME_SIGMA = 0.5, 0.1, 0.25


def warnings(fitted: Fitted) -> Iterator[Caveat]:
    """Yield what ``fit`` must warn of."""
    for name, row in fitted.first_stage.iterrows():
        if row["p_value"] > _IRRELEVANT:
            yield (
                f"The instruments barely predict {name!r} (first-stage F = "
                f"{row['f_statistic']:.2f}), so its coefficient leans towards least "
                "squares and standard errors mislead. Find stronger instruments.",
                WeakInstrumentsWarning,
            )
    yield from _integration_warnings(fitted)
    yield from bias_warnings(fitted)
    yield from fitted.inference.warnings()
    if disagreement := _disagreement(fitted):
        yield disagreement, LocalOptimaWarning
    sample, point = fitted.sample, fitted.solution
    if sample.model.nests is not None and point.sigma[-1] > MAX_RHO - _RESOLUTION:
        yield (
            f"rho is at its upper bound of {MAX_RHO}: the moments ask for a value that "
            "no nested logit model has, and elasticities are enormous. The usual cause "
            "is an instrument that is correlated with the shock, or none that moves "
            "the shares within nests.",
            ImplausibleResultWarning,
        )
    if sample.supply is not None and isinstance(point, JointSolution):
        price = fitted.specification.default_price()
        for doubt in price_doubts(fitted.specification, sample.table, price, False):
            yield doubt, RejectedModelWarning
        if (floored := point.costs <= sample.supply.min_cost).any():
            yield (
                "The implied cost is raised to min_cost "
                f"({sample.supply.min_cost:.3g}) in "
                f"{sample.table.rows(sample.rows.restore(floored))}, so the estimate "
                "depends on that floor. Demand there is too inelastic for the prices.",
                ImplausibleResultWarning,
            )


def diagnostics(fitted: Fitted) -> dict[str, object]:
    """Return the facts that head the summary."""
    sample = fitted.sample
    facts: dict[str, object] = {
        "Markets": sample.markets.n_markets,
        "Rows": sample.markets.n_rows,
        "Moments": sample.moments.basis.shape[1],
    }
    facts |= _integration_facts(fitted)
    if (bounds := fitted.bounds) is not None:
        facts["Zero shares"] = f"{sample.zero_rate:.1%}"
        facts["Method"] = fitted.method
        if fitted.method == "ez-mpec":
            facts["Share bounds"] = f"{bounds.kind}, alpha = {bounds.alpha:g}"
            facts["Binding bounds"] = int(fitted.shares["binding"].sum())
    strength = fitted.first_stage["effective_f"].add_prefix("First-stage F, ")
    facts |= fitted.inference.diagnostics() | {"GMM objective": fitted.objective}
    tested = isinstance(fitted.inference, Sandwich) and sample.moments.efficient
    if tested and (df := n_overidentifying(sample)) and fitted.solution.converged:
        facts["J test, p-value"] = stats.chi2.sf(fitted.objective, df)
    return facts | strength.to_dict()


def notes(fitted: Fitted, conf_set: ConfidenceSet) -> Iterator[str]:
    """Yield the remarks under the summary."""
    if fitted.method == "ez-mpec" and not fitted.shares["binding"].any():
        yield "No share bound binds, so alpha shapes the sets but not the estimate."
    if fitted.method == "ez-mpec" and fitted.objective == 0:
        yield (
            "The GMM objective is zero: every parameter in the estimated set meets "
            "the moments exactly with some shares inside their bounds. The "
            "estimate is the most probable of them if demand shocks are normal."
        )
    if isinstance(fitted.inference, InvertedTest) and fitted.bounds:
        yield (
            "The confidence set also needs the true shares to be inside their bounds, "
            f"so the level it guarantees is {conf_set._guaranteed:.0%}. "
            "It is usually very conservative."
        )
        if (fitted.shares["lower"] == 0).any():
            yield (
                "Some shares may be arbitrarily small, so their mean utilities have no "
                "lower bound. That can make ends infinite, above all with few "
                "instruments. method='flexible-bayes' gives intervals under a prior."
            )
    yield from bias_notes(fitted)
    yield from fitted.inference.notes()
    yield from fitted.specification.covariates.notes()
    if fitted.specification.nests and fitted.solution.sigma[-1] < _RESOLUTION:
        yield (
            "rho is at its lower bound of zero, where the nests play no part. "
            "Intervals take no account of that bound."
        )
    if len(fitted.specification.terms) > 1 and len(fitted.starts) == 1:
        yield (
            "The estimate comes from one start, and there may be other local "
            "optima. Raise n_starts to check."
        )
    strength = fitted.first_stage["effective_f"]
    for name in strength.index[strength < _WEAK]:
        yield (
            f"The first-stage F of {name!r} is under {_WEAK}. Weak or many instruments "
            "pull its coefficient towards least squares, and Wald intervals then cover "
            "less often than they say."
        )


def _integration_facts(fitted: Fitted) -> dict[str, object]:
    """Return the number of nodes, and how far finer ones would move the estimate."""
    integration = fitted.specification.integration
    if integration is None:
        return {}
    agents = integration.agents
    whose = "the same in all markets" if agents.ids is None else "by market"
    facts: dict[str, object] = {"Nodes": f"{agents.count}, {whose}"}
    if fitted.integration_error is not None:
        facts["Integration error"] = f"{fitted.integration_error.move:.2f} std. errors"
    elif integration.dimension:
        facts["Integration error"] = "not measured"
    return facts


def _integration_warnings(fitted: Fitted) -> Iterator[Caveat]:
    """Warn if more accurate integration would move the estimate."""
    error = fitted.integration_error
    integration = fitted.specification.integration
    if error is None or integration is None or error.move <= ACCURATE:
        return
    if integration.name == "auto":
        remedy = (
            "Memory allows integration='auto' no more nodes. Use fewer random "
            "coefficients, or fewer consumers in agents."
        )
    else:
        remedy = "Use integration='auto', without n_nodes, which refines them itself."
    # The move is measured to first order, which says little of a long one.
    size = f"about {error.move:.2g}" if error.move < _LONG_MOVE else "several"
    yield (
        f"The {integration.agents.count} nodes integrate normal tastes too roughly: on "
        f"other nodes, the estimate of {error.name!r} would move by {size} "
        f"standard errors. {remedy}",
        ApproximationWarning,
    )


def _disagreement(fitted: Fitted) -> str | None:
    """Say if the starts converged to different optima, signs of spreads aside."""
    sample, ends = fitted.sample, [e for e, _ in fitted.solution.ends if e.converged]
    if len(ends) < 2:
        return None
    deviations = np.where(np.ptp(sample.x, axis=0), sample.x.std(axis=0), 1.0)
    allowed = np.append(_SAME_BETA / deviations, _SAME_SIGMA * sample.sigma_units)
    if isinstance(fitted.inference, Sandwich):
        errors = np.sqrt(np.diag(fitted.inference.covariance()))[: len(allowed)]
        allowed = np.maximum(_SAME_IN_ERRORS * errors, _RESOLUTION * allowed)
    reported = np.array([sample.to_user(end.sigma) @ end.theta for end in ends])
    spreads = len(deviations) + np.flatnonzero(sample.spreads)
    reported[:, spreads] = np.abs(reported[:, spreads])
    gaps = np.ptp(reported[:, : len(allowed)], axis=0) / allowed
    if not (gaps > 1).any():
        return None
    worst = reported[:, gaps.argmax()]
    return (
        "The starts disagree: they end at different local optima, with "
        f"{sample.names[gaps.argmax()]!r} from {worst.min():.3g} to {worst.max():.3g}. "
        "The best is reported, and starts_ lists all. Raise n_starts until several "
        "reach the best; more nodes or stronger instruments may remove the others."
    )
