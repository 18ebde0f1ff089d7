"""Finer rules of integration for a fitted model, and searches that resume on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .fit import Search, off_zero, start_at
from .solution import Solution

_SAME_OPTIMUM = 0.1  # ends whose sigmas are closer, in units of utility, resume as one


class Optima(NamedTuple):
    """The distinct points at which the starts converged, the best first."""

    points: list[Solution]
    of_start: list[int | None]  # which of them each start reached; None if it failed


def distinct_optima(sample: Sample, best: Solution) -> Optima:
    """Group the ends of the searches, with their standard deviations made positive."""
    points: list[Solution] = []
    of_start: list[int | None] = []

    def position(end: Solution) -> int:
        sigma = end.sigma * sample.signs(end.sigma)
        for k, known in enumerate(points):
            if np.abs(known.sigma - sigma).max() < _SAME_OPTIMUM:
                return k
        points.append(replace(end, sigma=sigma, slope=None))
        return len(points) - 1

    converged = [pair for pair in best.ends if pair[0].converged]
    for end, _ in sorted(converged, key=lambda pair: pair[1]):
        position(end)
    for end, _ in best.ends:
        of_start.append(position(end) if end.converged else None)
    return Optima(points, of_start)


def adapted_to(sample: Sample, size: int, points: list[Solution]) -> Sample:
    """Return the problem on a rule of this size, adapted to tastes at ``points``."""
    integration = sample.specification.integration
    assert integration is not None

    # Node k moves the utility of product j by the sum of sigma_p x_jp over its terms.
    traits = np.array([term.trait for term in sample.specification.terms])
    of_node = traits[:, None] == np.arange(integration.dimension)
    loadings = [sample.model.x * _at_median(sample, end) @ of_node for end in points]
    return sample.integrated_by(integration.adapted(size, np.vstack(loadings)))


def _at_median(sample: Sample, point: Solution) -> np.ndarray:
    """Return how fast each term's coefficient moves with its trait, around zero."""
    slopes = point.sigma[: sample.model.n_terms].copy()
    for terms, sign in sample.model.lognormal:
        exponent = slopes[terms] * sample.sigma_units[terms]
        slopes[terms] = sign * np.exp(exponent[0]) * exponent
    return slopes


def largest_size(sample: Sample) -> int:
    """Return the size of the finest rule that memory allows."""
    integration = sample.specification.integration
    assert integration is not None

    # An agent has a utility for each row, and a trait for each market and term.
    markets = sample.markets
    n_traits = markets.n_markets * sample.model.n_terms
    return integration.largest_size(max(markets.n_rows, n_traits))


def resume_at(sample: Sample, search: Search, optima: Optima) -> Search:
    """Return a search with one start at each of the optima."""
    starts = [start_at(sample, off_zero(sample.model, end)) for end in optima.points]
    return replace(search, starts=np.array(starts))


def with_all_starts(resumed: Solution, earlier: Solution, optima: Optima) -> Solution:
    """Give ``resumed`` an end for each of the earlier starts, and count their work."""
    ends = tuple(
        failed if k is None else resumed.ends[k]
        for k, failed in zip(optima.of_start, earlier.ends, strict=True)
    )
    return replace(resumed, ends=ends, n_iter=resumed.n_iter + earlier.n_iter)
