"""A small factor F with ``F F^H = A A^H``, and the map that makes A's rows orthonormal."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import Array, require_memory
from ..._runtime.blocks import adjoint, is_dense, ranges, real_dtype
from ..._runtime.noise import singular_value_floor
from ..._runtime.powers import is_safe_scale
from .gram import gram
from .scaling import normalised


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
        U, sigma, rank = singular_pairs(balanced)
        return adjoint(U[:, :rank]) / sigma[:rank, None] / peaks


def singular_pairs(factor: Array) -> tuple[Array, Array, int]:
    """Return a row factor's left singular vectors and values, and how many exceed the noise."""
    if not factor.size:
        return factor[:, :0], np.zeros(0, real_dtype(factor.dtype)), 0
    wide = factor.astype(np.result_type(factor, np.float64), copy=False)
    U, sigma, _ = scipy.linalg.svd(wide, full_matrices=False, check_finite=False)
    floor = singular_value_floor(len(sigma), max(len(factor), _leaf(len(sigma))), factor.dtype)
    rank = int(np.count_nonzero(sigma > floor * sigma[0]))
    return U.astype(factor.dtype, copy=False), sigma.astype(real_dtype(factor.dtype)), rank


def _leaf(d: int) -> int:
    """Return how many rows of d entries one QR factorisation takes."""
    return max(128, 8 * d)


def row_factor(source: ColumnSource, digits: float = 0.75) -> RowFactor:
    """Factor by Cholesky where that keeps the given share of all digits, else by QR.

    A Gram matrix squares the condition number; the QR route costs another, slower pass.
    """
    d, n = source.shape
    require_memory("the Gram matrix", (d, min(d, n)), source.dtype, "pass fewer rows")
    if d > n or d == 0:
        source, exponent = normalised(source)
        return RowFactor(source, exponent, source.take(np.arange(n)))
    G, exponent = _gram(source), 0
    if not is_safe_scale(sum(G.diagonal().real.tolist()), source.dtype):
        source, exponent = normalised(source)
        G = _gram(source)
    lengths, info = np.sqrt(G.diagonal().real), np.finfo(source.dtype)
    if lengths.min() > float(info.tiny) ** 0.4:
        balanced = G / lengths / lengths[:, None]
        eigenvalues = scipy.linalg.eigvalsh(balanced, check_finite=False)
        if eigenvalues[0] > float(info.eps) ** (1 - digits) * eigenvalues[-1]:
            return RowFactor(source, exponent, lengths[:, None] * np.linalg.cholesky(balanced))
    return RowFactor(source, exponent, triangular_factor(source).T.astype(source.dtype))


def _gram(source: ColumnSource) -> Array:
    with np.errstate(over="ignore"):
        return gram(source, source.dtype).astype(source.dtype)


def triangular_factor(source: ColumnSource) -> Array:
    """Return R of the QR factorisation of A^T, in double precision.

    Short pieces merge as a balanced tree. In a chain, the first would be rounded once for each
    of the others.
    """
    d, dtype = source.shape[0], source.dtype
    wide, leaf = np.result_type(dtype, np.float64), _leaf(d)

    def factor(*parts: Array) -> Array:
        rows = np.concatenate(parts, dtype=wide)
        while len(rows) > leaf:
            whole = len(rows) // leaf * leaf
            triangles = np.asarray(np.linalg.qr(rows[:whole].reshape(-1, leaf, d), mode="r"))
            rows = np.concatenate([triangles.reshape(-1, d), rows[whole:]])
        return np.asarray(np.linalg.qr(rows, mode="r"))

    def visit(blocks: Blocks) -> Array:
        stack, count = [np.empty((0, d), wide)], 0
        for _, block in blocks:
            for part in ranges(block.shape[1], max(2**17 // (d * leaf), 1) * leaf):
                chunk, count = block[:, part], count + 1
                R = factor((chunk if is_dense(block) else chunk.toarray()).T)
                for _ in range((count & -count).bit_length() - 1):
                    R = factor(stack.pop(), R)
                stack.append(R)
        return factor(*stack)

    return source.fold("orthogonalise", visit, factor)
