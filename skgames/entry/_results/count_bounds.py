"""Bounds on entry among any number of firms, with their sampling error.

The bounds over selection rules are smooth in the parameters, so their error comes from
the delta method. One set of differences serves every firm and player at once. The mean
number of entrants is instead taken at the two ends of the confidence set along its
gradient, which respects the parameters' bounds.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

from .._data.count_specification import Firms
from .._estimation.count_fit import CountFit
from .._inference.count_inference import CountIntervals
from .._inference.profile_search import MarketRegion
from .._model.count_entry import entry_chances
from .counterfactual import EDGE, SIDES
from .scenario import NewParameters, Scenario, check_same_markets

_DIFFERENCE = 1e-5  # in z


def entry_bounds(fit: CountFit, region: MarketRegion, firms: Firms) -> np.ndarray:
    """Bound the chance of entry in each row of a table: (n_rows, 2)."""

    def log_odds(theta: np.ndarray) -> np.ndarray:
        chances = entry_chances(firms.game, theta)
        bounds = np.sort(np.column_stack([chances.lower, chances.upper]), axis=1)
        return special.logit(np.clip(bounds, EDGE, 1 - EDGE))

    ends, _ = _with_error(fit, region, log_odds)
    return firms.by_row(special.expit(ends))


def mean_bounds(
    fit: CountFit, region: MarketRegion, scenario: Scenario, after: Firms, before: Firms
) -> pd.DataFrame:
    """Bound the mean entry of the remaining players and their number, or its change."""
    spec = fit.specification
    n_markets = len(after.game.sizes)
    if scenario.change:
        check_same_markets(n_markets, len(before.game.sizes))

    # Markets that lose all their firms stay in the means, with no entrant.
    players = []
    if spec.long_table.player is not None:
        players = scenario.remaining(after.rows.players)
        after = after.without(scenario.remove)
    elif scenario.remove:
        raise ValueError(
            "remove takes the names of players, and this table has none. Fit with "
            "player=, or pass an X without those firms' rows."
        )

    new = None
    if scenario.params is not None:
        estimate = pd.Series(
            fit.space.coordinates.to_params(fit.solution.z), spec.names
        )
        new = NewParameters.read(scenario.params, estimate, spec.ranges)

    def means(theta: np.ndarray) -> np.ndarray:
        bounds = _totals(after, players, theta if new is None else new(theta))
        if scenario.change:  # The change is least where the baseline is greatest.
            bounds = bounds - _totals(before, players, theta)[:, ::-1]
        return bounds / n_markets

    ends, gradients = _with_error(fit, region, means)
    if isinstance(region, CountIntervals):
        for column, side in enumerate(SIDES):
            end = region.end(side * gradients[-1, column])
            if not (end.unbounded or end.status):
                at_end = means(region.coordinates.to_params(end.z))
                ends[-1, column] = at_end[-1, column]

    least = -_most(before, players) / n_markets if scenario.change else 0.0
    ends = np.clip(ends, least, _most(after, players) / n_markets)
    return pd.DataFrame(ends + 0.0, [*players, "n_entrants"], ["lower", "upper"])


def _totals(firms: Firms, players: list[str], theta: np.ndarray) -> np.ndarray:
    """Bound each player's entries, then all entries: (n_players + 1, 2)."""
    chances = entry_chances(firms.game, theta)
    bounds = np.sort(np.column_stack([chances.lower, chances.upper]), axis=1)
    by_player = firms.total_by_player(bounds, players)
    return np.vstack([by_player, np.full(2, chances.n_entrants.sum())])


def _most(firms: Firms, players: list[str]) -> np.ndarray:
    """Count each player's firms, then all firms: (n_players + 1, 1)."""
    ones = np.ones((len(firms.order), 1))
    return np.vstack([firms.total_by_player(ones, players), len(ones)])


def _with_error(
    fit: CountFit, region: MarketRegion, bounds: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Widen ``bounds(theta)``, (n, 2), from the estimate to the whole region.

    Also returns their gradients in ``z``, or none if the region is a point.
    """
    at_estimate = bounds(fit.space.coordinates.to_params(fit.solution.z))
    has_error = isinstance(region, CountIntervals)
    if not has_error and not len(region.coordinates.flat):
        return at_estimate, np.empty((*at_estimate.shape, 0))

    # The gradient is taken where the variance was. Each step points into the box.
    z = fit.space.away_from_zero(fit.solution.z)
    centre = at_estimate if z is fit.solution.z else bounds(fit.objective.theta(z))
    lengths = np.where(z + _DIFFERENCE > region.coordinates.upper, -1, 1) * _DIFFERENCE
    rises = [
        bounds(fit.objective.theta(z + step)) - centre for step in np.diag(lengths)
    ]
    gradients = np.stack(rises, axis=-1) / lengths

    if isinstance(region, CountIntervals):
        margins = region.margins(gradients)
    else:
        margins = np.where(region.is_flat(gradients), np.inf, 0.0)
    return at_estimate + SIDES * margins, gradients
