"""Products with a few rows, and column norms, in one read of a block.

BLAS first copies its operands into panels, which for so few rows takes longer than the arithmetic.
A block arrives in the kernels as `flatten` gives it.
"""

from typing import Any

import numpy as np

from .blocks import flatten, is_dense, multiply, squared_norms, unit_stride_axis
from .jit import kernel
from .noise import PIECE
from .tuning import tuning
from .types import Array, Block

_TILE = 1024  # columns, enough for the prefetcher and few enough for the sums to stay in cache
_SHORT = 32  # rows, of which BLAS needs no copy to speak of


def product_and_norms(left: Array, block: Block, wants_norms: bool = True) -> tuple[Array, Any]:
    """Return ``left @ block`` in C order, and the block's squared column norms if wanted."""
    (d, width), rows = block.shape, len(left)
    suits_blas = not wants_norms and (rows > tuning().narrow_rows or d <= _SHORT)
    if suits_blas or not _suits_kernels(block):
        return multiply(left, block), squared_norms(block) if wants_norms else None
    if d > PIECE:
        half = (d // PIECE + 1) // 2 * PIECE if d >= 2 * PIECE else d // 2
        product, norms = product_and_norms(left[:, :half], block[:half])
        lower, lower_norms = product_and_norms(left[:, half:], block[half:])
        with np.errstate(over="ignore", invalid="ignore"):
            return product + lower, norms + lower_norms
    a, ld, by_row = flatten(block)
    own = rows if rows <= tuning().narrow_rows else 0
    group = 2 if by_row else 4
    padded = np.zeros((-(-own // group) * group, -(-d // 4) * 4), block.dtype)
    padded[:own, :d] = left[:own]
    product, norms = np.empty((len(padded), width), block.dtype), np.empty(width, block.dtype)
    (_by_row if by_row else _by_column)(a, ld, d, padded, product, norms)
    return product[:rows] if own == rows else left @ block, norms


def column_norms(block: Block) -> Array:
    """Like `squared_norms`, but quicker on a large block."""
    if not _suits_kernels(block):
        return squared_norms(block)
    return np.asarray(product_and_norms(block[:, :0].T, block)[1])


def _suits_kernels(block: Block) -> bool:
    is_large = min(block.shape[0], PIECE) * block.shape[1] >= tuning().narrow_entries
    is_real = is_large and is_dense(block) and block.dtype.kind != "c"
    return is_real and unit_stride_axis(block) is not None


@kernel
def _by_row(a: Array, ld: int, d: int, left: Array, out: Array, norms: Array) -> None:
    """Rows past the last repeat it, with weights of zero."""
    zero, one = norms.dtype.type(0), norms.dtype.type(1)
    for start in range(0, len(norms), _TILE):
        stop = min(start + _TILE, len(norms))
        sums = norms[start:stop]
        for j in range(len(sums)):
            sums[j] = 0
        for r in range(len(out)):
            upper = out[r, start:stop]
            for j in range(len(sums)):
                upper[j] = 0
        for i in range(0, d, 4):
            a0, a1 = a[i * ld + start :], a[min(i + 1, d - 1) * ld + start :]
            a2, a3 = a[min(i + 2, d - 1) * ld + start :], a[min(i + 3, d - 1) * ld + start :]
            w1, w2 = one if i + 1 < d else zero, one if i + 2 < d else zero
            w3 = one if i + 3 < d else zero
            for j in range(len(sums)):
                x0, x1, x2, x3 = a0[j], w1 * a1[j], w2 * a2[j], w3 * a3[j]
                sums[j] += x0 * x0 + x1 * x1 + x2 * x2 + x3 * x3
            for r in range(0, len(out), 2):
                p, q = left[r], left[r + 1]
                p0, p1, p2, p3 = p[i], p[i + 1], p[i + 2], p[i + 3]
                q0, q1, q2, q3 = q[i], q[i + 1], q[i + 2], q[i + 3]
                upper, lower = out[r, start:stop], out[r + 1, start:stop]
                for j in range(len(sums)):
                    x0, x1, x2, x3 = a0[j], a1[j], a2[j], a3[j]
                    upper[j] += p0 * x0 + p1 * x1 + p2 * x2 + p3 * x3
                    lower[j] += q0 * x0 + q1 * x1 + q2 * x2 + q3 * x3


@kernel
def _by_column(a: Array, ld: int, d: int, left: Array, out: Array, norms: Array) -> None:
    """Two columns meet four rows at a time; an odd last column is taken twice."""
    zero = norms.dtype.type(0)
    for j in range(0, len(norms), 2):
        other = min(j + 1, len(norms) - 1)
        x, y = a[j * ld :], a[other * ld :]
        s0 = t0 = zero
        for i in range(d):
            s0 += x[i] * x[i]
            t0 += y[i] * y[i]
        norms[j], norms[other] = s0, t0
        for r in range(0, len(out), 4):
            q0, q1, q2, q3 = left[r], left[r + 1], left[r + 2], left[r + 3]
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
            for i in range(d):
                s0, t0 = s0 + q0[i] * x[i], t0 + q0[i] * y[i]
                s1, t1 = s1 + q1[i] * x[i], t1 + q1[i] * y[i]
                s2, t2 = s2 + q2[i] * x[i], t2 + q2[i] * y[i]
                s3, t3 = s3 + q3[i] * x[i], t3 + q3[i] * y[i]
            out[r, j], out[r + 1, j], out[r + 2, j], out[r + 3, j] = s0, s1, s2, s3
            out[r, other], out[r + 1, other], out[r + 2, other], out[r + 3, other] = t0, t1, t2, t3
