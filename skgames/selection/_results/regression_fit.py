"""A fit with offers by regression."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..._input import Table, list_some
from ..._warn import Caveat
from ...exceptions import (
    ApproximationWarning,
    FewObservationsWarning,
    WeakIdentificationWarning,
)
from .._data.regressors import RegressionLayout
from .._data.specification import Specification
from .._estimation.regression import Search
from .._estimation.regression_solution import RegressionSolution, Source
from .._inference.identification import Test
from .._inference.regression_checks import check_exclusion, check_offers, check_shifters
from .._inference.regression_covariance import RegressionInfluence
from .._model.choice_rules import Offers, check_coefficient, rho_star
from .._model.moments import Moments
from .._model.regression_offers import Batch, Design, RegressionSample, independent
from .._model.residual_law import NO_OFFER, ResidualLaw
from .._model.row_kernel import RowKernel
from .fitted import FEW_ROWS, Fitted, NewOffers, Statistic, principal_axes
from .laws import Atoms, ObservedLaw, OutcomeLaw
from .regression_law import MEAN_NODES, RegressionLaw

_CHANGED_NODES = 200  # of an offer that a function changes, which may jump
_ROWS_FOR_BOUND = 200  # evenly spaced rows, over which rho* is the greatest
_RANGE = 6.0  # of a typical offer, in standard deviations
_LARGE_ATOM = 0.15  # the share of outcomes at one value that a regression cannot fit


@dataclass(frozen=True)
class RegressionFit(Fitted):
    """The rows of ``outcome`` are sorted by choice, as those of ``sample`` are."""

    solution: RegressionSolution
    layout: RegressionLayout

    @property
    def sample(self) -> RegressionSample:
        return self.solution.moments.sample

    @cached_property
    def influence(self) -> RegressionInfluence:
        return RegressionInfluence(self.solution)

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
    def selection_bias(self) -> np.ndarray:
        sample = self.sample
        bias = np.zeros(len(sample.choosers))
        for j in self.spec.target.inside:
            errors = self.solution.errors(j)
            bias[j] = np.average(errors, weights=sample.weights[sample.choosers[j]])
        return bias

    @cached_property
    def tests(self) -> dict[str, Test]:
        if not (self.reliable and self.solution.converged):
            return {}
        names = self.layout.location.names
        mean, scale = check_offers(self.influence, names)
        tests = {"mean": mean, "scale": scale}
        if self.solution.source == "offers":
            tests["offer shifters"] = check_shifters(self.influence, names)
        if self.spec.taste_shifters and self.solution.source != "exclusion":
            tests["correlation"] = check_exclusion(self.influence)
        return tests

    def cells(self) -> pd.DataFrame:
        return pd.DataFrame(index=[0])

    def diagnostics(self) -> dict[str, object]:
        n_location = len(self.layout.location.terms)
        n_scale = len(self.layout.scale.terms)
        return {"Offers": f"by regression, on {n_location} terms (scale: {n_scale})"}

    def notes(self) -> Iterator[str]:
        yield from ()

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
        lumpy = [labels[j] for j in inside if self._is_lumpy(j)]
        if lumpy:
            message = (
                f"The outcomes of {list_some(lumpy)} take few values or pile up at "
                "one, which a regression smooths over: their cdfs and quantiles are "
                "wrong, and their means less so. Use cells for discrete outcomes."
            )
            yield message, ApproximationWarning
        size = len(self.layout.location.names)
        few = self.effective_sizes[0, inside] < FEW_ROWS * size
        if self.corrects_selection and few.any():
            message = (
                f"The offers of {list_some(labels[inside][few])} rest on fewer than "
                f"ten effective rows for each of {size} regressors, so standard "
                "errors may be too small. List fewer covariates, or merge rare "
                "alternatives."
            )
            yield message, FewObservationsWarning

    def _is_lumpy(self, j: int) -> bool:
        outcomes = self.outcome[self.sample.choosers[j]]
        counts = np.unique(outcomes, return_counts=True)[1]
        large = max(_LARGE_ATOM * len(outcomes), FEW_ROWS)
        return len(counts) > 1 and counts.max() > large

    def rho_star(self) -> float:
        order = np.lexsort(self.row_keys()[-2:])
        rows = order[:: max(len(order) // _ROWS_FOR_BOUND, 1)]
        batch = self._batch(self.sample.design.take(rows))
        inside = self.spec.target.inside
        ends = np.zeros((len(batch.index), 2))
        for j in inside:
            ends[j] = np.quantile(self._residuals(j)[0], [0, 1])
        ranges = batch.means.T[..., None] + batch.spreads.T[..., None] * ends
        offers = Offers(batch.coef, ranges, batch.index.T)
        return rho_star(self.spec.rule, offers, len(inside))

    def row_keys(self) -> list[np.ndarray]:
        sample = self.sample
        design = sample.design
        covariates = [*design.columns[1:], *design.scale[1:], *design.location[1:]]
        return [sample.weights, *covariates, sample.outcome, sample.choice]

    def offer_params(self) -> pd.DataFrame:
        """Tabulate the coefficients of the offers, on the columns as given."""
        structure = self.solution.moments.structure
        target = self.spec.target
        design = self.sample.design
        tables = {}
        for j in target.inside:
            location, scale, _ = structure.parts(j)
            for name, terms, part, x in (
                ("mean", self.layout.location, location, design.location),
                ("log_scale", self.layout.scale, scale, design.scale),
            ):
                gradient = np.zeros((len(terms.names), structure.size))
                gradient[:, part] = terms.to_raw
                variance = np.full(len(gradient), np.inf)
                if self.reliable:
                    effects = self.influence.of_parameters(gradient)
                    variance = np.diag(self.influence.covariance(effects))
                    seen = x[:, self.sample.choosers[j]]
                    variance = np.where(independent(seen @ seen.T), variance, np.inf)
                columns = {
                    "estimate": gradient @ self.solution.at.params,
                    "std_error": np.sqrt(variance),
                }
                tables[target.labels[j], name] = pd.DataFrame(columns, terms.names)
        table = pd.concat(tables)
        # Levels in order of appearance keep the index sorted, as pandas wants it.
        codes, levels = zip(
            *(table.index.get_level_values(k).factorize() for k in range(3)),
            strict=True,
        )
        names = ["alternative", "equation", "term"]
        return table.set_axis(pd.MultiIndex(levels, codes, names=names))

    def probabilities(
        self, X: Table, changes: NewOffers | None = None, latent_type: int | None = None
    ) -> np.ndarray:
        design = self.layout.design(X)
        return self._probabilities(design, self.solution.at.params, changes or {})

    def perturbed(self, X: Table, size: float) -> Iterator[np.ndarray]:
        design = self.layout.design(X)
        searched = self.solution.moments.structure.searched
        effects = self.influence.of_parameters(np.diag(1.0 * searched))
        for axis in principal_axes(self.influence.covariance(effects)):
            yield self._probabilities(design, self.solution.at.params + size * axis, {})

    def offers_by_row(
        self,
        X: Table,
        latent_type: int | None,
        statistic: Statistic,
        points: np.ndarray,
    ) -> np.ndarray:
        target = self.spec.target
        batch = self._batch(self.layout.design(X))
        values = np.zeros((len(X), len(target.inside), len(points)))
        for column, j in zip(values.swapaxes(0, 1), target.inside, strict=True):
            mean = batch.means[j, :, None]
            spread = batch.spreads[j, :, None]
            residuals, masses = self._residuals(j)
            if statistic == "mean":
                law = ResidualLaw.fit(residuals, masses, MEAN_NODES)
                for node, mass in zip(law.nodes, law.masses, strict=True):
                    column += mass * target.invert(mean + spread * node)
            elif statistic == "cdf":
                scores = (target.threshold(points) - mean) / spread
                column += Atoms(residuals, masses).cdf(scores)
            else:
                scores = Atoms(residuals, masses).quantile(points)
                column += target.invert(mean + spread * scores)
        return values

    def law(
        self, j: int, X: Table | None, latent_type: int | None, offered: bool
    ) -> OutcomeLaw:
        sample = self.sample
        target = self.spec.target
        if X is None and not offered:
            return ObservedLaw(
                self.outcome, sample.weights * (sample.choice == j), sample.cluster
            )
        design = sample.design if X is None else self.layout.design(X)
        shares = sample.weights if X is None else self.spec.read_weights(X)
        return RegressionLaw(
            self.influence,
            j,
            design,
            shares,
            target,
            offered=offered,
            population=X is None,
        )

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
        start = replace(self.solution, converged=True, status="converged", n_iter=0)
        if moments is not start.moments:
            start = replace(start, moments=moments).moved(
                start.at.params, start.at.weights
            )
        if not isinstance(source, str):
            check_held_coefficient(self.spec, start, source)
        return replace(self, solution=search_for(self.spec).solve(start, source))

    def _residuals(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        at = self.solution.at
        return self.solution.moments.residuals(at.params, at.weights, j)

    def _batch(self, design: Design) -> Batch:
        return Batch(self.solution.moments.structure, self.solution.at.params, design)

    def _probabilities(
        self, design: Design, params: np.ndarray, changes: NewOffers
    ) -> np.ndarray:
        structure = self.solution.moments.structure
        laws = list(self.solution.at.laws)
        for j, change in changes.items():
            laws[j] = NO_OFFER
            if callable(change):
                residuals, weights = self._residuals(j)
                laws[j] = ResidualLaw.of_strata(residuals, weights, _CHANGED_NODES)
        masses = [law.masses for law in laws]
        result = np.empty((len(design), len(laws)))
        n_nodes = min(2 * max(map(len, masses)), 100)
        for rows in structure.batches(slice(0, len(design)), n_nodes):
            batch = Batch(structure, params, design.take(rows))
            offers = batch.atoms(laws)
            for j, change in changes.items():
                if callable(change):
                    raw = self.spec.target.invert(offers[j].ravel())
                    offers[j] = change(raw).reshape(offers[j].shape)
                else:
                    offers[j] = change[None, rows]
            utility = [
                params[0] * p + v for p, v in zip(offers, batch.index, strict=True)
            ]
            kernel = RowKernel(
                structure.link, utility, masses, 0, utility[0][0], precise=True
            )
            result[rows] = kernel.probabilities.T
        return result


def search_for(spec: Specification) -> Search:
    """Return the search with the estimator's settings."""
    return Search(spec.solver, spec.tol, spec.max_iter)


def check_held_coefficient(
    spec: Specification, start: RegressionSolution, coef: float
) -> None:
    """Refuse a coefficient that is far too large for the spread of the offers."""
    check_coefficient(spec.rule, coef, _RANGE * start.spread)
