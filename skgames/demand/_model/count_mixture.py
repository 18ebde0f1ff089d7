r"""The likelihood of counts whose log odds have a normal-mixture prior.

Given one latent :math:`v` for each market, flat on the line, the counts of its
alternatives are independent Poisson with log means

.. math:: \lambda_a = v + m_a + e^{l_a} \varepsilon_a,

which is the multinomial likelihood of the log odds :math:`\lambda_j - \lambda_0`.
The outside good's :math:`\varepsilon` is a shock that the market's
products share. Each :math:`\varepsilon` is a mixture of normals with mean zero and
fixed weights. An alternative's *predictors* are :math:`m`, :math:`l`, the shifts of the
later components and the logarithms of their scales relative to the first.

Only one-dimensional integrals are left, and adaptive Gauss-Hermite rules take them:
over each :math:`\lambda`, whose mode is a Wright omega, and over :math:`v`, whose mode
Newton's method finds to ``_MODE_TOL`` standard deviations. Derivatives are posterior
moments of the score with :math:`\lambda` known (Louis's identity).
"""

from functools import cached_property

import numpy as np
from scipy import sparse, special

from ..._numerics.groups import batches
from ..._numerics.quadrature import gauss_hermite
from .markets import Markets

WEIGHTS = np.array([0.55, 0.35, 0.1])  # of the components

_INNER, _INNER_WEIGHTS = gauss_hermite(7)
_OUTER, _OUTER_WEIGHTS = gauss_hermite(5)
_MODE_TOL = 0.02  # in standard deviations of v
_MAX_MODE_STEPS = 50
_MAX_MODE_STEP = 2.0
_LEAST_CURVATURE = 0.6  # relative to the components' own; over 1/2, steps cannot cycle
_CACHE_ENTRIES = 40_000


