"""Warnings that point at the user's line, and that a fit keeps for its summary."""

import inspect
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from .exceptions import UnusedSettingWarning

Caveat = tuple[str, type[Warning]]

_PACKAGE = f"{Path(__file__).parent}{os.sep}"  # not a user's "skgames_study"
_issued: ContextVar[list[str] | None] = ContextVar("issued", default=None)


@contextmanager
def recording() -> Iterator[list[str]]:
    """List the messages of ``warn``, which meanwhile issues each of them only once."""
    messages: list[str] = []
    token = _issued.set(messages)
    try:
        yield messages
    finally:
        _issued.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning from the nearest caller outside skgames."""
    # Within a fit, each message is kept for the summary and issued once.
    issued = _issued.get()
    if issued is not None:
        if message in issued:
            return
        issued.append(message)

    # Climb the stack until the user's own line.
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_internal(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def warn_unused(reasons: Mapping[str, str]) -> None:
    """Warn once of all the settings that have no effect on a fit.

    ``reasons`` maps each such setting to the circumstance that makes it idle, as in
    ``{"n_nodes": "without random coefficients"}``. It may be empty.
    """
    if not reasons:
        return
    sentences = [f"{name} has no effect {reason}." for name, reason in reasons.items()]
    remedy = "Leave it out." if len(reasons) == 1 else "Leave them out."
    warn(" ".join([*sentences, remedy]), UnusedSettingWarning)


def _is_internal(frame: FrameType) -> bool:
    """Tell whether a frame runs skgames, or a decorator around it."""
    in_package = frame.f_code.co_filename.startswith(_PACKAGE)
    in_decorator = frame.f_globals.get("__name__") in ("functools", "contextlib")
    return in_package or in_decorator
