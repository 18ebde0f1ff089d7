"""Panels drawn from an equilibrium."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._input import check_terms
from ..._numerics.tolerances import TINY
from .._data.counts import choose_slots
from .._data.grid import Coordinates
from .._data.moves import ExogenousMoves
from .._data.state_space import StateSpace
from .._model.game import Game
from .._model.states import draw

_MAX_REWEIGHTING = 20.0  # of a row of the sample, towards the long run


class Markets(NamedTuple):
    """The state of some markets in one period."""

    kind: np.ndarray  # (n_markets,)
    exogenous: Coordinates
    own: np.ndarray  # (n_markets, n_firms)


def draw_start(
    space: StateSpace,
    ergodic: np.ndarray,
    weights: np.ndarray,
    moves: ExogenousMoves | None,
    n_markets: int,
    rng: np.random.Generator,
) -> Markets:
    """Draw markets from the long run.

    With ``moves``, exogenous states are rows of the sample, whose distribution over the
    nodes is ``weights``, reweighted to the long run's.
    """
    grid = space.grid
    states = space.states
    by_node = ergodic.reshape(space.n_types, len(grid), states.size)
    if moves is None:
        drawn = rng.choice(len(ergodic), n_markets, p=ergodic)
        kind, node, state = np.unravel_index(drawn, by_node.shape)
        exogenous = grid.node_coordinates().take(node)
    else:
        # Draw a row of the sample, and then a type and a state given its node.
        nearest = grid.locate(moves.rows).nearest
        ratio = by_node.sum(axis=(0, 2)) / np.maximum(weights, TINY)
        chance = np.minimum(ratio, _MAX_REWEIGHTING)[nearest]
        rows = rng.choice(len(nearest), n_markets, p=chance / chance.sum())
        given = by_node[:, nearest[rows]].swapaxes(0, 1).reshape(n_markets, -1)
        drawn = draw(given / given.sum(axis=1, keepdims=True), rng)
        kind, state = np.divmod(drawn, states.size)
        exogenous = moves.rows.take(rows)
    own = np.column_stack(states.by_firm(list(states.digits[:, state])))
    if states.n_players < states.n_firms:
        own = _shuffled(space, exogenous, own, rng)
    return Markets(kind, exogenous, own)


def _shuffled(
    space: StateSpace, exogenous: Coordinates, own: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Choose at random which of the exchangeable firms present are the incumbents."""
    if space.states.present is None:
        return rng.permuted(own, axis=1)
    present = space.states.present[:, space.grid.locate(exogenous).nearest].T
    return 1 * choose_slots(present, own.sum(axis=1), rng)


def simulate(
    space: StateSpace,
    game: Game,
    index: np.ndarray,
    moves: ExogenousMoves | None,
    start: Markets,
    n_periods: int,
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run markets for some periods. Return ``X`` and ``y``, sorted by market."""
    grid = space.grid
    kind, exogenous, own = start
    markets = np.arange(len(kind))
    nodes = grid.node_coordinates()
    columns = []
    actions = []
    for _ in range(n_periods):
        # The firms choose.
        location = grid.locate(exogenous)
        at_markets = space.evaluate(index, location, own)[:, kind, markets]
        actions.append(draw(game.shocks.probabilities(at_markets), rng).T)
        variables = grid.columns(exogenous)
        if space.presence is not None:
            actions[-1] *= space.presence.in_states(variables).T
            variables = space.presence.as_columns(variables)
        columns.append(variables | space.own_columns(own.T))

        # The state moves on.
        period = exogenous.period
        if moves is not None and grid.n_moving > 1:
            exogenous = moves.draw_next(exogenous, rng)
        elif game.dynamic and moves is None:
            block, node = np.divmod(location.nearest, grid.n_moving)
            node = draw(game.transition.blocks[block, node], rng)
            exogenous = nodes.take(block * grid.n_moving + node)
        if grid.calendar is not None:
            assert period is not None
            exogenous = exogenous._replace(period=period + 1)
        own = game.states.draw_next(location.nearest, own, actions[-1], rng)

    X = {
        "market": markets.repeat(n_periods),
        "period": np.tile(range(n_periods), len(kind)),
    }
    if grid.calendar is not None:  # its column of dates may be called "period" too
        X.pop(grid.calendar.name, None)
    check_terms([*X, *columns[0]])
    X |= {
        name: np.column_stack([c[name] for c in columns]).ravel() for name in columns[0]
    }
    taken = np.stack(actions, axis=1).reshape(-1, len(space.firms))
    y = pd.DataFrame(np.asarray(space.labels)[taken], columns=space.firms)
    return pd.DataFrame(X), y
