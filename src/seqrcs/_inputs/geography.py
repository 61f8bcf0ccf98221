"""Where the cells of a labelled grid lie.

A coordinate is known by its units, its CF attributes or its name. Labels that may only identify the
cells are never taken for positions.
"""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .._runtime import Array, warn
from .._runtime.lazy import lazy
from .readers import coordinates_of
from .readers.base import Axis, Coordinate

# For each kind: the CF units, a name or standard name that leaves no doubt, and a word in a name.
_KINDS = {
    "latitude": (
        r"degrees?_?n(orth)?",
        r"(nav_|grid_|geo|[txur])?lat(itude)?(_rho)?",
        r"(geo|[cetuvx])?lat(itude)?s?|gphi[tuvf]",
    ),
    "longitude": (
        r"degrees?_?e(ast)?",
        r"(nav_|grid_|geo|[txur])?lon(g|gitude)?(_rho)?",
        r"(geo|[cetuvx])?lon(gitude)?s?|x?long|lng|glam[tuvf]",
    ),
    "x": ("", r"x|projection_x_coordinate", r"x(x|c|pos|coord|utm)?|utmx|east(ing)?"),
    "y": ("", r"y|projection_y_coordinate", r"y(y|c|pos|coord|utm)?|utmy|north(ing)?"),
    "z": ("", r"z", r"z(c|pos|coord)?"),
}
_IN_RADIANS = r"(lat|lon)(Cell|Edge|Vertex)|[cev]l(at|on)"  # as MPAS and ICON name them
_LENGTH = r"depth\w?|height|alt(itude)?|elev(ation)?|lev(el)?|dist(ance)?|pos(ition)?"
_LENGTH += r"|r(adius)?|range|offset|[kcm]?m|wave(length|number)|freq(uency)?"
_LIST = r"n?(station|stn|site|sensor|gau?ge|buoy|well|id|loc(ation)?|point|node|cell|face)s?"
_WANTED = "the coordinates lat and lon, or x and y"


def has_word(name: Hashable, pattern: str) -> bool:
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", "" if name is None else str(name))
    return any(re.fullmatch(pattern, word, re.IGNORECASE) for word in words)


def _certainty(kind: str, name: Hashable, attrs: Any) -> int:
    """Return 3 if the attributes mark this kind, 2 if the name does, and 1 if it only hints."""
    units, exact, word = _KINDS[kind]
    standard, axis = (str(attrs.get(key)).lower() for key in ("standard_name", "axis"))
    if units and re.fullmatch(units, str(attrs.get("units")), re.IGNORECASE):
        return 3
    if re.fullmatch(exact, standard) or axis == kind:
        return 3
    return 2 if re.fullmatch(exact, str(name), re.IGNORECASE) else int(has_word(name, word))


def is_longitude(name: Hashable, attrs: Any) -> bool:
    """Tell whether a coordinate repeats every 360 of its units."""
    is_radians = str(attrs.get("units")).startswith("rad") or re.fullmatch(_IN_RADIANS, str(name))
    return bool(_certainty("longitude", name, attrs)) and not is_radians


def shorter_way(degrees: Array) -> Array:
    """Take differences of longitude the shorter way round."""
    return (degrees + 180) % 360 - 180


def is_spatial(name: Hashable, attrs: Any) -> bool:
    """Tell whether a coordinate is known to measure a position."""
    return any(_certainty(kind, name, attrs) for kind in _KINDS) or has_word(name, _LENGTH)


def lists_places(axis: Axis) -> bool:
    """Tell whether an axis is named as a list of stations or cells, whose order means nothing."""
    return has_word(axis.name, _LIST) or axis.name == "ncol"


