"""Groups of alternatives within the markets of one stack."""

from functools import cached_property

import numpy as np


class Nests:
    """The nests of a stack's alternatives. Each market numbers its own, up to H.

    The outside good is a nest of its own. The arrays of zeros and ones are in single
    precision, so that they leave the precision of whatever they multiply as it is.
    """

    def __init__(self, labels: np.ndarray) -> None:
        """Number the nests, given the products' ``labels`` of shape (T, J)."""
        n_markets = len(labels)
        outside = np.full((n_markets, 1), -1)
        labels = np.concatenate([labels, outside], axis=1)

        # With each market's labels sorted, a nest begins wherever the label changes.
        order = np.argsort(labels, axis=1, kind="stable")
        ordered = np.take_along_axis(labels, order, axis=1)
        begins = np.diff(ordered, axis=1, prepend=ordered[:, :1]) != 0
        self._codes = np.empty_like(order)
        np.put_along_axis(self._codes, order, np.cumsum(begins, axis=1), axis=1)

        # A market with fewer than H nests is filled up with empty ones.
        counts = self._codes.max(axis=1, keepdims=True) + 1
        n_nests = counts.max()
        self._shape = (n_markets, n_nests)
        self.empty = (np.arange(n_nests) >= counts)[..., None]  # (T, H, 1)
        self._index = self._codes + n_nests * np.arange(n_markets)[:, None]
        members = self._codes[:, None] == np.arange(n_nests)[:, None]
        self._members = members.astype(np.float32)  # (T, H, J + 1)

    @cached_property
    def same(self) -> np.ndarray:
        """One where two alternatives share a nest, of shape (T, J + 1, J + 1)."""
        return (self._codes[:, :, None] == self._codes[:, None, :]).astype(np.float32)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum ``values`` (T, J + 1, I) by nest, to the shape (T, H, I)."""
        return self._members @ values

    def largest(self, values: np.ndarray) -> np.ndarray:
        """Return the largest of ``values`` (T, J + 1, I) by nest; -inf if empty."""
        width = values.shape[2]
        largest = np.full((*self._shape, width), -np.inf, values.dtype)
        index = self._index[..., None] * width + np.arange(width)
        np.maximum.at(largest.reshape(-1), index.ravel(), values.ravel())
        return largest

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Give each alternative the ``values`` (T, H, I) of its nest."""
        return values.reshape(-1, values.shape[2]).take(self._index, axis=0)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Give each alternative its nest's sum of ``values`` (T, J + 1, I)."""
        return self.spread(self.sums(values))

    def log_within(self, log_values: np.ndarray) -> np.ndarray:
        """Return the log of each alternative's part in its nest, given logarithms."""
        relative = log_values - self.spread(self.largest(log_values))
        return relative - np.log(self.total(np.exp(relative)))
