"""xarray's DataArray, Variable and Dataset."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from . import fill_values
from .base import Axis, Coordinate, is_instance
from .pandas import as_index

_LARGEST_UNASKED_READ = 2**30


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    return any(is_instance(value, "xarray", kind) for kind in ("DataArray", "Variable", "Dataset"))


def values(value: Any, name: str) -> Any:
    """Return the NumPy or Dask array inside, with a mask where a fill value was not decoded."""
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
    return fill_values.masked(value.data, fill_values.declared(value.attrs, value.dtype))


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
            _labels(value, dim),
            is_anonymous=dim not in named,
            coordinates={key: c for key, c in coordinates.items() if c.dims == (dim,)},
            across=tuple(other for other in named if other != dim),
        )
        for dim, size in zip(value.dims, value.shape, strict=True)
    )


def _labels(value: Any, dim: Hashable) -> Any:
    if dim not in getattr(value, "coords", ()) or value[dim].dims != (dim,):
        return None
    if dim in value.xindexes:
        with suppress(TypeError):  # an index that is not pandas', such as pint's
            return value.xindexes[dim].to_pandas_index()
    return as_index(_magnitudes(value[dim])).rename(dim)


def _magnitudes(coordinate: Any) -> Any:
    """Return a coordinate without pint's units. Any other stays unread."""
    is_loaded = getattr(coordinate, "_in_memory", True)
    return getattr(coordinate.data, "magnitude", coordinate) if is_loaded else coordinate


def coordinates(value: Any) -> list[Coordinate]:
    """List all coordinates, whatever dimensions they lie along."""
    return [
        Coordinate(key, _magnitudes(c), value.get_axis_num(c.dims), value.shape, c.attrs)
        for key, c in getattr(value, "coords", {}).items()
    ]


def without_time(fields: Any) -> Any:
    """Return a DataArray with the grid of some snapshots, which shares nothing with them."""
    import xarray as xr

    first = xr.DataArray(fields).isel({fields.dims[0]: 0}, drop=True)
    blank = first.copy(deep=False, data=np.broadcast_to(np.nan, first.shape))
    blank.attrs = {key: value for key, value in first.attrs.items() if key == "units"}
    return blank.drop_encoding().compute().copy()


def on_grid(values: Array, grid: Any, times: Axis | None = None) -> Any:
    """Label one field, or one for each time, with the coordinates of a grid."""
    import xarray as xr

    if values.ndim == grid.ndim:
        return grid.copy(data=values)
    dim = "time" if times is None or times.is_anonymous else times.name
    coordinates = dict(grid.drop_vars(dim, errors="ignore").coords)
    if times is not None and times.has_own_labels and not times.coordinates:
        coordinates[dim] = times.labels.rename(dim)
    elif times is not None:
        coordinates |= {key: (dim, c.data, c.attrs) for key, c in times.coordinates.items()}
    return xr.DataArray(values, coordinates, (dim, *grid.dims), grid.name, dict(grid.attrs))


def selector(grid: Any, position: Sequence[Indices], along: str) -> dict[Hashable, Any]:
    """Return the argument with which ``sel`` picks these cells, along a new dimension."""
    import xarray as xr

    return {
        dim: xr.DataArray(grid[dim].data[indices], dims=along)
        for dim, indices in zip(grid.dims, position, strict=True)
    }
