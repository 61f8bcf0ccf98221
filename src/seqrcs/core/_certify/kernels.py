"""The kernel that finds the largest score in each column."""

from ..._runtime import Array, kernel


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