class Geography:
    """The positions of a grid's cells. Each array that it returns has an entry for every cell."""

    def __init__(self, field: Any, axes: Sequence[Axis]) -> None:
        self._axes = axes
        self._sides = [position for position, axis in enumerate(axes) if axis.size != 1]
        self._numeric = [c for c in coordinates_of(field, axes) if c.values.dtype.kind in "iuf"]

    def find(self, kind: str, beside: Coordinate | None = None) -> Coordinate | None:
        """Return the likeliest coordinate of a kind, and of the same family as another.

        A model's true coordinates lie along more dimensions than its nominal ones.
        """

        def merit(c: Coordinate) -> tuple[Any, ...]:
            is_true = not has_word(c.name, r"nominal|grid|rl(at|on)|index|err(or)?")
            is_akin = beside is not None and _family(c) == _family(beside)
            return len(self._spanned(c)), is_akin, is_true, _certainty(kind, c.name, c.attrs)

        fitting = [c for c in self._numeric if _certainty(kind, c.name, c.attrs)]
        return max(fitting, key=merit, default=None)

    def _spanned(self, *coordinates: Coordinate) -> set[int]:
        return {position for c in coordinates for position in c.along if position in self._sides}

    @lazy
    def _plane(self) -> list[Coordinate]:
        """Those of x, y and z that vary."""
        found = [x := self.find("x"), self.find("y", x), self.find("z", x)]
        varying = [c for c in found if c is not None and self._spanned(c)]

        def only_numbers(c: Coordinate) -> bool:  # the cells along a dimension that has such a name
            is_index = c.values.dtype.kind in "iu" and c.name == self._axes[c.along[0]].name
            return is_index and sum(other.along == c.along for other in varying) > 2

        return [c for c in varying if not only_numbers(c)]

    @lazy
    def sphere(self) -> tuple[Array, Array] | None:
        """Latitude and longitude in degrees, if the cells lie along a sphere."""
        north = self.find("latitude")
        east = self.find("longitude", north)
        if east is None:
            return None
        if north is None:  # a ring is taken as the equator
            is_ring = [self._axes[side].name for side in self._sides] == [east.name]
            return (np.zeros(east.grid).ravel(), _degrees(east)[0]) if is_ring else None
        given = {c.name for c in self._plane} - {axis.name for axis in self._axes}
        if _certainty("latitude", north.name, north.attrs) < 2 and {"x", "y"} <= given:
            return None
        if all(np.ptp(np.asarray(angle)) == 0 for angle in (north, east)):
            return None
        latitude, longitude = _degrees(north, east)
        return latitude, longitude

    def positions(self) -> list[Array]:
        """Return Cartesian coordinates, or raise if there are only names or numbers of places."""
        found, shape = list(self._plane), tuple(axis.size for axis in self._axes)
        has_plane, guessed = len(found) > 1, []
        for side in sorted(set(self._sides) - self._spanned(*found)):
            axis, sureness = self._axes[side], self._sureness_of_length(side)
            where = "its columns" if axis.name is None else repr(axis.name)
            if has_plane and not self._is_measured(side):
                continue  # such as several variables in one place
            if sureness:
                values = axis.labels if axis.has_own_labels else np.arange(axis.size)
                found.append(Coordinate(axis.name, values, (side,), shape))
                guessed += [where] * (sureness == 1)
            elif not (found and _has_names(axis) and not lists_places(axis)):
                raise ValueError(
                    f"min_distance needs numeric coordinates, but fields has only labels along "
                    f"{where}; pass a DataArray with {_WANTED}, or x alone for a line"
                )
        if guessed:
            warn(
                f"fields has no known coordinates along {' and '.join(guessed)}, so min_distance "
                f"counts steps or labels there; pass a DataArray with {_WANTED}, or x alone",
                UserWarning,
            )
        return [np.asarray(c, float) for c in found] or [np.zeros(shape).ravel()]

    def _is_measured(self, side: int) -> bool:
        """Tell whether the labels along a side have units, a length's name or fractions."""
        axis = self._axes[side]
        if not axis.has_own_labels or _has_names(axis) or lists_places(axis):
            return False
        has_units = any(c.name == axis.name and "units" in c.attrs for c in self._numeric)
        return has_units or has_word(axis.name, _LENGTH) or bool((axis.labels % 1 > 0).any())

    def _sureness_of_length(self, side: int) -> int:
        """Return 2 if a side's labels, or else its steps, are distances, and 1 if in doubt."""
        axis, is_line = self._axes[side], len(self._sides) == 1
        if not axis.has_own_labels:  # it may have coordinates that were not understood
            has_others = any(side in c.along and c.name != axis.name for c in self._numeric)
            if has_others and (is_line or lists_places(axis)):
                return 0
            return 1 if has_others or lists_places(axis) else 2
        if _has_names(axis) or lists_places(axis):
            return 0
        steps = set(np.abs(np.diff(axis.labels)).tolist())
        if self._is_measured(side) or (len(steps) == 1 and not is_line):
            return 2
        # Identifiers are whole numbers too, but they count from one or more, or have gaps.
        is_regular = len(steps) == 1 and (steps != {1} or axis.labels.min() == 0)
        return int(is_regular or axis.labels.dtype.kind == "f")

    def on_map(self) -> list[tuple[str, Array]] | None:
        """Return the names and values of two real coordinates that spread the cells over a map."""
        shape = [self._axes[side].size for side in self._sides]
        if self.sphere is not None:
            north, east = (angle.reshape(shape) for angle in self.sphere)
            if len(shape) == 1 and _varies(north) and _varies(east):
                return [("longitude", east), ("latitude", north)]
            if len(shape) == 2 and _is_mesh(north, east):
                # Join the two sides of the date line.
                east = np.unwrap(np.unwrap(east, period=360, axis=0), period=360, axis=1)
                if _is_unbroken(north, east):
                    return [("longitude", east), ("latitude", north)]
        sides = [(str(c.name), np.asarray(c, float).reshape(shape)) for c in self._plane]
        sides = [(name, values) for name, values in sides if _varies(values)][:2]
        is_map = len(sides) == 2 and (len(shape) == 1 or _is_mesh(sides[0][1], sides[1][1]))
        return sides if is_map else None

    def drawing_axes(self) -> list[tuple[str, Array]]:
        """Return the names and values of x and, unless the cells lie on a line, of y."""
        if found := self.on_map():
            return found
        shape, sides = tuple(axis.size for axis in self._axes), []
        unplaced = []
        for side in self._sides or [0]:
            axis = self._axes[side]
            labels = (
                np.arange(axis.size) if axis.labels is None or _has_names(axis) else axis.labels
            )
            own = Coordinate(axis.name, labels, (side,), shape)
            if not axis.has_own_labels or _has_names(axis) or lists_places(axis):
                real = [*self._plane, self.find("longitude"), self.find("latitude")]
                on_side = (c for c in real if c and c.along == (side,) and _varies(np.asarray(c)))
                own = next(on_side, own) if len(self._sides) == 1 else own
            if own.name == axis.name and (lists_places(axis) or _has_names(axis)):
                unplaced.append(axis.name)
            values = np.asarray(own).reshape([shape[side] for side in self._sides] or 1)
            sides.append((str(own.name), values))
        if unplaced:
            has_map = self.sphere is not None or len(self._plane) > 1
            remedy = "select one slice of it" if has_map else f"give it {_WANTED}"
            warn(
                f"field is drawn in the order of its labels along {unplaced}, as it has no "
                f"coordinates that span a map; for one, {remedy}",
                UserWarning,
            )
        return sides if sides[0][0] == "x" else sides[::-1]


