"""The exogenous states: cells of discrete variables times nodes of continuous ones.

A function of a continuous variable is stored at its nodes. Between them it is the cubic
Hermite interpolant whose slope at a node is that of the chord between its neighbours
(Catmull-Rom), which is exact for a linear function and has bounded weights however
uneven the nodes are. Beyond the last node it is linear.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from ..._input import Binning, Cells, Table, list_some
from .calendar import Calendar

NO_CELLS = Cells((), np.zeros((1, 0), dtype=int))


class Coordinates(NamedTuple):
    """The exogenous state of some rows, before interpolation."""

    permanent: np.ndarray  # (n_rows,), the cell
    moving: np.ndarray  # (n_rows,), the cell
    values: np.ndarray  # (n_rows, n_axes)
    period: np.ndarray | None = None  # (n_rows,), in a game with a last period

    def take(self, rows: np.ndarray) -> "Coordinates":
        """Select rows."""
        period = None if self.period is None else self.period[rows]
        return Coordinates(
            self.permanent[rows], self.moving[rows], self.values[rows], period
        )


class Location(NamedTuple):
    """Each row as a weighted sum of exogenous states, and the nearest of them."""

    nodes: np.ndarray  # (n_rows, width)
    weights: np.ndarray  # (n_rows, width)
    nearest: np.ndarray  # (n_rows,)

    @classmethod
    def exact(cls, state: np.ndarray) -> Self:
        """Return rows that sit on their states."""
        return cls(state[:, None], np.ones((len(state), 1)), state)

    def take(self, rows: np.ndarray) -> "Location":
        """Select rows."""
        return Location(*(part[rows] for part in self))

    def times(self, other: "Location", size: int) -> "Location":
        """Append a digit, of ``size`` values, to the states."""
        nodes = self.nodes[:, :, None] * size + other.nodes[:, None]
        weights = self.weights[:, :, None] * other.weights[:, None]
        shape = (len(nodes), nodes.shape[1] * nodes.shape[2])
        nearest = self.nearest * size + other.nearest
        return Location(nodes.reshape(shape), weights.reshape(shape), nearest)


@dataclass(frozen=True, eq=False)
class Axis:
    """The nodes of a continuous variable."""

    name: str
    nodes: np.ndarray
    cubic: bool

    def __len__(self) -> int:
        return len(self.nodes)

    def excess(self, values: np.ndarray) -> np.ndarray:
        """Return how far values lie beyond the nodes, as a share of their range."""
        low, high = self.nodes[[0, -1]]
        return np.maximum(low - values, values - high) / (high - low)

    def locate(self, values: np.ndarray) -> Location:
        """Return the interpolation weights of ``values``."""
        # Each value lies a share t of the way along the interval after node ``left``.
        nodes = self.nodes
        last = len(nodes) - 1
        left = (np.searchsorted(nodes, values) - 1).clip(0, last - 1)
        gap = nodes[left + 1] - nodes[left]
        t = (values - nodes[left]) / gap
        nearest = left + (t > 0.5)
        if not self.cubic:
            weights = np.column_stack([1 - t, t])
            return Location(left[:, None] + [0, 1], weights, nearest)

        # The Hermite basis weighs the right end by t^2 (3 - 2t), and the slopes at the
        # two ends by t (1 - t)^2 and t^2 (t - 1). Each slope is that of a chord.
        around = (left[:, None] + [-1, 0, 1, 2]).clip(0, last)
        inside = t.clip(0, 1)
        right = inside**2 * (3 - 2 * inside) + t - inside  # linear beyond the nodes
        chords = nodes[around[:, 2:]] - nodes[around[:, :2]]
        left_slope = inside * (1 - inside) ** 2 * gap / chords[:, 0]
        right_slope = inside**2 * (inside - 1) * gap / chords[:, 1]
        weights = np.column_stack(
            [-left_slope, 1 - right - right_slope, right + left_slope, right_slope]
        )
        return Location(around, weights, nearest)


@dataclass(frozen=True, eq=False)
class Grid:
    """Every combination of four factors, of which the first is the leading digit.

    The permanent ones number the blocks of the transition. ``names`` has the variables
    in the order of the user's columns. In a game with a last period, the ``calendar``
    is one more factor, which leads them all.
    """

    names: tuple[str, ...]
    permanent: Cells = NO_CELLS
    permanent_axes: tuple[Axis, ...] = ()
    moving: Cells = NO_CELLS
    moving_axes: tuple[Axis, ...] = ()
    calendar: Calendar | None = None

    @property
    def n_periods(self) -> int | None:
        """The number of periods; None if there is no last one."""
        return None if self.calendar is None else len(self.calendar.dates)

    @property
    def timeless(self) -> "Grid":
        """The grid of one period."""
        return self if self.calendar is None else replace(self, calendar=None)

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The continuous variables."""
        return self.permanent_axes + self.moving_axes

    @property
    def moving_names(self) -> list[str]:
        """The variables that differ within a block."""
        discrete = [binning.name for binning in self.moving.binnings]
        return discrete + [axis.name for axis in self.moving_axes]

    @property
    def n_blocks(self) -> int:
        """The number of values of the permanent variables."""
        return len(self.permanent) * prod(map(len, self.permanent_axes))

    @property
    def n_moving(self) -> int:
        """The number of states in a block."""
        return len(self.moving) * prod(map(len, self.moving_axes))

    def __len__(self) -> int:
        return (self.n_periods or 1) * self.n_blocks * self.n_moving

    @cached_property
    def cells(self) -> Cells:
        """The states, with a level for each node."""
        if self.calendar is not None:
            dates = level_cells(Binning(self.calendar.name, self.calendar.dates))
            return product_cells([dates, self.timeless.cells])
        if not self.axes and self.permanent is NO_CELLS:
            return self.moving
        parts = [self.permanent, *map(_as_cells, self.permanent_axes), self.moving]
        cells = product_cells([*parts, *map(_as_cells, self.moving_axes)])
        by_digit = [binning.name for binning in cells.binnings]
        order = [by_digit.index(name) for name in self.names]
        return Cells(tuple(cells.binnings[k] for k in order), cells.codes[:, order])

    def variables(self, columns: Iterable[str] | None = None) -> dict[str, np.ndarray]:
        """Return the states as numbers: all their columns, or some."""
        return as_numbers(self.cells, columns)

    def coordinates(self, table: Table) -> tuple[Coordinates, np.ndarray]:
        """Read the rows; those marked are in no cell, and take the nearest."""
        cells = []
        new = np.zeros(len(table), dtype=bool)
        for factor in (self.permanent, self.moving):
            cell = factor.assign(table)
            absent = cell < 0
            if absent.any():
                cell = np.where(absent, _nearest(factor, table), cell)
            cells.append(cell)
            new |= absent
        values = np.empty((len(table), len(self.axes)))
        for position, axis in enumerate(self.axes):
            values[:, position] = table.column(axis.name)
        period = None if self.calendar is None else self.calendar.periods(table)
        return Coordinates(cells[0], cells[1], values, period), new

    def node_coordinates(self) -> Coordinates:
        """Return the coordinates of the states themselves."""
        sizes = [self.n_periods or 1, len(self.permanent)]
        sizes += map(len, self.permanent_axes)
        sizes += [len(self.moving), *map(len, self.moving_axes)]
        digits = list(np.indices(sizes).reshape(len(sizes), -1))
        period = digits.pop(0)
        permanent = digits.pop(0)
        moving = digits.pop(len(self.permanent_axes))
        values = [axis.nodes[k] for axis, k in zip(self.axes, digits, strict=True)]
        by_row = np.reshape(values, (-1, len(self))).T
        return Coordinates(permanent, moving, by_row, period)

    def locate(self, rows: Coordinates) -> Location:
        """Return the interpolation weights of some rows."""
        split = len(self.permanent_axes)
        location = Location.exact(rows.permanent)
        if self.calendar is not None:
            assert rows.period is not None
            location = Location.exact(
                rows.period * len(self.permanent) + rows.permanent
            )
        for axis, values in zip(self.permanent_axes, rows.values.T, strict=False):
            location = location.times(axis.locate(values), len(axis))
        moving = self.locate_moving(rows.moving, rows.values[:, split:])
        return location.times(moving, self.n_moving)

    def locate_moving(self, cell: np.ndarray, values: np.ndarray) -> Location:
        """Return the interpolation weights of the moving variables, within a block."""
        location = Location.exact(cell)
        for axis, column in zip(self.moving_axes, values.T, strict=True):
            location = location.times(axis.locate(column), len(axis))
        return location

    def columns(self, rows: Coordinates) -> dict[str, np.ndarray]:
        """Return the rows as the user's columns."""
        columns = {axis.name: rows.values[:, k] for k, axis in enumerate(self.axes)}
        for cells, cell in (
            (self.permanent, rows.permanent),
            (self.moving, rows.moving),
        ):
            for binning, codes in zip(cells.binnings, cells.codes.T, strict=True):
                columns[binning.name] = binning.levels[codes[cell]]
        ordered = {name: columns[name] for name in self.names}
        if self.calendar is not None:
            ordered[self.calendar.name] = self.calendar.dates[rows.period]
        return ordered

    def with_blocks_for(self, table: Table) -> tuple[Self, np.ndarray]:
        """Return a grid whose permanent cells are the rows', and each row's cell."""
        binnings = []
        codes = []
        for binning in self.permanent.binnings:
            if binning.is_text:
                code = binning.codes(table)
            else:
                levels, code = np.unique(binning.values(table), return_inverse=True)
                binning = Binning(binning.name, levels)
            binnings.append(binning)
            codes.append(code)
        distinct, cell = np.unique(np.transpose(codes), axis=0, return_inverse=True)
        return replace(self, permanent=Cells(tuple(binnings), distinct)), cell.ravel()


