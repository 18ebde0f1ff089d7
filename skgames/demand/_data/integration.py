"""How shares are integrated over consumers, and how that is made finer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._input import Table
from .agents import MAX_AGENTS, Agents, read_agents
from .nodes import adapted_rule, fixed_rule
from .row_order import MAX_PAIRS

RULES = ("auto", "sobol", "monte-carlo", "gauss-hermite")

# The sizes of adapted rules, which change the time but not the accuracy that is asked.
GROWTH = 4  # from one rule to the next
_LARGEST_FIRST = 256  # the first has 16 nodes in one dimension, 64 in two, then this
_SMALLEST = 8
_LARGEST = 65_536
_LARGEST_IN_ONE_DIMENSION = 1024

_NORMAL_WITHIN = 4  # standard errors; own nodes further from normal are not meant to be


@dataclass(frozen=True)
class Integration:
    """The agents that shares average over, and what a finer set is built from."""

    name: str  # one of ``RULES``, or "own" for columns of the user's table
    agents: Agents
    dimension: int  # the number of normal tastes, which are the agents' first traits
    population: Agents  # the consumers with their demographics, and without nodes
    size: int  # the nodes for each of them; for an adapted rule, the most it may have
    crossed: bool  # whether an adapted rule gives all consumers the same nodes

    @property
    def first_size(self) -> int:
        """The size of the smallest adapted rule that is worth using."""
        if self.crossed:
            return _first_size(self.dimension)
        return max(_power_of_two(_LARGEST_FIRST / self.population.count), _SMALLEST)

    @property
    def rival_size(self) -> int:
        """The size of the smallest adapted rule that checks these nodes."""
        least = self.first_size if self.crossed else _SMALLEST // 2
        return max(_power_of_two(self.size + 1), least)

    @property
    def is_normal(self) -> bool:
        """Whether there are nodes, and they stand for standard normal tastes.

        A user's own may be draws from another law, or leave out those who never buy.
        """
        if self.name != "own" or not self.dimension:
            return self.dimension > 0
        weights = self.agents.weights / len(self.agents.weights)
        nodes = self.agents.traits[:, :, : self.dimension]
        means = np.einsum("ti,tik->k", weights, nodes)
        squares = np.einsum("ti,tik->k", weights, nodes**2)

        # The standard error of one market's mean; that of its mean square is sqrt(2)
        # times as large.
        error = np.sqrt(len(weights) * np.sum(weights**2)) / weights.sum()
        gaps = np.maximum(np.abs(means), np.abs(squares - 1) / np.sqrt(2))
        return bool((gaps < _NORMAL_WITHIN * error).all())

    def largest_size(self, n_rows: int) -> int:
        """Return the size of the largest adapted rule within the limits on memory."""
        most = min(
            MAX_PAIRS / (n_rows * self.population.count),
            MAX_AGENTS / self.population.weights.size,
            _LARGEST if self.dimension > 1 else _LARGEST_IN_ONE_DIMENSION,
        )
        return max(_power_of_two(most + 1) // 2, _SMALLEST // 2)

    def adapted(self, size: int, loadings: np.ndarray | None = None) -> "Integration":
        """Return an adapted rule. Without ``loadings`` it treats all tastes alike."""
        if loadings is None:
            loadings = np.eye(self.dimension)
        n_sets = 1 if self.crossed else self.population.count
        agents = self.population.with_nodes(adapted_rule(size, loadings, n_sets))
        return replace(self, name="auto", agents=agents, size=size)


def read_integration(
    integration: str | Sequence[str],
    n_nodes: int | None,
    *,
    consumers: Table | None,
    market: str | None,
    dimension: int,
    demographics: list[str],
    consumers_matter: bool,
    n_rows: int,
    seed: int,
) -> Integration:
    """Build the agents from a rule, from the user's ``consumers``, or from both.

    ``consumers_matter`` says that more is read of the consumers than their nodes.
    """
    name = integration if isinstance(integration, str) else "own"
    if name == "auto" and n_nodes is not None:
        name = "sobol"
    own_nodes = _own_nodes(integration, consumers, dimension, consumers_matter)

    # The user's consumers, with and without any nodes of their own.
    agents = Agents.single()
    if consumers is not None:
        columns = own_nodes + consumers.resolve(demographics, "demographics")
        agents = read_agents(consumers, market, columns)
    population = Agents.single()
    if consumers_matter:
        population = replace(agents, traits=agents.traits[:, :, len(own_nodes) :])

    # Pairing every consumer with every node makes the two exactly independent. An
    # adapted rule does so if that leaves room to refine it twice.
    n_pairs = n_rows * population.count * _first_size(dimension) * GROWTH**2
    crossed = population.count == 1 or n_pairs <= MAX_PAIRS
    size = agents.count // population.count
    given = Integration(name, agents, dimension, population, size, crossed)
    if name == "own" or not dimension:
        return given
    if name == "auto":
        return given.adapted(min(given.first_size, given.largest_size(n_rows)))
    rule = fixed_rule(name, n_nodes, dimension, seed)
    return replace(given, agents=population.with_nodes(rule), size=rule.weights.size)


def _power_of_two(least: float) -> int:
    """Return the smallest power of two that is at least ``least``."""
    return 2 ** max(int(np.ceil(np.log2(least))), 0)


def _first_size(dimension: int) -> int:
    return min(GROWTH ** (dimension + 1), _LARGEST_FIRST)


def _own_nodes(
    integration: str | Sequence[str],
    consumers: Table | None,
    dimension: int,
    consumers_matter: bool,
) -> list[str]:
    """Return the columns of the user's nodes, checking that the settings agree."""
    has_own = not isinstance(integration, str)
    if consumers is None:
        if consumers_matter or has_own:
            raise ValueError(
                "demographics, and a list in integration, name columns of agents, "
                "which is None. Pass a table with a row for each consumer."
            )
        return []
    if not has_own:
        if not consumers_matter:
            raise ValueError(
                "agents is given but nothing uses it. List its columns of nodes in "
                "integration, or its demographics in demographics."
            )
        return []
    names = consumers.resolve(integration, "integration")
    if len(names) != dimension:
        raise ValueError(
            f"integration lists {len(names)} columns of nodes, but random has "
            f"{dimension} terms. Give one column for each, in the same order."
        )
    return names
