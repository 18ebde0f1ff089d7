r"""A primal-dual interior-point method that eliminates one market at a time.

The problem is to minimise :math:`f(x)` subject to the moment equation :math:`h(x) = 0`
and the inequalities :math:`c(x) \ge 0`. With slacks :math:`s`, duals :math:`z` and a
barrier parameter :math:`\mu` that falls to zero, each step is Newton's on

.. math::

    \nabla f + \nabla h \, y - \nabla c \, z = 0, \quad h = 0, \quad c = s,
    \quad s z = \mu.

It inverts each market's block and then solves a small dense system in the parameters
and the moments, so time and memory are linear in the number of markets. Steps keep
:math:`s` and :math:`z` positive, and are halved until the barrier Lagrangian falls. The
search stops at a feasible point where the duality gap :math:`s'z` and the predicted
fall are both under three times the tolerance.

Source: Nocedal and Wright (2006), *Numerical Optimization*, chapter 19.
"""

import numpy as np

from ..._numerics.tolerances import TINY
from .._model.block_algebra import BlockInverse, Inverse
from .._model.shares import MAX_RHO
from .mpec_program import Evaluation, Program, Weights
from .solution import DIVERGED, Solution

FEASIBLE = 1e-7  # the largest violation of a constraint that is accepted
_FIRST_SLACK = 0.1
_ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_TO_BOUNDARY = 0.995  # the share of the way to zero that a slack or dual may go
_CENTRAL = 1e8  # the most that a dual may differ from its central value, as a factor
_INFEASIBLE_DUAL = 1e20  # duals grow past this when the constraints cannot be met
_ROUNDING = 1e-13  # of the merit function, relative to its terms
_MAX_HALVINGS, _MAX_STALLED = 25, 8


class _Inequalities:
    """The constraints ``values >= 0``: on shares, on ``sigma``, and the ball."""

    def __init__(self, program: Program) -> None:
        markets, bounds = program.model.markets, program.bounds
        self.n_shares = markets.n_rows + markets.n_markets
        self.n_balls = int(program.moments == "ball")
        self.parts = program.parts
        self.index = np.empty(0, dtype=int)
        self.edge = self.slope = one_sided = np.empty(0)
        if bounds is not None:
            edges = np.stack([bounds.lower, bounds.upper])
            side, self.index = np.nonzero(np.isfinite(edges))
            self.edge = edges[side, self.index]
            self.slope = (1 - 2 * side) / bounds.width[self.index]
            one_sided = np.isinf(bounds.lower[self.index])
        limits = np.stack(program.sigma_bounds)
        side, which = np.nonzero(np.isfinite(limits))
        self.signed = (1 - 2 * side)[:, None] * np.eye(limits.shape[1])[which]
        self.offset = (1 - 2 * side) * limits[side, which]
        self.two_sided = np.isfinite(limits[1 - side, which])
        # The barrier would send a value with one bound to infinity; a linear term in
        # the objective prevents that.
        self.damping = np.concatenate(
            [0.3 * one_sided, ~self.two_sided, [0] * self.n_balls]
        )
        # One ball balances all the share bounds, so its barrier weighs more.
        self.weights = np.ones(len(self.damping))
        self.weights[len(self.damping) - self.n_balls :] += len(self.index) / 4

    def values(self, here: Evaluation) -> np.ndarray:
        shares = self.slope * (here.shares.log[self.index] - self.edge)
        ball = [1 - here.g @ here.g] * self.n_balls
        sigma = self.signed @ here.x[self.parts[2]] - self.offset
        return np.concatenate([shares, sigma, ball])

    def first_slack(self, values: np.ndarray) -> np.ndarray:
        """Start the slacks off zero, but not so far that ``rho`` can reach one."""
        least = np.full(len(values), _FIRST_SLACK)
        least[len(self.index) + np.flatnonzero(self.two_sided)] = (1 - MAX_RHO) / 2
        return np.maximum(values, least)

    def change(self, here: Evaluation, step: np.ndarray) -> np.ndarray:
        delta, _, sigma, g = (step[part] for part in self.parts)
        log_shares = here.shares.change(delta) + here.shares.by_sigma @ sigma
        ball = [-2 * here.g @ g] * self.n_balls
        return np.concatenate(
            [self.slope * log_shares[self.index], self.signed @ sigma, ball]
        )

    def gather(self, values: np.ndarray, power: int = 1) -> Weights:
        """Turn weights on the constraints into weights on what they constrain."""
        first, last = len(self.index), len(values) - self.n_balls
        weights = (-self.slope) ** power * values[:first]
        return Weights(
            np.bincount(self.index, weights, self.n_shares),
            values[first:last] @ (-self.signed) ** power,
            values[last:].sum(),
        )


