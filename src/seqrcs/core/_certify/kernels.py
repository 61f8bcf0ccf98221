"""The kernels that find the largest scores."""

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.compiled_blas import (
    COPY,
    GEMM,
    GEMV,
    LOWER,
    PLAIN,
    RIGHT,
    TRMM,
    TRTRI,
    call,
    squared_length,
)
from ..._runtime.jit import helper

BLOCK = 16
_TILE = 2**14  # entries of R12 that are scored at a time


@kernel
def largest_scores(X: Array, omega2: Array, gamma2: Array, out: Array) -> None:
    """Set ``out[j]`` to the largest ``|X[i, j]|**2 + omega2[i] * gamma2[j]`` over the rows i."""
    for j in range(len(out)):
        out[j] = 0
    last = X.shape[0] - 1
    for i in range(0, X.shape[0], 4):  # rows past the last repeat it
        i1, i2, i3 = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        x0, x1, x2, x3 = X[i], X[i1], X[i2], X[i3]
        w0, w1, w2, w3 = omega2[i], omega2[i1], omega2[i2], omega2[i3]
        for j in range(len(out)):
            s0 = (x0[j] * x0[j].conjugate()).real + w0 * gamma2[j]
            s1 = (x1[j] * x1[j].conjugate()).real + w1 * gamma2[j]
            s2 = (x2[j] * x2[j].conjugate()).real + w2 * gamma2[j]
            s3 = (x3[j] * x3[j].conjugate()).real + w3 * gamma2[j]
            best = s0 if s0 > out[j] else out[j]
            best = s1 if s1 > best else best
            best = s2 if s2 > best else best
            out[j] = s3 if s3 > best else best


@kernel
def score_whole(
    blas: Array,
    R: Array,
    picks: Indices,
    gamma2: Array,
    inverse: Array,
    scores: Array,
    scratch: Array | None,
) -> tuple[float, float, float, float]:
    """Invert R11 and score the other columns, given all of R with the pivots at `picks`.

    `scores` must start as zeros. Return the largest score, omega and residual, and the sum of the
    residuals, all squared. Given `BLOCK` rows of `scratch`, it inverts in blocks.
    """
    (k, n), one = R.shape, R.dtype.type(1)
    width = max(_TILE // k, 128)
    omega2, X, others = np.empty(k), np.empty(k * width, R.dtype), np.empty(n, np.uintp)
    for i in range(k):
        for t in range(k):
            inverse[i, t] = R[i, np.uintp(picks[t])] if t >= i else 0
    if scratch is None:
        call(blas[TRTRI], (LOWER, PLAIN, k, inverse, k, 0))
    else:
        _invert(blas, inverse, scratch)
    omega = best = longest = energy = 0.0
    for i in range(k):
        length = 0.0
        for t in range(k):
            length += (inverse[i, t] * inverse[i, t].conjugate()).real
        omega2[i], scores[picks[i]] = length, -1
        omega = length if not length <= omega else omega
    count = 0
    for j in range(n):
        others[count] = j
        count += scores[j] == 0
    peaks, residuals = np.empty(width), np.empty(width)
    for first in range(0, count, width):
        own = others[first : min(first + width, count)]
        m = len(own)
        for i in range(k):
            row = X[i * m :]
            for j in range(m):
                row[j] = R[i, own[j]]
        call(blas[TRMM], (RIGHT, LOWER, PLAIN, PLAIN, m, k, one, inverse, k, X, m))
        for j in range(m):
            peaks[j], residuals[j] = 0, gamma2[own[j]]
        for i in range(k):
            row, weight = X[i * m :], omega2[i]
            for j in range(m):
                score = (row[j] * row[j].conjugate()).real + weight * residuals[j]
                peaks[j] = score if score > peaks[j] else peaks[j]
        for j in range(m):
            scores[own[j]], energy = peaks[j], energy + residuals[j]
            best = peaks[j] if peaks[j] > best else best
            longest = residuals[j] if residuals[j] > longest else longest
    return best, omega, longest, energy


@helper
def _invert(blas: Array, inverse: Array, scratch: Array) -> None:
    """Invert a triangle in place, a block of columns at a time. LAPACK's own blocks are slow."""
    k, gemm, one, zero = len(inverse), blas[GEMM], inverse.dtype.type(1), inverse.dtype.type(0)
    for j in range(0, k, BLOCK):
        width, corner = min(BLOCK, k - j), inverse[j, j:]
        call(blas[TRTRI], (LOWER, PLAIN, width, corner, k, 0))
        above = inverse[0, j:]
        call(gemm, (PLAIN, PLAIN, width, j, width, -one, corner, k, above, k, zero, scratch, width))
        for i in range(0, j, BLOCK):
            terms, left, out = scratch[i * width :], inverse[i, i:], inverse[i, j:]
            call(
                gemm, (PLAIN, PLAIN, width, BLOCK, j - i, one, terms, width, left, k, zero, out, k)
            )


@kernel
def rescore(
    blas: Array,
    Z: Array,
    by_row: bool,
    Qt: Array,
    R: Array,
    inverse: Array,
    scores: Array,
    least: float,
) -> float:
    """Measure the squared scores above `least` by projection, and return the largest.

    Z is the matrix if `by_row`, and else its transpose.
    """
    (k, n), d, one, best = R.shape, Qt.shape[1], R.dtype.type(1), 0.0
    left, z = max(n // 16, 64), np.empty(d, R.dtype)
    for j in range(n):
        if scores[j] > least and left:  # more can only be ties
            left -= 1
            column, step = (Z[0, j:], n) if by_row else (Z[j], 1)
            call(blas[COPY], (d, column, step, z, 1))
            call(blas[GEMV], (PLAIN, d, k, -one, Qt, d, R[0, j:], n, one, z, 1))
            gamma2 = squared_length(z)
            for i in range(k):
                x, omega2 = one - one, 0.0
                for t in range(i, k):
                    x += inverse[i, t] * R[t, j]
                    omega2 += (inverse[i, t] * inverse[i, t].conjugate()).real
                score = (x * x.conjugate()).real + omega2 * gamma2
                best = score if score > best else best
        elif scores[j] > best:
            best = scores[j]
    return best
