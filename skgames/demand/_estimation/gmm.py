"""GMM on known shares, with the shares inverted at each trial value of ``sigma``.

This is the nested fixed point of Berry, Levinsohn and Pakes (1995). The moments are
linear in ``delta(sigma)`` once ``beta`` is concentrated out, and their exact first and
second derivatives go to ``levenberg_marquardt``. With few parameters, ``tensor_method``
covers most of the way first.

An inversion stops early, and the earlier after a long step. The derivatives need the
Jacobian of the shares at its end, and one more Newton step with that squares its error.
Predicting the search's last step leaves the standard errors right to about five digits.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._model.moments import Linear
from .._model.padding import Padding
from .._model.shares import INVERTED, ShareModel, Shares
from .levenberg_marquardt import approach, finish, minimise, minimise_roughly
from .solution import FAILED_INVERSION, Solution
from .tensor_method import Curved, leap

_FEW = 4  # parameters, beyond which all their second derivatives cost too much
_LINEAR, _QUADRATIC = 1e-6, 2e-5  # a shorter last step is predicted, not evaluated
_SAME_CURVATURE, _SAME_BEND = 1e-3, 5e-2  # a shorter step hardly changes them
_ROUGH_INVERSION = (2e-4, 2e-2)  # the range of errors in log odds in single precision
_PER_SQUARED_STEP = 1e-3  # the error allowed, within that range


@dataclass(frozen=True)
class _Problem:
    """The moments are ``concentrated.T @ delta``, at the ``delta`` of these shares."""

    model: ShareModel
    concentrated: np.ndarray
    log_shares: np.ndarray
    tolerance: tuple[float, float]  # the range for an inversion, before its last step
    precise: "_Problem | None" = None  # which this one approximates

    def in_single_precision(self) -> "_Problem":
        model = self.model.in_single_precision()
        log_shares = self.log_shares.astype("f")
        return _Problem(model, self.concentrated, log_shares, _ROUGH_INVERSION, self)

    def at(
        self,
        sigma: np.ndarray,
        delta: np.ndarray | None,
        nearby: Shares | None = None,
        length: float = np.inf,
    ) -> "_DemandIterate | None":
        """Evaluate after a step of this length; None if the inversion fails."""
        tolerance = float(np.clip(_PER_SQUARED_STEP * length**2, *self.tolerance))
        shares = self.model.invert(self.log_shares, sigma, delta, nearby, tolerance)
        point = None if shares is None else _DemandIterate(self, sigma, shares)
        return point if point is not None and np.isfinite(point.objective) else None


class _DemandIterate(Curved):
    """``bend`` is the second derivative of ``delta``, here or nearby, if known."""

    def __init__(self, problem: _Problem, sigma: np.ndarray, shares: Shares) -> None:
        self.problem, self.shares = problem, shares
        self.delta = shares.newton_step(problem.log_shares)
        self.bend: np.ndarray | None = None
        super().__init__(sigma, self.delta @ problem.concentrated)

    @cached_property
    def jacobian(self) -> np.ndarray:
        return self.problem.concentrated.T @ self.shares.inverse_slope

    @cached_property
    def hessians(self) -> np.ndarray:
        if self.bend is None:
            self.bend = self.shares.inverse_bend()
        return (self.bend @ self.problem.concentrated).T

    @cached_property
    def curvature(self) -> np.ndarray:
        if self.bend is not None:
            return self.hessians.T @ self.moments
        weights = self.problem.concentrated @ self.moments
        return self.shares.inverse_curvature(weights.astype(self.delta.dtype))

    def after(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict the mean utilities and their slope after a step."""
        slope = self.shares.inverse_slope
        turn = 0.0 if self.bend is None else (step @ self.bend).T
        return self.delta + (slope + turn / 2) @ step, slope + turn

    def moved(self, step: np.ndarray, precise: bool = False) -> "_DemandIterate | None":
        problem = (precise and self.problem.precise) or self.problem
        length = np.abs(step).max()
        point = problem.at(self.theta + step, self.after(step)[0], self.shares, length)
        if point is None or length > _SAME_BEND:
            return point
        if self.bend is None and length < _SAME_CURVATURE:
            point.curvature = self.curvature
        elif self.problem.precise:  # later points in double precision find their own
            point.bend = self.bend
        return point


def fit_gmm(
    model: ShareModel,
    linear: Linear,
    log_shares: np.ndarray,
    sigma: np.ndarray,
    delta: np.ndarray | None,
    tol: float,
    max_iter: int,
) -> Solution:
    """Minimise the objective from ``sigma``; ``delta`` starts the first inversion."""
    if not model.n_sigma:
        delta = model.markets.contrast(log_shares)
        return Solution(delta, linear.beta(delta), sigma, n_iter=1)
    # The gradient is as precise as the inversion, and must be well within sqrt(tol).
    error = max(np.sqrt(tol) / 1000, INVERTED)
    padding = Padding(model, log_shares)
    real, concentrated = padding.real, padding.fill(linear.concentrated)
    problem = _Problem(padding.model, concentrated, padding.log_shares, (error, error))
    start, first, n_iter = padding.start(delta), None, 0
    if start is None and model.n_terms and max_iter > 1:
        rough = partial(problem.in_single_precision().at, sigma, None)
        search = leap if model.n_sigma <= _FEW else minimise_roughly
        first, n_iter = approach(rough, search, model, max_iter // 2)
    if (first := first or problem.at(sigma, start)) is None:
        delta = np.full(model.markets.n_rows, np.nan)
        return Solution(delta, linear.beta(delta), sigma).failed(FAILED_INVERSION)
    if not max_iter:
        return Solution(first.delta[real], linear.beta(first.delta[real]), sigma)
    end, step, record = minimise(first, model, tol, max_iter - n_iter)
    if np.abs(step).max() > (_LINEAR if end.bend is None else _QUADRATIC):
        end, step = finish(end, step), 0 * step
    delta, slope = (values[real] for values in end.after(step))
    found = Solution(delta, linear.beta(delta), end.theta + step, slope=slope)
    return replace(found, n_iter=n_iter).after(record)
