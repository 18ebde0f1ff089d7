"""Local maximisation over a set of parameters, by cutting planes in a trust region.

The problem is to maximise f(z) subject to c(z) >= 0, where the inequalities c are too
many to list. Each round solves it with a working list of them, within a cube around
the best member so far. Inequalities that the solution breaks join the list. A point
counts only once it has passed them all, whatever the solver reports. The cube doubles
if it binds and shrinks after a failure. The search stops at a member that the cube does
not confine, or that gains less than ``_NO_GAIN``.

Source: Koh, equation (21), for the least violation; Nocedal and Wright (2006), chapter
4, for trust regions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from ...solvers import NonlinearProgram, ProgramSolver, SolverResult
from .._estimation.quasi_newton import Objective
from .._estimation.search import SEARCH_RADIUS
from .constraints import Box, Constraints, Relaxed, violation, with_equilibrium

# These decide when a search has found an end.
_NO_GAIN = 1e-7  # a smaller rise in the objective ends it
_SETBACK = 1e-6  # a larger fall in the objective is a failure
_KKT_TOL = 1e-5  # a smaller residual is a maximum, whatever the solver reports
_ROUNDING = 1e-9  # in z, and in a constraint's gradient
_ON_FACE = 1e-6  # of the cube, relative to its radius
_FARTHEST = 8 * SEARCH_RADIUS  # in z: no search goes further from its start
_STILL_RISING = 1e-5  # there, the gain for each unit of radius of an unbounded end

# These only change its path.
_FIRST_RADIUS = 1.5
_GAIN = 2.0  # on the objective: sets are flatter than a solver first assumes
_VIOLATION_WEIGHT = 20.0  # a unit step in z moves a probability by a few hundredths
_MAX_ROUNDS = 200
_MAX_FAILURES = 5
_ASTRAY = 1e4  # a solve this many tolerances outside the set is not resumed


@dataclass(frozen=True)
class Piece:
    """A part of a set: its constraints, a box for ``z``, and a member to start at."""

    constraints: Constraints
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray

    @property
    def is_point(self) -> bool:
        return bool((self.lower == self.upper).all())


@dataclass(frozen=True)
class Maximum:
    """The best verified member ``z`` that a search reached.

    ``unbounded`` says that the objective was still rising steadily at ``_FARTHEST``,
    long after all probabilities had stopped changing. ``status`` is empty if the
    search converged.
    """

    z: np.ndarray
    value: float
    constraints: Constraints
    unbounded: bool = False
    status: str = ""


def maximize_over(piece: Piece, objective: Objective, solver: ProgramSolver) -> Maximum:
    """Maximise ``objective`` over the piece.

    Far from the set, probabilities are flat and a solver cannot find its way back,
    so each solve is confined to a cube around the best member so far.
    """
    constraints = piece.constraints
    z = piece.start
    best = Maximum(z, objective(z)[0], constraints)
    radius = _FIRST_RADIUS
    n_failures = 0
    status = "too many rounds of cutting planes"
    for _ in range(_MAX_ROUNDS):
        # Solve with the working constraints, within the cube.
        lower = np.maximum(piece.lower, best.z - radius)
        upper = np.minimum(piece.upper, best.z + radius)
        result = _solve(solver, objective, constraints, lower, upper, z)
        z = np.clip(result.x, lower, upper)
        gap = violation(constraints, z)
        is_feasible = gap <= constraints.tol

        # If the solution breaks inequalities that were not listed, list them.
        longer = constraints.tightened(z) if is_feasible else None
        if longer is not None:
            constraints = longer
            if constraints.n_equal:  # a thin set is hard to find again from outside
                z = best.z
            continue

        # Keep a better member, and judge whether the solve succeeded.
        value, gradient = objective(z)
        gain = value - best.value
        previous = best.z
        if is_feasible and gain > 0:
            best = Maximum(z, value, constraints)
        solved = is_feasible and gain > -_SETBACK
        if solved and not result.converged:  # it may only have run out of digits
            at_lower = z - lower < _ROUNDING
            at_upper = upper - z < _ROUNDING
            residual = kkt_residual(constraints, z, gradient, at_lower, at_upper)
            solved = residual < _KKT_TOL

        # After a failure, resume once; then go back to the best, in a smaller cube.
        if not solved:
            n_failures += 1
            status = result.status
            if result.converged:
                status += ", but its point is outside the set or worse than its start"
            if n_failures > _MAX_FAILURES:
                break
            is_astray = gap > _ASTRAY * constraints.tol
            if n_failures % 2 == 0 or is_astray or result.converged:
                z = best.z
                radius /= 3
            continue

        # Stop unless the cube is what holds the solution back.
        confined = (z - lower < _ON_FACE * radius) & (lower > piece.lower)
        confined |= (upper - z < _ON_FACE * radius) & (upper < piece.upper)
        if not confined.any() or gain < _NO_GAIN:
            return replace(best, constraints=constraints)
        if abs(z - piece.start).max() > _FARTHEST:
            return replace(best, unbounded=gain > _STILL_RISING * radius)

        # Double the cube, and start further along the last move if that is allowed.
        radius *= 2
        ahead = np.clip(z + 2 * (z - previous), piece.lower, piece.upper)
        if violation(constraints, ahead) <= constraints.tol:
            z = ahead
    return replace(best, status=status)


def kkt_residual(
    constraints: Constraints,
    z: np.ndarray,
    gradient: np.ndarray,
    at_lower: np.ndarray,
    at_upper: np.ndarray,
) -> float:
    """Return the length of the part of ``gradient`` that no active constraint blocks.

    It is zero where the Karush-Kuhn-Tucker conditions of a maximum hold.
    """
    # The outward normals of the active constraints; an equality has both signs.
    jacobian = constraints.jacobian(z)
    axes = np.eye(len(z))
    active = -jacobian[constraints.values(z) < 10 * constraints.tol]
    equal = jacobian[: constraints.n_equal]
    normals = np.vstack([active, equal, -axes[at_lower], axes[at_upper]])
    normals = normals[np.linalg.norm(normals, axis=1) > _ROUNDING]
    if not len(normals):
        return float(np.linalg.norm(gradient))

    # Fit the gradient by their combinations with non-negative multipliers.
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    fitted = optimize.lsq_linear(normals.T, gradient, (0, np.inf), method="bvls")
    return float(np.linalg.norm(fitted.fun))


@dataclass(frozen=True)
class LeastViolation:
    """Where the worst violation of a box's inequalities is locally smallest."""

    z: np.ndarray
    violation: float
    constraints: Constraints
    status: str = ""


