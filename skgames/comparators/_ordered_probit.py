r"""The likelihood of an ordered probit, of which a probit is the case of two outcomes.

At least :math:`n` firms enter if the index :math:`\Pi_n` plus a standard normal shock
is positive. With :math:`a = \Pi_n` and :math:`b = \Pi_{n+1}`, exactly :math:`n` do with
probability :math:`P = \Phi(a) - \Phi(b)`, where :math:`\Pi_0 = \infty`, and
:math:`\Pi_n = -\infty` beyond the largest count.

statsmodels differentiates its ordered model numerically, which fails where the
likelihood is flat, and floors its probit's probabilities at 2e-16, which hides an
outlier. Here the derivatives are exact, and the tails are taken in logarithms.

Source: Bresnahan and Reiss (1991), *Journal of Political Economy* 99, 977-1009.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special, stats


class Index(Protocol):
    """The index of each market's entrant number ``entrant``, counted from one."""

    def values(self, params: np.ndarray, entrant: np.ndarray) -> np.ndarray:
        """Return the index, (n_markets,)."""

    def jacobian(self, params: np.ndarray, entrant: np.ndarray) -> np.ndarray:
        """Return its gradients, (n_markets, n_params)."""

    def curvature(self, entrant: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
        """Return the weighted sum of its Hessians, which must be constant."""


@dataclass(frozen=True)
class LinearIndex:
    """``design @ slopes``, plus an effect for each rival that entered before."""

    design: np.ndarray
    max_entrants: int

    def values(self, params: np.ndarray, entrant: np.ndarray) -> np.ndarray:
        """Return the index, (n_markets,)."""
        return self.jacobian(params, entrant) @ params

    def jacobian(self, params: np.ndarray, entrant: np.ndarray) -> np.ndarray:
        """Return its gradients, (n_markets, n_params)."""
        return with_rivals(self.design, entrant, self.max_entrants)

    def curvature(self, entrant: np.ndarray, weights: np.ndarray) -> float:
        """Return zero: the index is linear."""
        return 0.0


def with_rivals(
    design: np.ndarray, entrant: np.ndarray, max_entrants: int
) -> np.ndarray:
    """Append indicators that an entrant has a first rival, a second, and so on."""
    has_rival = entrant[:, None] > np.arange(1, max_entrants)
    return np.hstack([design, has_rival])


def fit_without_slopes(counts: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the intercept and the rivals' effects that match the counts' shares."""
    share_above = 1 - np.bincount(counts).cumsum()[:-1] / len(counts)
    indexes = special.ndtri(share_above)
    return float(indexes[0]), np.diff(indexes)


class _Side(NamedTuple):
    """One end of each market's interval: ``a`` or ``b``, and what it adds to log P."""

    entrant: np.ndarray
    value: np.ndarray
    jacobian: np.ndarray
    slope: np.ndarray  # of log P in the index; zero where the end is infinite


@dataclass(frozen=True)
class OrderedProbit:
    """The likelihood of ``counts``, with the method names of statsmodels' models."""

    counts: np.ndarray
    index: Index

    def loglike(self, params: np.ndarray) -> float:
        """Return the log-likelihood, or NaN if some market's indexes are reversed."""
        return float(self._log_probabilities(params).sum())

    def score_obs(self, params: np.ndarray) -> np.ndarray:
        """Return each market's score: ``(phi(a) da - phi(b) db) / P``."""
        return _scores(*self._sides(params))

    def hessian(self, params: np.ndarray) -> np.ndarray:
        """Return the Hessian of the log-likelihood: the sum of ``P'' / P - s s'``."""
        sides = self._sides(params)
        scores = _scores(*sides)
        hessian = -scores.T @ scores
        for side in sides:
            # The second derivative of Phi(a) is phi(a) (d2a - a da da').
            weights = side.slope * side.value
            hessian -= (side.jacobian.T * weights) @ side.jacobian
            hessian += self.index.curvature(side.entrant, side.slope)
        return hessian

    def margins(self, params: np.ndarray) -> np.ndarray:
        """Return the gradients of the finite ``a`` and ``-b``, which P rises with."""
        last, further = self._sides(params)
        has_last = self.counts > 0
        has_further = self.counts < self.counts.max()
        return np.vstack([last.jacobian[has_last], -further.jacobian[has_further]])

    def _ends(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``a`` and ``b``: the indexes of the last entrant and a further one."""
        last = self.index.values(params, self.counts)
        further = self.index.values(params, self.counts + 1)
        last[self.counts == 0] = np.inf
        further[self.counts == self.counts.max()] = -np.inf
        return last, further

    def _log_probabilities(self, params: np.ndarray) -> np.ndarray:
        last, further = self._ends(params)

        # P is also Phi(-b) - Phi(-a), which keeps its digits in the upper tail.
        in_upper_tail = further > 0
        larger = special.log_ndtr(np.where(in_upper_tail, -further, last))
        smaller = special.log_ndtr(np.where(in_upper_tail, -last, further))
        with np.errstate(divide="ignore", invalid="ignore"):
            return larger + np.log(-np.expm1(smaller - larger))

    def _sides(self, params: np.ndarray) -> tuple[_Side, _Side]:
        log_probabilities = self._log_probabilities(params)

        def side(entrant: np.ndarray, index: np.ndarray, sign: int) -> _Side:
            return _Side(
                entrant=entrant,
                value=np.where(np.isfinite(index), index, 0.0),
                jacobian=self.index.jacobian(params, entrant),
                slope=sign * np.exp(stats.norm.logpdf(index) - log_probabilities),
            )

        last, further = self._ends(params)
        return side(self.counts, last, sign=1), side(self.counts + 1, further, sign=-1)


def _scores(last: _Side, further: _Side) -> np.ndarray:
    gain = last.slope[:, None] * last.jacobian
    return gain + further.slope[:, None] * further.jacobian
