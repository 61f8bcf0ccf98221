"""Kernels for choosing pivots and scoring columns."""

import numpy as np

from ..._runtime.jit import kernel
from ..._runtime.noise import PIECE
from ..._runtime.types import Array, Indices


@kernel
def _remove(Z: Array, j: int, Qt: Array, direction: int) -> float:
    """Project one row of Qt out of a row of Z, and return the squared length that is left."""
    d, step, zero = np.uint64(Z.shape[1]), np.uint64(PIECE), Z.dtype.type(0)
    total, length = zero * 0.0, 0.0  # double precision, across the pieces of each sum
    for first in range(np.uint64(0), d, step):
        part = zero
        for i in range(first, min(first + step, d)):
            part += Qt[direction, i].conjugate() * Z[j, i]
        total += part
    dot = Z.dtype.type(total)
    for first in range(np.uint64(0), d, step):
        squares = zero.real
        for i in range(first, min(first + step, d)):
            x = Z[j, i] - dot * Qt[direction, i]
            Z[j, i] = x
            squares += (x * x.conjugate()).real
        length += squares
    return length


@kernel
def pivot_among(
    Z: Array, norms: Array, Qt: Array, rank: int, floors: Array, rival: float, picks: Indices
) -> int:
    """Run pivoted Gram-Schmidt on the rows of Z, and return how many pivots it took.

    Z holds residuals and `norms` their squared lengths, which are recomputed at every step and
    never downdated. New directions go into ``Qt[rank:]`` until that is full, or the best squared
    length is at most ``floors[rank]``, or it is below `rival`, the best that any column outside Z
    can have. Rows that are taken get a norm of -1.
    """
    m, d = Z.shape
    count = 0
    while rank + count < len(Qt):
        best, floor = 0, floors[rank + count]
        for j in range(m):
            if norms[j] > norms[best]:
                best = j
        if norms[best] <= floor or (count > 0 and norms[best] < rival):
            break
        # Rounding leaves part of the row in the span. If that made it long, it competes again.
        claimed = norms[best]
        for previous in range(rank + count):
            norms[best] = _remove(Z, best, Qt, previous)
        if norms[best] <= floor or norms[best] < 0.99 * claimed:
            continue
        scale = norms.dtype.type(1) / np.sqrt(norms[best])
        for i in range(d):
            Qt[rank + count, i] = Z[best, i] * scale
        norms[best], picks[count] = -1, best
        for j in range(m):
            if norms[j] > floor and norms[j] >= rival:  # the others cannot win in this round
                norms[j] = _remove(Z, j, Qt, rank + count)
        count += 1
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
