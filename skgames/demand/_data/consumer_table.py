"""The user's table of consumers, which may have a row for each consumer and product."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Table, list_some
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning
from .agents import WEIGHTS

CONSUMER = "consumer"  # the column of ids that makes a table long


@dataclass(frozen=True)
class Pairs:
    """A long table, and the ``columns`` of it that differ between products."""

    table: Table
    columns: list[str]
    product: str
    consumers: np.ndarray  # each row's consumer, numbered as in the short table

    def values(
        self, name: str, consumers: np.ndarray, products: np.ndarray
    ) -> np.ndarray:
        """Look up a column for ``products`` (n_rows,) and ``consumers`` (n_rows, I).

        A consumer numbered -1 is padding, and gets zeros.
        """
        # Number each pair of a consumer and a product, and find it in the table.
        codes, labels = self.table.ids(self.product)
        listed = pd.Index(self.consumers * len(labels) + codes)
        wanted_codes = pd.Index(labels).get_indexer(products)[:, None]
        wanted = consumers * len(labels) + wanted_codes
        positions = listed.get_indexer(wanted.ravel()).reshape(wanted.shape)

        is_real = consumers >= 0
        is_missing = is_real & ((positions < 0) | (wanted_codes < 0))
        if is_missing.any():
            row, agent = np.argwhere(is_missing)[0]
            whose = self.table.rows(self.consumers == consumers[row, agent])
            raise ValueError(
                f"agents has no {name!r} for the product {list_some(products[[row]])} "
                f"and the consumer in {whose}. Give each consumer a row for every "
                "product in the market, with the same ids as in X."
            )
        return np.where(is_real, self.table.column(name)[positions], 0.0)


@dataclass(frozen=True)
class ConsumerTable:
    """``table`` has a row for each consumer, and ``pairs`` any data by product."""

    table: Table
    pairs: Pairs | None = None

    @property
    def pair_columns(self) -> list[str]:
        """The columns that differ between the products of a consumer."""
        return [] if self.pairs is None else self.pairs.columns

    @classmethod
    def read(cls, agents: Table, market: str | None, product: str | None) -> Self:
        """Take ``agents`` as long if a consumer's id is repeated within a market."""
        if CONSUMER not in agents.names:
            return cls(agents)
        keys = agents.ids(CONSUMER)[0]
        if market is not None and market in agents.names:
            keys = agents.ids(market)[0] * len(agents) + keys
        _, first, consumers = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) == len(agents):
            return cls(agents)
        if product is None or product not in agents.names:
            warn(
                f"Ids repeat in the column {CONSUMER!r} of agents, yet each row is "
                "taken as a consumer. If there is a row for each consumer and product, "
                "name the product ids in product=, and give agents that column too.",
                AmbiguousInputWarning,
            )
            return cls(agents)

        repeated = pd.Index(consumers * len(agents) + agents.ids(product)[0])
        if repeated.has_duplicates:
            raise ValueError(
                "agents lists a consumer and a product twice, in "
                f"{agents.rows(repeated.duplicated(keep=False))}. If ids start anew in "
                "each market, give agents the column of markets."
            )
        counts = agents.frame.groupby(consumers).nunique(dropna=False).max()
        columns = counts.index[counts > 1].tolist()
        if set(columns) & set(WEIGHTS):
            raise ValueError(
                "The weights in agents differ between the rows of one consumer. Repeat "
                "each consumer's weight for every product."
            )
        short = agents.with_frame(agents.frame.iloc[first].drop(columns=columns))
        return cls(short, Pairs(agents, columns, product, consumers))
