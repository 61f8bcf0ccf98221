"""Vectors that a factorisation is applied to, and the face that it shows SciPy's solvers."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Array
from .arrays import dense, finite_array, read_unmasked
from .axes import Kept, restored
from .labels import in_order


def _with_rows(array: Array, name: str, rows: int) -> Array:
    if array.ndim not in (1, 2) or len(array) != rows:
        raise ValueError(f"{name} has shape {array.shape}; pass shape ({rows},) or ({rows}, r)")
    return array


def right_hand_side(B: ArrayLike, rows: int, axis: Kept, name: str = "B") -> Array:
    """Return B as a finite vector or matrix whose rows lie along an axis of that length."""
    return _with_rows(finite_array(in_order(name, B, 0, restored(axis)), name), name, rows)


class Operator(ABC):
    """A product of two factors, which `scipy.sparse.linalg.aslinearoperator` accepts."""

    _axes: tuple[Kept, Kept] = (None, None)  # of the matrix; absent from the first two formats

    @abstractmethod
    def _factors(self) -> tuple[Any, Any]:
        """Return the two factors, in a form whose product loses no accuracy."""

    def _orders(self) -> tuple[Any, Any]:
        """Return the order in which that product has the matrix's rows, and its columns."""
        return slice(None), slice(None)

    def _aligned(self, name: str, operand: Any, axis: int, side: int = 0) -> Any:
        """Put a side of a labelled operand in the order of the matrix's rows (0) or columns (1)."""
        return in_order(name, operand, side, restored(self._axes[axis]))

    def _right_hand_side(self, B: ArrayLike, axis: int = 0) -> Array:
        """Return B as a finite vector or matrix whose rows lie along an axis of the matrix."""
        return right_hand_side(B, self.shape[axis], self._axes[axis])

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that was factored."""
        left, right = self._factors()
        return left.shape[0], right.shape[1]

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the factors."""
        return np.result_type(*(factor.dtype for factor in self._factors()))

    def matvec(self, x: ArrayLike) -> Array:
        """Multiply a vector or a matrix by the matrix that the factors stand for."""
        (left, right), (rows, columns) = self._factors(), self._orders()
        return _product(left, right, self._aligned("x", x, 1), rows, columns)

    def rmatvec(self, x: ArrayLike) -> Array:
        """Multiply a vector or a matrix by that matrix's adjoint."""
        (left, right), (rows, columns) = self._factors(), self._orders()
        conjugate = read_unmasked(dense(self._aligned("x", x, 0)), "x").conj()
        return _product(right.T, left.T, conjugate, columns, rows).conj()


def _product(left: Any, right: Any, x: ArrayLike, rows: Any, columns: Any) -> Array:
    operand = _with_rows(read_unmasked(dense(x), "x"), "x", right.shape[1])
    ordered = np.asarray(left @ np.asarray(right @ operand[columns]))
    product = np.empty_like(ordered)
    product[rows] = ordered
    return product
