"""Other packages' objects are read faithfully, or refused at once by name."""

import array
import collections
import tracemalloc
from decimal import Decimal

import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pymor.vectorarrays.numpy import NumpyVectorSpace

from oracles import random
from seqrcs import plot, select_columns
from seqrcs.applications import cur, deim, hoid, lowrank, pod_deim
from seqrcs.core import certify, qrcp
from seqrcs.interop.sklearn import ColumnSelector

A = np.round(100 * random((4, 3)))
ENTRY_POINTS = {
    "select_columns": lambda X: select_columns(X, 1),
    "certify": lambda X: certify(X, [0]),
    "deim": deim,
    "pod_deim": pod_deim,
    "ColumnSelector": lambda X: ColumnSelector(1).fit(X),
    "spectrum": lambda X: plot.spectrum(X, [0], ax=object()),
}


class Convertible:
    def __init__(self, values):
        self.values = values

    def __array__(self, dtype=None, copy=None):
        return self.values


class Rows:
    """A sequence by its methods alone."""

    def __init__(self, values):
        self.values = values

    def __len__(self):
        return len(self.values)

    def __getitem__(self, i):
        return Rows(self.values[i]) if self.values.ndim > 1 else self.values[i]


class Endless:
    """Like a VectorArray, each item is another one."""

    visits = 0

    def __len__(self):
        return 1000

    def __getitem__(self, i):
        self.visits += 1
        assert self.visits < 10
        return self


