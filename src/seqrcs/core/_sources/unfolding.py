"""Mode unfoldings of a tensor, which are never formed whole."""

import math
from itertools import pairwise
from typing import Any

import numpy as np

from .._threads import parallel_map
from .._types import Array, Indices
from .base import COPY_ENTRIES, LocalSource


class UnfoldingSource(LocalSource):
    """Columns are the fibres of one mode, numbered in C order over the other modes.

    A block is a slab: single indices on the leading other modes, a range on the next, and all of
    the rest. An ndarray, an HDF5 dataset and a Zarr array can all deliver that by slicing.
    """

    def __init__(self, tensor: Any, mode: int, dtype: np.dtype[Any]) -> None:
        self._others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
        super().__init__((tensor.shape[mode], math.prod(self._others)), dtype)
        self._tensor, self._mode = tensor, mode
        self.out_of_core = not isinstance(tensor, np.ndarray)
        widest = max(COPY_ENTRIES // max(self.shape[0], 1), 1)
        self._axis = next(
            axis
            for axis in range(len(self._others))
            if math.prod(self._others[axis + 1 :]) <= widest
        )
        self._inner = max(math.prod(self._others[self._axis + 1 :]), 1)
        self._width = widest // self._inner * self._inner

    def block_width(self) -> int:
        return self._width

    def _edges(self, threads: int) -> list[int]:
        n, period = self.shape[1], max(self._others[self._axis] * self._inner, 1)
        firsts = range(0, period, self._width)
        return [base + first for base in range(0, n, period) for first in firsts] + [n]

    def read(self, start: int, stop: int) -> Array:
        corner = np.unravel_index(start, self._others)
        key = [slice(int(i), int(i) + 1) for i in corner[: self._axis]]
        first = int(corner[self._axis])
        key.append(slice(first, first + (stop - start) // self._inner))
        key += [slice(None)] * (len(self._others) - len(key))
        key.insert(self._mode, slice(None))
        slab = np.moveaxis(np.asarray(self._tensor[tuple(key)]), self._mode, 0)
        if abs(slab.strides[0]) == slab.itemsize:  # fibres are contiguous: keep them so
            fibres = np.ascontiguousarray(np.moveaxis(slab, 0, -1), dtype=self.dtype)
            return fibres.reshape(stop - start, -1).T
        return np.ascontiguousarray(slab, dtype=self.dtype).reshape(-1, stop - start)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        if not self.out_of_core:
            fibres = np.moveaxis(self._tensor, self._mode, -1)
            return fibres[np.unravel_index(indices, self._others)].T.astype(self.dtype, copy=False)
        out = np.empty((self.shape[0], len(indices)), self.dtype, order="F")
        with self.ledger.track("gather", len(indices)) as advance:

            def copy(bounds: tuple[int, int]) -> None:
                inside = np.flatnonzero((indices >= bounds[0]) & (indices < bounds[1]))
                if len(inside):
                    out[:, inside] = self.read(*bounds)[:, indices[inside] - bounds[0]]
                    advance(len(inside))

            parallel_map(copy, list(pairwise(self._edges(1))))
        return out
