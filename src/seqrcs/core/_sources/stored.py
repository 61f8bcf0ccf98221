"""HDF5 datasets and Zarr arrays, streamed."""

from typing import Any

import numpy as np

from .._threads import parallel_map
from .._types import Array, Indices
from .base import COPY_ENTRIES, LocalSource

_LARGEST_BLOCK = 16 * COPY_ENTRIES


class StoredSource(LocalSource):
    """Reads ranges of columns, or of rows if `transposed`, aligned with the store's chunks."""

    out_of_core = True

    def __init__(self, store: Any, dtype: np.dtype[Any], transposed: bool = False) -> None:
        super().__init__(store.shape[::-1] if transposed else store.shape, dtype)
        self._store = store
        self._transposed = transposed

    def block_width(self) -> int:
        rows = max(self.shape[0], 1)
        width = min(max(2 * COPY_ENTRIES // rows, 1), 2**17)
        if self._store.chunks:  # a chunk that straddles two blocks is decompressed twice
            chunk = int(self._store.chunks[0 if self._transposed else 1])
            width = max(width // chunk, 1) * chunk
        return min(width, max(_LARGEST_BLOCK // rows, 1))

    def _edges(self, threads: int) -> list[int]:
        return [*range(0, self.shape[1], self.block_width()), self.shape[1]]

    def read(self, start: int, stop: int) -> Array:
        values = self._store[start:stop].T if self._transposed else self._store[:, start:stop]
        return np.asarray(values, dtype=self.dtype)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        out = np.empty((self.shape[0], len(indices)), self.dtype, order="F")
        if not len(indices):
            return out
        order = np.argsort(indices)
        groups = np.split(order, 1 + np.flatnonzero(np.diff(indices[order] // self.block_width())))
        with self.ledger.track("gather", len(indices)) as advance:

            def copy(group: Indices) -> None:
                wanted = indices[group]
                out[:, group] = self.read(int(wanted[0]), int(wanted[-1]) + 1)[
                    :, wanted - wanted[0]
                ]
                advance(len(group))

            parallel_map(copy, groups)
        return out
