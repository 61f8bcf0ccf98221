"""Fields of every type, maps and masks on their grids, distances, and refusals."""

import pickle
from itertools import combinations

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from seqrcs.applications import place_sensors

VALUES = np.random.default_rng(0).standard_normal((12, 4, 6)).cumsum(axis=2).cumsum(axis=1)
VALUES[:, 0, :2] = np.nan
VALUES.setflags(write=False)
MASKED = np.ma.array(np.nan_to_num(VALUES, nan=1e20), mask=np.isnan(VALUES))
GRID = {"lat": [80.0, 60, 30, 0], "lon": [150.0, 165, 179, -179, -165, -150]}
TIMES = pd.date_range("2000", periods=12)
FIELDS = xr.DataArray(VALUES, {"time": TIMES, **GRID}, name="heat", attrs={"units": "K"})
FRAME = pd.DataFrame(VALUES.reshape(12, -1), TIMES, [f"s{i}" for i in range(24)])


@pytest.fixture(scope="module")
def sensors():
    return place_sensors(FIELDS, 4, noise=0.1)


def changed(position, value):
    fields = VALUES.copy()
    fields[position] = value
    return fields


@pytest.mark.parametrize(
    "fields",
    [
        VALUES,
        np.asfortranarray(VALUES),
        VALUES.reshape(12, 2, 2, 6),
        VALUES.astype(">f8"),
        VALUES.tolist(),
        MASKED,
        list(MASKED),
        da.from_array(MASKED, (5, 2, 6)),
        FIELDS.chunk(time=5, lon=4),
        FIELDS.stack(cell=("lat", "lon")),
        FRAME,
    ],
    ids=lambda fields: type(fields).__name__,
)
def test_every_type_gives_the_same_result(sensors, fields):
    found = place_sensors(fields, 4, noise=0.1)
    assert_array_equal(found.indices, sensors.indices)
    assert found.std().shape == np.shape(fields)[1:]
    assert_allclose(np.ravel(found.std()), np.ravel(sensors.std()))
    assert_allclose(
        np.ravel(found.reconstruct([1, 2, 3, 4])), np.ravel(sensors.reconstruct(range(1, 5)))
    )


def test_a_dask_array_is_read_twice():
    reads = []
    counted = da.from_array(VALUES, -1).map_blocks(lambda c: reads.append(1) or c, meta=VALUES[:0])
    place_sensors(counted, 2)
    assert len(reads) == 2


def test_results_lie_on_the_grid(sensors):
    readings = FIELDS.sel(sensors.coordinates)
    assert_array_equal(readings, VALUES.reshape(12, -1)[:, sensors.indices])
    rebuilt = sensors.reconstruct(readings)
    xr.testing.assert_identical(0 * rebuilt.drop_attrs(), 0 * FIELDS.drop_attrs())
    xr.testing.assert_identical(sensors.std().isnull(), FIELDS[0].drop_vars("time").isnull())
    assert rebuilt.units == "K"
    for other in (readings.T, readings[:, ::-1], readings.chunk(), readings.to_pandas()):
        xr.testing.assert_allclose(sensors.reconstruct(other), rebuilt)
    assert_allclose(sensors.reconstruct(readings[3]), rebuilt[3])
    assert_allclose(sensors.reconstruct(np.ma.masked_all(4)), VALUES.mean(axis=0))
    assert sensors.reconstruct(np.empty((0, 4))).shape == (0, 4, 6)
    for bad, message in [
        (np.ones(5), r"shape \(5,\)"),
        ([1, 2, np.inf, 4], "infinity"),
        (readings.assign_coords(lat=readings.lat + 1), "lacks the sensor"),
    ]:
        with pytest.raises(ValueError, match=message):
            sensors.reconstruct(bad)


def test_coordinates_pick_the_readings_from_arrays_and_frames():
    plain, stations = place_sensors(VALUES, 2), place_sensors(FRAME, 2, include=["s9"])
    assert_array_equal(VALUES[:, *plain.coordinates], FRAME.values[:, plain.indices])
    assert stations.coordinates[0] == "s9"
    readings = FRAME[stations.coordinates]
    assert_allclose(
        stations.reconstruct(readings.iloc[:, ::-1]), stations.reconstruct(readings.values)
    )


