"""The estimating equations of offers with a common shock.

Weights cannot undo selection here, since the chance of winning depends on an offer's
own part, which is not seen. The model instead predicts the moments of the outcomes that
are accepted, as Heckman's correction does their mean. Let ``r`` be an outcome less its
predicted mean, and ``r_d`` the power ``r**d`` less its own prediction::

    choices:    sum (chosen_j - Prob_j) * (mean offer, index terms) = 0   over all rows
    location:   sum r * x = 0                                   over j's choosers
    scale:      sum r_2 / spread**2 * s = penalty * c_j         likewise
    shape:      sum r_d / spread**d = 0, for d = 3 and 4        likewise

Either of two further pairs gives the variance and the third moment of the shock::

    exclusion:  sum r * z = 0,            sum r_2 / spread**2 * z = 0
    market:     sum (r r' - variance) = 0,  sum (r_2 r' - third) = 0

The first holds because only the own part is selected, and more so the less likely the
choice: ``z`` is the choice probability, net of ``x``. The second sums over two rows of
one market that chose differently, so a shock to one alternative does not count. The
instruments come from a fit with independent offers, and stay fixed. Sampling weights
multiply every term.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .moments import Moments
from .regression_offers import Batch
from .shock_kernel import N_MOMENTS, NODES
from .shock_offers import CORRELATION, Inputs, ShockOffers

#: Where the two pairs of equations lie, after those of the ``Structure``.
EXCLUSION = (-4, -3)
MARKET = (-2, -1)

_STEP = 1e-6  # of a difference of the linearised model, in each parameter's unit


class Residuals(NamedTuple):
    """What the rows did, less what ``params`` predict.

    ``choices`` (j, n) is ``chosen_j - Prob_j``. ``powers`` (4, n) holds ``r`` to
    ``r_4`` and ``spread`` (n,) the deviation of the offer taken, or zero and one where
    there is none. ``shock`` (2,) is the shock's variance and third moment.
    """

    params: np.ndarray
    choices: np.ndarray
    powers: np.ndarray
    spread: np.ndarray
    shock: np.ndarray


class Terms(NamedTuple):
    """The ``values`` (k, rows) that some ``rows`` add to some ``equations``."""

    equations: slice | list[int]
    rows: slice
    values: np.ndarray


@dataclass(frozen=True)
class ShockMoments:
    """The equations on the sample of ``moments``.

    ``first_stage`` holds the mean offers and ``excluded`` (n,) the instrument ``z``.
    ``market`` (n,) numbers the markets, if their equations are wanted. ``noise``
    corrects the first equation, as it does with independent offers.
    """

    moments: Moments
    first_stage: Batch
    excluded: np.ndarray
    market: np.ndarray | None
    noise: float

    @property
    def n_equations(self) -> int:
        """The number of equations, of which a fit uses one for each free parameter."""
        return self.moments.structure.size + len(EXCLUSION) + len(MARKET)

    def offers(self, params: np.ndarray) -> ShockOffers:
        """Return the model of the sample's rows."""
        return ShockOffers(self.moments.structure, params, self.moments.sample.design)

    def predict(self, params: np.ndarray) -> np.ndarray:
        """Return every row's prediction, as ``Run`` defines it."""
        offers = self.offers(params)
        choosers = enumerate(self.moments.sample.choosers)
        return np.hstack(
            [r.predict(j) for j, rows in choosers for r in offers.runs(rows)]
        )

    def residuals(
        self, offers: ShockOffers, batch: Batch, prediction: np.ndarray
    ) -> Residuals:
        """Compare the rows with the ``prediction`` of ``offers`` and its ``batch``."""
        sample = self.moments.sample
        choices = -prediction[:-N_MOMENTS]
        powers = -prediction[-N_MOMENTS:]
        spread = np.ones(len(sample.choice))
        for j, rows in enumerate(sample.choosers):
            choices[j, rows] += 1.0
            if j in self.moments.structure.inside:
                spread[rows] = batch.spreads[j, rows]
                powers[0, rows] += sample.outcome[rows] - batch.means[j, rows]
        power = powers[0]
        for d in range(1, N_MOMENTS):
            power = power * powers[0]
            powers[d] += power
        shock = offers.params[CORRELATION:] * offers.unit ** np.array([2, 3])
        return Residuals(offers.params, choices, powers, spread, shock)

    def terms(self, residuals: Residuals) -> Iterator[Terms]:
        """Yield the rows' terms in the equations."""
        structure = self.moments.structure
        sample = self.moments.sample
        everyone = slice(None)
        choices = self.first_stage.against_instruments(
            residuals.choices * sample.weights
        )
        yield Terms(slice(structure.n_theta), everyone, choices)

        # The first power stays in the outcomes' units, as in least squares.
        weighted = residuals.powers * sample.weights
        scale = residuals.spread
        for d in range(1, N_MOMENTS):
            scale = scale * residuals.spread
            weighted[d] /= scale
        for j in structure.inside:
            rows = sample.choosers[j]
            design = sample.design.take(rows)
            location, log_scale, shape = structure.parts(j)
            yield Terms(location, rows, weighted[0, rows] * design.location)
            yield Terms(log_scale, rows, weighted[1, rows] * design.scale)
            yield Terms(shape, rows, weighted[2:, rows])

        yield Terms(list(EXCLUSION), everyone, weighted[:2] * self.excluded)
        if self.market is not None:
            partners = self._over_partners(self._has_offer * residuals.powers[0])
            products = residuals.powers[:2] * (self._has_offer * partners).sum(axis=0)
            expected = residuals.shock[:, None] * self._n_partners
            yield Terms(list(MARKET), everyone, (products - expected) * sample.weights)

    def equations(self, residuals: Residuals) -> np.ndarray:
        """Sum the terms, with the penalties."""
        params = residuals.params
        sums = np.zeros(self.n_equations)
        sums[: EXCLUSION[0]] = -self.moments.penalty * params[:CORRELATION]
        sums[0] += self.noise * params[0]
        for equations, _, values in self.terms(residuals):
            sums[equations] += values.sum(axis=1)
        return sums

    def evaluate(self, params: np.ndarray) -> np.ndarray:
        """Return the equations at ``params``."""
        offers = self.offers(params)
        residuals = self.residuals(offers, offers.batch(), self.predict(params))
        return self.equations(residuals) - self.pair_excess(params)

    def pair_excess(self, params: np.ndarray) -> np.ndarray:
        """Return what each equation is expected to be, where that is not zero.

        Against an outside option the market's shock is itself selected, so two accepted
        outcomes share less of it. Given the shock, rows are independent: the expected
        product is that of their expected terms, averaged over the shock. The Jacobian
        leaves this small correction out.
        """
        excess = np.zeros(self.n_equations)
        structure = self.moments.structure
        sample = self.moments.sample
        if self.market is None or len(structure.inside) == len(sample.choosers):
            return excess

        # By node of the shock, the expectations of 1, r and r_2 times 1[j chosen].
        offers = self.offers(params)
        expected = np.zeros((3, len(NODES), *self._has_offer.shape))
        for run in offers.runs(slice(0, len(sample.choice))):
            integrals = run.integrals()
            for j in structure.inside:
                mean, variance = integrals.accepted_moments(j)[:2]
                r = integrals.residual_nodes(j) - mean
                wins = integrals.given_shock(j)
                for order, values in enumerate([1.0, r, r * r - variance]):
                    expected[order, :, j, run.rows] = (wins * values).sum(axis=0)

        shock = run.inputs.shared[1:]
        for node, mass in enumerate(integrals.shock_masses):
            chance = expected[0, node]
            n_pairs = (chance * self._over_partners(chance)).sum(axis=0)
            partners = self._over_partners(expected[1, node])
            products = (expected[1:, node] * partners).sum(axis=1)
            by_row = products - shock[:, None] * n_pairs
            excess[list(MARKET)] += mass * (by_row @ sample.weights)
        return excess

    @cached_property
    def _has_offer(self) -> np.ndarray:
        """Mark each row's choice (j, n), unless that is the outside option."""
        sample = self.moments.sample
        marks = np.zeros((len(sample.choosers), len(sample.choice)))
        for j in self.moments.structure.inside:
            marks[j, sample.choosers[j]] = 1.0
        return marks

    @cached_property
    def _n_partners(self) -> np.ndarray:
        return (self._has_offer * self._over_partners(self._has_offer)).sum(axis=0)

    def _over_partners(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values`` (j, n) over the market's other rows and other alternatives.

        The sums are divided by the market's size, so that every row counts alike.
        """
        assert self.market is not None
        weights = self.moments.sample.weights
        weighted = values * weights
        totals = np.array([np.bincount(self.market, x) for x in weighted])
        other_rows = totals[:, self.market] - weighted
        sizes = np.bincount(self.market, weights)[self.market]
        return (other_rows.sum(axis=0) - other_rows) / sizes


class Linearized:
    """The model at ``params``, with each row's prediction linear in its inputs.

    Those slopes cost some integrals for each alternative, however many the covariates.
    Any statistic of the residuals can then be differentiated without further integrals.
    """

    def __init__(self, system: ShockMoments, params: np.ndarray) -> None:
        self.system = system
        self.params = params
        offers = system.offers(params)
        batch = offers.batch()
        self._inputs = offers.inputs(batch)

        n_alternatives, n_rows = batch.index.shape
        shape = (n_alternatives + N_MOMENTS, n_rows)
        self.prediction = np.empty(shape)
        self._slopes = Inputs(
            by_row=np.empty((N_MOMENTS, n_alternatives, *shape)),
            shared=np.empty((len(self._inputs.shared), *shape)),
        )
        for j, rows in enumerate(system.moments.sample.choosers):
            for run in offers.runs(rows):
                prediction = run.predict(j)
                slopes = run.slopes(j, prediction)
                self.prediction[:, run.rows] = prediction
                self._slopes.by_row[..., run.rows] = slopes.by_row
                self._slopes.shared[..., run.rows] = slopes.shared
        self.residuals = system.residuals(offers, batch, self.prediction)

    @cached_property
    def units(self) -> np.ndarray:
        """A change in each parameter that would alter the model by about one."""
        structure = self.system.moments.structure
        columns = self.system.moments.sample.design.columns
        spread = self.system.offers(self.params).unit
        units = np.ones(len(self.params))
        units[0] = 1 / spread
        sizes = structure.loadings.max(axis=1) @ np.sqrt((columns**2).mean(axis=1))
        units[1 : structure.n_theta] = 1 / np.where(sizes > 0, sizes, 1.0)
        for j in structure.inside:
            units[structure.parts(j)[0]] = spread
        return units

    @cached_property
    def equations_jacobian(self) -> np.ndarray:
        """The derivatives of the equations by the parameters in the model."""
        in_model = np.append(self.system.moments.structure.in_model, [True, True])
        return self.jacobian(self.system.equations, in_model)

    def jacobian(
        self, statistic: Callable[[Residuals], np.ndarray], columns: np.ndarray
    ) -> np.ndarray:
        """Differentiate a statistic (k,) by the parameters marked; zero by others."""
        base = statistic(self.residuals)
        jacobian = np.zeros((len(base), len(self.params)))
        for column in np.flatnonzero(columns):
            step = _STEP * self.units[column]
            moved = self.params.copy()
            moved[column] += step
            jacobian[:, column] = (statistic(self._residuals_at(moved)) - base) / step
        return jacobian

    def _residuals_at(self, params: np.ndarray) -> Residuals:
        offers = self.system.offers(params)
        batch = offers.batch()
        by_row, shared = offers.inputs(batch)

        # Most parameters move only a few of the inputs.
        prediction = self.prediction.copy()
        by_row -= self._inputs.by_row
        for order, j in np.argwhere(by_row.any(axis=2)):
            prediction += self._slopes.by_row[order, j] * by_row[order, j]
        shared -= self._inputs.shared
        for k in np.flatnonzero(shared):
            prediction += self._slopes.shared[k] * shared[k]
        return self.system.residuals(offers, batch, prediction)
