"""Maximum likelihood, by efficient pseudo-likelihood.

Each step maximises the likelihood of one Newton step towards equilibrium, which is
linear in the parameters. At a fixed point its slope is the derivative of the
equilibrium itself, so the likelihood's own score is zero. Anderson acceleration runs
until a step moves no probability or scaled parameter by more than the tolerance.

Source: Dearing and Blevins, "Efficient and Convergent Sequential Pseudo-Likelihood
Estimation of Dynamic Discrete Games".
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..._numerics.shocks import complete
from ...solvers import Anderson, FixedPointProblem
from .._data.sample import Sample
from .._model.best_response_jacobian import Derivative
from .._model.game import Game, Valuation
from .mapping import Solution
from .pseudo_likelihood import (
    Expansion,
    MixtureLikelihood,
    PooledLikelihood,
    PseudoLikelihood,
    initial_states,
    likelihood_of_index,
)

_STEP = 1e-5  # of a central difference in a scaled parameter
_MAX_FAILURES = 5  # of a step, each of which is costly

# From a linearised likelihood and the current parameters to the next ones, and their
# log-likelihood, which is NaN on failure.
Update = Callable[[PseudoLikelihood, np.ndarray], tuple[np.ndarray, float]]


class _LinearisedMixture(MixtureLikelihood):
    """A mixture whose first states' log-probabilities are expanded around ``center``.

    Their tangents alone would promise gains without end. Their curvature is taken as
    the outer product of their slopes, which it equals on average.
    """

    def __init__(
        self,
        game: Game,
        sample: Sample,
        valuation: Valuation,
        initial: np.ndarray,
        slope: np.ndarray,
        center: np.ndarray,
    ) -> None:
        super().__init__(game, sample, valuation, initial, slope)
        self.center = center
        _, posterior, _ = self._by_spell(center)
        weighted = slope * np.sqrt(posterior * self.weights)[..., None]
        weighted = weighted.reshape(-1, game.n_slopes)
        self.information = np.pad(weighted.T @ weighted, (0, game.n_types - 1))

    def expand(self, theta: np.ndarray) -> Expansion:
        value, gradient, curvature = super().expand(theta)
        step = theta - self.center
        pull = self.information @ step
        return Expansion(
            value - step @ pull / 2, gradient - pull, curvature + self.information
        )


def linearised_likelihood(
    game: Game, sample: Sample, theta: np.ndarray, index: np.ndarray
) -> PseudoLikelihood:
    """Return the likelihood of one Newton step from ``index`` towards equilibrium."""
    # The step leads to x + (I - J)^-1 (Psi - x + Z (theta' - theta)), for the design Z.
    derivative = Derivative(game.given(theta), index)
    valuation = game.linearize(derivative.chain, theta)
    gap = (derivative.response - index)[..., None]
    moves = derivative.solve(np.concatenate([valuation.design, gap], axis=-1))
    design = moves[..., :-1]
    payoffs = theta[: design.shape[-1]]
    linear = Valuation(design, index + moves[..., -1] - design @ payoffs, None)
    if game.n_types == 1:
        return PooledLikelihood(game, sample, linear)

    def initial(shift: np.ndarray | float) -> np.ndarray:
        chain = game.chain(game.shocks.probabilities(index + shift))
        return initial_states(game, sample, chain)

    # The law of the first states moves with the equilibrium too.
    scale = game.scale[: game.n_slopes]
    steps = np.moveaxis(design * _STEP / scale, -1, 0)
    changes = np.stack([initial(step) - initial(-step) for step in steps], axis=-1)
    slope = changes * scale / (2 * _STEP)
    first_states = initial(0.0) - slope @ payoffs
    return _LinearisedMixture(game, sample, linear, first_states, slope, theta)


def make_efficient(
    game: Game,
    sample: Sample,
    start: Solution,
    tol: float,
    max_iter: int,
    update: Update = PseudoLikelihood.maximize,
) -> Solution:
    """Go on from ``start`` to the maximum likelihood estimate.

    Another ``update`` solves another problem, with the same equilibrium constraint.
    """
    scale = game.scale
    shocks = game.shocks
    if game.n_types > 1 and start.flat.size:
        return start.failed("efficient pseudo-likelihood: the types are not identified")
    path = list(start.path)
    n_failures = 0

    def unpack(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        free = point[len(scale) :].reshape(start.index.shape)
        theta = game.within_bounds(point[: len(scale)] / scale)
        return theta, shocks.invert(complete(free))

    def pack(theta: np.ndarray, index: np.ndarray) -> np.ndarray:
        return np.append(theta * scale, shocks.probabilities(index)[..., 1:])

    def step(point: np.ndarray) -> np.ndarray:
        nonlocal n_failures
        theta, index = unpack(point)
        value = np.nan
        if n_failures < _MAX_FAILURES:
            with suppress(np.linalg.LinAlgError):
                likelihood = linearised_likelihood(game, sample, theta, index)
                theta, value = update(likelihood, theta)
        if np.isnan(value):
            n_failures += 1
            return np.full_like(point, np.nan)
        # Along a flat direction rounding alone moves theta, and it would never settle.
        drift = start.flat @ (start.flat.T @ ((theta - start.theta) * scale))
        theta = theta - drift / scale
        image = pack(theta, likelihood.index(theta))
        path.append(np.append(theta, np.abs(image - point).max()))
        return image

    result = Anderson(tol=tol, max_iter=max_iter).find_fixed_point(
        FixedPointProblem(step), pack(start.theta, start.index)
    )

    # Evaluate the likelihood itself where the search ended.
    theta, index = unpack(result.x)
    final = likelihood_of_index(game, sample, index)
    objective = final.expand(theta).value
    return replace(
        start,
        theta=theta,
        index=index,
        objective=objective,
        log_likelihood=objective - final.of_initial_states(theta),
        converged=result.converged,
        status=f"efficient pseudo-likelihood: {result.status}",
        n_iter=start.n_iter + result.n_iter,
        residual=result.violation,
        path=np.array(path),
    )
