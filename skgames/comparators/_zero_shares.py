"""Two published estimators of logit demand that keep the rows with zero sales."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, sparse, stats

from .._base import fit_method
from .._input import Column, Columns, TableLike
from .._numerics.rank import column_norms, undetermined
from .._warn import Caveat
from ..demand._base import DemandEstimator
from ..demand._data.observed import never_sold, read_observed
from ..demand._data.sample import Sample, read_sample
from ..demand._estimation.fit import Search
from ..demand._estimation.solution import Solution
from ..demand._fit import Estimate, run
from ..demand._inference.protocol import WaldInference
from ..demand._model.fixed_effects import Effects
from ..demand._model.weighting import Weighting
from ..exceptions import UndeterminedParameterWarning
from ..inference._wald import cluster_covariance, few_clusters
from ._guard import guarded

_IOTA = 1e-6  # the least count that a bound allows
_MAX_RESOLUTION = 50  # r, where each coordinate is cut into 2 r intervals
_CELL_ROWS = 4  # the finest cells have at least this many rows on average
_SOLVED = 1e-6  # the largest mean moment of a solution
_SCALED = 1e-12  # multiplicative effects have settled when ratios move by less
_MAX_SCALINGS = 1000


@dataclass(frozen=True)
class _MarketSandwich(WaldInference):
    """Errors from each row's terms in the moments, and their Jacobian."""

    sample: Sample
    terms: np.ndarray
    jacobian: np.ndarray
    remark: str

    @property
    def method(self) -> str:
        return "clustered Wald"

    def covariance(self) -> np.ndarray:
        if undetermined(self.jacobian / column_norms(self.jacobian)).any():
            return np.full(self.jacobian.shape, np.inf)
        response = self.sample.linear.to_user @ np.linalg.inv(self.jacobian)
        return cluster_covariance(self.terms @ response.T, self.sample.market_clusters)

    def warnings(self) -> Iterator[Caveat]:
        yield from few_clusters(self.sample.market_clusters.max() + 1)
        if np.isinf(self.covariance()).all():
            yield (
                "The moments do not determine the coefficients, or there is only one "
                "cluster, so the standard errors are infinite. Use more "
                "markets, or EZMPECDemand(method='flexible-bayes').",
                UndeterminedParameterWarning,
            )

    def notes(self) -> Iterator[str]:
        yield self.remark


class _KeepingZeros(DemandEstimator):
    """Estimate from the counts themselves."""

    @fit_method
    def fit(self, X: TableLike, y: ArrayLike) -> Self:
        """Estimate demand.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            A row for each product on offer in each market.
        y : array-like of shape (n_rows,)
            Whole numbers are units sold, and fractions are market shares.

        Returns
        -------
        self
            The fitted estimator.
        """
        table, target = self._start_fit(X, y)
        specification = self._specify(table)
        size = specification.market_size
        if size is None:
            raise ValueError(
                f"{type(self).__name__} works on counts, so market_size must name the "
                "column with the number of consumers in each market."
            )
        observed = read_observed(specification, table, target, size)
        omitted = never_sold(observed, specification.absorb)
        sample = read_sample(specification, observed.subset(specification, ~omitted))
        with guarded(type(self).__name__):
            fitted = run(self._estimate, observed, sample, Search(), omitted=omitted)
        self._keep(fitted)
        return self

    def _estimate(self, sample: Sample, search: Search) -> Estimate:
        """Estimate by a search of the subclass's own."""
        raise NotImplementedError


