"""From ``X`` and ``y`` to a panel, and from a panel to a game and its sample."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._input import MAX_DISCRETE_LEVELS, Cells, Table, list_some, read_table
from ..._numerics.groups import varies_within
from .._model.game import Game
from .._model.states import States
from .._model.transition import Transition
from .grid import NO_CELLS, Axis, Coordinates, Grid
from .moves import ExogenousMoves, Frequencies
from .nodes import Resolution, continuous_columns, interpolation_grid
from .own_states import (
    estimate_own_transition,
    has_many_impossible,
    own_moves,
    runs_forward,
)
from .panel import Panel, time_order
from .sample import Sample
from .specification import Specification
from .state_space import StateSpace, make_states
from .transition import arrays_fit, read_transition

_DEFAULT_BINS = 5  # of a variable that n_bins leaves out, or an array does not match
_MANY_OUTSIDE = 0.05  # the share of the rows that a given transition's nodes may miss
_FAR_OUTSIDE = 0.5  # and by how much of their range
_NAME_TIME = (
    "Without time, a market's rows must be consecutive periods in order: name the "
    "column of dates in time."
)


class Problem(NamedTuple):
    """All that the estimators work on."""

    space: StateSpace
    game: Game
    sample: Sample


def read_panel(settings: Specification, table: Table, taken: np.ndarray) -> Panel:
    """Read the ids and the own states, and put the rows in order."""
    rows = np.arange(len(table))
    market = rows if settings.market is None else table.ids(settings.market)[0]
    cluster = market if settings.cluster is None else table.ids(settings.cluster)[0]
    own = settings.read_own(table, [len(m[0]) for m in settings.own_transitions])
    time = settings.time if settings.own_names and settings.market else None
    exogenous = table.with_frame(table.frame[settings.payoff.columns].copy())
    taken = taken.astype(own.dtype)
    order, linked = time_order(table, market, time)
    panel = Panel(exogenous, own, taken, market, cluster, order, linked)

    # Rows that do not follow each other are an error, if anything uses their order.
    contradiction = _contradiction(settings, panel)
    if contradiction:
        estimated = settings.transition is None and settings.payoff.columns
        if time or estimated or settings.n_types > 1:
            raise ValueError(contradiction)
        panel = replace(panel, linked=np.zeros_like(panel.linked))  # no order needed
    if settings.n_types > 1:
        split = cluster != cluster[panel.first][panel.spell]
        if split.any():
            raise ValueError(
                f"The markets of {table.rows(split)} lie in several clusters. With "
                "n_types above one, each market must lie in one."
            )
    return panel


def make_problem(
    settings: Specification, panel: Panel, coarse: bool = False
) -> Problem:
    """Lay out the states, and estimate their transitions unless they are given."""
    states, own = _read_states(settings, panel)
    resolution = Resolution(
        settings.n_nodes, states.size * settings.n_types, settings.n_types > 1, coarse
    )
    moves = None
    if settings.transition is not None:
        grid, rows, blocks = _given_grid(settings, panel.exogenous)
    else:
        grid, rows = _choose_grid(settings, panel, resolution)
    labels = tuple(settings.actions.labels.tolist())
    space = StateSpace(
        settings.actions.players,
        labels,
        settings.own_names,
        states,
        grid,
        settings.n_types,
    )
    if settings.transition is None:
        blocks = Transition.identity(len(grid)).blocks
        if states.dynamic and (grid.n_moving > 1 or grid.axes or grid.n_blocks > 1):
            _require_moves(
                settings, panel, f"the transition of {list(grid.names)}", "transition"
            )
            moves = ExogenousMoves(grid, rows, panel.earlier, panel.later)
            blocks = moves.estimate(np.ones(len(panel)))
    if settings.n_types > 1 and settings.market is None:
        raise ValueError(
            "Name the column of market ids in market: types are told apart by each "
            "market's repeated choices."
        )
    sample = replace(
        Sample.of(space, panel, grid.locate(rows)), moves=moves, own_moves=own
    )
    return Problem(space, settings.game(space, blocks), sample)


def _read_states(
    settings: Specification, panel: Panel
) -> tuple[States, tuple[Frequencies, ...]]:
    """Return the endogenous states, and the moves that estimated their transitions."""
    firms = settings.actions.players
    n_actions = len(settings.actions.labels)
    transitions = settings.own_transitions
    moves = ()
    if settings.own_names and not settings.lagged and not transitions:
        _require_moves(settings, panel, "the own states' transition", "own_transition")
        if settings.time is None and not runs_forward(panel, n_actions):
            raise ValueError(
                "The actions do not plainly move the own states from one row to the "
                f"next, so the rows may be out of order. {_NAME_TIME}"
            )
        by_firm = [_estimate_own(settings, panel, firm) for firm in range(len(firms))]
        transitions, moves = zip(*by_firm, strict=True)
    for firm, matrices in enumerate(transitions):
        barred = (matrices.sum(axis=2) == 0)[panel.taken[:, firm], panel.own[:, firm]]
        if barred.any():
            raise ValueError(
                f"In {panel.exogenous.rows(barred)}, {firms[firm]!r} takes an action "
                "whose row of own_transition is zero, which marks it as infeasible. "
                "Correct those rows or the matrices."
            )
    states = make_states(
        len(firms),
        n_actions,
        dynamic=bool(settings.own_names),
        symmetric=settings.symmetric,
        own_transitions=transitions,
    )
    return states, moves


def _estimate_own(
    settings: Specification, panel: Panel, firm: int
) -> tuple[np.ndarray, Frequencies]:
    own = panel.own[:, firm].astype(int)
    taken = panel.taken[:, firm]
    labels = settings.actions.labels
    size = own.max() + 1
    unseen = np.setdiff1d(range(len(labels)), taken[panel.earlier])
    if len(unseen):
        raise ValueError(
            f"No next period follows the action {list_some(labels[unseen])} of "
            f"{settings.actions.players[firm]!r}, so its effect on the own state "
            "cannot be estimated. Give own_transition."
        )
    moves = own_moves(own, taken, panel.earlier, panel.later, len(labels))
    infeasible = np.zeros((len(labels), size, size))
    return estimate_own_transition(moves, np.ones(len(own)), infeasible), moves


def _choose_grid(
    settings: Specification, panel: Panel, resolution: Resolution
) -> tuple[Grid, Coordinates]:
    """Return the exogenous states of a game whose transition is to be estimated."""
    table = panel.exogenous
    names = tuple(table.names)
    n_bins = None if settings.n_bins == "auto" else settings.n_bins
    cells, cell = Cells.fit(table, names, n_bins, default_bins=_DEFAULT_BINS)

    def is_permanent(codes: np.ndarray) -> bool:
        return bool(panel.linked.any()) and not varies_within(codes, panel.market)

    continuous = continuous_columns(cells, len(table), settings.n_nodes)
    if settings.own_names and settings.n_bins == "auto" and continuous:
        columns = zip(names, cells.codes[cell].T, strict=True)
        permanent = [name for name, codes in columns if is_permanent(codes)]
        return interpolation_grid(table, continuous, permanent, resolution)
    none = np.zeros_like(cell)
    values = np.empty((len(cell), 0))
    if not settings.own_names or is_permanent(cell):
        return Grid(names, permanent=cells), Coordinates(cell, none, values)
    return Grid(names, moving=cells), Coordinates(none, cell, values)


def _given_grid(
    settings: Specification, table: Table
) -> tuple[Grid, Coordinates, np.ndarray]:
    """Return the states of a given transition, the rows among them, and its blocks."""
    assert settings.transition is not None
    names = tuple(table.names)
    n_bins = settings.n_bins
    bins = None if n_bins == "auto" else n_bins
    in_data, cell = Cells.fit(table, names, bins, default_bins=_DEFAULT_BINS)
    if n_bins == "auto" and not arrays_fit(settings.transition, in_data):
        in_data, cell = Cells.fit(table, names, _DEFAULT_BINS)
    cells, matrix = read_transition(settings.transition, names, in_data)
    if cells is not in_data:
        cell = cells.assign(table)
    if (cell >= 0).all():
        rows = Coordinates(np.zeros_like(cell), cell, np.empty((len(cell), 0)))
        return Grid(names, moving=cells), rows, matrix[None]
    grid = _between_states(cells, in_data, proper=settings.n_types > 1)
    order = cells.assign(read_table(grid.cells.to_frame(), "transition"))
    new = cell < 0
    if n_bins == "auto" and (order >= 0).all():
        new = (grid.moving.assign(table) < 0) | _outside(grid, table)
    if new.any():
        raise ValueError(
            f"The exogenous state of {table.rows(new)} is not among those that "
            "the index of transition lists: "
            f"{list_some(cells.to_frame().to_dict('records'), limit=3)}. Add it there."
        )
    return grid, grid.coordinates(table)[0], matrix[np.ix_(order, order)][None]


def _outside(grid: Grid, table: Table) -> np.ndarray:
    """Mark the rows beyond the nodes, unless they are few and near."""
    marked = np.zeros(len(table), dtype=bool)
    for axis in grid.axes:
        excess = axis.excess(table.column(axis.name))
        marked |= excess > (0 if np.mean(excess > 0) > _MANY_OUTSIDE else _FAR_OUTSIDE)
    return marked


def _between_states(cells: Cells, in_data: Cells, proper: bool) -> Grid:
    """Take the given states as nodes, for the continuous variables of the data."""
    axes = []
    discrete = []
    for k, (given, seen) in enumerate(
        zip(cells.binnings, in_data.binnings, strict=True)
    ):
        continuous = seen.edges is not None or len(seen.levels) > MAX_DISCRETE_LEVELS
        if (
            continuous
            and not given.is_text
            and given.edges is None
            and len(given.levels) > 1
        ):
            axes.append(Axis(given.name, given.levels, cubic=not proper))
        else:
            discrete.append(k)
    binnings = tuple(cells.binnings[k] for k in discrete)
    moving = NO_CELLS
    if discrete:
        moving = Cells(binnings, np.unique(cells.codes[:, discrete], axis=0))
    names = tuple(binning.name for binning in cells.binnings)
    return Grid(names, moving=moving, moving_axes=tuple(axes))


def _require_moves(settings: Specification, panel: Panel, what: str, role: str) -> None:
    if settings.market is None:
        raise ValueError(
            f"Name the column of market ids in market: {what} is estimated from each "
            f"market's successive periods, unless {role} gives it."
        )
    if not panel.linked.any():
        raise ValueError(
            f"No market is seen in two periods in a row, so {what} cannot be "
            f"estimated. Give it in {role}."
        )


def _contradiction(settings: Specification, panel: Panel) -> str | None:
    """Say why the own states cannot follow from the rows before them, if so."""
    after = panel.later
    differs = panel.taken[panel.earlier] != panel.own[after]
    if settings.lagged and differs.any():
        firm = differs.any(axis=0).argmax()
        rows = np.isin(np.arange(len(panel)), after[differs[:, firm]])
        remedy = "Correct the lags, or build them with lagged_panel."
        return (
            f"In {panel.exogenous.rows(rows)}, {settings.own_names[firm]!r} is not the "
            f"action of {settings.actions.players[firm]!r} in the market's previous "
            f"row. {_NAME_TIME if settings.time is None else remedy}"
        )
    for firm, matrices in enumerate(() if settings.time else settings.own_transitions):
        # Matrices in the wrong order, or transposed, get a warning of their own.
        readings = (matrices, matrices[::-1], matrices.mT)
        if all(has_many_impossible(m, panel, firm) for m in readings):
            return (
                f"own_transition cannot move {settings.own_names[firm]!r} as it moves "
                f"from row to row. {_NAME_TIME}"
            )
    return None
