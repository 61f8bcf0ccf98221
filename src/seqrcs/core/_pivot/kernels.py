"""The compiled steps of `pivot_exactly`. Sums down a column are taken in pieces.

A matrix arrives as Z, which is the matrix itself if `by_row`, and else its transpose.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.compiled_blas import (
    ADJOINT,
    COPY,
    GEMM,
    GEMV,
    PLAIN,
    TRANSPOSED,
    call,
    squared_length,
)
from ..._runtime.jit import helper
from ..._runtime.noise import PIECE

SHORT_PIECE = PIECE // 4
"""Rows in a piece if they are added one after another, and not in the lanes of a vector."""

_NO_BAR = -1e300  # for a chosen column, whose norm no longer matters


class Progress(NamedTuple):
    """The factorisation so far, and the room that it needs."""

    blas: Array
    Qt: Array
    rows: Array
    picks: Indices
    norms: Array  # of the residuals, squared, in double precision
    bars: Array  # a downdated norm below its bar has lost half its digits
    is_free: Array  # 1 or 0
    weights: Array  # one for each row of Qt
    sums: Array  # in double precision, for any product with a vector


class Goal(NamedTuple):
    """A target T of norm 1. A residual r lowers its squared error by ``|T^H r|**2 / |r|**2``."""

    target: Array
    products: Array  # T^H r for each residual
    numerators: Array  # their squared norms
    share: float  # of the largest squared residual, which a pivot must have


@kernel
def measure_by_row(Z: Array, norms: Array) -> None:
    """Find the squared norms of Z's columns."""
    d, n = Z.shape
    part = norms if d <= SHORT_PIECE else np.empty(n)
    for first in range(0, d, SHORT_PIECE):
        last = min(first + SHORT_PIECE, d) - 1
        for i in range(first, last + 1, 4):  # rows past the last repeat it, with weights of zero
            a, b, c, e = Z[i], Z[min(i + 1, last)], Z[min(i + 2, last)], Z[min(i + 3, last)]
            wb, wc, we = 1.0 * (i < last), 1.0 * (i + 1 < last), 1.0 * (i + 2 < last)
            for j in range(n):
                part[j] = (part[j] if i > first else 0) + (
                    a[j] * a[j].conjugate() + wb * (b[j] * b[j].conjugate())
                    + wc * (c[j] * c[j].conjugate()) + we * (e[j] * e[j].conjugate())
                ).real  # fmt: skip
        for j in range(n if d > SHORT_PIECE else 0):
            norms[j] = norms[j] + part[j] if first else part[j]


@kernel
def measure_by_column(Z: Array, norms: Array) -> None:
    """Find the squared norms of Z's rows."""
    for j in range(len(norms)):
        norms[j] = squared_length(Z[j])


@kernel
def summary(norms: Array) -> tuple[float, float, float, float]:
    """Return the sum of the norms, that of their squares, the largest and the least."""
    total, squares, largest, least = 0.0, 0.0, 0, 2**63 - 1
    for j in range(len(norms)):
        total += norms[j]
        squares += norms[j] * norms[j]
        bits: Any = np.float64(norms[j]).view(np.int64)  # as in `pivot`
        largest, least = bits if bits > largest else largest, bits if bits < least else least
    return total, squares, np.int64(largest).view(np.float64), np.int64(least).view(np.float64)


