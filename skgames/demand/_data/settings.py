"""From an estimator's settings to a ``Specification``, part by part."""

from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from itertools import product as pairs
from typing import NamedTuple

import pandas as pd

from ..._input import (
    Column,
    Columns,
    Covariates,
    Table,
    TableLike,
    check_bool,
    check_number,
    check_option,
    list_some,
    read_table,
)
from ..._warn import warn
from ...exceptions import RejectedModelWarning
from .firms import SupplySpecification
from .integration import RULES, read_integration
from .prices import PriceTerms
from .specification import INTERCEPT, Specification, Term

Demographics = Mapping[Column, str | Sequence[str]]


class Tastes(NamedTuple):
    """The settings of the coefficients that vary across consumers."""

    random: Columns
    correlated: bool
    demographics: Demographics | None
    agents: TableLike | None
    integration: str | Sequence[str]
    n_nodes: int | None
    seed: int

    def unused(self) -> dict[str, str]:
        """Return the settings that have no effect, each with the reason."""
        own_nodes = not isinstance(self.integration, str)
        if _as_list(self.random):
            idle = own_nodes and self.n_nodes is not None
            return {"n_nodes": "with your own nodes"} if idle else {}
        given = {
            "correlated": self.correlated,
            "integration": _as_list(self.integration) not in ([], ["auto"]),
            "n_nodes": self.n_nodes is not None,
        }
        return {name: "without random coefficients" for name in given if given[name]}


def read_logit(
    table: Table,
    *,
    market: Columns | None,
    market_size: Column | None,
    product: Columns | None,
    cluster: Columns | None,
    nests: Column | None,
    price: str | None,
    characteristics: Columns | None,
    endogenous: Columns,
    instruments: Columns,
    absorb: Columns | None,
    fit_intercept: bool,
    reserved: list[str],
) -> Specification:
    """Resolve mean utility; ``reserved`` columns have a role in another part."""
    check_bool(fit_intercept, "fit_intercept")
    market = table.resolve_optional(market, "market")
    market_size = table.resolve_optional(market_size, "market_size")
    product = table.resolve_optional(product, "product")
    cluster = table.resolve_optional(cluster, "cluster")
    nests = table.resolve_optional(nests, "nests")
    excluded = table.resolve(instruments, "instruments")
    absorbed = table.resolve(absorb, "absorb")
    if characteristics is None:
        ids = [market, market_size, product, cluster, nests]
        linear = table.others([*ids, *excluded, *absorbed, *reserved])
    else:
        linear = table.resolve(characteristics, "characteristics")

    # Absorbed effects, or the user's own column of ones, replace the constant.
    constant = [INTERCEPT] if fit_intercept and not absorbed else []
    if constant and INTERCEPT in table.names:
        if INTERCEPT not in linear or (table.column(INTERCEPT) != 1).any():
            raise ValueError(
                f"X has a column called {INTERCEPT!r}, the name of the constant term. "
                "Rename it; or, if it holds ones, list it in characteristics."
            )
        constant = []

    instrumented = table.resolve(endogenous, "endogenous")
    both = [name for name in instrumented if name in excluded]
    if both:
        raise ValueError(
            f"{list_some(both)} is both endogenous and an instrument. Take it out of "
            "instruments, or out of endogenous if it is exogenous."
        )

    # Each column of categories stands for its dummies.
    covariates = Covariates.fit(table, linear + instrumented + excluded)
    return Specification(
        market=market,
        market_size=market_size,
        product=product,
        cluster=cluster,
        nests=nests,
        price=price,
        linear=covariates.terms(constant + linear),
        endogenous=covariates.terms(instrumented),
        instruments=covariates.terms(excluded),
        absorb=absorbed,
        covariates=covariates,
    )


def add_tastes(
    specification: Specification, table: Table, tastes: Tastes
) -> Specification:
    """Add the coefficients that vary across consumers."""
    _check_tastes(tastes)
    random = resolve_terms(table, tastes.random, "random")
    shifted = []  # pairs of a characteristic and a demographic
    for key, names in (tastes.demographics or {}).items():
        (column,) = resolve_terms(table, [key], "demographics")
        shifted += [(column, name) for name in dict.fromkeys(_as_list(names))]
    if not (random or shifted):
        if tastes.agents is not None:
            raise ValueError(
                "agents is given, but no coefficient varies across consumers. Name "
                "some in random or demographics, or leave agents out."
            )
        return specification

    # Categories become dummies, among the products and among the consumers.
    varying = random + [column for column, _ in shifted]
    specification = _add_covariates(specification, table, varying)
    dummies = specification.covariates.terms
    random = dummies(random)
    consumers = None
    of_consumers = Covariates((), {})
    if tastes.agents is not None:
        consumers = read_table(tastes.agents, "agents").with_ids(table.roles.joined)
        used = [consumers.resolve_one(name, "demographics") for _, name in shifted]
        of_consumers = Covariates.fit(consumers, used)
        consumers = of_consumers.expand(consumers)

    # The entries of the Cholesky factor, row by row. Trait k is the k-th node.
    terms = []
    for k, column in enumerate(random):
        for j, other in enumerate(random[:k] if tastes.correlated else []):
            terms.append(Term(f"sigma:{column}:{other}", column, j))
        terms.append(Term(f"sigma:{column}", column, k, is_spread=True))

    # The entries of Pi. The demographics are the traits after the nodes.
    traits: dict[str, int] = {}
    for key, demographic in shifted:
        for column, name in pairs(dummies([key]), of_consumers.terms([demographic])):
            trait = traits.setdefault(name, len(random) + len(traits))
            terms.append(Term(f"pi:{column}:{name}", column, trait))

    integration = read_integration(
        tastes.integration,
        tastes.n_nodes,
        consumers=consumers,
        market=specification.market,
        dimension=len(random),
        demographics=list(traits),
        n_rows=len(table),
        seed=tastes.seed,
    )
    return replace(specification, terms=tuple(terms), integration=integration)


