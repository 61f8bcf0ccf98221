"""Turn the labels or the points that a caller names into positions."""

import numbers
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._runtime import Array, Indices, warn
from .._runtime.noise import eps
from .axes import labelled_by, names_on, values_of
from .geography import is_longitude, is_spatial, shorter_way
from .readers.base import Axis
from .readers.pandas import as_index, find, is_index, is_marked, level_names


def positions_of(name: str, value: Any, wanted: Array, axis: Axis) -> Array:
    """Turn `wanted`, the array of what the caller passed as `value`, into positions.

    Integers are positions. Beside other labels, one that can only be a label is taken as that.
    """
    if wanted.dtype.kind in "iu" and not is_marked(value):
        if not isinstance(value, np.ndarray | range):
            _warn_if_labels(name, wanted, axis.labels)
        return wanted
    if wanted.dtype == object and isinstance(value, list | tuple):
        is_position = [isinstance(x, numbers.Integral) and 0 <= int(x) < axis.size for x in wanted]
        if any(is_position):
            _warn_if_labels(name, wanted[is_position].astype(np.intp), axis.labels)
            return np.hstack(
                [
                    wanted[i] if known else _look_up(name, wanted[i : i + 1], axis.labels, axis)
                    for i, known in enumerate(is_position)
                ]
            )
    return _look_up(name, value if is_index(value) else wanted, axis.labels, axis)


def positions_at(name: str, points: Mapping[Hashable, Any], axis: Axis | None) -> Indices:
    """Find the points of a mapping from names of labels or coordinates to their values."""
    known = set() if axis is None else names_on(axis) | ({axis.name} - {None})
    if axis is None or not points or not set(points) <= known:
        raise ValueError(
            f"{name} is a mapping with the keys {list(points)}, but the data has the coordinates "
            f"{sorted(known, key=str)}; use those, or pass positions or a mask"
        )
    try:
        sides = [side.ravel() for side in np.broadcast_arrays(*map(np.asarray, points.values()))]
    except ValueError:
        raise ValueError(
            f"{name} has values of different lengths; pass one for each point"
        ) from None
    keys = list(points)
    is_scattered = len(keys) > 1 and not set(keys) & {axis.name, *level_names(axis.labels)}
    if is_scattered and all(side.dtype.kind in "iuf" for side in sides):
        sides = _nearest_places(np.column_stack(sides), keys, axis)
    wanted = as_index(*sides)
    return _look_up(name, wanted, labelled_by(axis, keys).labels, axis, snaps=not is_scattered)


def _nearest_places(points: Array, keys: list[Hashable], axis: Axis) -> list[Array]:
    """Move points to the stations or the cells of a curved grid that hold them."""
    places = np.column_stack([np.asarray(values_of(axis, key), float) for key in keys])
    places = np.unique(places[np.isfinite(places).all(axis=1)], axis=0)
    wraps = [is_longitude(key, getattr(axis.coordinates[key], "attrs", {})) for key in keys]

    def distances(point: Array) -> Array:
        offsets = places - point
        return np.linalg.norm(np.where(wraps, shorter_way(offsets), offsets), axis=1)

    points = points.astype(float)
    for point in points if len(places) > 1 else ():
        nearest = places[(to_point := distances(point)).argmin()]
        # A cell reaches half way to its corner, and a station half way to the next.
        gaps = np.sort(distances(nearest))[1:5]
        if to_point.min() <= (0.75 * gaps[-1] if level_names(axis.labels) else gaps[0] / 2):
            point[:] = nearest
    return list(points.T)


def _look_up(name: str, wanted: Any, labels: Any, axis: Axis, *, snaps: bool = True) -> Indices:
    positions, missing = find(labels, wanted)
    if len(missing) and snaps and is_index(labels):
        positions, missing = find(labels, _in_cells(wanted, missing, labels, axis))
    if len(missing):
        raise ValueError(
            f"{name} holds {wanted.tolist()[missing[0]]!r}, which is not {axis.label_name}; "
            "pass labels or integer positions"
        )
    return positions


def _in_cells(wanted: Any, missing: Indices, labels: Any, axis: Axis) -> Array:
    """Move the points that were not found to the centres of the cells that hold them."""
    points = np.fromiter(wanted.tolist(), object, len(wanted))
    is_grid = labels.nlevels > 1 or bool(axis.coordinates)
    for place in missing:
        point = points[place] if labels.nlevels > 1 else (points[place],)
        if isinstance(point, tuple) and len(point) == labels.nlevels:
            pairs = zip(point, getattr(labels, "levels", [labels]), strict=True)
            centre = [_centre(own, level, axis, is_grid) for own, level in pairs]
            points[place] = tuple(centre) if labels.nlevels > 1 else centre[0]
    return points


def _centre(value: Any, level: Any, axis: Axis, is_grid: bool) -> Any:
    """Return the label whose cell holds a number. Off a grid, only its rounding is forgiven."""
    attrs = getattr(axis.coordinates.get(level.name), "attrs", {})
    is_measured = level.name not in axis.counted and (
        level.dtype.kind == "f" or (level.dtype.kind in "iu" and is_spatial(level.name, attrs))
    )
    if not (is_measured and isinstance(value, numbers.Real) and np.isfinite(level).any()):
        return value
    centres = np.unique(level[np.isfinite(level)])
    offsets = float(value) - centres.astype(float)
    if is_grid and is_longitude(level.name, attrs):
        offsets = shorter_way(offsets)
    nearest = int(np.abs(offsets).argmin())
    reach = 0.0 if float(value).is_integer() else eps(np.float32) * abs(float(value))
    gaps = np.diff(centres.astype(float)[max(nearest - 1, 0) : nearest + 2])
    if is_grid and len(gaps):  # a gap far wider than the next one is a hole, and no cell
        reach = max(reach, min(gaps.max() / 2, 10 * gaps.min()))
    return centres[nearest].item() if abs(offsets[nearest]) <= reach else value


def _warn_if_labels(name: str, integers: Array, labels: Any) -> None:
    if labels.dtype.kind not in "iuO" or level_names(labels):
        return
    positions, missing = find(labels, integers)
    if not len(missing) and not np.array_equal(positions, integers):
        warn(
            f"{name} holds integers that are also labels, but integers are always positions; pass "
            "positions as a NumPy array, such as a result's .indices, and convert labels with the "
            "index's .get_indexer(labels)",
            UserWarning,
        )
