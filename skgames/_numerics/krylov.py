"""Linear systems and eigenvalues of operators that are too large to store.

Systems are solved by restarted GMRES (Saad and Schultz, 1986), preconditioned on the
right, until the residual is under a tolerance. Eigenvalues come from Arnoldi's method.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, eigs, gmres

Operator = Callable[[np.ndarray], np.ndarray]

_MAX_STEPS = 1000  # a system that GMRES has not solved by then is called singular
_NEGLIGIBLE = 1e-6  # the accuracy of a radius, which is that of the point it is at

# These change only speed and memory.
_BASIS_ENTRIES = 25_000_000  # the most numbers that GMRES keeps between restarts
_RESTART_RANGE = (10, 200)  # the fewest and the most steps between restarts
_DENSE_SIZE = 40  # a smaller operator is written out, and all its eigenvalues found
_ARNOLDI_VECTORS = 30


def solve(
    operator: Operator,
    rhs: np.ndarray,
    precondition: Operator | None = None,
    guess: np.ndarray | None = None,
    tol: float = 1e-11,
    reduction: float = 0.0,
    rough: Operator | None = None,
) -> np.ndarray:
    """Solve ``operator(x) = rhs`` by GMRES, or raise ``LinAlgError``.

    The last axis holds right-hand sides, on each of which the operators act alike.
    They share one Krylov polynomial, so that each step is one matrix product. The
    residual ends under ``tol`` of ``rhs``, or ``reduction`` of that of ``guess``.
    ``rough`` is a cheaper operator, accurate enough for that reduction.
    """
    precondition = precondition or np.asarray
    iterated = rough or operator

    # Give every right-hand side unit length, so that one tolerance serves them all.
    sizes = np.linalg.norm(rhs.reshape(-1, rhs.shape[-1]), axis=0)
    sizes[sizes == 0] = 1.0

    # With the preconditioner M, solve A M z = b - A guess. Then x = guess + M z.
    residual = rhs if guess is None else rhs - operator(guess)
    restart = int(np.clip(_BASIS_ENTRIES // rhs.size, *_RESTART_RANGE))
    solution, failed = gmres(
        _flattened(lambda z: iterated(precondition(z)), rhs.shape),
        (residual / sizes).ravel(),
        rtol=reduction,
        atol=tol * np.sqrt(len(sizes)),
        restart=restart,
        maxiter=_MAX_STEPS // restart,
    )
    if failed:
        raise np.linalg.LinAlgError(
            "A linear system in the game's states is too close to singular to solve."
        )
    step = precondition(solution.reshape(rhs.shape) * sizes)
    return step if guess is None else guess + step


def spectral_radius(operator: Operator, shape: tuple[int, ...]) -> float:
    """Return the spectral radius of a linear operator on arrays of ``shape``."""
    matrix = _flattened(operator, shape)
    size = matrix.shape[0]
    if size <= _DENSE_SIZE:
        return float(np.abs(np.linalg.eigvals(matrix @ np.eye(size))).max())

    # Arnoldi's method breaks down on an operator that is zero.
    start = np.random.default_rng(0).normal(size=size)
    if np.abs(matrix @ start).max() < _NEGLIGIBLE:
        return 0.0
    values, _ = eigs(matrix, k=1, ncv=_ARNOLDI_VECTORS, v0=start, tol=_NEGLIGIBLE)
    return float(np.abs(values[0]))


def _flattened(operator: Operator, shape: tuple[int, ...]) -> LinearOperator:
    size = int(np.prod(shape))
    return LinearOperator(
        (size, size), lambda x: operator(x.reshape(shape)).ravel(), dtype=float
    )
