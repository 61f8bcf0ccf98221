"""polars' DataFrame, and Arrow's Table and RecordBatch. Their columns have names.

narwhals could stand in for these few lines, but neither package installs it, and it knows nothing
of what fills the pandas reader: sparse columns, and the levels of an Index.
"""

import re
from typing import Any

import numpy as np

from ..._runtime import Array, require_memory, warn
from ..entries import objects_as_numbers
from .base import Axis, is_instance
from .pandas import as_index, axis_with, marked


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`. A polars Series is a plain array-like."""
    return any(is_instance(value, "polars", kind) for kind in ("DataFrame", "LazyFrame")) or any(
        is_instance(value, "pyarrow", kind) for kind in ("Table", "RecordBatch", "ChunkedArray")
    )


def values(value: Any, name: str) -> Array:
    """Return the numbers in their common type, with a mask where they are null."""
    if is_instance(value, "polars", "LazyFrame"):
        raise TypeError(f"{name} is a polars LazyFrame, which is a query; pass {name}.collect()")
    if is_instance(value, "pyarrow", "ChunkedArray"):
        return _arrow_column(value, name)
    value = without_index(value)
    if is_instance(value, "polars", "DataFrame"):
        if _is_plain(value):
            return value.to_numpy()  # a view, if the columns lie side by side in memory
        columns, read = value.get_columns(), _polars_column
    else:
        columns, read = value.columns, _arrow_column
    arrays = [
        read(column, f"column {key!r} of {name}")
        for key, column in zip(_names(value), columns, strict=True)
    ]
    if not arrays:
        return np.empty(value.shape)
    dtype = np.result_type(*{array.dtype for array in arrays})
    require_memory(f"{name}, as one array,", value.shape, dtype, "pass fewer rows, or a Dask array")
    matrix = np.array(arrays, dtype).T
    has_gaps = np.array(list(map(has_nulls, columns)))
    return np.ma.array(matrix, mask=np.isnan(matrix) & has_gaps) if has_gaps.any() else matrix


def without_index(table: Any) -> Any:
    """Drop the columns in which a pandas index was stored."""
    index = _index_columns(table)
    return table.select([key for key in _names(table) if key not in index]) if index else table


def _stored_index(table: Any) -> list[Any]:
    """Return the levels that Arrow's schema lists: names of columns, or descriptions of ranges."""
    metadata = None if is_instance(table, "polars", "DataFrame") else table.schema.pandas_metadata
    return (metadata or {}).get("index_columns", [])


def _index_level(column: Any) -> Any:
    has_zone = getattr(getattr(column, "type", None), "tz", None)  # which NumPy would drop
    return np.array(column.to_pylist()) if has_zone else column


def _rows(table: Any, index: list[str]) -> Axis:
    if index:
        return axis_with(as_index(*(_index_level(table[key]) for key in index)))
    for level in _stored_index(table):
        if isinstance(level, dict):
            labels = range(level["start"], level["stop"], level["step"])
            if len(labels) == table.shape[0]:  # unless the table has been cut since
                return axis_with(as_index(labels))
    return Axis(None, table.shape[0], is_anonymous=True)


def _index_columns(table: Any) -> list[str]:
    """Name those columns. polars keeps no schema, but only the name of an unnamed level."""
    if len(getattr(table, "shape", ())) != 2:
        return []
    listed = _stored_index(table)
    return [
        key for key in _names(table) if key in listed or re.fullmatch(r"__index_level_\d+__", key)
    ]


def has_nulls(column: Any) -> bool:
    """Tell whether this is a polars Series or an Arrow array with missing entries."""
    if is_instance(column, "polars", "Series"):
        return column.null_count() > 0
    is_arrow = any(is_instance(column, "pyarrow", kind) for kind in ("Array", "ChunkedArray"))
    return is_arrow and column.null_count > 0


def _is_plain(frame: Any) -> bool:
    """Tell whether all columns have the same type, which NumPy has too, and no nulls."""
    dtypes = set(frame.dtypes)
    is_native = len(dtypes) == 1 and _is_native(*dtypes)
    return is_native and not any(frame.null_count().row(0))


def _is_native(dtype: Any) -> bool:
    return dtype.is_float() or (dtype.is_integer() and "128" not in str(dtype))


def _polars_column(column: Any, name: str) -> Array:
    dtype = column.dtype
    if _is_native(dtype):
        return column.to_numpy()
    if dtype.is_temporal():
        warn(
            f"{name} has dtype {dtype}, and is read as a count of time units; drop it, or cast it "
            "to a number",
            UserWarning,
        )
        return column.to_physical().cast(float).to_numpy()
    if dtype.is_numeric():
        return column.cast(float).to_numpy()
    if str(dtype) not in ("Boolean", "Null", "Object"):
        raise _not_numeric(name, dtype)
    return objects_as_numbers(column.to_numpy(), name)


def _arrow_column(column: Any, name: str) -> Array:
    from pyarrow import types

    kind = column.type
    if types.is_dictionary(kind) or types.is_run_end_encoded(kind):
        kind = kind.value_type
    kind = getattr(kind, "storage_type", kind)  # of an extension type
    tests = types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null
    if not any(test(kind) for test in tests):
        raise _not_numeric(name, kind)
    if types.is_dictionary(column.type):  # NumPy would get the last entry in place of a null
        column = column.cast(kind)
    return objects_as_numbers(column.to_numpy(zero_copy_only=False), name)


def _not_numeric(name: str, dtype: Any) -> TypeError:
    return TypeError(f"{name} has dtype {dtype}, which is not numeric; drop it or encode it")


def _names(table: Any) -> list[str]:
    return table.columns if is_instance(table, "polars", "DataFrame") else table.column_names


def axes(value: Any) -> tuple[Axis, ...]:
    """Describe the rows and the columns of a table."""
    if len(getattr(value, "shape", ())) != 2:
        return ()
    index = _index_columns(value)
    names = [key for key in _names(value) if key not in index]
    is_numbered = all(key == f"column_{j}" for j, key in enumerate(names))  # polars' default
    labels = as_index(np.array(names, object))
    labels = marked(labels) if is_instance(value, "polars", "DataFrame") else labels
    return _rows(value, index), Axis(None, len(names), labels, is_numbered, is_anonymous=True)
