"""The relaxation of the sharp inequalities to subsets of at most K outcomes.

These inequalities are not submodular, so this system needs general tools: a linear
program for its cuts and an interior-point method for its nearest point. The latter
stops when its Karush-Kuhn-Tucker residuals are under ``_KKT_TOL``.

Source: Koh, Theorem 6; Nocedal and Wright (2006), chapter 19.
"""

from itertools import combinations
from math import comb

import numpy as np
from scipy import optimize, sparse
from scipy.sparse import csgraph

from ..._input import check_size
from .capacity import Capacity
from .inequalities import BINDING_GAP, Cuts, Nearest, most_violated

MAX_SUBSETS = 5_000  # a longer list is refused
_ROOM = 1e-11  # added to capacities, so that the polytope has an interior
_KKT_TOL = 1e-12  # on the residuals of the interior-point method
_UNFINISHED = 1e-6  # a larger residual after the last step is a failure

# These only change the path of the interior-point method.
_MAX_STEPS = 200
_BARRIER_SHRINK = 0.1  # the barrier parameter, as a share of the duality gap
_LEAST_BARRIER = 1e-15
_TO_BOUNDARY = 0.99  # the share of the way to zero that a positive variable may go


def connected_subsets(neighbours: np.ndarray, max_size: int) -> np.ndarray:
    """Return the masks of the connected subsets of at most ``max_size`` outcomes.

    ``neighbours`` tells which two outcomes can be equilibria together. The inequality
    of any other subset is a sum of theirs (Koh, Theorem 6).
    """
    n_blocks, labels = csgraph.connected_components(neighbours)
    blocks = [np.flatnonzero(labels == label).tolist() for label in range(n_blocks)]
    sizes = range(1, min(max_size, len(neighbours)) + 1)
    check_size(
        sum(comb(len(block), size) for block in blocks for size in sizes),
        MAX_SUBSETS,
        "subsets of outcomes to list",
        "Lower the largest size of a subset. Fitting with inequalities='sharp' "
        "lists none.",
    )

    # List the subsets of each block.
    subsets = [s for size in sizes for b in blocks for s in combinations(b, size)]
    masks = np.zeros((len(subsets), len(neighbours)), dtype=bool)
    for mask, subset in zip(masks, subsets, strict=True):
        mask[list(subset)] = True

    # Keep those in which the first outcome reaches all others through neighbours.
    reached = np.eye(len(neighbours), dtype=bool)[masks.argmax(axis=1)]
    for _ in sizes:
        reached |= masks & (reached @ neighbours)
    return masks[(reached == masks).all(axis=1)]


class SmallSubsets:
    """``P(A) <= L(A)`` for the subsets A of at most ``max_size`` outcomes."""

    def __init__(self, capacity: Capacity, max_size: int) -> None:
        self.capacity = capacity
        self.subsets = 1.0 * connected_subsets(capacity.neighbours, max_size)
        self._meets = 1.0 * capacity.meets(self.subsets)

    def singletons(self, mass: np.ndarray) -> np.ndarray:
        """Return the probability that each outcome is an equilibrium."""
        return mass @ self.capacity.members

    def nearest(self, mass: np.ndarray, shares: np.ndarray) -> Nearest:
        """Project ``shares`` on the allowed probabilities."""
        capacities = mass @ self._meets.T
        probabilities, prices = _interior_point(self.subsets, capacities, shares)
        # The slope in an event's mass adds the multipliers of the subsets it meets.
        return Nearest(probabilities, prices @ self._meets)

    def binding(self, mass: np.ndarray, shares: np.ndarray) -> Cuts:
        """Return the equalities that hold wherever ``nearest`` gives the same point."""
        _, prices = _interior_point(self.subsets, mass @ self._meets.T, shares)
        cells, which = np.nonzero(prices > 10 * BINDING_GAP)
        return Cuts.tight_at(mass, cells, self._meets[which])

    def tightest(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, limit: int
    ) -> Cuts:
        """Return the inequalities ``low(A) <= L(A)`` that have the least slack."""
        floors = low @ self.subsets.T
        excess = np.where(floors > 0, floors - mass @ self._meets.T, -np.inf)
        cells, which = most_violated(excess, -np.inf, limit)
        return Cuts(cells, self._meets[which], floors[cells, which])

    def cuts(
        self, mass: np.ndarray, low: np.ndarray, high: np.ndarray, tol: float
    ) -> Cuts:
        """Return, by duality, a weighted sum of inequalities that the box violates."""
        n_cells = len(mass)
        n_subsets, n_outcomes = self.subsets.shape
        each_cell = sparse.eye_array(n_cells)

        # In each cell, minimise the worst violation over the points of the box. The
        # variables are the point's probabilities, then that violation.
        program = optimize.linprog(
            np.tile(np.append(np.zeros(n_outcomes), 1.0), n_cells),
            A_ub=sparse.kron(each_cell, np.c_[self.subsets, -np.ones(n_subsets)]),
            b_ub=(mass @ self._meets.T).ravel(),
            A_eq=sparse.kron(each_cell, [np.append(np.ones(n_outcomes), 0.0)]),
            b_eq=np.ones(n_cells),
            bounds=np.c_[
                np.c_[low, np.zeros(n_cells)].ravel(),
                np.c_[high, np.full(n_cells, np.inf)].ravel(),
            ],
            options={"primal_feasibility_tolerance": 1e-10, "presolve": False},
        )
        if not program.success:
            raise RuntimeError(f"A linear program failed: {program.message}")

        # Where a violation remains, the multipliers weigh the inequalities into a cut.
        points = program.x.reshape(n_cells, -1)
        (cells,) = most_violated(points[:, -1], tol)
        prices = -program.ineqlin.marginals.reshape(n_cells, -1)[cells]
        floors = (prices @ self.subsets * points[cells, :-1]).sum(axis=1)
        return Cuts(cells, prices @ self._meets, floors)

    def criterion(self, mass: np.ndarray, shares: np.ndarray) -> float:
        """Return the largest ``shares(A) - L(A)`` over the connected subsets."""
        return (shares @ self.subsets.T - mass @ self._meets.T).max()


