"""The sandwich covariance of GMM on exact shares (Hansen, 1982).

With ``G`` the Jacobian of the weighted moments, a row's influence on the estimate is
``(G'G)^-1 G'`` times its term in them. Influences are summed within clusters. Micro
moments add the covariance that the model gives their statistics.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._numerics.rank import column_norms, undetermined
from ..._warn import Caveat
from ...exceptions import UndeterminedParameterWarning
from ...inference._wald import cluster_covariance, few_clusters
from .._data.sample import Sample
from .._estimation.solution import Solution
from .._model.micro import Statistics
from .._model.shares import Shares
from .._model.supply import Costs
from .protocol import WaldInference

_NEAR_ZERO = 1e-4  # a smaller sigma moves utility by less than this
# An adapted rule is not symmetric in each taste alone, so its error leaves a standard
# deviation of zero a little off it, and hides the direction of its slope there.
_NEAR_ZERO_IF_ADAPTED = 0.01
CLEAR_OF_ZERO = 0.05
_SINGULAR = 1e-10  # least singular value of a scaled Jacobian that can be inverted


def spreads_at_zero(sample: Sample, sigma: np.ndarray) -> np.ndarray:
    """Mark the entries of ``sigma`` that are standard deviations estimated at zero."""
    limit = _NEAR_ZERO_IF_ADAPTED if sample.specification.adapted else _NEAR_ZERO
    return sample.spreads & (np.abs(sigma) < limit) & ~sample.model.is_fixed


class Influence(NamedTuple):
    """What moves the estimate. The ``total`` is minus a Gauss-Newton step."""

    by_row: np.ndarray  # (n_rows, n_params)
    of_surveys: np.ndarray  # (n_params,)
    survey_covariance: np.ndarray  # of ``of_surveys``

    @property
    def total(self) -> np.ndarray:
        """The sum of all influences."""
        return self.by_row.sum(axis=0) + self.of_surveys

    def covariance(self, clusters: np.ndarray | None) -> np.ndarray:
        """Return the covariance of ``total``."""
        # At an optimum the rows' influences sum to zero, unless surveys pull on it too.
        by_row = self.by_row
        if self.of_surveys.any():
            by_row = by_row - by_row.mean(axis=0)
        return cluster_covariance(by_row, clusters) + self.survey_covariance

    def transformed(self, matrix: np.ndarray) -> "Influence":
        """Return the influences on ``matrix @ params``."""
        return Influence(
            self.by_row @ matrix.T,
            matrix @ self.of_surveys,
            matrix @ self.survey_covariance @ matrix.T,
        )


@dataclass(frozen=True)
class Expansion:
    """The derivatives in ``theta``, at fixed shares and absorbed effects."""

    sample: Sample
    point: Solution
    slopes: np.ndarray  # of the shocks
    survey_slopes: np.ndarray  # of the weighted micro moments
    statistics: Statistics | None  # of the surveys, if there are any

    @property
    def explained(self) -> np.ndarray:
        """What the moments see of each parameter, as a part of its whole effect.

        A slope that the absorbed effects take up is thus seen to vanish.
        """
        seen = np.vstack(
            [self.sample.moments.basis.T @ self.slopes, self.survey_slopes]
        )
        return seen / column_norms(np.vstack([self.slopes, self.survey_slopes]))

    def influence(self, held: np.ndarray | bool = False) -> Influence:
        """Return the influences on the reported parameters, with ``held`` fixed."""
        moments = self.sample.moments
        jacobian = np.vstack([moments.instruments.T @ self.slopes, self.survey_slopes])
        jacobian[:, self.sample.is_fixed | held] = 0

        # (G'G)^-1 G', in the reported parameters, split by the kind of moment.
        scale = column_norms(jacobian)
        response = np.linalg.pinv(jacobian / scale) / scale[:, None]
        response = self.sample.to_user(self.point.sigma) @ response
        to_rows, to_surveys = np.hsplit(response, [moments.instruments.shape[1]])
        survey_covariance = np.zeros((len(response), len(response)))
        if self.sample.micro is not None and self.statistics is not None:
            to_statistics = to_surveys @ self.sample.micro.root_weights
            covariance = self.statistics.covariance()
            survey_covariance = to_statistics @ covariance @ to_statistics.T
        return Influence(
            by_row=moments.instruments
            @ to_rows.T
            * self.point.shocks(moments)[:, None],
            of_surveys=to_surveys @ self.point.micro,
            survey_covariance=survey_covariance,
        )


def expand(sample: Sample, point: Solution) -> Expansion:
    """Differentiate the shocks, and any micro moments, at a point."""
    linear = sample.linear
    n_beta = len(point.beta)
    survey_slopes = np.zeros((len(point.micro), len(point.theta)))

    # xi = delta(sigma) - x beta, whose slope the search may have left.
    sigma = _off_zero(sample, point.sigma)
    known = point.slope if len(sigma) else np.empty((len(point.delta), 0))
    if not sample.is_joint and known is not None and (sigma == point.sigma).all():
        slopes = np.hstack([-linear.x, known])
        return Expansion(sample, point, slopes, survey_slopes, statistics=None)
    shares = _same_shares(sample, point, sigma)
    slopes = np.hstack([-linear.x, shares.inverse_slope])

    # omega = f(costs(beta, sigma)) - w gamma
    supply = sample.supply
    if supply is not None:
        costs = Costs(supply, shares, linear.to_user @ point.beta, sigma).jacobian()
        costs[:, :n_beta] = costs[:, :n_beta] @ linear.to_user
        slopes = np.block([[slopes, np.zeros_like(supply.w)], [costs, -supply.w]])

    micro = sample.micro
    statistics = None
    if micro is not None:
        statistics = micro.statistics(shares)
        survey_slopes[:, n_beta : n_beta + len(sigma)] = micro.jacobian(statistics)
    return Expansion(sample, point, slopes, survey_slopes, statistics)


def _off_zero(sample: Sample, sigma: np.ndarray) -> np.ndarray:
    """Return where to differentiate.

    With symmetric nodes the slope vanishes at zero, and rounding error is left. Its
    direction, which is all that other parameters need, is found nearby.
    """
    model = sample.model
    is_small = (np.abs(sigma) < _NEAR_ZERO) & ~model.is_fixed
    is_small[model.n_terms :] = False
    moved = np.where(is_small, _NEAR_ZERO, sigma)
    if sample.specification.adapted:
        moved[spreads_at_zero(sample, sigma)] = CLEAR_OF_ZERO
    return moved


def _same_shares(sample: Sample, point: Solution, sigma: np.ndarray) -> Shares:
    """Return the point's shares, at this ``sigma`` if they can be had there."""
    shares = sample.model.shares(point.delta, point.sigma)
    if np.array_equal(sigma, point.sigma):
        return shares
    return sample.model.invert(shares.log, sigma, point.delta) or shares


