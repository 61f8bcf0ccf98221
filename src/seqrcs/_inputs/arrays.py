"""Turn what callers pass into arrays and column sources, without copying or loading them."""

from typing import Any

import numpy as np

from .._runtime import Array, Matrix
from .entries import describe_nonfinite, objects_as_numbers, raise_bad_entry, working_dtype
from .readers import (
    NDARRAY,
    array_like,
    fill_values,
    held_values,
    name_of_gap,
    storage_of,
    stores,
    xarray,
)
from .readers.base import as_matrix
from .readers.operators import is_operator
from .sources import ColumnSource, Ledger


def unwrap(value: Any, name: str) -> Any:
    """Return an ndarray, or the sparse, stored or Dask array that `value` is or holds."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    array = held_values(value, name)
    if (storage := storage_of(array)) is not NDARRAY:
        storage.check(array, name)
        return array
    if is_operator(array):
        raise TypeError(f"{name} is a LinearOperator, which only lowrank takes; pass an array")
    return objects_as_numbers(_without_gaps(array, name, name_of_gap(value)), name)


def in_memory(value: Any, name: str, function: str) -> Any:
    """Like `unwrap`, for a function that cannot work on disk or in Dask."""
    array = unwrap(value, name)
    if kind := storage_of(array).elsewhere:
        loaded = f"{name}.to_memory()" if hasattr(value, "to_memory") else f"numpy.asarray({name})"
        raise TypeError(
            f"{name} is {kind}, which {function} cannot stream; load it with {loaded} if it fits "
            "in memory"
        )
    return array


def read_unmasked(value: Any, name: str) -> Array:
    """Read any array-like whole, and raise if an entry turns out to be missing."""
    if type(value) is np.ndarray:
        return value
    if stores.knows(value):
        entries = fill_values.masked(np.asarray(value), stores.fills_of(value))
        return _without_gaps(entries, name, "its fill value")
    return _without_gaps(held_values(value, name), name, name_of_gap(value))


def _without_gaps(value: Any, name: str, gap: str) -> Array:
    array = array_like.read(value, name)
    if np.ma.is_masked(array):
        position = np.unravel_index(np.argmax(np.ma.getmask(array)), array.shape)
        raise_bad_entry(name, gap, position)
    return np.asarray(array)


def read_with_mask(value: Any, name: str) -> Any:
    """Read a small argument whole, as numbers, and keep its mask if it has one."""
    return objects_as_numbers(array_like.read(dense(held_values(value, name)), name), name)


def dense(array: Any) -> Any:
    """Return a sparse array as an ndarray, and any other as it is."""
    return storage_of(array).dense(array)


def is_lazy(array: Any) -> bool:
    """Tell whether operations on `array` stay unevaluated."""
    return storage_of(array).is_lazy


def finite_array(value: Any, name: str) -> Array:
    """Return a small argument, such as a right-hand side, as a finite floating-point ndarray."""
    array = dense(in_memory(value, name, "this method"))
    array = array.astype(working_dtype(array.dtype, name), copy=False)
    finite = np.isfinite(array)
    if not finite.all():
        position = np.unravel_index(np.argmin(finite), array.shape)
        raise_bad_entry(name, describe_nonfinite(array[position]), position)
    return array


def as_source(
    A: Matrix, name: str = "A", *, transposed: bool = False, progress: bool = False
) -> ColumnSource:
    """Wrap a matrix, or its transpose, without reading it."""
    array = unwrap(A, name)
    dtype = working_dtype(array.dtype, name)
    if array.ndim != 2:
        raise ValueError(
            f"{name} has shape {array.shape} (ndim={array.ndim}); reshape it to a 2-D matrix"
        )
    source = storage_of(array).matrix(array, transposed, dtype)
    source.name, source.ledger.progress = _described(A, array, name), progress
    if transposed:
        source.locate = lambda row, column: (column, row)
    return source


def unfolding(tensor: Any, mode: int, ledger: Ledger, name: str = "X") -> ColumnSource:
    """Wrap the mode unfolding of an unwrapped tensor; `locate` gives tensor coordinates."""
    others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
    if others:
        source = storage_of(tensor).unfolding(tensor, mode, working_dtype(tensor.dtype, name))
    else:
        source = as_source(as_matrix(tensor[:]), name)

    def locate(row: int, column: int) -> tuple[int, ...]:
        position = [int(i) for i in np.unravel_index(column, others)]
        return (*position[:mode], row, *position[mode:])

    source.name, source.ledger, source.locate = _described(tensor, tensor, name), ledger, locate
    return source


def _described(value: Any, array: Any, name: str) -> str:
    """Name an input for messages, with the fill value that shows as a gap once it is read."""
    if type(array) is np.ndarray:
        return name
    is_stored = stores.knows(array)
    if not (is_stored or (xarray.knows(value) and is_lazy(array))):
        return name
    fills = stores.fills_of(array) if is_stored else fill_values.declared(value.attrs, value.dtype)
    return f"{name}, whose fill value {fills[0]:g} is read as a gap," if fills else name
