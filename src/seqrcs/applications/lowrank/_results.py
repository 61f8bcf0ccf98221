"""What `lowrank` and `cur` return."""

import inspect
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import scipy.linalg

from ..._inputs.arrays import dense, is_lazy
from ..._inputs.axes import Kept, kept, restored
from ..._inputs.labels import Choice
from ..._inputs.operands import Operator
from ..._inputs.readers import NDARRAY, array_like, held_values, pandas, storage_of
from ..._inputs.readers.sparse import is_converting
from ..._runtime import Array, Indices, abbreviate, require_memory
from ..._runtime.blocks import adjoint, multiply
from ...core._internal import Certificate, householder_qr


class Factored(Operator):
    """A matrix held as the product of a tall and a wide factor."""

    __array_ufunc__ = None  # makes `ndarray @ self` call __rmatmul__

    def __getitem__(self, key: Any) -> NoReturn:
        raise TypeError(
            f"{type(self).__name__} cannot be unpacked or indexed; read its factors by name, or "
            "call to_scipy() for (idx, proj), to_svd() for (U, s, Vh) or toarray() for the entries"
        )

    def __matmul__(self, other: Any) -> Any:
        left, right = self._factors()
        return left @ (right @ self._operand(other, axis=1))

    def __rmatmul__(self, other: Any) -> Any:
        left, right = self._factors()
        return (self._operand(other, axis=0) @ left) @ right

    def _operand(self, other: Any, axis: int) -> Any:
        """Check what multiplies the rows (0) or the columns (1), and put it in their order."""
        if isinstance(other, Factored):
            raise TypeError("cannot multiply two low-rank results; call toarray() on one of them")
        side, name = 0 if axis else -1, "operand"
        other = self._aligned(name, other, axis, side)
        if not (type(other) is np.ndarray or pandas.knows(other)):  # a frame's labels pass on
            other = held_values(other, name)
            is_foreign = hasattr(other, "__array__") and storage_of(other) is NDARRAY
            if is_foreign or not hasattr(other, "shape"):
                other = array_like.read(other, name)
        if len(other.shape) not in (1, 2) or other.shape[side] != self.shape[axis]:
            raise ValueError(
                f"cannot multiply a {self.shape[0]} x {self.shape[1]} matrix with an operand of "
                f"shape {other.shape} on its {'right' if axis else 'left'}"
            )
        return other

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Form the approximation. ``frame @ self`` needs this: pandas never tries `__rmatmul__`."""
        caller = getattr(inspect.currentframe(), "f_back", None)
        if is_converting(caller):
            # ``sparse @ self`` tries `__rmatmul__`, which forms no product, only if it gets this.
            return np.fromiter([self], object).reshape(())
        if copy is False:
            raise ValueError("the approximation is held as factors, so forming it is a copy")
        product = np.asarray(self.toarray(), dtype)
        if (left := pandas.multiplying(caller)) is None:
            return product
        # pandas multiplies by position, so the rows take the order of the operand's labels.
        order = self._aligned("operand", pandas.numbered(left), 0)
        return product[np.argsort(order.to_numpy())] if len(order) == len(product) else product

    def toarray(self) -> Any:
        """Form the approximation: an ndarray, or a lazy Dask array for Dask input."""
        left, right = map(dense, self._factors())
        if not (is_lazy(left) or is_lazy(right)):
            require_memory("the product", self.shape, left.dtype, "multiply by it with @ instead")
        return left @ right

    def to_svd(self) -> tuple[Any, Array, Any]:
        """Return the approximation's thin SVD ``(U, s, Vh)``; a Dask factor stays lazy."""
        left, right = map(dense, self._factors())
        if is_lazy(left):
            V, s, Uh = _svd_of_product(right.T, left.T)
            return Uh.T, s, V.T
        return _svd_of_product(left, right)


