"""xarray's DataArray, Variable and Dataset."""

from typing import Any

from .base import Axis, is_instance

_LARGEST_UNASKED_READ = 2**30


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    return any(is_instance(value, "xarray", kind) for kind in ("DataArray", "Variable", "Dataset"))


def values(value: Any, name: str) -> Any:
    """Return the NumPy or Dask array inside."""
    kind = type(value).__name__
    if is_instance(value, "xarray", "Dataset"):
        raise TypeError(
            f"{name} is an xarray {kind}; pass one of its variables {list(value.data_vars)}"
        )
    is_loaded = value.chunks or getattr(value, "_in_memory", True)
    if not is_loaded and value.nbytes > _LARGEST_UNASKED_READ:
        raise TypeError(
            f"{name} is a {kind} of {value.nbytes / 1e9:,.1f} GB that is not loaded; "
            "call .chunk() to stream it with Dask, or .load() to read it whole"
        )
    return value.data


def axes(value: Any) -> tuple[Axis, ...]:
    """Describe the dimensions, with the coordinates that lie along each."""
    if is_instance(value, "xarray", "Dataset"):
        return ()
    coordinates = getattr(value, "coords", {})  # a Variable has none
    named = [dim for dim in value.dims if not str(dim).startswith("dim_")]
    return tuple(
        Axis(
            dim,
            size,
            value.get_index(dim) if dim in getattr(value, "xindexes", ()) else None,
            is_anonymous=dim not in named,
            coordinates={key: c for key, c in coordinates.items() if c.dims == (dim,)},
            across=tuple(other for other in named if other != dim),
        )
        for dim, size in zip(value.dims, value.shape, strict=True)
    )
