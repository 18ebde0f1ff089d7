"""Conditional moment tests of offers by regression.

Under the model the reweighted residual is independent of every covariate. Each test
sums a function of it against terms that the fit did not use, and divides by a standard
error that allows for the estimated weights (Newey and McFadden, 1994, section 9). The
largest of several statistics gets Bonferroni's correction.
"""

from collections.abc import Iterator
from itertools import combinations, compress

import numpy as np

from ..._numerics.tolerances import TINY
from .identification import Statistic, Test
from .regression_covariance import RegressionInfluence
from .regression_identification import excluded_probability, partial_out

_CLIP = 2.5  # in standard deviations: no outlying covariate may carry a test
_MAX_CROSSED = 6  # with more terms, their products are tested through the mean alone
_MAX_SQUARED = 30  # later terms are tested through the mean alone
_MAX_ALTERNATIVES = 3  # the most chosen, whose shares test the offer shifters
_LEAST_LEFT = 0.1  # of a sum's variance, if the fit has not all but set it to zero
_LEAST_ROWS = 30  # that a term must bear on, for a normal approximation
_SPANNED = 1e-8  # a term with a smaller mean square, net of the regressors, is not new
_CERTAIN = 100.0  # times the least variance, below which offers do not vary


def check_offers(influence: RegressionInfluence, names: list[str]) -> tuple[Test, Test]:
    """Test the mean and the scale against squares and products of the covariates."""
    solution = influence.solution
    moments = influence.moments
    sample = moments.sample
    of_mean: list[Statistic] = []
    of_scale: list[Statistic] = []
    for j in moments.structure.inside:
        rows = sample.choosers[j]
        design = sample.design.take(rows)
        masses = solution.masses[rows]
        mean, spread = moments.structure.offer(solution.at.params, design, j)
        error = sample.outcome[rows] - mean
        if error.var() < _CERTAIN * moments.least_variance:
            continue

        # The residual must not follow any curve in the covariates.
        candidates = dict(_curved_terms(design.location, mean, names))
        mean_names, mean_terms = _new_terms(candidates, design.location, masses)
        mean_terms *= masses * error

        # Nor must its size, which may also have left out some covariate.
        if design.scale is not design.location:
            candidates |= dict(zip(map(repr, names), design.location, strict=True))
        size = np.abs(error) / spread
        size -= np.average(size, weights=masses)
        scale_names, scale_terms = _new_terms(candidates, design.scale, masses)
        scale_terms *= masses * size

        t = _t_statistics(influence, {j: np.vstack([mean_terms, scale_terms])})
        labelled = [
            Statistic(z, j, name)
            for z, name in zip(t, mean_names + scale_names, strict=True)
        ]
        of_mean += labelled[: len(mean_names)]
        of_scale += labelled[len(mean_names) :]
    return Test.of_largest(of_mean), Test.of_largest(of_scale)


def check_exclusion(influence: RegressionInfluence) -> Test:
    """Test that the residuals are unrelated to the choice probabilities."""
    solution = influence.solution
    terms = {}
    for j in influence.moments.structure.inside:
        masses = solution.masses[influence.moments.sample.choosers[j]]
        instrument = excluded_probability(solution, j)
        terms[j] = (instrument * masses * solution.errors(j))[None]
    return Test.of_largest([Statistic(_t_statistics(influence, terms)[0])])


def check_shifters(influence: RegressionInfluence, names: list[str]) -> Test:
    """Test that the covariates move choices only through the offers and the index.

    These are the overidentifying restrictions, where one coefficient has several offer
    shifters.
    """
    moments = influence.moments
    at = influence.solution.at
    structure = moments.structure
    sample = moments.sample
    counts = np.bincount(sample.choice)
    tested = sorted(structure.inside, key=lambda j: -counts[j])[:_MAX_ALTERNATIVES]
    x = sample.design.location[1 : 1 + _MAX_SQUARED].clip(-2 * _CLIP, 2 * _CLIP)
    x *= sample.weights

    # The sums are of x * (chosen_k - Prob_k), so their gradients of -x * d Prob_k.
    gradients = np.zeros((len(tested), len(x), structure.size))
    moves = [law.moves for law in at.laws]
    transfers = [law.transfers(structure.n_moments) for law in at.laws]
    for j, rows, batch in moments.batches(at.params):
        kernel = batch.kernel(at.laws, j, sample.outcome[rows])
        slopes = kernel.derivatives(moves, transfers)[0]
        for gradient, k in zip(gradients, tested, strict=True):
            gradient -= batch.chain(batch.gradient(slopes[k], x[:, rows]))

    statistics = []
    for gradient, k in zip(gradients, tested, strict=True):
        terms = (x * ((sample.choice == k) - at.probabilities[k])).T
        effects = terms + influence.of_parameters(gradient)
        variance = np.diag(influence.covariance(effects))
        t = terms.sum(axis=0) / np.sqrt(variance + TINY)

        # Leave out the sums that the fit itself set to zero, or that few rows inform.
        is_free = variance > _LEAST_LEFT * np.diag(influence.covariance(terms))
        usable = np.flatnonzero(is_free & _is_informed(terms.T))
        statistics += [Statistic(t[c], k, repr(names[1 + c])) for c in usable]
    return Test.of_largest(statistics)


def _curved_terms(
    x: np.ndarray, mean: np.ndarray, names: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the name and the values of each curve that a test tries."""
    bounded = dict(zip(names[1:], x[1:].clip(-_CLIP, _CLIP), strict=True))
    for name in names[1 : 1 + _MAX_SQUARED]:
        yield f"the square of {name!r}", bounded[name] ** 2
    if len(bounded) <= _MAX_CROSSED:
        for a, b in combinations(bounded, 2):
            yield f"the product of {a!r} and {b!r}", bounded[a] * bounded[b]
    if len(bounded):
        fitted = ((mean - mean.mean()) / (mean.std() or 1.0)).clip(-_CLIP, _CLIP)
        yield "the square of the fitted mean", fitted**2
        yield "the cube of the fitted mean", fitted**2 * fitted


def _new_terms(
    candidates: dict[str, np.ndarray], x: np.ndarray, masses: np.ndarray
) -> tuple[list[str], np.ndarray]:
    """Net the candidates of ``x``, and keep those that enough rows inform."""
    values = np.reshape(list(candidates.values()), (len(candidates), len(masses)))
    left = partial_out(values, x, masses)
    kept = ((left * left).mean(axis=1) > _SPANNED) & _is_informed(left)
    return list(compress(candidates, kept)), left[kept]


def _is_informed(terms: np.ndarray) -> np.ndarray:
    """Mark the ``terms`` (k, n) whose variance is spread over enough rows."""
    squares = terms * terms
    fourth_powers = np.einsum("kn,kn->k", squares, squares)
    return squares.sum(axis=1) ** 2 > _LEAST_ROWS * fourth_powers


def _t_statistics(
    influence: RegressionInfluence, terms: dict[int, np.ndarray]
) -> np.ndarray:
    """Studentise sums of ``terms`` (k, rows), given for each alternative's choosers."""
    # A row moves a sum by its own term, and through the parameters in the weights.
    gradient = sum(influence.through_weights(j, part) for j, part in terms.items())
    effects = influence.of_parameters(np.asarray(gradient))
    for j, part in terms.items():
        effects[influence.moments.sample.choosers[j]] += part.T
    totals = sum(part.sum(axis=1) for part in terms.values())
    return totals / np.sqrt(np.diag(influence.covariance(effects)) + TINY)
