"""Data."""

# ruff: noqa
# mypy: ignore-errors
import importlib as _importlib
import pathlib as _pathlib
from ._fetch import *
from ._load import *


def __getattr__(name):  # provisional; imports only the module that exports the name
    here = _pathlib.Path(__file__).parent
    for family in ("entry", "demand", "dynamic", "selection"):
        module = "_make_{}".format(family)
        path = here / (f"{module}/__init__.py" if module == family else f"{module}.py")
        if (
            path.exists()
            and f'"{name}"'
            in path.read_text().partition("__all__")[2].partition("]")[0]
        ):
            return getattr(_importlib.import_module(f".{module}", __name__), name)
    raise AttributeError(name)
