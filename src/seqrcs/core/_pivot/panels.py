"""The compiled steps of `reflected_pivots`.

Exact pivoting among a few contenders gives a panel of reflectors, which then meets all other
columns in two matrix products. The panel ends once a column outside could be much longer than the
next pivot, so no pivot is shorter than a fixed share of the longest residual.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.compiled_blas import (
    ADJOINT,
    COPY,
    GEMM,
    GEMV,
    LARFG,
    PLAIN,
    SWAP,
    call,
    squared_length,
)
from ..._runtime.jit import helper

_HALVINGS = 16  # of the interval that holds the shortest contender; norms within it count as tied


class Work(NamedTuple):
    """A copy of A whose columns move as they are chosen. The vectors follow them."""

    blas: Array
    lines: Array  # a column in each row, perhaps padded
    height: int
    perm: Indices
    norms: Array  # of the residuals, squared, in double precision
    bars: Array  # a downdated norm below its bar has lost half its digits
    is_free: Array  # 1 or 0
    tau: Array
    Vt: Array  # the last panel of reflectors is I - V T V^H
    Tt: Array
    lost: float  # this and `ties` are from `margins`
    ties: tuple[float, float]


@kernel
def advance(
    work: Work, rank: int, floors: Array, given: Indices, share: float, serial_work: float
) -> tuple[int, int]:
    """Eliminate the `given` columns, and then pivots whose squares exceed the floors.

    Return the rank before and after the last panel. If they differ, that panel was too large for
    one thread, and has yet to meet the other columns.
    """
    d, n, size = work.height, len(work.perm), len(work.Tt)
    while rank < len(floors):
        first, edge, outside = rank, min(rank + size, len(given)), 0.0
        for place in range(first, edge):
            for j in range(place, n):
                if work.perm[j] == given[place]:
                    _exchange(work, place, j)
        if first >= len(given):
            # The contenders' own steps should cost a fraction of the products that follow.
            count = max(3 * size // 2, min((n - first) // 32, 2**16 // (d - first)))
            edge, outside = _gather_contenders(work, first, count)
        rank = _factor_panel(work, first, edge, floors, outside, share, first < len(given))
        if rank == first or (d - first) * (n - rank) * (rank - first) >= serial_work:
            return first, rank
        reflect(work, first, rank, rank, n)
    return rank, rank


@helper
def _factor_panel(
    work: Work, first: int, edge: int, floors: Array, outside: float, share: float, is_given: bool
) -> int:
    """Pivot among the columns up to `edge`, changing only those that are taken; return the rank.

    A pivot's square must be `share` of `outside`, which bounds those of the other columns.
    """
    blas, lines, d, perm, _, bars, is_free, tau, Vt, Tt, _, ties = work
    size, ld, rows, count = len(Tt), lines.shape[1], d - first, edge - first
    one, zero, norms = tau.dtype.type(1), tau.dtype.type(0), np.empty(count)
    # The reflectors so far would turn the contenders C into C - V F^H.
    Ft = np.empty((size + 2, count), tau.dtype)
    products, weights = Ft[size], Ft[size + 1]
    for j in range(count):
        norms[j] = work.norms[first + j]
    for t in range(min(count, size, len(floors) - first)):
        rank, best, largest = first + t, t, 0.0
        if not is_given:
            for j in range(t, count):
                if norms[j] > largest:
                    best, largest = j, norms[j]
            margin = min(ties[0] * bars[first + best], ties[1] * largest)
            if largest <= floors[rank] or (t and largest + margin < share * outside):
                return rank
            for j in range(t, count):
                if norms[j] >= largest - margin and perm[first + j] < perm[first + best]:
                    best = j
        _exchange(work, rank, first + best)
        for s in range(t):
            weights[s], Ft[s, best] = Ft[s, best].conjugate(), Ft[s, t]
        column, v, F, T, norms[best] = lines[rank, first:], Vt[t], Ft[t], Tt[t], norms[t]
        call(blas[GEMV], (PLAIN, rows, t, -one, Vt, ld, weights, 1, one, column, 1))
        call(blas[LARFG], (rows - t, column[t:], column[t + 1 :], 1, tau[rank:]))
        for i in range(rows):
            v[i] = column[i] if i > t else zero
        v[t], is_free[rank], work.norms[rank], bars[rank] = 1, 0, 0, 0
        # The earlier columns hold V below the diagonal, so one product serves both T and F.
        C, scale = lines[first, rank:], tau[rank]
        call(blas[GEMV], (ADJOINT, rows - t, count, scale, C, ld, v[t:], 1, zero, products, 1))
        for s in range(size):
            T[s] = 0
        call(blas[GEMV], (PLAIN, t, t, -one, Tt, size, products, 1, one, T, 1))
        call(blas[COPY], (count, products, 1, F, 1))
        call(blas[GEMV], (PLAIN, count, t, -one, Ft, count, products, 1, one, F, 1))
        T[t] = scale
        for s in range(t + 1):
            weights[s] = Vt[s, t].conjugate()
        call(blas[GEMV], (PLAIN, count, t + 1, one, Ft, count, weights, 1, zero, products, 1))
        for j in range(t + 1, count):
            entry = lines[first + j, rank] - products[j].conjugate()
            norms[j] -= (entry * entry.conjugate()).real
            if norms[j] < bars[first + j]:  # it is measured again after this panel
                norms[j], outside = 0, max(outside, bars[first + j])
    return first + min(count, size, len(floors) - first)


@kernel
def reflect(work: Work, first: int, rank: int, start: int, stop: int) -> None:
    """Apply the panel of the pivots from `first` to `rank` to some columns.

    Their norms follow, and are measured again where they fall below their bars.
    """
    gemm, lines, V, T = work.blas[GEMM], work.lines, work.Vt, work.Tt
    rows, width, ld = work.height - first, rank - first, lines.shape[1]
    one, zero, norms, bars = V.dtype.type(1), V.dtype.type(0), work.norms, work.bars
    step = max(
        2**16 // max(rows, 1), 8 * width, 1
    )  # columns that stay in cache, or else repay packing V
    scratch = np.empty((2, width * step), V.dtype)
    W, Y = scratch[0], scratch[1]
    for left in range(start, stop, step):
        C, count = lines[left, first:], min(step, stop - left)
        call(gemm, (ADJOINT, PLAIN, count, width, rows, one, C, ld, V, ld, zero, W, count))
        call(gemm, (PLAIN, PLAIN, count, width, width, one, W, count, T, len(T), zero, Y, count))
        call(gemm, (PLAIN, ADJOINT, rows, count, width, -one, V, ld, Y, count, one, C, ld))
        for j in range(left, left + count):
            captured = 0.0
            for i in range(np.uint64(first), np.uint64(rank)):
                captured += (lines[j, i] * lines[j, i].conjugate()).real
            norms[j] -= captured
            if norms[j] < bars[j]:
                norms[j] = squared_length(lines[j, rank : work.height])
                bars[j] = work.lost * norms[j]


@helper
def _gather_contenders(work: Work, first: int, count: int) -> tuple[int, float]:
    """Bring the longest free columns to the front. Return their end, and the largest norm left.

    In smooth data the longest all sit around one peak, and would give one pivot. So the longest
    in each of several ranges of A's columns counts double.
    """
    perm, norms, is_free, n = work.perm, work.norms[first:], work.is_free[first:], len(work.perm)
    m, groups = n - first, count // 2 + 1
    keys, scale, top = np.empty(m + groups), groups / n, 0.0
    peaks = keys[m:]
    for group in range(groups):
        peaks[group] = 0
    for j in range(m):
        keys[j], group = norms[j] * is_free[j], int(perm[first + j] * scale)
        peaks[group] = max(peaks[group], keys[j])
    for j in range(m):
        group = int(perm[first + j] * scale)
        margin = min(work.ties[0] * work.bars[first + j], work.ties[1] * keys[j])
        if keys[j] + margin >= peaks[group]:
            keys[j], peaks[group] = 2 * keys[j], np.inf
            top = max(top, keys[j])
    low, high = 0.0, top * np.pi / 3  # no cut then falls on a simple fraction, where norms may tie
    for _ in range(_HALVINGS if m > count else 0):
        middle, above = (low + high) / 2, 0
        for j in range(m):
            above += keys[j] > middle
        low, high = (middle, high) if above > count else (low, middle)
    spare, edge, outside = count, 0, 0.0
    for j in range(m):
        spare -= keys[j] > high
    for j in range(m):
        if keys[j] > high or (keys[j] > low and spare > 0):
            spare -= keys[j] <= high
            keys[j] = -1
            edge += 1
        else:
            outside = max(outside, norms[j] * is_free[j])
    vacant = 0
    for j in range(edge, m):
        if keys[j] < 0:
            while keys[vacant] < 0:
                vacant += 1
            _exchange(work, first + vacant, first + j)
            vacant += 1
    return first + edge, outside


@helper
def _exchange(work: Work, a: int, b: int) -> None:
    call(work.blas[SWAP], (work.height if a != b else 0, work.lines[a], 1, work.lines[b], 1))
    work.perm[a], work.perm[b] = work.perm[b], work.perm[a]
    for figures in (work.norms, work.bars, work.is_free):
        figures[a], figures[b] = figures[b], figures[a]
