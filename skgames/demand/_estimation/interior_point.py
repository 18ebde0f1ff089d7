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

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._numerics.tolerances import TINY
from .._model.block_algebra import BlockInverse, Inverse
from .inequalities import Inequalities
from .mpec_program import Evaluation, Program, Weights
from .solution import DIVERGED, Solution

# These decide whether a search has converged.
FEASIBLE = 1e-7  # the largest violation of a constraint that is accepted
_INFEASIBLE_DUAL = 1e20  # duals grow past this when the constraints cannot be met
_ROUNDING = 1e-13  # of the merit function, relative to its terms

# These shape its path.
_ARMIJO = 1e-4  # the share of the predicted fall that a step must achieve
_TO_BOUNDARY = 0.995  # the share of the way to zero that a slack or dual may go
_CENTRAL = 1e8  # the most that a dual may differ from its central value, as a factor
_MAX_NEW_VIOLATION = 0.5  # that one step may add
_MANY_MARKETS = 10  # for each moment
_MAX_HALVINGS = 25
_MAX_STALLED = 8  # steps at one barrier parameter, after which it is raised


class _Iterate(NamedTuple):
    """The primal and the dual variables."""

    here: Evaluation  # x
    values: np.ndarray  # c(x)
    slack: np.ndarray  # s
    dual: np.ndarray  # z
    multipliers: np.ndarray  # y


class _Step(NamedTuple):
    """Newton's step from an iterate."""

    x: np.ndarray
    slack: np.ndarray
    dual: np.ndarray  # where a full step takes z
    multipliers: np.ndarray  # likewise y
    slope: float  # of the merit function along the step
    merit: float  # before the step
    noise: float  # the rounding error of the merit
    ridge: float  # from which the next step's search for one begins


@dataclass(frozen=True)
class _Barrier:
    """The barrier parameter ``mu``, and the range in which it moves."""

    mu: float
    least: float
    largest: float
    count: float  # the total weight of the inequalities: the duality gap is count * mu
    n_stalled: int = 0

    def updated(self, slope: float, gap: float, length: float) -> "_Barrier":
        """Lower ``mu`` once its problem is nearly solved; more after a long step."""
        shortfall = 1 - length
        if abs(slope) <= self.count * self.mu * (1 if shortfall else 30):
            is_early = self.mu > 1e-3 * self.largest
            shrink = max(shortfall**2, 0.05 if is_early else 0.01)
            mu = max(min(shrink * gap / self.count, self.mu), self.least)
            return replace(self, mu=mu, n_stalled=0)
        if self.n_stalled + 1 >= _MAX_STALLED:  # the iterate is too near a bound
            return replace(self, mu=min(10 * self.mu, self.largest), n_stalled=0)
        return replace(self, n_stalled=self.n_stalled + 1)


def solve_interior(
    program: Program,
    start: Solution,
    tol: float,
    max_iter: int,
    good_enough: float = -np.inf,
) -> Solution:
    """Solve ``program``, or stop at a feasible point that is ``good_enough``."""
    limits = Inequalities(program)
    here = Evaluation(program, program.pack(start))
    barrier = _first_barrier(here, limits, tol)
    values = limits.values(here)
    slack = limits.first_slack(values)
    dual = barrier.mu * limits.weights / slack
    point = _Iterate(here, values, slack, dual, np.zeros(len(here.g)))
    ridge = 0.0
    sigma_ridge = 0.0
    last_move = np.zeros(program.model.n_sigma)

    for n_iter in range(1, max_iter + 1):
        step = _step(point, limits, barrier.mu, ridge, sigma_ridge)
        accepted = _line_search(point, step, limits, barrier.mu)
        if accepted is None:
            return program.unpack(point.here.x, n_iter, "no step improves the fit")
        point, length = accepted
        here = point.here

        # Stop at a solution, or where there can be none.
        violation = max(-point.values.min(initial=0.0), _largest(here.equation))
        gap = point.slack @ point.dual
        enough = 3 * barrier.count * barrier.least + step.noise
        settled = max(gap, abs(step.slope)) <= enough
        if violation <= FEASIBLE and (settled or here.objective <= good_enough):
            return program.unpack(here.x, n_iter)
        if program.diverges(here.x):
            return program.unpack(here.x, n_iter, DIVERGED)
        if _largest(point.dual) > _INFEASIBLE_DUAL:
            return program.unpack(here.x, n_iter, "the constraints cannot be met")

        move = step.x[program.parts[2]]
        sigma_ridge = _next_ridge(sigma_ridge, move, last_move, step.slope)
        last_move = move
        ridge = step.ridge
        barrier = barrier.updated(step.slope, gap, length)
    return program.unpack(point.here.x, max_iter, "iteration limit")