def test_the_result_pickles_and_stands_alone(sensors):
    fields = FIELDS.copy()
    found = place_sensors(fields, 4, noise=0.1)
    fields[:] = found.std()[:] = 0
    found.reconstruct(FIELDS.sel(found.coordinates))  # which caches the sensors' labels
    stored = pickle.dumps(found)
    assert b"seqrcs.applications." not in stored
    assert b"seqrcs._" not in stored
    loaded = pickle.loads(stored)
    xr.testing.assert_allclose(loaded.std(), sensors.std())
    xr.testing.assert_allclose(loaded.reconstruct(np.ones(4)), sensors.reconstruct(np.ones(4)))
    assert repr(loaded) == repr(sensors)


def test_labelled_maps_are_aligned_and_may_be_nan_on_land():
    first = FIELDS[0].drop_vars("time")
    maps = {
        "weights": np.cos(np.radians(FIELDS.lat)),
        "noise": abs(first) / 9,
        "costs": abs(FIELDS.lon - 150) / 100,
        "exclude": (first > 1).where(first.notnull()),
        "include": first == first.min(),
    }
    plain = {name: value.broadcast_like(first).values for name, value in maps.items()}
    plain["weights"] = maps["weights"].values[:, None]
    shuffled = {name: value.T.sortby(list(value.dims)) for name, value in maps.items()}
    expected, found = place_sensors(VALUES, 4, **plain), place_sensors(FIELDS, 4, **shuffled)
    assert_array_equal(found.indices, expected.indices)
    assert_allclose(found.std(), expected.std())


def test_a_mask_of_zeros_and_ones_is_not_taken_for_indices():
    sensors = place_sensors(FIELDS, 6, exclude=(FIELDS.lat != 30).astype(int))
    assert (sensors.coordinates["lat"] == 30).all()


BYTES = (np.arange(24) != 9).astype("i1")


@pytest.mark.parametrize(
    ("fields", "mask"),
    [
        (VALUES, BYTES),
        (FIELDS, BYTES.tolist()),
        (VALUES, np.ma.masked_less(np.where(BYTES, 1, -127), 0)),
        (FRAME, pd.Series(BYTES, FRAME.columns)[::-1]),
    ],
)
def test_a_flat_mask_of_integers_is_a_mask(fields, mask):
    assert place_sensors(fields, 1, exclude=mask).indices == [9]


@pytest.mark.parametrize(
    ("name", "labels", "attrs"),
    [
        ("time_counter", range(12), {}),
        ("a", range(12), {"axis": "T"}),
        ("a", range(12), {"standard_name": "time"}),
        ("a", range(12), {"units": "days since 2000-01-01"}),
        ("a", TIMES.date, {}),  # objects, like those of cftime
    ],
)
def test_time_is_known_by_any_of_its_signs(name, labels, attrs):
    fields = xr.DataArray(VALUES, {name: (name, list(labels), attrs)}, (name, "y", "x"))
    with pytest.raises(ValueError, match=f"so that '{name}' comes first"):
        place_sensors(fields.T, 1)


@pytest.mark.parametrize("dim", ["x", "lon"])
def test_single_precision_coordinates_leave_room_at_their_own_spacing(dim):
    grid = {dim: (np.arange(10) * 0.1).astype("f4")}
    fields = xr.DataArray(VALUES[:, 1:3, :5].reshape(12, 10), grid, ("time", dim))
    assert len(set(place_sensors(fields, 10, min_distance=0.1).indices)) == 10
    with pytest.raises(ValueError, match="too many"):
        place_sensors(fields, 10, min_distance=0.10001)


def test_sparse_snapshots_give_the_same_sensors():
    counts = np.nan_to_num(VALUES).reshape(12, -1).clip(0).astype(int)
    found = place_sensors(scipy.sparse.csr_array(counts), 3)
    assert_array_equal(found.indices, place_sensors(counts, 3).indices)


