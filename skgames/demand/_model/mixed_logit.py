"""The random-coefficients logit model, in one stack of markets.

Consumer ``i`` gets ``delta_j + sum_p sigma_p x_jp a_ip`` from product ``j``, plus an
extreme-value shock. Each nonlinear parameter ``sigma_p`` pairs a characteristic
``x_p`` with a trait ``a_p``, which is a node of integration or a demographic. The
plain logit model has one consumer and no such parameter.

The exponential of utility is a product of two factors, of which only the smaller
depends on ``delta``, so the shares at another ``delta`` cost two matrix-vector
products.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from .mixed_jacobian import IterativeJacobian, Overlap
from .odds_jacobian import OddsJacobian
from .stack_shares import Consumers, Pricing, StackShares, safe_utility

_LARGE_MARKET = 20  # products for each term, from which iteration beats factoring


class MixedLogit(StackShares):
    """``exp_utility`` is the exponential of each agent's own utility less ``peak``."""

    def __init__(
        self,
        consumers: Consumers,
        exp_utility: np.ndarray,
        peak: np.ndarray | float,
        delta: np.ndarray,
    ) -> None:
        self.consumers, self.delta = consumers, delta
        self._exp_utility, self._own_peak = exp_utility, peak
        self._peak = delta.max(axis=1, keepdims=True, initial=0.0)
        self._exp_delta = np.exp(np.concatenate([delta - self._peak, -self._peak], 1))
        self._total = self._exp_delta[:, None, :] @ exp_utility
        self._scaled_weights = consumers.weights[:, None, :] / self._total
        self._factor = exp_utility @ self._scaled_weights.mT  # share over exp(delta)
        if consumers.abstaining is not None:
            self._factor[:, -1, 0] += consumers.abstaining / self._exp_delta[:, -1]

    @classmethod
    def build(
        cls, consumers: Consumers, sigma: np.ndarray, delta: np.ndarray
    ) -> "MixedLogit":
        """Evaluate the model."""
        utility = (consumers.x * sigma) @ consumers.traits.mT
        peak: np.ndarray | float = 0.0
        if utility.max() > safe_utility(utility.dtype):
            utility -= (peak := utility.max(axis=1))[:, None]
        return cls(consumers, np.exp(utility, out=utility), peak, delta)

    def at(self, delta: np.ndarray) -> "MixedLogit":
        """Return the shares at other mean utilities."""
        return MixedLogit(self.consumers, self._exp_utility, self._own_peak, delta)

    @cached_property
    def odds(self) -> np.ndarray:
        """The log odds against the outside good."""
        return self.delta + np.log(self._factor[:, :-1, 0] / self._factor[:, -1])

    @cached_property
    def choices(self) -> np.ndarray:
        """Each agent's choice probabilities."""
        choices = self._exp_utility * (1 / self._total)
        choices *= self._exp_delta[:, :, None]
        return choices

    @cached_property
    def buyers(self) -> np.ndarray:
        """Each agent's part among those who choose j."""
        buyers = self._exp_utility * self._scaled_weights
        buyers *= 1 / self._factor
        return buyers

    @cached_property
    def odds_by_delta(self) -> OddsJacobian:
        """The derivative of the log odds."""
        by_agent, exp_delta = self._scaled_weights / self._total, self._exp_delta
        overlap = Overlap(
            self._exp_utility, by_agent, exp_delta[..., None], self._factor
        )
        if not self._is_large:
            return overlap.factored()
        moments = (self._scores * self.consumers.weights[:, None]) @ self._scores.mT
        return IterativeJacobian(overlap, moments, self._among_buyers[2])

    @property
    def inclusive_value(self) -> np.ndarray:
        """Each agent's expected best utility."""
        return np.log(self._total[:, 0]) + self._peak + self._own_peak

    @cached_property
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares in ``sigma``."""
        if not (x := self.consumers.x).shape[2]:
            return x
        traits, mean = self._among_buyers[:2]
        return (x.mT * traits - mean).mT

    def conditions_by_sigma(self, pricing: Pricing) -> np.ndarray:
        """Use that ``log P_ji`` moves by ``slope_j + x_j traits_i - mean_i``."""
        ownership, margins, weighted, net, cross = pricing
        x, traits = self.consumers.x[:, :-1], self.consumers.traits
        if not x.shape[2]:
            return x
        slope, at_stake = self.inverse_slope, weighted * net
        mean = self._mean_feature + (slope.mT @ self.choices[:, :-1]).mT
        found = slope * at_stake.sum(axis=2, keepdims=True) + x * (at_stake @ traits)
        found += margins * (weighted @ mean) - 2 * (at_stake @ mean)
        found -= cross @ (margins * slope)
        # What x_k traits_i adds to the recaptured profit is summed by firm first.
        n_markets, size, n_terms = x.shape
        by_firm = ownership.members[:, None] * (margins * x).mT[:, :, None]
        by_firm = by_firm.reshape(n_markets, -1, size) @ self.choices[:, :-1]
        by_firm *= traits.mT.repeat(ownership.members.shape[1], axis=1)
        by_firm = (weighted @ by_firm.mT).reshape(n_markets, size, n_terms, -1)
        return found - np.vecdot(by_firm, ownership.by_firm[:, :, None])

    def bend_at_fixed_shares(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Average ``(f - m)(f - m)' - Var(f)`` over each alternative's buyers.

        ``f = slope + x traits`` is how utility moves. Its mean ``m`` and its variance
        are over an agent's choices. At fixed shares, ``f - m`` averages to zero.
        """
        x, a = self.consumers.x.mT, self.consumers.traits.mT
        slope = self._slope
        xp, xq, sp, sq = x[:, p], x[:, q], slope[:, p], slope[:, q]
        terms = [slope, xx := xp * xq, xp * sq, xq * sp, ss := sp * sq]
        mean, by_aa, by_ap, by_aq, alone = _at_once(self._over_choices, terms)
        mean += self._mean_feature.mT
        ap, aq, mp, mq = a[:, p], a[:, q], mean[:, p], mean[:, q]
        rest = 2 * mp * mq - ap * (aq * by_aa + by_ap) - aq * by_aq - alone
        terms = [ap * aq, ap * mq, aq * mp, rest]
        by_xx, by_xp, by_xq, alone = _at_once(self._over_buyers, terms)
        return (xx * by_xx - xp * by_xp - xq * by_xq + alone - ss).mT

    def curvature_at_fixed_shares(self, weights: np.ndarray) -> np.ndarray:
        """Sum ``bend_at_fixed_shares`` with these weights, without forming it."""
        x, traits = self.consumers.x.mT, self.consumers.traits.mT
        r, n_terms, slope = self._centred(weights), x.shape[1], self._slope
        mean = self._mean_feature.mT + self._over_choices(slope)
        by_agent = np.concatenate([x, slope], axis=1) @ r
        weighted = traits * by_agent[:, :n_terms] + by_agent[:, n_terms:]
        by_row = (r @ np.concatenate([traits, np.ones_like(self._total)], 1).mT).mT
        moved = x * by_row[:, :-1] + slope * by_row[:, -1:] / 2
        half = (slope @ moved.mT - weighted @ mean.mT).sum(axis=0)
        return half + half.T + self._feature_moments(r)

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``."""
        x, traits = self.consumers.x, self.consumers.traits
        if not x.shape[2]:
            return self._logit_hessian(weights, curvature), x[:, :-1], np.empty((0, 0))
        outer, r = (curvature - weights)[:, :, None], self._centred(weights)
        inside, choices = r[:, :-1], self.choices[:, :-1]
        cross = inside @ choices.mT
        blocks = self.by_delta.mT @ (outer * self.by_delta) - cross - cross.mT
        np.einsum("tjj->tj", blocks)[...] += inside.sum(axis=2)
        mean, weighted = self._mean_feature, traits * (r.mT @ x)
        border = x[:, :-1] * (inside @ traits) - inside @ mean - choices @ weighted
        border += self.by_delta.mT @ (outer * self.by_sigma)
        corner = self.by_sigma.mT @ (outer * self.by_sigma)
        corner -= weighted.mT @ mean + mean.mT @ weighted
        return blocks, border, corner.sum(axis=0) + self._feature_moments(r)

    def _centred(self, weights: np.ndarray) -> np.ndarray:
        """Return the ``r`` of the shares' curvature ``sum_ij r_ji (f_ji - m_i)^2``.

        ``f_ji`` is the gradient of utility, and ``m_i`` its mean under agent i's
        choices.
        """
        on_buyers = weights[:, None] / self._factor.mT
        bought = on_buyers @ self._exp_utility * self._scaled_weights
        by_row = np.concatenate([on_buyers, self._exp_delta[:, None]], axis=1)
        by_agent = np.concatenate([self._scaled_weights, -bought / self._total], axis=1)
        r = by_row.mT @ by_agent
        r *= self._exp_utility
        return r

    def _feature_moments(self, r: np.ndarray) -> np.ndarray:
        """Return ``sum_ij r_ji f_ji f_ji'`` for the gradient in ``sigma``."""
        x, traits = self.consumers.x.mT, self.consumers.traits.mT
        p, q = np.nonzero(np.tri(x.shape[1]))
        sums = np.vecdot((x[:, p] * x[:, q]) @ r, traits[:, p] * traits[:, q])
        found = np.empty((x.shape[1], x.shape[1]))
        found[p, q] = found[q, p] = sums.sum(axis=0)
        return found

    def _over_buyers(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ buyers.mT``, without forming ``buyers``."""
        sums = self._exp_utility @ (values * self._scaled_weights).mT
        return sums.mT / self._factor.mT

    def _over_choices(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ choices``, without forming ``choices``."""
        return (values * self._exp_delta[:, None]) @ self._exp_utility / self._total

    def _logit_hessian(self, weights: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Use that, in the logit model, all log shares of a market curve alike."""
        shares = self.choices[:, :-1]
        scaled = weights.sum(axis=1)[:, None, None] * shares
        blocks = scaled * shares.mT
        np.einsum("tjj->tj", blocks)[...] -= scaled[:, :, 0]
        if curvature.any():
            blocks += self.by_delta.mT @ (curvature[:, :, None] * self.by_delta)
        return blocks

    @property
    def _slope(self) -> np.ndarray:
        """``inverse_slope`` with the outside good, of shape (T, n_terms, J + 1)."""
        slope = np.zeros_like(self.consumers.x.mT)
        slope[:, :, :-1] = self.inverse_slope.mT
        return slope

    @cached_property
    def _mean_feature(self) -> np.ndarray:
        traits = self.consumers.traits
        return traits * self._scores[:, : traits.shape[2]].mT

    @cached_property
    def _scores(self) -> np.ndarray:
        """Each agent's mean ``x``; in a large market, of all the ``powers``."""
        x = self.consumers.powers if self._is_large else self.consumers.x.mT
        return self._over_choices(x)

    @cached_property
    def _among_buyers(self) -> list[np.ndarray]:
        """The buyers' means of the traits, of ``_mean_feature`` and of the scores."""
        terms = [self.consumers.traits.mT, self._mean_feature.mT, self._scores]
        return _at_once(self._over_buyers, terms if self._is_large else terms[:2])

    @property
    def _is_large(self) -> bool:
        _, size, n_terms = self.consumers.x.shape
        return n_terms > 0 and size > _LARGE_MARKET * (n_terms + 1)


def _at_once(
    average: Callable[[np.ndarray], np.ndarray], terms: list[np.ndarray]
) -> list[np.ndarray]:
    """Average several terms in a single pass over all rows and agents."""
    means = average(np.concatenate(terms, axis=1))
    ends = accumulate((term.shape[1] for term in terms), initial=0)
    return [means[:, start:stop] for start, stop in pairwise(ends)]
