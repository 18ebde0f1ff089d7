"""The roles of a table's columns, and the model of shares that they give."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input import Covariates, Table
from .._micro import MicroDataset
from .._model.consumers import Lognormal
from .._model.share_model import ShareModel
from .agents import Agents
from .consumer_table import ConsumerTable
from .firms import SupplySpecification
from .integration import Integration
from .prices import PriceColumns, PriceTerms, add_price_terms
from .row_order import RowOrder, sort_rows

INTERCEPT = "intercept"


class Term(NamedTuple):
    """A nonlinear parameter: a characteristic times a trait of the consumers."""

    name: str
    column: str
    trait: int
    is_spread: bool = False  # on the diagonal of the Cholesky factor
    pair_data: str | None = None  # the column by consumer and product, if it has one


@dataclass(frozen=True)
class Specification:
    """The columns of ``X`` by role. Categories are listed by their dummies' names."""

    market: str | None
    market_size: str | None
    product: str | None
    cluster: str | None
    nests: list[str]  # the outer level first
    price: str | None
    linear: list[str]
    endogenous: list[str]
    instruments: list[str]
    absorb: list[str]
    covariates: Covariates
    price_terms: PriceTerms = field(default_factory=dict)
    terms: tuple[Term, ...] = ()
    integration: Integration | None = None
    consumers: ConsumerTable | None = None
    lognormal: dict[str, float] = field(default_factory=dict)  # each column's sign
    supply: SupplySpecification | None = None
    surveys: tuple[MicroDataset, ...] = ()
    restrictions: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def agents(self) -> Agents | None:
        """The agents that shares average over; None if all consumers are alike."""
        return None if self.integration is None else self.integration.agents

    @property
    def symmetric(self) -> bool:
        """Whether the nodes are, so that a standard deviation has no sign."""
        return self.integration is not None and self.integration.name != "own"

    @property
    def adapted(self) -> bool:
        """Whether the nodes are those of ``integration="auto"``."""
        return self.integration is not None and self.integration.name == "auto"

    @property
    def columns(self) -> list[str]:
        """The characteristic of each linear term, then of each random one."""
        return self.linear + [term.column for term in self.terms]

    @property
    def nonlinear(self) -> list[str]:
        """The names of the nonlinear parameters."""
        return [term.name for term in self.terms] + self.rho_names

    @property
    def rho_names(self) -> list[str]:
        """The names of the nesting parameters."""
        if len(self.nests) == 1:
            return ["rho"]
        return [f"rho:{name}" for name in self.nests]

    @property
    def names(self) -> list[str]:
        """The names of all parameters."""
        costs = [] if self.supply is None else self.supply.characteristics
        return self.linear + self.nonlinear + [f"cost:{name}" for name in costs]

    @property
    def fixed(self) -> list[str]:
        """The names of the parameters that the user has fixed."""
        return [name for name, (low, high) in self.restrictions.items() if low == high]

    def values(self, table: Table, names: list[str]) -> np.ndarray:
        """Return columns of the table, price terms, dummies or the intercept."""
        if self.price_terms.keys() & names:
            table = add_price_terms(table, self.price, self.price_terms)
        if not {*table.names, INTERCEPT}.issuperset(names):
            table = self.covariates.expand(table)
        return read_columns(table, names)

    def default_price(self) -> str:
        """Return the column that is the price, unless a method is told another."""
        if self.price is None and len(self.endogenous) != 1:
            raise ValueError(
                f"Say which column is the price, as in price={self.columns[-1]!r}: it "
                "can be left out only if exactly one characteristic is endogenous. If "
                "several are functions of the price, give the estimator price_terms."
            )
        return self.price or self.endogenous[0]

    def price_columns(self, table: Table, rows: RowOrder, price: str) -> PriceColumns:
        """Return the characteristics as functions of the column ``price``."""
        return PriceColumns(table, rows, price, self.price_terms, self.columns)

    def row_order(self, table: Table) -> RowOrder:
        """Sort the rows into markets."""
        if self.market is None:
            codes = ids = np.arange(len(table))
        else:
            codes, ids = table.ids(self.market)
        n_agents = 1 if self.agents is None else self.agents.count
        rows = sort_rows(codes, ids, n_agents)
        if self.product is not None:
            pairs = pd.Index(codes * len(table) + table.ids(self.product)[0])
            repeated = pairs.duplicated(keep=False)
            if repeated.any():
                raise ValueError(
                    f"A product in column {self.product!r} appears twice in one "
                    f"market, in {table.rows(repeated)}. Add up its sales, or tell "
                    "the rows apart."
                )
        return rows

    def row_keys(self, table: Table, rows: RowOrder) -> pd.MultiIndex:
        """Label the rows by market, and by product or else by their index.

        A market of several columns has a level for each, so the product comes last.
        """
        labels = table.index.to_flat_index()
        products = labels if self.product is None else table.labels(self.product)
        if self.market is not None and self.market in table.roles.joined:
            names = list(table.roles.joined[self.market])
            markets = [table.labels(name) for name in names]
        else:
            names = ["market"]
            markets = [labels if self.market is None else rows.by_row(rows.ids)]
        return pd.MultiIndex.from_arrays(
            [*markets, products], names=[*names, "product"]
        )

    def share_model(self, table: Table, rows: RowOrder) -> ShareModel:
        """Return the model of the table's shares, in the user's units."""
        nests, subnests = self._nest_codes(table, rows)
        model = replace(
            ShareModel.logit(rows.markets),
            nests=nests,
            subnests=subnests,
            is_surveyed=bool(self.surveys),
        )
        if self.agents is None:
            return model

        columns = [term.column for term in self.terms]
        numbers = np.array([term.trait for term in self.terms])
        traits, weights = self.agents.of(rows.ids, numbers)
        return replace(
            model,
            x=self.values(table, columns)[rows.order],
            traits=traits,
            weights=weights,
            pair_data={
                p: self.pair_data(table, rows, term.pair_data)
                for p, term in enumerate(self.terms)
                if term.pair_data is not None
            },
            lognormal=tuple(
                Lognormal(np.flatnonzero(np.array(columns) == column), sign)
                for column, sign in self.lognormal.items()
            ),
        )

    def pair_data(self, table: Table, rows: RowOrder, name: str) -> np.ndarray:
        """Return data by consumer and product, of shape (n_rows, n_agents)."""
        assert self.agents is not None
        assert self.consumers is not None
        assert self.consumers.pairs is not None
        pairs = self.consumers.pairs
        consumers = self.agents.rows_in(rows.ids)[rows.markets.codes]
        return pairs.values(name, consumers, table.labels(pairs.product)[rows.order])

    def _nest_codes(
        self, table: Table, rows: RowOrder
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Number the nests and the subnests; a label may recur in several nests."""
        if not self.nests:
            return None, None
        outer, *inner = (table.ids(name)[0][rows.order] for name in self.nests)
        return outer, outer * len(table) + inner[0] if inner else None


def read_columns(table: Table, names: list[str]) -> np.ndarray:
    """Return columns of the table, where "intercept" stands for ones."""
    values = np.ones((len(table), len(names)))
    real = [k for k, name in enumerate(names) if name in table.names]
    values[:, real] = table.numeric([names[k] for k in real])
    return values
