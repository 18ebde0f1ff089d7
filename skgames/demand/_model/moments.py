"""The linear part: ``xi = delta - X beta - effects``, and its moments.

Characteristics and instruments are held as orthogonal bases from which the absorbed
effects have been removed. Units then play no part in any solver.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._numerics.groups import sum_by
from ..._numerics.tolerances import COLLINEAR
from .fixed_effects import Effects, orthonormalise

_SINGULAR = 1e-12  # least eigenvalue of a usable covariance, relative to the largest
_NO_VARIANCE = 1e-20  # of moments whose shocks are only rounding error


@dataclass(frozen=True)
class Linear:
    """The regression of mean utilities on characteristics, by instruments.

    The moments are ``instruments.T @ xi``, and the GMM objective is their squared
    length: the weight matrix is part of ``instruments``.
    """

    effects: Effects
    x: np.ndarray  # (n_rows, n_beta), orthogonal columns of mean square one
    to_user: np.ndarray  # maps coefficients on x to those on the user's columns
    basis: np.ndarray  # of the instruments, orthonormal; exogenous terms come first
    instruments: np.ndarray  # (n_rows, n_moments): the basis, weighted
    controls: np.ndarray  # first-stage residuals of the endogenous columns
    efficient: bool = False  # whether the weights are the moments' inverse covariance

    @classmethod
    def build(
        cls, x: np.ndarray, endogenous: np.ndarray, z: np.ndarray, effects: Effects
    ) -> "Linear":
        """Start from two-stage least squares; ``x`` must have full rank."""
        # Orthogonal characteristics of mean square one, and orthonormal instruments.
        basis, triangle = np.linalg.qr(effects.remove(x))
        root_n = np.sqrt(len(x))
        instruments, _ = orthonormalise(z, effects)

        # The first-stage residuals, of the columns that the instruments do not span.
        residuals = effects.remove(endogenous)
        residuals = residuals - instruments @ (instruments.T @ residuals)
        unexplained = np.linalg.norm(residuals, axis=0)
        varies = unexplained > COLLINEAR * np.linalg.norm(endogenous, axis=0)
        return cls(
            effects=effects,
            x=basis * root_n,
            to_user=np.linalg.inv(triangle) * root_n,
            basis=instruments,
            instruments=instruments,
            controls=residuals[:, varies],
        )

    @cached_property
    def loadings(self) -> np.ndarray:
        """Minus the derivative of the moments in ``beta``."""
        return self.instruments.T @ self.x

    @cached_property
    def concentrated(self) -> np.ndarray:
        """Its transpose maps ``delta`` to the moments at the best ``beta``."""
        fitted = self.loadings @ self._pseudoinverse
        return self.instruments - self.instruments @ fitted

    def beta(self, delta: np.ndarray) -> np.ndarray:
        """Return the coefficients that minimise the objective."""
        return self._pseudoinverse @ (self.instruments.T @ delta)

    def xi(self, delta: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return the demand shocks."""
        return self.effects.remove(delta) - self.x @ beta

    def moments(self, delta: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return the weighted moments."""
        return self.instruments.T @ delta - self.loadings @ beta

    def reweighted(
        self, xi: np.ndarray, clusters: np.ndarray | None, centre: bool = True
    ) -> "Linear | None":
        """Weight by the inverse covariance of the moments; None if it is singular."""
        # Each row's term in the moments, summed within clusters.
        terms = self.instruments * xi[:, None]
        if centre:
            terms -= terms.mean(axis=0)
        if clusters is not None:
            terms = sum_by(clusters, terms, clusters.max() + 1)

        # For a covariance V diag(values) V', the weights' root is V / sqrt(values).
        values, vectors = np.linalg.eigh(terms.T @ terms)
        if values[0] <= max(_SINGULAR * values[-1], _NO_VARIANCE):
            return None
        weighted = self.instruments @ vectors / np.sqrt(values)
        return replace(self, instruments=weighted, efficient=True)

    @cached_property
    def _pseudoinverse(self) -> np.ndarray:
        return np.linalg.pinv(self.loadings)
