"""The terms of the players' payoffs, from the settings that describe them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from ..._input import (
    Columns,
    Covariates,
    Table,
    check_names,
    check_option,
    check_terms,
    columns_by_player,
)
from .settings import Payoff, PlayerColumns, Profile, Settings

HETEROGENEITY = "heterogeneity"
# The range of an interaction effect, by the setting ``interaction``.
SIGNS = {
    "negative": (-np.inf, 0.0),
    "positive": (0.0, np.inf),
    "either": (-np.inf, np.inf),
}


@dataclass(frozen=True)
class StandardPayoff:
    """An intercept, covariates and interaction effects: a ``Payoff``.

    ``labels`` are the actions, staying out first. ``renamed`` gives the column from
    which a player reads a covariate, where that has another name.
    """

    covariates: dict[str, list[str]]
    shared: list[str]
    interaction: str
    interaction_by: str
    labels: tuple[object, ...]
    renamed: Mapping[tuple[str, str], str] = field(default_factory=dict)

    def __call__(self, player: str, actions: Profile, X: Mapping) -> dict:
        own = f"{actions[player]}:" if len(self.labels) > 2 else ""
        terms = {self.prefix(player, "intercept") + own + "intercept": 1.0}
        for term in self.covariates[player]:
            column = self.renamed.get((player, term), term)
            terms[self.prefix(player, term) + own + term] = X[column]
        return terms | self.interactions(player, actions)

    def interactions(self, player: str, actions: Profile) -> dict[str, float]:
        """Return the terms through which the rivals move the payoff of ``player``."""
        rivals = {name: action for name, action in actions.items() if name != player}
        stem = self.prefix(player, "interaction") + "interaction"
        terms: dict[str, float] = {}
        for label in self.labels[1:] if rivals else ():
            suffix = f":{label}" if len(self.labels) > 2 else ""
            present = {name: float(action == label) for name, action in rivals.items()}
            if self.interaction_by == "rival":
                terms |= {f"{stem}:{name}{suffix}": x for name, x in present.items()}
                continue
            count = np.array(sum(present.values()))
            by_count = rival_terms(self.interaction_by, count, n_steps=len(rivals))
            terms |= {stem + step + suffix: float(x) for step, x in by_count.items()}
        return terms

    def prefix(self, player: str, term: str) -> str:
        """Return what precedes ``term`` in the name of the player's parameter."""
        return "" if term in self.shared else f"{player}:"


@dataclass(frozen=True)
class Terms:
    """A ``payoff``, and the numeric ``columns`` that it reads, dummies among them.

    ``available`` names, among those, the column of each player that can be absent.
    """

    payoff: Payoff
    covariates: Covariates
    columns: list[str]
    available: Mapping[str, str] = field(default_factory=dict)

    def with_available(self, players: Iterable[str]) -> Self:
        """Add a column of 0 and 1 for each of ``players``."""
        available = {player: f"available[{player}]" for player in players}
        columns = [*self.columns, *available.values()]
        check_terms(columns)
        return replace(self, columns=columns, available=available)

    def absent(self, cells: pd.DataFrame, players: Sequence[str]) -> np.ndarray | None:
        """Mask who cannot enter, (n_cells, n_players); None if everyone always can."""
        absent = np.zeros((len(cells), len(players)), dtype=bool)
        for position, player in enumerate(players):
            if player in self.available:
                absent[:, position] = cells[self.available[player]] == 0
        return absent if absent.any() else None

    def representative(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Return enough of ``cells`` to show the parameters and the kind of game."""
        return cells.iloc[:1] if isinstance(self.payoff, StandardPayoff) else cells


def rival_terms(
    interaction_by: str, n_rivals: np.ndarray, n_steps: int
) -> dict[str, np.ndarray]:
    """Return what the interaction effects multiply, by the ending of their names."""
    if interaction_by == "count":
        return {"": n_rivals}
    if interaction_by == "log":  # of the number of entrants, the player among them
        return {"": np.log1p(n_rivals)}
    return {f":{step}": n_rivals >= step for step in range(1, n_steps + 1)}


def read_terms(
    table: Table,
    labels: np.ndarray,
    by_player: Mapping[str, Sequence[str]],
    settings: Settings,
    *,
    share_all: bool = False,
) -> Terms:
    """Return the user's own payoff, or else the standard one."""
    custom = settings.payoff
    interaction = settings.interaction
    interaction_by = settings.interaction_by
    check_option(interaction, "interaction", list(SIGNS))
    check_option(interaction_by, "interaction_by", ("count", "log", "step", "rival"))

    # Find the categories among the columns that some payoff uses.
    used = {name for names in by_player.values() for name in names}
    columns = [name for name in table.names if name in used]
    design = Covariates.fit(table, columns, also_numbers=custom is not None)
    for name in design.columns:
        if name not in design.levels:
            table.column(name)  # refuses dates, which cells would take as labels

    if custom is None:
        own = {player: design.terms(names) for player, names in by_player.items()}
        common = design.terms(_read_shared(settings.shared, table, design))
        if share_all:
            common = ["intercept", *design.terms(), "interaction"]
        named = {("", t) if t in common else (f"{p}:", t) for p in own for t in own[p]}
        check_terms(prefix + term for prefix, term in named)
        payoff = StandardPayoff(
            own, common, interaction, interaction_by, tuple(labels.tolist())
        )
        return Terms(payoff, design, design.terms())

    if not callable(custom):
        raise TypeError(f"payoff must be a function or None; got {custom!r}.")
    if settings.shared or (interaction, interaction_by) != ("negative", "count"):
        raise ValueError(
            "shared, interaction and interaction_by describe the standard payoff. "
            "With payoff=, share a coefficient by giving it one name, and set "
            "signs in param_bounds."
        )
    # A payoff function also sees numbered categories as they are.
    numbered = [name for name in design.levels if not table.is_text(name)]
    return Terms(custom, design, design.terms() + numbered)


def read_covariates(
    covariates: PlayerColumns,
    table: Table,
    players: Sequence[str],
    taken: Iterable[str | None] = (),
) -> dict[str, list[str]]:
    """Return each player's columns; by default, all but those ``taken`` by a role."""
    if covariates is None:
        return dict.fromkeys(players, table.others(taken))
    if not isinstance(covariates, Mapping):
        return dict.fromkeys(players, table.resolve(covariates, "covariates"))
    return columns_by_player(covariates, table, players)


def _read_shared(
    shared: Columns | None, table: Table, covariates: Covariates
) -> list[str]:
    """Return the terms whose coefficient all players share."""
    columns = covariates.columns
    built = {"intercept", "interaction", HETEROGENEITY}
    reserved = [name for name in columns if set(name.split(":")) & built]
    if reserved:
        raise ValueError(
            f"The column {reserved[0]!r} has the name of a term that the model adds "
            "itself. Rename it, or leave it out of covariates."
        )
    given = [shared] if isinstance(shared, str | int) else shared
    names = [
        term if isinstance(term, str) else table.resolve_one(term, "shared")
        for term in (() if given is None else given)
    ]
    known = dict.fromkeys([*columns, *covariates.terms(), "intercept", "interaction"])
    check_names(names, list(known), "shared", "in a payoff")
    return names
