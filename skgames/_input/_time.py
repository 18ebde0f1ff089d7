"""A column of dates, however it is spelt, as a count of periods.

Only the order of the dates and the gaps between them matter. Date types are taken as
they are. Numbers and text are tried against layouts such as 201901, "2019q1" and
"31/1/19", one of which must fit the whole column. Of several, the one with the fewest
gaps is taken, unless they differ in which field is the day. Numbers that fit none are
a count of periods; text that fits none is refused.
"""

import calendar
import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._warn import warn
from ..exceptions import AmbiguousInputWarning
from ._messages import list_some
from ._table import Table

#: Two dates are successive if fewer periods than this lie between them. It is above
#: one because months and years differ in length.
NEXT_PERIOD = 1.5

_YEAR = r"(?:1[89]|2[01])\d\d"
_WEEK = r"0?[1-9]|[1-4]\d|5[0-3]"
_MONTHS = [name.lower() for name in calendar.month_name[1:]]
_PER_YEAR = {"h": 2, "s": 2, "q": 4, "m": 12}
_LAST_PARTS = (2, 4, 12, 52, 53)  # of a year's halves, quarters, months or weeks
_COUNTER = r"(?:wave|round|period|time|year|quarter|month|week|day|fy|yr|[tpwy])[ _]?"
_TIMES_OF_DAY = (" %H %M", " %H %M %S", " %I %M %p", " %I %M %S %p")
# Layouts in one row put the year in the same place, so only the data can tell them
# apart. Between rows, the reading with the fewest gaps is taken, then the shortest.
_LAYOUTS = (
    ("%Y %m %d", "%Y %b %d", "%Y %b"),
    ("%d %m %Y", "%m %d %Y", "%m %Y", "%d %b %Y", "%b %d %Y", "%b %Y"),
    ("%d %m %y", "%m %d %y", "%m %y", "%d %b %y", "%b %d %y", "%b %y"),
    ("%y %m %d", "%y %m", "%y %b %d", "%y %b", "%y"),
    ("%d %b", "%b %d", "%d %m", "%m %d"),
)
_DIGITS = (  # dates without separators, and their length with leading zeros
    (8, rf"({_YEAR})(\d\d)(\d\d)"),
    (8, rf"(\d\d)(\d\d)({_YEAR})"),
    (6, rf"(\d\d)({_YEAR})"),
)
_FILLERS = r"(?<=\d)(st|nd|rd|th)|\b(fy|(mon|tue|wed|thu|fri|sat|sun)([a-z]*day)?\b)"
_NO_UNIT = (
    "could count months, quarters or half-years. Spell it as in '2019m1', '2019q1' or "
    "'2019h1'."
)
_NO_ORDER = (
    "has no evident order in time. Convert it with pandas.to_datetime(..., "
    "format=...), or list its periods in order with pandas.Categorical(..., "
    "categories=[...], ordered=True)."
)


class _UnclearError(ValueError):
    """The end of a sentence that says why some values are no calendar."""


class _Reading(NamedTuple):
    row: int
    layout: str
    positions: np.ndarray
    dates: pd.DatetimeIndex

    @property
    def gaps(self) -> np.ndarray:
        return _gaps(self.positions)

    @property
    def irregularity(self) -> tuple[int, pd.Timedelta]:
        return self.gaps.sum(), self.dates.max() - self.dates.min()

    def links_as(self, other: "_Reading") -> bool:
        same_order = np.array_equal(self.positions.argsort(), other.positions.argsort())
        return same_order and np.array_equal(self.gaps, other.gaps)


def read_time(table: Table, name: str) -> np.ndarray:
    """Return each row's date, in periods since the first date.

    A period is the shortest interval between two dates, so dates that lie
    ``NEXT_PERIOD`` or more apart have a gap between them.
    """
    codes, levels = table.factorize(name)
    column = f"Column {name!r} of {table.label} ({list_some(levels, limit=3)})"
    order = table.ordered_levels(name)

    # Read a calendar; failing that, go by the order that a Categorical declares.
    try:
        periods = _in_periods(_positions(levels))
    except _UnclearError as error:
        if order is None:
            raise ValueError(f"{column} {error}") from None
        return _in_periods(order.get_indexer(levels), step=1)[codes]
    # Categories in sorted order, as Stata's encode leaves them, declare nothing.
    if order is not None and not order.is_monotonic_increasing:
        declared = order.get_indexer(levels)
        if (np.diff(periods[np.argsort(declared)]) < 0).any():
            return _in_periods(declared, step=1)[codes]

    # Many gaps, or one at the turn of a year, suggest another calendar.
    if 2 * _gaps(periods).sum() >= len(np.unique(periods)):
        warn(
            f"{column} has gaps between most of its dates, since one period is the "
            "shortest interval between two. If a date is off, or the periods are of "
            "uneven length, number them 1, 2, 3 and so on.",
            AmbiguousInputWarning,
        )
    elif _has_gap_at_new_year(levels, periods):
        warn(
            f"{column} is taken as a count of periods, with gaps. If it joins a year "
            "and a part of it, as 184 and 191 may, those gaps are false: spell it as "
            "in '2018q4', '2018h2' or '2018w52'.",
            AmbiguousInputWarning,
        )
    return periods[codes]


