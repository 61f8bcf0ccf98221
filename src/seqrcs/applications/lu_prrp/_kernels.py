"""The small steps between panels, which would otherwise take as long as choosing the pivots."""

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.compiled_blas import SWAP, TRTRI, UNIT, UPPER, call


@kernel
def reorder(blas: Array, matrix: Array, order: Indices) -> None:
    """Set ``matrix[:] = matrix[order]``, by swaps along the cycles of the permutation."""
    is_placed, step = np.zeros(len(order), np.bool_), matrix.strides[1] // matrix.itemsize
    for start in range(len(order)):
        row = start
        while not is_placed[row] and order[row] != start:
            call(blas[SWAP], (matrix.shape[1], matrix[row], step, matrix[order[row]], step))
            is_placed[row], row = True, order[row]
        is_placed[row] = True


@kernel
def pivots_on_top(pivots: Indices, order: Indices) -> None:
    """Swap the pivots to the top of an order that starts as 0, 1, 2 and so on."""
    for top in range(len(pivots)):
        place = pivots[top]
        while order[place] != pivots[top]:  # it is on the cycle that passes through its old place
            place = order[place]
        order[top], order[place] = order[place], order[top]


@kernel
def eliminate_block(blas: Array, block: Array, inverse: Array, order: Indices) -> float:
    """Factor a block in place by partial pivoting; return the largest entry of L's inverse."""
    width, largest = len(block), 0.0
    for t in range(width):
        best = t
        for i in range(t + 1, width):
            best = i if abs(block[i, t]) > abs(block[best, t]) else best
        call(blas[SWAP], (width, block[t], 1, block[best], 1))
        order[t], order[best], pivot_row = order[best], order[t], block[t, t + 1 :]
        for i in range(t + 1, width if block[t, t] != 0 else 0):
            block[i, t] /= block[t, t]
            multiplier, row = block[i, t], block[i, t + 1 :]
            for j in range(len(row)):
                row[j] -= multiplier * pivot_row[j]
    for i in range(width):
        for j in range(i):
            inverse[i, j] = block[i, j]
    call(blas[TRTRI], (UPPER, UNIT, width, inverse, width, 0))
    for i in range(width):
        for j in range(i):
            largest = largest if abs(inverse[i, j]) <= largest else abs(inverse[i, j])
    return largest
