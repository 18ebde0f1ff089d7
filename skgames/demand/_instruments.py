"""Instruments built from the characteristics of the other products in a market."""

from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .._base import fit_method
from .._input import (
    Column,
    Columns,
    Covariates,
    Table,
    TableLike,
    check_option,
    check_size,
    list_some,
    read_features,
)
from ._data.row_order import MAX_PAIRS, RowOrder, sort_rows
from ._data.settings import resolve_terms
from ._data.specification import read_columns
from ._model.markets import Stack, join_rows


class _Instruments(TransformerMixin, BaseEstimator):
    """Append sums of ``_pairs`` over a firm's other products and over its rivals'."""

    _prefix: str

    @fit_method
    def fit(self, X: TableLike, y: None = None) -> Self:
        """Find the columns, and name the instruments.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            A row for each product on offer in each market.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        table = read_features(self, X, reset=True)
        self._market = table.resolve_optional(self.market, "market")
        self._firm = table.resolve_optional(self.firm, "firm")
        self._nests = self._resolve_nests(table)
        columns = (
            table.others([self._market, self._firm, *self._nests])
            if self.characteristics is None
            else resolve_terms(table, self.characteristics, "characteristics")
        )
        self._covariates = Covariates.fit(
            table, [c for c in columns if c in table.names]
        )
        self._columns = self._covariates.terms(columns)
        self._learn(table)
        groups = ["rival"] if self._firm is None else ["own", "rival"]
        groups += [f"{group}_{nest}" for nest in self._nests for group in groups]
        names = [f"{self._prefix}_{g}_{c}" for g in groups for c in self._columns]
        taken = [name for name in names if name in table.names]
        if taken:
            raise ValueError(f"X already has a column {list_some(taken)}. Drop it.")
        self.instruments_ = names
        return self

    def transform(self, X: TableLike) -> pd.DataFrame | np.ndarray:
        """Append the instruments to ``X``.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            Whole markets.

        Returns
        -------
        DataFrame or ndarray of shape (n_rows, n_features + n_instruments)
            The columns of ``X``, then ``instruments_``. A table gives a DataFrame.
        """
        table = read_features(self, X, reset=False)
        rows = self._row_order(table)
        firms = np.arange(len(table))
        if self._firm is not None:
            firms = table.ids(self._firm)[0][rows.order]
        nests = [table.ids(name)[0][rows.order] for name in self._nests]
        sums = []
        for stack, values in self._stacks(table, rows):
            same = _are_equal(stack.take(firms))
            groups = [~same]
            if self._firm is not None:
                groups.insert(0, same & ~np.eye(stack.size, dtype=bool))

            # The same groups within each level of nests, from the outer inward.
            within = groups
            for codes in nests:
                same_nest = _are_equal(stack.take(codes))
                within = [group & same_nest for group in within]
                groups = groups + within
            columns = [
                (group * self._pairs(values[:, :, k], k)).sum(axis=2)
                for group in groups
                for k in range(len(self._columns))
            ]
            sums.append(np.stack(columns, axis=2))
        instruments = rows.restore(join_rows(sums))
        frame = table.frame.drop(columns=table.roles.added)
        if not hasattr(X, "columns"):
            return np.hstack([frame.to_numpy(), instruments])
        return frame.assign(**dict(zip(self.instruments_, instruments.T, strict=True)))

    def get_feature_names_out(
        self, input_features: Sequence[str] | None = None
    ) -> np.ndarray:
        """Return the names of the columns that ``transform`` gives.

        Parameters
        ----------
        input_features : array-like of str, default=None
            The names of the columns of ``X``, to be checked against those of ``fit``.

        Returns
        -------
        ndarray of shape (n_features + n_instruments,)
            The names.
        """
        check_is_fitted(self)
        names = self._column_names if input_features is None else list(input_features)
        if hasattr(self, "feature_names_in_") and names != self._column_names:
            raise ValueError("input_features is not equal to feature_names_in_.")
        if len(names) != self.n_features_in_:
            raise ValueError(
                f"input_features should have length equal to {self.n_features_in_}."
            )
        return np.array(names + self.instruments_, dtype=object)

    def _row_order(self, table: Table) -> RowOrder:
        codes = np.zeros(len(table), dtype=int)
        ids = np.zeros(1)
        if self._market is not None:
            codes, ids = table.ids(self._market)
        rows = sort_rows(codes, ids)

        # Markets are taken a few at a time, so only the largest has to fit in memory.
        check_size(
            int(rows.markets.sizes.max()) ** 2,
            MAX_PAIRS,
            "pairs of products that share a market",
            "Check that market names the column of market ids.",
        )
        return rows

    def _stacks(
        self, table: Table, rows: RowOrder
    ) -> Iterator[tuple[Stack, np.ndarray]]:
        values = read_columns(self._covariates.expand(table), self._columns)[rows.order]
        return ((stack, stack.take(values)) for stack in rows.markets.stacks)

    def _resolve_nests(self, table: Table) -> list[str]:
        """Return the columns of the nests within which to sum as well."""
        return []

    def _learn(self, table: Table) -> None:
        """Check the characteristics, and keep what ``_pairs`` needs."""
        read_columns(self._covariates.expand(table), self._columns)

    def _pairs(self, values: np.ndarray, k: int) -> np.ndarray:
        """Return what product l adds to the instrument of product j, at [t, j, l]."""
        raise NotImplementedError


def _are_equal(codes: np.ndarray) -> np.ndarray:
    """Mark the pairs of a market's products that have the same code."""
    return codes[:, :, None] == codes[:, None, :]


