"""Type aliases shared by the whole package."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Indices: TypeAlias = NDArray[np.intp]

Matrix: TypeAlias = Any
"""Anything `as_source` takes: an array-like, a sparse matrix, an on-disk or a Dask array."""

Block: TypeAlias = Any
"""Adjacent columns: a CSC array, a `Shifted` one, or an ndarray with a unit stride."""

Seed: TypeAlias = (
    int
    | np.integer[Any]
    | Sequence[int]
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | None
)

NO_INDICES: Indices = np.empty(0, dtype=np.intp)
NO_INDICES.flags.writeable = False
