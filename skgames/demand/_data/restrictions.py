"""The settings ``fixed_params`` and ``param_bounds``, as limits on the parameters."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..._input import Limits, read_bounds
from .._model.share_model import MAX_RHO
from .specification import Specification

_FREE = (-np.inf, np.inf)


def add_restrictions(
    specification: Specification,
    param_bounds: Mapping[str, Limits] | None,
    fixed_params: Mapping[str, float] | None,
) -> Specification:
    """Narrow the range of each parameter that the two settings name."""
    if param_bounds is None and fixed_params is None:
        return specification
    ranges = _ranges(specification)
    lower, upper = read_bounds(
        ranges, param_bounds=param_bounds, fixed_params=fixed_params
    )
    if (lower == upper).all():
        raise ValueError("No parameter is left to estimate. Free at least one.")
    limits = zip(ranges, zip(lower.tolist(), upper.tolist(), strict=True), strict=True)
    named = {*dict(param_bounds if param_bounds is not None else {})}
    named |= {*dict(fixed_params if fixed_params is not None else {})}
    restricted = {name: ends for name, ends in limits if name in named}
    return replace(specification, restrictions=restricted)


def limits_of(specification: Specification, names: list[str]) -> np.ndarray:
    """Return the user's limits on some parameters in two rows; infinite if none."""
    ends = [specification.restrictions.get(name, _FREE) for name in names]
    return np.reshape(ends, (-1, 2)).T


def search_limits(specification: Specification) -> np.ndarray | None:
    """Return the limits of a search over the nonlinear parameters, if a user set any.

    With symmetric nodes a standard deviation has no sign, and a search that could not
    cross zero would stick there. So it may take either sign, unless a limit on it or on
    a correlation with it depends on the sign.
    """
    names = specification.nonlinear
    if not specification.restrictions.keys() & names:
        return None
    ranges = _ranges(specification) | specification.restrictions
    limits = np.array([ranges[name] for name in names]).T
    for p, spread in enumerate(specification.terms):
        if not (spread.is_spread and specification.symmetric):
            continue
        has_restricted_correlation = any(
            term.trait == spread.trait and term.name in specification.restrictions
            for term in specification.terms
            if not term.is_spread
        )
        if limits[0, p] == 0 and not has_restricted_correlation:
            limits[0, p] = -limits[1, p]
    return limits


def _ranges(specification: Specification) -> dict[str, tuple[float, float]]:
    """Return the range that the model itself gives each reported parameter."""
    ranges = dict.fromkeys(specification.names, _FREE)
    for term in specification.terms:
        if term.is_spread and specification.symmetric:
            ranges[term.name] = (0.0, np.inf)
    return ranges | dict.fromkeys(specification.rho_names, (0.0, MAX_RHO))
