r"""The terms of the flexible prior of the log odds, and their penalties.

The prior is only a means of imputing, so it has to describe the log odds given all
that is observed, prices included. With a price :math:`p`, its normal score :math:`q`
and their first-stage residuals :math:`v_p` and :math:`v_q`, the mean is linear in the
characteristics, the absorbed effects and those four. That is exact if the price is any
increasing function of a normal index. Penalised terms cover the rest: polynomials in
ranks, and products with the predicted share, of the market and of any nest, which keep
the markups of large products from bending the prior of the small ones. The log scale
and the skew have terms of their own. A market's absorbed effect is a random effect
around the market's mean characteristics; other absorbed effects are coefficients.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse, special

from ..._numerics.tolerances import TINY
from .._model.count_mixture import WEIGHTS
from .._model.markets import Markets
from .prior_fit import PriorDesign
from .regressors import Regressors

# Every constant here changes the estimate. They are choices, not derived values; the
# studies in benchmarks/replications/zero_shares.py measure the estimator with them as
# they are. A wider penalty leaves more to the data, and widens the intervals.

# The standard deviations of the normal penalties, for terms of about unit size.
_INTERCEPT = 100.0  # all but flat, since log odds may lie anywhere
_FREE = 10.0  # slopes that the model itself says are there, which must not shrink
_EFFECT = 5.0  # absorbed effects: only enough to settle redundant ones
_LOOSE = 1.0  # terms that a nonlinear price or a markup is expected to bring
_MODERATE = 0.3  # curvature in prices and shares, and its effect on scale and skew
_SCALE_SPREAD = 0.18  # the higher terms of the log scale
_TIGHT = 0.12  # the many terms that are there only in case
_FEW_TERMS = 5  # more characteristics share the spread that this many would have


class _Normal(NamedTuple):
    """A normal penalty on a logarithm."""

    centre: float
    spread: float


_LOG_SCALE = _Normal(-0.4, 2.0)  # of a product's shock: about 0.7, and hardly held
_LOG_SHARED_SCALE = _Normal(-1.5, 0.7)  # of the shock that a market shares: about 0.2
_LOG_MARKET_SCALE = _Normal(-0.5, 1.0)  # larger, if it holds the market's own effect

# The later components of the mixture are a little wider than the first.
_LOG_RATIO_CENTRES = np.array([0.1, 0.3])
_LOG_RATIO_SPREAD = 0.4

_DEGREE = 3  # of the polynomials in ranks
_CONSTANT = 1e-9  # a smaller spread, relative to a column's size, is rounding error

Terms = list[tuple[np.ndarray, float]]


def prior_design(
    regressors: Regressors, odds: np.ndarray, extra: np.ndarray
) -> PriorDesign:
    """Lay out the prior from rough log ``odds``, with ``extra`` terms in its mean."""
    sample = regressors.sample
    markets = sample.markets
    n_rows = len(odds)
    n_later = len(WEIGHTS) - 1
    mean, scale, skew = _terms(regressors, regressors.log_shares(odds))
    groupings = sample.linear.effects.codes.T
    shared_scale = _LOG_SHARED_SCALE
    others = [codes for codes in groupings if not _is_market(codes, markets)]
    if len(others) < len(groupings):  # integrate those out, around the market's means
        extra = np.hstack([extra, _market_means(sample.x, markets)])
        shared_scale = _LOG_MARKET_SCALE

    # The predictors: the mean, the log scale, then each later component's shift, and
    # the log ratio of its scale.
    one = np.ones((n_rows, 1))
    predictors = [
        [(one, _INTERCEPT), *mean, (_standardize(extra), _LOOSE)],
        [(one, _LOG_SCALE.spread), *scale, (0 * one, shared_scale.spread)],
        *[[(one, _LOOSE), *skew]] * n_later,
        *[[(one, _LOG_RATIO_SPREAD)]] * n_later,
    ]

    # Lay them out over all alternatives. The penalties' centres become offsets.
    outside = ((0, markets.n_markets), (0, 0))
    columns = [np.pad(np.hstack([c for c, _ in p]), outside) for p in predictors]
    columns[1][n_rows:, -1] = 1.0  # the outside good's only term
    offsets = np.zeros((len(predictors), len(sample.counts)))
    offsets[1, :n_rows] = _LOG_SCALE.centre
    offsets[1, n_rows:] = shared_scale.centre
    offsets[-n_later:, :n_rows] = _LOG_RATIO_CENTRES[:, None]
    dummies = _dummies(others, len(sample.counts))
    spreads = [spread for p in predictors for c, spread in p for _ in c.T]
    spreads += [_EFFECT] * dummies.shape[1]
    return PriorDesign(columns, dummies, offsets, np.array(spreads) ** -2.0)


def _terms(
    regressors: Regressors, log_shares: np.ndarray
) -> tuple[Terms, Terms, Terms]:
    """Return the terms of the mean, the log scale and the shifts, with penalties."""
    markets = regressors.sample.markets
    prices = regressors.endogenous
    share = np.exp(log_shares)[:, None]
    index = _standardize(log_shares[:, None])

    # What is known whatever the prices: characteristics, the share, the size.
    x = _standardize(regressors.exogenous)
    size = _standardize(np.log(regressors.consumers)[:, None])
    known = np.hstack([x, index, size])
    ranks = _polynomials(known)[1]
    each = _TIGHT * np.sqrt(min(_FEW_TERMS / max(known.shape[1], 1), 1))
    mean = [(x, _FREE), (size, _TIGHT)]
    scale = [(ranks, each), (_normal_scores(known), each), (share, _MODERATE)]
    skew = [(_polynomials(index)[1], _MODERATE)]
    if not prices.size:  # then the model itself says that the mean is linear
        return mean, scale, skew

    # The prices p, their normal scores q, and the first-stage residuals of both.
    scores = _normal_scores(prices)
    residuals = regressors.prices.residuals
    score_residuals = regressors.first_stage(scores).residuals
    linear = _standardize(np.hstack([prices, scores, scores - score_residuals]))
    controls = _standardize(score_residuals)

    # Polynomials in the ranks of p and of its prediction, up to a total degree.
    of_price, of_fit, of_control = (
        _polynomials(values) for values in (prices, prices - residuals, score_residuals)
    )
    products = [
        of_price[a] * of_fit[total - a]
        for total in range(1, _DEGREE + 1)
        for a in range(total + 1)
    ]

    # Rivals' shocks move a price too, and so does the product's own share.
    means = _market_means(controls, markets)  # rounding error, under market effects
    shared = _standardize(means[:, means.std(axis=0) > _CONSTANT])
    by_share = share * np.hstack([np.ones_like(share), share, index, linear])
    mean += [
        (_standardize(np.hstack([prices, residuals])), _FREE),
        (np.hstack([scores, controls, by_share]), _LOOSE),
        (np.hstack([*products, share * by_share]), _MODERATE),
        (np.hstack([*of_control[1:], shared]), _TIGHT),
        *((ranks * control[:, None], each) for control in controls.T),
    ]

    # With nests, a markup follows the share within the nest.
    for nests in regressors.sample.model.nest_codes:
        within = _within_nests(log_shares, nests, markets)[:, None]
        by_within = within * np.hstack([np.ones_like(within), within, linear])
        mean += [(by_within, _LOOSE), (within * by_within, _MODERATE)]
    of_both = np.hstack([of_price[1], of_fit[1]]), _MODERATE
    further = np.hstack([of_price[2], of_fit[2], scores, controls, of_control[2]])
    return mean, [*scale, of_both, (further, _SCALE_SPREAD)], [*skew, of_both]


def _dummies(groupings: list[np.ndarray], n_alternatives: int) -> sparse.csr_array:
    """Return a dummy for every level; the penalty settles those that are redundant."""
    blocks = [
        sparse.csr_array(
            (np.ones(len(codes)), (np.arange(len(codes)), codes)),
            shape=(n_alternatives, codes.max() + 1),
        )
        for codes in groupings
    ]
    if not blocks:
        return sparse.csr_array((n_alternatives, 0))
    return sparse.hstack(blocks, "csr")


def _market_means(columns: np.ndarray, markets: Markets) -> np.ndarray:
    return (markets.total(columns) / markets.sizes[:, None])[markets.codes]


def _within_nests(
    log_shares: np.ndarray, nests: np.ndarray, markets: Markets
) -> np.ndarray:
    """Return each product's share of its nest."""
    _, nest = np.unique(markets.codes * (nests.max() + 1) + nests, return_inverse=True)
    shares = np.exp(log_shares) + TINY
    return shares / np.bincount(nest, shares)[nest]


