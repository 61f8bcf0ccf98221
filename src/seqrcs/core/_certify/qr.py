"""QR factors of given columns, and the inverse of a triangle, on all threads."""

from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.linalg

from ..._runtime import Array, parallel_map, tuning
from ..._runtime.blas import lapack, solve_triangular_in_place, subtract_product, upper_part
from ..._runtime.blocks import adjoint, multiply, ranges, whole_pieces
from ..._runtime.threads import shares

_SHORT = 64  # sums of this many rows lose too little to matter
_PANEL = 64


class Reflector(NamedTuple):
    """The unitary matrix ``I - V T V^H`` that makes one panel triangular."""

    V: Array
    T: Array

    @classmethod
    def factoring(cls, panel: Array) -> Self:
        """Overwrite a panel with R, and with V below the diagonal."""
        V, T, _ = lapack("geqrt", panel.dtype)(panel.shape[1], panel)
        panel[:] = V
        return cls(_with_unit_triangle(V), np.triu(T))

    @classmethod
    def stored(cls, packed: Array, tau: Array) -> Self:
        """Return the reflector of a panel in LAPACK's packed form."""
        V, T = _with_unit_triangle(np.array(packed, order="F")), np.diag(tau)
        solve_triangular_in_place(tau[:, None] * (adjoint(V) @ V), T, lower=False, unit=True)
        return cls(V, T)

    def apply(self, columns: Array) -> None:
        """Multiply columns by the matrix, in place."""
        subtract_product(columns, self.V, self.T @ (adjoint(self.V) @ columns))

    def apply_adjoint(self, columns: Array) -> None:
        """Multiply columns by the matrix's inverse, in place."""
        subtract_product(columns, self.V, adjoint(self.T) @ (adjoint(self.V) @ columns))


def _with_unit_triangle(V: Array) -> Array:
    width = V.shape[1]
    V[:width] = np.tril(V[:width], -1) + np.eye(width, dtype=V.dtype)
    return V


def form_q(packed: Array, tau: Array, width: int) -> Array:
    """Return the first columns of the product of reflectors in LAPACK's packed form."""
    d, k = len(packed), len(tau)
    Q = np.eye(d, width, dtype=packed.dtype, order="F")
    if d * k * width < tuning().threaded_qr_work:
        Q[:, :k] = packed[:, :k]
        return lapack("orgqr", Q.dtype)(Q, tau, lwork=64 * width, overwrite_a=True)[0] if k else Q
    for part in reversed(list(ranges(k, _PANEL))):
        reflector = Reflector.stored(packed[part.start :, part], tau[part])
        _in_tiles(reflector.apply, Q[part.start :, part.start :])
    return Q


def _in_tiles(function: Any, columns: Array) -> None:
    parallel_map(lambda part: function(columns[:, part]), shares(columns.shape[1], 32, 256))


def householder_qr(columns: Array, width: int | None = None) -> tuple[Array, Array]:
    """Return Q, with `width` orthonormal columns, and the square R of a d x k matrix, k <= d."""
    (d, k), dtype = columns.shape, columns.dtype
    width = k if width is None else width
    if k == 0:
        return np.eye(d, width, dtype=dtype), np.empty((0, 0), dtype)
    is_long = width == k and d > max(2 * k, _SHORT)
    if is_long and d * k >= tuning().cholesky_qr_entries and (factors := _by_substitution(columns)):
        return factors
    packed = np.array(columns, order="F")
    if d * k * k >= tuning().threaded_qr_work:
        tau = np.empty(k, dtype)
        for part in ranges(k, _PANEL):
            reflector = Reflector.factoring(packed[part.start :, part])
            _in_tiles(reflector.apply_adjoint, packed[part.start :, part.stop :])
            tau[part] = reflector.T.diagonal()
    else:
        packed, tau, _, _ = lapack("geqrf", dtype)(packed, lwork=64 * k, overwrite_a=True)
    R = upper_part(packed[:k].copy())
    if is_long and (factors := _by_substitution(columns, R)):
        return factors
    return form_q(packed, tau, width), R


@np.errstate(all="ignore")
def _by_substitution(columns: Array, R: Array | None = None) -> tuple[Array, Array] | None:
    """Return factors with the columns' span to rounding, or None if they are too nearly dependent.

    The errors of the reflectors' long sums tilt their Q out of that span. Substitution with a
    rough R works row by row and cannot, and Cholesky's method then restores the orthogonality.
    """
    (d, k), potrf = columns.shape, lapack("potrf", columns.dtype)
    pieces = list(ranges(d, whole_pieces(k)))
    Q = np.array(columns, order="K")

    @np.errstate(all="ignore")
    def divide(rows: slice, triangle: Array | None, is_last: bool) -> Any:
        if triangle is not None:
            solve_triangular_in_place(triangle.T, Q[rows].T, lower=True)
        return 0 if is_last else multiply(adjoint(Q[rows]), Q[rows])

    def gram_after(triangle: Array | None, is_last: bool = False) -> Any:
        """Divide Q by a triangle, and return its Gram matrix."""
        parts = parallel_map(lambda rows: divide(rows, triangle, is_last), pieces)
        wide = np.result_type(Q, np.float64)
        return reduce(np.add, parts, np.zeros((k, k), wide)).astype(Q.dtype)

    if R is None:
        R, failed = potrf(gram_after(None))
        if failed:
            return None
    triangle = R
    for _ in range(3):
        gram = gram_after(triangle)
        triangle, failed = potrf(gram)
        if failed or not np.abs(triangle).max() < 4:  # or the substitution has cancelled
            break
        R = triangle @ R
        if np.linalg.norm(gram - np.eye(k)) < 0.5:
            gram_after(triangle, is_last=True)
            return Q, np.triu(R)
    return None


def solve_by_qr(A: Array, B: Array) -> Array:
    """Return ``A^-1 B``. Partial pivoting can grow exponentially even on an orthogonal A."""
    Q, R = householder_qr(A)
    return scipy.linalg.solve_triangular(R, Q.conj().T @ B, check_finite=False) if len(A) else B


def triangular_inverse(R: Array) -> Array:
    """Return X with ``X @ R`` close to I, which is the side that scores need."""
    k = len(R)
    if k**3 < tuning().threaded_qr_work:
        return lapack("trtri", R.dtype)(R)[0] if k else R
    X = np.eye(k, dtype=R.dtype)

    def solve(rows: slice) -> None:
        solve_triangular_in_place(
            R[rows.start :, rows.start :].T, X[rows, rows.start :].T, lower=True
        )

    parallel_map(solve, list(ranges(k, max(k // 16, _PANEL))))
    return X