@dataclass(frozen=True)
class Sandwich(WaldInference):
    """Robust or clustered standard errors; infinite for what is not identified."""

    sample: Sample
    solution: Solution

    @property
    def method(self) -> str:
        """The name of the confidence set."""
        return "robust Wald" if self.sample.clusters is None else "clustered Wald"

    def covariance(self) -> np.ndarray:
        """Return the covariance of the reported parameters."""
        return self._covariance

    @cached_property
    def _covariance(self) -> np.ndarray:
        sample = self.sample
        expansion = expand(sample, self.solution)
        is_free = ~sample.is_fixed
        n_spare = len(expansion.slopes) - is_free.sum() - sample.linear.effects.rank
        explained = expansion.explained[:, is_free]
        if n_spare <= 0 or undetermined(explained, _SINGULAR).any():
            return np.full((len(is_free), len(is_free)), np.inf)

        covariance = expansion.influence().covariance(sample.moment_clusters)
        covariance[self._at_zero, self._at_zero] = np.inf
        return covariance

    def warnings(self) -> Iterator[Caveat]:
        """Say if the errors are infinite, or come from too few clusters."""
        if np.isinf(self.covariance()).all():
            yield (
                "The moments do not determine all parameters at this estimate, or "
                "leave no residual variation, so the standard errors are infinite. Use "
                "more data or fewer parameters. Market effects absorb a random "
                "coefficient on a column that is constant within markets.",
                UndeterminedParameterWarning,
            )
        if self.sample.clusters is not None:
            yield from few_clusters(self.sample.clusters.max() + 1)

    def notes(self) -> Iterator[str]:
        """Name the standard deviations that are estimated at zero."""
        for k in self._at_zero:
            yield (
                f"{self.sample.names[k]!r} is estimated at zero, where a standard "
                "deviation has no Wald interval. The data show no spread in that taste."
            )

    @property
    def _at_zero(self) -> np.ndarray:
        small = spreads_at_zero(self.sample, self.solution.sigma)
        return len(self.solution.beta) + np.flatnonzero(small)
