"""The inequality constraints of a ``Program``, each written as ``c(x) >= 0``.

They come in this order: the finite bounds on log shares, in units of their width; the
finite bounds on ``sigma``; those on ``beta``; and ``1 - g'g`` if the moments are kept
in the unit ball.
"""

import numpy as np

from .._model.share_model import MAX_RHO
from .mpec_program import Evaluation, Program, Weights

_FIRST_SLACK = 0.1
_SHARE_DAMPING = 0.3  # of a share with one bound, relative to that of a parameter
_BALL_WEIGHT = 0.25  # in the barrier, for each bound on a share


class Inequalities:
    """The constraints, their derivatives, and their weights in the barrier."""

    def __init__(self, program: Program) -> None:
        markets = program.model.markets
        bounds = program.bounds
        self.parts = program.parts
        self.n_shares = markets.n_rows + markets.n_markets
        self.n_balls = int(program.moments == "ball")

        # On shares, c = slope * (log share - edge). Side 0 is a lower bound.
        self.index = np.empty(0, dtype=int)
        self.edge = np.empty(0)
        self.slope = np.empty(0)
        one_sided = np.empty(0)
        if bounds is not None:
            edges = np.stack([bounds.lower, bounds.upper])
            side, self.index = np.nonzero(np.isfinite(edges))
            self.edge = edges[side, self.index]
            self.slope = (1 - 2 * side) / bounds.width[self.index]
            one_sided = np.isinf(bounds.lower[self.index])

        # On sigma, c = signed @ sigma - offset.
        limits = np.stack(program.sigma_bounds)
        side, which = np.nonzero(np.isfinite(limits))
        self.signed = (1 - 2 * side)[:, None] * np.eye(limits.shape[1])[which]
        self.offset = (1 - 2 * side) * limits[side, which]
        self.two_sided = np.isfinite(limits[1 - side, which])

        # On beta, c = rows @ beta - least.
        self.beta_rows, self.beta_least = program.beta_bounds

        # The barrier would send a value with one bound to infinity; a linear term in
        # the objective prevents that.
        self.damping = np.concatenate(
            [
                _SHARE_DAMPING * one_sided,
                ~self.two_sided,
                np.ones(len(self.beta_least)),
                [0] * self.n_balls,
            ]
        )

        # One ball balances all the share bounds, so its barrier weighs more.
        self.weights = np.ones(len(self.damping))
        if self.n_balls:
            self.weights[-1] += _BALL_WEIGHT * len(self.index)

    def values(self, here: Evaluation) -> np.ndarray:
        """Return ``c`` at a point."""
        shares = self.slope * (here.shares.log[self.index] - self.edge)
        sigma = self.signed @ here.x[self.parts[2]] - self.offset
        beta = self.beta_rows @ here.x[self.parts[1]] - self.beta_least
        ball = [1 - here.g @ here.g] * self.n_balls
        return np.concatenate([shares, sigma, beta, ball])

    def first_slack(self, values: np.ndarray) -> np.ndarray:
        """Start the slacks off zero, but not so far that ``rho`` can reach one."""
        least = np.full(len(values), _FIRST_SLACK)
        least[len(self.index) + np.flatnonzero(self.two_sided)] = (1 - MAX_RHO) / 2
        return np.maximum(values, least)

    def change(self, here: Evaluation, step: np.ndarray) -> np.ndarray:
        """Return the derivative of ``c`` along a step."""
        delta, beta, sigma, g = (step[part] for part in self.parts)
        log_shares = here.shares.change(delta) + here.shares.by_sigma @ sigma
        ball = [-2 * here.g @ g] * self.n_balls
        return np.concatenate(
            [
                self.slope * log_shares[self.index],
                self.signed @ sigma,
                self.beta_rows @ beta,
                ball,
            ]
        )

    def gather(self, values: np.ndarray, power: int = 1) -> Weights:
        """Turn weights on ``-c`` into weights on what is constrained.

        With a ``power`` of two they are weights on the outer products of its gradients.
        """
        ends = np.cumsum([len(self.index), len(self.offset), len(self.beta_least)])
        on_shares, on_sigma, on_beta, on_ball = np.split(values, ends)
        on_shares = (-self.slope) ** power * on_shares
        rows = self.beta_rows
        return Weights(
            shares=np.bincount(self.index, on_shares, self.n_shares),
            sigma=on_sigma @ (-self.signed) ** power,
            ball=on_ball.sum(),
            beta=-on_beta @ rows if power == 1 else rows.T * on_beta @ rows,
        )
