"""Choose more columns than rows, to raise the smallest singular value of the selection.

With G = C C^H, each step adds the column that most lowers ``trace((G - s I)^-1)``, where s is a
fixed share of G's least eigenvalue. This barrier (Batson, Spielman and Srivastava, SICOMP 41, 2012)
attends to all the weak directions; GappyPOD+E looks at the weakest alone.
"""

from functools import partial

import numpy as np
import scipy.linalg

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, chunk_width, multiply, ranges
from .growth import grow_greedily

_BARRIER = 0.7


def add_columns(
    source: ColumnSource,
    whitening: Array,
    chosen: Indices,
    total: int,
    excluded: Indices,
    weights: Array | None,
) -> Indices:
    """Extend spanning columns of ``whitening @ source`` to `total`, favouring larger weights."""
    return grow_greedily(source, chosen, total, excluded, partial(_Gain, whitening, weights))


class _Gain:
    """How far each column would lower the barrier, by the Sherman-Morrison formula."""

    def __init__(self, whitening: Array, weights: Array | None, _: Indices, columns: Array) -> None:
        U, sigma = columns[:0, :0], np.ones(0)
        if columns.size:
            U, sigma = scipy.linalg.svd(whitening @ columns, full_matrices=False)[:2]
        self._inverse_gaps = 1 / (
            sigma.astype(float) ** 2 - _BARRIER * float(sigma[-1:].sum()) ** 2
        )
        self._Uh, self._weights = adjoint(U) @ whitening, weights

    def __call__(self, block: Block, indices: Indices) -> Array:
        powers = np.stack([self._inverse_gaps, self._inverse_gaps**2])
        sums = np.empty((2, block.shape[1]))
        for part in ranges(block.shape[1], chunk_width(len(self._Uh))):
            sums[:, part] = powers @ abs2(multiply(self._Uh, block[:, part]))
        gains = sums[1] / (1 + sums[0])
        return gains if self._weights is None else gains * self._weights[indices].astype(float) ** 2
