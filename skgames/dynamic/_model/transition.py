"""The Markov chain of the exogenous state."""

from dataclasses import dataclass
from typing import Self

import numpy as np

# These decide whether the exogenous state has a long run.
_MAX_SQUARINGS = 60  # of the matrix, which reach 2**60 periods ahead
_SETTLED = 1e-14  # the change in a power of the matrix at which it is the limit
_DIVERGED = 100.0  # an entry of a power that no probability comes near
_NEGATIVE_MASS = 0.01  # more in a limit is no longer the error of interpolation


@dataclass(frozen=True, eq=False)
class Transition:
    """A block diagonal transition matrix.

    A block is a value of what never changes: the market's type and its permanent
    variables. Rows sum to one. Between interpolation nodes, entries may be negative.

    With a last period, the blocks run over the types, then the ``n_periods`` periods,
    and then the permanent variables. Each leads to the same block of the next period,
    and those of the last period lead nowhere.
    """

    blocks: np.ndarray  # (n_blocks, n_moving, n_moving)
    n_types: int = 1
    n_periods: int | None = None

    @classmethod
    def repeated(cls, blocks: np.ndarray, n_types: int, n_periods: int | None) -> Self:
        """Return the transition that has these blocks for each type and period."""
        return cls(
            np.tile(blocks, (n_types * (n_periods or 1), 1, 1)), n_types, n_periods
        )

    @classmethod
    def identity(cls, size: int) -> Self:
        """Return the transition of a state that never moves."""
        return cls(np.ones((size, 1, 1)))

    def __len__(self) -> int:
        return self.blocks.shape[0] * self.blocks.shape[1]

    def expect(self, values: np.ndarray) -> np.ndarray:
        """Average over the next exogenous state, the slowest index of ``values``."""
        by_block = self.of_next_period(values).reshape(*self.blocks.shape[:2], -1)
        return (self.blocks @ by_block).reshape(values.shape)

    def advance(self, mass: np.ndarray) -> np.ndarray:
        """Move a distribution one period on: the transpose of ``expect``."""
        by_block = mass.reshape(*self.blocks.shape[:2], -1)
        moved = self.blocks.mT @ by_block
        if self.n_periods is not None:
            moved = np.roll(self.by_period(moved), 1, axis=1)
            moved[:, 0] = 0.0
        return moved.reshape(mass.shape)

    def of_next_period(self, values: np.ndarray) -> np.ndarray:
        """Put the next period's values in each period's place: zero after the last."""
        if self.n_periods is None:
            return values
        later = np.roll(self.by_period(values), -1, axis=1)
        later[:, -1] = 0.0
        return later.reshape(values.shape)

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """Reshape what runs over the states to (n_types, n_periods, -1)."""
        return values.reshape(self.n_types, self.n_periods or 1, -1)

    def of_one_period(self) -> "Transition":
        """Return the transition from one period's states to the next period's."""
        blocks = self.by_period(self.blocks)[:, 0]
        return Transition(blocks.reshape(-1, *self.blocks.shape[1:]))

    def limit(self, mass: np.ndarray) -> np.ndarray | None:
        """Return the long-run distribution that ``mass`` leads to, if it is one.

        Negative weights can make the powers of a very persistent chain diverge.
        """
        # Waiting half the time keeps the limit and removes any periodicity.
        power = (np.eye(self.blocks.shape[1]) + self.blocks) / 2
        for _ in range(_MAX_SQUARINGS):
            previous = power
            power = previous @ previous
            if np.abs(power).max() > _DIVERGED:
                return None
            power /= power.sum(axis=2, keepdims=True)
            if np.abs(power - previous).max() < _SETTLED:
                break
        limit = Transition(power).advance(mass)
        negative_mass = -limit[limit < 0].sum()
        return limit if negative_mass < _NEGATIVE_MASS else None

    def without_negative_weights(self) -> "Transition":
        """Return a proper chain that moves about as fast, but drifts differently."""
        kept = np.maximum(self.blocks, 0.0)
        return Transition(kept / kept.sum(axis=2, keepdims=True))
