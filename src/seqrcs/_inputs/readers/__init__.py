"""Other packages' objects. Each reader gives the values and the axes of the types that it knows."""

from typing import Any

from . import pandas, xarray
from .base import Axis

_READERS = (pandas, xarray)


def held_values(value: Any, name: str) -> Any:
    """Return the array inside a labelled object, and any other object as it is."""
    for reader in _READERS:
        if reader.knows(value):
            return reader.values(value, name)
    return value


def axes_of(value: Any) -> tuple[Axis, ...]:
    """Describe the axes of a labelled object; any other has none."""
    for reader in _READERS:
        if reader.knows(value):
            return reader.axes(value)
    return ()
