"""A sparse block from which means have been subtracted, without filling in its zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .types import Array


@dataclass(frozen=True, eq=False)
class Shifted:
    """The block ``sparse - outer(left, right)``.

    Products subtract the second term last, so it must not be much longer than the difference.
    """

    sparse: Any
    left: Array
    right: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.sparse.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.sparse.dtype

    @property
    def T(self) -> "Shifted":
        return Shifted(self.sparse.T, self.right, self.left)

    def astype(self, dtype: Any) -> "Shifted":
        return Shifted(self.sparse.astype(dtype), self.left.astype(dtype), self.right.astype(dtype))

    def toarray(self, order: str = "C") -> Array:
        array = self.sparse.toarray(order=order)
        if array.flags.c_contiguous:
            array -= np.outer(self.left, self.right)
        else:
            array -= np.outer(self.right, self.left).T
        return array

    def __getitem__(self, key: tuple[Any, Any]) -> "Shifted":
        return Shifted(self.sparse[key], self.left[key[0]], self.right[key[1]])

    def __mul__(self, factor: Any) -> "Shifted":
        # Scaling the vector that is all ones could overflow its square.
        if (self.left == 1).all():
            return Shifted(self.sparse * factor, self.left, self.right * factor)
        return Shifted(self.sparse * factor, self.left * factor, self.right)

    def __matmul__(self, other: Array) -> Array:
        return self.sparse @ other - np.multiply.outer(self.left, self.right @ other)


def stored_part(block: Any) -> Any:
    """Return a block without its shift, if it has one."""
    return block.sparse if isinstance(block, Shifted) else block
