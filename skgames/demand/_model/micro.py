"""Micro moments: statistics of a survey of consumers, as the model predicts them.

A survey draws consumer ``i`` of market ``t``, who chooses ``j``, with a probability in
proportion to ``w_i P_ji`` times a sampling weight. A statistic is the mean of a
function ``f`` among those for whom a condition ``g`` holds,

    m = T[g f] / T[g],    T[v] = sum_tij w_i P_ji sampling_ji v_ji.

With second choices the sum runs over those too. By the delta method, two statistics of
one survey of ``n`` consumers have the covariance

    T[1] T[g g' (f - m)(f' - m')] / (n T[g] T[g']).

Surveys are independent of one another, and of the shocks to demand and costs.

Source: Conlon and Gortmaker (2025), "Incorporating micro data into differentiated
products demand estimation with PyBLP", *Journal of Econometrics*.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import linalg

from .factored import Axes, Factored
from .shares import Shares
from .stack_shares import StackShares

# The least eigenvalue of a usable matrix of correlations between statistics.
_SINGULAR = 1e-10
# A smaller variance, relative to the statistic's square, is rounding error.
_CONSTANT = 1e-12

_MARKET = Axes()
_CONSUMER = Axes(consumer=True)
_FIRST = Axes(first=True)
_FIRST_BY_CONSUMER = Axes(first=True, consumer=True)
_SECOND = Axes(second=True)
_SECOND_BY_CONSUMER = Axes(second=True, consumer=True)
_BOTH = Axes(first=True, second=True)
_BOTH_BY_CONSUMER = Axes(first=True, second=True, consumer=True)


class _FirstChoices:
    """Sums over the agents of one stack, and their choices."""

    def __init__(self, shares: StackShares) -> None:
        self._choices = shares.choices
        self._weights = shares.consumers.weights[:, None]

    def total(self, values: Factored) -> float:
        """Return ``sum_tij w_i P_ji values_ji``."""
        by_product, by_consumer, by_both = self._split(values)
        return float(np.sum(by_both @ by_consumer.mT * by_product, dtype=float))

    def sensitivities(
        self, functions: "SurveyStack", means: list[float]
    ) -> Iterator[np.ndarray]:
        """Differentiate each ``T[g (f - m)]`` in ``log P``: (1, T, J + 1, I)."""
        for m, mean in enumerate(means):
            values = functions.denominators[m] * (functions.values[m] - mean)
            by_product, by_consumer, by_both = self._split(values)
            terms = by_both * by_consumer
            terms *= by_product
            yield terms[None]

    def _split(self, values: Factored) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the factors by product, by consumer with ``w``, and by both with P."""
        ones = np.ones((1, 1, 1), self._choices.dtype)
        return (
            _times(ones, values.part(_FIRST), drop=2),
            _times(self._weights, values.part(_MARKET, _CONSUMER), drop=2),
            _times(self._choices, values.part(_FIRST_BY_CONSUMER), drop=2),
        )


