"""Solve the equations of offers with a common shock.

The search starts from the fit with independent offers. If that implies strong
selection, much of it may be the shock's doing, and it starts from the other extreme, in
which nothing is selected. It takes Newton steps of bounded length, and once they are
short it holds the Jacobian and lets the fixed-point backend accelerate them. It stops
at a step shorter than ``tol`` standard errors, or than the kernel resolves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from ..._numerics import rank
from ...inference._wald import cluster_covariance
from ...solvers import FixedPointProblem
from .._model.moments import Evaluation, Moments
from .._model.regression_offers import Batch
from .._model.shock_kernel import N_MOMENTS
from .._model.shock_moments import EXCLUSION, MARKET, Linearized, ShockMoments
from .._model.shock_offers import CORRELATION, SKEWNESS
from .regression import Search, resolution
from .regression_solution import RegressionPoint, RegressionSolution

#: Which pair of equations sets the shock.
ShockSource = Literal["exclusion", "market"]

_LAW_NODES = 6  # of the residuals' Gauss rules, which only counterfactuals use
_LOG_WEIGHT_LIMIT = 10.0  # keeps one outlier from taking a whole law's mass
_CANCELLATION = 10.0  # how much more rounding error masses of either sign can leave

# These change the path of the search, and not where it ends.
_LONGEST_STEP = 1.0  # of any parameter but a residual's shape, in its own unit
_ACCELERATED_STEPS = 15  # before the Jacobian is renewed
_MAX_JACOBIANS = 12  # a search that needs more is wandering; two are usual
_STRONG = 1.0  # the coefficient times an offer's deviation, from which to start afresh
_HIGH_CORRELATION = 0.9  # that of such a start
_SCORING_STEPS = 5  # of its choices


@dataclass(frozen=True)
class ShockSolution(RegressionPoint):
    """A point of the search, linearised.

    ``at`` and ``moments`` describe each offer on its own, as with independent offers.
    ``free`` has two more entries, for the shock. ``flat`` marks the coefficients of the
    index that the data do not determine.
    """

    linearized: Linearized
    shock_source: ShockSource
    flat: np.ndarray

    @classmethod
    def start(
        cls,
        independent: RegressionSolution,
        excluded: np.ndarray,
        market: np.ndarray | None,
        shock_source: ShockSource,
        correlation: float,
    ) -> Self:
        """Add a shock with this ``correlation`` to a fit without one.

        Unless that is zero, the fit says little of the laws, which start as normal.
        """
        old = independent.moments.structure
        structure = replace(old, n_moments=N_MOMENTS - 2)
        sample = independent.moments.sample
        at = independent.at

        # Copy the parameters, and give each residual the shape that it has so far.
        params = np.zeros(structure.size)
        params[structure.searched] = at.params[old.searched]
        free = np.full(structure.size, correlation == 0)
        free[structure.searched] = independent.free[old.searched]
        for j in structure.inside if correlation == 0 else []:
            residuals, masses = independent.moments.residuals(at.params, at.weights, j)
            shape = [masses @ residuals**3, masses @ residuals**4 - 3]
            params[structure.parts(j)[2]] = shape

        moments = Moments(structure, sample, _LAW_NODES)
        first_stage = Batch(structure, params, sample.design)
        system = ShockMoments(moments, first_stage, excluded, market, independent.noise)
        linearized = Linearized(system, np.append(params, [correlation, 0.0]))
        return cls(
            moments=moments,
            at=_on_their_own(linearized),
            source=independent.source,
            free=np.append(free, [True, False]),
            linearized=linearized,
            shock_source=shock_source,
            flat=independent.undetermined(),
            n_iter=independent.n_iter,
        )

    @property
    def params(self) -> np.ndarray:
        """All the parameters, with the shock's last."""
        return self.linearized.params

    @property
    def system(self) -> ShockMoments:
        """The equations."""
        return self.linearized.system

    @property
    def is_normal(self) -> bool:
        """Whether the residuals are taken to be normal, with no shapes to estimate."""
        return not self.free[:CORRELATION][~self.moments.structure.searched].any()

    def with_free(
        self, *, shapes: bool, skewness: bool = False, correlation: float | None = None
    ) -> Self:
        """Choose what to estimate, and set the rest of the laws to those of a normal.

        ``shapes`` are the residuals' and ``skewness`` the shock's. A ``correlation``
        that is given is held.
        """
        is_shape = np.append(~self.moments.structure.searched, [False, True])
        free = np.where(is_shape, shapes, self.free)
        free[SKEWNESS] = skewness
        free[CORRELATION] = correlation is None
        params = np.where(is_shape & ~free, 0.0, self.params)
        if correlation is not None:
            params[CORRELATION] = correlation
        chosen = replace(self, free=free)
        return chosen if (params == self.params).all() else chosen.moved(params)

    def undetermined(self) -> np.ndarray:
        return self.flat.copy()

    def moved(self, params: np.ndarray, system: ShockMoments | None = None) -> Self:
        """Linearise at another point, or with other equations."""
        system = self.system if system is None else system
        linearized = Linearized(system, params)
        return replace(
            self,
            moments=system.moments,
            at=_on_their_own(linearized),
            linearized=linearized,
            n_iter=self.n_iter + 1,
        )

    @cached_property
    def response(self) -> np.ndarray:
        """Minus the inverse Jacobian: how each parameter responds to each equation."""
        # Each parameter has its own equation, except for the shock's two, and the
        # outcome coefficient where the exclusion sets it.
        equations = np.arange(len(self.params))
        equations[CORRELATION:] = MARKET if self.shock_source == "market" else EXCLUSION
        if self.source == "exclusion":
            equations[0] = EXCLUSION[0]
        rows = equations[self.free]
        columns = np.flatnonzero(self.free)

        # Scale the columns and the rows, invert, and undo the scaling.
        units = self.linearized.units[columns]
        block = self.linearized.equations_jacobian[np.ix_(rows, columns)] * units
        heights = rank.column_norms(block.T)
        solved = np.linalg.inv(block / heights[:, None])
        response = np.zeros((len(self.params), self.system.n_equations))
        response[np.ix_(columns, rows)] = -solved / heights * units[:, None]
        return response

    def influence(self, gradient: np.ndarray) -> np.ndarray:
        """Return the influence (n, k) on functions with a ``gradient`` (k, params)."""
        response = gradient @ self.response
        influence = np.zeros((len(self.at.weights), len(gradient)))
        for equations, rows, values in self.system.terms(self.linearized.residuals):
            influence[rows] += values.T @ response[:, equations].T
        return influence

    def std_errors(self) -> np.ndarray:
        """Return the standard errors of ``params``; zero for those that are held."""
        influence = self.influence(np.eye(len(self.params)))
        influence -= influence.mean(axis=0)
        covariance = cluster_covariance(influence, self.moments.sample.cluster)
        return np.sqrt(np.diag(covariance))


