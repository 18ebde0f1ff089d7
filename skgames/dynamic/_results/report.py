"""The lines of a summary: the facts above the table, and the notes under it."""

from collections.abc import Iterator

import numpy as np

from ..._input import list_some
from .._model.game import MAX_DENSE_STATES
from .fitted import Fitted


def diagnostics(fitted: Fitted) -> dict[str, object]:
    """Return the facts that head a summary."""
    method = fitted.method
    sample = fitted.sample
    game = fitted.game
    name = "NPL"
    if method.efficient:
        name = "maximum likelihood (EPL)"
    elif method.n_steps is not None:
        name = "two-step" if method.n_steps == 1 else f"K-step, K={method.n_steps}"
    facts = {
        "Estimator": f"{name}, {fitted.specification.link} shocks",
        "Rows": len(sample.panel),
        "Clusters": sample.panel.n_clusters,
        "States seen": f"{np.count_nonzero(sample.visits):,} of {len(sample.visits):,}",
        "Discount factor": game.discount if game.dynamic else "none (static)",
        "Log-likelihood": fitted.solution.log_likelihood,
    }
    fixed = fitted.specification.fixed_params
    if fixed:
        facts["Fixed"] = ", ".join(f"{term} = {x:g}" for term, x in fixed.items())
    if sample.moves is not None or sample.own_moves:
        facts["Transition"] = f"estimated from {len(sample.panel.earlier):,} moves"
    quick = game.shape[1] <= MAX_DENSE_STATES
    if quick and fitted.solution.converged and not method.stops_early:
        facts["NPL spectral radius"] = fitted.spectral_radius
    if method.n_steps is None:
        _, _, ends, groups = fitted.searches
        facts["Fixed points"] = f"{len(groups)} (searches: {len(ends)})"
    return facts


def notes(fitted: Fitted) -> Iterator[str]:
    """Yield the remarks under a summary."""
    grid = fitted.space.grid
    sample = fitted.sample
    if len(fitted.searches.groups) > 1:
        yield (
            "The NPL mapping has several fixed points; this is the one of highest "
            "pseudo-likelihood among those found. See fixed_points_."
        )
    binnings = (*grid.permanent.binnings, *grid.moving.binnings)
    binned = [binning.name for binning in binnings if binning.edges is not None]
    if binned:
        yield (
            f"{list_some(binned)}: binned, and set to each bin's mean. That biases the "
            "estimates, and the standard errors do not allow for it."
        )
    for axis in grid.axes:
        yield f"{axis.name!r} is interpolated on {len(axis)} nodes."
    for binning in binnings:
        if binning.is_text:
            base = list_some(binning.levels[:1])
            yield f"The base level of {binning.name!r} is {base}."
    if fitted.game.n_types > 1 and (sample.moves is not None or sample.own_moves):
        yield (
            "The standard errors take the estimated transition as known; bootstrap "
            "does not."
        )
