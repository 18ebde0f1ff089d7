"""The likelihood of the first step, which gives each row's probability of each type.

Given its type, a row's proxy is independent of everything else (Hu, 2008; equation
13 of Wu and Xin), so that::

    P(proxy | rest) = sum_t  P(proxy | t) * P(t | outcome, cell, choice, instrument).

The first factor, the *emission*, is common to all cells, which gives a type the same
label everywhere. The second is a multinomial logit in the standardised outcome: a
cubic, plus a spline that gains knots as the sample grows. The spline and the terms
for single cells have normal priors whose widths are estimated, so cells borrow from
one another as far as they look alike.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._input import check_size
from ..._numerics.groups import batches, standardize, sum_by
from .model import Sample
from .proxy import CategoricalEmission, PoissonEmission

MAX_PARAMETERS = 2000  # the Hessian is dense

# Prior standard deviations, in log odds. They narrow as a term gets more detailed, so
# that a small sample gives a smooth logit. The data revise the last four.
VAGUE = 5.0  # levels and slopes, which the prior only keeps finite
_SQUARE_PRIOR = 1.0
_CUBE_PRIOR = 0.3
_SPLINE_PRIOR = 0.3
_CELL_PRIOR = 1.0
_SEGMENT_PRIOR = 0.5  # a level and a slope for each cell and choice
_INSTRUMENT_PRIOR = 0.2  # the instrument's effect in each cell and choice

_SCORE_LIMIT = 4.0  # in standard deviations: outliers cannot steer the logit


@dataclass(frozen=True)
class Proxy:
    """The proxy's ``codes`` (n,), its emission, and further predictors of the type.

    ``instrument`` (n,) holds the codes of the second instrument, if any, and
    ``covariates`` (n, any) the standardised utility covariates that vary within cells.
    """

    codes: np.ndarray
    emission: PoissonEmission | CategoricalEmission
    instrument: np.ndarray | None
    covariates: np.ndarray


class Mixture:
    """The penalised likelihood of the proxy. Parameters: logits, then emission."""

    def __init__(
        self, sample: Sample, proxy: Proxy, n_types: int, weights: np.ndarray
    ) -> None:
        self.sample = sample
        self.proxy = proxy
        self.n_types = n_types
        self.weights = weights

        # Standardise the outcomes within each cell and choice.
        self.segment = sample.cell * sample.shape[1] + sample.choice
        size = int(self.segment.max()) + 1
        self.scores = standardize(sample.outcome, weights, self.segment, size)[0]

        # One row is enough to learn the terms' sizes and priors.
        terms = _terms(self, slice(1), slope=False)
        sizes = [term.size for term in terms]
        check_size(
            sum(sizes) * (n_types - 1),
            MAX_PARAMETERS,
            "parameters in its first step",
            "Use fewer cells, types or levels of the instrument.",
        )
        precision = [term.prior**-2 for term in terms]
        self.logit_precision = np.tile(np.repeat(precision, sizes), n_types - 1)
        # Coefficients of one family share a prior to revise; -1 marks the others.
        family = [k if term.free else -1 for k, term in enumerate(terms)]
        self.family = np.tile(np.repeat(family, sizes), n_types - 1)
        self.design = sparse.vstack(list(self.blocks(slope=False)), format="csr")

    def blocks(self, *, slope: bool) -> Iterator[sparse.csr_array]:
        """Yield the design, or its slope in the standardised outcome, in parts."""
        for rows in batches(len(self.scores), 20):
            yield _matrix(_terms(self, rows, slope))

    def with_priors(self, logit_precision: np.ndarray) -> "Mixture":
        """Return a copy with other priors."""
        mixture = copy(self)
        mixture.logit_precision = logit_precision
        return mixture

    def thinned(self, step: int) -> "Mixture":
        """Return the likelihood of every ``step``-th row, in the same parameters."""
        thin = copy(self)
        thin.design = self.design[::step]
        thin.weights = self.weights[::step]
        thin.proxy = replace(self.proxy, codes=self.proxy.codes[::step])
        return thin

    def start(self, position: np.ndarray) -> np.ndarray:
        """Return equal odds, and emissions spread out by ``position`` (n_types,)."""
        frequencies = np.bincount(self.proxy.codes, self.weights) / self.weights.sum()
        eta = self.proxy.emission.start(frequencies, position)
        return np.concatenate([np.zeros(len(self.logit_precision)), eta])

    def split(
        self, params: np.ndarray, design: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the logits (n, n_types, ...) and the emission's parameters."""
        logits, eta = np.split(params, [len(self.logit_precision)])
        blocks = logits.reshape(self.n_types - 1, design.shape[1], *params.shape[1:])
        base = np.zeros((design.shape[0], *params.shape[1:]))
        return np.stack([base, *(design @ block for block in blocks)], axis=1), eta