def starting_point(
    independent: RegressionSolution, baseline: RegressionSolution
) -> tuple[RegressionSolution, float]:
    """Return the fit to which to add the shock, and a correlation that suits it."""
    is_mild = abs(independent.theta[0]) * baseline.spread < _STRONG
    if independent.converged and (is_mild or independent.source == "exclusion"):
        return independent, 0.0

    # Keep the regressions of the outcomes paid, and fit the choices to their means.
    source = independent.source
    free = independent.free[independent.moments.structure.searched]
    signal, noise = baseline.signal_and_noise()
    noise = min(noise, signal / 2) if independent.noise else 0.0
    here = replace(baseline, source=source, free=free, noise=noise)
    ones = np.ones(len(baseline.at.weights))
    params = baseline.at.params.copy()
    n_theta = len(baseline.theta)
    fitted = np.flatnonzero(np.append(source == "offers", free[1:n_theta]))
    if not isinstance(source, str):
        # The index takes up the level of utility that a held coefficient brings.
        information = baseline.information
        block = information[np.ix_(fitted, fitted)]
        params[fitted] -= source * np.linalg.lstsq(block, information[fitted, 0])[0]
        params[0] = source
    with np.errstate(all="ignore"):
        here = here.moved(params.copy(), ones)
        for _ in range(_SCORING_STEPS):
            block = here.information[np.ix_(fitted, fitted)]
            params[fitted] += np.linalg.solve(block, here.at.equations[fitted])
            here = here.moved(params.copy(), ones)
    return replace(here, at=replace(here.at, weights=ones)), _HIGH_CORRELATION


