"""Turn what callers pass into arrays of a supported type, without copying or loading them."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from .._runtime.types import Array
from .entries import objects_as_numbers
from .entries import working_dtype as working_dtype
from .labels import axis_labels as axis_labels
from .readers import array_like, held_values
from .readers.base import is_instance as is_instance


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def is_stored(value: Any) -> bool:
    """Tell whether `value` is an HDF5 dataset or a Zarr array."""
    return is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")


def unwrap(value: Any, name: str) -> Any:
    """Return an ndarray, or the sparse, stored or Dask array that `value` is or holds."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    value = held_values(value, name)
    if is_dask(value):
        if np.isnan(value.shape).any():
            raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes()")
        return value
    if is_instance(value, "h5py", "Dataset") and not value:
        raise ValueError(f"{name} is a dataset of a closed HDF5 file; keep the file open")
    if scipy.sparse.issparse(value) or is_stored(value):
        return value
    if is_instance(value, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(f"{name} is a LinearOperator, which only lowrank takes; pass an array")
    if hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None:
        raise TypeError(
            f"{name} is a Dask {type(value).__name__}; pass {name}.to_dask_array(lengths=True)"
        )
    array = read_unmasked(value, name)
    return objects_as_numbers(array, name) if array.dtype == object else array


def read_unmasked(value: Any, name: str) -> Array:
    """Read an array-like whole, and raise if any entry turns out to be masked."""
    array = array_like.read(value, name)
    reject_masked(array, name)
    return np.asarray(array)


def reject_masked(value: Any, name: str) -> None:
    """Raise if `value` has masked entries."""
    if np.ma.is_masked(value):
        position = np.unravel_index(np.argmax(value.mask), value.shape)
        raise_bad_entry(name, "a masked entry", position)


def raise_bad_entry(name: str, what: str, position: tuple[Any, ...]) -> NoReturn:
    """Raise the error for an entry that is NaN, infinite or masked."""
    where = f"index {tuple(map(int, position))}"
    if len(position) == 2:
        where = f"row {position[0]}, column {position[1]}"
    raise ValueError(f"{name} has {what} at {where}; drop or fill such entries first")


def describe_nonfinite(value: Any) -> str:
    """Name a value that is not finite."""
    return "NaN" if np.isnan(value) else "infinity"


def finite_array(value: Any, name: str) -> Array:
    """Return a small argument, such as a right-hand side, as a finite floating-point ndarray."""
    array = unwrap(value, name)
    reject_out_of_core(array, name, "this method")
    array = array.toarray() if scipy.sparse.issparse(array) else array
    array = array.astype(working_dtype(array.dtype, name), copy=False)
    finite = np.isfinite(array)
    if not finite.all():
        position = np.unravel_index(np.argmin(finite), array.shape)
        raise_bad_entry(name, describe_nonfinite(array[position]), position)
    return array


def reject_out_of_core(array: Any, name: str, function: str) -> None:
    """Raise if `array` lives on disk or in Dask, for a function that needs it in memory."""
    if is_dask(array) or is_stored(array):
        raise TypeError(
            f"{name} is {'a Dask' if is_dask(array) else 'an on-disk'} array, which {function} "
            f"cannot stream; load it with numpy.asarray({name}) if it fits in memory"
        )
