"""The constraints on ``z`` that define a set, in the form that a search needs.

A search sees only a working list of constraints. ``tightened`` checks a point
against the whole set, and adds to the list what the point violates.
"""

from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from ..._numerics.cache import remember_last
from .._estimation.cell_fit import FEASIBLE, Likelihood
from .._model.existence import Existence
from .._model.inequalities import Cuts
from .._model.model import Model

# These only change the path of a search.
_NEARLY_ACTIVE = 1e-3  # the slack under which an inequality stays on the list
_SHORTFALL = 1e-6  # of the slack asked for, which puts an inequality on the list


class Constraints(Protocol):
    """Constraints ``values(z) >= 0``, of which the first ``n_equal`` are ``== 0``."""

    @property
    def n_equal(self) -> int:
        """The number of equalities."""

    @property
    def tol(self) -> float:
        """The violation that a member may have."""

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the working constraints at ``z``."""

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return their derivatives."""

    def tightened(self, z: np.ndarray) -> Self | None:
        """Return a longer list that ``z`` violates; None if no such list exists."""


@dataclass(frozen=True)
class Box:
    """The parameters that allow some probabilities between ``low`` and ``high``.

    A solver is shown ``n_nearby`` inequalities beyond those that have mattered.
    """

    model: Model
    low: np.ndarray
    high: np.ndarray
    n_nearby: int = 0

    def violated(self, mass: np.ndarray, tol: float = FEASIBLE) -> Cuts:
        """Return inequalities that ``mass`` breaks; none if it is in the set."""
        return self.model.system.cuts(mass, self.low, self.high, tol)

    def nearby(self, mass: np.ndarray) -> Cuts:
        """Return inequalities that are likely to bind near ``mass``."""
        return self.model.system.tightest(mass, self.low, self.high, self.n_nearby)

    def contains(self, z: np.ndarray) -> bool:
        """Check ``z`` against every inequality."""
        return not self.violated(self.model.events(z).values)

    def around(self, z: np.ndarray) -> "CutList":
        """Return a working list for a search that starts at ``z``."""
        mass = self.model.events(z).values
        return CutList.joining(self, self.violated(mass), self.nearby(mass), 0)


class CutList:
    """A working list of the inequalities of a box, evaluated in their cells only.

    The first ``n_kept`` have mattered before, and stay so that no search can cycle.
    """

    tol = FEASIBLE

    def __init__(self, box: Box, cuts: Cuts, n_equal: int = 0, n_kept: int = 0) -> None:
        self.box = box
        self.cuts = cuts
        self.n_equal = n_equal
        self._n_kept = max(n_kept, n_equal)

        # The slacks are a sparse matrix times the events of the cells that occur.
        cells, position = np.unique(cuts.cells, return_inverse=True)
        self._events = remember_last(box.model.take(cells).events)
        rows, events = np.nonzero(cuts.weights)
        n_events = cuts.weights.shape[1]
        self._matrix = sparse.csr_array(
            (cuts.weights[rows, events], (rows, position[rows] * n_events + events)),
            shape=(len(cuts), len(cells) * n_events),
        )

    @classmethod
    def joining(cls, box: Box, kept: Cuts, nearby: Cuts, n_equal: int) -> "CutList":
        """List both kinds of inequalities, each once."""
        cuts = kept + nearby
        rows = cuts.distinct()
        return cls(box, cuts[rows], n_equal, int((rows < len(kept)).sum()))

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the slack of each inequality."""
        if not len(self.cuts):
            return np.empty(0)
        return self._matrix @ self._events(z).values.ravel() - self.cuts.floors

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slacks."""
        if not len(self.cuts):
            return np.empty((0, len(z)))
        return self._matrix @ self._events(z).jacobian().reshape(-1, len(z))

    def tightened(self, z: np.ndarray, allowance: float = 0.0) -> "CutList | None":
        """Add the inequalities that ``z`` breaks by more than ``allowance``.

        A negative allowance asks for that much slack, of the nearby ones only.
        """
        mass = self.box.model.events(z).values
        broken = self.box.violated(mass, max(allowance, 0.0) + self.tol)
        if not broken and allowance >= 0:
            return None
        nearby = self.box.nearby(mass)
        if not broken:
            broken = nearby[nearby.slack(mass) + allowance < -_SHORTFALL]
        if not broken:
            return None

        # Drop the inequalities that have never mattered and are far from binding.
        kept = self.cuts.slack(mass) + allowance < _NEARLY_ACTIVE
        kept[: self._n_kept] = True
        return self.joining(self.box, self.cuts[kept] + broken, nearby, self.n_equal)


