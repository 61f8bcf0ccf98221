"""Whatever NumPy can convert: its array protocols, buffers and nested sequences."""

import numbers
from collections.abc import Mapping
from itertools import chain
from typing import Any

import numpy as np

from ..._runtime import Array, require_memory
from . import dask, fill_values
from .base import is_instance, type_name

_PROTOCOLS = ("__array__", "__array_interface__", "__array_struct__")
_CONVERSIONS = {  # for a type that refuses those, by a method that it has
    "tocsr": "{0}.tocsr() or {0}.todense()",
    "todense": "{0}.asformat('coo').tocsr() or {0}.todense()",
    "detach": "{0}.detach().cpu().to_dense().double().numpy()",
    "get": "{0}.get()",
}
_NUMBERS = (float, int, complex, np.generic)
_DEEPEST_NESTING = 6  # of sequences other than lists and tuples


def read(value: Any, name: str) -> Array:
    """Convert to an ndarray, or to a masked one if a mask appears, if only on reading a row."""
    if isinstance(value, np.ndarray):
        return value
    if is_instance(value, "netCDF4._netCDF4", "_Variable"):  # of an MFDataset
        _require_room(value, name)
        return value[:]
    if _is_array(value):
        _require_room(value, name)
        array = _converted(value, name)
        if is_instance(value, "netCDF4", "Variable") and not value.mask:  # masking is switched off
            return fill_values.masked(array, fill_values.declared(value.__dict__, array.dtype))
        return array
    if _is_scalar(value):
        return np.asarray(value)
    if not _is_nested_sequence(value):
        raise TypeError(
            f"{name} has type {type_name(value)}, which is not supported; pass its "
            "numbers as a NumPy array, a SciPy sparse array or a DataFrame"
        )
    rows, is_masked = value, False
    if not _is_plain(value):
        item = f"an item of {name}"
        rows = [row if row is None or _is_scalar(row) else read(row, item) for row in value]
        is_masked = any(map(np.ma.is_masked, rows))
    try:
        return np.ma.stack(rows) if is_masked else np.asarray(rows)
    except ValueError as error:
        raise ValueError(f"{name} is not rectangular; pass rows of equal length") from error


def _converted(value: Any, name: str) -> Array:
    """Convert through NumPy's protocols, and name the type if it refuses."""
    if dask.knows(value):
        value = value.compute()  # converting it would lose a mask
    try:
        return np.asanyarray(value)
    except (TypeError, RuntimeError, NotImplementedError) as error:
        known = [remedy for method, remedy in _CONVERSIONS.items() if hasattr(value, method)]
        remedy = known[0].format(name) if known else "its numbers as a NumPy array"
        raise TypeError(
            f"{name} has type {type_name(value)}, which NumPy cannot read ({error}); pass {remedy}"
        ) from error


def _is_array(value: Any) -> bool:
    if any(hasattr(value, protocol) for protocol in _PROTOCOLS):
        return True
    try:
        memoryview(value).release()
    except TypeError:
        return False
    return True


def _is_scalar(value: Any) -> bool:
    is_number = hasattr(value, "__float__") and not hasattr(value, "__len__")
    return is_number or isinstance(value, numbers.Number | str | np.generic)


def _is_plain(rows: Any) -> bool:
    """Tell quickly that a list of numbers, of lists of them or of ndarrays hides no mask."""
    kinds = set(map(type, rows))
    if kinds <= {list, tuple}:
        kinds = set(map(type, chain.from_iterable(rows)))
    return all(kind is np.ndarray or issubclass(kind, _NUMBERS) for kind in kinds)


def _is_nested_sequence(value: Any) -> bool:
    """Follow the first items down to something that NumPy knows.

    An item of a pyMOR VectorArray is another one, and NumPy would visit them all.
    """
    for _ in range(_DEEPEST_NESTING):
        if isinstance(value, list | tuple) or _is_array(value) or _is_scalar(value):
            return True
        if isinstance(value, Mapping) or not hasattr(value, "__getitem__"):
            return False
        try:
            value = value[0] if len(value) else ()
        except (TypeError, ValueError, LookupError, NotImplementedError):
            return False
    return False


def _require_room(value: Any, name: str) -> None:
    shape: Any = getattr(value, "shape", None)
    dtype: Any = getattr(value, "dtype", None)
    is_known = isinstance(shape, tuple) and isinstance(dtype, np.dtype)
    if is_known and all(isinstance(side, numbers.Integral) for side in shape):
        require_memory(f"{name}, once read,", shape, dtype, "stream it with dask.array.from_array")
