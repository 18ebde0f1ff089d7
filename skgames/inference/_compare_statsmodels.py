"""A statsmodels result as a column of a comparison, as its own summary reports it.

Most results hold that in ``params``, ``bse`` and ``conf_int()``. The exceptions are
known by the names of their classes, so that none of their modules need be imported.
"""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ._compare_column import LEVEL, WALD, FitColumn, flatten

if TYPE_CHECKING:
    from statsmodels.base.model import Results

_INTERCEPTS = {"const": "intercept", "Intercept": "intercept"}

# Results and models whose attributes have the usual names, but not the usual meaning.
_UNREADABLE = {
    "RollingRegressionResults",  # a table for each window
    "VARResults",  # no intervals
    "SVARResults",  # params are those of the reduced form
    "OriginResults",  # no standard errors
    "ConditionalMNLogit",  # its errors are not in the order of its estimates
}


def read_statsmodels(results: "Results") -> FitColumn | None:
    """Return the column; None if ``results`` has no table that we can vouch for."""
    kinds = _class_names(results)
    if kinds & _UNREADABLE:
        return None
    try:
        with np.errstate(invalid="ignore"):  # a negative variance is shown as NaN
            table = _table(results, kinds)
    except (AttributeError, NotImplementedError, TypeError, ValueError):
        return None

    notes = []
    if "MixedLMResults" in kinds:
        table = _with_variances(table, results)
        if results.method == "REML":
            notes.append("The log-likelihood is the restricted one (REML).")
    if "PHRegResults" in kinds:
        notes.append("Estimates and intervals are logarithms of hazard ratios.")
    if getattr(results, "regularized", False) or any(k.startswith("L1") for k in kinds):
        notes.append("The standard errors do not allow for the penalty.")
    return FitColumn(table, _facts(results, kinds), WALD, notes)


def _class_names(results: "Results") -> set[str]:
    """Name the classes of a result and of its model, with their base classes."""
    unwrapped = getattr(results, "_results", results)
    model = getattr(results, "model", None)
    return {kind.__name__ for each in (unwrapped, model) for kind in type(each).__mro__}


def _table(results: "Results", kinds: set[str]) -> pd.DataFrame:
    """Return the estimates, errors and intervals, one equation after another."""
    params = results.params
    values = np.asarray(params, dtype=float)
    terms = _term_names(results, n_terms=len(values))
    if values.ndim == 1:
        estimates = pd.Series(values, terms)
    else:
        equations = _equation_names(results, kinds, n_equations=values.shape[1])
        estimates = flatten(pd.DataFrame(values, terms, equations))

    table = estimates.to_frame("estimate")
    table["std_error"] = np.asarray(results.bse).ravel(order="F")
    intervals = np.asarray(results.conf_int(1 - LEVEL))
    table[["conf_lower", "conf_upper"]] = intervals.reshape(-1, 2)
    return table


def _term_names(results: "Results", n_terms: int) -> list[str]:
    """Name the coefficients of one equation. On arrays, only the model has names."""
    model = getattr(results, "model", None)
    labels = getattr(results.params, "index", None)
    candidates = [
        None if isinstance(labels, pd.RangeIndex) else labels,
        getattr(results, "param_names", None),
        getattr(getattr(model, "data", None), "param_names", None),
        getattr(model, "exog_names", None),
        range(n_terms),
    ]
    complete = (c for c in candidates if c is not None and len(c) == n_terms)
    names = [str(name) for name in next(complete)]

    # Call the constant as we do, unless two terms would then share the name.
    renamed = [_INTERCEPTS.get(name, name) for name in names]
    return renamed if renamed.count("intercept") == 1 else names


def _equation_names(results: "Results", kinds: set[str], n_equations: int) -> list[str]:
    if "MultinomialResults" in kinds:
        # The first outcome is the base. The summary heads the others "<y>=<outcome>".
        response, headings = results._get_endog_name(None, None)
        return [heading.removeprefix(f"{response}=") for heading in headings]
    names = results.model.endog_names
    if isinstance(names, str) or len(names) != n_equations:
        names = range(n_equations)
    return [str(name) for name in names]


def _with_variances(table: pd.DataFrame, results: "Results") -> pd.DataFrame:
    """Restate a mixed model's variances, which ``params`` holds over the residual's."""
    is_variance = np.arange(len(table)) >= results.k_fe
    table = table.copy()
    table.loc[is_variance, "estimate"] *= results.scale
    table.loc[is_variance, "std_error"] *= np.sqrt(results.scale)
    table.loc[is_variance, ["conf_lower", "conf_upper"]] = np.nan
    return table


def _facts(results: "Results", kinds: set[str]) -> dict[str, object]:
    facts: dict[str, object] = {}
    with suppress(AttributeError, TypeError):
        facts["Observations"] = int(_n_observations(results, kinds))

    # Not every model has a likelihood. GEE inherits one, but does not maximize it.
    with suppress(AttributeError, NotImplementedError, TypeError, ValueError):
        if "GEEResults" not in kinds and np.isfinite(results.llf):
            facts["Log-likelihood"] = float(results.llf)

    if not _has_converged(results):
        facts["Converged"] = False
    return facts


def _n_observations(results: "Results", kinds: set[str]) -> float:
    if "PHRegResults" in kinds:
        return results.model.surv.n_obs
    if "MICEResults" in kinds:
        return len(results.model.data.data)
    if "MIResults" in kinds:
        return len(results.mi.imp.data)
    if hasattr(results, "nobs"):
        return results.nobs
    return len(results.model.endog)


def _has_converged(results: "Results") -> bool:
    # A constrained or refitted result is a shell, built by a search of no iterations.
    results = getattr(results, "results_constrained", results)
    search = getattr(results, "mle_retvals", None) or {}
    if getattr(results, "regularized", False):
        search = {}
    return bool(search.get("converged", getattr(results, "converged", True)))
