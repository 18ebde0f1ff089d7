"""Each agent's choice down a tree of nests, and how it changes with the parameters.

Level 0 is the whole market, level 1 its nests, level 2 their subnests. At level ``l``
an agent picks a branch of ``j``'s group by a logit with the scale ``lambda_l``, which
is one at the top and ``1 - rho_l`` below (McFadden, 1978; Verboven, 1996). With ``I_l``
the group's inclusive value, and utility itself under the last level, the log
probability of ``j``'s branch is

    u_l = (I_(l+1) - I_l) / lambda_l.

``c_l = exp(u_l + u_(l+1) + ...)`` is the probability of ``j`` within its group, and
``c_0`` is ``P``. Write ``E_l`` for a mean under ``c_l``. The branches' probabilities
sum to one, so ``E_l[du_l] = 0``, and every derivative below follows from that.

Every array has a row for each alternative: a group's value is repeated for its members.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .nests import Nests


class _WholeMarket:
    """The top of the tree, which answers as ``Nests`` does: one group of everything."""

    same = np.ones((1, 1, 1), np.float32)

    def total(self, values: np.ndarray) -> np.ndarray:
        return values.sum(axis=1, keepdims=True)

    def log_within(self, log_values: np.ndarray) -> np.ndarray:
        relative = log_values - log_values.max(axis=1, keepdims=True)
        return relative - np.log(self.total(np.exp(relative)))


class Level(NamedTuple):
    """The choice within the groups of one level."""

    groups: Nests | _WholeMarket
    scale: float  # k_l = 1 / lambda_l
    excess: float  # a_l = k_l - k_(l-1); log P_j is k V_j - sum_l a_l I_l
    log_branch: np.ndarray  # u_l
    within: np.ndarray  # c_l

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return ``E_l[values]``."""
        return self.groups.total(self.within * values)


class LevelChange(NamedTuple):
    """The derivative of a ``Level`` in one direction."""

    dissimilarity: float  # of lambda_l
    scale: float
    excess: float
    log_branch: np.ndarray
    log_within: np.ndarray


Change = list[LevelChange]


class ChoiceTree:
    """The ``levels`` of choice, from the top, at the utilities (T, J + 1, I)."""

    def __init__(
        self, utility: np.ndarray, nests: Sequence[Nests], rho: np.ndarray
    ) -> None:
        groups: list[Nests | _WholeMarket] = [_WholeMarket(), *nests]
        scales = [1.0, *(1 / (1 - r) if r < 1 else np.nan for r in rho.tolist())]
        excesses = np.diff(scales, prepend=0.0).tolist()

        # Climb the tree. A sum over branches is one over rows weighted by c_(l+1).
        self.levels: list[Level] = []
        inclusive = utility
        log_below = np.zeros_like(utility[:, :, :1])
        for k in reversed(range(len(groups))):
            log_within = groups[k].log_within(log_below + scales[k] * inclusive)
            log_branch = log_within - log_below
            within = np.exp(log_within)
            level = Level(groups[k], scales[k], excesses[k], log_branch, within)
            self.levels.insert(0, level)
            inclusive = inclusive - log_branch / scales[k]
            log_below = log_within
        self.log_choices = log_below
        self.inclusive_value = inclusive[:, -1]

    def change(self, d_utility: np.ndarray, d_rho: np.ndarray) -> Change:
        """Differentiate in the direction ``(d_utility, d_rho)``.

        From ``lambda u = I_(l+1) - I_l``, with ``z = dI_(l+1) - u dlambda``,

            dI_l = E_l[z],    du_l = (z - dI_l) / lambda_l.
        """
        d_lambda = [0.0, *(-d_rho).tolist()]
        d_scales = [-d * v.scale**2 for d, v in zip(d_lambda, self.levels, strict=True)]
        d_excesses = np.diff(d_scales, prepend=0.0).tolist()
        change: Change = []
        d_inclusive = d_utility
        for k in reversed(range(len(self.levels))):
            level = self.levels[k]
            z = d_inclusive
            if d_lambda[k]:
                z = z - d_lambda[k] * level.log_branch
            d_inclusive = level.mean(z)
            d_branch = level.scale * (z - d_inclusive)
            d_within = d_branch + change[0].log_within if change else d_branch
            moved = LevelChange(
                d_lambda[k], d_scales[k], d_excesses[k], d_branch, d_within
            )
            change.insert(0, moved)
        return change

    def second_derivative(self, a: Change, b: Change) -> np.ndarray:
        """Differentiate ``log P`` in two directions in which utility is linear.

        With ``z = d2I_(l+1) - dlambda_a du_b - dlambda_b du_a``,

            d2I_l = E_l[z + lambda_l du_a du_b],    d2u_l = (z - d2I_l) / lambda_l.
        """
        d2_log_choices = np.zeros_like(self.log_choices)
        d2_inclusive = np.zeros_like(self.log_choices)
        for level, one, other in zip(self.levels[::-1], a[::-1], b[::-1], strict=True):
            z = d2_inclusive - one.dissimilarity * other.log_branch
            z -= other.dissimilarity * one.log_branch
            covariance = one.log_branch * other.log_branch
            d2_inclusive = level.mean(z + covariance / level.scale)
            d2_log_choices += level.scale * (z - d2_inclusive)
        return d2_log_choices


