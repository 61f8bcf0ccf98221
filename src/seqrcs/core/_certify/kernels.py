"""Kernels that find the largest score in each column."""

import numpy as np

from ..._runtime import Array, kernel

_TILE = 256  # columns whose coordinates stay in cache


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
def scores_by_inverse(
    inverse: Array, omega2: Array, coordinates: Array, gamma2: Array, out: Array
) -> None:
    """Like `largest_scores` for a real ``X = inverse @ coordinates``, two rows at a time."""
    last, zero = len(inverse) - 1, out.dtype.type(0)
    upper, lower = np.empty(_TILE, out.dtype), np.empty(_TILE, out.dtype)
    for start in range(0, len(out), _TILE):
        best, own = out[start : start + _TILE], gamma2[start : start + _TILE]
        for j in range(len(best)):
            best[j] = 0
        for r in range(0, last + 1, 2):
            p, q = inverse[r], inverse[min(r + 1, last)]
            for j in range(len(best)):
                upper[j] = lower[j] = 0
            for i in range(r, last + 1, 4):  # rows past the last repeat it, with weights of zero
                c0, c1 = coordinates[i, start:], coordinates[min(i + 1, last), start:]
                c2, c3 = (
                    coordinates[min(i + 2, last), start:],
                    coordinates[min(i + 3, last), start:],
                )
                p0, q0 = p[i], q[i]
                p1, q1 = (p[i + 1], q[i + 1]) if i + 1 <= last else (zero, zero)
                p2, q2 = (p[i + 2], q[i + 2]) if i + 2 <= last else (zero, zero)
                p3, q3 = (p[i + 3], q[i + 3]) if i + 3 <= last else (zero, zero)
                for j in range(len(best)):
                    x0, x1, x2, x3 = c0[j], c1[j], c2[j], c3[j]
                    upper[j] += p0 * x0 + p1 * x1 + p2 * x2 + p3 * x3
                    lower[j] += q0 * x0 + q1 * x1 + q2 * x2 + q3 * x3
            w0, w1 = omega2[r], omega2[min(r + 1, last)]
            for j in range(len(best)):
                s0, s1 = upper[j] * upper[j] + w0 * own[j], lower[j] * lower[j] + w1 * own[j]
                s0 = s1 if s1 > s0 else s0
                best[j] = s0 if s0 > best[j] else best[j]