def _check_tastes(tastes: Tastes) -> None:
    check_bool(tastes.correlated, "correlated")
    if isinstance(tastes.integration, str | None):
        check_option(tastes.integration, "integration", RULES)
    if tastes.n_nodes is not None:
        check_number(tastes.n_nodes, "n_nodes", 2, integer=True)
    if not isinstance(tastes.demographics, Mapping | None):
        raise TypeError(
            "demographics must map a characteristic to columns of agents, as in "
            f"{{'prices': ['income']}}; got {tastes.demographics!r}."
        )


def add_prices(specification: Specification, terms: PriceTerms) -> Specification:
    """Let unlisted price terms into mean utility, and make all endogenous if one is."""
    linear = specification.linear + [n for n in terms if n not in specification.columns]
    specification = replace(specification, linear=linear, price_terms=dict(terms))
    price = specification.price
    endogenous = specification.endogenous
    priced = [name for name in (price, *terms) if name in specification.columns]
    if price is not None and not priced:
        raise ValueError(
            f"price={price!r} does not enter utility. List it in characteristics, or "
            "give the functions of it that do in price_terms."
        )
    if terms and {price, *terms} & set(endogenous):
        others = [name for name in endogenous if name not in (price, *terms)]
        endogenous = others + priced
        valid = [n for n in specification.instruments if n in (price, *terms)]
        if valid:
            raise ValueError(
                f"{list_some(valid)} moves with the endogenous price, so it is no "
                "instrument. Take it out of instruments."
            )
    stray = [name for name in endogenous if name not in specification.columns]
    if stray:
        raise ValueError(
            f"endogenous names {list_some(stray)}, which is not in characteristics. "
            "List it in both."
        )
    if not linear:
        raise ValueError("The model has no term: name a column in characteristics.")
    return replace(specification, endogenous=endogenous)


def read_supply(
    table: Table,
    firms: Column,
    characteristics: Columns,
    instruments: Columns,
    log: bool,
    ownership: pd.DataFrame | None,
    min_cost: float | None,
) -> SupplySpecification:
    """Resolve the settings of ``Supply``."""
    check_bool(log, "Supply's log")
    if min_cost is not None:
        low = 0 if log else -float("inf")
        check_number(min_cost, "Supply's min_cost", low, closed="neither")
    return SupplySpecification(
        table.resolve_one(firms, "Supply's firms"),
        table.resolve(characteristics, "Supply's characteristics"),
        table.resolve(instruments, "Supply's instruments"),
        bool(log),
        deepcopy(ownership),
        min_cost,
    )


def add_supply(
    specification: Specification, table: Table, supply: SupplySpecification
) -> Specification:
    """Add the cost equation."""
    price = specification.default_price()
    used = supply.characteristics + supply.instruments
    priced = [name for name in used if name in (price, *specification.price_terms)]
    if priced:
        raise ValueError(
            f"Supply lists {list_some(priced)}, but prices respond to cost shocks. Its "
            "characteristics and instruments must be exogenous."
        )
    exogenous = set(specification.linear) - set(specification.endogenous)
    assumed = sorted(exogenous & {price, *specification.price_terms})
    if assumed:
        warn(
            f"{list_some(assumed)} is taken as exogenous, but with a supply side firms "
            "set prices knowing the demand shocks, so the estimate is biased. List it "
            "in endogenous.",
            RejectedModelWarning,
        )
    specification = _add_covariates(specification, table, used)
    terms = specification.covariates.terms
    shifters = terms(dict.fromkeys([INTERCEPT, *supply.characteristics]))
    excluded = [name for name in terms(supply.instruments) if name not in shifters]
    supply = supply._replace(characteristics=shifters, instruments=excluded)
    return replace(specification, supply=supply)


def resolve_terms(table: Table, columns: Columns | None, role: str) -> list[str]:
    """Return the names of some columns, among which "intercept" may be."""
    names = [
        INTERCEPT if column == INTERCEPT else table.resolve_one(column, role)
        for column in _as_list(columns)
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"{role} lists a term twice: {names}. List each once.")
    return names


def _add_covariates(
    specification: Specification, table: Table, names: list[str]
) -> Specification:
    known = specification.covariates
    new = Covariates.fit(
        table, [n for n in names if n in table.names and n not in known.columns]
    )
    merged = Covariates(known.columns + new.columns, known.levels | new.levels)
    return replace(specification, covariates=merged)


def _as_list(columns: Columns | None) -> list:
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [] if columns is None else [columns]
    return sorted(columns) if isinstance(columns, set | frozenset) else list(columns)
