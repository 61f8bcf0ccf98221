"""Match whatever lies along an axis of the data with that axis's labels.

Masks and maps go through `alignment`, a method's operands through `in_order`, and the choice that a
result holds through `chosen_on`. All three compare labels in `_by_label`, and where they have to go
by position, `_confirmed` checks that against any further coordinates.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._runtime import Indices, warn
from .readers import axes_of, held_values, pandas, xarray
from .readers.base import Axis

Kept: TypeAlias = dict[str, Any] | None
"""An axis as a result keeps it, with no private class to enter a pickle."""


def matrix_axis(data: Any, axis: int) -> Axis | None:
    """Describe the rows (0) or the columns (1) of a labelled matrix."""
    axes = axes_of(data)
    return axes[axis] if len(axes) == 2 else None


def flattened_axis(data: Any) -> Axis | None:
    """Describe all entries of a labelled array, in C order."""
    axes = axes_of(data)
    axis = pandas.stacked(axes) if len(axes) > 1 else next(iter(axes), None)
    if axis is None or not xarray.knows(data):
        return axis
    coordinates: dict[Hashable, Any] = {c.name: c for c in xarray.coordinates(data)}
    if axis.labels is None:
        axis = replace(axis, counted={axis.name: axis.size})
    return replace(axis, coordinates=coordinates)


def labels_at(axis: Axis | None, indices: Indices) -> Any:
    """Return the labels at these positions, or None if there are none."""
    return None if axis is None or axis.labels is None else axis.labels[indices]


def part_of(axis: Axis, indices: Indices) -> Axis:
    """Describe some positions on an axis. Their numbers stand in for labels that it lacks."""
    coordinates = {key: np.asarray(axis.coordinates[key])[indices] for key in _further(axis)}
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
    coordinates = {key: np.array(axis.coordinates[key]) for key in _further(axis)}
    return vars(axis) | {"coordinates": coordinates, "across": ()}


def kept_axes(matrix: Any) -> tuple[Kept, Kept]:
    """Return the rows and the columns of a matrix, for a result to keep."""
    axes = axes_of(matrix)
    return (kept(axes[0]), kept(axes[1])) if len(axes) == 2 else (None, None)


def restored(axis: Kept) -> Axis | None:
    """Undo `kept`."""
    return None if axis is None else Axis(**axis)


def _index_names(axis: Axis) -> list[Hashable]:
    """Return the names of the labels, or of their levels, if all have one."""
    names = pandas.level_names(axis.labels) or [axis.name]
    return [] if None in names or (axis.labels is None and not axis.counted) else names


def _further(axis: Axis) -> list[Hashable]:
    """Return the names of the coordinates beside the labels."""
    own = {*_index_names(axis), *([] if axis.labels is None else [axis.name])}
    return [key for key in axis.coordinates if key not in own]


def names_on(axis: Axis) -> set[Hashable]:
    """Return all names under which an axis has a value for each position."""
    return {*_index_names(axis), *axis.coordinates}


def values_of(axis: Axis, key: Hashable) -> Any:
    """Return the labels, the level or the coordinate of one of those names."""
    if key in pandas.level_names(axis.labels):
        return axis.labels.get_level_values(key)
    if key == axis.name and axis.labels is not None:
        return axis.labels.to_flat_index()
    return axis.coordinates[key] if key in axis.coordinates else np.arange(axis.size)


def labelled_by(axis: Axis, keys: Sequence[Hashable]) -> Axis:
    """Describe an axis with some of its levels and coordinates as the labels."""
    if axis.labels is not None and list(keys) == _index_names(axis):
        return axis
    labels = pandas.as_index(*(values_of(axis, key) for key in keys))
    return replace(pandas.axis_with(labels.set_names(list(keys))), is_numbered=False)


def alignment(name: str, value: Any, axis: Axis | None) -> Indices | None:
    """Find, for each position on `axis`, its entry in the flattened mask or costs `value`.

    None means by position. `value` may cover more than the data does, and is repeated along any
    dimension of a stacked grid that it lacks.
    """
    own = axes_of(value)
    if axis is None or not own:
        return None
    found = {side: _by_name(name, side, axis) for side in own}
    sides = [side for side in own if side.size != 1 or found[side] is not None] or [own[0]]
    if any(found[side] is None for side in sides):
        if len(sides) == 1:
            found[sides[0]] = _along(name, sides[0], axis)
        elif not axis.has_own_labels or not any(
            side.has_own_labels or (found[side] is not None and not side.is_anonymous)
            for side in sides
        ):
            return None
        else:
            found = dict(zip(sides, _by_order(name, sides, axis), strict=True))
    positions: list[Any] = [found[side] for side in sides]
    order = np.ravel_multi_index(positions, [side.size for side in sides])
    is_guess = len(sides) > 1 and any(side.labels is None for side in sides)
    whole = flattened_axis(value) if is_guess else None
    return order if whole is None else _confirmed(name, whole, axis, order)


def in_order(name: str, value: Any, side: int, axis: Axis | None, *, picks: bool = False) -> Any:
    """Return an operand with one of its sides in the order of `axis`.

    With `picks` it may have further labels, which are left out. One without labels is returned as
    it is, for the caller to check its shape.
    """
    own = axes_of(value) if axis is not None else ()
    if axis is None or not -len(own) <= side < len(own):
        return value
    along, side = own[side], side % len(own)
    if along.size != axis.size and not (picks and along.has_own_labels):
        return value
    order = _by_name(name, along, axis)
    order = _along(name, along, axis) if order is None else order
    if np.array_equal(order, np.arange(along.size)):
        return value
    if len(np.unique(order)) < len(order):
        raise ValueError(
            f"the labels of {name} do not tell all of the data's apart; give it the same ones, or "
            f"pass {name}.values to go by position"
        )
    if pandas.knows(value):
        return value.take(order, axis=side)
    if xarray.knows(value):
        return value.isel({along.name: order})
    return held_values(value, name)[(slice(None),) * side + (order,)]


def _by_name(name: str, side: Axis, axis: Axis) -> Indices | None:
    """Locate the data along one side of an argument, if either knows the other's names."""
    levels, own_levels = pandas.level_names(axis.labels), pandas.level_names(side.labels)
    if own_levels and None not in own_levels and set(own_levels) <= names_on(axis):
        return _along(name, side, labelled_by(axis, own_levels))
    if (keys := _index_names(axis)) and set(keys) <= set(_further(side)):
        return _along(name, labelled_by(side, keys), axis)
    if side.name is None:
        return None
    if side.name == axis.name:
        return _along(name, side, axis)
    if side.name in levels:
        return _along_level(name, side, axis, levels.index(side.name))
    if side.name in axis.coordinates and side.labels is not None:
        return _along(name, side, labelled_by(axis, [side.name]))
    return None


