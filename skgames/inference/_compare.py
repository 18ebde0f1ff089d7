"""Several fits side by side, as a paper's table shows them."""

from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._input import check_names, check_number, check_option, list_some
from ._compare_column import FitColumn, read_estimator
from ._compare_pyblp import is_pyblp, read_pyblp
from ._compare_statsmodels import read_statsmodels
from ._render import Rendered, format_value
from ._summary import LEGEND

_STATISTICS = (
    "estimate",
    "std_error",
    "set_lower",
    "set_upper",
    "conf_lower",
    "conf_upper",
)
_FACTS = ("Observations", "Log-likelihood", "Converged", "Interval")

# What each mark in a cell means. A note is given only for those that occur.
_KEY = {
    "(": "Standard errors are in parentheses.",
    "[": "Confidence intervals are in brackets.",
    "{": "Where the estimate is a set, its range is in braces.",
} | LEGEND


class Comparison(Rendered):
    """The table that :func:`compare` returns.

    It prints as text and shows as HTML in a notebook. Names are always escaped.

    Parameters
    ----------
    columns : dict
        What :func:`compare` read of each fit, by heading.
    names : list of str
        The parameters to show, in order.
    beneath : {"std_errors", "intervals"}
        What stands beneath each estimate.
    digits : int
        The number of decimals.
    title : str
        The heading.

    Attributes
    ----------
    title : str
        The heading, and the caption in LaTeX.
    notes : list of str
        What the brackets mean, and the warnings and caveats in each fit's summary.
    """

    def __init__(
        self,
        columns: dict[str, FitColumn],
        names: list[str],
        beneath: str,
        digits: int,
        title: str,
    ) -> None:
        self._columns = columns
        self._names = names
        self._digits = digits
        self._with_errors = {
            label: beneath == "std_errors" and "std_error" in column.table
            for label, column in columns.items()
        }
        self.title = title

        # Explain the marks in use. Then give each note once, with its fits.
        cells = " ".join(cell for row in self._rows()[1:] for cell in row[1:])
        self.notes = [note for mark, note in _KEY.items() if mark in cells]
        all_notes = [note for column in columns.values() for note in column.notes]
        for note in dict.fromkeys(all_notes):
            labels = [label for label in columns if note in columns[label].notes]
            self.notes.append(f"{', '.join(labels)}: {note}")

    def to_frame(self) -> pd.DataFrame:
        """Return the unrounded numbers.

        Returns
        -------
        DataFrame
            A column for each fit, indexed by parameter and statistic. The statistics
            are named as the columns of ``summary().to_frame()`` are.
        """
        index = pd.MultiIndex.from_product(
            [self._names, _STATISTICS], names=["parameter", "statistic"]
        )
        columns = {}
        for label, column in self._columns.items():
            table = column.table.reindex(self._names, columns=_STATISTICS)
            columns[label] = table.to_numpy(float).ravel()
        return pd.DataFrame(columns, index).dropna(how="all")

    def to_latex(self) -> str:
        """Write the table for a paper.

        Returns
        -------
        str
            A LaTeX ``table``, which needs the ``booktabs`` package.
        """
        return self._latex(r"\toprule", r"\midrule", r"\bottomrule")

    def _rows(self) -> list[list[str]]:
        rows = [["", *self._columns]]
        for name in self._names:
            cells = [self._cells(label, name) for label in self._columns]
            above, below = zip(*cells, strict=True)
            rows.append([name, *above])
            if any(below):
                rows.append(["", *below])
        return rows

    def _cells(self, label: str, name: str) -> tuple[str, str]:
        """Return one fit's estimate of one parameter, and what stands beneath it."""
        column = self._columns[label]
        if name not in column.table.index:
            return "", ""
        values = column.table.loc[name]
        shown = {
            key: format_value(value, self._digits) + column.marks.get((name, key), "")
            for key, value in values.items()
        }

        above = shown["estimate"]
        if "set_lower" in shown:
            above = "{{{set_lower}, {set_upper}}}".format_map(shown)

        # A fit with standard errors may lack some, as for a fixed parameter.
        needed = "std_error" if self._with_errors[label] else "conf_lower"
        if needed not in shown or ("std_error" in shown and pd.isna(values[needed])):
            return above, ""
        if self._with_errors[label]:
            return above, "({std_error})".format_map(shown)
        return above, "[{conf_lower}, {conf_upper}]".format_map(shown)

    def _foot(self) -> list[list[str]]:
        """Return a row for each of ``_FACTS`` that some fit has."""
        facts = []
        for label, column in self._columns.items():
            interval = "" if self._with_errors[label] else column.interval
            facts.append(column.facts | {"Interval": interval})
        rows = [
            [name, *(format_value(of_fit.get(name, ""), 2) for of_fit in facts)]
            for name in _FACTS
        ]
        return [row for row in rows if any(row[1:])]


