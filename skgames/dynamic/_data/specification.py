"""The columns' roles and the model's settings, resolved against a table."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from ..._input import (
    Actions,
    Bins,
    Column,
    Columns,
    Table,
    as_vector,
    check_names,
    check_terms,
    columns_by_player,
)
from .._model.game import Game
from .._model.payoff import PayoffByPlayer, PayoffFunction, entry_payoff
from .grid import Grid
from .laws import as_key
from .own_states import GivenLaws, read_own_states
from .presence import Presence
from .state_space import StateSpace
from .transition import TransitionLike

ByPlayer: TypeAlias = Columns | Mapping[str, Column]
CovariatesLike: TypeAlias = Columns | Mapping[str, Columns] | None

DISCOUNT = "discount"  # the name of the parameter

_COMMON_TERMS = ("fixed_cost", "competition", "entry_cost", "switching_cost")


@dataclass(frozen=True)
class PayoffSettings:
    """The payoff function, each firm's columns, and the terms that all firms share."""

    function: PayoffFunction
    covariates: dict[str, list[str]]
    shared: frozenset[str]
    one_fixed_cost: bool
    misplaced: list[str]  # columns that look like one for each firm, but enter all

    @classmethod
    def read(
        cls,
        function: PayoffFunction | None,
        covariates: CovariatesLike,
        shared: Columns | None,
        symmetric: bool,
        table: Table,
        firms: Sequence[str],
        taken: Iterable[str | None] = (),
        on_request: Iterable[str] = (),
    ) -> "PayoffSettings":
        """Resolve the settings. The columns ``taken`` have other roles.

        Those ``on_request`` are states that enter the payoff only if they are listed.
        """
        if function is not None and not callable(function):
            raise TypeError(f"payoff must be a function or None; got {function!r}.")

        # Each firm's columns.
        on_request = set(on_request)
        taken = set(taken) - on_request
        common: list[str] = []
        if isinstance(covariates, Mapping):
            by_firm = columns_by_player(covariates, table, firms)
        else:
            given = (
                table.others(taken | on_request) if covariates is None else covariates
            )
            common = table.resolve(given, "covariates")
            by_firm = dict.fromkeys(firms, common)
        columns = list(dict.fromkeys(name for own in by_firm.values() for name in own))
        clash = [name for name in columns if name in taken]
        if clash:
            raise ValueError(
                f"covariates names {clash[0]!r}, which has another role. To use it as "
                "an exogenous variable too, copy it to a column of another name."
            )

        # The terms with one coefficient for all firms.
        shared = () if shared is None else shared
        names = [
            name if isinstance(name, str) else table.resolve_one(name, "shared")
            for name in ([shared] if isinstance(shared, str | int) else shared)
        ]
        check_names(names, [*columns, *_COMMON_TERMS], "shared", "in any payoff")
        if symmetric and any(set(own) != set(columns) for own in by_firm.values()):
            raise ValueError(
                "symmetric=True needs the same covariates for all players."
            )
        common = columns if symmetric else [*common, *names]
        one_fixed_cost = bool(symmetric) or "fixed_cost" in names
        by_default = function is None and covariates is None
        misplaced = _one_for_each(columns, firms) if by_default else []
        function = function or entry_payoff
        return cls(function, by_firm, frozenset(common), one_fixed_cost, misplaced)

    @property
    def columns(self) -> list[str]:
        """The exogenous variables."""
        return list(
            dict.fromkeys(name for own in self.covariates.values() for name in own)
        )

    def on(self, grid: Grid) -> PayoffByPlayer:
        """Return the payoff, with indicators in place of each column of labels."""
        terms = {name: list(grid.variables([name])) for name in self.columns}
        check_terms(term for of_column in terms.values() for term in of_column)
        return PayoffByPlayer(
            self.function,
            {
                firm: [t for name in own for t in terms[name]]
                for firm, own in self.covariates.items()
            },
            frozenset(t for name in self.shared for t in terms.get(name, [])),
            self.one_fixed_cost,
        )


