"""A fit with offers by regression."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Table, list_some
from ..._warn import Caveat, warn
from ...exceptions import (
    ApproximationWarning,
    FewObservationsWarning,
    WeakIdentificationWarning,
)
from .._data.regressors import RegressionLayout
from .._data.specification import Specification
from .._estimation.regression import Search
from .._estimation.regression_solution import (
    RegressionPoint,
    RegressionSolution,
    Source,
)
from .._inference.identification import Test
from .._inference.regression_checks import (
    check_cross_effects,
    check_each_exclusion,
    check_exclusion,
    check_offers,
    check_shifters,
)
from .._inference.regression_covariance import OfferInfluence, RegressionInfluence
from .._inference.regression_identification import partial_out
from .._inference.tail import is_lumpy
from .._model.choice_rules import Offers, check_coefficient, rho_star
from .._model.moments import Moments
from .._model.regression_offers import Batch, Design, RegressionSample
from .._model.residual_law import ResidualLaw
from .fitted import FEW_ROWS, Fitted, NewOffers, Statistic, principal_axes
from .laws import Atoms, ObservedLaw, OutcomeLaw
from .offer_params import Tables, regression_tables, stack
from .price_points import MAX_POINTS, PricePointLaw, PricePoints
from .regression_choices import choice_probabilities
from .regression_law import MEAN_NODES, RegressionLaw

_ROWS_FOR_BOUND = 200  # evenly spaced rows, over which rho* is the greatest
_RANGE = 6.0  # of a typical offer, in standard deviations


@dataclass(frozen=True)
class RegressionFit(Fitted):
    """What any fit by regression answers. Its rows are sorted by choice."""

    solution: RegressionPoint
    layout: RegressionLayout
    cell_table: pd.DataFrame

    @property
    @abstractmethod
    def influence(self) -> OfferInfluence:
        """The influence functions of the fit."""

    @abstractmethod
    def at_correlation(self, correlation: float) -> Self:
        """Fit again with the correlation among the offers held at a value."""

    @property
    def sample(self) -> RegressionSample:
        return self.solution.moments.sample

    @property
    def unidentified(self) -> np.ndarray:
        marked = self.solution.undetermined()
        if self.identification.status == "none":
            marked[:] = True  # the other terms absorb whatever the coefficient is
        return marked

    @property
    def effective_sizes(self) -> np.ndarray:
        masses = self.solution.masses
        choice = self.sample.choice
        return (np.bincount(choice, masses) ** 2 / np.bincount(choice, masses**2))[None]

    @property
    def row_weights(self) -> np.ndarray:
        return self.solution.at.weights

    @property
    def row_scores(self) -> np.ndarray:
        scores = np.zeros(len(self.outcome))
        for j in self.spec.target.inside:
            scores[self.sample.choosers[j]] = self._residuals(j)[0]
        return scores

    @property
    def plain_residuals(self) -> np.ndarray:
        sample = self.sample
        residuals = np.zeros(len(self.outcome))
        for j in self.spec.target.inside:
            rows = sample.choosers[j]
            x = self.solution.moments.regressors(j)
            outcome = sample.outcome[None, rows]
            residuals[rows] = partial_out(outcome, x, sample.weights[rows])[0]
        return residuals

    @property
    def selection_bias(self) -> np.ndarray:
        sample = self.sample
        bias = np.zeros(len(sample.choosers))
        for j in self.spec.target.inside:
            errors = self.solution.errors(j)
            bias[j] = np.average(errors, weights=sample.weights[sample.choosers[j]])
        return bias

    @cached_property
    def lumpy(self) -> list[int]:
        """The alternatives whose outcomes take few values, or pile up at one."""
        choosers = self.sample.choosers
        inside = self.spec.target.inside
        return [j for j in inside if is_lumpy(self.outcome[choosers[j]])]

    @cached_property
    def on_points(self) -> list[int]:
        """Those of them whose offers are kept on the outcomes seen."""
        paid = {j: self.outcome[self.sample.choosers[j]] for j in self.lumpy}
        return [j for j in paid if len(np.unique(paid[j])) <= MAX_POINTS]

    @property
    def scaled(self) -> list[int]:
        """The alternatives whose offers are a mean plus a scaled residual."""
        return [j for j in self.spec.target.inside if j not in self.on_points]

    def cells(self) -> pd.DataFrame:
        return self.cell_table

    def diagnostics(self) -> dict[str, object]:
        n_location = len(self.layout.location.terms)
        n_scale = len(self.layout.scale.terms)
        return {"Offers": f"by regression, on {n_location} terms (scale: {n_scale})"}

    def notes(self) -> Iterator[str]:
        if not self.spec.has_shock:
            yield from super().notes()
        if self.on_points:
            labels = list_some(self.spec.target.labels[self.on_points])
            yield f"The offers of {labels} are kept on the price points that were paid."

    def warnings(self) -> Iterator[Caveat]:
        labels = self.spec.target.labels
        inside = self.spec.target.inside
        if self.identification.status == "noisy":
            message = (
                "The outcome coefficient is identified from noisy regressions "
                f"(strength {self.identification.strength:.3g}). It is corrected for "
                "their sampling error, but its interval is only rough. Drop covariates "
                "that hardly move the offers."
            )
            yield message, WeakIdentificationWarning
        smoothed = [labels[j] for j in self.lumpy if j not in self.on_points]
        if smoothed:
            message = (
                f"The outcomes of {list_some(smoothed)} pile up at one of over "
                f"{MAX_POINTS} values, which a regression smooths over: their cdfs and "
                "quantiles are wrong, and their means less so. Use cells for discrete "
                "outcomes, or round them."
            )
            yield message, ApproximationWarning
        sizes = self.layout.location.own[inside].sum(axis=1)
        few = self.effective_sizes[0, inside] < FEW_ROWS * sizes
        if self.corrects_selection and few.any():
            message = (
                f"The offers of {list_some(labels[inside][few])} rest on fewer than "
                f"ten effective rows for each of {sizes[few].max()} regressors, so "
                "standard errors may be too small. List fewer covariates, or merge "
                "rare alternatives."
            )
            yield message, FewObservationsWarning

    def rho_star(self) -> float:
        order = np.lexsort(self.row_keys()[-2:])
        rows = order[:: max(len(order) // _ROWS_FOR_BOUND, 1)]
        design = self.sample.design.take(rows)
        structure = self.solution.moments.structure
        params = self.solution.at.params

        # Each row's offers range over the least and the greatest residual.
        batch = Batch(structure, params, design)
        ends = np.zeros((len(batch.index), 2))
        for j in structure.inside:
            ends[j] = np.quantile(self._residuals(j)[0], [0, 1])
        ranges = batch.means.T[..., None] + batch.spreads.T[..., None] * ends
        offers = Offers(batch.coef, ranges, structure.index(params, design).T)
        return rho_star(self.spec.rule, offers, len(structure.inside))

    def row_keys(self) -> list[np.ndarray]:
        sample = self.sample
        design = sample.design
        covariates = [*design.columns[1:], *design.scale[1:], *design.location[1:]]
        return [sample.weights, *covariates, sample.outcome, sample.choice]

    def offer_params(self) -> pd.DataFrame:
        return stack(self._offer_tables())

    def probabilities(
        self, X: Table, changes: NewOffers | None = None, latent_type: int | None = None
    ) -> np.ndarray:
        design = self.layout.design(X)
        return self._probabilities(design, self.solution.at.params, changes or {})

    def perturbed(self, X: Table, size: float) -> Iterator[np.ndarray]:
        design = self.layout.design(X)
        searched = self.solution.moments.structure.searched
        covariance = self.influence.covariance_of(np.diag(1.0 * searched))
        for axis in principal_axes(covariance):
            yield self._probabilities(design, self.solution.at.params + size * axis, {})

    def offers_by_row(
        self,
        X: Table,
        latent_type: int | None,
        statistic: Statistic,
        points: np.ndarray,
    ) -> np.ndarray:
        structure = self.solution.moments.structure
        batch = Batch(structure, self.solution.at.params, self.layout.design(X))
        values = np.empty((len(X), len(structure.inside), len(points)))
        for position, j in enumerate(structure.inside):
            describe = self._of_points if j in self.on_points else self._of_residuals
            values[:, position] = describe(batch, j, statistic, points)
        return values

    def law(
        self, j: int, X: Table | None, latent_type: int | None, offered: bool
    ) -> OutcomeLaw:
        sample = self.sample
        if X is None and not offered:
            return ObservedLaw(
                self.outcome, sample.weights * (sample.choice == j), sample.cluster
            )

        # Mix the rows to which the alternative is available.
        design = sample.design if X is None else self.layout.design(X)
        shares = sample.weights if X is None else self.spec.read_weights(X)
        shares = shares * self.solution.moments.structure.available(design)[j]
        if j in self.on_points and offered:
            points = PricePoints(self.solution, j, self.outcome)
            return PricePointLaw(
                self.influence, points, design, shares, population=X is None
            )
        if j in self.on_points:
            warn(
                "For given rows of X, the selected distribution smooths over price "
                "points. Leave out X for the outcomes as observed, or use cells.",
                ApproximationWarning,
            )
        return RegressionLaw(
            self.influence,
            j,
            design,
            shares,
            self.spec.target,
            offered=offered,
            population=X is None,
        )

    def freed_like(self, estimate: Self) -> Self:
        free = np.append(estimate.solution.free[0], self.solution.free[1:])
        solution = replace(self.solution, source=estimate.solution.source, free=free)
        return replace(self, solution=solution)

    def _offer_tables(self) -> Tables:
        labels = self.spec.target.labels
        return regression_tables(
            self.influence, self.layout, labels, reliable=self.reliable
        )

    def _probabilities(
        self, design: Design, params: np.ndarray, changes: NewOffers
    ) -> np.ndarray:
        target = self.spec.target
        return choice_probabilities(self.solution, target, design, params, changes)

    def _residuals(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        at = self.solution.at
        return self.solution.moments.residuals(at.params, at.weights, j)

    def _of_residuals(
        self, batch: Batch, j: int, statistic: Statistic, points: np.ndarray
    ) -> np.ndarray:
        """Return a statistic (n, points) of a mean plus a scaled residual."""
        target = self.spec.target
        mean = batch.means[j, :, None]
        spread = batch.spreads[j, :, None]
        residuals, masses = self._residuals(j)
        if statistic == "cdf":
            scores = (target.threshold(points) - mean) / spread
            return Atoms(residuals, masses).cdf(scores)
        if statistic == "quantile":
            scores = Atoms(residuals, masses).quantile(points)
            return target.invert(mean + spread * scores)
        law = ResidualLaw.fit(residuals, masses, MEAN_NODES)
        return target.invert(mean + spread * law.nodes) @ law.masses[:, None]

    def _of_points(
        self, batch: Batch, j: int, statistic: Statistic, points: np.ndarray
    ) -> np.ndarray:
        """Return a statistic (n, points) of offers that sit on price points."""
        laws = PricePoints(self.solution, j, self.outcome)
        if statistic == "cdf":
            return laws.cdf(batch.design, points)
        if statistic == "quantile":
            return laws.quantile(batch.design, points)
        return laws.expected(batch.design, laws.prices[:, None])


@dataclass(frozen=True)
class IndependentFit(RegressionFit):
    """A fit by regression in which the offers are independent."""

    solution: RegressionSolution

    @cached_property
    def influence(self) -> RegressionInfluence:
        return RegressionInfluence(self.solution)

    def specification_tests(self) -> dict[str, Test]:
        names = self.layout.location.names
        source = self.solution.source
        mean, scale = check_offers(self.influence, names, self.scaled)
        tests = {"mean": mean, "scale": scale}
        if source == "offers":
            tests["offer shifters"] = check_shifters(self.influence, names)

        # An exclusion that did not set the coefficient tests for a common shock.
        if source == "exclusion":
            tests["taste shifters"] = check_each_exclusion(self.influence)
        elif self.spec.has_exclusion:
            tests["correlation"] = check_exclusion(self.influence)
        else:
            tests["cross effects"] = check_cross_effects(self.influence, names)
        return tests

    def at_coefficient(self, coef: float) -> Self:
        return self._refit(self.solution.moments, float(coef))

    def at_correlation(self, correlation: float) -> Self:
        """Fit again with a Gaussian copula among the alternatives' residuals."""
        moments = replace(self.solution.moments, correlation=float(correlation))
        return self._refit(moments, self.solution.source)

    def reweighted(self, counts: np.ndarray) -> Self:
        sample = replace(self.sample, weights=self.sample.weights * counts)
        moments = replace(self.solution.moments, sample=sample)
        return self._refit(moments, self.solution.source)

    def _refit(self, moments: Moments, source: Source) -> Self:
        """Solve other equations, or at another coefficient, from the estimate."""
        start = replace(self.solution, converged=True, status="converged", n_iter=0)
        if moments is not start.moments:
            start = replace(start, moments=moments)
            start = start.moved(start.at.params, start.at.weights)
        if not isinstance(source, str):
            check_held_coefficient(self.spec, start, source)
        return replace(self, solution=search_for(self.spec).solve(start, source))


def search_for(spec: Specification) -> Search:
    """Return the search with the estimator's settings."""
    return Search(spec.solver, spec.tol, spec.max_iter)


def check_held_coefficient(
    spec: Specification, start: RegressionPoint, coef: float
) -> None:
    """Refuse a coefficient that is far too large for the spread of the offers."""
    check_coefficient(spec.rule, coef, _RANGE * start.spread)
