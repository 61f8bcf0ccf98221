"""The pivots of column-pivoted QR, found without changing or copying the matrix.

Residual norms only fall, so stale ones are upper bounds. Each round pivots exactly among the
columns with the largest bounds, for as long as none of the others could win, and then brings all
bounds up to date with one BLAS-3 pass (compare Armstrong and Damle's CCEQR).
"""

import numpy as np
import scipy.linalg

from ..._inputs.sources import ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices, kernel
from ..._runtime.blocks import (
    count_leading,
    deflate,
    multiply,
    project_out,
    ranges,
    residual_norms,
    squared_norms,
)
from ..._runtime.noise import PIECE, SUM_ERROR, eps
from .._certify.rules import Rules

_ROUND_COST = 2**18  # the overhead of a round, in entries that the pivoting kernel could update


def greedy_pivots(
    source: ColumnSource, rules: Rules, start: Indices = NO_INDICES, Q: Array | None = None
) -> Indices:
    """Extend `start`, whose span has the orthonormal basis Q, by greedy pivots."""
    d, n = source.shape
    rank = len(start)
    if rank >= rules.limit:
        return start
    chosen, floors = [start], rules.threshold(np.arange(rules.limit + 1), source.dtype) ** 2
    Qt = np.empty((0, d), source.dtype) if Q is None else np.ascontiguousarray(Q.T)
    bounds = _Bounds(source, np.concatenate([start, rules.excluded]), floors[rank])
    bounds.downdate(Qt)
    taken = 8  # pivots in a typical round; a falling spectrum allows fewer
    while rank < rules.limit:
        if rank > max(128, n // 8) and rules.limit > 1.5 * rank and not source.out_of_core:
            chosen.append(_finish_with_lapack(source, Qt[:rank], bounds.live(), rules))
            break
        bounds.refresh(Qt[:rank], floors[rank])
        count = n if d * n * max(taken, 1) <= _ROUND_COST else _contender_count(n, rank)
        contenders, rival = bounds.leading(count)
        if not len(contenders):
            break
        columns = source.take(contenders)
        if rank:
            deflate(columns, Qt[:rank].T, multiply(Qt[:rank].conj(), columns))
        Z = np.ascontiguousarray(columns.T)
        norms = squared_norms(Z.T)
        bounds.set_exact(contenders, norms)
        room = min(rules.limit, rank + len(contenders))
        if room > len(Qt):
            spare = min(rules.limit, max(room, 2 * len(Qt))) - rank
            Qt = np.concatenate([Qt[:rank], np.empty((spare, d), source.dtype)])
        picks = np.empty(room - rank, np.intp)
        taken = pivot_among(Z, norms, Qt[:room], rank, floors, rival, picks)
        chosen.append(contenders[picks[:taken]])
        rank += taken
        bounds.retire(contenders[norms <= floors[rank]])
        if rank < rules.limit and len(bounds.live()):
            bounds.downdate(Qt[rank - taken : rank])
    return np.concatenate(chosen)


def _contender_count(n: int, rank: int) -> int:
    """Balance projecting the contenders, 4 d rank flops each, against a pass over all columns."""
    return max(min(n // 8, 256, max(2 * n // (rank + 1), 32)), 8)


def _finish_with_lapack(source: ColumnSource, Qt: Array, live: Indices, rules: Rules) -> Indices:
    """Pivot on the explicit residual. With so many columns chosen, it is not much larger than Q."""
    if not len(live):
        return live
    columns = project_out(source.take(live), Qt.T)
    (packed, _), _, order = scipy.linalg.qr(
        columns, overwrite_a=True, mode="raw", pivoting=True, check_finite=False
    )
    pivots = np.abs(packed.diagonal()[: rules.limit - len(Qt)])
    above = pivots > rules.threshold(len(Qt) + np.arange(len(pivots)), source.dtype)
    return live[order[: count_leading(above)]]


class _Bounds:
    """Squared residual norms, downdated, and recomputed before cancellation can mislead."""

    def __init__(self, source: ColumnSource, unavailable: Indices, floor: float) -> None:
        self._source, self._floor = source, floor
        self._eps = eps(source.dtype)
        parts = source.collect("column norms", lambda _, block: squared_norms(block))
        self._original = np.concatenate([np.empty(0), *parts])
        self._last_exact = self._original.copy()
        self._current = self._original.copy()
        self._longest2 = float(self._original.max(initial=0))
        self.retire(unavailable)
        self.retire(np.flatnonzero(self._original <= floor))

    def live(self) -> Indices:
        return np.flatnonzero(self._current > -np.inf)

    def retire(self, indices: Indices) -> None:
        self._current[indices] = -np.inf
        self._last_exact[indices] = 0

    def set_exact(self, indices: Indices, norms: Array) -> None:
        self._current[indices] = self._last_exact[indices] = norms

    def downdate(self, Qt: Array) -> None:
        if not len(Qt):
            return
        Qh = np.ascontiguousarray(Qt.conj())

        def captured(_: int, block: Block) -> Array:
            parts = ranges(block.shape[1], max(2**17 // len(Qh), 512))
            return np.concatenate([squared_norms(multiply(Qh, block[:, part])) for part in parts])

        self._current -= np.concatenate(self._source.collect("update norms", captured))

    def refresh(self, Qt: Array, floor: float) -> None:
        """Recompute the norms whose error has become a visible part of the next pivot."""
        self._floor = floor
        best = max(float(self._current.max(initial=0)), self._floor)
        # A downdate errs by eps * |a_j| * (the last exact residual), and a recomputed square by
        # eps * |a_j| * (the present one): recomputing helps only after a substantial fall.
        visible = best * min(self._eps**-0.75, 0.1 / (SUM_ERROR * self._eps))
        if self._longest2 <= visible:
            return
        doubtful = np.sqrt(self._original * self._last_exact) > visible
        doubtful &= self._last_exact > 64 * best
        if not doubtful.any():
            return
        Q = Qt.T

        def recomputed(start: int, block: Block) -> Array:
            return residual_norms(Q, block, np.flatnonzero(doubtful[start:][: block.shape[1]]))

        indices = np.flatnonzero(doubtful)
        norms = np.concatenate(self._source.collect("recompute norms", recomputed))
        self.set_exact(indices, norms)
        self.retire(indices[norms <= self._floor])

    def leading(self, count: int) -> tuple[Indices, float]:
        """Return the columns with the largest bounds, and the largest bound among the rest."""
        rival = 0.0
        if count < len(self._current):
            cut = np.partition(self._current, -count - 1)[-count - 1]
            rival = float(cut) * (1 - 64 * self._eps)  # ties within rounding do not end a round
            if cut > self._floor:
                above = np.flatnonzero(self._current > cut)
                tied = np.flatnonzero(self._current == cut)[: count - len(above)]
                return np.sort(np.concatenate([above, tied])), rival
        return np.flatnonzero(self._current > self._floor), rival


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
        q = Qt[rank + count]
        for j in range(m):
            if norms[j] <= floor or norms[j] < rival:  # it cannot win in this round
                continue
            if d > PIECE:
                norms[j] = _remove(Z, j, Qt, rank + count)
                continue
            # The same in one piece, written out because on short rows a call costs as much.
            z, dot, length = Z[j], Z.dtype.type(0), norms.dtype.type(0)
            for i in range(d):
                dot += q[i].conjugate() * z[i]
            for i in range(d):
                z[i] -= dot * q[i]
                length += (z[i] * z[i].conjugate()).real
            norms[j] = length
        count += 1
    return count
