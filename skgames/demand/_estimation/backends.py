"""Solve a ``Program`` with the built-in method or with any other backend."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ..._numerics.cache import remember_last
from ...solvers import NonlinearProgram, ProgramSolver
from ...solvers._resolve import resolve_program_solver
from .._model.block_algebra import block_diagonal
from .interior_point import FEASIBLE, solve_interior
from .mpec_program import Evaluation, Program, Weights
from .solution import DIVERGED, Solution

_INFEASIBLE = 1e-5  # a backend that violates a constraint by more has not converged


@dataclass(frozen=True)
class Optimizer:
    """How programs are solved. Without a backend, the built-in methods do it."""

    backend: ProgramSolver | None = None
    tol: float = 1e-8
    max_iter: int = 500

    def solve(
        self, program: Program, start: Solution, good_enough: float = -np.inf
    ) -> Solution:
        """Solve ``program``; a feasible point that is ``good_enough`` may end it."""
        if self.backend is None:
            return solve_interior(program, start, self.tol, self.max_iter, good_enough)
        form = SparseForm(program, start)
        with np.errstate(all="ignore"):
            result = self.backend.minimize(form.program(), form.start)
            violation = form.program().violation(result.x)
        x = form.at(result.x).x

        # Judge the backend's verdict by this program's own standards.
        failure = "" if result.converged else result.status or "no reason given"
        if result.converged and not violation <= _INFEASIBLE:
            failure = f"{result.status}, but at a point that is not feasible"
        elif violation <= FEASIBLE and form.objective(result.x) <= good_enough:
            failure = ""
        if program.diverges(x):
            failure = DIVERGED
        return program.unpack(x, result.n_iter, failure)


def read_optimizer(solver: str | ProgramSolver, tol: float, max_iter: int) -> Optimizer:
    """Resolve the setting ``solver``, keeping a copy of a user's object."""
    if isinstance(solver, str) and solver == "auto":
        return Optimizer(None, tol, max_iter)
    # A general backend stops on a cruder test than a Newton decrement.
    backend = resolve_program_solver(solver, tol=tol / 100, max_iter=max_iter)
    return Optimizer(clone(backend, safe=False), tol, max_iter)


