"""The mixed logit model's derivative of the log odds, at a cost linear in ``J``.

In the notation of ``odds_jacobian``, the utilities ``u`` solve ``u - K u = g``, where
``K u`` averages ``u`` over each agent's choices, and that over each product's buyers.
``K`` is close to a matrix of low rank, which replaces an agent's probabilities by their
regression on a few scores of the agent. With ``Z`` the scores' means among each
product's buyers less their overall mean, and ``W`` their covariance given the choice,
Woodbury's identity gives ``u = g + Z' W^-1 Z (s * g)``.

That is refined with exact residuals until a correction is under ``_REFINED``; if that
takes long, the exact matrix is factored.
"""

from typing import NamedTuple

import numpy as np

from .block_algebra import LU
from .odds_jacobian import FactoredJacobian, least_share

_RIDGE, _LEAST_RIDGE = 1e-6, 1e-20  # relative and absolute, for collinear scores
_REFINED = {np.float32: (3e-2, 3e-4), np.float64: (1e-6, 1e-11)}  # likewise
_MAX_REFINEMENTS = 4
_ONE_BY_ONE = 4  # so few vectors are multiplied faster singly than as a matrix


class Overlap(NamedTuple):
    """``K = (exp_utility * by_agent) @ (exp_utility * exp_delta).mT / factor``."""

    exp_utility: np.ndarray  # (T, J + 1, I)
    by_agent: np.ndarray  # (T, 1, I)
    exp_delta: np.ndarray  # (T, J + 1, 1)
    factor: np.ndarray  # (T, J + 1, 1): the shares over ``exp_delta``

    def factored(self) -> FactoredJacobian:
        """Form and factor the exact derivative."""
        least = least_share(self.factor.dtype) / self.factor
        exp_delta = np.maximum(self.exp_delta, least)
        root = self.exp_utility * np.sqrt(self.by_agent)
        root *= exp_delta
        return FactoredJacobian(root @ root.mT, exp_delta * self.factor)

    def multiply(self, values: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply ``values`` (T, J, k) by the derivative of the log odds."""
        outside = -values.sum(axis=1, keepdims=True) * transposed
        full = np.concatenate([values, outside], axis=1).mT
        full = full / self.factor.mT if transposed else full * self.exp_delta.mT
        groups = full[:, :, None] if full.shape[1] <= _ONE_BY_ONE else full[:, None]
        matrix = self.exp_utility[:, None]
        means = (groups @ matrix * self.by_agent[:, None]) @ matrix.mT
        means = means.reshape(full.shape).mT
        if transposed:
            return values - (means * self.exp_delta)[:, :-1]
        means /= self.factor
        return values - means[:, :-1] + means[:, -1:]


class IterativeJacobian:
    """The derivative, given the scores' second ``moments`` (T, r, r) and ``means``.

    The latter, of shape (T, r, J + 1), are among each alternative's buyers.
    """

    def __init__(
        self, overlap: Overlap, moments: np.ndarray, means: np.ndarray
    ) -> None:
        shares = (overlap.exp_delta * overlap.factor).mT
        weighted = means * shares
        ridge = np.eye(moments.shape[1]) * (_RIDGE * moments + _LEAST_RIDGE)
        covariance = LU(ridge + moments - weighted @ means.mT)
        left = covariance.solve(means[:, :, :-1] - means[:, :, -1:])
        right = weighted - weighted.sum(axis=2, keepdims=True) * shares
        self._left, self._right = left.astype(means.dtype), right[:, :, :-1]
        self._overlap = overlap
        self._factored: FactoredJacobian | None = None

    def solve(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for right-hand sides of shape (T, J, k)."""
        if self._factored is None:
            found = self.approximate(values, transposed)
            relative, absolute = _REFINED[found.dtype.type]
            size = np.abs(found).max(axis=1, keepdims=True)
            if size.max() <= absolute:
                return found
            enough = relative * size + absolute
            for _ in range(_MAX_REFINEMENTS):
                residual = values - self._overlap.multiply(found, transposed)
                found += (correction := self.approximate(residual, transposed))
                if (np.abs(correction) <= enough).all():
                    return found
            self._factored = self._overlap.factored()
        return self._factored.solve(values, transposed)

    def approximate(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve with the matrix of low rank, unless that has been found wanting."""
        if self._factored is not None:
            return self._factored.solve(values, transposed)
        if transposed:
            return values + self._right.mT @ (self._left @ values)
        return values + self._left.mT @ (self._right @ values)
