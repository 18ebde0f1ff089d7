"""Backends for nonlinear programs and fixed points, and the protocol for your own."""

from ._fixed_point import Anderson, Iteration, Spectral
from ._ipopt import Ipopt
from ._protocol import (
    FixedPointProblem,
    FixedPointSolver,
    NonlinearProgram,
    ProgramSolver,
    SolverResult,
)
from ._scipy import SLSQP, TrustConstr

__all__ = [
    "SLSQP",
    "Anderson",
    "FixedPointProblem",
    "FixedPointSolver",
    "Ipopt",
    "Iteration",
    "NonlinearProgram",
    "ProgramSolver",
    "SolverResult",
    "Spectral",
    "TrustConstr",
]
