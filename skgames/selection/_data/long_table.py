"""Tables with a row for each chooser and alternative, as mlogit and Stata keep them."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._input import Column, Columns, Table, TableLike, list_some, read_table
from ..._input._actions import read_yes_no
from ..._warn import warn
from ...exceptions import AmbiguousInputWarning
from .target import LONG_TABLE

_LEAST_CHOOSERS = 20  # in fewer, a column could mark one row in each group by chance


class WideTable(NamedTuple):
    """The arguments of ``ContractionSelection(**settings).fit(data, target)``."""

    data: pd.DataFrame
    target: pd.DataFrame
    settings: dict[str, Any]


def from_long(
    table: TableLike,
    *,
    chooser: Columns,
    alternative: Column,
    chosen: Column,
    outcome: Column,
    available: Column | None = None,
    covariates: Columns | None = None,
    attributes: Columns | None = None,
) -> WideTable:
    """Reshape a table with a row for each chooser and alternative.

    An alternative that has no row for a chooser was not available to her. One whose
    outcome is missing whenever it is chosen is the outside option. Only the outcomes of
    the rows chosen are read; the others may be missing.

    Parameters
    ----------
    table : DataFrame
        The long table. Named levels of its index count as columns.
    chooser : str, int or list of them
        The column, or the columns together, that identify one decision.
    alternative : str or int
        The column of the alternatives' labels.
    chosen : str or int
        A true/false column, true in one row of each decision.
    outcome : str or int
        The column of prices, wages or other outcomes.
    available : str or int, default=None
        A true/false column. Where it is false the row is treated as absent.
    covariates : list of str or int, default=None
        The columns that shift the offers. None takes all the other columns, so list
        them if the table has ids or weights. One that varies within a decision shifts
        the offers of its own alternative only.
    attributes : list of str or int, default=None
        The columns that enter utility, with one coefficient each. None takes all that
        vary within a decision, except those that are fixed for each alternative, which
        the intercepts absorb.

    Returns
    -------
    data : DataFrame of shape (n_choosers, n_features)
        Indexed by ``chooser``. A column that varies within a decision becomes one for
        each alternative, ``"<column>_<alternative>"``. An alternative that some lack
        gets the column ``"available_<alternative>"``.
    target : DataFrame of shape (n_choosers, 2)
        The alternative chosen, and its outcome.
    settings : dict
        The keywords of ``ContractionSelection`` that read them: ``covariates`` and, as
        needed, ``attributes``, ``available`` and ``outside``. The three results are
        also the attributes of the tuple.

    Examples
    --------
    >>> import pandas as pd
    >>> from skgames.selection import from_long
    >>> trips = pd.DataFrame(
    ...     {
    ...         "case": [1, 1, 2, 2, 3],
    ...         "mode": ["bus", "car", "bus", "car", "bus"],
    ...         "choice": [0, 1, 1, 0, 1],
    ...         "cost": [None, 7.0, 2.5, None, 3.0],
    ...         "time": [50, 20, 35, 30, 40],
    ...     }
    ... )
    >>> data, target, settings = from_long(
    ...     trips, chooser="case", alternative="mode", chosen="choice", outcome="cost"
    ... )
    >>> list(data), target["mode"].tolist()
    (['time_bus', 'time_car', 'available_car'], ['car', 'bus', 'bus'])
    >>> settings["attributes"]
    {'time': {'bus': 'time_bus', 'car': 'time_car'}}
    """
    if isinstance(table, pd.DataFrame):
        levels = [x for x in table.index.names if x is not None and x not in table]
        table = table.reset_index(levels) if levels else table
    long = read_table(table, "table")
    ids = long.resolve(chooser, "chooser")
    alternative = long.resolve_one(alternative, "alternative")
    chosen = long.resolve_one(chosen, "chosen")
    outcome = long.resolve_one(outcome, "outcome")
    available = long.resolve_optional(available, "available")
    others = long.others([*ids, alternative, chosen, outcome, available])
    if available is not None:
        long = _drop_unavailable(long, chosen, available)

    # Find each chooser's row for each alternative, and the row that she chose.
    person, index = _number_choosers(long, ids)
    option, labels = long.ids(alternative)
    row_of = _rows_by_alternative(long, person, option)
    picked = _chosen_rows(long, chosen, person, option, labels)
    paid = long.with_frame(long.frame.take(picked)).column(outcome, allow_nan=True)
    target = pd.DataFrame({alternative: labels[option[picked]], outcome: paid}, index)

    # A column is the chooser's, or else it gets a copy for each alternative.
    columns: list[pd.Series] = []
    varying: dict[str, dict[Hashable, str]] = {}
    fixed = []
    for name in others:
        codes = pd.factorize(long.frame[name])[0]
        if (codes == codes[picked][person]).all():
            columns.append(long.frame[name].take(picked).set_axis(index))
            continue
        if (codes == codes[row_of.max(axis=0)][option]).all():
            fixed.append(name)
        copies = _by_alternative(long.frame[name], row_of, labels.tolist())
        columns += [copy.set_axis(index) for copy in copies.values()]
        varying[name] = {label: str(copy.name) for label, copy in copies.items()}

    flags = {}
    for label, rows in zip(labels.tolist(), row_of.T, strict=True):
        if (rows < 0).any():
            flags[label] = f"available_{label}"
            columns.append(pd.Series(rows >= 0, index, name=flags[label]))

    # Translate the roles into the estimator's settings.
    shifters = [name for name in others if name not in fixed]
    if covariates is not None:
        shifters = _among(long, covariates, "covariates", others)
    tastes = [name for name in varying if name not in fixed]
    if attributes is not None:
        tastes = _among(long, attributes, "attributes", list(varying))
    outside = _outside_option(target)
    inside = [label for label in labels.tolist() if label != outside]
    settings = {
        "covariates": {x: _own_columns(shifters, varying, x) for x in inside},
        "attributes": {name: varying[name] for name in tastes} or None,
        "available": flags or None,
        "outside": outside,
    }
    settings = {name: value for name, value in settings.items() if value is not None}
    return WideTable(_join(columns, index), target, settings)


def warn_if_long(X: Table, y: Table) -> None:
    """Warn if the choice is true in just one row for each value of some column."""
    codes, levels = y.factorize(y.names[0])
    if len(levels) != 2 or len(y.names) != 2:
        return
    picked = codes == np.argmax(levels)
    n_choosers = np.count_nonzero(picked)
    if not _LEAST_CHOOSERS <= n_choosers <= len(X) / 2:
        return
    for name, column in X.frame.items():
        # Most columns fail at once, on the first row that was not chosen.
        ids = column[picked]
        if not ids.isin(column[~picked].iloc[:1]).any() or not ids.is_unique:
            continue
        if column.nunique() == n_choosers:
            warn(
                f"Each value of column {name!r} of X has one row with the choice "
                f"{list_some([levels.max()])}. This fits every row as a decision "
                f"between two alternatives. {LONG_TABLE}",
                AmbiguousInputWarning,
            )
            return


def _drop_unavailable(long: Table, chosen: str, available: str) -> Table:
    kept = read_yes_no(long, available, "available")
    marked = ~kept & long.frame[chosen].notna().to_numpy()
    if marked.any():
        absent = long.with_frame(long.frame[marked])
        impossible = read_yes_no(absent, chosen, "chosen")
        if impossible.any():
            raise ValueError(
                f"The alternative in {absent.rows(impossible)} is chosen, but column "
                f"{available!r} says that it is not available. Correct either."
            )
    return long.with_frame(long.frame[kept])


def _number_choosers(long: Table, ids: list[str]) -> tuple[np.ndarray, pd.Index]:
    """Return each row's chooser as a code, and the choosers in sorted order."""
    if not ids:
        raise ValueError("chooser must name the column that identifies a decision.")
    keys = pd.MultiIndex.from_arrays([long.labels(name) for name in ids])
    person, index = keys.factorize(sort=True)
    index = index.set_names(ids)
    return person, index if len(ids) > 1 else index.get_level_values(0)


