"""Equilibria: fixed points of the best response, in a game with known parameters.

The fixed-point backends find one from afar. Newton's method stays with the one that it
starts near, and so follows it as the parameters move. It stops when every probability
is within a tolerance of its best response.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._numerics import krylov
from ..._numerics.shocks import SMALLEST, complete
from ...solvers import Anderson, FixedPointProblem, FixedPointSolver, Spectral
from .best_response_jacobian import Derivative
from .game import Game

# These decide whether an equilibrium is found, and which.
_TOL = 1e-9  # of Newton's method, between a probability and its best response
_MAX_NEWTON_STEPS = 30  # each shorter than the last by the factor below
_CONTRACTION = 0.7  # the longest that a Newton step may be, relative to the last
_FIRST_NEWTON_STEP = 0.1  # the furthest that it may move a probability
_FIRST_STEP = 0.25  # of the way, when following
_SHORTEST_STEP = 1e-4  # of the way: past it the equilibrium has folded
_JUMP = 0.25  # a larger change of a probability in one step is another equilibrium
_MAX_STATIC_STEPS = 300
_MAX_DAMPING = 4.0  # of a step in a static game, reached at a residual of one


class EquilibriumError(RuntimeError):
    """No equilibrium was found, or the one being followed ceased to exist."""


def find_equilibrium(
    game: Game,
    start: np.ndarray,
    *,
    nearby: bool,
    tol: float = 1e-10,
    max_iter: int = 1000,
) -> np.ndarray:
    """Return the index of an equilibrium of a game from ``Game.at``."""
    spectral = Spectral(tol=tol, max_iter=max_iter)
    anderson = Anderson(tol=tol, max_iter=max_iter)
    if not nearby:
        return search(game, start, [spectral, anderson])
    polished = polish(game, game.shocks.invert(start))
    if polished is not None:
        start = game.shocks.probabilities(polished)
    return search(game, start, [anderson, spectral])


def search(
    game: Game, start: np.ndarray, solvers: Sequence[FixedPointSolver]
) -> np.ndarray:
    """Return the index of the equilibrium that the first successful solver finds."""

    def respond(point: np.ndarray) -> np.ndarray:
        return game.respond(complete(point.reshape(*game.shape[:2], -1)))

    problem = FixedPointProblem(
        lambda point: game.shocks.probabilities(respond(point))[..., 1:].ravel(),
        SMALLEST,
        1 - SMALLEST,
    )
    for solver in solvers:
        result = solver.find_fixed_point(problem, start[..., 1:].ravel())
        if result.converged:
            return respond(result.x)
    raise EquilibriumError(
        f"No equilibrium was found ({result.status}; residual {result.violation:.2g}). "
        "Try another start, or solve a game with weaker competition and follow its "
        "equilibrium to these parameters."
    )


def best_response_radius(game: Game, index: np.ndarray) -> float:
    """Return the radius of the best response, in a game from ``Game.at``."""
    derivative = Derivative(game, index)
    return krylov.spectral_radius(
        lambda x: derivative.pull_back(x)[0], (*index.shape, 1)
    )


def polish(game: Game, index: np.ndarray) -> np.ndarray | None:
    """Return the equilibrium near ``index`` of a game from ``Game.at``, or None.

    The first step must be short, and each later one much shorter than the last.
    Otherwise Newton's method may have wandered to another equilibrium.
    """
    step_limit = _FIRST_NEWTON_STEP
    probabilities = game.shocks.probabilities
    for _ in range(_MAX_NEWTON_STEPS):
        derivative = Derivative(game, index)
        if _distance(game, derivative.response, index).max() < _TOL:
            return derivative.response

        # Newton's step is (I - J)^-1 (Psi - x).
        gap = (derivative.response - index)[..., None]
        try:
            index = index + derivative.solve(gap, tol=1e-6)[..., 0]
        except np.linalg.LinAlgError:
            return None
        moved = np.abs(probabilities(index) - derivative.probabilities).max()
        if not moved <= step_limit:
            return None
        step_limit = max(_CONTRACTION * moved, 100 * _TOL)
    return None


def follow(
    game_at: Callable[[float], Game], index: np.ndarray
) -> tuple[np.ndarray, float]:
    """Track an equilibrium of ``game_at(0)`` to ``game_at(1)``.

    Returns its index, and the share of the way that it survives.
    """
    done = 0.0
    step = _FIRST_STEP
    slope = np.zeros_like(index)
    while done < 1 and step > _SHORTEST_STEP:
        # Predict along the last secant, and correct by Newton's method.
        target = min(done + step, 1.0)
        game = game_at(target)
        corrected = polish(game, index + (target - done) * slope)
        if corrected is None or _distance(game, corrected, index).max() > _JUMP:
            step = (target - done) / 2
            continue

        # Accept the step, and try a longer one.
        slope = (corrected - index) / (target - done)
        index = corrected
        done = target
        step *= 1.5
    return index, done


def solve_static(game: Game, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve each state of a static game alone; return the index and which are solved.

    The steps are implicit ones along the best-response dynamics, and lengthen into
    Newton's as the residual falls (pseudo-transient continuation).
    """
    n_players, n_states, _ = game.shape
    for _ in range(_MAX_STATIC_STEPS):
        derivative = Derivative(game, index)
        solved = _distance(game, derivative.response, index) < _TOL
        if solved.all():
            break

        # The step is ((1 + damping) I - J)^-1 (Psi - x), in each unsolved state.
        gap = (derivative.response - index).swapaxes(0, 1).reshape(n_states, -1, 1)
        residual = np.abs(gap).max(axis=1, keepdims=True)
        damping = _MAX_DAMPING * np.minimum(residual, 1.0)
        system = (1 + damping) * np.eye(gap.shape[1]) - derivative.blocks
        step = np.linalg.solve(system, gap) * ~solved[:, None, None]
        index = index + step.reshape(n_states, n_players, -1).swapaxes(0, 1)
    return derivative.response, solved


def _distance(game: Game, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the largest difference in probabilities, by state."""
    gap = game.shocks.probabilities(first) - game.shocks.probabilities(second)
    return np.abs(gap).max(axis=(0, 2))
