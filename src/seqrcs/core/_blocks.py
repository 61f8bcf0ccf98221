"""Operations on one block of columns, dense or sparse."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ._types import Array, Block, Indices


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
    for axis in (1, 0):
        step, leap = array.strides[axis], array.strides[1 - axis]
        if step == array.itemsize and leap % step == 0 and leap >= step * array.shape[axis]:
            return axis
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
    return as_strided(lines, (extent,), (block.itemsize,), writeable=False), leading, by_row


def squared_norms(block: Block) -> Array:
    """Return the squared norm of each column."""
    if not is_dense(block):
        owners = np.repeat(np.arange(block.shape[1]), np.diff(block.indptr))
        with np.errstate(all="ignore"):
            sums = np.bincount(owners, abs2(block.data), block.shape[1])
            return sums.astype(real_dtype(block.dtype))
    if block.dtype.kind != "c":
        return np.einsum("ij,ij->j", block, block)
    if block.strides[0] == block.itemsize:
        return squared_norms(block.T.view(real_dtype(block.dtype)).T)
    with np.errstate(over="ignore"):
        if block.strides[1] == block.itemsize:
            parts = squared_norms(block.view(real_dtype(block.dtype)))
            return parts[::2] + parts[1::2]
        return squared_norms(block.real) + squared_norms(block.imag)


def multiply(left: Array, block: Block) -> Array:
    """Return ``left @ block`` as a dense array in C order."""
    if is_dense(block):
        return left @ block
    return np.ascontiguousarray((block.T @ left.T).T)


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


def residual_norms(Q: Array, block: Block, indices: Indices) -> Array:
    """Return the squared distances of some columns from the span of Q, without cancellation."""
    out = np.empty(len(indices), real_dtype(Q.dtype))
    Qh = adjoint(Q)
    for part in ranges(len(indices), chunk_width(len(Q))):
        columns = gather(block, indices[part])
        out[part] = squared_norms(deflate(columns, Q, Qh @ columns))
    return out


def deflate(columns: Array, Q: Array, coordinates: Array) -> Array:
    """Subtract ``Q @ coordinates`` from `columns` in place, in their own memory order."""
    columns -= Q @ coordinates if columns.flags.c_contiguous else (coordinates.T @ Q.T).T
    return columns


def chunk_width(rows: int) -> int:
    """Return how many columns to process at a time.

    About 512 kB stays in cache. Taller columns come 512 at a time, so that BLAS can amortise
    packing its other operand, until the temporaries would reach 32 MB.
    """
    rows = max(rows, 1)
    return max(1, min(max(2**16 // rows, 512), 2**22 // rows))
