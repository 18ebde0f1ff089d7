"""The estimate from the likelihood by market, and the weight that it can bear.

Who entered is informative, but an unknown selection of equilibria biases what is
learnt from it. The fit therefore lowers the weight k of that part of the likelihood
until, for every parameter, the worst bias over all selection rules is at most
``_MAX_BIAS`` standard errors. As markets grow in number k goes to zero, which makes the
estimate consistent wherever the blocks alone identify the parameters.

The bias is judged both at the fit and at a *pilot*, the fit with k = 0. The fit alone
would not do: if one player always wins, it can mimic that by giving this player no
interaction effect, and there no market is contested.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._numerics.multistart import SearchRecord, best_of, multistart, starts_table
from ..._numerics.tolerances import TINY
from .._data.sample import Sample
from .._data.specification import Specification
from .._model.coordinates import outlier_weights
from .._model.inequalities import Sharp
from .._model.market_shock import SHOCK_DEVIATION
from .._model.model import Model
from .clusters import cluster_variance
from .market_likelihood import Information, MarketLikelihood
from .quasi_newton import Iterate
from .search import ROUGH, Search, list_starts
from .search_space import SearchSpace

# The weights k that are tried in turn, each about a third of the one before.
_WEIGHTS = (1.0, 0.3, 0.1, 0.03, 0.01, 0.003, 0.001, 0.0)
# The worst bias that a weight may allow, in standard errors. It was tuned on simulated
# designs; the studies entry.continuous and entry.hard measure the coverage it gives.
_MAX_BIAS = 2.0
# The standard error of a rival's effect from the blocks alone, in deviations of the
# total shock, beyond which the design counts as not point identified.
_UNIDENTIFIED = 10.0


@dataclass(frozen=True)
class MarketSolution(SearchRecord):
    """A maximum of the log-likelihood with weight ``k``."""

    z: np.ndarray
    k: float
    value: float


class Reference(NamedTuple):
    """A point at which the bias is judged, and the information there."""

    z: np.ndarray
    information: Information


@dataclass(frozen=True)
class MarketFit:
    """The chosen ``solution``, and the ``searches`` with full weight that led to it.

    ``variance`` is that of the score, which allows for any clusters.
    """

    specification: Specification
    sample: Sample
    likelihood: MarketLikelihood
    searches: list[MarketSolution]
    solution: MarketSolution
    information: Information
    variance: np.ndarray
    pilot: Reference | None
    search: Search

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def space(self) -> SearchSpace:
        return self.likelihood.space

    @property
    def is_identified(self) -> bool:
        """Whether the blocks alone pin down the interaction effects."""
        return self.pilot is not None

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the estimate, if equilibria are equally likely."""
        value, _ = self.likelihood.evaluate(self.solution.z, k=1.0)
        return float(value)

    @property
    def starts(self) -> pd.DataFrame:
        values = [end.value for end in self.searches]
        return starts_table(self.searches, log_likelihood=values)

    def errors(self, steps: np.ndarray) -> np.ndarray:
        """Return the score's deviation along each step, as observed or as expected.

        Whichever is larger counts.
        """
        observed = quadratic_form(steps, self.variance)
        expected = quadratic_form(steps, self.information.variance(self.solution.k))
        return np.sqrt(np.maximum(np.maximum(observed, expected), TINY))

    def outcome_probabilities(self, model: Model, known: np.ndarray) -> np.ndarray:
        """Return the probabilities at the estimate. No cell has a rule of its own."""
        return equal_selection(model, self.solution.z)


def fit_markets(spec: Specification, sample: Sample, search: Search) -> MarketFit:
    """Fit with full weight from each start, then lower the weight from the best."""
    spec = replace(spec, follow_scale=True)
    game = spec.game(sample.covariates)
    model = spec.model(game, sample.sizes * outlier_weights(game.features), "sharp")
    likelihood = MarketLikelihood(model, sample.cell, sample.outcome, sample.weight)
    refit = partial(maximize_weighted, likelihood, max_iter=search.max_iter)

    starts = list_starts(model.coordinates, search.seeds, is_concave=model.is_convex)
    if game.ladder is None:
        searches = multistart(refit, starts, **search.workers)
        best = best_of(searches, lambda end: -end.value)
    else:  # A large sigma needs many nodes, so only the best start may go there.
        space = likelihood.space
        low = replace(space, ceiling=min(game.ladder.first_rung, space.ceiling))
        starts = [np.minimum(start, low.upper) for start in starts]
        searches = multistart(partial(refit, space=low), starts, **search.workers)
        best = best_of(searches, lambda end: -end.value)
        best = refit(best.z).after(best)
    rough, pilot = lower_weight(likelihood, best, search.max_iter)

    # Only the chosen fit is taken to full accuracy.
    solution = refit(rough.z, k=rough.k, tol=np.sqrt(search.tol)).after(rough)
    z = likelihood.space.away_from_zero(solution.z)
    if sample.clusters is None:
        variance = likelihood.score_variance(z, rough.k)
    else:
        variance = cluster_variance(likelihood.scores(z, rough.k), sample.clusters)
    return MarketFit(
        specification=spec,
        sample=sample,
        likelihood=likelihood,
        searches=searches,
        solution=solution,
        information=likelihood.expected_information(z),
        variance=variance,
        pilot=pilot,
        search=search,
    )


