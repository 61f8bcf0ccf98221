"""A LinearOperator, behind the products that a decomposition needs."""

from typing import Any

import numpy as np

from ..._runtime import Array, Indices, require_memory
from ..._runtime.blocks import adjoint, ranges
from ..entries import working_dtype
from .base import is_instance


def is_operator(value: Any) -> bool:
    """Tell whether `value` is a LinearOperator."""
    return is_instance(value, "scipy.sparse.linalg", "LinearOperator")


class MatrixFree:
    """A LinearOperator or its transpose, with its products counted and checked."""

    def __init__(self, operator: Any, transposed: bool) -> None:
        self._operator = operator.T if transposed else operator
        self.shape = (int(self._operator.shape[0]), int(self._operator.shape[1]))
        self.dtype = working_dtype(operator.dtype or np.float64, "A")
        self.passes = self.vectors = 0

    def times(self, right: Array) -> Array:
        """Return ``A @ right``."""
        return self._apply(self._operator.matmat, right, self.shape[0])

    def project(self, left: Array) -> Array:
        """Return ``left @ A``."""
        return adjoint(self._apply(self._operator.rmatmat, adjoint(left), self.shape[1]))

    def take(self, indices: Indices) -> Array:
        """Return some columns."""
        d, n = self.shape
        require_memory("the operator's columns", (d, len(indices)), self.dtype, "raise rtol")
        out = np.empty((d, len(indices)), self.dtype, order="F")
        for part in ranges(len(indices), max(2**24 // max(n, 1), 1)):
            out[:, part] = self.times((np.arange(n)[:, None] == indices[part]).astype(self.dtype))
        return out

    def toarray(self) -> Array:
        """Form the matrix from min(d, n) products."""
        d, n = self.shape
        require_memory("the operator as an array", (d, n), self.dtype, "lower k or raise rtol")
        return self.project(np.eye(d, dtype=self.dtype)) if d < n else self.take(np.arange(n))

    def _apply(self, product: Any, operand: Array, rows: int) -> Array:
        if not operand.size:
            return np.zeros((rows, operand.shape[1]), self.dtype)
        self.passes += 1
        self.vectors += operand.shape[1]
        try:
            result = np.asarray(product(operand.astype(self.dtype)), dtype=self.dtype)
        except (NotImplementedError, TypeError) as error:
            raise TypeError(
                f"applying the LinearOperator A failed ({error!r}); it needs matvec and rmatvec"
            ) from error
        if not np.isfinite(result).all():
            raise ValueError("the LinearOperator A returned NaN or infinity for a finite input")
        return result
