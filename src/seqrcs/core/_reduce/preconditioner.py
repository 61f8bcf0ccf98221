"""The T for which the Gram matrix of W = A T^-1 resolves what that of A does not.

W holds some columns orthonormalised, and the residuals of others (compare Melnichenko et al.'s
CQRRPT). Columns that would lose little to cancellation stay as they are. That saves most of the
work, and keeps sparse rows sparse, where only a few columns depend on the rest.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._runtime import Array, Block, Indices
from ..._runtime.blas import solve_triangular_in_place, subtract_product
from ..._runtime.blocks import adjoint, count_leading, is_dense, multiply, squared_norms
from ..._runtime.lazy import lazy
from .._certify.basis import Basis
from .._certify.qr import triangular_inverse

_HARMLESS = 8  # cancellation by this factor in a sum of squares


@dataclass(frozen=True, eq=False)
class Preconditioner:
    """The columns in which T differs from the identity. Workers can have it.

    ``columns[changed]`` is upper triangular, and the identity after its first `n_solved` rows.
    """

    changed: Indices
    columns: Array
    n_solved: int

    @classmethod
    def of_basis(cls, basis: Basis, others: Indices, coordinates: Array, gamma2: Array) -> Self:
        """Return the T of a selection, given the other columns' coordinates and residuals."""
        magnified = weighted_squares(squared_norms(basis.R), basis.inverse)
        first = count_leading(magnified <= _HARMLESS)
        cancels = squared_norms(coordinates) > _HARMLESS * gamma2
        changed = np.concatenate([basis.indices[first:], others[cancels]])
        R = np.hstack([basis.R[:, first:], coordinates[:, cancels]])
        R = R.astype(np.result_type(R, np.float64), copy=False)
        solve_triangular_in_place(basis.R[:first, :first].astype(R.dtype), R[:first], lower=False)
        T = np.zeros((basis.rank + len(others), len(changed)), R.dtype)
        T[changed, np.arange(len(changed))], T[basis.indices] = 1, R
        return cls(changed, T, basis.rank - first)

    @classmethod
    def of_combinations(cls, changed: Indices, V: Array) -> Self:
        """Return the T for which ``W[:, changed] = A @ V``, where ``V[changed]`` is triangular."""
        inverse = triangular_inverse(V[changed])
        T = -V @ inverse
        T[changed] = inverse
        return cls(changed, T, len(changed))

    @lazy
    def _blocks(self) -> tuple[Indices | slice, Array, Array]:
        """The columns of A that are subtracted, their weights, and the rows of T to solve with."""
        T, triangle = self.columns, self.columns[self.changed[: self.n_solved]]
        if 4 * len(self.changed) > len(T):
            same = np.delete(np.arange(len(T)), self.changed)
            return same, T[same], triangle
        weights = T.copy()  # a few weights of zero cost less than a copy of the other columns
        weights[self.changed] = 0
        return slice(None), weights, triangle

    def products(self, chunk: Block) -> Array:
        """Return what some rows of A, transposed, add to the changed columns of ``W^H W``."""
        (same, weights, triangle), count = self._blocks, self.n_solved
        if is_dense(chunk):
            kept = chunk[same].astype(weights.dtype, copy=False).T
            changed = np.asarray(chunk[self.changed].T, weights.dtype, order="F")
        else:
            A = chunk.T.astype(weights.dtype)
            kept, changed = A[:, same], A[:, self.changed].toarray()
        if is_dense(chunk) and len(self.changed) > 1:
            subtract_product(changed, kept, weights)
        else:
            changed -= kept @ weights
        solved = changed[:, :count]
        solve_triangular_in_place(triangle[:, :count].T, solved.T, lower=True)
        subtract_product(changed[:, count:], solved, triangle[:, count:])
        products = np.empty(self.columns.shape, weights.dtype)
        products[same] = adjoint(multiply(adjoint(changed), kept))
        products[self.changed] = multiply(adjoint(changed), changed)
        return products


def weighted_squares(weights: Array, matrix: Array) -> Array:
    """Return ``weights @ |matrix|**2``, with no temporary of a real matrix's size."""
    return np.einsum("i,ij,ij->j", weights, matrix.conj(), matrix).real
