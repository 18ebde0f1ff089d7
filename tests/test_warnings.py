"""Every warning names its cause by its class, and the manual explains each class."""

import ast
import re
from pathlib import Path

import pytest

import skgames
from skgames import exceptions

PACKAGE = Path(skgames.__file__).parent
PAGE = Path(__file__).parents[1] / "doc" / "guide" / "warnings.rst"
GROUPS = exceptions.SkgamesWarning.__subclasses__()
BROAD = {"UserWarning", "SkgamesWarning", *(c.__name__ for c in GROUPS)}


def names_in(path):
    """The names that a source file uses, other than in its imports."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Name):
            yield node.id
        elif isinstance(node, ast.Attribute):
            yield node.attr


@pytest.fixture(scope="module")
def used():
    """The files that use each warning class."""
    files = {}
    for path in PACKAGE.rglob("*.py"):
        for name in set(names_in(path)):
            if name.endswith("Warning") and path.name != "exceptions.py":
                files.setdefault(name, []).append(str(path.relative_to(PACKAGE)))
    return files


def test_no_source_file_warns_with_a_broad_class(used):
    assert len(GROUPS) == 4
    assert not {name: used[name] for name in BROAD & set(used)}


def test_every_cause_is_issued_somewhere(used):
    assert not set(exceptions.__all__) - BROAD - set(used)


def test_the_manual_has_an_entry_for_every_class():
    defined = {n for n, c in vars(exceptions).items() if n.endswith("Warning")}
    assert defined - {"ConvergenceWarning"} == set(exceptions.__all__)
    entries = re.findall(r"^\.\. exception:: (\w+)$", PAGE.read_text("utf-8"), re.M)
    assert sorted(entries) == sorted(exceptions.__all__)
