"""A fit with offers on cells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Binning, Table, list_some
from ..._numerics.groups import batches, standardize, varies_within
from ..._warn import Caveat
from ...exceptions import (
    ApproximationWarning,
    HeavyTailWarning,
    ThinCellsWarning,
    WeakIdentificationWarning,
)
from .._data.sample import Layout
from .._estimation.fit import Solution, estimate, fit_given_coefficient
from .._estimation.latent_types import Types, maximize_mixture
from .._inference.cell_checks import check_bins, check_correlation, thin_cell_bias
from .._inference.covariance import Influence
from .._inference.identification import Test
from .._model.choice_rules import choice_probabilities, rho_star
from .._model.model import Model, Sample, reweight
from .._model.type_mixture import Mixture
from .cell_law import CellLaw
from .fitted import FEW_ROWS, Fitted, NewOffers, Statistic, principal_axes
from .laws import Atoms

_THIN_BIAS = 0.5  # in standard errors, which costs three points of coverage


@dataclass(frozen=True)
class CellFit(Fitted):
    """``table`` holds a copy of the training columns that have a role."""

    solution: Solution
    layout: Layout
    types: Types | None
    distinct_types: bool
    table: Table

    @property
    def model(self) -> Model:
        """The likelihood that was maximised."""
        return self.solution.model

    @property
    def sample(self) -> Sample:
        return self.model.sample

    @property
    def starts(self) -> pd.DataFrame:
        return super().starts if self.types is None else self.types.starts

    @property
    def reliable(self) -> bool:
        return self.distinct_types and super().reliable

    @cached_property
    def influence(self) -> Influence:
        return Influence(self.solution, self.types)

    @cached_property
    def offered_weights(self) -> np.ndarray:
        """Each row's mass in its group's offered distribution: (n, n_types)."""
        return self.model.offered_weights(self.solution.point)

    @property
    def type_shares(self) -> np.ndarray:
        model = self.model
        sizes = model.group_sizes.reshape(-1, model.sample.n_types)
        return sizes / sizes.sum(axis=1, keepdims=True)

    @property
    def emission(self) -> pd.DataFrame | None:
        return None if self.types is None else self.types.emission

    @property
    def effective_sizes(self) -> np.ndarray:
        return 1 / self.sample.totals(self.offered_weights**2)

    @property
    def unidentified(self) -> np.ndarray:
        free = self.solution.free.copy()
        free[0] |= self.identification.status == "none"
        return self.solution.undetermined(free)

    @property
    def row_weights(self) -> np.ndarray:
        sample = self.sample
        totals = sample.totals(self.model.weights).ravel()[sample.segment]
        return (self.offered_weights * totals).sum(axis=1) / sample.weights

    @property
    def row_scores(self) -> np.ndarray:
        sample = self.sample
        segment = sample.cell * sample.shape[1] + sample.choice
        size = segment.max() + 1
        return standardize(sample.outcome, sample.weights, segment, size)[0]

    @property
    def selection_bias(self) -> np.ndarray:
        choice = self.sample.choice
        weights = self.sample.weights
        excess = (1 - self.row_weights) * self.sample.outcome
        return np.bincount(choice, weights * excess) / np.bincount(choice, weights)

    @property
    def plain_residuals(self) -> np.ndarray:
        sample = self.sample
        segment = sample.cell * sample.shape[1] + sample.choice
        size = segment.max() + 1
        means = standardize(sample.outcome, sample.weights, segment, size)[1]
        return sample.outcome - means[segment]

    def specification_tests(self) -> dict[str, Test]:
        tests = {}
        binned = {b.name: self.table.column(b.name) for b in self.binned}
        if binned:
            tests["bins"] = check_bins(self.influence, binned)
        if self.spec.taste_shifters and self.types is None:
            tests["correlation"] = check_correlation(self.influence)
        return tests

    @property
    def binned(self) -> list[Binning]:
        """The columns that were cut into bins."""
        return [b for b in self.layout.cells.cells.binnings if b.edges is not None]

    def cells(self) -> pd.DataFrame:
        pooled = self.layout.cells
        return pooled.cells.to_frame().set_axis(pooled.pool)

    def diagnostics(self) -> dict[str, object]:
        cells = self.layout.cells
        count = f"{len(cells)}"
        if len(cells) < len(cells.pool):
            count += f" (pooled from {len(cells.pool)})"
        facts: dict[str, object] = {"Cells": count}
        if self.types is not None:
            shares = self.model.weights.mean(axis=0)
            facts["Type shares"] = ", ".join(f"{share:.3f}" for share in shares)

        # The search starts each fixed point near its end, so count from a cold start.
        theta = self.solution.theta
        cold = self.model.solve(theta, self.model.kernels(theta))
        facts["Fixed-point iterations"] = cold.result.n_iter
        return facts

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.binned:
            counts = ", ".join(f"{b.name} into {len(b.levels)}" for b in self.binned)
            yield f"Binned: {counts}. Offers are taken to be alike within a bin."

    def warnings(self) -> Iterator[Caveat]:
        if not self.distinct_types:
            message = (
                "The latent types are weakly identified: the proxy does not support "
                f"{self.sample.n_types} types over fewer. Standard errors are "
                "infinite. Lower n_types, or find a more informative proxy."
            )
            yield message, WeakIdentificationWarning
        if self.identification.status == "noisy":
            strength = self.identification.strength
            message = (
                "The outcome coefficient is identified from noisy cells (strength "
                f"{strength:.3g}): their sampling error shrinks it towards zero by "
                f"roughly {1 / strength:.0%}, a bias that its interval leaves out. Use "
                "fewer and larger cells or a higher min_count, and see sensitivity()."
            )
            yield message, WeakIdentificationWarning
        coarse = [
            name
            for name in self.layout.cell_means
            if varies_within(self.table.column(name), self.sample.cell)
        ]
        if coarse:
            message = (
                f"{list_some(coarse)} is binned or pooled in cells, so it enters "
                "utility at its bin's mean, which biases its coefficient. Use "
                "covariates instead of cells, or leave it out of cells if it does not "
                "shift the offers."
            )
            yield message, ApproximationWarning
        if self.corrects_selection:
            yield from self._thin_cells()

    def with_dummies(self, X: Table) -> Table:
        """Return ``X`` with a dummy for each cell but the first, and the cell means."""
        cell = self.layout.cells.assign(X)
        columns = {name: means[cell] for name, means in self.layout.cell_means.items()}
        columns |= {f"cell {c}": cell == c for c in range(1, len(self.layout.cells))}
        added = pd.DataFrame(columns, X.index)
        kept = X.frame.drop(columns=list(self.layout.cell_means))
        return X.with_frame(pd.concat([kept, added], axis=1))

    def rho_star(self) -> float:
        sample = self.sample
        by_segment = pd.Series(sample.outcome).groupby([sample.cell, sample.choice])
        ends = by_segment.agg(["min", "max"]).to_numpy().reshape(-1, sample.shape[1], 2)
        ranges = ends[self.model.group // sample.n_types]
        offers = sample.situations.offers(self.solution.theta, ranges)
        return rho_star(self.spec.rule, offers, len(self.spec.target.inside))

    def row_keys(self) -> list[np.ndarray]:
        sample = self.sample
        keys = [sample.weights, self.outcome, sample.choice, sample.profile]
        if self.types is not None:
            proxy = self.types.point.mixture.proxy
            keys += [x for x in (proxy.codes, proxy.instrument) if x is not None]
        return keys

    def probabilities(
        self, X: Table, changes: NewOffers | None = None, latent_type: int | None = None
    ) -> np.ndarray:
        theta = self.solution.theta
        sample = self.sample
        nodes = self.model.quadrature.nodes
        if changes is None:
            masses = self.solution.point.offered
            return self._probabilities(X, theta, nodes, masses, {}, latent_type)

        # A function changes each outcome observed. Numbers replace the offers.
        changed = sample.outcome.copy()
        known = {}
        for j, change in changes.items():
            if callable(change):
                changed[sample.choice == j] = change(self.outcome[sample.choice == j])
            else:
                known[j] = change
        _, j, m = nodes.shape
        if not self.spec.rule.is_simulated(j, 2 * m):
            m *= 2  # the changed offers may spread more
        atoms = sample.compress(changed, self.offered_weights, m)
        return self._probabilities(
            X, theta, atoms.nodes, atoms.masses, known, latent_type
        )

    def perturbed(self, X: Table, size: float) -> Iterator[np.ndarray]:
        point = self.solution.point
        nodes = self.model.quadrature.nodes
        response = self.solution.linearization.chosen_by_theta
        for step in size * principal_axes(self.influence.theta_covariance()):
            masses = reweight(point.offered, (response @ step).reshape(nodes.shape))
            yield self._probabilities(X, point.theta + step, nodes, masses, {}, None)

    def offers_by_row(
        self,
        X: Table,
        latent_type: int | None,
        statistic: Statistic,
        points: np.ndarray,
    ) -> np.ndarray:
        sample = self.sample
        inside = self.spec.target.inside
        shares = self._type_weights(latent_type)[sample.cell]
        weights = (self.offered_weights * shares).sum(axis=1)
        rows_of = pd.Series(weights).groupby([sample.cell, sample.choice]).indices

        # Answer once for each cell that occurs in X.
        cells, position = np.unique(self.layout.cells.assign(X), return_inverse=True)
        values = np.empty((len(cells), len(inside), len(points)))
        for c, j in np.ndindex(values.shape[:2]):
            rows = rows_of[cells[c], inside[j]]
            atoms = Atoms(self.outcome[rows], weights[rows])
            if statistic == "mean":
                values[c, j] = atoms.mean()
            elif statistic == "cdf":
                values[c, j] = atoms.cdf(points)
            else:
                values[c, j] = atoms.quantile(points)
        return values[position]

    def law(
        self, j: int, X: Table | None, latent_type: int | None, offered: bool
    ) -> CellLaw:
        cells = self.layout.cells
        counts = None
        if X is not None:
            counts = np.bincount(cells.assign(X), self.spec.read_weights(X), len(cells))
        masses = self.offered_weights if offered else None
        return CellLaw(self.influence, self.outcome, masses, j, counts, latent_type)

    def at_coefficient(self, coef: float) -> Self:
        spec = self.spec
        solution = fit_given_coefficient(
            self.model, coef, spec.utility.extra_starts, spec.tol, spec.max_iter
        )
        return replace(self, solution=solution)

    def freed_like(self, estimate: Self) -> Self:
        solution = replace(self.solution, free=estimate.solution.free)
        return replace(self, solution=solution)

    def reweighted(self, counts: np.ndarray) -> Self:
        weights = self.sample.weights * counts
        by_type = weights[:, None]

        # The first step keeps its priors.
        types = self.types
        if types is not None:
            first = types.point.mixture
            mixture = Mixture(self.sample, first.proxy, first.n_types, weights)
            mixture = mixture.with_priors(first.logit_precision)
            types = maximize_mixture(mixture, types.point.params)
            by_type = by_type * types.posterior

        # The second keeps its nodes, and starts from the estimate.
        spec = self.spec
        n_nodes = self.model.anchor.shape[2]
        model = Model(self.sample, by_type, spec.rule, spec.solver, n_nodes)
        start = self.solution
        solution = estimate(model, start.theta, start.free, spec.tol, spec.max_iter)
        return replace(self, solution=after_types(types, solution), types=types)

    def _thin_cells(self) -> Iterator[Caveat]:
        """Warn of cells that have too few rows for the reweighting."""
        labels = self.spec.target.labels
        weights = self.model.weights
        before = self.sample.totals(weights) ** 2 / self.sample.totals(weights**2)
        after = self.effective_sizes
        collapsed = (after < FEW_ROWS) & (after < before / 10)
        if collapsed.any():
            message = (
                f"Undoing selection leaves {collapsed.sum()} offered distribution(s), "
                f"of {list_some(labels[collapsed.any(axis=0)])}, resting on fewer than "
                "ten effective rows: outcomes that are almost never chosen carry most "
                "weight. See effective_sizes_, and check for outliers."
            )
            yield message, HeavyTailWarning
        bias = np.abs(thin_cell_bias(self.influence, self.offered_weights))
        if bias.max() > _THIN_BIAS and len(after) > 1:
            message = (
                "The cells are too thin to undo selection: the mean offers of "
                f"{list_some(labels[bias > _THIN_BIAS])} lean towards the outcomes "
                f"chosen, by up to {bias.max():.1f} standard errors. Use fewer cells "
                "or a higher min_count, or list the columns in covariates."
            )
            yield message, ThinCellsWarning

    def _type_weights(self, latent_type: int | None) -> np.ndarray:
        """Return ``type_shares``, or the indicators of one type."""
        shares = self.type_shares
        if latent_type is None:
            return shares
        return np.ones_like(shares) * (np.arange(shares.shape[1]) == latent_type)

    def _probabilities(
        self,
        X: Table,
        theta: np.ndarray,
        nodes: np.ndarray,
        masses: np.ndarray,
        known: dict[int, np.ndarray],
        latent_type: int | None,
    ) -> np.ndarray:
        """Return choice probabilities (n, j), given the groups' atoms.

        ``known`` holds, for some alternatives, each row's own transformed outcome.
        """
        layout = self.layout
        profile, cell, values = layout.profiles(X, layout.cells.assign(X))
        if known:  # every row is then a profile of its own
            cell = cell[profile]
            values = values[profile]
            profile = np.arange(len(profile))
        if len(known) == len(self.spec.target.inside):  # nothing is left to integrate
            nodes = np.zeros((*nodes.shape[:2], 1))
            masses = np.ones_like(nodes)
        shares = self._type_weights(latent_type)
        n_types = shares.shape[1]
        j = nodes.shape[1]
        result = np.empty((len(cell), j))
        for rows in batches(len(cell), n_types * j * len(theta)):
            situations = layout.utility.situations(cell[rows], values[rows])
            outcomes = nodes[situations.group]
            for alternative, outcome in known.items():
                outcomes[:, alternative] = np.repeat(outcome[rows], n_types)[:, None]
            offers = situations.offers(theta, outcomes).among(situations.available)
            by_type = choice_probabilities(
                self.spec.rule, offers, masses[situations.group]
            )
            result[rows] = np.einsum(
                "ptj,pt->pj", by_type.reshape(-1, n_types, j), shares[cell[rows]]
            )
        return result[profile]


def after_types(types: Types | None, solution: Solution) -> Solution:
    """Mark the second step as failed if the first did."""
    if types is None or types.converged:
        return solution
    return solution.failed(types.status)
