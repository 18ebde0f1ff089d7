"""The estimator's settings, checked and resolved against the table."""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ..._input import (
    MAX_DISCRETE_LEVELS,
    Bins,
    Column,
    Columns,
    Covariates,
    Limits,
    Seed,
    Table,
    check_bool,
    check_number,
    list_some,
    read_bounds,
)
from ..._numerics.groups import varies_within
from ...solvers import FixedPointSolver
from ...solvers._resolve import resolve_fixed_point_solver
from .._model.choice_rules import IndependentShocks, Rule
from .._model.custom_rule import Link, resolve_rule
from .choice_sets import ChoiceSets
from .offer_columns import OfferColumns, OfferCovariates, suit_cells
from .target import Target
from .utility import Attributes, Utility, UtilityColumns

DEFAULT_BINS = 4  # quartiles
DEFAULT_MIN_COUNT = 2  # the fewest outcomes that have a spread


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The settings that a fit ran with. Columns are given by name.

    The columns of ``location`` shift the offers, through cells or ``by_regression``.
    They are ``declared`` if the user listed them. Errors are clustered by ``cluster``,
    which is ``market`` unless the user named another column.
    """

    target: Target
    utility: Utility
    categories: Covariates
    rule: Rule
    outcome_coef: float | None
    coef_bounds: tuple[float, float]
    choice_sets: ChoiceSets
    by_regression: bool
    location: OfferColumns
    scale: OfferColumns
    common_shock: bool
    market: str | None
    declared: bool
    asked_for_cells: bool
    n_bins: Bins
    min_count: int
    proxy: str | None
    instrument: str | None
    cluster: str | None
    weights: str | None
    proxy_rates: Sequence[float | None] | None
    solver: FixedPointSolver
    alpha: float
    tol: float
    max_iter: int
    n_starts: int
    random_state: Seed

    def __post_init__(self) -> None:
        n_types = self.utility.n_types
        check_number(self.min_count, "min_count", 1, integer=True)
        check_number(self.n_starts, "n_starts", 1, integer=True)
        if self.outcome_coef is not None:
            check_number(self.outcome_coef, "outcome_coef")
        if n_types > 1 and self.proxy is None:
            raise ValueError(
                f"n_types={n_types} needs a column that reveals the type: name it as "
                "proxy."
            )
        if not self.target.has_outcome and (n_types, self.outcome_coef) != (1, None):
            raise ValueError(
                "Latent types and outcome_coef need y = (choice, outcome)."
            )
        if self.proxy is not None and self.proxy == self.instrument:
            raise ValueError("proxy and instrument must be two different columns.")
        lower, upper = self.coef_bounds
        if self.outcome_coef is not None and not lower <= self.outcome_coef <= upper:
            raise ValueError(
                f"outcome_coef={self.outcome_coef:g} lies outside param_bounds. Leave "
                "out one or the other."
            )
        if self.common_shock and len(self.target.inside) < 2:
            raise ValueError(
                "common_shock needs two or more alternatives with offers to share it. "
                "Leave it out."
            )
        if self.utility.flags and not isinstance(self.rule, IndependentShocks):
            raise ValueError(
                "available needs link='logit' or 'probit'. A SelectionFunction can "
                "read those columns itself, as its covariates."
            )

    def unused(self) -> dict[str, str]:
        """Return the settings that have no effect on this fit, with the reason."""
        reasons = {}
        if self.utility.n_types == 1:
            is_set = {
                "proxy": self.proxy is not None,
                "instrument": self.instrument is not None,
                "proxy_rates": self.proxy_rates is not None,
                "n_starts": self.n_starts != 1,
            }
            idle = [name for name in is_set if is_set[name]]
            reasons = dict.fromkeys(idle, "with n_types=1, and is not used")
        if self.by_regression and self.min_count != DEFAULT_MIN_COUNT:
            reasons["min_count"] = "when offers are fitted by regression"
        if self.outcome_coef is not None and np.isfinite(self.coef_bounds).any():
            reasons["param_bounds"] = "when outcome_coef is set"
        return reasons

    @property
    def offer_columns(self) -> list[str]:
        """The columns that shift the offers of any alternative."""
        return self.location.names

    @property
    def has_shock(self) -> bool:
        """Whether the offers of a row share a shock, its own or its market's."""
        is_asked = self.common_shock or self.market is not None
        return is_asked and len(self.target.inside) > 1

    @property
    def has_exclusion(self) -> bool:
        """Whether a column moves the choice of some alternative but not its offers."""
        return bool(self.taste_shifters) or self.location.differ

    @property
    def link(self) -> str:
        """The name of the selection function."""
        if isinstance(self.rule, IndependentShocks):
            return self.rule.link
        return "user's own"

    @property
    def taste_shifters(self) -> list[str]:
        """The columns of utility, dummies included, that do not shift the offers."""
        shared = self.categories.terms(self.offer_columns)
        return [name for name in self.utility.columns if name not in shared]

    def expand(self, X: Table) -> Table:
        """Return ``X`` as the model reads it, with idle cells filled and dummies."""
        return self.categories.expand(self.choice_sets.fill(X))

    def read_weights(self, X: Table) -> np.ndarray:
        """Return the sampling weights, scaled to a mean of one."""
        if self.weights is None:
            return np.ones(len(X))
        return read_weights(X, self.weights)

    def read_clusters(self, X: Table) -> np.ndarray | None:
        """Return the code of each row's cluster."""
        return None if self.cluster is None else X.ids(self.cluster)[0]


