"""pandas' DataFrame and Series, and its Index, in which xarray keeps labels too.

pandas is imported only for labelled input. Where it is not installed, the only labels are a table's
column names, and an array of them stands in for the Index.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import cache
from itertools import chain
from types import FrameType
from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime import Array, Indices
from ..entries import objects_as_numbers, working_dtype
from .base import Axis, is_instance


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    return is_instance(value, "pandas", "DataFrame") or is_instance(value, "pandas", "Series")


def values(value: Any, name: str) -> Any:
    """Return the numbers, with NaN for missing ones; sparse if most columns are."""
    if value.ndim == 1:
        return _column_values(value, name) if value.dtype.kind in "biufc" else np.asarray(value)
    dtypes = value.dtypes.tolist()
    if all(isinstance(dtype, np.dtype) and dtype.kind in "iufc" for dtype in set(dtypes)):
        return value.to_numpy()
    is_sparse = 2 * sum(map(_omits_zeros, dtypes)) > len(dtypes)
    if not is_sparse and all(dtype.kind in "biufc" for dtype in set(dtypes)):
        common = np.result_type(*map(_numpy_dtype, set(dtypes)))
        return value.to_numpy(dtype=working_dtype(common, name), na_value=np.nan)
    read = _nonzeros if is_sparse else _column_values
    columns: list[Any] = [
        read(column, f"column {key!r} of {name}") for key, column in value.items()
    ]
    if not is_sparse:
        return np.array(columns).T
    rows, entries = zip(*columns, strict=True)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concatenate(entries), np.concatenate(rows), starts), shape=value.shape
    )


def _numpy_dtype(dtype: Any) -> np.dtype[Any]:
    return np.dtype(getattr(dtype, "numpy_dtype", None) or dtype.type)


def _omits_zeros(dtype: Any) -> bool:
    return is_instance(dtype, "pandas", "SparseDtype") and dtype.fill_value in {0}


def _column_values(column: Any, name: str) -> Array:
    dtype = column.dtype
    if dtype.type in (np.object_, Decimal):
        return objects_as_numbers(column.to_numpy(object, na_value=np.nan), name)
    if dtype.kind not in "biufc":
        raise TypeError(
            f"{name} has dtype {dtype}, which is not numeric; drop it or make it the index"
        )
    if isinstance(dtype, np.dtype) or not column.hasnans:
        return np.asarray(column, _numpy_dtype(dtype))
    return column.to_numpy(working_dtype(_numpy_dtype(dtype), name), na_value=np.nan)


def _nonzeros(column: Any, name: str) -> tuple[Indices, Array]:
    if _omits_zeros(column.dtype) and column.dtype.kind in "biufc":
        return column.array.sp_index.to_int_index().indices, column.array.sp_values
    entries = _column_values(column, name)
    rows = np.flatnonzero(entries)
    return rows, entries[rows]


def axes(value: Any) -> tuple[Axis, ...]:
    """Describe the index and, of a DataFrame, the columns."""
    return tuple(map(axis_with, value.axes))


def multiplying(frame: FrameType | None) -> Any:
    """Return the operand, if pandas called `__array__` from `frame` for ``operand @ other``."""
    if frame is None or frame.f_code.co_name != "dot":
        return None
    return frame.f_locals["self"] if knows(frame.f_locals.get("self")) else None


def numbered(value: Any) -> Any:
    """Return a Series of the positions along a Series, or along the columns of a DataFrame."""
    import pandas as pd

    return pd.Series(range(value.shape[-1]), value.axes[-1])


def is_index(value: Any) -> bool:
    """Tell whether `value` is an Index, as a result's `labels` are."""
    return is_instance(value, "pandas", "Index")


def axis_with(labels: Any) -> Axis:
    """Describe the axis that has this Index."""
    is_numbered = is_instance(labels, "pandas", "RangeIndex") and _counts_from_zero(labels)
    name = getattr(labels, "name", None)
    return Axis(name, len(labels), labels, is_numbered, is_anonymous=name is None)


def _counts_from_zero(labels: Any) -> bool:
    import pandas as pd

    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def as_index(*levels: Any) -> Any:
    """Return an Index of one array of labels, or a MultiIndex of several."""
    try:
        import pandas as pd
    except ImportError:
        return np.asarray(levels[0])
    if len(levels) == 1 and isinstance(levels[0], range):
        return pd.RangeIndex.from_range(levels[0])
    arrays = [level if is_index(level) else np.asarray(level) for level in levels]
    if len(arrays) > 1:
        return pd.MultiIndex.from_arrays(arrays)
    return arrays[0] if is_index(arrays[0]) else pd.Index(arrays[0], tupleize_cols=False)


def marked(labels: Any) -> Any:
    """Return an Index that is known to hold labels, even if they are integers.

    It is a Sequence too, as polars needs for ``frame[labels]``.
    """
    if is_index(labels):
        labels = as_index(labels.to_numpy()).rename(labels.name)
        labels.__class__ = _marked_type()  # the constructor would return a plain Index
    return labels


