r"""The flexible-Bayes estimator: instrumental variables on imputed log odds.

The log odds :math:`y` are imputed by their posterior mean under a flexible prior. If
that prior is right, the imputed and the true values have the same mean given the
instruments, so the estimate solves

.. math:: \sum_j w_j \hat z_j \, (\delta_j(\hat y, \sigma) - x_j'\beta) = 0.

Here :math:`\hat z` holds the exogenous characteristics and leave-out predictions of the
endogenous ones. The weight :math:`w` is a power of the probability of a sale given the
instruments alone. The power grows with the sample, so that rows that the prior decides
matter less as the standard errors shrink.

With random coefficients or nests, GMM on a first imputation gives a pilot
:math:`\sigma`. Two predictions of :math:`\partial\delta / \partial\sigma` there join
the instruments: the leave-out one, and its value at expected utilities and prices. The
prior is then put on :math:`\delta`, with each :math:`y_j` taken as linear in
:math:`\delta_j` near the last imputation, and with the derivative in :math:`\sigma`
among the terms of its mean. Imputation and GMM alternate until :math:`\sigma` moves by
less than ``_SIGMA_TOL`` standard errors.

The estimator is this package's own. It is simulated, not proved.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._numerics.newton import NewtonResult
from ..._numerics.rank import column_norms
from .._data.sample import Sample
from .._model.count_mixture import CountPosterior
from .._model.fixed_effects import orthonormalise
from .._model.markets import diagonal_view, join_rows
from .._model.moments import IVRegression
from .._model.share_model import ShareModel
from .._model.shares import Shares
from .._model.weighting import Weighting
from .fit import Search, fit_exact, off_zero
from .leave_out import LeaveOut
from .prior_fit import Prior, PriorDesign, fit_prior
from .prior_terms import prior_design
from .regressors import Regressors
from .solution import Solution

# These four change the estimate. They are choices, not derived values; the studies in
# benchmarks/replications/zero_shares.py measure the estimator with them as they are.

# A row counts as safe by this power of its probability of a sale, so that one which
# sells nine times in ten counts for under a half.
_SAFE_POWER = 8
# The weights' power is the cube root of the number of safe rows over this. So it stays
# at one in a small sample, which cannot spare the rows that seldom sell.
_SAFE_ROWS = 100
# The power stops here, which it reaches at about 50,000 safe rows.
_MAX_POWER = 8
# Imputation and GMM have settled once sigma moves by fewer standard errors than this.
_SIGMA_TOL = 0.2

_MAX_ROUNDS = 20  # of imputation and GMM, after which the fit has failed


@dataclass(frozen=True)
class FlexibleFit:
    """An estimate, with the prior, the weights and the first stage behind it."""

    solution: Solution
    prior: Prior
    log_weights: np.ndarray
    instruments: np.ndarray  # unweighted: the first stage's predictions come last
    first_stage: LeaveOut
    moments: IVRegression  # those instruments, weighted


def fit_flexible_bayes(sample: Sample, search: Search) -> FlexibleFit:
    """Impute the log odds, and minimise the objective of the weighted moments."""
    model = sample.model
    regressors = Regressors(sample)

    # Impute under a prior on the log odds, which random tastes make quadratic in x.
    rough = np.log(sample.counts + 0.5)
    extra = np.hstack([model.x, model.x**2])
    design = prior_design(regressors, sample.markets.contrast(rough), extra)
    imputed = _impute(sample, design, rough, search)
    log_weights = _log_weights(regressors, imputed.point.posterior)
    if model.n_sigma:
        return _fit_nonlinear(regressors, imputed, log_weights, search)

    # In the logit model, one weighted IV regression is all that is left.
    first_stage = regressors.first_stage(sample.x[:, regressors.instrumented])
    z = np.hstack([regressors.included, first_stage.predictions])
    linear = _weighted(sample, z, log_weights)
    point = _solve(sample, imputed, linear, search)
    return FlexibleFit(point, imputed.point, log_weights, z, first_stage, linear)


def shares_off_zero(model: ShareModel, point: Solution) -> Shares:
    """Return the same shares, at a ``sigma`` where their slopes do not vanish."""
    shares = model.shares(point.delta, point.sigma)
    if not model.n_sigma:
        return shares
    return model.invert(shares.log, off_zero(model, point).sigma, point.delta) or shares


def _fit_nonlinear(
    regressors: Regressors,
    imputed: NewtonResult[Prior],
    log_weights: np.ndarray,
    search: Search,
) -> FlexibleFit:
    """Go on from the first imputation, where the model has nonlinear parameters."""
    sample = regressors.sample
    model = regressors.sample.model

    # The pilot estimate, on the user's instruments.
    linear = _weighted(sample, sample.linear.basis, log_weights)
    pilot = _solve(sample, imputed, linear, search)

    # The final instruments: two predictions of d delta / d sigma at the pilot.
    shares = shares_off_zero(model, pilot)
    endogenous = np.hstack([sample.x[:, regressors.instrumented], shares.inverse_slope])
    first_stage = regressors.first_stage(endogenous)
    optimal = _expected_slope(regressors, shares.delta, off_zero(model, pilot).sigma)
    z = np.hstack([regressors.included, optimal, first_stage.predictions])
    extra = np.hstack([model.x, optimal, first_stage.predictions[:, -model.n_sigma :]])
    linear = _weighted(sample, z, log_weights)

    # Alternate between imputing under a prior on delta, and GMM.
    point = pilot
    for _ in range(_MAX_ROUNDS):
        last = point
        posterior = imputed.point.posterior
        design = _prior_on_delta(regressors, posterior, last, extra)
        imputed = _impute(sample, design, posterior.log_rates, search)
        point = _solve(sample, imputed, linear, search.resume(off_zero(model, last)))
        point = replace(point, n_iter=last.n_iter + point.n_iter, ends=pilot.ends)
        if not point.converged or _distance(model, linear, last, point) < _SIGMA_TOL:
            break
    else:
        point = point.failed("imputation and GMM did not settle on one estimate")
    return FlexibleFit(point, imputed.point, log_weights, z, first_stage, linear)


def _impute(
    sample: Sample, design: PriorDesign, log_rates: np.ndarray, search: Search
) -> NewtonResult[Prior]:
    max_iter = search.optimizer.max_iter
    return fit_prior(design, sample.markets, sample.counts, log_rates, max_iter)


def _weighted(sample: Sample, z: np.ndarray, log_weights: np.ndarray) -> IVRegression:
    """Return the moments of the instruments ``z``, with these weights on the rows."""
    effects = sample.linear.effects
    instruments, _ = Weighting(effects, log_weights).basis(z)
    basis, _ = orthonormalise(z, effects)
    return replace(sample.linear, basis=basis, instruments=instruments)


def _solve(
    sample: Sample, imputed: NewtonResult[Prior], linear: IVRegression, search: Search
) -> Solution:
    """Estimate by GMM, taking the imputed log odds as exact."""
    odds = sample.markets.contrast(imputed.point.posterior.log_rates)
    log_shares = ShareModel.logit(sample.markets).shares(odds, np.empty(0)).log
    return fit_exact(sample.model, linear, log_shares, search).after(imputed)


def _prior_on_delta(
    regressors: Regressors,
    posterior: CountPosterior,
    point: Solution,
    extra: np.ndarray,
) -> PriorDesign:
    """Lay out a prior on ``delta``, carried to the log odds by their own slopes."""
    model = regressors.sample.model
    shares = shares_off_zero(model, point)
    odds = model.markets.contrast(posterior.log_rates)

    # Near the last imputation, y_j = odds_j + slope_j (delta_j - its value there).
    slope = join_rows(
        diagonal_view(s.by_delta[:, :-1]) - s.by_delta[:, -1] for s in shares.stacks
    )

    # The derivative in sigma is taken at the prior's mean, which holds no shock.
    prior_mean = shares.delta + (posterior.predictors[0, : len(odds)] - odds) / slope
    by_sigma = model.shares(prior_mean, off_zero(model, point).sigma).inverse_slope
    design = prior_design(regressors, odds, np.hstack([extra, by_sigma]))
    return design.transformed(odds - slope * shares.delta, slope)


def _distance(
    model: ShareModel, linear: IVRegression, last: Solution, point: Solution
) -> float:
    """Return about how many standard errors ``sigma`` has moved since ``last``."""
    log_shares = model.shares(point.delta, point.sigma).log
    if (before := model.invert(log_shares, last.sigma, last.delta)) is None:
        return np.inf
    terms = linear.instruments * linear.xi(point.delta, point.beta)[:, None]
    moved = linear.profile(point.delta).concentrated.T @ (before.delta - point.delta)
    return float(np.linalg.norm(moved) / np.median(column_norms(terms)))


def _expected_slope(
    regressors: Regressors, delta: np.ndarray, sigma: np.ndarray
) -> np.ndarray:
    """Return the slope of ``delta`` in ``sigma`` at expected utilities and prices."""
    model = regressors.sample.model
    specification = regressors.sample.specification
    columns = [term.column for term in specification.terms]
    endogenous = np.isin(columns, specification.endogenous)
    x = np.where(endogenous, regressors.expected(model.x), model.x)
    return replace(model, x=x).shares(regressors.expected(delta), sigma).inverse_slope


def _log_weights(regressors: Regressors, posterior: CountPosterior) -> np.ndarray:
    """Return a multiple of the log probability of a sale, given the instruments.

    A sale happens if the log rate exceeds the logarithm of an exponential variable.
    Their difference is taken as normal.
    """
    markets = posterior.markets
    n_rows = posterior.markets.n_rows

    # The log rate of sales that the instruments predict, and the errors around it.
    log_shares = regressors.log_shares(markets.contrast(posterior.log_rates))
    expected = np.log(regressors.consumers) + log_shares
    errors = posterior.log_rates[:n_rows] - expected

    # The log of an exponential variable has mean -gamma and variance pi^2 / 6.
    variance = errors.var() + posterior.variance[:n_rows].mean() + np.pi**2 / 6
    margin = expected + errors.mean() + np.euler_gamma
    log_probabilities = special.log_ndtr(margin / np.sqrt(variance))
    n_safe = np.exp(_SAFE_POWER * log_probabilities).sum()
    return np.clip(np.cbrt(n_safe / _SAFE_ROWS), 1, _MAX_POWER) * log_probabilities