class GandhiLuShiDemand(_KeepingZeros):
    r"""Logit demand by the bound estimator of Gandhi, Lu and Shi.

    With :math:`k` sales and :math:`k_0` consumers who buy nothing, mean utility lies
    on average between :math:`\log\{(k + \iota) / (k_0 + 2 - \iota)\}` and
    :math:`\log\{(k + 2 - \iota) / (k_0 + \iota)\}`. The estimate minimises the squared
    violations of those bounds within cells of the instruments. It relies on cells of
    products that always sell well, and is biased where the instruments mark none.

    This follows the 2017 working paper, with :math:`\iota = 10^{-6}`. So that cells
    are not empty, they divide two coordinates at a time: the ranks of the exogenous
    characteristics, and of the first-stage predictions of the endogenous ones. It has
    the methods of :class:`~skgames.EZMPECDemand`, for comparison with it.

    Parameters
    ----------
    market, market_size, product : str or int, default=None
        As in :class:`~skgames.EZMPECDemand`. ``market_size`` is required.
    characteristics, endogenous, instruments : list of str or int
        As in :class:`~skgames.EZMPECDemand`. No effects can be absorbed; list a
        column of categories among the characteristics instead.
    fit_intercept : bool, default=True
        Whether mean utility has a constant.
    cluster : str, int or list of them, default=None
        The columns of ids to cluster errors by; if None, the market.
    tau : float, default=0.05
        One minus the nominal level of ``conf_set_``.

    Attributes
    ----------
    params_, std_errors_ : Series of shape (n_params,)
        The estimate, and sandwich errors from the bounds that it violates.
    conf_set_ : ConfidenceSet
        The Wald set.
    xi_ : Series of shape (n_rows,)
        The residuals of the log odds, with half a sale added to each count.
    covariance_ : DataFrame of shape (n_params, n_params)
        The covariance of the estimate.
    bounds_ : DataFrame of shape (n_params, 2)
        The estimate, as both ``lower`` and ``upper``.
    estimated_set_ : ParameterSet
        The set that holds only the estimate.
    objective_ : float
        The GMM objective of two-stage least squares, at ``xi_``.
    first_stage_ : DataFrame
        The strength of the instruments, as in :class:`~skgames.EZMPECDemand`.
    starts_ : DataFrame
        A row for each search: how it ended, its objective and its estimate.
    converged_ : bool
        Whether the fit converged.
    n_iter_ : int
        The number of iterations.

    References
    ----------
    Gandhi, A., Lu, Z. and Shi, X. (2017). Estimating demand for differentiated
    products with zeroes in market share data. Working paper.

    Examples
    --------
    >>> from skgames.comparators import GandhiLuShiDemand
    >>> from skgames.datasets import make_demand
    >>> sales = make_demand(n_markets=500)
    >>> model = GandhiLuShiDemand(**sales.settings).fit(sales.data, sales.target)
    >>> round(float(model.params_["prices"]), 1)
    -2.8
    """

    absorb = None

    def __init__(
        self,
        *,
        market: Columns | None = None,
        market_size: Column | None = None,
        product: Columns | None = None,
        characteristics: Columns | None = None,
        endogenous: Columns = (),
        instruments: Columns = (),
        fit_intercept: bool = True,
        cluster: Columns | None = None,
        tau: float = 0.05,
    ) -> None:
        self.market = market
        self.market_size = market_size
        self.product = product
        self.characteristics = characteristics
        self.endogenous = endogenous
        self.instruments = instruments
        self.fit_intercept = fit_intercept
        self.cluster = cluster
        self.tau = tau

    def _estimate(self, sample: Sample, search: Search) -> Estimate:
        x = sample.linear.x
        odds = _smoothed_odds(sample)

        # Bound each row's mean utility, and average within the cells.
        inside, outside = _counts(sample)
        lower = np.log((inside + _IOTA) / (outside + 2 - _IOTA))
        upper = np.log((inside + 2 - _IOTA) / (outside + _IOTA))
        cells = _cells(_coordinates(sample))
        loadings = cells @ x
        floors = cells @ lower
        ceilings = cells @ upper

        def violations(beta: np.ndarray) -> np.ndarray:
            fitted = loadings @ beta
            return fitted - np.clip(fitted, floors, ceilings)

        result = optimize.least_squares(
            violations,
            sample.linear.beta(odds),
            lambda beta: loadings * (violations(beta) != 0)[:, None],
            gtol=1e-14,
            ftol=1e-14,
        )

        # Only the cells whose bound is violated enter the first-order conditions.
        terms = np.zeros_like(x)
        jacobian = np.zeros((x.shape[1],) * 2)
        for bound, sign in (lower, -1), (upper, 1):
            active = loadings * (sign * result.fun > _SOLVED / len(x))[:, None]
            terms += (cells.T @ active) * (bound - x @ result.x)[:, None]
            jacobian += active.T @ active
        remark = "The intervals need cells of products that always sell well."
        point = _solution(odds, result, result.success, "the search stopped early")
        return Estimate(sample, point, _MarketSandwich(sample, terms, jacobian, remark))


