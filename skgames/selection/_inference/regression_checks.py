"""Conditional moment tests of offers by regression.

Under the model the reweighted residual is independent of every covariate. Each test
sums a function of it against terms that the fit did not use, and divides by a standard
error that allows for the estimated weights (Newey and McFadden, 1994, section 9). The
largest of several statistics gets Bonferroni's correction.
"""

from collections.abc import Iterator
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..._numerics.tolerances import TINY
from .._estimation.regression_solution import RegressionPoint
from .._model.moments import Moments
from .identification import LEVEL, Statistic, Test
from .regression_covariance import RegressionInfluence
from .regression_identification import excluded_probability, partial_out

_CLIP = 2.5  # in standard deviations: no outlying covariate may carry a test
_MAX_CROSSED = 6  # with more terms, their products are tested through the mean alone
_MAX_SQUARED = 30  # later terms are tested through the mean alone
_MAX_ALTERNATIVES = 3  # the most chosen, whose shares test the offer shifters
LEAST_LEFT = 0.1  # of a sum's variance, if the fit has not all but set it to zero
_LEAST_ROWS = 30  # that a term must bear on, for a normal approximation
_SPANNED = 1e-8  # a term with a smaller mean square, net of the regressors, is not new
_CERTAIN = 100.0  # times the least variance, below which offers do not vary
# A column looks like one alternative's own shifter if it moves those offers by over
# _OWN_EFFECT of their deviation, and a rival's by under _CROSS_EFFECT of that.
_OWN_EFFECT = 0.25
_CROSS_EFFECT = 0.15


class Curves(NamedTuple):
    """Terms that a regression left out: their ``names``, and ``values`` (k, rows)."""

    names: list[str]
    values: np.ndarray


def check_offers(
    influence: RegressionInfluence, names: list[str], scaled: list[int]
) -> tuple[Test, Test]:
    """Test the mean, and the scale of the alternatives ``scaled``, against curves."""
    solution = influence.solution
    moments = influence.moments
    of_mean: list[Statistic] = []
    of_scale: list[Statistic] = []
    for j in moments.structure.inside:
        rows = moments.sample.choosers[j]
        masses = solution.masses[rows]
        error = solution.errors(j)
        if error.var() < _CERTAIN * moments.least_variance:
            continue

        # Neither the residual nor its size may follow a curve in the covariates.
        design = moments.sample.design.take(rows)
        size = np.abs(error) / moments.structure.offer(solution.at.params, design, j)[1]
        size -= np.average(size, weights=masses)
        for_mean, for_scale = omitted_curves(solution, j, names, masses)
        terms = masses * np.vstack([for_mean.values * error, for_scale.values * size])

        t = _t_statistics(influence, {j: terms})
        labelled = [
            Statistic(z, j, name)
            for z, name in zip(t, for_mean.names + for_scale.names, strict=True)
        ]
        of_mean += labelled[: len(for_mean.names)]
        if j in scaled:
            of_scale += labelled[len(for_mean.names) :]
    return Test.of_largest(of_mean), Test.of_largest(of_scale)


def omitted_curves(
    solution: RegressionPoint, j: int, names: list[str], masses: np.ndarray
) -> tuple[Curves, Curves]:
    """Return the terms against which to test the mean of ``j``, and its scale."""
    moments = solution.moments
    structure = moments.structure
    design = moments.sample.design.take(moments.sample.choosers[j])
    mean, _ = structure.offer(solution.at.params, design, j)
    x = moments.regressors(j)
    names = list(compress(names, structure.own_location[j]))
    candidates = dict(_curved_terms(x, mean, names))
    for_mean = _new_terms(candidates, x, masses)

    # The scale may also have left out a covariate of the mean.
    if design.scale is not design.location:
        candidates |= dict(zip(map(repr, names), x, strict=True))
    s = design.scale[structure.own_scale[j]]
    return for_mean, _new_terms(candidates, s, masses)


def check_exclusion(influence: RegressionInfluence) -> Test:
    """Test that the residuals are unrelated to the choice probabilities."""
    solution = influence.solution
    terms = {}
    for j in influence.moments.structure.inside:
        masses = solution.masses[influence.moments.sample.choosers[j]]
        instrument = excluded_probability(solution, j)
        terms[j] = (instrument * masses * solution.errors(j))[None]
    return Test.of_largest([Statistic(_t_statistics(influence, terms)[0])])