def solve_shock(start: ShockSolution, search: Search) -> ShockSolution:
    """Solve the equations for the parameters that are free in ``start``."""
    here = start
    last_iter = start.n_iter + search.max_iter
    try:
        with np.errstate(all="ignore"):
            for _ in range(_MAX_JACOBIANS):
                if here.n_iter >= last_iter:
                    return here.failed(f"reached max_iter={search.max_iter}")
                sums = here.at.equations - here.system.pair_excess(here.params)
                step = here.response @ sums
                length = _length(here, step)
                if not np.isfinite(length):
                    return here.failed("the equations of the shock overflow")
                if length > 1:
                    here = here.moved(here.params + step / length)
                    continue

                iteration = _HeldJacobian(here, search, last_iter - here.n_iter)
                problem = FixedPointProblem(iteration)
                search.solver.find_fixed_point(problem, step / iteration.errors)
                here = replace(here, n_iter=here.n_iter + iteration.n_steps - 1)
                here = here.moved(iteration.best)
                if iteration.is_done:
                    return here
    except np.linalg.LinAlgError:
        return here.failed("the Jacobian of the shock is singular")
    return here.failed("the equations of the shock do not settle")


class _HeldJacobian:
    """Newton's step from a held Jacobian, as a fixed-point mapping.

    A point is in standard errors from ``solution``. The mapping keeps the ``best``
    parameters. To stop the backend it returns its argument.
    """

    def __init__(self, solution: ShockSolution, search: Search, max_steps: int) -> None:
        self.solution = solution
        n_rows = len(solution.at.weights)
        self.tolerance = max(search.tol, _CANCELLATION * resolution(n_rows))
        self.max_steps = min(max_steps, _ACCELERATED_STEPS)
        self.best = solution.params
        self.least_distance = np.inf
        self.n_steps = 0

        # Errors that are zero, or infinite as with one cluster, would be no measure.
        usual = solution.linearized.units / np.sqrt(n_rows)
        self.errors = np.fmax(np.nan_to_num(solution.std_errors(), posinf=0.0), usual)

    @property
    def is_done(self) -> bool:
        """Whether some step was shorter than the tolerance."""
        return bool(self.least_distance < self.tolerance)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.is_done or self.n_steps >= self.max_steps:
            return x
        self.n_steps += 1
        solution = self.solution
        params = solution.params + np.where(solution.free, x * self.errors, 0.0)
        try:
            step = solution.response @ solution.system.evaluate(params)
        except ValueError:  # it overshot to overflow
            return x
        distance = np.abs(step / self.errors).max()
        if distance < self.least_distance:
            self.best = params
            self.least_distance = distance
        diverges = not _length(solution, step) < 1
        return x if self.is_done or diverges else x + step / self.errors


def _length(here: ShockSolution, step: np.ndarray) -> float:
    """Measure a step, so that the longest allowed has length one.

    The index does not count, as it follows the coefficient by an amount that depends on
    the outcomes' origin. Nor do the shapes, in which the equations are nearly linear.
    """
    structure = here.moments.structure
    counted = np.append(structure.searched, [True, True])
    counted[1 : structure.n_theta] = False
    return float(np.abs(step / here.linearized.units)[counted].max() / _LONGEST_STEP)


def _on_their_own(linearized: Linearized) -> Evaluation:
    """Describe each offer on its own, with row weights that give its law's shape.

    Selection moves a row's residual ``e`` to the mean ``m``. Tilting by
    ``exp((m**2 / 2 - m * e) / variance)`` moves it back, exactly so if it is normal.
    The law's mean and variance do not rest on this, as they are parameters.
    """
    moments = linearized.system.moments
    residuals = linearized.residuals
    mean, accepted_variance = linearized.prediction[-N_MOMENTS:][:2]
    error = residuals.powers[0] + mean

    # The tilt passes from the accepted variance to the offered, so take their mean.
    variance = (np.abs(accepted_variance) + residuals.spread**2) / 2
    logs = (mean**2 / 2 - mean * error) / variance
    weights = np.exp(logs.clip(-_LOG_WEIGHT_LIMIT, _LOG_WEIGHT_LIMIT))

    params = linearized.params[:CORRELATION]
    return Evaluation(
        params=params,
        laws=moments.laws(params, weights),
        weights=weights,
        probabilities=linearized.prediction[:-N_MOMENTS],
        equations=linearized.system.equations(residuals),
    )
