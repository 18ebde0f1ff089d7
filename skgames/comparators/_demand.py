"""The usual ways round zero shares: drop them, or replace them by a small number."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.sandbox.regression.gmm import IV2SLS

from .._base import fit_method
from .._input import Column, Columns, ParamValues, Seed, Table, TableLike, check_option
from .._parallel import spawn_seeds
from .._warn import warn_unused
from ..demand._base import DemandEstimator
from ..demand._data.observed import Observed, read_observed
from ..demand._data.prices import PriceTerms
from ..demand._data.row_order import check_pairs
from ..demand._data.sales import (
    check_positive,
)
from ..demand._data.sample import Sample, read_sample
from ..demand._data.specification import Specification
from ..demand._data.tastes import Demographics, Tastes
from ..demand._estimation.fit import Search, fit_exact
from ..demand._estimation.solution import Solution
from ..demand._estimation.starts import SearchSettings, plan_search
from ..demand._fit import Estimate, run
from ..demand._inference.covariance import Sandwich
from ..solvers import ProgramSolver
from ._guard import guarded


@dataclass(frozen=True)
class _IgnoringZeros(Sandwich):
    """The usual standard errors, with a word on the zeros that they leave out."""

    treatment: str
    n_zeros: int

    @property
    def method(self) -> str:
        return super().method + ", ignoring the bias from zeros" * bool(self.n_zeros)

    def diagnostics(self) -> dict[str, object]:
        return {f"Zeros ({self.treatment})": self.n_zeros}

    def notes(self) -> Iterator[str]:
        yield from super().notes()
        if self.n_zeros:
            yield (
                "Dropping or replacing zeros biases the estimate, so the intervals "
                "cover less often than they say. EZMPECDemand handles zeros."
            )


class _PositiveShares(DemandEstimator):
    """Make the shares positive, and then take them as exact."""

    random_state: Seed = 0  # a setting only where something is drawn

    @fit_method
    def fit(self, X: TableLike, y: ArrayLike) -> Self:
        """Estimate demand.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_rows, n_features)
            A row for each product on offer in each market.
        y : array-like of shape (n_rows,)
            Whole numbers are units sold, and fractions are market shares. With
            ``market_size``, fractions above one are quantities.

        Returns
        -------
        self
            The fitted estimator.
        """
        table, target = self._start_fit(X, y)
        check_option(self.zeros, "zeros", ["drop", "replace"])
        specification, settings = self._read_settings(table)
        size = specification.market_size
        observed = read_observed(specification, table, target, size, exact=True)

        # Remove the zeros, or put half a sale in their place.
        zero = (observed.sales.inside == 0) | (observed.sales.outside == 0)
        if self.zeros == "drop":
            positive = observed.subset(specification, ~zero)
        else:
            positive = _with_half_sales(observed)
        self.n_zeros_ = int(zero.sum())

        sample = read_sample(specification, positive)
        search = Search()
        if settings is not None:
            search = plan_search(sample, settings, exact=True)
        self._keep(run(self._estimate, observed, sample, search))
        return self

    def _estimate(self, sample: Sample, search: Search) -> Estimate:
        point = self._solve(sample, search)
        inference = _IgnoringZeros(sample, point, self.zeros, self.n_zeros_)
        return Estimate(sample, point, inference)

    def _read_settings(
        self, table: Table
    ) -> tuple[Specification, SearchSettings | None]:
        """Return the model, and the settings of the search if there is one."""
        raise NotImplementedError

    def _solve(self, sample: Sample, search: Search) -> Solution:
        """Estimate from the positive shares."""
        raise NotImplementedError


def _with_half_sales(observed: Observed) -> Observed:
    """Replace each count of zero by one half."""
    sales = observed.sales
    if observed.size is None:
        check_positive(sales, observed.table, "To replace zeros, name market_size.")
    inside = np.where(sales.inside > 0, sales.inside, 0.5)
    outside = np.where(sales.outside > 0, sales.outside, 0.5)
    return observed._replace(sales=sales._replace(inside=inside, outside=outside))


class TwoStageLeastSquaresDemand(_PositiveShares):
    """Logit demand by statsmodels' two-stage least squares on the log odds.

    This is what is commonly run on data with zeros, and it is biased there. It has
    the methods of :class:`~skgames.EZMPECDemand`, for comparison with it.

    Parameters
    ----------
    market, market_size, product : str or int, default=None
        As in :class:`~skgames.EZMPECDemand`. Counts need ``market_size``.
    characteristics, endogenous, instruments, absorb : list of str or int
        As in :class:`~skgames.EZMPECDemand`.
    fit_intercept : bool, default=True
        Whether mean utility has a constant.
    price, price_terms : optional
        As in :class:`~skgames.EZMPECDemand`.
    zeros : {"drop", "replace"}, default="drop"
        Drop the rows whose own or outside share is zero, or replace each zero by
        ``0.5 / market_size``. Other shares stay as observed.
    cluster : str, int or list of them, default=None
        The columns of ids to cluster errors by; if None, they are robust.
    tau : float, default=0.05
        One minus the nominal level of ``conf_set_``.

    Attributes
    ----------
    params_, std_errors_ : Series of shape (n_params,)
        The estimate and its standard errors.
    conf_set_ : ConfidenceSet
        The Wald set, which ignores the bias from zeros.
    n_zeros_ : int
        The number of rows that were dropped or changed.
    xi_ : Series
        The fitted demand shocks of the rows that were not dropped.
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

    Examples
    --------
    >>> from skgames.comparators import TwoStageLeastSquaresDemand
    >>> from skgames.datasets import make_demand
    >>> sales = make_demand(n_markets=500)
    >>> model = TwoStageLeastSquaresDemand(**sales.settings)
    >>> round(float(model.fit(sales.data, sales.target).params_["prices"]), 1)
    -2.7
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
        price: Column | None = None,
        price_terms: PriceTerms | None = None,
        zeros: str = "drop",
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
        self.price = price
        self.price_terms = price_terms
        self.zeros = zeros
        self.cluster = cluster
        self.tau = tau

    def _read_settings(self, table: Table) -> tuple[Specification, None]:
        specification = self._specify(
            table, price=self.price, price_terms=self.price_terms
        )
        return specification, None

    def _solve(self, sample: Sample, search: Search) -> Solution:
        linear = sample.linear
        odds = sample.markets.contrast(np.log(sample.shares))
        net_odds = linear.effects.remove(odds)
        with guarded(type(self).__name__):
            beta = IV2SLS(net_odds, linear.x, linear.instruments).fit().params
        return Solution(odds, beta, np.empty(0), n_iter=1)


