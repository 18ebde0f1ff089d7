"""The estimate from the numbers of entrants, among any number of firms.

The likelihood is maximised by the quasi-Newton method. Its first start is a binary
regression of each firm's entry on its covariates and its observed rivals, which is
biased but near. The variance of the estimate is the sandwich of Huber and White.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..._numerics.cache import remember_last
from ..._numerics.groups import batches
from ..._numerics.multistart import SearchRecord, best_of, multistart, starts_table
from ..._numerics.shocks import LINKS
from ..._numerics.tolerances import TINY
from .._data.count_specification import CountSample, CountSpecification
from .._model.coordinates import Coordinates, outlier_weights, weighted_triangle
from .._model.market_shock import SHOCK_DEVIATION, search_ceiling
from .clusters import cluster_variance
from .count_likelihood import CountChances, CountLikelihood
from .market_likelihood import ridge
from .quasi_newton import Iterate
from .search import ROUGH, SAME_POINT, Search, random_start
from .search_space import SearchSpace

# Many firms reveal even a small shock, so the information is taken as low as this.
_LEAST_SIGMA = 0.05
# The step in z of the differences of the gradient that give the Hessian.
_DIFFERENCE = 1e-4
# A Hessian under this share of the scores' outer product, in some direction, is not
# trusted, and the outer product stands in for it.
_LEAST_CURVATURE = 1e-3

# These only change the path of a search.
_MAX_RENEWALS = 10
_NEAR = 1.0  # in standard errors
_FIRST_SIGMA = 0.5


@dataclass(frozen=True)
class CountSolution(SearchRecord):
    """A maximum of the likelihood, and the curvature that its search ended with."""

    z: np.ndarray
    value: float
    curvature: np.ndarray


class CountObjective:
    """The likelihood in the coordinates of ``space``."""

    def __init__(self, likelihood: CountLikelihood, space: SearchSpace) -> None:
        self.likelihood = likelihood
        self.space = space
        self._chances = remember_last(likelihood.chances)

    def chances(self, z: np.ndarray) -> CountChances:
        """Evaluate every market. The last point's result is kept."""
        return self._chances(self.theta(z))

    def theta(self, z: np.ndarray) -> np.ndarray:
        """Return the parameters, which may pass their bounds in a difference."""
        return self.space.coordinates.matrix[:-1] @ np.append(z, 1.0)

    @property
    def jacobian(self) -> np.ndarray:
        """The derivatives of the parameters in ``z``."""
        return self.space.coordinates.matrix[:-1, :-1]

    def __call__(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        chances = self.chances(z)
        gradient = self.likelihood.gradient(chances)
        return float(np.log(chances.values).sum()), gradient @ self.jacobian

    def scores(self, z: np.ndarray) -> np.ndarray:
        """Return each market's gradient: (n_markets, n_z)."""
        return self.likelihood.scores(self.chances(z)) @ self.jacobian

    def outer_product(self, scores: np.ndarray) -> np.ndarray:
        """Return the sum of the squared ``scores``, kept invertible."""
        return scores.T @ scores + ridge(self.space.coordinates, len(scores))


@dataclass(frozen=True)
class CountFit:
    """The ``solution``, and the ``searches`` from each start that led to it.

    ``curvature`` is minus the Hessian, ``outer_product`` the sum of the markets'
    squared scores, and ``variance`` that of their sum.
    """

    specification: CountSpecification
    sample: CountSample
    objective: CountObjective
    searches: list[CountSolution]
    solution: CountSolution
    curvature: np.ndarray
    outer_product: np.ndarray
    variance: np.ndarray
    search: Search

    @property
    def space(self) -> SearchSpace:
        return self.objective.space

    @property
    def log_likelihood(self) -> float:
        return self.solution.value

    @property
    def starts(self) -> pd.DataFrame:
        values = [end.value for end in self.searches]
        return starts_table(self.searches, log_likelihood=values)


def fit_counts(
    spec: CountSpecification, sample: CountSample, search: Search
) -> CountFit:
    """Maximise the likelihood from each start, and find the best one's variance."""
    likelihood = CountLikelihood(sample.game, sample.n_entrants)
    design = _observed_design(likelihood, sample.entered)
    space = _search_space(spec, likelihood, design)
    objective = CountObjective(likelihood, space)
    start = _regression_start(objective, design, sample.entered, search.max_iter)
    searches = _search_from_all_starts(objective, start, search)

    # Another start replaces the first only if it finds a better maximum.
    tied = searches[0].value + ROUGH
    best = best_of(searches, lambda end: -max(end.value, tied))
    solution = _maximize(
        objective,
        best.z,
        best.curvature,
        tol=np.sqrt(search.tol),
        max_iter=search.max_iter,
    ).after(best)

    # Take the scores, and their variance, where the likelihood has a slope in sigma.
    z = space.away_from_zero(solution.z)
    if (objective.chances(z).values <= TINY).any():
        solution = solution.failed("some market's number of entrants has no chance")
    scores = objective.scores(z)
    outer_product = objective.outer_product(scores)
    variance = outer_product
    if sample.clusters is not None:
        variance = cluster_variance(scores, sample.clusters)
    return CountFit(
        specification=spec,
        sample=sample,
        objective=objective,
        searches=searches,
        solution=solution,
        curvature=_curvature(objective, z, scores.sum(axis=0), outer_product),
        outer_product=outer_product,
        variance=variance,
        search=search,
    )


def _search_from_all_starts(
    objective: CountObjective, start: np.ndarray, search: Search
) -> list[CountSolution]:
    """Return where the search ends from ``start``, and from random points near it."""
    climb = partial(_maximize, max_iter=search.max_iter)
    likelihood = objective.likelihood
    game = likelihood.game
    coordinates = objective.space.coordinates
    others = [random_start(coordinates, start, seed) for seed in search.seeds[1:]]
    first = climb(objective, start)
    if not others:
        return [first]

    # The others begin with the curvature that the first search has learnt.
    if not game.scale.any():
        from_other = partial(climb, objective, curvature=first.curvature)
        return [first, *multistart(from_other, others, **search.workers)]

    # A market shock makes each step a dozen times as costly, so all starts first climb
    # without it. Those that meet an earlier one there share its end.
    no_shock = np.zeros_like(game.scale)
    plain = CountObjective(
        CountLikelihood(replace(game, scale=no_shock), likelihood.n_entrants),
        SearchSpace(coordinates, no_shock @ coordinates.matrix, least_sigma=0.0),
    )
    tops = [climb(plain, start)]
    from_other = partial(climb, plain, curvature=tops[0].curvature)
    tops += multistart(from_other, others, **search.workers)
    moves = ~objective.space.is_sigma
    searches = [first]
    for number, top in enumerate(tops[1:], start=1):
        gaps = [abs(top.z - other.z)[moves].max(initial=0.0) for other in tops[:number]]
        if min(gaps) < SAME_POINT:
            searches.append(searches[np.argmin(gaps)])
        else:
            searches.append(climb(objective, top.z))
    return searches


def _observed_design(
    likelihood: CountLikelihood, entered: np.ndarray
) -> sparse.csr_array:
    """Return the matrix of each firm's payoff beside the rivals that did enter."""
    game = likelihood.game
    return game.alone + game.rival_design(likelihood.n_entrants[game.market] - entered)


def _search_space(
    spec: CountSpecification, likelihood: CountLikelihood, design: sparse.csr_array
) -> SearchSpace:
    """Whiten the payoffs, and say how far an estimated sigma may go."""
    game = likelihood.game
    n_firms, n_params = design.shape

    # Reduce the design to a triangle with the same cross products, outliers damped.
    triangles = []
    total = 0.0
    for run in batches(n_firms, n_params):
        values = design[run].toarray()
        weights = outlier_weights(values)
        triangles.append(weighted_triangle(values, weights))
        total += weights.sum()
    rows = np.pad(np.vstack(triangles) / np.sqrt(total), ((0, 0), (0, 1)))
    rows = np.vstack([rows, game.scale * SHOCK_DEVIATION[game.link]])
    coordinates = Coordinates.whitening(rows, spec.lower, spec.upper)

    scale = game.scale @ coordinates.matrix
    is_adaptive = game.n_nodes == "auto" and game.scale.any()
    has_ceiling = is_adaptive and scale[:-1].any()
    return SearchSpace(
        coordinates,
        scale,
        least_sigma=_LEAST_SIGMA,
        ceiling=search_ceiling(spec.lower[-1], spec.upper[-1])
        if has_ceiling
        else np.inf,
        n_adaptive=len(game.sizes) if is_adaptive else 0,
    )


def _regression_start(
    objective: CountObjective,
    design: sparse.csr_array,
    entered: np.ndarray,
    max_iter: int,
) -> np.ndarray:
    """Fit each firm's entry, under a unit prior on z that keeps the fit finite."""
    space = objective.space
    centre = space.with_sigma(space.coordinates.start, _FIRST_SIGMA)
    shocks = LINKS[objective.likelihood.game.link]
    counts = np.column_stack([1.0 - entered, entered])
    deviation = np.hypot(1.0, space.sigma(centre))  # of both shocks together

    def log_posterior(z: np.ndarray) -> tuple[float, np.ndarray]:
        index = design @ objective.theta(z) / deviation
        value, slopes, _ = shocks.likelihood(index[:, None], counts)
        gradient = slopes[:, 0] @ design @ objective.jacobian / deviation
        return value - (z - centre) @ (z - centre) / 2, gradient - (z - centre)

    # Whitened payoffs have about this curvature in every direction.
    curvature = len(entered) / 4 * np.eye(len(centre))
    start = Iterate.at(log_posterior, centre, curvature)
    return space.maximize(log_posterior, start, tol=0.5, max_iter=max_iter).point.z


def _maximize(
    objective: CountObjective,
    z: np.ndarray,
    curvature: np.ndarray | None = None,
    *,
    tol: float = ROUGH,
    max_iter: int,
) -> CountSolution:
    space = objective.space
    z = space.away_from_zero(z)

    # Far from the maximum the curvature changes too fast for BFGS to follow, so the
    # first steps each take the scores' outer product anew, as BHHH does.
    n_renewals = _MAX_RENEWALS if curvature is None else 0
    n_steps = 0
    while n_steps < min(n_renewals, max_iter - 1):
        start = Iterate.at(objective, z, objective.outer_product(objective.scores(z)))
        end = space.maximize(objective, start, tol=_NEAR, max_iter=1)
        z = space.away_from_zero(end.point.z)
        if end.converged:
            break
        n_steps += 1

    if curvature is None:
        curvature = objective.outer_product(objective.scores(z))
    start = Iterate.at(objective, z, curvature)
    end = space.maximize(objective, start, tol=tol, max_iter=max_iter)
    solution = CountSolution(
        end.point.z, end.point.value, end.point.curvature, n_iter=n_steps
    )
    return solution.after(end)


def _curvature(
    objective: CountObjective,
    z: np.ndarray,
    gradient: np.ndarray,
    outer_product: np.ndarray,
) -> np.ndarray:
    """Return minus the Hessian; or the outer product, if that is not positive."""
    space = objective.space
    steps = _DIFFERENCE * np.eye(len(z))
    falls = (
        np.array([gradient - objective(z + step)[1] for step in steps]) / _DIFFERENCE
    )
    curvature = (falls + falls.T) / 2
    curvature += ridge(space.coordinates, len(objective.likelihood.n_entrants))

    # The likelihood is regular in t = sigma^2, also at zero. Its curvature in t, in
    # the units of sigma, is -l'' + l' / sigma.
    axis = space.is_sigma
    curvature[axis, axis] += gradient[axis] / z[axis]

    try:
        ratios = linalg.eigvalsh(curvature, outer_product)
    except linalg.LinAlgError:  # rounding has cost the outer product its definiteness
        return outer_product
    return curvature if ratios.min() > _LEAST_CURVATURE else outer_product
