"""GMM on known shares, with the shares inverted at each trial value of ``sigma``.

This is the nested fixed point of Berry, Levinsohn and Pakes (1995). The moments are
linear in ``delta(sigma)`` once ``beta`` is concentrated out, and their exact first and
second derivatives go to ``levenberg_marquardt``. With few parameters, ``tensor_method``
covers most of the way first.

Without random coefficients ``delta`` has a closed form, which is linear in ``rho``.

An inversion stops early, and the earlier after a long step. The derivatives need the
Jacobian of the shares at its end, and one more Newton step with that squares its error.
Predicting the search's last step leaves the standard errors right to about five digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._model.accuracy import INVERTED, Accuracy
from .._model.moments import IVRegression
from .._model.padding import Padding
from .._model.share_model import ShareModel
from .._model.shares import Shares
from .levenberg_marquardt import (
    Iterate,
    SearchEnd,
    approach,
    finish,
    minimize,
    minimize_roughly,
)
from .secant import Secant
from .solution import FAILED_INVERSION, Solution
from .tensor_method import Curved, tensor_search

# A shorter last step is predicted, not evaluated: to first order, or to second.
_LINEAR_LAST_STEP = 1e-6
_QUADRATIC_LAST_STEP = 2e-5

# The rest change only the speed.
_MAX_TENSOR_PARAMS = 4  # beyond, all the second derivatives cost too much
_SAME_CURVATURE = 1e-3  # a shorter step hardly changes the objective's curvature
_SAME_SECOND_DERIVATIVES = 5e-2  # nor this one the second derivatives of delta

# In single precision, the error in the log odds may grow with the square of the step.
_ERROR_PER_SQUARED_STEP = 1e-3
_LEAST_SINGLE_ERROR = 2e-4
_MOST_SINGLE_ERROR = 2e-2
_ROUGH_ERROR = 5e-4  # where more is allowed, rough derivatives will do too


def fit_gmm(
    model: ShareModel,
    linear: IVRegression,
    log_shares: np.ndarray,
    sigma: np.ndarray,
    delta: np.ndarray | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Minimise the objective from ``sigma``; ``delta`` starts the first inversion.

    With ``max_iter`` zero, only invert the shares.
    """
    sigma = np.clip(sigma, *model.bounds)
    if not model.n_terms:
        return _fit_closed_form(model, linear, log_shares, sigma, tol, max_iter)
    padding = Padding(model, log_shares)
    problem = _Problem(
        padding=padding,
        linear=linear,
        # The gradient is as precise as the inversion, and must be far under sqrt(tol).
        accuracy=Accuracy(tolerance=max(np.sqrt(tol) / 1000, INVERTED)),
    )

    # From a cold start, cover most of the way in single precision.
    point = None
    n_rough = 0
    if delta is None and max_iter > 1:
        start = partial(problem.at, sigma, _single_precision(np.inf))
        point, n_rough = approach(start, _rough_search, model.bounds, max_iter // 2)
    if point is None:
        point = problem.at(sigma, problem.accuracy, padding.start(delta))
    if point is None:
        delta = np.full(model.markets.n_rows, np.nan)
        return Solution(delta, linear.beta(delta), sigma).failed(FAILED_INVERSION)
    if not max_iter:
        delta = point.delta[padding.real]
        return Solution(delta, linear.beta(delta), sigma)

    # Converge in double precision. Evaluate the last step only if it is not tiny.
    end = minimize(point, model.bounds, tol, max_iter - n_rough)
    point, step, record = end
    is_linear = point.second_derivatives is None
    if np.abs(step).max() > (_LINEAR_LAST_STEP if is_linear else _QUADRATIC_LAST_STEP):
        point = finish(end)
        step = np.zeros_like(step)
    delta, slope = point.predict(step)
    delta = delta[padding.real]
    solution = Solution(
        delta, linear.beta(delta), point.theta + step, slope=slope[padding.real]
    )
    return replace(solution, n_iter=n_rough).after(record)


def _fit_closed_form(
    model: ShareModel,
    linear: IVRegression,
    log_shares: np.ndarray,
    sigma: np.ndarray,
    tol: float,
    max_iter: int,
) -> Solution:
    """Fit a model whose ``delta`` is linear in ``sigma``: a regression, with bounds."""
    intercept, slope = model.logit_inverse(log_shares)
    if not (model.n_sigma and max_iter):
        delta = intercept + slope @ sigma
        return Solution(delta, linear.beta(delta), sigma, n_iter=1)
    start = _LinearIterate(linear, intercept, slope, sigma)
    end = minimize(start, model.bounds, tol, max_iter)
    sigma = finish(end).theta
    delta = intercept + slope @ sigma
    return Solution(delta, linear.beta(delta), sigma, slope=slope).after(end.record)


class _LinearIterate(Iterate):
    """The moments at ``delta = intercept + slope @ sigma``."""

    def __init__(
        self,
        linear: IVRegression,
        intercept: np.ndarray,
        slope: np.ndarray,
        sigma: np.ndarray,
    ) -> None:
        self._linear = linear
        self._intercept = intercept
        self._slope = slope
        moments, self._concentrated = linear.profile(intercept + slope @ sigma)
        super().__init__(sigma, moments)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self._concentrated.T @ self._slope

    @property
    def curvature(self) -> np.ndarray:
        return np.zeros((len(self.theta), len(self.theta)))

    def moved(self, step: np.ndarray, precise: bool = False) -> "_LinearIterate":
        sigma = self.theta + step
        return _LinearIterate(self._linear, self._intercept, self._slope, sigma)


def _single_precision(step_length: float) -> Accuracy:
    """Return how accurately to invert in single precision, after a step."""
    error = _ERROR_PER_SQUARED_STEP * step_length**2
    error = min(max(error, _LEAST_SINGLE_ERROR), _MOST_SINGLE_ERROR)
    return Accuracy(np.float32, tolerance=float(error), exact=error <= _ROUGH_ERROR)


@dataclass(frozen=True)
class _Inherited:
    """Derivatives from the previous point that are still good enough, if any."""

    second_derivatives: np.ndarray | None = None  # of delta
    curvature: np.ndarray | None = None  # of the objective
    secant: Secant | None = None  # the step, for a model without second derivatives


@dataclass(frozen=True)
class _Problem:
    """The moments of ``linear``, at the ``delta`` that gives the shares."""

    padding: Padding
    linear: IVRegression
    accuracy: Accuracy  # of an inversion in double precision, before its last step

    def at(
        self,
        sigma: np.ndarray,
        accuracy: Accuracy,
        start: np.ndarray | None = None,
        nearby: Shares | None = None,
        inherited: _Inherited | None = None,
    ) -> "_DemandIterate | None":
        """Invert the shares, and evaluate the moments; None if that fails."""
        shares = self.padding.invert(sigma, accuracy, start, nearby)
        if shares is None:
            return None
        point = _DemandIterate(self, sigma, shares, inherited or _Inherited())
        return point if np.isfinite(point.objective) else None


class _DemandIterate(Curved):
    """The moments of demand at one ``sigma``."""

    def __init__(
        self,
        problem: _Problem,
        sigma: np.ndarray,
        shares: Shares,
        inherited: _Inherited,
    ) -> None:
        self.problem = problem
        self.shares = shares
        self._inherited = inherited
        self.delta = shares.newton_step(problem.padding.log_shares)
        moments, concentrated = problem.linear.profile(self.delta[problem.padding.real])
        self._concentrated = problem.padding.fill(concentrated)
        super().__init__(sigma, moments)

    @property
    def has_diverged(self) -> bool:
        return self.problem.padding.model.diverges(self.theta, self.delta)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self._concentrated.T @ self.shares.inverse_slope

    @cached_property
    def second_derivatives(self) -> np.ndarray | None:
        """Those of ``delta``, here or nearby, if tensor steps have needed them."""
        if self._inherited.second_derivatives is not None:
            return self._inherited.second_derivatives
        shares = self.shares
        are_cheap = shares.accuracy.is_single and len(self.theta) <= _MAX_TENSOR_PARAMS
        if are_cheap and shares.has_second_derivatives:
            return shares.inverse_second_derivatives()
        return None

    @cached_property
    def hessians(self) -> np.ndarray:
        assert self.second_derivatives is not None
        return (self.second_derivatives @ self._concentrated).T

    @cached_property
    def curvature(self) -> np.ndarray:
        """The sum of each moment times its own Hessian."""
        if self._inherited.curvature is not None:
            return self._inherited.curvature
        if self._inherited.secant is not None:
            return self._inherited.secant.updated(self.moments, self.jacobian)
        if not self.shares.has_second_derivatives:  # the first step is Gauss-Newton's
            return np.zeros((len(self.theta), len(self.theta)))
        if self.second_derivatives is not None:
            return self.hessians.T @ self.moments
        return self.shares.inverse_curvature(self._concentrated @ self.moments)

    def predict(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean utilities and their slope after a step, by Taylor's rule."""
        slope = self.shares.inverse_slope
        if self.second_derivatives is None:
            return self.delta + slope @ step, slope
        slope_change = (step @ self.second_derivatives).T
        return self.delta + (slope + slope_change / 2) @ step, slope + slope_change

    def moved(self, step: np.ndarray, precise: bool = False) -> "_DemandIterate | None":
        length = np.abs(step).max()
        accuracy = self.problem.accuracy
        if self.shares.accuracy.is_single and not precise:
            accuracy = _single_precision(length)
        start, _ = self.predict(step)
        return self.problem.at(
            self.theta + step, accuracy, start, self.shares, self._to_inherit(step)
        )

    def _to_inherit(self, step: np.ndarray) -> _Inherited:
        """Return the derivatives that will serve after a step."""
        length = np.abs(step).max()
        if self.second_derivatives is not None:
            # In double precision only the first point inherits; later ones are exact.
            if self.shares.accuracy.is_single and length <= _SAME_SECOND_DERIVATIVES:
                return _Inherited(second_derivatives=self.second_derivatives)
            return _Inherited()
        if length < _SAME_CURVATURE:
            return _Inherited(curvature=self.curvature)
        if self.shares.has_second_derivatives:
            return _Inherited()
        secant = Secant(step, self.moments, self.jacobian, self.curvature)
        return _Inherited(secant=secant)


def _rough_search(
    point: _DemandIterate, bounds: np.ndarray, max_iter: int
) -> SearchEnd[_DemandIterate]:
    """Search in single precision, by tensor steps where the point can take them."""
    if point.second_derivatives is None:
        return minimize_roughly(point, bounds, max_iter)
    return tensor_search(point, bounds, max_iter)
