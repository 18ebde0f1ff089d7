"""What every estimated law of outcomes offers, and the two simplest such laws."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ...inference._wald import cluster_covariance


class Atoms:
    """Sorted distinct ``values`` with their ``masses``, which sum to one."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        self.values, position = np.unique(values, return_inverse=True)
        self.masses = np.bincount(position, weights) / weights.sum()

    def mean(self) -> float:
        """Return the mean."""
        return float(self.masses @ self.values)

    def cdf(self, outcome: ArrayLike) -> np.ndarray:
        """Return the probability of an outcome no greater than ``outcome``."""
        points = check_points(outcome)
        cumulative = np.append(0.0, self.masses.cumsum())
        position = np.searchsorted(self.values, points, side="right")
        return cumulative[position] / cumulative[-1]

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Return the least outcome at which the cdf reaches ``q``."""
        levels = check_levels(q)
        position = np.searchsorted(self.masses.cumsum()[:-1], levels - 1e-12)
        return self.values[np.where(levels == 1, -1, position)]


class OutcomeLaw(Protocol):
    """An estimated law of outcomes, in the units of ``y``."""

    def atoms(self) -> Atoms:
        """Return it as a discrete distribution."""

    def mean(self) -> float:
        """Return its mean."""

    def covariance(self, points: np.ndarray | None) -> np.ndarray:
        """Return the covariance of its cdf at ``points``, or for None of its mean."""


@dataclass(frozen=True)
class ObservedLaw:
    """The empirical law of ``outcome``, among the rows with positive ``weights``."""

    outcome: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None

    def atoms(self) -> Atoms:
        """Return it as a discrete distribution."""
        return Atoms(self.outcome[self.weights > 0], self.weights[self.weights > 0])

    def mean(self) -> float:
        """Return its mean."""
        return float(np.average(self.outcome, weights=self.weights))

    def covariance(self, points: np.ndarray | None) -> np.ndarray:
        """Return the covariance of its cdf at ``points``, or for None of its mean."""
        shares = self.weights / self.weights.sum()
        values = self.outcome[:, None]
        if points is not None:
            values = values <= points
        influence = shares[:, None] * (values - shares @ values)
        return cluster_covariance(influence, self.cluster)


def check_levels(q: ArrayLike) -> np.ndarray:
    """Return the levels of some quantiles as an array, if they are probabilities."""
    levels = np.asarray(q, dtype=float)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise ValueError(f"q must lie between 0 and 1; got {q!r}.")
    return levels


def check_points(outcome: ArrayLike) -> np.ndarray:
    """Return the points of a cdf as an array, if they are numbers."""
    points = np.asarray(outcome, dtype=float)
    if np.isnan(points).any():
        raise ValueError("The outcomes at which to evaluate a cdf must not be NaN.")
    return points
