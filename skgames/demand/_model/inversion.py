"""The mean utilities that give the observed shares, in one stack of markets.

Shares are inverted for ``delta`` (Berry, 1994) by Newton's method on the log odds
against the outside good, by default until the error is at the level of rounding. A
factored Jacobian is kept for as long as it cuts the error quickly (the chord method),
and a step from a fresh one is halved in each market whose error grows.
"""

from typing import NamedTuple

import numpy as np

from .odds_jacobian import OddsJacobian
from .stack_shares import StackShares

# Limits that decide whether an inversion fails.
_MAX_STEPS = 100
_MAX_HALVINGS = 40
_LONGEST_STEP = 100.0  # in utility; where choices are all but certain, Newton's is vast

# Speed only: a step that leaves more than this part of the error gets a new Jacobian.
_CHORD_RATE = 0.2
_ROUGH_CHORD_RATE = 0.3


class _Point(NamedTuple):
    """Shares, and how far their log odds are from the target."""

    shares: StackShares
    gap: np.ndarray  # (T, J, 1)
    error: np.ndarray  # (T,): each market's sum of squared gaps

    @classmethod
    def of(cls, shares: StackShares, target: np.ndarray) -> "_Point":
        gap = target - shares.odds
        return cls(shares, gap[:, :, None], np.vecdot(gap, gap))


def invert_stack(
    start: StackShares, target: np.ndarray, jacobian: OddsJacobian | None
) -> StackShares | None:
    """Match the log odds ``target`` (T, J), to the accuracy of ``start``.

    The first steps use ``jacobian``, from a point nearby, if there is one. The result
    is None if the search fails.
    """
    point = _Point.of(start, target)
    if not np.isfinite(point.error).all():
        return None
    accuracy = start.accuracy
    tolerance = (accuracy.tolerance * start.scale) ** 2 * target.shape[1]
    chord_rate = _CHORD_RATE if accuracy.exact else _ROUGH_CHORD_RATE
    over_markets = np.max if accuracy.exact else np.mean

    for _ in range(_MAX_STEPS):
        if over_markets(point.error) <= tolerance:
            return point.shares

        # Step with the Jacobian that is kept, or else with a fresh one.
        if jacobian is None:
            jacobian = point.shares.odds_by_delta
            trial = _newton_step(point, target, tolerance)
            if trial is None:
                return None
        else:
            step = jacobian.approximate(point.gap)[:, :, 0]
            trial = _Point.of(point.shares.at(point.shares.delta + step), target)
            if not _is_no_worse(trial, point, tolerance).all():
                jacobian = None
                continue

        # Drop a Jacobian that no longer cuts the error quickly.
        wanted = np.maximum(chord_rate**2 * point.error, tolerance)
        if over_markets(trial.error / wanted) > 1:
            jacobian = None
        point = trial
    return None


def _newton_step(point: _Point, target: np.ndarray, tolerance: float) -> _Point | None:
    """Take Newton's step, halved in each market until its error does not grow."""
    shares = point.shares
    step = shares.solve(point.gap)[:, :, 0]
    step /= np.abs(step / _LONGEST_STEP).max(axis=1, keepdims=True, initial=1.0)
    for _ in range(_MAX_HALVINGS):
        trial = _Point.of(shares.at(shares.delta + step), target)
        accepted = _is_no_worse(trial, point, tolerance)
        if accepted.all():
            return trial
        step[~accepted] /= 2
    return None


def _is_no_worse(trial: _Point, point: _Point, tolerance: float) -> np.ndarray:
    """Mark the markets whose error has not grown, or is within the tolerance."""
    return trial.error <= np.maximum(point.error, tolerance)
