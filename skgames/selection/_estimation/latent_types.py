"""The first step: fit the mixture of types, and order them.

Damped Newton steps maximise the penalised likelihood, until one is shorter than
``_TOLERANCE`` standard errors. In between, the widths of the priors are revised by the
evidence updates of MacKay (1992).
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd
from scipy import linalg

from ..._input import Seed
from ..._numerics.multistart import SearchRecord, best_of, multistart, starts_table
from ..._numerics.newton import Direction, damped_newton, newton_direction
from ..._parallel import spawn_seeds
from .._model.type_mixture import VAGUE, Mixture, MixturePoint

_LEAST_PRIOR = 0.03  # in log odds; a prior this narrow all but drops its terms
_TOLERANCE = 1e-5  # of the last step, in standard errors
_PRIOR_ROUNDS = 4  # the most times that the fit and its priors alternate
_EVIDENCE_UPDATES = 12  # within one round
_LEAST_POSTERIOR = 1e-12  # so that every type has some mass in every cell

# These change the path of the search.
_ROWS_TO_START = 50_000  # a larger sample takes its many early steps on a part
_MAX_STEPS = 200
_LONGEST_STEP = 2.0  # in any one parameter
_OFF_SADDLE = 0.01  # a step along the most negative curvature


@dataclass(frozen=True)
class Types(SearchRecord):
    """A fitted first step, with the types ordered by the mean of their proxy."""

    point: MixturePoint
    starts: pd.DataFrame | None = None

    @cached_property
    def emission(self) -> pd.DataFrame:
        """The proxy's distribution by type, in order, indexed by the point's types."""
        table, key = self.point.mixture.proxy.emission.describe(self.point.eta)
        return table.iloc[np.argsort(key)]

    @property
    def _order(self) -> np.ndarray:
        return self.emission.index.to_numpy()

    @property
    def posterior(self) -> np.ndarray:
        """The probability of each type, (n, n_types); never quite zero."""
        return np.maximum(self.point.posterior[:, self._order], _LEAST_POSTERIOR)

    def influence(self, effect: np.ndarray) -> np.ndarray:
        """Return each row's influence (n, k) on statistics, through ``posterior``.

        ``effect`` (n, n_types, k) is their derivative by it, with the types in order.
        """
        return self.point.influence(effect[:, np.argsort(self._order)])


def fit_types(
    mixture: Mixture,
    n_starts: int = 1,
    random_state: Seed = 0,
    n_jobs: int | None = None,
    verbose: int = 0,
) -> Types:
    """Fit from evenly spread emissions, and from ``n_starts - 1`` random ones."""
    starts = [mixture.start(np.linspace(-1, 1, mixture.n_types))]
    for seed in spawn_seeds(random_state, n_starts - 1):
        rng = np.random.default_rng(seed)
        start = mixture.start(np.sort(rng.uniform(-2, 2, mixture.n_types)))
        starts.append(start + rng.normal(scale=0.3, size=len(start)))
    search = partial(_search, mixture)
    ends = multistart(search, starts, n_jobs=n_jobs, verbose=verbose)
    table = starts_table(ends, log_likelihood=[x.point.log_likelihood for x in ends])
    return replace(best_of(ends, lambda types: types.point.loss), starts=table)


def _search(mixture: Mixture, start: np.ndarray) -> Types:
    """Maximise, and alternate that with revising the priors until none widens much."""
    thinning = len(mixture.weights) // _ROWS_TO_START
    if thinning > 2:
        early = _search(mixture.thinned(thinning), start).point
        mixture = mixture.with_priors(early.mixture.logit_precision)
        start = early.params

    for _ in range(_PRIOR_ROUNDS):
        point = maximize_mixture(mixture, start, tol=0.1).point
        precision, guess = _revise_priors(point)
        settled = (precision > mixture.logit_precision / 2).all()
        mixture = mixture.with_priors(precision)
        # Where the likelihood is nearly flat, its quadratic model can guess wildly.
        start = point.params
        if MixturePoint(mixture, guess).loss < MixturePoint(mixture, start).loss:
            start = guess
        if settled:
            break
    return maximize_mixture(mixture, start)


def _revise_priors(point: MixturePoint) -> tuple[np.ndarray, np.ndarray]:
    """Raise the evidence by MacKay's (1992) updates, on a quadratic likelihood.

    Return the logits' precisions, and the parameters that go with them.
    """
    family = point.mixture.family
    members = [np.flatnonzero(family == k) for k in np.unique(family[family >= 0])]
    information = point.hessian - np.diag(point.precision)
    target = point.hessian @ point.params
    precision = point.precision.copy()
    accepted = point.precision
    params = point.params
    for _ in range(_EVIDENCE_UPDATES):
        # The posterior's mode and variances under these priors, if it has a mode.
        root, failed = linalg.lapack.dpotrf(information + np.diag(precision))
        if failed:
            break
        accepted = precision.copy()
        params = linalg.cho_solve((root, False), target)
        variances = (linalg.lapack.dtrtri(root)[0] ** 2).sum(axis=1)

        # New precision = (number of well determined coefficients) / (sum of squares).
        for own in members:
            determined = np.sum(1 - variances[own] * precision[own])
            if determined > 0:
                ratio = determined / (params[own] @ params[own] + 1e-12)
                precision[own] = np.clip(ratio, VAGUE**-2, _LEAST_PRIOR**-2)
    return accepted[: len(family)], params


def maximize_mixture(
    mixture: Mixture, start: np.ndarray, tol: float = _TOLERANCE
) -> Types:
    """Take Newton steps until one is shorter than ``tol`` standard errors."""
    end = damped_newton(
        MixturePoint(mixture, start),
        lambda point: point.loss,
        _direction,
        lambda point, step: MixturePoint(mixture, point.params + step),
        tol=tol,
        max_iter=_MAX_STEPS,
        slack=1e-13 * len(mixture.weights),
    )
    types = Types(end.point, n_iter=end.n_iter)
    return types if end.converged else types.failed(f"first step: {end.status}")


def _direction(point: MixturePoint) -> Direction:
    """Return Newton's step, pushed off any saddle and limited in length."""
    newton = newton_direction(point.gradient, point.hessian, floor=VAGUE**-2)
    step = newton.step
    if not newton.may_stop:
        axis = linalg.eigh(point.hessian, subset_by_index=[0, 0])[1][:, 0]
        step = step - np.copysign(_OFF_SADDLE, axis @ newton.gradient) * axis
    length = _LONGEST_STEP / max(_LONGEST_STEP, np.abs(step).max())
    return newton._replace(step=step, length=length)
