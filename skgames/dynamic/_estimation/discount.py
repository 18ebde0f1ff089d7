"""The pseudo-likelihood's maximum, when the discount factor is a parameter too.

Given the discount factor, the pseudo-likelihood is that of a logit or probit in the
payoffs. What is left is a search in one dimension, for a root of the profile score. It
takes a scoring step and then secant steps, and bisects if one leaves the bracket. It
stops when the predicted gain is negligible, or at a bound.
"""

from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._model.game import Game
from .pseudo_likelihood import NO_INFORMATION, PseudoLikelihood, likelihood_of

_LAST_GAIN = 1e-19  # per choice: the step would move an index by under 1e-9
_LONGEST_STEP = 0.2  # values are far from linear in the discount factor
_MAX_STEPS = 60  # bisection alone reaches rounding error in fewer


class Maximum(NamedTuple):
    """A maximiser and the maximum, with the likelihood as linearised there."""

    theta: np.ndarray
    objective: float
    likelihood: PseudoLikelihood
    values: np.ndarray | None  # of the states, to start another valuation from


def maximize_with_discount(
    game: Game,
    sample: Sample,
    beliefs: np.ndarray,
    theta: np.ndarray,
    values: np.ndarray | None,
) -> Maximum:
    """Maximise from ``theta``, given beliefs. The maximum is NaN on failure."""
    position = game.discount_position
    below = -np.inf  # the bracket: the score is positive here, and negative there
    above = np.inf
    previous = None
    for _ in range(_MAX_STEPS):
        best = _maximize_payoffs(game, sample, beliefs, theta, values)
        if np.isnan(best.objective):
            break
        discount = best.theta[position]
        score, curvature = _profile(best, position)
        n_choices = best.likelihood.n_choices
        if not abs(curvature) > NO_INFORMATION * n_choices:
            break  # any value fits as well, which the fit reports

        # Newton's step, with the curvature of the secant if there is one.
        if previous is not None:
            secant = (previous[1] - score) / (discount - previous[0])
            curvature = secant if secant > 0 else curvature
        step = np.clip(score / abs(curvature), -_LONGEST_STEP, _LONGEST_STEP)
        target = np.clip(discount + step, 0.0, game.largest_discount)

        # Stay inside the bracket.
        if score > 0:
            below = discount
        else:
            above = discount
        if not below <= target <= above:
            target = (below + above) / 2
        if score * (target - discount) < _LAST_GAIN * n_choices:
            break

        previous = (discount, score)
        theta = best.theta.copy()
        theta[position] = target
        values = best.values
    return best


def _maximize_payoffs(
    game: Game,
    sample: Sample,
    beliefs: np.ndarray,
    theta: np.ndarray,
    values: np.ndarray | None,
) -> Maximum:
    """Maximise with the discount factor held at its value in ``theta``."""
    game = game.discounting(theta)
    chain = game.chain(beliefs)
    valuation = game.evaluate(chain, values)

    def linearised(at: np.ndarray) -> PseudoLikelihood:
        linear = game.with_discount_slope(valuation, chain, at)
        return likelihood_of(game, sample, linear, chain)

    likelihood = linearised(theta)
    theta, objective = likelihood.maximize(theta, hold_discount=True)
    if not np.isnan(objective):  # the slope in the discount depends on the payoffs
        likelihood = linearised(theta)
    return Maximum(theta, objective, likelihood, valuation.values)


def _profile(best: Maximum, position: int) -> tuple[float, float]:
    """Return the score and curvature in one parameter, as the others adjust to it."""
    _, gradient, curvature = best.likelihood.expand(best.theta)
    scale = best.likelihood.scale
    gradient = gradient / scale
    curvature = curvature / np.outer(scale, scale)

    # Partial out the others, by the Schur complement.
    others = np.arange(len(scale)) != position
    cross = curvature[others, position]
    slope = np.linalg.lstsq(curvature[np.ix_(others, others)], cross)[0]
    score = gradient[position] - slope @ gradient[others]
    return float(score), float(curvature[position, position] - slope @ cross)
