"""The general model of choice in one stack of markets: any tree of nests, any utility.

It serves two levels of nests, and data by consumer and product. ``MixedLogit`` and
``NestedLogit`` are special cases of it that are several times quicker. In the notation
of ``choice_tree``, with ``S_l`` marking the pairs that share a group,

    d log P_j / d V_k = k [j = k] - sum_l a_l S_ljk c_lk.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from .accuracy import Accuracy
from .choice_tree import Change, ChoiceTree, Level, SecondChoices
from .consumers import Consumers
from .markets import diagonal_view
from .nests import Nests
from .odds_jacobian import DenseJacobian
from .ownership import Ownership
from .stack_shares import Pricing, StackShares, sum_over_agents


class TreeLogit(StackShares):
    """``own_utility`` is each agent's utility less ``delta``; ``nests`` go inward."""

    def __init__(
        self,
        consumers: Consumers,
        nests: Sequence[Nests],
        own_utility: np.ndarray,
        rho: np.ndarray,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> None:
        self.consumers = consumers
        self.delta = delta
        self.accuracy = accuracy
        self._nests = nests
        self._own_utility = own_utility
        self._rho = rho
        self._tree = ChoiceTree(own_utility + _with_outside(delta), nests, rho)
        self._levels = self._tree.levels
        self.scale = self._levels[-1].scale

        # s_j = sum_i w_i P_ji, relative to its largest term against underflow.
        log_terms = self._tree.log_choices + np.log(consumers.weights)[:, None]
        peak = log_terms.max(axis=2, keepdims=True)
        self._terms = np.exp(log_terms - peak)
        self._sums = self._terms.sum(axis=2, keepdims=True)
        if consumers.abstaining is not None:
            self._sums[:, -1, 0] += consumers.abstaining * np.exp(-peak[:, -1, 0])
        self._log_shares = (peak + np.log(self._sums))[:, :, 0]

    @classmethod
    def build(
        cls,
        consumers: Consumers,
        nests: Sequence[Nests],
        sigma: np.ndarray,
        delta: np.ndarray,
        accuracy: Accuracy,
    ) -> "TreeLogit":
        """Evaluate the model."""
        own_utility = consumers.combine(consumers.x * consumers.loadings(sigma))
        rho = sigma[consumers.x.shape[2] :]
        return cls(consumers, nests, own_utility, rho, delta, accuracy)

    def at(self, delta: np.ndarray) -> "TreeLogit":
        """Return the shares at other mean utilities."""
        return TreeLogit(
            consumers=self.consumers,
            nests=self._nests,
            own_utility=self._own_utility,
            rho=self._rho,
            delta=delta,
            accuracy=self.accuracy,
        )

    @cached_property
    def odds(self) -> np.ndarray:
        """The log odds against the outside good."""
        return self._log_shares[:, :-1] - self._log_shares[:, -1:]

    @property
    def choices(self) -> np.ndarray:
        """Each agent's choice probabilities."""
        return self._levels[0].within

    @cached_property
    def buyers(self) -> np.ndarray:
        """Each agent's part among those who choose j."""
        return self._terms / self._sums

    @property
    def inclusive_value(self) -> np.ndarray:
        """Each agent's expected best utility."""
        return self._tree.inclusive_value

    @cached_property
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares in ``sigma``, and in each ``rho``."""
        columns = [
            sum_over_agents(self.buyers, change[0].log_within)
            for change in self._changes(fixed_shares=False)
        ]
        return np.stack(columns, axis=2)

    @cached_property
    def odds_by_delta(self) -> DenseJacobian:
        """The derivative of the log odds."""
        return DenseJacobian(self.by_delta[:, :-1] - self.by_delta[:, -1:])

    @cached_property
    def second_choices(self) -> SecondChoices:
        """What the agents would choose without their first choice."""
        return SecondChoices(self._tree)

    def cross(self, left: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Add the substitution within the nests of each level to the logit model's."""
        cross = super().cross(left, slopes)
        for level in self._levels[1:]:
            within = level.within[:, :-1]
            if slopes is not None:
                within = within * slopes
            same = level.groups.same[:, : left.shape[1], :-1]
            cross += level.excess * (left @ within.mT) * same
        return cross

    def recaptured(self, ownership: Ownership, margins: np.ndarray) -> np.ndarray:
        """Sum the profit that is recaptured within the groups of each level."""
        weights = [level.excess * level.within for level in self._levels]
        return self._recapture(ownership, margins, weights)

    def conditions_by_sigma(self, pricing: Pricing) -> np.ndarray:
        """Apply the product rule to ``buyers * (k margin - recaptured)``."""
        ownership, margins, weighted, net, _ = pricing
        columns = []
        for change in self._changes(fixed_shares=True):
            d_weights = [
                (level.excess * moved.log_within + moved.excess) * level.within
                for level, moved in zip(self._levels, change, strict=True)
            ]
            d_recaptured = self._recapture(ownership, margins, d_weights)
            d_net = change[-1].scale * margins - d_recaptured
            d_log_buyers = change[0].log_within[:, :-1]
            columns.append(sum_over_agents(weighted, net * d_log_buyers + d_net))
        return np.stack(columns, axis=2)

    def survey_slopes(self, sensitivities: Iterable[np.ndarray]) -> np.ndarray:
        """Contract the sensitivities with the changes along each parameter."""
        stacked = np.array(list(sensitivities))
        n_statistics, n_kinds = stacked.shape[:2]
        flat = stacked.reshape(n_statistics, -1)
        columns = []
        for change in self._changes(fixed_shares=True):
            moved = [change[0].log_within]
            if n_kinds > 1:
                moved += self.second_choices.gain_changes(change)
            columns.append(flat @ np.ravel(moved))
        return np.column_stack(columns)

    def utility_gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return ``g = k r - sum_l a_l c_l R_l``.

        ``r_ji`` is ``weights_j buyers_ji``, and ``R_l`` its total in a group.
        """
        r = weights[:, :, None] * self.buyers
        return self.scale * r - sum(_pull(level, r) for level in self._levels)

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``.

        Apart from outer products of the shares' gradients, it is the Hessian of
        ``sum_ji r_ji P_ji / P_ji(here)``, whose gradient is ``utility_gradient``.
        """
        r = weights[:, :, None] * self.buyers
        outer = (curvature - weights)[:, :, None]
        blocks = self._twice_in_delta(r) + self.by_delta.mT @ (outer * self.by_delta)
        border = self.by_delta.mT @ (outer * self.by_sigma)
        corner = (self.by_sigma.mT @ (outer * self.by_sigma)).sum(axis=0)
        changes = list(self._changes(fixed_shares=False))
        for p, one in enumerate(changes):
            border[:, :, p] += self._gradient_change(r, one)[:, :-1].sum(axis=2)

            # d2P / P = d2 log P + d log P d log P
            for q, other in enumerate(changes[: p + 1]):
                second = self._tree.second_derivative(one, other)
                second += one[0].log_within * other[0].log_within
                corner[p, q] += np.vdot(r, second)
                corner[q, p] = corner[p, q]
        return blocks, border, corner

    def _twice_in_delta(self, r: np.ndarray) -> np.ndarray:
        """Differentiate ``g`` in ``delta``: ``k diag(g) + A + A'``, over the agents.

        ``A`` is the sum over levels of ``a_l S_l * (B_l c_l')``, where

            B_l = (k_l c_l R_l - sum_(m <= l) a_m c_m R_m) / 2 - g.
        """
        pulls = [_pull(level, r) for level in self._levels]
        gradient = self.scale * r - sum(pulls)
        half = np.zeros((*r.shape[:2], r.shape[1]))
        for k, level in enumerate(self._levels):
            own = level.scale * level.within * level.groups.total(r)
            b = (own - sum(pulls[: k + 1])) / 2 - gradient
            half += level.excess * (b @ level.within.mT) * level.groups.same
        blocks = half + half.mT
        diagonal_view(blocks)[...] += self.scale * gradient.sum(axis=2)
        return blocks[:, :-1, :-1]

    def _gradient_change(self, r: np.ndarray, change: Change) -> np.ndarray:
        """Differentiate ``g`` by the product rule, with ``r`` moving as ``P`` does."""
        d_r = r * change[0].log_within
        d_gradient = self.scale * d_r + change[-1].scale * r
        for level, moved in zip(self._levels, change, strict=True):
            d_weights = (moved.excess + level.excess * moved.log_within) * level.within
            d_gradient -= d_weights * level.groups.total(r) + _pull(level, d_r)
        return d_gradient

    def _recapture(
        self, ownership: Ownership, margins: np.ndarray, weights: list[np.ndarray]
    ) -> np.ndarray:
        """Return ``sum_l sum_k ownership_jk S_ljk weights_lki margins_k``."""
        total = ownership @ (weights[0][:, :-1] * margins)
        for level, weight in zip(self._levels[1:], weights[1:], strict=True):
            siblings = ownership.matrix * level.groups.same[:, :-1, :-1]
            total += siblings @ (weight[:, :-1] * margins)
        return total

    def _changes(self, fixed_shares: bool) -> Iterator[Change]:
        """Yield the changes along each parameter, at fixed shares or a fixed delta."""
        n_terms = self.consumers.x.shape[2]
        for p, direction in enumerate(np.eye(n_terms + len(self._rho))):
            if p < n_terms:
                d_utility = self.consumers.term(p)
            else:
                d_utility = np.zeros_like(self._own_utility)
            if fixed_shares:
                d_utility += _with_outside(self.inverse_slope[:, :, p])
            yield self._tree.change(d_utility, d_rho=direction[n_terms:])


def _pull(level: Level, r: np.ndarray) -> np.ndarray:
    """Return ``a_l c_l R_l``, where ``R_l`` is the total of ``r`` in a group."""
    return level.excess * level.within * level.groups.total(r)


def _with_outside(values: np.ndarray) -> np.ndarray:
    """Give values (T, J) the outside good's zero, and an axis for the agents."""
    return np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)[:, :, None]