class _Removal(NamedTuple):
    """What the removal of ``j`` does to its group at one level."""

    branch: np.ndarray  # q_l = exp(u_l)
    power: float  # lambda_(l+1) / lambda_l
    branch_left: np.ndarray  # R_(l+1) ** power
    left: np.ndarray  # R_l; one stands in for zero, where j was alone
    log_left: np.ndarray


class SecondChoices:
    """What an agent would choose if the first choice ``j`` were removed.

    ``j`` is first and ``k`` second with the probability ``P_k(without j) - P_k``
    (Conlon and Gortmaker, 2025). That is ``P_k gains_lj``, where ``l`` is the lowest
    level at which the two share a group, as ``masks_l`` marks. The part of a group's
    ``exp(k_l I_l)`` that is left without ``j``, and then the gain, are

        R_l = (1 - q_l) + q_l R_(l+1) ** (lambda_(l+1) / lambda_l),
        1 + gain_l = prod_(m <= l) R_m ** (-a_m lambda_m).
    """

    def __init__(self, tree: ChoiceTree) -> None:
        self._levels = tree.levels
        size = tree.log_choices.shape[1]
        same = [level.groups.same for level in tree.levels]
        same.append(np.eye(size, dtype=np.float32))
        self.masks = [same[k] - same[k + 1] for k in range(len(tree.levels))]

    @cached_property
    def gains(self) -> list[np.ndarray]:
        """The factors on ``P_k``, of shape (T, J + 1, I) each."""
        gains = []
        log_ratio = np.zeros_like(self._levels[0].within)
        largest = np.log(np.finfo(log_ratio.dtype).max) / 2
        for level, removal in zip(self._levels, self._removals, strict=True):
            log_ratio -= level.excess / level.scale * removal.log_left
            gains.append(np.expm1(np.minimum(log_ratio, largest)))
        return gains

    def gain_changes(self, change: Change) -> list[np.ndarray]:
        """Differentiate ``gains`` in one direction."""
        # Climb the tree for the changes in log R.
        d_log_left: list[np.ndarray] = []
        for k in reversed(range(len(self._levels))):
            level = self._levels[k]
            removal = self._removals[k]
            d_left = self.masks[k] @ (level.within * change[k].log_within)
            if d_log_left:
                below = self._removals[k + 1]
                d_power = change[k].scale / self._levels[k + 1].scale
                d_power += level.scale * change[k + 1].dissimilarity
                d_log = removal.power * d_log_left[0] + d_power * below.log_left
                d_log += change[k].log_branch
                d_left += removal.branch * removal.branch_left * d_log
            d_log_left.insert(0, d_left / removal.left)

        # Descend it for those in the gains.
        d_gains = []
        d_log_ratio = np.zeros_like(self.gains[0])
        for k, level in enumerate(self._levels):
            moved = change[k]
            d_exponent = moved.excess / level.scale + level.excess * moved.dissimilarity
            d_log_ratio -= level.excess / level.scale * d_log_left[k]
            d_log_ratio -= d_exponent * self._removals[k].log_left
            d_gains.append((1 + self.gains[k]) * d_log_ratio)
        return d_gains

    @cached_property
    def _removals(self) -> list[_Removal]:
        removals: list[_Removal] = []
        left = np.zeros_like(self._levels[0].within)  # nothing is left of j itself
        scale_below = self._levels[-1].scale
        for level, mask in zip(self._levels[::-1], self.masks[::-1], strict=True):
            branch = np.exp(level.log_branch)
            power = level.scale / scale_below
            branch_left = left**power

            # 1 - q is summed over the other branches, so that nothing cancels.
            left = mask @ level.within + branch * branch_left
            usable = np.where(left > 0, left, 1)
            removal = _Removal(branch, power, branch_left, usable, np.log(usable))
            removals.insert(0, removal)
            scale_below = level.scale
        return removals