@dataclass(frozen=True, eq=False)
class Specification:
    """The columns' roles and the model's settings.

    ``own_names`` holds the lagged actions if ``lagged``, and else the own states. If
    ``free_discount``, the search for the discount factor starts from ``discount``.
    """

    actions: Actions
    own_names: tuple[str, ...]
    lagged: bool
    market: str | None
    time: str | None
    cluster: str | None
    discount: float
    transition: TransitionLike | None
    own_laws: GivenLaws | None
    own_by: tuple[str, ...]
    presence: Presence | None
    reentry: bool
    horizon: float | None
    free_discount: bool
    conf_method: str
    payoff: PayoffSettings
    fixed_params: dict[str, float]
    link: str
    symmetric: bool
    n_types: int
    n_bins: Bins | Literal["auto"]
    n_nodes: int | None

    @property
    def state_columns(self) -> list[str]:
        """The exogenous variables, but for the date."""
        presence = [] if self.presence is None else self.presence.variables
        columns = dict.fromkeys([*self.payoff.columns, *self.own_by, *presence])
        return [name for name in columns if name != self.time]

    @property
    def clusters_by_market(self) -> bool:
        """Whether the user has declared the markets to be independent."""
        return self.cluster is not None and self.cluster == self.market

    def completed(self, table: Table) -> Table:
        """Return the table with what it may leave out for absent firms filled in."""
        return table if self.presence is None else self.presence.complete(table)

    def given_sizes(self, table: Table) -> list[int]:
        """Return how many values each own state has, if its transition is given."""
        if self.own_laws is None:
            return []
        key = as_key([table.labels(name)[0] for name in self.own_by])
        return [matrices.shape[-1] for matrices in self.own_laws.at([key])]

    def read_own(self, table: Table, sizes: Sequence[int] = ()) -> np.ndarray:
        """Return the firms' own states, (n_rows, n_firms), under any ``sizes``."""
        shape = (len(table), len(self.actions.players))
        own = np.zeros(shape, dtype=np.int16, order="F")
        for firm, name in enumerate(self.own_names):
            if self.lagged:
                own[:, firm] = self.actions.read(table, name)
            else:
                size = sizes[firm] if sizes else None
                own[:, firm] = read_own_states(table, name, size)
        return own

    def game(self, space: StateSpace, blocks: np.ndarray) -> Game:
        """Return the game, with the parameters in ``fixed_params`` held fixed."""
        game = space.game(self.payoff.on(space.grid), self.link, self.discount, blocks)
        discount = [DISCOUNT] if self.free_discount else []
        check_terms([*game.payoff.terms, *discount, *space.share_names])
        given = self.fixed_params
        terms = list(game.payoff.terms)
        values = as_vector(given, terms, "fixed_params", default=0.0)
        if len(given) == len(terms):
            raise ValueError("fixed_params leaves no payoff parameter to estimate.")
        fixed = np.where([term in given for term in terms], values, np.nan)
        return replace(
            game,
            payoff=replace(game.payoff, fixed=fixed),
            reentry=self.reentry,
            free_discount=self.free_discount,
        )


def read_own_names(
    given: ByPlayer | None, table: Table, players: tuple[str, ...], role: str
) -> tuple[str, ...]:
    """Return the column of each player's lagged action or own state, if any."""
    if given is None:
        return ()
    by_name = isinstance(given, Mapping)
    if isinstance(given, Mapping):
        if set(given) != set(players):
            raise ValueError(
                f"{role} has the keys {list(given)}, but the players, y's "
                f"columns, are {list(players)}."
            )
        given = [given[player] for player in players]
    names = table.resolve(given, role)
    if len(names) != len(players):
        raise ValueError(
            f"{role} names {len(names)} columns, but y has {len(players)} "
            "players. Name one for each, in the order of y's columns."
        )

    # Refuse a list whose names spell out the players in another order.
    spelt = [max((p for p in players if p in n), key=len, default="") for n in names]
    if not by_name and sorted(spelt) == sorted(players) and tuple(spelt) != players:
        raise ValueError(
            f"{role} is {names}, but y's columns are in the order "
            f"{list(players)}. Reorder it, or pass a dict from player to column."
        )
    return tuple(names)


def _one_for_each(columns: Sequence[str], firms: Sequence[str]) -> list[str]:
    """Find columns such as "w_A" and "w_B", which differ by the firms' names."""
    first = re.compile(rf"(?<![A-Z]){re.escape(firms[0])}(?![a-z])")
    for name in columns if len(firms) > 1 else ():
        for match in first.finditer(name):
            family = [name[: match.start()] + f + name[match.end() :] for f in firms]
            if set(family) <= set(columns):
                return family
    return []
