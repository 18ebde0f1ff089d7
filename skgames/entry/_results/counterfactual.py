"""Bounds on entry, over a set of parameters and every selection of equilibria.

An upper bound is the maximum, over the set, of the best case that a selection rule can
give. A lower bound is minus the same for the negated outcome.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from ..._parallel import parallel_map
from ..._warn import warn
from .._data.payoff import StandardPayoff
from .._data.specification import Specification
from .._estimation.cell_fit import CellFit
from .._estimation.market_fit import MarketFit
from .._estimation.quasi_newton import Objective
from .._inference.likelihood_intervals import LikelihoodIntervals
from .._inference.profile_search import End, MarketRegion
from .._inference.projection_search import Maximum
from .._inference.regions import SearchedRegion
from .._model.coordinates import Coordinates
from .._model.game import list_outcomes
from .._model.model import Model, has_sharp_system
from .._model.small_subset_inequalities import SmallSubsets
from .scenario import NewParameters, Scenario, check_same_markets

Region = SearchedRegion | MarketRegion

# About this many searches find the members that stand for a set in ``quick_bounds``.
_SEARCHES = 64
# A probability is kept this far from 0 and 1, so that its log-odds are finite.
EDGE = 1e-12
SIDES = np.array([-1.0, 1.0])  # outwards from a lower and from an upper bound


class Markets(NamedTuple):
    """The covariates of some cells, and the number of markets in each."""

    cells: pd.DataFrame
    sizes: np.ndarray


@dataclass(frozen=True)
class BestCase:
    """The largest mean of ``scores``, (n_outcomes,), that a selection rule can give.

    The mean is over outcomes, and over the cells of ``model`` with ``weights``.
    """

    model: Model
    weights: np.ndarray
    scores: np.ndarray

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value = 0.0
        gradient = np.zeros(len(z))
        for batch, model in self.model.batches():
            events = model.events(z)
            weights = self.weights[batch]
            values, slopes = _largest(model, events.values, self.scores[None])
            value += weights @ values[:, 0]
            gradient += events.gradient(weights[:, None] * slopes[:, 0])
        return value, gradient


@dataclass(frozen=True)
class _AtNewParameters:
    """A function of the parameters, taken at those that a change makes of ``z``."""

    function: Objective
    new: NewParameters
    coordinates: Coordinates

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.function(self.new.checked(self.coordinates.to_params(z)))
        return value, gradient @ self.new.jacobian(self.coordinates, z)


@dataclass(frozen=True)
class _Sum:
    """The sum of two functions of ``z``."""

    first: Objective
    second: Objective

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = self.first(z)
        other_value, other_gradient = self.second(z)
        return value + other_value, gradient + other_gradient


def mean_bounds(
    fit: CellFit | MarketFit,
    region: Region,
    scenario: Scenario,
    after: Markets,
    before: Markets,
) -> pd.DataFrame:
    """Bound the mean entry of the remaining players and their number, or its change."""
    everyone = fit.sample.actions.players
    players = scenario.remaining(everyone)
    spec = fit.specification
    coordinates = fit.model.coordinates

    # A row of scores for each player's entry, and one for the number of entrants.
    cases: list[Objective]
    if scenario.params is None:
        model = _tightest_model(spec, coordinates, after.cells, players)
        cases = [*_mean_cases(model, after.sizes, _signed(_tallies(model)))]
    else:
        estimate = pd.Series(coordinates.to_params(fit.solution.z), spec.names)
        new = NewParameters.read(scenario.params, estimate, _sign_ranges(spec))
        model = _model_of_new_parameters(spec, new, after.cells, players)
        cases = [
            _AtNewParameters(case, new, coordinates)
            for case in _mean_cases(model, after.sizes, _signed(_tallies(model)))
        ]
    least = np.zeros(len(players) + 1)
    most = _tallies(model).max(axis=1)

    # The best case for a change adds that for minus the baseline, at the same z.
    if scenario.change:
        check_same_markets(after.sizes.sum(), before.sizes.sum())
        baseline = _tightest_model(spec, coordinates, before.cells)
        tallies = _tallies(baseline)[[*map(everyone.index, players), -1]]
        negated = _mean_cases(baseline, before.sizes, -_signed(tallies))
        cases = [_Sum(case, other) for case, other in zip(cases, negated, strict=True)]
        least = -tallies.max(axis=1)

    maxima = np.reshape([end.value for end in _search(region, cases)], (-1, 2))
    ends = np.clip(maxima * SIDES, least[:, None], most[:, None]) + 0.0
    return pd.DataFrame(ends, [*players, "n_entrants"], ["lower", "upper"])


def entry_bounds(
    fit: CellFit | MarketFit, region: Region, cells: pd.DataFrame
) -> np.ndarray:
    """Bound each player's entry probability in each cell: (2, n_cells, n_players)."""
    model = _tightest_model(fit.specification, fit.model.coordinates, cells)
    scores = _tallies(model)[:-1]
    if isinstance(region, LikelihoodIntervals) or type(region) is MarketRegion:
        return _around_estimate(region, model, scores)
    ends = _search(region, _cell_cases(model, np.arange(len(cells)), scores))
    return _unsigned(np.reshape([end.value for end in ends], (len(cells), -1)))


