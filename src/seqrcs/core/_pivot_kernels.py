"""Kernels for choosing pivots and scoring columns."""

import numpy as np

from ._jit import kernel
from ._types import Array, Indices


@kernel
def pivot_among(
    Z: Array, norms: Array, Qt: Array, rank: int, floor: float, rival: float, picks: Indices
) -> int:
    """Run pivoted Gram-Schmidt on the rows of Z, and return how many pivots it took.

    Z holds residuals and `norms` their squared lengths, which are recomputed at every step and
    never downdated. New directions go into ``Qt[rank:]`` until that is full, or the best squared
    length is at most `floor`, or it is below `rival`, the best that any column outside Z can have.
    Rows found to be in the span get a norm of -1.
    """
    m, d = Z.shape
    count = 0
    while rank + count < len(Qt):
        best = 0
        for j in range(m):
            if norms[j] > norms[best]:
                best = j
        if norms[best] <= floor or (count > 0 and norms[best] < rival):
            break
        z, length = Z[best], norms[best]
        # Rounding leaves part of z in the span; projecting twice removes it.
        for _ in range(2):
            for previous in range(rank + count):
                q, dot = Qt[previous], Z.dtype.type(0)
                for i in range(d):
                    dot += q[i].conjugate() * z[i]
                for i in range(d):
                    z[i] -= dot * q[i]
            before, length = length, norms.dtype.type(0)
            for i in range(d):
                length += (z[i] * z[i].conjugate()).real
            if 2 * length > before:
                break
        norms[best] = -1
        if length <= floor:
            continue
        q, scale = Qt[rank + count], norms.dtype.type(1) / np.sqrt(length)
        for i in range(d):
            q[i] = z[i] * scale
        picks[count] = best
        count += 1
        for j in range(m):
            if norms[j] > floor and norms[j] >= rival:  # the others cannot win in this round
                z, dot, length = Z[j], Z.dtype.type(0), norms.dtype.type(0)
                for i in range(d):
                    dot += q[i].conjugate() * z[i]
                for i in range(d):
                    x = z[i] - dot * q[i]
                    z[i] = x
                    length += (x * x.conjugate()).real
                norms[j] = length
    return count


@kernel
def largest_scores(X: Array, omega2: Array, gamma2: Array, out: Array) -> None:
    """Set ``out[j]`` to the largest ``|X[i, j]|**2 + omega2[i] * gamma2[j]`` over the rows i."""
    for j in range(len(out)):
        out[j] = 0
    for i in range(X.shape[0]):
        row, weight = X[i], omega2[i]
        for j in range(len(out)):
            score = (row[j] * row[j].conjugate()).real + weight * gamma2[j]
            out[j] = score if score > out[j] else out[j]