class _BothChoices:
    """Sums over the agents of one stack, and their first and second choices.

    The probability of ``j`` and then ``k`` is ``sum_l masks_ljk gains_lji P_ki``. So
    for the values ``A_ji F_jk B_ki``, each level adds a product of three matrices.
    """

    def __init__(self, shares: StackShares) -> None:
        self._choices = shares.choices
        self._weights = shares.consumers.weights[:, None]
        self._second = shares.second_choices

    def total(self, values: Factored) -> float:
        """Return ``sum_tijk w_i P_jki values_jki``."""
        first, links, second, rest = self._split(values)
        total = 0.0
        for gain, link in zip(self._second.gains, links, strict=True):
            total += np.vdot(first * gain, _over_second(link, rest, second))
        return float(total)

    def sensitivities(
        self, functions: "SurveyStack", means: list[float]
    ) -> Iterator[np.ndarray]:
        """Differentiate each ``T[g (f - m)]`` in ``log P``, and then in the gains.

        The two terms are taken apart, since a difference does not factor.
        """
        of_denominator = cache(self._of_total)  # statistics may share one
        for m, mean in enumerate(means):
            sensitivity = self._of_total(functions.numerators[m])
            sensitivity -= mean * of_denominator(functions.denominators[m])
            yield sensitivity

    def _of_total(self, values: Factored) -> np.ndarray:
        first, links, second, rest = self._split(values)
        swapped = None if rest is None else rest.swapaxes(1, 2)
        sensitivity = np.zeros((1 + len(links), *second.shape), second.dtype)
        for level, link in enumerate(links):
            by_first = first * self._second.gains[level]
            sensitivity[0] += second * _over_second(link.mT, swapped, by_first)
            sensitivity[1 + level] = first * _over_second(link, rest, second)
        return sensitivity

    def _split(
        self, values: Factored
    ) -> tuple[np.ndarray, list[np.ndarray], np.ndarray, np.ndarray | None]:
        """Return ``w A``, ``F masks_l``, ``B P``, and any factor in all three axes."""
        dtype = self._choices.dtype
        a = values.part(_MARKET, _CONSUMER, _FIRST, _FIRST_BY_CONSUMER)
        b = values.part(_SECOND, _SECOND_BY_CONSUMER)
        f = values.part(_BOTH)
        return (
            _times(self._weights, a, drop=2),
            [_times(mask.astype(dtype), f, drop=3) for mask in self._second.masks],
            _times(self._choices, b, drop=1),
            values.part(_BOTH_BY_CONSUMER),
        )


def _times(values: np.ndarray, factor: np.ndarray | None, drop: int) -> np.ndarray:
    """Multiply by a factor, if there is one, without its unused axis ``drop``."""
    if factor is None:
        return values
    return np.multiply(values, factor.squeeze(drop), dtype=values.dtype)


def _over_second(
    link: np.ndarray, rest: np.ndarray | None, values: np.ndarray
) -> np.ndarray:
    """Return ``sum_k link_jk rest_jki values_ki``."""
    if rest is None:
        return link @ values
    return np.einsum("...jk,...jki,...ki->...ji", link, rest, values)


@dataclass(frozen=True)
class SurveyStack:
    """A survey's functions in one stack of markets."""

    sampling: Factored
    conditions: list[Factored | None]  # each statistic's g, if it has one
    values: list[Factored]  # and its f

    @cached_property
    def denominators(self) -> list[Factored]:
        """Each statistic's ``sampling * g``."""
        return [_given(self.sampling, condition) for condition in self.conditions]

    @cached_property
    def numerators(self) -> list[Factored]:
        """Each statistic's ``sampling * g * f``."""
        return [g * f for g, f in zip(self.denominators, self.values, strict=True)]


def _given(values: Factored, condition: Factored | None) -> Factored:
    """Apply a condition. Without one the object stays, so its total is found once."""
    return values if condition is None else values * condition


@dataclass(frozen=True)
class Survey:
    """One survey, with its functions by the number of each stack that it samples."""

    names: list[str]
    observed: np.ndarray
    n_observations: float
    has_second_choices: bool
    stacks: dict[int, SurveyStack]


