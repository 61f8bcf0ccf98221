"""Sums of products over the columns of a source, such as its Gram matrix, in double precision."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import Array, Block, kernel, tuning
from ..._runtime.blas import subtract_product
from ..._runtime.blocks import (
    abs2,
    adjoint,
    flatten,
    is_dense,
    multiply,
    ranges,
    unit_stride_axis,
    whole_pieces,
)
from ..._runtime.compiled_blas import ADJOINT, GEMM, PLAIN, call, routines
from ..._runtime.noise import PIECE
from ..._runtime.shifted import Shifted, stored_part

_RUN = 64  # terms in one running sum of chunks
_SPARSE_COST = 40  # of one product of stored entries, over one in BLAS


def sum_over_chunks(
    source: ColumnSource, label: str, term: Callable[[Block], Array], shape: tuple[int, int]
) -> Array:
    """Return the sum of `term`, which has the given shape, over chunks of columns."""
    width, wide = whole_pieces(source.shape[0]), np.result_type(source.dtype, np.float64)

    def visit(blocks: Blocks) -> Array:
        chunks = (block[:, part] for _, block in blocks for part in ranges(block.shape[1], width))
        return _summed(map(term, chunks), shape, wide)

    return source.fold(label, visit, _add)


def gram(source: ColumnSource) -> Array:
    """Return ``A A^H``.

    NaN, infinity and overflow show on its diagonal.
    """
    d, wide = source.shape[0], np.result_type(source.dtype, np.float64)

    # Shorter sums lose less, and with few rows their partial products cost little.
    piece = min(max(8 * d, PIECE // 8), PIECE)

    def term(chunk: Block) -> Array:
        chunk = (chunk if is_dense(chunk) else chunk.toarray()).astype(wide, copy=False)
        if d > tuning().narrow_gram or unit_stride_axis(chunk) is None or not chunk.size:
            return multiply(chunk, adjoint(chunk), piece)
        (a, ld, by_row), total = flatten(chunk), np.zeros((d, d), wide)
        _add_narrow_gram(routines(wide), a, ld, by_row, chunk.shape[1], piece, total)
        return total if by_row else total.T

    def visit_sparse(blocks: Blocks) -> Array:
        total = np.zeros((d, d), wide)
        for _, block in blocks:
            stored = stored_part(block)
            width, counts = block.shape[1], np.diff(stored.indptr).astype(float)
            if _SPARSE_COST * (counts @ counts) < d * d * width:
                _add_sparse_gram(
                    *_compressed(stored.tocsr(), wide), *_compressed(stored, wide), total
                )
                if isinstance(block, Shifted):
                    _add_shift(block.astype(wide), total)
                continue
            chunks = (block[:, part] for part in ranges(width, whole_pieces(d)))
            with np.errstate(all="ignore"):
                total += _summed(map(term, chunks), (d, d), wide)
        return total

    if source.is_sparse:
        return source.fold("Gram matrix", visit_sparse, _add)
    return sum_over_chunks(source, "Gram matrix", term, (d, d))


@np.errstate(all="ignore")
def _add(left: Array, right: Array) -> Array:
    return left + right


@np.errstate(all="ignore")
def _summed(terms: Iterable[Array], shape: tuple[int, int], dtype: np.dtype[Any]) -> Array:
    """Add in short runs, and then the runs likewise, so that rounding errors do not pile up."""
    levels = [np.zeros(shape, dtype)]
    for count, term in enumerate(terms, 1):
        levels[0] += term
        level = 0
        while count % _RUN ** (level + 1) == 0:
            if level + 1 == len(levels):
                levels.append(np.zeros(shape, dtype))
            levels[level + 1] += levels[level]
            levels[level][:] = 0
            level += 1
    for higher in levels[1:]:
        levels[0] += higher
    return levels[0]


@np.errstate(all="ignore")
def _add_shift(block: Shifted, total: Array) -> None:
    """Turn the Gram matrix of a block's sparse part into that of the block."""
    right = block.right.conj()
    sums = multiply(right[None], block.sparse.T)[0] - abs2(right).sum() / 2 * block.left
    sides = np.column_stack([sums, block.left])
    subtract_product(total, sides, adjoint(sides[:, ::-1]).copy())


def _compressed(matrix: Block, dtype: np.dtype[Any]) -> tuple[Array, Array, Array]:
    return (
        matrix.indptr.astype(np.uint64),
        matrix.indices.astype(np.uint32),
        matrix.data.astype(dtype),
    )


@kernel
def _add_narrow_gram(
    blas: Array, a: Array, ld: int, by_row: bool, width: int, piece: int, total: Array
) -> None:
    """Add the Gram matrix of a block as `flatten` gives it, or its transpose if not `by_row`.

    With so few rows, a general product is quicker than one that uses the symmetry.
    """
    d, one, zero, run = len(total), a.dtype.type(1), a.dtype.type(0), np.empty_like(total)
    left, right = (ADJOINT, PLAIN) if by_row else (PLAIN, ADJOINT)
    for first in range(0, width, piece * _RUN):
        for start in range(first, min(first + piece * _RUN, width), piece):
            b, m = a[start if by_row else start * ld :], min(piece, width - start)
            kept = one if start > first else zero
            call(blas[GEMM], (left, right, d, d, m, one, b, ld, b, ld, kept, run, d))
        for i in range(d):
            for j in range(d):
                total[i, j] += run[i, j]


@kernel
def _add_sparse_gram(
    row_starts: Array,
    columns: Array,
    by_row: Array,
    column_starts: Array,
    rows: Array,
    by_column: Array,
    total: Array,
) -> None:
    """Add ``B B^H``, a row at a time, from B in both compressed forms. Sums go in pieces."""
    d, step = len(total), np.uint64(PIECE // 4)
    piece, whole = np.zeros(d, total.dtype), np.zeros(d, total.dtype)
    for i in range(d):
        for first in range(row_starts[i], row_starts[i + 1], step):
            for entry in range(first, min(first + step, row_starts[i + 1])):
                column, value = columns[entry], by_row[entry]
                for other in range(column_starts[column], column_starts[column + np.uint32(1)]):
                    piece[rows[other]] += value * by_column[other].conjugate()
            for j in range(d):
                whole[j] += piece[j]
                piece[j] = 0
        for j in range(d):
            total[i, j] += whole[j]
            whole[j] = 0