@pytest.fixture
def dataset(tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        for name, size in {"row": 4, "column": 3, "long": 50_000_000}.items():
            file.createDimension(name, size)
        yield file


FORMS = {
    "__array__": Convertible,
    "buffer": memoryview,
    "rows of buffers": lambda A: [array.array("d", row) for row in A],
    "rows with __array__": lambda A: list(map(Convertible, A)),
    "sequence": Rows,
    "deque": lambda A: collections.deque(A.tolist()),
    "unmasked rows": lambda A: list(np.ma.masked_invalid(A)),
    "Variable": lambda A: xr.Variable(("x", "y"), A),
    "lazy Variable": lambda A: xr.Variable(("x", "y"), A).chunk(),
    "Decimal lists": lambda A: [list(map(Decimal, row)) for row in A],
    "Decimal frame": lambda A: pd.DataFrame(A).map(Decimal),
    "one Decimal column": lambda A: pd.DataFrame({0: map(Decimal, A[:, 0]), 1: A.T[1], 2: A.T[2]}),
    "sparse frame": lambda A: pd.DataFrame(A).astype(pd.SparseDtype(int, 0)),
    "other fill values": lambda A: pd.DataFrame(A).astype(pd.SparseDtype(float, A[0, 0])),
    "mixed sparse frame": lambda A: pd.DataFrame(A).astype(
        {0: pd.SparseDtype(float, A[0, 0]), 1: pd.SparseDtype(int, 0), 2: "Sparse[int32]"}
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_what_converts_gives_the_arrays_answer(form):
    assert certify(FORMS[form](A), [1]).residual == pytest.approx(certify(A, [1]).residual)
    assert_array_equal(select_columns(FORMS[form](A), 2).indices, select_columns(A, 2).indices)


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_a_mask_that_appears_on_reading_is_found(dataset, entry):
    masked = np.ma.masked_equal(A, A[2, 1])
    variable = dataset.createVariable("v", "f8", ("row", "column"))
    variable[:] = masked
    for form in (masked, variable, Convertible(masked), list(masked), map(Convertible, masked)):
        with pytest.raises(ValueError, match="masked entry at row 2, column 1"):
            ENTRY_POINTS[entry](list(form) if isinstance(form, map) else form)
    filled = dataset.createVariable("w", "f8", ("row", "column"), fill_value=-9999)
    filled[:] = masked
    filled.set_auto_mask(False)
    with pytest.raises(ValueError, match="masked entry at row 2, column 1"):
        ENTRY_POINTS[entry](filled)
    variable[:] = A
    assert_array_equal(qrcp(variable).R, qrcp(A).R)


@pytest.mark.parametrize("kind", [int, float, complex])
def test_a_masked_element_of_a_list_is_found(kind):
    rows = [list(row) for row in np.ma.masked_equal(A.astype(kind), A[2, 1])]
    with pytest.raises(ValueError, match="masked entry at row 2, column 1"):
        select_columns(rows, 1)


def test_a_variable_too_large_for_memory_is_not_read(dataset):
    with pytest.raises(MemoryError, match="50000000 x 50000000"):
        select_columns(dataset.createVariable("v", "f8", ("long", "long")), 1)
    lazy = Convertible(None)
    lazy.shape, lazy.dtype = (10**8, 10**8), np.dtype(float)
    with pytest.raises(MemoryError, match="100000000 x 100000000"):
        select_columns(lazy, 1)


@pytest.mark.parametrize("entry", ENTRY_POINTS)
def test_what_is_not_supported_is_refused_by_name(entry):
    vectors = NumpyVectorSpace(4).from_numpy(A)
    for value, kind in [
        (Endless(), "Endless"),
        (vectors, "NumpyVectorArray"),
        ([vectors, vectors], "NumpyVectorArray"),
        (xr.Dataset({"v": (("x", "y"), A)}), "Dataset"),
        ({"a": [1.0]}, "dict"),
        (iter(A), "iterator"),
        (None, "NoneType"),
    ]:
        with pytest.raises(TypeError, match=kind) as caught:
            ENTRY_POINTS[entry](value)
        assert "Dask" not in str(caught.value)


def test_a_sparse_frame_stays_sparse():
    matrix = scipy.sparse.random_array((20_000, 200), density=1e-3, format="csc", random_state=0)
    frame = pd.DataFrame.sparse.from_spmatrix(matrix).astype(pd.SparseDtype(float, 0))
    frame[0] = frame[0].sparse.to_dense()
    expected = select_columns(matrix, 3, rng=0)
    tracemalloc.start()
    selection = select_columns(frame, 3, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_array_equal(selection.labels, expected.indices)
    assert peak < 8 * frame.size / 2


def test_a_sparse_frame_is_a_tensor():
    assert_allclose(hoid(FORMS["sparse frame"](A), 3).toarray(), A, atol=1e-13)


@pytest.mark.parametrize("dtype", [pd.SparseDtype(float), pd.SparseDtype(float, 0), object])
def test_missing_entries_of_a_frame_are_not_zeros(dtype):
    frame = pd.DataFrame(np.where(A[2, 1] == A, np.nan, A)).astype(dtype)
    with pytest.raises(ValueError, match="NaN at row 2, column 1"):
        select_columns(frame, 1)


@pytest.mark.parametrize("approximate", [lowrank, cur])
def test_frames_multiply_low_rank_results(approximate, monkeypatch):
    result, left = approximate(A, 2), pd.DataFrame(random((2, 4)), ["p", "q"])
    expected = left.values @ result.toarray()
    pd.testing.assert_frame_equal(left @ result, pd.DataFrame(expected, ["p", "q"]))
    assert_allclose(left.loc["p"] @ result, expected[0])
    assert_allclose(result @ pd.DataFrame(A.T), result.toarray() @ A.T)
    monkeypatch.setattr(type(result), "toarray", None)  # others still never form the product
    for form in (np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix):
        assert_allclose(form(left.values) @ result, expected)


class Refusing:
    """Like pydata/sparse, it does not let NumPy make it dense."""

    shape = (3, 2)

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("cannot convert")

    def todense(self):
        return A


def test_a_type_that_refuses_numpy_is_named_with_its_conversion():
    result = lowrank(A, 2)
    for call in *ENTRY_POINTS.values(), result.__matmul__, result.matvec:
        with pytest.raises(TypeError, match=r"type \w+\.Refusing.*\.todense\(\)"):
            call(Refusing())
    assert_allclose(result @ Convertible(A[0]), result @ A[0])


def test_an_index_that_is_not_pandas_gives_labels():
    class Foreign(xr.Index):
        @classmethod
        def from_variables(cls, variables, *, options):
            return cls()

    data = (
        xr.DataArray(A, {"x": [5.0, 6, 7]}, ("y", "x")).drop_indexes("x").set_xindex("x", Foreign)
    )
    assert select_columns(data, 1, include=[6.0]).labels.tolist() == [6]


def test_a_variable_of_several_files_is_read(tmp_path):
    for part in range(2):
        with netCDF4.Dataset(tmp_path / f"{part}.nc", "w", format="NETCDF4_CLASSIC") as file:
            file.createDimension("row", None)
            file.createDimension("column", 3)
            file.createVariable("v", "f8", ("row", "column"))[:] = A[2 * part : 2 * part + 2]
    with netCDF4.MFDataset(str(tmp_path / "?.nc")) as files:
        assert_array_equal(qrcp(files["v"]).R, qrcp(A).R)
