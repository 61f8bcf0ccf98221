"""Blocks of a matrix that is formed or given by a function, counted and checked."""

import math
import threading
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._inputs.arrays import dense, finite_array, in_memory, read_unmasked
from ..._inputs.entries import describe_nonfinite, raise_bad_entry, working_dtype
from ..._inputs.labels import flattened_axis, in_order, matrix_axis
from ..._inputs.matching import Mismatch
from ..._inputs.readers import storage_of
from ..._inputs.readers.base import Axis
from ..._inputs.readers.operators import is_operator
from ..._runtime import Array, Indices, tuning
from ..._runtime.blocks import adjoint
from ..._runtime.noise import eps
from ..._runtime.powers import is_safe_scale, rescale, unit_exponent

Span = Indices | slice


class NotAGramMatrix(ValueError):
    """The entries contradict each other by more than rounding can explain."""


class Entries:
    """K times ``4**exponent``, which is in a safe range."""

    def __init__(
        self,
        read: Callable[[Span, Span], Array],
        diagonal: Array,
        dtype: np.dtype[Any],
        axis: Axis | None,
        is_by_column: bool = False,
    ) -> None:
        self._read, self._is_by_column, self._lock = read, is_by_column, threading.Lock()
        self.n, self.dtype, self.axis, self.count = len(diagonal), dtype, axis, 0
        peak = float(np.abs(diagonal).max(initial=0))
        self.exponent = 0 if is_safe_scale(peak, dtype) else unit_exponent(peak) // 2
        self.diagonal = rescale(diagonal.real.astype(float), 2 * self.exponent)
        self.largest = math.ldexp(peak, 2 * self.exponent)
        # Formulas for kernels can lose half their digits, as a distance from a root does.
        self.visible = eps(dtype) ** (1 / 3) * self.largest
        if self.n and np.abs(diagonal.imag).max() > eps(dtype) ** (1 / 3) * peak:
            j = np.abs(diagonal.imag).argmax()
            raise NotAGramMatrix(f"K is not Hermitian: its diagonal has {diagonal[j]:.6g} at {j}")
        if self.diagonal.min(initial=0) < -self.visible:
            self.refuse_as_indefinite(np.array([self.diagonal.argmin()]), self.diagonal.min(), 0)

    def block(self, rows: Span, columns: Span) -> Array:
        """Return a block, which may be the caller's own memory."""
        if self._is_by_column:
            return adjoint(self._checked(columns, rows))
        return self._checked(rows, columns)

    def _checked(self, rows: Span, columns: Span) -> Array:
        block = self._read(rows, columns)
        with self._lock:
            self.count += block.size
        if block.dtype.kind == "c" != self.dtype.kind:
            raise TypeError("K returned a complex block after a real one; keep to one dtype")
        if not np.isfinite(block).all():
            i, j = np.argwhere(~np.isfinite(block))[0]
            position = _listed(rows)[i], _listed(columns)[j]
            raise_bad_entry("K", describe_nonfinite(block[i, j]), position)
        return rescale(block.astype(self.dtype, copy=False), 2 * self.exponent)

    def principal(self, points: Indices) -> tuple[Array, float]:
        """Return the block of some points, and by how much it contradicts itself."""
        block = self.block(points, points)
        gaps = np.abs(block.diagonal() - self.diagonal[points])
        if gaps.max() > self.visible:
            j = points[gaps.argmax()]
            raise NotAGramMatrix(
                f"diagonal has {self._shown(self.diagonal[j])} at {j}, but K has "
                f"{self._shown(block.diagonal()[gaps.argmax()])} at row {j}, column {j}; pass K's "
                "own diagonal, with any nugget in both, and compute distances from differences, as "
                "scipy.spatial.distance.cdist does, if the gap is rounding"
            )
        return block, max(float(gaps.max()), self.asymmetry(block, points))

    def asymmetry(self, block: Array, points: Indices) -> float:
        """Return how far a principal block is from Hermitian, and raise if that is visible."""
        gaps = np.array(adjoint(block), order="C")
        gaps = np.abs(np.subtract(gaps, block, out=gaps))
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        if gaps[i, j] > self.visible:
            raise NotAGramMatrix(
                f"K is not Hermitian: it has {self._shown(block[i, j])} at row {points[i]}, column "
                f"{points[j]}, but {self._shown(block[j, i])} across the diagonal; pass both "
                "triangles, or for a general matrix use select_columns"
            )
        return float(gaps[i, j])

    def refuse_as_indefinite(self, points: Indices, eigenvalue: float, rank: int) -> NoReturn:
        """Raise for a negative eigenvalue, which these points show after so many pivots."""
        raise NotAGramMatrix(
            f"K is not positive semidefinite: the points {points.tolist()} and {rank} pivots show "
            f"an eigenvalue of about {self._shown(eigenvalue)} or less; check that K holds "
            "similarities and not distances, or add a multiple of the identity"
        )

    def _shown(self, value: Any) -> str:
        return f"{rescale(np.asarray(value), -2 * self.exponent).item():.6g}"


