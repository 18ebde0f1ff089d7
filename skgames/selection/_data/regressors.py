"""From the rows of ``X`` and ``y`` to the arrays of offers by regression."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._input import Table, check_size, list_some
from ..._warn import warn
from ...exceptions import ThinCellsWarning, UndeterminedParameterWarning
from .._model.regression_offers import Design, RegressionSample, Structure, independent
from .offer_columns import OfferColumns
from .specification import Specification
from .utility import Utility

MAX_PARAMETERS = 3000  # the Jacobian is dense
_FEW_CHOOSERS = 10  # at a level; the sandwich understates the error of fewer
_LEAST_CHOSEN = 5  # times for each alternative, if a value is to get a dummy


@dataclass(frozen=True)
class Regressors:
    """Standardised terms, after a constant.

    A term is a column, or with a value the indicator that the column equals it.
    ``own`` (j, terms) marks those of each alternative, of which no one spans another.
    """

    terms: list[tuple[str, float | None]]
    centers: np.ndarray
    units: np.ndarray
    own: np.ndarray

    @classmethod
    def fit(
        cls, X: Table, columns: OfferColumns, spec: Specification, choice: np.ndarray
    ) -> tuple[Self, np.ndarray]:
        """Find the terms of ``columns``; return them and their values (terms, n).

        Unless the user listed the columns, the common values of a discrete number get
        dummies beside its slope, since cells would not have taken it to be linear.
        """
        terms: list[tuple[str, float | None]] = [
            (name, None) for name in spec.categories.terms(columns.names)
        ]
        for name in [] if spec.declared else columns.names:
            if name not in spec.categories.levels and not X.is_continuous(name):
                common = _common_values(X.column(name), choice, spec.target.inside)
                terms += [(name, value) for value in common[1:]]

        # Centre the terms. One that does not vary is left with rounding error alone.
        values = _values(X, terms)
        centers = np.append(0.0, values[1:].mean(axis=1))
        varies = np.append(True, np.ptp(values[1:], axis=1) > 0)
        values -= centers[:, None]
        gram = values @ values.T

        # An alternative keeps those of its terms that are not spanned where it is
        # available.
        own = np.zeros((len(spec.target.labels), len(values)), dtype=bool)
        for j, names in columns.by_alternative.items():
            its_terms = spec.categories.terms(names)
            listed = varies & [True, *(name in its_terms for name, _ in terms)]
            its_gram = gram
            if j in spec.utility.flags:
                offered = values[:, X.column(spec.utility.flags[j]) > 0]
                its_gram = offered @ offered.T
            own[j] = independent(its_gram * np.outer(listed, listed))
        kept = own.sum(axis=0) > 0

        # Scale them to a variance of one.
        units = np.sqrt(np.diag(gram) / len(X))
        values = values if kept.all() else values[kept]
        values /= units[kept, None]
        terms = [term for term, keep in zip(terms, kept[1:], strict=True) if keep]
        return cls(terms, centers[kept], units[kept], own[:, kept]), values

    @property
    def names(self) -> list[str]:
        """The names of the terms, with ``"intercept"`` first."""
        named = (name if x is None else f"{name}[{x:g}]" for name, x in self.terms)
        return ["intercept", *named]

    @property
    def to_raw(self) -> np.ndarray:
        """The matrix that turns coefficients into those on the columns as given."""
        matrix = np.diag(1 / self.units)
        matrix[0, 1:] = -self.centers[1:] / self.units[1:]
        return matrix

    def transform(self, X: Table) -> np.ndarray:
        """Return the values of the terms, of shape (terms, n)."""
        return (_values(X, self.terms) - self.centers[:, None]) / self.units[:, None]

    def revealed(self, j: int, values: np.ndarray) -> np.ndarray:
        """Mark the terms of ``j`` that no earlier one spans in these ``values``."""
        return independent(values @ values.T * np.outer(self.own[j], self.own[j]))


@dataclass(frozen=True)
class RegressionLayout:
    """How rows map to the regressors of the offers, and to the columns of utility."""

    location: Regressors
    scale: Regressors
    utility: Utility

    def design(self, X: Table) -> Design:
        """Return the arrays of any rows."""
        location = self.location.transform(X)
        scale = location if self.scale is self.location else self.scale.transform(X)
        return Design(location, scale, _index_columns(X, self.utility))


def read_regression_sample(
    X: Table, spec: Specification, choice: np.ndarray, outcome: np.ndarray
) -> tuple[RegressionLayout, Structure, RegressionSample]:
    """Return the model's arrays, for rows that are sorted by ``choice``."""
    utility = spec.utility
    inside = spec.target.inside
    location, x = Regressors.fit(X, spec.location, spec, choice)
    scale = location
    s = x
    if spec.scale != spec.location:
        scale, s = Regressors.fit(X, spec.scale, spec, choice)
    structure = Structure(
        link=spec.link,
        loadings=_loadings(utility),
        inside=inside,
        own_location=location.own,
        own_scale=scale.own,
        flags={j: 1 + utility.columns.index(x) for j, x in utility.flags.items()},
    )
    remedy = "List fewer columns in covariates or scale_covariates, or group levels."
    check_size(structure.size, MAX_PARAMETERS, "parameters", remedy)

    design = Design(x, s, _index_columns(X, utility))
    sample = RegressionSample(
        design, choice, outcome, spec.read_weights(X), spec.read_clusters(X)
    )
    _warn_of_hidden_terms(location, sample, spec)
    _warn_of_rare_levels(X, spec, choice)
    return RegressionLayout(location, scale, utility), structure, sample


