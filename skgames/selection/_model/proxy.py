"""The distribution of the proxy given the latent type.

``evaluate(eta)`` returns log P(level | type), of shape (n_levels, n_types), and its
gradient by the ``q`` parameters ``eta``, (n_levels, n_types, q). ``curvature`` returns
minus the Hessian of its sum with ``counts`` (n_levels, n_types) as weights.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

_LEAST_RATE = 1e-14  # added to each rate, so that a rate of zero has a logarithm


@dataclass(frozen=True)
class PoissonEmission:
    """A count whose mean depends on the type; NaN marks a rate to estimate.

    The parameters are square roots of rates, in which a rate of zero is an ordinary
    maximum and Newton's method reaches it quickly.
    """

    levels: np.ndarray
    rates: np.ndarray

    def start(self, frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Spread the rates around the mean count, by ``position`` in [-1, 1]."""
        rates = frequencies @ self.levels * np.exp(position)
        return np.sqrt(rates[np.isnan(self.rates)])

    def evaluate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log probabilities and their gradient."""
        rates = self._rates(eta) + _LEAST_RATE
        counts = self.levels[:, None]

        # d log P / d rate = count / rate - 1, and d rate / d eta = 2 * eta.
        rate_by_eta = np.eye(len(rates))[:, np.isnan(self.rates)] * 2 * eta
        gradient = (counts / rates - 1)[..., None] * rate_by_eta
        return stats.poisson.logpmf(counts, rates), gradient

    def curvature(self, eta: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the information of the complete data."""
        counts = counts[:, np.isnan(self.rates)]
        rates = eta**2 + _LEAST_RATE

        # -d2 log P / d eta2 = 2 + count * (4 * eta**2 / rate - 2) / rate
        by_events = self.levels @ counts * (4 * eta**2 / rates - 2) / rates
        return np.diag(2 * counts.sum(axis=0) + by_events)

    def describe(self, eta: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Return the rate of each type, as a table and as the key that orders them."""
        return pd.DataFrame({"rate": self._rates(eta)}), self._rates(eta)

    def single_type(self, counts: np.ndarray) -> tuple[float, int]:
        """Return the log-likelihood of one type, and its number of parameters."""
        rate = counts @ self.levels / counts.sum()
        return counts @ stats.poisson.logpmf(self.levels, rate), 1

    def with_types(self, n_types: int) -> Self:
        """Return the emission of another number of types, with free rates."""
        return replace(self, rates=np.full(n_types, np.nan))

    def _rates(self, eta: np.ndarray) -> np.ndarray:
        rates = self.rates.copy()
        rates[np.isnan(rates)] = eta**2
        return rates


@dataclass(frozen=True)
class CategoricalEmission:
    """Any distribution over the levels. ``axis`` scores them, for starting values."""

    levels: np.ndarray
    axis: np.ndarray
    n_types: int

    def start(self, frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Tilt the overall frequencies along ``axis``, by ``position`` in [-1, 1]."""
        logits = np.log(frequencies) + np.outer(position, self.axis)
        return (logits - logits.mean(axis=1, keepdims=True)).ravel()

    def evaluate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log probabilities and their gradient."""
        n_levels = len(self.levels)
        logs = special.log_softmax(eta.reshape(self.n_types, n_levels), axis=1)

        # d log P(z | t) / d eta_uk = (1[z = k] - P(k | t)) * 1[t = u]
        residual = np.eye(n_levels)[:, None, :] - np.exp(logs)
        gradient = np.einsum("ztk,tu->ztuk", residual, np.eye(self.n_types))
        return logs.T, gradient.reshape(n_levels, self.n_types, -1)

    def curvature(self, eta: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """Return the information of the complete data."""
        logs, gradient = self.evaluate(eta)
        expected = np.exp(logs) * counts.sum(axis=0)
        return np.einsum("zt,ztp,ztq->pq", expected, gradient, gradient)

    def describe(self, eta: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        """Return P(level | type), and each type's mean position among the levels."""
        table = np.exp(self.evaluate(eta)[0].T)
        position = table @ np.arange(len(self.levels))
        return pd.DataFrame(table, columns=self.levels), position

    def single_type(self, counts: np.ndarray) -> tuple[float, int]:
        """Return the log-likelihood of one type, and its number of parameters."""
        return counts @ np.log(counts / counts.sum()), len(counts) - 1

    def with_types(self, n_types: int) -> Self:
        """Return the emission of another number of types."""
        return replace(self, n_types=n_types)


def association(codes: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two instruments' canonical correlations, and the first one's scores."""
    table = stats.contingency.crosstab(codes, others).count / len(codes)
    rows = table.sum(axis=1)
    columns = table.sum(axis=0)

    # They are the singular values of the table's scaled departure from independence.
    independent = np.outer(rows, columns)
    axes, correlations, _ = np.linalg.svd((table - independent) / np.sqrt(independent))
    return correlations, (axes[:, 0] / np.sqrt(rows)).clip(-2, 2)
