"""The estimated set, where the outcome coefficient has known limits."""

from dataclasses import dataclass

import numpy as np

from ...inference._sets import Extreme, Region


@dataclass(frozen=True)
class BoundedRegion:
    """The part of ``region`` in which the first parameter is within ``limits``."""

    region: Region
    limits: tuple[float, float]

    def why_empty(self) -> None:
        """Return None: the region holds the estimate."""

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is in the region, and within the limits."""
        lower, upper = self.limits
        return bool(lower <= theta[0] <= upper) and self.region.contains(theta)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta``; the first parameter stops at its limit."""
        end = self.region.extreme(direction)
        others = np.full(len(direction) - 1, np.inf)
        lower = np.append(self.limits[0], -others)
        upper = np.append(self.limits[1], others)
        return end.cut_off(direction, lower, upper)