class BLPInstruments(_Instruments):
    """Append the sums of the other products' characteristics as instruments.

    For each characteristic, Berry, Levinsohn and Pakes (1995) sum over the same
    firm's other products in the market (``"blp_own_<column>"``) and over its rivals'
    (``"blp_rival_<column>"``).

    Parameters
    ----------
    market : str, int or list of them, default=None
        The column or columns of market ids. If None, all rows are one market.
    firm : str or int, default=None
        The column of firm ids. If None, each product is a firm, and there are only
        the sums over rivals.
    characteristics : list of str or int, default=None
        Exogenous columns; ``"intercept"`` counts the products. If None, all other
        columns, so name them if ``X`` holds prices.
    nests : str, int or list of them, default=None
        Columns of nests, the outer first. Each adds the same sums over the products of
        the same nest, as ``"blp_own_<nest>_<column>"`` and so on. They instrument the
        nesting parameters.

    Attributes
    ----------
    instruments_ : list of str
        The names of the new columns.
    n_features_in_ : int
        The number of columns of ``X``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgames.demand import BLPInstruments
    >>> X = pd.DataFrame({"city": "A", "maker": ["p", "p", "q"], "sugar": [1, 2, 4]})
    >>> BLPInstruments(market="city", firm="maker").fit_transform(X)
      city maker  sugar  blp_own_sugar  blp_rival_sugar
    0    A     p      1            2.0              4.0
    1    A     p      2            1.0              4.0
    2    A     q      4            0.0              3.0
    """

    _prefix = "blp"

    def __init__(
        self,
        *,
        market: Columns | None = None,
        firm: Column | None = None,
        characteristics: Columns | None = None,
        nests: Columns | None = None,
    ) -> None:
        self.market = market
        self.firm = firm
        self.characteristics = characteristics
        self.nests = nests

    def _resolve_nests(self, table: Table) -> list[str]:
        return table.resolve(self.nests, "nests")

    def _pairs(self, values: np.ndarray, k: int) -> np.ndarray:
        return values[:, None, :]


class DifferentiationInstruments(_Instruments):
    """Append measures of how close the other products are as instruments.

    These are the instruments of Gandhi and Houde (2019), which suit random
    coefficients. Each is a sum over the same firm's other products in the market
    (``"<kind>_own_<column>"``) or over its rivals' (``"<kind>_rival_<column>"``).

    Parameters
    ----------
    market : str, int or list of them, default=None
        The column or columns of market ids. If None, all rows are one market.
    firm : str or int, default=None
        The column of firm ids. If None, each product is a firm, and there are only
        the sums over rivals.
    characteristics : list of str or int, default=None
        Exogenous columns. If None, all other columns, so name them if ``X`` holds
        prices.
    kind : {"local", "quadratic"}, default="local"
        "local" counts the products that are nearer than ``thresholds_``;
        "quadratic" sums the squared distances.

    Attributes
    ----------
    instruments_ : list of str
        The names of the new columns.
    thresholds_ : Series
        For each characteristic, the standard deviation of the differences between
        two products in one market, in the data given to ``fit``.
    n_features_in_ : int
        The number of columns of ``X``.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgames.demand import DifferentiationInstruments
    >>> X = pd.DataFrame({"city": "A", "sugar": [1, 2, 4]})
    >>> DifferentiationInstruments(market="city", kind="quadratic").fit_transform(X)
      city  sugar  quadratic_rival_sugar
    0    A      1                   10.0
    1    A      2                    5.0
    2    A      4                   13.0
    """

    def __init__(
        self,
        *,
        market: Columns | None = None,
        firm: Column | None = None,
        characteristics: Columns | None = None,
        kind: str = "local",
    ) -> None:
        self.market = market
        self.firm = firm
        self.characteristics = characteristics
        self.kind = kind

    def _learn(self, table: Table) -> None:
        check_option(self.kind, "kind", ["local", "quadratic"])
        self._prefix = self.kind
        rows = self._row_order(table)

        # Over the pairs of J products, the squared differences sum to 2 J^2 Var.
        squares = sum(
            2 * stack.size**2 * values.var(axis=1).sum(axis=0)
            for stack, values in self._stacks(table, rows)
        )
        n_pairs = max(rows.markets.sizes @ (rows.markets.sizes - 1), 1)
        self.thresholds_ = pd.Series(np.sqrt(squares / n_pairs), index=self._columns)

    def _pairs(self, values: np.ndarray, k: int) -> np.ndarray:
        distances = np.abs(values[:, None, :] - values[:, :, None])
        if self._prefix == "local":
            return 1.0 * (distances < self.thresholds_.iloc[k])
        return distances**2
