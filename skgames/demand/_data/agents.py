"""The consumers that shares are integrated over."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Table, check_size, list_some
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning
from .nodes import Rule

MAX_AGENTS = 20_000_000  # of a consumer and a node, over all markets
ONE = -1  # the number of a trait that is one for every agent
WEIGHTS = ("weights", "importance_weights")
_ROUNDING = 1e-5  # of a sum of weights


@dataclass(frozen=True)
class Agents:
    """Nodes, then demographics, by market; one set serves all if ``ids`` is None."""

    traits: np.ndarray  # (n_sets, n_agents, n_traits), padded with weightless agents
    weights: np.ndarray  # (n_sets, n_agents)
    rows: np.ndarray  # (n_sets, n_agents): each one's row in the user's table, or -1
    ids: np.ndarray | None = None

    @classmethod
    def single(cls) -> "Agents":
        """Return one consumer without traits."""
        return cls(np.empty((1, 1, 0)), np.ones((1, 1)), np.full((1, 1), -1))

    @property
    def count(self) -> int:
        """The number of agents in a market, padding included."""
        return self.weights.shape[1]

    def with_nodes(self, rule: Rule) -> "Agents":
        """Split each consumer into one agent for each node that the rule gives it."""
        n_sets = len(self.weights)
        _, n_nodes, dimension = rule.nodes.shape
        check_size(
            self.weights.size * n_nodes,
            MAX_AGENTS,
            "pairs of a consumer and a node",
            "Lower n_nodes, or add columns of nodes to agents and list them in "
            "integration.",
        )
        nodes = np.broadcast_to(rule.nodes, (n_sets, self.count, n_nodes, dimension))
        nodes = nodes.reshape(n_sets, -1, dimension)
        traits = np.dstack([nodes, self.traits.repeat(n_nodes, axis=1)])

        # Where consumers get different nodes, restore each market's total weight.
        weights = (self.weights[:, :, None] * rule.weights).reshape(n_sets, -1)
        weights *= (self.weights.sum(axis=1) / weights.sum(axis=1))[:, None]
        return Agents(traits, weights, self.rows.repeat(n_nodes, axis=1), self.ids)

    def of(self, ids: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the traits numbered by ``columns`` and the weights in some markets."""
        ones = np.ones((*self.weights.shape, 1))
        traits = np.dstack([self.traits, ones])[:, :, columns]
        return self._in_markets(traits, ids), self._in_markets(self.weights, ids)

    def rows_in(self, ids: np.ndarray) -> np.ndarray:
        """Return each agent's row in the user's table, in some markets."""
        return self._in_markets(self.rows, ids)

    def _in_markets(self, by_set: np.ndarray, ids: np.ndarray) -> np.ndarray:
        if self.ids is None:
            return np.broadcast_to(by_set, (len(ids), *by_set.shape[1:]))
        position = pd.Index(self.ids).get_indexer(ids)
        if (position < 0).any():
            raise ValueError(
                f"agents has no consumers for market {list_some(ids[position < 0])}. "
                "Add them, and check that the ids have one type in agents and in X."
            )
        return np.ascontiguousarray(by_set[position])


def read_agents(table: Table, market: str | None, columns: list[str]) -> Agents:
    """Lay out the user's consumers by market, with ``columns`` as their traits."""
    ids = None
    codes = np.zeros(len(table), dtype=int)
    if market is not None and market in table.names:
        codes, ids = table.ids(market)
    values = table.numeric(columns)
    weights = _read_weights(table, codes, ids, market)

    # Sort by market and traits, so that the table's own order plays no part.
    order = np.lexsort((*values.T, codes))
    sizes = np.bincount(codes)
    place = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    rows = np.full((len(sizes), sizes.max()), -1)
    rows[codes[order], place] = order

    present = rows >= 0
    traits = np.where(present[:, :, None], values[rows], 0.0)
    return Agents(traits, np.where(present, weights[rows], 0.0), rows, ids)


def _read_weights(
    table: Table, codes: np.ndarray, ids: np.ndarray | None, market: str | None
) -> np.ndarray:
    """Return the weights, of which only importance weights need not sum to one."""
    named = [name for name in WEIGHTS if name in table.names]
    if len(named) > 1:
        raise ValueError(f"agents has both {list_some(named)}. Keep one of them.")
    if not named:
        alike = [name for name in table.names if name.lower() in ("weight", "weights")]
        if alike:
            raise ValueError(
                f"agents has a column {alike[0]!r}, which would be ignored. Call it "
                "'weights' if it holds integration weights, and something else if not."
            )
        return 1 / np.bincount(codes)[codes]
    weights = table.column(named[0])
    if (weights < 0).any():
        raise ValueError(
            f"The integration weights are negative in {table.rows(weights < 0)} of "
            "agents, which can make shares negative. Use a rule with positive weights."
        )
    totals = np.bincount(codes, weights)
    off = np.abs(totals - 1) > _ROUNDING
    if not off.any():
        return weights / totals[codes]
    if named == ["importance_weights"] and totals.all():
        return weights
    where = (
        f"over all of agents, which has no market column {market!r}"
        if ids is None
        else f"in market {list_some(ids[off])}"
    )
    message = (
        f"The integration weights sum to {totals[off][0]:.6g}, not to one, {where}. "
        "Divide them by their sum in each market; or, if they are importance weights, "
        "call the column 'importance_weights'."
    )
    if totals.max() > 1 + _ROUNDING or not totals.all():
        raise ValueError(message)
    warn(
        f"{message} They are used as they are, so the rest never buy.",
        AmbiguousInputWarning,
    )
    return weights
