"""Pivots of A that are found on its Gram matrix, which keeps half the digits."""

import numpy as np

from ..._runtime import Array, Indices, parallel_map
from ..._runtime.blas import lapack, upper_part
from ..._runtime.blocks import abs2, adjoint, count_leading, multiply
from ..._runtime.compiled_blas import routines
from ..._runtime.noise import SUM_ERROR, eps
from ..._runtime.threads import shares
from .exact import Target
from .kernels import Goal, pivot_on_gram
from .ties import favour_earlier

LOST = 8 * SUM_ERROR
"""A difference of squares under this many eps of its terms has few digits."""

_WINDOW = 0.02  # gains this close tie, and then long pivots keep the factor well conditioned


def greedy_among(residuals: Array, floors: Array) -> Indices:
    """Return greedy pivots whose squares exceed `floors`, for as long as a Gram matrix can tell."""
    d, count = residuals.shape
    if not count:
        return np.empty(0, np.intp)
    pieces = shares(d, max(2**22 // count**2, 1), d)
    grams = parallel_map(lambda rows: multiply(adjoint(residuals[rows]), residuals[rows]), pieces)
    gram = sum(grams[1:], grams[0])
    visible = LOST * eps(gram.dtype) * float(gram.diagonal().real.max())
    order, packed = _pivoted_root(gram, visible)
    pivots = packed.diagonal().real[: len(floors)].astype(float)
    return order[: count_leading(pivots**2 > floors[: len(pivots)])]


def gram_pivots(gram: Array, floor: float) -> tuple[Indices, Array]:
    """Return the greedy pivots of a Gram matrix whose squares exceed a floor, and their rows of R.

    The rows are good to rank by. The matrix is overwritten.
    """
    order, packed = _pivoted_root(gram, floor)
    rank = count_leading(packed.diagonal().real ** 2 > floor)  # LAPACK always takes the first
    return order[:rank], upper_part(packed[:rank]).conj()[:, np.argsort(order)]


def gram_pivots_by_error(
    gram: Array, weights: Array, is_allowed: Array, count: int, floor: float, share: float
) -> Indices:
    """Return pivots that each lower the weighted trace most, until they have gained a share of it.

    At most `count` are taken, and their squares exceed `floor`.
    """
    unit = float(gram.diagonal().real.max())  # gains have the fourth power of A's scale
    if not unit > floor:
        return np.empty(0, np.intp)
    gram, picks = np.divide(gram, unit, order="C"), np.empty(count, np.intp)
    goal = Goal(gram[:0], gram[:0], weights @ abs2(gram), Target(gram).reach ** -2)
    enough = share * weights @ gram.diagonal().real
    given = routines(gram.dtype), gram, weights, goal, is_allowed.astype(float), floor / unit
    rows = np.empty((count, len(gram)), gram.dtype)
    return picks[: pivot_on_gram(*given, enough, _WINDOW, rows, picks)]


def _pivoted_root(gram: Array, floor: float) -> tuple[Indices, Array]:
    """Return the order of all columns, and LAPACK's rows of conj(R). Ties go to the first."""
    favour_earlier(gram)
    packed, order, rank, _ = lapack("pstrf", gram.dtype)(gram.T, floor, overwrite_a=True)
    return order.astype(np.intp) - 1, packed[:rank]
