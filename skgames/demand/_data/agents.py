"""The consumers that shares are integrated over."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Table, check_size, list_some
from ..._numerics.quadrature import gauss_hermite, moment_matched, sobol_normals
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning

RULES = ("sobol", "monte-carlo", "gauss-hermite")
_MAX_NODES, _MAX_PAIRS = 100_000, 20_000_000
_WEIGHTS = ("weights", "importance_weights")
_ROUNDING = 1e-5  # of a sum of weights


def integration_rule(
    rule: str, n_nodes: int | None, dimension: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return standard normal nodes of shape (n, dimension) and their weights.

    Random nodes come in opposite pairs and have exactly unit covariance, so that
    they integrate every polynomial up to the third degree without error.
    """
    if rule == "gauss-hermite":
        n_nodes = n_nodes or 7
        check_size(
            n_nodes**dimension,
            _MAX_NODES,
            "Gauss-Hermite nodes",
            "Lower n_nodes, which counts nodes in each dimension, or use "
            "integration='sobol'.",
        )
        return gauss_hermite(n_nodes, dimension)
    n_nodes = n_nodes or 128
    check_size(n_nodes, _MAX_NODES, "nodes", "Lower n_nodes.")
    if n_nodes % 2 or n_nodes <= 2 * dimension:
        raise ValueError(
            f"n_nodes must be even and above {2 * dimension}, since nodes come in "
            f"opposite pairs; got {n_nodes}."
        )
    if rule == "sobol":
        half = sobol_normals(n_nodes // 2, dimension, seed)
    else:
        half = np.random.default_rng(seed).standard_normal((n_nodes // 2, dimension))
    return moment_matched(half), np.full(n_nodes, 1 / n_nodes)


@dataclass(frozen=True)
class Agents:
    """Nodes, then demographics, by market; one set serves all if ``ids`` is None."""

    traits: np.ndarray  # (n_sets, n_agents, n_traits), padded with weightless agents
    weights: np.ndarray  # (n_sets, n_agents)
    ids: np.ndarray | None = None

    def of(self, ids: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the traits numbered by ``columns`` and the weights in some markets."""
        traits, weights = self.traits[:, :, columns], self.weights
        if self.ids is None:
            return (
                np.broadcast_to(traits, (len(ids), *traits.shape[1:])),
                np.broadcast_to(weights, (len(ids), weights.shape[1])),
            )
        position = pd.Index(self.ids).get_indexer(ids)
        if (position < 0).any():
            raise ValueError(
                f"agents has no consumers for market {list_some(ids[position < 0])}. "
                "Add them, and check that the ids have one type in agents and in X."
            )
        return np.ascontiguousarray(traits[position]), weights[position]


def read_agents(
    table: Table | None,
    market: str | None,
    integration: str | Sequence[str],
    n_nodes: int | None,
    dimension: int,
    demographics: list[str],
    seed: int,
) -> Agents:
    """Build the consumers from a rule, from the user's table, or from both."""
    rule = integration if isinstance(integration, str) else None
    if table is None:
        if demographics or not rule:
            raise ValueError(
                "demographics, and a list in integration, name columns of agents, "
                "which is None. Pass a table with a row for each consumer."
            )
        nodes, weights = integration_rule(rule, n_nodes, dimension, seed)
        return Agents(nodes[None], weights[None])
    if rule and not demographics:
        raise ValueError(
            "agents is given but nothing uses it. List its columns of nodes in "
            "integration, or its demographics in demographics."
        )
    ids, codes = None, np.zeros(len(table), dtype=int)
    if market is not None and market in table.names:
        codes, ids = table.ids(market)
    names = [] if rule else table.resolve(integration, "integration")
    if not rule and len(names) != dimension:
        raise ValueError(
            f"integration lists {len(names)} columns of nodes, but random has "
            f"{dimension} terms. Give one column for each, in the same order."
        )
    values = table.numeric(names + table.resolve(demographics, "demographics"))
    weights = _read_weights(table, codes, ids, market)

    order = np.lexsort((*values.T, codes))  # the table's own order plays no part
    sizes = np.bincount(codes)
    place = np.arange(len(codes)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    traits = np.zeros((len(sizes), sizes.max(), values.shape[1]))
    padded = np.zeros(traits.shape[:2])
    traits[codes[order], place] = values[order]
    padded[codes[order], place] = weights[order]
    if rule and dimension:
        # Every consumer meets every node, so that the two are exactly independent.
        nodes, node_weights = integration_rule(rule, n_nodes, dimension, seed)
        check_size(
            int(padded.size) * len(nodes),
            _MAX_PAIRS,
            "pairs of a consumer and a node",
            "Lower n_nodes, or add columns of nodes to agents and list them in "
            "integration.",
        )
        nodes = np.tile(nodes, (*padded.shape, 1))
        traits = np.dstack([nodes, traits.repeat(len(node_weights), axis=1)])
        padded = np.kron(padded, node_weights)
    return Agents(traits, padded, ids)


def _read_weights(
    table: Table, codes: np.ndarray, ids: np.ndarray | None, market: str | None
) -> np.ndarray:
    """Return the weights, of which only importance weights need not sum to one."""
    named = [name for name in _WEIGHTS if name in table.names]
    if len(named) > 1:
        raise ValueError(f"agents has both {list_some(named)}. Keep one of them.")
    if not named:
        if alike := [n for n in table.names if n.lower() in ("weight", "weights")]:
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
    if not (off := np.abs(totals - 1) > _ROUNDING).any():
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
