"""The problems that estimators pose, the result they expect, and who may solve them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

Matrix: TypeAlias = np.ndarray | sparse.sparray


@dataclass(frozen=True)
class NonlinearProgram:
    """Minimise ``objective(x)`` within bounds on ``x`` and on ``constraints(x)``.

    A constraint whose two bounds are equal is an equality. Matrices may be NumPy
    arrays or SciPy sparse arrays.

    Attributes
    ----------
    objective : callable
        Maps ``x`` of shape (n,) to a float.
    gradient : callable
        Maps ``x`` to an array of shape (n,).
    lower, upper : float or array-like of shape (n,)
        Bounds on ``x``; infinite by default.
    constraints : callable or None
        Maps ``x`` to an array of shape (m,).
    jacobian : callable or None
        Maps ``x`` to a matrix of shape (m, n). Given whenever ``constraints`` is.
    constraint_lower, constraint_upper : float or array-like of shape (m,)
        Bounds on the constraints. The default reads ``constraints(x) >= 0``.
    hessian : callable or None
        Maps ``(x, multipliers, factor)`` to the whole symmetric Hessian of
        ``factor * objective(x) + multipliers @ constraints(x)``. Without it,
        solvers use a quasi-Newton approximation.
    jacobian_pattern, hessian_pattern : sparse array or None
        Nonzero wherever the matrix can ever be nonzero. None means dense.
    """

    objective: Callable[[np.ndarray], float]
    gradient: Callable[[np.ndarray], np.ndarray]
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf
    constraints: Callable[[np.ndarray], np.ndarray] | None = None
    jacobian: Callable[[np.ndarray], Matrix] | None = None
    constraint_lower: ArrayLike = 0.0
    constraint_upper: ArrayLike = np.inf
    hessian: Callable[[np.ndarray, np.ndarray, float], Matrix] | None = None
    jacobian_pattern: Matrix | None = None
    hessian_pattern: Matrix | None = None

    def variable_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on the variables.

        Parameters
        ----------
        x : ndarray of shape (n,)
            Any point. Only its length matters.

        Returns
        -------
        lower, upper : ndarray of shape (n,)
            Infinite where there is no bound.
        """
        return _filled(self.lower, len(x)), _filled(self.upper, len(x))

    def constraint_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds on the constraints.

        Parameters
        ----------
        x : ndarray of shape (n,)
            Any point at which the constraints can be evaluated, to count them.

        Returns
        -------
        lower, upper : ndarray of shape (m,)
            Infinite where there is no bound, and empty without constraints.
        """
        size = 0 if self.constraints is None else len(self.constraints(x))
        lower = _filled(self.constraint_lower, size)
        upper = _filled(self.constraint_upper, size)
        return lower, upper

    def violation(self, x: np.ndarray) -> float:
        """Return the most by which a point breaks a bound or a constraint.

        Parameters
        ----------
        x : ndarray of shape (n,)
            The point.

        Returns
        -------
        float
            Zero if it is feasible, and infinite if it or a constraint is not finite.
        """
        values = np.empty(0) if self.constraints is None else self.constraints(x)
        if not (np.isfinite(x).all() and np.isfinite(values).all()):
            return np.inf
        gaps = (
            np.subtract(self.lower, x),
            np.subtract(x, self.upper),
            np.subtract(self.constraint_lower, values),
            np.subtract(values, self.constraint_upper),
        )
        return float(np.concatenate(gaps).max(initial=0.0))


@dataclass(frozen=True)
class FixedPointProblem:
    """Find ``x`` with ``mapping(x) = x``.

    Attributes
    ----------
    mapping : callable
        Maps ``x`` of shape (n,) to an array of shape (n,).
    lower, upper : float or array-like of shape (n,)
        The domain of the mapping. A solver keeps its iterates inside.
    """

    mapping: Callable[[np.ndarray], np.ndarray]
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf


@dataclass(frozen=True)
class SolverResult:
    """What every solver returns, whether or not it converged.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The solution; after a failure, the last or the best iterate.
    converged : bool
        Whether ``x`` solves the problem to the solver's tolerance. For a program, that
        means that it is feasible and stationary.
    status : str
        Why the solver stopped. Estimators quote it in their warnings.
    n_iter : int
        Number of iterations.
    violation : float
        The worst constraint violation, or ``max|x - mapping(x)|``, at ``x``.
    objective : float
        The objective at ``x``; NaN for a fixed point.
    n_eval : int
        Number of evaluations of the objective or the mapping, if counted.
    history : tuple of float
        The violation at each iteration, if recorded.
    """

    x: np.ndarray
    converged: bool
    status: str
    n_iter: int
    violation: float
    objective: float = np.nan
    n_eval: int = 0
    history: tuple[float, ...] = ()


@runtime_checkable
class ProgramSolver(Protocol):
    """Any picklable object with this method can solve our nonlinear programs."""

    def minimize(self, program: NonlinearProgram, x0: np.ndarray) -> SolverResult:
        """Solve a nonlinear program.

        Parameters
        ----------
        program : NonlinearProgram
            The objective, bounds and constraints, with their derivatives.
        x0 : ndarray of shape (n,)
            The starting point. It need not be feasible.

        Returns
        -------
        SolverResult
            Report a failure in it, and do not raise one.
        """
        ...


@runtime_checkable
class FixedPointSolver(Protocol):
    """Any picklable object with this method can solve our fixed-point problems."""

    def find_fixed_point(
        self, problem: FixedPointProblem, x0: np.ndarray
    ) -> SolverResult:
        """Find a fixed point.

        Parameters
        ----------
        problem : FixedPointProblem
            The mapping and its box.
        x0 : ndarray of shape (n,)
            The starting point.

        Returns
        -------
        SolverResult
            Report a failure in it, and do not raise one.
        """
        ...


def dense(matrix: Matrix) -> np.ndarray:
    """Return a dense or sparse matrix as a NumPy array."""
    if isinstance(matrix, sparse.sparray | sparse.spmatrix):
        return matrix.toarray()
    return np.asarray(matrix)


def _filled(values: ArrayLike, size: int) -> np.ndarray:
    return np.full(size, values, dtype=float)
