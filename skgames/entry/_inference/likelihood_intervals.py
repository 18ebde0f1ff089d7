r"""Likelihood-ratio intervals that allow for the worst selection of equilibria.

For :math:`a'z = t`, let :math:`r(t)` be the root of twice the fall in the weighted
log-likelihood, and :math:`h = H^{-1} a` with its curvature :math:`H`. To first order
:math:`r = |N(b, v^2)|` at the truth, where :math:`v^2 = h'Vh / h'Hh` with the variance
:math:`V` of the score, and :math:`b` is at most the score's worst shift along
:math:`h`, over :math:`\sqrt{h'Hh}`. The interval holds the t at which r is under that
distribution's quantile, with the largest b of the estimate, the pilot and the
restricted fit. With clusters, v is widened by the ratio of Student's critical value to
the normal one.

The construction is our own, and its coverage is simulated, not proved.
"""

from functools import cached_property

import numpy as np
from scipy import special

from ..._numerics.cache import remember_last
from .._estimation.clusters import widening
from .._estimation.market_fit import MarketFit, Reference, quadratic_form
from .._estimation.market_likelihood import Information
from .._estimation.quasi_newton import Iterate
from .profile_search import CriticalValue, ProfileRegion


class LikelihoodIntervals(ProfileRegion):
    """Intervals of level ``1 - alpha`` for any one function of the parameters."""

    fit: MarketFit

    def __init__(self, fit: MarketFit, alpha: float) -> None:
        super().__init__(fit)
        self.alpha = alpha
        self.likelihood = fit.likelihood
        self.k = fit.solution.k
        self._widening = widening(fit.sample.clusters, alpha)
        self._least_bias = remember_last(self._known_bias)

    @cached_property
    def maximum(self) -> Iterate:
        curvature = self.fit.information.curvature(self.k)
        return Iterate.at(self.log_likelihood, self.fit.solution.z, curvature)

    def log_likelihood(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the weighted log-likelihood, and its gradient."""
        return self.likelihood.evaluate(z, self.k)

    def critical_values(self, slope: np.ndarray) -> CriticalValue:
        """Return the quantile of r as a function of the restricted fit."""
        step = np.linalg.solve(self.maximum.curvature, slope)
        spread = self._widening * self.fit.errors(step) / np.sqrt(slope @ step)  # v
        # Both ends get the same key: one sign, and no negative zeros.
        least = self._least_bias(slope * np.sign(slope[abs(slope).argmax()]) + 0.0)

        def critical(z: np.ndarray | None) -> float:
            bias = least if z is None else max(least, self._bias(z, slope))
            return float(spread * folded_quantile(bias / spread, self.alpha))

        return critical

    def margins(self, gradients: np.ndarray) -> np.ndarray:
        """Return first-order half-widths for many functions, given their gradients."""
        steps = gradients @ np.linalg.inv(self.maximum.curvature)
        errors = self._widening * self.fit.errors(steps)
        # The Cauchy-Schwarz bound on the bias needs no pass over the markets for each.
        within = abs(quadratic_form(steps, self.fit.information.within))
        biases = self.k * np.sqrt(self._distance * within) / errors
        margins = errors * folded_quantile(biases, self.alpha)
        return np.where(self.is_flat(gradients), np.inf, margins)

    @cached_property
    def _distance(self) -> float:
        return max(self.likelihood.selection_distance(z) for z, _ in self._references)

    @property
    def _references(self) -> list[Reference]:
        assert self.fit.pilot is not None
        return [Reference(self.maximum.z, self.fit.information), self.fit.pilot]

    def _contains(self, z: np.ndarray) -> bool:
        """Test jointly: the likelihood ratio against a noncentral chi-square."""
        # Take the worst direction for the score's variance, and for its shift.
        inverse = np.linalg.inv(self.maximum.curvature)
        spread = np.linalg.eigvals(inverse @ self.fit.variance).real.max()
        spread *= self._widening**2
        within = np.linalg.eigvals(inverse @ self.fit.information.within).real.max()
        distance = max(self._distance, self.likelihood.selection_distance(z))
        noncentrality = self.k**2 * distance * within / spread

        df = len(z) - len(self.coordinates.flat)
        critical = spread * special.chndtrix(1 - self.alpha, df, noncentrality)
        value, _ = self.log_likelihood(z)
        return 2 * (self.maximum.value - value) <= critical

    def _known_bias(self, slope: np.ndarray) -> float:
        return max(self._bias(z, slope, known) for z, known in self._references)

    def _bias(
        self, z: np.ndarray, slope: np.ndarray, information: Information | None = None
    ) -> float:
        """Return b at ``z``, whose information may be known."""
        if not self.k or self.fit.model.game.n_players == 1:
            return 0.0
        if information is None:
            information = self.likelihood.information(z)
        step = np.linalg.solve(information.curvature(self.k), slope)
        shift = self.likelihood.worst_shift(z, step[None])[0]
        return self.k * shift / np.sqrt(slope @ step)


def folded_quantile(bias: np.ndarray | float, alpha: float) -> np.ndarray:
    """Return the ``1 - alpha`` quantile of the absolute value of N(bias, 1)."""
    quantile = np.maximum(bias - special.ndtri(alpha), -special.ndtri(alpha / 2))
    # Newton's method, from below, on Phi(bias - q) + Phi(-bias - q) = alpha.
    for _ in range(5):
        near = bias - quantile
        far = -bias - quantile
        density = (np.exp(-(near**2) / 2) + np.exp(-(far**2) / 2)) / np.sqrt(2 * np.pi)
        quantile = quantile + (special.ndtr(near) + special.ndtr(far) - alpha) / density
    return quantile
