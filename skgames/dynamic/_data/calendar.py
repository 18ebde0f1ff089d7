"""The dates of a game with a last period."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._input import Table, check_size, list_some
from .panel import Panel

MAX_PERIODS = 10_000  # a longer horizon is refused
_OFF_BEAT = 0.01  # of a period: a date that is further from every period is refused
_NUMBER_THEM = "Number the periods 1, 2, 3 and so on, and give horizon on that scale."


@dataclass(frozen=True, eq=False)
class Calendar:
    """The column of dates, and its value in each period up to the last."""

    name: str
    dates: np.ndarray

    @classmethod
    def fit(cls, table: Table, name: str, horizon: float, panel: Panel) -> Self:
        """Count periods from the first date of a table to ``horizon``."""
        if table.is_text(name):
            raise ValueError(
                f"horizon needs numbers in the column {name!r}. {_NUMBER_THEM}"
            )
        times = table.column(name)
        seen = np.unique(times)
        step = np.diff(seen).min() if len(seen) > 1 else 1.0
        late = times > horizon + _OFF_BEAT * step
        if late.any():
            raise ValueError(
                f"horizon={horizon:g} is the last period with a decision, but {name!r} "
                f"reaches {seen[-1]:g}, in {table.rows(late)}. Give horizon on the "
                f"scale of {name!r}, or drop those rows."
            )

        # Dates such as 201912 and 202001 follow each other, but do not count periods.
        elapsed = (np.append(seen, horizon) - seen[0]) / step
        moved = (times[panel.later] - times[panel.earlier]) / step
        errors = np.append(elapsed - elapsed.round(), moved - 1)
        if np.abs(errors).max() > _OFF_BEAT:
            raise ValueError(
                f"The values of {name!r}, {list_some(seen)}, and horizon={horizon:g} "
                f"are not whole numbers of periods apart. {_NUMBER_THEM}"
            )
        n_periods = round(elapsed[-1]) + 1
        check_size(n_periods, MAX_PERIODS, "periods up to horizon", _NUMBER_THEM)
        return cls(name, seen[0] + step * np.arange(n_periods))

    def periods(self, table: Table) -> np.ndarray:
        """Return each row's period, counted from 0."""
        step = self.dates[1] - self.dates[0] if len(self.dates) > 1 else 1.0
        elapsed = (table.column(self.name) - self.dates[0]) / step
        period = elapsed.round().clip(0, len(self.dates) - 1)
        unknown = np.abs(elapsed - period) > _OFF_BEAT
        if unknown.any():
            raise ValueError(
                f"In {table.rows(unknown)}, {self.name!r} is not one of the game's "
                f"periods, which run from {self.dates[0]:g} to {self.dates[-1]:g}. Fit "
                "on data that start as early, with a horizon as late."
            )
        return period.astype(int)
