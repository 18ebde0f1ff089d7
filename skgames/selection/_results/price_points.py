"""Offers that sit on price points, under regression.

Shifting and scaling a residual would smear them. Instead each price paid gets the mass
``1 / Pr_j(p | x)``, one over its chance of winning, which gives the law of the offers
in the population on the support that was seen. The law of a single row is::

    G(p | x) = base(p) * exp(t(x) * p) / total  +  x'd(p).

The first part is an exponential tilt, with ``t(x)`` such that its mean is that of the
regression. Iterative proportional fitting finds the ``base`` under which the rows' laws
add up to that of the population. The second is a weighted regression, on ``x``, of what
the tilt leaves unexplained in the indicator of each price. It leaves the mean alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse, special

from ..._numerics.groups import batches, membership
from .._estimation.regression_solution import RegressionPoint
from .._inference.regression_covariance import OfferInfluence
from .._model.regression_offers import Design
from .laws import Atoms, check_levels, check_points

MAX_POINTS = 500  # more distinct outcomes are smoothed, with a warning if they pile up
_ROUNDS = 30  # of proportional fitting
# The tilts that are tabulated, per standard deviation: close together near zero, and
# reaching far enough to put all the mass on one end.
_TILTS = 0.3 * np.sinh(np.linspace(-7, 7, 281))


@dataclass(frozen=True)
class Tilts:
    """Laws on ``values`` (k,), one in each row of ``table``, by rising mean."""

    values: np.ndarray
    table: np.ndarray

    @classmethod
    def fit(
        cls,
        values: np.ndarray,
        population: np.ndarray,
        means: np.ndarray,
        shares: np.ndarray,
    ) -> Self:
        """Make rows with these ``means`` and ``shares`` add up to ``population``."""
        centered = values - population @ values
        exponents = np.outer(_TILTS, centered / np.sqrt(population @ centered**2))
        log_base = np.log(population)
        for _ in range(_ROUNDS):
            tilts = cls(values, special.softmax(log_base + exponents, axis=1))
            mixture = shares @ tilts.mixing(means) @ tilts.table
            log_base += np.log(population / np.maximum(mixture, 1e-3 * population))
        return tilts

    @property
    def slopes(self) -> np.ndarray:
        """Each mass's slope in its law's mean: ``mass * (value - mean) / variance``."""
        centered = self.values - (self.table @ self.values)[:, None]
        variances = (self.table * centered**2).sum(axis=1, keepdims=True)
        return self.table * centered / np.maximum(variances, 1e-12 * variances.max())

    def mixing(self, means: np.ndarray) -> sparse.csr_array:
        """Share each of ``means`` between the two laws around it: (n, laws)."""
        grid = np.maximum.accumulate(self.table @ self.values)  # despite rounding
        position = np.interp(means, grid, np.arange(len(grid)))
        below = position.astype(int).clip(max=len(grid) - 2)
        weights = np.column_stack([below + 1 - position, position - below])
        columns = np.column_stack([below, below + 1])
        starts = np.arange(0, weights.size + 1, 2)
        entries = (weights.ravel(), columns.ravel(), starts)
        return sparse.csr_array(entries, (len(means), len(grid)))


class PricePoints:
    """The law of ``j``'s offers given the covariates, on the ``prices`` paid.

    ``outcome`` holds every row's outcome in the units of ``y``, as ``prices`` are.
    """

    def __init__(self, solution: RegressionPoint, j: int, outcome: np.ndarray) -> None:
        self.solution = solution
        self.j = j
        structure = solution.moments.structure
        sample = solution.moments.sample
        rows = sample.choosers[j]
        self.prices, first, self.paid = np.unique(
            outcome[rows], return_index=True, return_inverse=True
        )

        # The law in the population: w / Prob_j is one over the chance of winning.
        masses = solution.masses[rows] / solution.at.probabilities[j, rows]
        masses /= masses.sum()
        means = self._mean_offers(sample.design)
        shares = sample.weights * structure.available(sample.design)[j]
        self.tilts = Tilts.fit(
            values=sample.outcome[rows][first],
            population=np.bincount(self.paid, masses),
            means=means,
            shares=shares / shares.sum(),
        )

        # Weighted least squares of what is left of each price's indicator, after the
        # tilt and after the error that the regression of the mean has already used.
        x = solution.moments.regressors(j)
        self.projection = np.linalg.pinv((x * masses) @ x.T, hermitian=True) @ (
            x * masses
        )
        self._own_laws = self.tilts.mixing(means[rows])
        self._errors = solution.errors(j)
        self.corrections = (
            self.projection @ membership(self.paid, len(self.prices)).T
            - self.projection @ self._own_laws @ self.tilts.table
            - (self.projection * self._errors) @ self._own_laws @ self.tilts.slopes
        )

    def regressors(self, design: Design) -> np.ndarray:
        """Return the alternative's own regressors, of shape (terms, n)."""
        return design.location[self.solution.moments.structure.own_location[self.j]]

    def mixing(self, design: Design) -> sparse.csr_array:
        """Return the weights (n, laws) that give each row its tilt."""
        return self.tilts.mixing(self._mean_offers(design))

    def expected(self, design: Design, g: np.ndarray) -> np.ndarray:
        """Return the rows' means (n, m) of functions ``g`` (prices, m) of a price."""
        tilted = self.mixing(design) @ (self.tilts.table @ g)
        return tilted + self.regressors(design).T @ (self.corrections @ g)

    def unexplained(self, g: np.ndarray) -> np.ndarray:
        """Return the residuals (choosers, m) of such functions at the prices paid."""
        sample = self.solution.moments.sample
        design = sample.design.take(sample.choosers[self.j])
        by_mean = self._own_laws @ (self.tilts.slopes @ g)
        return g[self.paid] - self.expected(design, g) - by_mean * self._errors[:, None]

    def cdf(self, design: Design, points: np.ndarray) -> np.ndarray:
        """Return each row's cdf (n, points)."""
        position = np.searchsorted(self.prices, check_points(points), side="right")
        parts = batches(len(design), len(self.prices))
        return np.vstack([self._cdfs(design.take(x))[:, position] for x in parts])

    def quantile(self, design: Design, q: np.ndarray) -> np.ndarray:
        """Return each row's quantiles (n, q)."""
        levels = check_levels(q)
        result = np.empty((len(design), len(levels)))
        for rows in batches(len(design), len(self.prices) * len(levels)):
            cdfs = self._cdfs(design.take(rows))[:, None, 1:]
            result[rows] = self.prices[(cdfs < levels[:, None] - 1e-12).sum(axis=2)]
        return result

    def _mean_offers(self, design: Design) -> np.ndarray:
        params = self.solution.at.params
        return self.solution.moments.structure.offer(params, design, self.j)[0]

    def _cdfs(self, design: Design) -> np.ndarray:
        return _proper_cdf(self.expected(design, np.eye(len(self.prices))))