def solve_interior(
    program: Program,
    start: Solution,
    tol: float,
    max_iter: int,
    good_enough: float = -np.inf,
) -> Solution:
    """Solve ``program``, or stop at a feasible point that is ``good_enough``."""
    limits, sigma = _Inequalities(program), program.parts[2]
    here = Evaluation(program, program.pack(start))
    values = limits.values(here)
    slack, count = limits.first_slack(values), max(limits.weights.sum(), 1)
    if program.tie_break is not None:
        largest_mu = 0.1
    elif program.moments == "free":
        largest_mu = max(here.g @ here.g, 1e-3) / count
    else:
        largest_mu = 1 / count
    mu, least_mu = largest_mu, tol * program.accuracy / count
    dual, multipliers = mu * limits.weights / slack, np.zeros(len(here.g))
    status, n_iter, n_stalled, ridge = "iteration limit", 0, 0, 0.0
    sigma_ridge, last_turn = 0.0, np.zeros(program.model.n_sigma)
    while n_iter < max_iter:
        n_iter += 1
        barrier, damping = mu * limits.weights, mu * limits.damping
        curvature, residual = dual / slack, values - slack
        implied = barrier / slack - curvature * residual - damping
        gradient = here.gradient(limits.gather(implied))
        # Solving for the change in the multipliers avoids cancellation near the end.
        from_moments = [
            program.linear.instruments @ multipliers,
            multipliers @ program.moment_jacobian,
        ]
        outer = limits.gather(curvature, 2)
        step, change, ridge = _newton_step(
            here,
            gradient + np.concatenate(from_moments),
            limits.gather(dual - damping),
            outer._replace(sigma=outer.sigma + sigma_ridge),
            ridge,
        )
        multipliers = multipliers + change
        slack_step = limits.change(here, step) + residual
        target = barrier / slack - curvature * slack_step

        # The merit function is the barrier Lagrangian at the new multipliers. Unlike
        # a penalty, it does not reject a good step for following a curved bound.
        terms = (barrier, damping, target, multipliers)
        before = _merit(here, values, slack, *terms)
        noise = _ROUNDING * (abs(here.objective) + np.abs(target).sum() + abs(before))
        slope = (
            gradient @ step
            + (implied + damping) @ (slack_step - residual)
            - barrier @ (slack_step / slack)
            + target @ residual
            - multipliers @ here.equation
        )
        # While the moment equation is being restored, the merit may have to rise.
        allowed = _ARMIJO * slope if slope < 0 else 2 * slope
        longest = (1 + _largest(here.x[sigma])) / (2 * _largest(step[sigma]) + TINY)
        length = min(_longest(slack, slack_step), longest)
        for _ in range(_MAX_HALVINGS):
            trial = Evaluation(program, here.x + length * step)
            with np.errstate(all="ignore"):
                new_values = limits.values(trial)
                after = _merit(trial, new_values, slack + length * slack_step, *terms)
            if (
                np.isfinite(trial.shares.log).all()
                and after <= before + length * allowed + noise
                and new_values.min(initial=0.0) >= values.min(initial=0.0) - 0.5
            ):
                break
            length /= 2
        else:
            status = "no step improves the fit"
            break
        here, values, slack = trial, new_values, slack + length * slack_step
        dual_length = _longest(dual, target - dual)
        dual = dual + dual_length * (target - dual)
        slack = np.where(np.abs(values - slack) < 0.5 * slack, values, slack)
        dual = np.clip(dual, barrier / slack / _CENTRAL, _CENTRAL * barrier / slack)

        # Shares are quadratic in a sigma near zero, around which steps can oscillate.
        turn = step[sigma]
        if turn @ last_turn < 0 and turn @ turn > 0.25 * last_turn @ last_turn:
            sigma_ridge = max(4 * sigma_ridge, min(abs(slope) / (turn @ turn), 1.0))
        else:
            sigma_ridge /= 3
        last_turn = turn

        violation = max(-values.min(initial=0.0), _largest(here.equation))
        gap = slack @ dual
        settled = max(gap, abs(slope)) <= 3 * count * least_mu + noise
        if violation <= FEASIBLE and (settled or here.objective <= good_enough):
            status = ""
            break
        if program.diverges(here.x):
            status = DIVERGED
            break
        if _largest(dual) > _INFEASIBLE_DUAL:
            status = "the constraints cannot be met"
            break
        short = 1 - min(length, dual_length)
        if abs(slope) <= count * mu * (1 if short else 30):
            shrink = max(short**2, 0.05 if mu > 1e-3 * largest_mu else 0.01)
            mu, n_stalled = max(min(shrink * gap / count, mu), least_mu), 0
        elif (n_stalled := n_stalled + 1) >= _MAX_STALLED:  # too near a bound
            mu, n_stalled = min(10 * mu, largest_mu), 0
    return program.unpack(here.x, n_iter, status)


