"""A fit, from the user's table to its result.

The table becomes a ``Sample`` and the settings a ``Specification``. The data then
decide which method serves, and that method's fit runs: by market, or over cells.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from .._input import (
    Actions,
    Table,
    TableLike,
    check_number,
    check_option,
    list_some,
)
from .._parallel import spawn_seeds
from .._warn import warn
from ..exceptions import WeakIdentificationWarning
from ..inference import ConfidenceSet
from ._data.payoff import Terms, read_terms
from ._data.probabilities import read_probabilities, sample_of_probabilities
from ._data.sample import Sample, read_actions
from ._data.settings import Settings
from ._data.specification import Specification
from ._estimation.cell_fit import CellFit
from ._estimation.fits import NEEDS_BLOCKS, Fits
from ._estimation.market_fit import MarketFit
from ._estimation.search import Search, Workers
from ._inference import likelihood_ratio
from ._inference.moment_test import moment_test
from ._model.game import list_outcomes
from ._results import caveats
from ._results.fitted import BY_MARKET, CONF_METHODS, Fitted

_PAPER = "fitzpatrick-scott"  # the method of Koh's paper


def fit_table(features: Table, target: Table, settings: Settings) -> Fitted:
    """Fit the game to observed actions."""
    covariates = settings.covariates
    named = covariates if isinstance(covariates, Mapping) else ()
    actions, codes = read_actions(target, settings.actions, named)
    terms = _read_terms(features, actions, settings)
    table = terms.covariates.expand(features)
    sample = Sample.from_markets(
        actions, codes, table, terms.columns, settings.n_bins, settings.ties
    )
    return _fit_sample(sample, terms, settings)


def fit_probabilities(
    features: Table,
    target: Table,
    given: TableLike,
    n_markets: ArrayLike | None,
    settings: Settings,
) -> Fitted:
    """Fit the game to the outcome probabilities in ``target``, read from ``given``."""
    actions, probabilities = read_probabilities(target, given, settings.actions)
    terms = _read_terms(features, actions, settings)
    table = terms.covariates.expand(features)
    sample = sample_of_probabilities(
        actions, probabilities, table, terms.columns, n_markets
    )
    return _fit_sample(sample, terms, settings)


def other_confidence_set(fitted: Fitted, alpha: float, asked: str) -> ConfidenceSet:
    """Return the set of another method, running the other fit if it needs that."""
    fits = fitted.fits
    method = _choose_method(fits, asked)
    fit = fits.by_market() if method in BY_MARKET else fits.over_cells()
    if fit is not fitted.fit:  # Of its own fit, the estimator has warned.
        for message, category in caveats.of_cells(fit, fits.has_blocks):
            warn(message, category)
    return fitted.confidence_set(alpha, method)


def _fit_sample(sample: Sample, terms: Terms, settings: Settings) -> Fitted:
    """Choose the method, run its fit, and test the model."""
    check_option(settings.conf_method, "conf_method", CONF_METHODS)
    search = _read_search(settings)
    specification = Specification.read(terms, sample, settings)
    fits = Fits(specification, sample, settings.inequalities, search)
    method = _choose_method(fits, settings.conf_method)

    # Only a fit over cells can span a set, so it serves wherever cells exist and the
    # likelihood by market does not identify a point.
    is_continuous = sample.cells is None
    fit: MarketFit | CellFit
    if method in BY_MARKET and (is_continuous or fits.identifies_point()):
        fit = fits.by_market()
        test = moment_test(fit)
    else:
        fit = fits.over_cells()
        test = likelihood_ratio.deviance_test(fit.sample, fit.solution.divergence)
    return Fitted(fit, test, method, settings.conf_method, fits)


def _choose_method(fits: Fits, asked: str) -> str:
    """Return the method that serves on these data when the user has ``asked``."""
    sample = fits.sample
    is_continuous = sample.cells is None
    if sample.is_population:
        return "identified set"
    if asked in BY_MARKET and not fits.has_blocks:
        raise ValueError(f"The method {asked!r} needs {NEEDS_BLOCKS}.")

    # Cells fit a selection rule each, which overfits if they are thin or many. The
    # likelihood by market then takes over, if it can.
    if asked == "profile":
        overfits = is_continuous or likelihood_ratio.has_many_shares(sample)
        return "likelihood" if overfits and fits.identifies_point() else "profile"
    if asked == "auto" and not (is_continuous and fits.has_blocks):
        has_rivals = len(sample.actions.players) > 1
        overfits = sample.is_sparse and has_rivals
        return "likelihood" if overfits and fits.identifies_point() else _PAPER
    if asked not in ("auto", "likelihood"):
        return asked

    # The likelihood's intervals need point identification.
    if fits.identifies_point():
        return "likelihood"
    method = "universal" if is_continuous else _PAPER
    warn(
        "The design is not point identified, or barely: under an unknown selection "
        "of equilibria, the data do not pin down the interaction effects. The "
        f"confidence set is therefore {method!r}, which needs no identification, "
        "and params_ is only one of many points that may fit. "
        + _why_unidentified(fits.by_market()),
        WeakIdentificationWarning,
    )
    return method


def _why_unidentified(fit: MarketFit) -> str:
    """Name the cause, where the outcomes show it, and the remedy."""
    players = np.array(fit.sample.actions.players)
    seen = list_outcomes(len(players), 2)[np.unique(fit.sample.outcome)]
    constant = players[np.ptp(seen, axis=0) == 0].tolist()
    if constant:
        return f"{list_some(constant)} acts alike in every market: leave it out."
    if seen.sum(axis=1).max() < 2:
        return "No two players ever enter together: bound or fix the effects."
    if len(fit.likelihood.blocks) == 1:
        return "Among three or more complements, selection moves every outcome."
    return "Add a covariate that moves one player's payoff alone, or share terms."


def _read_terms(features: Table, actions: Actions, settings: Settings) -> Terms:
    return read_terms(
        features,
        actions,
        custom=settings.payoff,
        covariates=settings.covariates,
        shared=settings.shared,
        interaction=settings.interaction,
        interaction_by=settings.interaction_by,
    )


def _read_search(settings: Settings) -> Search:
    check_number(settings.n_starts, "n_starts", 1, integer=True)
    seeds = spawn_seeds(settings.random_state, settings.n_starts)
    workers = Workers(n_jobs=settings.n_jobs, verbose=settings.verbose)
    return Search.read(settings.solver, settings.tol, settings.max_iter, seeds, workers)
