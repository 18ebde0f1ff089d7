"""A point in the search for offers by regression, and what its derivatives tell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from scipy import linalg

from ..._numerics import rank
from ..._numerics.multistart import SearchRecord
from ..._numerics.tolerances import COLLINEAR, TINY
from ...inference._wald import cluster_covariance
from .._model.moments import Derivatives, Evaluation, Moments

#: Which equation sets the outcome coefficient, or else the value to hold it at.
Source = Literal["offers", "exclusion"] | float

_ABSORBED = 1e-9  # a smaller share of the mean offers' information is rounding error
_LOADS = 1e-3  # a coefficient with this share of a flat direction moves along it
_FLAT = 1e-2  # a standard error over 1 / _FLAT units of utility is no estimate


@dataclass(frozen=True)
class RegressionPoint(SearchRecord):
    """A point of a search. ``free`` marks the parameters that it may move."""

    moments: Moments
    at: Evaluation
    source: Source
    free: np.ndarray

    @property
    def theta(self) -> np.ndarray:
        """The outcome coefficient and those of the index."""
        return self.at.params[: self.moments.structure.n_theta]

    @property
    def log_likelihood(self) -> float:
        """The weighted log-likelihood of the choices."""
        sample = self.moments.sample
        chosen = np.take_along_axis(self.at.probabilities, sample.choice[None], axis=0)
        return float(sample.weights @ np.log(chosen[0]))

    @property
    def masses(self) -> np.ndarray:
        """Each row's sampling weight times its weight ``w``."""
        return self.moments.sample.weights * self.at.weights

    @cached_property
    def spread(self) -> float:
        """The typical standard deviation of an offer."""
        structure = self.moments.structure
        levels = [self.at.params[structure.parts(j)[1].start] for j in structure.inside]
        return float(np.exp(max(levels)))

    def errors(self, j: int) -> np.ndarray:
        """Return the outcomes of the rows that chose ``j``, less their mean offers."""
        sample = self.moments.sample
        location = self.moments.structure.parts(j)[0]
        rows = sample.choosers[j]
        means = self.at.params[location] @ sample.design.location[:, rows]
        return sample.outcome[rows] - means

    def undetermined(self) -> np.ndarray:
        """Mark the index's coefficients that are collinear or predict perfectly."""
        raise NotImplementedError