def _newton_step(
    here: Evaluation,
    gradient: np.ndarray,
    added: Weights,
    curvature: Weights,
    last_ridge: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the step, the change in the moments' multipliers, and the ridge used.

    A tie-break is all but convex in each market, and is made so. In other programs a
    market may curve the wrong way at the optimum, held by the moments; there a ridge
    is added only until the whole system has the inertia of a minimum.
    """
    program, linear = here.program, here.program.linear
    n_rows, n_moments = linear.instruments.shape
    blocks, border, corner = here.hessian(added, curvature)
    n_theta, free, convex = border.shape[1], program.free[n_rows:], here.precision > 0
    sides = np.column_stack([border, linear.instruments, gradient[:n_rows]])
    theta, moments = slice(n_theta), slice(n_theta, -1)
    for ridge in [0.0, *(max(last_ridge / 4, 1e-10) * 6.0 ** np.arange(20))]:
        inverse = BlockInverse(
            program.model.markets, blocks, here.precision + ridge, convex
        )
        if inverse.n_negative > n_moments:
            continue
        solved = linear.effects.profile(inverse, here.precision)(sides)
        schur = sides.T @ solved
        by_moments = Inverse(schur[moments, moments], convex or not inverse.n_negative)
        if by_moments.n_negative == inverse.n_negative:
            break
    corner[theta, theta] -= schur[theta, theta]
    jacobian, tail = program.moment_jacobian.copy(), gradient[n_rows:].copy()
    jacobian[:, theta] -= schur[moments, theta]
    tail[theta] -= schur[theta, -1]
    # The last column carries the error in the moment equation through the elimination.
    jacobian = np.column_stack([jacobian[:, free], here.equation - schur[moments, -1]])
    weighted = by_moments(jacobian)
    reduced = jacobian[:, :-1].T @ weighted
    step = np.zeros(len(tail))
    step[free] = -Inverse(corner[np.ix_(free, free)] + reduced[:, :-1])(
        tail[free, None] + reduced[:, -1:]
    )[:, 0]
    change = weighted @ np.append(step[free], 1.0)
    delta = -solved @ np.concatenate([step[theta], change, [1.0]])
    return np.concatenate([delta, step]), change, ridge or last_ridge / 4


def _merit(
    here: Evaluation,
    values: np.ndarray,
    slack: np.ndarray,
    barrier: np.ndarray,
    damping: np.ndarray,
    dual: np.ndarray,
    multipliers: np.ndarray,
) -> float:
    return float(
        here.objective
        + damping @ values
        - barrier @ np.log(slack)
        - dual @ (values - slack)
        + multipliers @ here.equation
    )


def _longest(values: np.ndarray, step: np.ndarray) -> float:
    """Return the longest step up to one that keeps ``values`` clearly positive."""
    return 1 / max((-step / values).max(initial=0.0) / _TO_BOUNDARY, 1.0)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
