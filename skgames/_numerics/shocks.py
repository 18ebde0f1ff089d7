"""Logit and probit shocks, which turn differences in value into choice probabilities.

An *index* has shape (..., n_actions - 1): the value of each action less that of action
0. Probabilities and counts have shape (..., n_actions).
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import special

SMALLEST = 1e-14  # the least choice probability: its complement is still under one


def complete(free: np.ndarray) -> np.ndarray:
    """Prepend action 0 to the other actions' probabilities, and keep all positive."""
    rest = 1 - free.sum(axis=-1, keepdims=True)
    probabilities = np.concatenate([rest, free], axis=-1).clip(SMALLEST, 1.0)
    if free.shape[-1] > 1:  # a box does not keep the sum below one
        probabilities /= probabilities.sum(axis=-1, keepdims=True)
    return probabilities


class Shocks(ABC):
    """A distribution of shocks."""

    @abstractmethod
    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        """Return the logarithms of the choice probabilities."""

    @abstractmethod
    def invert(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the index that gives these probabilities."""

    @abstractmethod
    def expected(self, probabilities: np.ndarray) -> np.ndarray:
        """Return the mean shock of the chosen action, up to a constant."""

    @abstractmethod
    def scores(self, index: np.ndarray) -> np.ndarray:
        """Differentiate the log-probabilities: (..., n_actions, n_actions - 1)."""

    @abstractmethod
    def likelihood(
        self, index: np.ndarray, counts: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood, its gradient and minus its Hessian, by index."""

    def probabilities(self, index: np.ndarray) -> np.ndarray:
        """Return the choice probabilities, none of them zero."""
        return np.maximum(np.exp(self.log_probabilities(index)), SMALLEST)

    def slopes(self, index: np.ndarray) -> np.ndarray:
        """Differentiate the probabilities: (..., n_actions, n_actions - 1)."""
        return self.probabilities(index)[..., None] * self.scores(index)

    def information(self, index: np.ndarray) -> np.ndarray:
        """Return the Fisher information about the index in one choice."""
        return self.scores(index).swapaxes(-1, -2) @ self.slopes(index)


class Logit(Shocks):
    """Independent standard type-I extreme value shocks.

    With an index v, and v_0 = 0, P_a = exp(v_a) / sum_b exp(v_b).
    """

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        total = np.logaddexp(0.0, index[..., :1])
        for action in range(1, index.shape[-1]):
            total = np.logaddexp(total, index[..., action : action + 1])
        return np.concatenate([-total, index - total], axis=-1)

    def invert(self, probabilities: np.ndarray) -> np.ndarray:
        return np.log(probabilities[..., 1:] / probabilities[..., :1])

    def expected(self, probabilities: np.ndarray) -> np.ndarray:
        # E[shock | a is chosen] = Euler's constant - log P_a.
        return -np.einsum("...a,...a", probabilities, np.log(probabilities))

    def scores(self, index: np.ndarray) -> np.ndarray:
        # d log P_a / d v_b = [a = b] - P_b.
        chosen = np.eye(index.shape[-1] + 1)[:, 1:]
        return chosen - np.exp(self.log_probabilities(index))[..., None, 1:]

    def likelihood(
        self, index: np.ndarray, counts: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        if index.shape[-1] == 1:
            return self._binary_likelihood(index, counts)
        # With n choices, the gradient is counts - n P, and minus the Hessian is
        # n (diag(P) - P P').
        logs = self.log_probabilities(index)
        free = np.exp(logs[..., 1:])
        fitted = counts.sum(axis=-1, keepdims=True) * free
        curvature = fitted[..., None] * (np.eye(free.shape[-1]) - free[..., None, :])
        return float(np.vdot(counts, logs)), counts[..., 1:] - fitted, curvature

    @staticmethod
    def _binary_likelihood(
        index: np.ndarray, counts: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return ``likelihood`` for two actions, in fewer and quicker passes."""
        taken = counts[..., 1:]
        trials = counts[..., :1] + taken
        odds = np.exp(-np.abs(index))  # of the less likely action, so never overflows
        likelier = 1 / (1 + odds)
        fitted = trials * np.where(index > 0, likelier, odds * likelier)
        # log(1 + exp(v)) = log(1 + exp(-|v|)) + max(v, 0).
        losses = trials * (np.log1p(odds) + np.maximum(index, 0)) - taken * index
        curvature = trials * odds * likelier**2
        return -float(losses.sum()), taken - fitted, curvature[..., None]


class Probit(Shocks):
    """Normal shocks to two actions, whose difference has unit variance.

    With an index v, P_a = Phi(s_a v), where the sign s_a is -1 for action 0, else 1.
    """

    _SIGNS = np.array([-1.0, 1.0])

    def log_probabilities(self, index: np.ndarray) -> np.ndarray:
        return special.log_ndtr(index * self._SIGNS)

    def invert(self, probabilities: np.ndarray) -> np.ndarray:
        # The smaller probability is the more accurate of the two.
        stay_out = probabilities[..., :1]
        enter = probabilities[..., 1:]
        return np.sign(stay_out - enter) * special.ndtri(np.minimum(stay_out, enter))

    def expected(self, probabilities: np.ndarray) -> np.ndarray:
        # E[max(v + shock, 0)] - v P_1 = phi(v).
        index = self.invert(probabilities)[..., 0]
        return np.exp(-(index**2) / 2) / np.sqrt(2 * np.pi)

    def scores(self, index: np.ndarray) -> np.ndarray:
        # d log P_a / d v = s_a phi(v) / Phi(s_a v); erfcx keeps the ratio finite.
        mills = np.sqrt(2 / np.pi) / special.erfcx(-index * self._SIGNS / np.sqrt(2))
        return (self._SIGNS * mills)[..., None]

    def likelihood(
        self, index: np.ndarray, counts: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        scores = self.scores(index)[..., 0]
        gradient = (counts * scores).sum(axis=-1, keepdims=True)
        # -d2 log P_a / d v2 = score (score + v), which lies between 0 and 1.
        curvature = (counts * np.clip(scores * (scores + index), 0, 1)).sum(axis=-1)
        value = float(np.vdot(counts, self.log_probabilities(index)))
        return value, gradient, curvature[..., None, None]


LINKS: dict[str, Shocks] = {"logit": Logit(), "probit": Probit()}
