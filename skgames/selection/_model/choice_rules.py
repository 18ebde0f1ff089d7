"""Selection rules, and their averages over the outcomes of rival alternatives.

With independent shocks of density ``e`` and distribution ``E``, the probability of
choosing ``j`` when its utility is ``v`` (equation 1 of Wu and Xin) is::

    Pr_j(v) = integral of  e(u - v) * prod_{k != j} H_k(u)  du,
    H_k(u)  = sum_m  mass_km * E(u - v_km),

whose cost is linear in the number of alternatives. The integrand is analytic, so
the trapezoid rule converges geometrically; the steps here give about nine digits.

Axes are ``s`` for situations, ``j`` and ``k`` for alternatives, ``m`` for the atoms
of an outcome distribution and ``u`` for the grid.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import special

from ..._numerics.groups import batches
from ..._numerics.tolerances import TINY

# Utilities further below the best are raised to this distance. Their probabilities are
# then far too small to matter, and still have logarithms in double precision.
_LOGIT_DEPTH = 100.0
_PROBIT_DEPTH = 30.0

#: The utility of an alternative that is not available. The kernels raise it to their
#: depth, where it never wins. Unlike minus infinity, it can be subtracted from itself.
UNAVAILABLE = -1e30


@dataclass(frozen=True)
class Offers:
    """The utilities ``coef * outcomes + offsets`` on offer in each situation.

    ``outcomes`` has shape (s, j, m) and ``offsets`` (s, j). Only a user's own rule
    reads ``extra`` (its further parameters) and ``covariates`` (arrays of shape (s,)).
    """

    coef: float
    outcomes: np.ndarray
    offsets: np.ndarray
    extra: np.ndarray = field(default_factory=lambda: np.empty(0))
    covariates: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def utility(self) -> np.ndarray:
        """The utility of every atom, of shape (s, j, m)."""
        return self.coef * self.outcomes + self.offsets[:, :, None]

    def among(self, available: np.ndarray) -> "Offers":
        """Return the offers when only the alternatives marked (s, j) can be chosen."""
        return replace(self, offsets=np.where(available, self.offsets, UNAVAILABLE))

    def take(self, rows: slice | np.ndarray) -> "Offers":
        """Return some of the situations."""
        return replace(
            self,
            outcomes=self.outcomes[rows],
            offsets=self.offsets[rows],
            covariates={name: x[rows] for name, x in self.covariates.items()},
        )


class Kernel(Protocol):
    """Equation 1 on fixed atoms, as a function of their masses (s, j, m)."""

    def conditional(self, masses: np.ndarray) -> np.ndarray:
        """Return the probability of choosing ``j`` at its atom ``m``: (s, j, m)."""

    def derivatives(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate ``conditional``.

        The first array is by ``(coef, *offsets, *extra)``, on its last axis. The
        second, of shape (s, j, m, k, m), is by the logarithms of the masses, and
        holds for changes that keep each alternative's total at one.
        """


class Rule(Protocol):
    """A selection function."""

    def kernel(self, offers: Offers, anchor: np.ndarray) -> Kernel:
        """Prepare equation 1. A simulated rule draws from the masses ``anchor``."""

    def is_simulated(self, n_alternatives: int, n_atoms: int) -> bool:
        """Tell whether ``kernel`` depends on its anchor."""

    def width(self, n_alternatives: int, n_atoms: int) -> int:
        """Return about how many numbers ``kernel`` keeps for each atom."""


@dataclass(frozen=True)
class IndependentShocks:
    """Logit (standard Gumbel shocks), or probit (normal shocks of variance 1/2).

    The difference of two probit shocks is standard normal, as in a binary probit.
    """

    link: str

    @property
    def depth(self) -> float:
        """How far below the best utility probabilities are still resolved."""
        return _LOGIT_DEPTH if self.link == "logit" else _PROBIT_DEPTH

    def kernel(self, offers: Offers, anchor: np.ndarray) -> Kernel:
        """Prepare equation 1."""
        utility = offers.utility
        utility -= utility.max(axis=(1, 2), keepdims=True)
        np.maximum(utility, -self.depth, out=utility)
        on_grid = _gumbel if self.link == "logit" else _normal
        cdf, density, weights = on_grid(utility)
        return _TrapezoidKernel(offers.outcomes, cdf, density, weights)

    def is_simulated(self, n_alternatives: int, n_atoms: int) -> bool:
        """Return False."""
        return False

    def width(self, n_alternatives: int, n_atoms: int) -> int:
        """Return twice the length of a typical grid."""
        return 80


def choice_probabilities(rule: Rule, offers: Offers, masses: np.ndarray) -> np.ndarray:
    """Average the rule over independent outcomes; the result has shape (s, j)."""
    n_situations, n_alternatives, n_atoms = masses.shape
    row_size = n_alternatives * n_atoms * rule.width(n_alternatives, n_atoms)
    result = np.empty((n_situations, n_alternatives))
    for rows in batches(n_situations, row_size):
        # Prob_j = sum_m mass_jm * Pr_j(v_jm)
        kernel = rule.kernel(offers.take(rows), masses[rows])
        result[rows] = (masses[rows] * kernel.conditional(masses[rows])).sum(axis=2)
    return result / result.sum(axis=1, keepdims=True)


