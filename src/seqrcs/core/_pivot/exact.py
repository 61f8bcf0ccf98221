"""The one loop of exact pivots, for a matrix in memory.

A step only reads the matrix: it finds one row of R and downdates the norms. Before those lose
half their digits, the new directions are subtracted from a copy, and the norms measured again.
Among columns that tie to within rounding, the first is taken.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices
from ..._runtime.blas import subtract_product, upper_part
from ..._runtime.blocks import adjoint, gather, multiply, squared_norms
from ..._runtime.compiled_blas import routines
from ..._runtime.narrow import column_norms, product_and_norms
from ..._runtime.noise import (
    SUM_ERROR,
    noise_floor,
    reprojection_limit,
)
from .._certify.basis import Basis
from .._certify.factors import Explicit
from .._certify.known import Known, Pivoted
from .kernels import (
    SHORT_PIECE,
    Goal,
    Progress,
    deflate,
    measure_by_column,
    measure_by_row,
    pivot,
    renew_bars,
    summary,
)
from .ties import margins


class Columns(NamedTuple):
    """A matrix as the kernels take it, with its squared column norms and their figures."""

    lines: Array  # its rows if `by_row`, or else its columns
    by_row: bool
    norms: Array
    total: float
    squares: float  # the sum of the norms' squares
    largest: float
    least: float

    @classmethod
    def of(cls, A: Array) -> Self:
        """Measure a matrix. It is copied only if it is not contiguous."""
        by_row = abs(A.strides[0]) >= abs(A.strides[1])
        lines = np.ascontiguousarray(A if by_row else A.T)
        lines = _read_only_view(lines if lines.flags.aligned else lines.copy())
        _measure(lines, by_row, norms := np.zeros(A.shape[1]))
        return cls(lines, by_row, norms, *summary(norms))

    @property
    def matrix(self) -> Array:
        return self.lines if self.by_row else self.lines.T


class Pivots(NamedTuple):
    """A truncated QR factorisation, with the columns in their own order."""

    columns: Columns
    state: Progress
    taken: slice  # the pivots, among the directions of the state

    @property
    def indices(self) -> Indices:
        return self.state.picks[self.taken]

    @property
    def Qt(self) -> Array:
        return self.state.Qt[self.taken]

    @property
    def rows(self) -> Array:
        """Q^H A."""
        return self.state.rows[self.taken]

    @property
    def gamma2(self) -> Array:
        """The squared residuals, to half the digits."""
        return self.state.norms

    def pivoted(self) -> Pivoted:
        """Return the chosen columns with their factors, and the rest of R."""
        chosen, rows = self.indices, self.rows
        R = upper_part(gather(rows, chosen))
        factors = Explicit(gather(self.columns.matrix, chosen), self.Qt.T, R)
        gamma2 = self.gamma2.astype(rows.real.dtype, copy=False)
        return Pivoted(Basis(chosen, factors), Known.in_place(chosen, rows, gamma2))


class Target(NamedTuple):
    """What pivots should approximate, where they are not simply to be the longest."""

    matrix: Array
    # A pivot may be so many times shorter than the longest residual. By default that leaves it
    # enough digits to show its gain.
    reach: float = 30.0


def pivot_exactly(
    columns: Columns,
    floors: Array,
    *,
    given: Indices = NO_INDICES,
    barred: Indices = NO_INDICES,
    earlier: Array | None = None,
    target: Target | None = None,
) -> Pivots:
    """Take the `given` columns, and then greedy pivots.

    Pivot r needs a squared residual above ``floors[r]``, and there are at most ``len(floors)``.
    If the columns are residuals, the rows of `earlier` are the directions that they lack.

    With a `target`, a pivot is the column that lowers its error most.
    """
    Z, by_row, dtype, n = columns.lines, columns.by_row, columns.lines.dtype, len(columns.norms)
    d, first = Z.shape[not by_row], 0 if earlier is None else len(earlier)
    limit, n_given, (share, ties) = first + len(floors), first + len(given), margins(dtype, d)
    widest = (
        max(n, limit, 0 if target is None else target.matrix.shape[1]) if d > SHORT_PIECE else 0
    )
    state = Progress(
        routines(dtype),
        Qt := np.empty((limit, d), dtype),
        rows := np.empty((limit, n), dtype),
        picks := np.empty(limit, np.intp),
        norms := columns.norms.copy(),
        share * norms,
        is_free := np.empty(n),
        np.empty(limit, dtype),
        np.empty(widest, complex if dtype.kind == "c" else float),
    )
    is_free.fill(1)
    if len(given) or len(barred):
        picks[first:n_given], is_free[barred] = given, 0
    if earlier is not None:
        Qt[:first], rows[:first], floors = earlier, 0, np.append(np.zeros(first), floors)
    left, goal, rank = None if target is None else _of_norm_1(target.matrix, dtype), None, first
    for _ in range(limit + 1):  # every run but the last takes a pivot
        if target and left is not None:
            goal = _goal(left, Z if by_row else Z.T, target.reach, noise_floor(rank, dtype))
        since, (rank, has_lost) = rank, pivot(Z, by_row, state, floors, rank, n_given, ties, goal)
        if not has_lost:
            break
        if since == first:
            residuals = Z.copy()
            Z = _read_only_view(residuals)
        deflate(Z, by_row, state, since, rank)
        _measure(Z, by_row, norms)
        tilted = reprojection_limit(dtype) * columns.norms
        if renew_bars(state, picks[first:rank], share, tilted):
            matrix = residuals if by_row else residuals.T
            remainder = multiply(Qt[:rank].conj(), matrix)
            subtract_product(matrix, Qt[:rank].T, remainder)
            rows[:rank] += remainder
            _measure(Z, by_row, norms)
            renew_bars(state, picks[first:rank], share, tilted)
        if rank == limit:
            break
        if left is not None:
            subtract_product(left, Qt[since:rank].T, multiply(Qt[since:rank].conj(), left))
    norms[slice(None) if rank == d else picks[first:rank]] = 0
    return Pivots(columns, state, slice(first, rank))


def _measure(Z: Array, by_row: bool, norms: Array) -> None:
    (measure_by_row if by_row else measure_by_column)(Z, norms)


def _read_only_view(array: Array) -> Array:
    """Kernels compile once for each type, and that includes the write flag."""
    view = array.view()
    view.setflags(write=False)
    return view


def _of_norm_1(matrix: Array, dtype: np.dtype[Any]) -> Array:
    copy = np.array(matrix, dtype, order="C")
    copy /= math.sqrt(squared_norms(copy).sum(dtype=float)) or 1
    return copy


def _goal(left: Array, residuals: Array, reach: float, noise: float) -> Goal | None:
    """Prepare what is left of a target of norm 1, unless it is too near the noise."""
    size = math.sqrt(squared_norms(left).sum(dtype=float))
    if size <= SUM_ERROR * noise:
        return None
    T = left / size  # or the gains would have the fourth power of the residuals' scale
    T.flags.writeable = False
    products = product_and_norms(adjoint(T), residuals, wants_norms=False)[0]
    return Goal(T, products, column_norms(products), reach**-2.0)
