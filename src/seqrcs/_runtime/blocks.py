"""Operations on one block of columns, dense or sparse."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from numpy.lib.stride_tricks import as_strided

from .noise import PIECE, reprojection_limit
from .shifted import Shifted
from .types import Array, Block, Indices


def is_dense(block: Block) -> bool:
    """Tell an ndarray from a sparse block."""
    return isinstance(block, np.ndarray)


def real_dtype(dtype: Any) -> np.dtype[Any]:
    """Return the type of the real part of `dtype`."""
    return np.finfo(dtype).dtype


def adjoint(matrix: Array) -> Array:
    """Return the conjugate transpose, as a view for real data."""
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def abs2(values: Any) -> Array:
    """Return squared magnitudes."""
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


def ranges(length: int, step: int) -> Iterator[slice]:
    """Cut ``range(length)`` into slices of `step`."""
    return (slice(start, min(start + step, length)) for start in range(0, length, step))


def count_leading(flags: Array) -> int:
    """Return how many flags are set before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())


def within(sorted_indices: Indices, start: int, width: int) -> Indices:
    """Return those of the indices that fall in a block, counted from the block's start."""
    if not len(sorted_indices):
        return sorted_indices
    first, last = sorted_indices.searchsorted((start, start + width))
    return sorted_indices[first:last] - start


def unit_stride_axis(array: Array) -> int | None:
    """Return the axis along which BLAS can walk `array` in place, if there is one."""
    if not array.flags.aligned:
        return None
    (down, across), step, (rows, columns) = array.strides, array.itemsize, array.shape
    if across == step and down % step == 0 and down >= step * columns:
        return 1
    if down == step and across % step == 0 and across >= step * rows:
        return 0
    return 1 if array.flags.c_contiguous else 0 if array.flags.f_contiguous else None


def flatten(block: Array) -> tuple[Array, int, bool]:
    """Return a block's memory as a read-only vector, its leading dimension, and if rows are runs.

    Every layout and write flag then has one numba type, so a kernel compiles once per dtype.
    """
    by_row = unit_stride_axis(block) == 1
    lines = block if by_row else block.T
    count, length = lines.shape
    leading = lines.strides[0] // block.itemsize if count > 1 else length
    extent = (count - 1) * leading + length
    if lines.flags.c_contiguous:  # as_strided takes longer than a small kernel
        vector = lines.reshape(-1)
        vector.flags.writeable = False
        return vector, leading, by_row
    return as_strided(lines, (extent,), (block.itemsize,), writeable=False), leading, by_row


def _in_pieces(matrix: Array, rows: int) -> tuple[Array, Array]:
    """Return a view of a matrix as a stack of pieces with so many rows, and the rows left over."""
    count = len(matrix) // rows
    shape, strides = (count, rows, matrix.shape[1]), (rows * matrix.strides[0], *matrix.strides)
    return as_strided(matrix, shape, strides, writeable=False), matrix[count * rows :]


def _sum_in_pairs(terms: Array) -> Array:
    """Sum over the first axis, overwriting `terms`, with an error that grows as its logarithm."""
    count = len(terms)
    while count > 1:
        half = count // 2
        terms[:half] += terms[count - half : count]
        count -= half
    return terms[0].copy()


def column_owners(block: Block) -> Indices:
    """Return the column of each stored entry."""
    return np.repeat(np.arange(block.shape[1]), np.diff(block.indptr))


def column_sums(block: Block, terms: Array) -> Array:
    """Sum one term for each stored entry down the columns; in pairs, unlike `bincount`."""
    sums, starts = np.zeros(block.shape[1], np.result_type(terms, np.float64)), block.indptr
    filled = np.flatnonzero(starts[1:] > starts[:-1])
    sums[filled] = np.add.reduceat(terms, starts[filled], dtype=sums.dtype)
    return sums


@np.errstate(all="ignore")
def _sparse_squared_norms(block: Block) -> Array:
    if not isinstance(block, Shifted):
        return column_sums(block, abs2(block.data))
    sparse, squares = block.sparse, abs2(block.left)
    shifts = block.left[sparse.indices] * block.right[column_owners(sparse)]
    at_zeros = squares.sum(dtype=np.float64) - column_sums(sparse, squares[sparse.indices])
    stored = column_sums(sparse, abs2(sparse.data - shifts))
    return stored + np.maximum(at_zeros, 0) * abs2(block.right)


