"""The settings ``param_bounds`` and ``fixed_params``, as limits on each parameter."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from ._settings import check_names, check_number

Limits: TypeAlias = tuple[float | None, float | None]  # None is no bound


def read_bounds(
    ranges: Mapping[str, tuple[float, float]],
    *,
    param_bounds: Mapping[str, Limits] | None = None,
    fixed_params: Mapping[str, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper limits of the parameters.

    ``ranges`` holds the limits that the model itself sets on each parameter, in order.
    The two settings narrow them, and a fixed parameter gets two equal limits.
    """
    limits = dict(ranges)
    names = list(limits)
    for name, given in _by_name(param_bounds, "param_bounds", names).items():
        limits[name] = _narrow(limits[name], given, f"param_bounds[{name!r}]")
    for name, value in _by_name(fixed_params, "fixed_params", names).items():
        label = f"fixed_params[{name!r}]"
        check_number(value, label)
        limits[name] = _narrow(limits[name], (value, value), label)
    lower, upper = np.array(list(limits.values()), dtype=float).reshape(-1, 2).T
    return lower, upper


def _by_name(setting: object, label: str, names: list[str]) -> dict:
    """Return a setting as a dict whose keys are all among ``names``."""
    if not isinstance(setting, Mapping | pd.Series | None):
        raise ValueError(f"{label} must be a dict by parameter name; got {setting!r}.")
    given = {} if setting is None else dict(setting.items())
    check_names(given, names, label, "a parameter")
    return given


def _narrow(
    current: tuple[float, float], given: Limits, label: str
) -> tuple[float, float]:
    """Return the overlap of the ``current`` limits with those that a user has given."""
    try:
        low, high = given
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(
            f"{label} must be (lower, upper) in that order, with None for no bound; "
            f"got {given!r}."
        )
    if low > current[1] or high < current[0]:
        raise ValueError(
            f"{label} lies outside [{current[0]:g}, {current[1]:g}], the range that "
            "the model and the other settings allow it."
        )
    return max(low, current[0]), min(high, current[1])
