"""Market shares in all markets, with exact derivatives, and their inversion.

Shares are handled as logarithms throughout, so that tiny ones stay accurate. They are
inverted for ``delta`` (Berry, 1994) by Newton's method on the log odds against the
outside good, by default until the error is at the level of rounding. A factored
Jacobian is kept for as long as it cuts the error quickly (the chord method), and a step
from a fresh one is halved in each market whose error grows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .markets import Markets, join_alternatives, join_rows
from .mixed_logit import MixedLogit
from .nested_shares import NestedLogit, Nests
from .odds_jacobian import OddsJacobian
from .stack_shares import Consumers, StackShares

MAX_RHO = 0.99  # beyond it, the shocks within a nest are all but identical
_SPREAD_LIMIT = 50.0  # of the root mean square of the consumers' own part of utility
INVERTED = 1e-12  # the error in log odds that rounding leaves
_ROUGH = 5e-4  # a larger tolerance asks for speed before accuracy
_CHORD, _ROUGH_CHORD = 0.2, 0.3  # a step that leaves more error gets a new Jacobian
_MAX_STEPS, _MAX_HALVINGS = 100, 40
_LONGEST_STEP = 100.0  # in utility; where choices are all but certain, Newton's is vast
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
        """Return the model without random coefficients."""
        count, x = markets.n_markets, np.empty((markets.n_rows, 0))
        return cls(markets, x, np.empty((count, 1, 0)), np.ones((count, 1)))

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
        free = np.arange(self.n_sigma) < self.n_terms
        return np.where(free, [[-np.inf], [np.inf]], [[0.0], [MAX_RHO]])

    def shares(self, delta: np.ndarray, sigma: np.ndarray) -> "Shares":
        """Evaluate the model."""
        with np.errstate(all="ignore"):  # callers reject what is not finite
            return Shares(self.markets, list(self._stacks(delta, sigma)))

    def invert(
        self,
        log_shares: np.ndarray,
        sigma: np.ndarray,
        start: np.ndarray | None = None,
        nearby: "Shares | None" = None,
        tolerance: float = INVERTED,
    ) -> "Shares | None":
        """Find the ``delta`` that gives these log shares; None if that fails.

        The first steps use the Jacobians of ``nearby``, if given. ``tolerance`` bounds
        each market's root mean square error in the log odds, times ``1 - rho``. One
        above ``_ROUGH`` holds only on average, and makes the derivatives approximate.
        """
        odds, found = self.markets.contrast(log_shares), []
        with np.errstate(all="ignore"):
            if start is None or not self.n_terms:
                start = self._logit_inverse(log_shares, sigma)
            for k, shares in enumerate(self._stacks(start.astype(odds.dtype), sigma)):
                jacobian = None if nearby is None else nearby.stacks[k].odds_by_delta
                target = self.markets.stacks[k].take(odds)
                if (end := _invert(shares, target, jacobian, tolerance)) is None:
                    return None
                found.append(end)
        return Shares(self.markets, found)

    def in_single_precision(self) -> "ShareModel":
        """Return the model for rough and quick work, on arrays of ``float32``."""
        x, traits, weights = (
            a.astype("f") for a in (self.x, self.traits, self.weights)
        )
        rough = replace(self, x=x, traits=traits, weights=weights)
        if self.nests is not None:
            vars(rough)["_nests"] = self._nests  # they serve in any precision
        return rough

    def diverges(self, sigma: np.ndarray) -> bool:
        """Tell whether tastes are so spread out that the logit shock plays no part."""
        tastes = sigma[: self.n_terms]
        return bool(tastes @ self._second_moments @ tastes > _SPREAD_LIMIT**2)

    def _logit_inverse(self, log_shares: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """Return Berry's (1994) closed form, which ignores random coefficients."""
        n_rows, odds = self.markets.n_rows, self.markets.contrast(log_shares)
        if self.abstaining is not None:
            part = self.abstaining / np.exp(log_shares[n_rows:])
            odds = odds - np.log1p(-part)[self.markets.codes]
        if self.nests is None:
            return odds
        within = []
        for values, nests in zip(
            self.markets.split(log_shares), self._nests, strict=True
        ):
            values = values[:, :, None]
            values = values - nests.spread(nests.largest(values))
            within.append((values - np.log(nests.total(np.exp(values))))[:, :-1, 0])
        return odds - float(sigma[-1]) * join_rows(within)

    def _stacks(self, delta: np.ndarray, sigma: np.ndarray) -> Iterator[StackShares]:
        sigma = sigma.astype(delta.dtype)
        for k, stack in enumerate(self.markets.stacks):
            consumers, part = self._consumers[k], stack.take(delta)
            if self.nests is not None:
                yield NestedLogit.build(consumers, self._nests[k], sigma, part)
            elif self.n_terms:
                yield MixedLogit.build(consumers, sigma, part)
            else:
                yield MixedLogit(
                    consumers, np.ones((*consumers.x.shape[:2], 1)), 0, part
                )

    @cached_property
    def abstaining(self) -> np.ndarray | None:
        """The mass in each market that importance weights leave out, if any."""
        mass = 1 - self.weights.sum(axis=1)
        return mass if np.abs(mass).max() > _WHOLE else None

    @cached_property
    def _consumers(self) -> list[Consumers]:
        found, mass = [], self.abstaining
        for stack in self.markets.stacks:
            inside, which = stack.take(self.x), stack.markets
            x = np.concatenate([inside, np.zeros_like(inside[:, :1])], axis=1)
            left_out = None if mass is None else mass[which]
            # NumPy's inner loops are then over products and agents, not the few terms.
            x, traits = (a.mT.copy().mT for a in (x, self.traits[which]))
            found.append(Consumers(x, traits, self.weights[which], left_out))
        return found

    @cached_property
    def _nests(self) -> list[Nests]:
        assert self.nests is not None
        return [Nests(stack.take(self.nests)) for stack in self.markets.stacks]

    @cached_property
    def _second_moments(self) -> np.ndarray:
        found = self.traits.mT @ (self.weights[:, :, None] * self.traits)
        for p, column in enumerate(self.x.T):
            found[:, p] *= self.markets.total(self.x * column[:, None])
        return found.sum(axis=0) / self.markets.n_rows


