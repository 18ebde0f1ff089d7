"""Structural econometrics as scikit-learn estimators."""

from .demand import EZMPECDemand
from .dynamic import NPLGame, SpectralNPLGame
from .entry import EntryGameBounds
from .inference import ConfidenceSet
from .selection import ContractionSelection

__version__ = "0.1.0"

__all__ = [
    "ConfidenceSet",
    "ContractionSelection",
    "EZMPECDemand",
    "EntryGameBounds",
    "NPLGame",
    "SpectralNPLGame",
    "__version__",
]
