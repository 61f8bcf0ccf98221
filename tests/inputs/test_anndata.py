"""An AnnData gives the answers of its X under its names, and a backed one is streamed."""

import errno
import io
import pickle
import tracemalloc

import anndata
import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import zarr
from anndata.io import sparse_dataset, write_elem
from numpy.testing import assert_allclose, assert_array_equal

from oracles import random
from seqrcs import select_columns
from seqrcs._inputs.arrays import as_source
from seqrcs._inputs.readers import stored_sparse
from seqrcs.applications import cur, deim, hoid, lowrank
from seqrcs.core import certify

pytestmark = pytest.mark.filterwarnings("ignore:.*zarr.*", "ignore:.* names are not unique")

A = random((12, 30)) * (np.random.default_rng(1).random((12, 30)) < 0.5)
A[4], A[:, 7] = 0, 0
CELLS, GENES = (pd.Index([f"{kind}{i}" for i in range(n)]) for kind, n in (("c", 12), ("g", 30)))
FORMS = {"dense": np.array, "csr": scipy.sparse.csr_matrix, "csc": scipy.sparse.csc_array}
VIEWS = {
    "whole": None,
    "rising": (np.arange(12) % 3 > 0, slice(3, None, 2)),
    "shuffled": ([9, 2, 11, 2, 0, 5, 7], [29, 3, 17, 8, 0, 21, 4, 3, 12]),
    "no rows": (slice(0, 0), slice(None)),
    "no columns": (slice(None), slice(0, 0)),
}


def annotated(X):
    var = pd.DataFrame({"variable": np.arange(30) % 2 == 1}, GENES)
    return anndata.AnnData(X, obs=pd.DataFrame(index=CELLS), var=var)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    found = {form: annotated(convert(A)) for form, convert in FORMS.items()}
    folder = tmp_path_factory.mktemp("backed")
    for form, convert in FORMS.items():
        found[form].write_h5ad(folder / f"{form}.h5ad")
        found[f"backed {form}"] = anndata.read_h5ad(folder / f"{form}.h5ad", backed="r")
        if form == "csr":
            write_elem(group := zarr.group(), "X", convert(A))
            found["zarr csr"] = annotated(sparse_dataset(group["X"]))
    found["zarr dense"] = annotated(zarr.array(A, chunks=(5, 4)))
    found["dask"] = annotated(da.from_array(A, chunks=(12, 16)))
    yield found
    for form in FORMS:
        found[f"backed {form}"].file.close()


STORED = [*(f"backed {form}" for form in FORMS), "zarr csr", "zarr dense"]


def viewed(adata, view):
    if VIEWS[view] is None:
        return adata, A
    rows, columns = VIEWS[view]
    return adata[rows, columns], A[rows][:, columns]


@pytest.mark.parametrize("view", ["whole", "shuffled"])
@pytest.mark.parametrize("form", [*FORMS, "dask", *STORED])
def test_results_carry_the_names(data, form, view):
    adata, X = viewed(data[form], view)
    names, barred = adata.var_names, ~adata.var["variable"]
    expected = select_columns(X, 3, include=[names.get_loc("g17")], exclude=barred.values)
    mask = ~data[form].var["variable"][::-1]
    selection = select_columns(adata, 3, include="g17", exclude=mask)
    pd.testing.assert_index_equal(selection.labels, names[expected.indices])
    assert b"seqrcs._" not in pickle.dumps(selection)
    assert certify(adata, expected.indices).f == pytest.approx(certify(X, expected.indices).f)
    assert_allclose(lowrank(adata, 3, rng=0).toarray(), lowrank(X, 3, rng=0).toarray(), atol=1e-12)
    assert adata.is_view == (view != "whole")


@pytest.mark.parametrize("form", ["csr", "backed csc", "backed dense"])
def test_rows_carry_the_names_of_the_observations(data, form):
    points = deim(data[form][:, :3], exclude=["c0"])
    assert_array_equal(points.labels, CELLS[deim(A[:, :3], exclude=[0]).indices])
    assert_array_equal(pickle.loads(pickle.dumps(points)).labels, points.labels)