class PoissonIVDemand(_KeepingZeros):
    r"""Logit demand by Poisson instrumental variables, with market effects.

    Sales :math:`k` have the mean :math:`\exp(a + x'\beta + \xi)`, where the effect
    :math:`a` of a market is measured by the number :math:`k_0` of its consumers who buy
    nothing. The error is multiplicative, as in Mullahy (1997): the estimate makes
    :math:`k \exp(-x'\beta) / (k_0 + 1) - 1` orthogonal to the instruments of two-stage
    least squares. Absorbing the market leaves its effect wholly free.

    It needs no logarithm of a count, but :math:`\exp\xi` must have the same mean at all
    instruments, which heteroskedastic shocks break. A rare sale at a high price has
    great weight, so it is noisy, and too steep in small samples. The intercept includes
    :math:`\log E \exp\xi`. It has the methods of :class:`~skgames.EZMPECDemand`, for
    comparison with it.

    Parameters
    ----------
    market, market_size, product : str or int, default=None
        As in :class:`~skgames.EZMPECDemand`. ``market_size`` is required.
    characteristics, endogenous, instruments, absorb : list of str or int
        As in :class:`~skgames.EZMPECDemand`.
    fit_intercept : bool, default=True
        Whether mean utility has a constant.
    cluster : str, int or list of them, default=None
        The columns of ids to cluster errors by; if None, the market.
    tau : float, default=0.05
        One minus the nominal level of ``conf_set_``.

    Attributes
    ----------
    params_, std_errors_ : Series of shape (n_params,)
        The estimate and its standard errors.
    conf_set_ : ConfidenceSet
        The Wald set.
    xi_ : Series of shape (n_rows,)
        The residuals of the log odds, with half a sale added to each count.
    covariance_ : DataFrame of shape (n_params, n_params)
        The covariance of the estimate.
    bounds_ : DataFrame of shape (n_params, 2)
        The estimate, as both ``lower`` and ``upper``.
    estimated_set_ : ParameterSet
        The set that holds only the estimate.
    objective_ : float
        The GMM objective of two-stage least squares, at ``xi_``.
    first_stage_ : DataFrame
        The strength of the instruments, as in :class:`~skgames.EZMPECDemand`.
    starts_ : DataFrame
        A row for each search: how it ended, its objective and its estimate.
    converged_ : bool
        Whether the fit converged.
    n_iter_ : int
        The number of iterations.

    References
    ----------
    Mullahy, J. (1997). Instrumental-variable estimation of count data models.
    *Review of Economics and Statistics*.

    Examples
    --------
    >>> from skgames.comparators import PoissonIVDemand
    >>> from skgames.datasets import make_demand
    >>> sales = make_demand(n_markets=500)
    >>> model = PoissonIVDemand(**sales.settings).fit(sales.data, sales.target)
    >>> round(float(model.params_["prices"]), 1)
    -3.2
    """

    def __init__(
        self,
        *,
        market: Columns | None = None,
        market_size: Column | None = None,
        product: Columns | None = None,
        characteristics: Columns | None = None,
        endogenous: Columns = (),
        instruments: Columns = (),
        absorb: Columns | None = None,
        fit_intercept: bool = True,
        cluster: Columns | None = None,
        tau: float = 0.05,
    ) -> None:
        self.market = market
        self.market_size = market_size
        self.product = product
        self.characteristics = characteristics
        self.endogenous = endogenous
        self.instruments = instruments
        self.absorb = absorb
        self.fit_intercept = fit_intercept
        self.cluster = cluster
        self.tau = tau

    def _estimate(self, sample: Sample, search: Search) -> Estimate:
        linear = sample.linear
        x = linear.x
        odds = _smoothed_odds(sample)
        inside, outside = _counts(sample)
        z = linear.instruments @ linear.loadings / len(inside)  # the fitted x

        def errors(beta: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):  # the search rejects what is not finite
                ratios = inside / (outside + 1) * np.exp(-x @ beta)
                return _rescale(ratios, linear.effects)

        def net(ratios: np.ndarray) -> np.ndarray:
            with np.errstate(divide="ignore"):
                return Weighting(linear.effects, np.log(ratios)).remove(z)

        def jacobian(beta: np.ndarray) -> np.ndarray:
            ratios = errors(beta)
            return -net(ratios).T @ (ratios[:, None] * x)

        result = optimize.least_squares(
            lambda beta: z.T @ (errors(beta) - 1),
            linear.beta(odds),
            jacobian,
            gtol=None,
        )
        solved = np.abs(result.fun).max() < _SOLVED
        ratios = errors(result.x)
        terms = net(ratios) * (ratios - 1)[:, None]
        remark = "The errors are heavy-tailed, so the intervals tend to be too short."
        point = _solution(odds, result, solved, "no coefficients meet the moments")
        return Estimate(
            sample, point, _MarketSandwich(sample, terms, result.jac, remark)
        )