def _by_order(name: str, sides: Sequence[Axis], axis: Axis) -> list[Indices]:
    """Pair the sides of a mask with those of the grid in turn, unless their names object."""
    levels = pandas.level_names(axis.labels)
    if len(levels) != len(sides) or not all(
        side.is_anonymous or level in (None, side.name)
        for side, level in zip(sides, levels, strict=True)
    ):
        raise ValueError(
            f"{name} has dimensions {[side.name for side in sides]}, but the data lies along "
            f"{levels or [axis.name]}; rename them, or pass {name}.values to go by position"
        )
    return [_along_level(name, side, axis, level) for level, side in enumerate(sides)]


def _along_level(name: str, side: Axis, axis: Axis, level: int) -> Indices:
    positions = _by_label(name, side, pandas.level_axis(axis.labels, level))
    if positions is not None:
        return positions
    positions = pandas.grid_positions(axis.labels, level, side.size)
    if positions is None:
        raise ValueError(
            f"{name} has {side.size} entries along {side.name!r}, and no labels in common with the "
            "data that say where they lie; give both the same coordinates"
        )
    return _confirmed(name, side, axis, positions)


def _along(name: str, side: Axis, axis: Axis) -> Indices:
    positions = _by_label(name, side, _with_names(axis, side))
    if positions is not None:
        return positions
    if side.name in axis.across or (axis.name in side.across and side.name != axis.name):
        raise ValueError(
            f"{name} lies along {side.name!r}, but the data lies along {axis.name!r}; "
            f"transpose one of them, or pass {name}.values to go by position"
        )
    if side.size != axis.size:
        raise ValueError(
            f"{name} has length {side.size} and no labels in common with the data; "
            f"pass one of length {axis.size}, or give both the same labels"
        )
    return _confirmed(name, side, axis, np.arange(axis.size))


