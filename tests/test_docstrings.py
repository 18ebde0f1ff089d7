"""Everything public documents its arguments, what it returns and what it fits."""

import ast
import dataclasses
import inspect
import re
import textwrap
from importlib import import_module

import pytest
from sklearn.base import BaseEstimator

MODULES = [
    *("entry", "demand", "dynamic", "selection", "comparators", "datasets"),
    *("inference", "metrics", "plotting", "solvers"),
]


def public_names():
    for module in (import_module(f"skgames.{name}") for name in MODULES):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isclass(item) or inspect.isfunction(item):
                yield pytest.param(item, id=name)


def sections(item):
    """The text of each numpydoc section, by its heading."""
    _, *parts = re.split(
        r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.M
    )
    return dict(zip(parts[::2], parts[1::2], strict=True))


def listed(item, *headings):
    """The names that some sections describe, as in "a, b : int"."""
    text = "\n".join(sections(item).get(heading, "") for heading in headings)
    entries = re.findall(r"^([*\w][*\w, ]*?)(?: :.*)?\n +\S", text, flags=re.M)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def arguments(function):
    names = inspect.signature(function).parameters
    return {name for name in names if name not in ("self", "cls") and name[0] != "_"}


def gaps_of_function(function):
    documented = listed(function, "Parameters", "Other Parameters")
    yield from (f"argument {name}" for name in arguments(function) - documented)
    returns = inspect.signature(function).return_annotation not in (None, "None")
    if returns and not {"Returns", "Yields"} & set(sections(function)):
        yield "Returns"


def our_bases(cls):
    return [base for base in cls.__mro__ if base.__module__.startswith("skgames")]


def fitted_attributes(cls):
    """The properties, and the attributes assigned anywhere, that end in "_"."""
    names = set()
    for base in our_bases(cls):
        names |= {name for name, it in vars(base).items() if isinstance(it, property)}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names.add(node.attr)
    return {name for name in names if name.endswith("_") and name[0] != "_"}


def gaps_of_class(cls):
    # A result has no Parameters section, since only the package constructs one.
    is_record = dataclasses.is_dataclass(cls) or issubclass(cls, tuple)
    if is_record or issubclass(cls, BaseEstimator) or "Parameters" in sections(cls):
        documented = listed(cls, "Parameters", "Other Parameters", "Attributes")
        yield from (f"argument {name}" for name in arguments(cls) - documented)
    unlisted = fitted_attributes(cls) - listed(cls, "Attributes")
    yield from (f"attribute {name}" for name in unlisted)

    own = {name for base in our_bases(cls) for name in vars(base) if name[0] != "_"}
    for name in own:
        member = getattr(cls, name, None)
        is_method = inspect.isfunction(member) or inspect.ismethod(member)
        if is_method and member.__module__.startswith("skgames"):
            yield from (f"{name}: {gap}" for gap in gaps_of_function(member))


@pytest.mark.parametrize("item", list(public_names()))
def test_nothing_public_is_undocumented(item):
    gaps = gaps_of_class(item) if inspect.isclass(item) else gaps_of_function(item)
    assert not sorted(gaps)


def test_every_attribute_of_a_fit_is_listed(case):
    present = {name for name in dir(case.fitted) if name[-1] == "_" and name[0] != "_"}
    assert not present - listed(type(case.fitted), "Attributes")


def test_the_check_finds_what_is_missing():
    def half_documented(first, second) -> int:
        """Do something.

        Parameters
        ----------
        first : int
            Described, unlike the second.
        """

    assert list(gaps_of_function(half_documented)) == ["argument second", "Returns"]
