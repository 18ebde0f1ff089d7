"""The pseudo-likelihood: the likelihood of best responses to given beliefs.

Damped Newton steps maximise it, until the predicted gain is negligible.

Source: Aguirregabiria and Mira (2007).
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ..._numerics.newton import Direction, damped_newton, newton_direction
from ..._numerics.tolerances import TINY
from .._data.sample import Sample
from .._model.game import Game, Valuation
from .._model.markov_chain import Chain

# Far too small to move an estimate, but it keeps the maximum finite and unique under
# separation or collinearity, so that the NPL mapping is a function.
_RIDGE = 1e-13
# These are per choice too.
NO_INFORMATION = 1e-10  # a direction with less curvature is reported as undetermined
_LAST_GAIN = 1e-13  # the predicted gain at which Newton's method stops
_HIDDEN_GAIN = 1e-9  # a gain that rounding may hide from the line search
_MAX_NEWTON_STEPS = 200  # under separation each step adds only about one to an index


class Expansion(NamedTuple):
    """A log-likelihood, its gradient, and minus its Hessian."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


class _Iterate(NamedTuple):
    theta: np.ndarray
    expansion: Expansion


class PseudoLikelihood(ABC):
    """A pseudo-likelihood, with the index of each choice linear in the parameters."""

    def __init__(self, game: Game, sample: Sample, valuation: Valuation) -> None:
        self.game = game
        self.sample = sample
        self.valuation = valuation
        self.n_choices = float(sample.counts.sum())
        self.scale = game.scale
        self.design = sample.at_points(valuation.design)
        self.offset = sample.at_points(valuation.offset)
        self._columns = self.design.reshape(-1, self.design.shape[-1]).T.copy()

    @abstractmethod
    def expand(self, theta: np.ndarray) -> Expansion:
        """Expand the log-likelihood around ``theta``."""

    def of_initial_states(self, theta: np.ndarray) -> float:
        """Return the part of the log-likelihood that is about the first states."""
        return 0.0

    def index(self, theta: np.ndarray) -> np.ndarray:
        """Return the index of the best response."""
        design, offset, _ = self.valuation
        return np.einsum("isbk,k->isb", design, theta[: design.shape[-1]]) + offset

    def maximize(
        self, theta: np.ndarray, hold_discount: bool = False
    ) -> tuple[np.ndarray, float]:
        """Return the maximiser and the maximum; NaN on failure.

        An estimated discount factor stays within its range, or where it is if held.
        """
        best, value = self._newton(theta, hold_discount)
        bounded = self.game.within_bounds(best)
        if np.isnan(value) or np.array_equal(bounded, best):
            return best, value
        return self._newton(bounded, hold_discount=True)

    def _newton(
        self, theta: np.ndarray, hold_discount: bool
    ) -> tuple[np.ndarray, float]:
        scale = self.scale
        ridge = _RIDGE * self.n_choices * scale**2
        penalty = np.diag(ridge)

        def loss(point: _Iterate) -> float:
            return ridge @ point.theta**2 / 2 - point.expansion.value

        def direction(point: _Iterate) -> Direction:
            gradient = ridge * point.theta - point.expansion.gradient
            hessian = point.expansion.curvature + penalty
            if hold_discount:
                position = self.game.discount_position
                gradient[position] = 0.0
                hessian[position] = 0.0
                hessian[:, position] = 0.0
                hessian[position, position] = 1.0
            return Direction(gradient, newton_direction(gradient, hessian, scale).step)

        def move(point: _Iterate, step: np.ndarray) -> _Iterate:
            moved = point.theta + step
            return _Iterate(moved, self.expand(moved))

        result = damped_newton(
            self._start(theta),
            loss,
            direction,
            move,
            tol=np.sqrt(_LAST_GAIN * self.n_choices),
            max_iter=_MAX_NEWTON_STEPS,
        )
        theta, expansion = result.point
        step = result.direction.step
        gain = float(-result.direction.gradient @ step)
        if result.converged:  # what the last step leaves is of the order of gain^2
            return theta + step, expansion.value + gain / 2
        if gain < _HIDDEN_GAIN * self.n_choices:
            return theta, expansion.value
        return np.full_like(theta, np.nan), np.nan

    def flat_directions(self, theta: np.ndarray) -> np.ndarray:
        """Return, as columns, the scaled directions that the data say nothing about."""
        curvature = self.expand(theta).curvature / np.outer(self.scale, self.scale)
        values, vectors = np.linalg.eigh(curvature)
        return vectors[:, values < NO_INFORMATION * self.n_choices]

    def _start(self, theta: np.ndarray) -> _Iterate:
        """Start from ``theta``, or from zero if ``theta`` may be on a plateau."""
        warm = _Iterate(theta, self.expand(theta))
        if self.game.n_types > 1 or warm.expansion.value > -self.n_choices:
            return warm
        zero = self.game.discounting(theta).first_theta()
        cold = _Iterate(zero, self.expand(zero))
        return warm if warm.expansion.value > cold.expansion.value else cold

    def _index_at_points(self, theta: np.ndarray) -> np.ndarray:
        linear = theta[: len(self._columns)] @ self._columns
        return linear.reshape(self.offset.shape) + self.offset

    def _expand_counts(self, index: np.ndarray, counts: np.ndarray) -> Expansion:
        """Expand the log-likelihood of ``counts`` in the payoff's parameters."""
        # With the design Z, the gradient is Z' g and the curvature Z' H Z.
        value, gradient, curvature = self.game.shocks.likelihood(index, counts)
        columns = self._columns
        if index.shape[-1] == 1:
            weighted = (columns * curvature.ravel()).T
        else:
            weighted = (curvature @ self.design).reshape(-1, len(columns))
        return Expansion(value, columns @ gradient.ravel(), columns @ weighted)


