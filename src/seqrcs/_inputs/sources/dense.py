"""NumPy arrays and memory maps."""

from typing import Any

import numpy as np

from ..._runtime import Array, Indices, parallel_map, tuning
from ..._runtime.blocks import gather, ranges, unit_stride_axis
from ..._runtime.threads import worker_count
from .base import ColumnSource, LocalSource, even_edges


class DenseSource(LocalSource):
    """Blocks are views where BLAS can use the memory as it lies, and small copies otherwise."""

    has_rows = True

    def __init__(self, array: Array, dtype: np.dtype[Any] | None = None) -> None:
        super().__init__((array.shape[0], array.shape[1]), array.dtype if dtype is None else dtype)
        self.array = array
        self.is_in_place = array.dtype == self.dtype and unit_stride_axis(array) is not None

    @staticmethod
    def holding(source: ColumnSource) -> "DenseSource":
        """Load a source. It keeps its name for messages, and passes over it no longer count."""
        loaded = DenseSource(source.whole())
        loaded.name, loaded.locate = source.name, source.locate
        return loaded

    def block_width(self) -> int:
        rows = max(self.shape[0], 1)
        if self.is_in_place:  # short enough to answer Ctrl-C and to keep per-column scratch small
            return min(max(2**24 // rows, 256), 2**17)
        return min(max(tuning().copy_entries // rows, 1), 2**17)

    def edges(self, threads: int) -> list[int]:
        return even_edges(self.shape[1], self.block_width(), threads)

    def read(self, start: int, stop: int) -> Array:
        view = self.array[:, start:stop]
        return view if self.is_in_place else view.astype(self.dtype, order="K")

    def whole(self) -> Array:
        return self.array.astype(self.dtype, copy=False)

    def _transposed(self) -> "DenseSource":
        return DenseSource(self.array.T, self.dtype)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        d = self.shape[0]
        if d * len(indices) < 2**17:
            return gather(self.array, indices).astype(self.dtype, copy=False)
        # Scattered reads wait on memory, so threads help.
        by_row = abs(self.array.strides[1]) < abs(self.array.strides[0])
        out = np.empty((d, len(indices)), self.dtype, order="C" if by_row else "F")

        def copy(part: slice) -> None:
            if by_row:
                out[part] = gather(self.array[part], indices)
            else:
                out[:, part] = gather(self.array, indices[part])

        length = d if by_row else len(indices)
        pieces = max(worker_count(), out.size // 2**16)
        parallel_map(copy, list(ranges(length, -(-length // pieces))))
        return out
