"""From an estimator's settings to a ``Specification``, part by part."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import replace

import pandas as pd

from ..._input import (
    Column,
    Columns,
    Covariates,
    Table,
    check_bool,
    check_number,
    list_some,
)
from ..._warn import warn
from ...exceptions import RejectedModelWarning
from .firms import SupplySpecification
from .prices import PriceTerms
from .specification import INTERCEPT, Specification


def read_logit(
    table: Table,
    *,
    market: Columns | None,
    market_size: Column | None,
    product: Columns | None,
    cluster: Columns | None,
    nests: Columns | None,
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
    nested = table.resolve(nests, "nests")
    if len(nested) > 2:
        raise ValueError(
            f"nests takes one level or two, the outer first; got {len(nested)} columns."
        )
    excluded = table.resolve(instruments, "instruments")
    absorbed = table.resolve(absorb, "absorb")
    if characteristics is None:
        ids = [market, market_size, product, cluster, *nested]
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
        nests=nested,
        price=price,
        linear=covariates.terms(constant + linear),
        endogenous=covariates.terms(instrumented),
        instruments=covariates.terms(excluded),
        absorb=absorbed,
        covariates=covariates,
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
    if not specification.columns:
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
    specification = add_covariates(specification, table, used)
    terms = specification.covariates.terms
    shifters = terms(dict.fromkeys([INTERCEPT, *supply.characteristics]))
    excluded = [name for name in terms(supply.instruments) if name not in shifters]
    supply = supply._replace(characteristics=shifters, instruments=excluded)
    return replace(specification, supply=supply)


def resolve_terms(table: Table, columns: Columns | None, role: str) -> list[str]:
    """Return the names of some columns, among which "intercept" may be."""
    names = [
        INTERCEPT if column == INTERCEPT else table.resolve_one(column, role)
        for column in as_list(columns)
    ]
    if len(set(names)) < len(names):
        raise ValueError(f"{role} lists a term twice: {names}. List each once.")
    return names


def add_covariates(
    specification: Specification, table: Table, names: list[str]
) -> Specification:
    """Find the categories among more columns of the table."""
    known = specification.covariates
    new = Covariates.fit(
        table, [n for n in names if n in table.names and n not in known.columns]
    )
    merged = Covariates(known.columns + new.columns, known.levels | new.levels)
    return replace(specification, covariates=merged)


def as_list(columns: Columns | None) -> list:
    """Return a setting of one column, several or none as a list."""
    if isinstance(columns, str) or not isinstance(columns, Iterable):
        return [] if columns is None else [columns]
    return sorted(columns) if isinstance(columns, set | frozenset) else list(columns)
