"""What the nonlinear-program backends have in common."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.base import BaseEstimator

from ._protocol import NonlinearProgram, SolverResult
from ._stationarity import check_stationarity

# An objective that is within tol of its minimum has a slope of about sqrt(tol). A point
# may have this multiple of that, within limits: a tighter check would fail on rounding,
# and a looser one would pass anything.
_SLOPE_ALLOWANCE = 10.0
_TIGHTEST_CHECK = 1e-4
_LOOSEST_CHECK = 0.1


@dataclass(frozen=True)
class Claim:
    """What a library reports, before we have checked it.

    ``multipliers`` are those of the Lagrangian ``objective + multipliers @
    constraints``, if the library gives them.
    """

    x: np.ndarray
    success: bool
    message: str
    n_iter: int = 0
    n_eval: int = 0
    multipliers: np.ndarray | None = None


class ProgramBackend(BaseEstimator):
    """Settings of a backend, and the check of its claim to have converged."""

    def __init__(
        self,
        *,
        tol: float = 1e-9,
        max_iter: int = 1000,
        feasibility_tol: float = 1e-6,
        options: dict[str, object] | None = None,
    ) -> None:
        self.tol = tol
        self.max_iter = max_iter
        self.feasibility_tol = feasibility_tol
        self.options = options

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
            It has converged only if its point is feasible and stationary. Otherwise its
            status says why not. Errors in the program's own functions are raised.
        """
        if program.constraints is not None and program.jacobian is None:
            raise ValueError("The program has constraints, so it needs their jacobian.")
        x0 = np.array(x0, dtype=float)
        lower, upper = program.variable_bounds(x0)
        start = np.clip(x0, lower, upper)

        # Libraries raise on crossed bounds, and on programs that leave nothing to move.
        crossed = np.greater(program.constraint_lower, program.constraint_upper)
        if (lower > upper).any() or crossed.any():
            claim = Claim(x0, False, "a lower bound exceeds its upper bound")
        elif (lower == upper).all():
            claim = Claim(start, True, "the bounds fix every variable")
        else:
            claim = self._solve(program, x0, self.max_iter)
        result, scale = self._verify(program, claim, start)

        # The libraries' tolerances are absolute, so they stop short on an objective
        # that is very large or small. Resume once, in units of its slope.
        if 0 < scale < np.inf and claim.n_iter < self.max_iter:
            rescaled = _divide_objective(program, scale)
            resumed = self._solve(rescaled, claim.x, self.max_iter - claim.n_iter)
            multipliers = resumed.multipliers
            claim = replace(
                resumed,
                n_iter=claim.n_iter + resumed.n_iter,
                n_eval=claim.n_eval + resumed.n_eval,
                multipliers=None if multipliers is None else scale * multipliers,
            )
            second, _ = self._verify(program, claim, start)
            if second.converged:
                return second
        return result

    def _solve(self, program: NonlinearProgram, x0: np.ndarray, max_iter: int) -> Claim:
        """Run the library."""
        raise NotImplementedError

    def _verify(
        self, program: NonlinearProgram, claim: Claim, start: np.ndarray
    ) -> tuple[SolverResult, float]:
        """Check a claim, and return the result with the scale of the objective's slope.

        The scale is NaN unless the claim fails for want of stationarity alone.
        """
        objective = float(program.objective(claim.x))
        violation = program.violation(claim.x)
        objection = ""
        scale = np.nan
        if claim.success and not np.isfinite(objective):
            objection = f", but the objective is {objective}"
        elif claim.success and not violation <= self.feasibility_tol:
            objection = f", but a constraint is violated by {violation:.1e}"
        elif claim.success:
            allowed = _SLOPE_ALLOWANCE * np.sqrt(self.tol)
            stationarity = check_stationarity(
                program,
                claim.x,
                start=start,
                multipliers=claim.multipliers,
                tol=min(max(allowed, _TIGHTEST_CHECK), _LOOSEST_CHECK),
            )
            if not stationarity.holds:
                scale = stationarity.scale
                objection = (
                    ", but the point is not stationary: a slope of "
                    f"{stationarity.residual:.1e} remains"
                )

        message = claim.message.rstrip(".") if objection else claim.message
        result = SolverResult(
            x=claim.x,
            converged=bool(claim.success and not objection),
            status=f"{type(self).__name__}: {message}{objection}",
            n_iter=int(claim.n_iter),
            violation=violation,
            objective=objective,
            n_eval=int(claim.n_eval),
        )
        return result, scale


def _divide_objective(program: NonlinearProgram, scale: float) -> NonlinearProgram:
    """Return the same program with its objective divided by ``scale``."""
    rescaled = replace(
        program,
        objective=lambda x: program.objective(x) / scale,
        gradient=lambda x: np.asarray(program.gradient(x)) / scale,
    )
    hessian = program.hessian
    if hessian is None:
        return rescaled
    return replace(
        rescaled,
        hessian=lambda x, multipliers, factor: hessian(x, multipliers, factor / scale),
    )