def _with_names(axis: Axis, side: Axis) -> Axis:
    """Give an axis without labels those of its coordinate that holds the same as an argument's."""
    for key in _further(axis) if side.has_own_labels and not axis.has_own_labels else ():
        named = labelled_by(axis, [key])
        if named.labels.is_unique and not len(pandas.find(side.labels, named.labels)[1]):
            return named
    return axis


def _by_label(name: str, side: Axis, axis: Axis, *, partial: bool = False) -> Indices | None:
    """Look the labels of `axis` up on a side; None if either has none to go by.

    With `partial`, one that is missing gives -1.
    """
    if side.labels is None or axis.labels is None:
        return None
    if pandas.are_equal(side.labels, axis.labels):
        return np.arange(axis.size)
    if _is_unrelated(axis, side.labels) or _is_unrelated(side, axis.labels):
        return None
    positions, missing = pandas.find(side.labels, axis.labels)
    if len(missing) and side.is_numbered:
        return None
    if (len(missing) and not partial) or len(positions) > axis.size:
        is_missing = len(missing) and not partial
        raise Mismatch(name, axis.labels[missing[:1]].tolist() if is_missing else [])
    if side.is_numbered and side.size == axis.size and side.labels.dtype.kind in "iu":
        warn(
            f"{name} has the default index, and the data has the same labels in another order, so "
            f"they are matched by label; pass {name}.values to go by position",
            UserWarning,
        )
    return positions


class Mismatch(ValueError):
    """An argument lacks the label in `missing`, or repeats some if that is empty."""

    def __init__(self, name: str, missing: list[Any]) -> None:
        super().__init__(name, missing)
        self.name, self.missing = name, missing
        self.fault = f"lacks the label {missing[0]!r}" if missing else "repeats some labels"

    def __str__(self) -> str:
        return (
            f"{self.name} {self.fault} of the data; give it one entry for each label, "
            f"or pass {self.name}.values to go by position"
        )


def _is_unrelated(axis: Axis, labels: Any) -> bool:
    """Tell whether the axis has only default labels, which the other labels cannot refer to."""
    if not axis.is_numbered:
        return False
    if axis.labels.dtype.kind in "iu":
        return labels.dtype.kind not in "iu"
    return len(pandas.find(labels, axis.labels)[1]) == axis.size


def _shared(side: Axis, axis: Axis) -> list[Hashable]:
    """Return the names that have values on both axes, other than mere positions."""
    return sorted((names_on(side) & names_on(axis)) - {*side.counted, *axis.counted}, key=str)


def _agree(side: Axis, axis: Axis, positions: Indices) -> bool:
    """Tell whether those values are the same at these positions, to single precision."""
    for key in set(_shared(side, axis)) - (set(_index_names(side)) & set(_index_names(axis))):
        found = np.asarray(values_of(side, key))[positions[positions >= 0]]
        own = np.asarray(values_of(axis, key))[positions >= 0]
        if found.dtype.kind == own.dtype.kind == "f":
            if not np.allclose(found, own, 1e-6, 0, equal_nan=True):
                return False
        elif not pandas.are_equal(pandas.as_index(found), pandas.as_index(own)):
            return False
    return True


