"""A fill value is a gap, whichever package left it undecoded."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from oracles import random
from seqrcs import select_columns
from seqrcs.applications import deim, hoid, independent_columns, place_sensors
from seqrcs.interop.sklearn import ColumnSelector

VALUES = np.round(100 * random((12, 8)))


@pytest.fixture(params=["h5py", "zarr 2", "zarr 3", "xarray", "dask"])
def undecoded(request, tmp_path):
    def store(values, dtype="f4", key="_FillValue"):
        data = xr.Dataset({"v": (("time", "x"), values)})
        encoding = {"v": {"_FillValue": None, "dtype": dtype} | {key: -9999}}
        if request.param.startswith("zarr"):
            version = int(request.param[-1])
            data.to_zarr(tmp_path / "v", encoding=encoding, zarr_format=version, consolidated=False)
            return zarr.open(tmp_path / "v")["v"]
        data.to_netcdf(tmp_path / "v.nc", encoding=encoding)
        if request.param == "h5py":
            request.addfinalizer((file := h5py.File(tmp_path / "v.nc")).close)
            return file["v"]
        raw = xr.load_dataset(tmp_path / "v.nc", mask_and_scale=False)["v"]
        return raw.chunk(x=3) if request.param == "dask" else raw

    return store


def with_gap(*position):
    values = VALUES.copy()
    values[position] = np.nan
    return values


@pytest.mark.parametrize(
    ("dtype", "key"), [("f4", "_FillValue"), ("i2", "_FillValue"), ("f8", "missing_value")]
)
def test_a_fill_value_is_located(undecoded, dtype, key):
    data = undecoded(with_gap(3, 7), dtype, key)
    with pytest.raises(ValueError, match=r"fill value.* at row 3, column 7"):
        select_columns(data, 2)
    for call in deim, independent_columns, ColumnSelector(2).fit, lambda X: hoid(X, 2):
        with pytest.raises(ValueError, match="at row 3, column 7"):
            call(data)
    with pytest.raises(ValueError, match=r"at index \(3, 7\)"):
        place_sensors(data, 2)
    assert_array_equal(deim(data, exclude=[3]).indices, deim(with_gap(3, 7), exclude=[3]).indices)


def test_a_cell_that_is_filled_throughout_does_not_exist(undecoded):
    values = with_gap(slice(None), 2)
    assert_allclose(place_sensors(undecoded(values, "f8"), 2).std(), place_sensors(values, 2).std())


def test_a_declared_fill_value_that_never_occurs_changes_nothing(undecoded):
    assert_array_equal(
        select_columns(undecoded(VALUES), 3).indices, select_columns(VALUES, 3).indices
    )


@pytest.mark.parametrize(("fill", "is_gap"), [(-9999, True), (1e20, True), (0, False), (7, False)])
def test_a_stores_own_fill_value_counts_if_it_is_a_usual_mark(tmp_path, fill, is_gap):
    values = np.nan_to_num(with_gap(3, 7), nan=fill).astype("f4")
    with h5py.File(tmp_path / "v.h5", "w") as file:
        for data in (
            file.create_dataset("v", data=values, fillvalue=fill),
            zarr.array(values, fill_value=fill),
        ):
            if is_gap:
                with pytest.raises(ValueError, match="at row 3, column 7"):
                    select_columns(data, 2)
            else:
                assert_array_equal(
                    select_columns(data, 2).indices, select_columns(values, 2).indices
                )