def _has_names(axis: Axis) -> bool:
    return axis.labels is not None and axis.labels.dtype.kind not in "iuf"


def _family(coordinate: Coordinate) -> str:
    """Return what the names of a pair have in common, as TLAT and TLONG have the T."""
    name = str(coordinate.name).lower()
    return re.sub(r"lat(itude)?|lon(gitude|g)?|east|north|[xyz]", "", name)


def _degrees(*angles: Coordinate) -> list[Array]:
    values = [np.asarray(angle, float) for angle in angles]
    units = [str(angle.attrs.get("units", "")).lower() for angle in angles]
    if len(angles) == 2 and not any(units):
        north, east = (np.abs(side[np.isfinite(side)]).max(initial=0) for side in values)
        if north <= 1.001 * np.pi / 2 and east <= 2.001 * np.pi:
            if re.fullmatch(_IN_RADIANS, str(angles[0].name)):
                return list(np.degrees(values))
            warn(
                f"{angles[0].name} and {angles[1].name} have no units and are read as degrees, "
                "but are small enough to be radians; set their attrs['units'] to either word",
                UserWarning,
            )
    is_radians = any(own.startswith("rad") for own in units)
    return [
        np.degrees(side) if own.startswith("rad") or (is_radians and not own) else side
        for side, own in zip(values, units, strict=True)
    ]


def _varies(values: Array) -> bool:
    known = values[np.isfinite(values)]
    return bool(len(known) and np.ptp(known))


def _is_mesh(x: Array, y: Array) -> bool:
    """Tell whether both vary, and between them along both sides. NaN fails this."""
    spans = np.array([[np.ptp(side, axis=axis).max() > 0 for axis in (0, 1)] for side in (x, y)])
    return bool(spans.any(axis=0).all() and spans.any(axis=1).all())


def _is_unbroken(north: Array, east: Array) -> bool:
    """Tell whether a mesh can be drawn in these angles: a curved one tears at a pole or a seam."""
    if any((north == north.take([0], axis)).all() for axis in (0, 1)):  # its rows are parallels
        return True
    steps = [np.abs(np.diff(east, axis=axis)).max(initial=0) for axis in (0, 1)]
    return bool(max(steps) < 90)  # four cells around a pole share 360 degrees
