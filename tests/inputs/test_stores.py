"""Reads of HDF5 and Zarr follow the chunks, and `passes` counts what is really read."""

import io
import math
import tracemalloc
import warnings
from collections import Counter
from itertools import pairwise

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_limits

from oracles import random
from seqrcs import select_columns
from seqrcs._inputs.arrays import as_source, unfolding
from seqrcs._inputs.sources import Ledger
from seqrcs._runtime.threads import one_threaded_level
from seqrcs._runtime.tuning import Tuning, tuned
from seqrcs.applications import deim, hoid
from seqrcs.core import OSNAP


def buffers(slab_entries, buffer_entries):
    """Lower the sizes, so that small arrays are cut as large ones are."""
    return tuned(Tuning(slab_entries=slab_entries, buffer_bytes=8 * buffer_entries))


class CountingStore(zarr.storage.MemoryStore):
    def __init__(self):
        super().__init__()
        self.fetched = Counter()

    async def get(self, key, *arguments, **options):
        self.fetched[key] += key.startswith("c/")
        return await super().get(key, *arguments, **options)


class CountingFile(io.BytesIO):
    fetched = 0

    def readinto(self, buffer):
        self.fetched += len(buffer)
        return super().readinto(buffer)


class Rectilinear(zarr.Array):
    """The interface of Zarr's irregular grids, which counts the reads of each entry's chunk."""

    shape = dtype = ndim = read_chunk_sizes = None

    def __init__(self, values, sizes):
        vars(self).update(shape=values.shape, dtype=values.dtype, ndim=values.ndim, values=values)
        vars(self).update(read_chunk_sizes=sizes, reads=np.zeros(values.shape, int), sizes=[])

    @property
    def chunks(self):
        raise NotImplementedError

    def __getitem__(self, key):
        touched = []
        for sizes, part in zip(self.read_chunk_sizes, key, strict=True):
            owners = np.repeat(np.arange(len(sizes)), sizes)
            touched.append(np.isin(owners, owners[part]))
        self.reads[np.ix_(*touched)] += 1
        self.sizes.append(self.values[key].size)
        return self.values[key].copy()


@st.composite
def chunk_sizes(draw):
    length = draw(st.integers(1, 14))
    regular = st.integers(1, length).map(lambda step: set(range(0, length, step)))
    cuts = draw(regular | st.sets(st.integers(0, length)))
    return tuple(stop - start for start, stop in pairwise(sorted({0, length, *cuts})))


@pytest.mark.filterwarnings("ignore:each pass over")
@settings(max_examples=settings().max_examples * 3 // 2)
@given(st.lists(chunk_sizes(), min_size=2, max_size=4), st.integers(1, 300), st.data())
def test_any_grid_is_read_in_order_within_the_buffer_and_counted(sizes, slab, data):
    shape = tuple(map(sum, sizes))
    X = np.arange(math.prod(shape), dtype=float).reshape(shape)
    mode, buffer = data.draw(st.integers(0, X.ndim - 1)), data.draw(st.integers(1, 2 * X.size))
    expected = np.moveaxis(X, mode, 0).reshape(shape[mode], -1)
    indices = np.array(data.draw(st.lists(st.integers(0, expected.shape[1] - 1), min_size=1)))
    store = Rectilinear(X, sizes)
    with buffers(slab, buffer):
        source = unfolding(store, mode, Ledger())

    starts, blocks = zip(*source.collect("", lambda *pair: pair), strict=True)
    np.testing.assert_array_equal(np.hstack(blocks), expected)
    assert list(starts) == np.cumsum([0] + [block.shape[1] for block in blocks[:-1]]).tolist()
    assert source.ledger.passes == -(-store.reads.sum() // X.size)
    first_other = int(mode == 0)
    if X.size // shape[first_other] * max(sizes[first_other]) <= buffer:
        assert source.ledger.passes == 1

    store.reads[:] = 0
    np.testing.assert_array_equal(source.take(indices), expected[:, indices])
    assert store.reads.max() == 1
    assert max(store.sizes) <= max(buffer, shape[mode], math.prod(map(max, sizes)))


@pytest.mark.parametrize(
    ("function", "shape", "chunks"),
    [
        (lambda X: hoid(X, 3, rng=0), (8, 50, 50), (4, 25, 25)),
        (lambda A: select_columns(A, 3, embedding=OSNAP(40, 2), rng=0), (8, 3000), (1, 3000)),
        (lambda U: deim(U, rng=0), (3000, 8), (1100, 3)),
    ],
)
def test_no_chunk_is_fetched_more_often_than_passes_says(function, shape, chunks):
    X, store = random(shape), CountingStore()
    array = zarr.create_array(store, data=X, chunks=chunks)
    with buffers(2000, 25_000):
        result = function(array)
    assert 0 < max(store.fetched.values()) <= result.passes
    assert result.passes == function(array).passes  # as with the whole array in one slab


@pytest.mark.parametrize(
    ("options", "reads"),
    [
        ({"chunks": (1, 6000), "compression": "lzf"}, 4),
        ({"chunks": (16, 500), "compression": "lzf"}, 1),
        ({"chunks": (1, 6000)}, 1),  # too large for the cache, so HDF5 reads parts of them
        ({}, 1),
    ],
)
def test_passes_counts_the_bytes_that_hdf5_reads(options, reads):
    A, disk = random((16, 6000)), CountingFile()
    with h5py.File(disk, "w") as file:
        file.create_dataset("A", data=A, **options)
    with h5py.File(disk, rdcc_nbytes=1000) as file, buffers(4000, A.size // 4):
        source, disk.fetched = as_source(file["A"]), 0
        with warnings.catch_warnings(record=True, action="always") as caught:
            for _ in range(2):
                np.testing.assert_array_equal(source.project(np.eye(16)), A)
    assert source.ledger.passes == 2 * reads == round(disk.fetched / A.nbytes)
    assert ["over A reads it 4 times" in str(w.message) for w in caught] == [True] * (reads > 1)


def test_all_threads_together_hold_one_buffer(tmp_path):
    A = np.ones((16, 800_000))
    with h5py.File(tmp_path / "A.h5", "w") as file, threadpool_limits(2), one_threaded_level():
        dataset = file.create_dataset("A", data=A, chunks=(1, 200_000))
        with buffers(2**20, A.size // 4):
            source = as_source(dataset)
        tracemalloc.start()
        total = sum(source.collect("", lambda _, block: block.sum()))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert (total, source.ledger.passes) == (A.size, 1)
    assert peak < 1.8 * A.nbytes / 4


@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (3, 0, 2), (3, 2, 0)])
def test_an_empty_store_has_rank_zero(shape):
    with h5py.File(io.BytesIO(), "w") as file:
        for store in (file.create_dataset("X", shape, float), zarr.zeros(shape, chunks=2)):
            assert hoid(store, rtol=0.1).ranks == (0,) * len(shape)
