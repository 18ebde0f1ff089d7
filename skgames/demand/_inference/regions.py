"""The set of minimisers, and the confidence set of Lieber and Wiemann's Theorem 2.

Both hold the parameters at which some shares within their bounds bring the GMM
objective down to a ceiling: its least value, or a chi-square quantile. An end of either
is the solution of one constrained program, unless a linear program shows it infinite.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, stats
from sklearn.exceptions import ConvergenceWarning

from ..._warn import warn
from ...exceptions import FewClustersWarning, UnreliableIntervalWarning
from ...inference import ConfidenceSet, ParameterSet
from ...inference._sets import Extreme, point_set
from .._data.sample import Sample
from .._data.share_bounds import LogBounds
from .._estimation.fit import ZERO, Search, minimize_objective, move_sigma
from .._estimation.mpec_program import MomentRule, Program
from .._estimation.solution import DIVERGED, Solution
from .._model.moments import Linear
from .._model.shares import ShareModel
from .protocol import Inference

_CLUSTERS_PER_MOMENT = 3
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
        region = Minimizers(self.sample, self.solution, self.bounds, self.search)
        n_jobs, verbose = self.search.n_jobs, self.search.verbose
        return ParameterSet(params.index, region, n_jobs=n_jobs, verbose=verbose)

    def confidence_set(self, params: pd.Series, level: float) -> ConfidenceSet:
        """Return the parameters that the test accepts."""
        return ConfidenceSet(
            params.index,
            Accepted(self.sample, self.solution, self.bounds, self.search, level),
            level=level,
            method="test inversion",
            n_jobs=self.search.n_jobs,
            verbose=self.search.verbose,
        )

    def ends_of_set(self) -> Iterator[Solution]:
        """Yield the points at the finite ends of ``bounds_``, if it is a set."""
        if not self.minimizes or self.solution.objective(self.sample.linear) > ZERO:
            return
        region = Minimizers(self.sample, self.solution, self.bounds, self.search)
        axes = np.eye(len(self.solution.theta))
        n_infinite = n_failed = 0
        for direction in (*axes, *-axes):
            found = region.furthest(direction, region.program("zero"), 1.0)
            if found is not None and found.converged:
                yield found
            elif found is None or found.status == DIVERGED:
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
        if caveat := _weight_caveat(self.sample):
            yield caveat


class _Region:
    """Parameters at which the GMM objective can be brought down to a ceiling."""

    def __init__(
        self, sample: Sample, point: Solution, bounds: LogBounds, search: Search
    ) -> None:
        self.model, self.linear, self.bounds = sample.model, sample.linear, bounds
        self.point, self.to_user = point, sample.to_user(point.sigma)
        self.optimizer = search.optimizer
        unsigned = sample.spreads & sample.specification.symmetric
        self.nonnegative = np.append(np.zeros(len(point.beta), bool), unsigned)

    def program(self, moments: MomentRule) -> Program:
        signs = np.sign(np.diag(self.to_user)) * self.nonnegative
        of_sigma = signs[len(self.point.beta) :]
        return Program(self.model, self.linear, self.bounds, moments, signs=of_sigma)

    def _bound(self, inner: np.ndarray) -> float:
        """Return the most that the parameters' own bounds let ``inner @ theta`` be."""
        by_beta, by_sigma = np.split(inner, [len(self.point.beta)])
        lower, upper = self.program("free").sigma_bounds
        best = np.select([by_sigma > 0, by_sigma < 0], [upper, lower])
        return np.inf if by_beta.any() else float(by_sigma @ best)

    def _reaches(self, theta: np.ndarray, ceiling: float) -> bool:
        inner = np.linalg.solve(self.to_user, theta)
        beta, sigma = np.split(inner, [len(self.point.beta)])
        lower, upper = self.program("free").sigma_bounds
        if ((sigma < lower) | (sigma > upper)).any():
            return False
        start = move_sigma(self.model, self.linear, self.point, sigma)
        start = replace(start, beta=beta)
        program = Program(self.model, self.linear, self.bounds, "free", fix_theta=True)
        found = minimize_objective(self.optimizer, program, start, ceiling)
        if not found.converged:
            warn(
                f"The search for shares that fit theta did not converge "
                f"({found.status}), so theta is not ruled out. Raise max_iter or try "
                "another solver.",
                ConvergenceWarning,
            )
        return not found.converged or found.objective(self.linear) <= ceiling

    def furthest(
        self, direction: np.ndarray, program: Program, tilt: float
    ) -> Solution | None:
        """Solve ``program`` tilted towards ``direction``; None if it is unbounded."""
        inner = direction @ self.to_user
        inner /= np.linalg.norm(inner)
        if has_ray(self.model, self.linear, self.bounds, inner):
            return None
        program = replace(program, direction=tilt * inner, accuracy=100 * tilt)
        found = self.optimizer.solve(program, self.point)
        if not found.converged and found.status != DIVERGED and found.is_finite:
            found = self.optimizer.solve(program, found)  # with fresh multipliers
        return found

    def _extreme(self, direction: np.ndarray, program: Program, tilt: float) -> Extreme:
        if (found := self.furthest(direction, program, tilt)) is None:
            return Extreme(np.inf)
        inner = direction @ self.to_user
        size = np.linalg.norm(inner)
        value, known = float(inner @ found.theta), float(inner @ self.point.theta)
        if program.moments == "free" and found.converged:
            least = self.point.objective(self.linear)
            rise = found.objective(self.linear) - least
            if rise < -10 * _SAME_OBJECTIVE * (least + 1):
                return Extreme(known, False, status=_LOCAL)
            if rise > 0.2 * tilt * (value - known) / size:  # only the tilt moved it
                return Extreme(known)
        bound = self._bound(inner)
        if found.converged and value > bound - _SAME_END * size:
            return Extreme(bound, on_bound=True)
        if found.status == DIVERGED and value > known:
            return Extreme(np.inf)
        if not found.converged:
            return Extreme(known, converged=False, status=found.status)
        return Extreme(value if value > known + _SAME_END * size else known)


