"""Shares in one stack of markets of equal size: what all models of choice have.

Arrays run over T markets, J products with the outside good last, and I agents. Agent
``i`` chooses ``j`` with probability ``P_ji``, and shares are ``s_j = sum_i w_i P_ji``.
Derivatives of ``log s_j`` are then averages of those of ``log P_ji`` over the buyers of
``j``, who have the weights ``w_i P_ji / s_j``.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .accuracy import Accuracy
from .consumers import Consumers
from .odds_jacobian import OddsJacobian
from .ownership import Ownership


def sum_over_agents(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``sum_i left_ji right_ji``; ``vecdot`` would call BLAS for each row."""
    return np.einsum("tji,tji->tj", left, right)


def safe_utility(dtype: np.dtype) -> float:
    """Return a utility such that no product of a few exponentials of it overflows."""
    return float(np.log(np.finfo(dtype).max)) / 4.5


class Diversion(Protocol):
    """``j``, and then ``k``, has the chance ``sum_l masks_ljk gains_lji P_ki``."""

    @property
    def masks(self) -> list[np.ndarray]:
        """Ones for the pairs that each gain applies to: (T, J + 1, J + 1)."""

    @property
    def gains(self) -> list[np.ndarray]:
        """The factor by which ``P_ki`` grows without ``j``, less one: (T, J + 1, I)."""


class Pricing(NamedTuple):
    """The terms of the first-order conditions, ``1 + sum_i weighted net = 0``."""

    ownership: Ownership
    margins: np.ndarray  # (T, J, 1)
    weighted: np.ndarray  # (T, J, I): the buyers, times their slopes in the price
    net: np.ndarray  # (T, J, I): ``scale`` times the margin, less what is recaptured
    cross: np.ndarray  # (T, J, J): ``cross(weighted)``, times the ownership


class StackShares(ABC):
    """The shares at one ``delta``, and their exact derivatives.

    A model that cannot differentiate twice at fixed shares leaves out the two methods
    that do so. A search then learns the objective's curvature from its steps. Only a
    model that serves micro moments needs ``second_choices`` and ``survey_slopes``.
    """

    consumers: Consumers
    accuracy: Accuracy
    delta: np.ndarray  # (T, J)
    scale = 1.0  # 1 / (1 - rho): how fast a log probability rises with its utility
    has_second_derivatives = False  # at fixed shares

    @abstractmethod
    def at(self, delta: np.ndarray) -> "StackShares":
        """Return the shares at other mean utilities."""

    @property
    @abstractmethod
    def odds(self) -> np.ndarray:
        """The log odds against the outside good, of shape (T, J)."""

    @property
    @abstractmethod
    def choices(self) -> np.ndarray:
        """Each agent's choice probabilities, of shape (T, J + 1, I)."""

    @property
    @abstractmethod
    def buyers(self) -> np.ndarray:
        """Each agent's part among those who choose j, of shape (T, J + 1, I)."""

    @property
    @abstractmethod
    def inclusive_value(self) -> np.ndarray:
        """Each agent's expected best utility, of shape (T, I)."""

    @property
    @abstractmethod
    def by_sigma(self) -> np.ndarray:
        """The derivative of the log shares, of shape (T, J + 1, n_sigma)."""

    @property
    @abstractmethod
    def odds_by_delta(self) -> OddsJacobian:
        """The derivative of the log odds, factored."""

    @abstractmethod
    def conditions_by_sigma(self, pricing: Pricing) -> np.ndarray:
        """Differentiate ``sum_i weighted_ji net_ji`` along ``inverse_slope``.

        The margins and the slopes of utility are held fixed. The shape is (T, J,
        n_sigma).
        """

    @abstractmethod
    def hessian(
        self, weights: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return this stack's part of ``Shares.hessian``."""

    @abstractmethod
    def utility_gradient(self, weights: np.ndarray) -> np.ndarray:
        """Differentiate ``weights @ log_shares`` in the utilities: (T, J + 1, I)."""

    @property
    def second_choices(self) -> Diversion:
        """What the agents would choose without their first choice."""
        raise NotImplementedError

    def survey_slopes(self, sensitivities: Iterable[np.ndarray]) -> np.ndarray:
        """Differentiate statistics along ``inverse_slope``: (n_statistics, n_sigma).

        A statistic's sensitivity, of shape (n_kinds, T, J + 1, I), holds its
        derivatives in ``log P``, and then in any gains of ``second_choices``.
        """
        raise NotImplementedError

    def second_derivatives(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Differentiate each log share along ``inverse_slope``, in pairs of parameters.

        The shape is (T, J + 1, len(p)).
        """
        raise NotImplementedError

    def curvature_at_fixed_shares(self, weights: np.ndarray) -> np.ndarray:
        """Differentiate ``weights @ log_shares`` twice along ``inverse_slope``."""
        raise NotImplementedError

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Return the changes in ``delta`` that move the log odds by ``values``."""
        if self.accuracy.exact:
            return self.odds_by_delta.solve(values)
        return self.odds_by_delta.approximate(values)

    def cross(self, left: np.ndarray, slopes: np.ndarray | None = None) -> np.ndarray:
        """Return ``sum_i left_ji K_jki slopes_ki``, of shape (T, len(left), J).

        ``K`` is what the derivative of ``log P_ji`` in the utility of ``k`` falls short
        of ``scale * [j = k]``.
        """
        choices = self.choices[:, :-1]
        if slopes is not None:
            choices = choices * slopes
        return left @ choices.mT

    def recaptured(self, ownership: Ownership, margins: np.ndarray) -> np.ndarray:
        """Return ``sum_k ownership_jk K_jki margins_k``, of shape (T, J, I)."""
        return ownership @ (self.choices[:, :-1] * margins)

    @cached_property
    def log_shares(self) -> np.ndarray:
        """The log shares, of shape (T, J + 1)."""
        # log s_0 = -log(1 + sum_j exp(odds_j)), written so that a large sum does not
        # overflow and a tiny one keeps its digits.
        peak = self.odds.max(axis=1, keepdims=True, initial=0.0)
        inside = np.exp(self.odds - peak).sum(axis=1, keepdims=True)
        outside = -peak - np.log1p(np.expm1(-peak) + inside)
        return np.concatenate([self.odds + outside, outside], axis=1)

    @cached_property
    def by_delta(self) -> np.ndarray:
        """The derivative of the log shares, of shape (T, J + 1, J)."""
        # d log s_j / d delta_k = scale [j = k] - sum_i buyers_ji K_jki
        size = self.delta.shape[1]
        return self.scale * np.eye(size + 1, size) - self.cross(self.buyers)

    @cached_property
    def inverse_slope(self) -> np.ndarray:
        """How ``delta`` moves with ``sigma`` at fixed shares: (T, J, n_sigma)."""
        # The log odds stay put: (d odds / d delta) slope = -(d odds / d sigma).
        odds_by_sigma = self.by_sigma[:, :-1] - self.by_sigma[:, -1:]
        return self.solve(-odds_by_sigma)
