"""Mode unfoldings of a tensor in memory, which are never formed whole."""

import math
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from .base import COPY_ENTRIES, LocalSource
from .slabs import ChunkedAxis, Slabs


class UnfoldingSource(LocalSource):
    """Columns are the fibres of one mode, numbered in C order over the other modes."""

    def __init__(self, tensor: Array, mode: int, dtype: np.dtype[Any]) -> None:
        self._others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
        super().__init__((tensor.shape[mode], math.prod(self._others)), dtype)
        self._tensor, self._mode = tensor, mode
        grid = [ChunkedAxis.regular(length) for length in tensor.shape]
        self._slabs = Slabs(grid, mode, COPY_ENTRIES, COPY_ENTRIES)

    def edges(self, threads: int) -> list[int]:
        return self._slabs.edges

    def read(self, start: int, stop: int) -> Array:
        return unfolded(self._tensor[self._slabs.key(start, stop)], self._mode, self.dtype)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        fibres = np.moveaxis(self._tensor, self._mode, -1)
        return fibres[np.unravel_index(indices, self._others)].T.astype(self.dtype, copy=False)


def unfolded(slab: Array, mode: int, dtype: np.dtype[Any]) -> Array:
    """Return the unfolding of a small tensor as a contiguous matrix, a view if that is possible."""
    slab = np.moveaxis(slab, mode, 0)
    d, n = len(slab), math.prod(slab.shape[1:])
    if abs(slab.strides[0]) == slab.itemsize:  # fibres are contiguous: keep them so
        return np.ascontiguousarray(np.moveaxis(slab, 0, -1), dtype=dtype).reshape(n, d).T
    return np.ascontiguousarray(slab, dtype=dtype).reshape(d, n)
