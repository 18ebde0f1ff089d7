"""What an estimator's settings say about how its table must be read.

Most settings just name columns. Three things need more: a role that is a level of the
index, an id that is made of several columns, and a Categorical of numbers that stands
for those numbers. They are found here once, for every estimator alike.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd
from sklearn.base import BaseEstimator

_BY_PARAMETER = ("fixed_params", "param_bounds", "init")  # keyed by parameter names
_NOT_STATES = ("market", "time", "cluster", "lagged_actions", "own_states", "available")
JOINABLE = ("market", "cluster", "product")  # ids that may be given as several columns


@dataclass(frozen=True)
class Roles:
    """The columns that a fit reads in a special way.

    ``index_levels`` are the levels of the index that serve as columns. ``joined`` maps
    the name of each id made of several columns to those columns. ``numbers`` are the
    Categoricals that are read as numbers, and not as categories.
    """

    index_levels: tuple[str, ...] = ()
    joined: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    numbers: tuple[str, ...] = ()

    @property
    def added(self) -> list[str]:
        """The columns that are put after the user's own."""
        return [*self.index_levels, *self.joined]

    def notes(self) -> Iterator[str]:
        """Yield a line for the summary on each id of several columns."""
        for name in self.joined:
            yield f"Each combination of {name} is one id, as a single column would be."


def settings_of(estimator: BaseEstimator) -> dict[str, object]:
    """Return the constructor's arguments, as ``get_params`` would but more quickly."""
    return {
        name: value
        for name, value in vars(estimator).items()
        if not name.startswith("_") and not name.endswith("_")
    }


def joined_name(columns: list[str]) -> str:
    """Name the id that several columns make, as in "(country, year)"."""
    return f"({', '.join(columns)})"


def named_levels(frame: pd.DataFrame, settings: Mapping[str, object]) -> list[str]:
    """Return the levels of the index that a setting names, and that no column hides."""
    levels = [name for name in frame.index.names if name not in frame.columns]
    if not any(levels):
        return []
    mentioned = set(_texts(list(settings.values())))
    return [name for name in levels if name in mentioned]


def is_parameter(name: str, settings: Mapping[str, object]) -> bool:
    """Tell whether a setting names the one coefficient of the column ``name``."""
    if name == settings.get("price"):
        return True
    keys = [key for setting in _BY_PARAMETER for key in _keys(settings.get(setting))]
    # "rho:<name>" is the correlation within nests, not the column's coefficient.
    slopes = [key for key in keys if not key.startswith("rho:")]
    return any(f":{name}:" in f":{key}:" for key in slopes)


def has_transition(name: str, settings: Mapping[str, object]) -> bool:
    """Tell whether a transition moves the column ``name``, and no dummy is named."""
    transition = settings.get("transition")
    if transition is None:
        return False
    if any(f":{name}[" in f":{text}" for text in _texts(list(settings.values()))):
        return False
    if isinstance(transition, Mapping):
        return name in transition
    # One matrix moves all the states, which are the columns without another role.
    return name not in _texts([settings.get(role) for role in _NOT_STATES])


def _keys(setting: object) -> list[str]:
    """Return the names in a dict or a Series; nothing for any other setting."""
    if not isinstance(setting, Mapping | pd.Series):
        return []
    return [key for key, _ in setting.items() if isinstance(key, str)]


def _texts(setting: object) -> Iterator[str]:
    """Yield every string in a setting, however deep in its lists and dicts."""
    if isinstance(setting, str):
        yield setting
    elif isinstance(setting, BaseEstimator):
        yield from _texts(list(settings_of(setting).values()))
    elif isinstance(setting, Mapping | pd.Series):
        yield from _texts(list(setting.items()))
    elif isinstance(setting, list | tuple | set | frozenset | pd.Index):
        for item in setting:
            yield from _texts(item)
