"""Distances and plots use real coordinates, or say that they found none."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from contracts.surface import PARAMETERS
from oracles import random
from seqrcs import plot, select_columns
from seqrcs.applications import deim, place_sensors, pod_deim

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

N = 24
VALUES = random((12, N))
EAST, NORTH = np.random.default_rng(0).uniform([[10], [40]], [[50], [70]], (2, N))
IDS = {"station": np.arange(1, N + 1)}


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def listed(dim, x, y, values=(EAST, NORTH), attrs=({}, {}), **more):
    coordinates = {x: (dim, values[0], attrs[0]), y: (dim, values[1], attrs[1])}
    return xr.DataArray(VALUES, coordinates | more, ("time", dim))


def standard(*names):
    return [{"standard_name": name} for name in names]


RADIANS, DEGREES = np.radians([EAST, NORTH]), [{"units": f"degrees_{s}"} for s in ("east", "north")]
NOMINAL = {"nominal_lon": ("cell", 0 * EAST, DEGREES[0]), "nominal_lat": ("cell", EAST, DEGREES[1])}
SPHERES = {
    "prefixed": listed("station", "station_lon", "station_lat", **IDS),
    "MPAS": listed("nCells", "lonCell", "latCell", RADIANS),
    "ICON": listed("ncells", "clon", "clat", RADIANS, [{"units": "radian"}] * 2),
    "UGRID": listed("face", "mesh_x", "mesh_y", attrs=standard("longitude", "latitude")),
    "beside nominal": listed("cell", "a", "b", attrs=DEGREES, **NOMINAL),
    "frame": pd.DataFrame(
        VALUES, columns=pd.MultiIndex.from_arrays([EAST, NORTH], names=["lon", "lat"])
    ),
}
PLANES = {
    "x and y": listed("station", "x", "y", **IDS),
    "projected": listed(
        "site", "a", "b", attrs=standard(*(f"projection_{s}_coordinate" for s in "xy"))
    ),
    "numbered along z": listed("z", "x", "y", z=np.arange(N)),
    "survey": listed("well", "Easting", "Northing", well=[f"w{i}" for i in range(N)]),
}
PLACES = SPHERES | PLANES
NOWHERE = {
    "identifiers": xr.DataArray(VALUES, IDS, ("time", "station")),
    "unknown identifiers": xr.DataArray(VALUES, {"wmo": IDS["station"]}, ("time", "wmo")),
    "frame": pd.DataFrame(VALUES, columns=IDS["station"] ** 2),
    "unknown coordinates": listed("station", "u", "v"),
    "longitude alone": listed("station", "lon", "v"),
}


def test_everything_that_needs_geometry_is_tried():
    words = {"field", "fields", "min_distance", "coordinates", "points", "grid", "mesh"}
    found = {name for name, keys in PARAMETERS.items() if words & set(keys)}
    assert found == {"place_sensors", "plot.points"}


def distances(indices, on_sphere):
    east, north = RADIANS[:, indices]
    if not on_sphere:
        return pdist(np.column_stack([EAST, NORTH])[indices])
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return np.degrees(2 * np.arcsin(pdist(points) / 2))


@pytest.mark.parametrize("name", PLACES)
def test_the_distance_is_the_real_one(name):
    pair, [distance] = np.array([3, 4]), distances([3, 4], name in SPHERES)
    place_sensors(PLACES[name], 2, include=pair, min_distance=0.999 * distance)
    with pytest.raises(ValueError, match="closer than min_distance"):
        place_sensors(PLACES[name], 2, include=pair, min_distance=1.001 * distance)


@pytest.mark.parametrize("name", PLACES)
def test_places_are_drawn_as_a_map(name):
    fields = PLACES[name]
    field = fields.iloc[0, ::-1] if name == "frame" else fields[0, ::-1]
    for result in place_sensors(fields, 3), pod_deim(fields.T, 3):
        ax = plot.points(field, result)
        assert not ax.lines
        assert_allclose(ax.collections[0].get_offsets(), np.c_[EAST, NORTH][::-1])
        assert_allclose(ax.collections[-1].get_offsets(), np.c_[EAST, NORTH][result.indices])


@pytest.mark.parametrize("name", NOWHERE)
def test_labels_are_never_taken_for_positions(name):
    with pytest.raises(ValueError, match="lat and lon, or x and y"):
        place_sensors(NOWHERE[name], 2, min_distance=2)


def test_what_is_in_doubt_is_said():
    stations = NOWHERE["identifiers"]
    with pytest.warns(UserWarning, match="order of its labels along .'station'"):
        plot.points(stations[0], place_sensors(stations, 2))
    unknown = xr.DataArray(FIELDS.values, {"E": (("j", "i"), EAST.reshape(4, 6))}, ("t", "j", "i"))
    for fields in (
        stations.drop_vars("station"),
        pd.DataFrame(VALUES).rename(columns=float),
        unknown,
    ):
        with pytest.warns(UserWarning, match="counts steps or labels"):
            place_sensors(fields, 2, min_distance=2)
    with pytest.warns(UserWarning, match="first is taken as time"):
        place_sensors(pd.DataFrame(VALUES).rename_axis("station"), 2)
    with pytest.warns(UserWarning, match="small enough to be radians"):
        place_sensors(listed("cell", "lon", "lat", RADIANS), 2, min_distance=0.1)


def test_true_coordinates_win_over_nominal_ones():
    true = {
        "geolon": (("yh", "xh"), EAST.reshape(4, 6)),
        "geolat": (("yh", "xh"), NORTH.reshape(4, 6)),
    }
    nominal = {
        "xh": ("xh", np.arange(6.0) * 60, DEGREES[0]),
        "yh": ("yh", np.arange(4.0), DEGREES[1]),
    }
    fields = xr.DataArray(VALUES.reshape(12, 4, 6), nominal | true, ("time", "yh", "xh"))
    assert distances(place_sensors(fields, 4, min_distance=12).indices, True).min() >= 12
    unlabelled = fields.drop_vars(["xh", "yh"])
    flipped = (unlabelled[0] == VALUES[0, 1])[::-1]
    assert place_sensors(unlabelled, 1, include=flipped).indices == [1]


GRID = {
    "latitude": np.float32([-5 / 9, 0, 5 / 9, 10 / 9]),
    "longitude": np.arange(6, dtype="f4") * 60,
}
FIELDS = xr.DataArray(VALUES.reshape(12, 4, 6), GRID, ("time", *GRID))
STACKED = FIELDS.where(FIELDS.longitude > 0).stack(cell=["longitude", "latitude"]).dropna("cell")


@pytest.mark.parametrize(
    "fields",
    [
        FIELDS.rename(time="year").transpose(..., "year"),
        FIELDS.rename(time="draw").transpose("longitude", "draw", "latitude"),
        PLANES["x and y"].rename(time="month").T,
        NOWHERE["identifiers"].rename(time="member").T,
    ],
)
def test_a_place_is_not_taken_for_time(fields):
    [time] = {"year", "draw", "month", "member"} & set(fields.dims)
    with pytest.raises(ValueError, match=f"so that '{time}' comes first"):
        place_sensors(fields, 2)
    assert place_sensors(fields.transpose(time, ...), 2).std().size == N


@pytest.mark.parametrize("point", [(0.5555556, 120), (0.7, 95.0), (0.3, -240.0)])
def test_a_point_names_the_cell_that_holds_it(point):
    for form in [point], dict(zip(GRID, point, strict=True)):
        assert place_sensors(FIELDS, 1, include=form).indices == [14]
    assert select_columns(STACKED, 1, include=[point[::-1]]).indices == [6]
    with pytest.raises(ValueError, match="not a label"):
        place_sensors(FIELDS, 1, include=[(1.5, point[1])])


@pytest.mark.parametrize("fields", [FIELDS, FIELDS.values, STACKED, VALUES, *PLACES.values()])
def test_the_coordinates_of_sensors_name_them_again(fields):
    sensors = place_sensors(fields, 3, weights=np.arange(np.size(fields) // 12))
    assert_array_equal(
        place_sensors(fields, 3, include=sensors.coordinates).indices, sensors.indices
    )
    assert not {*place_sensors(fields, 3, exclude=sensors.coordinates).indices} & {*sensors.indices}


def test_a_point_is_found_on_a_curved_grid_by_the_names_of_its_coordinates():
    j, i = np.indices((4, 6))
    skewed = {"lat": (("y", "x"), 1 + j + 0.1 * i), "lon": (("y", "x"), 359 + i + 0.2 * j)}
    fields = xr.DataArray(FIELDS.values, skewed, ("time", "y", "x"))
    assert place_sensors(fields, 1, include={"lat": 3.4, "lon": 2.3}).indices == [15]
    for nowhere in [(3.4, 2.3)], {"lat": 9, "lon": 2.3}:
        with pytest.raises(ValueError, match="not a label"):
            place_sensors(fields, 1, include=nowhere)
    whole = FIELDS.assign_coords(latitude=[0, 10, 20, 30], longitude=np.arange(6) * 60)
    assert place_sensors(whole, 1, include=[(12, 50)]).indices == [7]


def test_sensors_are_drawn_in_any_range_of_longitudes_but_on_no_transposed_array():
    sensors = place_sensors(FIELDS, 2, include=[7, 11])
    western = FIELDS[0].assign_coords(longitude=(FIELDS.longitude + 180) % 360 - 180)
    marks = plot.points(western.sortby("longitude"), sensors).collections[-1].get_offsets()
    assert marks.tolist() == [[60, 0], [-60, 0]]
    with pytest.raises(ValueError, match="transpose it"):
        plot.points(FIELDS.values[0].T, sensors)


def test_readings_find_their_sensors_under_other_names():
    sensors = place_sensors(FIELDS, 3)
    readings = FIELDS.sel(sensors.coordinates)
    expected, table = sensors.reconstruct(readings), pd.DataFrame(readings.values)
    renamed = readings[:, ::-1].rename(latitude="a", longitude="b")
    for other in renamed, table.set_axis(sensors.indices, axis=1).iloc[:, ::-1]:
        assert_allclose(sensors.reconstruct(other), expected)
    with pytest.warns(UserWarning, match="name no cells"):
        assert_allclose(sensors.reconstruct(table.add_prefix("buoy")), expected)


def test_integer_identifiers_are_positions_unless_they_are_named():
    with pytest.warns(UserWarning, match="always positions"):
        assert place_sensors(NOWHERE["identifiers"], 2, include=[7, 12]).indices.tolist() == [7, 12]
    named = place_sensors(NOWHERE["identifiers"], 2, include={"station": [7, 12]})
    assert named.coordinates["station"].values.tolist() == [7, 12]


def test_the_coordinates_of_sensors_are_labels_even_if_they_are_integers():
    frame = NOWHERE["identifiers"].to_pandas()
    sensors = place_sensors(frame, 3)
    for own in sensors, pickle.loads(pickle.dumps(sensors)):
        assert_array_equal(place_sensors(frame, 3, include=own.coordinates).indices, own.indices)
        pd.testing.assert_frame_equal(frame[own.coordinates], frame.iloc[:, own.indices])


def test_sensors_move_between_a_grid_and_its_stacked_form():
    for placed_on, field in (STACKED, FIELDS[0]), (FIELDS[..., 1:], STACKED[0]):
        sensors = place_sensors(placed_on, 5)
        at = placed_on.sel(sensors.coordinates)
        marks = plot.points(field, sensors).collections[-1].get_offsets()
        assert_allclose(marks, np.c_[at.longitude, at.latitude], rtol=1e-6)
    with pytest.raises(ValueError, match="chose among 20"):
        plot.points(FIELDS.values[0], place_sensors(STACKED.values, 5))


def test_a_side_of_size_one_is_not_drawn():
    deep = FIELDS.expand_dims(depth=[5.0], axis=1)
    sensors = place_sensors(deep, 2, include=[7, 8])
    marks = plot.points(sensors.std(), sensors).collections[-1].get_offsets()
    assert marks.tolist() == [[60, 0], [120, 0]]
    [line] = plot.points(deep[0, :, 1:2], sensors).lines
    assert_array_equal(line.get_xydata(), np.c_[GRID["longitude"], VALUES[0, 6:12]])


@pytest.mark.parametrize("fields", [FIELDS, FIELDS.values, PLANES["x and y"]])
def test_the_first_collection_gives_the_fields_colour_bar(fields):
    sensors = place_sensors(fields, 2)
    ax = plot.points(sensors.std(), sensors, exclude=np.array([0]))
    bar = ax.figure.colorbar(ax.collections[0])
    assert_allclose([bar.vmin, bar.vmax], [sensors.std().min(), sensors.std().max()])


@pytest.mark.parametrize("precision", ["f4", "f8"])
def test_the_band_has_no_stripe_at_a_pole(precision):
    lat, lon = np.linspace(0, 90, 13, dtype=precision), np.arange(0, 360, 15.0)
    north, east = np.radians(np.meshgrid(lat, lon, indexing="ij")).reshape(2, -1)
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    rng = np.random.default_rng(0)
    waves = np.cos(points @ rng.normal(0, 3, (3, 400)) + rng.uniform(0, 7, 400))
    values = (rng.standard_normal((340, 400)) @ waves.T / 14).reshape(-1, 13, 24)
    fields = xr.DataArray(values, {"lat": lat, "lon": lon}, ("time", "lat", "lon"))
    area = np.cos(np.radians(fields.lat))  # negative at the pole in single precision
    sensors = place_sensors(fields[:40], 12, noise=0.1, weights=area)
    errors = sensors.reconstruct(fields[40:].sel(sensors.coordinates)) - fields[40:]
    ratios = (sensors.std() ** 2).mean("lon") / (errors**2).mean(["time", "lon"])
    assert ratios[-1] / ratios[-2] == pytest.approx(1, abs=0.15)
    assert len(deim(fields[:3].stack(cell=["lat", "lon"]).T, weights=area).indices) == 3
