"""The one guard round the comparators' calls to statsmodels, and their likelihoods.

``guarded`` keeps a library's errors and advice from the user. ``fit_guarded`` maximizes
a likelihood inside it, and says in our words what went wrong: which terms predict the
outcome perfectly, that the search failed, or that the clusters are too few.
"""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning
from statsmodels.tools.sm_exceptions import ModelWarning, PerfectSeparationError

from .._input import list_some
from .._numerics.newton import Direction, NewtonResult, damped_newton
from .._numerics.rank import column_norms, spectrum
from .._numerics.tolerances import COLLINEAR, LOADS
from .._warn import warn
from ..exceptions import NoMaximumWarning
from ..inference._wald import cluster_covariance, few_clusters
from ._separation import separated_margins, separating_terms

# Newton decrements, in standard errors. Where there is no maximum the search ends at
# the first, before the Hessian is lost to rounding. Otherwise it goes on to the second.
_ROUGH_TOL = 1e-4
_TOL = 1e-8
_MAX_ITER = 500
_ROUNDING = 1e-13  # of a log-likelihood or a Hessian, relative to its size


@contextmanager
def guarded(name: str) -> Iterator[None]:
    """Silence statsmodels' advice, and reword its errors for the comparator ``name``.

    Read and check the input before, since an error of ours would be reworded too.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", ModelWarning)
        warnings.filterwarnings("ignore", module="statsmodels")
        try:
            yield
        except (ValueError, np.linalg.LinAlgError, PerfectSeparationError) as error:
            raise ValueError(
                f"{name} cannot be fitted: its equations are singular or overflow. "
                "Look for columns that nearly repeat others or hold extreme values, "
                "and for fewer rows than terms."
            ) from error


class Likelihood(Protocol):
    """A statsmodels model of a discrete outcome, with one method more."""

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood."""

    def score_obs(self, params: np.ndarray) -> np.ndarray:
        """Return each row's score, (n_rows, n_params)."""

    def hessian(self, params: np.ndarray) -> np.ndarray:
        """Return the Hessian of the log-likelihood."""

    def margins(self, params: np.ndarray) -> np.ndarray:
        """Return the gradients of the margins that ``_separation`` describes."""


@dataclass(frozen=True)
class Coordinates:
    """The well-scaled coordinates of a search: ``to_units @ point`` gives ``terms``.

    The ``constants`` act as intercepts. A coordinate with a finite bound must be a
    multiple of its own term alone.
    """

    terms: Sequence[str]
    constants: Sequence[str]
    to_units: np.ndarray
    start: np.ndarray
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf

    def on_bound(self, point: np.ndarray) -> np.ndarray:
        """Mark the coordinates of ``point`` that are on a bound."""
        return (point <= self.lower) | (point >= self.upper)


@dataclass(frozen=True)
class LikelihoodFit:
    """Where a search ended, with the covariance of what the data determine.

    ``point`` and ``point_covariance`` are in the search's coordinates. The masks
    ``undetermined`` and ``on_bound`` are by term.
    """

    coordinates: Coordinates
    point: np.ndarray
    point_covariance: np.ndarray
    undetermined: np.ndarray
    on_bound: np.ndarray
    log_likelihood: float
    converged: bool

    @property
    def params(self) -> pd.Series:
        """The estimates, in the units of the data."""
        return pd.Series(self.coordinates.to_units @ self.point, self.coordinates.terms)

    @property
    def covariance(self) -> pd.DataFrame:
        """Their covariance. A variance is infinite if undetermined, NaN on a bound."""
        to_units = self.coordinates.to_units
        covariance = to_units @ self.point_covariance @ to_units.T
        unknown = self.undetermined | self.on_bound
        covariance[unknown, :] = np.nan
        covariance[:, unknown] = np.nan
        covariance[self.undetermined, self.undetermined] = np.inf
        return pd.DataFrame(covariance, self.coordinates.terms, self.coordinates.terms)

    def std_errors_of(self, gradients: np.ndarray) -> np.ndarray:
        """Return the delta method's errors of functions of ``params``, a row each."""
        slopes = gradients @ self.coordinates.to_units
        variances = np.sum(slopes @ self.point_covariance * slopes, axis=1)
        unbounded = (np.abs(gradients[:, self.undetermined]) > _ROUNDING).any(axis=1)
        return np.where(unbounded, np.inf, np.sqrt(variances.clip(0)))


