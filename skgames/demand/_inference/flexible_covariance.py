r"""The flexible-Bayes estimate to first order, and so its covariance.

A cluster moves the moments through its own demand shocks, and through the prior: its
score :math:`s_g` moves the prior's coefficients by :math:`H^{-1} s_g`, and those move
the moments by a matrix :math:`D`. The sum of the two, divided by the Jacobian without
that cluster, is its jackknife influence. The covariance adds up their squares, then
:math:`D H^{-1} P H^{-1} D'` for what the penalty :math:`P` may hide, and the cross
terms of the leave-out first stage.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._numerics.groups import reciprocal
from ..._numerics.rank import column_norms, undetermined
from ...inference._wald import cluster_covariance
from .._data.sample import Sample
from .._estimation.flexible_bayes import FlexibleFit, shares_off_zero
from .._estimation.prior_fit import Prior
from .._model.markets import Markets, arrange, join_rows
from .._model.shares import Shares
from .._model.weighting import Weighting

_MAX_LEVERAGE = 0.95  # keeps the Jacobian invertible without a cluster's own dummy
_SINGULAR = 1e-10  # least singular value of a scaled Jacobian that can be inverted


class Linearization(NamedTuple):
    """The estimate under some weights, in the user's units."""

    step: np.ndarray  # from the reported estimate
    influence: np.ndarray  # of each cluster, then of each coefficient's penalty
    covariance: np.ndarray
    prior_weight: np.ndarray


def linearize(sample: Sample, fit: FlexibleFit, power: float) -> Linearization | None:
    """Expand the moments under this power of the weights; None if that is singular."""
    point = fit.solution
    linear = sample.linear
    clusters = sample.market_clusters
    weighting = Weighting(linear.effects, power * fit.log_weights)
    instruments, loadings = weighting.basis(fit.instruments)

    # Minus the derivative of the shocks in the parameters, and that of the moments.
    shares = shares_off_zero(sample.model, point) if sample.model.n_sigma else None
    slopes = (
        linear.x if shares is None else np.hstack([linear.x, -shares.inverse_slope])
    )
    is_free = ~sample.is_fixed
    slopes = weighting.remove(slopes[:, is_free])
    jacobian = instruments.T @ slopes
    scale = column_norms(jacobian)
    n_spare = len(slopes) - len(scale) - linear.effects.rank
    if (
        n_spare <= 0
        or not clusters.any()
        or undetermined(jacobian / scale, _SINGULAR).any()
    ):
        return None

    # One Gauss-Newton step under these weights, and the shocks after it.
    inverse = np.linalg.pinv(jacobian / scale) / scale[:, None]
    instruments = instruments @ inverse.T  # so that the Jacobian is the identity
    xi = weighting.remove(linear.xi(point.delta, point.beta)[:, None])
    step = instruments.T @ xi
    xi = xi - slopes @ step

    # A row moves the estimate by its own shock, and by way of the prior.
    on_odds = instruments if shares is None else _on_odds(shares, instruments)
    response = fit.prior.posterior.response(
        np.vstack([on_odds, -sample.markets.total(on_odds)])
    )
    through_prior, of_penalty = _through_prior(fit.prior, response)
    terms = (instruments * xi + through_prior) * _small_sample_factor(sample)
    influence = np.vstack(
        [_jackknife(terms, instruments, slopes, clusters), of_penalty]
    )

    # Add the cross terms of the first stage, and of markets that span clusters.
    first = len(loadings) - fit.first_stage.predictions.shape[1]
    of_predictions = inverse @ loadings[first:].T
    cross = fit.first_stage.cross_covariance((weighting.weights * xi)[:, 0])
    covariance = influence.T @ influence
    covariance += _positive_part(of_predictions @ cross @ of_predictions.T)
    covariance += _shared_by_market(terms, sample.markets, sample.clusters)

    # Tilt the prior's mean along the part of each term that the others leave.
    to_user = sample.to_user(point.sigma)[:, is_free]
    tilts = np.linalg.solve(slopes.T @ slopes, to_user.T)
    moves = to_user @ (response[0, : len(xi)].T @ slopes) @ tilts
    return Linearization(
        to_user @ step[:, 0],
        influence @ to_user.T,
        to_user @ covariance @ to_user.T,
        np.diag(moves) * reciprocal(np.diag(to_user @ tilts)),
    )


def _on_odds(shares: Shares, weights: np.ndarray) -> np.ndarray:
    """Turn weights on the mean utilities into weights on the log odds."""
    return join_rows(
        part.odds_by_delta.solve(stack.take(weights), transposed=True)
        for stack, part in zip(shares.markets.stacks, shares.stacks, strict=True)
    )


def _through_prior(prior: Prior, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the influence by way of the prior: of each row, and of each penalty."""
    design = prior.design
    markets = prior.posterior.markets
    directions, _ = prior.solve(design.gradient(response))
    terms = np.einsum("pa,pak->ak", prior.scores, design.terms(directions))
    inside, outside = np.split(terms, [markets.n_rows])
    by_row = inside + (outside / markets.sizes[:, None])[markets.codes]
    return by_row, np.sqrt(design.precision)[:, None] * directions


def _small_sample_factor(sample: Sample) -> float:
    """Make up for the absorbed effects that reach across clusters."""
    effects = sample.linear.effects
    clusters = sample.market_clusters
    crossing = [c for c in effects.codes.T if _pairs(c, clusters).max() > c.max()]
    spent = min(sum(codes.max() for codes in crossing), effects.rank)
    return float(np.sqrt(len(clusters) / (len(clusters) - spent)))


def _jackknife(
    terms: np.ndarray,
    instruments: np.ndarray,
    slopes: np.ndarray,
    clusters: np.ndarray,
) -> np.ndarray:
    """Divide each cluster's sum of ``terms`` by the Jacobian of the other clusters."""
    order, sizes = arrange(clusters)
    groups = Markets(sizes, terms.shape[1] ** 2)
    identity = np.eye(terms.shape[1])
    sums = groups.total(terms[order])[:, :, None]
    instruments = instruments[order]
    slopes = slopes[order]
    for stack in groups.stacks:
        own = stack.take(instruments).mT @ stack.take(slopes)
        others = identity - _MAX_LEVERAGE * own
        sums[stack.markets] = np.linalg.solve(others, sums[stack.markets])
    return sums[:, :, 0]


def _shared_by_market(
    terms: np.ndarray, markets: Markets, clusters: np.ndarray | None
) -> np.ndarray | float:
    """Return the covariance between a market's rows in different clusters.

    They share the outside good's count, whatever the clusters of the demand shocks.
    """
    if clusters is None:
        return 0.0
    both = cluster_covariance(terms, _pairs(markets.codes, clusters))
    sums = markets.total(terms)
    return _positive_part(sums.T @ sums - both)


def _pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Number the distinct pairs of codes."""
    return pd.factorize(first.astype(np.int64) * (second.max() + 1) + second)[0]


def _positive_part(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0)) @ vectors.T
