"""Nonlinear programs on SciPy."""

import traceback
import warnings
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import optimize

from .._numerics.cache import remember_last
from ._backend import Claim, ProgramBackend
from ._protocol import Matrix, NonlinearProgram, dense

_Hessian: TypeAlias = Callable[..., Matrix] | optimize.BFGS
_ROUNDED = 100.0  # the multiple of tol at which rounding may halt a solver

# The statuses of trust-constr: a small gradient, a step under xtol, and such a step
# with a constraint violated by more than gtol.
_SMALL_GRADIENT = 1
_SMALL_STEP = 2
_SMALL_STEP_INFEASIBLE = 4


class SLSQP(ProgramBackend):
    """Sequential least-squares programming, from SciPy.

    The fastest backend up to a few hundred variables. It works on dense matrices
    and ignores a program's Hessian.

    Parameters
    ----------
    tol : float, default=1e-9
        SciPy's ``ftol``. It also sets how nearly stationary the point must be.
    max_iter : int, default=1000
        Iteration limit.
    feasibility_tol : float, default=1e-6
        A point that violates a constraint by more never counts as converged.
    options : dict, default=None
        Further options of ``scipy.optimize.minimize(method="SLSQP")``.

    Examples
    --------
    >>> import numpy as np
    >>> from skgames.solvers import SLSQP, NonlinearProgram
    >>> program = NonlinearProgram(lambda x: x @ x, lambda x: 2 * x, lower=1.0)
    >>> SLSQP().minimize(program, np.array([3.0, 2.0])).x.round(6)
    array([1., 1.])
    """

    def _solve(self, program: NonlinearProgram, x0: np.ndarray, max_iter: int) -> Claim:
        lower, upper = program.variable_bounds(x0)
        x0 = np.clip(x0, lower, upper)
        options = {"ftol": self.tol, "maxiter": max_iter}
        with warnings.catch_warnings():
            # SLSQP can overstep a bound by rounding error; SciPy clips the step.
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            solution = optimize.minimize(
                program.objective,
                x0,
                jac=lambda x: np.array(program.gradient(x), dtype=float),
                method="SLSQP",
                bounds=optimize.Bounds(lower, upper),
                constraints=_one_sided_constraints(program, x0),
                options=options | (self.options or {}),
            )
        return Claim(
            x=np.clip(solution.x, lower, upper),
            success=solution.success,
            message=solution.message,
            n_iter=solution.nit,
            n_eval=solution.nfev,
        )


