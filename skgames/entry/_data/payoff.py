"""The terms of the players' payoffs, from the settings that describe them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import pandas as pd
from numpy.typing import ArrayLike

from ..._input import (
    Actions,
    Columns,
    Covariates,
    Table,
    check_names,
    check_option,
    check_terms,
    columns_by_player,
)

Profile = dict[str, object]  # each player's action
Payoff = Callable[[str, Profile, pd.DataFrame], Mapping[str, ArrayLike]]
PlayerColumns = Columns | Mapping[str, Columns] | None

HETEROGENEITY = "heterogeneity"


@dataclass(frozen=True)
class StandardPayoff:
    """An intercept, covariates and interaction effects: a ``Payoff``.

    ``labels`` are the actions, staying out first.
    """

    covariates: dict[str, list[str]]
    shared: list[str]
    interaction: str
    interaction_by: str
    labels: tuple[object, ...]

    def __call__(self, player: str, actions: Profile, X: Mapping) -> dict:
        own = f"{actions[player]}:" if len(self.labels) > 2 else ""
        terms = {self._prefix(player, "intercept") + own + "intercept": 1.0}
        for column in self.covariates[player]:
            terms[self._prefix(player, column) + own + column] = X[column]
        return terms | self.interactions(player, actions)

    def interactions(self, player: str, actions: Profile) -> dict[str, float]:
        """Return the terms through which the rivals move the payoff of ``player``."""
        rivals = {name: action for name, action in actions.items() if name != player}
        stem = self._prefix(player, "interaction") + "interaction"
        terms = {}
        for label in self.labels[1:] if rivals else ():
            suffix = f":{label}" if len(self.labels) > 2 else ""
            present = {name: float(action == label) for name, action in rivals.items()}
            count = sum(present.values())
            if self.interaction_by == "count":
                terms[stem + suffix] = count
            elif self.interaction_by == "rival":
                terms |= {f"{stem}:{name}{suffix}": x for name, x in present.items()}
            else:
                steps = range(1, len(rivals) + 1)
                terms |= {f"{stem}:{k}{suffix}": float(count >= k) for k in steps}
        return terms

    def _prefix(self, player: str, term: str) -> str:
        return "" if term in self.shared else f"{player}:"


@dataclass(frozen=True)
class Terms:
    """A ``payoff``, and the numeric ``columns`` that it reads, dummies among them."""

    payoff: Payoff
    covariates: Covariates
    columns: list[str]

    def representative(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Return enough of ``cells`` to show the parameters and the kind of game."""
        return cells.iloc[:1] if isinstance(self.payoff, StandardPayoff) else cells


def read_terms(
    table: Table,
    actions: Actions,
    *,
    custom: Payoff | None,
    covariates: PlayerColumns,
    shared: Columns | None,
    interaction: str,
    interaction_by: str,
) -> Terms:
    """Return the user's own payoff, or else the standard one."""
    check_option(interaction, "interaction", ("negative", "positive"))
    check_option(interaction_by, "interaction_by", ("count", "step", "rival"))
    by_player = read_covariates(covariates, table, actions.players)

    # Find the categories among the columns that some payoff uses.
    used = {name for names in by_player.values() for name in names}
    columns = [name for name in table.names if name in used]
    design = Covariates.fit(table, columns, also_numbers=custom is not None)
    for name in design.columns:
        if name not in design.levels:
            table.column(name)  # refuses dates, which cells would take as labels

    if custom is None:
        own = {player: design.terms(names) for player, names in by_player.items()}
        common = design.terms(_read_shared(shared, table, design))
        named = {("", t) if t in common else (f"{p}:", t) for p in own for t in own[p]}
        check_terms(prefix + term for prefix, term in named)
        labels = tuple(actions.labels.tolist())
        payoff = StandardPayoff(own, common, interaction, interaction_by, labels)
        return Terms(payoff, design, design.terms())

    if not callable(custom):
        raise TypeError(f"payoff must be a function or None; got {custom!r}.")
    if shared or (interaction, interaction_by) != ("negative", "count"):
        raise ValueError(
            "shared, interaction and interaction_by describe the standard payoff. "
            "With payoff=, share a coefficient by giving it one name, and set "
            "signs in param_bounds."
        )
    # A payoff function also sees numbered categories as they are.
    numbered = [name for name in design.levels if not table.is_text(name)]
    return Terms(custom, design, design.terms() + numbered)


def read_covariates(
    covariates: PlayerColumns, table: Table, players: Sequence[str]
) -> dict[str, list[str]]:
    """Return each player's columns from the setting ``covariates``."""
    if covariates is None:
        return dict.fromkeys(players, table.others())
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
