"""The sandwich covariance of GMM on exact shares (Hansen, 1982).

With ``G`` the Jacobian of the weighted moments, a row's influence on the estimate is
``(G'G)^-1 G'`` times its term in them. Influences are summed within clusters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._numerics.rank import column_norms, undetermined
from ..._warn import Caveat
from ...exceptions import UndeterminedParameterWarning
from ...inference._wald import cluster_covariance, few_clusters
from .._data.sample import Sample
from .._estimation.solution import Solution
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
    return sample.spreads & (np.abs(sigma) < limit)


def shock_jacobian(sample: Sample, point: Solution) -> np.ndarray:
    """Differentiate the shocks in ``theta`` at fixed shares and absorbed effects."""
    model = sample.model
    linear = sample.linear
    supply = sample.supply
    if not model.n_sigma and supply is None:
        return -linear.x

    # With symmetric nodes the slope vanishes at zero, and rounding error is left. Its
    # direction, which is all that other parameters need, is found nearby.
    sigma = point.sigma.copy()
    sigma[np.flatnonzero(np.abs(sigma[: model.n_terms]) < _NEAR_ZERO)] = _NEAR_ZERO
    if sample.specification.adapted:
        sigma[spreads_at_zero(sample, point.sigma)] = CLEAR_OF_ZERO
    is_moved = not np.array_equal(sigma, point.sigma)
    if point.slope is not None and not is_moved:
        return np.hstack([-linear.x, point.slope])
    shares = model.shares(point.delta, point.sigma)
    if is_moved:
        shares = model.invert(shares.log, sigma, point.delta) or shares

    # xi = delta(sigma) - x beta, and omega = f(costs(beta, sigma)) - w gamma.
    demand = np.hstack([-linear.x, shares.inverse_slope])
    if supply is None:
        return demand
    costs = Costs(supply, shares, linear.to_user @ point.beta, sigma).jacobian()
    costs[:, : len(point.beta)] = costs[:, : len(point.beta)] @ linear.to_user
    return np.block([[demand, np.zeros_like(supply.w)], [costs, -supply.w]])


def influence(sample: Sample, point: Solution, slopes: np.ndarray) -> np.ndarray:
    """Return each row's influence on the reported parameters, (n_rows, n_params).

    ``slopes`` is the ``shock_jacobian``. The sum is minus a Gauss-Newton step.
    """
    moments = sample.moments
    jacobian = moments.instruments.T @ slopes
    scale = column_norms(jacobian)
    response = np.linalg.pinv(jacobian / scale) / scale[:, None]
    response = sample.to_user(point.sigma) @ response
    return (moments.instruments @ response.T) * point.shocks(moments)[:, None]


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
        slopes = shock_jacobian(sample, self.solution)
        n_rows, n_params = slopes.shape
        n_spare = n_rows - n_params - sample.linear.effects.rank

        # Scaled first, so that a slope that the effects absorb is seen to vanish.
        explained = sample.moments.basis.T @ slopes / column_norms(slopes)
        if n_spare <= 0 or undetermined(explained, _SINGULAR).any():
            return np.full((n_params, n_params), np.inf)

        by_row = influence(sample, self.solution, slopes)
        covariance = cluster_covariance(by_row, sample.moment_clusters)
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
