"""The names along an axis, parts of an axis, and the form in which a result keeps one."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from .._runtime import Indices
from .readers import axes_of, pandas
from .readers.base import Axis

Kept: TypeAlias = dict[str, Any] | None
"""An axis as a result keeps it, with no private class to enter a pickle."""


def labels_at(axis: Axis | None, indices: Indices) -> Any:
    """Return the labels at these positions, or None if there are none."""
    return None if axis is None or axis.labels is None else axis.labels[indices]


def part_of(axis: Axis, indices: Indices) -> Axis:
    """Describe some positions on an axis. Their numbers stand in for labels that it lacks."""
    coordinates = {key: np.asarray(axis.coordinates[key])[indices] for key in further_names(axis)}
    part = replace(axis, size=len(indices), coordinates=coordinates)
    if axis.labels is not None or axis.name is None:
        return replace(part, labels=labels_at(axis, indices))
    labels = pandas.as_index(indices).rename(axis.name)
    return replace(part, labels=labels, is_numbered=True, counted={axis.name: axis.size})


def kept(axis: Axis | None, indices: Indices | None = None) -> Kept:
    """Return an axis, or a part of it, for a result to keep."""
    if axis is None:
        return None
    axis = axis if indices is None else part_of(axis, indices)
    coordinates = {key: np.array(axis.coordinates[key]) for key in further_names(axis)}
    return vars(axis) | {"coordinates": coordinates, "across": ()}


def kept_axes(matrix: Any) -> tuple[Kept, Kept]:
    """Return the rows and the columns of a matrix, for a result to keep."""
    axes = axes_of(matrix)
    return (kept(axes[0]), kept(axes[1])) if len(axes) == 2 else (None, None)


def restored(axis: Kept) -> Axis | None:
    """Undo `kept`."""
    return None if axis is None else Axis(**axis)


def index_names(axis: Axis) -> list[Hashable]:
    """Return the names of the labels, or of their levels, if all have one."""
    names = pandas.level_names(axis.labels) or [axis.name]
    return [] if None in names or (axis.labels is None and not axis.counted) else names


def further_names(axis: Axis) -> list[Hashable]:
    """Return the names of the coordinates beside the labels."""
    own = {*index_names(axis), *([] if axis.labels is None else [axis.name])}
    return [key for key in axis.coordinates if key not in own]


def names_on(axis: Axis) -> set[Hashable]:
    """Return all names under which an axis has a value for each position."""
    return {*index_names(axis), *axis.coordinates}


def values_of(axis: Axis, key: Hashable) -> Any:
    """Return the labels, the level or the coordinate of one of those names."""
    if key in pandas.level_names(axis.labels):
        return axis.labels.get_level_values(key)
    if key == axis.name and axis.labels is not None:
        return axis.labels.to_flat_index()
    return axis.coordinates[key] if key in axis.coordinates else np.arange(axis.size)


def labelled_by(axis: Axis, keys: Sequence[Hashable]) -> Axis:
    """Describe an axis with some of its levels and coordinates as the labels."""
    if axis.labels is not None and list(keys) == index_names(axis):
        return axis
    labels = pandas.as_index(*(values_of(axis, key) for key in keys))
    return replace(pandas.axis_with(labels.set_names(list(keys))), is_numbered=False)
