"""The set of minimisers, and the confidence set of Lieber and Wiemann's Theorem 2.

Both hold the parameters at which some shares within their bounds bring the GMM
objective down to a ceiling: its least value, or a chi-square quantile. An end of either
is the solution of one constrained program, unless a linear program shows it infinite.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from ..._numerics.tolerances import SAME_VALUE
from ..._warn import warn
from ...exceptions import FewClustersWarning, UnreliableIntervalWarning
from ...inference import ConfidenceSet, ParameterSet
from ...inference._sets import Extreme, point_set
from .._data.sample import Sample
from .._data.share_bounds import LogBounds
from .._estimation.backends import Optimizer
from .._estimation.fit import ZERO, Search, minimize_objective, move_sigma
from .._estimation.mpec_program import MomentRule, Program
from .._estimation.solution import DIVERGED, Solution
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .protocol import Inference

_CLUSTERS_PER_MOMENT = 3
_SLOW_ROWS = 10_000  # from here on, projections take seconds and show their progress
_TILT = 1e-4  # the weight of the direction, beside a positive objective
_SAME_END = 1e-4  # internal parameters closer than this are equal
_SAME_OBJECTIVE = 1e-6  # the relative error of a minimum
_INSIDE = 1e-6  # shares this far beyond a bound, in units of its width, meet it
_LOCAL = "the estimate is only a local minimum of the objective; raise n_starts"


@dataclass(frozen=True)
class InvertedTest(Inference):
    """The sets of a fit on bounded shares. Only the paper's estimate ``minimizes``."""

    sample: Sample
    solution: Solution
    bounds: LogBounds
    search: Search
    minimizes: bool

    def estimated_set(self, params: pd.Series) -> ParameterSet:
        """Return the set of minimisers, or the estimate if it is not one of them."""
        if not self.minimizes:
            return point_set(params)
        return ParameterSet(
            params.index,
            Minimizers(self._feasible),
            n_jobs=self.search.n_jobs,
            verbose=self._verbose,
        )

    def confidence_set(self, params: pd.Series, level: float) -> ConfidenceSet:
        """Return the parameters that the test accepts."""
        caveat = _weight_caveat(self.sample)
        clusters = None if caveat else self.sample.market_clusters
        return ConfidenceSet(
            params.index,
            Accepted(self._feasible, level, clusters, caveat),
            level=level,
            method="test inversion",
            n_jobs=self.search.n_jobs,
            verbose=self._verbose,
        )

    def ends_of_set(self) -> Iterator[Solution]:
        """Yield the points at the finite ends of ``bounds_``, if it is a set."""
        if not self.minimizes or self.solution.objective(self.sample.linear) > ZERO:
            return
        region = self._feasible
        axes = np.eye(len(self.solution.theta))
        n_infinite = 0
        n_failed = 0
        for direction in (*axes, *-axes):
            end = region.furthest(direction, region.program("zero"), tilt=1.0)
            if end is not None and end.converged:
                yield end
            elif end is None or end.status == DIVERGED:
                n_infinite += 1
            else:
                n_failed += 1
        for count, what, category in (
            (n_infinite, "infinite", UnreliableIntervalWarning),
            (n_failed, "not found", ConvergenceWarning),
        ):
            if count:
                warn(
                    f"{count} of the {2 * len(axes)} ends of bounds_ are {what}. The "
                    "interval score covers only the others, so it flatters this fit.",
                    category,
                )

    def notes(self) -> Iterator[str]:
        """Say where the sets may be too narrow."""
        if self.sample.model.n_sigma:
            yield (
                "With random coefficients or nests the sets are not convex. Their ends "
                "come from a local search, so the sets may reach further."
            )
        caveat = _weight_caveat(self.sample)
        if caveat:
            yield caveat

    @property
    def _feasible(self) -> "_Feasible":
        sample = self.sample
        sigma = self.solution.sigma
        unsigned = sample.spreads & sample.specification.symmetric
        return _Feasible(
            model=sample.model,
            linear=sample.linear,
            bounds=self.bounds,
            point=self.solution,
            to_user=sample.to_user(sigma),
            limits=sample.limits,
            signs=sample.signs(sigma) * unsigned,
            optimizer=self.search.optimizer,
        )

    @property
    def _verbose(self) -> int:
        """Show progress if asked, or if someone is watching a long wait."""
        is_watched = "ipykernel" in sys.modules or bool(
            sys.stderr and sys.stderr.isatty()
        )
        is_slow = self.sample.markets.n_rows >= _SLOW_ROWS
        return self.search.verbose or int(is_slow and is_watched)