def as_numbers(
    cells: Cells, columns: Iterable[str] | None = None
) -> dict[str, np.ndarray]:
    """Return the cells' variables, with indicators for all labels but the first."""
    position = {binning.name: k for k, binning in enumerate(cells.binnings)}
    variables = {}
    for name in position if columns is None else columns:
        binning = cells.binnings[position[name]]
        codes = cells.codes[:, position[name]]
        if not binning.is_text:
            variables[name] = binning.levels[codes]
            continue
        for code, level in enumerate(binning.levels[1:], start=1):
            variables[f"{name}[{level}]"] = 1.0 * (codes == code)
    return variables


def as_matrix(cells: Cells) -> np.ndarray:
    """Return ``as_numbers`` with shape (n_cells, -1)."""
    return np.reshape(list(as_numbers(cells).values()), (-1, len(cells))).T


def product_cells(parts: Sequence[Cells]) -> Cells:
    """Return every combination of the cells of some groups of variables."""
    sizes = [len(part) for part in parts]
    digits = np.indices(sizes).reshape(len(sizes), prod(sizes))
    codes = [part.codes[digit] for part, digit in zip(parts, digits, strict=True)]
    binnings = tuple(binning for part in parts for binning in part.binnings)
    return Cells(binnings, np.hstack(codes)) if parts else NO_CELLS


def level_cells(binning: Binning) -> Cells:
    """Return a cell for each level of one variable."""
    return Cells((binning,), np.arange(len(binning.levels))[:, None])


def _as_cells(axis: Axis) -> Cells:
    return level_cells(Binning(axis.name, axis.nodes))


def _nearest(cells: Cells, table: Table) -> np.ndarray:
    """Return the closest cell to each row, in standard deviations."""
    known = []
    new = []
    for binning, codes in zip(cells.binnings, cells.codes.T, strict=True):
        if binning.is_text:
            row_codes = binning.codes(table)
            unknown = row_codes < 0
            if unknown.any():
                labels = np.unique(table.labels(binning.name)[unknown])
                raise ValueError(
                    f"Column {binning.name!r} holds a label that fit did not see, "
                    f"{list_some(labels)} in {table.rows(unknown)}. Fit on data that "
                    "include it."
                )
            known.append(np.eye(len(binning.levels))[codes])
            new.append(np.eye(len(binning.levels))[row_codes])
        else:
            spread = binning.levels[codes].std() or 1.0
            known.append(binning.levels[codes] / spread)
            new.append(binning.values(table) / spread)
    return KDTree(np.column_stack(known)).query(np.column_stack(new))[1]
