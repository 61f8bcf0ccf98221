"""The one loop of exact pivots, for a matrix in memory.

A step only reads the matrix: it finds one row of R and downdates the norms. Before those lose
half their digits, the new directions are subtracted from a copy, and the norms measured again.
Among columns that tie to within rounding, the first is taken.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices
from ..._runtime.blas import subtract_product
from ..._runtime.blocks import adjoint, multiply, squared_norms
from ..._runtime.narrow import column_norms, product_and_norms
from ..._runtime.noise import SUM_ERROR, cancellation_limit, eps, noise_floor, reprojection_limit
from .kernels import Goal, Progress, pivot

_LONG = 16  # shorter columns are not worth summing one by one


class Pivots(NamedTuple):
    """A truncated QR factorisation, with the columns in their own order."""

    indices: Indices
    Qt: Array
    rows: Array  # Q^H A
    gamma2: Array  # the squared residuals, to half the digits


class Target(NamedTuple):
    """What pivots should approximate, where they are not simply to be the longest."""

    matrix: Array
    # A pivot may be so many times shorter than the longest residual. By default that leaves it
    # enough digits to show its gain.
    reach: float = 30.0


def pivot_exactly(
    A: Array,
    floors: Array,
    norms: Array,
    *,
    given: Indices = NO_INDICES,
    barred: Indices = NO_INDICES,
    earlier: Array | None = None,
    target: Target | None = None,
) -> Pivots:
    """Take the `given` columns, and then greedy pivots. `norms` holds the squared norms.

    Pivot r needs a squared residual above ``floors[r]``, and there are at most ``len(floors)``.
    If A holds residuals, the rows of `earlier` are the directions that were taken out of it.

    With a `target`, a pivot is the column that lowers its error most.
    """
    (d, n), first = A.shape, 0 if earlier is None else len(earlier)
    limit, by_row = first + len(floors), d < _LONG or not A.flags.f_contiguous
    Z = np.ascontiguousarray(A) if by_row else A
    Qt, rows = np.empty((limit, d), A.dtype), np.empty((limit, n), A.dtype)
    picks, is_free = np.empty(limit, np.intp), np.ones(n, A.real.dtype)
    picks[first : first + len(given)], is_free[barred] = given, 0
    if earlier is not None:
        Qt[:first], rows[:first], floors = earlier, 0, np.append(np.zeros(first), floors)
    state, share = Progress(Qt, rows, picks, is_free), cancellation_limit(A.dtype, d)
    ties = SUM_ERROR / 2 * eps(A.dtype) / share, math.sqrt(eps(A.dtype))
    original, rank, n_given = norms, first, first + len(given)
    left = None if target is None else np.array(target.matrix, A.dtype, order="C")
    if left is not None:
        left /= math.sqrt(squared_norms(left).sum(dtype=float)) or 1
    for _ in range(len(floors) + 1):  # every run but the last takes a pivot
        since, gamma2, bars = rank, norms.copy(), share * norms
        frozen = Z.view() if by_row else Z.T
        frozen.flags.writeable = False  # so that the kernel has one signature
        goal = None
        if target and left is not None:
            goal = _goal(left, Z, target.reach, noise_floor(rank, A.dtype))
        rank = pivot(frozen, by_row, state, gamma2, bars, floors, since, n_given, ties, goal)
        gamma2[slice(None) if rank == d else picks[first:rank]] = 0
        if rank in (since, d) or (rank == limit and not (gamma2 < bars).any()):
            break
        Z = Z.copy(order="K") if since == first else Z
        subtract_product(Z, Qt[since:rank].T, rows[since:rank])
        Z[:, picks[since:rank]] = 0
        if left is not None:
            subtract_product(left, Qt[since:rank].T, multiply(Qt[since:rank].conj(), left))
        norms = column_norms(Z)
        if ((norms < reprojection_limit(A.dtype) * original) & (norms > 0)).any():
            remainder = multiply(Qt[:rank].conj(), Z)
            subtract_product(Z, Qt[:rank].T, remainder)
            rows[:rank] += remainder
            norms = column_norms(Z)
    return Pivots(picks[first:rank], Qt[first:rank], rows[first:rank], gamma2)


def _goal(left: Array, residuals: Array, reach: float, noise: float) -> Goal | None:
    """Prepare what is left of a target of norm 1, unless it is too near the noise."""
    size = math.sqrt(squared_norms(left).sum(dtype=float))
    if size <= SUM_ERROR * noise:
        return None
    T = left / size  # or the gains would have the fourth power of the residuals' scale
    T.flags.writeable = False
    products = product_and_norms(adjoint(T), residuals, wants_norms=False)[0]
    return Goal(T, products, column_norms(products), reach**-2.0)
