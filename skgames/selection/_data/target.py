"""The target of a selection model: the choice, and the outcome of the choice."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from ..._input import Table, check_size, list_some, suggest
from ..._warn import warn
from ...exceptions import ReducedModelWarning, SwappedColumnsWarning

Function: TypeAlias = Callable[[np.ndarray], np.ndarray]
Transform: TypeAlias = str | Function | None

MAX_ALTERNATIVES = 100
_MANY_LABELS = 12  # more numeric choices than this may be outcomes, and are checked
_INVERSE_POINTS = 20_000  # of the grid on which a user's transform is inverted
_ORDER = "y must be (choice, outcome), in that order."
LONG_TABLE = (
    "If the table has a row for each chooser and alternative, reshape it with "
    "skgames.selection.from_long."
)


@dataclass(frozen=True)
class Target:
    """The alternatives' ``labels``, which of them is ``outside``, and the transform.

    ``inverse`` undoes the transform; it is None unless that is increasing.
    ``aliases`` gives the positions of labels that ``y`` holds only as codes.
    """

    labels: np.ndarray
    outside: int | None
    has_outcome: bool
    transform: Function | None
    aliases: Mapping[Hashable, int]
    inverse: Function | None = None

    @classmethod
    def fit(
        cls,
        y: Table,
        outside: Hashable,
        transform: Transform,
        aliases: Mapping[Hashable, int],
    ) -> "Target":
        """Find the alternatives in ``y``."""
        if len(y.names) > 2:
            raise ValueError(
                f"y has the columns {list_some(y.names)}. {_ORDER} {LONG_TABLE}"
            )
        labels = _read_labels(y)
        if len(labels) < 2:
            raise ValueError(
                f"y holds one class only, {list_some(labels)}. Keep the rows that "
                "chose something else, with NaN as their outcome if they have none."
            )
        check_size(len(labels), MAX_ALTERNATIVES, "alternatives", "Merge rare ones.")
        if isinstance(transform, str) and transform == "log":
            transform = np.log
        if not (transform is None or callable(transform)):
            raise ValueError(
                f"outcome_transform must be None, 'log' or a function; "
                f"got {transform!r}."
            )
        if len(y.names) == 1:
            warn(
                "y has one column, so this is a model of the choices alone, without "
                "outcomes. Pass y = (choice, outcome) for a selection model.",
                ReducedModelWarning,
            )
        elif _may_be_swapped(y):
            warn(
                f"The choice {y.names[0]!r} takes more values than the outcome "
                f"{y.names[1]!r}. Check that y is (choice, outcome); choices given as "
                "text silence this warning.",
                SwappedColumnsWarning,
            )
        target = cls(labels, None, len(y.names) == 2, transform, aliases)
        position = None if outside is None else target.find(outside, "outside")
        return replace(target, outside=position, inverse=target._find_inverse(y))

    @property
    def base(self) -> int:
        """The alternative whose intercept is zero."""
        return 0 if self.outside is None else self.outside

    @property
    def inside(self) -> list[int]:
        """The alternatives that have an outcome."""
        return [j for j in range(len(self.labels)) if j != self.outside]

    def find(self, label: Hashable, role: str) -> int:
        """Return the position of the alternative that the argument ``role`` names."""
        if label in self.aliases:
            return self.aliases[label]
        for position, known in enumerate(self.labels.tolist()):
            if known == label or str(known) == str(label):
                return position
        raise ValueError(
            f"{role} names {label!r}, which nobody chose. "
            + suggest(str(label), [str(known) for known in self.labels])
        )

    def find_inside(self, label: Hashable, role: str) -> int:
        """Return the position of an alternative that has an outcome."""
        position = self.find(label, role)
        if position == self.outside:
            raise ValueError(
                f"{role} names {label!r}, the outside option: it has no outcome."
            )
        return position

    def choices(self, y: Table) -> np.ndarray:
        """Return the position in ``labels`` of each row's choice."""
        kind = "the alternatives seen in fit"
        return y.lookup(y.names[0], self.labels.tolist(), kind, _ORDER)

    def outcomes(self, y: Table, choice: np.ndarray) -> np.ndarray:
        """Return the outcomes as given; zero where there is none."""
        if not self.has_outcome:
            return np.zeros(len(y))
        name = y.names[1]
        inside = choice != self.outside
        values = y.column(name, allow_nan=True)
        missing = np.isnan(values) & inside
        if missing.any():
            remedy = "Fill them, or drop those rows from both X and y."
            first = choice[missing][0]
            if self.outside is None and missing[choice == first].all():
                label = list_some(self.labels[[first]])
                remedy = f"If that choice has no outcome, pass outside={label}."
            raise ValueError(
                f"Found missing values (NaN) in column {name!r} of y, in "
                f"{y.rows(missing)}. {remedy} {LONG_TABLE}"
            )
        stray = ~np.isnan(values) & ~inside
        if stray.any():
            raise ValueError(
                f"Column {name!r} of y has an outcome for the outside option, in "
                f"{y.rows(stray)}. Set those to NaN, or do not call it outside."
            )
        bad = ~np.isfinite(self.transformed(choice, values))
        if bad.any():
            raise ValueError(
                f"outcome_transform is not finite at {list_some(values[bad])} in "
                f"column {name!r} of y, in {y.rows(bad)}. A logarithm needs positive "
                "outcomes."
            )
        return np.where(inside, values, 0.0)

    def transformed(self, choice: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
        """Return the rows' outcomes as they enter utility; zero where there is none."""
        result = np.zeros(len(choice))
        inside = choice != self.outside
        if self.has_outcome:
            result[inside] = self.apply(outcomes[inside])
        return result

    def apply(self, outcomes: np.ndarray) -> np.ndarray:
        """Return outcomes as they enter utility; not finite outside the domain."""
        if self.transform is None:
            return outcomes
        with np.errstate(all="ignore"):
            return np.asarray(self.transform(outcomes.copy()), dtype=float)

    def invert(self, values: np.ndarray) -> np.ndarray:
        """Return values of the transform in the units of ``y``."""
        return values if self.inverse is None else self.inverse(values)

    def threshold(self, points: np.ndarray) -> np.ndarray:
        """Transform points of a cdf, with those off the domain at either infinity."""
        values = self.apply(points)
        middle = self.invert(np.zeros(1))
        beyond = np.where(points > middle, np.inf, -np.inf)
        return np.where(np.isnan(values) & ~np.isnan(points), beyond, values)

    def _find_inverse(self, y: Table) -> Function | None:
        """Invert a user's function by interpolation, well past the outcomes seen."""
        if self.transform is None or not self.has_outcome:
            return np.asarray
        if self.transform is np.log:
            return np.exp
        seen = y.column(y.names[1], allow_nan=True)
        seen = np.unique(seen[~np.isnan(seen)])
        if len(seen) < 2 or not (np.diff(self.apply(seen)) >= 0).all():
            return None

        # A grid that is even among the outcomes, and thins out beyond them.
        beyond = np.geomspace(1e-6, 10, _INVERSE_POINTS // 4) * np.ptp(seen)
        inner = np.linspace(seen[0], seen[-1], _INVERSE_POINTS)
        thinned = seen[:: len(seen) // _INVERSE_POINTS + 1]
        grid = np.unique(np.r_[seen[0] - beyond, inner, thinned, seen[-1] + beyond])
        values = self.apply(grid)

        # Keep the stretch around the outcomes on which it is finite and increasing.
        with np.errstate(invalid="ignore"):
            rises = np.diff(values) >= 0
            is_finite = np.isfinite(values[1:] + values[:-1])
        breaks = np.flatnonzero(~(rises & is_finite))
        first, last = np.searchsorted(grid, seen[[0, -1]])
        start = breaks[breaks < first].max(initial=-1) + 1
        stop = breaks[breaks >= first].min(initial=len(grid) - 1) + 1
        if stop <= last:
            return None
        inverse = partial(np.interp, xp=values[start:stop], fp=grid[start:stop])
        return cast(Function, inverse)


def _may_be_swapped(y: Table) -> bool:
    """Tell whether numeric choices take more values than whole-number outcomes do."""
    if len(y.names) == 1 or y.is_text(y.names[0]):
        return False
    choice, outcome = y.numeric(y.names, allow_nan=True).T
    whole = bool((outcome % 1 == 0).all())
    return whole and 1 < len(pd.unique(outcome)) < len(pd.unique(choice))


def _read_labels(y: Table) -> np.ndarray:
    """Return the sorted choices, unless their column looks like an outcome."""
    name = y.names[0]
    paired = len(y.names) == 2
    if not y.is_text(name):
        values = y.column(name, allow_nan=True)
        seen = ~np.isnan(values)
        fractional = seen & (values % 1 != 0)
        if fractional.any():
            raise ValueError(
                f"Column {name!r} of y is continuous ({list_some(values[fractional])} "
                f"in {y.rows(fractional)}), so it cannot be the choice. {_ORDER}"
            )
        many = len(pd.unique(values)) > _MANY_LABELS
        if paired and many and (y.is_text(y.names[1]) or _may_be_swapped(y)):
            raise ValueError(
                f"Column {name!r} of y looks like an outcome and {y.names[1]!r} like a "
                f"choice. {_ORDER} If it is, give the choices as text and the outcomes "
                "as numbers."
            )
    labels = y.ids(name)[1]
    return labels.astype(int) if labels.dtype.kind == "f" else labels
