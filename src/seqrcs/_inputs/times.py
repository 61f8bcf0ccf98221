"""Which dimension of labelled snapshots is time."""

import re
from collections.abc import Sequence
from typing import Any

from .._runtime import warn
from .geography import Geography, has_word, lists_places
from .readers import axes_of
from .readers.base import Axis

_CALENDAR = r"(year|yr|season|month|week|day|date|hour|minute)s?"
_REPEATS = r"(snapshot|sample|step|frame|run|case|member|realization|iteration)s?"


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


def require_time_first(name: str, fields: Any) -> None:
    """Raise if another axis is time, or if the first is a part of the map."""
    axes = axes_of(fields)
    position = time_axis(axes)
    if position == 0 or len(axes) < 2:
        return
    is_counter = list(map(_counts_snapshots, axes))
    dims = [f"axis {side}" if axis.name is None else axis.name for side, axis in enumerate(axes)]
    if position is None and not is_counter[0]:
        geography = Geography(fields, axes)
        pairs = [list(map(geography.find, pair)) for pair in (("latitude", "longitude"), "xy")]
        spans = [{side for c in pair if c for side in c.along} for pair in pairs]
        mapped = next((sides for sides in spans if 0 in sides), set())
        others = [side for side in range(1, len(axes)) if side not in mapped]
        counters = [side for side in others if is_counter[side]]
        if counters and (mapped or lists_places(axes[0])):
            position = counters[0]
        elif others and len(mapped) > 1:
            position = others[-1]
        elif lists_places(axes[0]) or any(has_word(dims[side], _CALENDAR) for side in counters):
            warn(
                f"{name} has dimensions {dims}, and its first is taken as time; transpose it if "
                "that is wrong, or else rename the first to 'snapshot'",
                UserWarning,
            )
    if position:
        raise ValueError(
            f"{name} has dimensions {dims}, but its first must be time; transpose it so that "
            f"{dims[position]!r} comes first, or pass its .values if that dimension belongs to "
            "the grid"
        )


def _counts_snapshots(axis: Axis) -> bool:
    """Tell whether an axis could be time, by its name, or by labels of spans or dates."""
    if has_word(axis.name, f"{_CALENDAR}|{_REPEATS}"):
        return True
    if not (axis.has_own_labels and axis.size):
        return False
    return axis.labels.dtype.kind == "m" or bool(re.match(r"\d{4}-\d\d\b", str(axis.labels[0])))
