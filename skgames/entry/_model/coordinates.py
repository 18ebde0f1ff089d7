"""The coordinates in which solvers work, free of the covariates' units.

Parameters without bounds are whitened, so that a unit step in any direction moves
payoffs by about one shock. Bounded parameters keep their own axes, so that their
bounds stay a box; the others absorb what they can of them. Fixed ones drop out.
"""

from dataclasses import dataclass

import numpy as np

from ..._numerics.groups import batches
from ..._numerics.rank import column_norms, spectrum, undetermined
from ..._numerics.tolerances import COLLINEAR
from .game import Game

# A coordinate this close to a bound is reported as on it.
_ON_BOUND = 1e-7
# A user's parameter that passes a bound by this share of it is still within it.
_ROUNDING = 1e-12
# Events are evaluated this far inside the box, too little to show in any estimate.
_INSIDE = 1e-10

# These two only change the path of a search.
_START_MARGIN = 0.3  # how far inside its bounds a coordinate starts
_OUTLYING = 10.0  # in median deviations from the median


@dataclass(frozen=True)
class Coordinates:
    """The map ``(theta, 1) = matrix @ (z, 1)``, the box of ``z``, and a start in it.

    ``axes`` gives the parameter behind each coordinate. ``collinear`` marks the
    parameters that can move without changing any payoff, and the rows of ``flat``
    are the directions of ``z`` in which they can.
    """

    matrix: np.ndarray
    axes: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    start: np.ndarray
    collinear: np.ndarray
    flat: np.ndarray
    param_lower: np.ndarray
    param_upper: np.ndarray

    @classmethod
    def fit(
        cls, game: Game, weights: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> "Coordinates":
        """Whiten the design of ``game``, whose cells have the given ``weights``."""
        # The features' triangle has the same cross products as all the cells.
        weights = weights / game.loadings.shape[2]
        if game.absent is None:
            triangle = weighted_triangle(game.features, weights)
            rows = np.tensordot(triangle, game.loadings, 1)
        else:  # A player's payoff counts only where it is available.
            by_player = []
            for player, absent in enumerate(game.absent.T):
                triangle = weighted_triangle(game.features, weights * ~absent)
                by_player.append(np.tensordot(triangle, game.loadings[:, player], 1))
            rows = np.array(by_player)
        rows = rows.reshape(-1, len(lower) + 1)
        rows = np.vstack([rows, game.scale * game.shock.deviation])
        return cls.whitening(rows, lower, upper)

    @classmethod
    def identity(cls, lower: np.ndarray, upper: np.ndarray) -> "Coordinates":
        """Return the coordinates that are the parameters themselves."""
        n_params = len(lower)
        return cls(
            matrix=np.eye(n_params + 1),
            axes=np.arange(n_params),
            lower=lower,
            upper=upper,
            start=np.clip(0.0, lower, upper),
            collinear=np.zeros(n_params, dtype=bool),
            flat=np.zeros((0, n_params)),
            param_lower=lower,
            param_upper=upper,
        )

    @classmethod
    def whitening(
        cls, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> "Coordinates":
        """Whiten ``rows``, whose product with ``(theta, 1)`` gives typical payoffs."""
        # Scale the columns, so that no judgement of rank depends on their units.
        norms = column_norms(rows)
        rows = np.asarray(np.linalg.qr(rows / norms, mode="r"))

        # The coordinates are the unbounded parameters, then the bounded ones.
        n_params = len(lower)
        fixed = lower == upper
        free = np.flatnonzero(np.isinf(lower) & np.isinf(upper))
        bounded = np.flatnonzero(~fixed & (np.isfinite(lower) | np.isfinite(upper)))
        axes = np.concatenate([free, bounded])
        n_free = len(free)
        matrix = np.zeros((n_params + 1, len(axes) + 1))
        matrix[axes, np.arange(len(axes))] = 1.0
        matrix[:, -1] = np.append(np.where(fixed, lower, 0.0), 1.0) * norms

        # With the unbounded columns U S V', their whitening is V S^-1 V'.
        singular, basis = spectrum(rows[:, free])
        spans = singular > COLLINEAR
        inverse = basis.T / np.where(spans, singular, 1.0)
        matrix[free, :n_free] = inverse @ basis

        # They offset, by least squares, what the bounded and the fixed ones do.
        overlap = rows[:, free].T @ rows @ matrix[:, n_free:]
        matrix[free, n_free:] = -inverse[:, spans] @ inverse[:, spans].T @ overlap

        # A unit step along a bounded axis moves what is left of payoffs by one.
        lengths = np.linalg.norm(rows @ matrix[:, n_free:-1], axis=0)
        matrix[:, n_free:-1] /= np.where(lengths > COLLINEAR, lengths, 1.0)

        # Find the directions, and the parameters, that move no payoff.
        singular, basis = spectrum(rows @ matrix[:, :-1])
        flat = basis[singular <= COLLINEAR]
        collinear = np.zeros(n_params, dtype=bool)
        collinear[axes] = undetermined(rows[:, axes])

        # Go back to the parameters' own units, and carry their bounds over to z.
        matrix /= norms[:, None]
        units = matrix[axes, np.arange(len(axes))]
        low = lower[axes] / units
        high = upper[axes] / units
        margin = np.minimum(_START_MARGIN, (high - low) / 2)
        start = np.clip(0.0, low + margin, high - margin)
        return cls(matrix, axes, low, high, start, collinear, flat, lower, upper)

    def to_params(self, z: np.ndarray) -> np.ndarray:
        """Return the parameters at ``z``; one on its bound equals it exactly."""
        theta = self.matrix[:-1] @ np.append(z, 1.0)
        at_lower, at_upper = self.on_bounds(z)
        theta[self.axes[at_lower]] = self.param_lower[self.axes[at_lower]]
        theta[self.axes[at_upper]] = self.param_upper[self.axes[at_upper]]
        return np.clip(theta, self.param_lower, self.param_upper)

    def from_params(self, theta: np.ndarray) -> np.ndarray | None:
        """Return the coordinates of ``theta``; None if it breaks a bound."""
        allowed = np.clip(theta, self.param_lower, self.param_upper)
        if not np.allclose(theta, allowed, rtol=_ROUNDING, atol=0.0):
            return None
        rows = self.matrix[self.axes]
        return np.linalg.solve(rows[:, :-1], allowed[self.axes] - rows[:, -1])

    def box(self, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the bounds of ``z``, closed at ``reach`` from the start."""
        lower = np.maximum(self.lower, self.start - reach)
        upper = np.minimum(self.upper, self.start + reach)
        return lower, upper

    def on_bounds(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell which coordinates are on their lower bound, and which on their upper."""
        return z - self.lower < _ON_BOUND, self.upper - z < _ON_BOUND

    def interior(self, z: np.ndarray) -> np.ndarray:
        """Tell which coordinates are on neither of their bounds."""
        at_lower, at_upper = self.on_bounds(z)
        return ~(at_lower | at_upper)

    def inside(self, z: np.ndarray) -> np.ndarray:
        """Move ``z`` a hair inside its box, where derivatives have no ties to break."""
        return np.minimum(np.maximum(z, self.lower + _INSIDE), self.upper - _INSIDE)


def weighted_triangle(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the R of a QR decomposition of the rows, each times its weight's root."""
    root = np.sqrt(weights)[:, None]
    triangles = [
        np.linalg.qr(root[batch] * values[batch], mode="r")
        for batch in batches(*values.shape)
    ]
    return np.asarray(np.linalg.qr(np.vstack(triangles), mode="r"))


def outlier_weights(features: np.ndarray) -> np.ndarray:
    """Return weights under which no row counts as further out than ``_OUTLYING``.

    The outliers of a skewed covariate have probabilities of 0 or 1. If they set its
    unit, a small step in ``z`` would stand for a vast one among all other rows.
    """
    distances = np.full(len(features), _OUTLYING)
    for column in features.T:
        deviations = abs(column - np.median(column))
        if deviations.any():
            typical = np.median(deviations[deviations > 0])
            distances = np.maximum(distances, deviations / typical)
    return (_OUTLYING / distances) ** 2
