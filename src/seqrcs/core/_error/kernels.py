"""The compiled steps of `Exchanges`, in double precision.

The target T enters as H = T T^H. Each chosen column has a slot and a dual vector y, which is
orthogonal to the other chosen columns, and each candidate has a residual e.
"""

from typing import NamedTuple

import numpy as np

from ..._runtime import Array, kernel
from ..._runtime.compiled_blas import ADJOINT, GEMM, GEMV, PLAIN, call, squared_length
from ..._runtime.jit import helper

_CANCELLED = 1e4  # a square that falls by less in one projection needs no second, to rank by


class Figures(NamedTuple):
    """What prices every exchange without a pass. The rows of an empty slot are zero."""

    blas: Array
    Qt: Array  # orthonormal, in no particular order
    D: Array  # y^H in the coordinates of Q
    S: Array  # y^H H y
    X: Array  # y^H a, the candidates' coefficients
    M: Array  # y^H H e
    numerators: Array  # e^H H e
    lengths: Array  # e^H e
    floors: Array  # a residual must exceed its floor to join; infinite if it may not


@kernel
def best_exchange(
    figures: Figures, first: int, stop: int, error: float, to_beat: float, window: float
) -> tuple[int, int, float]:
    """Return the slot, the candidate and the gain of the best exchange that beats a gain.

    Numerators may be off by `error`, so short residuals must win by more. This also keeps the
    selection well conditioned where all gains tie. Of gains that differ by no more than that,
    or by a `window` of their size, the first wins.
    """
    _, _, D, S, X, M, numerators, lengths, floors = figures
    slot, candidate, best, n = -1, -1, to_beat, len(lengths)
    for i in range(first, stop):
        omega2, loss, x, m = squared_length(D[i]) or 1.0, S[i, i].real, X[i], M[i]
        for start in range(0, n, 256):
            count, end = 0, np.uint64(min(start + 256, n))
            for j in range(np.uint64(start), end):  # counting vectorises, and mostly finds none
                volume = omega2 * lengths[j] + (x[j] * x[j].conjugate()).real
                gain = omega2 * (numerators[j] - error) - lengths[j] * loss
                gain += 2 * (x[j].conjugate() * m[j]).real
                count += (gain > to_beat * volume) & (volume > omega2 * floors[j])
            for j in range(start, min(start + 256, n) if count else 0):
                volume = omega2 * lengths[j] + (x[j] * x[j].conjugate()).real
                gain = omega2 * (numerators[j] - error) - lengths[j] * loss
                gain += 2 * (x[j].conjugate() * m[j]).real
                if gain > to_beat * volume and volume > omega2 * floors[j]:
                    slot, candidate, best = i, j, gain / volume
                    to_beat = best + window * abs(best) + error * omega2 / volume
    return slot, candidate, best


@kernel
def directions(figures: Figures, count: int, slot: int, turn: Array, u: Array) -> float:
    """Find the turn of the span if the column in ``turn[0]`` takes a slot; return its distance.

    `count` slots are in use. ``turn[0]`` becomes the direction that enters, and ``turn[1]`` the
    one that leaves, whose coordinates go into u.
    """
    blas, Qt, D, d = figures.blas, figures.Qt, figures.D, turn.shape[1]
    q, v, one, omega = turn[0], turn[1], turn.dtype.type(1), np.sqrt(squared_length(D[slot]))
    for t in range(len(u)):
        u[t] = D[slot, t].conjugate() / omega if slot < count else t == slot
    # The row of an empty slot is zero, and so then is v.
    used, weights, terms = (Qt[0], u, count) if slot < count else (Qt[slot], u[slot:], 1)
    call(blas[GEMV], (PLAIN, d, terms, one, used, d, weights, 1, one - one, v, 1))
    coordinates, along = np.empty(len(u), turn.dtype), one - one
    for _ in range(2):  # rounding leaves part of the column in the span
        _project_out(blas, Qt, count, q, coordinates)
        for t in range(count):
            along += u[t].conjugate() * coordinates[t]
        if squared_length(coordinates[:count]) < squared_length(q):
            break
    for i in range(d):
        q[i] += along * v[i]
    length = np.sqrt(squared_length(q))
    for i in range(d if length else 0):
        q[i] *= 1 / length
    return length


