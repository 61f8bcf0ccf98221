"""Selection from Dask arrays, files and sparse matrices."""

import pickle
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import dask.array as da
import h5py
import numpy as np
import scipy.sparse
import zarr
from distributed import Client, LocalCluster

from _harness import Table, main, peak_bytes, timed
from seqrcs import gallery, select_columns
from seqrcs._inputs.readers import dask as chunked

select = partial(select_columns, rng=0)


def peak_resident_megabytes() -> float:
    """Return this process's peak resident memory, where Linux reports it."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1e3 for line in lines if "VmHWM" in line), np.nan)


@contextmanager
def two_workers() -> Iterator[Client]:
    workers = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB"}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", **workers) as local,
        Client(local) as client,
    ):
        yield client


def tall_cluster(options: Namespace) -> None:
    """A lazily generated d x 40 that falls by 2 digits, at k = 10, on two workers of 2 GB"""
    table = Table("d", "GB", "Seconds", "Generating once", "Passes", "Client's MB", "Worker's MB")
    mixing = np.linalg.qr(gallery.gaussian(40, rng=0))[0] * np.logspace(0, -2, 40)[:, None]

    def generated(d: int) -> da.Array:
        noise = da.random.default_rng(0).standard_normal((d, 40), chunks=(250_000, 40))
        return noise.map_blocks(lambda rows: rows @ mixing, dtype=float)

    with two_workers() as client:
        select(generated(500_000), 10)  # imports the library in the workers
        for d in [500_000] if options.quick else [10_000_000, 100_000_000]:
            A, start = generated(d), time.perf_counter()
            A.max().compute()
            once, start = time.perf_counter() - start, time.perf_counter()
            passes = select(A, 10).passes
            seconds, held = time.perf_counter() - start, peak_bytes(partial(select, A, 10))
            resident = max(client.run(peak_resident_megabytes).values())
            table.row(d, A.nbytes / 1e9, seconds, once, passes, held / 1e6, resident)


def tall_threads(options: Namespace) -> None:
    """A lazily generated d x 40 in chunks of 50,000 rows, at k = 10, on the threaded scheduler"""
    table = Table("d", "GB", "Seconds", "Peak MB", "Peak MB of `X.T @ X`")
    for d in [100_000] if options.quick else [600_000, 6_000_000]:
        A = da.random.default_rng(0).standard_normal((d, 40), chunks=(50_000, 40))
        seconds, held = timed(partial(select, A, 10))[0], peak_bytes(partial(select, A, 10))
        table.row(d, A.nbytes / 1e9, seconds, held / 1e6, peak_bytes((A.T @ A).compute) / 1e6)


def tall_sparse(options: Namespace) -> None:
    """A sparse 200,000 x 2,000 matrix with 2,000,000 nonzeros in compressed rows, certified"""
    n = 200 if options.quick else 2000
    A = scipy.sparse.random_array((100 * n, n), density=10 / n, format="csr", random_state=0)
    repeated = scipy.sparse.hstack([A[:, :-10], A[:, :10]], format="csr")
    table = Table("Columns", "k", "Rank", "Seconds", "Passes", "Extra MB")
    cases = [("independent", A, k) for k in (n // 100, n // 4, n)] + [("ten repeated", repeated, n)]
    for name, M, k in cases:
        (seconds, chosen), held = timed(partial(select, M, k)), peak_bytes(partial(select, M, k))
        table.row(name, k, chosen.rank, seconds, chosen.passes, held / 1e6)


def cluster(options: Namespace) -> None:
    """A lazily generated Gaussian 100 x n at k = 100, on two workers of 2 GB"""
    table = Table(
        "n", "GB", "Seconds", "Generating once", "Passes", "p", "MB to client", "Client's MB",
        "Worker's MB", "Certificate's f",
    )  # fmt: skip
    received, compute = [], chunked.compute

    def measured(*arguments: Any) -> Any:
        results = compute(*arguments)
        received.append(len(pickle.dumps(results, protocol=5)))
        return results

    def generated(n: int) -> da.Array:
        return da.random.default_rng(0).standard_normal((100, n), chunks=(100, 100_000))

    with two_workers() as client, mock.patch.object(chunked, "compute", measured):
        select(generated(400_000), 100)  # loads the kernels in the workers
        for n in [200_000] if options.quick else [4_000_000, 40_000_000]:
            A, start = generated(n), time.perf_counter()
            A.max().compute()
            once, start = time.perf_counter() - start, time.perf_counter()
            chosen = select(A, 100)
            seconds = time.perf_counter() - start
            received.clear()
            held = peak_bytes(partial(select, A, 100))
            table.row(
                n, A.nbytes / 1e9, seconds, once, chosen.passes, chosen.n_candidates,
                sum(received) / 1e6, held / 1e6, max(client.run(peak_resident_megabytes).values()),
                chosen.certificate.f,
            )  # fmt: skip


def one_machine(options: Namespace) -> None:
    """The same Gaussian 100 x 2,000,000 (1.6 GB) in memory and in cached files, certified"""
    A = gallery.gaussian(100, 20_000 if options.quick else 2_000_000, rng=0)
    table = Table("Input", "k", "Seconds", "Over NumPy's", "Passes", "Extra MB")
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder, "A.h5"), "w") as file:
        np.save(Path(folder, "A.npy"), A)
        tiles = {"data": A, "chunks": (100, 10_000)}
        inputs = [
            ("NumPy", A),
            ("Dask threads, default chunks", da.from_array(A)),
            ("Dask threads, 100 chunks", da.from_array(A, (100, A.shape[1] // 100))),
            ("Dask threads, chunked by rows too", da.from_array(A, (25, A.shape[1] // 8))),
            ("memory map", np.load(Path(folder, "A.npy"), mmap_mode="r")),
            ("HDF5", file.create_dataset("A", **tiles)),
            ("Zarr", zarr.create_array(Path(folder, "A.zarr"), compressors=None, **tiles)),
        ]
        for k in (100, 10):
            plain, expected = timed(partial(select, A, k))
            for name, stored in inputs:
                call = partial(select, stored, k)
                seconds, chosen = (plain, expected) if stored is A else timed(call)
                np.testing.assert_array_equal(chosen.indices, expected.indices)
                ratio, held = seconds / plain, peak_bytes(call) / 1e6
                table.row(name, k, seconds, ratio, chosen.passes, held)


def sparse(options: Namespace) -> None:
    """A sparse 1,000 x 1,000,000 matrix at k = 20, certified"""
    shape, rng = (1000, 20_000 if options.quick else 1_000_000), np.random.default_rng(0)
    table = Table("Nonzeros", "Format", "Seconds", "Nanoseconds per nonzero", "Passes", "Extra MB")
    for per_column in (0.5, 2, 8, 32):
        count = int(per_column * shape[1])
        places = tuple(rng.integers(length, size=count, dtype=np.int32) for length in shape)
        A = scipy.sparse.coo_array((rng.standard_normal(count), places), shape=shape)
        for layout in ("csc", "csr", "coo") if per_column == 2 else ("csc",):
            call = partial(select, A.asformat(layout), 20)
            (seconds, chosen), held = timed(call), peak_bytes(call) / 1e6
            table.row(count, layout, seconds, 1e9 * seconds / count, chosen.passes, held)


if __name__ == "__main__":
    main(__doc__, [one_machine, sparse, cluster, tall_sparse, tall_threads, tall_cluster])