class PooledLikelihood(PseudoLikelihood):
    """Markets of one type, whose choices are pooled into counts."""

    def expand(self, theta: np.ndarray) -> Expansion:
        return self._expand_counts(self._index_at_points(theta), self.sample.counts)


class MixtureLikelihood(PseudoLikelihood):
    """Markets of unobserved types.

    A spell's first state depends on the market's type. ``initial`` has its
    log-probability, (n_types, n_spells), and ``slope`` the derivative of that in the
    payoff's parameters. Spells count as independent, so with gaps this is a composite
    likelihood.
    """

    def __init__(
        self,
        game: Game,
        sample: Sample,
        valuation: Valuation,
        initial: np.ndarray,
        slope: np.ndarray | None = None,
    ) -> None:
        super().__init__(game, sample, valuation)
        self.weights = sample.weights[sample.panel.first]
        self.initial = initial
        self.slope = np.zeros(self.design.shape[-1]) if slope is None else slope

    def of_initial_states(self, theta: np.ndarray) -> float:
        return float(self.weights @ np.logaddexp.reduce(self._prior(theta)))

    def scores(self, theta: np.ndarray) -> np.ndarray:
        """Return the gradient of each spell's log-likelihood."""
        _, posterior, scores = self._by_spell(theta)
        return np.einsum("tm,tmk->mk", posterior, scores)

    def expand(self, theta: np.ndarray) -> Expansion:
        """Expand by Louis's identity.

        The score is the posterior mean of the score with known types. The curvature
        is the posterior mean of theirs, less the posterior variance of their score.
        """
        total, posterior, scores = self._by_spell(theta)
        mass = posterior * self.weights

        # With known types: the choices, counted by type, and the types themselves.
        index = self._index_at_points(theta)
        counts = (mass @ self.sample.histories).reshape(-1, *self.sample.counts.shape)
        counts = counts.swapaxes(0, 1).reshape(*index.shape[:2], -1)
        of_choices = self._expand_counts(index, counts).curvature
        shares = type_shares(theta, self.game.n_types)[1:]
        of_types = self.weights.sum() * (np.diag(shares) - np.outer(shares, shares))

        # The information that is lost by not knowing them.
        mean = np.einsum("tm,tmk->mk", posterior, scores)
        spread = ((scores - mean) * np.sqrt(mass)[..., None]).reshape(-1, len(theta))
        curvature = linalg.block_diag(of_choices, of_types) - spread.T @ spread
        return Expansion(float(self.weights @ total), self.weights @ mean, curvature)

    def _prior(self, theta: np.ndarray) -> np.ndarray:
        """Return the log-probability of each type together with the first state."""
        shares = type_shares(theta, self.game.n_types)
        moved = self.slope @ theta[: self.slope.shape[-1]]
        return self.initial + moved + np.log(shares)[:, None]

    def _by_spell(self, theta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return each spell's log-likelihood, type probabilities and score by type.

        Their shapes are (n_spells,), (n_types, n_spells) and
        (n_types, n_spells, n_params).
        """
        game = self.game
        histories = self.sample.histories

        # Sum each choice's log-probability, and then its score, by type and spell.
        index = self._index_at_points(theta)
        logs = game.shocks.log_probabilities(index)[..., None]
        choices = np.concatenate([logs, game.shocks.scores(index) @ self.design], -1)
        sums = np.stack(
            [
                histories @ part.reshape(histories.shape[1], -1)
                for part in np.split(choices, game.n_types, axis=1)
            ]
        )

        # Bayes' rule.
        joint = sums[..., 0] + self._prior(theta)
        total = np.logaddexp.reduce(joint)

        # A type's log-share has the slope (indicator - shares) in the log-odds.
        shares = type_shares(theta, game.n_types)
        mixing = (np.eye(game.n_types) - shares)[:, None, 1:].repeat(len(total), axis=1)
        scores = np.concatenate([sums[..., 1:] + self.slope, mixing], axis=-1)
        return total, np.exp(joint - total), scores


def likelihood_of(
    game: Game, sample: Sample, valuation: Valuation, chain: Chain
) -> PseudoLikelihood:
    """Return the pseudo-likelihood of a valuation under the beliefs of ``chain``."""
    if game.n_types == 1:
        return PooledLikelihood(game, sample, valuation)
    return MixtureLikelihood(
        game, sample, valuation, initial_states(game, sample, chain)
    )


def likelihood_of_index(
    game: Game, sample: Sample, index: np.ndarray
) -> PseudoLikelihood:
    """Return the likelihood of a given index, in which only the types' shares move."""
    known = Valuation(np.zeros((*index.shape, game.n_slopes)), index, None)
    chain = game.chain(game.shocks.probabilities(index))
    return likelihood_of(game, sample, known, chain)


def initial_states(game: Game, sample: Sample, chain: Chain) -> np.ndarray:
    """Return each type's long-run log-probability of each spell's first state."""
    at_points = sample.at_points(game.endogenous_distribution(chain))
    first = sample.choices.state[sample.panel.first, 0]
    return np.log(np.maximum(at_points[:, first], TINY))


def type_shares(theta: np.ndarray, n_types: int) -> np.ndarray:
    """Return the share of each market type."""
    odds = theta[..., theta.shape[-1] - n_types :].copy()
    odds[..., 0] = 0.0
    return np.maximum(special.softmax(odds, axis=-1), TINY)