def _smoothed_odds(sample: Sample) -> np.ndarray:
    """Return the log odds with half a sale added to each count."""
    return sample.markets.contrast(np.log(sample.counts + 0.5))


def _counts(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's sales, and the count of its market's outside good."""
    inside, outside = np.split(sample.counts, [sample.markets.n_rows])
    return inside, outside[sample.markets.codes]


def _solution(
    odds: np.ndarray, result: optimize.OptimizeResult, converged: bool, failure: str
) -> Solution:
    point = Solution(odds, result.x, np.empty(0), n_iter=result.nfev)
    return point if converged else point.failed(failure)


def _coordinates(sample: Sample) -> np.ndarray:
    """Return the mid-ranks, in (0, 1), of the predicted characteristics that vary."""
    specification = sample.specification
    basis = sample.linear.basis
    endogenous = np.isin(specification.linear, specification.endogenous)
    x = np.where(endogenous, basis @ (basis.T @ sample.x), sample.x)
    return (stats.rankdata(x[:, np.ptp(x, axis=0) > 0], axis=0) - 0.5) / len(x)


def _cells(coordinates: np.ndarray) -> sparse.csr_array:
    """Return a row for each cell: its indicator, times the root of its weight."""
    n_rows = len(coordinates)
    width = min(coordinates.shape[1], 2)
    blocks = []
    for r in range(1, _MAX_RESOLUTION + 1):
        n_cells = (2 * r) ** width
        if r > 1 and n_cells * _CELL_ROWS > n_rows:
            break
        weights = np.full(n_rows, 100 / (100 + r) / np.sqrt(n_cells) / n_rows)
        intervals = (coordinates * 2 * r).astype(int)
        for axes in combinations(range(coordinates.shape[1]), width):
            cell = intervals[:, list(axes)] @ (2 * r) ** np.arange(width)
            entries = weights, (cell, np.arange(n_rows))
            blocks.append(sparse.csr_array(entries, shape=(n_cells, n_rows)))
    return sparse.vstack(blocks, "csr")


def _rescale(ratios: np.ndarray, effects: Effects) -> np.ndarray:
    """Divide by effects that make ``ratios`` average one at every level."""
    for _ in range(_MAX_SCALINGS if effects.rank else 0):
        before = ratios
        for codes in effects.codes.T:
            ratios = ratios / (np.bincount(codes, ratios) / np.bincount(codes))[codes]
        if not np.abs(ratios - before).max() > _SCALED:
            break
    return ratios