def test_repeated_names_stand_for_all_their_columns():
    adata = anndata.AnnData(np.diag([4.0, 3, 2]), var=pd.DataFrame(index=list("aab")))
    assert select_columns(adata, 1, exclude=["a"]).labels.tolist() == ["b"]
    mask = pd.Series([True, False, False], adata.var_names)
    assert select_columns(adata, 1, exclude=mask).indices.tolist() == [1]


@pytest.mark.parametrize("view", VIEWS)
@pytest.mark.parametrize("form", STORED)
def test_stored_blocks_are_those_of_the_matrix(data, form, view, tune):
    tune(widest_sparse_block=6, sparse_bins=8, slab_entries=60, copy_entries=100)
    adata, X = viewed(data[form], view)
    columns = as_source(adata)
    for source, expected in ((columns, X), (columns.transposed(), X.T)):
        found = np.full(expected.shape, np.nan)
        for start, block in source.collect("test", lambda *pair: pair):
            assert scipy.sparse.issparse(block) == ("dense" not in form)
            if scipy.sparse.issparse(block):
                assert block.format == "csc"
                assert block.has_canonical_format
                block = block.toarray()
            found[:, start : start + block.shape[1]] = block
        assert_array_equal(found, expected)
        indices = np.arange(expected.shape[1])[::-3]
        assert_array_equal(source.take(indices), expected[:, indices])
        stored = scipy.sparse.csc_array(source.take_as_stored(indices))
        assert_array_equal(stored.toarray(), expected[:, indices])


@pytest.mark.parametrize("form", ["csr", "csc"])
def test_a_sparse_file_is_streamed_and_every_read_is_counted(tmp_path, form, monkeypatch, tune):
    rng = np.random.default_rng(0)
    X = FORMS[form](rng.integers(4, size=(400, 400)).astype(np.float32))
    tune(widest_sparse_block=16, sparse_bins=32)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        write_elem(file, "X", X)
        source, read, entries = as_source(sparse_dataset(file["X"])), h5py.Dataset.__getitem__, []

        def counting(dataset, key):
            entries.append(len(values := read(dataset, key)))
            return values

        monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
        tracemalloc.start()
        for each in (source, source.transposed(), source, source.transposed()):
            assert sum(each.collect("test", lambda _, block: block.nnz)) == X.nnz
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert source.ledger.passes == 5  # one regroups, and two of the others read that copy
    assert sum(entries) == 3 * 2 * X.nnz
    assert peak < (X.data.nbytes + X.indices.nbytes) / 2


def test_a_full_disk_is_explained(data, monkeypatch):
    class Full(io.BytesIO):
        def write(self, _):
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(stored_sparse.tempfile, "TemporaryFile", Full)
    with pytest.raises(OSError, match=r"No space left.*TMPDIR"):
        as_source(data["backed csr"]).project(np.ones((1, 12)))


def test_what_cannot_be_read_is_explained(data, tmp_path):
    with pytest.raises(TypeError, match=r"cur cannot stream; load it with A\.to_memory\(\)"):
        cur(data["backed csr"], 2)
    with pytest.raises(TypeError, match="on-disk sparse"):
        hoid(data["backed csr"], 2)
    empty = annotated(None)
    empty.layers["counts"] = A
    empty.write_h5ad(tmp_path / "empty.h5ad")
    for adata in (empty, empty[:3], anndata.read_h5ad(tmp_path / "empty.h5ad", backed="r")):
        with pytest.raises(ValueError, match=r"without X.*'counts'"):
            select_columns(adata, 1)
    with h5py.File(tmp_path / "X.h5", "w") as file:
        write_elem(file, "X", scipy.sparse.csr_array([[1.0, 0], [0, 2], [0, np.nan]]))
        dataset = sparse_dataset(file["X"])
        with pytest.raises(ValueError, match="NaN at row 2, column 1"):
            select_columns(dataset, 1)
    with pytest.raises(ValueError, match="closed HDF5 file"):
        select_columns(dataset, 1)
