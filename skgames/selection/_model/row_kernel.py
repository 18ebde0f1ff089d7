"""Equation 1 of Wu and Xin when every row has offers of its own.

It is the integral of ``choice_rules`` over the winning utility ``u``::

    Prob_j = integral of  h_j(u) * prod_{k != j} H_k(u)  du,

with ``H_k`` the cdf of alternative ``k``'s utility, shock included, and ``h_k`` its
density. Here each row has its own grid, of some 15 points. While fitting, the rule has
five digits and runs in single precision; predictions take nine, in double precision.

Rows are the last axis of every array. The others are ``j`` and ``k`` for
alternatives, ``m`` for the atoms of an offer and ``u`` for the grid.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .choice_rules import gumbel_grid

_FLOOR = 1e-30  # under a probability, within single precision
# How far below and above the level that is surely on offer a utility may lie. Further
# down an atom never wins, and further up it always does.
_LOGIT_RANGE = (40.0, 20.0)
_PROBIT_RANGE = (9.0, 12.0)
# Abramowitz and Stegun 26.2.17: the normal tail over its density, to 7.5e-8.
_MILLS_SCALE = 0.2316419
_MILLS = (1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.319381530)


class RowKernel:
    """The choice probabilities of a batch of rows.

    ``utility[k]`` (m, rows) holds the atoms of alternative ``k``, and ``masses[k]``
    (m,) their probabilities. ``own`` (rows,) is the utility of an offer by ``chosen``.
    ``probabilities`` (j, rows) averages over all offers, and ``conditional`` (rows,)
    is the chance that ``chosen`` wins with its offer ``own``.
    """

    def __init__(
        self,
        link: str,
        utility: Sequence[np.ndarray],
        masses: Sequence[np.ndarray],
        chosen: int,
        own: np.ndarray,
        *,
        precise: bool = False,
    ) -> None:
        # Each atom's cdf and density on the grid. The offer ``own`` comes last.
        on_grid = gumbel_on_grid if link == "logit" else normal_on_grid
        cdf, density, weights = on_grid([*utility, own[None]], chosen, precise)
        self._cdf = cdf[:-1]
        self._density = density[:-1]
        self._chosen = chosen

        # H_k, and their product over the rivals of the alternative chosen.
        self._mixtures = np.stack(list(map(mix, masses, self._cdf)))
        np.maximum(self._mixtures, _FLOOR, out=self._mixtures)
        rivals = weights[:, None] * np.delete(self._mixtures, chosen, 0).prod(axis=0)

        # The chance of winning with the offer ``own``.
        self._own_integrand = rivals * density[-1][0]
        self.conditional = self._own_integrand.sum(axis=0).astype(float) + _FLOOR

        # The integrand of Prob_j is h_j / H_j times the product of every H_k.
        self._integrand = np.stack(list(map(mix, masses, self._density)))
        self._integrand /= self._mixtures
        self._integrand *= rivals * self._mixtures[chosen]
        totals = np.maximum(self._integrand.sum(axis=1), _FLOOR, dtype=float)
        self.probabilities = totals / totals.sum(axis=0)

    def derivatives(
        self, moves: Sequence[np.ndarray], transfers: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Differentiate by changes in each alternative's atoms.

        A row of ``moves[k]`` holds shifts of the atoms' utilities, times their masses,
        and a row of ``transfers[k]`` changes in the masses. With ``d`` rows in all,
        the derivatives of ``probabilities`` have shape (j, k, d, rows), and those of
        ``log(conditional)`` (k, d, rows), which are zero for ``chosen``.
        """
        # d log H_k: a shift lowers H_k by the density, and a transfer adds to the cdf.
        changes = []
        for k, (move, transfer) in enumerate(zip(moves, transfers, strict=True)):
            by_moves = mix(-move, self._density[k])
            by_transfers = mix(transfer, self._cdf[k])
            changes.append(np.concatenate([by_moves, by_transfers]))
        ratios = np.stack(changes)
        ratios /= self._mixtures[:, None]

        # For a rival k, d Prob_j is the integral of j's integrand times d log H_k.
        slopes = np.einsum("jun,kdun->jkdn", self._integrand, ratios).astype(float)
        own = np.arange(len(slopes))
        slopes[own, own] = 0.0
        slopes[own, own] = -slopes.sum(axis=0)  # the probabilities add up to one

        # Likewise for the offer ``own``, which the law of ``chosen`` does not affect.
        at_own = np.einsum("un,kdun->kdn", self._own_integrand, ratios)
        at_own[self._chosen] = 0.0
        return slopes, at_own / self.conditional


