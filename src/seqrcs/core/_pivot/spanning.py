"""The direct route without its bookkeeping, for callers with many small matrices to span."""

import numpy as np

from ..._runtime import Array, Indices, kernel
from ..._runtime.blocks import squared_norms
from ..._runtime.noise import eps
from ..._runtime.powers import is_safe_scale
from .._cost_model import is_small
from .exact import pivot_exactly


def spanning_pivots(A: Array, f: float) -> Indices | None:
    """Return the d greedy pivots of a small d x n array, if no swap gains more than f.

    It returns None for anything that needs care, such as NaN, an extreme scale or a poor condition.
    """
    d, n = A.shape
    if not is_small(d, n, d):
        return None
    norms = squared_norms(A)
    if not is_safe_scale(longest2 := float(norms.max()), A.dtype):
        return None
    floor = eps(A.dtype) * longest2  # of a squared distance, for scores with half the digits
    chosen, _, rows, _ = pivot_exactly(A, np.full(d, floor), norms)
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
