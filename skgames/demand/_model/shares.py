"""Market shares in all markets, with exact derivatives, and their inversion.

Shares are handled as logarithms throughout, so that tiny ones stay accurate. The work
is done stack by stack, by the model of choice that ``ShareModel`` picks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .accuracy import FULL, Accuracy
from .inversion import invert_stack
from .markets import Markets, Stack, join_alternatives, join_rows
from .mixed_logit import MixedLogit
from .nested_shares import NestedLogit
from .nests import Nests
from .stack_shares import Consumers, StackShares

MAX_RHO = 0.99  # beyond it, the shocks within a nest are all but identical

# A search has run away once the buyers' own part of utility has this root mean square:
# the logit shock, whose standard deviation is 1.3, then plays no part.
_SPREAD_LIMIT = 50.0

_WHOLE = 1e-6  # weights whose sum is this close to one leave nobody out


@dataclass(frozen=True)
class ShareModel:
    """Everything but the parameters that shares depend on.

    The nonlinear parameters ``sigma`` are one for each column of ``x``, and then
    ``rho`` if there are nests.
    """

    markets: Markets
    x: np.ndarray  # (n_rows, n_terms)
    traits: np.ndarray  # (n_markets, n_agents, n_terms)
    weights: np.ndarray  # (n_markets, n_agents)
    nests: np.ndarray | None = None  # (n_rows,) codes

    @classmethod
    def logit(cls, markets: Markets) -> "ShareModel":
        """Return the model without random coefficients: one consumer in each market."""
        return cls(
            markets,
            x=np.empty((markets.n_rows, 0)),
            traits=np.empty((markets.n_markets, 1, 0)),
            weights=np.ones((markets.n_markets, 1)),
        )

    @property
    def n_terms(self) -> int:
        """The number of parameters of random coefficients."""
        return self.x.shape[1]

    @property
    def n_sigma(self) -> int:
        """The number of nonlinear parameters."""
        return self.n_terms + (self.nests is not None)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The least and the greatest values of ``sigma``, in two rows."""
        is_taste = np.arange(self.n_sigma) < self.n_terms
        return np.where(is_taste, [[-np.inf], [np.inf]], [[0.0], [MAX_RHO]])

    @cached_property
    def abstaining(self) -> np.ndarray | None:
        """The mass in each market that importance weights leave out, if any."""
        mass = 1 - self.weights.sum(axis=1)
        return mass if np.abs(mass).max() > _WHOLE else None

    def shares(self, delta: np.ndarray, sigma: np.ndarray) -> "Shares":
        """Evaluate the model."""
        with np.errstate(all="ignore"):  # callers reject what is not finite
            return Shares(self.markets, list(self._stacks(delta, sigma, FULL)))

    def invert(
        self,
        log_shares: np.ndarray,
        sigma: np.ndarray,
        start: np.ndarray | None = None,
        nearby: "Shares | None" = None,
        accuracy: Accuracy = FULL,
    ) -> "Shares | None":
        """Find the ``delta`` that gives these log shares; None if that fails.

        The search begins at the mean utilities ``start``, and its first steps use the
        Jacobians of ``nearby``, if these are given.
        """
        odds = self.markets.contrast(log_shares).astype(accuracy.dtype)
        inverted = []
        with np.errstate(all="ignore"):
            if start is None or not self.n_terms:
                intercept, slope = self.logit_inverse(log_shares)
                start = intercept + slope @ sigma
            for k, shares in enumerate(self._stacks(start, sigma, accuracy)):
                target = self.markets.stacks[k].take(odds)
                jacobian = None if nearby is None else nearby.stacks[k].odds_by_delta
                matched = invert_stack(shares, target, jacobian)
                if matched is None:
                    return None
                inverted.append(matched)
        return Shares(self.markets, inverted)

    def logit_inverse(self, log_shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Berry's (1994) closed form, which ignores random coefficients.

        It is ``delta_j = log(s_j / s_0) - rho log(s_j / s_nest)``, and comes as its
        intercept and its slope in ``sigma``.
        """
        markets = self.markets
        odds = markets.contrast(log_shares)
        if self.abstaining is not None:  # who are not among the outside good's buyers
            part = self.abstaining / np.exp(log_shares[markets.n_rows :])
            odds = odds - np.log1p(-part)[markets.codes]

        slope = np.zeros((markets.n_rows, self.n_sigma))
        if self.nests is not None:
            by_stack = zip(self._nests, markets.split(log_shares), strict=True)
            within = (nests.log_within(s[:, :, None]) for nests, s in by_stack)
            slope[:, -1:] = -join_rows(values[:, :-1] for values in within)
        return odds, slope

    def diverges(self, sigma: np.ndarray, delta: np.ndarray | None = None) -> bool:
        """Tell whether tastes are so spread out that the logit shock plays no part.

        Only buyers count. A consumer with next to no income may have any utility from
        a price, and buys nothing.
        """
        tastes = sigma[: self.n_terms]
        limit = _SPREAD_LIMIT**2
        if not tastes @ self._second_moments @ tastes > limit:  # over all: far quicker
            return False
        if delta is None:
            return True

        # Traits need not be centred, so measure from zero and from the middle agent.
        from_zero = 0.0
        from_middle = 0.0
        for shares in self.shares(delta, sigma).stacks:
            consumers = shares.consumers
            utility = (consumers.x[:, :-1] * tastes) @ consumers.traits.mT
            middle = np.median(utility, axis=2, keepdims=True)
            with np.errstate(all="ignore"):
                buyers = shares.buyers[:, :-1]
            from_zero += np.vdot(buyers, utility**2)
            from_middle += np.vdot(buyers, (utility - middle) ** 2)
        return not min(from_zero, from_middle) <= limit * self.markets.n_rows

    def _stacks(
        self, delta: np.ndarray, sigma: np.ndarray, accuracy: Accuracy
    ) -> Iterator[StackShares]:
        """Evaluate each stack by its model of choice."""
        delta = delta.astype(accuracy.dtype, copy=False)
        sigma = sigma.astype(accuracy.dtype)
        everyone = self._single_consumers if accuracy.is_single else self._consumers
        for k, stack in enumerate(self.markets.stacks):
            consumers = everyone[k]
            utility = stack.take(delta)
            if self.nests is None:
                yield MixedLogit.build(consumers, sigma, utility, accuracy)
            else:
                nests = self._nests[k]
                yield NestedLogit.build(consumers, nests, sigma, utility, accuracy)

    @cached_property
    def _consumers(self) -> list[Consumers]:
        return [self._consumers_of(s, np.float64) for s in self.markets.stacks]

    @cached_property
    def _single_consumers(self) -> list[Consumers]:
        return [self._consumers_of(s, np.float32) for s in self.markets.stacks]

    def _consumers_of(self, stack: Stack, dtype: type[np.floating]) -> Consumers:
        inside = stack.take(self.x)
        x = np.concatenate([inside, np.zeros_like(inside[:, :1])], axis=1)
        abstaining = None
        if self.abstaining is not None:
            abstaining = self.abstaining[stack.markets].astype(dtype)

        # Stored by term, so that NumPy's inner loops run over products and agents.
        return Consumers(
            x=x.mT.astype(dtype, order="C").mT,
            traits=self.traits[stack.markets].mT.astype(dtype, order="C").mT,
            weights=self.weights[stack.markets].astype(dtype, copy=False),
            abstaining=abstaining,
        )

    @cached_property
    def _nests(self) -> list[Nests]:
        assert self.nests is not None
        return [Nests(stack.take(self.nests)) for stack in self.markets.stacks]

    @cached_property
    def _second_moments(self) -> np.ndarray:
        """The mean of ``(x_j a_i)(x_j a_i)'`` over all rows and consumers."""
        by_market = self.traits.mT @ (self.weights[:, :, None] * self.traits)
        for p, column in enumerate(self.x.T):
            by_market[:, p] *= self.markets.total(self.x * column[:, None])
        return by_market.sum(axis=0) / self.markets.n_rows


class Hessian(NamedTuple):
    """A symmetric matrix over (delta, sigma), block diagonal in delta."""

    blocks: list[np.ndarray]
    border: np.ndarray  # (n_rows, n_sigma)
    corner: np.ndarray  # (n_sigma, n_sigma)


class Shares:
    """The log shares of all alternatives at one point, and their derivatives."""

    def __init__(self, markets: Markets, stacks: list[StackShares]) -> None:
        self.markets = markets
        self.stacks = stacks

    @property
    def accuracy(self) -> Accuracy:
        """How precisely they are computed."""
        return self.stacks[0].accuracy

    @property
    def has_second_derivatives(self) -> bool:
        """Whether the model of choice can differentiate the inversion twice."""
        return self.stacks[0].has_second_derivatives

    @cached_property
    def log(self) -> np.ndarray:
        """The log shares."""
        with np.errstate(all="ignore"):
            return join_alternatives([stack.log_shares for stack in self.stacks])

    @cached_property
    def delta(self) -> np.ndarray:
        """The mean utilities."""
        return join_rows(stack.delta for stack in self.stacks)

    @cached_property
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares, of shape (n_alternatives, n_sigma)."""
        return join_alternatives([stack.by_sigma for stack in self.stacks])

    def at(self, delta: np.ndarray) -> "Shares":
        """Return the shares at other mean utilities, and the same ``sigma``."""
        with np.errstate(all="ignore"):
            stacks = [shares.at(part) for shares, part in self._with_rows(delta)]
        return Shares(self.markets, stacks)

    def change(self, delta_step: np.ndarray) -> np.ndarray:
        """Multiply by the derivative of the log shares in ``delta``."""
        changes = [
            (shares.by_delta @ step)[:, :, 0]
            for shares, step in self._with_rows(delta_step[:, None])
        ]
        return join_alternatives(changes)

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of ``weights @ log`` in ``delta``."""
        parts = zip(self.markets.split(weights), self.stacks, strict=True)
        return join_rows((w[:, None, :] @ shares.by_delta)[:, 0] for w, shares in parts)

    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray | float = 0.0
    ) -> Hessian:
        """Return the Hessian of ``weights @ log``, plus ``J' diag(curvature) J``.

        ``J`` is the Jacobian of the log shares.
        """
        stack_weights = self.markets.split(weights)
        stack_curvature = self.markets.split(curvature + np.zeros_like(weights))
        parts = [
            shares.hessian(stack_weights[k], stack_curvature[k])
            for k, shares in enumerate(self.stacks)
        ]
        blocks, borders, corners = zip(*parts, strict=True)
        return Hessian(list(blocks), join_rows(borders), np.sum(corners, axis=0))

    def newton_step(self, log_shares: np.ndarray) -> np.ndarray:
        """Return ``delta`` after one more step of Newton's method to these shares."""
        odds = self.markets.contrast(log_shares).astype(self.accuracy.dtype)
        with np.errstate(all="ignore"):
            steps = [
                shares.solve((target - shares.odds)[:, :, None])
                for shares, target in self._with_rows(odds)
            ]
        return self.delta + join_rows(steps)[:, 0]

    @cached_property
    def inverse_slope(self) -> np.ndarray:
        """How ``delta`` moves with ``sigma`` when the shares are held fixed."""
        return join_rows(stack.inverse_slope for stack in self.stacks)

    def inverse_second_derivatives(self) -> np.ndarray:
        """Return the second derivatives of ``delta``: (n_sigma, n_sigma, n_rows).

        The shares are held fixed, so ``delta`` must undo the second derivative of the
        log odds along ``inverse_slope``. In large markets these are approximate.
        """
        n_sigma = self.inverse_slope.shape[1]
        p, q = np.nonzero(np.tri(n_sigma))
        parts = []
        for shares in self.stacks:
            of_shares = shares.second_derivatives(p, q)
            of_odds = of_shares[:, :-1] - of_shares[:, -1:]
            parts.append(shares.odds_by_delta.approximate(-of_odds))
        derivatives = np.empty((n_sigma, n_sigma, len(self.delta)))
        derivatives[p, q] = derivatives[q, p] = join_rows(parts).T
        return derivatives

    def inverse_curvature(self, weights: np.ndarray) -> np.ndarray:
        """Return ``inverse_second_derivatives() @ weights``, without the former."""
        parts = []
        weights = weights.astype(self.accuracy.dtype)
        for shares, on_delta in self._with_rows(weights[:, None]):
            # Turn weights on delta into weights on the log odds, and on the log shares.
            on_odds = shares.odds_by_delta.solve(on_delta, transposed=True)[:, :, 0]
            on_outside = -on_odds.sum(axis=1, keepdims=True)
            on_shares = np.concatenate([on_odds, on_outside], axis=1)
            parts.append(shares.curvature_at_fixed_shares(on_shares))
        return -np.sum(parts, axis=0, dtype=float)

    def _with_rows(
        self, values: np.ndarray
    ) -> Iterator[tuple[StackShares, np.ndarray]]:
        """Pair each stack's shares with its part of ``values``, which are by row."""
        for stack, shares in zip(self.markets.stacks, self.stacks, strict=True):
            yield shares, stack.take(values)
