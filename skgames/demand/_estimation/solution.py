"""Where a search ended."""

from dataclasses import dataclass, field

import numpy as np

from ..._numerics.multistart import SearchRecord
from .._model.moments import IVRegression

FAILED_INVERSION = "the share inversion failed"
DIVERGED = "the spread of tastes grows without bound"
UPWARD = "demand rises with the price, or is far too inelastic"


@dataclass(frozen=True)
class Solution(SearchRecord):
    """A point in the model's internal units.

    If it is the best of several searches, ``ends`` has the end of each, with its GMM
    objective. ``slope`` is how ``delta`` moves with ``sigma`` at fixed shares, if the
    search computed it. ``micro`` holds any weighted micro moments.
    """

    delta: np.ndarray
    beta: np.ndarray
    sigma: np.ndarray
    ends: tuple[tuple["Solution", float], ...] = field(default=(), kw_only=True)
    slope: np.ndarray | None = field(default=None, kw_only=True)
    micro: np.ndarray = field(default_factory=lambda: np.empty(0), kw_only=True)

    @property
    def theta(self) -> np.ndarray:
        """All parameters."""
        return np.concatenate([self.beta, self.sigma])

    @property
    def is_finite(self) -> bool:
        """Whether there is a mean utility for every row."""
        return bool(np.isfinite(self.delta).all())

    def shocks(self, moments: IVRegression) -> np.ndarray:
        """Return the residual of each row of ``moments``."""
        return moments.xi(self.delta, self.beta)

    def objective(self, moments: IVRegression) -> float:
        """Return the GMM objective."""
        values = moments.moments(self.delta, self.beta)
        return float(values @ values + self.micro @ self.micro)


@dataclass(frozen=True)
class JointSolution(Solution):
    """A point of demand and supply, with ``gamma`` in the user's units."""

    gamma: np.ndarray
    costs: np.ndarray
    residuals: np.ndarray  # xi, then omega

    @property
    def theta(self) -> np.ndarray:
        """All parameters."""
        return np.concatenate([self.beta, self.sigma, self.gamma])

    def shocks(self, moments: IVRegression) -> np.ndarray:
        """Return the demand shocks, and then the cost shocks."""
        return self.residuals

    def objective(self, moments: IVRegression) -> float:
        """Return the GMM objective."""
        values = self.residuals @ moments.instruments
        return float(values @ values + self.micro @ self.micro)