def is_marked(value: Any) -> bool:
    """Tell whether an Index comes from `marked`."""
    return is_index(value) and isinstance(value, _marked_type())


@cache
def _marked_type() -> type:
    import pandas as pd

    class Alike(type):
        def __eq__(cls, other: object) -> bool:  # pandas.testing compares the types
            return other is cls or other is pd.Index

        __hash__ = type.__hash__

    class Index(pd.Index, metaclass=Alike):
        def __bool__(self) -> bool:
            return len(self) > 0

        # pandas compares and looks up strings of its own dtype only in a plain Index.
        def equals(self, other: Any) -> bool:
            return pd.Index(self.array, dtype=self.dtype).equals(other)

        def _get_engine_target(self) -> Any:
            return pd.Index(self.array, dtype=self.dtype)._get_engine_target()

        def __reduce__(self) -> Any:
            return pd.Index(self.tolist(), dtype=self.dtype, name=self.name).__reduce__()

    Sequence.register(Index)
    return Index


def level_names(labels: Any) -> list[Hashable]:
    """Return the names of a MultiIndex's levels; other labels have none."""
    return list(labels.names) if getattr(labels, "nlevels", 1) > 1 else []


def named_levels(labels: Any) -> dict[Hashable, Any]:
    """Return the values of an Index, or of each level of a MultiIndex, that has a name."""
    names = enumerate(labels.names) if is_index(labels) else ()
    return {name: labels.get_level_values(level) for level, name in names if name is not None}


def are_equal(labels: Any, others: Any) -> bool:
    """Tell whether two axes have the same labels in the same order."""
    return labels.equals(others) if is_index(labels) else np.array_equal(labels, others)


def stacked(grid: Sequence[Axis]) -> Axis | None:
    """Return the one axis along which a grid's cells lie in C order."""
    try:
        import pandas as pd
    except ImportError:
        return None

    levels = [range(axis.size) if axis.labels is None else axis.labels for axis in grid]
    cells = pd.MultiIndex.from_product(levels, names=[axis.name for axis in grid])
    counted = {axis.name: axis.size for axis in grid if axis.labels is None}
    return replace(axis_with(cells), counted=counted)


def level_axis(labels: Any, level: int) -> Axis:
    """Describe a stacked axis by one level of its MultiIndex alone."""
    name, is_numbered = labels.names[level], _counts_from_zero(labels.levels[level])
    return Axis(name, len(labels), labels.get_level_values(level), is_numbered, name is None)


def grid_positions(labels: Any, level: int, size: int) -> Indices | None:
    """Return where each cell lay along one side of its grid, if that can have had this size.

    A whole grid shows its order. One with gaps has it only in the MultiIndex's levels, which
    pandas may have sorted: they are trusted if the cells follow them, or if they are positions.
    """
    seen = [codes.factorize()[0] for codes in map(as_index, labels.codes)]
    sides = [int(codes.max(initial=-1)) + 1 for codes in seen]
    if sides[level] == size and math.prod(sides) == len(labels) and _in_c_order(seen):
        return seen[level]
    known, codes = labels.levels[level], labels.codes[level]
    is_trusted = _in_c_order(labels.codes) or _counts_from_zero(known)
    return codes if is_trusted and len(known) == size and (codes >= 0).all() else None


def _in_c_order(codes: Sequence[Array]) -> bool:
    return np.array_equal(np.lexsort(codes[::-1]), np.arange(len(codes[0])))


def find(labels: Any, wanted: Any) -> tuple[Indices, Indices]:
    """Return every position of each wanted label, or -1, and which of them were not found."""
    wanted = as_index(wanted)
    if not is_index(wanted):
        return _find_names(labels, wanted)
    if labels.nlevels != wanted.nlevels:
        labels, wanted = labels.to_flat_index(), wanted.to_flat_index()
    elif have_same_names(labels, wanted) and labels.names != wanted.names:
        wanted = wanted.reorder_levels(labels.names)
    if labels.is_unique and not getattr(labels, "is_overlapping", False):
        positions = labels.get_indexer(wanted)
        return positions, np.flatnonzero(positions < 0)
    positions, missing = labels.to_flat_index().get_indexer_non_unique(wanted.to_flat_index())
    return positions, missing


def _find_names(labels: Array, wanted: Array) -> tuple[Indices, Indices]:
    places: dict[Hashable, list[int]] = {}
    for position, label in enumerate(labels.tolist()):
        places.setdefault(label, []).append(position)
    found = [places.get(label, [-1]) for label in wanted.tolist()]
    positions = np.fromiter(chain.from_iterable(found), np.intp)
    return positions, np.flatnonzero([own == [-1] for own in found])


def have_same_names(labels: Any, others: Any) -> bool:
    """Tell whether two Indexes have the same named levels, in any order."""
    names: set[Hashable] = set(getattr(labels, "names", [None]))
    return None not in names and names == set(getattr(others, "names", [None]))
