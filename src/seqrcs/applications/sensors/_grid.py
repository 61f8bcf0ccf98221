"""The caller's grid: maps and masks on it, distances across it, and results in its terms."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._inputs.arguments import check_real
from ..._inputs.arrays import read_with_mask
from ..._inputs.entries import working_dtype
from ..._inputs.geography import Geography
from ..._inputs.labels import alignment, flattened_axis
from ..._inputs.point_arguments import check_indices, looks_like_mask, without_rounded_signs
from ..._inputs.readers import axes_of, pandas, xarray
from ..._inputs.readers.base import Axis
from ..._runtime import Array, Indices
from ..._runtime.blocks import real_dtype
from ..._runtime.lazy import lazy
from ..._runtime.noise import eps


def _flags(value: Any, size: int) -> bool:
    """Tell whether a flat sequence holds only 0 and 1, one for each point or each of its labels."""
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return False
    entries = np.ma.filled(value, 0) if np.ma.isMaskedArray(value) else np.asarray(value)
    has_labels = any(axis.has_own_labels for axis in axes_of(value))
    length = max(entries.size, size) if has_labels else size
    return entries.dtype.kind in "iuf" and looks_like_mask(entries, length)


def _shortened(limit: float, coordinates: list[Array]) -> float:
    """Allow for the coordinates' rounding, so that it does not bar cells exactly `limit` apart."""
    # Single precision shows in the values even after a cast. Whole numbers were not rounded.
    errors = [
        eps(np.float32 if (side == side.astype(np.float32)).all() else np.float64) * abs(side).max()
        for side in coordinates
        if (side % 1 > 0).any()
    ]
    least = 1e-100 * max(abs(side).max() for side in coordinates)  # keeps the quotients in range
    return max(limit * (1 - 1e-9) - min(2 * math.hypot(*errors), limit / 100), least)


