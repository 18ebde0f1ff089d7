"""A fit of demand, from the table to the result.

``fit_demand`` reads the sales, builds the ``Sample``, and hands it to one of four
methods. Each is a function from the sample and a search to an ``Estimate``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._input import Table
from ._data.observed import Observed, read_observed
from ._data.sales import check_positive, rare_purchase_size
from ._data.sample import Sample, read_sample
from ._data.share_bounds import ShareBounds
from ._data.specification import Specification
from ._estimation.fit import (
    Search,
    fit_empirical_bayes,
    fit_exact,
    fit_ez_mpec,
    fit_with_supply,
    second_step,
)
from ._estimation.flexible_bayes import fit_flexible_bayes
from ._estimation.solution import Solution
from ._estimation.starts import SearchSettings, plan_search
from ._inference.covariance import Sandwich
from ._inference.first_stage import first_stage
from ._inference.flexible_bayes import FlexibleInference
from ._inference.jackknife import Jackknife
from ._inference.protocol import Inference
from ._inference.regions import InvertedTest
from ._results.fitted import Fitted


class Method(NamedTuple):
    """The settings that choose the estimator."""

    name: str  # a key of ``_METHODS``
    share_bounds: str
    alpha: float
    two_step: bool
    seed: int  # of the jackknife's groups


class Estimate(NamedTuple):
    """What a method returns."""

    sample: Sample  # with the final weights on its moments
    solution: Solution
    inference: Inference


Estimator = Callable[[Sample, Search], Estimate]


def fit_demand(
    specification: Specification,
    table: Table,
    target: Table,
    method: Method,
    settings: SearchSettings,
) -> Fitted:
    """Estimate the demand that ``specification`` describes, by ``method``."""
    exact = method.name == "exact shares"
    flexible = method.name == "flexible-bayes"

    # From the table to arrays.
    observed = _read(specification, table, target, exact=exact)
    sample = read_sample(specification, observed, market_prior=flexible)
    bounds = ShareBounds(
        sample.markets, sample.counts, method.share_bounds, method.alpha
    )

    # From the arrays to the estimate.
    search = plan_search(sample, settings, exact=exact)
    estimator = partial(_METHODS[method.name], bounds=bounds, method=method)
    return run(estimator, observed, sample, search, method=method.name, bounds=bounds)


def run(
    estimator: Estimator,
    observed: Observed,
    sample: Sample,
    search: Search,
    *,
    method: str | None = None,
    bounds: ShareBounds | None = None,
) -> Fitted:
    """Estimate, measure the instruments, and gather all that later answers need."""
    estimate = estimator(sample, search)
    return Fitted(
        sample=estimate.sample,
        solution=estimate.solution,
        inference=estimate.inference,
        first_stage=first_stage(estimate.sample),
        search=search,
        market_rows=observed.rows,
        size=observed.size,
        method=method,
        bounds=bounds,
    )


def _read(
    specification: Specification, table: Table, target: Table, *, exact: bool
) -> Observed:
    """Read the sales, and refuse those that cannot be exact, or else a sample."""
    size: str | float | None = specification.market_size
    if size is None and specification.market is None:
        size = rare_purchase_size(target)
    observed = read_observed(specification, table, target, size)
    if exact:
        remedy = "Use share_bounds='binomial', which allows zeros."
        check_positive(observed.sales, target, remedy)
    elif size is None:
        raise ValueError(
            "y holds shares, so market_size must name the column with the number "
            "of consumers that they come from. If they have no sampling error, set "
            "share_bounds='exact'."
        )
    return observed


def _by_exact_shares(
    sample: Sample, search: Search, *, bounds: ShareBounds, method: Method
) -> Estimate:
    """Apply GMM to the observed shares (Berry, Levinsohn and Pakes, 1995)."""
    if sample.supply is None:
        point = fit_exact(sample.model, sample.linear, np.log(sample.shares), search)
    else:
        point = fit_with_supply(sample, search)
    if method.two_step:
        sample, point = second_step(sample, point, None, search)
    return Estimate(sample, point, Sandwich(sample, point))


def _by_ez_mpec(
    sample: Sample, search: Search, *, bounds: ShareBounds, method: Method
) -> Estimate:
    """Minimize over all shares within their bounds (Lieber and Wiemann, 2022)."""
    point = fit_ez_mpec(sample.model, sample.linear, sample.counts, bounds.log, search)
    if method.two_step:
        sample, point = second_step(sample, point, bounds.log, search)
    test = InvertedTest(sample, point, bounds.log, search, minimizes=True)
    return Estimate(sample, point, test)


def _by_empirical_bayes(
    sample: Sample, search: Search, *, bounds: ShareBounds, method: Method
) -> Estimate:
    """Apply GMM to the posterior mean utilities under a normal prior."""
    point, posterior = fit_empirical_bayes(
        sample.model, sample.linear, sample.counts, search
    )
    if method.two_step:
        sample, point = second_step(sample, point, None, search)

    # The jackknife's coverage has been measured for the plain logit model only.
    if sample.model.n_sigma:
        test = InvertedTest(sample, point, bounds.log, search, minimizes=False)
        return Estimate(sample, point, test)
    jackknife = Jackknife(sample, posterior, method.two_step, search, method.seed)
    return Estimate(sample, point, jackknife)


def _by_flexible_bayes(
    sample: Sample, search: Search, *, bounds: ShareBounds, method: Method
) -> Estimate:
    """Apply GMM, with weights of its own, to log odds imputed by a flexible prior."""
    fit = fit_flexible_bayes(sample, search)
    return Estimate(sample, fit.solution, FlexibleInference(sample, fit))


_METHODS = {
    "exact shares": _by_exact_shares,
    "ez-mpec": _by_ez_mpec,
    "empirical-bayes": _by_empirical_bayes,
    "flexible-bayes": _by_flexible_bayes,
}
