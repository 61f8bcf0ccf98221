"""HDF5 datasets and Zarr arrays, streamed along their chunks."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..._runtime import Array, Indices, parallel_map, tuning, warn
from ..._runtime.memory import memory_bytes
from ..sources import Blocks, ColumnSource, Ledger
from ..sources.base import LocalSource
from ..sources.slabs import ChunkedAxis, Slabs
from ..sources.unfolding import UnfoldingSource, unfolded
from . import fill_values
from .base import Storage, is_instance
from .window import Window

_PAGE_BYTES = 4096
_RECHUNKING_READS = 2  # rechunking reads and writes the array once, so it repays only beyond this


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    is_store = is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")
    return is_store or isinstance(value, Window)


class _Stored(Storage):
    elsewhere = "an on-disk array"

    def check(self, array: Any, name: str) -> None:
        if is_instance(array, "h5py", "Dataset") and not array:
            raise ValueError(f"{name} is a dataset of a closed HDF5 file; keep the file open")

    def matrix(self, array: Any, transposed: bool, dtype: np.dtype[Any]) -> ColumnSource:
        return self.unfolding(array, int(transposed), dtype)

    def unfolding(self, tensor: Any, mode: int, dtype: np.dtype[Any]) -> ColumnSource:
        return (_WindowSource if isinstance(tensor, Window) else StoredSource)(tensor, mode, dtype)

    def load(self, array: Any, ledger: Ledger, label: str) -> Array:
        ledger.begin_pass(label)
        return np.asarray(array)

    def slices(self, tensor: Any, mode: int, rising: Indices, ledger: Ledger) -> Any:
        ledger.begin_pass("slices")
        return super().slices(getattr(tensor, "oindex", tensor), mode, rising, ledger)


STORAGE = _Stored()


class StoredSource(LocalSource):
    """The unfolding of a stored array: mode 0 of a matrix is itself, and mode 1 its transpose.

    A pass needs whole columns in order, so it reads slabs of whole chunks. Where such a slab
    would overflow the buffer, chunks are read more than once, and the ledger counts every read.
    """

    out_of_core = True

    def __init__(self, store: Any, mode: int, dtype: np.dtype[Any]) -> None:
        self._others = store.shape[:mode] + store.shape[mode + 1 :]
        super().__init__((store.shape[mode], math.prod(self._others)), dtype)
        self.has_rows = len(store.shape) == 2
        self._store, self._mode, self._grid = store, mode, chunk_grid(store)
        self._fills = fills_of(store)
        self._buffer = min(tuning().buffer_bytes, memory_bytes() // 8) // store.dtype.itemsize
        self._wanted = min(tuning().slab_entries, 2**17 * max(self.shape[0], 1), self._buffer)
        if not reads_parts_of_chunks(store):  # any read unpacks a whole chunk in memory
            self._buffer = max(self._buffer, self._chunk_entries())
        elif Slabs(self._grid, mode, self._wanted, self._buffer).reads > 1:
            self._grid = page_grid(store)
        self._slabs = Slabs(self._grid, mode, self._wanted, self._buffer)

    def _chunk_entries(self) -> int:
        return math.prod(axis.thickest for axis in self._grid)

    def edges(self, threads: int) -> list[int]:
        return self._slabs.edges

    def _transposed(self) -> "StoredSource":
        return type(self)(self._store, 1 - self._mode, self.dtype)

    def _thread_count(self) -> int:
        return min(super()._thread_count(), max(self._buffer // max(self._slabs.largest, 1), 1))

    def _track_pass(self, label: str) -> AbstractContextManager[Callable[[int], None]]:
        reads = self._slabs.reads
        if reads > _RECHUNKING_READS and not self.ledger.has_warned:
            self.ledger.has_warned = True
            warn(
                f"each pass over {self.name} reads it {reads} times: a pass needs axis "
                f"{self._mode} whole, and the smallest piece that can be read has shape "
                f"{tuple(axis.thickest for axis in self._grid)}; store {self.name} in chunks that "
                "are shorter along the other axes, or load it"
            )
        return self.ledger.track(label, self.shape[1], reads)

    def _slab(self, start: int, stop: int) -> Array:
        return self._decoded(np.asarray(self._store[self._slabs.key(start, stop)]))

    def _decoded(self, entries: Array) -> Array:
        """Put NaN for the fill values."""
        entries = fill_values.masked(entries, self._fills)
        return np.ma.filled(entries.astype(self.dtype), np.nan) if np.ma.isMA(entries) else entries

    def read(self, start: int, stop: int) -> Array:
        return unfolded(self._slab(start, stop), self._mode, self.dtype)

    def _blocks(self, start: int, stop: int) -> Blocks:
        if self.shape[0] * (stop - start) <= self._wanted:
            yield start, self.read(start, stop)
            return
        slab = UnfoldingSource(self._slab(start, stop), self._mode, self.dtype)
        for first, last in pairwise(slab.edges(1)):
            block = slab.read(first, last)
            # The visitor holds the last block during the next read; a view would hold the slab.
            yield start + first, block.copy(order="K") if start + last == stop else block

    def take(self, indices: Indices) -> Array:
        """Read tile by tile, so that no chunk is read twice, whatever its shape."""
        self._require_room_for(indices)
        out = np.empty((self.shape[0], len(indices)), self.dtype, order="F")
        if not out.size:
            return out
        row_cuts, *cuts = self._tile_cuts()
        places = np.array(np.unravel_index(indices, self._others))
        tiles = np.ravel_multi_index(
            [np.searchsorted(c, at, "right") for c, at in zip(cuts, places, strict=True)],
            [len(c) for c in cuts],
        )
        order = np.argsort(tiles, kind="stable")
        groups = np.split(order, 1 + np.flatnonzero(np.diff(tiles[order])))
        with self.ledger.track("gather", len(indices)) as advance:

            def copy(group: Indices) -> None:
                own = places[:, group]
                box = [slice(int(at.min()), int(at.max()) + 1) for at in own]
                inside = tuple(own - own.min(axis=1, keepdims=True))
                for first, last in pairwise(row_cuts):
                    key = (*box[: self._mode], slice(first, last), *box[self._mode :])
                    fibres = np.moveaxis(np.asarray(self._store[key]), self._mode, -1)[inside]
                    out[first:last, group] = self._decoded(fibres).T
                advance(len(group))

            parallel_map(copy, groups)
        return out

    def _tile_cuts(self) -> list[list[int]]:
        """Group chunks into tiles, along the mode first; return its cuts, then the other axes'."""
        others = self._grid[: self._mode] + self._grid[self._mode + 1 :]
        room = self._wanted // self._chunk_entries()  # in chunks
        cuts = []
        for axis in [self._grid[self._mode], *reversed(others)]:
            cuts.append(axis.cuts(max(room, 1) * axis.thickest))
            room //= -(-axis.length // axis.thickest)
        return [cuts[0], *cuts[:0:-1]]


