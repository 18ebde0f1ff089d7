"""The terms of utility, from the estimator's ``utility`` and ``attributes``."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..._input import Column, Columns, Covariates, Table, check_number, check_terms
from .._model.custom_rule import SelectionFunction
from .._model.model import Situations
from .target import Target

UtilityColumns: TypeAlias = Columns | Mapping[Hashable, Columns] | None
Attributes: TypeAlias = Mapping[str, Mapping[Hashable, Column]] | None

_FAR = 100.0  # standard deviations from zero, beyond which a column is centred


@dataclass(frozen=True)
class Term:
    """A coefficient of the linear index, and the column it multiplies by alternative.

    A column of None is the constant one. With ``latent_type``, other types get zero.
    """

    name: str
    columns: dict[int, str | None]
    latent_type: int | None = None


@dataclass(frozen=True)
class Utility:
    """The terms of the linear index, and what a user's own rule adds to them.

    The model sees a column less its entry in ``centers``, if it has one. ``flags``
    holds, by alternative, the column of zeros and ones that makes it available.
    """

    terms: list[Term]
    extra: dict[str, float]
    passed: dict[str, str]
    n_alternatives: int
    n_types: int
    centers: dict[str, float] = field(default_factory=dict)
    flags: dict[int, str] = field(default_factory=dict)

    @classmethod
    def read(
        cls,
        X: Table,
        target: Target,
        utility: UtilityColumns,
        attributes: Attributes,
        n_types: int,
        own: SelectionFunction | None,
    ) -> "Utility":
        """Resolve the estimator's ``utility``, ``attributes`` and ``link``."""
        check_number(n_types, "n_types", 1, integer=True)
        labels = target.labels
        others = [j for j in range(len(labels)) if j != target.base]
        if isinstance(utility, Mapping):
            listed = {
                target.find(label, "utility"): X.resolve(columns, "utility")
                for label, columns in utility.items()
            }
        else:
            listed = dict.fromkeys(others, X.resolve(utility, "utility"))
        terms = _attributes(X, target, attributes)
        for j, label in enumerate(labels):
            if j in others:
                terms.append(Term(f"{label}:intercept", {j: None}))
            terms += [Term(f"{label}:{name}", {j: name}) for name in listed.get(j, [])]
            if j in others:
                terms += [
                    Term(f"{label}:type_{t}", {j: None}, t) for t in range(1, n_types)
                ]

        # A user's own rule brings parameters, and columns to pass to it.
        extra = {}
        passed = {}
        if own is not None:
            extra = dict(own.params)
            keys = own.covariates
            keys = [keys] if isinstance(keys, str) else keys
            passed = {key: X.resolve_one(key, "link") for key in keys}
        return cls(terms, extra, passed, len(labels), n_types)

    def expand(self, categories: Covariates) -> "Utility":
        """Replace each term on a column of categories by a term for each dummy."""
        terms = []
        for term in self.terms:
            parts = {j: categories.terms([x]) for j, x in term.columns.items() if x}
            suffixes = {
                tuple(dummy.removeprefix(str(term.columns[j])) for dummy in dummies)
                for j, dummies in parts.items()
            }
            if len(suffixes) > 1:
                raise ValueError(
                    f"The columns of the attribute {term.name!r} must all be numbers, "
                    "or all have the same categories. Encode them as dummies."
                )
            for k, suffix in enumerate(suffixes.pop() if parts else [""]):
                columns = term.columns | {j: names[k] for j, names in parts.items()}
                terms.append(replace(term, name=term.name + suffix, columns=columns))
        expanded = replace(self, terms=terms)
        check_terms(expanded.names)
        return expanded

    def centered(self, X: Table) -> "Utility":
        """Centre the columns that would otherwise pass for an intercept."""
        names = [name for name in self.columns if name not in self.flags.values()]
        columns = {name: X.column(name) for name in names}
        centers = {
            name: x.mean()
            for name, x in columns.items()
            if np.ptp(x) and abs(x.mean()) > _FAR * x.std()
        }
        return replace(self, centers=centers)

    @property
    def origin(self) -> np.ndarray:
        """What to subtract from each of ``columns``."""
        return np.array([self.centers.get(name, 0.0) for name in self.columns])

    @property
    def to_raw(self) -> np.ndarray:
        """The matrix that turns ``theta`` into coefficients on the columns as given."""
        matrix = np.eye(len(self.names))

        # Centring a column moves each utility by its coefficient times the centre.
        shifts = np.zeros((self.n_alternatives, len(matrix)))
        intercepts = {}
        for position, term in enumerate(self.terms, start=1):
            for j, name in term.columns.items():
                if name is not None:
                    shifts[j, position] = self.centers.get(name, 0.0)
                elif term.latent_type is None:
                    intercepts[j] = position

        # The intercepts take that back, relative to the base.
        (base,) = set(range(self.n_alternatives)) - set(intercepts)
        for j, position in intercepts.items():
            matrix[position] -= shifts[j] - shifts[base]
        return matrix

    @property
    def names(self) -> pd.Index:
        """The names of ``theta``."""
        return pd.Index(["outcome", *(term.name for term in self.terms), *self.extra])

    @property
    def extra_starts(self) -> np.ndarray:
        """The starting values of the parameters of a user's own rule."""
        return np.array(list(self.extra.values()), dtype=float)

    @property
    def indexed(self) -> list[str]:
        """The columns of ``X`` in the linear index, with repeats."""
        return [x for term in self.terms for x in term.columns.values() if x]

    @cached_property
    def columns(self) -> list[str]:
        """The columns of ``X`` that utility depends on."""
        names = [*self.indexed, *self.passed.values(), *self.flags.values()]
        return list(dict.fromkeys(names))

    def situations(self, cell: np.ndarray, values: np.ndarray) -> Situations:
        """Cross the types with profiles: their cells, and values of ``columns``."""
        types = np.tile(np.arange(self.n_types), len(cell))
        repeated = np.repeat(values - self.origin, self.n_types, axis=0)
        column = dict(zip(self.columns, repeated.T, strict=True))
        index = np.zeros((len(types), self.n_alternatives, len(self.terms)))
        for position, term in enumerate(self.terms):
            applies = True if term.latent_type is None else types == term.latent_type
            for j, name in term.columns.items():
                index[:, j, position] = applies * (column[name] if name else 1.0)
        covariates = {key: column[name] for key, name in self.passed.items()}
        group = np.repeat(cell, self.n_types) * self.n_types + types
        available = np.ones(index.shape[:2], dtype=bool)
        for j, name in self.flags.items():
            available[:, j] = column[name] > 0
        return Situations(index, group, covariates | {"latent_type": types}, available)


def _attributes(X: Table, target: Target, attributes: Attributes) -> list[Term]:
    if attributes is None:
        return []
    if not (
        isinstance(attributes, Mapping)
        and all(isinstance(x, Mapping) for x in attributes.values())
    ):
        raise ValueError(
            "attributes must map each name to its column by alternative, as in "
            f"{{'size': {{'A': 'size_A', 'B': 'size_B'}}}}; got {attributes!r}."
        )
    return [
        Term(
            str(name),
            {
                target.find(j, "attributes"): X.resolve_one(c, "attributes")
                for j, c in columns.items()
            },
        )
        for name, columns in attributes.items()
    ]
