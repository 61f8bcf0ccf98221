"""xarray's DataArray, Variable and Dataset."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from .base import Axis, is_instance

_LARGEST_UNASKED_READ = 2**30
# The usual names, and the units of the CF conventions.
_LATITUDE = (r"(nav_|grid_|geo|[txur])?lat(itude)?(_rho)?", r"degrees?_?n(orth)?")
_LONGITUDE = (r"(nav_|grid_|geo|[txur])?lon(g|gitude)?(_rho)?", r"degrees?_?e(ast)?")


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


def time_axis(axes: Sequence[Axis]) -> int | None:
    """Return the position of the axis that is most surely time, or the first of several."""
    signs = [_signs_of_time(axis) for axis in axes]
    return signs.index(max(signs)) if any(signs) else None


def _signs_of_time(axis: Axis) -> int:
    """Return 2 if the axis is marked as time, and 1 if only its name or a coordinate hints so."""
    name, first = str(axis.name).lower(), axis.labels[:1] if axis.has_own_labels else ()
    is_dated = any(hasattr(label, "year") for label in first)  # also cftime, and periods
    marked = [
        key
        for key, c in axis.coordinates.items()
        if "time" in (str(key).lower(), c.attrs.get("standard_name"))
        or str(c.attrs.get("axis")).upper() == "T"
        or (key == axis.name and re.match(r"\s*\w+ since ", str(c.attrs.get("units"))))
    ]
    if name == "time" or is_dated or axis.name in marked:
        return 2
    return int(bool(marked or re.search(r"^t$|(^|_)times?($|_|\d)", name)))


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
        dim: xr.DataArray(grid[dim].values[indices], dims=along)
        for dim, indices in zip(grid.dims, position, strict=True)
    }


def lies_along(field: Any, wanted: Mapping[Hashable, Any]) -> bool:
    """Tell whether `field` is a DataArray of whose dimensions a `selector` names all."""
    return is_instance(field, "xarray", "DataArray") and set(field.dims) <= set(wanted)


def find_cells(field: Any, wanted: Mapping[Hashable, Any]) -> Indices:
    """Return the flat positions of those cells of a `selector` that a field has."""
    position = [field.get_index(dim).get_indexer(wanted[dim].values) for dim in field.dims]
    is_there = np.min(position, axis=0) >= 0
    for dim in set(wanted) & set(field.coords) - set(field.dims):  # the field is one slice
        is_there &= wanted[dim].values == field[dim].values
    return np.ravel_multi_index([side[is_there] for side in position], field.shape)


def _spread(coordinate: Any, grid: Any) -> Array:
    return coordinate.variable.set_dims(dict(grid.sizes)).values


def _angle(grid: Any, names: str, units: str) -> Array | None:
    """Return in degrees the coordinate with such units, or else with such a name."""
    numeric = [c for c in grid.coords.values() if c.dtype.kind in "iuf"]
    signs = [(units, c.attrs.get("units"), c) for c in numeric]
    signs += [(names, text, c) for c in numeric for text in (c.attrs.get("standard_name"), c.name)]
    for pattern, text, coordinate in signs:
        if re.fullmatch(pattern, str(text), re.IGNORECASE):
            angle = _spread(coordinate, grid).astype(float)
            is_radians = str(coordinate.attrs.get("units")).startswith("rad")
            return np.degrees(angle) if is_radians else angle
    return None


def latitude_longitude(grid: Any) -> tuple[Array, Array] | None:
    """Return both for every cell, if the cells lie along a sphere."""
    north, east = _angle(grid, *_LATITUDE), _angle(grid, *_LONGITUDE)
    if north is None and east is not None and grid.ndim == 1:  # a ring, taken as the equator
        north = np.zeros(grid.shape)
    if north is None or east is None or np.ptp(north) == np.ptp(east) == 0:
        return None
    return north, east


def positions(grid: Any) -> list[Array]:
    """Return for every cell its x, y and z, and its labels along any dimensions they leave."""
    named = [
        c
        for key, c in grid.coords.items()
        if str(c.attrs.get("axis", key)).lower() in ("x", "y", "z") and c.ndim
    ]
    others = [grid[dim] for dim in grid.dims if not any(dim in c.dims for c in named)]
    return [_spread(coordinate, grid) for coordinate in named + others]


def _is_unbroken(north: Array, east: Array) -> bool:
    """Tell whether a mesh can be drawn in these angles: a curved one tears at a pole or a seam."""
    if any((north == north.take([0], axis)).all() for axis in (0, 1)):  # its rows are parallels
        return True
    steps = [np.abs(np.diff(east, axis=axis)).max(initial=0) for axis in (0, 1)]
    return bool(max(steps) < 90)  # four cells around a pole share 360 degrees


def drawing_axes(field: Any) -> list[tuple[str, Array]]:
    """Return the names and values of x and, unless the cells lie on a line, of y."""
    sphere = latitude_longitude(field)
    if sphere is not None and all(np.ptp(angle) > 0 for angle in sphere):  # NaN fails this too
        north, east = sphere
        if field.ndim == 2:  # join the two sides of the date line
            east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
        if field.ndim != 2 or _is_unbroken(north, east):
            return [("longitude", east), ("latitude", north)]
    sides = []
    for dim in field.dims if field.dims[0] == "x" else field.dims[::-1]:
        side = field[dim]
        side = side if side.dtype.kind in "iuf" else side.copy(data=np.arange(side.size))
        sides.append((str(dim), _spread(side, field)))
    return sides
