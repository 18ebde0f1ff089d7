"""The states of a game, by name, and the evaluation of a function of them at rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._input import check_size, list_some
from ..._numerics.shocks import LINKS, complete
from .._model.exchangeable import ExchangeableFirms
from .._model.game import Game
from .._model.payoff import PayoffFunction
from .._model.payoff_tables import Terms, evaluate_terms, tabulate
from .._model.states import DistinctFirms, OwnStates, States
from .._model.transition import Transition
from .grid import Grid, Location
from .laws import Key, laws_on
from .presence import Presence

# A larger game is refused, for want of time or memory. They change no estimate.
MAX_PROFILES = 2**13
MAX_EXOGENOUS = 1000  # these two within a block
MAX_STATES = 50_000
MAX_ALL_STATES = 1_000_000
MAX_TRANSITION_ENTRIES = 25_000_000

FEWER_STATES = (
    "Lower n_nodes or n_bins, or name fewer exogenous variables in covariates: by "
    "default every column of X that no argument names is one."
)
_SYMMETRIC = "If the firms are alike, symmetric=True takes a hundred or more."


def make_states(
    n_firms: int,
    n_actions: int,
    *,
    dynamic: bool,
    symmetric: bool,
    own_transitions: tuple[np.ndarray, ...] = (),
) -> States:
    """Return the endogenous states that the settings describe."""
    if symmetric and (own_transitions or n_actions > 2):
        raise ValueError(
            "symmetric=True needs two actions and no own states. To give distinct "
            "players the same payoff, use shared=['fixed_cost'] or a payoff function."
        )
    if symmetric:
        return ExchangeableFirms(n_firms, n_actions, dynamic)
    remedy = f"{_SYMMETRIC} Otherwise model fewer players, by grouping the small ones."
    check_size(n_actions**n_firms, MAX_PROFILES, "action profiles", remedy)
    if own_transitions:
        return OwnStates(n_firms, n_actions, dynamic, own_transitions)
    return DistinctFirms(n_firms, n_actions, dynamic)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """What the codes of firms, actions and states stand for.

    ``own_names`` has the column of each firm's lagged action or own state, and is empty
    in a static game. The *observed* states leave out the type. ``own_by`` names the
    variables on which the own states' transitions depend.
    """

    firms: tuple[str, ...]
    labels: tuple[object, ...]
    own_names: tuple[str, ...]
    states: States
    grid: Grid
    n_types: int
    presence: Presence | None = None
    own_by: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.states.dynamic:
            return
        n_moving = self.grid.n_moving
        size = self.states.size
        n_exogenous = len(self.grid) * self.n_types
        remedy = FEWER_STATES
        if not self.states.lagged:
            remedy = f"Cut the own states into wider classes. {remedy}"
        elif self.states.local:
            remedy = f"{_SYMMETRIC} {remedy}"
        if self.grid.calendar is not None:
            remedy = f"Each period up to horizon has states of its own. {remedy}"
        check_size(n_moving, MAX_EXOGENOUS, "exogenous states", FEWER_STATES)
        check_size(n_moving * size, MAX_STATES, "states", remedy)
        check_size(n_exogenous * size, MAX_ALL_STATES, "states in all blocks", remedy)
        entries = n_exogenous * max(n_moving, 1 if self.states.local else size**2)
        check_size(entries, MAX_TRANSITION_ENTRIES, "transition entries", FEWER_STATES)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of players, observed states and actions."""
        n_states = len(self.grid) * self.states.size
        return self.states.n_players, n_states, len(self.labels)

    @property
    def players(self) -> tuple[str, ...]:
        """The names of the firms, or one name for all if they are exchangeable."""
        return self.firms if self.states.n_players == len(self.firms) else ("firm",)

    @property
    def is_fine(self) -> bool:
        """Whether there are nodes, dates or own states, many of them seldom seen."""
        has_own_states = self.states.dynamic and not self.states.lagged
        return bool(self.grid.axes) or self.grid.calendar is not None or has_own_states

    @property
    def share_names(self) -> list[str]:
        """The names of the shares of all market types but the first."""
        return [f"type{kind}:share" for kind in range(1, self.n_types)]

    @cached_property
    def laws(self) -> tuple[list[Key], np.ndarray]:
        """The values of ``own_by``, and which applies in each exogenous state."""
        return laws_on(self.grid, self.own_by)

    def on_grid(self, own_transitions: tuple[np.ndarray, ...]) -> "StateSpace":
        """Tell the endogenous states who is present, and how own states move.

        ``own_transitions`` has each firm's matrices for each of the ``laws``.
        """
        states = self.states
        if self.presence is not None:
            present = self.presence.in_states(self.grid.variables())
            states = replace(states, present=np.tile(present, self.n_types))
        if isinstance(states, OwnStates):
            _, law = self.laws
            law = np.tile(law, self.n_types)
            states = replace(states, transitions=own_transitions, law=law)
        return replace(self, states=states)

    def terms(
        self, payoff: PayoffFunction, variables: dict[str, np.ndarray], n_points: int
    ) -> list[Terms]:
        """Evaluate the payoff at some exogenous points, for each type in turn."""
        state = {name: np.tile(x, self.n_types) for name, x in variables.items()}
        types = np.arange(self.n_types).repeat(n_points)
        return evaluate_terms(
            payoff, self.states, self.firms, self.labels, state, types
        )

    def game(
        self, payoff: PayoffFunction, link: str, discount: float, blocks: np.ndarray
    ) -> Game:
        """Tabulate the payoff on these states. ``blocks`` is their transition."""
        if link == "probit" and len(self.labels) > 2:
            raise ValueError("link='probit' needs two actions. Use link='logit'.")
        terms = self.terms(payoff, self.grid.variables(), len(self.grid))
        tables = tabulate(terms, self.states, self.n_types * len(self.grid))
        transition = Transition.repeated(blocks, self.n_types, self.grid.n_periods)
        return Game(
            tables, LINKS[link], discount, self.states, transition, self.n_types
        )

    def evaluate(
        self, values: np.ndarray, location: Location, own: np.ndarray
    ) -> np.ndarray:
        """Interpolate (n_players, n_states, ...) for each firm, type and row.

        The result has shape (n_firms, n_types, n_rows, ...).
        """
        flat = values.reshape(len(values), self.n_types, -1, prod(values.shape[2:]))
        player = (np.arange(len(self.firms)) % len(values))[:, None, None]
        kind = np.arange(self.n_types)[:, None]
        state = self.states.number(own).T[:, None]
        at_rows = sum(
            weight[:, None] * flat[player, kind, node * self.states.size + state]
            for node, weight in zip(location.nodes.T, location.weights.T, strict=True)
        )
        return np.reshape(
            at_rows, (len(self.firms), self.n_types, -1, *values.shape[2:])
        )

    def distribution(self, location: Location, own: np.ndarray) -> np.ndarray:
        """Return the distribution of a player's observed state over some rows."""
        state = self.states.number(own)
        share = self.states.viewpoints(own, location.nearest)
        mass = np.zeros(self.shape[1])
        for node, weight in zip(location.nodes.T, location.weights.T, strict=True):
            states = node[:, None] * self.states.size + state
            weights = weight[:, None] * share
            mass += np.bincount(states.ravel(), weights.ravel(), len(mass))
        return mass / len(own)

    def own_columns(self, own: np.ndarray) -> dict[str, np.ndarray]:
        """Return own states, (n_firms, n_rows), as the user's columns."""
        values = np.asarray(self.labels)[own] if self.states.lagged else own
        return dict(zip(self.own_names, values, strict=False))

    def index(self) -> pd.Index:
        """Label every state, with its market type if there are several."""
        n_exogenous = len(self.grid) * self.n_types
        size = self.states.size
        cell = np.arange(n_exogenous).repeat(size)
        frame = self.grid.cells.to_frame().iloc[cell % len(self.grid)]
        frame = frame.reset_index(drop=True)
        digits = np.tile(self.states.digits, n_exogenous)
        if self.n_types > 1:
            frame.insert(0, "market_type", cell // len(self.grid))
        if self.states.local:
            frame = frame.assign(**self.own_columns(digits))
        else:
            frame["lagged_action"] = np.asarray(self.labels)[digits[0]]
            frame["lagged_rivals"] = digits[1]
        return pd.MultiIndex.from_frame(frame) if frame.shape[1] else frame.index

    def label(self, probabilities: np.ndarray) -> pd.DataFrame:
        """Return probabilities as a table: of being active, or else of each action."""
        players = self.players
        if len(self.labels) == 2:
            values = probabilities[..., 1].T
            columns = pd.Index(players)
        else:
            values = probabilities.swapaxes(0, 1).reshape(probabilities.shape[1], -1)
            columns = pd.MultiIndex.from_product([players, self.labels])
        return pd.DataFrame(values, self.index(), columns, copy=True)

    def unlabel(self, given: ArrayLike, name: str) -> np.ndarray:
        """Undo ``label``, for a user's table or array."""
        n_players, n_states, n_actions = self.shape
        like = self.label(np.zeros((n_players, self.n_types * n_states, n_actions)))
        if isinstance(given, pd.DataFrame):
            rows = like.index if isinstance(given.index, pd.MultiIndex) else given.index
            given = given.reindex(index=rows, columns=like.columns)
        values = np.asarray(given, dtype=float)
        valid = values.shape == like.shape and ((values >= 0) & (values <= 1)).all()
        if valid and n_actions > 2:
            valid = np.allclose(values.reshape(-1, n_actions).sum(axis=1), 1, atol=1e-3)
        if not valid:
            raise ValueError(
                f"{name} must hold probabilities of shape {like.shape}, laid out as "
                f"Equilibrium.probabilities is: states by {like.index.names}, and the "
                f"columns {list_some(like.columns)}."
            )
        by_player = values.reshape(len(like), n_players, -1).swapaxes(0, 1)
        return complete(by_player[..., 1 - n_actions :])
