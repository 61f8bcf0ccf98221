"""Sparse chunks stay sparse, and a tall array streams in the same memory at any length."""

import tracemalloc

import anndata
import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from seqrcs import core, select_columns
from seqrcs.applications import independent_columns, lowrank, place_sensors, pod_deim

CALLS = {
    "select": lambda A: select_columns(A, 5, exclude=[1], rng=0).indices,
    "centred": lambda A: select_columns(A, 5, center=True, rng=0).indices,
    "design": lambda A: select_columns(A, 20, oversample=True, rng=0).indices,
    "certify": lambda A: core.certify(A, [0, 3]).f,
    "curve": lambda A: core.error_curve(A, [0, 3]).errors,
    "leverage": core.leverage_scores,
    "regression": lambda A: independent_columns(A).kept,
}
WITH_LONG_FACTORS = {
    "qr": lambda A: core.se_qrcs(A, 5, rng=0).R,
    "lowrank": lambda A: lowrank(A, 5, rng=0).toarray(),
    "skeleton": lambda A: lowrank(A, 5, by="rows", rng=0).skeleton.toarray(),
    "deim": lambda A: pod_deim(A, 4, exclude=[2], rng=0).indices,
    "sensors": lambda A: place_sensors(A[:20], 2).indices,
}


def in_chunks(matrix, chunks, kind):
    return da.from_array(kind(matrix), chunks, asarray=False, meta=kind((0, 0)))


def peak_of(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize(
    ("shape", "chunks", "kind"),
    [
        ((20, 900), (20, 400), scipy.sparse.csc_matrix),
        ((900, 20), (400, 20), scipy.sparse.csr_matrix),
        ((70, 60), (40, 35), scipy.sparse.csr_array),
    ],
)
def test_sparse_chunks_give_the_answers_of_the_sparse_matrix(shape, chunks, kind):
    matrix = scipy.sparse.random_array(shape, density=0.2, format="csr", random_state=0)
    for name, call in (CALLS | WITH_LONG_FACTORS).items():
        found = call(in_chunks(matrix, chunks, kind))
        assert_allclose(np.asarray(found), call(matrix), atol=1e-10, err_msg=name)


def test_a_lazily_read_anndata_stays_sparse(tmp_path):
    rng = np.random.default_rng(0)  # given an integer, SciPy would shuffle every position
    X = scipy.sparse.random_array((3000, 20_000), density=3e-4, format="csr", random_state=rng)
    cells = anndata.AnnData(X)
    cells.write_h5ad(tmp_path / "cells.h5ad")
    lazy, found = anndata.experimental.read_lazy(tmp_path / "cells.h5ad"), []
    expected = select_columns(cells, 3, include=["7"], rng=0).labels
    peak = peak_of(lambda: found.extend(select_columns(lazy, 3, include=["7"], rng=0).labels))
    assert found == expected.tolist()
    assert peak < 8 * 3000 * 20_000 / 4


@pytest.mark.parametrize("name", CALLS)
def test_the_memory_for_a_tall_array_does_not_grow_with_its_rows(name):
    def peak(rows):
        X = da.random.default_rng(0).random((rows, 20), chunks=(30_000, 20))
        with dask.config.set(scheduler="threads", num_workers=2):
            return peak_of(lambda: CALLS[name](X))

    peak(300)  # compiles
    assert peak(1_200_000) < peak(120_000) + 3 * 8 * 30_000 * 20  # threads overlap by chance