@dataclass(frozen=True)
class WithEquilibrium:
    """The constraints ``others``, followed by those that an equilibrium exists."""

    others: "CutList | DevianceLimit"
    existence: Existence

    @property
    def n_equal(self) -> int:
        return self.others.n_equal

    @property
    def tol(self) -> float:
        return FEASIBLE

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the slack of each constraint."""
        return np.concatenate([self.others.values(z), self.existence.values(z)])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slacks."""
        return np.vstack([self.others.jacobian(z), self.existence.jacobian(z)])

    def tightened(self, z: np.ndarray, allowance: float = 0.0) -> Self | None:
        """Add to ``others`` the inequalities that ``z`` breaks."""
        longer = self.others.tightened(z, allowance)
        return None if longer is None else replace(self, others=longer)


def with_equilibrium(
    constraints: "CutList | DevianceLimit", model: Model
) -> "CutList | DevianceLimit | WithEquilibrium":
    """Add the constraints that an equilibrium exists, if the model has any."""
    if model.existence is None:
        return constraints
    return WithEquilibrium(constraints, model.existence)


@dataclass(frozen=True)
class Relaxed:
    """The inequalities of ``cuts``, each loosened by a last variable that follows z."""

    cuts: "CutList | DevianceLimit | WithEquilibrium"
    n_equal = 0
    tol = FEASIBLE

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the slack of each loosened inequality."""
        return self.cuts.values(z[:-1]) + z[-1]

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slacks."""
        return np.insert(self.cuts.jacobian(z[:-1]), len(z) - 1, 1.0, axis=1)

    def tightened(self, z: np.ndarray) -> "Relaxed | None":
        """Add the inequalities that ``z`` breaks, though loosened."""
        longer = self.cuts.tightened(z[:-1], z[-1])
        return None if longer is None else Relaxed(longer)


class DevianceLimit:
    """The constraint that the likelihood ratio is at most ``critical``.

    It is stated in square roots, where it is nearly linear away from the maximum.
    """

    n_equal = 0
    tol = 1e-6

    def __init__(
        self, likelihood: Likelihood, n_markets: float, least: float, critical: float
    ) -> None:
        self._divergence = remember_last(likelihood.divergence)
        self._n_markets = n_markets
        self._least = least
        self._critical = critical

    def values(self, z: np.ndarray) -> np.ndarray:
        """Return the slack of the constraint, of shape (1,)."""
        root, _ = self._root(z)
        return np.array([np.sqrt(self._critical + 1) - root])

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slack, of shape (1, n)."""
        _, gradient = self._root(z)
        return -gradient[None]

    def tightened(self, z: np.ndarray, allowance: float = 0.0) -> None:
        """Return None: the one constraint is the whole set."""
        return None

    def _root(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return ``r = sqrt(1 + 2 n (D - least))`` and its gradient, ``n dD / r``."""
        value, gradient = self._divergence(z)
        root = np.sqrt(1 + 2 * self._n_markets * max(value - self._least, 0.0))
        return root, self._n_markets * gradient / root


def violation(constraints: Constraints, z: np.ndarray) -> float:
    """Return the most by which ``z`` breaks the working constraints."""
    values = constraints.values(z)
    gaps = np.concatenate([-values, values[: constraints.n_equal]])
    return float(gaps.max(initial=0.0)) if np.isfinite(gaps).all() else np.inf
