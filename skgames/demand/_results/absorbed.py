"""The absorbed effects, recovered from the mean utilities, and their covariance.

The effects are ``L (delta(sigma) - x beta)``, where ``L`` is the regression on their
dummies. So their error is ``L xi``, plus ``L S`` times the error in the parameters,
with ``S`` the derivative of ``delta - x beta`` in those. This is the covariance that a
fit with the dummies among its characteristics has, and that the second stage of Nevo
(2000) weights by.
"""

import numpy as np
import pandas as pd

from ..._input import check_names, check_size
from ..._warn import warn
from ...exceptions import UndeterminedParameterWarning
from .._inference.covariance import Sandwich, expand
from .._model.fixed_effects import Effects
from .fitted import Fitted

_MAX_ENTRIES = 50_000_000  # of the rows' influences on the effects: 400 MB


def absorbed_effects(fitted: Fitted, column: str | None) -> pd.Series:
    """Return the effect of each level of one absorbed column."""
    k = _position(fitted, column)
    sample = fitted.sample
    effects = sample.linear.effects
    if effects.rank < effects.n_levels.sum() - len(effects.n_levels) + 1:
        warn(
            "The absorbed columns do not link all their levels, as when one is nested "
            "in another. Only the sums of a row's effects are then determined, and "
            "these are one of many ways to split them. Absorb fewer columns.",
            UndeterminedParameterWarning,
        )
    beta = sample.linear.to_user @ fitted.solution.beta
    by_level = effects.by_level(fitted.solution.delta - sample.x @ beta)
    values = _normalized(effects, by_level, k)
    levels = pd.Index(sample.levels[k], name=fitted.specification.absorb[k])
    return pd.Series(values, levels, name="effect")


def absorbed_covariance(fitted: Fitted, column: str | None) -> np.ndarray:
    """Return the covariance of ``absorbed_effects``, robust or clustered."""
    if not isinstance(fitted.inference, Sandwich):
        raise ValueError(
            "The covariance of the absorbed effects needs share_bounds='exact'. With "
            "estimated shares, list the column in characteristics, as a Categorical."
        )
    k = _position(fitted, column)
    sample = fitted.sample
    point = fitted.solution
    effects = sample.linear.effects
    n_rows, n_beta = sample.x.shape
    n_levels = int(effects.n_levels[k])
    check_size(
        n_rows * int(effects.n_levels.sum()),
        _MAX_ENTRIES,
        "pairs of a row and an absorbed level",
        "The effects themselves have no such limit.",
    )
    if np.isinf(fitted.inference.covariance()).all():
        return np.full((n_levels, n_levels), np.inf)

    # L, and then L S in the reported parameters. The effects absorb a part of x.
    regression = _normalized(effects, effects.regression(), k)
    expansion = expand(sample, point)
    slopes = expansion.slopes[:n_rows].copy()
    slopes[:, :n_beta] = -sample.x @ sample.linear.to_user
    by_params = regression @ slopes @ np.linalg.inv(sample.to_user(point.sigma))

    # The error in the parameters is minus the sum of the influences on them.
    influence = expansion.influence().transformed(-by_params)
    xi = point.shocks(sample.moments)[:n_rows]
    by_row = influence.by_row.copy()
    by_row[:n_rows] += (regression * xi).T
    return influence._replace(by_row=by_row).covariance(sample.moment_clusters)


def _normalized(effects: Effects, by_level: list[np.ndarray], k: int) -> np.ndarray:
    """Give the constant to the first column's effects, and centre the others'."""
    means = [
        np.bincount(codes) @ values / len(codes)
        for codes, values in zip(effects.codes.T, by_level, strict=True)
    ]
    return by_level[k] - means[k] if k else by_level[0] + sum(means[1:])


def _position(fitted: Fitted, column: str | None) -> int:
    absorbed = fitted.specification.absorb
    if not absorbed:
        raise ValueError("This fit absorbed no effects. Name their column in absorb=.")
    if column is None:
        return 0
    check_names([column], absorbed, "column", "an absorbed column")
    return absorbed.index(column)
