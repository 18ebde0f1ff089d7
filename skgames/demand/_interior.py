"""A primal-dual interior-point method that eliminates one market at a time.

A Newton step inverts each market's block and then solves a small dense system in the
parameters and the moments, so time and memory are linear in the number of markets.
"""

import numpy as np

from ._gmm import Solution
from ._markets import BlockInverse, inverse_root
from ._program import Evaluation, Program

DIVERGED = "the spread of tastes grows without bound"
SIGMA_LIMIT = 50.0  # in units of utility, beside which the logit shock is nothing


class _Inequalities:
    """The constraints ``values >= 0``: the finite share bounds, then the ball."""

    def __init__(self, program: Program) -> None:
        markets, bounds = program.model.markets, program.bounds
        self.n_shares = markets.n_rows + markets.n_markets
        self.n_balls = int(program.moments == "ball")
        self.parts = program.parts
        self.index = np.empty(0, dtype=int)
        self.edge = self.slope = lonely = np.empty(0)
        if bounds is not None:
            edges = np.stack([bounds.lower, bounds.upper])
            side, self.index = np.nonzero(np.isfinite(edges))
            self.edge = edges[side, self.index]
            self.slope = (1 - 2 * side) / bounds.width[self.index]
            lonely = np.isinf(bounds.lower[self.index])
        # The barrier would push a share with no lower bound to zero; this holds it.
        self.drag = np.append(0.3 * lonely, np.zeros(self.n_balls))

    def values(self, here: Evaluation) -> np.ndarray:
        shares = self.slope * (here.shares.log[self.index] - self.edge)
        return np.append(shares, [1 - here.g @ here.g] * self.n_balls)

    def change(self, here: Evaluation, step: np.ndarray) -> np.ndarray:
        delta, _, sigma, g = (step[part] for part in self.parts)
        log_shares = here.shares.change(delta) + here.shares.by_sigma @ sigma
        return np.append(
            self.slope * log_shares[self.index], [-2 * here.g @ g] * self.n_balls
        )

    def gather(self, values: np.ndarray, power: int = 1) -> tuple[np.ndarray, float]:
        """Turn weights on the constraints into weights on the shares and the ball."""
        count = len(self.index)
        weights = (-self.slope) ** power * values[:count]
        return np.bincount(self.index, weights, self.n_shares), values[count:].sum()


