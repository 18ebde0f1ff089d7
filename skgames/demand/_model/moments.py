"""The linear part: ``xi = delta - X beta - effects``, and its moments.

Characteristics and instruments are held as orthogonal bases from which the absorbed
effects have been removed. Units then play no part in any solver.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize

from ..._numerics.groups import sum_by
from ..._numerics.rank import column_norms
from ..._numerics.tolerances import COLLINEAR
from .fixed_effects import Effects, orthonormalise

_SINGULAR = 1e-12  # least eigenvalue of a usable covariance, relative to the largest
_NO_VARIANCE = 1e-20  # of moments whose shocks are only rounding error


class Profile(NamedTuple):
    """The moments at the best ``beta``, as a function of ``delta``."""

    moments: np.ndarray
    concentrated: np.ndarray  # (n_rows, n_moments): their derivative, transposed


@dataclass(frozen=True)
class IVRegression:
    """The regression of mean utilities on characteristics, by instruments.

    The moments are ``instruments.T @ xi``, and the GMM objective is their squared
    length: the weight matrix is part of ``instruments``. ``limits`` holds any bounds on
    the user's coefficients, in two rows; a fixed one has two equal bounds.
    """

    effects: Effects
    x: np.ndarray  # (n_rows, n_beta), orthogonal columns of mean square one
    to_user: np.ndarray  # maps coefficients on x to those on the user's columns
    basis: np.ndarray  # of the instruments, orthonormal; exogenous terms come first
    instruments: np.ndarray  # (n_rows, n_moments): the basis, weighted
    controls: np.ndarray  # first-stage residuals of the endogenous columns
    efficient: bool = False  # whether the weights are the moments' inverse covariance
    limits: np.ndarray | None = None

    @classmethod
    def build(
        cls,
        x: np.ndarray,
        endogenous: np.ndarray,
        z: np.ndarray,
        effects: Effects,
        limits: np.ndarray | None = None,
    ) -> "IVRegression":
        """Start from two-stage least squares; ``x`` must have full rank."""
        if limits is not None and not np.isfinite(limits).any():
            limits = None

        # Orthogonal characteristics of mean square one. Those with fixed coefficients
        # come last, so that to fix them is to fix the last entries of beta.
        order = np.arange(x.shape[1])
        if limits is not None:
            order = np.argsort(limits[0] == limits[1], kind="stable")
        basis, triangle = np.linalg.qr(effects.remove(x)[:, order])
        root_n = np.sqrt(len(x))
        to_user = np.linalg.inv(triangle)[np.argsort(order)] * root_n
        instruments, _ = orthonormalise(z, effects)

        # The first-stage residuals, of the columns that the instruments do not span.
        residuals = effects.remove(endogenous)
        residuals = residuals - instruments @ (instruments.T @ residuals)
        unexplained = np.linalg.norm(residuals, axis=0)
        varies = unexplained > COLLINEAR * np.linalg.norm(endogenous, axis=0)
        return cls(
            effects=effects,
            x=basis * root_n,
            to_user=to_user,
            basis=instruments,
            instruments=instruments,
            controls=residuals[:, varies],
            limits=limits,
        )

    @cached_property
    def loadings(self) -> np.ndarray:
        """Minus the derivative of the moments in ``beta``."""
        return self.instruments.T @ self.x

    @property
    def bounds(self) -> np.ndarray:
        """The least and the greatest values of the user's coefficients, in two rows."""
        if self.limits is not None:
            return self.limits
        return np.outer([-np.inf, np.inf], np.ones(self.x.shape[1]))

    @property
    def is_fixed(self) -> np.ndarray:
        """Which entries of ``beta`` are fixed: the last, as many as the user fixed."""
        return np.sort(self.bounds[0] == self.bounds[1])

    def beta(self, delta: np.ndarray) -> np.ndarray:
        """Return the coefficients that minimise the objective, within their limits."""
        if self.limits is None or not np.isfinite(delta).all():
            return self._pseudoinverse @ (self.instruments.T @ delta)
        coefficients, _ = self._within_limits(delta)
        return np.linalg.solve(self.to_user, coefficients)

    def profile(self, delta: np.ndarray) -> Profile:
        """Concentrate ``beta`` out. A coefficient on a bound does not follow delta."""
        if self.limits is None or not np.isfinite(delta).all():
            return Profile(delta @ self._concentrated, self._concentrated)
        coefficients, is_free = self._within_limits(delta)
        moments = self.instruments.T @ delta - self._user_loadings @ coefficients
        fitted, _ = np.linalg.qr(self._user_loadings[:, is_free])
        return Profile(moments, self.instruments - self.instruments @ fitted @ fitted.T)

    def xi(self, delta: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return the demand shocks."""
        return self.effects.remove(delta) - self.x @ beta

    def moments(self, delta: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """Return the weighted moments."""
        return self.instruments.T @ delta - self.loadings @ beta

    def reweighted(
        self, xi: np.ndarray, clusters: np.ndarray | None, centre: bool = True
    ) -> "IVRegression | None":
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

    @cached_property
    def _concentrated(self) -> np.ndarray:
        fitted = self.loadings @ self._pseudoinverse
        return self.instruments - self.instruments @ fitted

    @cached_property
    def _user_loadings(self) -> np.ndarray:
        return np.linalg.solve(self.to_user.T, self.loadings.T).T

    def _within_limits(self, delta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the best coefficients for the user, and which no bound holds."""
        assert self.limits is not None
        lower, upper = self.limits
        is_free = lower < upper
        coefficients = np.where(is_free, 0.0, lower)
        if not is_free.any():
            return coefficients, is_free

        # Least squares with bounds, on columns of unit length.
        target = self.instruments.T @ delta - self._user_loadings @ coefficients
        columns = self._user_loadings[:, is_free]
        scale = column_norms(columns)
        bounds = self.limits[:, is_free] * scale
        fit = optimize.lsq_linear(columns / scale, target, tuple(bounds), method="bvls")
        coefficients[is_free] = fit.x / scale
        is_free[is_free] = fit.active_mask == 0
        return coefficients, is_free
