"""Mode unfoldings of a tensor in memory, which are never formed whole."""

import math
from typing import Any

import numpy as np

from ..._runtime import Array, Indices, tuning
from .base import LocalSource, even_edges
from .slabs import ChunkedAxis, Slabs


class UnfoldingSource(LocalSource):
    """Columns are the fibres of one mode, numbered in C order over the other modes."""

    has_rows = True

    def __init__(self, tensor: Array, mode: int, dtype: np.dtype[Any]) -> None:
        self._others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
        super().__init__((tensor.shape[mode], math.prod(self._others)), dtype)
        self._tensor, self._mode = tensor, mode
        grid = [ChunkedAxis.regular(length) for length in tensor.shape]
        self._slabs = Slabs(grid, mode, tuning().copy_entries, tuning().copy_entries)

    def edges(self, threads: int) -> list[int]:
        return self._slabs.edges

    def read(self, start: int, stop: int) -> Array:
        return unfolded(self._tensor[self._slabs.key(start, stop)], self._mode, self.dtype)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        fibres = np.moveaxis(self._tensor, self._mode, -1)
        return fibres[np.unravel_index(indices, self._others)].T.astype(self.dtype, copy=False)

    def _transposed(self) -> "_Slices":
        return _Slices(np.moveaxis(self._tensor, self._mode, 0), self.dtype)


class _Slices(LocalSource):
    """Columns are the slices of a tensor along its first axis."""

    def __init__(self, tensor: Array, dtype: np.dtype[Any]) -> None:
        super().__init__((math.prod(tensor.shape[1:]), len(tensor)), dtype)
        self._tensor = tensor

    def edges(self, threads: int) -> list[int]:
        return even_edges(
            self.shape[1], max(tuning().copy_entries // max(self.shape[0], 1), 1), threads
        )

    def read(self, start: int, stop: int) -> Array:
        return unfolded(self._tensor[start:stop], 0, self.dtype).T

    def take(self, indices: Indices) -> Array:
        return unfolded(self._tensor[indices], 0, self.dtype).T


def unfolded(slab: Array, mode: int, dtype: np.dtype[Any]) -> Array:
    """Return the unfolding of a small tensor as a contiguous matrix, a view if that is possible."""
    slab = np.moveaxis(slab, mode, 0)
    d, n = len(slab), math.prod(slab.shape[1:])
    if abs(slab.strides[0]) == slab.itemsize:  # fibres are contiguous: keep them so
        return np.ascontiguousarray(np.moveaxis(slab, 0, -1), dtype=dtype).reshape(n, d).T
    return np.ascontiguousarray(slab, dtype=dtype).reshape(d, n)