def lower_weight(
    likelihood: MarketLikelihood, solution: MarketSolution, max_iter: int
) -> tuple[MarketSolution, Reference | None]:
    """Return the first fit whose worst bias is small, and the pilot.

    There is no pilot if the design turns out not to be point identified.
    """
    refit = partial(maximize_weighted, likelihood, max_iter=max_iter)
    pilot = None
    for k in _WEIGHTS:
        if k < solution.k:
            # A weight that fails at the pilot is not worth a fit.
            if pilot is not None and _is_biased(likelihood, pilot, k):
                continue
            solution = refit(solution.z, k=k).after(solution)
        own = _reference(likelihood, solution.z)
        if _interaction_error(likelihood, own) > _UNIDENTIFIED:
            return solution, None
        if pilot is None:
            pilot = _reference(likelihood, refit(solution.z, k=0.0).z)
        if not any(_is_biased(likelihood, point, k) for point in (own, pilot)):
            break
    return solution, pilot


def equal_selection(model: Model, z: np.ndarray) -> np.ndarray:
    """Return the outcome probabilities if equilibria are equally likely."""
    assert isinstance(model.system, Sharp)
    members = model.system.capacity.members
    split = members / members.sum(axis=1, keepdims=True)
    return np.maximum(model.events(z).values @ split, TINY)


def maximize_weighted(
    likelihood: MarketLikelihood,
    z: np.ndarray,
    *,
    k: float = 1.0,
    tol: float = ROUGH,
    max_iter: int,
    space: SearchSpace | None = None,
) -> MarketSolution:
    """Maximise the log-likelihood with weight ``k``, from ``z``."""
    space = likelihood.space if space is None else space
    z = space.away_from_zero(z)
    function = partial(likelihood.evaluate, k=k)
    start = Iterate.at(function, z, likelihood.information(z).curvature(k))
    end = space.maximize(function, start, tol=tol, max_iter=max_iter)
    return MarketSolution(end.point.z, k, end.point.value).after(end)


def quadratic_form(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``v @ matrix @ v`` for each vector v along the last axis."""
    return (vectors @ matrix * vectors).sum(axis=-1)


def _reference(likelihood: MarketLikelihood, z: np.ndarray) -> Reference:
    z = likelihood.space.away_from_zero(z)
    return Reference(z, likelihood.information(z))


def _is_biased(likelihood: MarketLikelihood, point: Reference, k: float) -> bool:
    """Tell whether selection can bias some parameter by over ``_MAX_BIAS``."""
    # A parameter a'z errs by h'score, with h = H^-1 a.
    coordinates = likelihood.model.coordinates
    parameters = coordinates.matrix[coordinates.axes, :-1]
    steps = np.linalg.solve(point.information.curvature(k), parameters.T).T
    errors = np.sqrt(abs(quadratic_form(steps, point.information.variance(k))))
    biases = k * likelihood.worst_shift(point.z, steps)
    return bool((biases > _MAX_BIAS * errors).any())


def _interaction_error(likelihood: MarketLikelihood, point: Reference) -> float:
    """Return the largest standard error of a rival's effect in the mean market.

    The heterogeneity is held at its estimate, and is part of the unit.
    """
    game = likelihood.model.game
    free = game.scale[:-1] == 0

    # A rival's effect is the step in the mean market's payoff between two contexts.
    sizes = np.bincount(likelihood.cells, likelihood.weights, len(game.features))
    mean = np.tensordot(sizes @ game.features / max(sizes.sum(), 1), game.loadings, 1)
    effects = np.diff(mean[..., :-1], axis=1).reshape(-1, len(point.z))[:, free]

    information = point.information.between[np.ix_(free, free)]
    steps = np.linalg.solve(information, effects.T).T
    variance = abs((steps * effects).sum(axis=1)).max(initial=0.0)
    unit = SHOCK_DEVIATION[game.shock.link] * np.hypot(1.0, game.sigma(point.z))
    return np.sqrt(variance) / unit
