"""Blocked Householder QR of a copy of A, which needs the fewest operations when k is large."""

import math
from functools import partial

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices, parallel_map, require_memory, tuning
from ..._runtime.blocks import count_leading, is_dense, padded_length, ranges, real_dtype
from ..._runtime.compiled_blas import routines
from ..._runtime.noise import PIECE, SUM_ERROR, eps
from ..._runtime.threads import shares
from .._certify.basis import Basis, basis_of
from .._certify.factors import Packed
from .._certify.known import Known, Pivoted
from .._certify.rules import Rules
from .panels import Work, advance, reflect
from .projection import projected_pivots
from .ties import margins


def reflected_pivots(
    source: ColumnSource, start: Basis, rules: Rules, barred: Indices, is_exact: bool = False
) -> Pivoted:
    """Extend a basis by panels of pivots, until the limit or the threshold stops them.

    With `is_exact`, each has the longest residual, and the panels are narrower.
    """
    state = Reflection(source, rules.limit, barred)
    state.pivot(rules.floors(rules.limit, source.dtype), is_exact, start.indices)
    sure = max(state.count_sure(rules.longest), start.rank)
    if sure < state.rank:
        chosen = state.indices[:sure]
        del state
        return projected_pivots(source, basis_of(source, chosen), rules, barred)
    return state.pivoted() if state.rank > start.rank else Pivoted(start)


class Reflection:
    """The working copy, whose columns move as they are chosen."""

    def __init__(
        self,
        source: ColumnSource,
        limit: int,
        barred: Indices = NO_INDICES,
        norms: Array | None = None,
    ) -> None:
        """Copy the source. One whose squared `norms` are given is small, and makes no pass."""
        (d, n), dtype = source.shape, source.dtype
        require_memory("a copy of A", (d, n), dtype, "lower k")
        # A wider panel speeds up the products, and its own steps are slower and on one thread.
        size = tuning().panel_pivots * min(max(round(math.sqrt(min(d, n)) / 7), 1), 8)
        lines, is_free = np.empty((n, padded_length(d, dtype)), dtype), np.ones(n)
        is_free[barred] = 0
        self._source, self.rank, self.packed = source, 0, lines.T[:d]
        self.work = Work(
            routines(dtype),
            lines,
            d,
            np.arange(n),
            np.zeros(n),
            np.empty(n),
            is_free,
            np.empty(limit, dtype),
            np.empty((size, lines.shape[1]), dtype),
            np.empty((size, size), dtype),
            *margins(dtype, d),
        )
        if norms is None:
            source.collect("copy", self._copy)
        else:
            _copy_in_tiles(self.packed, source.whole())
            self.work.norms[:], self.work.bars[:] = norms, self.work.lost * norms

    def _copy(self, start: int, block: Block) -> None:
        for part in ranges(block.shape[1], max(2**16 // max(block.shape[0], 1), 256)):
            first, stop = start + part.start, start + part.stop
            _copy_in_tiles(self.packed[:, first:stop], block[:, part])
            self._measure(first, stop)

    @property
    def indices(self) -> Indices:
        return self.work.perm[: self.rank]

    def pivot(self, floors: Array, is_exact: bool, given: Indices = NO_INDICES) -> None:
        """Take the given columns, then pivots whose squares exceed the floors; measure the rest."""
        work, n, given = self.work, len(self.work.perm), given.copy()
        share, serial_work = 1.0 if is_exact else tuning().pivot_share, float(tuning().serial_work)
        for _ in range(len(floors)):
            first, self.rank = advance(work, self.rank, floors, given, share, serial_work)
            if self.rank == first:
                break
            widest = max(2**20 // (work.height - first), 512)
            parallel_map(partial(self._reflect, first), shares(n - self.rank, 32, widest))
        self._measure(self.rank, n)

    def _measure(self, start: int, stop: int) -> None:
        """Replace some norms by those of the residuals, by a panel of no reflectors."""
        self.work.bars[start:stop] = np.inf
        reflect(self.work, self.rank, self.rank, start, stop)

    def _reflect(self, first: int, part: slice) -> None:
        reflect(self.work, first, self.rank, self.rank + part.start, self.rank + part.stop)

    def count_sure(self, longest: float) -> int:
        """Count the pivots before one that may be the error of a reflector's long sum.

        That error stays in the residual, where it follows the last real pivot by a sudden drop.
        """
        pivots, d = np.abs(self.packed.diagonal()[: self.rank]), len(self.packed)
        error = 2 * SUM_ERROR * max(d / (4 * PIECE), 1) * eps(pivots.dtype) * longest
        if pivots.min(initial=math.inf) > error:
            return self.rank
        return count_leading((pivots > error) | (4 * pivots > np.append(np.inf, pivots[:-1])))

    def pivoted(self) -> Pivoted:
        """Return the chosen columns with their factors, and the rest of R."""
        packed, k, perm, chosen = self.packed, self.rank, self.work.perm, self.indices
        places = k + np.argsort(perm[k:])
        gamma2 = self.work.norms[places].astype(real_dtype(packed.dtype), copy=False)
        basis = Basis(chosen, Packed(self._source, chosen, packed, self.work.tau[:k]))
        known = Known(
            perm[places], packed[:k], places, gamma2, is_downdated=False, residuals=packed[k:]
        )
        return Pivoted(basis, known)


def _copy_in_tiles(target: Array, block: Block) -> None:
    """Copy a block into Fortran order. Tiles keep a transposition in cache."""
    if not is_dense(block):
        target[:] = block.toarray(order="F")
        return
    for rows in ranges(len(block), len(block) if block.strides[0] == block.itemsize else 128):
        target[rows] = block[rows]
