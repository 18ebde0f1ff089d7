"""Fixed-point backends: plain and relaxed iteration, spectral steps, Anderson mixing.

Each looks for ``x = mapping(x)`` in a box. Iteration reaches stable fixed points
only. The other two treat ``x - mapping(x) = 0`` as a system of equations, so they
reach unstable ones too, still without derivatives. All stop once
``max|x - mapping(x)|`` is at most ``tol``.

Sources: La Cruz, Martínez and Raydan (2006) for spectral steps; Anderson (1965).
"""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from .._input import check_number, check_option
from ._fixed_point_run import NOT_FINITE, Point, Run, diagnose, period
from ._protocol import FixedPointProblem, SolverResult

_STEP_LENGTHS = ("barzilai-borwein", "la-cruz", "varadhan-roland")

# When plain iteration gives up on a cycle.
_LONGEST_CYCLE = 8
_CYCLE_CHECK_EVERY = 10  # steps
_EXACT_CYCLE = 1e-9  # iterates that repeat within this share of a step end the search
_NEAR_CYCLE = 1e-3  # the period reported is the shortest that holds within this share

# The safeguards of the other two. They steer a search, and do not move its solution.
_SUFFICIENT_DECREASE = 1e-4  # La Cruz, Martínez and Raydan's gamma
_LEAST_SHRINK = 0.5  # a refused step keeps at most this share of its length
_MOST_SHRINK = 0.1  # and at least this share
_LONGEST_STEP = 1e10  # a spectral length beyond this, or its reciprocal, is reset to 1
_MAX_HALVINGS = 30  # of one step, in each direction
_DEPENDENT = 1e-10  # Anderson drops directions of a smaller relative singular value


class Iteration(BaseEstimator):
    """Plain or relaxed fixed-point iteration.

    Each step is ``x + relaxation * (mapping(x) - x)``. On failure the result holds
    the last iterate, and its status starts with ``"cycle"``, ``"slow convergence"``,
    ``"divergence"`` or ``"no convergence"`` once there are enough steps to tell.

    Parameters
    ----------
    relaxation : float, default=1.0
        Weight on the new value, in (0, 2). A small weight stabilises a fixed point
        if every eigenvalue of the Jacobian has a real part below one.
    tol : float, default=1e-8
        Largest ``max|x - mapping(x)|`` that counts as converged.
    max_iter : int, default=100
        Largest number of steps.

    Examples
    --------
    >>> from skgames.solvers import FixedPointProblem, Iteration
    >>> problem = FixedPointProblem(lambda x: 3.2 * x * (1 - x))
    >>> Iteration().find_fixed_point(problem, [0.6]).status
    'cycle of period 2'
    >>> Iteration(relaxation=0.5).find_fixed_point(problem, [0.6]).x.round(4)
    array([0.6875])
    """

    def __init__(
        self, *, relaxation: float = 1.0, tol: float = 1e-8, max_iter: int = 100
    ) -> None:
        self.relaxation = relaxation
        self.tol = tol
        self.max_iter = max_iter

    def find_fixed_point(
        self, problem: FixedPointProblem, x0: ArrayLike
    ) -> SolverResult:
        """Iterate from a starting point.

        Parameters
        ----------
        problem : FixedPointProblem
            The mapping and its box.
        x0 : array-like
            Starting point, of the shape that the mapping takes.

        Returns
        -------
        SolverResult
            The last iterate, with the residual of every iterate in ``history``.
        """
        check_number(self.relaxation, "relaxation", 0, 2, closed="neither")
        run = Run(problem, x0, self.tol, self.max_iter)
        recent = deque([run.point], maxlen=2 * _LONGEST_CYCLE)
        while run.unfinished:
            point = run.evaluate(run.point.x - self.relaxation * run.point.residual)
            if np.isinf(point.violation):
                return run.result(run.point, NOT_FINITE)
            run.accept(point)
            recent.append(point)

            # An exact cycle never ends, so stop at once.
            is_due = len(run.history) % _CYCLE_CHECK_EVERY == 0
            if is_due and period(recent, _EXACT_CYCLE):
                lag = period(recent, _NEAR_CYCLE)
                return run.result(point, f"cycle of period {lag}")
        return run.result(run.point, diagnose(recent, run.history))