class _WindowSource(StoredSource):
    """A window reads tile by tile itself, so no read holds more of its chunks than it asks for."""

    def _chunk_entries(self) -> int:
        return 1

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        if len(indices):
            self.ledger.begin_pass("gather")
        columns = self._store[indices, :].T if self._mode else self._store[:, indices]
        return columns.astype(self.dtype, copy=False)


def fills_of(store: Any) -> list[Any]:
    """Return the values that mark a store's missing entries."""
    if isinstance(store, Window):
        return []
    try:
        given = store.attrs
        is_from_xarray = "_ARRAY_DIMENSIONS" in given
    except AttributeError:  # a subclass that has only the entries
        return []
    # What unwritten entries hold may be data, as zeros are. xarray keeps its fill value only there.
    own = store.fillvalue if is_instance(store, "h5py", "Dataset") else store.fill_value
    is_fill = fill_values.is_marker(own) or (is_from_xarray and own)
    implied = fill_values.declared({"_FillValue": own} if is_fill else {}, store.dtype)
    return fill_values.declared(given, store.dtype) + implied


def chunk_grid(store: Any) -> list[ChunkedAxis]:
    """Return the store's chunks; of a sharded Zarr array, the inner ones."""
    if isinstance(store, Window):
        return store.grid
    try:
        chunks = store.chunks
    except NotImplementedError:  # a rectilinear Zarr grid has no single chunk shape
        return [
            ChunkedAxis(sum(sizes), list(accumulate(sizes[:-1], initial=0)), max(sizes, default=1))
            for sizes in store.read_chunk_sizes
        ]
    if not chunks:
        return page_grid(store)
    return [
        ChunkedAxis.regular(n, max(chunk, 1)) for n, chunk in zip(store.shape, chunks, strict=True)
    ]


def page_grid(store: Any) -> list[ChunkedAxis]:
    """Return the disk pages of an array that lies uncompressed in C order."""
    grid, entries = [], _PAGE_BYTES // store.dtype.itemsize
    for length in reversed(store.shape):
        grid.append(ChunkedAxis.regular(length, entries))
        entries //= grid[-1].thickest
    return grid[::-1]


def reads_parts_of_chunks(store: Any) -> bool:
    """Tell whether HDF5 goes straight to the file: no filters, and chunks too large to cache."""
    if not (is_instance(store, "h5py", "Dataset") and store.chunks):
        return False
    cache_bytes = store.id.get_access_plist().get_chunk_cache()[1]
    is_cached = math.prod(store.chunks) * store.dtype.itemsize <= cache_bytes
    return not (is_cached or store.id.get_create_plist().get_nfilters())
