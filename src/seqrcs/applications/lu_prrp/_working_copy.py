"""Copy A into the array that its factors overwrite, and measure it on the way."""

from functools import reduce
from typing import Any

import numpy as np

from ..._inputs.arrays import as_source, dense, in_memory
from ..._inputs.entries import describe_nonfinite, raise_bad_entry
from ..._inputs.readers import storage_of
from ..._runtime import (
    Array,
    Matrix,
    kernel,
    parallel_map,
    require_memory,
)
from ..._runtime.blocks import empty_rows, flatten, ranges
from ._growth import Magnitudes

_TILE_WIDTH = 512  # tiles keep a transposing copy in cache
_TASK_ENTRIES = 2**17  # that one thread copies at a time
_LEAST_ROWS = 64  # in such a task, which returns two vectors as long as a row


def allocate(A: Matrix, function: str) -> tuple[Any, Array]:
    """Return A as an array, and room for its factors in C order, where row swaps are cheap."""
    array = in_memory(A, "A", function)
    require_memory("the dense factors", array.shape, np.float32, "use a sparse LU such as splu")
    source = as_source(array)
    (m, n), dtype = source.shape, source.dtype
    require_memory("the dense factors", (m, n), dtype, "use a sparse LU or single precision")
    return storage_of(array).by_rows(array), empty_rows(m, n, dtype)


def fill(work: Array, array: Any) -> Magnitudes:
    """Copy `array` into `work`, and measure it."""
    m, n = work.shape
    row_sums = np.zeros(m)

    def copy(rows: slice) -> tuple[Array, Array]:
        values, (peaks, sums) = dense(array[rows]), np.zeros((2, n))
        for columns in ranges(n, _TILE_WIDTH):
            work[rows, columns] = values[:, columns]
            tile, leading, _ = flatten(work[rows, columns])
            _add_magnitudes(tile, leading, peaks[columns], sums[columns], row_sums[rows])
        return peaks, sums

    parts = parallel_map(copy, list(ranges(m, max(_TASK_ENTRIES // max(n, 1), _LEAST_ROWS))))
    peaks = reduce(np.maximum, (part[0] for part in parts), np.zeros(n))
    with np.errstate(over="ignore"):
        sums = sum((part[1] for part in parts), np.zeros(n))
    if not np.isfinite(sums).all() and not (finite := np.isfinite(work)).all():
        position = np.unravel_index(finite.argmin(), finite.shape)
        raise_bad_entry("A", describe_nonfinite(work[position]), position)
    return Magnitudes(peaks, sums, row_sums)


@kernel
def _add_magnitudes(a: Array, ld: int, peaks: Array, sums: Array, row_sums: Array) -> None:
    """Take a C-order tile, as `flatten` gives it, into the figures of its columns and rows."""
    for i in range(len(row_sums)):
        row, total = a[i * ld :], 0.0
        for j in range(len(sums)):
            size = np.float64(abs(row[j]))
            peaks[j] = size if size > peaks[j] else peaks[j]
            sums[j] += size
            total += size
        row_sums[i] += total
