"""Reduce a tall A to an n x n factor F with ``F^H F = A^H A``, a block of rows at a time.

F has A's volumes and residuals. It comes from the Gram matrix of W = A T^-1, whose rounding errors
are relative to W's column norms. At first T = I, which loses what lies below the square root of
eps. Where a selection needs more, T becomes its triangular factor, so that W holds the chosen
columns orthonormalised and the others' residuals (compare Melnichenko et al.'s CQRRPT).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..._inputs.sources import AffineSource, ColumnSource, DenseSource
from ..._runtime import Array, Block, Indices, parallel_map, require_memory
from ..._runtime.blas import lapack, solve_triangular_in_place, subtract_product
from ..._runtime.blocks import (
    adjoint,
    count_leading,
    gather,
    is_dense,
    multiply,
    ranges,
    real_dtype,
    squared_norms,
)
from ..._runtime.narrow import product_and_norms
from ..._runtime.noise import eps
from ..._runtime.powers import is_safe_scale, rescale, unit_exponent
from .._certify.basis import Basis
from .gram import gram, sum_over_chunks
from .row_space import triangular_factor
from .scaling import normalised

_HARMLESS = 8  # cancellation by this factor in a sum of squares


@dataclass(frozen=True, eq=False)
class Reduction:
    """The factor of `source`, which is ``2**exponent`` times the input."""

    source: ColumnSource
    exponent: int
    factor: Array  # in double precision
    # M = diag(W's norms) T, or its diagonal at first. |F v|^2 errs by about eps |M v|^2.
    doubt: Array | None

    def magnified(self, indices: Indices, weights: Array, others: Indices | None = None) -> Array:
        """Return |M v|^2 for combinations of some columns, each taken from one of `others`."""
        M, squares = self.doubt, np.zeros(weights.shape[1])
        assert M is not None
        if M.ndim == 1:
            squares += _weighted_squares(M[indices] ** 2, weights)
            return squares if others is None else squares + M[others] ** 2

        def of_rows(rows: slice) -> Array:
            combined = M[rows][:, indices] @ weights
            return squared_norms(combined if others is None else M[rows][:, others] - combined)

        return sum(parallel_map(of_rows, list(ranges(len(M), 256))), squares)

    def lengths_of(self, V: Array) -> Array:
        """Return the squared column norms of ``A @ V``, from a pass over A."""
        left = V.T.astype(self.source.dtype)

        def squares(chunk: Block) -> Array:
            return squared_norms(product_and_norms(left, chunk, False)[0].T)[None]

        return sum_over_chunks(self.source.transposed(), "certify", squares, (1, len(left)))[0].real

    def stand_in(self) -> DenseSource:
        """Return the factor in the source's own precision."""
        return DenseSource(self.factor.astype(self.source.dtype, copy=False))

    def refined(self, T: "Preconditioner") -> "Reduction":
        """Read A again, to measure what the preconditioner's columns leave of it."""
        (n, changed), kept = T.columns.shape, T.n_kept
        products = sum_over_chunks(self.source.transposed(), "refine", T.products, (n, changed))
        G = np.empty((n, n), products.dtype, order="F")
        G[:, kept:], G[kept:, :kept] = products, adjoint(products[:kept])
        leading = gather(self.factor, T.order[:kept])
        np.matmul(adjoint(leading), leading, out=G[:kept, :kept])
        del leading, products
        root, norms = _square_root(G)
        del G
        return replace(self, factor=T.times(root), doubt=T.times(np.diag(norms).astype(root.dtype)))

    def reflected(self) -> "Reduction":
        """Read A again with Householder's method, which is slow but has no limits."""
        return replace(self, factor=triangular_factor(self.source.transposed()), doubt=None)


def reduce_rows(source: ColumnSource) -> Reduction:
    """Factor the Gram matrix of a source that `has_rows`. Raise at NaN or infinity."""
    n, exponent = source.shape[1], 0
    require_memory("the Gram matrix", (4 * n, n), source.dtype, "pass fewer columns")
    G = gram(source.transposed())
    if not _is_safe(G, np.float64):
        exponent = normalised(source.transposed())[1]
        if exponent:
            G = gram(AffineSource(source, exponent=exponent).transposed())
    if not _is_safe(G, source.dtype):  # single precision, whose squares were taken in double
        shift = unit_exponent(math.sqrt(G.diagonal().real.max()))
        G, exponent = rescale(G, 2 * shift), exponent + shift
    scaled = AffineSource(source, exponent=exponent) if exponent else source
    return Reduction(scaled, exponent, *_square_root(G.T))


