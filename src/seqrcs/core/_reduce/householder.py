"""The row factor by Householder's method, which is slow but never squares the condition."""

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import Array
from ..._runtime.blocks import is_dense, ranges


def leaf_rows(d: int) -> int:
    """Return how many rows of d entries one QR factorisation takes."""
    return max(128, 8 * d)


def triangular_factor(source: ColumnSource) -> Array:
    """Return R of the QR factorisation of A^T, in double precision.

    Short pieces merge as a balanced tree. In a chain, the first would be rounded once for each
    of the others.
    """
    d, dtype = source.shape[0], source.dtype
    wide, leaf = np.result_type(dtype, np.float64), leaf_rows(d)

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