def _first_barrier(here: Evaluation, limits: Inequalities, tol: float) -> _Barrier:
    """Start with a duality gap of about the size of the objective's range."""
    program = here.program
    count = max(limits.weights.sum(), 1)
    if program.tie_break is not None:
        mu = 0.1
    elif program.moments == "free":
        mu = max(here.g @ here.g, 1e-3) / count
    else:
        mu = 1 / count
    return _Barrier(mu, least=tol * program.accuracy / count, largest=mu, count=count)


def _step(
    point: _Iterate, limits: Inequalities, mu: float, ridge: float, sigma_ridge: float
) -> _Step:
    """Return Newton's step, with the slacks and the duals eliminated."""
    here, values, slack, dual, multipliers = point
    program = here.program
    barrier = mu * limits.weights
    damping = mu * limits.damping

    # Linearising c = s and s z = mu gives ds = c' dx + (c - s), and then
    # z + dz = mu / s - (z / s) ds. The part without dx joins the gradient, and the
    # rest adds (z / s) c' c'^T to the Hessian.
    curvature = dual / slack
    residual = values - slack
    implied = barrier / slack - curvature * residual - damping
    gradient = here.gradient(limits.gather(implied))
    outer = limits.gather(curvature, power=2)

    # Solving for the change in the multipliers avoids cancellation near the end.
    from_moments = [
        program.linear.instruments @ multipliers,
        multipliers @ program.moment_jacobian,
    ]
    step, change, ridge = _solve_newton(
        here,
        gradient + np.concatenate(from_moments),
        added=_without_concave_markets(program, limits.gather(dual - damping)),
        outer=outer._replace(sigma=outer.sigma + sigma_ridge),
        last_ridge=ridge,
    )
    multipliers = multipliers + change
    slack_step = limits.change(here, step) + residual
    dual = barrier / slack - curvature * slack_step

    # The merit function, and its derivative along the step, at the new y and z.
    merit = _merit(point._replace(dual=dual, multipliers=multipliers), limits, mu)
    noise = _ROUNDING * (abs(here.objective) + np.abs(dual).sum() + abs(merit))
    slope = (
        gradient @ step
        + (implied + damping) @ (slack_step - residual)
        - barrier @ (slack_step / slack)
        + dual @ residual
        - multipliers @ here.equation
    )
    return _Step(step, slack_step, dual, multipliers, slope, merit, noise, ridge)


def _without_concave_markets(program: Program, added: Weights) -> Weights:
    """Leave out the curvature that points the wrong way, in a logit with many markets.

    All the log shares of a market curve alike there, so the sign of the sum of their
    weights tells. At most one market for each moment ends where that curvature matters,
    and without it no block needs its eigenvalues.
    """
    markets = program.model.markets
    is_logit = not program.model.n_sigma
    if not (is_logit and program.tie_break is None and _has_many_markets(program)):
        return added
    inside, outside = np.split(np.asarray(added.shares), [markets.n_rows])
    is_convex = markets.total(inside) + outside < 0
    return added._replace(shares=added.shares * markets.spread(is_convex))


def _line_search(
    point: _Iterate, step: _Step, limits: Inequalities, mu: float
) -> tuple[_Iterate, float] | None:
    """Halve a step until the merit falls. Return the iterate, and the length taken."""
    program = point.here.program

    # Keep the slacks positive, and move sigma by at most half of one plus its size.
    sigma = program.parts[2]
    reach = (1 + _largest(point.here.x[sigma])) / (2 * _largest(step.x[sigma]) + TINY)
    length = min(_longest(point.slack, step.slack), reach)

    # While the moment equation is being restored, the merit may have to rise.
    allowed = _ARMIJO * step.slope if step.slope < 0 else 2 * step.slope
    lowest = point.values.min(initial=0.0) - _MAX_NEW_VIOLATION
    for _ in range(_MAX_HALVINGS):
        here = Evaluation(program, point.here.x + length * step.x)
        slack = point.slack + length * step.slack
        with np.errstate(all="ignore"):
            values = limits.values(here)
            trial = _Iterate(here, values, slack, step.dual, step.multipliers)
            falls = (
                _merit(trial, limits, mu) <= step.merit + length * allowed + step.noise
            )
        if (
            falls
            and np.isfinite(here.shares.log).all()
            and values.min(initial=0) >= lowest
        ):
            break
        length /= 2
    else:
        return None

    # The duals take a step of their own length. A slack near its constraint's value
    # takes that value, and no dual may stray too far from mu / s.
    dual_length = _longest(point.dual, step.dual - point.dual)
    dual = point.dual + dual_length * (step.dual - point.dual)
    slack = np.where(np.abs(values - slack) < 0.5 * slack, values, slack)
    central = mu * limits.weights / slack
    dual = np.clip(dual, central / _CENTRAL, _CENTRAL * central)
    return trial._replace(slack=slack, dual=dual), min(length, dual_length)