class SparseForm:
    """A ``Program`` as a general one, with exact sparse derivatives.

    Its variables are the program's free ones, then any absorbed effects that the
    objective involves. Its constraints are the bounded log shares, the moment
    equation, any bounds on ``beta``, and the ball.
    """

    def __init__(self, program: Program, start: Solution) -> None:
        self.source = program
        self.fixed = program.pack(start)
        markets = program.model.markets
        effects = program.linear.effects

        # The variables.
        self.dummies = sparse.csc_array((markets.n_rows, 0))
        levels = np.empty(0)
        if program.tie_break is not None and effects.rank:
            self.dummies = effects.dummies
            levels = effects.coefficients(start.delta)
        self.start = np.concatenate([self.fixed[program.free], levels])
        self.columns = np.flatnonzero(np.append(program.free, np.ones(len(levels))))

        # The constraints. Log shares are measured in the widths of their bounds.
        self.n_balls = int(program.moments == "ball")
        self.bounded = np.empty(0, dtype=int)
        self.low = np.empty(0)
        self.high = np.empty(0)
        self.unit = np.empty(0)
        bounds = program.bounds
        if bounds is not None:
            finite = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
            self.bounded = np.flatnonzero(finite)
            self.unit = bounds.width[finite]
            self.low = bounds.lower[finite]
            self.high = bounds.upper[finite]
        self.at = remember_last(self._evaluate)

        # The objective starts near zero, where a backend's tolerance means most.
        self.offset = 0.0
        self.scale = 1.0
        if program.tie_break is not None:
            self.offset = self.at(self.start).objective
            self.scale = markets.n_rows

    def program(self) -> NonlinearProgram:
        """Return the program that a backend is given."""
        n_equations = self.source.linear.instruments.shape[1]
        n_inequalities = len(self.source.beta_bounds[1]) + self.n_balls
        zeros = np.zeros(n_equations + n_inequalities)
        ceiling = np.append(np.zeros(n_equations), np.full(n_inequalities, np.inf))
        lower = np.full(len(self.fixed) + self.dummies.shape[1], -np.inf)
        upper = -lower
        sigma = self.source.parts[2]
        lower[sigma], upper[sigma] = self.source.sigma_bounds
        return NonlinearProgram(
            self.objective,
            self.gradient,
            lower=lower[self.columns],
            upper=upper[self.columns],
            constraints=self.constraints,
            jacobian=self.jacobian,
            constraint_lower=np.append(self.low / self.unit, zeros),
            constraint_upper=np.append(self.high / self.unit, ceiling),
            hessian=self.hessian,
            jacobian_pattern=self.jacobian(self.start, pattern=True),
            hessian_pattern=self.hessian(
                self.start, np.ones(len(self.low) + len(zeros)), 1.0, pattern=True
            ),
        )

    def _evaluate(self, variables: np.ndarray) -> Evaluation:
        source = self.source
        n_free = self.source.free.sum()
        x = self.fixed.copy()
        x[source.free] = variables[:n_free]
        xi = x[source.parts[0]] - source.linear.x @ x[source.parts[1]]
        return Evaluation(source, x, xi - self.dummies @ variables[n_free:])

    def objective(self, variables: np.ndarray) -> float:
        """Return the objective."""
        return float((self.at(variables).objective - self.offset) / self.scale)

    def gradient(self, variables: np.ndarray) -> np.ndarray:
        """Return the gradient of the objective."""
        here = self.at(variables)
        full = np.append(here.gradient(Weights()), -(self.dummies.T @ here.prior_slope))
        return full[self.columns] / self.scale

    def constraints(self, variables: np.ndarray) -> np.ndarray:
        """Return the constraints."""
        here = self.at(variables)
        shares = here.shares.log[self.bounded] / self.unit
        ball = [1 - here.g @ here.g] * self.n_balls
        rows, least = self.source.beta_bounds
        beta = rows @ here.x[self.source.parts[1]] - least
        return np.concatenate([shares, here.equation, beta, ball])

    def jacobian(
        self, variables: np.ndarray, pattern: bool = False
    ) -> sparse.csr_array:
        """Return the Jacobian of the constraints, or where it can be nonzero."""
        here = self.at(variables)
        source = self.source
        fill = np.ones_like if pattern else np.asarray

        # The log shares depend on their own market's delta, and on sigma.
        stacks = [fill(stack.by_delta) for stack in here.shares.stacks]
        inside = block_diagonal(stack[:, :-1] for stack in stacks)
        outside = block_diagonal(stack[:, -1:] for stack in stacks)
        by_sigma = fill(here.shares.by_sigma)
        by_beta = sparse.csr_array((len(by_sigma), source.linear.x.shape[1]))
        shares = sparse.hstack([sparse.vstack([inside, outside]), by_beta, by_sigma])

        # Stack the rows of the shares, the moment equation, beta and the ball.
        rows, _ = source.beta_bounds
        beta = np.zeros((len(rows), len(here.x)))
        beta[:, source.parts[1]] = rows
        ball = np.zeros((self.n_balls, len(here.x)))
        ball[:, source.parts[3]] = fill(-2 * here.g)
        parts = [
            sparse.diags_array(1 / self.unit) @ shares.tocsr()[self.bounded],
            sparse.csr_array(
                np.hstack([source.linear.instruments.T, source.moment_jacobian])
            ),
            sparse.csr_array(beta),
            sparse.csr_array(ball),
        ]
        for part in parts:
            part.resize(part.shape[0], len(here.x) + self.dummies.shape[1])
        return sparse.csr_array(sparse.vstack(parts))[:, self.columns]

    def hessian(
        self,
        variables: np.ndarray,
        multipliers: np.ndarray,
        factor: float,
        pattern: bool = False,
    ) -> sparse.csr_array:
        """Return the Hessian of the Lagrangian, or where it can be nonzero."""
        here = self.at(variables)
        factor = factor / self.scale
        fill = np.ones_like if pattern else np.asarray
        on_shares = np.zeros(len(here.shares.log))
        on_shares[self.bounded] = multipliers[: len(self.bounded)] / self.unit
        blocks, border, corner = here.hessian(
            Weights(on_shares, ball=-multipliers[-1] * self.n_balls), Weights(), factor
        )
        precision = factor * here.precision
        dummies = self.dummies
        edge = sparse.csr_array(np.pad(fill(border), ((0, 0), (0, len(here.g)))))
        top = block_diagonal(map(fill, blocks))
        top += precision * sparse.eye_array(len(border))

        # The characteristics are orthogonal to the effects, hence the empty blocks.
        full = sparse.block_array(
            [
                [top, edge, -precision * dummies],
                [edge.T, sparse.csr_array(fill(corner)), None],
                [-precision * dummies.T, None, precision * dummies.T @ dummies],
            ],
            format="csr",
        )
        return full[self.columns][:, self.columns]
