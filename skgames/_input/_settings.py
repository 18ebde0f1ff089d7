"""Checks of an estimator's settings and of the size of its problem."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Literal

Closed = Literal["both", "left", "right", "neither"]


def check_option(value: Any, name: str, options: Sequence[Any]) -> None:
    """Refuse a setting that is not one of ``options``."""
    if not (isinstance(value, str | Real | None) and value in options):
        raise ValueError(f"{name} must be one of {list(options)}; got {value!r}.")


def check_number(
    value: Any,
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
    kind: Any = Integral if integer else Real
    if (
        isinstance(value, bool)
        or not isinstance(value, kind)
        or not (
            low < value < high or (left and value == low) or (right and value == high)
        )
    ):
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
