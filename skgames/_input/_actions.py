"""The target of a game: one column of actions for each player."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._warn import warn
from ..exceptions import DataWarning
from ._messages import fold, list_some
from ._table import Table

_PAIRS = (
    "0/1, 0.0/1.0, false/true, f/t, no/yes, n/y, out/in, off/on, inactive/active, "
    "closed/open, absent/present, exit/enter, stay out/entry, exited/entered, "
    "keep/replace, nein/ja, non/oui, falsch/wahr, faux/vrai, falso/verdadero"
)
_MEANINGS = {
    word: code
    for pair in _PAIRS.split(", ")
    for code, word in enumerate(pair.split("/"))
}
_MEANINGS |= {
    f"{negation} {word}": 0
    for word, code in _MEANINGS.items()
    for negation in ("no", "not")
    if code == 1
}
_PLAIN = {"0", "1", "0.0", "1.0", "false", "true", "f", "t", "no", "yes", "n", "y"}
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
        by_meaning = False
        if labels is None:
            found, by_meaning = _find_labels(target)
        else:
            found = np.asarray(labels)
        if found.ndim != 1 or len(found) < 2 or len(set(found)) != len(found):
            raise ValueError(
                f"The actions must be two or more distinct labels; got {labels!r}."
            )
        names, given = target.names, [p for p in players if isinstance(p, str)]
        if target.is_unnamed and len(given) == len(names) and not {*given} & {*names}:
            names = given
        actions = cls(tuple(names), found, target.flat, by_meaning)
        return actions, actions.encode(target)

    @property
    def classes(self) -> np.ndarray | list[np.ndarray]:
        """The ``classes_`` of a classifier: for several players, an array each."""
        if len(self.players) == 1:
            return self.labels
        return _ClassesByPlayer([self.labels] * len(self.players))

    def encode(self, target: Table) -> np.ndarray:
        """Return the codes of ``target``, with columns in the order of ``players``."""
        return np.column_stack([self.read(target, n) for n in self._columns(target)])

    def read(self, table: Table, name: str) -> np.ndarray:
        """Return the codes of one column of actions, be they current or lagged."""
        if self.by_meaning and (binary := _zeros_and_ones(table, name)) is not None:
            return binary
        rows, levels = table.factorize(name)
        labels = self.labels.tolist()
        exact = {label: code for code, label in enumerate(labels)}
        loose = {fold(label): code for code, label in enumerate(labels)}
        if self.by_meaning or len(loose) < len(labels):
            loose = _MEANINGS if self.by_meaning else {}
        known = np.array(
            [exact.get(x, loose.get(fold(x), -1)) for x in levels.tolist()]
        )
        if (known < 0).any():
            if all(re.fullmatch(r"\d,0+", str(x)) for x in levels[known < 0]):
                table.column(name)  # raises, and says how to read decimal commas
            raise ValueError(
                f"Column {name!r} of {table.label} holds "
                f"{list_some(levels[known < 0])} in {table.rows(known[rows] < 0)}, but "
                f"the actions are {list_some(labels)}. Recode those rows, or list "
                "every action in actions=, staying out first."
            )
        return known[rows]

    def decode(self, codes: np.ndarray) -> np.ndarray:
        """Return the labels of ``codes``, (n_rows, n_players), shaped as ``y`` was."""
        return self.labels[codes[:, 0] if self.flat else codes]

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
    meanings = np.array([_MEANINGS.get(fold(level), -1) for level in levels.tolist()])
    unknown = meanings < 0
    if unknown.any():
        raise ValueError(
            f"{role} names the column {name!r}, which must be true or false, or 1 or "
            f"0. It holds {list_some(levels[unknown])} in {table.rows(unknown[rows])}."
        )
    return meanings[rows] == 1


def _find_labels(target: Table) -> tuple[np.ndarray, bool]:
    """Return the actions that the user has not listed, and if they mean no and yes."""
    names = target.names
    if len(names) > 1 and all(_zeros_and_ones(target, n) is not None for n in names):
        return np.array([0, 1]), True
    columns = {name: _sorted_levels(target, name) for name in target.names}
    seen = list(
        dict.fromkeys(x for levels in columns.values() for x in levels.tolist())
    )
    meanings = [_MEANINGS.get(fold(level)) for level in seen]
    if any(map(_has_synonyms, columns.values())):
        meanings = [None]
    lone = columns[target.names[0]] if len(columns) == 1 else None
    if lone is not None and (len(lone) == 1 or set(meanings) in ({0}, {1})):
        raise ValueError(
            f"y holds one class only, {list_some(lone)}. Payoffs can be estimated "
            "only from markets in which actions differ."
        )
    if None not in meanings:
        for levels in columns.values():  # predictions are spelt as a player's actions
            codes = [_MEANINGS[fold(level)] for level in levels.tolist()]
            if set(codes) == {0, 1} and (lone is not None or levels.dtype == object):
                return levels[[codes.index(0), codes.index(1)]], True
        return np.array([0, 1]), True
    if (order := _common_order(target, seen)) is not None:
        return order, False
    if lone is not None and len(lone) > 2:
        raise ValueError(
            f"Only binary classification is supported. Column {target.names[0]!r} of y "
            f"holds {list_some(lone)}: recode it as 0 and 1, or list the actions in "
            "actions=, staying out first."
        )
    if not any(isinstance(level, str) for level in seen) or {0, 1} <= set(meanings):
        # Of a lone player's two numbers the greater is entry. Otherwise ``read`` names
        # the stray values.
        if lone is not None:
            if lone[0] < -1 or lone[1] > _LARGEST_ACTION:
                warn(
                    f"y holds {list_some(lone)}, of which the greater is taken as "
                    "entry. If one is a code for a missing value, drop those rows. "
                    + _DECLARE.format(lone.tolist()),
                    DataWarning,
                )
            return lone, False
        return np.array([0, 1]), True
    message = (
        f"y holds {list_some(seen)}, which do not say which action is staying out. "
        + _DECLARE.format(seen[:5])
    )
    if lone is None or not target.flat or target.indexed:
        raise ValueError(message)
    # A classifier must take a bare array of any two labels, and sort them.
    warn(f"{message} That order is assumed here.", DataWarning)
    return lone, False


def _zeros_and_ones(table: Table, name: str) -> np.ndarray | None:
    """Return a column that already holds codes, as most do; otherwise None."""
    values = table.frame[name].to_numpy()
    is_binary = values.dtype.kind in "bi" and values.min() >= 0 and values.max() <= 1
    return values.astype(np.int64) if is_binary else None


def _has_synonyms(levels: np.ndarray) -> bool:
    """Tell whether two words, such as "exit" and "keep", would become one action."""
    words = {fold(level) for level in levels.tolist()} & (_MEANINGS.keys() - _PLAIN)
    return len({_MEANINGS[word] for word in words}) < len(words)


def _sorted_levels(target: Table, name: str) -> np.ndarray:
    codes, levels = target.factorize(name)
    if levels.dtype.kind == "f" and (fractional := levels % 1 != 0).any():
        raise ValueError(
            f"Column {name!r} of y is continuous ({list_some(levels[fractional])} "
            f"in {target.rows(fractional[codes])}). It must hold each market's "
            "action, such as 1 for entry and 0 for none."
        )
    return levels[np.argsort(levels.astype(str) if levels.dtype == object else levels)]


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