@dataclass(frozen=True)
class _Feasible:
    """Programs over the parameters and the shares within their bounds."""

    model: ShareModel
    linear: IVRegression
    bounds: LogBounds
    point: Solution  # in the set; every search starts here
    to_user: np.ndarray
    limits: np.ndarray  # the user's, on the reported parameters
    signs: np.ndarray  # that ``sigma`` must keep, so that standard deviations are >= 0
    optimizer: Optimizer

    @property
    def objective(self) -> float:
        """The GMM objective at ``point``."""
        return self.point.objective(self.linear)

    def program(self, moments: MomentRule) -> Program:
        """Return the program with this rule for the moments, and no direction yet."""
        return Program(self.model, self.linear, self.bounds, moments, signs=self.signs)

    def reaches(self, theta: np.ndarray, ceiling: float) -> bool:
        """Tell whether some shares bring the objective at ``theta`` to ``ceiling``."""
        inner = np.linalg.solve(self.to_user, theta)
        beta, sigma = np.split(inner, [len(self.point.beta)])
        lower, upper = self.program("free").sigma_bounds
        if ((sigma < lower) | (sigma > upper)).any() or not self._allows(theta):
            return False
        start = move_sigma(self.model, self.linear, self.point, sigma)
        start = replace(start, beta=beta)
        program = Program(self.model, self.linear, self.bounds, "free", fix_theta=True)
        end = minimize_objective(self.optimizer, program, start, ceiling)
        if not end.converged:
            warn(
                f"The search for shares that fit theta did not converge "
                f"({end.status}), so theta is not ruled out. Raise max_iter or try "
                "another solver.",
                ConvergenceWarning,
            )
        return not end.converged or end.objective(self.linear) <= ceiling

    def furthest(
        self, direction: np.ndarray, program: Program, tilt: float
    ) -> Solution | None:
        """Solve ``program`` tilted towards ``direction``; None if it is unbounded."""
        inner = direction @ self.to_user
        inner /= np.linalg.norm(inner)
        if has_ray(program, inner):
            return None
        program = replace(program, direction=tilt * inner, accuracy=100 * tilt)
        end = self.optimizer.solve(program, self.point)
        if not end.converged and end.status != DIVERGED and end.is_finite:
            end = self.optimizer.solve(program, end)  # with fresh multipliers
        return end

    def extreme(
        self, direction: np.ndarray, moments: MomentRule, tilt: float
    ) -> Extreme:
        """Maximize ``direction @ theta``, and say how the search ended."""
        if np.equal(*self.limits)[direction != 0].all():  # only fixed parameters
            return Extreme(self._bound(direction), on_bound=True)
        end = self.furthest(direction, self.program(moments), tilt)
        if end is None:
            return Extreme(np.inf)
        inner = direction @ self.to_user
        size = np.linalg.norm(inner)
        value = float(inner @ end.theta)
        known = float(inner @ self.point.theta)

        # A tilted objective must have stayed at its least value.
        if moments == "free" and end.converged:
            rise = end.objective(self.linear) - self.objective
            if rise < -10 * _SAME_OBJECTIVE * (self.objective + 1):
                return Extreme(known, converged=False, status=_LOCAL)
            if rise > 0.2 * tilt * (value - known) / size:  # only the tilt moved it
                return Extreme(known)

        bound = self._bound(direction)
        if end.converged and value > bound - _SAME_END * size:
            return Extreme(bound, on_bound=True)
        if end.status == DIVERGED and value > known:
            return Extreme(np.inf)
        if not end.converged:
            return Extreme(known, converged=False, status=end.status)
        return Extreme(value if value > known + _SAME_END * size else known)

    def _bound(self, direction: np.ndarray) -> float:
        """Return the most that the parameters' bounds let ``direction @ theta`` be."""
        # The model's bounds on sigma, in the user's units, narrow the user's own.
        n_beta = len(self.point.beta)
        units = np.diag(self.to_user)[n_beta:]
        of_sigma = np.sort(np.array(self.program("free").sigma_bounds) * units, axis=0)
        lower, upper = self.limits.copy()
        lower[n_beta:] = np.maximum(lower[n_beta:], of_sigma[0])
        upper[n_beta:] = np.minimum(upper[n_beta:], of_sigma[1])
        best = np.select([direction > 0, direction < 0], [upper, lower])
        return float(direction @ best)

    def _allows(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` is within the user's limits, but for rounding."""
        nearest = np.clip(theta, *self.limits)
        return bool(np.allclose(theta, nearest, rtol=SAME_VALUE, atol=0.0))


@dataclass(frozen=True)
class Minimizers:
    """The parameters at which the GMM objective takes its least value."""

    feasible: _Feasible

    def why_empty(self) -> None:
        """Return None: the estimate is in the set."""

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` minimizes the objective."""
        ceiling = self.feasible.objective * (1 + _SAME_OBJECTIVE) + ZERO
        return self.feasible.reaches(theta, ceiling)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximize ``direction @ theta`` over the minimizers."""
        if self.feasible.objective <= ZERO:
            return self.feasible.extreme(direction, "zero", tilt=1.0)

        # These minimizers have no interior. A slight tilt of the objective slides
        # along them if there are several, and goes nowhere if there is one.
        return self.feasible.extreme(direction, "free", tilt=_TILT)


@dataclass(frozen=True)
class Accepted:
    """The parameters that the test of Theorem 2 accepts."""

    feasible: _Feasible
    level: float
    clusters: np.ndarray | None
    caveat: str | None

    def why_empty(self) -> str | None:
        """Say why the test accepts no point, if it accepts none."""
        if self.caveat:
            warn(self.caveat, FewClustersWarning)
        tested = self._tested
        if tested is None or tested.objective <= 1:
            return None
        doubt = "" if tested.point.converged else " The search did not converge."
        return (
            f"The least test statistic found is {tested.objective * self._critical:.1f}"
            f", above the critical value {self._critical:.1f}: the data reject the "
            f"model or the instruments.{doubt}"
        )

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether the test accepts ``theta``."""
        return self._tested is None or self._tested.reaches(theta, 1.0)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximize ``direction @ theta`` over the accepted parameters."""
        if self._tested is None:
            return Extreme(np.inf)
        return self._tested.extreme(direction, "ball", tilt=1.0)

    @property
    def _critical(self) -> float:
        return stats.chi2.ppf(self.level, self.feasible.linear.instruments.shape[1])

    @cached_property
    def _tested(self) -> _Feasible | None:
        """The programs in which the objective is the statistic over its critical value.

        It is None if the moments' covariance is singular, and the test says nothing.
        """
        point = self.feasible.point
        linear = self.feasible.linear
        weighted = linear.reweighted(point.shocks(linear), self.clusters, centre=False)
        if weighted is None:
            return None
        scaled = replace(
            weighted, instruments=weighted.instruments / self._critical**0.5
        )
        tested = replace(self.feasible, linear=scaled)

        # Projections need a start that is accepted, which the estimate may not be.
        shares = tested.model.shares(point.delta, point.sigma)
        if tested.bounds.margin(shares.log).min() < -_INSIDE or tested.objective > 1:
            point = minimize_objective(
                tested.optimizer, tested.program("free"), point, 0.5
            )
        return replace(tested, point=point)


def _weight_caveat(sample: Sample) -> str | None:
    """Say what the user must know about the test's weight matrix, if anything."""
    n_rows, n_moments = sample.linear.instruments.shape
    n_clusters = sample.market_clusters.max() + 1
    if n_clusters >= _CLUSTERS_PER_MOMENT * n_moments:
        return None
    instead = (
        "conf_set_ takes demand shocks to be uncorrelated across rows instead"
        if n_clusters < n_rows
        else "conf_set_ may cover less often than it says"
    )
    return (
        f"{n_clusters} clusters are too few to estimate the covariance of "
        f"{n_moments} moments, so {instead}. Use fewer instruments, or at least "
        f"{_CLUSTERS_PER_MOMENT * n_moments} clusters (markets, by default)."
    )


def has_ray(program: Program, direction: np.ndarray) -> bool:
    """Tell whether ``direction @ theta`` can grow for ever at unchanged moments.

    A mean utility can fall without limit only if its share may be zero, and those of
    a market can rise together only if the outside share may. Whether such moves
    offset a move of ``beta`` in the moments is a linear program.
    """
    assert program.bounds is not None
    bounds = program.bounds
    linear = program.linear
    markets = program.model.markets
    n_beta = linear.x.shape[1]

    # How each move that has no limit changes the moments.
    may_vanish = np.isinf(bounds.lower)
    may_rise = may_vanish[markets.n_rows :] & (
        (markets.sizes > 1) | np.isinf(bounds.upper[markets.starts])
    )
    moves = np.vstack(
        [
            -linear.instruments[may_vanish[: markets.n_rows]],
            markets.total(linear.instruments)[may_rise],
        ]
    )
    gain = np.concatenate([direction[:n_beta], np.zeros(len(moves))])
    if not gain.any():
        return False

    # With the gain capped at one, its maximum is one if there is a ray and zero if not.
    equations = np.hstack([-linear.loadings / markets.n_rows, moves.T])
    to_bounds = np.pad(-program.beta_bounds[0], [(0, 0), (0, len(moves))])
    of_beta = [(0, 0) if is_fixed else (None, None) for is_fixed in linear.is_fixed]
    result = optimize.linprog(
        -gain,
        A_ub=np.vstack([gain, to_bounds]),
        b_ub=np.append(1.0, np.zeros(len(to_bounds))),
        A_eq=equations / np.sqrt(np.mean(linear.instruments**2)),
        b_eq=np.zeros(len(equations)),
        bounds=of_beta + [(0, None)] * len(moves),
    )
    return bool(result.success and result.fun < -0.5)
