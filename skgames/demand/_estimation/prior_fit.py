r"""Penalised maximum likelihood for the prior of the log odds.

Each predictor of ``CountPosterior`` is linear in the coefficients :math:`\theta`, which
have independent normal penalties about zero. Absorbed effects are further, sparse
columns in the prior's mean. Damped Newton steps with the exact Hessian minimise the
penalty less the log likelihood, until a step is under ``_STEP_TOL`` standard errors.

The gradient and the loss differ by the error of the quadrature, which a narrow
component can make large enough to keep the steps from shrinking. So after ``_PATIENCE``
steps each must lower the loss, and the search converges, whatever the curvature, at a
step under ``_ROUGH_TOL``. If it stalls before that, it has failed, unless the step that
is left could not move an estimate from the imputed log odds by as many standard errors.

Effects that rest on few sales bias the other coefficients. So the score is adjusted:
the log scale gets back the degrees of freedom that they take, as in restricted
likelihood, and the mean gets the gradient of Jeffreys's prior for the effects. The
adjustment is held fixed during a fit, and then renewed.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from operator import attrgetter

import numpy as np
from scipy import sparse

from ..._numerics.multistart import SearchRecord
from ..._numerics.newton import Direction, NewtonResult, damped_newton, newton_direction
from .._model.count_mixture import WEIGHTS, CountPosterior
from .._model.fixed_effects import factor
from .._model.markets import Markets

# These decide where the search ends, and whether it has converged.
_STEP_TOL = 0.02  # in standard errors
_ROUGH_TOL = 0.25  # likewise, once the error of the quadrature has stalled it
_PATIENCE = 25  # steps before that is assumed
_QUADRATURE_ERROR = 1e-4  # of a change in the log likelihood, for each alternative
_RENEWALS = 2  # of the adjustment for the effects
_LEAST_RELIABILITY = 1e-3  # keeps the leverage of a level with few sales finite

# These shape its path.
_NO_STEP = 1e-4  # a smaller change in every coefficient is not worth evaluating
_ZERO_WEIGHT = 0.2  # of a row without sales, in the starting regression
_FLOOR = 0.01  # under the eigenvalues of a scaled Hessian that is not positive definite
_LEAST_DAMPING = 0.25  # added to the effects' Hessian if it is not
_MAX_MEAN_CHANGE = 3.0  # in one step
_MAX_OTHER_CHANGE = 1.0  # of any other predictor


@dataclass(frozen=True)
class PriorDesign:
    """The map from coefficients, those of the effects last, to the predictors."""

    columns: list[np.ndarray]  # for each predictor, (n_alternatives, n_terms)
    dummies: sparse.csr_array  # (n_alternatives, n_effects)
    offsets: np.ndarray  # (n_predictors, n_alternatives)
    precision: np.ndarray  # of the penalty on each coefficient
    adjustment: np.ndarray | float = 0.0  # of the score, in the predictors

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each predictor's coefficients are, and then the effects."""
        ends = np.cumsum([0, *(c.shape[1] for c in [*self.columns, self.dummies])])
        return list(map(slice, ends[:-1], ends[1:]))

    def terms(self, theta: np.ndarray) -> np.ndarray:
        """Return the predictors less their offsets; ``theta`` may be a matrix."""
        *parts, effects = (theta[block] for block in self.blocks)
        terms = np.array(
            [c @ part for c, part in zip(self.columns, parts, strict=True)]
        )
        terms[0] += self.dummies @ effects
        return terms

    def transformed(self, shift: np.ndarray, slope: np.ndarray) -> "PriorDesign":
        """Return the prior of ``shift + slope * (what this one describes)``, by row."""
        padding = 0, self.offsets.shape[1] - len(shift)
        slope = np.pad(slope, padding, constant_values=1.0)
        offsets = self.offsets.copy()
        offsets[0] = np.pad(shift, padding) + slope * offsets[0]
        offsets[1] += np.log(slope)
        columns = [slope[:, None] * self.columns[0], *self.columns[1:]]
        dummies = sparse.diags_array(slope) @ self.dummies
        return replace(self, columns=columns, dummies=dummies, offsets=offsets)

    def adjusted(self, reliability: np.ndarray) -> "PriorDesign":
        """Adjust for the effects, given the part of each shock that sales reveal."""
        reliability = np.maximum(reliability, _LEAST_RELIABILITY)
        leverage = reliability * (self.dummies @ (1 / (self.dummies.T @ reliability)))

        # Jeffreys's prior moves the mean; the scales get back the lost freedom.
        adjustment = np.zeros_like(self.offsets)
        adjustment[0] = leverage * (1 - reliability) ** 2 / 2
        adjustment[1] = leverage * reliability
        adjustment[1 - len(WEIGHTS) :] = np.outer(WEIGHTS[1:], adjustment[1])
        return replace(self, adjustment=adjustment)

    def gradient(self, slopes: np.ndarray) -> np.ndarray:
        """Turn derivatives in the predictors into those in the coefficients."""
        parts = [c.T @ part for c, part in zip(self.columns, slopes, strict=True)]
        return np.concatenate([*parts, self.dummies.T @ slopes[0]])


