"""What the readers share: the axes of labelled objects, and the ways to store an array."""

import math
import sys
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from ..sources import ColumnSource, DenseSource, Ledger
from ..sources.unfolding import UnfoldingSource


@dataclass(frozen=True, eq=False)
class Axis:
    """One axis of a labelled object. The axis of a stacked grid has a MultiIndex."""

    name: Hashable
    size: int
    labels: Any = None  # a pandas Index, or an array of names where pandas is not installed
    is_numbered: bool = False  # the labels are only the default ones, 0, 1, 2, ...
    is_anonymous: bool = False  # the name is only the default one
    coordinates: Mapping[Hashable, Any] = field(default_factory=dict)  # further labels, by name
    across: tuple[Hashable, ...] = ()  # the names of the object's other axes
    counted: Mapping[Hashable, int] = field(default_factory=dict)  # a grid's unlabelled sides
    label_name: str = "a label"  # what a message calls one

    @property
    def has_own_labels(self) -> bool:
        """Whether someone gave the axis its labels."""
        return self.labels is not None and not self.is_numbered


@dataclass(frozen=True, eq=False)
class Coordinate:
    """Values along some axes of a grid. As an array it has one for every cell, in C order."""

    name: Hashable
    values: Any  # read only when they are needed
    along: tuple[int, ...]
    grid: tuple[int, ...]
    attrs: Mapping[Hashable, Any] = field(default_factory=dict)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        others = [axis for axis in range(len(self.grid)) if axis not in self.along]
        values = np.asarray(self.values, dtype).transpose(np.argsort(self.along))
        return np.broadcast_to(np.expand_dims(values, others), self.grid).ravel()


class Storage:
    """How an ndarray is read. The readers of other arrays override what differs for them."""

    is_sparse = False
    is_lazy = False  # operations return unevaluated arrays
    elsewhere = ""  # what to call an array that is not in memory

    def check(self, array: Any, name: str) -> None:
        """Raise if the array cannot be read."""

    def matrix(self, array: Any, transposed: bool, dtype: np.dtype[Any]) -> ColumnSource:
        """Wrap a matrix or its transpose."""
        return DenseSource(array.T if transposed else array, dtype)

    def unfolding(self, tensor: Any, mode: int, dtype: np.dtype[Any]) -> ColumnSource:
        """Wrap the fibres of one mode, in C order over the others."""
        if tensor.flags.c_contiguous and mode in (0, tensor.ndim - 1):  # this makes a view
            return DenseSource(as_matrix(np.moveaxis(tensor, mode, 0)), dtype)
        return UnfoldingSource(tensor, mode, dtype)

    def dense(self, array: Any) -> Any:
        """Return the array with its zeros written out."""
        return array

    def by_rows(self, array: Any) -> Any:
        """Return the array in a form that is quick to slice by rows."""
        return array

    def load(self, array: Any, ledger: Ledger, label: str) -> Array:
        """Bring a small array into memory, and count that as a pass if it is one."""
        return np.asarray(array)

    def slices(self, tensor: Any, mode: int, rising: Indices, ledger: Ledger) -> Any:
        """Keep some slices of one mode."""
        return tensor[(slice(None),) * mode + (rising,)]

    def map_blocks(self, matrix: Any, function: Callable[[Array, int], Array], rows: int) -> Any:
        """Apply `function`, which may overwrite it, to each block of columns and its start."""
        return function(matrix, 0)


def as_matrix(tensor: Any) -> Any:
    """Merge all axes but the first."""
    return tensor.reshape(tensor.shape[0], math.prod(tensor.shape[1:]))


def type_name(value: Any) -> str:
    """Name a value's type, with its package."""
    kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
    return kind.removeprefix("builtins.")


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for an optional package's class without importing the package."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