def read_specification(
    X: Table,
    target: Target,
    *,
    covariates: OfferCovariates,
    scale_covariates: OfferCovariates,
    cells: Columns | None,
    n_bins: Bins | Literal["auto"],
    common_shock: bool,
    utility: UtilityColumns,
    attributes: Attributes,
    available: Mapping[Hashable, Column] | None,
    link: Link,
    n_types: int,
    roles: Mapping[str, Columns | None],
    solver: str | FixedPointSolver,
    outcome_coef: float | None,
    param_bounds: Mapping[str, Limits] | None,
    min_count: int,
    proxy_rates: Sequence[float | None] | None,
    alpha: float,
    tol: float,
    max_iter: int,
    n_starts: int,
    random_state: Seed,
) -> Specification:
    """Resolve the settings. ``roles`` holds those that each name one column."""
    check_bool(common_shock, "common_shock")
    rule, own = resolve_rule(link)
    named = {role: X.resolve_optional(column, role) for role, column in roles.items()}
    choice_sets = ChoiceSets.read(X, target, available)
    tastes = Utility.read(X, target, utility, attributes, n_types, own)
    tastes = replace(tastes, flags=choice_sets.flags)

    # Which way of modelling the offers do the settings ask for, or rule out?
    automatic = isinstance(n_bins, str) and n_bins == "auto"
    wants_cells = cells is not None or not automatic
    is_set = {
        "covariates": covariates is not None,
        "scale_covariates": scale_covariates is not None,
        "common_shock": bool(common_shock),
        "market": named["market"] is not None,
    }
    wants_regression = [name for name in is_set if is_set[name]]
    obstacle = _needs_cells(target, n_types, rule)
    _check_method(target, wants_regression, wants_cells, obstacle)

    # The offers' columns are by default all those without another role.
    listed = cells if wants_cells else covariates
    if listed is None:
        others = X.others([*named.values(), *choice_sets.flags.values()])
        location = OfferColumns.common(target, others)
    elif wants_cells:
        location = OfferColumns.common(target, X.resolve(cells, "cells"))
    else:
        location = OfferColumns.read(X, target, covariates, "covariates")
    scale = location
    if scale_covariates is not None:
        scale = OfferColumns.read(X, target, scale_covariates, "scale_covariates")

    # Fill the cells that belong to alternatives which are not available.
    if choice_sets.flags:
        choice_sets = choice_sets.with_users(X, _users(tastes, location, scale))
        X = choice_sets.fill(X)

    # Left to itself, the fit takes cells if each can hope to see every alternative.
    if wants_cells or obstacle or not target.has_outcome:
        by_regression = False
    elif wants_regression or choice_sets.flags:
        by_regression = True
    else:
        by_regression = not suit_cells(X, location.names, len(target.labels))

    # Columns of categories become dummies.
    categories = Covariates.fit(X, tastes.indexed)
    if by_regression:  # by default a few digits as text are labels, as in cells
        digits = MAX_DISCRETE_LEVELS if listed is None else 0
        columns = tastes.indexed + location.names + scale.names
        categories = Covariates.fit(X, columns, digits=digits)
    tastes = tastes.expand(categories)
    if own is None:  # a user's own rule may depend on the level of utility
        tastes = tastes.centered(categories.expand(X))

    return Specification(
        target=target,
        utility=tastes,
        categories=categories,
        rule=rule,
        outcome_coef=outcome_coef,
        coef_bounds=_read_coef_bounds(param_bounds, target, list(tastes.names)),
        choice_sets=choice_sets,
        by_regression=by_regression,
        location=location,
        scale=scale,
        common_shock=bool(common_shock),
        market=named["market"],
        declared=listed is not None,
        asked_for_cells=wants_cells,
        n_bins=DEFAULT_BINS if automatic else deepcopy(n_bins),  # type: ignore[arg-type]
        min_count=min_count,
        proxy=named["proxy"],
        instrument=named["instrument"],
        cluster=_cluster_column(X, named["cluster"], named["market"]),
        weights=named["weights"],
        proxy_rates=deepcopy(proxy_rates),
        solver=resolve_fixed_point_solver(
            solver, auto="anderson", tol=1e-11, max_iter=500
        ),
        alpha=alpha,
        tol=tol,
        max_iter=max_iter,
        n_starts=n_starts,
        random_state=deepcopy(random_state),
    )