@dataclass(frozen=True, eq=False)
class InterpolativeDecomposition(Factored):
    """``A ~ A[:, indices] @ coefficients``, or by rows ``A ~ coefficients @ A[indices]``.

    It multiplies with ``@`` on either side, without forming the product.

    Attributes
    ----------
    indices : (k,) ndarray of int
    coefficients : ndarray, or a lazy Dask array for Dask input
        The least-squares coefficients on A itself.
    skeleton : ndarray, or a sparse array for sparse input
        The chosen columns or rows.
    by : {"columns", "rows"}
    rank : int
        How many of the indices are numerically independent.
    error : float
        The relative Frobenius error on A. For a `LinearOperator` it is estimated from 64 probes.
    certified_on : {"A", "sketch", None}
        The matrix on which no swap gains more than the requested f: A where that was measured to
        hold, else the range sketch. None if it holds on neither, and for the "error" objective.
    certificate : Certificate or None
        Measured on A itself, wherever the columns were chosen. None for a `LinearOperator` that
        was only probed.
    sketch_certificate : Certificate or None
        Measured on the range sketch, if the columns were chosen on one.
    labels, passes
        As in `Selection`. A `LinearOperator` counts a pass for each block that it is applied to.
    """

    indices: Indices
    coefficients: Any
    skeleton: Any
    by: str
    rank: int
    error: float
    certified_on: str | None
    certificate: Certificate | None
    sketch_certificate: Certificate | None
    labels: Any
    passes: int
    _axes: tuple[Kept, Kept] = (None, None)

    def __repr__(self) -> str:
        return (
            f"InterpolativeDecomposition({self.by}={abbreviate(self.indices)}, rank={self.rank}, "
            f"error={self.error:.4g}, certified_on={self.certified_on!r})"
        )

    def _choice(self) -> Choice:
        side = int(self.by == "columns")
        axis = kept(restored(self._axes[side]), self.indices)
        return Choice.of(self.indices, self.shape[side], axis, self.labels)

    def _factors(self) -> tuple[Any, Any]:
        pair = (self.skeleton, self.coefficients)
        return pair if self.by == "columns" else pair[::-1]

    def to_scipy(self) -> tuple[Indices, Any]:
        """Return ``(idx, proj)`` as `scipy.linalg.interpolative` has it; by rows, that of A.T."""
        coefficients = self.coefficients if self.by == "columns" else self.coefficients.T
        if is_lazy(coefficients):
            raise TypeError("to_scipy would load the lazy coefficients; compute them yourself")
        others = np.delete(np.arange(coefficients.shape[1]), self.indices)
        return np.concatenate([self.indices, others]), coefficients[:, others]


@dataclass(frozen=True, eq=False)
class CUR(Factored):
    """``A ~ C @ U @ R``, with ``C = A[:, columns]``, ``R = A[rows]`` and ``U = C^+ A R^+``.

    Multiplying C, U and R out loses as many digits as C and R are ill-conditioned. ``@``,
    `toarray` and `to_svd` use orthonormal bases of C and R and lose none.

    Attributes
    ----------
    rows, columns : (k,) ndarray of int
    C, R : ndarray, or sparse arrays for sparse input
    U : (k, k) ndarray
    rank : int
        How many of the columns are numerically independent.
    error : float
        The relative Frobenius error.
    certificate : Certificate
        Of the columns, measured on A.
    row_labels, column_labels, passes
        As in `Selection`.
    """

    rows: Indices
    columns: Indices
    C: Any
    U: Array
    R: Any
    rank: int
    error: float
    certificate: Certificate
    row_labels: Any
    column_labels: Any
    passes: int
    _left: Array
    _right: Array
    _axes: tuple[Kept, Kept] = (None, None)

    def __repr__(self) -> str:
        return (
            f"CUR(rows={abbreviate(self.rows)}, columns={abbreviate(self.columns)}, "
            f"rank={self.rank}, error={self.error:.4g})"
        )

    def _factors(self) -> tuple[Array, Array]:
        return self._left, self._right

    def to_scipy(self) -> tuple[Indices, Array]:
        """Return SciPy's ``(idx, proj)`` pair, which keeps C and approximates the rest as here."""
        others = np.delete(np.arange(self.shape[1]), self.columns)
        C = dense(self.C)
        proj = np.zeros((len(self.columns), len(others)), C.dtype)
        if self.rank:
            Q, R = householder_qr(C[:, : self.rank])
            target = multiply(adjoint(Q), self._left) @ self._right[:, others]
            proj[: self.rank] = scipy.linalg.solve_triangular(R, target)
        return np.concatenate([self.columns, others]), proj


def _svd_of_product(left: Array, right: Any) -> tuple[Array, Array, Any]:
    Q, R = np.linalg.qr(left)
    if not len(R):
        return Q, np.zeros(0, np.finfo(Q.dtype).dtype), right
    P, T = np.linalg.qr(right.T)  # NumPy hands a Dask array to Dask's TSQR
    U, s, Vh = np.linalg.svd(R @ np.asarray(T).T)
    return Q @ U, s, Vh @ P.T