class Prior:
    """The prior with coefficients ``theta``, and the posterior that it gives."""

    def __init__(
        self,
        design: PriorDesign,
        theta: np.ndarray,
        markets: Markets,
        counts: np.ndarray,
        mode: np.ndarray,
    ) -> None:
        self.design = design
        self.theta = theta
        predictors = design.offsets + design.terms(theta)
        self.posterior = CountPosterior(markets, counts, predictors, mode)
        fit = self.posterior.log_likelihood + np.sum(design.adjustment * predictors)
        self.loss = float(design.precision @ theta**2 / 2 - fit)

    @cached_property
    def scores(self) -> np.ndarray:
        """The gradient of the unpenalised fit in the predictors."""
        return self.posterior.scores + self.design.adjustment

    def direction(self) -> Direction:
        """Return Newton's step, shortened if it moves a predictor too far."""
        design = self.design
        gradient = design.precision * self.theta - design.gradient(self.scores)
        step, convex = self.solve(-gradient)
        change = np.abs(design.terms(step)).max(axis=1)
        excess = max(
            change[0] / _MAX_MEAN_CHANGE, change[1:].max() / _MAX_OTHER_CHANGE, 1
        )
        return Direction(gradient, step, convex, 1 / excess)

    def solve(self, values: np.ndarray) -> tuple[np.ndarray, bool]:
        """Divide by the loss's Hessian, and tell if that was positive definite.

        If it was not, a positive definite matrix near it takes its place.
        """
        dense, border, corner = self._hessian
        top, rest = np.split(values, [len(dense)])
        scale = np.sqrt(np.abs(np.diag(dense)) + self.design.precision[: len(dense)])
        damping = 0.0
        through = np.empty((0, len(dense)))
        if border is not None and corner is not None:  # eliminate the effects
            lu = factor(corner)
            while lu.U.diagonal().min() <= 0:
                damping = max(4 * damping, _LEAST_DAMPING)
                lu = factor(corner + damping * sparse.eye_array(len(rest)))
            through = lu.solve(border)
            dense = dense - border.T @ through
            top = top - through.T @ rest
            rest = lu.solve(rest)

        # Solve for the terms, and substitute back for the effects.
        steps = [
            newton_direction(-column, dense, scale, _FLOOR)
            for column in top.reshape(len(top), -1).T
        ]
        top = np.column_stack([direction.step for direction in steps]).reshape(
            top.shape
        )
        solved = np.concatenate([top, rest - through @ top])
        return solved, steps[0].may_stop and not damping

    @cached_property
    def _hessian(
        self,
    ) -> tuple[np.ndarray, np.ndarray | None, sparse.csr_array | None]:
        """The blocks for the terms, for the effects by the terms, and the effects."""
        design = self.design
        own = self.posterior.own_hessian()

        # Louis: the Hessian is the mean of that with v known, plus the variance of
        # the score over v.
        deviations = self.posterior.score_deviations
        pairs = zip(deviations, design.columns, strict=True)
        shared = np.hstack([scores @ columns for scores, columns in pairs])
        count = shared.shape[1]
        dense = np.diag(design.precision[:count]) - shared.T @ shared
        for p, left in enumerate(design.columns):
            for q, right in enumerate(design.columns[p:], p):
                block = left.T @ (own[p, q, :, None] * right)
                dense[design.blocks[p], design.blocks[q]] -= block
                if q > p:
                    dense[design.blocks[q], design.blocks[p]] -= block.T

        # The effects enter the mean alone.
        dummies = design.dummies
        if not dummies.shape[1]:
            return dense, None, None
        weighted = [h[:, None] * c for h, c in zip(own[0], design.columns, strict=True)]
        of_effects = deviations[0] @ dummies
        border = -(dummies.T @ np.hstack(weighted) + of_effects.T @ shared)
        corner = (
            sparse.diags_array(design.precision[count:]) - of_effects.T @ of_effects
        )
        return dense, border, corner - dummies.T @ (dummies * own[0, 0, :, None])


