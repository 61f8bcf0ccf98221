"""Pivoted QR of a matrix that fits in cache, with one compiled loop for many pivots.

A step only reads the matrix: it finds one row of R and downdates the norms. Before those lose
half their digits, the new directions are subtracted from a copy, and the norms measured again.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices, kernel
from ..._runtime.blas import subtract_product
from ..._runtime.blocks import squared_norms
from ..._runtime.narrow import column_norms
from ..._runtime.noise import cancellation_limit, eps, reprojection_limit
from ..._runtime.powers import is_safe_scale
from .._cost_model import is_small

_LONG = 16  # shorter columns are not worth summing one by one


class Pivots(NamedTuple):
    """A truncated QR factorisation, with the columns in their own order."""

    indices: Indices
    Qt: Array
    rows: Array  # Q^H A
    gamma2: Array  # the squared residuals, to half the digits


def compiled_pivots(
    A: Array, floors: Array, start: Indices, excluded: Indices, original: Array
) -> Pivots:
    """Take the columns `start`, and then greedy pivots. `original` holds the squared norms.

    Pivot r needs a squared residual above ``floors[r]``, and there are at most ``len(floors)``.
    Sums down a column are not taken in pieces, so A must not have more rows than one.
    """
    (d, n), limit = A.shape, len(floors)
    by_row = d < _LONG or not A.flags.f_contiguous
    Z = np.ascontiguousarray(A) if by_row else A
    Qt, rows = np.empty((limit, d), A.dtype), np.empty((limit, n), A.dtype)
    picks, is_free = np.empty(limit, np.intp), np.ones(n, A.real.dtype)
    picks[: len(start)], is_free[excluded] = start, 0
    measured = original
    share, rank = cancellation_limit(A.dtype, d), 0
    while True:
        since, norms, frozen = rank, measured.copy(), Z.view() if by_row else Z.T
        frozen.flags.writeable = False  # so that the kernel has one signature
        doubts = share * measured
        rank = _pivot(
            frozen, by_row, Qt, rows, norms, doubts, is_free, floors, picks, len(start), since
        )
        norms[slice(None) if rank == d else picks[:rank]] = 0
        if rank in (since, d) or (rank == limit and not (norms < doubts).any()):
            return Pivots(picks[:rank], Qt[:rank], rows[:rank], norms)
        Z = Z.copy(order="K") if since == 0 else Z
        subtract_product(Z, Qt[since:rank].T, rows[since:rank])
        Z[:, picks[since:rank]] = 0
        measured = column_norms(Z)
        if ((measured < reprojection_limit(A.dtype) * original) & (measured > 0)).any():
            remainder = Qt[:rank].conj() @ Z
            subtract_product(Z, Qt[:rank].T, remainder)
            rows[:rank] += remainder
            measured = column_norms(Z)


def spanning_pivots(A: Array, f: float) -> Indices | None:
    """Return the d greedy pivots of a small d x n array, if no swap gains more than f.

    This is the direct route without its bookkeeping, for callers with many such matrices. It
    returns None for anything that needs care, such as NaN, an extreme scale or a poor condition.
    """
    d, n = A.shape
    if not is_small(d, n, d):
        return None
    norms = squared_norms(A)
    if not is_safe_scale(longest2 := float(norms.max()), A.dtype):
        return None
    floor = eps(A.dtype) * longest2  # of a squared distance, for scores with half the digits
    chosen, _, rows, _ = compiled_pivots(A, np.full(d, floor), NO_INDICES, NO_INDICES, norms)
    if len(chosen) < d:
        return None
    score2, omega2 = _largest_score_and_omega(rows, chosen, norms)
    return chosen if omega2 * floor < 1 and score2 <= f * f else None


@kernel
def _largest_score_and_omega(rows: Array, chosen: Indices, scratch: Array) -> tuple[float, float]:
    """Overwrite a whole R with ``R11^-1 R`` by back substitution, and return both squares."""
    d, n = rows.shape
    inverse, weights = np.zeros((d, d), rows.dtype), np.zeros(d + 1, rows.dtype)
    for j in range(n):
        scratch[j] = 0
    omega2 = 0.0
    for i in range(d - 1, -1, -1):
        row, own = rows[i], inverse[i]
        for t in range(i, d):
            weights[t] = row[chosen[t]]
        own[i] = 1
        for t in range(i + 1, d, 2):  # a row past the last repeats it, with a weight of zero
            other = min(t + 1, d - 1)
            w0, w1, x0, x1 = weights[t], weights[t + 1], rows[t], rows[other]
            for j in range(n):
                row[j] -= w0 * x0[j] + w1 * x1[j]
            for j in range(d):
                own[j] -= w0 * inverse[t, j] + w1 * inverse[other, j]
        scale, length = rows.dtype.type(1) / weights[i], 0.0
        for j in range(n):
            row[j] *= scale
            square = (row[j] * row[j].conjugate()).real
            scratch[j] = square if square > scratch[j] else scratch[j]
        for j in range(d):
            own[j] *= scale
            length += (own[j] * own[j].conjugate()).real
        omega2 = max(omega2, length)
    for t in range(d):
        scratch[chosen[t]] = 0
    score2 = 0.0
    for j in range(n):
        score2 = max(score2, scratch[j])
    return score2, omega2


@kernel
def _pivot(
    Z: Array,
    by_row: bool,
    Qt: Array,
    rows: Array,
    norms: Array,
    doubts: Array,
    is_free: Array,
    floors: Array,
    picks: Indices,
    n_given: int,
    since: int,
) -> int:
    """Pivot until a floor stops it or a norm's doubt exceeds the best one, and return the rank.

    Z is the matrix if `by_row`, and else its transpose. The first `since` directions have been
    subtracted from it already.
    """
    d, n, rank, zero = Qt.shape[1], len(norms), since, Z.dtype.type(0)
    while rank < len(floors):
        largest = doubt = zero.real
        for j in range(n):
            largest = max(largest, norms[j] * is_free[j])
            doubt = max(doubt, doubts[j] * is_free[j])
        best, floor = 0, floors[rank]
        if rank < n_given:
            best, floor = picks[rank], 0.0
        elif largest <= floor or largest < doubt:
            break
        else:
            while norms[best] * is_free[best] < largest:
                best += 1
        q = Qt[rank]
        for i in range(d):
            q[i] = Z[i, best] if by_row else Z[best, i]
        for t in range(since, rank):
            weight, earlier = rows[t, best], Qt[t]
            for i in range(d):
                q[i] -= weight * earlier[i]
        length = zero.real
        for _ in range(2):  # rounding leaves part of the column in the span
            removed, length = zero.real, zero.real
            for t in range(rank):
                weight, earlier = zero, Qt[t]
                for i in range(d):
                    weight += earlier[i].conjugate() * q[i]
                for i in range(d):
                    q[i] -= weight * earlier[i]
                rows[t, best] += weight
                removed += (weight * weight.conjugate()).real
            for i in range(d):
                length += (q[i] * q[i].conjugate()).real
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
        row[best], picks[rank], doubts[best] = length, best, 0
        rank += 1
    return rank


@kernel
def _combine_rows(Z: Array, q: Array, out: Array) -> None:
    """Set `out` to ``conj(q) @ Z``. Rows past the last repeat it, with weights of zero."""
    last, zero = len(q) - 1, Z.dtype.type(0)
    for j in range(len(out)):
        out[j] = 0
    for i in range(0, len(q), 4):
        z0, z1, z2, z3 = Z[i], Z[min(i + 1, last)], Z[min(i + 2, last)], Z[min(i + 3, last)]
        w0, w1 = q[i].conjugate(), q[i + 1].conjugate() if i + 1 <= last else zero
        w2 = q[i + 2].conjugate() if i + 2 <= last else zero
        w3 = q[i + 3].conjugate() if i + 3 <= last else zero
        for j in range(len(out)):
            out[j] += (w0 * z0[j] + w1 * z1[j]) + (w2 * z2[j] + w3 * z3[j])


@kernel
def _dot_rows(Z: Array, q: Array, out: Array) -> None:
    """Set `out` to ``Z @ conj(q)``. Rows past the last repeat it."""
    last = len(out) - 1
    for j in range(0, len(out), 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        s0 = s1 = s2 = s3 = Z.dtype.type(0)
        for i in range(len(q)):
            weight = q[i].conjugate()
            s0, s1 = s0 + weight * Z[j, i], s1 + weight * Z[j1, i]
            s2, s3 = s2 + weight * Z[j2, i], s3 + weight * Z[j3, i]
        out[j], out[j1], out[j2], out[j3] = s0, s1, s2, s3
