"""The compiled steps of `pivot_exactly`. Sums down a column are taken in pieces."""

from typing import Any, NamedTuple

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.noise import PIECE


class Progress(NamedTuple):
    """The factorisation so far."""

    Qt: Array
    rows: Array
    picks: Indices
    is_free: Array  # 1 or 0


class Goal(NamedTuple):
    """A target T of norm 1. A residual r lowers its squared error by ``|T^H r|**2 / |r|**2``."""

    target: Array
    products: Array  # T^H r for each residual
    numerators: Array  # their squared norms
    share: float  # of the largest squared residual, which a pivot must have


@kernel
def pivot(
    Z: Array,
    by_row: bool,
    state: Progress,
    norms: Array,
    bars: Array,
    floors: Array,
    since: int,
    n_given: int,
    ties: tuple[float, float],
    goal: Goal | None,
) -> int:
    """Pivot until a floor stops it or the largest norm is below another's bar; return the rank.

    Z is the matrix if `by_row`, and else its transpose. The first `since` directions have been
    subtracted from it already. A downdated norm below its bar has lost half its digits. Norms tie
    if they differ by less than both these shares: of the highest bar, and of the largest norm.
    """
    Qt, rows, picks, is_free = state
    d, n, rank, zero = Qt.shape[1], len(norms), since, Z.dtype.type(0)
    for _ in range(n):  # each step takes a column or rules it out
        if rank == len(floors):
            break
        largest = bar = zero.real
        for j in range(n):
            largest = max(largest, norms[j] * is_free[j])
            bar = max(bar, bars[j] * is_free[j])
        best, floor = 0, floors[rank]
        if rank < n_given:
            best, floor = picks[rank], 0.0
        elif largest <= floor or largest < bar:
            break
        elif goal is None:
            enough = max(largest - min(ties[0] * bar, ties[1] * largest), floor)
            while norms[best] * is_free[best] < enough:
                best += 1
        else:
            best = _most_useful(goal, norms, is_free, largest, floor, ties[1])
        q = Qt[rank]
        for i in range(d):
            q[i] = Z[i, best] if by_row else Z[best, i]
        for t in range(since, rank):
            weight, earlier = rows[t, best], Qt[t]
            for i in range(d):
                q[i] -= weight * earlier[i]
        length = zero.real
        for _ in range(2):  # rounding leaves part of the column in the span
            removed = zero.real
            for t in range(rank):
                weight, earlier = _dot(Qt, t, rank), Qt[t]
                for i in range(d):
                    q[i] -= weight * earlier[i]
                rows[t, best] += weight
                removed += (weight * weight.conjugate()).real
            length = _dot(Qt, rank, rank).real
            if removed < length:
                break
        is_free[best] = 0
        if length <= floor and rank >= n_given:
            continue
        length = np.sqrt(length)
        for i in range(d):
            q[i] /= length
        row = rows[rank]
        if by_row:
            _combine_rows(Z, q, row)
        else:
            _dot_rows(Z, q, row)
        for j in range(n):
            norms[j] -= (row[j] * row[j].conjugate()).real
        if goal is not None:
            _deflate_goal(goal, q, row)
        row[best], picks[rank], bars[best] = length, best, 0
        rank += 1
    return rank


@kernel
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


@kernel
def _deflate_goal(goal: Goal, q: Array, row: Array) -> None:
    """Take the direction q, whose row of R is given, out of the residuals in the products."""
    weights, numerators = np.empty(len(goal.products), q.dtype), goal.numerators
    _combine_rows(goal.target, q, weights)
    for j in range(len(row)):
        numerators[j] = 0
    for t in range(len(weights)):
        weight, products = weights[t].conjugate(), goal.products[t]
        for j in range(len(row)):
            product = products[j] - weight * row[j]
            products[j] = product
            numerators[j] += (product * product.conjugate()).real


@kernel
def _dot(Qt: Array, s: int, t: int) -> Any:
    """Return the inner product of two rows."""
    d, step, zero = np.uint64(Qt.shape[1]), np.uint64(PIECE), Qt.dtype.type(0)
    total = zero * 0.0  # double precision, across the pieces
    for first in range(np.uint64(0), d, step):
        part = zero
        for i in range(first, min(first + step, d)):
            part += Qt[s, i].conjugate() * Qt[t, i]
        total += part
    return Qt.dtype.type(total)


@kernel
def _combine_rows(Z: Array, q: Array, out: Array) -> None:
    """Set `out` to ``conj(q) @ Z``. Rows past the last repeat it, with weights of zero."""
    last, zero = len(q) - 1, Z.dtype.type(0)
    part = out if last < PIECE else np.empty(len(out), out.dtype)
    for first in range(0, len(q), PIECE):
        for j in range(len(out)):
            part[j] = 0
        for i in range(first, min(first + PIECE, len(q)), 4):
            z0, z1, z2, z3 = Z[i], Z[min(i + 1, last)], Z[min(i + 2, last)], Z[min(i + 3, last)]
            w0, w1 = q[i].conjugate(), q[i + 1].conjugate() if i + 1 <= last else zero
            w2 = q[i + 2].conjugate() if i + 2 <= last else zero
            w3 = q[i + 3].conjugate() if i + 3 <= last else zero
            for j in range(len(out)):
                part[j] += (w0 * z0[j] + w1 * z1[j]) + (w2 * z2[j] + w3 * z3[j])
        for j in range(len(out) if last >= PIECE else 0):
            out[j] = out[j] + part[j] if first else part[j]


@kernel
def _dot_rows(Z: Array, q: Array, out: Array) -> None:
    """Set `out` to ``Z @ conj(q)``. Rows past the last repeat it."""
    last, d, step, zero = len(out) - 1, np.uint64(len(q)), np.uint64(PIECE), Z.dtype.type(0)
    for j in range(0, len(out), 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        t0 = t1 = t2 = t3 = zero * 0.0
        for first in range(np.uint64(0), d, step):
            s0 = s1 = s2 = s3 = zero
            for i in range(first, min(first + step, d)):
                weight = q[i].conjugate()
                s0, s1 = s0 + weight * Z[j, i], s1 + weight * Z[j1, i]
                s2, s3 = s2 + weight * Z[j2, i], s3 + weight * Z[j3, i]
            t0, t1, t2, t3 = t0 + s0, t1 + s1, t2 + s2, t3 + s3
        out[j], out[j1], out[j2], out[j3] = t0, t1, t2, t3
