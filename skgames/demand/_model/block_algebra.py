"""Matrices with one block for each market, inverted block by block.

A symmetric block is factored by Cholesky's method. If that fails, its eigenvalues are
taken after scaling to a unit diagonal, which also counts the negative ones (Nocedal
and Wright, 2006, section 3.4).
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .markets import Markets, diagonal_view, join_rows

_ZERO_EIGENVALUE = 1e-15  # of a matrix with a unit diagonal
_LEAST_SCALE = 1e-30  # keeps a zero on the diagonal from dividing
_SMALL_BLOCK = 12  # below this size, one batched call beats a LAPACK call per block


def block_diagonal(stacks: Iterable[np.ndarray]) -> sparse.csr_array:
    """Return the sparse matrix with these blocks, of shape (n_markets, m, n) each."""
    data = []
    columns = []
    lengths = []
    offset = 0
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
        self._inverses = None
        self._factors = []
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


@dataclass(frozen=True)
class Inverse:
    """The inverses ``root' diag(signs) root`` of symmetric matrices, one or a stack."""

    root: np.ndarray
    signs: np.ndarray  # of shape (..., size, 1)

    @classmethod
    def of(cls, matrices: np.ndarray) -> "Inverse":
        """Invert by Cholesky's method, and by eigenvalues those for which it fails."""
        stack = matrices[None] if matrices.ndim == 2 else matrices
        is_small = stack.shape[1] < _SMALL_BLOCK < len(stack)
        root, failed = _small_roots(stack) if is_small else _large_roots(stack)
        signs = np.ones((*stack.shape[:2], 1))
        if failed.any():
            root[failed], signs[failed] = _eigen_roots(stack[failed])
        return cls(root[0], signs[0]) if matrices.ndim == 2 else cls(root, signs)

    @property
    def n_negative(self) -> int:
        """The number of negative eigenvalues."""
        return int(np.sum(self.signs < 0))

    def convex(self) -> "Inverse":
        """Change the sign of negative eigenvalues, so that Newton steps descend."""
        return replace(self, signs=np.abs(self.signs))

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Multiply a matrix, or a stack of them, by the inverse."""
        return self.root.mT @ (self.signs * (self.root @ values))


@dataclass(frozen=True)
class BlockInverse:
    """The inverse of a block-diagonal matrix over all rows."""

    markets: Markets
    stacks: list[Inverse]

    @classmethod
    def of(
        cls, markets: Markets, blocks: list[np.ndarray], ridge: float
    ) -> "BlockInverse":
        """Invert ``blocks + ridge * I``."""
        return cls(
            markets, [Inverse.of(b + ridge * np.eye(b.shape[1])) for b in blocks]
        )

    @property
    def n_negative(self) -> int:
        """The number of negative eigenvalues."""
        return sum(stack.n_negative for stack in self.stacks)

    def convex(self) -> "BlockInverse":
        """Change the sign of negative eigenvalues."""
        return replace(self, stacks=[stack.convex() for stack in self.stacks])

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


def _small_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverses of the Cholesky factors, and which matrices have none.

    Row operations that turn ``A = L L'`` into ``L'`` turn the identity into ``L^-1``.
    They are done on all the matrices at once, whose index comes last.
    """
    count, size, _ = matrices.shape
    work = np.zeros((size, 2 * size, count), matrices.dtype)
    work[:, :size] = matrices.transpose(1, 2, 0)
    work[range(size), range(size, 2 * size)] = 1.0
    with np.errstate(all="ignore"):  # a pivot that is not positive leaves NaN
        for k in range(size):
            band = slice(k, size + k + 1)  # the rest of row k is zero
            work[k, band] /= np.sqrt(work[k, k])
            work[k + 1 :, band] -= work[k, k + 1 : size, None] * work[k, band]
    roots = np.ascontiguousarray(work[:, size:].transpose(2, 0, 1))
    return roots, ~np.isfinite(roots).all(axis=(1, 2))


def _large_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return what ``_small_roots`` does, by LAPACK, one matrix at a time."""
    roots = np.zeros_like(matrices)
    failed = np.zeros(len(matrices), dtype=bool)
    for k, matrix in enumerate(matrices if matrices.size else []):
        factor, failed[k] = lapack.dpotrf(matrix, lower=True)
        if not failed[k]:
            roots[k] = lapack.dtrtri(factor, lower=True)[0]
    return roots, failed


def _eigen_roots(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return roots and signs from the eigenvalues, after scaling to a unit diagonal."""
    scale = np.sqrt(np.abs(diagonal_view(matrices)))[:, None, :] + _LEAST_SCALE
    values, vectors = np.linalg.eigh(matrices / scale / scale.mT)
    values = values[:, :, None]
    roots = vectors.mT / np.sqrt(np.abs(values) + _ZERO_EIGENVALUE) / scale
    return roots, np.where(values < -_ZERO_EIGENVALUE, -1.0, 1.0)
