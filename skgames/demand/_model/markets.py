"""Rows grouped into markets.

Rows are kept sorted by the size of their market. Markets of one size then form a
dense stack, so that all algebra is batched. (A search may first fill markets up to a
common size, to have fewer stacks: see ``padding``.) A vector over *alternatives* holds
the rows first, then the outside good of each market.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# Speed only: the most entries of an array over one stack, so that it stays in cache.
_STACK_ENTRIES = 200_000


class Stack(NamedTuple):
    """Consecutive markets with the same number of products."""

    rows: slice
    markets: slice
    size: int

    def take(self, values: np.ndarray) -> np.ndarray:
        """View this stack's rows with shape (n_markets, size, ...)."""
        count = self.markets.stop - self.markets.start
        return values[self.rows].reshape(count, self.size, *values.shape[1:])


class Markets:
    """The layout of sorted rows; ``sizes`` counts the products and never falls."""

    def __init__(self, sizes: np.ndarray, n_agents: int = 1) -> None:
        self.sizes = sizes
        self.n_markets = len(sizes)
        self.n_rows = int(sizes.sum())
        self.codes = np.repeat(np.arange(len(sizes)), sizes)
        self.starts = np.cumsum(sizes) - sizes

        # Cut each run of markets of one size into stacks that are not too large.
        self.stacks = []
        runs = np.unique(sizes, return_index=True, return_counts=True)
        for size, first, count in np.transpose(runs).tolist():
            per_stack = max(_STACK_ENTRIES // (size * max(size, n_agents)), 1)
            for start in range(first, first + count, per_stack):
                stop = min(start + per_stack, first + count)
                first_row = int(self.starts[start])
                rows = slice(first_row, first_row + (stop - start) * size)
                self.stacks.append(Stack(rows, slice(start, stop), size))

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sum the rows of each market."""
        return np.add.reduceat(values, self.starts)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat a value of each market for all its alternatives."""
        return np.concatenate([values[self.codes], values])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """Cut a vector over alternatives into stacks, with the outside good last."""
        outside = values[self.n_rows :, None]
        return [
            np.concatenate([s.take(values), outside[s.markets]], axis=1)
            for s in self.stacks
        ]

    def contrast(self, values: np.ndarray) -> np.ndarray:
        """Subtract from each row the value of its market's outside good."""
        return values[: self.n_rows] - values[self.n_rows :][self.codes]


def arrange(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the order that sorts rows for ``Markets``, and the markets' sizes."""
    sizes = np.bincount(codes)
    return np.lexsort((codes, sizes[codes])), np.sort(sizes[sizes > 0])


def join_rows(stacks: Iterable[np.ndarray]) -> np.ndarray:
    """Undo ``Stack.take``."""
    flat = [s.reshape(s.shape[0] * s.shape[1], *s.shape[2:]) for s in stacks]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


def join_alternatives(stacks: list[np.ndarray]) -> np.ndarray:
    """Undo ``Markets.split``."""
    inside = join_rows(stack[:, :-1] for stack in stacks)
    return np.concatenate([inside, *(stack[:, -1] for stack in stacks)])


def diagonal_view(matrices: np.ndarray) -> np.ndarray:
    """Return the diagonals of a stack of matrices, as a view that can be written to."""
    return np.einsum("tjj->tj", matrices)
