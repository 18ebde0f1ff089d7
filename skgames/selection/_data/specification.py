"""The estimator's settings, checked and resolved against the table."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from math import prod
from typing import Literal

import numpy as np

from ..._input import (
    MAX_DISCRETE_LEVELS,
    Bins,
    Column,
    Columns,
    Covariates,
    Seed,
    Table,
    check_number,
)
from ...solvers import FixedPointSolver
from ...solvers._resolve import resolve_fixed_point_solver
from .._model.choice_rules import IndependentShocks, Rule
from .._model.custom_rule import Link, resolve_rule
from .target import Target
from .utility import Attributes, Utility, UtilityColumns

MAX_CELLS = 2000  # pooling keeps the distance between every two
DEFAULT_BINS = 4  # quartiles
DEFAULT_MIN_COUNT = 2  # the fewest outcomes that have a spread
_THIN = 10  # with fewer rows for each cell and alternative, regression is the default


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The settings that a fit ran with. Columns are given by name.

    ``offer_columns`` shift the offers, through cells or ``by_regression``. They are
    ``declared`` if the user listed them.
    """

    target: Target
    utility: Utility
    categories: Covariates
    rule: Rule
    outcome_coef: float | None
    by_regression: bool
    offer_columns: list[str]
    scale_columns: list[str]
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
        return reasons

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
    covariates: Columns | None,
    scale_covariates: Columns | None,
    cells: Columns | None,
    n_bins: Bins | Literal["auto"],
    utility: UtilityColumns,
    attributes: Attributes,
    link: Link,
    n_types: int,
    roles: Sequence[Column | None],
    solver: str | FixedPointSolver,
    outcome_coef: float | None,
    min_count: int,
    proxy_rates: Sequence[float | None] | None,
    alpha: float,
    tol: float,
    max_iter: int,
    n_starts: int,
    random_state: Seed,
) -> Specification:
    """Resolve the settings. ``roles`` are proxy, instrument, cluster and weights."""
    rule, own = resolve_rule(link)
    kinds = "proxy", "instrument", "cluster", "weights"
    named = list(map(X.resolve_optional, roles, kinds))
    tastes = Utility.read(X, target, utility, attributes, n_types, own)
    automatic = isinstance(n_bins, str) and n_bins == "auto"
    wants_cells = cells is not None or not automatic
    wants_regression = covariates is not None or scale_covariates is not None
    listed, role = (cells, "cells") if wants_cells else (covariates, "covariates")
    columns = X.others(named) if listed is None else X.resolve(listed, role)
    scale = X.resolve(scale_covariates, "scale_covariates")
    obstacle = _needs_cells(target, n_types, rule)
    if wants_regression and wants_cells:
        raise ValueError(
            "Offers are modelled either by regression (covariates, scale_covariates) "
            "or on cells (cells, n_bins). Leave out one or the other."
        )
    if wants_regression and obstacle:
        raise ValueError(
            f"{obstacle} needs cells, and cannot have offers by regression. List the "
            "columns in cells instead of covariates; n_bins bins continuous ones."
        )
    by_regression = target.has_outcome and (
        wants_regression
        or not (wants_cells or obstacle or _suit_cells(X, columns, len(target.labels)))
    )
    scale = columns if scale_covariates is None else scale
    categories = Covariates.fit(X, tastes.indexed)
    if by_regression:  # by default a few digits as text are labels, as in cells
        digits = MAX_DISCRETE_LEVELS if listed is None else 0
        categories = Covariates.fit(X, tastes.indexed + columns + scale, digits=digits)
    tastes = tastes.expand(categories)
    if own is None:  # a user's own rule may depend on the level of utility
        tastes = tastes.centered(categories.expand(X))
    return Specification(
        target=target,
        utility=tastes,
        categories=categories,
        rule=rule,
        outcome_coef=outcome_coef,
        by_regression=by_regression,
        offer_columns=columns,
        scale_columns=scale,
        declared=listed is not None,
        asked_for_cells=wants_cells,
        n_bins=DEFAULT_BINS if automatic else deepcopy(n_bins),  # type: ignore[arg-type]
        min_count=min_count,
        proxy=named[0],
        instrument=named[1],
        cluster=named[2],
        weights=named[3],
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


def _suit_cells(X: Table, columns: list[str], n_alternatives: int) -> bool:
    """Tell whether the columns are discrete, and their combinations not too thin."""
    if any(map(X.is_continuous, columns)):
        return False
    most = min(len(X) / (_THIN * n_alternatives), MAX_CELLS)
    sizes = [X.frame[name].nunique() for name in columns]
    if prod(sizes) <= most:
        return True
    n_cells = len(X.frame[columns].drop_duplicates())
    return n_cells <= max(most, sum(sizes))  # dummies would be no fewer
