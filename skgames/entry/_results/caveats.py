"""What ``fit`` warns of: each weakness of the data or of the design, once."""

from collections.abc import Iterator

import numpy as np

from ..._input import list_some
from ..._numerics.rank import column_norms
from ..._warn import Caveat
from ...exceptions import (
    ApproximationWarning,
    FewObservationsWarning,
    ImplausibleResultWarning,
    RejectedModelWarning,
    SeparationWarning,
    ThinCellsWarning,
    UndeterminedParameterWarning,
    WeakIdentificationWarning,
)
from .._data.sample import THIN_CELL
from .._estimation.cell_fit import CellFit
from .._estimation.fits import NEEDS_BLOCKS
from .._estimation.market_fit import MarketFit
from .._estimation.search import SEARCH_RADIUS
from .fitted import Fitted
from .report import describe_test

# Nodes whose payoffs lie further apart than this, in shocks, act as separate types.
_COARSE_NODES = 2.0
# A larger probability that a cell has no equilibrium is reported.
_NO_EQUILIBRIUM = 1e-6
# With fewer markets for each parameter, large-sample theory is in doubt.
_MARKETS_PER_PARAMETER = 10
# A standard error in z that only an infinite estimate has.
_SEPARATED = 100.0
# The deviance test warns at alpha, but never above this: a search over alpha tries
# levels that no test would have.
_WEAKEST_REJECTION = 0.1
# Unlike the deviance test, the moment test is not conservative, so it warns only of a
# p-value that a correct model would hardly ever have.
_CLEAR_REJECTION = 1e-3


def of_fit(fitted: Fitted, alpha: float) -> Iterator[Caveat]:
    """Yield every warning about a fit."""
    fit = fitted.fit
    yield from of_cells(fit, fitted.fits.has_blocks)
    if isinstance(fit, MarketFit):
        yield from _few_markets(fit)
        yield from _separation_by_market(fit)
    else:
        yield from _separation_over_cells(fit)
        yield from _no_equilibrium(fit)
    yield from _collinear_terms(fit)
    yield from _coarse_nodes(fit)
    yield from _rejection(fitted, alpha)


def of_cells(fit: CellFit | MarketFit, has_blocks: bool) -> Iterator[Caveat]:
    """Yield a warning if the cells behind ``fit`` are coarse, or thin."""
    sample = fit.sample
    if sample.coarse:
        yield (
            f"The bins of {list_some(sample.coarse)} hide variation that predicts "
            "actions, so the estimates are biased and the confidence set may miss "
            "the truth, however many markets there are. With n_bins='auto' and "
            "conf_method='auto', continuous columns enter as they are"
            + ("." if has_blocks else f", but that needs {NEEDS_BLOCKS}."),
            ApproximationWarning,
        )
    if isinstance(fit, CellFit) and sample.n_thin:
        remedy = "conf_method='likelihood', which needs no cells"
        yield (
            f"{sample.n_thin:,} of {len(sample.covariates):,} cells hold fewer "
            f"than {THIN_CELL} markets. Such cells bias the estimate towards "
            "strong interaction, and defeat the large-sample theory of the "
            "specification test and of every confidence set over cells but "
            "'clopper-pearson'. Use fewer covariates"
            + (f", or {remedy}." if has_blocks else "."),
            ThinCellsWarning,
        )


def _few_markets(fit: MarketFit) -> Iterator[Caveat]:
    n_markets = round(fit.sample.weight.sum())
    n_free = len(fit.model.coordinates.axes)
    if n_markets < _MARKETS_PER_PARAMETER * n_free:
        yield (
            f"{n_markets:,} markets are too few for the large-sample theory of "
            f"{n_free} parameters. Drop or share some, or use "
            "conf_method='universal', which holds at any size.",
            FewObservationsWarning,
        )


def _separation_by_market(fit: MarketFit) -> Iterator[Caveat]:
    # The variance of each parameter, in units that move z by one.
    coordinates = fit.model.coordinates
    slopes = coordinates.matrix[coordinates.axes, :-1].T
    slopes = slopes / column_norms(slopes)
    steps = np.linalg.solve(fit.information.curvature(fit.solution.k), slopes)
    variances = (slopes * steps).sum(axis=0)

    at_radius = np.isclose(abs(fit.solution.z - coordinates.start), SEARCH_RADIUS)
    separated = coordinates.axes[at_radius | (variances > _SEPARATED**2)]
    if fit.is_identified and len(separated):
        names = [fit.specification.names[axis] for axis in sorted(separated)]
        yield (
            f"The fit improves without end in {list_some(names)}, as happens when "
            "covariates predict an action perfectly: fitted probabilities are "
            "numerically 0 or 1, and params_ only shows where the search stopped. Use "
            "conf_set_, or set param_bounds.",
            SeparationWarning,
        )


def _separation_over_cells(fit: CellFit) -> Iterator[Caveat]:
    if fit.model.is_saturated(fit.solution.z):
        yield (
            "Some fitted probabilities are numerically 0 or 1, as happens when an "
            "action is never seen in some cells. The best fit may then lie at "
            "infinity, and large values in params_ only show where the solver "
            "stopped. Use conf_set_, or set param_bounds.",
            SeparationWarning,
        )


def _no_equilibrium(fit: CellFit) -> Iterator[Caveat]:
    chance = fit.model.no_equilibrium(fit.solution.z)
    if chance > _NO_EQUILIBRIUM:
        yield (
            "At params_ the game has no equilibrium in pure strategies with a "
            f"probability of up to {chance:.2g}. Any outcome is allowed in such "
            "markets.",
            ImplausibleResultWarning,
        )


def _collinear_terms(fit: CellFit | MarketFit) -> Iterator[Caveat]:
    collinear = np.array(fit.specification.names)[fit.model.coordinates.collinear]
    if len(collinear):
        yield (
            f"The terms of {list_some(collinear)} are constant or "
            "collinear across the markets, so the data cannot tell them apart and "
            "params_ is one of many best fits. Drop or fix some of them.",
            UndeterminedParameterWarning,
        )


def _coarse_nodes(fit: CellFit | MarketFit) -> Iterator[Caveat]:
    shifts = fit.model.game.shifts(fit.solution.z)
    if len(shifts) > 1 and np.diff(shifts).min() > _COARSE_NODES:
        yield (
            f"The heterogeneity is so large that its {len(shifts)} nodes act as "
            "separate types of market, not as one smooth shock. If it is estimated, "
            "the data say little about it: fix it, or bound it in param_bounds. "
            "Otherwise raise n_nodes.",
            WeakIdentificationWarning,
        )


def _rejection(fitted: Fitted, alpha: float) -> Iterator[Caveat]:
    by_market = isinstance(fitted.fit, MarketFit)
    level = min(alpha, _CLEAR_REJECTION if by_market else _WEAKEST_REJECTION)
    if fitted.solution.converged and fitted.test.pvalue < level:
        yield (
            f"The data reject the model ({describe_test(fitted)}). bounds_ then "
            "describes the best approximation, and the confidence set may be narrow "
            "because the model fits badly. Try other covariates or transforms of them, "
            "another link, or heterogeneity.",
            RejectedModelWarning,
        )