def _weighted_squares(weights: Array, matrix: Array) -> Array:
    """Return ``weights @ |matrix|**2``, with no temporary of a real matrix's size."""
    return np.einsum("i,ij,ij->j", weights, matrix.conj(), matrix).real


def _is_safe(G: Array, dtype: Any) -> bool:
    """Leave a margin, so that the factor's own survey agrees."""
    energy = sum(G.diagonal().real.tolist())
    return is_safe_scale(energy / 4, dtype) and is_safe_scale(4 * energy, dtype)


def _square_root(G: Array) -> tuple[Array, Array]:
    """Return F with ``F^H F = G`` to rounding in each entry, and its norms. G is overwritten."""
    squares = G.diagonal().real.copy()
    squares[squares < np.finfo(real_dtype(G.dtype)).tiny / eps(G.dtype)] = 0
    norms = np.sqrt(squares)
    scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    G *= scales
    G *= scales[:, None]
    np.fill_diagonal(G, norms > 0)  # exactly 1, or rounding would pick the first pivot
    R, order, rank, _ = lapack("pstrf", G.dtype)(G, 16 * eps(G.dtype), overwrite_a=True)
    F = np.zeros(G.shape, G.dtype, order="F")
    for place, column in enumerate((order - 1).tolist()):
        stop = min(place + 1, rank)
        F[:stop, column] = R[:stop, place] * norms[column]
    return F, norms


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """An upper triangular T, for A's columns in the given order.

    Its leading columns are those of the identity, and are not stored. After them come `n_chosen`
    columns of the selection. It holds no source, so workers can have it.
    """

    order: Indices
    columns: Array
    n_chosen: int

    @classmethod
    def of(cls, basis: Basis, others: Indices, coordinates: Array, gamma2: Array) -> Self:
        """Return the T of a selection, given the other columns' coordinates and residuals.

        Columns that would lose little to cancellation stay as they are. That saves most of the
        work, and keeps sparse rows sparse, where only a few columns depend on the rest.
        """
        k, magnified = basis.rank, _weighted_squares(squared_norms(basis.R), basis.inverse)
        first = count_leading(magnified <= _HARMLESS)
        stays = squared_norms(coordinates) <= _HARMLESS * gamma2
        order = [basis.indices[:first], others[stays], basis.indices[first:], others[~stays]]
        n, n_kept = k + len(others), first + int(stays.sum())
        R = np.hstack([basis.R[:, first:], coordinates[:, ~stays]])
        T = np.eye(n, n - n_kept, -n_kept, np.result_type(R, np.float64))
        T[:first], T[n_kept : n_kept + k - first] = R[:first], R[first:]
        solve_triangular_in_place(basis.R[:first, :first].astype(T.dtype), T[:first], lower=False)
        return cls(np.concatenate(order), T, k - first)

    @property
    def n_kept(self) -> int:
        """How many columns it leaves as they are."""
        return len(self.columns) - self.columns.shape[1]

    def times(self, left: Array) -> Array:
        """Return ``left @ T`` with the columns in A's order."""
        product = np.empty(left.shape, left.dtype, order="F")
        product[:, self.order[: self.n_kept]] = left[:, : self.n_kept]
        product[:, self.order[self.n_kept :]] = left @ self.columns
        return product

    def products(self, chunk: Block) -> Array:
        """Return what some rows of A, transposed, add to ``W^H W``, less its leading columns."""
        T, first = self.columns, self.n_kept
        if is_dense(chunk):
            W = np.empty(chunk.shape, T.dtype).T
            W.T[np.argsort(self.order)] = chunk
            kept, changed = W[:, :first], W[:, first:]
            subtract_product(changed, kept, T[:first])
        else:
            W = chunk.T.astype(T.dtype)
            kept, changed = W[:, self.order[:first]], W[:, self.order[first:]].toarray()
            changed -= kept @ T[:first]
        count = self.n_chosen
        chosen, triangle = changed[:, :count], T[first : first + count, :count]
        solve_triangular_in_place(triangle.T, chosen.T, lower=True)
        subtract_product(changed[:, count:], chosen, T[first : first + count, count:])
        across = adjoint(multiply(adjoint(changed), kept))
        return np.vstack([across, multiply(adjoint(changed), changed)])