def as_entries(K: Any, diagonal: Any) -> Entries:
    """Wrap a formed matrix, or a function with its diagonal."""
    if is_operator(K):
        raise TypeError("K is a LinearOperator, which has no entries; pass K(rows, columns)")
    return _of_function(K, diagonal) if callable(K) else _of_matrix(K, diagonal)


def _of_function(K: Callable[[Indices, Indices], Any], diagonal: Any) -> Entries:
    if diagonal is None:
        raise ValueError("K is a function, so it needs diagonal; pass K's n diagonal entries")
    values = finite_array(diagonal, "diagonal")
    if values.ndim != 1:
        raise ValueError(f"diagonal has shape {values.shape}; pass K's n diagonal entries")

    def read(*spans: Span) -> Array:
        rows, columns = map(_listed, spans)
        block = read_unmasked(dense(K(rows, columns)), "a block of K")
        if block.shape != (len(rows), len(columns)):
            raise ValueError(
                f"K returned shape {block.shape} for {len(rows)} rows and {len(columns)} columns; "
                "return the whole block, as matrix[numpy.ix_(rows, columns)] would be"
            )
        return block.astype(working_dtype(block.dtype, "a block of K"), copy=False)

    longest = np.array([np.abs(values).argmax()]) if len(values) else None
    dtype = values.dtype if longest is None else read(longest, longest).dtype
    entries = Entries(read, values, dtype, flattened_axis(diagonal))
    if longest is not None:
        entries.count = 1
        entries.principal(longest)  # a diagonal of zeros would draw no other block
    return entries


def _of_matrix(K: Any, diagonal: Any) -> Entries:
    K, axis = _aligned(K)
    matrix = in_memory(K, "K", "pivoted_cholesky")
    if storage_of(matrix).is_sparse:
        raise TypeError(
            f"K is a sparse {type(K).__name__}; pass lambda rows, columns: K[rows][:, columns], "
            "with diagonal=K.diagonal()"
        )
    dtype, n = working_dtype(matrix.dtype, "K"), len(matrix) if matrix.ndim else 0
    if matrix.shape != (n, n):
        raise ValueError(
            f"K has shape {matrix.shape}; pass a square matrix, or for the columns of a general "
            "one use select_columns"
        )

    def read(rows: Span, columns: Span) -> Array:
        is_listed = not (isinstance(rows, slice) or isinstance(columns, slice))
        return matrix[np.ix_(_listed(rows), _listed(columns)) if is_listed else (rows, columns)]

    values = matrix.diagonal().astype(dtype)
    for j in np.flatnonzero(~np.isfinite(values))[:1]:
        raise_bad_entry("K", describe_nonfinite(values[j]), (j, j))
    entries = Entries(read, values, dtype, axis, abs(matrix.strides[0]) < abs(matrix.strides[1]))
    if diagonal is not None:
        given = finite_array(in_order("diagonal", diagonal, 0, axis), "diagonal")
        if given.shape != (n,) or not np.allclose(given, values, eps(dtype) ** (1 / 3), 0):
            raise ValueError("diagonal differs from K's own; leave it out for a formed matrix")
    if 0 < matrix.size <= tuning().serial_entries:  # so few entries can all be checked
        entries.asymmetry(entries.block(slice(0, n), slice(0, n)), np.arange(n))
        entries.count = 0
    return entries


def _aligned(K: Any) -> tuple[Any, Axis | None]:
    """Put the rows in the columns' order, and return the axis that has the points' labels."""
    rows, columns = matrix_axis(K, 0), matrix_axis(K, 1)
    has_names = rows and columns and rows.has_own_labels and not columns.has_own_labels
    if rows and has_names and set(rows.labels) != set(range(rows.size)):
        return K, rows
    try:
        return in_order("K", K, 0, columns), columns
    except Mismatch as mismatch:
        raise ValueError(
            f"the index of K {mismatch.fault} of its columns; give both the same labels, or pass "
            "K.values to go by position"
        ) from None


def _listed(span: Span) -> Indices:
    return np.arange(span.start, span.stop) if isinstance(span, slice) else span.copy()
