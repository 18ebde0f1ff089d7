"""The statistics that the bootstrap replicates."""

from dataclasses import replace

import numpy as np

from ...inference import BootstrapResult
from .._model.equilibrium import EquilibriumError
from .counterfactual import Change, Comparison, Outset, compare, follow_change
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
    again = fitted.resampled(draws, rng)
    return None if again is None else again.as_params(again.solution.theta)


def replicate_change(
    fitted: Fitted,
    change: Change,
    outset: Outset | None,
    draws: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """Return the change in one bootstrap replication."""
    again = fitted.resampled(draws, rng)
    if again is None:
        return None
    try:
        after = follow_change(again, change)
    except EquilibriumError:
        return None
    return compare(again, after, outset).changes.to_numpy()


def with_intervals(
    comparison: Comparison, result: BootstrapResult
) -> tuple[Comparison, BootstrapResult]:
    """Add the intervals of ``comparison.changes``; keep the draws of its path."""
    path, values = comparison
    intervals = result.intervals
    of_path = intervals.iloc[: len(path)].set_axis(path.index)
    of_values = intervals.iloc[len(path) :].set_axis(values.index)
    draws = result.draws.iloc[:, : len(path)].set_axis(path.index, axis=1)
    return (
        Comparison(path.join(of_path), values.join(of_values)),
        replace(result, estimate=path["change"].copy(), draws=draws),
    )