def compare(
    fits: Mapping[str, object],
    *,
    params: Sequence[str] | None = None,
    beneath: Literal["std_errors", "intervals"] = "std_errors",
    digits: int = 3,
    title: str = "Estimates",
) -> Comparison:
    """Set several fits side by side.

    Parameters
    ----------
    fits : dict
        From a column's heading to a fitted estimator or comparator, a pipeline or
        search that ends in one, or the results of a statsmodels model or a pyblp
        problem. Results without one table of estimates and errors are refused.
    params : list of str, default=None
        The rows to show, in order. By default all, matched by name; statsmodels'
        ``const`` and ``Intercept`` count as ``intercept``, and pyblp's parameters take
        the names of :class:`~skgames.EZMPECDemand`.
    beneath : {"std_errors", "intervals"}, default="std_errors"
        What stands beneath each estimate. A fit without standard errors shows its
        intervals either way.
    digits : int, default=3
        The number of decimals.
    title : str, default="Estimates"
        The heading, and the caption in LaTeX.

    Returns
    -------
    Comparison
        Prints as text, shows as HTML in a notebook, and has ``to_latex`` and
        ``to_frame``.

    Examples
    --------
    >>> from skgames import NPLGame
    >>> from skgames.datasets import make_dynamic_game
    >>> from skgames.inference import compare
    >>> data = make_dynamic_game(2000, n_players=2)
    >>> fits = {
    ...     label: NPLGame(**data.settings, n_steps=steps).fit(data.data, data.target)
    ...     for label, steps in {"Two-step": 1, "NPL": None}.items()
    ... }
    >>> compare(fits).to_frame().loc["entry_cost"].index.tolist()
    ['estimate', 'std_error', 'conf_lower', 'conf_upper']
    """
    if not isinstance(fits, Mapping) or not fits:
        raise TypeError(
            "fits must be a dict from headings to fits, as in {'(1)': first, '(2)': "
            "second}."
        )
    check_option(beneath, "beneath", ["std_errors", "intervals"])
    check_number(digits, "digits", 0, 15, integer=True)
    columns = {str(label): _read_fit(fit, str(label)) for label, fit in fits.items()}
    if len(columns) < len(fits):
        raise ValueError(f"Two of the headings {list(fits)} read alike. Rename one.")

    # The rows are all the fits' parameters, in the order of first appearance.
    all_names = [name for column in columns.values() for name in column.table.index]
    names = list(dict.fromkeys(all_names))
    if params is not None:
        params = [params] if isinstance(params, str) else list(params)
        check_names(params, names, "params", "a parameter of any fit")
    return Comparison(columns, params or names, beneath, digits, title)


def _read_fit(fit: object, label: str) -> FitColumn:
    # Unwrap a pipeline or a search.
    if isinstance(fit, BaseEstimator):
        check_is_fitted(fit)
    if isinstance(fit, Pipeline):
        return _read_fit(fit[-1], label)
    if hasattr(fit, "best_estimator_"):
        return _read_fit(fit.best_estimator_, label)

    column: FitColumn | None
    if hasattr(fit, "params_") and hasattr(fit, "_fit_warnings"):
        column = read_estimator(fit)
    elif is_pyblp(fit):
        column = read_pyblp(fit)
    else:
        column = read_statsmodels(fit)

    if column is None:
        raise TypeError(
            f"The fit {label!r} is a {type(fit).__name__}, which has no table of "
            "parameters and standard errors that compare can read. Pass a fitted "
            "skgames estimator or comparator, what a statsmodels regression's fit() "
            "returns, or what a pyblp problem's solve() returns."
        )
    names = column.table.index
    if names.has_duplicates:
        raise ValueError(
            f"The fit {label!r} has several parameters called "
            f"{list_some(names[names.duplicated()].unique())}. Rename its columns."
        )
    return column