@kernel
def turn_span(figures: Figures, count: int, turn: Array, u: Array, h: Array, p: Array) -> None:
    """Turn Q, and project h out of it. Its coordinates go into p."""
    blas, Qt, d = figures.blas, figures.Qt, len(h)
    for t in range(count):
        weight, row = u[t].conjugate(), Qt[t]
        for i in range(d if weight != 0 else 0):
            row[i] += weight * (turn[0, i] - turn[1, i])
    _project_out(blas, Qt, count, h, p)
    if squared_length(p[:count]) > _CANCELLED * squared_length(h):
        _project_out(blas, Qt, count, h, np.empty(count, h.dtype))


@kernel
def exchange(
    figures: Figures,
    count: int,
    slot: int,
    candidate: int,
    length: float,
    gain: float,
    u: Array,
    coordinates: Array,
    rows: Array,
) -> float:
    """Update the figures for a turn of the span. Return the largest numerator.

    For the direction q that enters, `gain` is q^H H q and `coordinates` are those of H q. The
    first two `rows` hold q^H A and q^H H E, for the new residuals E. The other two are scratch.
    """
    blas, _, D, S, X, M, numerators, lengths, floors = figures
    k, n, one = count, len(lengths), X.dtype.type(1)
    omega2, loss = squared_length(D[slot]), S[slot, slot].real
    scale = 1 / omega2 if omega2 else 0.0
    r, z, x, m = rows[0], rows[1], rows[2], rows[3]
    for j in range(n):
        x[j], m[j] = X[slot, j], M[slot, j]
        leaving, entering = (x[j] * x[j].conjugate()).real, (r[j] * r[j].conjugate()).real
        numerators[j] += scale * (2 * (x[j].conjugate() * m[j]).real + scale * leaving * loss)
        numerators[j] -= 2 * (r[j].conjugate() * z[j]).real + gain * entering
        lengths[j] += scale * leaving - entering
    # The dual vectors lose their parts c along the one that leaves, and gain parts -b along q.
    on_X, on_M = np.empty((k, 4), X.dtype), np.empty((k, 4), X.dtype)
    old, column = np.empty(k, X.dtype), np.empty(k, X.dtype)
    for t in range(k):
        old[t], column[t] = D[slot, t], S[t, slot]
    for i in range(k):
        c = p = one - one
        for t in range(k):
            c += scale * D[i, t] * old[t].conjugate()
        b = (-one if i == slot else X[i, candidate] - c * x[candidate]) / length
        for t in range(k):
            D[i, t] -= c * old[t]
            p += D[i, t] * coordinates[t]
            D[i, t] -= b * u[t].conjugate()
        on_X[i, 0], on_X[i, 1], on_X[i, 2], on_X[i, 3] = b, 0, c, 0
        on_M[i, 0], on_M[i, 1], on_M[i, 2], on_M[i, 3] = p, b, scale * (c * loss - column[i]), c
    for i in range(k):
        p, b, c = on_M[i, 0], on_M[i, 1], on_M[i, 3]
        for t in range(k):
            S[i, t] += (c * loss - column[i]) * on_M[t, 3].conjugate() - c * column[t].conjugate()
            S[i, t] += (gain * b - p) * on_M[t, 1].conjugate() - b * on_M[t, 0].conjugate()
    step, terms = max(2**15 // k, 64), (3, 4) if omega2 else (1, 2)
    for j in range(0, n, step):  # BLAS makes no copies for products this small
        width, part = min(step, n - j), rows[0, j:]
        for out, weights, depth in (X[0, j:], on_X, terms[0]), (M[0, j:], on_M, terms[1]):
            call(
                blas[GEMM], (PLAIN, PLAIN, width, k, depth, -one, part, n, weights, 4, one, out, n)
            )
    top = 0.0
    for j in range(n):
        top = numerators[j] if numerators[j] > top and floors[j] < np.inf else top
    return top


@helper
def _project_out(blas: Array, Qt: Array, count: int, q: Array, coordinates: Array) -> None:
    d, one = len(q), q.dtype.type(1)
    call(blas[GEMV], (ADJOINT, d, count, one, Qt, d, q, 1, one - one, coordinates, 1))
    call(blas[GEMV], (PLAIN, d, count, -one, Qt, d, coordinates, 1, one, q, 1))
