"""What the low-rank results have in common."""

import inspect
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse

from ..._inputs.arrays import is_dask
from ..._runtime.memory import require_memory
from ..._runtime.types import Array


def dense(matrix: Any) -> Any:
    """Return a sparse factor as an ndarray, and any other as it is."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


class Factored(ABC):
    """A matrix held as the product of a tall and a wide factor."""

    __array_ufunc__ = None  # makes `ndarray @ self` call __rmatmul__

    @abstractmethod
    def _factors(self) -> tuple[Any, Any]:
        """Return the two factors, in a form whose product loses no accuracy."""

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that is approximated."""
        left, right = self._factors()
        return left.shape[0], right.shape[1]

    def __matmul__(self, other: Any) -> Any:
        left, right = self._factors()
        return left @ (right @ _operand(other, self.shape, side=1))

    def __rmatmul__(self, other: Any) -> Any:
        left, right = self._factors()
        return (_operand(other, self.shape, side=0) @ left) @ right

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        """Form the approximation. ``frame @ self`` needs this: pandas never tries `__rmatmul__`."""
        caller = getattr(inspect.currentframe(), "f_back", None)
        if caller and caller.f_globals.get("__name__", "").startswith("scipy.sparse._"):
            # ``sparse @ self`` tries `__rmatmul__`, which forms no product, only if it gets this.
            return np.fromiter([self], object).reshape(())
        if copy is False:
            raise ValueError("the approximation is held as factors, so forming it is a copy")
        return np.asarray(self.toarray(), dtype)

    def toarray(self) -> Any:
        """Form the approximation: an ndarray, or a lazy Dask array for Dask input."""
        left, right = map(dense, self._factors())
        if not (is_dask(left) or is_dask(right)):
            require_memory("the product", self.shape, left.dtype, "multiply by it with @ instead")
        return left @ right

    def to_svd(self) -> tuple[Any, Array, Any]:
        """Return the approximation's thin SVD ``(U, s, Vh)``; a Dask factor stays lazy."""
        left, right = map(dense, self._factors())
        if is_dask(left):
            V, s, Uh = _svd_of_product(right.T, left.T)
            return Uh.T, s, V.T
        return _svd_of_product(left, right)


def _svd_of_product(left: Array, right: Any) -> tuple[Array, Array, Any]:
    Q, R = np.linalg.qr(left)
    if not len(R):
        return Q, np.zeros(0, np.finfo(Q.dtype).dtype), right
    P, T = np.linalg.qr(right.T)  # NumPy hands a Dask array to Dask's TSQR
    U, s, Vh = np.linalg.svd(R @ np.asarray(T).T)
    return Q @ U, s, Vh @ P.T


def _operand(other: Any, shape: tuple[int, int], side: int) -> Any:
    if isinstance(other, Factored):
        raise TypeError("cannot multiply two low-rank results; call toarray() on one of them")
    other = other if hasattr(other, "shape") else np.asarray(other)
    if len(other.shape) not in (1, 2) or other.shape[0 if side else -1] != shape[side]:
        raise ValueError(
            f"cannot multiply a {shape[0]} x {shape[1]} matrix with an operand of shape "
            f"{other.shape} on its {'right' if side else 'left'}"
        )
    return other
