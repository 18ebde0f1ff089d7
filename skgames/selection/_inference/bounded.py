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
        if direction[0] == 0 or direction[1:].any():
            return end
        limit = float(np.max(direction[0] * np.array(self.limits)))
        if np.isfinite(limit) and end.value >= limit:
            return Extreme(limit, on_bound=True)
        return end
