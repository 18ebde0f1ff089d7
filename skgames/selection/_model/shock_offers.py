"""Offers by regression with a common shock: from the parameters to predictions.

Each offer keeps the law of ``regression_offers``, ``p_j = x'b_j + exp(s'c_j) * e_j``,
but the residuals are no longer independent. They share a shock ``f``, whose cumulants
are subtracted from theirs to leave those of the own parts.

The parameters are those of the ``Structure``, whose two higher moments are here the
skewness and the excess kurtosis of ``e_j``. Two follow: the variance and the third
moment of ``f``, in units of the offers' typical deviation. The first is thus a typical
correlation. The fourth cumulant of ``f`` is taken to be zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .choice_rules import UNAVAILABLE
from .regression_offers import Batch, Design, Structure
from .shock_kernel import N_MOMENTS, NODES, ShockIntegrals, ShockKernel

#: Where the shock's two parameters lie.
CORRELATION = -2
SKEWNESS = -1

# The nodes are spread as their law is, but over at least this share of the residual's
# variance, so that they stay apart where a variance passes through zero.
_LEAST_WIDTH = 0.15
# Of a forward difference, in utility or in standard cumulants. It balances curvature
# against single precision, and leaves the slopes good to about 0.2%.
_STEP = 0.004


class Inputs(NamedTuple):
    """All that the rows' predictions depend on.

    ``by_row`` (4, j, n) holds the utility at the mean offer, and then the second to
    fourth cumulants of the own part. ``shared`` holds the outcome coefficient, and the
    variance and third moment of the shock.
    """

    by_row: np.ndarray
    shared: np.ndarray


@dataclass(frozen=True)
class ShockOffers:
    """The model at ``params``, for the rows of ``design``."""

    structure: Structure
    params: np.ndarray
    design: Design

    @property
    def unit(self) -> float:
        """The root of the mean product of two offers' typical deviations."""
        structure = self.structure
        logs = [self.params[structure.parts(j)[1].start] for j in structure.inside]
        return float(
            np.sqrt(np.mean([np.exp(a + b) for a, b in combinations(logs, 2)]))
        )

    @property
    def variance(self) -> float:
        """The variance of the shock, which is the covariance of any two offers."""
        return float(self.params[CORRELATION] * self.unit**2)

    def batch(self) -> Batch:
        """Return the means, spreads and index of the rows."""
        return Batch(self.structure, self.params[:CORRELATION], self.design)

    def inputs(self, batch: Batch) -> Inputs:
        """Return the levels and the cumulants of the rows' ``batch``."""
        structure = self.structure
        variance = self.variance
        third = self.params[SKEWNESS] * self.unit**3
        by_row = np.zeros((N_MOMENTS, *batch.index.shape))

        # Only differences in utility matter. Without their common level, errors in
        # the slopes do not grow with the origin of the outcomes.
        available = structure.available(self.design)
        levels = np.where(available, batch.coef * batch.means + batch.index, 0.0)
        levels -= levels.sum(axis=0) / available.sum(axis=0)
        by_row[0] = np.where(available, levels, UNAVAILABLE)

        # The cumulants of independent parts add up.
        for j in structure.inside:
            skewness, kurtosis = self.params[structure.parts(j)[2]]
            squares = batch.spreads[j] ** 2
            by_row[1, j] = squares - variance
            by_row[2, j] = skewness * squares * batch.spreads[j] - third
            by_row[3, j] = kurtosis * squares * squares
        return Inputs(by_row, np.array([batch.coef, variance, third]))

    def runs(self, rows: slice, *, precise: bool = False) -> Iterator["Run"]:
        """Split some rows into batches for the kernel."""
        for part in self.structure.batches(rows, len(NODES)):
            offers = ShockOffers(self.structure, self.params, self.design.take(part))
            yield Run(offers, part, precise)

    def probabilities(self) -> np.ndarray:
        """Return the choice probabilities (j, n), to the kernel's full precision."""
        runs = self.runs(slice(0, len(self.design)), precise=True)
        return np.hstack([run.integrals().probabilities() for run in runs])


class Run:
    """A batch of ``rows``, with the kernel on their nodes.

    A *prediction* has shape (j + 4, n): the choice probabilities, then the mean and the
    central moments of the residual where the alternative ``chosen`` wins.
    """

    def __init__(self, offers: ShockOffers, rows: slice, precise: bool) -> None:
        structure = offers.structure
        batch = offers.batch()
        self.rows = rows
        self.link = structure.link
        self.precise = precise
        self.unit = offers.unit
        outside = set(range(len(batch.index))) - set(structure.inside)
        self.outside = min(outside, default=None)
        self.least_variances = _LEAST_WIDTH * batch.spreads**2
        self.inputs = offers.inputs(batch)
        self.kernel = self._kernel(self.inputs)

    def integrals(self) -> ShockIntegrals:
        """Return the integrals at the rows' inputs."""
        return _integrals(self.kernel, self.inputs)

    def predict(self, chosen: int) -> np.ndarray:
        """Return the prediction for rows that chose ``chosen``."""
        return _prediction(self.integrals(), chosen)

    def slopes(self, chosen: int, prediction: np.ndarray) -> Inputs:
        """Differentiate that ``prediction`` by each input, by forward differences.

        Each entry of the inputs gains the axes of the prediction. The third and fourth
        cumulants leave the nodes in place, and so need no new kernel.
        """
        by_row, shared = self.inputs

        def change(moved: Inputs, moves_nodes: bool) -> np.ndarray:
            kernel = self._kernel(moved) if moves_nodes else self.kernel
            return _prediction(_integrals(kernel, moved), chosen) - prediction

        row_slopes = np.zeros((*by_row.shape[:2], *prediction.shape))
        for order, j in np.ndindex(by_row.shape[:2]):
            if order == 0 or j != self.outside:
                step = _STEP * self.kernel.widths[j] ** (order + 1) if order else _STEP
                moved = by_row.copy()
                moved[order, j] += step
                row_slopes[order, j] = change(Inputs(moved, shared), order < 2) / step

        shared_slopes = np.zeros((len(shared), *prediction.shape))
        width = self.kernel.shock_width
        steps = _STEP * np.array([1 / self.unit, width**2, width**3])
        for k, shift in enumerate(np.diag(steps)):
            shared_slopes[k] = change(Inputs(by_row, shared + shift), k < 2) / steps[k]
        return Inputs(row_slopes, shared_slopes)

    def _kernel(self, inputs: Inputs) -> ShockKernel:
        coef, shock_variance, _ = inputs.shared
        return ShockKernel(
            self.link,
            coef=coef,
            levels=inputs.by_row[0],
            widths=np.sqrt(np.hypot(inputs.by_row[1], self.least_variances)),
            shock_width=np.sqrt(np.hypot(shock_variance, _LEAST_WIDTH * self.unit**2)),
            outside=self.outside,
            precise=self.precise,
        )


def _integrals(kernel: ShockKernel, inputs: Inputs) -> ShockIntegrals:
    shock = np.append(inputs.shared[1:], 0.0)
    return ShockIntegrals(kernel, inputs.by_row[1:], shock)


def _prediction(integrals: ShockIntegrals, chosen: int) -> np.ndarray:
    probabilities = integrals.probabilities()
    moments = np.zeros((N_MOMENTS, probabilities.shape[1]))
    if chosen != integrals.kernel.outside:
        moments = integrals.accepted_moments(chosen)
    return np.vstack([probabilities, moments])
