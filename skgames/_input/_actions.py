"""The target of a game: one column of actions for each player.

Which label is staying out is decided by the first of these that applies: the setting
``actions``; words for no and yes; the order of a Categorical, unless its words say
otherwise; the order of a lone player's two labels. Order alone gives a warning.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._warn import warn
from ..exceptions import AmbiguousInputWarning
from ._messages import fold, list_some
from ._table import Table
from ._words import has_synonyms, likely_staying_out, meaning

_LARGEST_ACTION = 6  # beyond, a lone player's number may be a code such as 9
_DECLARE = "List the actions, staying out first, as in actions={}."


class _ClassesByPlayer(list[np.ndarray]):
    """A list with the ``shape`` that ``cross_val_predict`` asks of ``classes_``."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(list(self))


@dataclass(frozen=True)
class Actions:
    """The players, and the labels of the actions that the codes 0, 1, ... stand for.

    Code 0 is staying out. ``flat`` says that ``y`` was one-dimensional, and
    ``by_meaning`` that any word for no or yes stands for the two labels.
    """

    players: tuple[str, ...]
    labels: np.ndarray
    flat: bool
    by_meaning: bool = False

    @classmethod
    def fit(
        cls,
        target: Table,
        labels: Sequence[object] | None = None,
        players: Iterable[object] = (),
    ) -> tuple[Self, np.ndarray]:
        """Read the players; return them and the codes, (n_rows, n_players).

        ``labels`` lists the actions, staying out first. ``players`` are the names
        that the settings use, which columns without names take in order.
        """
        if labels is None:
            listed, by_meaning = _find_labels(target)
        else:
            listed = np.asarray(labels)
            by_meaning = False
        if listed.ndim != 1 or len(listed) < 2 or len(set(listed)) != len(listed):
            raise ValueError(
                f"The actions must be two or more distinct labels; got {labels!r}."
            )

        names = target.names
        given = [player for player in players if isinstance(player, str)]
        if target.is_unnamed and len(given) == len(names) and not {*given} & {*names}:
            names = given
        actions = cls(tuple(names), listed, target.flat, by_meaning)
        return actions, actions.encode(target)

    @property
    def class_order(self) -> np.ndarray:
        """The codes of the actions, in the order of ``classes``.

        It is that of the sorted labels, as scikit-learn's scorers assume. No scorer
        takes several players with more than two actions, which keep their own order.
        """
        if len(self.players) > 1 and len(self.labels) > 2:
            return np.arange(len(self.labels))
        return _argsort(self.labels)

    @property
    def classes(self) -> np.ndarray | list[np.ndarray]:
        """The ``classes_`` of a classifier: for several players, an array each."""
        labels = self.labels[self.class_order]
        if len(self.players) == 1:
            return labels
        return _ClassesByPlayer([labels] * len(self.players))

    def encode(self, target: Table) -> np.ndarray:
        """Return the codes of ``target``, with columns in the order of ``players``."""
        columns = [self.read(target, name) for name in self._columns(target)]
        return np.column_stack(columns)

    def read(self, table: Table, name: str) -> np.ndarray:
        """Return the codes of one column of actions, be they current or lagged."""
        if self.by_meaning and _holds_codes(table, name):
            return table.series(name).to_numpy().astype(np.int64)
        rows, levels = table.factorize(name)
        codes = np.array([self._code(level) for level in levels.tolist()])
        unknown = codes < 0
        if unknown.any():
            if all(re.fullmatch(r"\d,0+", str(level)) for level in levels[unknown]):
                table.column(name)  # raises, and says how to read decimal commas
            raise ValueError(
                f"Column {name!r} of {table.label} holds "
                f"{list_some(levels[unknown])} in {table.rows(unknown[rows])}, but "
                f"the actions are {list_some(self.labels)}. Recode those rows, or list "
                "every action in actions=, staying out first."
            )
        return codes[rows]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Return the labels of ``codes``, (n_rows, n_players), shaped as ``y`` was."""
        return self.labels[codes[:, 0] if self.flat else codes]

    def _code(self, level: object) -> int:
        """Return the code of one value in a column of actions; -1 if it has none."""
        labels = self.labels.tolist()
        if level in labels:
            return labels.index(level)
        if self.by_meaning:
            code = meaning(level)
            return -1 if code is None else code
        # Letter case and blanks do not matter, unless they tell two actions apart.
        folded = [fold(label) for label in labels]
        if len(set(folded)) == len(folded) and fold(level) in folded:
            return folded.index(fold(level))
        return -1

    def _columns(self, target: Table) -> Sequence[str]:
        if sorted(target.names) == sorted(self.players):
            return self.players
        by_position = target.is_unnamed or self.players[0] == "y0"
        if by_position and len(target.names) == len(self.players):
            return target.names
        raise ValueError(
            f"y has the columns {target.names}, but the players are "
            f"{list(self.players)}. Pass one column for each player."
        )


def read_yes_no(table: Table, name: str, role: str) -> np.ndarray:
    """Return a column of booleans, of 0 and 1, or of words for no and yes."""
    rows, levels = table.factorize(name)
    meanings = [meaning(level) for level in levels.tolist()]
    unknown = np.array([code is None for code in meanings])
    if unknown.any():
        raise ValueError(
            f"{role} names the column {name!r}, which must be true or false, or 1 or "
            f"0. It holds {list_some(levels[unknown])} in {table.rows(unknown[rows])}."
        )
    return np.array(meanings)[rows] == 1


def _find_labels(target: Table) -> tuple[np.ndarray, bool]:
    """Return the actions that the user has not listed, and if they mean no and yes."""
    is_lone = len(target.names) == 1
    if not is_lone and all(_holds_codes(target, name) for name in target.names):
        return np.array([0, 1]), True

    columns = [_sorted_levels(target, name) for name in target.names]
    seen = list(dict.fromkeys(x for levels in columns for x in levels.tolist()))
    meanings = {meaning(level) for level in seen}
    if any(has_synonyms(levels.tolist()) for levels in columns):
        meanings = {None}
    if is_lone and (len(seen) == 1 or meanings in ({0}, {1})):
        raise ValueError(
            f"y holds one class only, {list_some(seen)}. Payoffs can be estimated "
            "only from markets in which actions differ."
        )

    if None not in meanings:
        return _words_for_no_and_yes(columns), True
    order = _common_order(target, seen)
    if order is not None:
        return _staying_out_first(order), False
    if is_lone:
        return _lone_players_labels(target, columns[0]), False
    if {0, 1} <= meanings or not any(isinstance(level, str) for level in seen):
        return np.array([0, 1]), True  # and ``read`` names the stray values
    raise ValueError(_unclear(seen))


def _words_for_no_and_yes(columns: list[np.ndarray]) -> np.ndarray:
    """Return the two labels as some player spells them, for use in predictions."""
    for levels in columns:
        codes = [meaning(level) for level in levels.tolist()]
        if set(codes) == {0, 1} and (len(columns) == 1 or levels.dtype == object):
            return levels[[codes.index(0), codes.index(1)]]
    return np.array([0, 1])


def _staying_out_first(order: np.ndarray) -> np.ndarray:
    """Return a Categorical's actions, and warn unless words bear out their order."""
    labels = order.tolist()
    position = likely_staying_out(labels)
    if position == 0 or fold(labels[0]) in ("0", "0.0"):
        return order
    if position is not None:
        order = np.concatenate([order[[position]], np.delete(order, position)])
        warn(
            f"y is ordered {list_some(labels)}, but by its words {labels[position]!r} "
            "is staying out, and is taken so. " + _DECLARE.format(order.tolist()),
            AmbiguousInputWarning,
        )
    elif len(labels) == 2 or (isinstance(labels[0], str) and meaning(labels[0]) == 1):
        warn(
            f"y is ordered {list_some(labels)}, and only that order says that "
            f"{labels[0]!r} is staying out. If it is not, every slope has the wrong "
            "sign. " + _DECLARE.format(labels),
            AmbiguousInputWarning,
        )
    return order


