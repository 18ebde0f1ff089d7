"""A long table, with a row for each potential entrant of each market."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.exceptions import DataConversionWarning

from ..._input import Actions, Table, list_some
from ..._warn import warn
from .gaps import Gaps
from .payoff import StandardPayoff, Terms, read_covariates, read_terms
from .sample import read_actions
from .settings import Settings

# Up to this many named players, the table is fitted as the wide one would be.
MAX_WIDE_PLAYERS = 6
_ANONYMOUS = "firm"  # the one kind of player in a table that names none


class Rows(NamedTuple):
    """The market and the player of each row, as positions in their sorted ids."""

    market: np.ndarray
    market_ids: pd.Index
    player: np.ndarray
    players: tuple[str, ...]


@dataclass(frozen=True)
class LongTable:
    """How to read a long table: its id columns, its ``actions`` and its ``terms``.

    ``actions`` are those of the one column of ``y``. Without ``player``, all firms are
    of one kind, and share every parameter.
    """

    market: str
    player: str | None
    players: tuple[str, ...]
    actions: Actions
    terms: Terms
    gaps: Gaps

    @classmethod
    def fit(
        cls, features: Table, target: Table, settings: Settings
    ) -> tuple[Self, np.ndarray]:
        """Read the columns' roles; also return the actions' codes, (n_rows, 1)."""
        _check_settings(target, settings)
        assert settings.market is not None
        market = features.resolve_one(settings.market, "market")
        player = features.resolve_optional(settings.player, "player")
        cluster = features.resolve_optional(settings.cluster, "cluster")
        actions, codes = read_actions(target, settings.actions)
        rows = _read_rows(features, market, player)

        # A row may lack the covariates of other players' payoffs.
        by_player = read_covariates(
            settings.covariates, features, rows.players, taken=[market, player, cluster]
        )
        has_own_columns = isinstance(settings.covariates, Mapping)
        present = _presence(rows) if has_own_columns else {}
        gaps = Gaps.fit(features, by_player, present)

        terms = read_terms(
            gaps.fill(features, present),
            actions.labels,
            by_player,
            settings,
            share_all=player is None,
        )
        return cls(market, player, rows.players, actions, terms, gaps), codes

    @property
    def payoff(self) -> StandardPayoff:
        assert isinstance(self.terms.payoff, StandardPayoff)
        return self.terms.payoff

    @property
    def fits_wide(self) -> bool:
        """Whether the players are named, and few enough for a wide table."""
        return self.player is not None and len(self.players) <= MAX_WIDE_PLAYERS

    def rows(self, table: Table, *, allow_new: bool = False) -> Rows:
        """Find each row's market and player; the fit's players keep their positions."""
        rows = _read_rows(table, self.market, self.player)
        position = {name: code for code, name in enumerate(self.players)}
        new = [name for name in rows.players if name not in position]
        if new and not allow_new:
            raise ValueError(
                f"Column {self.player!r} of X holds {list_some(new)}, but the players "
                f"that fit saw are {list_some(self.players)}. Drop those markets, or "
                "fit on data that include every player."
            )
        position |= {name: len(position) + k for k, name in enumerate(new)}
        codes = np.array([position[name] for name in rows.players])
        return rows._replace(player=codes[rows.player], players=tuple(position))

    def values(self, table: Table, rows: Rows) -> np.ndarray:
        """Return the terms' columns, dummies among them: (n_rows, n_columns)."""
        if self.gaps.typical:
            table = self.gaps.fill(table, _presence(rows))
        return self.terms.covariates.transform(table)

    def clusters(self, table: Table, name: str) -> np.ndarray:
        """Return each market's code in the column ``name``, on which its rows agree."""
        rows = self.rows(table)
        codes, _ = table.ids(name)
        of_market = np.empty(len(rows.market_ids), dtype=codes.dtype)
        of_market[rows.market] = codes
        differs = codes != of_market[rows.market]
        if differs.any():
            split = rows.market_ids[np.unique(rows.market[differs])]
            raise ValueError(
                f"cluster names {name!r}, which varies within the market "
                f"{list_some(split)} ({table.rows(differs)}). A cluster holds whole "
                "markets. If two places share a market's id, name the market by "
                "several columns, as in market=['state', 'city']."
            )
        return of_market


def _read_rows(table: Table, market: str, player: str | None) -> Rows:
    market_codes, market_ids = table.ids(market)
    index = pd.Index(market_ids, name=market, tupleize_cols=False)
    if player is None:
        return Rows(market_codes, index, np.zeros(len(table), dtype=int), (_ANONYMOUS,))

    player_codes, player_ids = table.ids(player)
    if player_ids.dtype.kind == "f" and not (player_ids % 1).any():
        player_ids = player_ids.astype(np.int64)
    pairs = pd.Index(market_codes * len(player_ids) + player_codes)
    if pairs.has_duplicates:
        raise ValueError(
            f"A player of {player!r} has several rows in one market of {market!r}: "
            f"see {table.rows(pairs.duplicated(keep=False))}. Drop the repeats. If "
            "they are different years, name the market by several columns, as in "
            "market=['city', 'year']; if they are different firms, leave out player=."
        )
    return Rows(market_codes, index, player_codes, tuple(map(str, player_ids.tolist())))


def _presence(rows: Rows) -> dict[str, np.ndarray]:
    """Mask each player's rows."""
    return {name: rows.player == code for code, name in enumerate(rows.players)}


def _check_settings(target: Table, settings: Settings) -> None:
    """Refuse what only a wide table can have, and ask for a flat ``y``."""
    names = target.names
    if len(names) > 1:
        raise ValueError(
            "market= describes a long table, with a row for each potential entrant, "
            f"so y must be one column; it has {list_some(names)}. If each row is a "
            "market, leave out market= and keep its id out of covariates."
        )
    if target.is_unnamed and not (target.flat or target.indexed):
        warn(
            "A column-vector y was passed when a 1d array was expected. It is read as "
            "one; pass y.ravel() to say so.",
            DataConversionWarning,
        )
    if settings.available is not None:
        raise ValueError(
            "available= is for a wide table. In a long one, leave out the rows of the "
            "firms that cannot enter a market."
        )
    if settings.payoff is not None:
        raise ValueError(
            "payoff= needs a wide table, with a row for each market. For a long one, "
            "put any transform of the covariates in a column of X."
        )
    if settings.player is None and isinstance(settings.covariates, Mapping):
        raise ValueError(
            "covariates is a dict by player, but the long table names no players. "
            "Set player= to the column of their names, or give one list of columns."
        )