def _rows_by_alternative(
    long: Table, person: np.ndarray, option: np.ndarray
) -> np.ndarray:
    """Return the position of each chooser's row for each alternative, or -1."""
    repeated = pd.MultiIndex.from_arrays([person, option]).duplicated(keep=False)
    if repeated.any():
        raise ValueError(
            f"The same chooser and alternative occur twice, in {long.rows(repeated)}. "
            "If a chooser decides several times, list the column of the occasion in "
            "chooser too."
        )
    row_of = np.full((person.max() + 1, option.max() + 1), -1)
    row_of[person, option] = np.arange(len(long))
    return row_of


def _chosen_rows(
    long: Table, chosen: str, person: np.ndarray, option: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """Return the position of the row that each chooser chose."""
    is_chosen = read_yes_no(long, chosen, "chosen")
    wrong = np.bincount(person, is_chosen) != 1
    if wrong.any():
        raise ValueError(
            f"Column {chosen!r} must be true in one row of each decision, and is not "
            f"for the choosers of {long.rows(wrong[person])}. If some chose nothing, "
            "give every chooser a row for that alternative, with a missing outcome."
        )
    never = np.bincount(option, is_chosen) == 0
    if never.any():
        raise ValueError(
            f"Nobody chose {list_some(labels[never])}, so nothing reveals its offers. "
            "Drop its rows."
        )
    rows = np.flatnonzero(is_chosen)
    return rows[np.argsort(person[rows])]


def _by_alternative(
    column: pd.Series, row_of: np.ndarray, labels: list[Hashable]
) -> dict[Hashable, pd.Series]:
    """Return each alternative's values by chooser, unless they are all missing."""
    if column.dtype == bool:  # so that the gaps leave it a column of numbers
        column = column.astype(float)
    by_position = column.reset_index(drop=True)
    copies = {
        label: by_position.reindex(rows).rename(f"{column.name}_{label}")
        for label, rows in zip(labels, row_of.T, strict=True)
    }
    return {label: copy for label, copy in copies.items() if copy.notna().any()}


def _among(long: Table, columns: Columns, role: str, allowed: list[str]) -> list[str]:
    names = long.resolve(columns, role)
    refused = [name for name in names if name not in allowed]
    if refused:
        raise ValueError(
            f"{role} names {list_some(refused)}, but can take only "
            f"{list_some(allowed) or 'none of these columns'}. A column has one role, "
            "and an attribute must vary within a decision; list one that does not in "
            "the estimator's utility."
        )
    return names


def _own_columns(
    names: list[str], varying: dict[str, dict[Hashable, str]], label: Hashable
) -> list[str]:
    """Return the wide columns that stand for ``names`` in one alternative."""
    own = (varying[name].get(label) if name in varying else name for name in names)
    return [name for name in own if name is not None]


def _outside_option(target: pd.DataFrame) -> Hashable:
    """Return the alternative that is always chosen without an outcome, if any."""
    counts = target.iloc[:, 1].groupby(target.iloc[:, 0]).count()
    without = counts.index[counts == 0].tolist()
    if len(without) > 1:
        raise ValueError(
            f"The outcome is missing whenever {list_some(without)} are chosen, but "
            "only one alternative can be the outside option. Merge them."
        )
    return without[0] if without else None


def _join(columns: list[pd.Series], index: pd.Index) -> pd.DataFrame:
    """Set the columns side by side. With none, ``data`` gets one of ones."""
    if not columns:
        return pd.DataFrame({"constant": 1.0}, index)
    data = pd.concat(columns, axis=1)
    repeated = data.columns[data.columns.duplicated()]
    if len(repeated):
        raise ValueError(
            f"Two columns of the wide table would be called {repeated[0]!r}. Rename "
            "the one that the table already has."
        )
    return data
