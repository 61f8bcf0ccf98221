"""Kernels that add a block into a sparse sketch and take its column norms in the same read.

A block arrives as `flatten` gives it: a vector `a` and a leading dimension `ld`. Indices are
unsigned or start at zero where that lets the compiler drop Python's negative-index handling.
"""

import numpy as np

from ..._runtime import Array, kernel


@kernel
def add_runs_by_row(a: Array, ld: int, runs: Array, signs: Array, B: Array, norms: Array) -> None:
    """Add runs (first column, first bucket, length) of a C-order block into a C-order sketch."""
    d = B.shape[0]
    for run in range(len(runs)):
        column, bucket, length = runs[run, 0], runs[run, 1], runs[run, 2]
        sign = signs[column : column + length]
        norm = norms[column : column + length]
        # Four rows share each load of a sign and each store of a norm.
        for i in range(0, d - 3, 4):
            first = i * ld + column
            a0, a1, a2, a3 = a[first:], a[first + ld :], a[first + 2 * ld :], a[first + 3 * ld :]
            b0, b1, b2, b3 = B[i, bucket:], B[i + 1, bucket:], B[i + 2, bucket:], B[i + 3, bucket:]
            for j in range(length):
                x0, x1, x2, x3, s = a0[j], a1[j], a2[j], a3[j], sign[j]
                b0[j] += s * x0
                b1[j] += s * x1
                b2[j] += s * x2
                b3[j] += s * x3
                norm[j] += (
                    x0 * x0.conjugate() + x1 * x1.conjugate()
                    + x2 * x2.conjugate() + x3 * x3.conjugate()
                ).real  # fmt: skip
        for i in range(d - d % 4, d):
            a0, b0 = a[i * ld + column :], B[i, bucket:]
            for j in range(length):
                b0[j] += sign[j] * a0[j]
                norm[j] += (a0[j] * a0[j].conjugate()).real


@kernel
def add_runs_by_column(
    a: Array, ld: int, runs: Array, signs: Array, Bt: Array, norms: Array
) -> None:
    """Add runs of a Fortran-order block into the transposed sketch."""
    d = np.uint64(Bt.shape[1])
    for run in range(len(runs)):
        for j in range(runs[run, 2]):
            column, bucket = np.uint64(runs[run, 0] + j), np.uint64(runs[run, 1] + j)
            first, sign, norm = column * np.uint64(ld), signs[column], norms[column]
            for i in range(d):
                x = a[first + i]
                Bt[bucket, i] += sign * x
                norm += (x * x.conjugate()).real
            norms[column] = norm


@kernel
def scatter_by_row(
    a: Array, ld: int, d: int, starts: Array, buckets: Array, values: Array, B4: Array, norms: Array
) -> None:
    """Add a C-order block into a sketch that keeps four rows of each bucket side by side.

    The embedding is in compressed-column form. Rows past the last repeat it and add nothing to
    the norms; the caller discards them.
    """
    for group in range(B4.shape[0]):
        i, out = 4 * group, B4[group]
        a0, a1 = a[i * ld :], a[min(i + 1, d - 1) * ld :]
        a2, a3 = a[min(i + 2, d - 1) * ld :], a[min(i + 3, d - 1) * ld :]
        entry = np.uint64(0)
        for j in range(len(norms)):
            x0, x1, x2, x3 = a0[j], a1[j], a2[j], a3[j]
            norm = (x0 * x0.conjugate()).real
            if i + 1 < d:
                norm += (x1 * x1.conjugate()).real
            if i + 2 < d:
                norm += (x2 * x2.conjugate()).real
            if i + 3 < d:
                norm += (x3 * x3.conjugate()).real
            norms[j] += norm
            while entry < starts[j + 1]:
                slot, value = np.uint64(4) * buckets[entry], values[entry]
                out[slot] += value * x0
                out[slot + np.uint64(1)] += value * x1
                out[slot + np.uint64(2)] += value * x2
                out[slot + np.uint64(3)] += value * x3
                entry += np.uint64(1)


@kernel
def scatter_by_column(
    a: Array, ld: int, starts: Array, buckets: Array, values: Array, Bt: Array, norms: Array
) -> None:
    """Add whole columns of a Fortran-order block into the transposed sketch."""
    d = np.uint64(Bt.shape[1])
    for j in range(len(norms)):
        first, norm = np.uint64(j * ld), norms[j]
        for i in range(d):
            norm += (a[first + i] * a[first + i].conjugate()).real
        norms[j] = norm
        for entry in range(starts[j], starts[j + 1]):
            bucket, value = buckets[entry], values[entry]
            for i in range(d):
                Bt[bucket, i] += value * a[first + i]