@kernel
def pivot(
    Z: Array,
    by_row: bool,
    state: Progress,
    floors: Array,
    since: int,
    n_given: int,
    ties: tuple[float, float],
    goal: Goal | None,
) -> tuple[int, bool]:
    """Pivot until a floor stops it, or the largest norm is below another's bar.

    The first `since` directions have been subtracted from Z already. `ties` is from `margins`.
    Return the rank, and whether any norm must be measured again.
    """
    blas, Qt, rows, picks, norms, bars, is_free, _, sums = state
    d, n, rank, lost = Qt.shape[1], len(norms), since, 0
    for _ in range(n + 1):  # each step takes a column or rules it out
        # Floats that are not negative rank as their bits do, and those maxima vectorise.
        top = highest = lost = 0
        for j in range(n):
            bits: Any = np.float64(norms[j] * is_free[j]).view(np.int64)
            top = bits if bits > top else top
            bits = np.float64(bars[j] * is_free[j]).view(np.int64)
            highest = bits if bits > highest else highest
            lost += norms[j] < bars[j]
        if rank == len(floors):
            break
        largest, bar = np.int64(top).view(np.float64), np.int64(highest).view(np.float64)
        best, floor = n, floors[rank]
        if rank < n_given:
            best = picks[rank]
        elif largest <= floor or largest < bar:
            break
        elif goal is None:
            best, enough = 0, largest - min(ties[0] * bar, ties[1] * largest)
            while norms[best] * is_free[best] < max(enough, floor):
                best += 1
        else:
            best = _most_useful(goal, norms, is_free, largest, floor, ties[1])
        length, is_free[best] = _residual(Z, by_row, state, best, since, rank), 0
        if length <= floor and rank >= n_given:
            continue
        q, row, length = Qt[rank], rows[rank], np.sqrt(length)
        for i in range(d):
            q[i] *= 1 / length
        _project(blas, q, Z, by_row, row, sums)
        for j in range(n):
            norms[j] -= (row[j] * row[j].conjugate()).real
        if goal is not None:
            _deflate_goal(blas, goal, q, row, sums)
        row[best], picks[rank], bars[best] = length, best, _NO_BAR
        rank += 1
    return rank, lost > 0 and since < rank < d


@kernel
def pivot_on_gram(
    blas: Array,
    gram: Array,
    weights: Array,
    goal: Goal,
    is_free: Array,
    floor: float,
    enough: float,
    window: float,
    rows: Array,
    picks: Indices,
) -> int:
    """Like `pivot`, on ``A^H A`` and for the target ``A diag(weights)^(1/2)``; return the rank.

    The goal holds only its numerators. It stops once the squared error has fallen by `enough`.
    """
    n, one, zero = len(gram), gram.dtype.type(1), gram.dtype.type(0)
    norms, pull, moved = np.empty(n), np.empty(n, gram.dtype), np.empty(n, gram.dtype)
    own = np.empty(len(picks), gram.dtype)
    for j in range(n):
        norms[j] = gram[j, j].real
    for rank in range(len(picks)):
        largest = 0.0
        for j in range(n):
            largest = max(largest, norms[j] * is_free[j])
        if largest <= floor or enough <= 0:
            return rank
        best = _most_useful(goal, norms, is_free, largest, floor, window)
        row, picks[rank], is_free[best], gain = rows[rank], best, 0, 0.0
        for t in range(rank):
            own[t] = rows[t, best].conjugate()
        call(blas[COPY], (n, gram[best], 1, row, 1))
        call(blas[GEMV], (PLAIN, n, rank, -one, rows, n, own, 1, one, row, 1))
        scale = 1 / np.sqrt(norms[best])
        for j in range(n):
            row[j] *= scale
            pull[j] = weights[j] * row[j]
            gain += (pull[j] * row[j].conjugate()).real
        # The weighted row times the error so far.
        call(blas[GEMV], (PLAIN, n, n, one, gram, n, pull, 1, zero, moved, 1))
        call(blas[GEMV], (ADJOINT, n, rank, one, rows, n, pull, 1, zero, own, 1))
        call(blas[GEMV], (PLAIN, n, rank, -one, rows, n, own, 1, one, moved, 1))
        for j in range(n):
            square = (row[j] * row[j].conjugate()).real
            goal.numerators[j] += gain * square - 2 * (row[j].conjugate() * moved[j]).real
            norms[j] -= square
        enough -= gain
    return len(picks)


@kernel
def deflate(Z: Array, by_row: bool, state: Progress, since: int, rank: int) -> None:
    """Subtract the directions from `since` on from Z, whose memory must not be the caller's."""
    rows, Qt, one = state.rows[since], state.Qt[since], Z.dtype.type(1)
    x, y = (rows, Qt) if by_row else (Qt, rows)
    m, n = len(x), len(y)
    call(state.blas[GEMM], (PLAIN, TRANSPOSED, m, n, rank - since, -one, x, m, y, n, one, Z, m))