class MixturePoint:
    """The mixture at given parameters."""

    def __init__(self, mixture: Mixture, params: np.ndarray) -> None:
        self.mixture = mixture
        self.params = params
        logits, self.eta = mixture.split(params, mixture.design)
        log_emission, self._gradient = mixture.proxy.emission.evaluate(self.eta)

        # Bayes' rule: the types' probabilities before and after seeing the proxy.
        self.prior, prior_total = _softmax(logits)
        self.posterior, total = _softmax(logits + log_emission[mixture.proxy.codes])
        self.log_likelihood = float(mixture.weights @ (total - prior_total))

        # The loss adds the normal priors' penalty.
        emission_precision = np.full(len(self.eta), VAGUE**-2)
        self.precision = np.append(mixture.logit_precision, emission_precision)
        self.loss = self.precision @ params**2 / 2 - self.log_likelihood

    @property
    def gradient(self) -> np.ndarray:
        """The gradient of ``loss``."""
        # d log L / d logit = posterior - prior; d log L / d log emission = posterior.
        weights = self.mixture.weights[:, None]
        by_logits = weights * (self.posterior - self.prior)
        by_emission = weights * self.posterior
        return self.precision * self.params - self._chain(by_logits, by_emission)

    @cached_property
    def hessian(self) -> np.ndarray:
        """The Hessian of ``loss``: complete less missing information (Louis, 1982)."""
        mixture = self.mixture
        gradient = self._gradient
        n_types = mixture.n_types
        n_rows, width = mixture.design.shape
        blocks = [slice(width * a, width * (a + 1)) for a in range(n_types - 1)]
        eta = slice(width * (n_types - 1), None)

        hessian = np.diag(self.precision)
        for rows in batches(n_rows, 10 * n_types * (n_types + len(self.eta))):
            design = mixture.design[rows]
            codes = mixture.proxy.codes[rows]
            weights = mixture.weights[rows, None]

            # Not seeing the type costs its posterior covariance.
            missing = weights[..., None] * _covariances(self.posterior[rows])
            net = weights[..., None] * _covariances(self.prior[rows]) - missing

            # The emission with itself.
            counts = sum_by(codes, weights * self.posterior[rows], len(gradient))
            hessian[eta, eta] += mixture.proxy.emission.curvature(self.eta, counts)
            by_level = sum_by(codes, missing, len(gradient)) @ gradient
            hessian[eta, eta] -= np.einsum("ztp,ztq->pq", gradient, by_level)

            # The logit of type a with the emission, and with the logit of type b.
            for a, block in enumerate(blocks, start=1):
                cross = np.einsum("nt,ntq->nq", missing[:, a], gradient[codes])
                hessian[block, eta] -= design.T @ cross
                for b in range(a, n_types):
                    scaled = design.T.tocsr()
                    scaled.data *= net[:, a, b][scaled.indices]
                    hessian[block, blocks[b - 1]] += (scaled @ design).toarray()
        return np.triu(hessian) + np.triu(hessian, 1).T

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation to the likelihood averaged over the priors."""
        narrowing = np.linalg.slogdet(self.hessian)[1] - np.log(self.precision).sum()
        return float(-self.loss - narrowing / 2)

    def influence(self, effect: np.ndarray) -> np.ndarray:
        """Return each row's influence (n, k) on statistics, through the posteriors.

        ``effect`` (n, n_types, k) is their derivative by the posteriors. A row moves
        the parameters, and also the mean and deviation that standardise its segment.
        Both ``effect`` and the result are per unit of the row's weight.
        """
        mixture = self.mixture
        prior = self.prior[..., None]
        posterior = self.posterior[..., None]
        weights = mixture.weights[:, None]

        # Through the parameters: a row's score times H^-1 (d statistic / d params).
        by_logits = _through_softmax(posterior, effect)
        weighted = weights[..., None] * by_logits
        adjoint = np.linalg.solve(self.hessian, self._chain(weighted, weighted))
        del weighted
        logits, eta = mixture.split(adjoint, mixture.design)
        joint = logits + (self._gradient @ eta)[mixture.proxy.codes]
        influence = (posterior * joint - prior * logits).sum(axis=1)

        # The derivative by a row's standardised outcome, which moves its posterior
        # and its score.
        by_logits += _through_softmax(posterior, joint)
        by_logits -= _through_softmax(prior, logits)
        del logits, joint
        both = np.column_stack([self.params, adjoint])
        slopes = np.vstack(
            [mixture.split(both, x)[0] for x in mixture.blocks(slope=True)]
        )
        by_logits *= slopes[..., :1]
        by_logits += (posterior - prior) * slopes[..., 1:]
        by_score = weights * by_logits.sum(axis=1)

        # A row with standardised outcome r raises its segment's mean by r, which
        # lowers every r alike, and its log deviation by (r**2 - 1) / 2.
        r = mixture.scores[:, None]
        sizes = np.bincount(mixture.segment, mixture.weights)[:, None]
        by_mean = sum_by(mixture.segment, by_score, len(sizes)) / sizes
        by_deviation = sum_by(mixture.segment, by_score * r, len(sizes)) / sizes
        influence -= by_mean[mixture.segment] * r
        influence -= by_deviation[mixture.segment] * ((r**2 - 1) / 2)
        return influence

    def _chain(self, by_logits: np.ndarray, by_emission: np.ndarray) -> np.ndarray:
        """Turn derivatives by the rows' logits and log emissions into a gradient."""
        mixture = self.mixture
        by_level = sum_by(mixture.proxy.codes, by_emission, len(self._gradient))
        blocks = [mixture.design.T @ by_logits[:, t] for t in range(1, mixture.n_types)]
        eta = np.einsum("ztq,zt...->q...", self._gradient, by_level)
        return np.concatenate([*blocks, eta])


