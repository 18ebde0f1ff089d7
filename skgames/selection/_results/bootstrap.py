"""The statistics that the bootstrap draws."""

import numpy as np
import pandas as pd

from .fitted import Fitted

_NOT_DRAWN = 1e-9  # the weight of a row left out, so that no distribution is empty


def statistics(fitted: Fitted) -> pd.Series:
    """Return the parameters and each alternative's mean offer."""
    target = fitted.spec.target
    if not target.has_outcome:
        return fitted.params.copy()
    values = fitted.params.to_dict()
    for j in target.inside:
        offered = fitted.law(j, None, None, offered=True)
        values[f"{target.labels[j]}:offered_mean"] = offered.mean()
    return pd.Series(values)


def count_clusters(fitted: Fitted) -> int:
    """Return the number of units to resample, if the bootstrap is valid."""
    if not fitted.can_be_resampled:
        raise ValueError(
            "The bootstrap is not valid where parameters are weakly identified or "
            "not at all; summary() says which. For the outcome coefficient, set "
            "outcome_coef or use profile_likelihood() and sensitivity()."
        )
    cluster = fitted.sample.cluster
    return len(fitted.outcome) if cluster is None else int(cluster.max()) + 1


def resampled(
    fitted: Fitted, counts: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the statistics when each cluster is drawn ``counts`` times."""
    sample = fitted.sample
    if sample.cluster is None:  # draw in an order that does not depend on the table's
        counts = counts[np.argsort(np.lexsort(fitted.row_keys()))]
    else:
        counts = counts[sample.cluster]
    refitted = fitted.reweighted(np.maximum(counts, _NOT_DRAWN)).within_bounds()
    return statistics(refitted).to_numpy() if refitted.solution.converged else None