def check_each_exclusion(influence: RegressionInfluence) -> Test:
    """Test the exclusion for each alternative, where only their sum was fitted."""
    solution = influence.solution
    moments = influence.moments
    if len(moments.structure.inside) < 2:
        return Test()
    statistics = []
    for j in moments.structure.inside:
        masses = solution.masses[moments.sample.choosers[j]]

        # Ranks keep a skewed taste shifter from leaving the test to a few rows.
        ranks = stats.rankdata(excluded_probability(solution, j))
        instrument = partial_out(ranks[None], moments.regressors(j), masses)
        if is_informed(instrument)[0]:
            terms = instrument * masses * solution.errors(j)
            statistics.append(Statistic(_t_statistics(influence, {j: terms})[0], j))
    return Test.of_largest(statistics)


def check_cross_effects(influence: RegressionInfluence, names: list[str]) -> Test:
    """Look for the trace that correlated offers leave in the regressions.

    Suppose that a column shifts one alternative's offers and not those of its rival
    ``j``. With a correlation ``rho`` the fit corrects too much, and gives ``j`` the
    slope ``rho * gamma * variance * d Prob_j / d x`` on that column. This finds the
    slopes that are small beside a rival's, fits ``rho`` to them, and tests that it is
    zero. It has no verdict unless a correlation below one explains them all.
    """
    solution = influence.solution
    structure = influence.moments.structure
    sample = influence.moments.sample
    params = solution.at.params
    slopes = np.array([params[structure.parts(j)[0]] for j in structure.inside])
    largest = np.abs(slopes).max(axis=0)
    is_own_shifter = largest > _OWN_EFFECT * solution.spread
    is_own_shifter[0] = False  # the intercept

    # Collect the small slopes, and what each would be at a correlation of one.
    log_spreads = [params[structure.parts(j)[1].start] for j in structure.inside]
    per_chance = params[0] * np.exp(2 * np.mean(log_spreads))
    places = []
    positions = []
    at_one = []
    for j, own in zip(structure.inside, slopes, strict=True):
        rows = sample.choosers[j]
        location = structure.parts(j)[0]
        x = sample.design.location[:, rows]
        chance = solution.at.probabilities[j, rows]
        by_chance = np.linalg.lstsq(x @ x.T, x @ chance)[0]
        is_small = np.abs(own) < _CROSS_EFFECT * largest
        for c in np.flatnonzero(is_own_shifter & is_small & structure.own_location[j]):
            places.append((j, repr(names[c])))
            positions.append(location.start + c)
            at_one.append(per_chance * by_chance[c])
    if len(places) < 2 or params[0] == 0:
        return Test()

    # Generalised least squares of the slopes on that pattern.
    covariance = influence.covariance_of(np.eye(structure.size)[positions])
    if not np.isfinite(covariance).all():
        return Test()
    precision = np.linalg.pinv(covariance, hermitian=True)
    pattern = np.array(at_one)
    information = pattern @ precision @ pattern + TINY
    rho = pattern @ precision @ params[positions] / information
    error = 1 / np.sqrt(information)
    misfit = params[positions] - rho * pattern
    fits = misfit @ precision @ misfit < stats.chi2.isf(LEVEL, len(places) - 1)
    if not fits or rho > 1 + 2 * error:
        return Test()
    alternative, term = places[np.argmax(pattern**2 / np.diag(covariance))]
    return Test(float(stats.norm.sf(rho / error)), alternative, term)


def check_shifters(influence: RegressionInfluence, names: list[str]) -> Test:
    """Test that the covariates move choices only through the offers and the index.

    These are the overidentifying restrictions, where one coefficient has several offer
    shifters.
    """
    moments = influence.moments
    at = influence.solution.at
    structure = moments.structure
    sample = moments.sample
    tested, x = shifter_instruments(moments)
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
        is_free = variance > LEAST_LEFT * np.diag(influence.covariance(terms))
        usable = np.flatnonzero(is_free & is_informed(terms.T))
        statistics += [Statistic(t[c], k, repr(names[1 + c])) for c in usable]
    return Test.of_largest(statistics)


def shifter_instruments(moments: Moments) -> tuple[list[int], np.ndarray]:
    """Return the alternatives whose shares test the shifters, and those (k, n)."""
    counts = np.bincount(moments.sample.choice)
    by_size = sorted(moments.structure.inside, key=lambda j: -counts[j])
    x = moments.sample.design.location[1 : 1 + _MAX_SQUARED]
    return by_size[:_MAX_ALTERNATIVES], x.clip(-2 * _CLIP, 2 * _CLIP)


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
) -> Curves:
    """Net the candidates of ``x``, and keep those that enough rows inform."""
    values = np.reshape(list(candidates.values()), (len(candidates), len(masses)))
    left = partial_out(values, x, masses)
    kept = ((left * left).mean(axis=1) > _SPANNED) & is_informed(left)
    return Curves(list(compress(candidates, kept)), left[kept])


def is_informed(terms: np.ndarray) -> np.ndarray:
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