class Spectral(BaseEstimator):
    """Derivative-free spectral residual method (DF-SANE).

    Each step is ``x - length * (x - mapping(x))``, with a scalar length from the last
    secant and the non-monotone line search of La Cruz, Martínez and Raydan (2006).

    Parameters
    ----------
    step_length : {"la-cruz", "barzilai-borwein", "varadhan-roland"}, default="la-cruz"
        With ``s`` the last change in ``x`` and ``y`` that in the residual:
        ``s's / s'y``, ``s'y / y'y`` or ``sign(s'y) |s| / |y|``.
    memory : int, default=10
        A step must improve on the worst of this many past residuals.
    line_search : bool, default=True
        Whether to search along each step. If not, any finite step is taken.
    tol : float, default=1e-8
        Largest ``max|x - mapping(x)|`` that counts as converged.
    max_iter : int, default=300
        Largest number of steps.

    Examples
    --------
    >>> from skgames.solvers import FixedPointProblem, Spectral
    >>> problem = FixedPointProblem(lambda x: 3.2 * x * (1 - x))
    >>> Spectral().find_fixed_point(problem, [0.6]).x.round(4)
    array([0.6875])
    """

    def __init__(
        self,
        *,
        step_length: str = "la-cruz",
        memory: int = 10,
        line_search: bool = True,
        tol: float = 1e-8,
        max_iter: int = 300,
    ) -> None:
        self.step_length = step_length
        self.memory = memory
        self.line_search = line_search
        self.tol = tol
        self.max_iter = max_iter

    def find_fixed_point(
        self, problem: FixedPointProblem, x0: ArrayLike
    ) -> SolverResult:
        """Take spectral steps from a starting point.

        Parameters
        ----------
        problem : FixedPointProblem
            The mapping and its box.
        x0 : array-like
            Starting point, of the shape that the mapping takes.

        Returns
        -------
        SolverResult
            The iterate of smallest residual, with every residual in ``history``.
        """
        check_option(self.step_length, "step_length", _STEP_LENGTHS)
        check_number(self.memory, "memory", 1, integer=True)
        run = Run(problem, x0, self.tol, self.max_iter)
        first_merit = run.point.merit
        merits = deque([first_merit], maxlen=int(self.memory))
        length = 1 / max(1.0, np.sqrt(first_merit))
        while run.unfinished:
            # A step may be worse than recent ones by a slack whose sum is finite.
            slack = first_merit / len(run.history) ** 2
            ceiling = max(merits) + slack if self.line_search else np.inf
            point = self._search(run, length, ceiling)
            if point is None:
                return run.result(run.best, "the line search found no acceptable step")
            length = self._length(run.point, point)
            merits.append(point.merit)
            run.accept(point)
        return run.result(run.best)

    def _length(self, old: Point, new: Point) -> float:
        """Return the scalar that stands in for the inverse Jacobian on a secant."""
        move = new.x - old.x
        change = new.residual - old.residual
        move_squared = float(move @ move)
        change_squared = float(change @ change)
        cross = float(move @ change)
        if cross == 0 or change_squared == 0:
            return 1.0

        if self.step_length == "barzilai-borwein":
            length = cross / change_squared
        elif self.step_length == "la-cruz":
            length = move_squared / cross
        else:
            length = float(np.sign(cross) * np.sqrt(move_squared / change_squared))
        return length if 1 / _LONGEST_STEP < abs(length) < _LONGEST_STEP else 1.0

    @staticmethod
    def _search(run: Run, length: float, ceiling: float) -> Point | None:
        """Try ever shorter steps both ways, since neither need be a descent."""
        here = run.point
        merit = here.merit
        fractions = [1.0, -1.0]
        for trial in range(2 * _MAX_HALVINGS):
            way = trial % 2
            fraction = fractions[way]
            point = run.evaluate(here.x - fraction * length * here.residual)
            moved = not np.array_equal(point.x, here.x)
            decrease = _SUFFICIENT_DECREASE * fraction**2 * merit
            if moved and point.merit < ceiling - decrease:
                return point

            # Go to the minimum of the parabola through both merits, whose slope at the
            # start is -2 merit, as it is along a Newton step.
            curvature = point.merit + (2 * abs(fraction) - 1) * merit
            shrink = abs(fraction) * merit / curvature if 0 < curvature < np.inf else 0
            fractions[way] *= min(max(shrink, _MOST_SHRINK), _LEAST_SHRINK)
        return None


