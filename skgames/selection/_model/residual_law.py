"""The law of each alternative's standardised residual, as a Gauss rule.

Independent offers need one rule for each alternative. Under a one-factor Gaussian
copula with correlation ``rho``, a residual's normal score is ``sqrt(rho) * f +
sqrt(1 - rho) * noise``. Offers are independent given ``f``, so each Gauss-Hermite node
of ``f`` gets rules of its own, from the rows weighted by that node's posterior.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._numerics.quadrature import compress, gauss_hermite

_FACTOR_NODES = 9  # Gauss-Hermite nodes of the copula's factor
_MAX_SHAPE_MOMENTS = 3  # the standard errors allow for the third to fifth moments
_KNOTS = np.linspace(-8, 8, 321)  # of the smoothed cdf that gives the ranks


@dataclass(frozen=True)
class ResidualLaw:
    """The ``nodes`` and ``masses`` (m,) of one residual."""

    nodes: np.ndarray
    masses: np.ndarray

    @classmethod
    def fit(
        cls, residuals: np.ndarray, weights: np.ndarray, size: int
    ) -> "ResidualLaw":
        """Return the Gauss rule of weighted residuals, with ``size`` nodes."""
        rule = compress(residuals, weights, np.zeros(len(weights), int), (1,), size)
        return cls(rule.nodes[0], rule.masses[0])

    @classmethod
    def of_strata(
        cls, residuals: np.ndarray, weights: np.ndarray, size: int
    ) -> "ResidualLaw":
        """Return the means of equally likely strata, for integrands that jump."""
        order = np.argsort(residuals)
        masses = weights[order] / weights.sum()

        # A stratum's mean is the rise, across it, of the integrated quantile function.
        below = np.append(0, masses.cumsum())
        totals = np.append(0, (masses * residuals[order]).cumsum())
        edges = np.linspace(0, 1, size + 1)
        nodes = size * np.diff(np.interp(edges, below, totals))
        return cls(nodes, np.full(size, 1 / size))

    @property
    def moves(self) -> np.ndarray:
        """How the atoms move with the location and the scale, times their masses."""
        return np.stack([self.masses, self.masses * self.nodes])

    def transfers(self, n_moments: int) -> np.ndarray:
        """Return the changes in ``masses`` that raise the third, fourth... moment."""
        powers = self.nodes ** np.arange(3 + n_moments)[:, None]
        gram = (powers * self.masses) @ powers.T
        return (np.linalg.pinv(gram, hermitian=True) @ powers * self.masses)[3:]

    def shape_terms(self, residuals: np.ndarray, n_moments: int) -> np.ndarray:
        """Return each residual's influence on those moments, after standardising.

        For the moment ``m_d`` it is ``e**d - m_d - d * (m_(d-1) * e + m_d * (e**2 - 1)
        / 2)``, where the bracket is what ``e`` does to the mean and the deviation.
        """
        moments = self._moments
        square = residuals * residuals
        terms = np.empty((n_moments, len(residuals)))
        power = square
        for d in range(3, 3 + n_moments):
            power = power * residuals
            shift = moments[d - 1] * residuals + moments[d] * (square - 1) / 2
            terms[d - 3] = power - moments[d] - d * shift
        return terms

    @cached_property
    def _moments(self) -> np.ndarray:
        return self.nodes ** np.arange(3 + _MAX_SHAPE_MOMENTS)[:, None] @ self.masses


NO_OFFER = ResidualLaw(np.zeros(1), np.ones(1))


def count_shape_moments(n_nodes: int) -> int:
    """Return how many moments beyond the second enter the standard errors."""
    return int(np.clip(n_nodes - 3, 0, _MAX_SHAPE_MOMENTS))


def standardized(residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the residuals with a weighted mean of zero and a variance of one."""
    centered = residuals - weights @ residuals / weights.sum()
    spread = np.sqrt(weights @ centered**2 / weights.sum())
    return centered / (spread or 1.0)


def factor_prior() -> np.ndarray:
    """Return the probabilities of the common factor's nodes."""
    return gauss_hermite(_FACTOR_NODES)[1]


def factor_posterior(
    residuals: np.ndarray, weights: np.ndarray, correlation: float
) -> np.ndarray:
    """Return the probability of each factor node given each residual: (nodes, n).

    Ranks come from a piecewise linear cdf, since a step function would keep the
    iteration from settling.
    """
    # Share each residual's weight between the two knots around it.
    position = np.interp(residuals, _KNOTS, np.arange(len(_KNOTS)))
    below = position.astype(int).clip(max=len(_KNOTS) - 2)
    masses = np.bincount(below, weights * (below + 1 - position), len(_KNOTS))
    masses += np.bincount(below + 1, weights * (position - below), len(_KNOTS))

    # Turn the ranks into normal scores.
    cdf = (masses.cumsum() - masses / 2) / masses.sum()
    least = 0.5 / len(residuals)
    scores = special.ndtri(np.interp(residuals, _KNOTS, cdf).clip(least, 1 - least))

    # Given the factor f, a score is normal with mean sqrt(rho) f and variance 1 - rho.
    factor, prior = gauss_hermite(_FACTOR_NODES)
    distance = (scores - np.sqrt(correlation) * factor) ** 2 / (2 - 2 * correlation)
    return special.softmax(np.log(prior)[:, None] - distance, axis=0)