@dataclass(frozen=True)
class RegressionSolution(RegressionPoint):
    """A point of the search with independent offers, linearised.

    ``noise`` is the correction of the first equation, per unit of the coefficient.
    """

    slopes: Derivatives
    noise: float = 0.0

    @cached_property
    def information(self) -> np.ndarray:
        """Fisher's information on ``theta``, if the mean offers were the offers."""
        structure = self.moments.structure
        slopes = self.slopes.by_mean_utility
        matrix = slopes[:, : structure.n_theta].copy()

        # The coefficient then moves each utility by x'b_j, and by nothing else.
        locations = [structure.parts(j)[0] for j in structure.inside]
        matrix[:, 0] = sum(slopes[:, part] @ self.at.params[part] for part in locations)
        return (matrix + matrix.T) / 2

    @cached_property
    def metric(self) -> np.ndarray:
        """A matrix that turns a step into standard errors, roughly."""
        structure = self.moments.structure
        jacobian = self.slopes.jacobian

        # The coefficient gets some length even where no shifter moves the offers.
        on_theta = self.information.copy()
        on_theta[0, 0] += len(self.at.weights) * (self.spread / 10) ** 2

        # Each regression has the information that it would have on its own.
        blocks = [on_theta]
        for j in structure.inside:
            location, scale, moments = structure.parts(j)
            variance = np.exp(2 * self.at.params[scale.start])
            blocks.append(jacobian[location, location] / variance)
            blocks.append(jacobian[scale, scale])
            blocks.append(jacobian[moments, moments])

        # The coefficients that stay at zero are cut off from the others.
        roots = []
        ends = np.cumsum([len(block) for block in blocks])
        for block, used in zip(
            blocks, np.split(structure.in_model, ends), strict=False
        ):
            if block.size:
                roots.append(
                    _root(np.where(np.outer(used, used), block, np.diag(~used)))
                )
        return linalg.block_diag(*roots)

    def inverse(self, free: np.ndarray) -> np.ndarray:
        """Return the response of the parameters ``free`` to each stacked equation.

        It is minus the inverse Jacobian, with zeros for whatever is not in use.
        """
        size = len(free)
        jacobian = self.slopes.jacobian.copy()
        jacobian[0, 0] += self.noise

        # Each parameter has its own equation, but the exclusion may set the first.
        columns = np.flatnonzero(free)
        rows = np.where((columns == 0) & (self.source == "exclusion"), size, columns)

        # Scale the columns and the rows, invert, and undo the scaling.
        block = jacobian[np.ix_(rows, columns)] / self._units[free]
        heights = rank.column_norms(block.T)
        solved = np.linalg.inv(block / heights[:, None])
        inverse = np.zeros((size, size + 1))
        inverse[np.ix_(columns, rows)] = -solved / heights / self._units[free, None]
        return inverse

    def step(self, at: Evaluation) -> np.ndarray:
        """Return Newton's step from ``at``, with the Jacobian of this point."""
        equations = at.equations.copy()
        equations[0] += self.noise * at.params[0]

        # A held coefficient goes straight to its value, and the others respond.
        step = np.zeros(len(self.free))
        if not isinstance(self.source, str):
            step[0] = self.source - at.params[0]
        return step + self._newton @ (equations + self.slopes.jacobian[:, 0] * step[0])

    def undetermined(self) -> np.ndarray:
        """Mark the index's coefficients that are collinear or predict perfectly."""
        loadings = self.moments.structure.loadings
        columns = self.moments.sample.design.columns

        # The cross product of the terms, less their means over the alternatives.
        contrasts = loadings - loadings.mean(axis=1, keepdims=True)
        products = contrasts @ (columns @ columns.T)
        gram = np.tensordot(products, contrasts, ([1, 2], [1, 2]))
        units = np.sqrt(np.diag(gram) + TINY)
        sizes, axes = np.linalg.eigh(gram / np.outer(units, units))
        collinear = sizes < COLLINEAR**2

        # Among the other directions, scaled to move utilities by one, those with no
        # information predict perfectly.
        basis = axes[:, ~collinear] * np.sqrt(columns.shape[1] / sizes[~collinear])
        scaled = self.information[1:, 1:] / np.outer(units, units)
        values, vectors = np.linalg.eigh(basis.T @ scaled @ basis)
        separating = basis @ vectors[:, values < _FLAT**2]

        flat = np.hstack([axes[:, collinear], separating])
        loads = np.abs(flat / rank.column_norms(flat)).max(axis=1, initial=0.0)
        return np.append(False, (loads > _LOADS) | ~self.free[1 : 1 + len(loads)])

    def signal_and_noise(self) -> tuple[float, float]:
        """Return the information on the coefficient from the fitted mean offers.

        Both figures are net of the index. The second is the part to be expected of the
        regressions' sampling error alone.
        """
        structure = self.moments.structure
        information = self.information

        # The signal is the coefficient's information, less what the index absorbs.
        terms = np.flatnonzero(self.free[1 : structure.n_theta]) + 1
        whitener = np.linalg.inv(_root(information[np.ix_(terms, terms)])).T
        signal = information[0, 0] - np.sum((whitener @ information[terms, 0]) ** 2)
        if signal <= _ABSORBED * information[0, 0]:
            return 0.0, 0.0

        # It is a quadratic form b'Qb, to which an error in b adds trace(Q Var b).
        noise = 0.0
        for j in structure.inside:
            covariance = self._location_covariance(j)
            if covariance is None:
                return float(signal), float(signal)
            location = structure.parts(j)[0]
            absorbed = whitener @ self.slopes.by_mean_utility[terms, location]
            form = self.slopes.curvature[j] - absorbed.T @ absorbed
            own = structure.own_location[j]
            noise += np.sum(covariance * form[np.ix_(own, own)])
        return float(signal), float(max(noise, _ABSORBED**2 * signal))

    def moved(self, params: np.ndarray, weights: np.ndarray) -> Self:
        """Linearise at another point."""
        at, slopes = self.moments.linearize(params, weights)
        return replace(self, at=at, slopes=slopes, n_iter=self.n_iter + 1)

    def _location_covariance(self, j: int) -> np.ndarray | None:
        """Return the sandwich covariance of ``b_j``; None if no residual is left."""
        structure = self.moments.structure
        sample = self.moments.sample
        rows = sample.choosers[j]
        x = self.moments.regressors(j)
        masses = self.masses[rows]
        errors = self.errors(j)

        cluster = None
        if sample.cluster is not None and np.ptp(sample.cluster[rows]):
            cluster = sample.cluster[rows]
        if len(errors) > len(x):
            meat = cluster_covariance((x * (masses * errors)).T, cluster)
            meat *= len(errors) / (len(errors) - len(x))
        elif np.bincount(sample.choice)[structure.inside].max() > len(x):
            # A perfect fit leaves no residual, so take another alternative's.
            meat = self.spread**2 * (x * masses**2) @ x.T
        else:
            return None
        ridge = self.moments.penalty[structure.parts(j)[0]][structure.own_location[j]]
        bread = (x * masses) @ x.T + np.diag(ridge)
        return np.linalg.solve(bread, np.linalg.solve(bread, meat).T)

    @cached_property
    def _units(self) -> np.ndarray:
        return rank.column_norms(self.metric)

    @cached_property
    def _newton(self) -> np.ndarray:
        return self.inverse(self.free & self.moments.structure.searched)


def _root(matrix: np.ndarray) -> np.ndarray:
    """Return an invertible ``R`` with ``R.T @ R`` near a matrix's absolute value."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))
    return np.sqrt(np.maximum(np.abs(values), 1e-12))[:, None] * vectors.T * scale
