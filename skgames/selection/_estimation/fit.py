"""The nested fixed-point estimator on cells: equation 15 of Wu and Xin.

Fisher scoring maximises the likelihood of the choices, with the fixed point solved at
every trial. Where the model fits badly, Fisher's information is far from the Hessian,
and symmetric rank-one updates learn the difference. The search stops at a step shorter
than ``tol`` standard errors. The nodes of the Gauss rules are then doubled until they
interpolate the reweighting to ``NODE_TOLERANCE``.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics import rank
from ..._numerics.multistart import SearchRecord
from ..._numerics.newton import Direction, damped_newton
from ..._numerics.tolerances import COLLINEAR
from .._model.choice_rules import check_coefficient
from .._model.model import FixedPoint, Linearization, Model

FIRST_NODES = 8  # of each Gauss rule, which then matches 15 moments
MAX_NODES = 64  # beyond this the fit reports that it did not converge
NODE_TOLERANCE = 1e-4  # of interpolation; integrals err by about its square
_FLAT = 3e-4  # a standard error over 1 / _FLAT units of utility is no estimate

# These change the path of the search, and not where it ends.
_MAX_UTILITY_STEP = 3.0
_LEAST_CURVATURE = 0.02  # of the corrected information, relative to Fisher's
_LEAST_MISS = 0.05  # a smaller relative error in the information is not corrected
_START_SCALE = 0.6  # of the log shares: about the ratio of probit to logit slopes


@dataclass(frozen=True)
class Solution(SearchRecord):
    """Where the search over the parameters marked ``free`` stopped, and why."""

    model: Model
    point: FixedPoint
    linearization: Linearization
    free: np.ndarray

    @property
    def theta(self) -> np.ndarray:
        """The parameters."""
        return self.point.theta

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood of the choices."""
        return self.point.log_likelihood

    @property
    def root_information(self) -> np.ndarray:
        """A matrix ``R`` of shape (s * j, p) with Fisher information ``R.T @ R``."""
        expected = self.model.sizes[:, None] * self.point.probabilities
        root = np.sqrt(expected)[..., None] * self.linearization.scores
        return root.reshape(expected.size, -1)

    @property
    def units(self) -> np.ndarray:
        """About how much utility one unit of each parameter is worth."""
        quadrature = self.model.quadrature
        index = self.model.sample.situations.index
        units = np.ones(len(self.free))
        units[0] = np.sqrt((quadrature.masses * quadrature.nodes**2).sum(2).mean())
        units[1 : 1 + index.shape[2]] = np.sqrt((index**2).mean(axis=(0, 1)))
        return np.where(units > 0, units, 1.0)

    def whitener(self, free: np.ndarray) -> np.ndarray:
        """Return ``W`` (p, rank): ``W @ W.T`` inverts the information on ``free``."""
        strengths, directions = rank.spectrum(self._scaled_root[:, free])
        kept = strengths > COLLINEAR * np.sqrt(self.model.sizes.sum())
        whitener = np.zeros((len(free), kept.sum()))
        whitener[free] = directions[kept].T / strengths[kept]
        return whitener / self.units[:, None]

    def undetermined(self, free: np.ndarray | None = None) -> np.ndarray:
        """Mark the parameters that move along a flat direction of the likelihood."""
        free = self.free if free is None else free
        flat = max(_FLAT, COLLINEAR * np.sqrt(self.model.sizes.sum()))
        marked = np.zeros(len(free), dtype=bool)
        marked[free] = rank.undetermined(self._scaled_root[:, free], flat)
        return marked

    @property
    def _scaled_root(self) -> np.ndarray:
        return self.root_information / self.units


def fit_given_coefficient(
    model: Model, coef: float, extra: np.ndarray, tol: float, max_iter: int
) -> Solution:
    """Maximise the likelihood over all but the outcome coefficient."""
    check_coefficient(model.rule, coef, np.ptp(model.quadrature.nodes, axis=2).max())
    theta = _starting_values(model, coef, extra)
    return estimate(model, theta, np.arange(len(theta)) > 0, tol, max_iter)


def _starting_values(model: Model, coef: float, extra: np.ndarray) -> np.ndarray:
    """Fit the index to the log shares, net of the mean selected outcomes."""
    log_shares = _START_SCALE * np.log(model.counts.sum(axis=0))
    target = log_shares - coef * model.selected_means[model.group]

    # Weighted least squares, on the index less its mean over the alternatives.
    index = model.sample.situations.index
    root = np.sqrt(model.sizes)[:, None]
    design = (index - index.mean(axis=1, keepdims=True)) * root[..., None]
    design = design.reshape(target.size, -1)
    units = rank.column_norms(design)
    linear = np.linalg.lstsq(design / units, (target * root).ravel(), COLLINEAR)[0]
    return np.concatenate([[coef], linear / units, extra])


