"""Influence functions of offers by regression: the sandwich of the stacked equations.

A row's influence on the parameters is minus the inverse Jacobian times its terms in
the equations. They include the higher moments of each residual, so the errors allow
for the estimated laws.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from ...inference._wald import cluster_covariance
from .._estimation.regression_solution import RegressionPoint, RegressionSolution


class OfferInfluence(ABC):
    """The sampling variation of a fit by regression, with or without a shock."""

    def __init__(self, solution: RegressionPoint) -> None:
        self.solution = solution
        self.moments = solution.moments

    @abstractmethod
    def of_parameters(self, gradient: np.ndarray) -> np.ndarray:
        """Return the influence (n, k) on functions with ``gradient`` (k, size)."""

    @abstractmethod
    def through_weights(self, j: int, terms: np.ndarray) -> np.ndarray:
        """Return the gradient of the sums of ``terms`` through the weights ``w``.

        ``terms`` (k, rows) belong to the rows that chose ``j``.
        """

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Return the covariance of the statistics, clustered if the sample is."""
        centered = influence - influence.mean(axis=0)
        return cluster_covariance(centered, self.moments.sample.cluster)

    def covariance_of(
        self, gradient: np.ndarray, direct: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the covariance of statistics with ``gradient`` (k, size).

        ``direct`` (n, k) is the rows' influence other than through the parameters.
        """
        return self.covariance(self.of_parameters(gradient) + direct)

    def theta_covariance(self) -> np.ndarray:
        """Return the covariance of ``theta``."""
        structure = self.moments.structure
        return self.covariance_of(np.eye(structure.n_theta, structure.size))


class RegressionInfluence(OfferInfluence):
    """The sampling variation of a solution with independent offers."""

    solution: RegressionSolution

    @cached_property
    def on_theta(self) -> np.ndarray:
        """The influence of each row on ``theta``, of shape (n, p)."""
        structure = self.moments.structure
        return self.of_parameters(np.eye(structure.n_theta, structure.size))

    def of_parameters(self, gradient: np.ndarray) -> np.ndarray:
        structure = self.moments.structure
        response = gradient @ self._inverse
        choices, offers = self._terms

        # Every row is in the equations of the choices, and in those of its own offer.
        influence = choices.T @ response[:, : len(choices)].T
        for j in structure.inside:
            rows = self.moments.sample.choosers[j]
            own = response[:, np.r_[structure.block(j), -1]]
            influence[rows] += offers[:, rows].T @ own.T
        return influence

    def through_weights(self, j: int, terms: np.ndarray) -> np.ndarray:
        moments = self.moments
        slopes = self.solution.slopes
        first = moments.sample.choosers[j].start
        gradient = np.zeros((len(terms), moments.structure.size))
        for _, rows, batch in moments.batches(self.solution.at.params, only=j):
            part = terms[:, rows.start - first : rows.stop - first]
            gradient += moments.through_weights(slopes, j, rows, batch, part)
        return gradient

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.solution.inverse(self.solution.free)

    @cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's terms in the equations of the choices, and of its own offer."""
        moments = self.moments
        at = self.solution.at
        structure = moments.structure
        n = len(at.weights)
        block = structure.block(structure.inside[0])
        choices = np.empty((structure.n_theta, n))
        offers = np.zeros((block.stop - block.start + 1, n))
        for j, rows, batch in moments.batches(at.params):
            choices[:, rows] = moments.choice_terms(at, j, rows, batch)
            if j in structure.inside:
                offers[:, rows] = moments.offer_terms(at, j, rows, batch)
        return choices, offers
