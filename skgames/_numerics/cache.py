"""Sharing one evaluation between a solver's callbacks."""

from collections.abc import Callable
from typing import Generic, TypeVar

import numpy as np

Value = TypeVar("Value")


class remember_last(Generic[Value]):
    """``function``, evaluated anew only when its argument changes. It pickles."""

    def __init__(self, function: Callable[[np.ndarray], Value]) -> None:
        self._function = function
        self._last: tuple[bytes, Value] | None = None

    def __call__(self, x: np.ndarray) -> Value:
        key = x.tobytes()
        last = self._last  # read once, since another thread may replace it
        if last is None or last[0] != key:
            # Solvers overwrite their arrays, so the function gets its own.
            last = (key, self._function(x.copy()))
            self._last = last
        return last[1]
