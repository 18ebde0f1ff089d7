"""Whether the data can tell the outcome coefficient, and the types apart.

The coefficient is learnt from how choices move when the outcome distributions move
from group to group. At a coefficient of zero only the groups' mean outcomes matter,
which makes the question that of a first-stage regression: is the variation in those
means, net of what the other parameters absorb, larger than their sampling noise?
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._numerics.groups import standardize, sum_by
from .._estimation.fit import Solution
from .._estimation.latent_types import Types, fit_types
from .._model.model import Sample
from .._model.proxy import association
from .._model.type_mixture import Mixture

STRONG = 10.0  # noise shrinks the coefficient by about 1 / strength
HOPELESS = 2.0  # at which noise is half of all the information
LEVEL = 0.01  # of the tests of identification


@dataclass(frozen=True)
class Identification:
    """The ``identification_`` and ``identification_strength_`` of the estimator."""

    status: str
    strength: float = np.nan


class Statistic(NamedTuple):
    """A normal statistic, with the alternative and the term that it is about."""

    z: float
    alternative: int = 0
    term: str = ""


class Test(NamedTuple):
    """A specification test, with the alternative and the term that fit worst."""

    p_value: float = np.nan
    alternative: int = 0
    term: str = ""

    @classmethod
    def of_largest(cls, statistics: list[Statistic]) -> "Test":
        """Combine two-sided tests by Bonferroni's rule."""
        if not statistics:
            return cls()
        worst = max(statistics, key=lambda statistic: abs(statistic.z))
        p_value = 2 * len(statistics) * stats.norm.sf(abs(worst.z))
        return cls(min(p_value, 1.0), worst.alternative, worst.term)


def judge(baseline: Solution, solution: Solution, strength: float) -> Identification:
    """Judge the coefficient of ``solution``, which ``baseline`` holds at zero."""
    shrinkage = abs(solution.theta[0]) / strength
    error = np.linalg.norm(solution.whitener(solution.free)[0])
    if strength < HOPELESS or (strength < STRONG and not _outcomes_move(baseline)):
        return Identification("weak", strength)
    # A bias of half a standard error costs three points of coverage.
    noisy = strength < STRONG or shrinkage > error / 2
    return Identification("noisy" if noisy else "strong", strength)


def signal_to_noise(baseline: Solution) -> float:
    """Return the information on the coefficient over what noise alone would give.

    The ratio is about one if outcomes do not move across groups, and zero if the
    likelihood is flat.
    """
    if baseline.undetermined(np.ones_like(baseline.free))[0]:
        return 0.0
    model = baseline.model

    # The signal is the coefficient's information, less what the others absorb.
    root = baseline.root_information
    others = root @ baseline.whitener(baseline.free)  # orthonormal columns
    signal = np.sum((root[:, 0] - others @ (others.T @ root[:, 0])) ** 2)

    # It is a quadratic form in the groups' means. Their noise adds its diagonal, the
    # exposure, times their variances.
    expected = model.sizes[:, None] * baseline.point.probabilities
    by_means = np.sqrt(expected)[..., None] * baseline.linearization.choice_by_offsets
    groups = model.sample.shape[0]
    absorbed = by_means.transpose(0, 2, 1) @ others.reshape(*expected.shape, -1)
    exposure = sum_by(model.group, (by_means**2).sum(axis=1), groups)
    exposure -= (sum_by(model.group, absorbed, groups) ** 2).sum(axis=2)
    noise = np.sum(exposure * _variance_of_means(baseline))
    return float(signal / noise) if noise > 1e-14 * signal else np.inf


def types_are_distinct(types: Types, sample: Sample) -> bool:
    """Tell whether the proxy supports this many types rather than one fewer.

    The Bayes factor under the first step's priors must favour them, and two
    instruments must be dependent enough. Beyond two types it must do so by a
    margin, since a spurious type can gain a little by bending the logit.
    """
    point = types.point
    proxy = point.mixture.proxy
    if proxy.instrument is not None and not _has_rank(
        proxy.codes, proxy.instrument, sample.n_types
    ):
        return False
    fewer = sample.n_types - 1
    if fewer > 1:
        smaller = replace(proxy, emission=proxy.emission.with_types(fewer))
        rival = fit_types(Mixture(sample, smaller, fewer, point.mixture.weights))
        margin = np.sqrt(len(proxy.codes)) / 2
        return bool(point.log_evidence > rival.point.log_evidence + margin)

    # The evidence for a single type is Schwarz's approximation.
    counts = np.bincount(proxy.codes, sample.weights)
    log_likelihood, n_params = proxy.emission.single_type(counts)
    single = log_likelihood - n_params * np.log(len(proxy.codes)) / 2
    return bool(point.log_evidence > single)


def _has_rank(codes: np.ndarray, others: np.ndarray, n_types: int) -> bool:
    """Test that the instruments' joint table has a rank of at least ``n_types``."""
    remaining = association(codes, others)[0][n_types - 2 :]
    freedom = (codes.max() + 2 - n_types) * (others.max() + 2 - n_types)
    return bool(len(codes) * remaining @ remaining > stats.chi2.isf(LEVEL, freedom))


def _outcomes_move(fit: Solution) -> bool:
    """Test whether the index and the groups' own levels explain the mean outcomes."""
    model = fit.model
    variance = _variance_of_means(fit)
    precision = 1 / np.maximum(variance, 1e-8 * variance.max())

    # Set the mean outcomes beside the index, and take out each group's own level.
    index = model.average(model.sample.situations.index)
    table = np.dstack([model.selected_means, index / fit.units[1 : 1 + index.shape[2]]])
    shares = precision / precision.sum(axis=1, keepdims=True)
    table -= (shares[..., None] * table).sum(axis=1, keepdims=True)

    # If nothing else moves them, the weighted residuals are chi-square.
    table = (np.sqrt(precision)[..., None] * table).reshape(variance.size, -1)
    slopes, _, rank, _ = np.linalg.lstsq(table[:, 1:], table[:, 0], rcond=1e-9)
    residual = table[:, 0] - table[:, 1:] @ slopes
    freedom = variance.size - len(variance) - rank
    return bool(freedom > 0 and residual @ residual > stats.chi2.isf(LEVEL, freedom))


def _variance_of_means(fit: Solution) -> np.ndarray:
    """Return the sampling variance of each mean selected outcome: (groups, j)."""
    sample = fit.model.sample
    weights = fit.model.weights
    segment = sample.segment.ravel()
    totals = sample.totals(weights)

    # Each row's weighted deviation from its segment's mean.
    outcome = np.repeat(sample.outcome, sample.n_types)
    scores, _, spread = standardize(outcome, weights.ravel(), segment, totals.size)
    terms = weights.ravel() * scores * spread[segment]

    # Add them up within each pair of cluster and segment.
    if sample.cluster is not None:
        key = np.repeat(sample.cluster, sample.n_types) * totals.size + segment
        key, pair = np.unique(key, return_inverse=True)
        terms = np.bincount(pair, terms)
        segment = key % totals.size
    squares = np.bincount(segment, terms**2, totals.size).reshape(totals.shape)
    # The pooled variance gives back the degree of freedom that each mean used up.
    pooled = np.average(spread.reshape(totals.shape) ** 2, axis=0, weights=totals)
    return (squares + pooled) / np.maximum(totals, 1.0) ** 2
