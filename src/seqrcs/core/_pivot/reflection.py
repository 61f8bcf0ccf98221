"""Blocked Householder QR of a copy of A, which needs the fewest operations when k is large."""

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices, parallel_map, require_memory, tuning
from ..._runtime.blas import lapack
from ..._runtime.blocks import (
    adjoint,
    count_leading,
    empty_rows,
    is_dense,
    ranges,
    real_dtype,
    squared_norms,
)
from ..._runtime.noise import PIECE, SUM_ERROR, eps
from ..._runtime.threads import shares
from .._certify.basis import Basis, basis_of
from .._certify.factors import Packed
from .._certify.known import Known, Pivoted
from .._certify.qr import Reflector
from .._certify.rules import Rules
from .._sketch.row_sketch import random_signs
from .contenders import Guide, greedy_among
from .projection import projected_pivots
from .ties import first_two_tie


def reflected_pivots(
    source: ColumnSource, start: Basis, rules: Rules, barred: Indices, seed: int = 0
) -> Pivoted:
    """Extend a basis by blocks of pivots, until the limit or the threshold stops them."""
    narrowest = tuning().block_pivots
    size = min(max(round(min(source.shape) / 512) * 16, narrowest), 3 * narrowest)
    omega = random_signs(size, source, np.random.default_rng(seed))
    state = _Reflection(source, omega, rules, barred)
    for part in ranges(start.rank, size):
        state.add_block(np.argsort(state.perm)[start.indices[part]])
    state.pivot_above(rules.threshold(np.arange(rules.limit), source.dtype) ** 2)
    sure = max(_count_sure(state.pivots(), source.shape[0], rules.longest), start.rank)
    if sure < state.rank:
        chosen = state.perm[:sure]
        del state
        return projected_pivots(source, basis_of(source, chosen), rules, barred)
    return state.pivoted(source) if state.rank > start.rank else Pivoted(start)


def _count_sure(pivots: Array, d: int, longest: float) -> int:
    """Count the pivots before one that may be the error of a reflector's long sum.

    That error stays in the residual, where it follows the last real pivot by a sudden drop.
    """
    error = 2 * SUM_ERROR * max(d / (4 * PIECE), 1) * eps(pivots.dtype) * longest
    return count_leading((pivots > error) | (4 * pivots > np.append(np.inf, pivots[:-1])))


