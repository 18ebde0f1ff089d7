"""Matrices with one block for each market, inverted block by block.

A symmetric block is factored by Cholesky's method. If that fails, its eigenvalues are
taken after scaling to a unit diagonal, which also counts the negative ones (Nocedal
and Wright, 2006, section 3.4).
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .markets import Markets, join_rows

_ZERO_EIGENVALUE = 1e-15  # of a matrix with a unit diagonal
_SMALL_BLOCK = 12  # below this size, one batched call beats a LAPACK call per block


def block_diagonal(stacks: Iterable[np.ndarray]) -> sparse.csr_array:
    """Return the sparse matrix with these blocks, of shape (n_markets, m, n) each."""
    data, columns, lengths, offset = [], [], [], 0
    for stack in stacks:
        count, height, width = stack.shape
        index = offset + np.arange(count * width).reshape(count, 1, width)
        data.append(stack.ravel())
        columns.append(np.broadcast_to(index, stack.shape).ravel())
        lengths.append(np.full(count * height, width))
        offset += count * width
    pointers = np.concatenate([[0], np.cumsum(np.concatenate(lengths))])
    return sparse.csr_array(
        (np.concatenate(data), np.concatenate(columns), pointers),
        shape=(len(pointers) - 1, offset),
    )


class LU:
    """A stack of square matrices, factored. Solutions are NaN if one is singular."""

    def __init__(self, matrices: np.ndarray) -> None:
        self._inverses, self._factors = None, []
        if matrices.shape[1] >= _SMALL_BLOCK:
            # LAPACK reads a row-major matrix as its transpose.
            factor = lapack.get_lapack_funcs("getrf", [matrices])
            self._factors = [factor(m.T, overwrite_a=True)[:2] for m in matrices]
            return
        try:
            self._inverses = np.linalg.inv(matrices)
        except np.linalg.LinAlgError:
            self._inverses = np.full_like(matrices, np.nan)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Solve for right-hand sides of shape (n_markets, size, k)."""
        if self._inverses is not None:
            return self._inverses @ values
        pairs = zip(self._factors, values, strict=True)
        solve = lapack.get_lapack_funcs("getrs", [self._factors[0][0]])
        return np.array([solve(*factors, b, trans=1)[0] for factors, b in pairs])


class Cholesky:
    """The factors of ``diag(diagonal) - rest``, for a stack of symmetric ``rest``.

    Solutions are NaN if a matrix is not positive definite. The factors lie in memory as
    LAPACK stores one band matrix, so a single call solves for the whole stack.
    """

    def __init__(self, diagonal: np.ndarray, rest: np.ndarray) -> None:
        count, size = diagonal.shape
        band = np.zeros((count, size * (size + 1)), rest.dtype)
        matrices = np.negative(rest, out=band[:, : size**2].reshape(rest.shape))
        band[:, :: size + 1] += diagonal
        factor, self._solve = lapack.get_lapack_funcs(("potrf", "pbtrs"), [band])
        for matrix in matrices.mT:
            if factor(matrix, True, True, True)[1]:  # lower, clean and in place
                matrix[...] = np.nan
        self._band = band.reshape(count * size, size + 1).T

    def solve(self, values: np.ndarray) -> np.ndarray:
        """Solve for right-hand sides of shape (n_markets, size, k)."""
        columns = values.reshape(self._band.shape[1], values.shape[2])
        return self._solve(self._band, columns, lower=True)[0].reshape(values.shape)


class Inverse:
    """The inverses ``root' diag(signs) root`` of a stack of symmetric matrices.

    With ``convex``, negative eigenvalues change sign, so that Newton steps descend.
    """

    def __init__(self, matrices: np.ndarray, convex: bool = True) -> None:
        self.signs = np.ones((*matrices.shape[:-1], 1))
        try:
            factors = np.linalg.cholesky(matrices)
        except np.linalg.LinAlgError:
            size = np.sqrt(np.abs(np.einsum("...jj->...j", matrices)))[..., None, :]
            size = size + 1e-30
            values, vectors = np.linalg.eigh(matrices / size / size.mT)
            self.root = (
                vectors.mT
                / np.sqrt(np.abs(values) + _ZERO_EIGENVALUE)[..., None]
                / size
            )
            if not convex:
                self.signs[values < -_ZERO_EIGENVALUE] = -1.0
        else:
            if matrices.ndim == 2:
                self.root = (
                    lapack.dtrtri(factors, lower=True)[0] if factors.size else factors
                )
            elif matrices.shape[1] < _SMALL_BLOCK:
                self.root = np.linalg.inv(factors)
            else:
                self.root = np.array([lapack.dtrtri(f, lower=True)[0] for f in factors])
        self.n_negative = int((self.signs < 0).sum())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Multiply a matrix, or a stack of them, by the inverse."""
        half = self.root @ values
        return self.root.mT @ (self.signs * half if self.n_negative else half)


class BlockInverse:
    """The inverse of ``blocks + ridge * I``, over all rows."""

    def __init__(
        self,
        markets: Markets,
        blocks: list[np.ndarray],
        ridge: float,
        convex: bool = True,
    ) -> None:
        self.markets = markets
        self.stacks = [Inverse(b + ridge * np.eye(b.shape[1]), convex) for b in blocks]
        self.n_negative = sum(stack.n_negative for stack in self.stacks)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Multiply a matrix of shape (n_rows, k) by the inverse."""
        pairs = zip(self.markets.stacks, self.stacks, strict=True)
        return join_rows(inverse(stack.take(values)) for stack, inverse in pairs)

    def trace(self) -> float:
        """Return the trace of the inverse."""
        return float(sum(np.vdot(s.root, s.signs * s.root) for s in self.stacks))

    def to_sparse(self) -> sparse.csr_array:
        """Return the inverse as a sparse matrix."""
        return block_diagonal(s.root.mT @ (s.signs * s.root) for s in self.stacks)
