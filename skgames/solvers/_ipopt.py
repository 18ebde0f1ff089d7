"""Nonlinear programs on Ipopt, through cyipopt."""

from types import SimpleNamespace

import numpy as np
from scipy import sparse

from .._optional import import_optional
from ._backend import Claim, ProgramBackend
from ._protocol import Matrix, NonlinearProgram

# Ipopt's statuses of success.
_SOLVED = 0
_SOLVED_ACCEPTABLY = 1

_QUASI_NEWTON_MEMORY = 30  # the steps that stand in for a missing Hessian


class Ipopt(ProgramBackend):
    """The interior-point solver Ipopt, for large sparse programs.

    It needs ``cyipopt``. Ipopt is not thread-safe: run it in parallel on joblib's
    process backends only, as is the default.

    Parameters
    ----------
    tol : float, default=1e-9
        Ipopt's ``tol``. It also sets how nearly stationary the point must be.
    max_iter : int, default=1000
        Iteration limit.
    feasibility_tol : float, default=1e-6
        A point that violates a constraint by more never counts as converged.
    options : dict, default=None
        Further Ipopt options, such as ``{"print_level": 5}``.
    """

    def _solve(self, program: NonlinearProgram, x0: np.ndarray, max_iter: int) -> Claim:
        cyipopt = import_optional("cyipopt")
        lower, upper = program.variable_bounds(x0)
        low, high = program.constraint_bounds(x0)
        callbacks = _Callbacks(program, n_variables=len(x0), n_constraints=len(low))
        problem = cyipopt.Problem(
            len(x0), len(low), callbacks.for_cyipopt(), lower, upper, low, high
        )

        for name, value in self._all_options(program, max_iter).items():
            try:
                # cyipopt refuses NumPy's scalars.
                problem.add_option(name, np.asarray(value).item())
            except TypeError as error:
                raise ValueError(
                    f"Ipopt refuses the option {name}={value!r}. Check its spelling "
                    "and its type: a real-valued option needs a float, as in 1.0."
                ) from error

        x, info = problem.solve(x0)
        if callbacks.error is not None:
            raise callbacks.error
        return Claim(
            x=x,
            success=info["status"] in (_SOLVED, _SOLVED_ACCEPTABLY),
            message=info["status_msg"].decode(),
            n_iter=callbacks.n_iter,
            n_eval=callbacks.n_eval,
            multipliers=info["mult_g"],
        )

    def _all_options(self, program: NonlinearProgram, max_iter: int) -> dict:
        """Return our options for Ipopt, overridden by the user's."""
        options = {
            "tol": float(self.tol),
            "max_iter": max_iter,
            "constr_viol_tol": float(self.feasibility_tol),
            "acceptable_constr_viol_tol": float(self.feasibility_tol),
            "mu_strategy": "adaptive",
            "bound_relax_factor": 0.0,  # else Ipopt widens every bound
            "check_derivatives_for_naninf": "yes",  # else a NaN can crash its algebra
            "option_file_name": "",  # else it reads ./ipopt.opt
            "print_level": 0,
            "sb": "yes",
        }
        if program.hessian is None:
            options["hessian_approximation"] = "limited-memory"
            options["limited_memory_max_history"] = _QUASI_NEWTON_MEMORY
        return options | (self.options or {})


class _Callbacks:
    """A program as the callbacks of cyipopt, which take matrices as value lists."""

    def __init__(
        self, program: NonlinearProgram, n_variables: int, n_constraints: int
    ) -> None:
        self.program = program
        self.n_variables = n_variables
        self.n_constraints = n_constraints
        self.n_iter = 0
        self.n_eval = 0
        self.error: BaseException | None = None

    def for_cyipopt(self) -> SimpleNamespace:
        """Return the callbacks, without those that the program cannot answer."""
        program = self.program
        callbacks = SimpleNamespace(
            objective=self._objective,
            gradient=program.gradient,
            intermediate=self._intermediate,
        )

        jacobian = program.jacobian
        if self.n_constraints and jacobian is not None:
            shape = (self.n_constraints, self.n_variables)
            entries = _positions(program.jacobian_pattern, shape)
            callbacks.constraints = program.constraints
            callbacks.jacobianstructure = lambda: entries
            callbacks.jacobian = lambda x: _values(jacobian(x), entries)

        # Ipopt takes only the lower triangle of the Hessian.
        hessian = program.hessian
        if hessian is not None:
            shape = (self.n_variables, self.n_variables)
            rows, columns = _positions(program.hessian_pattern, shape)
            below = rows >= columns

            def lower_triangle(
                x: np.ndarray, multipliers: np.ndarray, factor: float
            ) -> np.ndarray:
                # Keep any error, which cyipopt would swallow and report as success.
                try:
                    whole = hessian(x, multipliers, factor)
                    return _values(whole, (rows, columns))[below]
                except BaseException as error:
                    self.error = error
                    return np.zeros(below.sum())

            callbacks.hessianstructure = lambda: (rows[below], columns[below])
            callbacks.hessian = lower_triangle
        return callbacks

    def _objective(self, x: np.ndarray) -> float:
        self.n_eval += 1
        return self.program.objective(x)

    def _intermediate(self, _mode: int, n_iter: int, *_progress: float) -> bool:
        self.n_iter = n_iter
        return self.error is None


def _positions(
    pattern: Matrix | None, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the entries that Ipopt is told of."""
    mask = np.ones(shape, dtype=bool) if pattern is None else sparse.csr_array(pattern)
    rows, columns = mask.nonzero()
    if not len(rows):  # cyipopt fails on an empty pattern, so list one zero.
        return np.array([0]), np.array([0])
    return rows, columns


def _values(matrix: Matrix, positions: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return the entries at ``positions``, which must hold all that are not zero."""
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        n_nonzero = matrix.count_nonzero()
    else:
        n_nonzero = np.count_nonzero(matrix)
    values = np.asarray(matrix[positions]).ravel()
    if np.count_nonzero(values) != n_nonzero:
        raise ValueError(
            "A derivative is nonzero outside its sparsity pattern. Widen the "
            "program's jacobian_pattern or hessian_pattern."
        )
    return values