class Anderson(BaseEstimator):
    """Anderson acceleration.

    Each step combines the last iterates with the weights that make their combined
    residual smallest. Near a fixed point it behaves like GMRES, so it also copes with
    Jacobians that have eigenvalues on both sides of one, where spectral steps stall.

    Parameters
    ----------
    memory : int, default=10
        Number of past steps that are combined.
    tol : float, default=1e-8
        Largest ``max|x - mapping(x)|`` that counts as converged.
    max_iter : int, default=300
        Largest number of steps.

    Examples
    --------
    >>> from skgames.solvers import Anderson, FixedPointProblem
    >>> problem = FixedPointProblem(lambda x: [3.0, -2.0] * x + [2.0, 6.0])
    >>> Anderson().find_fixed_point(problem, [0.0, 0.0]).x.round(4)
    array([-1.,  2.])
    """

    def __init__(
        self, *, memory: int = 10, tol: float = 1e-8, max_iter: int = 300
    ) -> None:
        self.memory = memory
        self.tol = tol
        self.max_iter = max_iter

    def find_fixed_point(
        self, problem: FixedPointProblem, x0: ArrayLike
    ) -> SolverResult:
        """Take accelerated steps from a starting point.

        Parameters
        ----------
        problem : FixedPointProblem
            The mapping and its box.
        x0 : array-like
            Starting point, of the shape that the mapping takes.

        Returns
        -------
        SolverResult
            The iterate of smallest residual, with every residual in ``history``.
        """
        check_number(self.memory, "memory", 1, integer=True)
        run = Run(problem, x0, self.tol, self.max_iter)
        # More secants than unknowns would mix stale ones into an exact fit.
        depth = min(int(self.memory), run.point.x.size)
        moves = np.empty((depth, run.point.x.size))  # of x
        changes = np.empty((depth, run.point.x.size))  # of the residual
        n_secants = 0
        while run.unfinished:
            # Mix in the past moves whose changes best cancel the residual, and take a
            # plain step on what is left of it.
            here = run.point
            kept = min(n_secants, depth)
            step = -here.residual
            if kept:
                weights = np.linalg.lstsq(changes[:kept].T, step, rcond=_DEPENDENT)[0]
                step = step + weights @ (moves[:kept] - changes[:kept])
            point = run.evaluate(here.x + step)

            # Where the mapping fails, forget the past and try ever shorter plain steps.
            for halvings in range(1, _MAX_HALVINGS):
                if np.isfinite(point.merit):
                    break
                n_secants = 0
                point = run.evaluate(here.x - here.residual / 2**halvings)
            else:
                return run.result(run.best, NOT_FINITE)

            # Store the new secant over the oldest, scaled to a change of unit length.
            change = point.residual - here.residual
            size = np.linalg.norm(change)
            if size > 0:
                moves[n_secants % depth] = (point.x - here.x) / size
                changes[n_secants % depth] = change / size
                n_secants += 1
            else:
                n_secants = 0
            run.accept(point)
        return run.result(run.best)
