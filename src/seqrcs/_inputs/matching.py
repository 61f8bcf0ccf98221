"""Locate each position of the data's axis on one side of an argument.

Labels are compared in `by_label` alone. Where there are none, `confirmed` checks the positions
against any further coordinates.
"""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._runtime import Array, Indices, warn
from .axes import further_names, index_names, labelled_by, names_on, values_of
from .readers.base import Axis
from .readers.pandas import are_equal, as_index, find, grid_positions, level_axis, level_names


def by_name(name: str, side: Axis, axis: Axis) -> Indices | None:
    """Locate the data along one side of an argument, if either knows the other's names."""
    levels, own_levels = level_names(axis.labels), level_names(side.labels)
    if own_levels and None not in own_levels and set(own_levels) <= names_on(axis):
        return along_side(name, side, labelled_by(axis, own_levels))
    if (keys := index_names(axis)) and set(keys) <= set(further_names(side)):
        return along_side(name, labelled_by(side, keys), axis)
    if side.name is None:
        return None
    if side.name == axis.name:
        return along_side(name, side, axis)
    if side.name in levels:
        return _along_level(name, side, axis, levels.index(side.name))
    if side.name in axis.coordinates and side.labels is not None:
        return along_side(name, side, labelled_by(axis, [side.name]))
    return None


def by_order(name: str, sides: Sequence[Axis], axis: Axis) -> list[Indices]:
    """Pair the sides of a mask with those of the grid in turn, unless their names object."""
    levels = level_names(axis.labels)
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
    positions = by_label(name, side, level_axis(axis.labels, level))
    if positions is not None:
        return positions
    positions = grid_positions(axis.labels, level, side.size)
    if positions is None:
        raise ValueError(
            f"{name} has {side.size} entries along {side.name!r}, and no labels in common with the "
            "data that say where they lie; give both the same coordinates"
        )
    return confirmed(name, side, axis, positions)


def along_side(name: str, side: Axis, axis: Axis) -> Indices:
    positions = by_label(name, side, _with_names(axis, side))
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
    return confirmed(name, side, axis, np.arange(axis.size))


def _with_names(axis: Axis, side: Axis) -> Axis:
    """Give an axis without labels those of its coordinate that holds the same as an argument's."""
    for key in further_names(axis) if side.has_own_labels and not axis.has_own_labels else ():
        named = labelled_by(axis, [key])
        if named.labels.is_unique and not len(find(side.labels, named.labels)[1]):
            return named
    return axis


def by_label(name: str, side: Axis, axis: Axis, *, partial: bool = False) -> Indices | None:
    """Look the labels of `axis` up on a side; None if either has none to go by.

    With `partial`, one that is missing gives -1.
    """
    if side.labels is None or axis.labels is None:
        return None
    if are_equal(side.labels, axis.labels):
        return np.arange(axis.size)
    if _is_unrelated(axis, side.labels) or _is_unrelated(side, axis.labels):
        return None
    positions, missing = find(side.labels, axis.labels)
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
        return labels.dtype.kind not in "iu" and bool(len(find(axis.labels, labels)[1]))
    return len(find(labels, axis.labels)[1]) == axis.size


def shared_names(side: Axis, axis: Axis) -> list[Hashable]:
    """Return the names that have values on both axes, other than mere positions."""
    return sorted((names_on(side) & names_on(axis)) - {*side.counted, *axis.counted}, key=str)


def agree(side: Axis, axis: Axis, positions: Indices) -> bool:
    """Tell whether those values are the same at these positions, to single precision."""
    for key in set(shared_names(side, axis)) - (set(index_names(side)) & set(index_names(axis))):
        found = np.asarray(values_of(side, key))[positions[positions >= 0]]
        own = np.asarray(values_of(axis, key))[positions >= 0]
        if found.dtype.kind == own.dtype.kind == "f":
            if not np.allclose(found, own, 1e-6, 0, equal_nan=True):
                return False
        elif not are_equal(as_index(found), as_index(own)):
            return False
    return True


def _renamed(side: Axis, axis: Axis) -> Axis:
    """Give a side's coordinates the names under which the data has the same floats or words."""

    def contents(own: Axis, keys: Any) -> dict[Hashable, Array]:
        arrays = {key: np.asarray(values_of(own, key)) for key in keys}
        return {
            key: np.sort(x.astype(str) if x.dtype == object else x)
            for key, x in arrays.items()
            if x.dtype.kind in "fUO"
        }

    given = contents(side, further_names(side))
    known = contents(axis, names_on(axis)) if given else {}
    pairs = [(new, old) for new in known for old in given if np.array_equal(known[new], given[old])]
    if len({new for new, _ in pairs}) < len(pairs):  # as x and y may be, on a square grid
        return side
    return replace(side, coordinates={new: side.coordinates[old] for new, old in pairs})


def confirmed(name: str, side: Axis, axis: Axis, positions: Indices) -> Indices:
    """Return positions that no labels back, unless shared coordinates put the entries elsewhere."""
    if not shared_names(side, axis) and side.size == axis.size:
        side = _renamed(side, axis)
    if agree(side, axis, positions):
        return positions
    keys = shared_names(side, axis)
    found, missing = find(labelled_by(side, keys).labels, labelled_by(axis, keys).labels)
    if not len(missing) and len(found) == axis.size:
        return found
    warn(
        f"{name} has no labels to go by, and its coordinates {keys} do not match the data's, so "
        f"it is used by position; pass {name}.values if that is right",
        UserWarning,
    )
    return positions