def fit_prior(
    design: PriorDesign,
    markets: Markets,
    counts: np.ndarray,
    log_rates: np.ndarray,
    max_iter: int,
) -> NewtonResult[Prior]:
    """Fit the prior, from a regression of rough ``log_rates`` on its mean's terms."""
    search = partial(_search, markets, counts, max_iter)
    start = _start(design, markets, counts, log_rates)
    if not design.dummies.shape[1]:
        return search(design, *start)

    # Adjust for the effects by a guess, and then by each fit's own reliabilities.
    guess = (counts + 0.5) / (counts + 5)  # for shocks of standard deviation one half
    result = search(design.adjusted(guess), *start)
    for _ in range(_RENEWALS):
        posterior = result.point.posterior
        design = design.adjusted(1 - posterior.variance / posterior.prior_variance)
        record = SearchRecord(n_iter=result.n_iter)  # only the last fit has to converge
        start = result.point.theta, posterior.mode
        del result, posterior  # they hold most of the memory
        result = search(design, *start).after(record)
    return result


def _search(
    markets: Markets,
    counts: np.ndarray,
    max_iter: int,
    design: PriorDesign,
    theta: np.ndarray,
    mode: np.ndarray,
) -> NewtonResult[Prior]:
    """Take Newton steps from ``theta``; if they stall, go on more warily."""

    def move(prior: Prior, step: np.ndarray) -> Prior:
        return Prior(design, prior.theta + step, markets, counts, prior.posterior.mode)

    result = damped_newton(
        Prior(design, theta, markets, counts, mode),
        attrgetter("loss"),
        Prior.direction,
        move,
        tol=_STEP_TOL,
        max_iter=min(max_iter, _PATIENCE),
        slack=_QUADRATURE_ERROR * len(counts),
    )
    if result.converged or max_iter <= _PATIENCE:
        return result

    # From here on each step must lower the loss.
    rough = damped_newton(
        result.point,
        attrgetter("loss"),
        lambda prior: prior.direction()._replace(may_stop=True),
        lambda prior, step: move(prior, step) if abs(step).max() > _NO_STEP else None,
        tol=_ROUGH_TOL,
        max_iter=max_iter,
    )
    if not rough.converged and rough.n_iter < max_iter:
        left = _distance(rough.point, move(rough.point, rough.direction.step))
        if left < _ROUGH_TOL:
            rough = replace(rough, converged=True, status="converged")
        else:
            rough = rough.failed(
                "the search for the prior stalled, which may move the estimate by up "
                f"to {left:.2g} standard errors"
            )
    return replace(rough, n_iter=result.n_iter + rough.n_iter)


def _distance(first: Prior, second: Prior) -> float:
    """Bound the gap between linear estimates from two imputations, in their errors.

    For weights ``a``, the gap is ``a @ change`` and the error ``|a|`` times the spread
    of the shocks, so the Cauchy-Schwarz inequality gives the bound.
    """
    posterior = first.posterior
    change = posterior.markets.contrast(
        second.posterior.log_rates - posterior.log_rates
    )
    variance = np.median(posterior.prior_variance[: len(change)])
    return float(np.sqrt(change @ change / variance))


def _start(
    design: PriorDesign, markets: Markets, counts: np.ndarray, log_rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return coefficients and modes of ``v``, with the mean fitted by least squares."""
    theta = np.zeros(len(design.precision))
    rows = slice(markets.n_rows)
    terms = design.blocks[0]
    effects = design.blocks[-1]
    target = markets.contrast(log_rates) - design.offsets[0, rows]
    weights = np.where(counts[rows] > 0, 1.0, _ZERO_WEIGHT)
    columns = design.columns[0][rows]
    dummies = design.dummies[rows]

    # Form the normal equations, with the effects eliminated.
    both = np.column_stack([columns, target])
    weighted = weights[:, None] * both
    gram = both.T @ weighted
    through = np.empty((0, both.shape[1]))
    if dummies.shape[1]:
        ridge = sparse.diags_array(design.precision[effects])
        border = dummies.T @ weighted
        through = factor(dummies.T @ (dummies * weights[:, None]) + ridge).solve(border)
        gram -= border.T @ through
    theta[terms] = np.linalg.solve(
        gram[:-1, :-1] + np.diag(design.precision[terms]), gram[:-1, -1]
    )
    theta[effects] = through[:, -1] - through[:, :-1] @ theta[terms]
    return theta, log_rates[markets.n_rows :]