class CountPosterior:
    """The posterior at ``predictors``, of shape (n_predictors, n_alternatives).

    ``start`` guesses each market's mode of ``v``. Arrays have the axes (component or
    predictor, node of ``v``, alternative).
    """

    def __init__(
        self,
        markets: Markets,
        counts: np.ndarray,
        predictors: np.ndarray,
        start: np.ndarray,
    ) -> None:
        self.markets = markets
        self.predictors = predictors

        # The components' means and scales, at the nodes of v around its mode.
        shifts, ratios = np.split(predictors[2:], 2)
        self._offsets = np.exp(predictors[1]) * (_shift_loadings() @ shifts)
        means = (predictors[0] + self._offsets)[:, None]
        ratios = np.vstack([np.zeros(len(counts)), ratios])
        self._scales = np.exp(predictors[1] + ratios)[:, None]
        self.mode, width = self._find_mode(counts, means, start)
        self._means = means + self._spread(self.mode + width * _OUTER)

        # The log likelihood, then four moments of (lambda - mean) / scale.
        integrals = np.empty((5, *self._means.shape))
        row_size = integrals[0, :, :, 0].size * len(_INNER)
        for part in batches(len(counts), row_size, _CACHE_ENTRIES):
            integrals[..., part] = _integrate(
                counts[part], self._means[..., part], self._scales[..., part]
            )
        self._moments = integrals[1:]

        # Mix over the components, and then over the nodes of v in each market.
        by_node, self._components = _mix(integrals[0], WEIGHTS[:, None, None])
        by_market, self._nodes = _mix(
            self._total(by_node) + _OUTER**2 / 2, _OUTER_WEIGHTS[:, None]
        )
        self._node_weights = self._spread(self._nodes)
        self.log_likelihood = float(np.sum(by_market + np.log(width)))

    @cached_property
    def log_rates(self) -> np.ndarray:
        """The posterior mean of each ``lambda``."""
        return self._average(self._rates_by_node)

    @cached_property
    def prior_variance(self) -> np.ndarray:
        """The variance of each ``lambda`` given ``v``, before the counts are seen."""
        return WEIGHTS @ (self._offsets**2 + self._scales[:, 0] ** 2)

    @cached_property
    def variance(self) -> np.ndarray:
        """The posterior variance of each ``lambda`` given ``v``."""
        first, second = self._moments[:2]
        gap = self._means - self._rates_by_node
        scales = self._scales
        squares = gap**2 + 2 * gap * scales * first + scales**2 * second
        return np.maximum(self._average((self._components * squares).sum(axis=0)), 0)

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of the log likelihood in the predictors."""
        return self._average(self._scores_by_node)

    def own_hessian(self) -> np.ndarray:
        """Return the Hessian in each alternative's predictors, with ``v`` known.

        The whole Hessian adds the cross product of ``score_deviations``.
        """
        first, second, third, fourth = self._moments
        scales = self._scales
        weights = self._components * self._node_weights

        # With e the standardised shock, a normal density's second derivatives over
        # itself are (e^2 - 1) / s^2 in its mean, (e^3 - 3 e) / s in its mean and log
        # scale, and e^4 - 4 e^2 + 1 in its log scale.
        mean_mean = (weights * (second - 1) / scales**2).sum(axis=1)[:, None]
        mean_scale = (weights * (third - 3 * first) / scales).sum(axis=1)[:, None]
        scale_scale = (weights * (fourth - 4 * second + 1)).sum(axis=1)[:, None]

        # Carry those to the predictors, and subtract the squared score.
        of_means, of_scales = self._jacobians()
        scores = self._scores_by_node
        products = "cpa,cqa->pqa"
        hessian = -np.einsum("pna,qna->pqa", scores, scores * self._node_weights)
        by_mean = mean_mean * of_means + mean_scale * of_scales
        by_scale = mean_scale * of_means + scale_scale * of_scales
        hessian += np.einsum(products, of_means, by_mean)
        hessian += np.einsum(products, of_scales, by_scale)

        # The components' means are not linear in l.
        slopes = (weights * first / scales).sum(axis=1)
        second_order = np.einsum("ca,cpa->pa", slopes, of_means[:, 1:])
        hessian[1, 1:] += second_order
        hessian[2:, 1] += second_order[1:]
        return hessian

    @cached_property
    def score_deviations(self) -> list[sparse.csc_array]:
        """For each predictor, how the nodes of ``v`` move the score about its mean."""
        deviations = self._scores_by_node - self.scores[:, None]
        return [self._by_market_node(values) for values in deviations]

    def response(self, weights: np.ndarray) -> np.ndarray:
        """Differentiate ``weights.T @ log_rates`` in the predictors.

        The result has shape (n_predictors, n_alternatives, weights.shape[1]).
        """
        moved = self._by_market_node(self._rates_by_node - self.log_rates) @ weights
        shared = np.array([scores.T @ moved for scores in self.score_deviations])
        return self._own_response[:, :, None] * weights + shared

    @cached_property
    def _own_response(self) -> np.ndarray:
        """The covariance of each ``lambda`` with its score, given ``v``."""
        first, second, third, _ = self._moments
        scales = self._scales
        gap = self._means - self._rates_by_node
        by_mean = gap * first / scales + second
        by_scale = gap * (second - 1) + scales * (third - first)
        return self._average(self._to_predictors(by_mean, by_scale))

    @cached_property
    def _rates_by_node(self) -> np.ndarray:
        rates = self._means + self._scales * self._moments[0]
        return (self._components * rates).sum(axis=0)

    @cached_property
    def _scores_by_node(self) -> np.ndarray:
        first, second = self._moments[:2]
        return self._to_predictors(first / self._scales, second - 1)

    def _jacobians(self) -> np.ndarray:
        """Differentiate the components' means and log scales in the predictors."""
        count = len(WEIGHTS)
        both = np.zeros((2, count, *self.predictors.shape))
        of_means, of_scales = both
        of_means[:, 0] = 1.0
        of_means[:, 1] = self._offsets
        of_scales[:, 1] = 1.0
        scale = np.exp(self.predictors[1])
        of_means[:, 2 : count + 1] = _shift_loadings()[:, :, None] * scale
        of_scales[1:, count + 1 :] = np.eye(count - 1)[:, :, None]
        return both

    def _to_predictors(self, by_mean: np.ndarray, by_scale: np.ndarray) -> np.ndarray:
        weighted = self._components * np.array([by_mean, by_scale])
        return np.einsum("kcna,kcpa->pna", weighted, self._jacobians())

    def _find_mode(
        self, counts: np.ndarray, means: np.ndarray, mode: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mode and width of ``v``, by Laplace's approximation in lambda."""
        means = means[:, 0]
        scales = self._scales[:, 0]
        for _ in range(_MAX_MODE_STEPS):
            peak, shock, omega = _laplace(counts, means + self._spread(mode), scales)
            _, components = _mix(peak, WEIGHTS[:, None])

            # A mixture's curvature is its components' mean one, less the variance of
            # their slopes.
            slopes = shock / scales - omega / (2 * (1 + omega) ** 2)
            slope = (components * slopes).sum(axis=0)
            within = (components * omega / (1 + omega) / scales**2).sum(axis=0)
            between = (components * (slopes - slope) ** 2).sum(axis=0)
            slope, within, between = self._total(np.array([slope, within, between]))
            curvature = np.maximum(within - between, _LEAST_CURVATURE * within)
            step = slope / curvature
            mode = mode + np.clip(step, -_MAX_MODE_STEP, _MAX_MODE_STEP)
            if not (step * slope).max() > _MODE_TOL**2:
                break
        return mode, curvature**-0.5

    def _by_market_node(self, values: np.ndarray) -> sparse.csc_array:
        """Return a row for each node of each market, scaled by its root weight."""
        n_nodes, n_alternatives = values.shape
        market = self._spread(np.arange(self.markets.n_markets))
        rows = market[:, None] * n_nodes + np.arange(n_nodes)
        entries = (values * np.sqrt(self._node_weights)).T.ravel()
        return sparse.csc_array(
            (entries, rows.ravel(), np.arange(n_alternatives + 1) * n_nodes),
            shape=(self._nodes.size, n_alternatives),
        )

    def _average(self, values: np.ndarray) -> np.ndarray:
        return (values * self._node_weights).sum(axis=-2)

    def _spread(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[..., self.markets.codes], values], axis=-1)

    def _total(self, values: np.ndarray) -> np.ndarray:
        n_rows = self.markets.n_rows
        starts = self.markets.starts
        inside = np.add.reduceat(values[..., :n_rows], starts, axis=-1)
        return inside + values[..., n_rows:]


