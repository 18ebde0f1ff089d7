"""A change in a game's discount factor or transitions, and the games on the way."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._input import list_some
from .._data.grid import NO_CELLS, Grid
from .._data.own_states import GivenLaws, OwnTransition
from .._data.settings import check_discount
from .._data.state_space import StateSpace
from .._data.transition import TransitionLike, read_transition
from .._model.game import Game
from .._model.states import OwnStates


def changed_game(
    space: StateSpace,
    game: Game,
    discount: float | None,
    transition: TransitionLike | None,
    own_transition: OwnTransition | None,
) -> Game:
    """Return the game with whichever of these are given in place of its own."""
    if discount is not None:
        if not game.dynamic:
            raise ValueError("A static game has no discount factor to change.")
        check_discount(discount, game.has_last_period)
        game = replace(game, discount=float(discount))
    if transition is not None:
        if not (game.dynamic and space.grid.names):
            raise ValueError("This game has no exogenous state for transition to move.")
        game = game.with_transition(_read_blocks(space.grid.timeless, transition))
    if own_transition is not None:
        game = replace(game, states=_with_own_transition(space, game, own_transition))
    return game


def between(first: Game, second: Game, share: float) -> Game:
    """Return the game whose dynamics lie a share of the way from one to the other."""

    def mix(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return start + share * (end - start)

    states = first.states
    if isinstance(states, OwnStates) and second.states is not states:
        assert isinstance(second.states, OwnStates)
        matrices = map(mix, states.transitions, second.states.transitions)
        states = replace(states, transitions=tuple(matrices))
    blocks = mix(first.transition.blocks, second.transition.blocks)
    return replace(
        first,
        discount=first.discount + share * (second.discount - first.discount),
        transition=replace(first.transition, blocks=blocks),
        states=states,
    )


def _read_blocks(grid: Grid, given: TransitionLike) -> np.ndarray:
    """Read a transition of the moving variables alone, or of all the variables."""
    if isinstance(given, Mapping):
        is_whole = len(given) > len(grid.moving_names)
    else:
        is_whole = len(np.atleast_1d(given)) == len(grid)
    listed = grid
    if not is_whole:
        names = tuple(name for name in grid.names if name in grid.moving_names)
        listed = replace(grid, names=names, permanent=NO_CELLS, permanent_axes=())

    # Put the user's states in the order of the game's.
    cells, matrix = read_transition(given, listed.names, listed.cells)
    ours = listed.cells.to_frame()
    theirs = pd.MultiIndex.from_frame(cells.to_frame()[ours.columns])
    order = theirs.get_indexer(pd.MultiIndex.from_frame(ours))
    if (order < 0).any() or len(order) != len(matrix):
        raise ValueError(
            "A new transition must list the states of the game, as transition_ does: "
            f"{list_some(ours.to_dict('records'), limit=3)}."
        )
    matrix = matrix[np.ix_(order, order)]
    if not is_whole:
        return np.tile(matrix, (grid.n_blocks, 1, 1))

    block = np.arange(grid.n_blocks)
    shape = (grid.n_blocks, grid.n_moving)
    blocks = matrix.reshape(*shape, *shape)[block, :, block]
    if not np.allclose(blocks.sum(axis=2), 1.0):
        raise ValueError(
            "A new transition cannot move a variable that is permanent in the fitted "
            "game. Fit with a transition that lists it, or use solve_equilibrium."
        )
    return blocks


def _with_own_transition(
    space: StateSpace, game: Game, given: OwnTransition
) -> OwnStates:
    states = game.states
    if not isinstance(states, OwnStates):
        raise ValueError("This game has no own states for own_transition to move.")
    keys, _ = space.laws
    laws = GivenLaws.read(given, space.firms, len(space.labels), space.own_by)
    transitions = laws.at(keys)
    for old, new in zip(states.transitions, transitions, strict=True):
        if old.shape != new.shape or (old.any(axis=3) != new.any(axis=3)).any():
            raise ValueError(
                f"A new own_transition must cover the same {old.shape[-1]} own states "
                "as own_transition_, and have its rows of zeros. To allow or forbid an "
                "action, use solve_equilibrium."
            )
    return replace(states, transitions=transitions)