def read_weights(X: Table, name: str) -> np.ndarray:
    """Return a column of sampling weights, scaled to a mean of one."""
    weights = X.column(name)
    negative = weights < 0
    if negative.any():
        raise ValueError(
            f"The weights in column {name!r} of X are negative in {X.rows(negative)}. "
            "Correct them; a weight of zero leaves a row out."
        )
    if not weights.any():
        raise ValueError(f"The weights in column {name!r} of X are all zero.")
    return weights / weights.mean()


def rows_that_count(X: Table, y: Table, weights: Column | None) -> tuple[Table, Table]:
    """Leave out the rows whose sampling weight is zero."""
    if weights is None:
        return X, y
    kept = read_weights(X, X.resolve_one(weights, "weights")) > 0
    return X.with_frame(X.frame[kept]), y.with_frame(y.frame[kept])


def _needs_cells(target: Target, n_types: int, rule: Rule) -> str:
    """Name the setting that rules out regression, if one does."""
    if n_types > 1:
        return "A model with latent types"
    if not isinstance(rule, IndependentShocks):
        return "A link of your own"
    if target.has_outcome and target.inverse is None:
        return "An outcome_transform that is not increasing"
    return ""


def _check_method(
    target: Target, wants_regression: list[str], wants_cells: bool, obstacle: str
) -> None:
    """Refuse the settings ``wants_regression`` beside any that need cells."""
    if not wants_regression:
        return
    settings = ", ".join(wants_regression)
    if wants_cells:
        raise ValueError(
            f"Offers are modelled either by regression ({settings}) or on cells "
            "(cells, n_bins). Leave out one or the other."
        )
    if obstacle:
        raise ValueError(
            f"{obstacle} needs cells, and cannot have offers by regression "
            f"({settings}). Leave that out, and list the columns in cells; n_bins bins "
            "continuous ones."
        )
    if not target.has_outcome and {"common_shock", "market"} & set(wants_regression):
        raise ValueError(
            "common_shock and market are shocks to the offers, so they need y = "
            "(choice, outcome). To cluster the errors of the choices, use cluster."
        )


def _users(
    utility: Utility, location: OfferColumns, scale: OfferColumns
) -> dict[str, list[int]]:
    """List, for each column, the alternatives whose offers or utility it moves."""
    users = defaultdict(list)
    for offers in (location, scale):
        for j, names in offers.by_alternative.items():
            for name in names:
                users[name].append(j)
    for term in utility.terms:
        for j, column in term.columns.items():
            if column is not None:
                users[column].append(j)
    return users


def _read_coef_bounds(
    param_bounds: Mapping[str, Limits] | None, target: Target, names: list[str]
) -> tuple[float, float]:
    """Return the limits of the outcome coefficient, the one parameter that has any."""
    names = names if target.has_outcome else names[1:]
    ranges = dict.fromkeys(names, (-np.inf, np.inf))
    lower, upper = read_bounds(ranges, param_bounds=param_bounds)
    bounded = np.array(names)[np.isfinite(lower) | np.isfinite(upper)]
    others = bounded[bounded != "outcome"]
    if len(others):
        raise ValueError(
            f"param_bounds can limit 'outcome' only, and not {list_some(others)}. "
            "Leave that out."
        )
    return float(lower[0]), float(upper[0])


def _cluster_column(X: Table, cluster: str | None, market: str | None) -> str | None:
    """Return the column to cluster by. A market's rows must stay together."""
    if cluster is None or market is None:
        return cluster or market
    if varies_within(X.ids(cluster)[0], X.ids(market)[0]):
        raise ValueError(
            f"The rows of a market ({market!r}) share a shock, so they must lie in one "
            f"cluster ({cluster!r}). Leave out cluster, or name a coarser one."
        )
    return cluster