def _shift_loadings() -> np.ndarray:
    """Map the later components' distances from the first to means that average 0."""
    return np.eye(len(WEIGHTS))[:, 1:] - WEIGHTS[1:]


def _mix(logs: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of a weighted sum over the first axis, and each term's share."""
    peak = logs.max(axis=0)
    terms = weights * np.exp(logs - peak)
    total = terms.sum(axis=0)
    return peak + np.log(total), terms / total


def _laplace(
    counts: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Approximate the likelihood of Poisson counts whose log means are normal.

    Returns its logarithm less the saturated model's, the mode of the standardised
    shock, and the curvature there less one, which is ``scales**2`` times the rate.
    """
    log_variances = 2 * np.log(scales)
    argument = means + counts * scales**2 + log_variances
    omega = special.wrightomega(argument)
    # Both forms are log(omega). One would cancel, and the other underflow.
    log_omega = np.where(omega > 1, np.log(np.maximum(omega, 1)), argument - omega)
    log_rate = log_omega - log_variances
    sold = counts > 0
    shock = (log_rate - means) / scales
    excess = log_rate - np.log(np.where(sold, counts, 1.0))
    deviance = np.where(sold, counts * (np.expm1(excess) - excess), omega / scales**2)
    return -deviance - (shock**2 + np.log1p(omega)) / 2, shock, omega


def _integrate(
    counts: np.ndarray, means: np.ndarray, scales: np.ndarray
) -> list[np.ndarray]:
    """Return the log likelihood, and four posterior moments of the shock."""
    peak, shock, omega = _laplace(counts, means, scales)
    width = (1 + omega) ** -0.5

    # At the nodes around the mode, the integrand is its normal approximation times
    # the exponential of what a quadratic leaves of -rate * exp(step).
    steps = _INNER[:, :, None, None] * (scales * width)
    remainder = steps + 0.5 * steps**2 - np.expm1(steps)
    ratios = np.exp(remainder * (omega / scales**2))  # of the integrand to its normal
    powers = _INNER_WEIGHTS * _INNER.T ** np.arange(5)[:, None]
    mass, *raw = (powers @ ratios.reshape(len(_INNER), -1)).reshape(5, *shock.shape)
    factor = 1 / mass
    for moment in raw:
        factor = factor * width
        moment *= factor

    # Move the moments from the mode to zero, by the binomial theorem.
    m1, m2, m3, m4 = raw
    return [
        peak + np.log(mass),
        m1 + shock,
        m2 + shock * (2 * m1 + shock),
        m3 + shock * (3 * m2 + shock * (3 * m1 + shock)),
        m4 + shock * (4 * m3 + shock * (6 * m2 + shock * (4 * m1 + shock))),
    ]
