"""Rules that integrate over standard normal tastes.

The buyers of a product with a small share lie far out in the tails of the tastes, often
three to five standard deviations, so a rule must reach there. ``fixed_rule`` gives the
textbook rules that a user may name. ``adapted_rule`` serves ``integration="auto"``:

1. Standard normals stay so under a rotation, so the axes are turned to the principal
   directions in which tastes move utility. A few of them then carry most of it.
2. In a few dimensions it is a product of Gauss-Hermite rules, with more nodes along
   the axes that move utility more.
3. Otherwise it is importance sampling: Sobol points from a wider normal distribution,
   weighted by the ratio of the densities.

Sparse grids have negative weights, which can make a small share negative.
"""

from typing import NamedTuple

import numpy as np

from ..._input import check_size
from ..._numerics.quadrature import gauss_hermite, moment_matched, sobol_normals

MAX_NODES = 100_000

# These decide how many nodes an accuracy takes. Whether it is reached is measured.
_RADIUS = 8.0  # further nodes are dropped: each axis has a mass of 1e-15 beyond it
_LEAST_BY_AXIS = 4  # with fewer nodes on the average axis, Sobol points do better
_MAX_AXES = 5  # as they do with more axes, at any size that memory allows
_WIDTH_BY_REACH = 1 / 3  # how much a unit of utility widens the Sobol points
_MAX_WIDTH = 2.0
_SCRAMBLE = 0  # a fixed seed, so that the estimate does not depend on random_state


class Rule(NamedTuple):
    """Nodes and their weights, in one set for all consumers or in one for each."""

    nodes: np.ndarray  # (n_sets, n_nodes, dimension)
    weights: np.ndarray  # (n_sets, n_nodes); a set's sum is one on average


def fixed_rule(name: str, n_nodes: int | None, dimension: int, seed: int) -> Rule:
    """Return the rule that the user named.

    Random nodes come in opposite pairs and have exactly unit covariance, so that
    they integrate every polynomial up to the third degree without error.
    """
    if name == "gauss-hermite":
        n_nodes = n_nodes or 7
        check_size(
            n_nodes**dimension,
            MAX_NODES,
            "Gauss-Hermite nodes",
            "Lower n_nodes, which counts nodes in each dimension, or leave out both "
            "n_nodes and integration.",
        )
        nodes, weights = gauss_hermite(n_nodes, dimension)
        return Rule(nodes[None], weights[None])

    n_nodes = n_nodes or 128
    check_size(n_nodes, MAX_NODES, "nodes", "Lower n_nodes.")
    if n_nodes % 2 or n_nodes <= 2 * dimension:
        raise ValueError(
            f"n_nodes must be even and above {2 * dimension}, since nodes come in "
            f"opposite pairs; got {n_nodes}."
        )
    if name == "sobol":
        half = sobol_normals(n_nodes // 2, dimension, seed)
    else:
        half = np.random.default_rng(seed).standard_normal((n_nodes // 2, dimension))
    return Rule(moment_matched(half)[None], np.full((1, n_nodes), 1 / n_nodes))


def adapted_rule(size: int, loadings: np.ndarray, n_sets: int = 1) -> Rule:
    """Return ``n_sets`` sets of up to ``size`` nodes, for utilities ``loadings @ nu``.

    ``loadings`` has a row for each product, and ``size`` is a power of two. Several
    sets are consecutive runs of one Sobol sequence, so that their errors cancel.
    """
    _, axes = np.linalg.eigh(loadings.T @ loadings)
    axes = axes[:, ::-1]  # the first coordinates of Sobol points are the most even
    axes = axes * np.sign(axes[np.abs(axes).argmax(axis=0), np.arange(len(axes))])

    # How far a unit along each axis moves utility. The fourth power leans towards the
    # products that it moves most, whose shares are the hardest to integrate.
    reach = np.mean((loadings @ axes) ** 4, axis=0) ** 0.25

    suits_product = len(reach) <= _MAX_AXES and size >= _LEAST_BY_AXIS ** len(reach)
    if n_sets == 1 and suits_product:
        rule = _hermite_product(size, reach)
    else:
        rule = _wide_sobol(size, reach, n_sets)
    return Rule(rule.nodes @ axes.T, rule.weights)


def _hermite_product(size: int, reach: np.ndarray) -> Rule:
    """Multiply Gauss-Hermite rules, leaving out the nodes beyond ``_RADIUS``."""
    nodes = np.zeros((1, 0))
    weights = np.ones(1)
    for order in _hermite_orders(size, reach):
        points, masses = gauss_hermite(order)
        nodes = np.hstack(
            [nodes.repeat(order, axis=0), np.tile(points, (len(nodes), 1))]
        )
        weights = np.kron(weights, masses)
        inside = np.sum(nodes**2, axis=1) < _RADIUS**2
        nodes = nodes[inside]
        weights = weights[inside]
    return Rule(nodes[None], weights[None] / weights.sum())


def _hermite_orders(size: int, reach: np.ndarray) -> list[int]:
    """Share out ``size`` nodes: an axis's count goes with one plus its reach."""
    counts = np.full(len(reach), 2)
    while True:
        trial = counts.copy()
        trial[np.argmin(counts / (1 + reach))] += 1
        if trial.prod() > size:
            break
        counts = trial

    # The roots of order n are at least pi / sqrt(n) apart. So an order above the count
    # still leaves no more than that many within the radius.
    dense = (np.pi * (counts - 1) / (2 * _RADIUS)) ** 2
    return np.maximum(counts, dense.astype(int)).tolist()


def _wide_sobol(size: int, reach: np.ndarray, n_sets: int) -> Rule:
    """Draw opposite pairs from a wider normal, and weight them back."""
    widths = np.minimum(1 + _WIDTH_BY_REACH * reach, _MAX_WIDTH)
    standard = sobol_normals(n_sets * size // 2, len(reach), _SCRAMBLE)
    standard = standard.reshape(n_sets, size // 2, len(reach))
    standard = np.concatenate([standard, -standard], axis=1)
    nodes = standard * widths

    # The density of the tastes, over that from which the nodes are drawn.
    weights = np.exp(np.sum(standard**2 - nodes**2, axis=2) / 2)
    return Rule(nodes, weights * n_sets / weights.sum())
