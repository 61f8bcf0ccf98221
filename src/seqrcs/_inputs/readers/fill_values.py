"""The values that mark missing entries under the CF conventions, where nothing has decoded them."""

import base64
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

_KEYS = ("_FillValue", "missing_value")


def declared(attrs: Mapping[Any, Any], dtype: Any) -> list[Any]:
    """Return the finite fill values among a variable's attributes, as entries of its type."""
    if not isinstance(dtype, np.dtype) or dtype.kind not in "iuf":
        return []
    fills = np.concatenate([[], *(_numbers(attrs[key]) for key in _KEYS if key in attrs)])
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            fills = fills.astype(dtype)
    return list(fills[np.isfinite(fills)])


def is_marker(value: Any) -> bool:
    """Tell whether a store's value for unwritten entries is a usual mark, such as -9999 or 1e20."""
    if not isinstance(value, int | float | np.integer | np.floating):
        return False
    return 9e19 < abs(float(value)) < np.inf or bool(re.fullmatch(r"-9{3,}(\.9+)?", f"{value:g}"))


def _numbers(attribute: Any) -> Any:
    with suppress(TypeError, ValueError):
        return np.ravel(attribute).astype(float)
    with suppress(TypeError, ValueError):  # xarray packs a float so, for the JSON of Zarr
        return np.frombuffer(base64.b64decode(attribute, validate=True), "<f8")
    return []


def masked(array: Any, fills: list[Any]) -> Any:
    """Mask the fill values of a NumPy or Dask array, if it has any. The entries are not copied."""
    if not fills:
        return array
    if hasattr(array, "map_blocks"):
        return array.map_blocks(partial(masked, fills=fills), dtype=array.dtype)
    is_fill = array == fills[0]
    for fill in fills[1:]:
        is_fill |= array == fill
    return np.ma.array(array, mask=is_fill) if is_fill.any() else array