class TrustConstr(ProgramBackend):
    """The trust-region interior-point method of SciPy.

    It uses sparse matrices and exact Hessians where a program has them.

    Parameters
    ----------
    tol : float, default=1e-9
        Tolerance on the optimality conditions and on the barrier parameter.
    max_iter : int, default=1000
        Iteration limit.
    feasibility_tol : float, default=1e-6
        A point that violates a constraint by more never counts as converged.
    options : dict, default=None
        Further options of ``scipy.optimize.minimize(method="trust-constr")``.
    """

    def _solve(self, program: NonlinearProgram, x0: np.ndarray, max_iter: int) -> Claim:
        lower, upper = program.variable_bounds(x0)
        x0 = np.clip(x0, lower, upper)
        try:
            return self._run(program, x0, max_iter)
        except (ValueError, RuntimeError, np.linalg.LinAlgError) as error:
            if not _raised_by_scipy(error):
                raise
            message = (
                "the step cannot be computed. Look for constraints that repeat others, "
                "and for derivatives that are NaN or of the wrong shape"
            )
            return Claim(x0, False, message)

    def _run(self, program: NonlinearProgram, x0: np.ndarray, max_iter: int) -> Claim:
        lower, upper = program.variable_bounds(x0)
        low, high = program.constraint_bounds(x0)
        objective_hessian, constraint_hessian = _split_hessian(program, len(low))
        constraints = []
        if len(low):
            constraints.append(
                optimize.NonlinearConstraint(
                    program.constraints,
                    low,
                    high,
                    jac=program.jacobian,
                    hess=constraint_hessian,
                )
            )

        def optimal(state: optimize.OptimizeResult, slack: float = 1.0) -> bool:
            error = max(state.optimality, state.constr_violation)
            return max(error, state.get("barrier_parameter", 0.0)) < slack * self.tol

        def stop_if_optimal(intermediate_result: optimize.OptimizeResult) -> None:
            if optimal(intermediate_result):
                raise StopIteration

        # SciPy's own gtol test stops at the optimum of a barrier problem however
        # large the barrier still is, which leaves the point well inside the bounds.
        options = {
            "gtol": 0.0,
            "xtol": self.tol,
            "barrier_tol": self.tol,
            "maxiter": max_iter,
        }
        bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
        with warnings.catch_warnings():
            # Both report a safe fallback: a skipped update, or an SVD.
            warnings.filterwarnings("ignore", "delta_grad == 0.0")
            warnings.filterwarnings("ignore", "Singular Jacobian matrix")
            solution = optimize.minimize(
                program.objective,
                x0,
                jac=program.gradient,
                hess=objective_hessian,
                method="trust-constr",
                bounds=optimize.Bounds(lower, upper) if bounded else None,
                constraints=constraints,
                callback=stop_if_optimal,
                options=options | (self.options or {}),
            )

        # With a gtol of zero, rounding alone violates a constraint. The point decides.
        is_optimal = optimal(solution)
        if solution.status == _SMALL_STEP_INFEASIBLE:
            is_optimal = optimal(solution, _ROUNDED)
        return Claim(
            x=solution.x,
            success=is_optimal or solution.status in (_SMALL_GRADIENT, _SMALL_STEP),
            message="Optimal" if is_optimal else solution.message,
            n_iter=solution.nit,
            n_eval=solution.nfev,
            multipliers=solution.v[0] if constraints else None,
        )


def _raised_by_scipy(error: Exception) -> bool:
    """Tell whether an error arose in SciPy, and not in the program's functions."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    modules = [frame.f_globals.get("__name__", "") for frame in frames]
    packages = {module.partition(".")[0] for module in modules if module != __name__}
    return packages <= {"scipy", "numpy"}


def _split_hessian(
    program: NonlinearProgram, n_constraints: int
) -> tuple[_Hessian, _Hessian]:
    """Return the Hessians of the objective and of the weighted constraints."""
    hessian = program.hessian
    if hessian is None:
        return optimize.BFGS(), optimize.BFGS()
    return (
        lambda x: hessian(x, np.zeros(n_constraints), 1.0),
        lambda x, multipliers: hessian(x, multipliers, 0.0),
    )


def _one_sided_constraints(
    program: NonlinearProgram, x0: np.ndarray
) -> list[dict[str, object]]:
    """Restate two-sided constraints as the ``= 0`` and ``>= 0`` rows of SLSQP."""
    if program.constraints is None or program.jacobian is None:
        return []
    values = _memoized(program.constraints)
    jacobian = _memoized(program.jacobian)
    low, high = program.constraint_bounds(x0)

    def block(kind: str, mask: np.ndarray, bound: np.ndarray, sign: int) -> dict:
        rows = np.flatnonzero(mask)
        return {
            "type": kind,
            "fun": lambda x: sign * (values(x)[rows] - bound[rows]),
            "jac": lambda x: sign * jacobian(x)[rows],
        }

    is_equality = low == high
    has_floor = ~is_equality & np.isfinite(low)
    has_ceiling = ~is_equality & np.isfinite(high)
    blocks = []
    if is_equality.any():
        blocks.append(block("eq", is_equality, low, sign=1))
    if has_floor.any():
        blocks.append(block("ineq", has_floor, low, sign=1))
    if has_ceiling.any():
        blocks.append(block("ineq", has_ceiling, high, sign=-1))
    return blocks


def _memoized(
    function: Callable[[np.ndarray], Matrix],
) -> Callable[[np.ndarray], np.ndarray]:
    """Remember the dense value of ``function`` at the last point."""
    return remember_last(lambda x: dense(function(x)))
