"""Market shares in all markets at one point, with their exact derivatives.

Shares are handled as logarithms throughout, so that tiny ones stay accurate.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .accuracy import Accuracy
from .markets import Markets, join_alternatives, join_rows
from .stack_shares import StackShares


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
        first = self.stacks[0]
        return first.has_second_derivatives and not first.consumers.lognormal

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
        corner = np.sum(corners, axis=0)

        # The models of choice take utility to be linear in sigma.
        for shares, on_shares in zip(self.stacks, stack_weights, strict=True):
            if shares.consumers.lognormal:
                gradient = shares.utility_gradient(on_shares)
                of_tastes = shares.consumers.exponent_curvature(gradient)
                corner[: len(of_tastes), : len(of_tastes)] += of_tastes
        return Hessian(list(blocks), join_rows(borders), corner)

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
