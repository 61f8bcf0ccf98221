"""The smallest pieces in which HDF5 and Zarr read an array."""

import math
from itertools import accumulate
from typing import Any

from ..arrays import is_instance
from ..sources.slabs import Axis

_PAGE_BYTES = 4096


def chunk_grid(store: Any) -> list[Axis]:
    """Return the store's chunks; of a sharded Zarr array, the inner ones."""
    try:
        chunks = store.chunks
    except NotImplementedError:  # a rectilinear Zarr grid has no single chunk shape
        return [
            Axis(sum(sizes), list(accumulate(sizes[:-1], initial=0)), max(sizes, default=1))
            for sizes in store.read_chunk_sizes
        ]
    if not chunks:
        return page_grid(store)
    return [Axis.regular(n, max(chunk, 1)) for n, chunk in zip(store.shape, chunks, strict=True)]


def page_grid(store: Any) -> list[Axis]:
    """Return the disk pages of an array that lies uncompressed in C order."""
    grid, entries = [], _PAGE_BYTES // store.dtype.itemsize
    for length in reversed(store.shape):
        grid.append(Axis.regular(length, entries))
        entries //= grid[-1].thickest
    return grid[::-1]


def reads_parts_of_chunks(store: Any) -> bool:
    """Tell whether HDF5 goes straight to the file: no filters, and chunks too large to cache."""
    if not (is_instance(store, "h5py", "Dataset") and store.chunks):
        return False
    cache_bytes = store.id.get_access_plist().get_chunk_cache()[1]
    is_cached = math.prod(store.chunks) * store.dtype.itemsize <= cache_bytes
    return not (is_cached or store.id.get_create_plist().get_nfilters())