def _confirmed(name: str, side: Axis, axis: Axis, positions: Indices) -> Indices:
    """Return positions that no labels back, unless shared coordinates put the entries elsewhere."""
    if _agree(side, axis, positions):
        return positions
    keys = _shared(side, axis)
    found, missing = pandas.find(labelled_by(side, keys).labels, labelled_by(axis, keys).labels)
    if not len(missing) and len(found) == axis.size:
        return found
    warn(
        f"{name} has no labels to go by, and its coordinates {keys} do not match the data's, so "
        f"it is used by position; pass {name}.values if that is right",
        UserWarning,
    )
    return positions


class Choice(NamedTuple):
    """Positions that a result chose, how many it had to choose from, and their labels."""

    indices: Indices
    among: int | None
    axis: Axis | None

    @classmethod
    def of(cls, indices: Indices, among: int | None, axis: Kept, labels: Any) -> "Choice":
        """Take the axis that a result kept, or only its labels if it was stored without one."""
        if axis is not None or labels is None:
            return cls(indices, among, restored(axis))
        is_numbered = labels.dtype.kind in "iu" and np.array_equal(labels, indices)
        return cls(indices, among, replace(pandas.axis_with(labels), is_numbered=is_numbered))


def chosen_on(result: Any, axis: Axis | None, n: int | None = None, *, part: bool = False) -> Any:
    """Return where a result's choice lies on an axis of n positions; pass anything else on.

    With `part` the axis may hold only some of them, and the others are left out.
    """
    if not hasattr(result, "_choice"):
        return result if hasattr(result, "shape") else getattr(result, "indices", result)
    choice: Choice = result._choice()
    try:
        found = _moved(choice, axis, part) if axis and choice.axis else None
    except Mismatch as mismatch:
        raise ValueError(
            f"the data {mismatch.fault} of the result; pass data with the same labels, or the "
            "result's .indices to go by position"
        ) from None
    if found is not None:
        return found[found >= 0]
    if None not in (n, choice.among) and n != choice.among:
        raise ValueError(
            f"the result chose among {choice.among} "
            f"{'rows' if getattr(result, 'by', '') == 'rows' else 'positions'}, but the data has "
            f"{n} there, and no labels to find them by; pass the data that it chose from, "
            "transposed if it chose rows, or its .indices to go by position"
        )
    return choice.indices


def _moved(choice: Choice, axis: Axis, part: bool) -> Indices | None:
    """Find the chosen labels on another axis; None means by position."""
    own = choice.axis
    assert own is not None
    ours, theirs = _index_names(own), _index_names(axis)
    keys = [key for key in dict.fromkeys(ours + theirs) if key in names_on(own) & names_on(axis)]
    if not any(names and set(names) <= set(keys) for names in (ours, theirs)):
        keys = []
    if set(keys) & {*own.counted, *axis.counted} or not (keys or _are_labelled(own, axis)):
        # Positions hold only on a grid of the same size, and while the coordinates agree.
        is_same = all(axis.counted.get(key, size) == size for key, size in own.counted.items())
        found = None if keys or choice.among not in (None, axis.size) else choice.indices
        if keys and is_same:
            found = _by_label("", labelled_by(axis, keys), labelled_by(own, keys), partial=part)
        if found is not None and _agree(axis, own, found):
            return found
        if not set(keys := _shared(axis, own)) - set(ours):
            return None
    if keys:
        axis, own = labelled_by(axis, keys), labelled_by(own, keys)
    if (choice.indices < axis.size).all() and pandas.are_equal(
        axis.labels[choice.indices], own.labels
    ):
        return choice.indices  # even if the labels repeat
    if own.is_numbered and not np.isin(axis.labels, np.arange(choice.among or axis.size)).all():
        return None
    return _by_label("", axis, own, partial=part) if axis.has_own_labels else None


def _are_labelled(*axes: Axis) -> bool:
    """Tell whether each axis has labels other than a grid's positions."""
    return all(
        axis.labels is not None and len(axis.counted) < getattr(axis.labels, "nlevels", 1)
        for axis in axes
    )