def squared_norms(block: Block) -> Array:
    """Return the squared norm of each column."""
    if not is_dense(block):
        with np.errstate(over="ignore"):
            return _sparse_squared_norms(block).astype(real_dtype(block.dtype))
    if block.dtype.kind != "c":
        if len(block) <= PIECE // 4:  # einsum keeps fewer running sums than BLAS
            return np.einsum("ij,ij->j", block, block)
        pieces, rest = _in_pieces(block, PIECE // 4)
        with np.errstate(over="ignore"):
            return _sum_in_pairs(np.einsum("pij,pij->pj", pieces, pieces)) + squared_norms(rest)
    if block.strides[0] == block.itemsize:
        return squared_norms(block.T.view(real_dtype(block.dtype)).T)
    with np.errstate(over="ignore"):
        if block.strides[1] == block.itemsize:
            parts = squared_norms(block.view(real_dtype(block.dtype)))
            return parts[::2] + parts[1::2]
        return squared_norms(block.real) + squared_norms(block.imag)


def multiply(left: Array, block: Block, piece: int = PIECE) -> Array:
    """Return ``left @ block`` as a dense array in C order, however long the sums are."""
    (rows, length), width = left.shape, block.shape[1]
    if isinstance(block, Shifted):
        product = _multiply_sparse(left, block.sparse)
        product -= multiply(left, block.left[:, None], PIECE // 8) * block.right
        return product
    if not is_dense(block):
        return _multiply_sparse(left, block)
    if length <= piece:
        return left @ block
    count = length // piece
    if count > 1 and count * rows * width > 2**18:  # too many partial products to hold at once
        half = count // 2 * piece
        product = multiply(left[:, :half], block[:half], piece)
        product += multiply(left[:, half:], block[half:], piece)
        return product
    (lefts, left_rest), (pieces, rest) = _in_pieces(left.T, piece), _in_pieces(block, piece)
    product = _sum_in_pairs(lefts.transpose(0, 2, 1) @ pieces)
    if len(rest):
        product += left_rest.T @ rest
    return product


def _multiply_sparse(left: Array, block: Block) -> Array:
    """SciPy keeps one running sum for each column, so a full column is cut into several."""
    dtype, piece = np.result_type(left, block.dtype), PIECE // 8
    wide = dtype if block.shape[0] <= piece else np.result_type(dtype, np.float64)
    block, firsts = block.tocsc().astype(wide, copy=False), None
    if wide == dtype and np.diff(block.indptr).max(initial=0) > piece:
        cuts = np.arange(0, block.nnz, piece, dtype=block.indptr.dtype)
        firsts = np.arange(block.shape[1]) + cuts.searchsorted(block.indptr[:-1])
        starts = np.sort(np.concatenate([block.indptr, cuts]))
        shape = (block.shape[0], len(starts) - 1)
        block = scipy.sparse.csc_array((block.data, block.indices, starts), shape=shape)
    product = block.T @ left.T.astype(wide, copy=False)
    if firsts is not None:
        product = np.add.reduceat(product, firsts)
    return np.ascontiguousarray(product.T, dtype)


def gather(block: Block, indices: Indices) -> Array:
    """Copy some columns of a block into a new dense array."""
    if not is_dense(block):
        return block[:, indices].toarray(order="F")
    if block.flags.c_contiguous:
        return block.take(indices, axis=1)
    if block.strides[1] == block.itemsize and len(indices) > 512:
        # Row by row, the reads move forward through memory; by column each would miss the TLB.
        out = np.empty((len(block), len(indices)), block.dtype)
        for row, target in zip(block, out, strict=True):
            row.take(indices, out=target, mode="clip")
        return out
    return block[:, indices]


def join_sparse(blocks: list[Block]) -> Block:
    """Put adjacent sparse blocks side by side."""
    if isinstance(blocks[0], Shifted):
        right = np.concatenate([block.right for block in blocks])
        return Shifted(join_sparse([block.sparse for block in blocks]), blocks[0].left, right)
    return scipy.sparse.hstack(blocks, format="csc")


def residual_norms(
    Q: Array, block: Block, indices: Indices, coordinates: Array | None = None
) -> Array:
    """Return the squared distances of some columns from the span of Q, without cancellation.

    If the block's `coordinates` in Q are known, they are used, and corrected in place.
    """
    out = np.empty(len(indices), real_dtype(Q.dtype))
    Qh = adjoint(Q)
    # Long columns come few at a time, so that the copies stay small beside the block or Q.
    width = max(block.shape[1] // 32, Q.shape[1], 2**16 // max(len(Q), 1), 1)
    for part in ranges(len(indices), min(chunk_width(len(Q)), width)):
        columns = gather(block, indices[part])
        own = multiply(Qh, columns) if coordinates is None else gather(coordinates, indices[part])
        norms = squared_norms(deflate(columns, Q, own))
        if (norms < reprojection_limit(Q.dtype) * squared_norms(own)).any():
            remainder = multiply(Qh, columns)
            norms = np.maximum(norms - squared_norms(remainder), 0)
            if coordinates is not None:
                coordinates[:, indices[part]] += remainder
        out[part] = norms
    return out


def project_out(columns: Array, Q: Array) -> Array:
    """Remove the span of Q from `columns` in place; twice, as rounding leaves a part of it."""
    for _ in range(2 if Q.shape[1] else 0):
        deflate(columns, Q, multiply(adjoint(Q), columns))
    return columns


def deflate(columns: Array, Q: Array, coordinates: Array) -> Array:
    """Subtract ``Q @ coordinates`` from `columns` in place, in their own memory order."""
    by_row = columns.flags.c_contiguous
    for rows in ranges(len(Q), max(2**16 // max(columns.shape[1], 1), PIECE)):
        columns[rows] -= Q[rows] @ coordinates if by_row else (coordinates.T @ Q[rows].T).T
    return columns


def chunk_width(rows: int) -> int:
    """Return how many columns to process at a time.

    About 512 kB stays in cache. Taller columns come 512 at a time, so that BLAS can amortise
    packing its other operand, until the temporaries would reach 32 MB.
    """
    rows = max(rows, 1)
    return max(1, min(max(2**16 // rows, 512), 2**22 // rows))


def whole_pieces(width: int) -> int:
    """Return how many rows of this width to take at a time: whole pieces, about 1 MB of them."""
    return max(2**17 // max(width, 1) // PIECE, 1) * PIECE


def padded_length(length: int, dtype: np.dtype[Any]) -> int:
    """Pad a work array's rows, which at a multiple of 1 kB would compete for few cache sets."""
    return length + (64 // dtype.itemsize if length * dtype.itemsize % 1024 == 0 else 0)


def empty_rows(count: int, length: int, dtype: np.dtype[Any]) -> Array:
    """Return a work array whose rows do not compete for the cache."""
    return np.empty((count, padded_length(length, dtype)), dtype)[:, :length]