def _is_market(codes: np.ndarray, markets: Markets) -> bool:
    constant = (codes == codes[markets.starts][markets.codes]).all()
    return bool(constant and codes.max() + 1 == markets.n_markets)


def _standardize(columns: np.ndarray) -> np.ndarray:
    """Return the z-scores of the columns that vary."""
    centred = columns - columns.mean(axis=0)
    spread = centred.std(axis=0)
    varies = spread > _CONSTANT * np.abs(columns).max(axis=0)
    return centred[:, varies] / spread[varies]


def _rank_ranges(columns: np.ndarray) -> np.ndarray:
    """Return the shares of each column below, and up to, each value.

    Values that differ only by rounding error are tied.
    """
    steps = np.round(columns / (_CONSTANT * np.ptp(columns, axis=0) + TINY))
    ranges = np.empty((2, *columns.shape))
    for k, column in enumerate(steps.T):
        _, inverse, counts = np.unique(column, return_inverse=True, return_counts=True)
        ends = np.cumsum(counts)
        ranges[:, :, k] = (ends - counts)[inverse], ends[inverse]
    return ranges / len(columns)


def _polynomials(columns: np.ndarray) -> np.ndarray:
    """Return orthonormal Legendre polynomials in the mid-ranks, by degree."""
    values = legendre.legvander(_rank_ranges(columns).sum(axis=0) - 1, _DEGREE)
    return np.moveaxis(values * np.sqrt(2 * np.arange(_DEGREE + 1) + 1), -1, 0)


def _normal_scores(columns: np.ndarray) -> np.ndarray:
    """Return the mean of a standard normal over each value's range of ranks."""
    # E[Z | a < Z < b] = (phi(a) - phi(b)) / (Phi(b) - Phi(a))
    ranges = _rank_ranges(columns)
    below, up_to = ranges
    heights = np.exp(-(special.ndtri(ranges) ** 2) / 2) / np.sqrt(2 * np.pi)
    return (heights[0] - heights[1]) / (up_to - below)
