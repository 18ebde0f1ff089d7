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

from .odds_jacobian import FactoredJacobian, least_share
from .stack_shares import Consumers, Ownership, Pricing, StackShares, safe_utility


class Nests:
    """The nests of a stack's alternatives. Each market numbers its own, up to H."""

    def __init__(self, labels: np.ndarray) -> None:
        """Number the nests, given the products' ``labels`` of shape (T, J)."""
        labels = np.concatenate([labels + 1, 0 * labels[:, :1]], axis=1)
        same = labels[:, :, None] == labels[:, None, :]
        self.same = same.astype("f")  # (T, J + 1, J + 1): one where two share a nest
        leader = same.argmax(axis=2)
        counts = np.cumsum(leader == np.arange(labels.shape[1]), axis=1)
        self._shape = n_markets, n_nests = len(labels), counts.max()
        self.empty = (np.arange(n_nests) >= counts[:, -1:])[..., None]  # (T, H, 1)
        codes = np.take_along_axis(counts, leader, axis=1) - 1
        self._index = codes + n_nests * np.arange(n_markets)[:, None]
        self._members = (codes[:, None] == np.arange(n_nests)[:, None]).astype("f")

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values`` (T, J + 1, I) by nest, to the shape (T, H, I)."""
        return self._members @ values

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of ``values`` (T, J + 1, I) by nest; -inf if empty."""
        width = values.shape[2]
        found = np.full((*self._shape, width), -np.inf, values.dtype)
        index = self._index[..., None] * width + np.arange(width)
        np.maximum.at(found.reshape(-1), index.ravel(), values.ravel())
        return found

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each alternative the ``values`` (T, H, I) of its nest."""
        return values.reshape(-1, values.shape[2]).take(self._index, axis=0)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Give each alternative its nest's sum of ``values`` (T, J + 1, I)."""
        return self.spread(self.sums(values))


