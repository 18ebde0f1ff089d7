r"""The cross-fit likelihood ratio, a confidence set that holds in any sample.

One half of the markets gives an estimate, and with it outcome probabilities :math:`p`
for the other half. Of the probabilities that :math:`\theta` allows in a market, let
:math:`q_\theta` be the nearest to :math:`p` in Kullback-Leibler distance. The allowed
set is convex, so :math:`p / q_\theta` has a mean of at most one under every selection
rule, and so has its product :math:`T(\theta)` over the markets. The halves then swap
roles. By Markov's inequality the mean of the two products exceeds :math:`1 / \alpha`
with probability at most :math:`\alpha`, whether or not :math:`\theta` is identified.

Source: Kaido and Zhang, "Universal inference for incomplete discrete choice models".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..._numerics.rank import column_norms
from .._estimation.market_fit import (
    MarketFit,
    equal_selection,
    lower_weight,
    maximize_weighted,
)
from .._estimation.market_likelihood import MarketLikelihood
from .._estimation.quasi_newton import Iterate
from .._model.inequalities import Sharp
from .._model.model import Model
from .profile_search import CriticalValue, ProfileRegion

_LEAST_CHANCE = 1e-9  # under p: no outcome may be ruled out


@dataclass(frozen=True)
class _HeldOut:
    """Markets that an estimate did not see, and its ``predicted`` probabilities."""

    model: Model
    outcomes: np.ndarray
    weights: np.ndarray
    predicted: np.ndarray

    def log_ratio(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the logarithm of T, and its gradient."""
        assert isinstance(self.model.system, Sharp)
        capacity = self.model.system.capacity
        value = 0.0
        gradient = np.zeros(len(z))
        for batch, model in self.model.batches():
            events = model.events(z)
            predicted = self.predicted[batch]
            weights = self.weights[batch]
            ranks = capacity.priorities(events.values, predicted)
            groups = capacity.group_totals(events.values, predicted, ranks)

            # Within a group of outcomes, q is p scaled to the mass that it takes. So
            # p / q = share / mass, whose logarithm has the slope -1 / mass.
            own = groups.of_outcome[np.arange(len(predicted)), self.outcomes[batch]]
            value += weights @ (np.log(groups.share[own]) - np.log(groups.mass[own]))
            in_own_group = groups.of_event == own[:, None]
            slopes = in_own_group * (weights / groups.mass[own])[:, None]
            gradient -= events.gradient(slopes)
        return value, gradient


class UniversalRegion(ProfileRegion):
    """The parameters whose cross-fit likelihood ratio is at most ``1 / alpha``."""

    fit: MarketFit
    tol = 0.15  # the statistic has a kink for each market, which defeats a finer one

    def __init__(self, fit: MarketFit, alpha: float) -> None:
        super().__init__(fit)
        self._floor = np.log(alpha)

    @cached_property
    def maximum(self) -> Iterate:
        # Each product is over half of the markets, and so has half the curvature.
        curvature = self.fit.information.curvature(1.0) / 2
        end = self.space.maximize(
            self.log_likelihood,
            Iterate.at(self.log_likelihood, self.fit.solution.z, curvature),
            tol=self.tol,
            max_iter=self.fit.search.max_iter,
        )
        return end.point._replace(curvature=curvature)

    def log_likelihood(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the logarithm of the statistic, and its gradient."""
        ratios = [half.log_ratio(z) for half in self._halves]
        logs, gradients = zip(*ratios, strict=True)
        value = special.logsumexp(logs) - np.log(2)
        return -value, -special.softmax(logs) @ np.array(gradients)

    def critical_values(self, slope: np.ndarray) -> CriticalValue:
        """Return the r at which the statistic is ``1 / alpha``: always the same."""
        return lambda z: np.sqrt(2 * (self.maximum.value - self._floor))

    def why_empty(self) -> str | None:
        """Say why no parameter passes the test, if none does."""
        if self.maximum.value > self._floor:
            return None
        return (
            "The data reject the model: the smallest cross-fit likelihood ratio found "
            f"has the logarithm {-self.maximum.value:.3g}, above {-self._floor:.3g}."
        )

    def _contains(self, z: np.ndarray) -> bool:
        return self.log_likelihood(z)[0] >= self._floor

    @cached_property
    def _halves(self) -> list[_HeldOut]:
        """The markets, split at random into two halves that predict each other."""
        counts = np.rint(self.fit.likelihood.weights).astype(int)
        order = _canonical_order(self.fit.likelihood)
        rng = np.random.default_rng(self.fit.search.seeds[0])
        first = np.empty_like(counts)
        first[order] = rng.multivariate_hypergeometric(counts[order], counts.sum() // 2)
        second = counts - first
        return [self._hold_out(first, second), self._hold_out(second, first)]

    def _hold_out(self, held: np.ndarray, seen: np.ndarray) -> _HeldOut:
        """Estimate from the ``seen`` markets alone, and predict the ``held`` ones."""
        model = self.fit.model
        max_iter = self.fit.search.max_iter
        cells = self.fit.likelihood.cells
        outcomes = self.fit.likelihood.outcomes

        rows = seen > 0
        likelihood = MarketLikelihood(
            model, cells[rows], outcomes[rows], 1.0 * seen[rows]
        )
        start = maximize_weighted(
            likelihood, model.coordinates.start, max_iter=max_iter
        )
        solution, _ = lower_weight(likelihood, start, max_iter)

        rows = held > 0
        unseen = model.take(cells[rows])
        parts = [equal_selection(part, solution.z) for _, part in unseen.batches()]
        predicted = np.maximum(np.vstack(parts), _LEAST_CHANCE)
        predicted /= predicted.sum(axis=1, keepdims=True)
        return _HeldOut(unseen, outcomes[rows], held[rows], predicted)


def _canonical_order(likelihood: MarketLikelihood) -> np.ndarray:
    """Sort markets by content, so that the split does not depend on their order."""
    features = likelihood.model.game.features
    keys = features @ (1 / column_norms(features))
    return np.lexsort((likelihood.outcomes, keys[likelihood.cells]))
