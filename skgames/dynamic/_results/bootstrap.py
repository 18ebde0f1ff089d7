"""The statistics that the bootstrap replicates."""

import numpy as np

from .._model.equilibrium import EquilibriumError
from .counterfactual import Change, Horizon, compare, follow_change
from .fitted import Fitted


def n_resampled(fitted: Fitted) -> int:
    """Return the number of clusters, if the estimate can be replicated at all."""
    if not fitted.method.can_restart:
        raise ValueError(
            "The bootstrap of a K-step estimate must redo its first stage, which "
            "it cannot for a table in init. Pass the classifier that made it."
        )
    return fitted.sample.panel.n_clusters


def replicate_params(
    fitted: Fitted, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray | None:
    """Return the parameters in one replication."""
    again = fitted.resampled(draws)
    return None if again is None else again.as_params(again.solution.theta)


def replicate_change(
    fitted: Fitted,
    change: Change,
    horizon: Horizon | None,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Return the change in one bootstrap replication."""
    again = fitted.resampled(draws)
    if again is None:
        return None
    try:
        after = follow_change(again, change)
    except EquilibriumError:
        return None
    return compare(again, after, horizon)["change"].to_numpy()
