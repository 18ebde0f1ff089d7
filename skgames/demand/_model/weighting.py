"""Instruments and absorbed effects when the rows have unequal weights."""

import numpy as np

from ..._numerics.rank import column_norms
from ..._numerics.tolerances import COLLINEAR
from .fixed_effects import Effects, factor

_LEAST_WEIGHT = 1e-10  # relative to the largest; keeps every absorbed effect defined


class Weighting:
    """Weights on the rows, and removal of absorbed effects under them."""

    def __init__(self, effects: Effects, log_weights: np.ndarray) -> None:
        self.effects = effects
        relative = np.exp(log_weights - log_weights.max())
        self.weights = np.maximum(relative, _LEAST_WEIGHT)[:, None]
        if effects.rank:
            self._lu = factor(effects.dummies.T @ (effects.dummies * self.weights))

    def remove(self, columns: np.ndarray) -> np.ndarray:
        """Return the residuals of a weighted regression on the effects."""
        if not self.effects.rank:
            return columns
        dummies = self.effects.dummies
        by_level = self._lu.solve(dummies.T @ (self.weights * columns))
        return columns - dummies @ by_level

    def basis(self, instruments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return weighted instruments, orthogonal to the effects, and their loadings.

        They weight the moments as weighted two-stage least squares does.
        """
        # Decompose sqrt(weights) * instruments, net of the effects and of unit length.
        root = np.sqrt(self.weights)
        scale = column_norms(root * instruments)
        scaled = root * self.remove(instruments) / scale
        left, singular_values, right = np.linalg.svd(scaled, full_matrices=False)

        # Keep the directions that are not collinear.
        kept = singular_values > COLLINEAR
        loadings = right[kept].T / singular_values[kept] / scale[:, None]
        return root * left[:, kept], loadings
