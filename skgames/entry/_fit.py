"""A fit, from the user's table to its result.

A game of a few named players, from a wide table or a long one, becomes a ``Sample`` of
markets and a ``Specification``. The data then decide which method serves, and that
method's fit runs: by market, or over cells. Any other long table is fitted by the
likelihood of its numbers of entrants.
"""

import numpy as np
from numpy.typing import ArrayLike

from .._input import Table, TableLike, check_number, check_option, list_some
from .._parallel import spawn_seeds
from .._warn import warn, warn_unused
from ..exceptions import WeakIdentificationWarning
from ..inference import ConfidenceSet
from ._data.count_specification import CountSample, CountSpecification
from ._data.layouts import Layout, PivotLayout, WideLayout, read_wide_actions
from ._data.long_table import LongTable
from ._data.probabilities import read_probabilities, sample_of_probabilities
from ._data.sample import Sample, count_by_cluster
from ._data.settings import Settings
from ._data.specification import Specification
from ._estimation.cell_fit import CellFit
from ._estimation.count_fit import fit_counts
from ._estimation.fits import NEEDS_BLOCKS, Fits
from ._estimation.market_fit import MarketFit
from ._estimation.search import Search, Workers
from ._inference import likelihood_ratio
from ._inference.count_inference import count_tests
from ._inference.moment_test import moment_test
from ._inference.score_tests import NO_TEST, heterogeneity_test_of_game
from ._model.game import list_outcomes
from ._results import caveats
from ._results.count_fitted import CountFitted
from ._results.fitted import BY_MARKET, CONF_METHODS, Fitted

_PAPER = "fitzpatrick-scott"  # the method of Koh's paper


def fit_table(
    features: Table, target: Table, settings: Settings
) -> Fitted | CountFitted:
    """Fit the game to observed actions."""
    check_option(settings.conf_method, "conf_method", CONF_METHODS)
    cluster_name = features.resolve_optional(settings.cluster, "cluster")

    # Read the table by its layout, and find each market's cluster.
    layout: Layout
    cluster = None
    if settings.market is None:
        layout = WideLayout.fit(features, read_wide_actions(target, settings), settings)
        taken = layout.taken(features, target)
        if cluster_name is not None:
            cluster, _ = features.ids(cluster_name)
    else:
        long_table, taken = LongTable.fit(features, target, settings)
        if cluster_name is not None:
            cluster = long_table.clusters(features, cluster_name)
        if not long_table.fits_wide:
            return _fit_counts(long_table, features, taken[:, 0], cluster, settings)
        layout = PivotLayout.fit(features, long_table)

    sample = Sample.from_markets(
        layout.actions,
        layout.by_market(features, taken),
        layout.markets(features),
        layout.terms.columns,
        settings.n_bins,
        settings.ties,
        cluster=cluster,
    )
    return _fit_sample(sample, layout, settings)


def fit_probabilities(
    features: Table,
    target: Table,
    given: TableLike,
    n_markets: ArrayLike | None,
    settings: Settings,
) -> Fitted:
    """Fit the game to the outcome probabilities in ``target``, read from ``given``."""
    check_option(settings.conf_method, "conf_method", CONF_METHODS)
    if settings.market is not None or settings.cluster is not None:
        raise ValueError(
            "fit_probabilities takes a row for each cell, not markets, so it cannot "
            "use market= or cluster=. Leave them out, or call fit."
        )
    actions, probabilities = read_probabilities(target, given, settings.actions)
    layout = WideLayout.fit(features, actions, settings)
    sample = sample_of_probabilities(
        actions, probabilities, layout.markets(features), layout.terms, n_markets
    )
    return _fit_sample(sample, layout, settings)


def other_confidence_set(
    fitted: Fitted | CountFitted, alpha: float, asked: str
) -> ConfidenceSet:
    """Return the set of another method, running the other fit if it needs that."""
    if isinstance(fitted, CountFitted):
        _check_count_method(asked)
        return fitted.confidence_set(alpha)
    fits = fitted.fits
    method = _choose_method(fits, asked)
    fit = fits.by_market() if method in BY_MARKET else fits.over_cells()
    if fit is not fitted.fit:  # Of its own fit, the estimator has warned.
        for message, category in caveats.of_cells(fit, fits.has_blocks):
            warn(message, category)
    return fitted.confidence_set(alpha, method)


def _fit_sample(sample: Sample, layout: Layout, settings: Settings) -> Fitted:
    """Choose the method, run its fit, and test the model."""
    search = _read_search(settings)
    specification = Specification.read(layout.terms, sample, settings)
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
    of_shock = heterogeneity_test_of_game(fit) if fits.has_blocks else NO_TEST

    idle = {}
    if isinstance(fit, MarketFit):
        idle["solver"] = "in a fit by market"
    if settings.n_bins is None:
        idle["ties"] = "without bins"
    if len(sample.actions.players) == 1:
        idle |= dict.fromkeys(["interaction", "interaction_by"], "on a lone player")
    warn_unused(settings.given_among(idle))
    return Fitted(fit, test, of_shock, method, settings.conf_method, fits, layout)


def _fit_counts(
    long_table: LongTable,
    features: Table,
    entered: np.ndarray,
    cluster: np.ndarray | None,
    settings: Settings,
) -> CountFitted:
    """Fit the likelihood of the numbers of entrants, and test the model."""
    _check_count_method(settings.conf_method)
    search = _read_search(settings)
    rows = long_table.rows(features)
    n_entrants = np.bincount(rows.market, entered).astype(int)
    specification = CountSpecification.read(long_table, n_entrants.max(), settings)
    firms = specification.firms(features)
    clusters = count_by_cluster(cluster, np.arange(len(n_entrants)))
    sample = CountSample(firms, entered[firms.order], n_entrants, clusters)

    fit = fit_counts(specification, sample, search)
    test, of_shock = count_tests(fit)

    names = ["inequalities", "n_bins", "ties", "solver"]
    idle = dict.fromkeys(names, "in a fit to the numbers of entrants")
    warn_unused(settings.given_among(idle))
    return CountFitted(fit, test, of_shock)


def _check_count_method(asked: str) -> None:
    if asked not in ("auto", "likelihood", "profile"):
        raise ValueError(
            f"The method {asked!r} needs at most six players, named with player=. Any "
            "other long table is fitted by its numbers of entrants, with 'likelihood'."
        )


def _choose_method(fits: Fits, asked: str) -> str:
    """Return the method that serves on these data when the user has ``asked``."""
    sample = fits.sample
    is_continuous = sample.cells is None
    if sample.is_population:
        return "identified set"
    if sample.clusters is not None:
        if asked not in ("auto", "likelihood"):
            raise ValueError(
                f"The method {asked!r} takes the markets as independent, and cannot "
                "cluster. Use 'likelihood', or leave out cluster=."
            )
        if not fits.has_blocks:
            raise ValueError(
                "Only the method 'likelihood' can cluster, and it needs "
                f"{NEEDS_BLOCKS}. Change the game, or leave out cluster=."
            )
        asked = "likelihood"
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


def _read_search(settings: Settings) -> Search:
    check_number(settings.n_starts, "n_starts", 1, integer=True)
    seeds = spawn_seeds(settings.random_state, settings.n_starts)
    workers = Workers(n_jobs=settings.n_jobs, verbose=settings.verbose)
    return Search.read(settings.solver, settings.tol, settings.max_iter, seeds, workers)
