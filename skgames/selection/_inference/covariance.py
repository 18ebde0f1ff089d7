"""Influence functions that allow for the first step.

Every estimate is a smooth function of the weights of the rows. Its derivative by a
row's weight is that row's influence, and the variance of the summed influences is
the variance of Theorem 4 of Wu and Xin. A row acts through the choice it records,
through the selected distribution that its outcome joins, and through the fitted
types. Terms that multiply a residual of the choice model vanish in expectation and
are left out, as they are from Fisher's information.
"""

from functools import cached_property

import numpy as np

from ..._numerics.groups import batches, sum_by
from ...inference._wald import cluster_covariance
from .._estimation.fit import Solution
from .._estimation.latent_types import Types


class Influence:
    """The sampling variation of a fit. An *effect* has shape (n, n_types, k)."""

    def __init__(self, solution: Solution, types: Types | None) -> None:
        self.solution = solution
        self.types = types

    @cached_property
    def on_theta(self) -> np.ndarray:
        """The influence of each row on the parameters, of shape (n, p)."""
        model = self.solution.model
        linear = self.solution.linearization
        sample = model.sample

        # The expected score falls as log g raises the probabilities of the choices.
        expected = model.sizes[:, None] * self.solution.point.probabilities
        expected_scores = expected[..., None] * linear.scores
        by_offered = linear.choice_by_offered.transpose(0, 2, 1) @ expected_scores
        by_offered = sum_by(model.group, by_offered, sample.shape[0])

        # A row adds its own score, and moves log g = log m - log P.
        score = np.empty((len(sample.choice), len(self.solution.free)))
        for part in batches(score.shape[1], model.weights.size):
            effect = self._through_fixed_point(
                by_chosen=by_offered[..., part], by_selected=-by_offered[..., part]
            )
            effect += linear.scores[sample.situation, sample.choice[:, None], part]
            score[:, part] = self._through_types(effect)

        # The inverse information turns the score into a change in theta.
        whitener = self.solution.whitener(self.solution.free)
        return score @ (whitener @ whitener.T)

    def theta_covariance(self) -> np.ndarray:
        """Return the covariance of the parameters."""
        return self.covariance(self.on_theta)

    def of_statistics(
        self, effect: np.ndarray, by_chosen: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the influence (n, k) on statistics of the weighted rows.

        ``effect`` is their direct derivative by the weights. ``by_chosen``, of the
        same shape, is that by each row's log probability of being chosen.
        """
        if by_chosen is None:
            return self._through_types(effect)
        model = self.solution.model
        k = effect.shape[2]

        # The rows' log P is interpolated from the nodes, where theta moves it.
        at_nodes = model.quadrature.interpolation.T @ by_chosen.reshape(-1, k)
        at_nodes = at_nodes.reshape(model.sample.shape[0], -1, k)
        by_theta = np.einsum(
            "gap,gak->pk", self.solution.linearization.chosen_by_theta, at_nodes
        )
        effect = effect + self._through_fixed_point(at_nodes, 0.0)
        return self._through_types(effect) + self.on_theta @ by_theta

    def covariance(self, influence: np.ndarray) -> np.ndarray:
        """Return the covariance of the statistics, clustered if the sample is."""
        centered = influence - influence.mean(axis=0)
        return cluster_covariance(centered, self.solution.model.sample.cluster)

    def _through_fixed_point(
        self, by_chosen: np.ndarray, by_selected: np.ndarray | float
    ) -> np.ndarray:
        """Return the effect, given derivatives by log ``P`` and log ``m``."""
        model = self.solution.model
        point = self.solution.point
        sample = model.sample
        selected = model.quadrature.masses

        # With F = d log P / d log g, a change in log m moves log P by (I + F)^-1 F.
        feedback = self.solution.linearization.chosen_by_offered.transpose(0, 2, 1)
        adjoint = np.linalg.solve(np.eye(feedback.shape[1]) + feedback, by_chosen)
        k = adjoint.shape[2]

        # A row raises log m at each node by its share of that node's count.
        counts = (selected * sample.totals(model.weights)[..., None]).reshape(-1, 1)
        by_counts = (by_selected + feedback @ adjoint).reshape(-1, k) / counts
        effect = model.quadrature.interpolation @ by_counts
        effect = effect.reshape(-1, sample.n_types, k)

        if len(model.group) > sample.shape[0]:  # a row also shifts its group's mix
            excess = point.conditional / model.average(point.conditional)[model.group]
            by_sizes = (excess - 1).reshape(len(excess), 1, -1) @ adjoint[model.group]
            by_sizes = by_sizes[:, 0] / model.group_sizes[model.group, None]
            effect += by_sizes[sample.situation]
        return effect

    def _through_types(self, effect: np.ndarray) -> np.ndarray:
        """Return the influence (n, k): a row's own effect, and that on the types."""
        weights = self.solution.model.sample.weights[:, None]
        if self.types is None:
            return weights * effect[:, 0]
        direct = np.einsum("nt,ntk->nk", self.types.posterior, effect)
        return weights * (direct + self.types.influence(effect))
