"""Substitution, surplus, markups and mergers, as tables labelled like the user's."""

from numbers import Integral

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from ..._input import Column, Table, check_names, list_some
from ..._warn import warn
from ...exceptions import (
    AmbiguousInputWarning,
    ImplausibleResultWarning,
    RejectedModelWarning,
)
from .._data.firms import check_listed, read_owners
from .._data.row_order import check_pairs
from .._model.markets import diagonal_view, join_rows
from .._model.ownership import Ownership
from .._model.pricing import equilibrium, margins
from .._model.substitution import Demand
from .fitted import ByRow, Fitted, read_column
from .price_checks import price_doubts

# With a normal price coefficient some consumers always like high prices, and accurate
# nodes reach them. They are not worth a warning if they are this few for each buyer.
_NEGLIGIBLE = 1e-5
_BY_MARKET = "Markets are independent, so X may hold some of them at a time."


class Scenario:
    """Fitted demand in the markets of one table."""

    def __init__(
        self, fitted: Fitted, table: Table, price: Column | None, xi: ByRow
    ) -> None:
        specification = fitted.specification
        self.specification = specification
        self.table = table
        self.chosen = price is not None
        self.fitted_table = fitted.table
        if price is None:
            price = specification.default_price()
        self.price = (
            price if isinstance(price, str) else table.resolve_one(price, "price")
        )
        known = [*specification.columns, *filter(None, [specification.price])]
        check_names([self.price], known, "price", "a term of the model")
        self.rows = specification.row_order(table)
        fitted.check_share_terms()
        self.demand = fitted.demand(table, self.rows, xi, self.price)

    def elasticities(self, own: bool) -> pd.Series:
        """Return the elasticities by pair of products, or each row's own."""
        self._check_price(self.chosen)
        if not own:
            check_pairs(self.rows, "elasticities(own=True) has no such limit.")
            return self._by_pair(self.demand.elasticities(), "elasticity")

        # d log s_j / d p_j = own_j - cross_jj, of which one stack is held at a time.
        slopes = join_rows(
            r.own - diagonal_view(r.cross) for r in self.demand.responses
        )
        values = slopes * self.demand.prices
        return pd.Series(self.rows.restore(values), self.table.index, name="elasticity")

    def diversion_ratios(self) -> pd.Series:
        """Return the diversion ratios by pair of products."""
        self._check_price(self.chosen)
        check_pairs(self.rows, _BY_MARKET)
        return self._by_pair(self.demand.diversion_ratios(), "diversion")

    def consumer_surplus(self) -> pd.Series:
        """Return the surplus by market."""
        self._check_slopes()
        keys = self.specification.row_keys(self.table, self.rows)
        markets = self.rows.by_market(keys.droplevel(-1))
        surplus = self.demand.surplus()
        if np.isinf(surplus).any():
            warn(
                f"In market {list_some(markets[np.isinf(surplus)])}, the fitted demand "
                "does not fall fast enough as prices rise for surplus to be finite. "
                "The coefficient of a log price must be below -1, and a square must "
                "not turn utility upward while consumers still buy.",
                ImplausibleResultWarning,
            )
        return pd.Series(surplus, markets, name="surplus").sort_index()

    def markups(self, firms: ByRow, ownership: pd.DataFrame | None) -> pd.DataFrame:
        """Return the outcomes at the costs that make the table's prices optimal."""
        self._check_slopes()
        owners = self._owners(firms, ownership)
        costs = self.demand.prices - margins(self.demand, owners)
        negative = self.rows.restore(costs < 0)
        if negative.any():
            warn(
                f"The implied marginal cost is negative in {self.table.rows(negative)}"
                ": demand there is too inelastic for these prices to maximise profit.",
                ImplausibleResultWarning,
            )
        return self._outcomes(self.demand, costs)

    def equilibrium(
        self, firms: ByRow, costs: ByRow, ownership: pd.DataFrame | None
    ) -> pd.DataFrame:
        """Return the outcomes at the prices that are optimal for these costs."""
        self._check_slopes()
        given = read_column(costs, "costs", self.table)
        values = given.column(given.names[0])[self.rows.order]
        prices = equilibrium(self.demand, values, self._owners(firms, ownership))
        failed = np.isnan(prices[self.rows.markets.starts])
        if failed.any():
            cause = "There may be none, if demand never becomes elastic."
            if self.demand.rising() > 0:
                cause = (
                    "There may be none: some consumers like higher prices, so profit "
                    f"grows without limit. {self._sign_remedy}"
                )
            warn(
                "The search for equilibrium prices did not converge in market "
                f"{list_some(self.rows.ids[failed])}. {cause}",
                ConvergenceWarning,
            )
        return self._outcomes(self.demand.at(prices), values)

    @property
    def _sign_remedy(self) -> str:
        varying = [term.column for term in self.specification.terms]
        priced = [self.price, *self.specification.price_terms]
        columns = [name for name in priced if name in varying]
        if not columns:
            return "Check the price's terms."
        return f"With lognormal={columns}, every consumer dislikes high prices."

    def _check_price(self, chosen: bool) -> None:
        for doubt in price_doubts(self.specification, self.table, self.price, chosen):
            warn(doubt, RejectedModelWarning)

    def _check_slopes(self) -> None:
        """Refuse demand that rises with the price, and warn if it does for some."""
        rising = self.demand.rising()
        if rising > 0.5:
            raise ValueError(
                "Utility does not fall with the price in this fit, so surplus and "
                "optimal prices are undefined. Check price=, and the instruments."
            )
        self._check_price(chosen=False)
        buying = self.demand.shares.sum() / self.rows.markets.n_markets
        if rising > _NEGLIGIBLE * buying:
            warn(
                f"Utility rises with the price for {100 * rising:.2g}% of consumers. "
                "Their surplus has no meaning, and optimal prices are optimal only "
                f"locally. {self._sign_remedy}",
                ImplausibleResultWarning,
            )

    def _owners(self, firms: ByRow, ownership: pd.DataFrame | None) -> list[Ownership]:
        """Return who owns what in each stack; by default with the fit's weights."""
        check_pairs(self.rows, _BY_MARKET)
        if isinstance(firms, Integral):  # a position, as in the estimator's settings
            firms = self.table.resolve_one(firms, "firms")
        given = read_column(firms, "firms", self.table)
        supply = self.specification.supply
        column = given.names[0]
        _, labels = given.ids(column)
        if ownership is None and supply is not None and supply.ownership is not None:
            renamed = isinstance(firms, str) and firms != supply.firms
            seen = pd.Index(labels).isin(self.fitted_table.labels(supply.firms))
            if renamed or not seen.all():
                warn(
                    f"Supply's ownership is for the firms in {supply.firms!r}, and is "
                    "applied to these other labels. Pass ownership= to say what is "
                    "meant; an empty DataFrame means that each weighs its own profit.",
                    AmbiguousInputWarning,
                )
            return read_owners(given, column, supply.ownership, self.rows)
        owners = read_owners(given, column, ownership, self.rows)
        if ownership is not None and column in self.fitted_table.names:
            # X may lack some of the firms.
            labels = np.append(labels.astype(object), self.fitted_table.ids(column)[1])
        check_listed(ownership, labels)
        return owners

    def _outcomes(self, demand: Demand, costs: np.ndarray) -> pd.DataFrame:
        with np.errstate(divide="ignore", invalid="ignore"):
            markups = 1 - costs / demand.prices
        values = np.column_stack([demand.prices, demand.shares, costs, markups])
        columns = ["price", "share", "cost", "markup"]
        return pd.DataFrame(self.rows.restore(values), self.table.index, columns)

    def _by_pair(self, stacks: list[np.ndarray], name: str) -> pd.Series:
        """Label each market's matrix by market, product and the other product."""
        rows = [stack.take(self.rows.order) for stack in self.rows.markets.stacks]
        first = np.concatenate([np.repeat(r, r.shape[1], axis=1).ravel() for r in rows])
        second = np.concatenate([np.tile(r, r.shape[1]).ravel() for r in rows])
        keys = self.specification.row_keys(self.table, self.rows)
        index = pd.MultiIndex(
            [*keys.levels, keys.levels[-1]],
            [*(codes[first] for codes in keys.codes), keys.codes[-1][second]],
            names=[*keys.names, "other"],
        )
        values = np.concatenate([stack.ravel() for stack in stacks])
        return pd.Series(values, index, name=name).sort_index()