def _lone_players_labels(target: Table, levels: np.ndarray) -> np.ndarray:
    """Take a lone player's two sorted ``levels`` as staying out and entry."""
    labels = levels.tolist()
    if len(labels) > 2:
        raise ValueError(
            f"Only binary classification is supported. Column {target.names[0]!r} of y "
            f"holds {list_some(labels)}: recode it as 0 and 1, or list the actions in "
            "actions=, staying out first."
        )

    if any(isinstance(label, str) for label in labels):
        # A classifier must take a bare array of any two labels, and sort them.
        if target.indexed or not target.flat:
            raise ValueError(_unclear(labels))
        warn(f"{_unclear(labels)} That order is assumed here.", AmbiguousInputWarning)
        return levels

    is_plain = labels == [-1, 1] or (labels[0] == 0 and labels[1] <= _LARGEST_ACTION)
    if not is_plain:
        warn(
            f"y holds {list_some(labels)}, of which the greater is taken as entry, "
            "though surveys often code yes as 1 and no as 2. If one is a code for a "
            "missing value, drop those rows. " + _DECLARE.format(labels),
            AmbiguousInputWarning,
        )
    return levels


def _unclear(labels: list[object]) -> str:
    return (
        f"y holds {list_some(labels)}, which do not say which action is staying out. "
        + _DECLARE.format(labels[:5])
    )


def _holds_codes(table: Table, name: str) -> bool:
    """Tell whether a column already holds 0 and 1, as most do."""
    values = table.series(name).to_numpy()
    return bool(values.dtype.kind in "bi" and values.min() >= 0 and values.max() <= 1)


def _argsort(labels: np.ndarray) -> np.ndarray:
    """Sort labels by value; or as text, if their kinds cannot be compared."""
    try:
        return np.argsort(labels)
    except TypeError:
        return np.argsort(labels.astype(str))


def _sorted_levels(target: Table, name: str) -> np.ndarray:
    codes, levels = target.factorize(name)
    if levels.dtype.kind == "f":
        fractional = levels % 1 != 0
        if fractional.any():
            raise ValueError(
                f"Column {name!r} of y is continuous ({list_some(levels[fractional])} "
                f"in {target.rows(fractional[codes])}). It must hold each market's "
                "action, such as 1 for entry and 0 for none."
            )
    return levels[_argsort(levels)]


def _common_order(target: Table, seen: list[object]) -> np.ndarray | None:
    """Return the actions in the order of the Categoricals, if all have the same."""
    orders = [target.ordered_levels(name) for name in target.names]
    used = [
        [x for x in order if x in seen or x == order[0]]  # staying out may be unseen
        for order in orders
        if order is not None
    ]
    if len(used) < len(orders) or len(seen) < 2:
        return None
    longest = max(used, key=len)
    agree = all(order == [x for x in longest if x in order] for order in used)
    return np.array(longest) if agree else None
