"""Phrases for errors about tables: which rows, and what probably went wrong."""

import difflib
import re
from collections.abc import Iterable, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

_INVISIBLE = "\0\u200b\ufeff"  # what exports leave around a text
MISSING_MARK = r"[-.?]*|#.+|(?i:n\.?/?a\.?|missing)"
_NUMBER_FORMATS = (
    (
        r"[-+]?\d{1,3}(,\d{3})+",
        "Its commas are decimal or thousands marks: read the file with "
        "pandas.read_csv(..., decimal=',') or thousands=',', whichever it uses.",
    ),
    (
        r"[-+]?\d{1,3}(,\d{3})+(\.\d+)?",
        "It seems to hold thousands separators: read the file with "
        "pandas.read_csv(..., thousands=',').",
    ),
    (
        r"[-+]?[\d.]*,\d+([eE][-+]?\d+)?",
        "It seems to hold decimal commas: read the file with "
        "pandas.read_csv(..., decimal=',').",
    ),
    (
        r"[-+]?[$€£¥]\s*[-+]?[\d.,]+|[-+]?[\d.,]+\s*[$€£¥%]",
        "Remove its currency or percent signs and convert it with pandas.to_numeric.",
    ),
    (
        MISSING_MARK,
        "These look like marks for missing values: drop or fill those rows and "
        "convert the column with pandas.to_numeric.",
    ),
)


def list_some(items: Iterable[object], limit: int = 5) -> str:
    """Write out the first few items, and count the rest."""
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(x) if isinstance(x, str) else str(x) for x in items[:limit])
    return shown + (f" and {len(items) - limit:,} more" if len(items) > limit else "")


def fold(label: object) -> str:
    """Return a label as text, without regard to case, extra blanks or encoding."""
    return " ".join(normalize("NFC", str(label)).strip(_INVISIBLE).casefold().split())


def describe_rows(index: pd.Index, mask: np.ndarray) -> str:
    """Name the rows under ``mask``: by label, or by position if labels repeat."""
    plural = "s" if np.count_nonzero(mask) > 1 else ""
    if index.is_unique:
        return f"row{plural} {list_some(index[mask])}"
    return f"the row{plural} at position{plural} {list_some(np.flatnonzero(mask))}"


def suggest(wanted: str, names: Sequence[str]) -> str:
    """Point to the name nearest to ``wanted``, or else list the names."""
    folded = {name.strip().casefold(): name for name in names}
    near = difflib.get_close_matches(wanted.casefold(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {list_some(names, limit=12)}."


def diagnose_absent(wanted: str, frame: pd.DataFrame) -> str:
    """Say why ``frame`` may lack the column ``wanted``."""
    if wanted in frame.index.names:
        return " It is a level of the index: make it a column with .reset_index()."
    names = frame.columns.tolist()
    cause = diagnose_file(frame) or f" {suggest(wanted, names)}"
    if names[0] == "x0":
        cause += (
            " An array has no column names: pass a DataFrame (in a Pipeline, "
            "call set_output(transform='pandas')) or number the columns."
        )
    return cause


def diagnose_file(frame: pd.DataFrame) -> str:
    """Say how the file behind ``frame`` seems to have been misread, if it does."""
    names = list(frame.columns)
    if names[0].startswith(("\ufeff", "ï»¿")):
        return (
            " The first column's name starts with a byte-order mark: read the file "
            "with pandas.read_csv(..., encoding='utf-8-sig')."
        )
    for separator, remedy in ((";", "sep=';', decimal=','"), ("\t", r"sep='\t'")):
        if len(names) == 1 and separator in names[0]:
            return (
                f" Its only column, {names[0]!r}, looks like a whole header: read "
                f"the file with pandas.read_csv(..., {remedy})."
            )
    first = frame.iloc[frame.head(20).notna().all(axis=1).argmax()]
    # Under a title padded with separators the other columns have no header; under a
    # bare title pandas makes an index of all columns but the last.
    titled = is_unnamed(names[-1]) or (len(names) == 1 and frame.index.nlevels > 1)
    if titled and all(isinstance(cell, str) for cell in first):
        return (
            f" Its first full row ({list_some(first)}) looks like the header, with a "
            "title above it: read the file with pandas.read_csv(..., skiprows=1), or "
            "with as many rows as the title takes."
        )
    return ""


def is_unnamed(name: str) -> bool:
    """Tell whether pandas made up ``name`` for a column without a header."""
    return re.fullmatch(r"Unnamed: \d+", name) is not None


def diagnose_text(name: str, texts: pd.Series) -> str:
    """Give the remedy for ``texts``, the cells of a column that are not numbers."""
    texts = texts.str.strip()
    if (texts == name).all():
        return "The header seems to be repeated inside the file: drop those rows."
    for pattern, remedy in _NUMBER_FORMATS:
        if texts.map(re.compile(pattern).fullmatch).notna().all():
            return remedy
    return (
        "Correct those cells; or, if the column holds categories or ids where only "
        "numbers can stand, encode it (pandas.get_dummies) or leave it out."
    )
