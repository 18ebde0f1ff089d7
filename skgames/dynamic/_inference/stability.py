"""Spectral radii: iteration converges near a fixed point only if its radius is below 1.

Jacobians are taken in the indexes, which at a fixed point leaves their eigenvalues as
they are in the probabilities, and are applied transposed.
"""

import numpy as np

from ..._numerics import krylov
from .._data.sample import Sample
from .._estimation.mapping import NPLMapping, Solution
from .._estimation.pseudo_likelihood import PooledLikelihood
from .._model.best_response_jacobian import Derivative
from .._model.game import Game

_STEP = 1e-4  # of a central difference in an index


def mapping_radius(game: Game, sample: Sample, solution: Solution) -> float:
    """Return the radius of the sample's NPL mapping.

    Its Jacobian is that of the best response, plus the design times the derivative of
    the estimate in the beliefs.
    """
    if game.n_types > 1 or game.free_discount:
        return _radius_by_differences(game, sample, solution)
    theta = solution.theta
    index = solution.index
    scale = game.scale

    derivative = Derivative(game.given(theta), index)
    valuation = game.evaluate(derivative.chain)
    design = valuation.design / scale
    _, residuals, curvature = game.shocks.likelihood(
        sample.at_points(index), sample.counts
    )
    residuals = sample.at_states(residuals[..., None])
    weighted = sample.at_states(curvature @ sample.at_points(design))

    # The score moves with the fitted probabilities, and with the design itself. The
    # best response's Jacobian is linear in theta, so a unit step gives the latter.
    on_score = -derivative.pull_back(weighted + residuals)[0]
    for column, step in enumerate(np.diag(1 / scale)):
        moved = Derivative(game.given(theta + step), index)
        on_score[..., column] += moved.pull_back(residuals)[0][..., 0]

    # By the implicit function theorem, the estimate moves by the inverse Hessian
    # times the score's change.
    hessian = PooledLikelihood(game, sample, valuation).expand(theta).curvature
    basis = solution.identified
    reduced = basis.T @ (hessian / np.outer(scale, scale)) @ basis
    on_theta = on_score @ (basis @ np.linalg.solve(reduced, basis.T))
    flat = design.reshape(-1, len(theta))
    return krylov.spectral_radius(
        lambda x: derivative.pull_back(x)[0] + on_theta @ (flat.T @ x.reshape(-1, 1)),
        residuals.shape,
    )


def _radius_by_differences(game: Game, sample: Sample, solution: Solution) -> float:
    mapping = NPLMapping(game, sample, solution.theta)

    def derivative(direction: np.ndarray) -> np.ndarray:
        step = _STEP / np.abs(direction).max()
        shift = step * direction
        ahead = mapping.respond(game.shocks.probabilities(solution.index + shift))
        behind = mapping.respond(game.shocks.probabilities(solution.index - shift))
        return (ahead - behind) / (2 * step)

    return krylov.spectral_radius(derivative, solution.index.shape)
