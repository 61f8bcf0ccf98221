"""The norm that `weights` defines, and what DEIM needs of it without a square root of M."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.linalg
import scipy.sparse

from ..._inputs.arrays import finite_array, in_memory
from ..._inputs.entries import describe_nonfinite, raise_bad_entry, working_dtype
from ..._inputs.labels import alignment
from ..._inputs.point_arguments import check_amounts
from ..._inputs.readers import array_like, axes_of, storage_of
from ..._inputs.readers.base import Axis
from ..._inputs.readers.operators import is_operator
from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices, parallel_map, tuning
from ..._runtime.blocks import adjoint, multiply, ranges
from ..._runtime.noise import eps
from ._solver import Solver, definite_solver, raise_indefinite

_LEAST_PANEL = 16  # fields at a time however long they are, as each panel costs two passes
_SYMMETRY_PROBES = 4  # vectors on which an operator must be Hermitian
_PROBES = 64  # for the diagonal of an operator


@dataclass(frozen=True, eq=False)
class Norm:
    """The inner product ``M = unit**2 diag(roots) coupling diag(roots)``."""

    roots: Array | None = None  # at most 1; None if they are all 1
    unit: float = 1.0
    coupling: Any = None  # has a unit diagonal; None for the identity
    solve: Solver | None = None

    def without(self, missing: Indices) -> Self:
        """Cut the missing points loose from the others, and prepare to solve with what is left."""
        A = self.coupling
        if A is None or self.solve is not None:
            return self
        if len(missing):
            is_missing = np.isin(np.arange(A.shape[0]), missing).astype(float)
            A = _scaled(A, 1 - is_missing) + _diagonal_like(A, is_missing)
        return replace(self, coupling=A, solve=definite_solver(A))

    def gram_root(self, plain: ColumnSource, T: Array) -> Array:
        """Return the triangular L for which the rows of ``L^-1 T plain`` are orthonormal.

        T makes them so under M's diagonal, which keeps their own condition out of the Gram matrix.
        """
        T = T.astype(np.result_type(T, np.float64))
        roots = 1 if self.roots is None else self.roots[:, None]
        panels = []
        for part in ranges(
            len(T), max(tuning().mass_panel_entries // plain.shape[1], _LEAST_PANEL)
        ):
            fields = _fields(plain, T[part]) * roots
            fields = fields if self.coupling is None else self.coupling @ fields
            panels.append(T @ plain.times((fields * roots).conj()))
        # T's later rows magnify rounding more, and the lower triangle has each in its own row only.
        G = np.hstack(panels) if panels else np.eye(0)
        lengths = np.sqrt(np.abs(G.diagonal()))
        values, vectors = np.linalg.eigh(G / lengths / lengths[:, None], "L")
        root = vectors * np.sqrt(np.maximum(values, eps(np.float64)))
        return lengths[:, None] * adjoint(np.asarray(np.linalg.qr(adjoint(root), mode="r")))

    def at(self, indices: Indices) -> tuple[Array | None, float]:
        """Return W, or its diagonal, for which |W y| is the least norm of a field with samples y.

        That is ``W^H W = inv(inv(M)[indices, indices])``, without `unit`. Also return the largest
        factor by which M's diagonal overstates the weight of one of these points.
        """
        if self.solve is None or not len(indices):
            return None if self.roots is None else self.roots[indices], 1.0
        K = self._corner(self.solve, indices)
        W = scipy.linalg.solve_triangular(
            np.linalg.cholesky(K), self._roots_at(indices), lower=True
        )
        return W, float(K.diagonal().real.max())

    def _roots_at(self, indices: Indices) -> Array:
        return np.eye(len(indices)) if self.roots is None else np.diag(self.roots[indices])

    def _corner(self, apply: Solver, indices: Indices) -> Array:
        """Return these rows and columns of a linear map."""
        A = self.coupling

        def column(index: int) -> Array:
            return apply((np.arange(A.shape[0]) == index).astype(A.dtype))[indices]

        each: Any = map if is_operator(A) else parallel_map  # a caller's code may not allow threads
        return np.column_stack(list(each(column, indices.tolist())))


def _fields(plain: ColumnSource, left: Array) -> Array:
    """Return ``(left @ plain).T`` in memory, even for a lazy source."""
    return np.concatenate(plain.collect("multiply", lambda _, block: multiply(left, block).T))


def check_weights(weights: Any, n: int, axis: Axis | None, excluded: Indices) -> Norm:
    """Turn a number for each point, or an n x n matrix or operator, into a norm."""
    if weights is None or isinstance(weights, Norm):
        return weights or Norm()
    M = weights if is_operator(weights) else None
    if not hasattr(weights, "shape"):
        weights = array_like.read(weights, "weights")
    shape = tuple(weights.shape)
    # A labelled vector or grid may cover further points.
    if M is None and (np.prod(shape) == n or (axes_of(weights) and shape != (n, n))):
        diagonal = check_amounts("weights", weights, n, axis, excluded).astype(float)
    elif shape != (n, n):
        raise ValueError(
            f"weights has shape {shape}; pass one number for each of the {n} points, or a "
            f"{n} x {n} mass matrix"
        )
    elif M is None:
        M, diagonal = _checked_matrix(weights, axis)
    else:
        diagonal = _probed_diagonal(M)
    is_bad = diagonal <= 0
    if M is None:
        is_bad[excluded] = diagonal[excluded] < 0
    if is_bad.any():
        point = is_bad.argmax()
        if M is not None or diagonal[point] < 0:
            raise_indefinite(f"has {diagonal[point]:g} on its diagonal in row {point}")
        raise np.linalg.LinAlgError(
            f"weights is 0 at point {point}, where a sample would say nothing about the norm; "
            "exclude such points, or give them a positive weight"
        )
    roots = np.sqrt(diagonal)
    unit = float(roots.max(initial=0)) or 1.0
    coupling = None if M is None else _hermitian(_scaled(M, 1 / roots), M.dtype)
    return Norm(None if (roots == unit).all() else roots / unit, unit, coupling)


def _checked_matrix(weights: Any, axis: Axis | None) -> tuple[Any, Array]:
    """Return a finite matrix, or None if it is diagonal, and its diagonal."""
    M = in_memory(weights, "weights", "deim")
    if storage_of(M).is_sparse:
        M = scipy.sparse.csr_array(
            storage_of(M).by_rows(M), dtype=working_dtype(M.dtype, "weights")
        )
        if not (finite := np.isfinite(M.data)).all():
            entries, first = M.tocoo(), finite.argmin()
            position = (entries.row[first], entries.col[first])
            raise_bad_entry("weights", describe_nonfinite(M.data[first]), position)
    else:
        M = finite_array(M, "weights")
    if axes_of(weights):
        by_position = getattr(weights, "iloc", weights)
        rows, columns = (alignment("weights", by_position[key], axis) for key in (np.s_[:, 0], 0))
        M = M if rows is None else M[rows][:, columns]
    diagonal = M.diagonal()
    if (np.abs(diagonal.imag) > eps(M.dtype) ** 0.5 * np.abs(diagonal)).any():
        raise_indefinite("is not Hermitian")
    is_diagonal = (M != 0).sum() == np.count_nonzero(diagonal)
    return None if is_diagonal else M, diagonal.real.astype(float)


def _probed_diagonal(M: Any) -> Array:
    """Estimate an operator's diagonal from random signs. It steers the choice, and no figure."""
    n, rng = M.shape[0], np.random.default_rng(0)
    means, squares = np.zeros(n), np.zeros(n)
    for _ in range(_PROBES):
        signs = rng.choice([-1.0, 1.0], n)
        terms = signs * finite_array(M @ signs, "the product of weights with a vector").real
        means += terms / _PROBES
        squares = np.hypot(squares, terms)
    return np.maximum(means, squares / _PROBES)  # no less than its own standard error


def _diagonal_like(M: Any, entries: Array) -> Any:
    from scipy.sparse.linalg import aslinearoperator

    diagonal = scipy.sparse.diags_array(entries, format="csr")
    return aslinearoperator(diagonal) if is_operator(M) else diagonal


def _scaled(M: Any, factors: Array) -> Any:
    diagonal = _diagonal_like(M, factors)
    return diagonal @ M @ diagonal


def _hermitian(A: Any, dtype: Any) -> Any:
    """Return the Hermitian part of a matrix of unit diagonal, if the rest is only rounding."""
    seen = A
    if is_operator(A):
        probes = np.random.default_rng(0).standard_normal((A.shape[0], _SYMMETRY_PROBES))
        seen = probes.T @ (A @ probes) / A.shape[0] ** 0.5
    if abs(seen - seen.conj().T).max() > eps(working_dtype(dtype, "weights")) ** 0.5:
        raise_indefinite("is not Hermitian")
    return A if is_operator(A) else (A + A.conj().T) / 2
