"""Empirical-Bayes mean utilities from counts.

Counts are multinomial given ``delta``, and ``delta`` is normal around a regression
on the characteristics, the absorbed effects and the first-stage residuals. The
residuals carry the part of ``xi`` that moves with price; without them the prior
would pull towards least squares. The regression and the variance around it are
estimated along with ``delta``.

The posterior is taken as normal. Its mode overstates the mean utility of a product
that sold little, so we solve for its mean: to second order, expected shares are the
shares at ``mean + shift``, where ``shift`` is half the variance of the log share.
Without the shift this is EM under the Laplace approximation, which gives the mode.

One update is a Newton step in ``delta`` followed by new values of the shift and the
variance. It is iterated, with Anderson's acceleration, until nothing moves by ``tol``.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.multistart import SearchRecord
from ...solvers import Anderson, FixedPointProblem, FixedPointSolver, Iteration
from .._model.block_algebra import BlockInverse, Inverse
from .._model.fixed_effects import orthonormalise
from .._model.markets import join_rows
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .._model.shares import Shares

_OFF_CENTRE = 0.1  # of a trait's mean square; more of it in the mean is no accident
_LOG_VARIANCE_RANGE = (-12.0, 6.0)  # standard deviations from 0.002 to 20
_PSEUDO_VARIANCE = 0.01  # one made-up residual, which keeps the variance off zero

# These shape the path of the search, and not its end.
_LONGEST_STEP = 5.0  # in delta
_SAFE_STEP = 0.1  # a shorter step needs no line search
_FAR = 300.0  # no mean utility goes further from zero
_MAX_HALVINGS = 20
_DAMPING = 0.04  # of the shift, which overshoots when the variance is large
_ROUNDING = 1e-13  # of the log-likelihood, for each consumer


@dataclass(frozen=True)
class Posterior(SearchRecord):
    """The posterior mean or mode of ``delta``, and the prior that was fitted."""

    delta: np.ndarray
    shift: np.ndarray
    variance: float
    control: np.ndarray  # the prior mean of xi, given the first-stage residuals


def fit_posterior(
    model: ShareModel,
    linear: IVRegression,
    counts: np.ndarray,
    sigma: np.ndarray,
    start: tuple[np.ndarray, np.ndarray, float] | None = None,
    *,
    tol: float,
    max_iter: int,
    mode: bool = False,
    extra: np.ndarray | None = None,
) -> Posterior:
    """Fit at a given ``sigma``; ``start`` is (delta, shift, variance).

    The columns ``extra`` join the regression of the prior's mean.
    """
    markets = model.markets
    effects = linear.effects
    n_rows = markets.n_rows

    # The prior's mean is a regression. Its residuals keep a part of the freedom.
    terms = linear.x if extra is None else np.hstack([linear.x, effects.remove(extra)])
    regressors = np.hstack([terms, linear.controls])
    basis, _ = orthonormalise(regressors, effects)
    free_part = max(1 - (basis.shape[1] + effects.rank) / n_rows, 0.0)
    noise = _ROUNDING * counts.sum()

    def residuals(delta: np.ndarray) -> np.ndarray:
        return effects.remove(delta) - basis @ (basis.T @ delta)

    def update(state: np.ndarray) -> np.ndarray:
        """Take a Newton step in ``delta``, and update the shift and the variance."""
        point = state[:n_rows]
        shift = state[n_rows:-1]
        variance = np.exp(state[-1])

        # The posterior covariance is (the counts' information + 1 / variance)^-1.
        shares = model.shares(point, sigma)
        blocks = shares.hessian(-counts).blocks
        inverse = BlockInverse.of(markets, blocks, 1 / variance).convex()
        if not mode:
            change = _shift(model, shares, inverse) - shift
            shift = shift + change / (1 + _DAMPING * variance)

        # Newton's step on |eta|^2 / (2 variance) - counts @ log shares. The
        # regression is profiled out, which takes a Woodbury correction.
        eta = residuals(point - shift)
        gradient = eta / variance - shares.gradient(counts)
        solved = effects.profile(inverse, 1 / variance)(
            np.column_stack([gradient, basis])
        )
        schur = variance * np.eye(basis.shape[1]) - basis.T @ solved[:, 1:]
        through = Inverse.of(schur).convex()(basis.T @ solved[:, :1])[:, 0]
        step = -solved[:, 0] - solved[:, 1:] @ through
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)

        # Halve it until that loss falls.
        loss = eta @ eta / (2 * variance) - counts @ shares.log
        for _ in range(_MAX_HALVINGS):
            eta = residuals(point + step - shift)
            if np.abs(step).max() < _SAFE_STEP:
                break
            fit = counts @ model.shares(point + step, sigma).log
            if eta @ eta / (2 * variance) - fit <= loss + noise:
                break
            step /= 2

        # The variance is the squared residuals over the number of them that the
        # counts determine, rather than the prior.
        informative = free_part * max(n_rows - inverse.trace() / variance, 0.0)
        variance = (eta @ eta + _PSEUDO_VARIANCE) / (informative + 1)
        log_variance = np.clip(np.log(variance), *_LOG_VARIANCE_RANGE)
        return np.concatenate([point + step, shift, [log_variance]])

    # The state holds delta plus its shift, the shift, and the log variance.
    smoothed = markets.contrast(np.log(counts + 0.5))
    delta, shift, variance = start or (smoothed, np.zeros(n_rows), 1.0)
    state = np.concatenate([delta + shift, shift, [np.log(variance)]])
    lower = np.full(len(state), -_FAR)
    upper = np.full(len(state), _FAR)
    lower[-1], upper[-1] = _LOG_VARIANCE_RANGE

    # Acceleration can stall where the variance drifts slowly; plain steps get past.
    solvers: list[FixedPointSolver] = [
        Anderson(memory=5, tol=tol, max_iter=min(max_iter, 40)),
        Iteration(tol=tol, max_iter=max_iter),
        Anderson(memory=5, tol=tol, max_iter=max_iter),
    ]
    n_iter = 0
    for solver in solvers:
        result = solver.find_fixed_point(FixedPointProblem(update, lower, upper), state)
        state = result.x
        n_iter = n_iter + result.n_iter
        if result.converged:
            break

    # Split the prior's mean into the characteristics and the first-stage residuals.
    shift = result.x[n_rows:-1]
    delta = result.x[:n_rows] - shift
    size = np.linalg.norm(regressors, axis=0)
    coefficients = np.linalg.lstsq(regressors / size, delta)[0] / size
    return Posterior(
        delta,
        shift,
        float(np.exp(result.x[-1])),
        linear.controls @ coefficients[terms.shape[1] :],
        converged=result.converged,
        status=f"empirical Bayes: {result.status}",
        n_iter=n_iter,
    )


def omitted_means(model: ShareModel, linear: IVRegression) -> np.ndarray:
    """Return the columns that move the average consumer, but not mean utility.

    Such are a price with a lognormal coefficient, and one that enters only over income.
    A prior without them would shrink their effect away.
    """
    means = np.einsum("ti,tip->p", model.weights, model.traits)
    squares = np.einsum("ti,tip,tip->p", model.weights, model.traits, model.traits)
    is_off_centre = means**2 > _OFF_CENTRE * squares * model.weights.sum()
    columns = model.x[:, is_off_centre]
    _, is_new = orthonormalise(np.hstack([linear.x, columns]), linear.effects)
    return columns[:, is_new[linear.x.shape[1] :]]


def _shift(model: ShareModel, shares: Shares, inverse: BlockInverse) -> np.ndarray:
    """Return the change in ``delta`` that adds half its variance to each log share."""
    shifts = []
    for stack, block in zip(shares.stacks, inverse.stacks, strict=True):
        # Var(log s) = J R'R J', with J the Jacobian and R'R the covariance of delta.
        half = np.square(stack.by_delta @ block.root.mT).sum(axis=2, keepdims=True) / 2
        odds = half[:, :-1] - half[:, -1:]
        # Without nests, the log odds move about one for one with delta.
        shifts.append(odds if model.nests is None else stack.odds_by_delta.solve(odds))
    return join_rows(shifts)[:, 0]
