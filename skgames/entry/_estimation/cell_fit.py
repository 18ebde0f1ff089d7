"""The likelihood of cells: the best that any selection of equilibria can do.

It is handled as a divergence: the mean over markets of the Kullback-Leibler
distance from their cell's outcome shares to the nearest allowed probabilities.
The estimator's solver minimises it within the bounds, from several starts, and stops
at its own tolerance or where the projected gradient is under ``_STATIONARY``.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from ..._input import check_size
from ..._numerics.cache import remember_last
from ..._numerics.multistart import SearchRecord, multistart, starts_table
from ..._numerics.tolerances import TINY
from ...solvers import NonlinearProgram, ProgramSolver
from .._data.sample import Sample
from .._data.specification import Specification
from .._model.model import FEWER_CELLS, MAX_ENTRIES, Model
from .search import SAME_POINT, SEARCH_RADIUS, Search, distinct, list_starts

# Divergences closer than this are tied, and both points are best fits.
SAME_FIT = 1e-11
# A projected gradient under this is a maximum, whatever the solver reports.
_STATIONARY = 1e-8
# The violation, in probability, that a member of a set may have.
FEASIBLE = 1e-8
# A steeper divergence holds a coordinate on its bound.
PRESSING = 1e-6
# In predictions, the outcomes that a cell has never shown share this many markets.
_UNSEEN_MARKETS = 0.5
# They share them by their chances of being an equilibrium, which are at least this.
_LEAST_CHANCE = 1e-12

# These only change the path of a search.
_STEEPEST = 1e150  # a slope whose square is still finite
# Solvers see the divergence magnified, because their tolerances are absolute, and z
# stretched to match, so that the Hessian is still near the identity.
_STRETCH = 300.0
_MAGNIFY = 5 * _STRETCH**2


@dataclass(frozen=True)
class Solution(SearchRecord):
    """A local maximum of the likelihood."""

    z: np.ndarray
    divergence: float


@dataclass(frozen=True)
class Likelihood:
    """``shares`` has shape (n_cells, n_outcomes); the cells' ``weights`` sum to 1."""

    model: Model
    shares: np.ndarray
    weights: np.ndarray

    def divergence(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the divergence at ``z`` and its gradient."""
        events = self.model.events(z)
        nearest = self.model.system.nearest(events.values, self.shares)
        ratios = np.maximum(self.shares, TINY) / np.maximum(nearest.probabilities, TINY)
        value = self.weights @ (self.shares * np.log(ratios)).sum(axis=1)
        # By the envelope theorem, z matters only through the events' probabilities.
        slopes = np.minimum(nearest.slopes, _STEEPEST) * self.weights[:, None]
        return float(value), -events.gradient(slopes)

    def maximize(self, search: Search) -> list[Solution]:
        """Search from each start, then from the mirror images of the best end."""
        model = self.model
        search_from = partial(self._search, search.solver)
        starts = list_starts(
            model.coordinates, search.seeds, is_concave=model.is_convex
        )
        ends = multistart(search_from, starts, **search.workers)
        if model.is_convex:
            return ends
        best = min(ends, key=lambda end: end.divergence)
        for image in self._mirror_images(best.z):
            divergence, _ = self.divergence(image)
            if divergence < best.divergence + SAME_FIT:
                ends.append(search_from(image))
        return ends

    def _search(self, solver: ProgramSolver, start: np.ndarray) -> Solution:
        """Minimise the divergence from one start."""
        coordinates = self.model.coordinates
        evaluate = remember_last(lambda x: self.divergence(x / _STRETCH))
        lower, upper = coordinates.box(SEARCH_RADIUS)
        program = NonlinearProgram(
            lambda x: _MAGNIFY * evaluate(x)[0],
            lambda x: _MAGNIFY / _STRETCH * evaluate(x)[1],
            lower=_STRETCH * lower,
            upper=_STRETCH * upper,
        )
        existence = self.model.existence
        if existence is not None:
            program = replace(
                program,
                constraints=lambda x: _STRETCH * existence.values(x / _STRETCH),
                jacobian=lambda x: existence.jacobian(x / _STRETCH),
            )
        result = solver.minimize(program, _STRETCH * start)
        z = np.clip(result.x / _STRETCH, coordinates.lower, coordinates.upper)

        # A solver that is short of digits at a stationary point has still found it.
        value, gradient = self.divergence(z)
        step = np.clip(z - gradient, coordinates.lower, coordinates.upper) - z
        converged = result.converged or abs(step).max() < _STATIONARY
        if not (np.isfinite(value) and has_equilibrium(self.model, z)):
            value = np.inf
            converged = False
        return Solution(
            z, value, converged=converged, status=result.status, n_iter=result.n_iter
        )

    def _mirror_images(self, z: np.ndarray) -> list[np.ndarray]:
        """Swap two players' payoffs alone, beside the rival, or both.

        No swap changes the chance of no entrant or of two, so it may fit as well.
        """
        game = self.model.game
        coordinates = self.model.coordinates
        if (game.n_players, game.n_actions) != (2, 2) or game.absent is not None:
            return []
        design = game.design.reshape(-1, len(z) + 1)[:, :-1]
        payoffs = game.payoffs(z)
        images = []
        for contexts in ([0], [1], [0, 1]):
            # Find the step in z that comes nearest to the swap.
            change = np.zeros_like(payoffs)
            change[:, :, contexts] = (payoffs[:, ::-1] - payoffs)[:, :, contexts]
            step = np.linalg.lstsq(design, change.ravel(), rcond=1e-7)[0]
            if abs(step).max() > SAME_POINT:
                images.append(np.clip(z + step, coordinates.lower, coordinates.upper))
        return images


@dataclass(frozen=True)
class CellFit:
    """``fits`` are the distinct local maxima among ``searches``, best first."""

    specification: Specification
    sample: Sample
    likelihood: Likelihood
    searches: list[Solution]
    fits: list[Solution]
    search: Search

    @property
    def model(self) -> Model:
        return self.likelihood.model

    @property
    def solution(self) -> Solution:
        return self.fits[0]

    @property
    def log_likelihood(self) -> float:
        """The maximum, under the selection of equilibria that fits each cell best."""
        sample = self.sample
        counts = sample.shares if sample.is_population else sample.counts
        saturated = special.xlogy(counts, sample.shares).sum()
        return float(saturated - counts.sum() * self.solution.divergence)

    @property
    def starts(self) -> pd.DataFrame:
        divergences = [end.divergence for end in self.searches]
        return starts_table(self.searches, divergence=divergences)

    def outcome_probabilities(self, model: Model, known: np.ndarray) -> np.ndarray:
        """Return the allowed probabilities nearest to those of the ``known`` cells.

        An outcome that a cell has never shown counts as a fraction of a market, in
        proportion to its chance of being an equilibrium. So it is never called
        impossible, and a new cell gets a neutral selection of equilibria.
        """
        mass = model.events(self.solution.z).values
        chances = np.maximum(model.system.singletons(mass), _LEAST_CHANCE)
        chances /= chances.sum(axis=1, keepdims=True)
        counts = self.sample.counts[known] * (known >= 0)[:, None]
        counts = np.where(counts > 0, counts, _UNSEEN_MARKETS * chances)
        shares = counts / counts.sum(axis=1, keepdims=True)
        nearest = np.maximum(model.system.nearest(mass, shares).probabilities, TINY)
        return nearest / nearest.sum(axis=1, keepdims=True)


def fit_cells(
    spec: Specification, sample: Sample, inequalities: str | int, search: Search
) -> CellFit:
    """Maximise the likelihood of the cells. Among ties the earliest start leads."""
    # Measure the problem on a few cells, and refuse it before allocating.
    sizes = sample.sizes
    few = spec.terms.representative(sample.covariates)
    cell_size = spec.model(spec.game(few), sizes[: len(few)], inequalities).cell_size
    what = f"numbers to hold at once for its {len(sizes):,} cells"
    check_size(len(sizes) * cell_size, MAX_ENTRIES, what, FEWER_CELLS)

    model = spec.model(spec.game(sample.covariates), sizes, inequalities)
    likelihood = Likelihood(model.with_existence(), sample.shares, sizes / sizes.sum())
    searches = likelihood.maximize(search)

    # If the user's bounds leave no room for an equilibrium, it is not required.
    if not any(has_equilibrium(likelihood.model, end.z) for end in searches):
        likelihood = replace(likelihood, model=model)
        searches = likelihood.maximize(search)
    tied = min(end.divergence for end in searches) + SAME_FIT
    ranked = sorted(
        searches, key=lambda end: (max(end.divergence, tied), not end.converged)
    )

    # An estimated heterogeneity may have outgrown its nodes.
    finer = spec.refined(model.game.sigma(ranked[0].z))
    if finer is not None:
        return fit_cells(finer, sample, inequalities, search)
    allowed = [end for end in ranked if has_equilibrium(likelihood.model, end.z)]
    fits = distinct(allowed, lambda end: end.z)
    return CellFit(spec, sample, likelihood, searches, fits, search)


def has_equilibrium(model: Model, z: np.ndarray) -> bool:
    """Tell whether ``z`` meets the model's constraints that an equilibrium exists."""
    return model.existence is None or model.existence.values(z).min() >= -FEASIBLE
