"""Sparse, on-disk and Dask input gives what the array in memory gives."""

import itertools
import os
import pickle
import signal
import time
import tracemalloc
from functools import partial

import cloudpickle
import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_limits

from oracles import assert_certified, eps, graded, random, relative
from seqrcs import select_columns
from seqrcs._inputs.arrays import as_source, unfolding
from seqrcs._inputs.readers import dask as chunked
from seqrcs._inputs.sources import Ledger
from seqrcs.applications import cur, deim, hoid, lowrank, lu_prrp, pod_deim, tensor_cur
from seqrcs.core import OSNAP, LessRows, certify, leverage_scores, qrcp, se_qrcs, srrqr

A = graded(40, 120_000, 1e-3)


def thin(d, n, density, dtype=np.float64):
    return random((d, n), dtype) * (np.random.default_rng(1).random((d, n)) < density)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["memmap", "hdf5", "hdf5 chunks", "zarr", "dask", "dask tiles", "cluster"])
def store(request, tmp_path):
    """A function that moves an array out of memory."""
    names = (tmp_path / str(i) for i in itertools.count())

    def put(array):
        tiles = tuple(max(length // 3, 1) for length in array.shape)
        if request.param == "memmap":
            np.save(name := next(names).with_suffix(".npy"), array)
            return np.load(name, mmap_mode="r")
        if request.param.startswith("hdf5"):
            chunks = tiles if "chunks" in request.param else None
            return file.create_dataset(next(names).name, data=array, chunks=chunks)
        if request.param == "zarr":
            return zarr.create_array(next(names), data=array, chunks=tiles, compressors=None)
        longest = int(np.argmax(array.shape))
        return da.from_array(
            array, tiles if "tiles" in request.param else {longest: tiles[longest] - 1}
        )

    scheduler = request.getfixturevalue("client") if request.param == "cluster" else "threads"
    with h5py.File(tmp_path / "data.h5", "w") as file, dask.config.set(scheduler=scheduler):
        yield put


def test_selections_do_not_depend_on_where_the_data_lives(store):
    stored = store(A)
    for options in [
        {"k": 12},
        {"k": 40, "f": 1.02},
        {"rtol": 0.02, "include": [7], "exclude": np.arange(50_000, 60_000)},
        {"k": 8, "objective": "error"},
        {"k": 8, "embedding": OSNAP(300, 2), "certify": False},
    ]:
        result, expected = (select_columns(M, rng=3, **options) for M in (stored, A))
        np.testing.assert_array_equal(result.indices, expected.indices)
        if expected.certificate:
            assert result.certificate.f == pytest.approx(expected.certificate.f)
            assert result.certificate.residual == pytest.approx(expected.certificate.residual)
    assert certify(stored, [5, 99_999]).f == pytest.approx(certify(A, [5, 99_999]).f)


def test_applications_do_not_depend_on_where_the_data_lives(store):
    U = np.ascontiguousarray(A[:12, :30_000].T)
    result, expected = deim(store(U), 15, rng=0), deim(U, 15, rng=0)
    np.testing.assert_array_equal(result.indices, expected.indices)
    assert relative(result.interpolate(U[result.indices, 0]) - U[:, 0], U[:, 0]) < 1e-12

    X = np.round(1e4 * A[:, :3000].reshape(40, 50, 60)).astype(np.int32)
    for decompose, options in [(hoid, {}), (tensor_cur, {"sequential": True})]:
        result, expected = (decompose(M, 5, rng=0, **options) for M in (store(X), X))
        np.testing.assert_array_equal(result.fibers, expected.fibers)
        assert relative(result.core - expected.core, expected.core) < 1e-12

    for M in (A[:, :20_000], A.reshape(4000, 1200)[:600, :500]):
        result, expected = lowrank(store(M), 6, rng=0), lowrank(M, 6, rng=0)
        assert relative(result.coefficients - expected.coefficients, expected.coefficients) < 1e-12


def test_bad_entries_are_located_out_of_core(store):
    M = A[:, :9000].copy()
    M[3, 8000] = np.inf
    with pytest.raises(ValueError, match="infinity at row 3, column 8000"):
        select_columns(store(M), 4)


@pytest.mark.parametrize("chunks", [-1, (1, -1), (7, 33_333), ((40,), (1, 0, 119_990, 9))])
def test_any_chunking_and_scale(chunks):
    lazy = xr.DataArray(da.from_array(A, chunks) * 1e-170)
    np.testing.assert_array_equal(*(select_columns(M, 9, rng=0).indices for M in (lazy, A)))


def test_large_factors_stay_lazy():
    M = A[:, :5000]
    lazy = da.from_array(M, (40, 700))
    factors, expected = se_qrcs(lazy, 6, rng=0), se_qrcs(M, 6, rng=0)
    decomposition, points = lowrank(lazy, 6, rng=0), pod_deim(lazy.T, 5, rng=0)
    U, s, Vh = decomposition.to_svd()
    for factor in (factors.R, decomposition.coefficients, Vh, points.interpolation_matrix):
        assert isinstance(factor, da.Array)
    np.testing.assert_allclose(factors.R.compute(), expected.R, atol=1e-15)
    np.testing.assert_allclose(U * s @ Vh.compute(), lowrank(M, 6, rng=0).toarray(), atol=1e-15)
    np.testing.assert_array_equal(points.indices, pod_deim(M.T, 5, rng=0).indices)
    np.testing.assert_allclose(leverage_scores(lazy), leverage_scores(M))


def test_passes_counts_the_reads_of_a_range_sketch():
    A, reads = graded(600, 500, 1e-9), []
    lazy = da.from_array(A).map_blocks(lambda chunk: reads.append(1) or chunk, meta=A[:0])
    with dask.config.set(scheduler="synchronous"):
        assert lowrank(lazy, 10, power_iterations=1, rng=0).passes == len(reads)


def test_passes_counts_the_reads(capsys):
    reads = []

    def read(block):
        reads.append(block.shape[1])
        return block

    lazy = da.from_array(A, (40, 30_000)).map_blocks(read, meta=A[:0, :0])
    selection = select_columns(lazy, 12, rng=0, progress=True)
    assert selection.passes == sum(reads) / 120_000 == 3
    assert "pass 3: certify" in capsys.readouterr().err
    assert select_columns(A, 12, rng=0, progress=True).passes == 2
    assert "pass 2: certify: 100%" in capsys.readouterr().err


def test_only_summaries_reach_the_client(client, monkeypatch):
    received, compute = [], chunked.compute

    def measured(*arguments):
        results = compute(*arguments)
        received.append(len(pickle.dumps(results)))
        return results

    monkeypatch.setattr(chunked, "compute", measured)
    lazy = da.random.default_rng(0).standard_normal((20, 2_000_000), chunks=(20, 100_000))
    with dask.config.set(scheduler=client):
        assert select_columns(lazy, 10, rng=0).certificate.f <= 2
    assert 0 < sum(received) < 0.01 * lazy.nbytes


@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize("k", [60, 40, 5])
@pytest.mark.usefixtures("small_cache")
def test_only_the_chosen_columns_travel_to_the_workers(k, objective, monkeypatch):
    d, n = 60, 200_000
    sent, fold = [], chunked.DaskSource.fold

    def measured(self, label, visit, merge):
        sent.append(len(cloudpickle.dumps((visit, merge))))
        return fold(self, label, visit, merge)

    monkeypatch.setattr(chunked.DaskSource, "fold", measured)
    lazy = da.random.default_rng(0).standard_normal((d, n), chunks=(d, n // 4))
    select_columns(lazy, k, f=1.05, objective=objective, rng=0)
    assert len(sent) > 1
    assert max(sent) < 20 * d * d * lazy.itemsize


def test_an_interrupt_leaves_no_work_on_the_cluster(client, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    slow = da.from_array(A, (40, 1000)).map_blocks(lambda b: time.sleep(0.2) or b, meta=A[:0, :0])
    with monkeypatch.context() as patch, dask.config.set(scheduler=client):
        patch.setattr(client, "gather", interrupt)
        with pytest.raises(KeyboardInterrupt):
            select_columns(slow, 5)
    for _ in range(100):
        if not client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)):
            return
        time.sleep(0.1)
    pytest.fail("the cluster still holds tasks")


def test_killing_a_worker_changes_nothing(client, tmp_path):
    marker, parent = str(tmp_path / "killed"), os.getpid()

    def die_once(block, block_id=None):
        if block_id == (0, 5) and os.getpid() != parent and not os.path.exists(marker):
            os.mkdir(marker)
            os.kill(os.getpid(), signal.SIGKILL)  # the worker that runs this task
        return block

    before = set(client.run(os.getpid).values())
    lazy = da.from_array(A, (40, 15_000)).map_blocks(die_once, meta=A[:0, :0])
    with client.as_current():  # a restart pickles Dask's config, so that must not hold the client
        selection = select_columns(lazy, 12, rng=3, progress=True)
    client.wait_for_workers(2, timeout=60)
    assert before - set(client.run(os.getpid).values())
    np.testing.assert_array_equal(selection.indices, select_columns(A, 12, rng=3).indices)


@pytest.mark.parametrize("function", [qrcp, srrqr, cur, lu_prrp])
def test_functions_that_cannot_stream_say_so(function):
    for huge in (da.ones((100, 10**9), chunks=(100, 10**8)), zarr.zeros((100, 10**9))):
        with pytest.raises(TypeError, match=f"{function.__name__} cannot stream"):
            function(huge, 3)


def test_unknown_chunks_and_masks_are_refused():
    lazy = da.from_array(A[:, :90], 30)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        select_columns(lazy[:, lazy[0] > 0], 2)
    for M in (A, A[:, :90]):
        with pytest.raises(ValueError, match="masked entry at row 2, column 70"):
            select_columns(
                da.ma.masked_equal(
                    da.from_array(M, (40, 60 if M.size < 4000 else 30_000)), A[2, 70]
                ),
                2,
            )


@pytest.mark.parametrize("chunks", [-1, 4])
def test_a_masked_entry_is_located_in_the_callers_coordinates(chunks):
    def masked(shape, position):
        values = np.ma.array(random(shape))
        values[position] = np.ma.masked
        return da.from_array(values, chunks, asarray=False)

    for function in (deim, pod_deim, lambda M: lowrank(M, 2)):
        with pytest.raises(ValueError, match="masked entry at row 21, column 5"):
            function(masked((30, 7), (21, 5)))
    with pytest.raises(ValueError, match="masked entry at row 21, column 5"):
        as_source(masked((30, 7), (21, 5)), transposed=True).project(np.eye(7)).compute()
    X = masked((6, 7, 9), (1, 5, 8))
    reads = [
        partial(unfolding(X, mode, Ledger()).take, np.arange(378 // X.shape[mode]))
        for mode in range(3)
    ]
    for read in (partial(hoid, X, 2), partial(tensor_cur, X, 2), *reads):
        with pytest.raises(ValueError, match=r"masked entry at index \(1, 5, 8\)"):
            read()


@pytest.mark.parametrize("progress", [False, True])
def test_tasks_that_fill_the_cluster_can_select(client, progress):
    M = np.ascontiguousarray(A[:, :300])

    def task():
        return select_columns(da.from_array(M, (40, 100)), 4, rng=0, progress=progress).indices

    futures = [client.submit(task, workers=[name], pure=False) for name in client.nthreads()]
    for future in futures:
        np.testing.assert_array_equal(future.result(60), select_columns(M, 4, rng=0).indices)


def test_a_file_is_streamed_in_bounded_memory(tmp_path):
    with h5py.File(tmp_path / "wide.h5", "w") as file, threadpool_limits(2):
        dataset = file.create_dataset("A", (40, 1_200_000), float)
        for part in range(10):
            dataset[:, part * 120_000 : (part + 1) * 120_000] = A * (1 + part)
        select_columns(A, 10)
        tracemalloc.start()
        assert select_columns(dataset, 10, rng=0).passes <= 4
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 100e6


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("family", ["array", "matrix"])
def test_every_sparse_format(dtype, family, format):
    M = thin(12, 60, 0.3, dtype)
    sparse = getattr(scipy.sparse, f"{format}_{family}")(M)
    selection = select_columns(sparse, 5)
    np.testing.assert_array_equal(selection.indices, select_columns(M, 5).indices)
    assert_certified(M, selection.indices, certify(sparse, selection.indices), 2)


@pytest.mark.parametrize("index", [np.int32, np.int64])
@pytest.mark.parametrize("kind", [scipy.sparse.csc_array, scipy.sparse.csr_array])
def test_duplicates_and_unsorted_indices_are_summed_in_a_copy(kind, index):
    sparse = kind((np.array([1, 2, 3, -3, 5, 4]), [2, 0, 1, 1, 2, 2], [0, 2, 4, 6]), shape=(3, 3))
    sparse.indices, sparse.indptr = sparse.indices.astype(index), sparse.indptr.astype(index)
    result = srrqr(sparse, 3)
    assert result.rank == 2
    assert (sparse.data.tolist(), sparse.indices.tolist()) == (
        [1, 2, 3, -3, 5, 4],
        [2, 0, 1, 1, 2, 2],
    )
    np.testing.assert_allclose(result.Q @ result.R, sparse.toarray()[:, result.perm], atol=1e-14)


@pytest.mark.parametrize("shape", [(40, 40_000), (700, 600)])
def test_sparse_decompositions_match_dense_ones(dtype, shape):
    M = thin(*shape, 0.1, dtype)
    sparse = scipy.sparse.csr_array(M)
    for options in ({}, {"embedding": LessRows()}, {"objective": "error"}):
        result, expected = (select_columns(X, 10, rng=0, **options) for X in (sparse, M))
        assert set(result.indices) == set(expected.indices)
    for decompose in (lowrank, cur):
        result, expected = (decompose(X, 10, rng=0) for X in (sparse, M))
        assert relative(result.toarray() - expected.toarray(), M) < 100 * eps(M)
    assert scipy.sparse.issparse(result.C)
    np.testing.assert_array_equal(result.R.toarray(), M[result.rows])


@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize("shape", [(1000, 200_000), (200_000, 1000), (50_000, 50_000)])
def test_a_sparse_matrix_is_not_densified(shape, objective):
    rng = np.random.default_rng(0)
    places = tuple(rng.integers(length, size=200_000) for length in shape)
    sparse = scipy.sparse.coo_array((rng.standard_normal(200_000), places), shape=shape)
    with threadpool_limits(2):
        tracemalloc.start()
        selection = select_columns(sparse, 5, objective=objective, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert selection.rank == 5
    assert peak < 250e6
