"""The first step: each row's probability of being each latent type.

Given its type, a row's proxy is independent of everything else (Hu, 2008; equation
13 of Wu and Xin), so that::

    P(proxy | rest) = sum_t  P(proxy | t) * P(t | outcome, cell, choice, instrument).

The first factor, the *emission*, is common to all cells, which gives a type the same
label everywhere. The second is a multinomial logit. Its terms for single cells have
normal priors, so that a small cell borrows from the others and a large one does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import optimize, sparse, stats

from .._input import check_size
from .._parallel import parallel_map, spawn_seeds
from ._model import Sample
from ._quadrature import standardize, sum_by

MAX_PARAMETERS = 3000
_VAGUE = 5.0  # prior standard deviations, in log odds
_CELL_LEVEL = 1.0
_CELL_SLOPE = 0.3


@dataclass(frozen=True)
class PoissonEmission:
    """A count whose mean depends on the type; NaN marks a rate to estimate."""

    levels: np.ndarray
    rates: np.ndarray

    def start(self, frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Spread the log rates around the mean count, by ``position`` in [-1, 1]."""
        return (np.log(frequencies @ self.levels) + position)[np.isnan(self.rates)]

    def evaluate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log P(level | t), its gradient, and minus its Hessian (t, q, q)."""
        rates = np.maximum(self.rates, 1e-14)
        rates[np.isnan(rates)] = np.exp(eta)
        owner = np.eye(len(rates))[:, np.isnan(self.rates)]
        counts = self.levels[:, None]
        return (
            stats.poisson.logpmf(counts, rates),
            (counts - rates)[:, :, None] * owner,
            rates[:, None, None] * owner[:, :, None] * owner[:, None, :],
        )

    def with_types(self, n_types: int) -> "PoissonEmission":
        """Return the emission of another number of types, with free rates."""
        return replace(self, rates=np.full(n_types, np.nan))


@dataclass(frozen=True)
class CategoricalEmission:
    """Any distribution over the levels. ``axis`` scores them, for starting values."""

    levels: np.ndarray
    axis: np.ndarray
    n_types: int

    def start(self, frequencies: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Tilt the overall frequencies along ``axis``, by ``position`` in [-1, 1]."""
        logits = np.log(frequencies) + np.outer(position, self.axis)
        return (logits - logits.mean(axis=1, keepdims=True)).ravel()

    def evaluate(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return log P(level | t), its gradient, and minus its Hessian (t, q, q)."""
        t, k = self.n_types, len(self.levels)
        logits = eta.reshape(t, k)
        probabilities, total = _softmax(logits)
        residual = np.eye(k)[:, None, :] - probabilities
        gradient = np.einsum("ztk,tu->ztuk", residual, np.eye(t)).reshape(k, t, t * k)
        curvature = np.einsum("tz,ztp,ztq->tpq", probabilities, gradient, gradient)
        return logits.T - total, gradient, curvature

    def with_types(self, n_types: int) -> "CategoricalEmission":
        """Return the emission of another number of types."""
        return replace(self, n_types=n_types)


@dataclass(frozen=True)
class Proxy:
    """The proxy's ``codes`` (n,), its emission, and further predictors of the type.

    ``instrument`` (n, any) holds indicators of the second instrument's levels, and
    ``covariates`` (n, any) the standardised utility covariates that vary within cells.
    """

    codes: np.ndarray
    emission: PoissonEmission | CategoricalEmission
    instrument: np.ndarray
    covariates: np.ndarray


class Mixture:
    """The penalised likelihood of the proxy. Parameters: logits, then emission."""

    def __init__(
        self, sample: Sample, proxy: Proxy, n_types: int, weights: np.ndarray
    ) -> None:
        self.proxy, self.n_types, self.weights = proxy, n_types, weights
        j = sample.shape[1]
        self.segment = sample.cell * j + sample.choice
        self.n_segments = int(self.segment.max()) + 1
        self.scores = standardize(
            sample.outcome, weights, self.segment, self.n_segments
        )[0]
        bounded = np.tanh(self.scores / 4)  # so that an outlier cannot steer the fit
        r, slope = 4 * bounded, 1 - bounded**2
        one, zero = np.ones(len(r)), np.zeros(len(r))
        # A term is its values, their slope in the score, who shares it, its prior.
        terms = [
            (one, zero, sample.choice, _VAGUE),
            (r, slope, sample.choice, _VAGUE),
            (r**2 - 1, 2 * r * slope, sample.choice, _CELL_LEVEL),
            (r**3 - 3 * r, 3 * (r**2 - 1) * slope, sample.choice, _CELL_SLOPE),
            (one, zero, sample.cell, _CELL_LEVEL),
            (one, zero, self.segment, _CELL_LEVEL),
            (r, slope, self.segment, _CELL_SLOPE),
            *((x, zero, sample.choice, _VAGUE) for x in proxy.covariates.T),
            *((x, zero, sample.choice, _VAGUE) for x in proxy.instrument.T),
            *((x, zero, self.segment, _CELL_SLOPE) for x in proxy.instrument.T),
        ]
        values, slopes, owners, priors = zip(*terms, strict=True)
        sizes = [int(owner.max()) + 1 for owner in owners]
        check_size(
            sum(sizes) * (n_types - 1),
            MAX_PARAMETERS,
            "parameters in its first step",
            "Use fewer cells, types or levels of the instrument.",
        )
        columns = (np.column_stack(owners) + np.cumsum([0, *sizes[:-1]])).ravel()
        starts = np.arange(0, len(columns) + 1, len(terms))
        self.design, self.design_slope = (
            sparse.csr_array(
                (np.column_stack(x).ravel(), columns, starts), (len(r), sum(sizes))
            )
            for x in (values, slopes)
        )
        self.logit_precision = np.tile(np.repeat(priors, sizes) ** -2.0, n_types - 1)

    def start(self, position: np.ndarray) -> np.ndarray:
        """Return equal odds, and emissions spread out by ``position`` (n_types,)."""
        frequencies = np.bincount(self.proxy.codes, self.weights) / self.weights.sum()
        eta = self.proxy.emission.start(frequencies, position)
        return np.concatenate([np.zeros(len(self.logit_precision)), eta])

    def split(self, params: np.ndarray, design: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the logits (n, n_types, ...) and the emission's parameters."""
        logits, eta = np.split(params, [len(self.logit_precision)])
        blocks = logits.reshape(self.n_types - 1, design.shape[1], *params.shape[1:])
        base = np.zeros((design.shape[0], *params.shape[1:]))
        return np.stack([base, *(design @ block for block in blocks)], axis=1), eta


class Point:
    """The mixture at given parameters."""

    def __init__(self, mixture: Mixture, params: np.ndarray) -> None:
        self.mixture, self.params = mixture, params
        logits, eta = mixture.split(params, mixture.design)
        self.log_emission, self._gradient, self._curvature = (
            mixture.proxy.emission.evaluate(eta)
        )
        self.prior, prior_total = _softmax(logits)
        self.posterior, total = _softmax(
            logits + self.log_emission[mixture.proxy.codes]
        )
        self.precision = np.append(
            mixture.logit_precision, np.full(len(eta), _VAGUE**-2)
        )
        self.log_likelihood = float(mixture.weights @ (total - prior_total))
        self.loss = self.precision @ params**2 / 2 - self.log_likelihood

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of ``loss``."""
        weights = self.mixture.weights[:, None]
        by_logits = weights * (self.posterior - self.prior)
        return self.precision * self.params - self._chain(
            by_logits, weights * self.posterior
        )

    @cached_property
    def hessian(self) -> np.ndarray:
        """The Hessian of ``loss``: complete less missing information."""
        mixture, posterior = self.mixture, self.posterior
        design, weights = mixture.design, mixture.weights
        f, t = design.shape[1], mixture.n_types
        hessian = np.diag(self.precision)
        eta = slice(f * (t - 1), None)
        hessian[eta, eta] += np.tensordot(weights @ posterior, self._curvature, axes=1)
        transposed = design.T.tocsr()
        for a in range(t):
            unit = np.arange(t) == a
            missing = (weights * posterior[:, a])[:, None] * (unit - posterior)
            by_level = sum_by(mixture.proxy.codes, missing, len(self._gradient))
            hessian[eta, eta] -= np.einsum(
                "zb,zp,zbq->pq", by_level, self._gradient[:, a], self._gradient
            )
            if a == 0:
                continue
            rows = slice(f * (a - 1), f * a)
            cross = np.einsum(
                "nb,nbq->nq", missing, self._gradient[mixture.proxy.codes]
            )
            hessian[rows, eta] = -(transposed @ cross)
            hessian[eta, rows] = hessian[rows, eta].T
            net = (weights * self.prior[:, a])[:, None] * (unit - self.prior) - missing
            for b in range(1, t):
                scaled = transposed.copy()
                scaled.data *= net[scaled.indices, b]
                hessian[rows, f * (b - 1) : f * b] += (scaled @ design).toarray()
        return hessian

    @property
    def n_effective(self) -> float:
        """The number of parameters, each counted by how little its prior holds it."""
        return float(np.sum(1 - np.diag(np.linalg.inv(self.hessian)) * self.precision))

    def influence(self, effect: np.ndarray) -> np.ndarray:
        """Return each row's influence (n, k) on statistics, through the posteriors.

        ``effect`` (n, n_types, k) is their derivative by the posteriors. A row moves
        the parameters, and also the mean and deviation that standardise its segment.
        """
        mixture, r = self.mixture, self.mixture.scores[:, None]
        prior, posterior = self.prior[..., None], self.posterior[..., None]
        by_logits = _through_softmax(posterior, effect)
        adjoint = np.linalg.solve(self.hessian, self._chain(by_logits, by_logits))
        logits, eta = mixture.split(adjoint, mixture.design)
        joint = logits + (self._gradient @ eta)[mixture.proxy.codes]
        influence = (posterior * joint - prior * logits).sum(axis=1)

        by_logits += _through_softmax(posterior, joint) - _through_softmax(
            prior, logits
        )
        slopes = mixture.split(self.params, mixture.design_slope)[0][..., None]
        adjoint_slopes = mixture.split(adjoint, mixture.design_slope)[0]
        by_score = (by_logits * slopes + (posterior - prior) * adjoint_slopes).sum(
            axis=1
        )
        sizes = np.bincount(mixture.segment)[:, None]
        for weight, moment in ((1.0, r), (r, (r**2 - 1) / 2)):
            mean = sum_by(mixture.segment, by_score * weight, len(sizes)) / sizes
            influence -= mean[mixture.segment] * moment
        return influence

    def _chain(self, by_logits: np.ndarray, by_emission: np.ndarray) -> np.ndarray:
        """Turn derivatives by the rows' logits and log emissions into a gradient."""
        mixture = self.mixture
        by_level = sum_by(mixture.proxy.codes, by_emission, len(self._gradient))
        blocks = [mixture.design.T @ by_logits[:, t] for t in range(1, mixture.n_types)]
        eta = np.einsum("ztq,zt...->q...", self._gradient, by_level)
        return np.concatenate([*blocks, eta])


@dataclass(frozen=True)
class Types:
    """A fitted first step, with the types ordered by the mean of their proxy."""

    point: Point
    failure: str | None

    @cached_property
    def _order(self) -> np.ndarray:
        emission = self.point.mixture.proxy.emission
        if isinstance(emission, PoissonEmission):
            return np.argsort(self._rates)
        return np.argsort(
            np.arange(len(emission.levels)) @ np.exp(self.point.log_emission)
        )

    @property
    def _rates(self) -> np.ndarray:
        mixture = self.point.mixture
        assert isinstance(mixture.proxy.emission, PoissonEmission)
        rates = mixture.proxy.emission.rates.copy()
        rates[np.isnan(rates)] = np.exp(
            self.point.params[len(mixture.logit_precision) :]
        )
        return rates

    @property
    def posterior(self) -> np.ndarray:
        """The probability of each type, (n, n_types); never quite zero."""
        return np.maximum(self.point.posterior[:, self._order], 1e-12)

    @property
    def emission(self) -> np.ndarray:
        """The Poisson rates (n_types, 1), or P(level | type) (n_types, n_levels)."""
        if isinstance(self.point.mixture.proxy.emission, PoissonEmission):
            return self._rates[self._order, None]
        return np.exp(self.point.log_emission).T[self._order]

    def influence(self, effect: np.ndarray) -> np.ndarray:
        """Do as ``Point.influence`` does, for ordered types."""
        return self.point.influence(effect[:, np.argsort(self._order)])


def fit_types(
    mixture: Mixture,
    n_starts: int = 1,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Types:
    """Fit from evenly spread emissions, and from ``n_starts - 1`` random ones."""
    starts = [mixture.start(np.linspace(-1, 1, mixture.n_types))]
    for seed in spawn_seeds(random_state, n_starts - 1):
        rng = np.random.default_rng(seed)
        start = mixture.start(np.sort(rng.uniform(-2, 2, mixture.n_types)))
        starts.append(start + rng.normal(scale=0.3, size=len(start)))
    found = parallel_map(partial(climb, mixture), starts, n_jobs=n_jobs)
    return min(found, key=lambda types: (types.failure is not None, types.point.loss))


def climb(mixture: Mixture, start: np.ndarray) -> Types:
    """Maximise the penalised likelihood by a trust-region Newton method."""
    point = Point(mixture, start)

    def at(params: np.ndarray) -> Point:
        nonlocal point
        if not np.array_equal(params, point.params):
            point = Point(mixture, params.copy())
        return point

    result = optimize.minimize(
        lambda params: at(params).loss,
        start,
        jac=lambda params: at(params).gradient,
        hess=lambda params: at(params).hessian,
        method="trust-exact",
        options={
            "gtol": 1e-4,
            "maxiter": 200,
            "initial_trust_radius": 2.0,
            "max_trust_radius": 10.0,
        },
    )
    # The loss is too rounded to guide the last digits; a plain Newton step finds them.
    step = np.linalg.solve(at(result.x).hessian, point.gradient)
    if not 0 <= step @ point.gradient < 1e-6:
        return Types(point, f"first step: {result.message}")
    return Types(at(result.x - step), None)


def _softmax(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax and the log-sum-exp of each row of a few columns."""
    columns = np.ascontiguousarray(logits.T)
    top = columns.max(axis=0)
    odds = np.exp(columns - top)
    total = odds.sum(axis=0)
    return (odds / total).T, top + np.log(total)


def _through_softmax(probabilities: np.ndarray, effect: np.ndarray) -> np.ndarray:
    return probabilities * (
        effect - (probabilities * effect).sum(axis=1, keepdims=True)
    )
