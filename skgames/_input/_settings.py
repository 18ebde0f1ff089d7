"""Checks of an estimator's settings and of the size of its problem."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Literal, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._messages import list_some, suggest
from ._types import ParamValues

Closed = Literal["both", "left", "right", "neither"]


def check_option(value: object, name: str, options: Sequence[object]) -> None:
    """Refuse a setting that is not one of ``options``."""
    if not (isinstance(value, str | Real | np.bool_ | None) and value in options):
        raise ValueError(f"{name} must be one of {list(options)}; got {value!r}.")


def check_bool(value: object, name: str) -> None:
    """Refuse a setting that is not True or False, Python's or NumPy's."""
    if not (isinstance(value, Integral | np.bool_) and value in (0, 1)):
        raise ValueError(f"{name} must be one of [False, True]; got {value!r}.")


def check_number(
    value: object,
    name: str,
    low: float = -float("inf"),
    high: float = float("inf"),
    *,
    closed: Closed = "both",
    integer: bool = False,
) -> None:
    """Refuse a setting that is not a finite number between ``low`` and ``high``."""
    left = closed in ("both", "left") and low > -float("inf")
    right = closed in ("both", "right") and high < float("inf")
    kind = Integral if integer else Real
    is_number = isinstance(value, kind) and not isinstance(value, bool)
    x = cast(float, value) if is_number else np.nan
    if not (low < x < high or (left and x == low) or (right and x == high)):
        interval = f"{'[' if left else '('}{low:g}, {high:g}{']' if right else ')'}"
        raise ValueError(
            f"{name} must be {'an integer' if integer else 'a number'} in {interval}; "
            f"got {value!r}."
        )


def check_size(size: int, limit: int, what: str, remedy: str) -> None:
    """Refuse a problem of ``size`` (a Python int) ``what``, such as "states"."""
    if size > limit:
        count = f"{size:,}" if size < 10**15 else f"over 10^{len(str(size)) - 1}"
        raise ValueError(
            f"This problem has {count} {what}; the limit is {limit:,}. {remedy}"
        )


def check_names(
    given: Iterable[object], known: Sequence[object], label: str, kind: str
) -> None:
    """Refuse a name that is not ``kind``, such as "a player"; suggest the nearest."""
    unknown = [name for name in given if name not in known]
    if unknown:
        raise ValueError(
            f"{label} names {list_some(unknown[:1])}, which is not {kind}. "
            + suggest(str(unknown[0]), [str(name) for name in known])
        )


def as_vector(
    values: ParamValues,
    names: Sequence[str],
    label: str,
    *,
    default: ArrayLike | None = None,
) -> np.ndarray:
    """Order a user's values by ``names``; ``default`` fills names that are left out.

    ``default`` is a number, an array in the order of ``names``, or None to demand
    every name.
    """
    if isinstance(values, Mapping | pd.Series):
        given = dict(values.items())
        check_names(given, names, label, "a parameter")
        absent = [name for name in names if name not in given]
        if default is None and absent:
            raise ValueError(f"{label} needs a value for {list_some(absent)} too.")
        filled = np.broadcast_to(np.nan if default is None else default, len(names))
        values = [given.get(n, value) for n, value in zip(names, filled, strict=True)]
    vector = np.asarray(values, dtype=float)
    if vector.shape != (len(names),) or not np.isfinite(vector).all():
        raise ValueError(
            f"{label} must hold {len(names)} finite numbers, one for each of "
            f"{list_some(names)}; got {values!r}."
        )
    return vector
