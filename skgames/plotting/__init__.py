"""Displays of fitted estimators. Drawing one needs Matplotlib."""

from ._demand import ShareBoundsDisplay
from ._dynamic import ConvergenceDisplay, MarketStructureDisplay
from ._entry import IntervalDisplay, ProjectionDisplay
from ._selection import OfferedDistributionDisplay

__all__ = [
    "ConvergenceDisplay",
    "IntervalDisplay",
    "MarketStructureDisplay",
    "OfferedDistributionDisplay",
    "ProjectionDisplay",
    "ShareBoundsDisplay",
]