class _Reflection:
    """The working copy, whose columns move as they are chosen."""

    def __init__(self, source: ColumnSource, omega: Array, rules: Rules, barred: Indices) -> None:
        (d, n), dtype = source.shape, source.dtype
        require_memory("a copy of A", (d, n), dtype, "lower k")
        self._work = work = empty_rows(n, d, dtype).T
        sketch, norms = np.empty((len(omega), n), dtype), np.empty(n, real_dtype(dtype))

        def copy(start: int, block: Block) -> None:
            for part in ranges(block.shape[1], 256):
                own = slice(start + part.start, start + part.stop)
                _copy_in_tiles(work[:, own], block[:, part])
                sketch[:, own], norms[own] = omega @ work[:, own], squared_norms(work[:, own])

        source.collect("copy", copy)
        is_free = np.ones(n, bool)
        is_free[barred] = False
        self.guide = Guide(sketch, norms, norms.copy(), is_free, rules.longest, n // 32)
        self.perm, self.rank, self._limit = np.arange(n), 0, rules.limit
        self._omega_h = np.asfortranarray(adjoint(omega))
        self._tau = np.empty(rules.limit, dtype)

    def pivots(self) -> Array:
        """Return the magnitudes on R's diagonal."""
        return np.abs(self._work.diagonal()[: self.rank])

    def pivot_above(self, floors: Array) -> None:
        """Take pivots for as long as their squares exceed the floors, and measure what is left."""
        is_measured = False
        while self.rank < self._limit and not self._suits_lapack():
            own = floors[self.rank :][: len(self.guide.sketch)]
            contenders = self.guide.contenders(own, self.rank)
            picks = contenders[greedy_among(self._work.T[contenders, self.rank :].T, own)]
            if len(picks):
                self.add_block(picks)
            elif is_measured:
                return
            else:  # the downdated norms may have missed a column
                self._measure()
            is_measured = not len(picks)
        if self.rank < self._limit:
            self._finish_with_lapack(floors[self.rank :])
        self._measure()

    def add_block(self, picks: Indices) -> None:
        """Bring the columns at these places to the front, and eliminate them."""
        work, guide, first, rank = self._work, self.guide, self.rank, self.rank + len(picks)
        front = np.arange(first, rank)
        targets = np.concatenate([front, picks[picks >= rank]])
        origins = np.concatenate([picks, np.delete(front, picks[picks < rank] - first)])
        work.T[targets], self.perm[targets] = work.T[origins], self.perm[origins]
        guide.move(targets, origins)
        guide.is_free[first:rank] = False
        reflector = Reflector.factoring(work[first:, first:rank])
        self._tau[first:rank], self.rank = reflector.T.diagonal(), rank
        if goes_on := rank < self._limit:
            reflector.apply_adjoint(self._omega_h[first:])
        weights = adjoint(self._omega_h[first:rank])

        def update(share: slice) -> None:
            part = slice(rank + share.start, rank + share.stop)
            reflector.apply_adjoint(work[first:, part])
            if goes_on:
                guide.advance(weights, work[first:rank, part], part)

        parallel_map(update, shares(work.shape[1] - rank, 64, 512))

    def _suits_lapack(self) -> bool:
        """Tell whether what is left is small, and most of its pivots are wanted."""
        rows, columns = (length - self.rank for length in self._work.shape)
        steps, is_free = min(rows, columns), self.guide.is_free[self.rank :]
        is_small = rows <= PIECE // 2 and rows * columns * steps <= tuning().lapack_work
        if is_small and not self.rank and first_two_tie(self.guide.norms):
            return False  # LAPACK would let rounding pick the first pivot
        return is_small and 2 * (self._limit - self.rank) >= steps and bool(is_free.all())

    def _finish_with_lapack(self, floors: Array) -> None:
        """Factor all that is left, and keep the pivots whose squares exceed the floors."""
        work, first = self._work, self.rank
        room = 2 * work.shape[1] + 32 * (work.shape[1] + 1)
        packed, order, tau, _, _ = lapack("geqp3", work.dtype)(work[first:, first:], lwork=room)
        pivots = np.abs(packed.diagonal()[: len(floors)]).astype(float)
        count = count_leading(pivots**2 > floors[: len(pivots)])
        packed[count:, count:] = np.triu(packed[count:, count:])
        work[first:, first:], order = packed, first + order - 1
        work[:first, first:], self.perm[first:] = work.T[order, :first].T, self.perm[order]
        self.rank += count
        self._tau[first : self.rank], self.guide.is_free[first : self.rank] = tau[:count], False

    def _measure(self) -> None:
        """Replace the downdated norms by those of the residuals."""
        residuals, guide = self._work[self.rank :, self.rank :], self.guide
        guide.norms[self.rank :] = guide.measured[self.rank :] = squared_norms(residuals)

    def pivoted(self, source: ColumnSource) -> Pivoted:
        """Return the chosen columns with their factors, and the rest of R."""
        work, k, perm = self._work, self.rank, self.perm
        places = k + np.argsort(perm[k:])
        gamma2, basis = (
            self.guide.norms[places],
            Basis(perm[:k], Packed(source, perm[:k], work, self._tau[:k])),
        )
        known = Known(
            perm[places], work[:k], places, gamma2, is_downdated=False, residuals=work[k:]
        )
        return Pivoted(basis, known)


def _copy_in_tiles(target: Array, block: Block) -> None:
    """Copy a block into Fortran order. Tiles keep a transposition in cache."""
    if not is_dense(block):
        target[:] = block.toarray(order="F")
        return
    for rows in ranges(len(block), len(block) if block.strides[0] == block.itemsize else 128):
        target[rows] = block[rows]