def estimate(
    model: Model, theta: np.ndarray, free: np.ndarray, tol: float, max_iter: int
) -> Solution:
    """Maximise the likelihood, refining the numerical integrals where they need it."""
    end = _maximize(model, theta, free, tol, max_iter)

    # Double the nodes until they resolve the reweighting.
    while end.converged and _is_coarse(end):
        n_nodes = 2 * model.anchor.shape[2]
        if n_nodes > MAX_NODES:
            return end.failed(f"{MAX_NODES} nodes do not resolve the offers")
        model = model.with_nodes(n_nodes)
        end = _maximize(model, end.theta, free, tol, max_iter).after(end)

    # A simulated rule draws again, from the offers just found.
    if end.converged and model.rule.is_simulated(*model.anchor.shape[1:]):
        model = model.anchored(end.point.offered)
        end = _maximize(model, end.theta, free, tol, max_iter).after(end)
    return end


def _maximize(
    model: Model, theta: np.ndarray, free: np.ndarray, tol: float, max_iter: int
) -> Solution:
    """Maximise the likelihood on the model's present nodes."""

    def evaluate(theta: np.ndarray, guess: np.ndarray | None = None) -> Solution:
        kernels = model.kernels(theta)
        point = model.solve(theta, kernels, guess)
        return Solution(model, point, model.linearize(point, kernels), free)

    def move(here: Solution, step: np.ndarray) -> Solution | None:
        # Start the fixed point where its derivative predicts it.
        drift = (here.linearization.chosen_by_theta @ step).reshape(model.anchor.shape)
        trial = evaluate(here.theta + step, here.point.log_chosen + drift)
        return trial if trial.point.result.converged else None

    start = evaluate(theta)
    if not start.point.result.converged:
        status = f"fixed point: {start.point.result.status}"
        return replace(start.failed(status), n_iter=1)
    end = damped_newton(
        start,
        lambda here: -here.point.log_likelihood,
        _Scoring(len(theta)),
        move,
        tol=tol,
        max_iter=max_iter,
        slack=1e-9 * model.sizes.sum(),  # the accuracy of the log-likelihood
        shrink=1 / 3,
    )
    return end.point.after(end)


class _Scoring:
    """Scoring directions, which learn a correction to Fisher's information."""

    def __init__(self, n_params: int) -> None:
        self.correction = np.zeros((n_params, n_params))
        self.last_theta: np.ndarray | None = None
        self.last_score = np.zeros(n_params)

    def __call__(self, here: Solution) -> Direction:
        model = here.model
        score = np.einsum("sj,sjp->p", model.counts, here.linearization.scores)

        # Work in coordinates in which Fisher's information is the identity.
        whitener = here.whitener(here.free)
        whitened = whitener.T @ score
        identity = np.eye(whitener.shape[1])

        # Learn only within a standard error of the top, where it is near quadratic.
        if self.last_theta is not None and np.linalg.norm(whitened) < 1:
            self._learn(here, here.theta - self.last_theta, self.last_score - score)
        self.last_theta = here.theta
        self.last_score = score

        # Forget a correction that leaves the information close to singular.
        curvature = identity + whitener.T @ self.correction @ whitener
        if np.linalg.eigvalsh(curvature).min(initial=1.0) < _LEAST_CURVATURE:
            self.correction = np.zeros_like(self.correction)
            curvature = identity
        step = whitener @ np.linalg.solve(curvature, whitened)

        # Limit what the step does to utilities, and to a user's own parameters.
        move = model.sample.situations.offers(step, model.quadrature.nodes[model.group])
        spread = np.ptp(move.utility, axis=(1, 2)).max() / _MAX_UTILITY_STEP
        longest = max(1, spread, np.abs(move.extra).max(initial=0.0))
        return Direction(-score, step, length=1 / longest)

    def _learn(self, here: Solution, step: np.ndarray, fall: np.ndarray) -> None:
        """Make the corrected information explain the ``fall`` in the score.

        The symmetric rank-one update adds ``miss miss' / (miss' step)``.
        """
        root = here.root_information
        miss = fall - root.T @ (root @ step) - self.correction @ step
        if abs(miss @ step) > _LEAST_MISS * np.sum((root @ step) ** 2):
            self.correction = self.correction + np.outer(miss, miss) / (miss @ step)


def _is_coarse(solution: Solution) -> bool:
    """Tell whether the nodes interpolate the reweighting too roughly."""
    quadrature = solution.model.quadrature
    point = solution.point
    if quadrature.nodes.shape[2] == 1:
        return False
    functions = (point.offered / quadrature.masses, point.log_chosen)
    return max(map(quadrature.error, functions)) > NODE_TOLERANCE