def _interior_point(
    subsets: np.ndarray, limits: np.ndarray, shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise ``shares @ log(q)`` over the simplex, with ``subsets @ q <= limits``.

    A primal-dual method, run in all cells at once. Returns ``q`` and the multipliers
    of the limits. ``ratios`` stands for ``shares / q``, which keeps zero shares safe.
    """
    limits = limits + _ROOM
    n_cells, n_outcomes = shares.shape
    q = np.full(shares.shape, 1 / n_outcomes)
    ratios = np.ones(shares.shape)
    slack = np.ones(limits.shape)
    prices = np.ones(limits.shape)
    simplex_price = np.zeros((n_cells, 1))

    # Newton's system in q, bordered by the constraint that q sums to one.
    system = np.zeros((n_cells, n_outcomes + 1, n_outcomes + 1))
    system[:, -1, :-1] = 1.0
    system[:, :-1, -1] = 1.0
    diagonal = np.arange(n_outcomes)
    for _ in range(_MAX_STEPS):
        # The residuals of feasibility, of stationarity, and of q * ratios = shares.
        gap = (slack * prices).mean(axis=1, keepdims=True)
        barrier = np.maximum(_BARRIER_SHRINK * gap, _LEAST_BARRIER)
        excess = q @ subsets.T + slack - limits
        imbalance = prices @ subsets + simplex_price - ratios
        misfit = shares + barrier - q * ratios
        error = np.hstack([abs(excess), abs(misfit), gap * 1e2, 1e-4 * abs(imbalance)])
        working = error.max(axis=1, keepdims=True) > _KKT_TOL
        if not working.any():
            break

        # With the other variables eliminated, the matrix is
        # A' diag(prices / slack) A + diag(ratios / q), where A holds the subsets.
        centring = (barrier - slack * prices + prices * excess) / slack
        system[:, :-1, :-1] = subsets.T * (prices / slack)[:, None] @ subsets
        system[:, diagonal, diagonal] *= 1 + 1e-15  # keeps it regular under rounding
        system[:, diagonal, diagonal] += ratios / q
        right = np.c_[misfit / q - imbalance - centring @ subsets, 1 - q.sum(axis=1)]
        step = np.linalg.solve(system, right[..., None])[..., 0]

        # Recover the steps of the other variables.
        q_step = step[:, :-1]
        moves = (
            (q, q_step),
            (ratios, (misfit - ratios * q_step) / q),
            (slack, -excess - q_step @ subsets.T),
            (prices, centring + prices / slack * (q_step @ subsets.T)),
        )

        # Go as far as keeps them all positive, in the cells that are unfinished.
        falls = np.hstack([-change / value for value, change in moves])
        steepest = np.maximum(falls.max(axis=1, keepdims=True), _TO_BOUNDARY)
        length = working * _TO_BOUNDARY / steepest
        for value, change in moves:
            value += length * change
        simplex_price += length * step[:, -1:]
    if error.max() > _UNFINISHED:
        raise RuntimeError(
            f"The nearest allowed probabilities were not found in {_MAX_STEPS} steps. "
            "Use inequalities='sharp', which needs no such search."
        )
    return q, prices
