"""What a fitted model answers, whether its offers are on cells or by regression."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import special, stats

from ..._input import Table, check_option
from ..._numerics.multistart import starts_table
from ..._numerics.tolerances import COLLINEAR
from ..._warn import Caveat
from ...inference import ConfidenceSet, ParameterSet
from ...inference._sets import point_set
from ...inference._wald import wald_set
from .._data.specification import Specification
from .._estimation.fit import Solution
from .._estimation.regression_solution import RegressionPoint
from .._inference.bounded import BoundedRegion
from .._inference.covariance import Influence
from .._inference.identification import Identification, Test
from .._inference.regression_covariance import OfferInfluence
from .._inference.row_checks import check_clusters
from .._inference.tail import is_heavy, tail_index
from .._model.model import Sample
from .._model.regression_offers import RegressionSample
from .laws import OutcomeLaw

End = Literal["lower", "upper"]
Statistic = Literal["mean", "cdf", "quantile"]
#: By alternative: a function from its offers, in the units of ``y``, to new ones as
#: they enter utility; or such new offers, one for each row.
NewOffers = dict[int, Callable[[np.ndarray], np.ndarray] | np.ndarray]

FEW_ROWS = 10  # effective rows, for a cell's distribution or for each regressor

_LOOSE = 0.25  # a coefficient with a larger relative error may be half as large again
_NUDGE = 0.01  # of a finite difference, in standard errors
_EDGE = 1e-15  # keeps a probability's log odds finite


@dataclass(frozen=True)
class Fitted(ABC):
    """The fit, with the settings that it ran with.

    ``outcome`` (n,) is in the user's units. Its rows are those at ``positions`` in the
    training table, whose ``index`` names them. Tables come through ``spec.expand``.
    """

    spec: Specification
    index: pd.Index
    positions: np.ndarray
    outcome: np.ndarray
    solution: Solution | RegressionPoint
    identification: Identification

    @property
    @abstractmethod
    def sample(self) -> Sample | RegressionSample:
        """The rows as arrays."""

    @property
    @abstractmethod
    def influence(self) -> Influence | OfferInfluence:
        """The influence functions of the fit."""

    @property
    @abstractmethod
    def unidentified(self) -> np.ndarray:
        """Mark the entries of ``theta`` that the data say nothing about."""

    @property
    @abstractmethod
    def effective_sizes(self) -> np.ndarray:
        """Kish's effective number of rows, by group and alternative."""

    @property
    @abstractmethod
    def row_weights(self) -> np.ndarray:
        """The factor (n,), about one on average, that undoes each row's selection."""

    @property
    @abstractmethod
    def row_scores(self) -> np.ndarray:
        """Each row's outcome (n,), standardised given its choice and covariates."""

    @property
    @abstractmethod
    def plain_residuals(self) -> np.ndarray:
        """Each outcome (n,) less the mean that is paid, given choice and covariates."""

    @property
    @abstractmethod
    def selection_bias(self) -> np.ndarray:
        """The mean of each alternative's accepted outcomes less their mean offers.

        It is in the units in which outcomes enter utility, and zero for none.
        """

    @abstractmethod
    def specification_tests(self) -> dict[str, Test]:
        """Run the tests that belong to this way of modelling the offers."""

    @abstractmethod
    def diagnostics(self) -> dict[str, object]:
        """Return the summary's facts about how the offers were modelled."""

    @abstractmethod
    def warnings(self) -> Iterator[Caveat]:
        """Yield the warnings that belong to this way of modelling the offers."""

    def notes(self) -> Iterator[str]:
        """Yield the summary's notes on what is assumed of the offers."""
        if len(self.spec.target.inside) > 1:
            given = "covariates" if self.spec.by_regression else "cell"
            if self.spec.utility.n_types > 1:
                given += " and the type"
            yield (
                "Offers are taken to be independent across alternatives, given the "
                f"{given}. If they share a shock, selection is overcorrected: see "
                "common_shock and market."
            )
        elif self.spec.market is not None:
            yield "With one offer to a row, a market's shock only clusters the errors."

    @abstractmethod
    def cells(self) -> pd.DataFrame:
        """Return each combination of the binned columns, indexed by its cell."""

    @abstractmethod
    def rho_star(self) -> float:
        """Return the greatest bound of Theorem 2 over the outcomes observed."""

    @abstractmethod
    def row_keys(self) -> list[np.ndarray]:
        """Return keys that sort the rows whatever their order in the table."""

    @abstractmethod
    def probabilities(
        self, X: Table, changes: NewOffers | None = None, latent_type: int | None = None
    ) -> np.ndarray:
        """Return the choice probabilities (n, j), at the fitted or changed offers."""

    @abstractmethod
    def perturbed(self, X: Table, size: float) -> Iterator[np.ndarray]:
        """Yield ``probabilities`` after steps of ``size`` along the error's axes."""

    @abstractmethod
    def offers_by_row(
        self,
        X: Table,
        latent_type: int | None,
        statistic: Statistic,
        points: np.ndarray,
    ) -> np.ndarray:
        """Return a statistic of each row's offers: (n, alternatives, points)."""

    @abstractmethod
    def law(
        self, j: int, X: Table | None, latent_type: int | None, offered: bool
    ) -> OutcomeLaw:
        """Return the law of ``j``'s outcomes over the rows ``X``, or the population."""

    @abstractmethod
    def at_coefficient(self, coef: float) -> Self:
        """Fit the other parameters with the outcome coefficient held at ``coef``."""

    @abstractmethod
    def reweighted(self, counts: np.ndarray) -> Self:
        """Repeat every step with each row counted ``counts`` (n,) times."""

    @abstractmethod
    def freed_like(self, estimate: Self) -> Self:
        """Return this fit, with its coefficient estimated as in ``estimate``.

        The standard errors then allow for it, although it was held.
        """

    def within_bounds(self) -> Self:
        """Return the fit, with a coefficient beyond a bound moved onto it."""
        coef = self.solution.theta[0]
        lower, upper = self.spec.coef_bounds
        if not (coef < lower or coef > upper):
            return self
        held = self.at_coefficient(lower if coef < lower else upper).freed_like(self)
        return replace(held, solution=held.solution.after(self.solution))

    @property
    def on_bound(self) -> bool:
        """Whether the coefficient was estimated, and sits on one of its bounds."""
        is_estimated = self.identification.status not in ("fixed", "none")
        return is_estimated and self.solution.theta[0] in self.spec.coef_bounds

    @cached_property
    def tests(self) -> dict[str, Test]:
        """The specification tests that apply."""
        if not (self.spec.target.has_outcome and self.solution.converged):
            return {}

        # On a bound, an equation that the tests take for granted does not hold.
        if not self.reliable or self.on_bound:
            return {}
        tests = self.specification_tests()
        sample = self.sample
        is_independent = self.spec.utility.n_types == 1 and not self.spec.has_shock
        if sample.cluster is not None and is_independent:
            tests["clusters"] = check_clusters(
                self.plain_residuals, sample.weights, sample.choice, sample.cluster
            )
        return tests

    @property
    def reliable(self) -> bool:
        """Whether identification is good enough for a normal approximation."""
        return self.identification.status not in ("weak", "none")

    @property
    def can_be_resampled(self) -> bool:
        """Whether the bootstrap is valid: every parameter is well identified."""
        return self.reliable and not self.unidentified.any()

    @property
    def corrects_selection(self) -> bool:
        """Whether the fit converged to weights that differ from one."""
        return self.solution.converged and bool(self.solution.theta[0] != 0)

    @cached_property
    def tail_indices(self) -> pd.Series:
        """The tail index of the weights of each alternative with an offer."""
        target = self.spec.target
        weights = self.row_weights
        scores = self.row_scores
        chose = (self.sample.choice == j for j in target.inside)
        values = [tail_index(weights[rows], scores[rows]) for rows in chose]
        return pd.Series(values, target.labels[target.inside])

    @cached_property
    def open_ends(self) -> dict[End, list[int]]:
        """By end, the alternatives whose mean offer a heavy tail leaves unbounded."""
        ends: dict[End, list[int]] = {"lower": [], "upper": []}
        if not (self.spec.target.has_outcome and self.solution.converged):
            return ends
        sample = self.sample
        inside = np.isin(sample.choice, self.spec.target.inside)
        transform_rises = np.cov(self.outcome[inside], sample.outcome[inside])[0, 1]
        scores = self.row_scores
        for coef, weights in self._plausible_weights():
            # The rare offers are those of low utility.
            heavy = ends["upper" if coef * transform_rises < 0 else "lower"]
            for j in self.spec.target.inside:
                rows = sample.choice == j
                is_new = coef != 0 and j not in heavy
                if is_new and is_heavy(weights[rows], scores[rows], self.outcome[rows]):
                    heavy.append(j)
        return ends

    def _plausible_weights(self) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the coefficient and the rows' weights; if it is loose, at its ends too.

        A small estimate makes any tail look harmless, and the interval of a mean offer
        is linear in the coefficient, which a heavy tail is not.
        """
        coef = self.solution.theta[0]
        weights = self.row_weights
        yield coef, weights
        if not (self.reliable and self.solution.free[0]) or self.spec.has_shock:
            return
        error = np.sqrt(self.covariance[0, 0])
        if not _LOOSE * abs(coef) < error < np.inf:
            return

        # d log w / d coef is about -(1 - share of j) times the outcome's residual.
        choice = self.sample.choice
        shares = np.bincount(choice) / len(choice)
        slopes = (shares[choice] - 1) * self.plain_residuals
        margin = stats.norm.isf(self.spec.alpha / 2) * error
        lower, upper = self.spec.coef_bounds
        for end in (max(coef - margin, lower), min(coef + margin, upper)):
            yield end, weights * np.exp((slopes * (end - coef)).clip(-50, 50))

    def choice_probabilities(
        self, X: Table, changes: NewOffers | None = None, latent_type: int | None = None
    ) -> np.ndarray:
        """Return ``probabilities``, with exact zeros for what is not available."""
        available = self.spec.choice_sets.available(X)
        return self.probabilities(X, changes, latent_type) * available

    @property
    def type_shares(self) -> np.ndarray:
        """The shares of the types in each cell, of shape (n_cells, n_types)."""
        return np.ones((1, 1))

    @property
    def emission(self) -> pd.DataFrame | None:
        """The proxy's distribution by type, if there are types."""
        return None

    def offer_params(self) -> pd.DataFrame | None:
        """Tabulate the regressions of the offers, if there are any."""
        return None

    def with_dummies(self, X: Table) -> Table:
        """Return ``X`` with the columns that a regression needs to mimic this fit."""
        return X

    @property
    def params(self) -> pd.Series:
        """The point estimate, by name."""
        utility = self.spec.utility
        theta = pd.Series(utility.to_raw @ self.solution.theta, utility.names)
        return theta.iloc[self._reported]

    @property
    def starts(self) -> pd.DataFrame:
        """The record of the search."""
        solution = self.solution
        return starts_table([solution], log_likelihood=[solution.log_likelihood])

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of ``params``."""
        free = self.solution.free[: len(self.solution.theta)]
        covariance = np.zeros((len(free), len(free)))
        unknown = np.ones_like(free)
        estimated = self.influence.theta_covariance() if self.reliable else np.inf
        if np.isfinite(estimated).all():  # as it is not with a single cluster
            known = free & ~self.unidentified
            covariance = np.where(np.outer(known, known), estimated, 0.0)
            to_raw = self.spec.utility.to_raw
            covariance = to_raw @ covariance @ to_raw.T
            unknown = self._unbounded
        if self.identification.status == "fixed":
            unknown[0] = False

        # What the data do not determine has an infinite variance, and no covariances.
        covariance[unknown] = np.nan
        covariance[:, unknown] = np.nan
        covariance[unknown, unknown] = np.inf
        return covariance[self._reported, self._reported]

    def estimated_set(self) -> ParameterSet:
        """Return the estimate, unbounded where the data say nothing."""
        point = point_set(self.params, self._unbounded[self._reported])
        region = BoundedRegion(point._region, self.spec.coef_bounds)
        return ParameterSet(point.names, region)

    def confidence_set(self, alpha: float) -> ConfidenceSet:
        """Return the Wald set, cut off at the coefficient's bounds.

        If they hold the truth, moving the estimate onto one brings it closer, so the
        set covers at least as often as it would without them.
        """
        method = "Wald" if self.spec.cluster is None else "Wald, clustered"
        covariance = partial(getattr, self, "covariance")
        params = self.params
        limits = np.repeat([[-np.inf], [np.inf]], len(params), axis=1)
        limits[:, 0] = self.spec.coef_bounds
        return wald_set(
            params, covariance, level=1 - alpha, method=method, limits=limits
        )

    def predictive_bounds(
        self, X: Table, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Bound the choice probabilities, by the delta method on the log odds."""
        X = self.spec.expand(X)
        odds = _log_odds(self.probabilities(X))
        if not np.isfinite(self.covariance).all():
            return np.zeros_like(odds), np.ones_like(odds)
        variance = sum((_log_odds(p) - odds) ** 2 for p in self.perturbed(X, _NUDGE))
        margin = stats.norm.isf(alpha / 2) * np.sqrt(variance) / _NUDGE
        return special.expit(odds - margin), special.expit(odds + margin)

    def outcome_counts(self, X: Table, y: Table) -> tuple[np.ndarray, np.ndarray]:
        """Return the indicators (n, j) of the choices, and one trial for each row."""
        target = self.spec.target
        return np.eye(len(target.labels))[target.choices(y)], np.ones(len(X))

    def check_question(self, *, offered: bool, latent_type: int | None = None) -> None:
        """Refuse a question about outcomes that this fit cannot answer."""
        options = [None, *range(self.spec.utility.n_types)]
        check_option(latent_type, "latent_type", options)
        if not self.spec.target.has_outcome:
            raise ValueError(
                "This model was fitted to choices alone. Fit it with y = (choice, "
                "outcome) to ask about outcomes."
            )
        if offered and self.identification.status == "none":
            raise ValueError(
                "The outcome coefficient is not identified, and so neither are the "
                "offered distributions. Set outcome_coef, or call sensitivity() with "
                "a range of values."
            )

    @property
    def _unbounded(self) -> np.ndarray:
        """Mark the coefficients on the columns as given that are not identified."""
        return (self.spec.utility.to_raw != 0) @ self.unidentified

    @property
    def _reported(self) -> slice:
        """The part of ``theta`` that is reported: choices alone have no coefficient."""
        return slice(0 if self.spec.target.has_outcome else 1, None)


def principal_axes(covariance: np.ndarray) -> np.ndarray:
    """Return vectors, one a row, whose outer products add up to ``covariance``."""
    scale = np.sqrt(np.diag(covariance))
    units = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    kept = values > COLLINEAR**2
    return (vectors[:, kept] * np.sqrt(values[kept])).T * scale


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return special.logit(probabilities.clip(_EDGE, 1 - _EDGE))