def quick_bounds(
    fit: CellFit | MarketFit, region: Region, cells: pd.DataFrame, events: np.ndarray
) -> np.ndarray:
    """Bound the chances of ``events``, (n_events, n_outcomes): (2, n_cells, n_events).

    A set that needs searches is stood for by the estimate, and by the members that
    attain these bounds in a few of the training cells. In other cells the bounds may
    therefore fall a little short.
    """
    spec = fit.specification
    model = _tightest_model(spec, fit.model.coordinates, cells)
    if isinstance(region, LikelihoodIntervals):
        return _around_estimate(region, model, events)

    # Search in training cells that are spread evenly from low payoffs to high.
    members = [fit.solution.z]
    if region.why_empty() is None:
        training = _tightest_model(spec, fit.model.coordinates, fit.sample.covariates)
        order = training.game.payoffs(fit.solution.z).mean(axis=(1, 2, 3)).argsort()
        count = min(len(order), max(_SEARCHES // (2 * len(events)), 1))
        chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        ends = _search(region, _cell_cases(training, chosen, events))
        members += [end.z for end in ends]

    signed = _signed(events)
    maxima = []
    for _, part in model.batches():
        by_member = [_largest(part, part.events(z).values, signed)[0] for z in members]
        maxima.append(np.max(by_member, axis=0))
    return _unsigned(np.vstack(maxima))


def _around_estimate(
    region: MarketRegion, model: Model, scores: np.ndarray
) -> np.ndarray:
    """Bound probabilities in each cell at the estimate, with any sampling error.

    That error comes from the delta method on the log-odds, which needs no search.
    """
    signed = _signed(scores)
    sides = np.tile(SIDES, len(scores))
    maxima = []
    for _, part in model.batches():
        events = part.events(region.fit.solution.z)
        values, slopes = _largest(part, events.values, signed)
        if isinstance(region, LikelihoodIntervals):
            # d logit(p) = dp / (p (1 - p))
            chances = np.clip(sides * values, EDGE, 1 - EDGE)
            gradients = slopes @ events.jacobian()
            gradients /= (chances * (1 - chances))[..., None]
            log_odds = special.logit(chances) + sides * region.margins(gradients)
            values = np.maximum(values, sides * special.expit(log_odds))
        elif len(region.coordinates.flat):
            values[region.is_flat(slopes @ events.jacobian())] = np.inf
        maxima.append(values)
    return _unsigned(np.vstack(maxima))


def _tightest_model(
    spec: Specification,
    coordinates: Coordinates,
    cells: pd.DataFrame,
    players: Sequence[str] | None = None,
) -> Model:
    """Return the game in ``cells``, under the best inequalities that it allows."""
    game = spec.game(cells, players)
    inequalities = "sharp" if has_sharp_system(game) else "abj+dominance"
    return Model.build(game, coordinates, inequalities)


def _sign_ranges(spec: Specification) -> dict[str, tuple[float, float]]:
    """Return the signs that a parameter must keep. A user's payoff has its bounds'."""
    if isinstance(spec.terms.payoff, StandardPayoff):
        return spec.ranges
    return {
        name: (0.0 if lower >= 0 else -np.inf, 0.0 if upper <= 0 else np.inf)
        for name, lower, upper in zip(spec.names, spec.lower, spec.upper, strict=True)
    }


def _model_of_new_parameters(
    spec: Specification, new: NewParameters, cells: pd.DataFrame, players: Sequence[str]
) -> Model:
    """Return a model in the parameters themselves, which holds at any new values."""
    widened = replace(
        spec,
        lower=np.where(new.changed, new.lower, spec.lower),
        upper=np.where(new.changed, new.upper, spec.upper),
        largest_scale=spec.largest_scale or 1.0,
        follow_scale=True,
    )
    identity = Coordinates.identity(widened.lower, widened.upper)
    return _tightest_model(widened, identity, cells, players)


def _tallies(model: Model) -> np.ndarray:
    """Tell who enters in each outcome, and how many: (n_players + 1, n_outcomes)."""
    enters = 1.0 * (list_outcomes(model.game.n_players, model.game.n_actions).T > 0)
    return np.vstack([enters, enters.sum(axis=0)])


def _largest(
    model: Model, mass: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's best case for each row of ``scores``, and its slopes."""
    assert not isinstance(model.system, SmallSubsets)
    by_row = [model.system.largest(mass, row) for row in scores]
    values, slopes = zip(*by_row, strict=True)
    return np.stack(values, axis=1), np.stack(slopes, axis=1)


def _mean_cases(model: Model, sizes: np.ndarray, signed: np.ndarray) -> list[BestCase]:
    return [BestCase(model, sizes / sizes.sum(), row) for row in signed]


def _cell_cases(model: Model, cells: np.ndarray, scores: np.ndarray) -> list[BestCase]:
    singles = [model.take(cell) for cell in cells[:, None]]
    return [
        BestCase(one, np.ones(1), row) for one in singles for row in _signed(scores)
    ]


def _search(region: Region, cases: Sequence[Objective]) -> list[Maximum | End]:
    """Maximise each case over the region, and warn of searches that failed."""
    workers = region.fit.search.workers
    maximize: Callable[[Objective], Maximum | End] = region.maximize
    ends = parallel_map(maximize, cases, description="Bounds", **workers)
    failures = [end.status for end in ends if end.status]
    if failures:
        warn(
            f"The search for {len(failures)} of {len(ends)} bounds did not converge "
            f"({failures[0]}), so they may be too narrow. Try another solver.",
            ConvergenceWarning,
        )
    return ends


def _signed(scores: np.ndarray) -> np.ndarray:
    """Precede each row by its negative, whose maximum gives the lower bound."""
    return (scores[:, None] * SIDES[:, None]).reshape(-1, scores.shape[1])


def _unsigned(maxima: np.ndarray) -> np.ndarray:
    """Turn the maxima of signed probabilities into bounds: (2, n_rows, n_scores)."""
    ends = np.moveaxis(maxima.reshape(len(maxima), -1, 2) * SIDES, 2, 0)
    return np.clip(ends, 0.0, 1.0) + 0.0
