"""The nested logit model, with or without random coefficients, in one stack of markets.

With ``V_ji`` as in the mixed logit model and ``k = 1 / (1 - rho)``, agent ``i`` chooses
within nest ``h`` by a logit of ``k V_ji``, with the probabilities ``c_ji``, and among
nests by a logit of ``I_hi = log(sum_j exp(k V_ji)) / k`` (Berry, 1994). The outside
good is a nest of its own, and ``rho`` is the last nonlinear parameter. In a direction
``(dV, drho)``, with ``H`` the entropy of a nest,

    d log c_j = k (dV_j - sum_h c dV) + k (log c_j + H_h) drho,
    dI_h = sum_h c dV - H_h drho.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .accuracy import Accuracy
from .consumers import Consumers
from .markets import diagonal_view
from .nests import Nests
from .odds_jacobian import FactoredJacobian, least_share
from .ownership import Ownership
from .stack_shares import Pricing, StackShares, safe_utility, sum_over_agents


class _Change(NamedTuple):
    """How each agent's log probabilities move along one nonlinear parameter."""

    within: np.ndarray  # (T, J + 1, I): of the products within their nests
    between: np.ndarray  # (T, H, I): of the nests
    scale: float  # the change in k


class _Tastes(NamedTuple):
    """The agents' own part of utility, as far as it does not depend on ``delta``.

    It is ``(1 - rho) relative + log(exp_nests) + peak``, split so that no exponential
    overflows.
    """

    rho: float
    relative: np.ndarray  # (T, J + 1, I)
    exp_relative: np.ndarray
    exp_nests: np.ndarray | float  # (T, H, I)
    peak: np.ndarray | float  # (T, 1, I)


