r"""The NPL mapping, and the estimators that are built from it.

The mapping takes beliefs :math:`P` to the best response at the parameters that
maximise the pseudo-likelihood, :math:`\varphi(P) = \Psi(\hat\theta(P), P)`. The K-step
estimator applies it K times. The NPL estimator is its fixed point of highest
pseudo-likelihood. A search stops when the mapping moves no probability by more than
the solver's tolerance.

Source: Aguirregabiria and Mira (2007); Aguirregabiria and Marcoux (2021).
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._numerics.multistart import SearchRecord
from ..._numerics.shocks import SMALLEST, complete
from ...solvers import FixedPointProblem, FixedPointSolver
from .._data.sample import Sample
from .._model.game import Game
from .discount import Maximum, maximize_with_discount
from .pseudo_likelihood import likelihood_of

SAME_POINT = 1e-4  # fixed points whose probabilities are this close are one
REDUCTION = 1e-3  # of the values' error at each evaluation; changes only the speed


class _KnownFixedPoint(Exception):
    """A search has reached a fixed point that is known already."""


@dataclass(frozen=True)
class Solution(SearchRecord):
    """Where one search ended. ``index`` is the best response at ``theta``.

    ``objective`` is what ``theta`` maximises. ``log_likelihood`` leaves out the part of
    it that is about the spells' first states, which only a model with types has.
    """

    theta: np.ndarray
    index: np.ndarray
    objective: float
    log_likelihood: float
    residual: float
    path: np.ndarray  # (n_evaluations, n_params + 1): theta, then the residual
    flat: np.ndarray  # (n_params, -1): scaled directions without information
    values: np.ndarray | None  # of the last valuation, to start another from

    @property
    def identified(self) -> np.ndarray:
        """An orthonormal basis of the scaled directions that are not flat."""
        return np.linalg.svd(self.flat)[0][:, self.flat.shape[1] :]


class NPLMapping:
    """The NPL mapping on flat vectors of the probabilities of actions 1 and up.

    Each call starts its inner solvers where the last one ended. An iterative one need
    only cut its error by the factor ``reduction``: that error then vanishes as a search
    converges.
    """

    def __init__(
        self,
        game: Game,
        sample: Sample,
        theta: np.ndarray | None = None,
        reduction: float = 0.0,
    ) -> None:
        self.game = game
        self.sample = sample
        self.reduction = reduction
        self.theta = game.first_theta() if theta is None else theta
        self.path: list[np.ndarray] = []
        self._values: np.ndarray | None = None
        self._point = np.empty(0)

    def respond(self, beliefs: np.ndarray) -> np.ndarray:
        """Re-estimate the parameters, and return the index of the best response."""
        theta, self.objective, self.likelihood, self._values = self._maximize(beliefs)
        if np.isnan(self.objective):
            self.index = np.full_like(self.likelihood.valuation.offset, np.nan)
        else:
            self.theta = theta
            self.index = self.likelihood.index(theta)
        return self.index

    def _maximize(self, beliefs: np.ndarray) -> Maximum:
        game = self.game
        sample = self.sample
        if game.free_discount:
            return maximize_with_discount(
                game, sample, beliefs, self.theta, self._values
            )
        chain = game.chain(beliefs)
        valuation = game.evaluate(chain, self._values, self.reduction)
        likelihood = likelihood_of(game, sample, valuation, chain)
        theta, objective = likelihood.maximize(self.theta)
        return Maximum(theta, objective, likelihood, valuation.values)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        self._point = point.copy()
        index = self.respond(complete(point.reshape(*self.game.shape[:2], -1)))
        with np.errstate(invalid="ignore"):
            image = self.game.shocks.probabilities(index)[..., 1:].ravel()
        self.path.append(np.append(self.theta, np.abs(image - point).max()))
        return image

    def solution(
        self, point: np.ndarray, converged: bool, status: str, n_iter: int
    ) -> Solution:
        """Describe the end of a search at ``point``."""
        if not np.array_equal(point, self._point):
            self(point)
        if np.isnan(self.objective):
            converged = False
            status = "the pseudo-likelihood could not be maximised"
        of_first_states = self.likelihood.of_initial_states(self.theta)
        return Solution(
            theta=self.theta,
            index=self.likelihood.index(self.theta),
            objective=self.objective,
            log_likelihood=self.objective - of_first_states,
            residual=float(np.nan_to_num(self.path[-1][-1], nan=np.inf)),
            path=np.array(self.path),
            flat=self.likelihood.flat_directions(self.theta),
            values=self._values,
            converged=converged,
            status=status,
            n_iter=n_iter,
        )


def find_fixed_point(
    game: Game,
    sample: Sample,
    start: np.ndarray,
    solver: FixedPointSolver,
    theta: np.ndarray | None = None,
    known: Solution | None = None,
) -> Solution:
    """Search for a fixed point of the NPL mapping from the probabilities ``start``.

    The search ends as soon as it cannot be told from the ``known`` fixed point.
    """
    mapping = NPLMapping(game, sample, theta, REDUCTION)
    goal = None
    if known is not None:
        goal = game.shocks.probabilities(known.index)[..., 1:].ravel()

    def watched(point: np.ndarray) -> np.ndarray:
        if goal is not None and np.abs(point - goal).max() < SAME_POINT:
            raise _KnownFixedPoint
        return mapping(point)

    problem = FixedPointProblem(watched, SMALLEST, 1 - SMALLEST)
    try:
        result = solver.find_fixed_point(problem, start[..., 1:].ravel())
    except _KnownFixedPoint:
        assert known is not None
        return replace(
            known, status="joined the first search", n_iter=len(mapping.path)
        )
    n_iter = max(result.n_iter, 1)  # a start that is a fixed point takes one to confirm
    return mapping.solution(result.x, result.converged, result.status, n_iter)


def take_steps(
    game: Game, sample: Sample, start: np.ndarray, n_steps: int, relaxation: float
) -> Solution:
    """Return the K-step estimator, of which one step is the two-step estimator."""
    mapping = NPLMapping(game, sample)
    point = start[..., 1:].ravel()
    for _ in range(n_steps - 1):
        image = mapping(point)
        if np.isnan(mapping.objective):
            break
        point = point + relaxation * (image - point)
    else:
        mapping(point)
    return mapping.solution(point, True, f"took {n_steps} steps", n_steps)
