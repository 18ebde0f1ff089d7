"""The operator T of Wu and Xin for a known selection function, and its metric."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import qmc
from sklearn.exceptions import ConvergenceWarning

from .._input import check_number, check_size
from .._warn import warn
from ..solvers import FixedPointProblem, FixedPointSolver
from ..solvers._resolve import resolve_fixed_point_solver
from ._model.choice_rules import (
    Kernel,
    Offers,
    check_coefficient,
    log_probabilities,
    rho_star,
)
from ._model.custom_rule import Link, resolve_rule
from ._model.model import MAX_KERNEL_SIZE, reweight

_OWN_POINTS = 257  # of the grid on which ``rho`` searches an alternative's own outcome


def thompson_distance(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> float:
    """Return the distance in which the selection operator contracts.

    For each alternative it is the range of the log ratio of the two distributions,
    a variant of Thompson's metric, and the distance is the largest of these (Wu and
    Xin, section 3.1). It is infinite if only one of them gives mass to some outcome.

    Parameters
    ----------
    first, second : list of array-like
        For each alternative, the masses of the same outcomes.

    Returns
    -------
    float
        The distance.

    Examples
    --------
    >>> from skgames.selection import thompson_distance
    >>> round(thompson_distance([[0.5, 0.5]], [[0.25, 0.75]]), 4)  # log 3
    1.0986
    """
    sizes = [np.size(masses) for masses in first]
    distance = 0.0
    pairs = zip(
        _read_masses(first, sizes, "first"),
        _read_masses(second, sizes, "second"),
        strict=True,
    )
    for one, other in pairs:
        if ((one > 0) != (other > 0)).any():
            return np.inf
        distance = max(distance, float(np.ptp(np.log(one[one > 0] / other[one > 0]))))
    return distance


@dataclass(frozen=True)
class OperatorResult:
    """The fixed point of a ``SelectionOperator``.

    Attributes
    ----------
    offered : list of ndarray
        For each alternative, the offered masses of its outcomes.
    choice_probabilities : ndarray of shape (n_alternatives,)
        The shares that these imply.
    converged : bool
        Whether the solver reached its tolerance.
    n_iter : int
        The number of its iterations.
    distances : ndarray
        The ``thompson_distance`` between successive results of the operator. Under
        plain iteration, each is at most ``rho`` times the one before.
    """

    offered: list[np.ndarray]
    choice_probabilities: np.ndarray
    converged: bool
    n_iter: int
    distances: np.ndarray


class SelectionOperator:
    """The operator T, whose fixed point is the distribution of offered outcomes.

    Calling it on a guess of the offered masses divides the selected masses by the
    probabilities of being chosen that the guess implies, and normalises (equation 9
    of Wu and Xin). Alternative ``j`` has the utility ``outcome_coef * outcome +
    intercepts[j]``, and outcomes are independent across alternatives.

    Parameters
    ----------
    outcomes : list of array-like or None
        For each alternative, the outcomes observed when it was chosen, as they enter
        utility. None marks an outside option, which has one atom.
    selected : list of array-like, default=None
        Their masses or counts. By default they are equal.
    outcome_coef : float
        The coefficient on the outcome.
    intercepts : array-like of shape (n_alternatives,), default=None
        The rest of each alternative's utility; zero by default.
    link : {"logit", "probit"}, callable or SelectionFunction, default="logit"
        As in ``ContractionSelection``. A ``SelectionFunction`` is taken at its
        ``params`` and gets no covariates.

    Examples
    --------
    >>> from skgames.selection import SelectionOperator
    >>> prices = [[1.0, 2.0], [1.0, 1.5, 2.0]]
    >>> T = SelectionOperator(prices, [[70, 30], [50, 30, 20]], outcome_coef=-1.0)
    >>> T([[0.5, 0.5], [0.3, 0.3, 0.4]])[0].round(3)
    array([0.594, 0.406])
    >>> result = T.solve()
    >>> T.select(result.offered)[0].round(3)
    array([0.7, 0.3])
    >>> round(T.rho_star, 3), round(T.rho, 3)
    (0.06, 0.061)
    """

    def __init__(
        self,
        outcomes: Sequence[ArrayLike | None],
        selected: Sequence[ArrayLike] | None = None,
        *,
        outcome_coef: float,
        intercepts: ArrayLike | None = None,
        link: Link = "logit",
    ) -> None:
        check_number(outcome_coef, "outcome_coef")
        if isinstance(outcomes, Mapping):
            raise TypeError(
                "outcomes must be a list, with an entry for each alternative."
            )
        self._rule, own = resolve_rule(link)
        values = [
            np.zeros(1) if x is None else np.ravel(np.asarray(x, dtype=float))
            for x in outcomes
        ]
        if len(values) < 2 or not all(len(x) and np.isfinite(x).all() for x in values):
            raise ValueError(
                "outcomes must hold finite numbers for each of two or more "
                "alternatives, or None for an outside option."
            )
        offsets = np.zeros(len(values))
        if intercepts is not None:
            offsets = np.asarray(intercepts, dtype=float)
        if offsets.shape != (len(values),) or not np.isfinite(offsets).all():
            raise ValueError(
                f"intercepts must be {len(values)} finite numbers; got {intercepts!r}."
            )
        self._sizes = [len(x) for x in values]
        self._n_inside = sum(x is not None for x in outcomes)
        j = len(values)
        m = max(self._sizes)
        check_size(
            m,
            MAX_KERNEL_SIZE // (j * self._rule.width(j, m)),
            "outcomes for one alternative",
            "Round them, and give the distinct values with their counts.",
        )
        check_coefficient(self._rule, outcome_coef, max(np.ptp(x) for x in values))

        # One situation. Shorter lists repeat their last outcome, which gets no mass.
        padded = [np.pad(x, (0, m - len(x)), mode="edge") for x in values]
        extra = [] if own is None else list(own.params.values())
        self._offers = Offers(
            coef=float(outcome_coef),
            outcomes=np.array([padded]),
            offsets=offsets[None],
            extra=np.array(extra, dtype=float),
        )
        equal = [np.ones(size) for size in self._sizes]
        self._selected = self._pack(equal if selected is None else selected, "selected")

    def __call__(self, guess: Sequence[ArrayLike]) -> list[np.ndarray]:
        """Apply T to a guess of the offered masses.

        Parameters
        ----------
        guess : list of array-like
            For each alternative, masses on its outcomes.

        Returns
        -------
        list of ndarray
            The updated masses.
        """
        log_chosen = self._log_chosen(self._pack(guess, "guess"))
        return self._unpack(reweight(self._selected, log_chosen))

    def select(self, offered: Sequence[ArrayLike]) -> list[np.ndarray]:
        """Return the selected masses that offered ones lead to (equation 2).

        Parameters
        ----------
        offered : list of array-like
            For each alternative, masses on its outcomes.

        Returns
        -------
        list of ndarray
            The distribution of each alternative's outcome when it is chosen.
        """
        masses = self._pack(offered, "offered")
        return self._unpack(reweight(masses, -self._log_chosen(masses)))

    def solve(
        self,
        *,
        solver: str | FixedPointSolver = "iteration",
        tol: float = 1e-10,
        max_iter: int = 1000,
    ) -> OperatorResult:
        """Find the fixed point, starting from the selected masses.

        Parameters
        ----------
        solver : {"iteration", "spectral", "anderson"} or object, default="iteration"
            A fixed-point backend.
        tol : float, default=1e-10
            The largest change allowed in a log probability of being chosen.
        max_iter : int, default=1000
            The most iterations.

        Returns
        -------
        OperatorResult
            The offered masses and the record of the search.
        """
        backend = resolve_fixed_point_solver(solver, tol=tol, max_iter=max_iter)
        shape = self._selected.shape
        steps = []

        def mapping(flat: np.ndarray) -> np.ndarray:
            steps.append(reweight(self._selected, flat.reshape(shape)))
            return self._log_chosen(steps[-1]).ravel()

        result = backend.find_fixed_point(
            FixedPointProblem(mapping), np.zeros(self._selected.size)
        )
        if not result.converged:
            warn(
                f"The selection operator did not converge ({result.status}). Raise "
                "max_iter or try solver='anderson'.",
                ConvergenceWarning,
            )
        offered = reweight(self._selected, result.x.reshape(shape))
        shares = (offered * self._kernel.conditional(offered)).sum(axis=2)[0]
        distances = [thompson_distance(a[0], b[0]) for a, b in pairwise(steps)]
        return OperatorResult(
            self._unpack(offered),
            shares / shares.sum(),
            result.converged,
            result.n_iter,
            np.array(distances),
        )

    @property
    def rho_star(self) -> float:
        """The bound of Theorem 2 on the modulus of T, over the outcomes' ranges.

        It holds for log-supermodular rules, such as logit and binary probit. A value
        below one is sufficient for convergence, and far from necessary.
        """
        return rho_star(self._rule, self._offers, self._n_inside)

    @cached_property
    def rho(self) -> float:
        """The bound of Theorem 1 on the modulus of T, for any rule.

        Its supremum is searched on a grid: 257 own outcomes against the rivals' least,
        greatest, and up to 254 other combinations. For a rule that is not
        log-supermodular the search may fall short of it.
        """
        low = self._offers.outcomes[0].min(axis=1)
        high = self._offers.outcomes[0].max(axis=1)
        j = len(low)

        # The rivals' outcomes: corners of their ranges, and points in between.
        inner = qmc.Sobol(j, seed=0).random(128)
        corners = np.vstack([np.zeros(j), np.ones(j), inner[:126].round(), inner])
        rivals = low + np.unique(corners, axis=0) * (high - low)

        # How much the rivals can change the slope of log Pr_j in j's own outcome.
        largest = 0.0
        for own in np.flatnonzero(high > low):
            points = np.repeat(rivals[None], _OWN_POINTS, axis=0)
            points[..., own] = np.linspace(low[own], high[own], _OWN_POINTS)[:, None]
            offers = self._offers.take(np.zeros(points.size // j, dtype=int))
            logs = log_probabilities(self._rule, offers, points.reshape(-1, j))
            own_logs = logs[:, own].reshape(_OWN_POINTS, -1)
            slopes = np.gradient(own_logs, 1 / (_OWN_POINTS - 1), axis=0, edge_order=2)
            largest = max(largest, np.ptp(slopes, axis=1).max())
        return float((self._n_inside - 1) / 4 * largest)

    @cached_property
    def _kernel(self) -> Kernel:
        return self._rule.kernel(self._offers, self._selected)

    def _log_chosen(self, masses: np.ndarray) -> np.ndarray:
        return np.log(self._kernel.conditional(masses))

    def _pack(self, masses: Sequence[ArrayLike], name: str) -> np.ndarray:
        packed = np.zeros(self._offers.outcomes.shape)
        for row, values in zip(
            packed[0], _read_masses(masses, self._sizes, name), strict=True
        ):
            row[: len(values)] = values
        return packed

    def _unpack(self, packed: np.ndarray) -> list[np.ndarray]:
        return [row[:size] for row, size in zip(packed[0], self._sizes, strict=True)]


def _read_masses(
    masses: Sequence[ArrayLike], sizes: list[int], name: str
) -> list[np.ndarray]:
    arrays = [np.ravel(np.asarray(x, dtype=float)) for x in masses]
    if [len(x) for x in arrays] != sizes:
        raise ValueError(
            f"{name} must hold {sizes} masses, alternative by alternative; got "
            f"{[len(x) for x in arrays]}."
        )
    if not all(np.isfinite(x).all() and x.min() >= 0 and x.any() for x in arrays):
        raise ValueError(f"{name} must be finite, non-negative and not all zero.")
    return [x / x.sum() for x in arrays]