class Minimizers(_Region):
    """The parameters at which the GMM objective takes its least value."""

    def why_empty(self) -> None:
        """Return None: the estimate is in the set."""

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether ``theta`` minimizes the objective."""
        least = self.point.objective(self.linear)
        return self._reaches(theta, least * (1 + _SAME_OBJECTIVE) + ZERO)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta`` over the minimisers."""
        program = self.program("zero")
        if self.point.objective(self.linear) <= ZERO:
            return self._extreme(direction, program, 1.0)
        # These minimisers have no interior. A slight tilt of the objective slides
        # along them if there are several, and goes nowhere if there is one.
        return self._extreme(direction, replace(program, moments="free"), _TILT)


class Accepted(_Region):
    """The parameters that the test of Theorem 2 accepts."""

    def __init__(
        self,
        sample: Sample,
        point: Solution,
        bounds: LogBounds,
        search: Search,
        level: float,
    ) -> None:
        super().__init__(sample, point, bounds, search)
        self.level, self.informative = level, True
        self.caveat = _weight_caveat(sample)
        self.clusters = None if self.caveat else sample.market_clusters

    def why_empty(self) -> str | None:
        """Weight the moments, and find a point that the test accepts."""
        if self.caveat:
            warn(self.caveat, FewClustersWarning)
        xi = self.linear.xi(self.point.delta, self.point.beta)
        weighted = self.linear.reweighted(xi, self.clusters, centre=False)
        if weighted is None:
            self.informative = False
            return None
        critical = stats.chi2.ppf(self.level, weighted.instruments.shape[1])
        scaled = weighted.instruments / critical**0.5
        self.linear = replace(weighted, instruments=scaled)
        shares = self.model.shares(self.point.delta, self.point.sigma)
        outside = self.bounds.margin(shares.log).min() < -_INSIDE
        if outside or self.point.objective(self.linear) > 1:
            program = self.program("free")
            self.point = minimize_objective(self.optimizer, program, self.point, 0.5)
        if (least := self.point.objective(self.linear)) <= 1:
            return None
        doubt = "" if self.point.converged else " The search did not converge."
        return (
            f"The least test statistic found is {least * critical:.1f}, above the "
            f"critical value {critical:.1f}: the data reject the model or the "
            f"instruments.{doubt}"
        )

    def contains(self, theta: np.ndarray) -> bool:
        """Tell whether the test accepts ``theta``."""
        return not self.informative or self._reaches(theta, 1.0)

    def extreme(self, direction: np.ndarray) -> Extreme:
        """Maximise ``direction @ theta`` over the accepted parameters."""
        if not self.informative:
            return Extreme(np.inf)
        return self._extreme(direction, self.program("ball"), 1.0)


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


def has_ray(
    model: ShareModel, linear: Linear, bounds: LogBounds, direction: np.ndarray
) -> bool:
    """Tell whether ``direction @ theta`` can grow for ever at unchanged moments.

    A mean utility can fall without limit only if its share may be zero, and those of
    a market can rise together only if the outside share may. Whether such moves
    offset a move of ``beta`` in the moments is a linear program.
    """
    markets, n_beta = model.markets, linear.x.shape[1]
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
    equations = np.hstack([-linear.loadings / markets.n_rows, moves.T])
    found = optimize.linprog(
        -gain,
        A_ub=gain[None],
        b_ub=[1.0],
        A_eq=equations / np.sqrt(np.mean(linear.instruments**2)),
        b_eq=np.zeros(len(equations)),
        bounds=[(None, None)] * n_beta + [(0, None)] * len(moves),
    )
    return bool(found.success and found.fun < -0.5)
