"""From the rows of ``X`` and ``y`` to the cells and situations of the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._input import Table
from ..._numerics.groups import varies_within
from .._model.model import Sample
from .pooled_cells import PooledCells, read_cells
from .specification import Specification
from .utility import Utility


@dataclass(frozen=True)
class Layout:
    """How rows map to cells, and to values of the utility covariates.

    A covariate that defines cells enters utility at its cell's mean. At its own
    value it would vary where the offers are taken not to, and so pass for an
    excluded variable that identifies the outcome coefficient. The exception is a
    column that the default had to bin or pool: the user did not ask for its means.
    """

    cells: PooledCells
    utility: Utility
    cell_means: dict[str, np.ndarray]

    @property
    def within(self) -> list[str]:
        """The utility covariates that vary within cells."""
        return [name for name in self.utility.columns if name not in self.cell_means]

    def profiles(
        self, X: Table, cell: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each row's profile, and each profile's cell and covariates."""
        own = {name: X.column(name) for name in self.within}

        # Number the distinct combinations of cell and covariates.
        profile = pd.factorize(cell, sort=True)[0]
        for column in own.values():
            codes, levels = pd.factorize(column, sort=True)
            profile = pd.factorize(profile * len(levels) + codes, sort=True)[0]

        # Read each profile's covariates from one of its rows, or from its cell.
        row = np.empty(profile.max() + 1, dtype=int)
        row[profile] = np.arange(len(profile))
        values = np.empty((len(row), len(self.utility.columns)))
        for position, name in enumerate(self.utility.columns):
            if name in own:
                values[:, position] = own[name][row]
            else:
                values[:, position] = self.cell_means[name][cell[row]]
        return profile, cell[row], values


def read_sample(
    X: Table, spec: Specification, choice: np.ndarray, outcome: np.ndarray
) -> tuple[Layout, Sample]:
    """Put the rows, with their transformed outcomes, into cells and situations."""
    cells, cell = read_cells(X, spec, choice)
    weights = spec.read_weights(X)

    # The covariates of utility enter exactly, or else at their cells' means.
    exact = [*spec.taste_shifters, *spec.utility.flags.values()]
    if not spec.asked_for_cells:
        exact += [x for x in spec.utility.columns if varies_within(X.column(x), cell)]
    means = {
        name: np.bincount(cell, weights * X.column(name)) / np.bincount(cell, weights)
        for name in spec.utility.columns
        if name not in exact and spec.target.has_outcome
    }
    layout = Layout(cells, spec.utility, means)

    profile, profile_cell, values = layout.profiles(X, cell)
    sample = Sample(
        choice=choice,
        outcome=outcome,
        cell=cell,
        profile=profile,
        weights=weights,
        cluster=spec.read_clusters(X),
        situations=spec.utility.situations(profile_cell, values),
        n_types=spec.utility.n_types,
    )
    return layout, sample
