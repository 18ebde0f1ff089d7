"""The axes that displays draw on."""

from typing import Any

from .._optional import import_optional


def get_axes(ax: Any = None) -> Any:
    """Return ``ax``, or the axes of a new figure. Matplotlib is imported only here."""
    if ax is None:
        _, ax = import_optional("matplotlib.pyplot").subplots(layout="constrained")
    return ax
