"""Checks of columns of labels: ids, categories, and numbers that were read as text."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from .._warn import Caveat
from ..exceptions import AmbiguousInputWarning, SuspectValueWarning
from ._messages import MISSING_MARK, fold, list_some

MAX_DISCRETE_LEVELS = 10  # a column with more distinct numbers is continuous

NameRows = Callable[[np.ndarray], str]  # names the rows under a mask

_TOTALS = ("total", "totals", "grand total", "sum")
_NUMBER = r"[-+\u2212$€£(]*[\d.,\s']*\d[\d.,]*([eE][-+]?\d+)?[\s%€)]*"


def are_misread_numbers(levels: np.ndarray, categorical: bool, digits: float) -> bool:
    """Tell whether the distinct texts of a column are numbers, and not labels.

    Whole numbers are labels in a Categorical, if some have leading zeros, or if there
    are at most ``digits`` of them. A Categorical may also hold a few fractions.
    """
    texts = pd.Series([str(level).strip() for level in levels], dtype=object)
    is_number = texts.str.fullmatch(_NUMBER)
    is_mark = texts.str.fullmatch(MISSING_MARK)
    if is_number.sum() <= (~is_number & ~is_mark).sum():
        return False
    if is_mark.any():
        return True
    whole = r"[-+]?\d+(\.0)?" if categorical else r"[-+]?\d+"
    are_whole = texts[is_number].str.fullmatch(whole).all()
    if categorical:
        return not are_whole and len(texts) > MAX_DISCRETE_LEVELS
    has_leading_zeros = texts.str.match(r"0\d").any()
    return not (are_whole and (len(texts) <= digits or has_leading_zeros))


def refuse_split_labels(
    codes: np.ndarray, levels: np.ndarray, column: str, rows: NameRows
) -> None:
    """Refuse labels that are surely one, such as "a" and "a ", or that mix kinds."""
    alike = _repeated([str(level).strip() for level in levels])
    if alike.any():
        raise ValueError(
            f"Found labels that differ only in spaces or type in {column}: "
            f"{list_some(levels[alike])}, in {rows(alike[codes])}. Unify them with "
            ".astype(str).str.strip(); or, if they are distinct, number them with "
            "pandas.factorize."
        )
    is_text = np.array([isinstance(level, str) for level in levels])
    if is_text.any() and not is_text.all():
        rarer = is_text if is_text[codes].mean() < 0.5 else ~is_text
        raise ValueError(
            f"Found text mixed with other labels in {column}: "
            f"{list_some(levels[rarer])} in {rows(rarer[codes])}. Correct them, or "
            "convert the column with .astype(str)."
        )


def lookalikes(
    codes: np.ndarray,
    levels: np.ndarray,
    folded: list[str],
    column: str,
    rows: NameRows,
) -> Iterator[Caveat]:
    """Yield a warning of labels that may be one, such as "Leeds" and "LEEDS".

    They may also be keys in which case matters, so they are not refused. ``folded``
    holds each level as ``fold`` returns it.
    """
    alike = _repeated(folded)
    if alike.any():
        pairs_together = np.argsort(np.array(folded)[alike], kind="stable")
        yield (
            "Found labels that differ only in inner spaces, encoding or letter case, "
            f"in {column}: {list_some(levels[alike][pairs_together], limit=4)}, in "
            f"{rows(alike[codes])}. They are taken as distinct. If they are the same, "
            "unify them with .str.normalize('NFC').str.lower().str.split().str.join(' "
            "'); if not, pandas.factorize numbers them and ends this warning.",
            AmbiguousInputWarning,
        )


def row_of_totals(
    codes: np.ndarray, levels: np.ndarray, column: str
) -> Iterator[Caveat]:
    """Yield a warning of a last row "Total", unless others are: it is also a brand."""
    last = levels[codes[-1]]
    if fold(last) in _TOTALS and codes[-1] not in codes[:-1]:
        yield (
            f"The last row has the label {last!r} in {column}. It is used as data. If "
            "it holds a spreadsheet's totals, drop it.",
            SuspectValueWarning,
        )


def _repeated(texts: list[str]) -> np.ndarray:
    """Mark the texts that occur more than once."""
    return pd.Index(texts, dtype=object).duplicated(keep=False)
