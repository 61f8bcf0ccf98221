"""Add the columns of largest gain one at a time, from a pool that a few passes propose."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import TypeAlias

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices, tuning
from ..._runtime.blocks import gather, within
from .._certify.shortlist import NO_SHORTLIST, Ranking, Shortlist
from .._request import Pool

Gains: TypeAlias = Callable[[Block, Indices], Array]
"""Rates the columns of a block, given their indices; -inf bars one. Workers may call it."""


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
    is_whole = n <= 2 * tuning().proposed_columns
    batch = total if is_whole else -(-(total - len(chosen)) // _PASSES)
    size = 2 * n if is_whole else max(tuning().proposed_columns, 2 * batch)
    while len(chosen) < total:
        barred = np.union1d(excluded, chosen)
        rate = partial(_of_one_kind, gains_after(chosen, columns))
        proposed = most_gainful(source, rate, 1, size, barred)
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


def _of_one_kind(gains_of: Gains, block: Block, indices: Indices) -> tuple[Array, Indices]:
    return np.stack([gains_of(block, indices)] * 2).T, np.zeros_like(indices)


def most_gainful(
    source: ColumnSource,
    rate: Callable[[Block, Indices], tuple[Array, Indices]],
    n_kinds: int,
    size: int,
    barred: Indices,
) -> Shortlist:
    """Find in one pass the ``size // 2`` columns of largest gain, and as many that differ.

    `rate` gives each column a pair of gains and a kind. The others are the best of each kind by the
    second gain, in each of several ranges of indices.
    """
    n = source.shape[1]
    ranking = Ranking(size, n_kinds * n)

    def of_block(start: int, block: Block) -> Shortlist:
        indices = np.arange(start, start + block.shape[1])
        gains, kinds = rate(block, indices)
        gains[within(barred, start, len(indices))] = -np.inf
        places = kinds * n + indices
        kept = ranking.keep(places, gains)
        kept = kept[gains[kept, 0] > -np.inf]
        return Shortlist(places[kept], gains[kept], gather(block, kept))

    def visit(blocks: Blocks) -> Shortlist:
        return reduce(ranking.merge, (of_block(*block) for block in blocks), NO_SHORTLIST)

    found = source.fold("rate the columns", visit, ranking.merge)
    return replace(found, indices=found.indices % n)
