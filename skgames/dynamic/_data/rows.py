"""From ``X`` and the actions to a panel, with the checks of its rows."""

from dataclasses import replace

import numpy as np

from ..._input import Table
from ..._numerics.groups import varies_within
from ..._numerics.tolerances import FEW_CLUSTERS
from .own_states import has_many_impossible
from .panel import Panel, time_order
from .specification import Specification

NAME_TIME = (
    "Without time, a market's rows must be consecutive periods in order: name the "
    "column of dates in time."
)


def read_panel(settings: Specification, table: Table, taken: np.ndarray) -> Panel:
    """Read the ids and the own states, and put the rows in order."""
    table = settings.completed(table)
    rows = np.arange(len(table))
    market = rows if settings.market is None else table.ids(settings.market)[0]
    own = settings.read_own(table, settings.given_sizes(table))
    time = settings.time if settings.own_names and settings.market else None
    order, linked, period = time_order(table, market, time)
    presence = settings.presence
    panel = Panel(
        exogenous=table.with_frame(table.frame[settings.state_columns].copy()),
        own=own,
        taken=taken.astype(own.dtype, order="F"),  # as ``own`` is, for speed
        market=market,
        cluster=_clusters(settings, table, market),
        order=order,
        linked=linked,
        period=period,
        present=None if presence is None else presence.availability.read(table),
    )
    if panel.present is not None:
        _check_presence(settings, panel, panel.present)

    # Rows that do not follow each other are an error, if anything uses their order.
    contradiction = _contradiction(settings, panel)
    if contradiction:
        estimated = settings.transition is None and settings.state_columns
        if time or estimated or settings.n_types > 1:
            raise ValueError(contradiction)
        panel = replace(panel, linked=np.zeros_like(panel.linked))

    if settings.n_types > 1:
        split = panel.cluster != panel.cluster[panel.first][panel.spell]
        if split.any():
            raise ValueError(
                f"The markets of {table.rows(split)} lie in several clusters. With "
                "n_types above one, each market must lie in one."
            )
    return panel


def require_moves(settings: Specification, panel: Panel, what: str, role: str) -> None:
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


def _clusters(settings: Specification, table: Table, market: np.ndarray) -> np.ndarray:
    """Return the clusters: by default the markets, or the rows if markets are few.

    Given the state, the model makes each period's choices independent of the past, so
    the rows' scores are uncorrelated. That fails with unobserved types.
    """
    if settings.cluster is not None:
        return table.ids(settings.cluster)[0]
    n_markets = market.max() + 1
    if n_markets < FEW_CLUSTERS and n_markets < len(market) and settings.n_types == 1:
        return np.arange(len(market))
    return market


def _check_presence(settings: Specification, panel: Panel, present: np.ndarray) -> None:
    """Refuse changes in who is present that the model cannot describe."""
    if not settings.own_names:
        return
    changes = np.array([varies_within(firm, panel.market) for firm in present.T])
    if settings.symmetric and changes.any():
        name = settings.actions.players[changes.argmax()]
        raise ValueError(
            f"With symmetric=True, available must be constant within each market, but "
            f"that of {name!r} changes. Give each market its largest number of firms, "
            "or use distinct firms with shared=['fixed_cost']."
        )
    for firm in np.flatnonzero(~changes):
        stray = (panel.own[:, firm] > 0) & ~present[:, firm]
        if stray.any():
            raise ValueError(
                f"In {panel.exogenous.rows(stray)}, available says that "
                f"{settings.actions.players[firm]!r} never takes part, but its "
                f"{settings.own_names[firm]!r} is not that of staying out. Correct one "
                "of the two."
            )


def _contradiction(settings: Specification, panel: Panel) -> str | None:
    """Say why the own states cannot follow from the rows before them, if so."""
    after = panel.later
    for firm in range(len(settings.own_names) if settings.lagged else 0):
        last_actions = panel.taken[:, firm].take(panel.earlier)
        differs = last_actions != panel.own[:, firm].take(after)
        if not differs.any():
            continue
        rows = np.isin(np.arange(len(panel)), after[differs])
        remedy = "Correct the lags, or build them with lagged_panel."
        return (
            f"In {panel.exogenous.rows(rows)}, {settings.own_names[firm]!r} is not the "
            f"action of {settings.actions.players[firm]!r} in the market's previous "
            f"row. {NAME_TIME if settings.time is None else remedy}"
        )
    if settings.time or settings.own_laws is None:
        return None
    one_law = np.zeros(len(panel), dtype=int)
    for firm, matrices in enumerate(settings.own_laws.matrices):
        # Matrices in the wrong order, or transposed, get a warning of their own.
        readings = (matrices, matrices[::-1], matrices.mT)
        if all(has_many_impossible(m[None], one_law, panel, firm) for m in readings):
            return (
                f"own_transition cannot move {settings.own_names[firm]!r} as it moves "
                f"from row to row. {NAME_TIME}"
            )
    return None