def _has_gap_at_new_year(levels: np.ndarray, periods: np.ndarray) -> bool:
    """Tell whether a gap may only be the turn of a year that has no century."""
    texts = pd.Series(levels[periods.argsort()]).astype(str).str.removesuffix(".0")
    parts = _match(texts, r"(\d\d)\.?(\d\d?)")
    if parts is None:
        return False
    year, part = parts.astype(int).to_numpy().T
    turns = (np.diff(year) == 1) & (part[:-1] == part.max()) & (part[1:] == 1)
    gaps = np.diff(np.sort(periods)) >= NEXT_PERIOD
    return part.max() in _LAST_PARTS and bool((turns & gaps).any())


def _in_periods(positions: np.ndarray, step: int | None = None) -> np.ndarray:
    elapsed = (positions - positions.min()).astype(float)
    intervals = np.diff(np.unique(elapsed))
    return elapsed / (step or (intervals.min() if len(intervals) else 1.0))


def _positions(levels: np.ndarray) -> np.ndarray:
    """Place distinct values on a line, in any unit of time."""
    if levels.dtype.kind in "biuf":
        return _from_numbers(levels + 0)
    if levels.dtype.kind == "m":
        return levels.astype(np.int64)
    if all(isinstance(level, pd.Period) for level in levels):
        if levels[0].freqstr == "D":
            return _from_dates(pd.PeriodIndex(levels).to_timestamp())
        return np.array([level.ordinal for level in levels])
    if levels.dtype.kind == "M" or all(isinstance(x, datetime.date) for x in levels):
        return _from_stamps([pd.Timestamp(level) for level in levels])
    texts = [str(level).strip().lower() for level in levels]
    return _from_text(pd.Series(texts, dtype=object))


def _from_stamps(stamps: list[pd.Timestamp]) -> np.ndarray:
    """Go by the local clock if all show one time of day, and otherwise by UTC."""
    if len({stamp.time() for stamp in stamps}) == 1:
        stamps = [stamp.tz_localize(None) for stamp in stamps]
    return _from_dates(pd.to_datetime(stamps, utc=True).tz_localize(None))


def _from_dates(dates: pd.DatetimeIndex) -> np.ndarray:
    """Count seconds; or working days, in daily data that skip every weekend."""
    days = dates.to_numpy().astype("datetime64[D]")
    seconds = np.asarray((dates - dates.min()).total_seconds())
    daily = np.diff(np.unique(seconds)).min(initial=np.inf) == 86_400
    if daily and np.is_busday(days).all():
        working = np.busday_count(days.min(), days)
        n_weekends = ((days - days.min()).astype(int) - working).max() // 2
        if n_weekends > 1:  # one missing weekend may be an ordinary gap
            return working
    return seconds


