"""Static games of complete information, with no assumption on equilibrium selection."""

from ._estimator import EntryGameBounds

__all__ = ["EntryGameBounds"]
