"""A table of firms, from each market's numbers of incumbents, entries and exits."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from ..._input import (
    Table,
    TableLike,
    check_number,
    check_size,
    check_terms,
    read_table,
)
from .panel import Panel, time_order

_MAX_FIRMS = 1000  # a game of more has too many states


def panel_from_counts(
    frame: TableLike,
    *,
    market: str,
    time: str,
    incumbents: str,
    entries: str,
    exits: str,
    capacity: str | int,
    state: Sequence[str] = (),
) -> Bunch:
    """Turn counts of firms by market and period into a game of exchangeable firms.

    Each market has ``capacity`` slots. Those that no incumbent holds each have one
    potential entrant. The likelihood depends on the counts alone, so the firms are put
    in the slots at random, with a fixed seed.

    Parameters
    ----------
    frame : DataFrame of shape (n_rows, n_columns)
        A row for each market and period, in any order.
    market, time : str
        The columns that hold the market and the period.
    incumbents : str
        The column with the number of firms that were active in the last period.
    entries, exits : str
        The columns with the numbers that enter and leave in this period.
    capacity : str or int
        The most firms that a market can hold: a column, or one number for all.
    state : list of str, default=()
        The columns of exogenous variables.

    Returns
    -------
    Bunch
        ``data`` and ``target`` are ``X`` and ``y``, with the rows of ``frame`` and a
        firm for each slot. ``settings`` gives an estimator the columns' roles. Add
        ``discount`` to them, and ``reentry=False`` if exit is final.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgames.dynamic import panel_from_counts
    >>> counts = pd.DataFrame(
    ...     {"town": "Ely", "year": [2020, 2021], "n": [1, 3], "new": [2, 0], "gone": 0}
    ... )
    >>> panel = panel_from_counts(
    ...     counts,
    ...     market="town",
    ...     time="year",
    ...     incumbents="n",
    ...     entries="new",
    ...     exits="gone",
    ...     capacity=4,
    ... )
    >>> panel.target.sum(axis=1).tolist(), sorted(panel.settings)
    ([3, 3], ['lagged_actions', 'market', 'symmetric', 'time'])
    """
    table = read_table(frame, "frame")
    market = table.resolve_one(market, "market")
    time = table.resolve_one(time, "time")
    variables = table.resolve(state, "state")
    n_incumbents = _read_counts(table, incumbents, "incumbents")
    n_entries = _read_counts(table, entries, "entries")
    n_exits = _read_counts(table, exits, "exits")
    if isinstance(capacity, str):
        n_slots = _read_counts(table, capacity, "capacity")
    else:
        check_number(capacity, "capacity", 1, integer=True)
        n_slots = np.full(len(table), capacity)
    n_firms = max(int(n_slots.max()), 1)
    check_size(n_firms, _MAX_FIRMS, "firms", "Lower capacity, or split the markets.")

    # A panel without firms yet, for the order of the rows.
    markets, _ = table.ids(market)
    order, linked, period = time_order(table, markets, time)
    none = np.empty((len(table), 0))
    panel = Panel(table, none, none, markets, markets, order, linked, period)
    _check_counts(panel, n_incumbents, n_entries, n_exits, n_slots)

    # Seat each spell's first incumbents. Then play out its periods in turn.
    rng = np.random.default_rng(0)
    present = np.arange(n_firms) < n_slots[:, None]
    before = np.zeros_like(present)
    after = np.zeros_like(present)
    previous = np.zeros(len(table), dtype=int)
    previous[panel.later] = panel.earlier
    for age, rows in enumerate(panel.periods):
        if age == 0:
            before[rows] = choose_slots(present[rows], n_incumbents[rows], rng)
        else:
            before[rows] = after[previous[rows]]
        leave = choose_slots(before[rows], n_exits[rows], rng)
        enter = choose_slots(present[rows] & ~before[rows], n_entries[rows], rng)
        after[rows] = (before[rows] & ~leave) | enter

    firms = [f"firm{number}" for number in range(1, n_firms + 1)]
    lags = [f"lag_{firm}" for firm in firms]
    parts = [
        table.frame[[market, time, *variables]],
        pd.DataFrame(before.astype(np.int8), table.index, lags),
    ]
    settings = {
        "lagged_actions": lags,
        "market": market,
        "time": time,
        "symmetric": True,
    }
    if not present.all():
        columns = [f"can_{firm}" for firm in firms]
        parts.append(pd.DataFrame(present, table.index, columns))
        settings["available"] = dict(zip(firms, columns, strict=True))
    data = pd.concat(parts, axis=1)
    check_terms(data.columns)
    target = pd.DataFrame(after.astype(np.int8), table.index, firms)
    return Bunch(data=data, target=target, settings=settings)


def _read_counts(table: Table, column: str, role: str) -> np.ndarray:
    values = table.column(table.resolve_one(column, role))
    wrong = (values < 0) | (values % 1 != 0)
    if wrong.any():
        raise ValueError(
            f"{role} names {column!r}, which must count firms, but is negative or "
            f"fractional in {table.rows(wrong)}."
        )
    return values.astype(int)


def _check_counts(
    panel: Panel,
    n_incumbents: np.ndarray,
    n_entries: np.ndarray,
    n_exits: np.ndarray,
    n_slots: np.ndarray,
) -> None:
    """Refuse counts that no firms could have produced."""
    n_active = n_incumbents + n_entries - n_exits
    unbalanced = np.zeros(len(panel), dtype=bool)
    unbalanced[panel.later] = n_incumbents[panel.later] != n_active[panel.earlier]
    resized = np.zeros(len(panel), dtype=bool)
    resized[panel.order[1:]] = (np.diff(n_slots[panel.order]) != 0) & (
        np.diff(panel.market[panel.order]) == 0
    )
    faults = {
        "more firms exit than there are incumbents. Count the incumbents at the start "
        "of the period, before anyone leaves": n_exits > n_incumbents,
        "incumbents and entries together exceed capacity. Raise it: a slot that is "
        "left in one period can be filled only in the next": (
            n_incumbents + n_entries > n_slots
        ),
        "the incumbents are not those of the period before, plus its entries, less its "
        "exits. Count them at the start of the period": unbalanced,
        "capacity differs from that of the market's previous row. Give each market one "
        "capacity": resized,
    }
    for fault, rows in faults.items():
        if rows.any():
            raise ValueError(f"In {panel.exogenous.rows(rows)}, {fault}.")


def choose_slots(
    eligible: np.ndarray, number: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Mark ``number`` of each row's eligible slots, at random."""
    lots = np.where(eligible, rng.random(eligible.shape), np.inf)
    return lots.argsort(axis=1).argsort(axis=1) < number[:, None]