class Hessian(NamedTuple):
    """A symmetric matrix over (delta, sigma), block diagonal in delta."""

    blocks: list[np.ndarray]
    border: np.ndarray  # (n_rows, n_sigma)
    corner: np.ndarray  # (n_sigma, n_sigma)


class Shares:
    """The log shares of all alternatives at one point, and their derivatives."""

    def __init__(self, markets: Markets, stacks: list[StackShares]) -> None:
        self.markets, self.stacks = markets, stacks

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
        pairs = zip(self.markets.stacks, self.stacks, strict=True)
        with np.errstate(all="ignore"):
            return Shares(self.markets, [s.at(stack.take(delta)) for stack, s in pairs])

    def change(self, delta_step: np.ndarray) -> np.ndarray:
        """Multiply by the derivative of the log shares in ``delta``."""
        return join_alternatives(
            [
                (shares.by_delta @ stack.take(delta_step)[:, :, None])[:, :, 0]
                for stack, shares in zip(self.markets.stacks, self.stacks, strict=True)
            ]
        )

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
        split = self.markets.split
        curvature = curvature + np.zeros_like(weights)
        parts = zip(self.stacks, split(weights), split(curvature), strict=True)
        blocks, borders, corners = zip(
            *(s.hessian(w, c) for s, w, c in parts), strict=True
        )
        return Hessian(list(blocks), join_rows(borders), np.sum(corners, axis=0))

    def newton_step(self, log_shares: np.ndarray) -> np.ndarray:
        """Return ``delta`` after one more step of Newton's method to these shares."""
        odds, steps = self.markets.contrast(log_shares), []
        with np.errstate(all="ignore"):
            for stack, shares in zip(self.markets.stacks, self.stacks, strict=True):
                steps.append(shares.solve((stack.take(odds) - shares.odds)[:, :, None]))
        return self.delta + join_rows(steps)[:, 0]

    @cached_property
    def inverse_slope(self) -> np.ndarray:
        """How ``delta`` moves with ``sigma`` when the shares are held fixed."""
        return join_rows(stack.inverse_slope for stack in self.stacks)

    def inverse_bend(self) -> np.ndarray:
        """Return the second derivatives of ``delta``: (n_sigma, n_sigma, n_rows).

        The shares are held fixed. In large markets these are approximate.
        """
        n_sigma, parts = self.inverse_slope.shape[1], []
        p, q = np.nonzero(np.tri(n_sigma))
        for shares in self.stacks:
            bend = shares.bend_at_fixed_shares(p, q)
            parts.append(shares.odds_by_delta.approximate(bend[:, -1:] - bend[:, :-1]))
        found = np.empty((n_sigma, n_sigma, len(self.delta)))
        found[p, q] = found[q, p] = join_rows(parts).T
        return found

    def inverse_curvature(self, weights: np.ndarray) -> np.ndarray:
        """Return ``inverse_bend() @ weights``, without forming the former."""
        parts = []
        for stack, shares in zip(self.markets.stacks, self.stacks, strict=True):
            on_odds = stack.take(weights[:, None])
            on_odds = shares.odds_by_delta.solve(on_odds, transposed=True)[:, :, 0]
            on_shares = np.concatenate([on_odds, -on_odds.sum(axis=1)[:, None]], axis=1)
            parts.append(shares.curvature_at_fixed_shares(on_shares))
        return -np.sum(parts, axis=0, dtype=float)


def _invert(
    shares: StackShares, odds: np.ndarray, jacobian: OddsJacobian | None, rms: float
) -> StackShares | None:
    """Match the log odds, starting from ``shares``."""

    def evaluate(shares: StackShares) -> tuple[StackShares, np.ndarray, np.ndarray]:
        gap = odds - shares.odds
        return shares, gap[:, :, None], np.vecdot(gap, gap)

    shares, gap, error = evaluate(shares)
    if not np.isfinite(error).all():
        return None
    tolerance = (rms * shares.scale) ** 2 * odds.shape[1]
    rough = rms > _ROUGH
    chord, worst = (_ROUGH_CHORD, np.mean) if rough else (_CHORD, np.max)
    for _ in range(_MAX_STEPS):
        shares.rough = rough
        if worst(error) <= tolerance:
            return shares
        fresh, jacobian = jacobian is None, jacobian or shares.odds_by_delta
        solve = shares.solve if fresh else jacobian.approximate
        step, ceiling = solve(gap)[:, :, 0], np.maximum(error, tolerance)
        if fresh:
            step /= np.abs(step / _LONGEST_STEP).max(axis=1, keepdims=True, initial=1.0)
        for _ in range(_MAX_HALVINGS if fresh else 1):
            trial = evaluate(shares.at(shares.delta + step))
            if (better := trial[2] <= ceiling).all():
                if worst(trial[2] / np.maximum(chord**2 * error, tolerance)) > 1:
                    jacobian = None
                shares, gap, error = trial
                break
            step[~better] /= 2
        else:
            if fresh:
                return None
            jacobian = None
    return None