def arc(first, second):
    (north, east), (other_north, other_east) = np.radians([first, second])
    cosine = np.cos(north) * np.cos(other_north) * np.cos(east - other_east)
    return np.degrees(np.arccos(np.clip(np.sin(north) * np.sin(other_north) + cosine, -1, 1)))


def on_sphere():
    north, east = np.meshgrid(*GRID.values(), indexing="ij")
    curved = {
        "a": (("j", "i"), north, {"units": "degrees_north"}),
        "b": (("i", "j"), east.T, {"standard_name": "longitude"}),
    }
    stations = {"lat": ("id", north.ravel()), "lon": ("id", east.ravel())}
    yield FIELDS
    yield xr.DataArray(VALUES, curved, ("time", "j", "i"))
    yield xr.DataArray(VALUES.reshape(12, -1), stations, ("time", "id"))


@pytest.mark.parametrize(
    ("fields", "pair", "distance"),
    [
        *((fields, [20, 21], 2) for fields in on_sphere()),
        (FIELDS, [2, 11], arc((80, 179), (60, -150))),
        (FIELDS.rename(lat="y", lon="x"), [20, 21], 358),
        (VALUES, [2, 22], np.hypot(3, 2)),
    ],
)
def test_distance_is_in_the_grids_coordinates(fields, pair, distance):
    assert_array_equal(place_sensors(fields, 2, include=pair, min_distance=distance).indices, pair)
    with pytest.raises(ValueError, match="closer than min_distance"):
        place_sensors(fields, 2, include=pair, min_distance=1.001 * distance)


@settings(max_examples=settings().max_examples // 10)
@given(st.sets(st.integers(3, 23), max_size=6), st.floats(0, 25), st.sampled_from([0, 0.2]))
@example(set(), 1e-313, 0)
def test_all_constraints_hold_together(exclude, distance, noise):
    options = {"include": [2], "exclude": exclude, "costs": np.arange(24), "noise": noise}
    sensors = place_sensors(FIELDS, 3, min_distance=distance, **options)
    assert sensors.indices[0] == 2
    assert len(set(sensors.indices) - exclude - {0, 1}) == 3
    places = np.column_stack(list(sensors.coordinates.values()))
    assert min(arc(*pair) for pair in combinations(places, 2)) >= distance - 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fields": changed((5, 1, 2), np.nan)}, r"NaN at index \(5, 1, 2\)"),
        ({"fields": changed((0, 1, 2), np.inf)}, r"infinity at index \(0, 1, 2\)"),
        ({"fields": np.ma.masked_equal(VALUES, VALUES[4, 3, 3])}, r"masked entry at index \(4, 3"),
        ({"fields": np.full((3, 3), np.nan)}, "everywhere"),
        ({"fields": VALUES[:1]}, "two snapshots"),
        ({"fields": FIELDS.T}, "first must be time"),
        ({"n_sensors": 0}, "too small"),
        ({"n_sensors": 22, "exclude": [0, 5]}, "22 cells with values, and exclude bars 1"),
        ({"include": [1]}, r"cell 1 at \(0, 1\), where fields is NaN"),
        ({"include": [3], "exclude": [3]}, "both hold cell 3"),
        ({"include": [3, 4, 5, 6]}, "holds 4 cells"),
        ({"exclude": np.zeros((6, 4), bool)}, r"grid has shape \(4, 6\)"),
        ({"exclude": VALUES[0]}, "no mask"),
        ({"min_distance": 100}, "after 1 sensors"),
        ({"min_distance": 500}, "kilometres"),
        ({"min_distance": -1}, "at least 0"),
        ({"fields": FRAME, "min_distance": 1}, "numeric coordinates"),
        ({"noise": -1}, "noise is -1"),
        ({"weights": 0}, "zero wherever"),
        ({"weights": np.ones(6)}, "grid has shape"),
        ({"weights": abs(FIELDS.lat[:2])}, "lacks the label"),
        ({"costs": changed((0, 2, 2), np.nan)[0] ** 2}, r"nan in cell 14 at \(2, 2\)"),
    ],
)
def test_a_request_that_cannot_be_met_says_why(options, message):
    with pytest.raises(ValueError, match=message):
        place_sensors(**{"fields": FIELDS, "n_sensors": 3} | options)
