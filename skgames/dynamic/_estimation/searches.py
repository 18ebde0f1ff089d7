"""The searches for fixed points of the NPL mapping, and the choice among them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._numerics.multistart import multistart
from ...solvers import Anderson, FixedPointSolver
from .._data.reading import Problem
from .._data.sample import Sample
from .._model.game import Game
from .efficient import make_efficient
from .mapping import SAME_POINT, Solution, find_fixed_point, take_steps
from .pseudo_likelihood import type_shares
from .starts import Init, describe_start, make_start

NEARLY_FIXED = 1e-2  # the residual of a search that came close to a fixed point
_SAME_LIKELIHOOD = 1e-7  # relative: relabelling the types changed nothing


@dataclass(frozen=True)
class Method:
    """How to estimate.

    ``solver`` runs from every start. With a ``fallback`` it runs from the first only,
    and the fallback from the others, and from the first too if ``solver`` fails.
    """

    inits: tuple[Init, ...]
    seeds: tuple[int, ...]
    efficient: bool
    tol: float
    max_iter: int
    solver: FixedPointSolver
    fallback: FixedPointSolver | None = None
    n_steps: int | None = None
    relaxation: float = 1.0

    @property
    def stops_early(self) -> bool:
        """Whether this is a K-step estimator, whose beliefs are no equilibrium."""
        return self.n_steps is not None and not self.efficient

    @property
    def can_restart(self) -> bool:
        """Whether the estimate can be made again, on another sample or other states."""
        return not (self.stops_early and describe_start(self.inits[0]) == "given")


class Searches(NamedTuple):
    """Each search's start, solver and end; and which reach each fixed point."""

    inits: list[str]
    solvers: list[str]
    ends: list[Solution]
    groups: list[list[int]]


class _Start(NamedTuple):
    name: str
    beliefs: np.ndarray


class _Run(NamedTuple):
    init: str
    solver: str
    end: Solution


def estimate(
    problem: Problem,
    method: Method,
    n_jobs: int | None,
    verbose: int,
) -> tuple[Solution, Searches]:
    """Search from every start; return the estimate and the record of the searches."""
    space, game, sample = problem
    starts = [
        _Start(describe_start(init), make_start(init, space, sample, seed))
        for init, seed in zip(method.inits, method.seeds, strict=True)
    ]

    def run(
        chosen: list[_Start], solver: FixedPointSolver, known: Solution | None = None
    ) -> list[_Run]:
        search = partial(_search, game, sample, method, solver, known)
        beliefs = [start.beliefs for start in chosen]
        ends = multistart(search, beliefs, n_jobs=n_jobs, verbose=verbose)
        return [
            _Run(start.name, type(solver).__name__, end)
            for start, end in zip(chosen, ends, strict=True)
        ]

    # Search, with the fallback where the method has one.
    if method.fallback is None:
        runs = run(starts, method.solver)
    else:
        runs = run(starts[:1], method.solver)
        if not runs[0].end.converged:
            runs += run(starts, method.fallback)
            runs[0] = _resume(game, sample, method, method.fallback, runs[0])
        elif len(starts) > 1:
            runs += run(starts[1:], method.fallback, known=runs[0].end)

    # Take the best fixed point or, if there is none, the nearest miss.
    ends = [each.end for each in runs]
    groups = [] if method.n_steps else _group_fixed_points(game, ends, method.tol)
    best = ends[groups[0][0]] if groups else min(ends, key=lambda end: end.residual)
    if method.efficient and best.converged:
        best = make_efficient(game, sample, best, method.tol, method.max_iter)
    inits = [each.init for each in runs]
    solvers = [each.solver for each in runs]
    return best, Searches(inits, solvers, ends, groups)


def estimate_again(problem: Problem, method: Method, near: Solution) -> Solution:
    """Estimate on a sample like that of ``near``, staying with its fixed point."""
    space, game, sample = problem
    if method.efficient:
        return make_efficient(game, sample, near, method.tol, method.max_iter)
    if method.n_steps is not None:
        start = make_start(method.inits[0], space, sample, seed=0)
        return take_steps(game, sample, start, method.n_steps, method.relaxation)
    # Plain iteration would reach the stable fixed points only.
    solver = Anderson(tol=method.tol, max_iter=method.max_iter)
    start = game.shocks.probabilities(near.index)
    return find_fixed_point(game, sample, start, solver, near.theta)


def _search(
    game: Game,
    sample: Sample,
    method: Method,
    solver: FixedPointSolver,
    known: Solution | None,
    start: np.ndarray,
) -> Solution:
    if method.n_steps is not None:
        return take_steps(game, sample, start, method.n_steps, method.relaxation)
    end = find_fixed_point(game, sample, start, solver, known=known)
    return _order_types(game, sample, end, solver)


def _resume(
    game: Game, sample: Sample, method: Method, solver: FixedPointSolver, stalled: _Run
) -> _Run:
    """See where a search that stalled near a fixed point was going."""
    if not stalled.end.residual < NEARLY_FIXED:
        return stalled
    start = game.shocks.probabilities(stalled.end.index)
    end = _search(game, sample, method, solver, None, start)
    if not end.converged:
        return stalled
    end = replace(end, n_iter=stalled.end.n_iter + end.n_iter)
    return _Run(stalled.init, f"{stalled.solver}, then {type(solver).__name__}", end)


def _order_types(
    game: Game, sample: Sample, end: Solution, solver: FixedPointSolver
) -> Solution:
    """Number the market types from least to most active, if their labels are free."""
    if game.n_types == 1 or not end.converged:
        return end
    by_type = np.split(game.shocks.probabilities(end.index), game.n_types, axis=1)
    order = np.argsort([-(part[..., 0] @ sample.visits).sum() for part in by_type])
    if (np.diff(order) > 0).all():
        return end

    # The same choices under the new labels, as nearly as the payoff can give them.
    start = np.concatenate([by_type[kind] for kind in order], axis=1)
    discounting = game.discounting(end.theta)
    design, offset, _ = discounting.evaluate(discounting.chain(start))
    target = (game.shocks.invert(start) - offset).ravel()
    scale = game.payoff.scale
    theta = np.linalg.lstsq(design.reshape(len(target), -1) / scale, target)[0] / scale
    shares = type_shares(end.theta, game.n_types)[order]
    discount = end.theta[len(scale) : game.n_slopes]
    theta = np.concatenate([theta, discount, np.log(shares[1:] / shares[0])])

    # The labels are free if the fixed point there fits just as well.
    other = find_fixed_point(game, sample, start, solver, theta)
    same = np.isclose(other.objective, end.objective, rtol=_SAME_LIKELIHOOD)
    if other.converged and same:
        path = np.vstack([end.path, other.path])
        return replace(other, n_iter=end.n_iter, path=path)
    return end


def _group_fixed_points(
    game: Game, solutions: Sequence[Solution], tol: float
) -> list[list[int]]:
    """Group the positions of the converged solutions, by falling pseudo-likelihood."""
    groups: list[list[int]] = []
    points = [game.shocks.probabilities(solution.index) for solution in solutions]
    radius = max(SAME_POINT, 100 * tol)
    for position, solution in enumerate(solutions):
        if not solution.converged:
            continue
        for group in groups:
            if np.abs(points[position] - points[group[0]]).max() < radius:
                group.append(position)
                break
        else:
            groups.append([position])
    return sorted(groups, key=lambda group: -solutions[group[0]].objective)
