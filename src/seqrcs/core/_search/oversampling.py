"""Choose more columns than rows, to raise the smallest singular value of the selection.

With G = C C^H, each step adds the column that most lowers ``trace((G - s I)^-1)``, where s is a
fixed share of G's least eigenvalue. This barrier (Batson, Spielman and Srivastava, SICOMP 41, 2012)
attends to all the weak directions; GappyPOD+E looks at the weakest alone.
"""

from functools import reduce

import numpy as np
import scipy.linalg

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import abs2, adjoint, chunk_width, gather, multiply, ranges, within
from .._certify.shortlist import Ranking, Shortlist
from .repair import Pool

_BARRIER = 0.7
_POOL = 4096  # columns that one pass may propose
_PASSES = 6


def add_columns(
    source: ColumnSource,
    whitening: Array,
    chosen: Indices,
    total: int,
    excluded: Indices,
    weights: Array | None,
) -> Indices:
    """Extend spanning columns of ``whitening @ source`` to `total`, favouring larger weights."""
    d, n = source.shape
    if total == len(chosen):
        return chosen
    picked, columns = chosen.tolist(), source.take(chosen)
    pool = Pool(NO_INDICES, np.empty((d, 0), source.dtype))
    batch = total if n <= 2 * _POOL else -(-(total - len(chosen)) // _PASSES)
    while len(picked) < total:
        barred = np.union1d(excluded, picked).astype(np.intp)
        ranking = Ranking(2 * n if n <= 2 * _POOL else max(_POOL, 2 * batch), n)
        proposed = _propose(source, _Gain(columns, whitening), ranking, barred, weights)
        pool = pool.with_shortlist(proposed, source)
        is_used = np.isin(pool.indices, barred)
        for _ in range(min(batch, total - len(picked))):
            own_weights = None if weights is None else weights[pool.indices]
            gains = _Gain(columns, whitening)(pool.columns, own_weights)
            best = int(np.where(is_used, -1, gains).argmax())
            is_used[best] = True
            picked.append(int(pool.indices[best]))
            columns = np.column_stack([columns, pool.columns[:, best]])
    return np.array(picked, dtype=np.intp)


class _Gain:
    """How far each column would lower the barrier, by the Sherman-Morrison formula."""

    def __init__(self, columns: Array, whitening: Array) -> None:
        U, sigma = columns[:0, :0], np.ones(0)
        if columns.size:
            U, sigma, _ = scipy.linalg.svd(whitening @ columns, full_matrices=False)
        self._inverse_gaps = 1 / (
            sigma.astype(float) ** 2 - _BARRIER * float(sigma[-1:].sum()) ** 2
        )
        self._Uh = adjoint(U) @ whitening

    def __call__(self, block: Block, weights: Array | None) -> Array:
        powers = np.stack([self._inverse_gaps, self._inverse_gaps**2])
        sums = np.empty((2, block.shape[1]))
        for part in ranges(block.shape[1], chunk_width(len(self._Uh))):
            sums[:, part] = powers @ abs2(multiply(self._Uh, block[:, part]))
        gains = sums[1] / (1 + sums[0])
        return gains if weights is None else gains * weights.astype(float) ** 2


def _propose(
    source: ColumnSource, gain: _Gain, ranking: Ranking, barred: Indices, weights: Array | None
) -> Shortlist:
    nothing = Shortlist(NO_INDICES, np.empty(0), np.empty((source.shape[0], 0), source.dtype))

    def of_block(start: int, block: Block) -> Shortlist:
        width = block.shape[1]
        gains = gain(block, None if weights is None else weights[start : start + width])
        allowed = np.delete(np.arange(width), within(barred, start, width))
        kept = allowed[ranking.keep(start + allowed, gains[allowed])]
        return Shortlist(start + kept, gains[kept], gather(block, kept))

    def visit(blocks: Blocks) -> Shortlist:
        return reduce(ranking.merge, (of_block(start, block) for start, block in blocks), nothing)

    return source.fold("oversample", visit, ranking.merge)