def rho_star(rule: Rule, offers: Offers, n_inside: int) -> float:
    """Return the greatest bound of Theorem 2 over the situations in ``offers``.

    With ``f_j(own, rivals)`` the log probability of ``j``, it is ``(J - 1) / 4`` times
    the largest ``|f_j(low, low) + f_j(high, high) - f_j(low, high) - f_j(high, low)|``.
    """
    low = offers.outcomes.min(axis=2)
    high = offers.outcomes.max(axis=2)
    total = log_probabilities(rule, offers, low) + log_probabilities(rule, offers, high)
    for own, is_own in enumerate(np.eye(low.shape[1], dtype=bool)):
        for mixed in (np.where(is_own, low, high), np.where(is_own, high, low)):
            total[:, own] -= log_probabilities(rule, offers, mixed)[:, own]
    return float((n_inside - 1) / 4 * np.abs(total).max())


def log_probabilities(rule: Rule, offers: Offers, outcomes: np.ndarray) -> np.ndarray:
    """Return the log of the selection function at outcomes of shape (s, j)."""
    certain = replace(offers, outcomes=outcomes[..., None])
    return np.log(choice_probabilities(rule, certain, np.ones(certain.outcomes.shape)))


def check_coefficient(rule: Rule, coef: float, spread: float) -> None:
    """Refuse a coefficient under which observed choices could not have occurred."""
    if isinstance(rule, IndependentShocks) and abs(coef) * spread > rule.depth:
        raise ValueError(
            f"An outcome coefficient of {coef:g} makes one alternative's utility "
            f"vary by {abs(coef) * spread:.0f}; the limit is {rule.depth:.0f}. "
            "Check that the coefficient is in the units of the outcomes, and look for "
            "outliers."
        )


@dataclass(frozen=True)
class _TrapezoidKernel:
    outcomes: np.ndarray
    cdf: np.ndarray  # (s, j, m, u)
    density: np.ndarray  # (s, j, m, u)
    weights: np.ndarray  # (u,)

    def conditional(self, masses: np.ndarray) -> np.ndarray:
        rivals = self._mixtures(masses)[1]
        return np.maximum((self.density @ rivals[..., None])[..., 0], TINY)

    def derivatives(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        s, j, m = masses.shape
        mixtures, rivals = self._mixtures(masses)
        integrand = (self.density * rivals[:, :, None, :]).reshape(s, j * m, -1)

        def against_rivals(factor: np.ndarray) -> np.ndarray:
            """Integrate with ``H_k`` replaced by ``factor``, (s, k, any, u)."""
            ratio = (factor / mixtures[:, :, None, :]).reshape(s, -1, len(self.weights))
            result = (integrand @ ratio.transpose(0, 2, 1)).reshape(s, j, m, j, -1)
            result[:, np.arange(j), :, np.arange(j)] = 0.0  # j is not its own rival
            return result

        # d H_k / d offset_k = -sum_m mass_km * e(u - v_km), and d H_k / d coef is the
        # same sum with each term times its outcome.
        moments = np.stack([masses, masses * self.outcomes], axis=2)
        slopes = against_rivals(moments @ self.density)
        by_rival_offset = -slopes[..., 0]
        by_rival_coef = -slopes[..., 1]

        # Only differences in utility matter, so the own slope undoes the rivals'.
        by_own = -by_rival_offset.sum(axis=3)
        by_offsets = np.eye(j)[:, None, :] * by_own[..., None] + by_rival_offset
        by_coef = self.outcomes * by_own + by_rival_coef.sum(axis=3)
        by_inputs = np.concatenate([by_coef[..., None], by_offsets], axis=3)

        # d H_k / d log mass_km = mass_km * E(u - v_km)
        by_log_masses = against_rivals(masses[..., None] * self.cdf)
        return by_inputs, by_log_masses

    def _mixtures(self, masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``H_j``, and the product over its rivals times the grid's weights."""
        mixtures = np.maximum((masses[:, :, None, :] @ self.cdf)[:, :, 0], TINY)
        logs = np.log(mixtures)
        rivals = np.exp(logs.sum(axis=1, keepdims=True) - logs)
        return mixtures, rivals * self.weights


def _gumbel(utility: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each atom's cdf and density on a grid, and the grid's weights."""
    # Scale the odds so that their greatest total is one, as the grid assumes.
    odds = np.exp(utility)
    odds /= odds.max(axis=2).sum(axis=1)[:, None, None]
    least_total = odds.min(axis=2).sum(axis=1).min()
    grid, weights = gumbel_grid(1 / least_total, precise=True)

    # E(u - v) = exp(-rate) and e(u - v) = rate * exp(-rate), with rate = exp(v - u).
    rate = odds[..., None] * grid
    cdf = np.exp(-rate)
    return cdf, rate * cdf, weights


def gumbel_grid(ratio: float, *, precise: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``exp(-u)`` and the weights, for total odds from ``1 / ratio`` to one.

    The points are ``exp(s - exp(-s))`` at evenly spaced ``s``, so that the integrand
    falls doubly exponentially at both ends. The rule has nine digits, or else five.
    """
    first = -3.15 if precise else -2.8
    step = 0.35 if precise else 0.7
    s = np.arange(first, np.log(40 * ratio), step)
    return np.exp(s - np.exp(-s)), step * (1 + np.exp(-s))


def _normal(utility: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each atom's cdf and density on a grid, and the grid's weights."""
    # The integrand narrows as alternatives are added.
    step = min(0.4, 0.7 / np.sqrt(utility.shape[1]))

    # A hopeless offer wins, if at all, halfway to the level that a rival is sure of.
    sure_level = float(utility.min(axis=2).max(axis=1).min())
    grid = np.arange(4.4, (sure_level + utility.min()) / 2 - 4.0, -step)

    shock = grid - utility[..., None]
    density = np.exp(-(shock**2)) / np.sqrt(np.pi)
    return special.ndtr(np.sqrt(2) * shock), density, np.full(len(grid), step)
