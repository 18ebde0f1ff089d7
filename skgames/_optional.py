"""Imports of optional dependencies, with a hint on how to install them."""

from importlib import import_module
from types import ModuleType

_HINTS = {
    "cyipopt": (
        "Take it from conda-forge, or on Debian run `apt-get install "
        "coinor-libipopt-dev libblas-dev liblapack-dev pkg-config` and then "
        "`pip install cyipopt`. The default solver needs neither."
    ),
}


def import_optional(name: str) -> ModuleType:
    """Import the module ``name``, or say how to get it."""
    try:
        return import_module(name)
    except ImportError as error:
        package = name.partition(".")[0]
        hint = _HINTS.get(package, f"Install it with `pip install {package}`.")
        raise ImportError(f"This feature needs {package}. {hint}") from error
