"""From a long table to the arrays of a game among any number of firms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..._input import Table, check_size
from ..._numerics.groups import sum_by
from .._model.counts import CountGame, sparse_rows
from .long_table import LongTable, Rows
from .payoff import SIGNS, rival_terms
from .settings import Settings
from .specification import (
    MAX_PARAMS,
    read_heterogeneity,
    read_parameters,
    scale_loadings,
)

# A larger market is refused: one pass over it would hold over 100 MB.
MAX_FIRMS = 5_000


class Firms(NamedTuple):
    """The ``rows`` of a table, and their ``game``, sorted by market in ``order``."""

    rows: Rows
    order: np.ndarray
    game: CountGame

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Put the values of the game's firms in the order of the table's rows."""
        return values[np.argsort(self.order)]

    def n_entrants(self, codes: np.ndarray) -> np.ndarray:
        """Return each market's number of entrants, given the rows' actions."""
        return np.bincount(self.rows.market, codes).astype(int)

    def without(self, players: Sequence[str]) -> "Firms":
        """Return the game and its order without the firms of ``players``."""
        codes = [self.rows.players.index(player) for player in players]
        kept = ~np.isin(self.rows.player[self.order], codes)
        return Firms(self.rows, self.order[kept], self.game.among(kept))

    def total_by_player(self, values: np.ndarray, players: Sequence[str]) -> np.ndarray:
        """Add up the values of the game's firms for each of ``players``."""
        position = {name: code for code, name in enumerate(self.rows.players)}
        # The last sum is empty, and stands for any player that has no row.
        totals = sum_by(self.rows.player[self.order], values, len(position) + 1)
        return totals[[position.get(player, -1) for player in players]]


@dataclass(frozen=True)
class CountSample:
    """The training firms, and whether each entered, in the order of their game.

    ``clusters`` marks the markets of each cluster: (n_clusters, n_markets).
    """

    firms: Firms
    entered: np.ndarray
    n_entrants: np.ndarray
    clusters: sparse.csr_array | None

    @property
    def game(self) -> CountGame:
        return self.firms.game


@dataclass(frozen=True)
class CountSpecification:
    """Everything that turns a long table into a ``CountGame``.

    ``slopes`` gives, for each player, the parameter of its intercept and of each
    column, or -1 for none. ``effects`` gives those of its rivals' terms. ``ranges``
    are the bounds that the model itself sets.
    """

    long_table: LongTable
    names: list[str]
    lower: np.ndarray
    upper: np.ndarray
    ranges: dict[str, tuple[float, float]]
    slopes: np.ndarray
    effects: np.ndarray
    n_steps: int
    heterogeneity: float | None  # None if it is estimated
    link: str
    n_nodes: int | str

    @classmethod
    def read(
        cls, long_table: LongTable, most_entrants: int, settings: Settings
    ) -> Self:
        """Name the parameters, and collect their bounds."""
        _check_settings(long_table, settings)
        heterogeneity = read_heterogeneity(settings)
        payoff = long_table.payoff
        columns = ["intercept", *long_table.terms.columns]

        # A step beyond the most entrants that were seen could not be estimated.
        n_steps = max(most_entrants - 1, 1)
        suffixes = list(rival_terms(payoff.interaction_by, np.zeros(1), n_steps))

        # Number the parameters in the order of the players, as a wide table does.
        ranges: dict[str, tuple[float, float]] = {}
        position: dict[str, int] = {}
        slopes = np.full((len(long_table.players), len(columns)), -1, dtype=np.int32)
        effects = np.empty((len(long_table.players), len(suffixes)), dtype=np.int32)
        for k, player in enumerate(long_table.players):
            for term in ["intercept", *payoff.covariates[player]]:
                name = payoff.prefix(player, term) + term
                ranges[name] = (-np.inf, np.inf)
                slopes[k, columns.index(term)] = position.setdefault(
                    name, len(position)
                )
            for t, suffix in enumerate(suffixes):
                name = payoff.prefix(player, "interaction") + "interaction" + suffix
                ranges[name] = SIGNS[payoff.interaction]
                effects[k, t] = position.setdefault(name, len(position))
            check_size(
                len(ranges),
                MAX_PARAMS,
                "parameters or more",
                "List in shared= the terms that all players have alike, or leave out "
                "player= to share them all.",
            )

        ranges, lower, upper = read_parameters(ranges, settings)
        return cls(
            long_table=long_table,
            names=list(ranges),
            lower=lower,
            upper=upper,
            ranges=ranges,
            slopes=slopes,
            effects=effects,
            n_steps=n_steps,
            heterogeneity=heterogeneity,
            link=settings.link,
            n_nodes=settings.n_nodes,
        )

    @property
    def shares_all(self) -> bool:
        """Whether all players have the same parameters, so that a new one can too."""
        same_slopes = (self.slopes == self.slopes[0]).all()
        return bool(same_slopes and (self.effects == self.effects[0]).all())

    def firms(self, table: Table) -> Firms:
        """Return the game among the rows of ``table``."""
        long_table = self.long_table
        allow_new = self.shares_all and not long_table.gaps.typical
        rows = long_table.rows(table, allow_new=allow_new)
        sizes = np.bincount(rows.market)
        check_size(
            int(sizes.max()),
            MAX_FIRMS,
            "potential entrants in one market",
            f"Check that {long_table.market!r} is the column of the markets' ids.",
        )

        order = np.argsort(rows.market, kind="stable")
        kind = np.zeros_like(order) if self.shares_all else rows.player[order]
        values = np.insert(long_table.values(table, rows)[order], 0, 1.0, axis=1)
        n_rivals = np.arange(sizes.max() + 1)
        terms = rival_terms(long_table.payoff.interaction_by, n_rivals, self.n_steps)
        game = CountGame(
            alone=sparse_rows(values, self.slopes[kind], len(self.names)),
            kind=kind,
            effects=self.effects[: kind.max() + 1],
            rival_terms=np.column_stack(list(terms.values())).astype(float),
            sizes=sizes,
            scale=scale_loadings(self.names, self.heterogeneity),
            link=self.link,
            n_nodes=self.n_nodes,
        )
        return Firms(rows, order, game)


def _check_settings(long_table: LongTable, settings: Settings) -> None:
    """Refuse the games in which the number of entrants is not unique."""
    problem = None
    if len(long_table.actions.labels) > 2:
        problem = "More than two actions"
    elif settings.interaction == "positive":
        problem = "Strategic complements"
    elif settings.interaction_by == "rival":
        problem = "Effects by rival"
    if problem is not None:
        raise ValueError(
            f"{problem} leave the number of entrants to the selection of equilibria, "
            "and that number is all that is used without player= or beyond six "
            "players. Name at most six players with player=."
        )
