"""The reshaping of a table that has a row for each firm, market and period."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._input import (
    NEXT_PERIOD,
    Actions,
    Table,
    TableLike,
    check_terms,
    list_some,
    read_table,
    read_time,
)
from ..._warn import warn
from ...exceptions import OmittedRowsWarning


def lagged_panel(
    frame: TableLike,
    *,
    market: str,
    time: str,
    player: str,
    action: str,
    state: Sequence[str] = (),
    player_state: Sequence[str] = (),
    absent: object = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Turn a table with a row for each firm, market and period into ``X`` and ``y``.

    A market's first period, and any period after a gap, has no lagged actions. It
    supplies the lags of the next period and gets no row of its own.

    Parameters
    ----------
    frame : DataFrame of shape (n_rows, n_columns)
        The long table, in any row order.
    market, time, player, action : str
        The columns that hold the market, the period, the firm and what it did. One
        period is the shortest interval between two values of ``time``.
    state : list of str, default=()
        The columns of exogenous variables, which are the same for all firms in a
        market and period.
    player_state : list of str, default=()
        The columns that differ between firms, for an estimator's ``covariates`` or
        ``own_states``. Each becomes ``"<column>_<player>"`` for each player.
    absent : scalar, default=None
        The action of a firm that has no row in a market and period in which another
        has one, such as 0. By default a missing row is an error. A period in which a
        market has no row at all stays a gap, with a warning: if all its firms were out,
        give it a row for any one of them.

    Returns
    -------
    X : DataFrame
        The columns ``market``, ``time``, ``"lag_<player>"`` for each player,
        ``state`` and ``player_state``, sorted by market and period.
    y : DataFrame
        A column of actions for each player.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgames.dynamic import lagged_panel
    >>> long = pd.DataFrame(
    ...     {"town": "Ely", "year": [2020, 2021, 2021], "firm": list("AAB"), "open": 1}
    ... )
    >>> X, y = lagged_panel(
    ...     long, market="town", time="year", player="firm", action="open", absent=0
    ... )
    >>> X.join(y)
      town  year  lag_A  lag_B  A  B
    0  Ely  2021      1      0  1  1
    """
    table = read_table(frame, "frame")
    market = table.resolve_one(market, "market")
    time = table.resolve_one(time, "time")
    player = table.resolve_one(player, "player")
    action = table.resolve_one(action, "action")
    variables = table.resolve(state, "state")

    # Number the occasions, which are the pairs of a market and a period, in order.
    markets = table.ids(market)[0]
    dates, periods = np.unique(read_time(table, time), return_inverse=True)
    firms, names = table.ids(player)
    _, first, occasion = np.unique(
        markets * len(dates) + periods, return_index=True, return_inverse=True
    )
    repeated = pd.Index(occasion * len(names) + firms).duplicated()
    if repeated.any():
        raise ValueError(
            f"A firm appears twice in one market and period, in {table.rows(repeated)}."
            " Keep one row for each, for instance by aggregating its outlets."
        )
    for name in variables:
        codes = table.ids(name)[0]
        differs = codes != codes[first][occasion]
        if differs.any():
            raise ValueError(
                f"The state {name!r} differs between the firms of one market and "
                f"period, in {table.rows(differs)}. Name it in player_state, which "
                "gives each firm's value a column of its own."
            )

    # Find each firm's row on each occasion. Row -1 is the action of an absent firm.
    wide = np.full((len(first), len(names)), -1)
    wide[occasion, firms] = np.arange(len(table))
    specific = table.resolve(player_state, "player_state")
    table.factorize(action)  # refuses missing values
    taken = table.frame[action]
    incomplete = wide.min(axis=1) < 0
    if incomplete.any():
        if absent is None or specific:
            remedy = "If no row means that the firm was out, pass absent=0."
            if specific:
                remedy = f"Add those rows, with their {specific[0]!r}."
            raise ValueError(
                f"The firms {list_some(names[(wide < 0).any(axis=0)])} have no row in "
                f"some markets and periods, as in {table.rows(incomplete[occasion])}. "
                + remedy
            )
        taken = _append_absent(taken, absent)
    n_empty = (markets.max() + 1) * len(dates) - len(first)
    if absent is not None and n_empty:
        warn(
            f"{n_empty:,} pairs of a market and a period have no row, and are taken as "
            "unobserved. If all firms were out there, the estimates will be badly "
            "biased: add a row for one firm in each, also in markets never entered.",
            OmittedRowsWarning,
        )

    # Keep the occasions that follow another of the same market.
    elapsed = np.diff(dates[periods[first]])
    linked = (np.diff(markets[first]) == 0) & (elapsed < NEXT_PERIOD)
    if not linked.any():
        raise ValueError("No market is seen in two periods in a row, so none has lags.")
    before = np.flatnonzero(linked)

    def by_firm(column: pd.Series, occasions: np.ndarray, label: str) -> pd.DataFrame:
        pairs = zip(names, wide[occasions].T, strict=True)
        return pd.DataFrame(
            {f"{label}{firm}": column.array[rows] for firm, rows in pairs}
        )

    rows = table.frame.iloc[first[before + 1]].reset_index(drop=True)
    parts = [rows[[market, time]], by_firm(taken, before, "lag_"), rows[variables]]
    parts += [by_firm(table.frame[name], before + 1, f"{name}_") for name in specific]
    X = pd.concat(parts, axis=1)
    check_terms(X.columns)
    return X, by_firm(taken, before + 1, "")


def _append_absent(taken: pd.Series, absent: object) -> pd.Series:
    """Append the action of an absent firm, spelt as the others are."""
    levels = list(taken.drop_duplicates())
    if absent in levels:
        absent = levels[levels.index(absent)]
    elif not isinstance(absent, str) and isinstance(levels[0], str):
        spellings = pd.DataFrame({"action": [*levels, absent]}, dtype=object)
        try:
            _, codes = Actions.fit(Table(spellings, "frame", indexed=True))
        except ValueError:
            raise ValueError(
                f"absent={absent!r} is not like the actions {list_some(levels)}. Pass "
                "the label of staying out."
            ) from None
        absent = spellings["action"][np.argmax(codes == codes[-1])]
    dtype = None
    if isinstance(taken.dtype, pd.CategoricalDtype):
        known = list(taken.cat.categories)
        if absent not in known:
            taken = taken.cat.set_categories([absent, *known])
        dtype = taken.dtype
    return pd.concat([taken, pd.Series([absent], dtype=dtype)])