def minimize_violation(
    box: Box, start: np.ndarray, solver: ProgramSolver
) -> LeastViolation:
    """Minimise the worst violation, which is negative inside the set.

    ``violation`` is at most ``FEASIBLE`` only at a verified member.
    """
    cuts = with_equilibrium(box.around(start), box.model)
    if not len(cuts.values(start)):
        return LeastViolation(start, 0.0, cuts)

    # Append to z the amount by which all inequalities are loosened, and minimise it.
    coordinates = box.model.coordinates
    piece = Piece(
        Relaxed(cuts),
        lower=np.r_[coordinates.lower, -np.inf],
        upper=np.r_[coordinates.upper, np.inf],
        start=np.r_[start, -cuts.values(start).min()],
    )
    slope = np.r_[np.zeros(len(start)), -_VIOLATION_WEIGHT]
    end = maximize_over(piece, lambda z: (slope @ z, slope), solver)
    assert isinstance(end.constraints, Relaxed)
    z = end.z[:-1]
    worst = end.z[-1]
    status = "" if worst <= 0 else end.status
    return LeastViolation(z, worst, end.constraints.cuts, status)


def _solve(
    solver: ProgramSolver,
    objective: Objective,
    constraints: Constraints,
    lower: np.ndarray,
    upper: np.ndarray,
    start: np.ndarray,
) -> SolverResult:
    """Maximise ``objective`` under the working constraints, within a box."""
    program = NonlinearProgram(
        lambda z: -_GAIN * objective(z)[0],
        lambda z: -_GAIN * objective(z)[1],
        lower,
        upper,
    )
    n_rows = len(constraints.values(start))
    if n_rows:
        ceilings = np.where(np.arange(n_rows) < constraints.n_equal, 0.0, np.inf)
        program = replace(
            program,
            constraints=constraints.values,
            jacobian=constraints.jacobian,
            constraint_upper=ceilings,
        )
    return solver.minimize(program, np.clip(start, lower, upper))
