"""One reader for each foreign type.

`pandas`, `tables`, `anndata` and `xarray` give the values and the axes of labelled objects.
`sparse`, `stores`, `stored_sparse` and `dask` each have a `Storage`. `operators` wraps a
LinearOperator, and `array_like` takes the rest.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from . import anndata, dask, fill_values, pandas, sparse, stored_sparse, stores, tables, xarray
from .base import Axis, Coordinate, Storage

_LABELLED = (pandas, xarray, tables, anndata)
_STORED = (dask, sparse, stores, stored_sparse)
NDARRAY = Storage()


def storage_of(value: Any) -> Storage:
    """Return the way to read an array; anything unknown counts as an ndarray."""
    return next((reader.STORAGE for reader in _STORED if reader.knows(value)), NDARRAY)


def held_values(value: Any, name: str) -> Any:
    """Return the array inside a labelled object, and any other object as it is."""
    return next((reader.values(value, name) for reader in _LABELLED if reader.knows(value)), value)


def name_of_gap(value: Any) -> str:
    """Say what a masked entry among an object's `held_values` stands for."""
    if xarray.knows(value) and fill_values.declared(value.attrs, value.dtype):
        return "its fill value"
    return "a null or NaN" if tables.knows(value) else "a masked entry"


def axes_of(value: Any) -> tuple[Axis, ...]:
    """Describe the axes of a labelled object; any other has none."""
    if type(value) is np.ndarray:  # the usual case, in calls that may take microseconds
        return ()
    return next((reader.axes(value) for reader in _LABELLED if reader.knows(value)), ())


def coordinates_of(field: Any, axes: Sequence[Axis]) -> list[Coordinate]:
    """List the coordinates of a DataArray, or else the labels and levels of some axes."""
    if xarray.knows(field):
        return xarray.coordinates(field)
    shape = tuple(axis.size for axis in axes)
    return [
        Coordinate(name, labels, (position,), shape)
        for position, axis in enumerate(axes)
        for name, labels in pandas.named_levels(axis.labels).items()
    ]
