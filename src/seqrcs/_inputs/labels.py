"""Match what the caller says about rows or columns with the labels of the data."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._runtime import Array, Indices, warn
from .readers import axes_of, pandas
from .readers.base import Axis


def matrix_axis(data: Any, axis: int) -> Axis | None:
    """Describe the rows (0) or the columns (1) of a labelled matrix."""
    axes = axes_of(data)
    return axes[axis] if len(axes) == 2 else None


def axis_for(names: Any, *masks: Any) -> Axis | None:
    """Describe an axis of which only the names are known, if a labelled mask needs that."""
    return pandas.axis_with(pandas.as_index(names)) if any(map(axes_of, masks)) else None


def flattened_axis(data: Any) -> Axis | None:
    """Describe all entries of a labelled array, in C order."""
    return stacked_axis(axes_of(data))


def stacked_axis(axes: Sequence[Axis]) -> Axis | None:
    """Describe the grid that some axes span, in C order."""
    return pandas.stacked(axes) if len(axes) > 1 else next(iter(axes), None)


def labels_at(axis: Axis | None, indices: Indices) -> Any:
    """Return the labels at these positions, or None if there are none."""
    return None if axis is None or axis.labels is None else axis.labels[indices]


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
    return np.ravel_multi_index(positions, [side.size for side in sides])


def _by_name(name: str, side: Axis, axis: Axis) -> Indices | None:
    """Locate the data along one side of a mask, if the data knows that side's name."""
    levels, own_levels = pandas.level_names(axis.labels), pandas.level_names(side.labels)
    if own_levels and None not in own_levels and set(own_levels) <= {*levels, *axis.coordinates}:
        wanted = [
            axis.labels.get_level_values(key) if key in levels else axis.coordinates[key]
            for key in own_levels
        ]
        return _along(name, side, pandas.axis_with(pandas.as_index(*wanted)))
    if side.name is None:
        return None
    if side.name == axis.name:
        return _along(name, side, axis)
    if side.name in levels:
        return _along_level(name, side, axis, levels.index(side.name))
    if side.name in axis.coordinates:
        return _along(name, side, pandas.axis_with(pandas.as_index(axis.coordinates[side.name])))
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
    if positions is None:
        positions = pandas.grid_positions(axis.labels, level, side.size)
    if positions is None:
        raise ValueError(
            f"{name} has {side.size} entries along {side.name!r}, and no labels in common with the "
            "data that say where they lie; give both the same coordinates"
        )
    return positions


def _along(name: str, side: Axis, axis: Axis) -> Indices:
    positions = _by_label(name, side, axis)
    if positions is not None:
        return positions
    if side.name in axis.across:
        raise ValueError(
            f"{name} lies along {side.name!r}, but the choice is along {axis.name!r}; "
            f"transpose the data, or pass {name}.values to go by position"
        )
    if side.size != axis.size:
        raise ValueError(
            f"{name} has length {side.size} and no labels in common with the data; "
            f"pass one of length {axis.size}, or give both the same labels"
        )
    return np.arange(axis.size)


def _by_label(name: str, side: Axis, axis: Axis) -> Indices | None:
    """Look the data's labels up in a mask's; None if either has none to go by."""
    if side.labels is None or axis.labels is None:
        return None
    if pandas.are_equal(side.labels, axis.labels):
        return np.arange(axis.size)
    if _is_unrelated(axis, side.labels) or _is_unrelated(side, axis.labels):
        return None
    positions, missing = pandas.find(side.labels, axis.labels)
    if len(missing) and side.is_numbered:
        return None
    if len(missing) or len(positions) > axis.size:
        fault = "repeats some labels"
        if len(missing):
            fault = f"lacks the label {axis.labels[missing[:1]].tolist()[0]!r}"
        raise ValueError(
            f"{name} {fault} of the data; give it one entry for each label, "
            f"or pass {name}.values to go by position"
        )
    if side.is_numbered and side.size == axis.size and side.labels.dtype.kind in "iu":
        warn(
            f"{name} has the default index, and the data has the same labels in another order, so "
            f"they are matched by label; pass {name}.values to go by position",
            UserWarning,
        )
    return positions


def _is_unrelated(axis: Axis, labels: Any) -> bool:
    """Tell whether the axis has only default labels, which the other labels cannot refer to."""
    if not axis.is_numbered:
        return False
    if axis.labels.dtype.kind in "iu":
        return labels.dtype.kind not in "iu"
    return len(pandas.find(labels, axis.labels)[1]) == axis.size


def positions_of(name: str, value: Any, wanted: Array, axis: Axis) -> Array:
    """Turn `wanted`, the array of what the caller passed as `value`, into positions.

    Integers are positions. Beside other labels, one that can only be a label is taken as that.
    """
    labels = axis.labels
    if wanted.dtype.kind in "iu":
        if pandas.is_index(value):
            _warn_if_labels(name, wanted, labels)
        return wanted
    if wanted.dtype == object and isinstance(value, list | tuple):
        is_position = [isinstance(x, numbers.Integral) and 0 <= int(x) < axis.size for x in wanted]
        if any(is_position):
            _warn_if_labels(name, wanted[is_position].astype(np.intp), labels)
            return np.hstack(
                [
                    wanted[i] if known else _look_up(name, wanted[i : i + 1], labels)
                    for i, known in enumerate(is_position)
                ]
            )
    return _look_up(name, value if pandas.is_index(value) else wanted, labels)


def _look_up(name: str, wanted: Any, labels: Any) -> Indices:
    positions, missing = pandas.find(labels, wanted)
    if len(missing):
        raise ValueError(
            f"{name} holds {wanted.tolist()[missing[0]]!r}, which is not a label; "
            "pass labels or integer positions"
        )
    return positions


def _warn_if_labels(name: str, integers: Array, labels: Any) -> None:
    if labels.dtype.kind not in "iuO" or pandas.level_names(labels):
        return
    positions, missing = pandas.find(labels, integers)
    if not len(missing) and not np.array_equal(positions, integers):
        warn(
            f"{name} holds integers that are also labels, but integers are always positions; pass "
            "a result's .indices, or convert labels with the index's .get_indexer(labels)",
            UserWarning,
        )


def chosen_on(result: Any, axis: Axis | None) -> Any:
    """Return a result's indices, moved to where `axis` has their labels; pass anything else on."""
    if axes_of(result) or not hasattr(result, "indices"):
        return result
    labels = getattr(result, "labels", None)
    if labels is None or axis is None or axis.labels is None:
        return result.indices
    is_named = pandas.have_same_names(axis.labels, labels)
    if is_named or (axis.has_own_labels and labels.dtype.kind not in "iu"):
        positions, missing = pandas.find(axis.labels, labels)
        if not len(missing):
            return positions if len(positions) == len(labels) else result.indices
        if is_named:
            warn(
                "the data lacks some of the result's labels, so its positions are used", UserWarning
            )
    return result.indices
