"""Match whatever lies along an axis of the data with that axis's labels.

Masks and maps go through `alignment`, a method's operands through `in_order`, and the choice that a
result holds through `chosen_on`. All three compare labels by the rules in `matching`.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._runtime import Indices
from .axes import Kept, index_names, labelled_by, names_on, restored, values_of
from .geography import is_longitude, shorter_way
from .matching import (
    Mismatch,
    agree,
    along_side,
    by_label,
    by_name,
    by_order,
    confirmed,
    shared_names,
)
from .readers import axes_of, held_values, pandas, xarray
from .readers.base import Axis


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


def alignment(name: str, value: Any, axis: Axis | None) -> Indices | None:
    """Find, for each position on `axis`, its entry in the flattened mask or costs `value`.

    None means by position. `value` may cover more than the data does, and is repeated along any
    dimension of a stacked grid that it lacks.
    """
    own = axes_of(value)
    if axis is None or not own:
        return None
    found = {side: by_name(name, side, axis) for side in own}
    sides = [side for side in own if side.size != 1 or found[side] is not None] or [own[0]]
    if any(found[side] is None for side in sides):
        if len(sides) == 1:
            found[sides[0]] = along_side(name, sides[0], axis)
        elif not axis.has_own_labels or not any(
            side.has_own_labels or (found[side] is not None and not side.is_anonymous)
            for side in sides
        ):
            return None
        else:
            found = dict(zip(sides, by_order(name, sides, axis), strict=True))
    positions: list[Any] = [found[side] for side in sides]
    order = np.ravel_multi_index(positions, [side.size for side in sides])
    is_guess = len(sides) > 1 and any(side.labels is None for side in sides)
    whole = flattened_axis(value) if is_guess else None
    return order if whole is None else confirmed(name, whole, axis, order)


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
    order = by_name(name, along, axis)
    order = along_side(name, along, axis) if order is None else order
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
    ours, theirs = index_names(own), index_names(axis)
    keys = [key for key in dict.fromkeys(ours + theirs) if key in names_on(own) & names_on(axis)]
    if not any(names and set(names) <= set(keys) for names in (ours, theirs)):
        keys = []
    if set(keys) & {*own.counted, *axis.counted} or not (keys or _are_labelled(own, axis)):
        # Positions hold only on a grid of the same size, and while the coordinates agree.
        is_same = all(axis.counted.get(key, size) == size for key, size in own.counted.items())
        found = None if keys or choice.among not in (None, axis.size) else choice.indices
        if keys and is_same:
            found = by_label("", labelled_by(axis, keys), labelled_by(own, keys), partial=part)
        if found is not None and agree(axis, own, found):
            return found
        if not set(keys := shared_names(axis, own)) - set(ours):
            return None
    if keys:
        axis, own = labelled_by(axis, keys), labelled_by(_wrapped(own, axis, keys), keys)
    if (choice.indices < axis.size).all() and pandas.are_equal(
        axis.labels[choice.indices], own.labels
    ):
        return choice.indices  # even if the labels repeat
    if own.is_numbered and not np.isin(axis.labels, np.arange(choice.among or axis.size)).all():
        return None
    return by_label("", axis, own, partial=part) if axis.has_own_labels else None


def _wrapped(own: Axis, axis: Axis, keys: list[Hashable]) -> Axis:
    """Describe chosen cells by some coordinates, with longitudes in another axis's range."""
    coordinates = {key: np.asarray(values_of(own, key)) for key in keys}
    for key, values in coordinates.items():
        if values.dtype.kind in "iuf" and is_longitude(key, {}):
            known = np.unique(np.asarray(values_of(axis, key)))
            gaps = np.abs(shorter_way(values[:, None].astype(float) - known))
            is_moved = (gaps.min(axis=1) < 1e-4) & ~np.isin(values, known)
            coordinates[key] = np.where(is_moved, known[gaps.argmin(axis=1)], values)
            return Axis(None, own.size, coordinates=coordinates)
    return own


def _are_labelled(*axes: Axis) -> bool:
    """Tell whether each axis has labels other than a grid's positions."""
    return all(
        axis.labels is not None and len(axis.counted) < getattr(axis.labels, "nlevels", 1)
        for axis in axes
    )
