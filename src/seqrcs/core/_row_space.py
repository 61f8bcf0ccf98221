"""A small factor F with ``F F^H = A A^H``, and the map that makes A's rows orthonormal."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ._blocks import adjoint, chunk_width, is_dense, ranges
from ._memory import require_memory
from ._rules import noise_floor
from ._sources import Blocks, ColumnSource
from ._survey import is_safe_scale, normalised
from ._types import Array


@dataclass(frozen=True, eq=False)
class RowFactor:
    """The factor of `source`, which is ``2**exponent`` times the input."""

    source: ColumnSource
    exponent: int
    factor: Array

    def whitening(self) -> Array:
        """Return the rank x d matrix T for which T A has orthonormal rows.

        The rows are equilibrated first, as scaling a row does not change the row space.
        """
        peaks = np.abs(self.factor).max(axis=1, initial=0)
        peaks[peaks < np.finfo(peaks.dtype).tiny] = np.inf
        balanced = self.factor / peaks[:, None]
        if not balanced.any():
            return np.empty((0, len(balanced)), balanced.dtype)
        U, sigma, _ = scipy.linalg.svd(balanced, full_matrices=False, check_finite=False)
        rank = np.count_nonzero(sigma > noise_floor(len(U), U.dtype) * sigma[0])
        return adjoint(U[:, :rank]) / sigma[:rank, None] / peaks


def row_factor(source: ColumnSource, digits: float = 0.75) -> RowFactor:
    """Factor by Cholesky where that keeps the given share of all digits, else by QR.

    A Gram matrix squares the condition number; the QR route costs another, slower pass.
    """
    d, n = source.shape
    require_memory("the Gram matrix", (d, min(d, n)), source.dtype, "pass fewer rows")
    if d > n or d == 0:
        source, exponent = normalised(source)
        return RowFactor(source, exponent, source.take(np.arange(n)))
    gram, exponent = _gram(source), 0
    if not is_safe_scale(sum(gram.diagonal().real.tolist()), source.dtype):
        source, exponent = normalised(source)
        gram = _gram(source)
    lengths, info = np.sqrt(gram.diagonal().real), np.finfo(source.dtype)
    if lengths.min() > float(info.tiny) ** 0.4:
        balanced = gram / lengths / lengths[:, None]
        eigenvalues = scipy.linalg.eigvalsh(balanced, check_finite=False)
        if eigenvalues[0] > float(info.eps) ** (1 - digits) * eigenvalues[-1]:
            return RowFactor(source, exponent, lengths[:, None] * np.linalg.cholesky(balanced))
    return RowFactor(source, exponent, _triangular_factor(source).T)


def _gram(source: ColumnSource) -> Array:
    d, dtype = source.shape[0], source.dtype

    def visit(blocks: Blocks) -> Array:
        total = np.zeros((d, d), np.result_type(dtype, np.float64))
        with np.errstate(all="ignore"):  # the diagonal reports non-finite input
            for _, block in blocks:
                for part in ranges(block.shape[1], 4 * chunk_width(d)):
                    chunk = block[:, part]
                    product = chunk @ adjoint(chunk)
                    total += product if is_dense(block) else product.toarray()
        return total

    def merge(left: Array, right: Array) -> Array:
        with np.errstate(all="ignore"):
            return left + right

    with np.errstate(over="ignore"):
        return source.fold("Gram matrix", visit, merge).astype(dtype)


def _triangular_factor(source: ColumnSource) -> Array:
    """Return R of the QR factorisation of A^T, a chunk at a time."""
    d, dtype = source.shape[0], source.dtype

    def merge(top: Array, bottom: Array) -> Array:
        return np.asarray(np.linalg.qr(np.vstack([top, bottom]), mode="r"))

    def visit(blocks: Blocks) -> Array:
        R = np.empty((0, d), dtype)
        for _, block in blocks:
            for part in ranges(block.shape[1], max(chunk_width(d), 4 * d)):
                chunk = block[:, part]
                R = merge(R, (chunk if is_dense(block) else chunk.toarray()).T)
        return R

    return source.fold("orthogonalise", visit, merge)