class _Prediction:
    """The statistics of one survey, at some shares."""

    def __init__(self, survey: Survey, shares: Shares) -> None:
        self._survey = survey
        sums = _BothChoices if survey.has_second_choices else _FirstChoices
        self._parts = []
        numerators = np.zeros(len(survey.names))
        self._denominators = np.zeros(len(survey.names))
        for k, functions in survey.stacks.items():
            over = sums(shares.stacks[k])
            total = cache(over.total)
            numerators += list(map(total, functions.numerators))
            self._denominators += list(map(total, functions.denominators))
            self._parts.append((functions, shares.stacks[k], over))
        with np.errstate(invalid="ignore"):  # a mean over no one is refused later
            self.values = numerators / self._denominators

    def jacobian(self) -> np.ndarray:
        """Return ``dm = dT[g (f - m)] / T[g]``, in ``sigma`` at fixed shares."""
        slopes = [
            shares.survey_slopes(over.sensitivities(functions, self.values.tolist()))
            for functions, shares, over in self._parts
        ]
        return np.sum(slopes, axis=0, dtype=float) / self._denominators[:, None]

    def covariance(self) -> np.ndarray:
        """Return the covariance of the survey's statistics, as the module gives it."""
        mean = self.values
        sums = np.zeros((len(mean), len(mean)))
        sampled = 0.0
        for functions, _, over in self._parts:
            total = cache(over.total)
            sampled += total(functions.sampling)
            for a, b in combinations_with_replacement(range(len(mean)), 2):
                neither = _given(functions.denominators[a], functions.conditions[b])
                if neither.has_zero_factor:  # no answer meets both conditions
                    continue

                # Expand (f - m)(f' - m'), since a difference does not factor.
                with_a = _given(functions.numerators[a], functions.conditions[b])
                with_b = _given(functions.numerators[b], functions.conditions[a])
                sums[a, b] += (
                    over.total(with_a * functions.values[b])
                    - mean[b] * total(with_a)
                    - mean[a] * total(with_b)
                    + mean[a] * mean[b] * total(neither)
                )
                sums[b, a] = sums[a, b]
        scale = sampled / self._survey.n_observations
        return scale * sums / np.outer(self._denominators, self._denominators)


class Statistics:
    """The statistics of all surveys at some shares, in one vector."""

    def __init__(self, surveys: tuple[Survey, ...], shares: Shares) -> None:
        self._predictions = [_Prediction(survey, shares) for survey in surveys]
        self.values = np.concatenate([p.values for p in self._predictions])

    def jacobian(self) -> np.ndarray:
        """Differentiate in ``sigma``, with ``delta`` holding the shares fixed."""
        return np.vstack([p.jacobian() for p in self._predictions])

    def covariance(self) -> np.ndarray:
        """Return the covariance that the observed statistics have under the model."""
        return linalg.block_diag(*(p.covariance() for p in self._predictions))


@dataclass(frozen=True)
class MicroMoments:
    """The weighted moments are ``root_weights @ (observed - predicted)``."""

    surveys: tuple[Survey, ...]
    root_weights: np.ndarray

    @property
    def names(self) -> list[str]:
        """The names of the statistics."""
        return [name for survey in self.surveys for name in survey.names]

    @property
    def observed(self) -> np.ndarray:
        """The statistics that the surveys gave."""
        return np.concatenate([survey.observed for survey in self.surveys])

    def statistics(self, shares: Shares) -> Statistics:
        """Return what the model predicts."""
        return Statistics(self.surveys, shares)

    def moments(self, statistics: Statistics) -> np.ndarray:
        """Return the weighted moments."""
        return self.root_weights @ (self.observed - statistics.values)

    def jacobian(self, statistics: Statistics) -> np.ndarray:
        """Differentiate ``moments`` in ``sigma``."""
        return -self.root_weights @ statistics.jacobian()

    def reweighted(self, statistics: Statistics) -> Self:
        """Weight by the inverse covariance; refuse statistics that have none."""
        names = np.array(self.names)
        is_empty = ~np.isfinite(statistics.values)
        if is_empty.any():
            raise ValueError(
                f"The micro moment {names[is_empty][0].item()!r} averages over no one. "
                "Check its given=, and its MicroDataset's sampling and markets."
            )
        covariance = statistics.covariance()
        variances = np.diag(covariance)
        sizes = [s.n_observations for s in self.surveys for _ in s.names]
        is_constant = ~(variances * sizes > _CONSTANT * statistics.values**2)
        if is_constant.any():
            raise ValueError(
                f"The micro moment {names[is_constant][0].item()!r} has one value for "
                "all the consumers that it averages over, so it says nothing. Check "
                "its function, its given= and its MicroDataset's sampling."
            )
        errors = np.sqrt(variances)
        values, vectors = np.linalg.eigh(covariance / np.outer(errors, errors))
        if values[0] < _SINGULAR:
            involved = names[np.abs(vectors[:, 0]) > np.sqrt(_SINGULAR)].tolist()
            raise ValueError(
                f"The micro moments {involved} are collinear, as shares that sum to "
                "one are. Drop one of them."
            )
        return replace(self, root_weights=(vectors / np.sqrt(values)).T / errors)
