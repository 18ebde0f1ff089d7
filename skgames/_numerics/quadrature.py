"""Nodes and weights for expectations: over normal shocks, and over weighted samples.

Where a model sees a sample only through averages of smooth functions, the Gauss
rule of the sample's own distribution gives those from a few nodes: ``m`` nodes
match its first ``2m - 1`` moments, and reproduce it exactly if it has at most ``m``
distinct values. The rule comes from the Lanczos recurrence (Golub and Welsch, 1969),
which also yields the matrix that interpolates from the nodes back to the rows.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse, special, stats

from .groups import reciprocal, standardize

_BREAKDOWN = 1e-7  # a shorter Lanczos vector means that no distinct value is left
_EDGE = 1e-10  # keeps a uniform draw's normal quantile finite
_NO_MASS = 1e-100  # of an unused node; positive, so that its logarithm exists


@dataclass(frozen=True)
class Quadrature:
    """One Gauss rule for each segment of the rows.

    ``nodes`` and ``masses`` have shape (*segments, n_nodes). ``interpolation`` maps
    the flattened values of a function at the nodes to its values at the rows.
    """

    nodes: np.ndarray
    masses: np.ndarray
    interpolation: sparse.bsr_array
    last_coefficient: np.ndarray

    def error(self, values: np.ndarray) -> float:
        """Estimate the worst root-mean-square error of interpolating ``values``."""
        return float(np.abs((self.last_coefficient * values).sum(axis=-1)).max())


def compress(
    values: np.ndarray,
    weights: np.ndarray,
    segment: np.ndarray,
    shape: tuple[int, ...],
    n_nodes: int,
) -> Quadrature:
    """Return the Gauss rules of ``values``. Every segment needs some weight."""
    size = int(np.prod(shape))
    scores, mean, spread = standardize(values, weights, segment, size)
    weights = weights / np.bincount(segment, weights, size)[segment]

    # Lanczos: the orthonormal polynomials obey b_(k+1) p_(k+1) = (x - a_k) p_k -
    # b_k p_(k-1), with a on the diagonal of the Jacobi matrix and b below it.
    basis = np.empty((len(values), n_nodes))
    jacobi = np.zeros((size, n_nodes, n_nodes))
    previous = np.zeros(len(values))
    current = np.ones(len(values))
    length = np.zeros(size)
    for k in range(n_nodes):
        basis[:, k] = current
        following = scores * current - length[segment] * previous
        jacobi[:, k, k] = np.bincount(segment, weights * following * current, size)
        if k + 1 < n_nodes:
            following -= jacobi[:, k, k][segment] * current
            length = np.sqrt(np.bincount(segment, weights * following**2, size))
            length[length < _BREAKDOWN] = 0.0
            jacobi[:, k + 1, k] = length
            previous = current
            current = following * reciprocal(length)[segment]

    # Its eigenvalues are the nodes, and its eigenvectors' first entries, squared,
    # their masses.
    roots, vectors = np.linalg.eigh(jacobi)
    to_nodes = vectors * vectors[:, :1, :]
    order = np.argsort(segment, kind="stable")
    ends = np.cumsum(np.bincount(segment, minlength=size))
    for rows, matrix in zip(np.split(order, ends[:-1]), to_nodes, strict=True):
        basis[rows] = basis[rows] @ matrix
    blocks = basis[:, None, :], segment, np.arange(len(values) + 1)
    return Quadrature(
        nodes=(mean[:, None] + spread[:, None] * roots).reshape(*shape, n_nodes),
        masses=np.maximum(to_nodes[:, 0], _NO_MASS).reshape(*shape, n_nodes),
        interpolation=sparse.bsr_array(blocks, (len(values), size * n_nodes)),
        last_coefficient=to_nodes[:, -1].reshape(*shape, n_nodes),
    )


def gauss_hermite(n_nodes: int, dimension: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Return the product rule for independent standard normals.

    The nodes have shape (n_nodes ** dimension, dimension), and the weights sum to 1.
    """
    points, weights = special.roots_hermitenorm(n_nodes)
    grid = np.meshgrid(*[points] * dimension, indexing="ij")
    weights = reduce(np.kron, [weights / weights.sum()] * dimension)
    return np.column_stack([axis.ravel() for axis in grid]), weights


def sobol_normals(count: int, dimension: int, seed: int) -> np.ndarray:
    """Return scrambled Sobol points as standard normals: (count, dimension)."""
    power = int(np.ceil(np.log2(count)))
    points = stats.qmc.Sobol(dimension, seed=seed).random_base2(power)[:count]
    return special.ndtri(np.clip(points, _EDGE, 1 - _EDGE))


def moment_matched(half: np.ndarray) -> np.ndarray:
    """Return draws and their opposites, rescaled to exactly unit covariance.

    As standard normal nodes, they integrate cubic polynomials without error.
    """
    values, vectors = np.linalg.eigh(half.T @ half / len(half))
    half = half @ (vectors / np.sqrt(values)) @ vectors.T
    return np.vstack([half, -half])


def mid_quantiles(n_nodes: int) -> np.ndarray:
    """Return equally likely nodes for a uniform shock, to pass to a quantile function.

    They understate a shock's spread: 11 have 0.91 of the logistic's standard deviation
    and 0.94 of the normal's.
    """
    return (np.arange(n_nodes) + 0.5) / n_nodes
