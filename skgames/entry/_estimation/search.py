"""What all searches share: their settings, their starts and how far they may go."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self, TypedDict, TypeVar

import numpy as np

from ...solvers import ProgramSolver
from ...solvers._resolve import resolve_program_solver
from .._model.coordinates import Coordinates

Item = TypeVar("Item")

# A step of this length in z takes probabilities to 0 or 1, so a fit that goes as far
# has its maximum at infinity.
SEARCH_RADIUS = 40.0
# Points that differ by less than this in z count as one optimum.
SAME_POINT = 1e-2
# The accuracy, in standard errors, of a fit that is only compared with others.
ROUGH = 0.02
# The standard deviation in z of a random start, which decides the optima that it finds.
_START_SPREAD = 0.7


class Workers(TypedDict):
    """The keywords of every parallel loop."""

    n_jobs: int | None
    verbose: int


@dataclass(frozen=True)
class Search:
    """How to search: ``solver`` fits, and ``end_solver`` finds the ends of sets."""

    solver: ProgramSolver
    end_solver: ProgramSolver
    tol: float
    max_iter: int
    seeds: list[int]  # one for each start
    workers: Workers

    @classmethod
    def read(
        cls,
        solver: str | ProgramSolver,
        tol: float,
        max_iter: int,
        seeds: list[int],
        workers: Workers,
    ) -> Self:
        """Resolve the solver. A search for an end restarts it, so gets less time."""
        for_fits = resolve_program_solver(solver, tol=tol, max_iter=max_iter)
        for_ends = resolve_program_solver(solver, tol=tol, max_iter=1 + max_iter // 4)
        return cls(for_fits, for_ends, tol, max_iter, seeds, workers)


def list_starts(
    coordinates: Coordinates, seeds: list[int], *, is_concave: bool
) -> list[np.ndarray]:
    """Return a start for each seed, the first of them fixed; one if that suffices."""
    first = coordinates.start
    if is_concave:
        return [first]
    return [first, *(random_start(coordinates, first, seed) for seed in seeds[1:])]


def random_start(coordinates: Coordinates, centre: np.ndarray, seed: int) -> np.ndarray:
    """Draw a point near ``centre``, reflected into the box of the parameters."""
    noise = np.random.default_rng(seed).standard_normal(len(centre))
    z = centre + _START_SPREAD * noise
    reflected = 2 * np.clip(z, coordinates.lower, coordinates.upper) - z
    return np.clip(reflected, coordinates.lower, coordinates.upper)


def distinct(items: list[Item], point: Callable[[Item], np.ndarray]) -> list[Item]:
    """Drop each item whose point all but repeats that of an earlier one."""
    kept: list[Item] = []
    for item in items:
        if all(abs(point(item) - point(other)).max() > SAME_POINT for other in kept):
            kept.append(item)
    return kept
