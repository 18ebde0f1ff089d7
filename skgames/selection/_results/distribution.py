"""An estimated distribution of outcomes, with its sampling error."""

from copy import deepcopy
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from ..._input import Seed, Table, check_number, check_size
from ..._parallel import spawn_seeds
from .fitted import Fitted
from .laws import Atoms

_N_NORMAL_DRAWS = 20_000  # for a simultaneous critical value, good to about 0.01

_N_SLICES = 25  # of the outcomes within a cap, whose shares carry their mean's error

# Limits on memory.
_MAX_BAND_POINTS = 1000
_MAX_BAND_SIZE = 100_000_000  # points times rows


class OutcomeDistribution:
    """The offered or selected outcomes of one alternative.

    ``ContractionSelection.offered_distribution`` and ``selected_distribution`` build
    these. The distribution is discrete: on cells its ``values`` are outcomes observed,
    and under regression the rows' means plus their scales times the residuals, unless
    the outcomes sit on price points. Its intervals have the estimator's ``alpha`` and
    ``cluster`` and allow for every estimated step; with a fixed ``outcome_coef`` they
    take that value as known.

    Parameters
    ----------
    fitted : object
        The estimator's record of its fit. Only the estimator calls this constructor.
    alternative : int
        The position of the alternative in ``alternatives_``.
    cell_counts : object or None
        The rows to mix, as the estimator has read them; None for the population.
    latent_type : int or None
        The type to condition on. None averages over the types.
    offered : bool
        Whether these are all the offers, or only those that are taken.

    Attributes
    ----------
    values : ndarray of shape (n_values,)
        The distinct outcomes, sorted, in the units of ``y``.
    masses : ndarray of shape (n_values,)
        Their probabilities.

    Examples
    --------
    >>> from skgames import ContractionSelection
    >>> from skgames.datasets import make_selection
    >>> X, y = make_selection(latent=False, random_state=0, return_X_y=True)
    >>> model = ContractionSelection(utility={"A": ["x1"]}, outcome_transform="log")
    >>> offered = model.fit(X, y).offered_distribution("B")
    >>> offered.mean() > model.selected_distribution("B").mean()
    True
    >>> offered.cdf_band([1.5, 2.0, 2.5]).columns.tolist()
    ['estimate', 'lower', 'upper']
    """

    def __init__(
        self,
        fitted: Fitted,
        alternative: int,
        cell_counts: Table | None,
        latent_type: int | None,
        *,
        offered: bool,
    ) -> None:
        self._law = fitted.law(alternative, cell_counts, latent_type, offered)
        self._n_rows = len(fitted.outcome)
        self._reliable = fitted.reliable or not offered
        self._open_above = offered and alternative in fitted.open_ends["upper"]
        self._open_below = offered and alternative in fitted.open_ends["lower"]
        self._alpha = fitted.spec.alpha
        self._random_state = fitted.spec.random_state

    @property
    def values(self) -> np.ndarray:
        """The distinct outcomes, sorted, in the units of ``y``."""
        return self._atoms.values

    @property
    def masses(self) -> np.ndarray:
        """Their probabilities."""
        return self._atoms.masses

    def mean(self, *, below: float | None = None, above: float | None = None) -> float:
        """Return the mean, of all the outcomes or of those within a cap.

        Offers beyond a cap do not enter, so it stays reliable where a heavy tail of
        offers that are seldom taken spoils the mean of them all.

        Parameters
        ----------
        below : float, default=None
            Take only the outcomes that are at most this, in the units of ``y``.
        above : float, default=None
            Take only the outcomes that are at least this.

        Returns
        -------
        float
            In the units of ``y``.
        """
        if below is None and above is None:
            return self._law.mean()
        kept = self._within(below, above)
        return float(np.average(self.values[kept], weights=self.masses[kept]))

    def cdf(self, outcome: ArrayLike) -> np.ndarray:
        """Return the probability of an outcome no greater than ``outcome``.

        Parameters
        ----------
        outcome : float or array-like
            In the units of ``y``.

        Returns
        -------
        ndarray
            Of the shape of ``outcome``.
        """
        return self._atoms.cdf(outcome)

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """Return the least outcome at which the cdf reaches ``q``.

        Parameters
        ----------
        q : float or array-like
            Between 0 and 1.

        Returns
        -------
        ndarray
            Of the shape of ``q``.
        """
        return self._atoms.quantile(q)

    def __repr__(self) -> str:
        return f"OutcomeDistribution({len(self.values)} values, mean {self.mean():.4g})"

    def sample(self, size: int = 1, *, random_state: Seed = 0) -> np.ndarray:
        """Draw outcomes.

        Parameters
        ----------
        size : int, default=1
            The number of draws.
        random_state : int, RandomState, Generator or None, default=0
            Seeds the draws.

        Returns
        -------
        ndarray of shape (size,)
            Independent draws.
        """
        check_number(size, "size", 0, integer=True)
        rng = np.random.default_rng(spawn_seeds(random_state, 1))
        return rng.choice(self.values, size, p=self.masses)

    def mean_interval(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        open_ended: bool = True,
    ) -> tuple[float, float]:
        """Return a confidence interval for the mean.

        Parameters
        ----------
        below : float, default=None
            Take only the outcomes that are at most this, in the units of ``y``.
        above : float, default=None
            Take only the outcomes that are at least this.
        open_ended : bool, default=True
            If ``fit`` warned of a heavy tail, whether the end on that side is infinite,
            as it is unless a cap cuts the tail off. False gives the Wald interval,
            which then covers too seldom.

        Returns
        -------
        lower, upper : float
            Both are infinite under weak identification.
        """
        mean = self.mean(below=below, above=above)
        if below is None and above is None:
            variance = self._covariance(None)[0, 0]
        else:
            variance = self._variance_within(self._within(below, above), mean)
        margin = float(self._critical_value() * np.sqrt(variance))
        lower = mean - margin
        upper = mean + margin
        if open_ended and self._open_above and below is None:
            upper = np.inf
        if open_ended and self._open_below and above is None:
            lower = -np.inf
        return lower, upper

    def cdf_band(
        self, outcome: ArrayLike, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the cdf with a confidence band, symmetric in the log odds.

        Parameters
        ----------
        outcome : float or array-like of shape (n_points,)
            Where to evaluate it. Beyond the outcomes observed the band has no width.
        simultaneous : bool, default=False
            Whether the band covers all the points at once, or each on its own.

        Returns
        -------
        DataFrame of shape (n_points, 3)
            Columns ``estimate``, ``lower`` and ``upper``, indexed by ``outcome``.
        """
        points = np.ravel(np.asarray(outcome, dtype=float))
        estimate = self.cdf(points)
        ends = self._around(estimate, points, simultaneous)
        return _band(estimate, ends, points, "outcome")

    def quantile_band(
        self, q: ArrayLike, *, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return quantiles with a confidence band, by inverting that of the cdf.

        Parameters
        ----------
        q : float or array-like of shape (n_points,)
            Between 0 and 1.
        simultaneous : bool, default=False
            Whether the band covers all the quantiles at once, or each on its own.

        Returns
        -------
        DataFrame of shape (n_points, 3)
            Columns ``estimate``, ``lower`` and ``upper``, indexed by ``q``. An end
            that the outcomes observed cannot bound is infinite.
        """
        levels = np.ravel(np.asarray(q, dtype=float))
        estimate = self.quantile(levels)
        # At the greatest outcome the cdf has no error, so take the one below it.
        points = np.minimum(estimate, self.values[max(len(self.values) - 2, 0)])
        lower, upper = self._around(levels, points, simultaneous)
        ends = (
            np.where(lower > 0, self.quantile(lower), -np.inf),
            np.where(upper < 1, self.quantile(upper), np.inf),
        )
        return _band(estimate, ends, levels, "q")

    @cached_property
    def _atoms(self) -> Atoms:
        return self._law.atoms()

    def _within(self, below: float | None, above: float | None) -> np.ndarray:
        """Mark the ``values`` within the caps."""
        kept = self.masses > 0
        if below is not None:
            check_number(below, "below")
            kept &= self.values <= below
        if above is not None:
            check_number(above, "above")
            kept &= self.values >= above
        if not kept.any():
            raise ValueError(
                f"No outcome is within below={below} and above={above}. They range "
                f"from {self.values[0]:.4g} to {self.values[-1]:.4g}."
            )
        return kept

    def _variance_within(self, kept: np.ndarray, mean: float) -> float:
        """Return the variance of the ``mean`` of the values ``kept``, from the cdf's.

        Cut them into slices with means ``m_b``. A change in the mass of a slice, the
        rise of the cdf across it, moves the mean by ``(m_b - mean) / total mass``.
        """
        values = self.values[kept]
        masses = self.masses[kept]

        # The slices narrow towards both ends, where the values are far apart.
        middles = (masses.cumsum() - masses / 2) / masses.sum()
        slices = (np.arccos(1 - 2 * middles) / np.pi * _N_SLICES).astype(int)
        _, starts, slices = np.unique(slices, return_index=True, return_inverse=True)
        slice_means = np.bincount(slices, masses * values) / np.bincount(slices, masses)

        # The cdf at an edge adds to the slice below it, and takes from the one above.
        edges = np.append(np.nextafter(values[starts], -np.inf), values[-1])
        by_slice = (slice_means - mean) / masses.sum()
        by_edge = np.append(0.0, by_slice) - np.append(by_slice, 0.0)
        covariance = self._covariance(edges)
        if not np.isfinite(covariance).all():
            return np.inf
        return max(float(by_edge @ covariance @ by_edge), 0.0)

    def _around(
        self, center: np.ndarray, points: np.ndarray, simultaneous: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Put the sampling error of the cdf at ``points`` around ``center``."""
        check_size(
            len(points),
            min(max(_MAX_BAND_SIZE // self._n_rows, 1), _MAX_BAND_POINTS),
            "points in its band",
            "Ask for fewer points at a time.",
        )
        covariance = self._covariance(points)
        if not np.isfinite(covariance).all():
            return np.zeros(len(points)), np.ones(len(points))
        critical = self._critical_value(covariance if simultaneous else None)

        # The delta method: d logit(F) = d F / (F * (1 - F)).
        slope = np.maximum(center * (1 - center), 1e-12)
        margin = np.minimum(critical * np.sqrt(np.diag(covariance)) / slope, 1e3)
        odds = special.logit(center)
        return special.expit(odds - margin), special.expit(odds + margin)

    def _critical_value(self, covariance: np.ndarray | None = None) -> float:
        """Return the normal critical value, or that of the largest t statistic."""
        pointwise = float(stats.norm.isf(self._alpha / 2))
        if covariance is None:
            return pointwise
        varies = np.diag(covariance) > 1e-20
        if not varies.any():
            return pointwise

        # Draw t statistics with the correlation of the estimates.
        scale = np.sqrt(np.diag(covariance)[varies])
        spread, axes = np.linalg.eigh(
            covariance[np.ix_(varies, varies)] / np.outer(scale, scale)
        )
        root = (axes * np.sqrt(spread.clip(0))) @ axes.T
        rng = np.random.default_rng(spawn_seeds(deepcopy(self._random_state), 1))
        draws = rng.standard_normal((_N_NORMAL_DRAWS, len(scale))) @ root
        largest = np.abs(draws).max(axis=1)
        return max(pointwise, float(np.quantile(largest, 1 - self._alpha)))

    def _covariance(self, points: np.ndarray | None) -> np.ndarray:
        if self._reliable:
            return self._law.covariance(points)
        return np.full((1 if points is None else len(points),) * 2, np.inf)


def _band(
    estimate: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray],
    index: np.ndarray,
    name: str,
) -> pd.DataFrame:
    columns = {"estimate": estimate, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame(columns, index=pd.Index(index, name=name))