def _merit(point: _Iterate, limits: Inequalities, mu: float) -> float:
    """Return the barrier Lagrangian.

    Unlike a penalty, it does not reject a good step for following a curved bound.
    """
    return float(
        point.here.objective
        + mu * limits.damping @ point.values
        - mu * limits.weights @ np.log(point.slack)
        - point.dual @ (point.values - point.slack)
        + point.multipliers @ point.here.equation
    )


def _next_ridge(
    ridge: float, move: np.ndarray, last_move: np.ndarray, slope: float
) -> float:
    """Damp ``sigma`` if its steps oscillate, as they can around a spread of zero."""
    turns_back = move @ last_move < 0
    if turns_back and move @ move > 0.25 * last_move @ last_move:
        return max(4 * ridge, min(abs(slope) / (move @ move), 1.0))
    return ridge / 3


def _solve_newton(
    here: Evaluation,
    gradient: np.ndarray,
    added: Weights,
    outer: Weights,
    last_ridge: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the step in ``x``, the change in the multipliers, and the ridge used."""
    program = here.program
    linear = program.linear
    n_rows = len(linear.instruments)
    blocks, border, corner = here.hessian(added, outer)
    theta = slice(border.shape[1])
    moments = slice(border.shape[1], -1)

    # Eliminate delta. With H its Hessian and S = (border, Z, gradient), all that is
    # needed is H^-1 S and the Schur products S' H^-1 S.
    sides = np.column_stack([border, linear.instruments, gradient[:n_rows]])
    inverse, ridge = _invert_blocks(here, blocks, last_ridge)
    solved = linear.effects.profile(inverse, here.precision)(sides)
    schur = sides.T @ solved
    corner[theta, theta] -= schur[theta, theta]
    jacobian = program.moment_jacobian.copy()
    jacobian[:, theta] -= schur[moments, theta]
    tail = gradient[n_rows:].copy()
    tail[theta] -= schur[theta, -1]

    # Eliminate the multipliers. The last column carries the error in the moment
    # equation through the elimination.
    free = program.free[n_rows:]
    jacobian = np.column_stack([jacobian[:, free], here.equation - schur[moments, -1]])
    by_moments = Inverse.of(schur[moments, moments])
    weighted = (by_moments if inverse.n_negative else by_moments.convex())(jacobian)
    reduced = jacobian[:, :-1].T @ weighted

    # Solve for (beta, sigma, g), and substitute back.
    of_rest = Inverse.of(corner[np.ix_(free, free)] + reduced[:, :-1]).convex()
    step = np.zeros(len(tail))
    step[free] = -of_rest(tail[free, None] + reduced[:, -1:])[:, 0]
    change = weighted @ np.append(step[free], 1.0)
    delta = -solved @ np.concatenate([step[theta], change, [1.0]])
    return np.concatenate([delta, step]), change, ridge


def _invert_blocks(
    here: Evaluation, blocks: list[np.ndarray], last_ridge: float
) -> tuple[BlockInverse, float]:
    """Invert the Hessian ``H`` in ``delta``, changed so that the step descends.

    A tie-break is all but convex in each market, and is made so. In other programs a
    market may curve the wrong way at the optimum, held there by the moments. That is so
    if ``Z' H^-1 Z`` has as many negative eigenvalues as ``H``, and a ridge is added
    until it has. But among many markets, one ridge for all would slow the others, and
    the steps would grow in number with the markets. There each is made convex alone.
    """
    program = here.program
    markets = program.model.markets
    if here.precision > 0:
        return BlockInverse.of(markets, blocks, here.precision).convex(), 0.0

    z = program.linear.instruments
    for ridge in [0.0, *(max(last_ridge / 4, 1e-10) * 6.0 ** np.arange(20))]:
        inverse = BlockInverse.of(markets, blocks, ridge)
        n_negative = inverse.n_negative
        if not n_negative:
            break
        if (
            n_negative <= z.shape[1]
            and n_negative == Inverse.of(z.T @ inverse(z)).n_negative
        ):
            break
        if _has_many_markets(program):
            return inverse.convex(), 0.0
    return inverse, ridge or last_ridge / 4


def _has_many_markets(program: Program) -> bool:
    n_moments = program.linear.instruments.shape[1]
    return program.model.markets.n_markets > _MANY_MARKETS * n_moments


def _longest(values: np.ndarray, step: np.ndarray) -> float:
    """Return the longest step up to one that keeps ``values`` clearly positive."""
    return 1 / max((-step / values).max(initial=0.0) / _TO_BOUNDARY, 1.0)


def _largest(values: np.ndarray) -> float:
    return float(np.abs(values).max(initial=0.0))