def solve_interior(
    program: Program,
    start: Solution,
    *,
    tol: float,
    max_iter: int,
    good_enough: float = -np.inf,
) -> Solution:
    """Solve ``program``, or stop at a feasible point that is ``good_enough``."""
    limits = _Inequalities(program)
    sigma = program.parts[2]
    here = Evaluation(program, program.pack(start))
    values = limits.values(here)
    slack = np.maximum(values, 0.1)
    count = max(len(slack), 1)
    if program.tie_break is not None:
        barrier = 0.1
    elif program.moments == "free":
        barrier = max(here.g @ here.g, 1e-3) / count
    else:
        barrier = 1 / count
    floor = tol * program.accuracy / count
    dual = barrier / slack
    status, n_iter = "iteration limit", 0
    for n_iter in range(1, max_iter + 1):
        stiffness, drag = dual / slack, barrier * limits.drag
        residual = values - slack
        push = barrier / slack - stiffness * residual - drag
        gradient = here.gradient(*limits.gather(push))
        step, multipliers = _newton_step(
            here, gradient, *limits.gather(dual - drag), *limits.gather(stiffness, 2)
        )
        slack_step = limits.change(here, step) + residual
        target = barrier / slack - stiffness * slack_step
        # The merit function is the barrier Lagrangian at the new multipliers. Unlike
        # a penalty, it does not reject a good step for following a curved bound.
        slope = (
            gradient @ step
            + (push + drag) @ (slack_step - residual)
            - barrier * np.sum(slack_step / slack)
            + target @ residual
            - multipliers @ here.equation
        )
        if not np.isfinite(slope):
            status = "the Newton step is not finite"
            break

        length = min(
            _longest(slack, slack_step),
            (0.5 + 0.5 * _largest(here.x[sigma])) / (_largest(step[sigma]) + 1e-300),
        )
        terms = (barrier, drag, target, multipliers)
        before = _merit(here, values, slack, *terms)
        noise = 1e-13 * (abs(here.objective) + np.abs(target).sum() + abs(before))
        for _ in range(25):
            trial = Evaluation(program, here.x + length * step)
            with np.errstate(all="ignore"):
                new_values = limits.values(trial)
                after = _merit(trial, new_values, slack + length * slack_step, *terms)
            # While the moment equation is being restored, the merit may have to rise.
            allowed = length * (1e-4 * slope if slope < 0 else 2 * slope)
            if (
                np.isfinite(trial.shares.log).all()
                and after <= before + allowed + noise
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
        dual = np.clip(dual, 1e-8 * barrier / slack, 1e8 * barrier / slack)

        violation = max(-values.min(initial=0.0), _largest(here.equation))
        gap = slack @ dual
        settled = max(gap, abs(slope)) <= 3 * count * floor + noise
        if violation <= 1e-7 and (settled or here.objective <= good_enough):
            status = ""
            break
        if _largest(here.x[sigma]) > SIGMA_LIMIT and not program.fix_theta:
            status = DIVERGED
            break
        if _largest(dual) > 1e20:
            status = "the constraints cannot be met"
            break
        if abs(slope) <= 3 * count * barrier:
            shrink = max((1 - min(length, dual_length)) ** 2, 0.05)
            barrier = max(min(shrink * gap / count, barrier), floor)
    return program.unpack(here.x, not status, status, n_iter)


def _newton_step(
    here: Evaluation,
    gradient: np.ndarray,
    on_shares: np.ndarray,
    on_ball: float,
    stiffness: np.ndarray,
    ball_stiffness: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the step, and the multipliers of the moment equation."""
    program, linear = here.program, here.program.linear
    n_rows, n_moments = linear.instruments.shape
    blocks, border, corner = here.hessian(on_shares, on_ball, stiffness)
    corner[-n_moments:, -n_moments:] += 4 * ball_stiffness * np.outer(here.g, here.g)
    inverse = linear.effects.profile(
        BlockInverse(program.model.markets, blocks, here.precision), here.precision
    )
    n_theta, free = border.shape[1], program.free[n_rows:]
    sides = np.hstack([border, linear.instruments])
    solved = inverse(sides)
    schur = sides.T @ solved
    corner[:n_theta, :n_theta] -= schur[:n_theta, :n_theta]
    link = program.link.copy()
    link[:, :n_theta] -= schur[n_theta:, :n_theta]
    root = inverse_root(schur[None, n_theta:, n_theta:])[0]
    link = root @ link[:, free]
    reduced = inverse_root((corner[np.ix_(free, free)] + link.T @ link)[None])[0]

    first = inverse(gradient[:n_rows, None])[:, 0]
    through = first @ sides
    tail = gradient[n_rows:].copy()
    tail[:n_theta] -= through[:n_theta]
    error = root @ (here.equation - through[n_theta:])
    step = np.zeros(len(tail))
    step[free] = -reduced.T @ (reduced @ (tail[free] + link.T @ error))
    multipliers = root.T @ (error + link @ step[free])
    delta = -first - solved @ np.concatenate([step[:n_theta], multipliers])
    return np.concatenate([delta, step]), multipliers


def _merit(
    here: Evaluation,
    values: np.ndarray,
    slack: np.ndarray,
    barrier: float,
    drag: np.ndarray,
    dual: np.ndarray,
    multipliers: np.ndarray,
) -> float:
    return float(
        here.objective
        + drag @ values
        - barrier * np.log(slack).sum()
        - dual @ (values - slack)
        + multipliers @ here.equation
    )


def _longest(values: np.ndarray, step: np.ndarray) -> float:
    """Return the longest step up to one that keeps ``values`` clearly positive."""
    return 1 / max((-step / values).max(initial=0.0) / 0.995, 1.0)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
