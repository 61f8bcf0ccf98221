"""Turn what callers pass into arrays of a supported type, without copying or loading them."""

import sys
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from ._types import Array


def is_instance(value: Any, module: str, name: str) -> bool:
    """Test for an optional package's class without importing the package."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def is_stored(value: Any) -> bool:
    """Tell whether `value` is an HDF5 dataset or a Zarr array."""
    return is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")


def axis_labels(value: Any, axis: int) -> Any:
    """Return the index along an axis of a DataFrame or a labelled DataArray, and otherwise None."""
    if is_instance(value, "pandas", "DataFrame"):
        return value.axes[axis]
    if is_instance(value, "xarray", "DataArray") and value.ndim == 2:
        return value.indexes.get(value.dims[axis])
    return None


def working_dtype(dtype: Any, name: str) -> np.dtype[Any]:
    """Return the LAPACK type in which data of type `dtype` is processed."""
    given = np.dtype(dtype)
    if given.kind in "biu":
        return np.dtype(np.float64)
    if given.kind == "f" and given.itemsize <= 8:
        return np.dtype(np.float64 if given.itemsize == 8 else np.float32)
    if given.kind == "c" and given.itemsize <= 16:
        return np.dtype(np.complex128 if given.itemsize == 16 else np.complex64)
    if given.kind in "fc":
        raise TypeError(
            f"{name} has dtype {given}, which LAPACK lacks; cast it to double precision"
        )
    raise TypeError(f"{name} has dtype {given}, which is not numeric; pass an array of numbers")


def unwrap(value: Any, name: str) -> Any:
    """Return an ndarray, or the sparse, stored or Dask array that `value` is or holds."""
    if type(value) is np.ndarray and value.dtype != object:
        return value
    if is_instance(value, "xarray", "DataArray"):
        if not (value.chunks or getattr(value, "_in_memory", True)) and value.nbytes > 2**30:
            raise TypeError(
                f"{name} is a DataArray of {value.nbytes / 1e9:,.1f} GB that is not loaded; "
                "call .chunk() to stream it with Dask, or .load() to read it whole"
            )
        value = value.data
    if is_dask(value):
        if np.isnan(value.shape).any():
            raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes()")
        return value
    if scipy.sparse.issparse(value) or is_stored(value):
        return value
    if is_instance(value, "scipy.sparse.linalg", "LinearOperator"):
        raise TypeError(f"{name} is a LinearOperator, which only lowrank takes; pass an array")
    if hasattr(value, "__dask_graph__"):
        raise TypeError(
            f"{name} is a Dask {type(value).__name__}; pass {name}.to_dask_array(lengths=True)"
        )
    if is_instance(value, "pandas", "DataFrame"):
        return _frame_values(value, name)
    reject_masked(value, name)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; pass rows of equal length") from error
    return _objects_as_numbers(array, name) if array.dtype == object else array


def reject_masked(value: Any, name: str, offset: int = 0) -> None:
    """Raise if `value` has masked entries; `offset` is added to the last coordinate."""
    if np.ma.is_masked(value):
        position = list(np.unravel_index(np.argmax(value.mask), value.shape))
        if position:
            position[-1] += offset
        raise_bad_entry(name, "a masked entry", tuple(position))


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


def _frame_values(frame: Any, name: str) -> Array:
    dtypes = set(frame.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in dtypes):
        return frame.to_numpy()
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufc" and frame.iloc[:, position].infer_objects().dtype.kind not in (
            "biufc"
        ):
            raise TypeError(
                f"column {frame.columns[position]!r} of {name} has dtype {dtype}, which is not "
                "numeric; drop it or make it the index"
            )
    plain = [np.dtype(getattr(dtype, "numpy_dtype", None) or dtype.type) for dtype in dtypes]
    common = np.result_type(*plain)
    if common.kind == "O":
        return _objects_as_numbers(frame.to_numpy(na_value=np.nan), name)
    return frame.to_numpy(dtype=working_dtype(common, name), na_value=np.nan)


def _objects_as_numbers(array: Array, name: str) -> Array:
    kinds = set(map(type, array.flat))
    if not any(issubclass(kind, str | bytes) for kind in kinds):
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        try:
            return array.astype(np.complex128 if is_complex else np.float64)
        except (TypeError, ValueError):
            pass
    found = ", ".join(sorted(kind.__name__ for kind in kinds))
    raise TypeError(f"{name} holds objects of type {found}; pass an array of numbers")