@kernel
def renew_bars(state: Progress, picks: Indices, share: float, limits: Array) -> bool:
    """Take in norms that were just measured. Tell whether any is below its limit, but not 0."""
    norms, bars, count = state.norms, state.bars, 0
    for j in range(len(norms)):
        bars[j] = share * norms[j]
    for j in picks:
        norms[j], bars[j] = 0, _NO_BAR
    for j in range(len(norms)):
        count += (norms[j] > 0) & (norms[j] < limits[j])
    return count > 0


@helper
def _residual(Z: Array, by_row: bool, state: Progress, j: int, since: int, rank: int) -> float:
    """Put column j's residual into row `rank` of Qt, and return its squared norm."""
    blas, Qt, rows, _, _, _, _, weights, sums = state
    q, (d, n), one = Qt[rank], (Qt.shape[1], rows.shape[1]), Qt.dtype.type(1)
    column, step = (Z[0, j:], n) if by_row else (Z[j], 1)
    call(blas[COPY], (d, column, step, q, 1))
    call(blas[GEMV], (PLAIN, d, rank - since, -one, Qt[since], d, rows[since, j:], n, one, q, 1))
    length, earlier = 0.0, Qt[:rank] if d else Z  # with the read-only type of Z
    for _ in range(2):  # rounding leaves part of the column in the span
        _project(blas, q, earlier, d < 0, weights[:rank], sums)
        removed = 0.0
        for t in range(rank):
            weights[t] = weights[t].conjugate()
            rows[t, j] += weights[t]
            removed += (weights[t] * weights[t].conjugate()).real
        call(blas[GEMV], (PLAIN, d, rank, -one, Qt, d, weights, 1, one, q, 1))
        length = squared_length(q)
        if removed < length:
            break
    return length


@helper
def _project(blas: Array, q: Array, Z: Array, by_row: bool, out: Array, sums: Array) -> None:
    """Set `out` to q^H times the matrix."""
    d, n, one, zero = len(q), len(out), q.dtype.type(1), q.dtype.type(0)
    for i in range(d):
        q[i] = q[i].conjugate()
    step = SHORT_PIECE if by_row else PIECE
    for first in range(0, d if n else 0, step):
        size, part = min(step, d - first), q[first:]
        if by_row:
            call(blas[GEMV], (PLAIN, n, size, one, Z[first], n, part, 1, zero, out, 1))
        else:
            call(blas[GEMV], (TRANSPOSED, size, n, one, Z[0, first:], d, part, 1, zero, out, 1))
        for j in range(n if d > step else 0):
            out[j] = sums[j] = sums[j] + out[j] if first else out[j]
    for i in range(d):
        q[i] = q[i].conjugate()


@helper
def _most_useful(
    goal: Goal, norms: Array, is_free: Array, largest: float, floor: float, window: float
) -> int:
    """Return the first column with about the largest gain. Where gains tie, length decides."""
    gains, shortest, best = np.empty(len(norms)), max(goal.share * largest, floor), 0.0
    for j in range(len(norms)):
        gain = goal.numerators[j] / max(norms[j], shortest) + window**4
        gain *= 1 + 16 * window * norms[j] / largest
        gains[j] = gain if norms[j] * is_free[j] >= shortest else 0.0
    for j in range(len(norms)):
        best = max(best, gains[j])
    j = 0
    while gains[j] < (1 - window) * best:
        j += 1
    return j


@helper
def _deflate_goal(blas: Array, goal: Goal, q: Array, row: Array, sums: Array) -> None:
    """Take the direction q, whose row of R is given, out of the residuals in the products."""
    weights, numerators = np.empty(len(goal.products), q.dtype), goal.numerators
    _project(blas, q, goal.target, True, weights, sums)
    for j in range(len(row)):
        numerators[j] = 0
    for t in range(len(weights)):
        weight, products = weights[t].conjugate(), goal.products[t]
        for j in range(len(row)):
            product = products[j] - weight * row[j]
            products[j] = product
            numerators[j] += (product * product.conjugate()).real
