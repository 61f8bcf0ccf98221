"""The one row factor: an n x n F with ``F^H F = A^H A``, found a block of A's rows at a time.

F has A's volumes and residuals. It comes from the Gram matrix of W = A T^-1, whose rounding errors
are relative to W's column norms. At first T = I, which loses what lies below the square root of
eps. `RowFactor.errors` bounds that loss, and each caller says how much of it will do. If it is too
much, the caller names a `Preconditioner` T, and A is read again.

The functions here take A's transpose, whose blocks of columns are blocks of A's rows.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ..._inputs.sources import AffineSource, ColumnSource
from ..._runtime import Array, Indices, parallel_map, require_memory, tuning
from ..._runtime.blas import lapack
from ..._runtime.blocks import adjoint, ranges, real_dtype, squared_norms
from ..._runtime.noise import SUM_ERROR, eps
from ..._runtime.powers import is_safe_scale, rescale, unit_exponent
from .._certify.qr import triangular_inverse
from .gram import gram, sum_over_chunks
from .householder import triangular_factor
from .preconditioner import Preconditioner, weighted_squares
from .scaling import normalised

V = TypeVar("V")

RANKING_DIGITS = 0.25
"""The share of the digits that a row factor needs if it only steers a choice."""

_GRAM_ERROR = SUM_ERROR * eps(np.float64)  # of an entry, at most, over the two columns' norms


@dataclass(frozen=True, eq=False)
class RowFactor:
    """The factor of ``rows.T``, which is ``2**exponent`` times the input."""

    rows: ColumnSource
    exponent: int
    factor: Array  # in double precision
    # M, or its diagonal, for which |F v|^2 errs by at most |M v|^2. None if no square was formed.
    error_bound: Array | None = None
    gram: Array | None = None  # A^H A, which a refinement needs again
    is_triangular: bool = False  # in the columns' own order

    @classmethod
    def of_gram(
        cls, rows: ColumnSource, exponent: int, G: Array, is_triangular: bool = False
    ) -> "RowFactor":
        """Factor ``G = A^H A``."""
        root, bound = _square_root(np.array(G, order="F"), is_triangular)
        return cls(rows, exponent, root, bound, G, is_triangular)

    def rounded(self) -> Array:
        """Return F in A's own precision."""
        return self.factor.astype(self.rows.dtype, copy=False)

    @property
    def root(self) -> Array:
        """An L with ``L L^H = X X^H``, where X is `rows`, in X's own precision."""
        return self.rounded().T

    def errors(self, indices: Indices, weights: Array, others: Indices | None = None) -> Array:
        """Bound the error of |F v|^2 for combinations of columns, each less one of `others`."""
        M, squares = self.error_bound, np.zeros(weights.shape[1])
        if M is None:
            return squares
        if M.ndim == 1:
            squares += weighted_squares(M[indices] ** 2, weights)
            return squares if others is None else squares + M[others] ** 2

        def of_rows(rows: slice) -> Array:
            combined = M[rows][:, indices] @ weights
            return squared_norms(combined if others is None else M[rows][:, others] - combined)

        return sum(parallel_map(of_rows, list(ranges(len(M), 256))), squares)

    @np.errstate(all="ignore")
    def resolves(self, indices: Indices, accuracy: float) -> bool:
        """Tell whether the squared norms in the span of some columns have about that accuracy."""
        if self.error_bound is None or not len(indices):
            return True
        R = np.asarray(np.linalg.qr(self.factor[:, indices], mode="r"))
        if not R.diagonal().all():
            return False
        # The bound is for the worst sums, and an ordinary one loses a single rounding.
        return bool(self.errors(indices, triangular_inverse(R)).sum() <= SUM_ERROR * accuracy)

    def refined(self, T: Preconditioner) -> "RowFactor":
        """Read A again, to measure the columns that the preconditioner changes."""
        assert self.gram is not None
        products = sum_over_chunks(self.rows, "refine", T.products, T.columns.shape)
        G = np.array(self.gram, order="F")
        G[T.changed], G[:, T.changed] = adjoint(products), products
        del products
        root, bound = _square_root(G, self.is_triangular)
        del G
        M = np.diag(bound.astype(root.dtype))
        M[:, T.changed], root[:, T.changed] = bound[:, None] * T.columns, root @ T.columns
        return replace(self, factor=root, error_bound=M)

    def reflected(self) -> "RowFactor":
        """Read A again with Householder's method, whose factor every caller accepts."""
        return RowFactor(self.rows, self.exponent, triangular_factor(self.rows), is_triangular=True)


