"""Choose a block of pivots at a time, from a small sketch and the column norms.

The pivots of the sketch's LU factorisation span the leading directions of the residual, even where
its longest columns are all alike (Melnichenko et al.'s BQRRP). Alone they leave errors a tenth
above pivoted QR's. So the longest columns contend too, and exact pivoting decides among them all.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.blas import lapack, subtract_product
from ..._runtime.blocks import count_leading, squared_norms
from ..._runtime.narrow import column_norms
from ..._runtime.noise import eps, noise_floor
from .gram import LOST
from .ties import largest_few


@dataclass(eq=False)
class Guide:
    """What is known of the residual between blocks. Its arrays have an entry for each column."""

    sketch: Array  # Omega times the residual
    norms: Array  # squared and downdated
    measured: Array  # what they were at first
    is_free: Array
    longest: float
    most: int  # contenders by norm, unless a block has more pivots

    def advance(self, weights: Array, rows: Array, part: slice) -> None:
        """Take in new directions Q, given ``Omega Q`` and their rows of R for some columns."""
        subtract_product(self.sketch[:, part], weights, rows)
        self.norms[part] -= column_norms(rows)

    def contenders(self, floors: Array) -> Indices:
        """Return, rising, the free columns that contend for a block of pivots."""
        is_free, size = self.is_free, len(floors)
        free = is_free.nonzero()[0]
        # Their Gram matrix should cost a fraction of the pass that follows.
        count = min(int(math.sqrt(len(free) * size / 2)), max(4 * size, 256), self.most)
        count = max(count, size)
        if len(free) <= count + size:
            return free
        sketch, norms = self.sketch, self.norms[free]
        lost = norms < LOST * eps(sketch.dtype) * self.measured[free]
        if lost.any():  # the sketch is downdated entry by entry, so it cancels far less
            norms[lost] = squared_norms(sketch)[free[lost]] / len(sketch)
        longest = free[largest_few(norms, count, norms.dtype)]
        # Among much shorter residuals than a block can take, rounding would choose.
        noise = 4 * noise_floor(size, sketch.dtype) * self.longest * math.sqrt(len(sketch))
        least = math.sqrt(max(floors[0], LOST * eps(sketch.dtype) * norms.max()))
        spanning = _lu_pivots(sketch[:size] * is_free.astype(norms.dtype), max(noise, least))
        return np.union1d(longest, spanning)


def _lu_pivots(sketch: Array, noise: float) -> Indices:
    """Return the columns that partial pivoting takes before it meets noise; it overwrites them."""
    packed, swaps, _ = lapack("getrf", sketch.dtype)(sketch.T, overwrite_a=True)
    origins: dict[int, int] = {}
    count = count_leading(np.abs(packed.diagonal()) > noise)
    for place, other in enumerate(swaps[:count].tolist()):
        origins[place], origins[other] = origins.get(other, other), origins.get(place, place)
    return np.array([origins[place] for place in range(count)], np.intp)
