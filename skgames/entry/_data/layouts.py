"""From the user's rows to a table of markets, for a game of a few named players.

Either layout gives a row for each market. It holds the columns of the payoffs, and a
column of 0 and 1 for each player that can be absent.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Actions, Availability, Table, list_some
from .gaps import Gaps, fill_cells
from .long_table import LongTable, Rows
from .payoff import Terms, read_covariates, read_terms
from .sample import read_actions
from .settings import Settings


@dataclass(frozen=True)
class WideLayout:
    """A table whose rows are markets already."""

    actions: Actions
    terms: Terms
    availability: Availability
    gaps: Gaps

    @classmethod
    def fit(cls, features: Table, actions: Actions, settings: Settings) -> Self:
        """Read who is available, and the terms of the payoffs."""
        if settings.player is not None:
            raise ValueError(
                "player= names the players of a long table, which also needs market=. "
                "In a wide table, the players are the columns of y."
            )
        players = actions.players
        availability = Availability.fit(
            settings.available, features, players, "a player"
        )
        present = _presence(availability, features)
        never = [player for player, rows in present.items() if not rows.any()]
        if never:
            raise ValueError(
                f"{list_some(never)} is available in no market. Leave it out of y, "
                "covariates and available."
            )

        cluster = features.resolve_optional(settings.cluster, "cluster")
        taken = [*availability.columns.values(), cluster]
        by_player = read_covariates(settings.covariates, features, players, taken=taken)
        gaps = Gaps.fit(features, by_player, present)
        filled = gaps.fill(features, present)
        terms = read_terms(filled, actions.labels, by_player, settings)
        return cls(actions, terms.with_available(present), availability, gaps)

    @property
    def row_actions(self) -> Actions:
        """The actions as the columns of ``y`` have them."""
        return self.actions

    def market_of_rows(self, table: Table) -> np.ndarray:
        """Return each row's position in the table of markets."""
        return np.arange(len(table))

    def by_market(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return the codes ``taken`` by market and player, as they are."""
        return taken

    def by_row(self, table: Table, values: np.ndarray) -> np.ndarray:
        """Return ``values`` by market and player, as they are."""
        return values

    def markets(self, table: Table) -> Table:
        """Return the table of markets."""
        present = _presence(self.availability, table)
        table = self.terms.covariates.expand(self.gaps.fill(table, present))
        marks = {
            self.terms.available[name]: 1.0 * rows for name, rows in present.items()
        }
        return table.with_frame(table.frame.assign(**marks)) if marks else table

    def taken(self, table: Table, target: Table) -> np.ndarray:
        """Return the codes of the actions in ``target``. The absent stay out."""
        if not self.availability.columns:
            return self.actions.encode(target)

        players = self.actions.players
        present = self.availability.read(table)
        if sorted(target.names) == sorted(players):
            target = target.with_frame(target.frame[list(players)])
        if len(target.names) != len(players):
            return self.actions.encode(target)  # which says what y should hold
        is_blank = target.frame.isna().to_numpy()
        _refuse_blanks(target, is_blank & present)
        codes = self.actions.encode(
            _fill_blanks(target, is_blank, self.actions.labels[0])
        )

        contradicts = (codes != 0) & ~present
        for player, rows in zip(players, contradicts.T, strict=True):
            if rows.any():
                raise ValueError(
                    f"{player!r} enters in {table.rows(rows)}, where the column "
                    f"{self.availability.columns[player]!r} says that it is not "
                    "available. Correct y or that column."
                )
        return codes


@dataclass(frozen=True)
class PivotLayout:
    """A long table of a few named players, each of which gets its own columns.

    A column that is the same for all players of each market stays one column.
    ``sources`` gives, for each column of the table of markets, the long column's
    position and the players that read it.
    """

    long_table: LongTable
    actions: Actions
    terms: Terms
    sources: dict[str, tuple[int, list[int]]]
    gaps: Gaps

    @classmethod
    def fit(cls, features: Table, long_table: LongTable) -> Self:
        """Decide which columns differ between the players of a market."""
        rows = long_table.rows(features)
        values = long_table.values(features, rows)
        payoff = long_table.payoff
        players = long_table.players
        sources = {}
        renamed = {}
        for position, name in enumerate(long_table.terms.columns):
            readers = [k for k, p in enumerate(players) if name in payoff.covariates[p]]
            _, differs = _by_market(values[:, position], rows, readers)
            if not differs.any():
                sources[name] = (position, readers)
                continue
            for k in readers:
                renamed[players[k], name] = f"{players[k]}:{name}"
                sources[f"{players[k]}:{name}"] = (position, [k])

        terms = replace(
            long_table.terms,
            payoff=replace(payoff, renamed=renamed),
            columns=[*sources],
        )
        by_player = {
            player: [name for name, (_, readers) in sources.items() if k in readers]
            for k, player in enumerate(players)
        }
        pivoted = _pivot(features, values, rows, sources)
        return cls(
            long_table,
            actions=replace(long_table.actions, players=players, flat=False),
            terms=terms.with_available(players),
            sources=sources,
            gaps=Gaps.fit(pivoted, by_player, _has_row(rows)),
        )

    def markets(self, table: Table) -> Table:
        """Return the table of markets, in the order of their sorted ids."""
        rows = self.long_table.rows(table)
        values = self.long_table.values(table, rows)
        present = _has_row(rows)
        pivoted = self.gaps.fill(_pivot(table, values, rows, self.sources), present)
        marks = {self.terms.available[name]: 1.0 * has for name, has in present.items()}
        return pivoted.with_frame(pivoted.frame.assign(**marks))

    @property
    def row_actions(self) -> Actions:
        """The actions as the one column of ``y`` has them."""
        return self.long_table.actions

    def taken(self, table: Table, target: Table) -> np.ndarray:
        """Return the codes of the actions in ``target``: (n_rows, 1)."""
        return self.row_actions.encode(target)

    def market_of_rows(self, table: Table) -> np.ndarray:
        """Return each row's position in the table of markets."""
        return self.long_table.rows(table).market

    def by_market(self, table: Table, taken: np.ndarray) -> np.ndarray:
        """Return the codes ``taken`` by market and player. The absent stay out."""
        rows = self.long_table.rows(table)
        codes = np.zeros((len(rows.market_ids), len(rows.players)), dtype=int)
        codes[rows.market, rows.player] = taken[:, 0]
        return codes

    def by_row(self, table: Table, values: np.ndarray) -> np.ndarray:
        """Turn ``values``, (n_markets, n_players, ...), to (n_rows, 1, ...)."""
        rows = self.long_table.rows(table)
        return values[rows.market, rows.player][:, None]


Layout = WideLayout | PivotLayout


def read_wide_actions(target: Table, settings: Settings) -> Actions:
    """Read the players and their actions from a ``y`` that may have blanks."""
    is_blank = target.frame.isna().to_numpy()
    if settings.available is None:
        # Rows that are blank throughout have another cause, which the reader names.
        _refuse_blanks(target, is_blank & ~is_blank.all(axis=1, keepdims=True))
    elif not is_blank.all():
        # Any recorded action can stand in, since only the labels are wanted here.
        row, column = np.argwhere(~is_blank)[0]
        target = _fill_blanks(target, is_blank, target.frame.iloc[row, column])
    covariates = settings.covariates
    named = covariates if isinstance(covariates, Mapping) else ()
    actions, _ = read_actions(target, settings.actions, named)
    return actions


def _refuse_blanks(target: Table, is_blank: np.ndarray) -> None:
    for name, rows in zip(target.names, is_blank.T, strict=True):
        if rows.any():
            raise ValueError(
                f"Found missing values (NaN) in column {name!r} of y, in "
                f"{target.rows(rows)}. If that player cannot enter there, say so with "
                f"available={{{name!r}: <a true/false column of X>}}. Otherwise fill "
                "them, or drop those rows from both X and y."
            )


def _presence(availability: Availability, table: Table) -> dict[str, np.ndarray]:
    """Mask the markets of each player that can be absent."""
    present = availability.read(table)
    return {
        player: rows
        for player, rows in zip(availability.members, present.T, strict=True)
        if player in availability.columns
    }


def _fill_blanks(target: Table, is_blank: np.ndarray, label: object) -> Table:
    """Put ``label`` in the cells of ``target`` under the mask ``is_blank``."""
    filled = {
        name: fill_cells(target.series(name), ~blank, label)
        for name, blank in zip(target.names, is_blank.T, strict=True)
        if blank.any()
    }
    return target.with_frame(target.frame.assign(**filled))


def _has_row(rows: Rows) -> dict[str, np.ndarray]:
    """Mask the markets in which each player has a row."""
    present = np.zeros((len(rows.players), len(rows.market_ids)), dtype=bool)
    present[rows.player, rows.market] = True
    return dict(zip(rows.players, present, strict=True))


def _by_market(
    column: np.ndarray, rows: Rows, readers: list[int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the readers' value in each market, or NaN; and the rows that disagree."""
    is_read = np.isin(rows.player, readers)
    of_market = np.full(len(rows.market_ids), np.nan)
    of_market[rows.market[is_read]] = column[is_read]
    return of_market, is_read & (column != of_market[rows.market])


def _pivot(
    table: Table,
    values: np.ndarray,
    rows: Rows,
    sources: Mapping[str, tuple[int, list[int]]],
) -> Table:
    """Return the columns by market, with NaN where none of their readers has a row."""
    columns = {}
    for name, (position, readers) in sources.items():
        columns[name], differs = _by_market(values[:, position], rows, readers)
        if differs.any():
            raise ValueError(
                f"Column {name!r} of X differs between the players of a market, in "
                f"{table.rows(differs)}, but in fit it described whole markets. Give "
                "each market one value."
            )
    return Table(pd.DataFrame(columns, index=rows.market_ids), "X")