class _Term(NamedTuple):
    """Regressors, and which of ``size`` coefficients each of their entries takes.

    ``prior`` is the coefficients' prior deviation; the data may revise it if ``free``.
    """

    values: np.ndarray
    codes: np.ndarray
    size: int
    prior: float
    free: bool = False


def _terms(mixture: Mixture, rows: slice, slope: bool) -> list[_Term]:
    """Return the terms of the logit, or their ``slope`` in the standardised outcome."""
    sample = mixture.sample
    proxy = mixture.proxy
    n_groups, j = sample.shape
    n_cells = n_groups // sample.n_types
    choice = sample.choice[rows]
    segment = mixture.segment[rows]

    # Bound the standardised outcome, and find its place t in a piece of the spline.
    bounded = np.tanh(mixture.scores[rows] / _SCORE_LIMIT)
    r = _SCORE_LIMIT * bounded
    n_pieces = int(2 * (len(sample.choice) / j) ** 0.25) + 1
    piece, t = np.divmod((bounded.clip(max=1 - 1e-12) + 1) / 2 * n_pieces, 1.0)
    knot = (choice * (n_pieces + 2) + piece.astype(int))[:, None] + np.arange(3)

    # Hermite polynomials in r and quadratic B-splines in t, or their derivatives.
    if slope:
        one = np.zeros(len(r))
        line = 1 - bounded**2
        square = 2 * r * line
        cube = 3 * (r**2 - 1) * line
        t_slope = line[:, None] * n_pieces / (2 * _SCORE_LIMIT)
        spline = np.column_stack([t - 1, 1 - 2 * t, t]) * t_slope
    else:
        one = np.ones(len(r))
        line = r
        square = r**2 - 1
        cube = r * (r**2 - 3)
        spline = np.column_stack([(1 - t) ** 2, 1 + 2 * t * (1 - t), t**2]) / 2

    terms = [
        _Term(one, choice, j, VAGUE),
        _Term(line, choice, j, VAGUE),
        _Term(square, choice, j, _SQUARE_PRIOR),
        _Term(cube, choice, j, _CUBE_PRIOR),
        _Term(spline, knot, j * (n_pieces + 2), _SPLINE_PRIOR, free=True),
        _Term(one, sample.cell[rows], n_cells, _CELL_PRIOR, free=True),
        _Term(one, segment, n_cells * j, _SEGMENT_PRIOR, free=True),
        _Term(line, segment, n_cells * j, _SEGMENT_PRIOR, free=True),
        *(_Term(one * x, choice, j, VAGUE) for x in proxy.covariates[rows].T),
    ]
    if proxy.instrument is not None:
        k = int(proxy.instrument.max()) + 1
        level = proxy.instrument[rows]
        by_cell = segment * k + level
        terms.append(_Term(one, choice * k + level, j * k, VAGUE))
        terms.append(_Term(one, by_cell, n_cells * j * k, _INSTRUMENT_PRIOR, free=True))
    return terms


def _matrix(terms: list[_Term]) -> sparse.csr_array:
    """Set the terms side by side, in a sparse design."""
    ends = np.cumsum([term.size for term in terms])
    values = np.column_stack([term.values for term in terms])
    columns = np.column_stack(
        [term.codes + end - term.size for term, end in zip(terms, ends, strict=True)]
    )
    starts = np.arange(0, values.size + 1, values.shape[1], dtype=np.int32)
    entries = values.ravel(), columns.astype(np.int32).ravel(), starts
    return sparse.csr_array(entries, (len(values), ends[-1]))


def _covariances(probabilities: np.ndarray) -> np.ndarray:
    """Return the covariance matrix of each row's indicators of the types."""
    identity = np.eye(probabilities.shape[1])
    return probabilities[:, :, None] * (identity - probabilities[:, None, :])


def _softmax(logits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the softmax and the log-sum-exp of each row of a few columns.

    On such tall arrays this is several times as fast as SciPy's two functions.
    """
    columns = np.ascontiguousarray(logits.T)
    top = columns.max(axis=0)
    odds = np.exp(columns - top)
    total = odds.sum(axis=0)
    return (odds / total).T, top + np.log(total)


def _through_softmax(probabilities: np.ndarray, effect: np.ndarray) -> np.ndarray:
    """Turn a derivative by the probabilities into one by their logits."""
    mean = (probabilities * effect).sum(axis=1, keepdims=True)
    return probabilities * (effect - mean)