class _Change(NamedTuple):
    """How each agent's log probabilities move along one nonlinear parameter."""

    within: np.ndarray  # (T, J + 1, I): of the products within their nests
    between: np.ndarray  # (T, H, I): of the nests
    scale: float  # the change in 1 / (1 - rho)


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

    def __init__(
        self, consumers: Consumers, nests: Nests, tastes: _Tastes, delta: np.ndarray
    ) -> None:
        self.consumers, self.delta, self.nests = consumers, delta, nests
        self._tastes, rho = tastes, tastes.rho
        self.scale = 1 / (1 - rho) if rho < 1 else np.nan
        utility = np.zeros((len(delta), delta.shape[1] + 1, 1), delta.dtype)
        utility[:, :-1, 0] = delta
        best = nests.largest(utility)
        self._peak = best.max(axis=1, keepdims=True)
        self._nest_delta, self._best = np.exp(best - self._peak), nests.spread(best)
        self._log_delta = self.scale * (utility - self._best)
        self._exp_delta = np.exp(self._log_delta)
        self._sums = nests.sums(tastes.exp_relative * self._exp_delta)
        self._sums += nests.empty  # an empty nest divides by one
        self._log_sums = np.log(self._sums)
        exp_inclusive = np.exp((1 - rho) * self._log_sums) * tastes.exp_nests
        self._total = self._nest_delta.mT @ exp_inclusive
        # P_ji = exp_relative_ji exp_delta_j nest_delta_h per_agent_hi
        self._per_agent = exp_inclusive / (self._total * self._sums)
        self._weighted = self._per_agent * consumers.weights[:, None]
        by_row = nests.spread(self._weighted)
        self._factor = _dot(by_row, tastes.exp_relative)[..., None]
        if consumers.abstaining is not None:
            self._factor[:, -1, 0] += consumers.abstaining * np.exp(self._peak[:, 0, 0])

    @classmethod
    def build(
        cls, consumers: Consumers, nests: Nests, sigma: np.ndarray, delta: np.ndarray
    ) -> "NestedLogit":
        """Evaluate the model."""
        rho = float(sigma[-1])
        relative = (consumers.x * (sigma[:-1] / (1 - rho))) @ consumers.traits.mT
        exp_nests, peak = 1.0, 0.0
        if max(relative.max(), -relative.min()) > safe_utility(relative.dtype):
            best = nests.largest(relative)
            relative -= nests.spread(best)
            peak = (1 - rho) * best.max(axis=1, keepdims=True)
            exp_nests = np.exp((1 - rho) * best - peak)
        tastes = _Tastes(rho, relative, np.exp(relative), exp_nests, peak)
        return cls(consumers, nests, tastes, delta)

    def at(self, delta: np.ndarray) -> "NestedLogit":
        """Return the shares at other mean utilities."""
        return NestedLogit(self.consumers, self.nests, self._tastes, delta)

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
        moves = (c.within + self.nests.spread(c.between) for c in self._changes)
        return np.stack([_dot(self.buyers, move) for move in moves], axis=2)

    @cached_property
    def odds_by_delta(self) -> FactoredJacobian:
        """The derivative of the log odds.

        The overlaps are ``sum_i w_i P_ji P_ki``, and within a nest also ``(k - 1) sum_i
        w_i P_ji c_ki``. A tiny nest is raised as a whole, which keeps its ``c``.
        """
        nests, least = self.nests, least_share(self.delta.dtype)
        totals = nests.sums(self._exp_delta * self._factor) + nests.empty
        least_row = least * nests.spread(totals) / self._factor
        exp_delta = np.maximum(self._exp_delta, least_row)
        nest_delta = np.maximum(self._nest_delta, least / totals)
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
        """Add the substitution within nests to that of the logit model."""
        within = self.within[:, :-1] if slopes is None else self.within[:, :-1] * slopes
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
        found = np.empty_like(self.inverse_slope)
        for p, (within, between, scale) in enumerate(self._at_fixed_shares()):
            choices = within + self.nests.spread(between)
            nested = ((self.scale - 1) * within + scale) * self.within
            moved = net * choices[:, :-1] + scale * margins
            moved -= ownership @ ((self.choices * choices)[:, :-1] * margins)
            moved -= siblings @ (nested[:, :-1] * margins)
            found[:, :, p] = _dot(weighted, moved)
        return found

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``.

        Apart from outer products of the shares' gradients, it is the Hessian of
        ``sum_ji r_ji P_ji / P_ji(here)``, with ``r`` the weighted buyers. The gradient
        of that in agent i's utilities is ``k r - (k - 1) c r_nest - P r_all``.
        """
        x, traits, same = self.consumers.x, self.consumers.traits, self.nests.same
        scale, within, choices = self.scale, self.within, self.choices
        outer, r = (curvature - weights)[:, :, None], weights[:, :, None] * self.buyers
        r_nest, r_all = self.nests.total(r), r.sum(axis=1, keepdims=True)
        gradient = scale * r - (scale - 1) * within * r_nest - choices * r_all

        cross = gradient @ choices.mT
        nested = within * ((2 * scale - 1) * r_nest) + choices * r_all - 2 * scale * r
        nested = (scale - 1) / 2 * same * (nested @ within.mT) - cross
        blocks = (nested + nested.mT)[:, :-1, :-1]
        np.einsum("tjj->tj", blocks)[...] += scale * gradient[:, :-1].sum(axis=2)
        blocks += self.by_delta.mT @ (outer * self.by_delta)

        border = self.by_delta.mT @ (outer * self.by_sigma)
        corner = (self.by_sigma.mT @ (outer * self.by_sigma)).sum(axis=0)
        own = np.empty_like(corner)
        for p, (d_within, d_between, d_scale) in enumerate(self._changes):
            d_choices = d_within + self.nests.spread(d_between)
            moved = r * d_choices
            in_nests = self.nests.total(moved) + r_nest * d_within
            overall = moved.sum(axis=1, keepdims=True) + r_all * d_choices
            step = scale * moved - (scale - 1) * within * in_nests - choices * overall
            step += d_scale * (r - within * r_nest)
            border[:, :, p] += step[:, :-1].sum(axis=2)
            own[:-1, p] = (x * (step @ traits)).sum(axis=(0, 1))
        own[-1, :-1], own[-1, -1] = own[:-1, -1], np.vdot(r, self._rho_curvature())
        return blocks, border, corner + own

    def bend_at_fixed_shares(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Average the second derivative of ``P``, over ``P``, among the buyers.

        That of ``log P`` is made of the covariances of the changes within and between
        nests, and of the change in ``k`` times that within.
        """
        nests, changes, found = self.nests, self._at_fixed_shares(), []
        moves = [c.within + nests.spread(c.between) for c in changes]
        within = [_dot(self.buyers, c.within) for c in changes]
        for a, b in zip(p, q, strict=True):
            one, other = changes[a], changes[b]
            inner = nests.sums(self.within * one.within * other.within) / self.scale
            common = self._nest_choices * (inner + one.between * other.between)
            common = (self.scale - 1) * inner + common.sum(axis=1, keepdims=True)
            bend = _dot(self.buyers, moves[a] * moves[b] - nests.spread(common))
            bend += (one.scale * within[b] + other.scale * within[a]) / self.scale
            found.append(bend)
        return np.stack(found, axis=2)

    def curvature_at_fixed_shares(self, weights: np.ndarray) -> np.ndarray:
        """Sum ``bend_at_fixed_shares`` with these weights, without forming it."""
        r = weights[:, :, None] * self.buyers
        r_nest, changes = self.nests.sums(r), self._at_fixed_shares()
        on_nests = self._nest_choices * r_nest.sum(axis=1, keepdims=True)
        on_within = ((self.scale - 1) * r_nest + on_nests) / self.scale
        on_within = r - self.within * self.nests.spread(on_within)
        half = np.empty((len(changes), len(changes)))
        for p, (within, between, _) in enumerate(changes):
            moved = self.nests.sums(r * within)
            by_row = on_within * within
            by_nest = (r_nest - on_nests) * between + 2 * moved
            half[p] = [
                (np.vdot(by_row, c.within) + np.vdot(by_nest, c.between)) / 2
                + c.scale / self.scale * moved.sum()
                for c in changes
            ]
        return half + half.T

    def _rho_curvature(self) -> np.ndarray:
        """Return the second derivative of ``P`` in ``rho``, divided by ``P``."""
        scale, (within, between, _) = self.scale, self._changes[-1]
        first, centred = within + self.nests.spread(between), within / scale
        log_within = self._tastes.relative + self._log_delta
        entropy = centred - log_within + self.nests.spread(self._log_sums)
        variance = self.nests.total(self.within * centred**2)
        common = self.choices * (first * entropy - scale * variance)
        second = 2 * scale**2 * centred + scale * (1 - scale) * variance
        return first**2 + second + common.sum(axis=1, keepdims=True)

    @cached_property
    def _changes(self) -> list[_Change]:
        """The changes at a fixed ``delta``. Within a nest, ``rho`` acts as ``k V``."""
        x, traits = self.consumers.x, self.consumers.traits
        features = (x[:, :, p, None] * traits[:, None, :, p] for p in range(x.shape[2]))
        scaled = self._tastes.relative + self._log_delta
        return [*map(self._along, features), self._along(scaled, rho=True)]

    def _at_fixed_shares(self) -> list[_Change]:
        """Return the changes with ``delta`` holding the shares fixed."""
        found, slope = [], np.zeros_like(self._log_delta)
        for p, (within, between, scale) in enumerate(self._changes):
            slope[:, :-1, 0] = self.inverse_slope[:, :, p]
            more = self._along(slope)
            found.append(_Change(within + more.within, between + more.between, scale))
        return found

    def _along(self, utility: np.ndarray, rho: bool = False) -> _Change:
        """Apply the module's formulas to a change in utility, and in ``rho`` too."""
        inclusive = self.nests.sums(self.within * utility)
        within = self.scale * (utility - self.nests.spread(inclusive))
        if rho:
            inclusive -= self._log_sums
        inclusive -= np.einsum("thi,thi->ti", self._nest_choices, inclusive)[:, None]
        return _Change(within, inclusive, rho * self.scale**2)

    @cached_property
    def _nest_choices(self) -> np.ndarray:
        return self._nest_delta * self._per_agent * self._sums

    def _product(self, by_row: np.ndarray, by_nest: np.ndarray) -> np.ndarray:
        """Return ``exp_relative_ji by_row_j by_nest_hi``."""
        found = self.nests.spread(by_nest)
        found *= self._tastes.exp_relative
        found *= by_row
        return found


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Sum products over agents; ``vecdot`` would call BLAS for each short row."""
    return np.einsum("tji,tji->tj", left, right)
