"""The random-coefficients logit model, in one stack of markets.

Consumer ``i`` gets ``delta_j + sum_p sigma_p x_jp a_ip`` from product ``j``, plus an
extreme-value shock. Each nonlinear parameter ``sigma_p`` pairs a characteristic
``x_p`` with a trait ``a_p``, which is a node of integration or a demographic. The
plain logit model has one consumer and no such parameter.

The exponential of utility is a product of two factors, of which only the smaller
depends on ``delta``, so the shares at another ``delta`` cost two matrix-vector
products.

In the derivatives, ``f_ji`` is the gradient of agent i's utility from ``j``, and
``m_i`` its mean over that agent's choices, so ``log P_ji`` has the gradient
``f_ji - m_i``. In ``sigma_p``, ``f_ji`` is ``x_jp a_ip``. At fixed shares it gains
``slope_jp``, the change in ``delta_j`` that ``inverse_slope`` gives.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .accuracy import Accuracy
from .consumers import Consumers
from .markets import diagonal_view
from .mixed_jacobian import IterativeJacobian, Overlap
from .odds_jacobian import OddsJacobian
from .stack_shares import Pricing, StackShares, safe_utility

# Speed only: the products for each term from which iteration beats factoring.
_LARGE_MARKET = 20


class _SecondChoices(NamedTuple):
    """Without ``j``, every other probability grows by the factor ``1 / (1 - P_j)``."""

    masks: list[np.ndarray]
    gains: list[np.ndarray]


class MixedLogit(StackShares):
    """``exp_utility`` is the exponential of each agent's own utility less ``peak``."""

    has_second_derivatives = True

    def __init__(
        self,
        consumers: Consumers,
        exp_utility: np.ndarray,
        peak: np.ndarray | float,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> None:
        self.consumers = consumers
        self.delta = delta
        self.accuracy = accuracy
        self._exp_utility = exp_utility
        self._own_peak = peak

        # exp(delta), relative to each market's best alternative: (T, J + 1).
        self._peak = delta.max(axis=1, keepdims=True, initial=0.0)
        self._exp_delta = np.exp(np.concatenate([delta - self._peak, -self._peak], 1))

        # P_ji = exp_delta_j exp_utility_ji / total_i, and s_j = exp_delta_j factor_j.
        self._total = self._exp_delta[:, None, :] @ exp_utility
        self._scaled_weights = consumers.weights[:, None, :] / self._total
        self._factor = exp_utility @ self._scaled_weights.mT
        if consumers.abstaining is not None:
            self._factor[:, -1, 0] += consumers.abstaining / self._exp_delta[:, -1]

    @classmethod
    def build(
        cls,
        consumers: Consumers,
        sigma: np.ndarray,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> "MixedLogit":
        """Evaluate the model."""
        if not len(sigma):  # the plain logit model
            ones = np.ones((*consumers.x.shape[:2], 1))
            return cls(consumers, ones, 0.0, delta, accuracy)
        utility = consumers.combine(consumers.x * consumers.loadings(sigma))

        # Measure from each agent's best alternative only if an overflow threatens.
        peak: np.ndarray | float = 0.0
        if utility.max() > safe_utility(utility.dtype):
            best = utility.max(axis=1)
            utility -= best[:, None]
            peak = best
        return cls(consumers, np.exp(utility, out=utility), peak, delta, accuracy)

    def at(self, delta: np.ndarray) -> "MixedLogit":
        """Return the shares at other mean utilities."""
        return MixedLogit(
            self.consumers, self._exp_utility, self._own_peak, delta, self.accuracy
        )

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
        overlap = Overlap(
            exp_utility=self._exp_utility,
            by_agent=self._scaled_weights / self._total,
            exp_delta=self._exp_delta[..., None],
            factor=self._factor,
        )
        if not self._is_large:
            return overlap.factored()
        weighted_scores = self._scores * self.consumers.weights[:, None]
        second_moments = weighted_scores @ self._scores.mT
        _, _, score_means = self._means_among_buyers
        return IterativeJacobian(overlap, second_moments, score_means)

    @property
    def inclusive_value(self) -> np.ndarray:
        """Each agent's expected best utility."""
        return np.log(self._total[:, 0]) + self._peak + self._own_peak

    @cached_property
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares: the buyers' mean of ``x_j a_i - m_i``."""
        x = self.consumers.x
        if not x.shape[2]:
            return x
        traits, mean = self._means_among_buyers[:2]
        return (x.mT * traits - mean).mT

    def conditions_by_sigma(self, pricing: Pricing) -> np.ndarray:
        """Follow each parameter through the buyers, and through the recaptured profit.

        With ``net_ji = margin_j - sum_k O_jk P_ki margin_k``, the derivative is

            sum_i weighted_ji net_ji (f_ji - m_i)
            - sum_i weighted_ji sum_k O_jk P_ki margin_k (f_ki - m_i).
        """
        ownership, margins, weighted, net, cross = pricing
        x = self.consumers.x[:, :-1]
        if not x.shape[2]:
            return x
        traits = self.consumers.traits
        choices = self.choices[:, :-1]
        slope = self.inverse_slope
        mean = self._mean_at_fixed_shares
        at_stake = weighted * net

        # The terms in f_ji.
        derivative = slope * at_stake.sum(axis=2, keepdims=True)
        derivative += x * (at_stake @ traits)

        # The terms in m_i, where the recaptured profit is margin_j - net_ji.
        derivative += margins * (weighted @ mean) - 2 * (at_stake @ mean)

        # The terms in f_ki: first slope_k, then x_k a_i, which is summed by firm.
        derivative -= cross @ (margins * slope)
        n_markets, size, n_terms = x.shape
        n_firms = ownership.members.shape[1]
        owned = ownership.members[:, None] * (margins * x).mT[:, :, None]
        by_agent = owned.reshape(n_markets, n_terms * n_firms, size) @ choices
        by_agent *= traits.mT.repeat(n_firms, axis=1)
        by_firm = (weighted @ by_agent.mT).reshape(n_markets, size, n_terms, n_firms)
        return derivative - np.vecdot(by_firm, ownership.by_firm[:, :, None])

    @cached_property
    def second_choices(self) -> _SecondChoices:
        """The gain is ``P_j / (1 - P_j)``, for every other alternative."""
        choices = self.choices
        is_other = 1 - np.eye(choices.shape[1], dtype=choices.dtype)[None]

        # 1 - P_j is summed over the others, so that nothing cancels.
        rest = is_other @ choices
        least = np.sqrt(np.finfo(rest.dtype).tiny)
        return _SecondChoices([is_other], [choices / np.maximum(rest, least)])

    def survey_slopes(self, sensitivities: Iterable[np.ndarray]) -> np.ndarray:
        """Sum ``slope_j + x_j a_i - m_i``, weighted by the sensitivities to log P."""
        x = self.consumers.x
        slope = self._slope.mT
        mean = self._mean_at_fixed_shares
        rows = []
        for weights, *to_gains in sensitivities:
            if to_gains:  # A gain P / (1 - P) moves by gain (1 + gain) d log P.
                (gain,) = self.second_choices.gains
                weights = weights + to_gains[0] * gain * (1 + gain)
            by_row = x * (weights @ self.consumers.traits)
            by_row += slope * weights.sum(axis=2, keepdims=True)
            by_agent = weights.sum(axis=1, keepdims=True) @ mean
            rows.append(by_row.sum(axis=(0, 1)) - by_agent.sum(axis=(0, 1)))
        return np.array(rows)

    def second_derivatives(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Average ``(f_p - m_p)(f_q - m_q) - Cov(f_p, f_q)`` over the buyers.

        The covariance is over an agent's choices. At fixed shares ``f - m`` averages to
        zero among the buyers, so ``x a - m`` averages to ``-slope``, which leaves

            E[(x_p a_p - m_p)(x_q a_q - m_q) - Cov(f_p, f_q)] - slope_p slope_q.
        """
        x = self.consumers.x.mT
        traits = self.consumers.traits.mT
        slope = self._slope
        x_p = x[:, p]
        x_q = x[:, q]
        a_p = traits[:, p]
        a_q = traits[:, q]
        x_x = x_p * x_q
        slope_slope = slope[:, p] * slope[:, q]

        # Each agent's m, and mean of f_p f_q, over the choices.
        mean_slope, on_a_a, on_a_p, on_a_q, on_one = _average_together(
            self._over_choices,
            [slope, x_x, x_p * slope[:, q], x_q * slope[:, p], slope_slope],
        )
        mean = mean_slope + self._mean_gradient.mT
        mean_f_f = a_p * (a_q * on_a_a + on_a_p) + a_q * on_a_q + on_one

        # Expand the product in x, and average each factor of x over the buyers.
        m_p = mean[:, p]
        m_q = mean[:, q]
        on_x_x, on_x_p, on_x_q, on_one = _average_together(
            self._over_buyers,
            [a_p * a_q, a_p * m_q, a_q * m_p, 2 * m_p * m_q - mean_f_f],
        )
        return (x_x * on_x_x - x_p * on_x_p - x_q * on_x_q + on_one - slope_slope).mT

    def curvature_at_fixed_shares(self, weights: np.ndarray) -> np.ndarray:
        """Sum ``second_derivatives`` with these weights, without forming them.

        With ``g`` the ``utility_gradient``, the sum is ``sum_ji g_ji (f_ji - m_i)
        (f_ji - m_i)'``. Each agent's ``g`` sums to zero, so ``m_i m_i'`` drops out.
        """
        x = self.consumers.x.mT
        traits = self.consumers.traits.mT
        n_terms = x.shape[1]
        slope = self._slope
        gradient = self.utility_gradient(weights)

        # For the terms in f m': each agent's m, and sum_j g_ji f_ji.
        mean = self._mean_at_fixed_shares.mT
        by_agent = np.concatenate([x, slope], axis=1) @ gradient
        weighted_f = traits * by_agent[:, :n_terms] + by_agent[:, n_terms:]

        # For the terms of f f' that hold a slope: sum_i g_ji (x_j a_i + slope_j / 2).
        traits_and_ones = np.concatenate([traits, np.ones_like(self._total)], axis=1)
        by_row = (gradient @ traits_and_ones.mT).mT
        beside_slope = x * by_row[:, :-1] + slope * by_row[:, -1:] / 2

        half = (slope @ beside_slope.mT - weighted_f @ mean.mT).sum(axis=0)
        return half + half.T + self._gradient_moments(gradient)

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``.

        It is ``sum_ji g_ji (f_ji - m_i)(f_ji - m_i)'``, with ``g`` the
        ``utility_gradient``, plus the outer products of the log shares' gradients
        times ``curvature - weights``. In ``delta_k``, ``f_ji`` is ``[j = k]``.
        """
        x = self.consumers.x
        traits = self.consumers.traits
        if not x.shape[2]:
            return self._logit_hessian(weights, curvature), x[:, :-1], np.empty((0, 0))
        outer = (curvature - weights)[:, :, None]
        gradient = self.utility_gradient(weights)
        inside = gradient[:, :-1]
        choices = self.choices[:, :-1]

        # Twice in delta.
        cross = inside @ choices.mT
        blocks = self.by_delta.mT @ (outer * self.by_delta) - cross - cross.mT
        diagonal_view(blocks)[...] += inside.sum(axis=2)

        # In delta and sigma.
        mean = self._mean_gradient
        weighted_f = traits * (gradient.mT @ x)
        border = x[:, :-1] * (inside @ traits) - inside @ mean - choices @ weighted_f
        border += self.by_delta.mT @ (outer * self.by_sigma)

        # Twice in sigma.
        corner = self.by_sigma.mT @ (outer * self.by_sigma)
        corner -= weighted_f.mT @ mean + mean.mT @ weighted_f
        return blocks, border, corner.sum(axis=0) + self._gradient_moments(gradient)

    def utility_gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return ``r_ji - P_ji sum_k r_ki``, where ``r_ji = weights_j buyers_ji``."""
        on_buyers = weights[:, None] / self._factor.mT
        total_r = on_buyers @ self._exp_utility * self._scaled_weights

        # Both terms are exp_utility times a product of a row's and an agent's factor.
        by_row = np.concatenate([on_buyers, self._exp_delta[:, None]], axis=1)
        by_agent = np.concatenate([self._scaled_weights, -total_r / self._total], 1)
        gradient = by_row.mT @ by_agent
        gradient *= self._exp_utility
        return gradient

    def _gradient_moments(self, weights: np.ndarray) -> np.ndarray:
        """Return ``sum_ji weights_ji (x_j a_i)(x_j a_i)'``."""
        x = self.consumers.x.mT
        traits = self.consumers.traits.mT
        n_terms = x.shape[1]
        p, q = np.nonzero(np.tri(n_terms))
        sums = np.vecdot((x[:, p] * x[:, q]) @ weights, traits[:, p] * traits[:, q])
        moments = np.empty((n_terms, n_terms))
        moments[p, q] = moments[q, p] = sums.sum(axis=0)
        return moments

    def _over_buyers(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ buyers.mT``, without forming ``buyers``."""
        sums = self._exp_utility @ (values * self._scaled_weights).mT
        return sums.mT / self._factor.mT

    def _over_choices(self, values: np.ndarray) -> np.ndarray:
        """Return ``values @ choices``, without forming ``choices``."""
        return (values * self._exp_delta[:, None]) @ self._exp_utility / self._total

    def _logit_hessian(self, weights: np.ndarray, curvature: np.ndarray) -> np.ndarray:
        """Use that each log share of a logit has the Hessian ``s s' - diag(s)``."""
        shares = self.choices[:, :-1]
        scaled = weights.sum(axis=1)[:, None, None] * shares
        blocks = scaled * shares.mT
        diagonal_view(blocks)[...] -= scaled[:, :, 0]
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
    def _mean_gradient(self) -> np.ndarray:
        """``m_i`` at a fixed ``delta``, of shape (T, I, n_terms)."""
        traits = self.consumers.traits
        mean_x = self._scores[:, : traits.shape[2]].mT
        return traits * mean_x

    @cached_property
    def _mean_at_fixed_shares(self) -> np.ndarray:
        """``m_i`` with ``delta`` holding the shares fixed, of shape (T, I, n_terms)."""
        return self._mean_gradient + self._over_choices(self._slope).mT

    @cached_property
    def _scores(self) -> np.ndarray:
        """Each agent's mean ``x``; in a large market, of all the ``powers``."""
        x = self.consumers.powers if self._is_large else self.consumers.x.mT
        return self._over_choices(x)

    @cached_property
    def _means_among_buyers(self) -> list[np.ndarray]:
        """Of the traits, ``_mean_gradient`` and, in a large market, the scores."""
        terms = [self.consumers.traits.mT, self._mean_gradient.mT]
        if self._is_large:
            terms.append(self._scores)
        return _average_together(self._over_buyers, terms)

    @property
    def _is_large(self) -> bool:
        _, size, n_terms = self.consumers.x.shape
        return n_terms > 0 and size > _LARGE_MARKET * (n_terms + 1)


def _average_together(
    average: Callable[[np.ndarray], np.ndarray], terms: list[np.ndarray]
) -> list[np.ndarray]:
    """Average several terms in a single pass over all rows and agents."""
    means = average(np.concatenate(terms, axis=1))
    ends = accumulate((term.shape[1] for term in terms), initial=0)
    return [means[:, start:stop] for start, stop in pairwise(ends)]
