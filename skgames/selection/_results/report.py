"""The tables, diagnostics and notes that describe a fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._input import list_some
from .fitted import Fitted

_FROM_OFFER_SHIFTERS = ("strong", "noisy")


def type_tables(fitted: Fitted) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return ``type_shares_`` and ``proxy_distribution_``."""
    shares = pd.DataFrame(fitted.type_shares).rename_axis(index="cell", columns="type")
    if fitted.emission is None:
        return shares, None
    return shares, fitted.emission.set_axis(shares.columns)


def effective_sizes(fitted: Fitted) -> pd.DataFrame:
    """Tabulate the effective sizes by cell, type and alternative."""
    sizes = fitted.effective_sizes
    n_types = fitted.spec.utility.n_types
    index = pd.RangeIndex(len(sizes) // n_types, name="cell")
    if n_types > 1:
        names = ["cell", "type"]
        index = pd.MultiIndex.from_product([index, range(n_types)], names=names)
    table = pd.DataFrame(sizes, index, fitted.spec.target.labels)
    return table.iloc[:, fitted.spec.target.inside]


def diagnostics(fitted: Fitted) -> dict[str, object]:
    """Return the facts that head the summary."""
    spec = fitted.spec
    facts: dict[str, object] = {
        "Observations": len(fitted.outcome),
        "Alternatives": len(spec.target.labels),
        "Link": spec.link,
        "Log-likelihood": fitted.solution.log_likelihood,
    }
    if fitted.sample.cluster is not None:
        facts["Clusters"] = int(fitted.sample.cluster.max()) + 1
    if spec.weights is not None:
        facts["Weights"] = spec.weights
    if not spec.target.has_outcome:
        return facts

    facts |= fitted.diagnostics()
    least, median = np.quantile(effective_sizes(fitted), [0, 0.5])
    facts["Effective sample sizes"] = f"least {least:.1f}, median {median:.1f}"
    facts["Tail index of the weights"] = f"{fitted.tail_indices.max():.2f}"
    facts["Identification of outcome"] = _describe_identification(fitted)
    facts["rho*"] = fitted.rho_star()
    for name, test in fitted.tests.items():
        if not np.isnan(test.p_value):
            facts[f"Test of {name}"] = f"p = {test.p_value:.2g}"
    return facts


def notes(fitted: Fitted) -> Iterator[str]:
    """Yield the remarks on what the fit takes as given."""
    spec = fitted.spec
    status = fitted.identification.status
    yield from spec.categories.notes()
    if not spec.target.has_outcome:
        return
    if status == "fixed":
        yield "The outcome coefficient is fixed, and intervals take it as known."
    yield from fitted.notes()

    # The two exclusions.
    flags = spec.utility.flags.values()
    taste_shifters = [name for name in spec.taste_shifters if name not in flags]
    if taste_shifters:
        names = ", ".join(taste_shifters)
        yield f"In utility alone, so taken not to shift the offers: {names}."
    if flags:
        yield (
            "What is available is taken not to depend on the offers, whose "
            "distributions are those where each alternative is available."
        )
    tastes = set(spec.categories.terms(spec.utility.columns))
    offer_shifters = [
        x for x in spec.offer_columns if not tastes & set(spec.categories.terms([x]))
    ]
    if offer_shifters and status in _FROM_OFFER_SHIFTERS:
        names = list_some(offer_shifters, limit=12)
        yield f"Not in utility, so taken to shift only the offers: {names}."


def _describe_identification(fitted: Fitted) -> str:
    identification = fitted.identification
    text = identification.status
    if identification.status in _FROM_OFFER_SHIFTERS:
        text += ", from offer shifters"
    if identification.strength > 0:
        text += f" (strength {identification.strength:.3g})"
    return text