Shocks = tuple[list[np.ndarray], list[np.ndarray], np.ndarray]


def mix(masses: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Weight the atoms of ``values`` (m, u, rows) by ``masses`` (..., m)."""
    mixed = masses.astype(values.dtype) @ values.reshape(len(values), -1)
    return mixed.reshape(*masses.shape[:-1], *values.shape[1:])


def _below_best(
    utility: list[np.ndarray], limits: tuple[float, float]
) -> list[np.ndarray]:
    """Return how far each atom lies below its row's best, once outliers are limited.

    The limits are not measured from the best atom, which may be a far outlier of little
    mass, beside which all the others would look alike.
    """
    depth, height = limits
    sure = np.max([v.min(axis=0) for v in utility[:-1]], axis=0)
    best = np.minimum(np.max([v.max(axis=0) for v in utility], axis=0), sure + height)
    deepest = best - sure + depth
    return [np.clip(best - v, 0.0, deepest) for v in utility]


def gumbel_on_grid(utility: list[np.ndarray], chosen: int, precise: bool) -> Shocks:
    """Return each atom's cdf and density on the grid, and the grid's weights.

    The last entry of ``utility`` is one more offer by ``chosen``.
    """
    dtype = np.float64 if precise else np.float32
    odds = [np.exp(-gap, dtype=dtype) for gap in _below_best(utility, _LOGIT_RANGE)]

    # The grid must span the total odds, from their least to their greatest.
    greatest = sum(x.max(axis=0) for x in odds)
    least = [x.min(axis=0) for x in odds]
    least[chosen] = np.minimum(least[chosen], least[-1])
    ratio = float(np.max(greatest / sum(least[:-1])))
    points, weights = gumbel_grid(ratio, precise=precise)
    grid: np.ndarray = points.astype(dtype)[:, None]

    # With rate = exp(v - u), the cdf is exp(-rate) and the density rate times that.
    # The density takes the place of -rate, to save memory.
    density = [(x / greatest)[:, None] * -grid for x in odds]
    cdf = [np.exp(minus_rate) for minus_rate in density]
    for minus_rate, values in zip(density, cdf, strict=True):
        minus_rate *= values
        np.negative(minus_rate, out=minus_rate)
    return cdf, density, weights.astype(dtype)


def normal_on_grid(utility: list[np.ndarray], chosen: int, precise: bool) -> Shocks:
    """Return each atom's cdf and density on the grid, and the grid's weights.

    The last entry of ``utility`` is one more offer by ``chosen``. The grid is in units
    of the shocks' standard deviation, and the results in those of utility.
    """
    dtype = np.float64 if precise else np.float32
    margin = 6.2 if precise else 5.2
    step = (1.0 if precise else 1.3) / np.sqrt(len(utility) - 1)
    gaps = [np.sqrt(2) * gap for gap in _below_best(utility, _PROBIT_RANGE)]

    # A hopeless offer wins, if at all, halfway to the level that a rival is sure of.
    worst = [gap.max(axis=0) for gap in gaps]
    worst[chosen] = np.maximum(worst[chosen], worst[-1])
    deepest = (np.min(worst[:-1], axis=0) + np.max(worst, axis=0)).max() / 2
    grid = np.arange(margin, -deepest - margin / np.sqrt(2), -step).astype(dtype)

    shocks = [grid[:, None] + gap.astype(dtype)[:, None] for gap in gaps]
    density = [np.exp(z * z / -2) / dtype(np.sqrt(2 * np.pi)) for z in shocks]
    cdf = map(special.ndtr, shocks) if precise else map(_quick_cdf, shocks, density)
    weights = np.full(len(grid), step / np.sqrt(2), dtype)
    return list(cdf), [2**0.5 * values for values in density], weights


def _quick_cdf(z: np.ndarray, density: np.ndarray) -> np.ndarray:
    """Return the normal cdf from its ``density``, by Horner's rule on ``_MILLS``."""
    t = 1 / (1 + _MILLS_SCALE * np.abs(z))
    tail = _MILLS[0] * t
    for coefficient in _MILLS[1:]:
        tail += coefficient
        tail *= t
    tail *= density
    return np.abs((z > 0) - tail)