def gram_factor(rows: ColumnSource) -> RowFactor:
    """Return the first and cheapest factor. Raise at NaN or infinity."""
    n, exponent = rows.shape[0], 0
    require_memory("the Gram matrix", (4 * n, n), rows.dtype, "pass a smaller matrix")
    G, scaled = gram(rows), rows
    if not _is_safe(G, np.float64):
        scaled, exponent, _ = normalised(rows)
        G = gram(scaled) if exponent else G
    if not _is_safe(G, rows.dtype):  # single precision, whose squares were taken in double
        shift = unit_exponent(math.sqrt(G.diagonal().real.max()))
        G, exponent = rescale(G, 2 * shift), exponent + shift
        scaled = AffineSource(rows, exponent=exponent) if exponent else rows
    return RowFactor.of_gram(scaled, exponent, G.T)


def until_accepted(found: RowFactor, judge: Callable[[RowFactor], V | Preconditioner]) -> V:
    """Refine a factor until `judge` returns its verdict in place of a preconditioner."""
    for _ in range(tuning().most_refinements):
        if not isinstance(verdict := judge(found), Preconditioner):
            return verdict
        found = found.refined(verdict)
    if isinstance(verdict := judge(found), Preconditioner):
        verdict = judge(found.reflected())
    assert not isinstance(verdict, Preconditioner)
    return verdict


def row_factor(
    rows: ColumnSource, digits: float = 0.75, needed: Indices | None = None
) -> RowFactor:
    """Return a factor with that share of all digits, in the span of the columns that are `needed`.

    By default all are. Such callers choose no columns that could precondition the others.
    """
    n, d = rows.shape
    if n > d or n == 0:  # A is no larger than a factor would be
        rows, exponent, _ = normalised(rows)
        A = rows.take(np.arange(d)).T
        return RowFactor(rows, exponent, A.astype(np.result_type(A, np.float64), copy=False))
    found, needed = gram_factor(rows), np.arange(n) if needed is None else needed
    return found if found.resolves(needed, eps(rows.dtype) ** digits) else found.reflected()


def _is_safe(G: Array, dtype: Any) -> bool:
    """Leave a margin, so that the factor's own survey agrees."""
    squares = G.diagonal().real.tolist()
    return is_safe_scale(max(squares) / 4, dtype) and is_safe_scale(4 * sum(squares), dtype)


def _square_root(G: Array, is_triangular: bool) -> tuple[Array, Array]:
    """Return F with ``F^H F = G``, and the diagonal of its error bound. G is overwritten."""
    squares = G.diagonal().real.copy()
    squares[squares < np.finfo(real_dtype(G.dtype)).tiny / eps(G.dtype)] = 0
    norms = np.sqrt(squares)
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    G *= scales
    G *= scales[:, None]
    np.fill_diagonal(G, norms > 0)  # exactly 1, or rounding would pick the first pivot
    F, shift = _shifted_cholesky(G) if is_triangular else (_pivoted_cholesky(G), 0)
    F *= norms
    return F, math.sqrt(_GRAM_ERROR + shift) * norms


def _pivoted_cholesky(G: Array) -> Array:
    R, order, rank, _ = lapack("pstrf", G.dtype)(G, 16 * eps(G.dtype), overwrite_a=True)
    F = np.zeros(G.shape, G.dtype, order="F")
    for place, column in enumerate((order - 1).tolist()):
        stop = min(place + 1, rank)
        F[:stop, column] = R[:stop, place]
    return F


def _shifted_cholesky(G: Array) -> tuple[Array, float]:
    """Take a shift in place of pivots (Fukaya et al.'s shifted CholeskyQR), and return it too."""
    for shift in _GRAM_ERROR * 16.0 ** np.arange(16):  # the last makes G diagonally dominant
        np.fill_diagonal(G, 1 + shift)
        F, failed = lapack("potrf", G.dtype)(G)
        # But for rounding errors, every squared pivot would be at least the shift.
        if not failed and F.diagonal().real.min() >= math.sqrt(shift / 2):
            break
    return F, shift
