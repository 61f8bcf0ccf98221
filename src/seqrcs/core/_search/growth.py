"""Add the columns of largest gain one at a time, from a pool that a few passes propose."""

from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import gather, within
from .._certify.shortlist import NO_SHORTLIST, Ranking, Shortlist
from .repair import Pool

Gains: TypeAlias = Callable[[Block, Indices], Array]
"""Rates the columns of a block, given their indices; -inf bars one. Workers may call it."""

POOL = 4096
"""How many columns one pass proposes."""

_PASSES = 6


def grow_greedily(
    source: ColumnSource,
    chosen: Indices,
    total: int,
    excluded: Indices,
    gains_after: Callable[[Indices, Array], Gains],
) -> Indices:
    """Extend `chosen` to `total` columns, or to fewer if the gains bar all the others.

    `gains_after` gets the indices and the columns of the selection so far.
    """
    d, n = source.shape
    if total <= len(chosen):
        return chosen
    columns, pool = source.take(chosen), Pool(NO_INDICES, np.empty((d, 0), source.dtype))
    is_whole = n <= 2 * POOL
    batch = total if is_whole else -(-(total - len(chosen)) // _PASSES)
    size = 2 * n if is_whole else max(POOL, 2 * batch)
    while len(chosen) < total:
        barred = np.union1d(excluded, chosen)
        proposed = most_gainful(source, gains_after(chosen, columns), size, barred)
        if not len(proposed.indices):
            break
        pool, before = pool.with_shortlist(proposed, source), len(chosen)
        is_used = np.isin(pool.indices, barred)
        for _ in range(min(batch, total - before)):
            gains = gains_after(chosen, columns)(pool.columns, pool.indices)
            gains[is_used] = -np.inf
            best = int(gains.argmax())
            if gains[best] == -np.inf:
                break
            is_used[best] = True
            chosen = np.append(chosen, pool.indices[best])
            columns = np.column_stack([columns, pool.columns[:, best]])
    return chosen


def most_gainful(source: ColumnSource, gains_of: Gains, size: int, barred: Indices) -> Shortlist:
    """Find in one pass up to `size` columns, among them the ``size // 2`` of largest gain."""
    ranking = Ranking(size, source.shape[1])

    def of_block(start: int, block: Block) -> Shortlist:
        width = block.shape[1]
        gains = gains_of(block, np.arange(start, start + width))
        gains[within(barred, start, width)] = -np.inf
        allowed = np.flatnonzero(gains > -np.inf)
        kept = allowed[ranking.keep(start + allowed, gains[allowed])]
        return Shortlist(start + kept, gains[kept], gather(block, kept))

    def visit(blocks: Blocks) -> Shortlist:
        return reduce(ranking.merge, (of_block(*block) for block in blocks), NO_SHORTLIST)

    return source.fold("rate the columns", visit, ranking.merge)