def _from_numbers(values: np.ndarray) -> np.ndarray:
    """Read 201901, 2019.1 and the like as dates, and other numbers as they are."""
    is_count = values.max() < 1e4 and not (values % 1).any() and not _gaps(values).any()
    if is_count or values.min() < 0 or values.max() >= 1e8:
        return values
    texts = pd.Series([f"{value:.10g}" for value in values], dtype=object)
    positions = _with_century(values, texts)
    # Without a century, a number is a date only if that closes some gaps.
    for width in (2, 4, 6):
        readings = _digit_readings(texts.str.zfill(width), r"(\d\d)" * (width // 2))
        readings = [reading for reading in readings if "%y" in reading.layout]
        if any(reading.gaps.sum() < _gaps(positions).sum() for reading in readings):
            return _choose(readings)
    return positions


def _with_century(values: np.ndarray, texts: pd.Series) -> np.ndarray:
    """Read numbers that hold a four-digit year; return any others unchanged."""
    # The month, then the year: 1.2019.
    padded = pd.Series([f"{value:07.4f}" for value in values], dtype=object)
    readings = _digit_readings(padded, rf"(\d\d)\.({_YEAR})")
    if readings:
        return _choose(readings)

    # The year and a part of it, with a point: 2019.1.
    parts = _match(texts, rf"({_YEAR})\.(\d\d?)")
    if parts is not None:
        if parts[1].isin(["11", "12"]).any() and parts[1].isin([*"23456789"]).any():
            raise _UnclearError(
                "holds years and months as numbers, so January and October are one. "
                "Read the column as text."
            )
        if parts[1].str.len().max() == 2:  # 2019.1 is then October
            parts[1] = parts[1].str.ljust(2, "0")
        return _from_parts(parts) if parts[1].astype(int).max() <= 12 else values

    # The same without a point: 20191 or 201901.
    parts = _match(texts, rf"({_YEAR})(\d\d?)")
    if parts is not None:
        part = parts[1].astype(int)
        # Day numbers, as Stata's and Excel's are, end in any digit.
        if part.min() > 0 and part.max() <= (4 if values.max() < 1e5 else 53):
            return _from_parts(parts)

    # The year and its day: 2019031.
    if _match(texts, rf"({_YEAR})[0-3]\d\d") is not None:
        dates = pd.DatetimeIndex(pd.to_datetime(texts, errors="coerce", format="%Y%j"))
        return values if dates.hasnans else _from_dates(dates)

    # Whole dates: 20190131, 31012019 or 012019.
    for width, pattern in _DIGITS:
        readings = _digit_readings(texts.str.zfill(width), pattern)
        if readings:
            return _choose(readings)
    return values


def _digit_readings(texts: pd.Series, pattern: str) -> list[_Reading]:
    parts = _match(texts, pattern)
    return [] if parts is None else list(_readings(parts.agg(" ".join, axis=1)))


def _gaps(positions: np.ndarray) -> np.ndarray:
    return np.diff(np.unique(_in_periods(positions))) >= NEXT_PERIOD


def _from_parts(parts: pd.DataFrame) -> np.ndarray:
    """Read a year and a number within it, which may be a quarter, month or week."""
    year, part = parts.astype(int).to_numpy().T
    if len(set(year)) == 1:
        return part
    if len(set(part)) == 1:
        return year
    if part.max() > 12:
        return _from_weeks(year, part, iso=part.max() == 53)
    if part.max() > 4:
        return 12 * year + part
    if part.max() == 4 and parts[1].str.len().max() == 1:  # 201904 may be April
        return 4 * year + part
    raise _UnclearError(_NO_UNIT)


def _from_weeks(year: np.ndarray, week: np.ndarray, *, iso: bool) -> np.ndarray:
    """Count ISO weeks, or Stata's, of which every year has 52."""
    years = np.arange(year.min(), year.max() + 1)
    lengths = np.array([datetime.date(y, 12, 28).isocalendar().week for y in years])
    lengths = np.where(np.isin(years, year[week == 53]), 53, lengths if iso else 52)
    return (np.cumsum(lengths) - lengths)[year - year.min()] + week


def _from_text(texts: pd.Series) -> np.ndarray:
    """Place distinct texts, in lower case, by the first form that fits them all."""
    # "2019.1" and "2019.10", which as numbers would be one.
    parts = _match(texts, rf"({_YEAR})\.([1-9]|1[0-2])")
    if parts is not None:
        return _from_parts(parts)

    # A number, perhaps after a word: "wave 3".
    parts = _match(texts, rf"(?:{_COUNTER}(?!-))?(-?\d+(?:\.\d+)?)")
    if parts is not None:
        return _from_numbers(parts[0].astype(float).to_numpy())

    # A year and a number: "2019/20" or "2019-01".
    parts = _match(texts, rf"(?:fy ?)?({_YEAR})[-/:. _](\d+)")
    if parts is not None:
        year, part = parts.astype(int).to_numpy().T
        if (part % 100 == (year + 1) % 100).all():  # fiscal years, as in 2019/20
            return year
        if part.min() > 0 and part.max() <= 12:
            return _from_parts(parts)

    # Weeks: Stata's "2019w5", or ISO's "2019-w05".
    parts = _match(texts, rf"({_YEAR})([- ]?)w({_WEEK})")
    if parts is not None:
        year, week = parts[[0, 2]].astype(int).to_numpy().T
        return _from_weeks(year, week, iso=(parts[1] == "-").all() or week.max() == 53)

    # ISO time stamps, and then every other layout of a date.
    if _match(texts, r"(\d{4}-\d\d-\d\d)[t ].+") is not None:
        with suppress(ValueError):
            return _from_stamps([pd.Timestamp(text.upper()) for text in texts])
    return _choose(list(_readings(texts.map(_as_words))))


def _match(texts: pd.Series, pattern: str) -> pd.DataFrame | None:
    """Return the groups of ``pattern``, a column each, if every text is of its form."""
    matches = [re.fullmatch(pattern, text) for text in texts]
    groups = [match.groups() for match in matches if match]
    return pd.DataFrame(groups, dtype=object) if len(groups) == len(texts) else None


def _as_words(text: str) -> str:
    """Part a date's fields by single spaces, and name a quarter by its first month."""
    text = re.sub("qtr|quarter", "q", re.sub(_FILLERS, "", text))
    text = " ".join(re.findall(r"\d+|[^\W\d_]+", text))
    for pattern in (
        r"(?P<year>\d\d|\d{4}) (?P<unit>[hsqm]) (?P<part>\d\d?)",
        r"(?P<unit>[hsqm]) (?P<part>\d\d?) (?P<year>\d\d|\d{4})",
        r"(?P<part>\d) (?P<unit>[hsq]) (?P<year>\d\d|\d{4})",
    ):
        fields = re.fullmatch(pattern, text)
        if fields:
            month = (int(fields["part"]) - 1) * 12 // _PER_YEAR[fields["unit"]]
            if 0 <= month < 12:
                return f"1 {_MONTHS[month][:3]} {fields['year']} 0 0"
    return " ".join(
        word[:3] if any(month.startswith(word) for month in _MONTHS) else word
        for word in text.split()
    )


def _readings(words: pd.Series) -> Iterator[_Reading]:
    """Yield the dates under each layout that fits every one of them."""
    n_words = len(words.iloc[0].split())
    for row, layouts in enumerate(_LAYOUTS):
        timed = [
            day + time
            for day in layouts
            if day.count("%") == 3
            for time in _TIMES_OF_DAY
        ]
        for layout in (*layouts, *timed):
            if layout.count("%") != n_words:
                continue
            dates = pd.DatetimeIndex(
                pd.to_datetime(words, errors="coerce", format=layout)
            )
            if dates.hasnans:
                continue
            if "%y" in layout:
                dates = _in_one_century(dates)
            yield _Reading(row, layout, _from_dates(dates), dates)


def _in_one_century(dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Rejoin a panel that was cut where pandas reads 68 as 2068 and 69 as 1969."""
    years = np.unique(dates.year)
    cut = years[1:][np.diff(years) > 50].min(initial=9999)
    return dates.where(dates.year < cut, dates - pd.DateOffset(years=100))


def _choose(readings: list[_Reading]) -> np.ndarray:
    """Take the most regular reading, unless swapping day and month changes it."""
    dated = [reading for reading in readings if "%y" in reading.layout.lower()]
    if not dated:
        raise _UnclearError(_NO_ORDER)
    best = min(dated, key=lambda reading: reading.irregularity)

    # Months that never pass April may be quarters.
    months = best.dates.month.unique()
    years = best.dates.year.unique()
    numbered = "%m" in best.layout and "%d" not in best.layout
    if numbered and months.max() <= 4 and min(len(months), len(years)) > 1:
        raise _UnclearError(_NO_UNIT)

    # No rival reading may link the periods otherwise.
    for other in (reading for reading in readings if not reading.links_as(best)):
        if "%y" not in other.layout.lower() and other.irregularity < best.irregularity:
            raise _UnclearError(_NO_ORDER)
        if other.row == best.row:
            raise _UnclearError(
                f"can be read as {_spell(best.layout)} or as {_spell(other.layout)}, "
                "no row tells which, and it changes which periods follow each other. "
                "Convert it with pandas.to_datetime(..., format=...), or with "
                "dayfirst=True or False."
            )
    return best.positions


def _spell(layout: str) -> str:
    fields = {"d": "day", "m": "month", "b": "month", "y": "year", "Y": "year"}
    return "/".join(fields[letter] for letter in layout if letter in fields)