def _loadings(utility: Utility) -> np.ndarray:
    """Mark the column that each term multiplies: (terms, j, 1 + columns)."""
    columns = [None, *utility.columns]
    loadings = np.zeros((len(utility.terms), utility.n_alternatives, len(columns)))
    for position, term in enumerate(utility.terms):
        for j, name in term.columns.items():
            loadings[position, j, columns.index(name)] = 1.0
    return loadings


def _warn_of_hidden_terms(
    location: Regressors, sample: RegressionSample, spec: Specification
) -> None:
    """Name the terms that do not vary on their own among an alternative's choosers."""
    affected = []
    hidden = np.zeros(len(location.names), dtype=bool)
    for j in spec.target.inside:
        seen = sample.design.location[:, sample.choosers[j]]
        its_own = location.own[j] & ~location.revealed(j, seen)
        if its_own.any():
            affected.append(spec.target.labels[j])
            hidden |= its_own
    if affected:
        warn(
            f"The rows that chose {list_some(affected)} do not reveal how those offers "
            f"move with {list_some(np.array(location.names)[hidden])}: an alternative "
            "may never be chosen at some level. Its offers there are a guess, which "
            "the standard errors leave out; offer_params_ shows which terms. Group "
            "levels, list fewer covariates, or set available.",
            UndeterminedParameterWarning,
        )


def _warn_of_rare_levels(X: Table, spec: Specification, choice: np.ndarray) -> None:
    """Name the levels that few choosers inform: the sandwich sees no error there."""
    target = spec.target
    rare = []
    for name in spec.offer_columns:
        if X.is_continuous(name):
            continue
        codes, levels = X.ids(name)
        if name in spec.categories.levels or len(levels) == 2:
            for j, its_columns in spec.location.by_alternative.items():
                if name not in its_columns:
                    continue
                counts = np.bincount(codes[choice == j], minlength=len(levels))
                few = levels[(counts > 0) & (counts < _FEW_CHOOSERS)].tolist()
                rare += [f"{target.labels[j]}:{name}[{level}]" for level in few]
    if rare:
        warn(
            f"Fewer than {_FEW_CHOOSERS} rows reveal the offers at {list_some(rare)}. "
            "The standard errors of those terms, and the intervals of offers at those "
            "levels, are much too small. Group rare levels.",
            ThinCellsWarning,
        )


def _common_values(
    column: np.ndarray, choice: np.ndarray, inside: list[int]
) -> list[float]:
    levels, codes = np.unique(column, return_inverse=True)
    counts = [np.bincount(codes[choice == j], minlength=len(levels)) for j in inside]
    return levels[np.min(counts, axis=0) >= _LEAST_CHOSEN].tolist()


def _index_columns(X: Table, utility: Utility) -> np.ndarray:
    values = _values(X, [(name, None) for name in utility.columns])
    values[1:] -= utility.origin[:, None]
    return values


def _values(X: Table, terms: list[tuple[str, float | None]]) -> np.ndarray:
    values = np.ones((1 + len(terms), len(X)))
    for row, (name, value) in zip(values[1:], terms, strict=True):
        row[:] = X.column(name) if value is None else X.column(name) == value
    return values
