"""The type in which entries are processed, and the errors for those that cannot be."""

from typing import Any, NoReturn

import numpy as np

from .._runtime import Array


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
    if given.names is None and np.can_cast(given, np.complex128):  # such as bfloat16
        raise TypeError(
            f"{name} has dtype {given}, which LAPACK lacks; pass {name}.astype('float32')"
        )
    raise TypeError(f"{name} has dtype {given}, which is not numeric; pass an array of numbers")


def objects_as_numbers(array: Array, name: str) -> Array:
    """Convert Python numbers, such as Decimals, to double precision; pass other arrays on."""
    if array.dtype != object:
        return array
    kinds = set(map(type, array.flat))
    if not any(issubclass(kind, str | bytes | np.datetime64 | np.timedelta64) for kind in kinds):
        is_complex = any(issubclass(kind, complex | np.complexfloating) for kind in kinds)
        try:
            return array.astype(np.complex128 if is_complex else np.float64)
        except (TypeError, ValueError):
            pass
    found = ", ".join(sorted(kind.__name__ for kind in kinds))
    raise TypeError(f"{name} holds objects of type {found}; pass an array of numbers")


def raise_bad_entry(name: str, what: str, position: tuple[Any, ...]) -> NoReturn:
    """Raise the error for an entry that is NaN, infinite or masked."""
    where = f"index {tuple(map(int, position))}"
    if len(position) == 2:
        where = f"row {position[0]}, column {position[1]}"
    raise ValueError(f"{name} has {what} at {where}; drop or fill such entries first")


def describe_nonfinite(value: Any) -> str:
    """Name a value that is not finite."""
    return "NaN" if np.isnan(value) else "infinity"
