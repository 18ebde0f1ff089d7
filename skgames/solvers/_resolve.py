"""From the ``solver=`` of an estimator to a backend."""

from collections.abc import Callable, Mapping
from typing import TypeVar

from sklearn.base import clone

from .._optional import import_optional
from ._fixed_point import Anderson, Iteration, Spectral
from ._ipopt import Ipopt
from ._protocol import FixedPointSolver, ProgramSolver
from ._scipy import SLSQP, TrustConstr

Solver = TypeVar("Solver", ProgramSolver, FixedPointSolver)

_PROGRAM_SOLVERS = {"slsqp": SLSQP, "trust-constr": TrustConstr, "ipopt": Ipopt}
_FIXED_POINT_SOLVERS = {
    "iteration": Iteration,
    "spectral": Spectral,
    "anderson": Anderson,
}


def resolve_program_solver(
    solver: str | ProgramSolver,
    *,
    auto: str | ProgramSolver = "slsqp",
    **settings: float,
) -> ProgramSolver:
    """Return the backend that ``solver`` names, or a copy of the user's object.

    ``auto`` is the name or object that ``"auto"`` stands for. It never depends on
    what is installed, so that results are the same on every machine. ``settings``
    (``tol``, ``max_iter``) go to a named backend; an object keeps its own.
    """
    backend = _resolve(solver, auto, _PROGRAM_SOLVERS, "minimize", settings)
    if isinstance(backend, Ipopt):
        import_optional("cyipopt")
    return backend


def resolve_fixed_point_solver(
    solver: str | FixedPointSolver,
    *,
    auto: str | FixedPointSolver = "iteration",
    **settings: float,
) -> FixedPointSolver:
    """Return the fixed-point backend that ``solver`` names, or a copy of the object.

    ``auto`` is what ``"auto"`` stands for. ``settings`` go to a named backend only.
    """
    return _resolve(solver, auto, _FIXED_POINT_SOLVERS, "find_fixed_point", settings)


def _resolve(
    solver: str | Solver,
    auto: str | Solver,
    named: Mapping[str, Callable[..., Solver]],
    method: str,
    settings: dict[str, float],
) -> Solver:
    if isinstance(solver, str) and solver == "auto":
        solver = auto
    if isinstance(solver, str) and solver in named:
        return named[solver](**settings)
    if isinstance(solver, type) or not callable(getattr(solver, method, None)):
        raise ValueError(
            f"solver must be one of {['auto', *named]} or an instance with a "
            f"{method} method; got {solver!r}."
        )
    return clone(solver, safe=False)
