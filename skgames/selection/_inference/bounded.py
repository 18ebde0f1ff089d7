"""Sets of parameters whose first, the outcome coefficient, has known limits.

A Wald set is cut off at the limits. If they hold the truth, then moving the estimate
onto a limit brings it closer, so the cut set covers at least as often as the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...inference._sets import Extreme, Region
from ...inference._wald import WaldRegion


@dataclass(frozen=True)
class BoundedRegion:
    """The part of ``region`` in which the first parameter is within ``limits``."""

    region: Region
    limits: tuple[float, float]

    def why_empty(self) -> None:
        """Return None: the region holds the estimate."""

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is in the region, and within the limits."""
        return _is_within(theta, self.limits) and self.region.contains(theta)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta``."""
        return _cut(self.region.extreme(direction), direction, self.limits)


class BoundedWaldRegion(WaldRegion):
    """A Wald region, cut off where the first parameter leaves ``limits``."""

    def __init__(
        self,
        params: pd.Series,
        covariance: Callable[[], np.ndarray],
        level: float,
        limits: tuple[float, float],
    ) -> None:
        super().__init__(params, covariance, level)
        self.limits = limits

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is within the limits, and the Wald test accepts it."""
        return _is_within(theta, self.limits) and super().contains(theta)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Return the upper end of the interval for ``direction @ theta``."""
        return _cut(super().extreme(direction), direction, self.limits)


def _is_within(theta: np.ndarray, limits: tuple[float, float]) -> bool:
    return bool(limits[0] <= theta[0] <= limits[1])


def _cut(end: Extreme, direction: np.ndarray, limits: tuple[float, float]) -> Extreme:
    """Stop the first parameter's own interval at its limit."""
    if direction[0] == 0 or direction[1:].any():
        return end
    limit = float(max(direction[0] * limits[0], direction[0] * limits[1]))
    if np.isfinite(limit) and end.value >= limit:
        return Extreme(limit, on_bound=True)
    return end
