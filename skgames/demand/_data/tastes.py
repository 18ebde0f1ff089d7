"""From the settings of random coefficients to the terms of a ``Specification``."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product as pairs
from typing import NamedTuple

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
from .agents import ONE
from .consumer_table import ConsumerTable
from .integration import RULES, read_integration
from .settings import add_covariates, as_list, resolve_terms
from .specification import Specification, Term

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
    lognormal: Columns = ()
    are_surveyed: bool = False  # whether micro moments may read any column of agents

    def unused(self) -> dict[str, str]:
        """Return the settings that have no effect, each with the reason."""
        own_nodes = not isinstance(self.integration, str)
        if as_list(self.random):
            idle = own_nodes and self.n_nodes is not None
            return {"n_nodes": "with your own nodes"} if idle else {}
        given = {
            "correlated": self.correlated,
            "integration": as_list(self.integration) not in ([], ["auto"]),
            "n_nodes": self.n_nodes is not None,
        }
        return {name: "without random coefficients" for name in given if given[name]}


def add_tastes(
    specification: Specification, table: Table, tastes: Tastes
) -> Specification:
    """Add the coefficients that vary across consumers."""
    _check_tastes(tastes)
    random = resolve_terms(table, tastes.random, "random")
    shifted = []  # pairs of a characteristic and a demographic
    for key, names in (tastes.demographics or {}).items():
        (column,) = resolve_terms(table, [key], "demographics")
        shifted += [(column, name) for name in dict.fromkeys(as_list(names))]
    if not (random or shifted):
        if tastes.agents is not None:
            raise ValueError(
                "agents is given, but no coefficient varies across consumers. Name "
                "some in random or demographics, or leave agents out."
            )
        return specification

    # Categories become dummies.
    varying = random + [column for column, _ in shifted]
    specification = add_covariates(specification, table, varying)
    dummies = specification.covariates.terms
    random = dummies(random)
    consumers, of_consumers = _read_consumers(specification, table, tastes, shifted)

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
            label = f"pi:{column}:{name}"
            if consumers is not None and name in consumers.pair_columns:
                terms.append(Term(label, column, ONE, pair_data=name))
            else:
                trait = traits.setdefault(name, len(random) + len(traits))
                terms.append(Term(label, column, trait))

    integration = read_integration(
        tastes.integration,
        tastes.n_nodes,
        consumers=None if consumers is None else consumers.table,
        market=specification.market,
        dimension=len(random),
        demographics=list(traits),
        consumers_matter=bool(shifted) or (tastes.are_surveyed and bool(consumers)),
        n_rows=len(table),
        seed=tastes.seed,
    )
    return replace(
        specification, terms=tuple(terms), integration=integration, consumers=consumers
    )


def add_lognormal(
    specification: Specification, table: Table, lognormal: Columns
) -> Specification:
    """Move each lognormal coefficient's mean into its exponent, as "log:<name>"."""
    columns = resolve_terms(table, lognormal, "lognormal")
    if not columns:
        return specification
    _check_lognormal(specification, columns)

    # The price's coefficient is negative, and any other positive.
    price = specification.price
    if price is None:
        candidates = specification.endogenous or columns
        if len(candidates) > 1:
            raise ValueError(
                "A lognormal coefficient is negative for the price and positive for "
                "anything else, so say which column is the price, in price=."
            )
        price = candidates[0]
    priced = [price, *specification.price_terms]
    signs = {column: -1.0 if column in priced else 1.0 for column in columns}

    # An exogenous column goes on instrumenting itself once it has left mean utility.
    exogenous = [
        column
        for column in columns
        if column not in specification.endogenous + specification.instruments
    ]
    means = [Term(f"log:{column}", column, ONE) for column in columns]
    return replace(
        specification,
        price=price if price in table.names else None,
        linear=[name for name in specification.linear if name not in columns],
        instruments=exogenous + specification.instruments,
        terms=(*means, *specification.terms),
        lognormal=signs,
    )


def _read_consumers(
    specification: Specification,
    table: Table,
    tastes: Tastes,
    shifted: list[tuple[str, str]],
) -> tuple[ConsumerTable | None, Covariates]:
    """Read ``agents``, with a dummy for each category of the demographics in use."""
    if tastes.agents is None:
        return None, Covariates((), {})
    agents = read_table(tastes.agents, "agents").with_ids(table.roles.joined)
    agents = agents.with_frame(agents.frame.copy())  # it is kept
    used = [agents.resolve_one(name, "demographics") for _, name in shifted]
    consumers = ConsumerTable.read(agents, specification.market, specification.product)
    own = [name for name in used if name not in consumers.pair_columns]
    covariates = Covariates.fit(consumers.table, own)
    return replace(consumers, table=covariates.expand(consumers.table)), covariates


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


def _check_lognormal(specification: Specification, columns: list[str]) -> None:
    varying = [term.column for term in specification.terms]
    constant = [column for column in columns if column not in varying]
    if constant:
        raise ValueError(
            f"lognormal names {list_some(constant)}, which is not a column of numbers "
            "in random or demographics. List it there too."
        )
    for term in specification.terms:
        if term.column in columns and term.pair_data is not None:
            raise ValueError(
                f"{term.name!r} would put data by consumer and product into a "
                "lognormal coefficient, which is one number for each consumer. Take "
                f"{term.column!r} out of lognormal."
            )
