"""Bounds on entry, over a set of parameters and every selection of equilibria."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special
from sklearn.exceptions import ConvergenceWarning

from ..._input import check_names
from ..._parallel import parallel_map
from ..._warn import warn
from .._inference.likelihood_intervals import LikelihoodIntervals
from .._inference.profile_search import End, MarketRegion
from .._inference.projection_search import Maximum
from .._inference.regions import SearchedRegion
from .._model.game import list_outcomes
from .._model.model import Model, has_sharp_system
from .._model.small_subset_inequalities import SmallSubsets

Region = SearchedRegion | MarketRegion

_SEARCHES = 64  # for the members that stand for a set, in ``outcome_bounds``
_EDGE = 1e-12  # keeps the log-odds of a probability finite
_SIDES = np.array([-1.0, 1.0])  # of the scores whose maxima are the two bounds


@dataclass(frozen=True)
class BestCase:
    """The largest mean of ``scores``, (n_outcomes,), that a selection rule can give.

    The mean is over outcomes, and over the cells of ``model`` with ``weights``.
    """

    model: Model
    weights: np.ndarray
    scores: np.ndarray

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = 0.0, np.zeros(len(z))
        for batch, model in self.model.batches():
            events, weights = model.events(z), self.weights[batch]
            values, slopes = _largest(model, events.values, self.scores[None])
            value += weights @ values[:, 0]
            gradient += events.gradient(weights[:, None] * slopes[:, 0])
        return value, gradient


def mean_bounds(
    region: Region, cells: pd.DataFrame, sizes: np.ndarray, remove: Sequence[str]
) -> pd.DataFrame:
    """Bound the mean entry of the players that remain, and their number."""
    everyone = region.fit.sample.actions.players
    check_names(remove, everyone, "remove", "a player")
    if not (players := [name for name in everyone if name not in remove]):
        raise ValueError("remove takes out every player. Leave at least one.")
    model = _tightest_model(region, cells, players)
    scores = np.vstack([_entries(model), _entries(model).sum(axis=0)])
    cases = [BestCase(model, sizes / sizes.sum(), row) for row in _signed(scores)]
    ends = _unsigned(np.array([[end.value for end in _search(region, cases)]]), scores)
    return pd.DataFrame(ends[:, 0].T, [*players, "n_entrants"], ["lower", "upper"])


def entry_bounds(region: Region, cells: pd.DataFrame) -> np.ndarray:
    """Bound each player's entry probability in each cell: (2, n_cells, n_players)."""
    model = _tightest_model(region, cells)
    scores = _entries(model)
    if isinstance(region, LikelihoodIntervals) or type(region) is MarketRegion:
        return _around_estimate(region, model, scores)
    found = _search(region, _cell_cases(model, np.arange(len(cells)), scores))
    return _unsigned(np.reshape([end.value for end in found], (len(cells), -1)), scores)


def outcome_bounds(region: Region, cells: pd.DataFrame) -> np.ndarray:
    """Bound each outcome's probability in each cell, cheaply: (2, n_cells, n_outcomes).

    A set that needs searches is stood for by the estimate, and by the members that
    attain these bounds in a few of the training cells. In other cells the bounds may
    therefore fall a little short.
    """
    model, fit = _tightest_model(region, cells), region.fit
    scores = np.eye(model.game.n_actions**model.game.n_players)
    if isinstance(region, LikelihoodIntervals):
        return _around_estimate(region, model, scores)
    members = [fit.solution.z]
    if region.why_empty() is None:
        training = _tightest_model(region, fit.sample.covariates)
        order = training.game.payoffs(fit.solution.z).mean(axis=(1, 2, 3)).argsort()
        count = min(len(order), max(_SEARCHES // (2 * len(scores)), 1))
        chosen = order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]
        ends = _search(region, _cell_cases(training, chosen, scores))
        members += [end.z for end in ends]
    signed, found = _signed(scores), []
    for _, part in model.batches():
        masses = (part.events(z).values for z in members)
        found.append(np.max([_largest(part, m, signed)[0] for m in masses], axis=0))
    return _unsigned(np.vstack(found), scores)


def _around_estimate(
    region: MarketRegion, model: Model, scores: np.ndarray
) -> np.ndarray:
    """Bound probabilities in each cell at the estimate, with any sampling error.

    That error comes from the delta method on the log-odds, which needs no search.
    """
    z, signed, found = region.fit.solution.z, _signed(scores), []
    sides = np.tile(_SIDES, len(scores))
    for _, part in model.batches():
        events = part.events(z)
        values, slopes = _largest(part, events.values, signed)
        if isinstance(region, LikelihoodIntervals):
            chances = np.clip(sides * values, _EDGE, 1 - _EDGE)
            gradients = slopes @ events.jacobian()
            gradients /= (chances * (1 - chances))[..., None]
            log_odds = special.logit(chances) + sides * region.margins(gradients)
            values = np.maximum(values, sides * special.expit(log_odds))
        elif len(region.coordinates.flat):
            values[region.is_flat(slopes @ events.jacobian())] = np.inf
        found.append(values)
    return _unsigned(np.vstack(found), scores)


def _tightest_model(
    region: Region, cells: pd.DataFrame, players: Sequence[str] | None = None
) -> Model:
    game = region.fit.specification.game(cells, players)
    inequalities = "sharp" if has_sharp_system(game) else "abj+dominance"
    return Model.build(game, region.coordinates, inequalities)


def _entries(model: Model) -> np.ndarray:
    """Tell who enters in each outcome: (n_players, n_outcomes)."""
    return 1.0 * (list_outcomes(model.game.n_players, model.game.n_actions).T > 0)


def _largest(
    model: Model, mass: np.ndarray, scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's best case for each row of ``scores``, and its slopes."""
    assert not isinstance(model.system, SmallSubsets)
    found = [model.system.largest(mass, row) for row in scores]
    values, slopes = zip(*found, strict=True)
    return np.stack(values, axis=1), np.stack(slopes, axis=1)


def _cell_cases(model: Model, cells: np.ndarray, scores: np.ndarray) -> list[BestCase]:
    singles = [model.take(cell) for cell in cells[:, None]]
    return [
        BestCase(one, np.ones(1), row) for one in singles for row in _signed(scores)
    ]


def _search(region: Region, cases: list[BestCase]) -> list[Maximum | End]:
    workers = region.fit.search.workers
    maximize: Callable[[BestCase], Maximum | End] = region.maximize
    found = parallel_map(maximize, cases, description="Bounds", **workers)
    if failures := [end.status for end in found if end.status]:
        warn(
            f"The search for {len(failures)} of {len(found)} bounds did not converge "
            f"({failures[0]}), so they may be too narrow. Try another solver.",
            ConvergenceWarning,
        )
    return found


def _signed(scores: np.ndarray) -> np.ndarray:
    """Precede each row by its negative, whose maximum gives the lower bound."""
    return (scores[:, None] * _SIDES[:, None]).reshape(-1, scores.shape[1])


def _unsigned(maxima: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Turn the maxima of the signed scores into bounds: (2, n_rows, n_scores)."""
    ends = np.moveaxis(maxima.reshape(len(maxima), -1, 2) * _SIDES, 2, 0)
    return np.clip(ends, 0.0, scores.max(axis=1)) + 0.0
