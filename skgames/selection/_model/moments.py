"""The estimating equations of offers by regression, and their Jacobian.

The operator of Wu and Xin becomes a fixed point in row weights. A row that chose ``j``
at the outcome ``p`` gets ``w = Prob_j(x) / Pr_j(p | x)``, its choice probability over
its chance of winning with that offer. So weighted, the residuals have their offered
law, whatever ``x``. With ``r = p - x'b_j`` and ``e = r / exp(s'c_j)``::

    choices:    sum (chosen_j - Prob_j) * (x'b_j, index terms) = 0   over all rows
    location:   sum w * r * x = 0                                    over j's choosers
    scale:      sum w * (e**2 - 1) * s = penalty * c_j               likewise
    exclusion:  sum w * r * Prob_j = 0                               over all choosers

The last is Heckman's exclusion: what moves only the choice is unrelated to the
residual. It either replaces the first equation of the choices or tests the model, and
is stacked after the others. Sampling weights multiply every term.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .regression_offers import Batch, RegressionSample, Structure
from .residual_law import (
    NO_OFFER,
    ResidualLaw,
    factor_posterior,
    factor_prior,
    standardized,
)

_LOCATION_RIDGE = 1e-6  # in rows; it settles only what no chooser reveals
_SCALE_PRIOR = 0.5  # the deviation of a typical effect on the log scale
_LEAST_SPREAD = 1e-6  # of a residual, relative to the outcomes' deviation


@dataclass(frozen=True)
class Derivatives:
    """The ``jacobian`` of the equations, and parts that later questions need.

    ``by_mean_utility`` (theta, parameters) differentiates the expected instruments, as
    ``Batch.gradient`` does. ``curvature`` (j, x, x) sums ``x x'`` times the slope of
    each probability in its own utility. ``log_weights`` (k, d, n) holds the derivatives
    of ``log w`` by offer, and ``own_utility`` (n,) that by the offer's own utility.
    """

    jacobian: np.ndarray
    by_mean_utility: np.ndarray
    curvature: np.ndarray
    log_weights: np.ndarray
    own_utility: np.ndarray


@dataclass(frozen=True)
class Evaluation:
    """The model at ``params``, with ``weights`` (n,) and ``probabilities`` (j, n)."""

    params: np.ndarray
    laws: list[ResidualLaw]
    weights: np.ndarray
    probabilities: np.ndarray
    equations: np.ndarray


@dataclass(frozen=True)
class _Copula:
    """By node of the common factor: the ``laws``, ``prior`` and rows' ``posterior``."""

    laws: list[list[ResidualLaw]]
    prior: np.ndarray
    posterior: np.ndarray

    def average(
        self, batch: Batch, j: int, rows: slice, outcome: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ``Prob`` over the prior, and ``Pr_j(outcome)`` over the posterior."""
        probabilities = np.zeros(batch.index.shape)
        conditional = np.zeros(len(outcome))
        for node, laws in enumerate(self.laws):
            kernel = batch.kernel(laws, j, outcome)
            probabilities += self.prior[node] * kernel.probabilities
            conditional += self.posterior[node, rows] * kernel.conditional
        return probabilities, conditional


@dataclass(frozen=True)
class Moments:
    """The equations on a sample, with ``n_nodes`` for the law of each residual."""

    structure: Structure
    sample: RegressionSample
    n_nodes: int = 1
    correlation: float = 0.0

    @cached_property
    def penalty(self) -> np.ndarray:
        """The ridge on each parameter: it keeps a rare category's scale finite."""
        scale = self.sample.design.scale[1:]
        typical = np.array([x @ x / np.abs(x).sum() for x in scale])
        penalty = np.zeros(self.structure.size)
        for j in self.structure.inside:
            location, spread, _ = self.structure.parts(j)
            penalty[location][1:] = _LOCATION_RIDGE
            penalty[spread][1:] = (typical / _SCALE_PRIOR) ** 2
        return penalty

    @cached_property
    def least_variance(self) -> float:
        """What is added to each squared residual, for offers that do not vary."""
        return float((_LEAST_SPREAD * (self.sample.outcome.std() or 1.0)) ** 2)

    def batches(
        self, params: np.ndarray, only: int | None = None
    ) -> Iterator[tuple[int, slice, Batch]]:
        """Yield runs of rows with the same choice, for all alternatives or one."""
        for j, choosers in enumerate(self.sample.choosers):
            if only in (None, j):
                for rows in self.structure.batches(choosers, self.n_nodes):
                    design = self.sample.design.take(rows)
                    yield j, rows, Batch(self.structure, params, design)

    def residuals(
        self, params: np.ndarray, weights: np.ndarray, j: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardised residuals of ``j``'s choosers, and their masses."""
        rows = self.sample.choosers[j]
        mean, spread = self.structure.offer(params, self.sample.design.take(rows), j)
        masses = self.sample.weights[rows] * weights[rows]
        residuals = (self.sample.outcome[rows] - mean) / spread
        return standardized(residuals, masses), masses / masses.sum()

    def regressors(self, j: int) -> np.ndarray:
        """Return the regressors of ``j``'s mean offer, for the rows that chose it."""
        x = self.sample.design.location[:, self.sample.choosers[j]]
        own = self.structure.own_location[j]
        return x if own.all() else x[own]

    def laws(self, params: np.ndarray, weights: np.ndarray) -> list[ResidualLaw]:
        """Return the law of every alternative's residual, under the row ``weights``."""
        laws = [NO_OFFER] * len(self.sample.choosers)
        if self.n_nodes == 1:  # every offer is at its mean
            return laws
        for j in self.structure.inside:
            residuals, masses = self.residuals(params, weights, j)
            laws[j] = ResidualLaw.fit(residuals, masses, self.n_nodes)
        return laws

    def evaluate(self, params: np.ndarray, weights: np.ndarray) -> Evaluation:
        """Apply the operator to the row ``weights``, and sum the equations."""
        at = self._blank(params, weights)
        copula = self._given_factor(params, weights) if self.correlation else None
        for j, rows, batch in self.batches(params):
            outcome = self.sample.outcome[rows]
            if copula is None:
                kernel = batch.kernel(at.laws, j, outcome)
                probabilities = kernel.probabilities
                conditional = kernel.conditional
            else:
                probabilities, conditional = copula.average(batch, j, rows, outcome)
            self._record(at, j, rows, batch, probabilities, conditional)
        return at

    def linearize(
        self, params: np.ndarray, weights: np.ndarray
    ) -> tuple[Evaluation, Derivatives]:
        """Evaluate the equations, with their derivatives under independent offers."""
        structure = self.structure
        at = self._blank(params, weights)
        slopes = self._blank_derivatives()
        moves = [law.moves for law in at.laws]
        transfers = [law.transfers(structure.n_moments) for law in at.laws]
        for j, rows, batch in self.batches(params):
            kernel = batch.kernel(at.laws, j, self.sample.outcome[rows])
            terms = self._record(
                at, j, rows, batch, kernel.probabilities, kernel.conditional
            )

            # d log w = d log Prob_j - d log Pr_j(p). Raising the utility of p itself
            # is the same as lowering the levels of all its rivals.
            by_offer, log_conditional = kernel.derivatives(moves, transfers)
            log_probability = by_offer[j] / kernel.probabilities[j]
            slopes.log_weights[..., rows] = log_probability - log_conditional
            slopes.own_utility[rows] = log_conditional[:, 0].sum(axis=0)

            self._differentiate_choices(at, slopes, j, rows, batch, by_offer)
            if j in structure.inside:
                self._differentiate_offers(at, slopes, j, rows, batch, terms)
                # The exclusion's instrument, Prob_j, moves too.
                by_instrument = batch.gradient(log_probability, terms[-1:])
                slopes.jacobian[-1] += batch.chain(by_instrument)[0]
        slopes.jacobian[: structure.n_theta] -= batch.chain(slopes.by_mean_utility)
        if self.correlation:  # the search keeps the Jacobian of independent offers
            at = self.evaluate(params, weights)
        return at, slopes

    def choice_terms(
        self, at: Evaluation, j: int, rows: slice, batch: Batch
    ) -> np.ndarray:
        """Return the rows' terms in the equations of the choices: (theta, rows)."""
        return batch.against_instruments(self._surprise(at, j, rows))

    def offer_terms(
        self, at: Evaluation, j: int, rows: slice, batch: Batch
    ) -> np.ndarray:
        """Return the rows' terms in ``j``'s equations, and in the exclusion."""
        masses = self.sample.weights[rows] * at.weights[rows]
        error = self.sample.outcome[rows] - batch.means[j]
        spread = batch.spreads[j]
        excess = (error**2 + self.least_variance) / spread**2 - 1
        shape = at.laws[j].shape_terms(error / spread, self.structure.n_moments)
        return np.vstack(
            [
                masses * error * batch.design.location,
                masses * excess * batch.design.scale,
                masses * shape,
                masses * error * at.probabilities[j, rows],
            ]
        )

    def through_weights(
        self, slopes: Derivatives, j: int, rows: slice, batch: Batch, terms: np.ndarray
    ) -> np.ndarray:
        """Differentiate the sums of ``terms`` (r, rows), all multiples of ``w``."""
        gradient = batch.chain(batch.gradient(slopes.log_weights[..., rows], terms))
        by_utility = terms * slopes.own_utility[rows]
        return gradient + batch.own_gradient(j, self.sample.outcome[rows], by_utility)

    def _blank(self, params: np.ndarray, weights: np.ndarray) -> Evaluation:
        """Return an evaluation that holds the penalties, for the batches to fill."""
        n_rows = len(weights)
        return Evaluation(
            params=params,
            laws=self.laws(params, weights),
            weights=np.empty(n_rows),
            probabilities=np.empty((len(self.sample.choosers), n_rows)),
            equations=np.append(-self.penalty * params, 0.0),
        )

    def _blank_derivatives(self) -> Derivatives:
        """Return the derivatives of the penalties, for the batches to add to."""
        structure = self.structure
        n_alternatives = len(self.sample.choosers)
        n_rows = len(self.sample.choice)
        n_location = structure.n_location
        by_offer = (n_alternatives, 2 + structure.n_moments, n_rows)
        return Derivatives(
            jacobian=-np.eye(structure.size + 1, structure.size) * self.penalty,
            by_mean_utility=np.zeros((structure.n_theta, structure.size)),
            curvature=np.zeros((n_alternatives, n_location, n_location)),
            log_weights=np.empty(by_offer, dtype=np.float32),
            own_utility=np.empty(n_rows),
        )

    def _record(
        self,
        at: Evaluation,
        j: int,
        rows: slice,
        batch: Batch,
        probabilities: np.ndarray,
        conditional: np.ndarray,
    ) -> np.ndarray:
        """Enter a batch into ``at``, and return its ``offer_terms``."""
        at.probabilities[:, rows] = probabilities
        at.weights[rows] = probabilities[j] / conditional
        choices = self.choice_terms(at, j, rows, batch)
        at.equations[: len(choices)] += choices.sum(axis=1)
        if j not in self.structure.inside:
            return np.empty((0, len(conditional)))
        terms = self.offer_terms(at, j, rows, batch)
        at.equations[np.r_[self.structure.block(j), -1]] += terms.sum(axis=1)
        return terms

    def _surprise(self, at: Evaluation, j: int, rows: slice) -> np.ndarray:
        """Return the indicators of the choice less their probabilities, weighted."""
        chosen = np.eye(len(at.probabilities))[:, j, None]
        return (chosen - at.probabilities[:, rows]) * self.sample.weights[rows]

    def _differentiate_choices(
        self,
        at: Evaluation,
        slopes: Derivatives,
        j: int,
        rows: slice,
        batch: Batch,
        by_offer: np.ndarray,
    ) -> None:
        """Add a batch's part of the derivatives of ``sum (chosen - Prob) * Z``."""
        weights = self.sample.weights[rows]
        x = batch.design.location

        # Through the probabilities: sum Z * d Prob, which the caller subtracts.
        expected = batch.against_instruments(by_offer)
        slopes.by_mean_utility[:] += batch.gradient(expected, weights)

        # Through the first instrument, x'b_k: sum (chosen_k - Prob_k) * x.
        by_instrument = self._surprise(at, j, rows) @ x.T
        for k in self.structure.inside:
            slopes.jacobian[0, self.structure.parts(k)[0]] += by_instrument[k]
            slopes.curvature[k] += (x * (weights * by_offer[k, k, 0])) @ x.T

    def _differentiate_offers(
        self,
        at: Evaluation,
        slopes: Derivatives,
        j: int,
        rows: slice,
        batch: Batch,
        terms: np.ndarray,
    ) -> None:
        """Add a batch's part of the derivatives of ``j``'s equations."""
        jacobian = slopes.jacobian
        x = batch.design.location
        s = batch.design.scale
        location, scale, moments = self.structure.parts(j)
        masses = self.sample.weights[rows] * at.weights[rows]
        error = self.sample.outcome[rows] - batch.means[j]

        # Every term is a multiple of w.
        own = np.r_[self.structure.block(j), -1]
        jacobian[own] += self.through_weights(slopes, j, rows, batch, terms)

        # d r / d b = -x, in the location and in the exclusion.
        jacobian[location, location] -= (x * masses) @ x.T
        jacobian[-1, location] -= x @ (masses * at.probabilities[j, rows])

        # d e**2 / d b = -2 r x / spread**2, and d e**2 / d c = -2 e**2 s.
        doubled = 2 * masses / batch.spreads[j] ** 2
        squares = error**2 + self.least_variance
        jacobian[scale, location] -= (s * (doubled * error)) @ x.T
        jacobian[scale, scale] -= (s * (doubled * squares)) @ s.T

        # Each higher moment is subtracted from its own terms.
        jacobian[moments, moments] -= masses.sum() * np.eye(self.structure.n_moments)

    def _given_factor(self, params: np.ndarray, weights: np.ndarray) -> _Copula:
        """Fit the residuals' laws at each node of the copula's factor."""
        prior = factor_prior()
        laws = [[NO_OFFER] * len(self.sample.choosers) for _ in prior]
        posterior = np.repeat(prior[:, None], len(weights), axis=1)
        for j in self.structure.inside:
            residuals, masses = self.residuals(params, weights, j)
            shares = factor_posterior(residuals, masses, self.correlation)
            posterior[:, self.sample.choosers[j]] = shares
            for at_node, share in zip(laws, shares, strict=True):
                at_node[j] = ResidualLaw.fit(residuals, masses * share, self.n_nodes)
        return _Copula(laws, prior, posterior)
