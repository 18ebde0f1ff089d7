"""Which exogenous variables are interpolated, and on which nodes."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from ..._input import MAX_DISCRETE_LEVELS, Cells, Table
from .grid import Axis, Coordinates, Grid
from .state_space import MAX_ALL_STATES, MAX_EXOGENOUS, MAX_STATES

# All of these change the estimates, by the error of interpolation, which a fit reports.
# Nodes on each of one, two, ... axes at 10,000 rows. Their number grows with the eighth
# root of the rows, and the error falls with its third or fourth power.
_NODES = (16, 10, 7, 6, 5, 4)
_FEWEST_NODES = 3  # so that the error can be measured on two
_QUICK_STATES = 25_000  # past these, up to half of the nodes are given up
_MAX_CUBIC_AXES = 3  # a row has four weights on each
_MAX_PERMANENT_AXES = 3  # with more, each distinct market is solved exactly
_ROWS_FOR_OWN_MOVES = 300  # that a permanent cell needs for a transition of its own
_DENSITY_POWER = 0.4  # 0 would space the nodes evenly, and 1 at quantiles


class Resolution(NamedTuple):
    """What decides the number of nodes.

    ``proper`` asks for linear interpolation, whose weights are probabilities.
    ``coarse`` asks for two thirds of the intervals, to measure the error by.
    """

    n_nodes: int | None
    n_endogenous: int
    proper: bool
    coarse: bool = False
    n_periods: int = 1


class _Sizes(NamedTuple):
    """The numbers of cells and of axes in a grid."""

    permanent_cells: int
    permanent_axes: int
    moving_cells: int
    moving_axes: int


class _Plan(NamedTuple):
    """One way to treat the permanent variables."""

    n_states: int
    n_nodes: int
    axes: list[str]
    cells: Cells
    cell: np.ndarray  # (n_rows,)


def continuous_columns(cells: Cells, n_rows: int, n_nodes: int | None) -> list[str]:
    """Name the variables that have more values than they would have nodes."""
    many = [
        binning
        for binning in cells.binnings
        if not binning.is_text and len(binning.levels) > MAX_DISCRETE_LEVELS
    ]
    count = n_nodes or _usual_nodes(len(many), n_rows)
    return [binning.name for binning in many if len(binning.levels) > count]


def interpolation_grid(
    table: Table,
    continuous: Sequence[str],
    permanent: Sequence[str],
    resolution: Resolution,
    pooled: Sequence[str] = (),
) -> tuple[Grid, Coordinates]:
    """Return a grid for the columns of ``table``, and its rows' coordinates.

    Permanent continuous variables get nodes too, unless it takes fewer states to solve
    the game at each of their values, which is exact. The ``pooled`` variables are
    permanent too, and never get a transition for each of their values.
    """
    others = table.with_frame(table.frame.drop(columns=list(pooled)))
    if _moves_by_cell(others, continuous, permanent, resolution):
        permanent = [name for name in permanent if name in continuous]
    permanent = [*permanent, *pooled]
    moving = [name for name in table.names if name not in permanent]
    moving_axes = [name for name in moving if name in continuous]
    cells, cell = Cells.fit(table, [n for n in moving if n not in continuous], None)

    def plan(axes: list[str]) -> _Plan:
        blocks, block = Cells.fit(table, [n for n in permanent if n not in axes], None)
        sizes = _Sizes(len(blocks), len(axes), len(cells), len(moving_axes))
        n_states, n_nodes = _count_nodes(sizes, len(table), resolution)
        return _Plan(n_states, n_nodes, axes, blocks, block)

    # Solve at each value of the permanent variables, or on nodes if that is smaller.
    plans = [plan([])]
    permanent_axes = [name for name in permanent if name in continuous]
    if 0 < len(permanent_axes) <= _MAX_PERMANENT_AXES:
        plans.append(plan(permanent_axes))
    best = min(plans, key=lambda each: each.n_states)
    count = best.n_nodes
    if resolution.coarse:
        count = round(2 * (count - 1) / 3) + 1

    def axis(name: str, n_axes: int) -> Axis:
        cubic = n_axes <= _MAX_CUBIC_AXES and not resolution.proper
        return Axis(name, place_nodes(table.column(name), count), cubic)

    n_axes = len(best.axes) + len(moving_axes)
    grid = Grid(
        tuple(table.names),
        permanent=best.cells,
        permanent_axes=tuple(axis(name, n_axes) for name in best.axes),
        moving=cells,
        moving_axes=tuple(axis(name, len(moving_axes)) for name in moving_axes),
    )
    values = np.reshape([table.column(a.name) for a in grid.axes], (-1, len(table))).T
    return grid, Coordinates(best.cell, cell, values)


def place_nodes(values: np.ndarray, count: int) -> np.ndarray:
    """Space nodes from the least value to the greatest, closer where values are."""
    # Shares that thin out in the tails, where the density changes most.
    shares = (1 - np.cos(np.linspace(0, np.pi, 101))) / 2
    quantiles = np.quantile(values, shares)

    # Space the nodes evenly in the integral of a power of the density.
    widths = np.diff(quantiles)
    masses = np.diff(shares)
    measure = widths ** (1 - _DENSITY_POWER) * masses**_DENSITY_POWER
    position = np.append(0.0, measure.cumsum())
    return np.interp(np.linspace(0, position[-1], count), position, quantiles)


def _moves_by_cell(
    table: Table,
    continuous: Sequence[str],
    permanent: Sequence[str],
    resolution: Resolution,
) -> bool:
    """Tell whether each cell of the discrete permanent variables gets its own moves.

    They then count as moving variables, which happen to stay.
    """
    if set(permanent) <= set(continuous) or len(permanent) == len(table.names):
        return False
    discrete = [name for name in table.names if name not in continuous]
    groups = Cells.fit(table, [name for name in discrete if name in permanent], None)[1]
    count = resolution.n_nodes or _usual_nodes(len(continuous), len(table))
    n_axes = len(set(continuous) - set(permanent))
    n_moving = len(Cells.fit(table, discrete, None)[0]) * count**n_axes
    enough = np.bincount(groups).min() >= _ROWS_FOR_OWN_MOVES
    return bool(enough and n_moving <= MAX_EXOGENOUS / 2)


def _usual_nodes(n_axes: int, n_rows: int) -> int:
    growth = np.clip((n_rows / 10_000) ** (1 / 8), 0.8, 1.5)
    return round(_NODES[min(max(n_axes, 1), len(_NODES)) - 1] * growth)


def _count_nodes(sizes: _Sizes, n_rows: int, resolution: Resolution) -> tuple[int, int]:
    """Return the numbers of states and of nodes on each axis."""
    usual = _usual_nodes(sizes.permanent_axes + sizes.moving_axes, n_rows)
    given = resolution.n_nodes
    candidates = [given] if given else range(usual, _FEWEST_NODES - 1, -1)

    # Give up nodes until the game is allowed, and is quick or has lost half of them.
    for count in candidates:
        n_moving = sizes.moving_cells * count**sizes.moving_axes
        per_block = n_moving * resolution.n_endogenous
        n_states = sizes.permanent_cells * count**sizes.permanent_axes * per_block
        allowed = n_moving <= MAX_EXOGENOUS and per_block <= MAX_STATES
        allowed = allowed and n_states * resolution.n_periods <= MAX_ALL_STATES
        is_halved = count <= max(ceil(usual / 2), 4)
        if allowed and (n_states <= _QUICK_STATES or is_halved):
            break
    return n_states, count