class NestedLogit(StackShares):
    """As in the mixed logit model, ``delta`` enters through small factors only.

    These are ``exp_delta``, relative to the best of the nest, and ``nest_delta``, for
    the best of each nest relative to the best of all.
    """

    has_second_derivatives = True

    def __init__(
        self,
        consumers: Consumers,
        nests: Nests,
        tastes: _Tastes,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> None:
        self.consumers = consumers
        self.nests = nests
        self.delta = delta
        self.accuracy = accuracy
        self._tastes = tastes
        rho = tastes.rho
        self.scale = 1 / (1 - rho) if rho < 1 else np.nan

        # The two factors that hold delta.
        utility = np.zeros((len(delta), delta.shape[1] + 1, 1), delta.dtype)
        utility[:, :-1, 0] = delta
        best = nests.largest(utility)
        self._peak = best.max(axis=1, keepdims=True)
        self._nest_delta = np.exp(best - self._peak)
        self._best = nests.spread(best)
        self._log_delta = self.scale * (utility - self._best)
        self._exp_delta = np.exp(self._log_delta)

        # The denominators of the logits within nests, and of that among them.
        self._sums = nests.sums(tastes.exp_relative * self._exp_delta)
        self._sums += nests.empty  # an empty nest divides by one
        self._log_sums = np.log(self._sums)
        exp_inclusive = np.exp((1 - rho) * self._log_sums) * tastes.exp_nests
        self._total = self._nest_delta.mT @ exp_inclusive

        # P_ji = exp_relative_ji exp_delta_j nest_delta_h per_agent_hi, and so
        # s_j = exp_delta_j nest_delta_h factor_j.
        self._per_agent = exp_inclusive / (self._total * self._sums)
        self._weighted = self._per_agent * consumers.weights[:, None]
        by_row = nests.spread(self._weighted)
        self._factor = sum_over_agents(by_row, tastes.exp_relative)[..., None]
        if consumers.abstaining is not None:
            self._factor[:, -1, 0] += consumers.abstaining * np.exp(self._peak[:, 0, 0])

    @classmethod
    def build(
        cls,
        consumers: Consumers,
        nests: Nests,
        sigma: np.ndarray,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> "NestedLogit":
        """Evaluate the model."""
        rho = float(sigma[-1])
        loadings = consumers.loadings(sigma)
        relative = consumers.combine(consumers.x * (loadings / (1 - rho)))

        # Measure from the best of each nest only if an overflow threatens.
        exp_nests = 1.0
        peak = 0.0
        if max(relative.max(), -relative.min()) > safe_utility(relative.dtype):
            best = nests.largest(relative)
            relative -= nests.spread(best)
            peak = (1 - rho) * best.max(axis=1, keepdims=True)
            exp_nests = np.exp((1 - rho) * best - peak)
        tastes = _Tastes(rho, relative, np.exp(relative), exp_nests, peak)
        return cls(consumers, nests, tastes, delta, accuracy)

    def at(self, delta: np.ndarray) -> "NestedLogit":
        """Return the shares at other mean utilities."""
        return NestedLogit(
            self.consumers, self.nests, self._tastes, delta, self.accuracy
        )

    @cached_property
    def odds(self) -> np.ndarray:
        """The log odds against the outside good."""
        log_shares = (self._log_delta + self._best + np.log(self._factor))[:, :, 0]
        return log_shares[:, :-1] - log_shares[:, -1:]

    @cached_property
    def within(self) -> np.ndarray:
        """Each agent's choice probabilities within nests."""
        return self._product(self._exp_delta, 1 / self._sums)

    @cached_property
    def choices(self) -> np.ndarray:
        """Each agent's choice probabilities."""
        return self._product(self._exp_delta, self._nest_delta * self._per_agent)

    @cached_property
    def buyers(self) -> np.ndarray:
        """Each agent's part among those who choose j."""
        return self._product(1 / self._factor, self._weighted)

    @property
    def inclusive_value(self) -> np.ndarray:
        """Each agent's expected best utility."""
        return (np.log(self._total) + self._peak + self._tastes.peak)[:, 0]

    @cached_property
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares in ``sigma``, and in ``rho``."""
        columns = [
            sum_over_agents(self.buyers, self._of_choices(change))
            for change in self._changes
        ]
        return np.stack(columns, axis=2)

    @cached_property
    def odds_by_delta(self) -> FactoredJacobian:
        """The derivative of the log odds.

        The overlaps are ``sum_i w_i P_ji P_ki``, and within a nest also ``(k - 1) sum_i
        w_i P_ji c_ki``.
        """
        nests = self.nests

        # Raise tiny shares to the floor. A tiny nest is raised whole, to keep its c.
        least = least_share(self.delta.dtype)
        totals = nests.sums(self._exp_delta * self._factor) + nests.empty
        least_row = least * nests.spread(totals) / self._factor
        exp_delta = np.maximum(self._exp_delta, least_row)
        nest_delta = np.maximum(self._nest_delta, least / totals)

        # w P, P and (k - 1) c at the raised shares.
        by_row = self._tastes.exp_relative * exp_delta
        bought = by_row * nests.spread(nest_delta * self._weighted)
        choices = by_row * nests.spread(nest_delta * self._per_agent)
        within = by_row * nests.spread((self.scale - 1) / self._sums)

        overlap = bought @ within.mT
        overlap *= nests.same
        overlap += bought @ choices.mT
        shares = exp_delta * self._factor * nests.spread(nest_delta)
        return FactoredJacobian(overlap, shares)

    def cross(self, left: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Add the substitution within nests: ``K_jk = P_k + (k - 1) [same] c_k``."""
        within = self.within[:, :-1]
        if slopes is not None:
            within = within * slopes
        nested = self.nests.same[:, : left.shape[1], :-1] * (left @ within.mT)
        return super().cross(left, slopes) + (self.scale - 1) * nested

    def recaptured(self, ownership: Ownership, margins: np.ndarray) -> np.ndarray:
        """Add the profit recaptured within nests to that of the logit model."""
        siblings = ownership.matrix * self.nests.same[:, :-1, :-1]
        nested = siblings @ (self.within[:, :-1] * margins)
        return super().recaptured(ownership, margins) + (self.scale - 1) * nested

    def conditions_by_sigma(self, pricing: Pricing) -> np.ndarray:
        """Follow each parameter through the buyers, the scale and the recapture."""
        ownership, margins, weighted, net, _ = pricing
        siblings = ownership.matrix * self.nests.same[:, :-1, :-1]
        derivative = np.empty_like(self.inverse_slope)
        for p, change in enumerate(self._at_fixed_shares()):
            # The changes in P and in (k - 1) c.
            d_log_choices = self._of_choices(change)
            d_choices = self.choices * d_log_choices
            d_nested = ((self.scale - 1) * change.within + change.scale) * self.within

            # The product rule on buyers * net, with net = k margin - recaptured.
            moved = net * d_log_choices[:, :-1] + change.scale * margins
            moved -= ownership @ (d_choices[:, :-1] * margins)
            moved -= siblings @ (d_nested[:, :-1] * margins)
            derivative[:, :, p] = sum_over_agents(weighted, moved)
        return derivative

    def utility_gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return ``k r - (k - 1) c r_nest - P r_all``, for the weighted buyers r."""
        r = weights[:, :, None] * self.buyers
        gradient = self.scale * r - self.choices * r.sum(axis=1, keepdims=True)
        gradient -= (self.scale - 1) * self.within * self.nests.total(r)
        return gradient

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``.

        Apart from outer products of the shares' gradients, it is the Hessian of
        ``sum_ji r_ji P_ji / P_ji(here)``, whose gradient ``g`` is ``utility_gradient``.
        """
        scale = self.scale
        within = self.within
        choices = self.choices
        outer = (curvature - weights)[:, :, None]
        r = weights[:, :, None] * self.buyers
        r_nest = self.nests.total(r)
        r_all = r.sum(axis=1, keepdims=True)
        gradient = self.utility_gradient(weights)

        # Twice in delta: k diag(g) + A + A', where A has a part within nests.
        inner = within * ((2 * scale - 1) * r_nest) + choices * r_all - 2 * scale * r
        half = (scale - 1) / 2 * self.nests.same * (inner @ within.mT)
        half -= gradient @ choices.mT
        blocks = (half + half.mT)[:, :-1, :-1]
        diagonal_view(blocks)[...] += scale * gradient[:, :-1].sum(axis=2)
        blocks += self.by_delta.mT @ (outer * self.by_delta)

        # Each parameter's column comes from the change in g along that parameter.
        border = self.by_delta.mT @ (outer * self.by_sigma)
        corner = (self.by_sigma.mT @ (outer * self.by_sigma)).sum(axis=0)
        own = np.empty_like(corner)
        for p, change in enumerate(self._changes):
            d_log_choices = self._of_choices(change)
            d_r = r * d_log_choices
            in_nest = self.nests.total(d_r) + r_nest * change.within
            overall = d_r.sum(axis=1, keepdims=True) + r_all * d_log_choices
            d_gradient = scale * d_r - (scale - 1) * within * in_nest
            d_gradient -= choices * overall
            d_gradient += change.scale * (r - within * r_nest)
            border[:, :, p] += d_gradient[:, :-1].sum(axis=2)
            by_term = self.consumers.x * (d_gradient @ self.consumers.traits)
            own[:-1, p] = by_term.sum(axis=(0, 1))

        # The row of rho follows by symmetry, but for its diagonal entry.
        own[-1, :-1] = own[:-1, -1]
        own[-1, -1] = np.vdot(r, self._rho_curvature())
        return blocks, border, corner + own

    def second_derivatives(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Average ``d log P_a d log P_b + d2 log P_ab`` over the buyers.

        With ``u`` the change in ``log c``, ``v`` that in the log probability of the
        nest, and ``C_h = sum_h c u_a u_b / k``,

            d2 log P_ab = (dk_a u_b + dk_b u_a) / k - (k - 1) C_h
                          - sum_h P_h (C_h + v_a v_b).
        """
        nests = self.nests
        changes = self._at_fixed_shares()
        d_log_choices = [self._of_choices(change) for change in changes]
        mean_within = [sum_over_agents(self.buyers, c.within) for c in changes]
        columns = []
        for a, b in zip(p, q, strict=True):
            one = changes[a]
            other = changes[b]

            # The terms that a whole nest has in common.
            in_nest = nests.sums(self.within * one.within * other.within) / self.scale
            by_nest = self._nest_choices * (in_nest + one.between * other.between)
            common = (self.scale - 1) * in_nest + by_nest.sum(axis=1, keepdims=True)

            by_agent = d_log_choices[a] * d_log_choices[b] - nests.spread(common)
            by_scale = one.scale * mean_within[b] + other.scale * mean_within[a]
            column = sum_over_agents(self.buyers, by_agent) + by_scale / self.scale
            columns.append(column)
        return np.stack(columns, axis=2)

    def curvature_at_fixed_shares(self, weights: np.ndarray) -> np.ndarray:
        """Sum ``second_derivatives`` with these weights, without forming them."""
        r = weights[:, :, None] * self.buyers
        r_nest = self.nests.sums(r)
        changes = self._at_fixed_shares()

        # Collect the coefficients of u_a u_b and of v_a v_b in that sum.
        expected = self._nest_choices * r_nest.sum(axis=1, keepdims=True)
        on_covariance = ((self.scale - 1) * r_nest + expected) / self.scale
        on_within = r - self.within * self.nests.spread(on_covariance)
        on_between = r_nest - expected

        # Half of the symmetric matrix also takes the terms in u_a v_b and u_a dk_b.
        half = np.empty((len(changes), len(changes)))
        for a, one in enumerate(changes):
            r_u = self.nests.sums(r * one.within)
            by_row = on_within * one.within
            by_nest = on_between * one.between + 2 * r_u
            by_scale = r_u.sum() / self.scale
            for b, other in enumerate(changes):
                both = np.vdot(by_row, other.within) + np.vdot(by_nest, other.between)
                half[a, b] = both / 2 + by_scale * other.scale
        return half + half.T

    def _rho_curvature(self) -> np.ndarray:
        """Return the second derivative of ``P`` in ``rho``, divided by ``P``."""
        scale = self.scale
        change = self._changes[-1]
        first = self._of_choices(change)

        # log c + H, whose mean in a nest is zero; then H, and the variance of log c.
        centred = change.within / scale
        log_within = self._tastes.relative + self._log_delta
        entropy = centred - log_within + self.nests.spread(self._log_sums)
        variance = self.nests.total(self.within * centred**2)

        # The second derivative of log P: the nest's part, and that of all nests.
        second = 2 * scale**2 * centred + scale * (1 - scale) * variance
        common = self.choices * (first * entropy - scale * variance)
        return first**2 + second + common.sum(axis=1, keepdims=True)

    @cached_property
    def _changes(self) -> list[_Change]:
        """The changes along each parameter, at a fixed ``delta``."""
        n_terms = self.consumers.x.shape[2]
        changes = [self._along(self.consumers.term(p)) for p in range(n_terms)]

        # Within a nest, rho acts as a change in utility by k V.
        scaled_utility = self._tastes.relative + self._log_delta
        return [*changes, self._along(scaled_utility, is_rho=True)]

    def _at_fixed_shares(self) -> list[_Change]:
        """Return the changes with ``delta`` holding the shares fixed."""
        changes = []
        slope = np.zeros_like(self._log_delta)
        for p, direct in enumerate(self._changes):
            slope[:, :-1, 0] = self.inverse_slope[:, :, p]
            through_delta = self._along(slope)
            within = direct.within + through_delta.within
            between = direct.between + through_delta.between
            changes.append(_Change(within, between, direct.scale))
        return changes

    def _along(self, utility: np.ndarray, is_rho: bool = False) -> _Change:
        """Apply the module's formulas to a change in utility, and in ``rho`` too."""
        inclusive = self.nests.sums(self.within * utility)
        within = self.scale * (utility - self.nests.spread(inclusive))
        if is_rho:
            inclusive -= self._log_sums
        overall = np.einsum("thi,thi->ti", self._nest_choices, inclusive)
        inclusive -= overall[:, None]
        return _Change(within, inclusive, self.scale**2 if is_rho else 0.0)

    def _of_choices(self, change: _Change) -> np.ndarray:
        """Return the change in ``log P``: that within the nest, plus the nest's."""
        return change.within + self.nests.spread(change.between)

    @cached_property
    def _nest_choices(self) -> np.ndarray:
        """Each agent's probability of choosing each nest, of shape (T, H, I)."""
        return self._nest_delta * self._per_agent * self._sums

    def _product(self, by_row: np.ndarray, by_nest: np.ndarray) -> np.ndarray:
        """Return ``exp_relative_ji by_row_j by_nest_hi``."""
        product = self.nests.spread(by_nest)
        product *= self._tastes.exp_relative
        product *= by_row
        return product
