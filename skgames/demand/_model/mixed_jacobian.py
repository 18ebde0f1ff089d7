"""The mixed logit model's derivative of the log odds, at a cost linear in ``J``.

In the notation of ``odds_jacobian``, the utilities ``u`` solve ``u - K u = g``, where
``K u`` averages ``u`` over each agent's choices, and that over each product's buyers.
``K`` is close to a matrix of low rank, which replaces an agent's probabilities by their
regression on a few scores of the agent. With ``Z`` the scores' means among each
product's buyers less their overall mean, and ``W`` their covariance given the choice,
Woodbury's identity gives ``u = g + Z' W^-1 Z (s * g)``.

That is refined with exact residuals until a correction is negligible; if that takes
long, the exact matrix is factored.
"""

from typing import NamedTuple

import numpy as np

from .block_algebra import LU
from .odds_jacobian import FactoredJacobian, least_share

# These change only the speed, since a solution is refined against the exact matrix.
_RELATIVE_RIDGE = 1e-6  # keeps the covariance of collinear scores invertible
_ABSOLUTE_RIDGE = 1e-20  # and that of a score that is zero throughout
_MAX_REFINEMENTS = 4
_ONE_BY_ONE = 4  # so few vectors are multiplied faster singly than as a matrix

# A correction is negligible below this share of the solution, plus this amount.
_RELATIVE_ERROR = {np.float32: 3e-2, np.float64: 1e-6}
_ABSOLUTE_ERROR = {np.float32: 3e-4, np.float64: 1e-11}


class Overlap(NamedTuple):
    """``K = (exp_utility * by_agent) @ (exp_utility * exp_delta).mT / factor``."""

    exp_utility: np.ndarray  # (T, J + 1, I)
    by_agent: np.ndarray  # (T, 1, I)
    exp_delta: np.ndarray  # (T, J + 1, 1)
    factor: np.ndarray  # (T, J + 1, 1): the shares over ``exp_delta``

    def factored(self) -> FactoredJacobian:
        """Form and factor the exact derivative."""
        # Raise tiny shares to the floor, so that their products do not underflow.
        least = least_share(self.factor.dtype) / self.factor
        exp_delta = np.maximum(self.exp_delta, least)

        # The overlaps sum_i w_i P_ji P_ki, as a matrix times its own transpose.
        root = self.exp_utility * np.sqrt(self.by_agent)
        root *= exp_delta
        return FactoredJacobian(root @ root.mT, exp_delta * self.factor)

    def multiply(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply ``values`` (T, J, k) by the derivative of the log odds."""
        if transposed:
            # A weight on a product's odds is one on its share, less one on the outside.
            outside = -values.sum(axis=1, keepdims=True)
            padded = np.concatenate([values, outside], axis=1)
            means = self._through_agents(padded.mT / self.factor.mT) * self.exp_delta
            return values - means[:, :-1]

        # The log shares move by u - K u, where the outside good's u is zero.
        padded = np.concatenate([values, np.zeros_like(values[:, :1])], axis=1)
        means = self._through_agents(padded.mT * self.exp_delta.mT) / self.factor
        return values - means[:, :-1] + means[:, -1:]

    def _through_agents(self, rows: np.ndarray) -> np.ndarray:
        """Multiply ``rows`` (T, k, J + 1) by the symmetric part of K, and transpose."""
        batches = rows[:, :, None] if rows.shape[1] <= _ONE_BY_ONE else rows[:, None]
        exp_utility = self.exp_utility[:, None]
        by_agent = batches @ exp_utility * self.by_agent[:, None]
        return (by_agent @ exp_utility.mT).reshape(rows.shape).mT


class IterativeJacobian:
    """The derivative, given the scores' second ``moments`` (T, r, r) and ``means``.

    The latter, of shape (T, r, J + 1), are among each alternative's buyers.
    """

    def __init__(
        self, overlap: Overlap, moments: np.ndarray, means: np.ndarray
    ) -> None:
        shares = (overlap.exp_delta * overlap.factor).mT
        weighted_means = means * shares

        # W, the scores' covariance given the choice.
        ridge = np.eye(moments.shape[1]) * (_RELATIVE_RIDGE * moments + _ABSOLUTE_RIDGE)
        covariance = LU(ridge + moments - weighted_means @ means.mT)

        # The two factors of Woodbury's term: W^-1 Z against the outside good, and Z s.
        left = covariance.solve(means[:, :, :-1] - means[:, :, -1:])
        right = weighted_means - weighted_means.sum(axis=2, keepdims=True) * shares
        self._left = left.astype(means.dtype)
        self._right = right[:, :, :-1]
        self._overlap = overlap
        self._factored: FactoredJacobian | None = None

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""
        if self._factored is None:
            solution = self._refined(values, transposed)
            if solution is not None:
                return solution
            self._factored = self._overlap.factored()  # and kept for later systems
        return self._factored.solve(values, transposed)

    def approximate(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the matrix of low rank, unless that has been found wanting."""
        if self._factored is not None:
            return self._factored.solve(values, transposed)
        if transposed:
            return values + self._right.mT @ (self._left @ values)
        return values + self._left.mT @ (self._right @ values)

    def _refined(self, values: np.ndarray, transposed: bool) -> np.ndarray | None:
        """Solve by iterative refinement; None if that does not settle quickly."""
        solution = self.approximate(values, transposed)
        precision = solution.dtype.type
        size = np.abs(solution).max(axis=1, keepdims=True)
        if size.max() <= _ABSOLUTE_ERROR[precision]:
            return solution
        negligible = _RELATIVE_ERROR[precision] * size + _ABSOLUTE_ERROR[precision]
        for _ in range(_MAX_REFINEMENTS):
            residual = values - self._overlap.multiply(solution, transposed)
            correction = self.approximate(residual, transposed)
            solution += correction
            if (np.abs(correction) <= negligible).all():
                return solution
        return None