class PricePointLaw:
    """The offers to rows with ``design`` and ``shares``.

    With ``population`` the rows are the training sample, and so are random.
    """

    def __init__(
        self,
        influence: OfferInfluence,
        points: PricePoints,
        design: Design,
        shares: np.ndarray,
        *,
        population: bool,
    ) -> None:
        self.influence = influence
        self.points = points
        self.design = design
        self.shares = shares / shares.sum()
        self.population = population

        self.mixing = points.mixing(design)
        self.mean_regressors = points.regressors(design) @ self.shares
        self.masses = self.shares @ self.mixing @ points.tilts.table
        self.masses += self.mean_regressors @ points.corrections

    def atoms(self) -> Atoms:
        """Return it as a discrete distribution."""
        return Atoms(self.points.prices, np.diff(_proper_cdf(self.masses[None])[0]))

    def mean(self) -> float:
        """Return its mean."""
        return float(self.masses @ self.points.prices)

    def covariance(self, points: np.ndarray | None) -> np.ndarray:
        """Return the covariance of its cdf at ``points``, or for None of its mean."""
        structure = self.influence.moments.structure
        sample = self.influence.moments.sample
        j = self.points.j

        # Each statistic is the mean of a function g of the price.
        g = self.points.prices[:, None]
        if points is not None:
            g = 1.0 * (g <= points)

        # A row acts through the regression, which moves each mean and so each tilt,
        gradient = np.zeros((g.shape[1], structure.size))
        by_mean = self.shares[:, None] * (self.mixing @ (self.points.tilts.slopes @ g))
        gradient[:, structure.parts(j)[0]] = (self.design.location @ by_mean).T

        # through the price that it paid,
        masses = self.mean_regressors @ self.points.projection
        terms = masses[:, None] * self.points.unexplained(g)
        gradient += self.influence.through_weights(j, terms.T)
        direct = np.zeros((len(sample.choice), g.shape[1]))
        direct[sample.choosers[j]] = terms

        # and in the population through its covariates.
        if self.population:
            expected = self.points.expected(self.design, g)
            direct += self.shares[:, None] * (expected - self.masses @ g)
        return self.influence.covariance_of(gradient, direct)


def _proper_cdf(masses: np.ndarray) -> np.ndarray:
    """Cumulate ``masses`` (n, k), of which some may be negative, from zero to one.

    Sorting the values of an estimated cdf never takes it further from the truth.
    """
    inner = np.sort(masses[:, :-1].cumsum(axis=1).clip(0, 1), axis=1)
    return np.pad(inner, [(0, 0), (1, 1)], constant_values=(0.0, 1.0))
