"""What ``summary`` says beside the estimates."""

from collections.abc import Iterator

import numpy as np

from .._estimation.market_fit import MarketFit
from .fitted import Fitted


def diagnostics(fitted: Fitted) -> dict[str, object]:
    """Return the facts that head the summary."""
    fit = fitted.fit
    spec = fit.specification
    kind = fitted.fits.inequalities
    facts: dict[str, object] = {"Players": ", ".join(fitted.actions.players)}
    if fit.sample.cells is not None:
        facts["Cells"] = len(fit.sample.cells)
    if isinstance(fit, MarketFit):
        facts["Weight on who entered"] = f"{fit.solution.k:g}"
    else:
        subsets = f"sets of at most {kind} outcomes"
        facts["Inequalities"] = kind if isinstance(kind, str) else subsets
    facts["Shocks"] = spec.link
    estimated = spec.heterogeneity is None
    facts["Heterogeneity"] = "estimated" if estimated else spec.heterogeneity
    if not fit.sample.is_population:
        facts["Markets"] = round(fit.sample.weight.sum())
        facts["Log-likelihood"] = fit.log_likelihood
        facts["Specification test"] = describe_test(fitted)
    return facts


def notes(fitted: Fitted, is_point: bool) -> Iterator[str]:
    """Yield the remarks on how to read the estimate and the intervals."""
    if not is_point:
        yield (
            "The best fit is a set, which set_lower and set_upper span. The "
            "estimate is one of its points, and no better than the others."
        )
    if fitted.method in ("profile", "likelihood"):
        yield "Each confidence interval holds on its own, not all at once."
    if fitted.method == "likelihood" and len(fitted.actions.players) > 1:
        yield (
            "The intervals allow for the worst bias that any selection of equilibria "
            "can give the estimate. Their coverage is simulated, not proved."
        )
    if (fitted.conf_method, fitted.method) == ("profile", "likelihood"):
        yield "A profile over this many cells is biased, so the fit is by market."
    yield from fitted.specification.terms.covariates.notes()


def describe_test(fitted: Fitted) -> str:
    """Write out the specification test."""
    test = fitted.test
    name = "moment statistic" if isinstance(fitted.fit, MarketFit) else "deviance"
    pvalue = "not available" if np.isnan(test.pvalue) else f"= {test.pvalue:.3g}"
    return f"{name} {test.statistic:.1f}, {test.df} df, p {pvalue}"