def fit_guarded(
    model: Likelihood,
    coordinates: Coordinates,
    *,
    name: str,
    event: str,
    clusters: np.ndarray | None = None,
) -> LikelihoodFit:
    """Maximize a likelihood, and warn of whatever makes the estimates unreliable.

    ``name`` is the comparator's and ``event`` what it predicts, for the messages. The
    covariance is the inverse information, or a sandwich if there are ``clusters``.
    """
    lower = coordinates.lower
    upper = coordinates.upper

    # Come near the maximum, and finish the search only if there is one.
    with guarded(name):
        search = maximize(model, coordinates.start, lower, upper, _ROUGH_TOL)
        margins = model.margins(search.point)
        inside = ~coordinates.on_bound(search.point)
        separated = separated_margins(margins[:, inside])
        if not separated.any():
            search = maximize(model, search.point, lower, upper, _TOL)
        point = search.point
        log_likelihood = float(model.loglike(point))
        information = -model.hessian(point)
        scores = model.score_obs(point)

    # Only the margins that stay finite say anything of the parameters.
    on_bound = coordinates.on_bound(point)
    covariance, flat = _invert(information, margins[~separated], on_bound)
    undetermined = _terms_moved(flat, coordinates.to_units)

    converged = search.converged and not separated.any() and not undetermined.any()
    if separated.any():
        _warn_of_separation(name, event, coordinates, margins, undetermined)
    elif undetermined.any():
        flat_terms = list_some(np.array(coordinates.terms)[undetermined])
        warn(
            f"{name} did not converge: the likelihood is flat in the terms "
            f"{flat_terms}, as when other terms predict {event} almost perfectly in "
            "their rows. Drop them, or take logarithms of skewed columns.",
            ConvergenceWarning,
        )
    elif not converged:
        warn(
            f"{name} did not converge ({search.status}). Fit fewer terms, or take "
            "logarithms of skewed columns.",
            ConvergenceWarning,
        )

    if clusters is not None:
        n_clusters = len(np.unique(clusters))
        _warn_of_few_clusters(n_clusters)
        if n_clusters > 1:
            covariance = cluster_covariance(scores @ covariance, clusters)
        else:
            undetermined = ~on_bound
    return LikelihoodFit(
        coordinates=coordinates,
        point=point,
        point_covariance=covariance,
        undetermined=undetermined,
        on_bound=on_bound,
        log_likelihood=log_likelihood,
        converged=bool(converged),
    )


def maximize(
    model: Likelihood,
    start: np.ndarray,
    lower: np.ndarray | float,
    upper: np.ndarray | float,
    tol: float = _ROUGH_TOL,
) -> NewtonResult[np.ndarray]:
    """Take damped Newton steps that keep the parameters within their bounds."""

    def direction(point: np.ndarray) -> Direction:
        gradient = -model.score_obs(point).sum(axis=0)

        # Write the loss's Hessian as R'R, with any negative curvature reversed.
        curvatures, axes = np.linalg.eigh(-model.hessian(point))
        curvatures = np.abs(curvatures)
        roots = np.sqrt(np.maximum(curvatures, _ROUNDING * curvatures.max()))

        # Minimizing g's + s'R'R s / 2 within bounds is least squares of -R'^-1 g on R.
        step = optimize.lsq_linear(
            roots[:, None] * axes.T,
            -axes.T @ gradient / roots,
            bounds=(lower - point, upper - point),
            method="bvls",
        ).x
        return Direction(gradient, step)

    def move(point: np.ndarray, step: np.ndarray) -> np.ndarray:
        # A step to a bound must end on it, whatever the rounding.
        moved = point + step
        moved = np.where(moved < lower + _ROUNDING, lower, moved)
        return np.where(moved > upper - _ROUNDING, upper, moved)

    return damped_newton(
        start,
        loss=lambda point: -model.loglike(point),
        direction=direction,
        move=move,
        tol=tol,
        max_iter=_MAX_ITER,
        slack=_ROUNDING * abs(model.loglike(start)),
    )


def std_errors(covariance: pd.DataFrame) -> pd.Series:
    """Return the roots of a covariance matrix's diagonal, by term."""
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)


def _invert(
    information: np.ndarray, margins: np.ndarray, on_bound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Invert the information where that can be done, and list the other directions."""
    # Keep the directions that stay on the bounds, and change some margin.
    free = np.eye(len(on_bound))[:, ~on_bound]
    values, vectors = spectrum(margins @ free)
    changes_margins = values > COLLINEAR * values.max()
    directions = free @ vectors.T
    informed = directions[:, changes_margins]

    # Of those, keep the ones along which the likelihood curves by more than rounding.
    curvatures, axes = np.linalg.eigh(informed.T @ information @ informed)
    is_curved = curvatures > _ROUNDING * curvatures.max(initial=0.0)
    axes = informed @ axes
    curved = axes[:, is_curved]

    covariance = curved / curvatures[is_curved] @ curved.T
    flat = np.hstack([directions[:, ~changes_margins], axes[:, ~is_curved]])
    return covariance, flat


def _terms_moved(directions: np.ndarray, to_units: np.ndarray) -> np.ndarray:
    """Mark the terms that change along any of ``directions``, a column each."""
    # Each row of to_units is a term's gradient; its length is only a matter of units.
    gradients = to_units / column_norms(to_units.T)[:, None]
    return np.linalg.norm(gradients @ directions, axis=1) > LOADS


def _warn_of_separation(
    name: str,
    event: str,
    coordinates: Coordinates,
    margins: np.ndarray,
    undetermined: np.ndarray,
) -> None:
    terms = np.array(coordinates.terms)
    suspects = undetermined & ~np.isin(terms, coordinates.constants)
    causes = separating_terms(margins, coordinates.to_units, suspects)
    if not causes.any():  # The intercepts do it alone, as when a player never enters.
        causes = undetermined
    warn(
        f"{name} did not converge: the terms {list_some(terms[causes])} predict "
        f"{event} perfectly in some or all rows, so the likelihood has no maximum. The "
        f"effects of {list_some(terms[undetermined])} on {event} are arbitrary. Drop "
        "those predictors or the rows that they predict, or group rare levels.",
        NoMaximumWarning,
    )


def _warn_of_few_clusters(n_clusters: int) -> None:
    remedy = "If rows are independent, drop the column of markets and leave market out."
    for message, category in few_clusters(n_clusters, remedy):
        if n_clusters == 1:
            message = f"With one cluster, the standard errors are infinite. {remedy}"
        warn(message, category)