class Grid:
    """All axes of the snapshots but time. `cells` are the flat indices that have values."""

    def __init__(self, fields: Any, shape: tuple[int, ...], cells: Indices) -> None:
        self.shape, self.cells, self._size = shape, cells, math.prod(shape)
        self._axes = axes_of(fields)[1:]
        self._template = xarray.without_time(fields) if xarray.knows(fields) else None

    @lazy
    def _axis(self) -> Axis | None:
        return (
            next(iter(self._axes), None)
            if self._template is None
            else flattened_axis(self._template)
        )

    def describe(self, index: int) -> str:
        """Name a cell in a message."""
        position = tuple(map(int, np.unravel_index(index, self.shape)))
        return f"cell {index}" + (f" at {position}" if len(position) > 1 else "")

    def _flat(self, name: str, value: Any) -> Array:
        """Return a map's entry for every point of the grid, with NaN for a masked one."""
        given = read_with_mask(value, name)
        if working_dtype(given.dtype, name).kind == "c":
            raise TypeError(f"{name} is complex; pass real numbers")
        given = np.ma.filled(given.astype(float), np.nan)
        order = alignment(name, value, self._axis) if axes_of(value) else None
        if order is not None:
            return given.ravel()[order]
        if given.shape in ((), (self._size,)):
            return np.broadcast_to(given, self._size)
        if given.ndim != len(self.shape) or any(
            side not in (1, full) for side, full in zip(given.shape, self.shape, strict=True)
        ):
            raise ValueError(
                f"{name} has shape {given.shape}, but the grid has shape {self.shape}; pass that "
                "shape, with 1 for any side along which it is constant"
            )
        return np.broadcast_to(given, self.shape).ravel()

    def amounts(self, name: str, value: Any) -> Array:
        """Return a non-negative number for each cell, from one figure or a map."""
        values = self._flat(name, value)[self.cells]
        values = without_rounded_signs(values) if name == "weights" else values
        for bad in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
            raise ValueError(
                f"{name} is {values[bad]} in {self.describe(self.cells[bad])}; pass a finite, "
                "non-negative number wherever fields has values"
            )
        return values

    def shares(self, name: str, value: Any) -> Array:
        """Like `amounts`, but the largest is 1, and they are equal by default."""
        values = self.amounts(name, 1 if value is None else value)
        if not values.any():
            raise ValueError(f"{name} is zero wherever fields has values; make some positive")
        return values / values.max()

    def chosen(self, name: str, value: Any) -> Indices:
        """Return flat indices, from indices, labels or a mask in which NaN counts as False."""
        if self._is_index(value):
            value = self._ravelled(name, value)
        elif not isinstance(value, Mapping) and self._is_mask(value):
            flags = np.nan_to_num(self._flat(name, value))
            if not np.isin(flags, (0, 1)).all():
                raise ValueError(f"{name} is a map but no mask; pass booleans, or flat indices")
            return np.flatnonzero(flags)
        axis = None if value is None or (isinstance(value, tuple) and not value) else self._axis
        return check_indices(name, value, self._size, axis, distinct=name == "include", grid=True)

    def _is_index(self, value: Any) -> bool:
        """Tell whether this has an array of indices for each side, as `coordinates` returns."""
        return (
            isinstance(value, tuple)
            and len(value) == len(self.shape)
            and all(type(side) is np.ndarray and side.dtype.kind in "iu" for side in value)
        )

    def _ravelled(self, name: str, sides: tuple[Array, ...]) -> Array:
        try:
            return np.ravel(np.ravel_multi_index(sides, self.shape))
        except ValueError:
            raise ValueError(
                f"{name} does not index a grid of shape {self.shape}; pass an array of indices for "
                "each side, all of one length"
            ) from None

    def _is_mask(self, value: Any) -> bool:
        """Tell a mask from indices or labels, also where NaN on land has made it floats."""
        if hasattr(value, "__len__") and not pandas.is_index(value) and _flags(value, self._size):
            return True
        if (
            not isinstance(getattr(value, "dtype", None), np.dtype)
            or pandas.is_index(value)
            or not value.size
        ):
            return isinstance(value, list) and np.shape(value[:1])[1:] == self.shape[1:] != ()
        if xarray.knows(value) and value.dtype.kind in "iu" and value.ndim == 1:
            return any(value.dims == (a.name,) and value.size == a.size for a in self._axes)
        if value.dtype.kind == "f":
            return value.shape == (self._size,) or value.ndim > 1 or bool(axes_of(value))
        return value.dtype.kind == "b" or value.ndim > 1

    def points(self, min_distance: Any) -> Array | None:
        """Return coordinates of the cells in which `min_distance` is 1 along a straight line."""
        limit = 0.0 if min_distance is None else check_real("min_distance", min_distance)
        if not 0 <= limit < math.inf:
            raise ValueError(f"min_distance={limit} must be finite and at least 0")
        if not limit:
            return None
        axes = self._axes or [Axis(None, side, is_anonymous=True) for side in self.shape]
        geography = Geography(self._template, axes)
        if geography.sphere is None:
            sides = [side[self.cells] for side in geography.positions()]
            points = np.column_stack(sides) / _shortened(limit, sides)
        elif limit > 180:
            raise ValueError(
                f"min_distance={min_distance} is more than half way round the sphere; pass degrees "
                "along a great circle, which on Earth are kilometres / 111.2"
            )
        else:
            sides = [angle[self.cells] for angle in geography.sphere]
            north, east = np.radians(sides)
            points = np.cos(north)[:, None] * np.column_stack([np.cos(east), np.sin(east)])
            chord = 2 * math.sin(math.radians(_shortened(limit, sides)) / 2)
            points = np.column_stack([points, np.sin(north)]) / chord
        if not np.isfinite(points).all():
            raise ValueError("min_distance needs coordinates for every cell, but some are NaN")
        return points

    def coordinates(self, indices: Indices) -> Any:
        """Return what selects these cells from a snapshot of the caller's type."""
        position = np.unravel_index(indices, self.shape)
        if self._template is not None:
            return xarray.selector(self._template, position, "sensor")
        return self._axes[0].labels[indices] if self._axes else position

    def as_map(self, values: Array, dtype: np.dtype[Any]) -> Any:
        """Spread real values over the grid, with NaN where there is no cell."""
        full = np.full(self.shape, np.nan, real_dtype(dtype))
        full.flat[self.cells] = values
        return full if self._template is None else xarray.on_grid(full, self._template)