class ExactShareMPEC(_PositiveShares):
    """Random-coefficients demand that takes the observed shares as true.

    This solves the program of Dubé, Fox and Su (2012), after dropping or replacing
    zeros; it is biased where there are any. Without zeros it is
    ``EZMPECDemand(share_bounds="exact")``, whose methods it has.

    Parameters
    ----------
    market, market_size, product : str or int, default=None
        As in :class:`~skgames.EZMPECDemand`. Counts need ``market_size``.
    characteristics, endogenous, instruments, absorb : list of str or int
        As in :class:`~skgames.EZMPECDemand`.
    fit_intercept : bool, default=True
        Whether mean utility has a constant.
    price, price_terms, nests : optional
        As in :class:`~skgames.EZMPECDemand`.
    random, correlated, demographics, agents, integration, n_nodes : optional
        The random coefficients, as in :class:`~skgames.EZMPECDemand`.
    zeros : {"drop", "replace"}, default="drop"
        Drop the rows whose own or outside share is zero, or replace each zero by
        ``0.5 / market_size``. The odds of the other shares stay as observed.
    cluster : str, int or list of them, default=None
        The columns of ids to cluster errors by; if None, they are robust.
    tau : float, default=0.05
        One minus the nominal level of ``conf_set_``.
    solver : str or ProgramSolver, default="auto"
        "auto" solves the share equations at each step; any other backend gets them
        as constraints. The optimum is the same.
    init, n_starts, tol, max_iter, n_jobs, verbose, random_state : optional
        As in :class:`~skgames.EZMPECDemand`.

    Attributes
    ----------
    params_, std_errors_ : Series of shape (n_params,)
        The estimate and its standard errors.
    conf_set_ : ConfidenceSet
        The Wald set, which ignores the bias from zeros.
    n_zeros_ : int
        The number of rows that were dropped or changed.
    xi_ : Series
        The fitted demand shocks of the rows that were not dropped.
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

    Examples
    --------
    >>> from skgames.comparators import ExactShareMPEC
    >>> from skgames.datasets import make_demand
    >>> sales = make_demand(n_markets=300)
    >>> model = ExactShareMPEC(**sales.settings, random=["w1"])
    >>> model.fit(sales.data, sales.target).n_zeros_
    195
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
        price: Column | None = None,
        price_terms: PriceTerms | None = None,
        nests: Columns | None = None,
        random: Columns = (),
        correlated: bool = False,
        demographics: Demographics | None = None,
        agents: TableLike | None = None,
        integration: str | Sequence[str] = "auto",
        n_nodes: int | None = None,
        zeros: str = "drop",
        cluster: Columns | None = None,
        tau: float = 0.05,
        solver: str | ProgramSolver = "auto",
        init: ParamValues | None = None,
        n_starts: int | str = "auto",
        tol: float = 1e-8,
        max_iter: int = 500,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = 0,
    ) -> None:
        self.market = market
        self.market_size = market_size
        self.product = product
        self.characteristics = characteristics
        self.endogenous = endogenous
        self.instruments = instruments
        self.absorb = absorb
        self.fit_intercept = fit_intercept
        self.price = price
        self.price_terms = price_terms
        self.nests = nests
        self.random = random
        self.correlated = correlated
        self.demographics = demographics
        self.agents = agents
        self.integration = integration
        self.n_nodes = n_nodes
        self.zeros = zeros
        self.cluster = cluster
        self.tau = tau
        self.solver = solver
        self.init = init
        self.n_starts = n_starts
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _read_settings(self, table: Table) -> tuple[Specification, SearchSettings]:
        node_seed, start_seed = spawn_seeds(self.random_state, 2)
        tastes = Tastes(
            random=self.random,
            correlated=self.correlated,
            demographics=self.demographics,
            agents=self.agents,
            integration=self.integration,
            n_nodes=self.n_nodes,
            seed=node_seed,
        )
        specification = self._specify(
            table,
            price=self.price,
            price_terms=self.price_terms,
            nests=self.nests,
            tastes=tastes,
        )
        settings = SearchSettings.among(vars(self), start_seed)
        warn_unused(tastes.unused())
        if specification.terms or self.solver != "auto":
            check_pairs(specification.row_order(table))
        return specification, settings

    def _solve(self, sample: Sample, search: Search) -> Solution:
        return fit_exact(sample.model, sample.linear, np.log(sample.shares), search)
