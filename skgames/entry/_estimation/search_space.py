"""Where a likelihood is searched, with the care that an estimated sigma needs.

The likelihood is even in sigma, so its slope vanishes at zero, where a search could
stall. And as sigma grows, all coefficients grow with it along a ridge on which the
players' own shocks cease to matter. So a search needs longer steps and a ceiling, and
it learns its curvature in units of the total shock, in which that ridge is short.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._numerics.newton import NewtonResult
from .._model.coordinates import Coordinates
from .quasi_newton import MAX_STEP, Iterate, Objective, Penalty, maximize_in_box
from .search import SEARCH_RADIUS

# Under a ceiling on sigma, the box of a search is this many times as wide.
_RIDGE_LENGTH = 4.0
# A search that ends under this share of ``least_sigma`` may have stalled at zero.
_STALLED = 0.1
# Within this share of the ceiling, sigma counts as on it.
_NEAR_CEILING = 0.01
# A change of nodes moves a log-likelihood by up to this, times the root of the markets.
_NODE_NOISE = 1e-4

# These only change the path of a search.
_ON_RIDGE = 2.0  # an estimated sigma beyond this
_LEAST_SHRINK = 0.3  # the factor by which one move down the ridge may scale z


@dataclass(frozen=True)
class SearchSpace:
    """The ``coordinates``, and the vector whose product with ``(z, 1)`` is sigma.

    No search starts, and no information is taken, under ``least_sigma``. No search
    passes ``ceiling``. ``n_adaptive`` counts the markets whose nodes follow ``z``.
    """

    coordinates: Coordinates
    scale: np.ndarray
    least_sigma: float
    ceiling: float = np.inf
    n_adaptive: float = 0.0

    @property
    def is_sigma(self) -> np.ndarray:
        """The mask of the coordinate that moves sigma; all false if that is known."""
        return self.scale[:-1] != 0

    def sigma(self, z: np.ndarray) -> float:
        """Return the scale of the market shock."""
        return self.scale[:-1] @ z + self.scale[-1]

    def unit(self, z: np.ndarray) -> float:
        """Return the factor by which an estimated sigma has stretched all payoffs."""
        return float(np.hypot(1.0, self.sigma(z))) if self.is_sigma.any() else 1.0

    def longest_step(self, z: np.ndarray, slope: np.ndarray) -> float:
        """Return how far to move along ``slope`` at once; inf unless down the ridge."""
        if not self._is_on_ridge(z) or slope @ z >= 0:
            return np.inf
        return max((_LEAST_SHRINK - 1) * (slope @ z), MAX_STEP)

    def down_ridge(self, z: np.ndarray, slope: np.ndarray, target: float) -> float:
        """Return the factor on ``z`` that meets ``slope @ z = target``, or else 1."""
        if not self._is_on_ridge(z) or slope @ z == 0:
            return 1.0
        factor = target / (slope @ z)
        return factor if 0.9 * _LEAST_SHRINK < factor < 1 else 1.0

    def carried(
        self, curvature: np.ndarray, before: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Move a curvature between two points, holding it fixed in total shocks."""
        _, jacobian_before = self._in_total_shocks(before)
        _, jacobian_after = self._in_total_shocks(after)
        carrier = np.linalg.solve(jacobian_before, jacobian_after)
        return carrier.T @ curvature @ carrier

    def at_ceiling(self, z: np.ndarray) -> bool:
        """Tell whether only the ceiling keeps sigma from growing."""
        return bool(self.sigma(z) > (1 - _NEAR_CEILING) * self.ceiling)

    def away_from_zero(self, z: np.ndarray) -> np.ndarray:
        """Raise an estimated sigma to where the likelihood has a slope in it."""
        if self.sigma(z) >= self.least_sigma or not self.is_sigma.any():
            return z
        return self.with_sigma(z, self.least_sigma)

    @property
    def upper(self) -> np.ndarray:
        """The upper bounds of ``z``, with the ceiling among them."""
        if np.isinf(self.ceiling):
            return self.coordinates.upper
        return self.with_sigma(self.coordinates.upper, self.ceiling)

    def box(self, radius: float = SEARCH_RADIUS) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of a search that may go ``radius`` from the start."""
        if np.isfinite(self.ceiling):
            radius *= _RIDGE_LENGTH
        lower, upper = self.coordinates.box(radius)
        return lower, np.minimum(upper, self.upper)

    def maximize(
        self,
        function: Objective,
        start: Iterate,
        *,
        tol: float,
        max_iter: int,
        radius: float = SEARCH_RADIUS,
        penalty: Penalty | None = None,
    ) -> NewtonResult[Iterate]:
        """Maximise ``function``, less any penalty, from ``start``."""
        search = partial(
            maximize_in_box,
            function,
            box=self.box(radius),
            tol=tol,
            max_iter=max_iter,
            penalty=penalty,
            max_step=MAX_STEP * self.unit(start.z),
            noise=_NODE_NOISE * np.sqrt(self.n_adaptive),
            chart=self._in_total_shocks if self.is_sigma.any() else None,
        )
        end = search(start)

        # A step may have landed on sigma = 0 and found no slope there. If the fit
        # rises from zero after all, search once more.
        small = _STALLED * self.least_sigma
        is_free = (
            self.is_sigma if penalty is None else self.is_sigma & (penalty.row == 0)
        )
        if not is_free.any() or self.sigma(end.point.z) >= small:
            return end
        _, gradient = function(self.with_sigma(end.point.z, small))
        if gradient[is_free].item() <= 0:
            return end
        raised = self.away_from_zero(end.point.z)
        return search(Iterate.at(function, raised, start.curvature))

    def _in_total_shocks(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``z / u`` with arctan(sigma) in sigma's place, and its Jacobian."""
        sigma = self.sigma(z)
        slope = self.scale[:-1]
        unit = np.hypot(1.0, sigma)
        w = np.where(self.is_sigma, np.arctan(sigma), z / unit)

        # d(z / u) = dz / u - z sigma dsigma / u^3, and d arctan(sigma) = dsigma / u^2.
        jacobian = np.eye(len(z)) / unit - np.outer(z, slope) * sigma / unit**3
        jacobian[self.is_sigma] = slope / unit**2
        return w, jacobian

    def _is_on_ridge(self, z: np.ndarray) -> bool:
        return bool(self.is_sigma.any() and self.sigma(z) > _ON_RIDGE)

    def with_sigma(self, z: np.ndarray, sigma: float) -> np.ndarray:
        """Return ``z`` with another sigma, as far as its bounds allow."""
        moved = z.copy()
        moved[self.is_sigma] = (sigma - self.scale[-1]) / self.scale[:-1][self.is_sigma]
        return np.clip(moved, self.coordinates.lower, self.coordinates.upper)
