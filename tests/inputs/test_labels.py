"""Masks, costs and labels beside labelled data mean the same points in any order."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from oracles import random
from seqrcs import select_columns
from seqrcs.applications import deim, pod_deim
from seqrcs.core import certify
from strategies import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def frame(columns):
    return pd.DataFrame(random((len(columns) + 1, len(columns))), columns=columns)


def named(data, value):
    """The positions that `value` names, in its order."""
    size = len(select_columns(data, rtol=1e9, include=value).indices)
    return select_columns(data, size, include=value).indices.tolist()


def grid(values, **coordinates):
    return xr.DataArray(values, coordinates, ("time", "lat", "lon")[-np.ndim(values) :])


LAT, LON = [30.0, 20.0, 10.0], [0.5, 1.5, 2.5]
FIELD = grid(random((9, 3, 3)), lat=LAT, lon=LON)
STACKED = FIELD.stack(cell=("lat", "lon"))
MASK = grid(np.isin(np.arange(9), [1, 5]).reshape(3, 3), lat=LAT, lon=LON)
MASKS = {
    "transposed": MASK.T,
    "reversed": MASK.sortby("lat").T,
    "no coordinates": MASK.T.drop_vars(["lat", "lon"]),
    "one coordinate": MASK.sortby("lat").T.drop_vars("lon"),
    "Variable": MASK.T.variable,
    "stacked the other way": MASK.stack(cell=("lon", "lat")),
    "Series": MASK.T.to_series(),
    "frame": MASK.T.to_pandas(),
    "unnamed frame": MASK.sortby("lat").to_pandas().rename_axis(index=None, columns=None),
    "one time": MASK.T.expand_dims(time=[7]),
    "lazy": MASK.T.chunk(),
    "array": MASK.values,
    "nameless": xr.DataArray(MASK.values),
    "flat and nameless": xr.DataArray(MASK.values.ravel()),
    "default index": pd.Series(MASK.values.ravel()),
}


@pytest.mark.parametrize("form", MASKS)
def test_every_form_of_a_mask_names_the_same_cells(form):
    as_frame = pd.DataFrame(STACKED.values, columns=pd.MultiIndex.from_product([LAT, LON]))
    for data in (STACKED, as_frame.rename_axis(columns=["lat", "lon"])):
        assert named(data, MASKS[form]) == [1, 5]


def test_a_mask_is_matched_with_coordinates_that_are_no_index():
    assert named(STACKED.reset_index("cell"), MASK.T.sortby("lat")) == [1, 5]


def test_a_mask_along_one_dimension_covers_the_other():
    assert named(STACKED, FIELD.lon > 2) == [2, 5, 8]


@pytest.mark.filterwarnings("ignore:include and exclude leave")  # random cells may well do so
@settings(max_examples=settings().max_examples // 4)
@given(seeds, st.sampled_from([deim, pod_deim]), *[st.booleans()] * 4)
def test_masks_and_costs_follow_the_grid(
    seed, function, field_has_coordinates, own_coordinates, has_land, is_transposed
):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(4, 7, 2))
    coordinates = {"lat": rng.permutation(shape[0]) + 0.5, "lon": rng.permutation(shape[1]) * 10.0}
    sea = rng.permutation(np.prod(shape)).reshape(shape) >= 5 * has_land
    barred = rng.permutation(np.prod(shape)).reshape(shape) < 6
    costs = np.where(sea, 9 * rng.random(shape), np.nan)
    field = grid(
        np.where(sea, random((3, *shape), seed=seed), np.nan),
        **(coordinates if field_has_coordinates else {}),
    )
    U = field.stack(cell=("lat", "lon")).dropna("cell").T

    def labelled(values):
        array = grid(values, **(coordinates if own_coordinates else {}))
        if field_has_coordinates and own_coordinates:
            array = array[rng.permutation(shape[0]), ::-1]
        return array.T if is_transposed else array

    result = function(U, exclude=labelled(barred), costs=labelled(costs), rng=0)
    expected = function(U.values, exclude=barred[sea], costs=costs[sea], rng=0)
    assert_array_equal(result.indices, expected.indices)
    assert result.certificate.f == pytest.approx(expected.certificate.f)
    assert_array_equal(function(U, include=result.labels).indices, result.indices)


@pytest.mark.parametrize("dtype", [bool, "boolean", object])
def test_a_series_is_matched_by_label(dtype):
    data = frame(list("abc"))
    mask = pd.Series({"z": False, "c": False, "b": False, "a": True}, dtype=dtype)
    assert set(select_columns(data, 2, exclude=mask).labels) == {"b", "c"}
    assert certify(data, mask) == certify(data, [0])
    assert named(frame(list("baa")), mask) == [1, 2]


def test_costs_in_a_series_or_a_column_are_matched_by_label():
    U, costs = pd.DataFrame(np.ones((3, 1)), list("abc")), pd.Series({"c": 0, "b": 1, "a": 2})
    for form in (costs, costs.to_frame(), costs.astype("Int64"), costs.to_xarray()):
        assert deim(U, costs=form).labels.tolist() == ["c"]


def test_what_has_no_labels_of_its_own_goes_by_position():
    first = [True, False, False]
    assert named(frame([3, 2, 1]), pd.Series(first)) == [0]
    assert named(frame(range(3)), pd.Series(first, list("cba"))) == [0]
    assert named(frame(range(3)).values, pd.Series(first, [2, 1, 0])) == [0]
    assert named(frame(range(3)), pd.Series(first, [2, 1, 0])) == [2]
    assert named(frame(list("aab")), pd.Series(first, list("aab"))) == [0]
    assert named(frame(range(3)), pd.Series(first, pd.CategoricalIndex([2, 1, 0]))) == [2]
    assert named(frame([2, 0]), pd.Series(first)) == [1]
    with pytest.warns(UserWarning, match="matched by label"):
        assert named(frame([2, 1, 0]), pd.Series(first)) == [2]


@pytest.mark.parametrize(
    ("data", "mask", "message"),
    [
        (frame(list("abc")), pd.Series(False, list("abz")), "lacks the label 'c'"),
        (frame(list("abc")), pd.Series(False, [1, 2, 3]), "lacks the label 'a'"),
        (frame(list("abc")), pd.Series(False, list("abca")), "repeats"),
        (frame(list("abc")), pd.Series(True, list("abcd")), "labels that the data lacks"),
        (frame(list("abc")), pd.Series([True, False]), "length 2"),
        (frame(list("ab")), pd.Series([True, None], list("ab"), "boolean"), "missing entries"),
        (STACKED, MASK.assign_coords(lon=[0, 1, 2]), "lacks the label 0.5"),
        (STACKED, MASK.rename(lat="y", lon="x"), r"dimensions \['y', 'x'\]"),
        (STACKED, MASK.drop_vars(["lat", "lon"])[:2], "2 entries along 'lat'"),
        (STACKED, MASK.stack(cell=("lon", "lat"))[1:], r"lacks the label \(0.5, 30.0\)"),
        (STACKED, pd.Series(False, list("abcdefghi")), "lacks the label"),
        (STACKED, STACKED[:, 0] > 0, "lies along 'time'"),
        (STACKED[:, [4, 0, 8]], MASK.drop_vars(["lat", "lon"]), "same coordinates"),
    ],
)
def test_labels_that_do_not_match_are_refused(data, mask, message):
    with pytest.raises(ValueError, match=message):
        select_columns(data, 2, include=mask)


def test_integers_that_are_labels_too_warn_unless_they_are_an_array():
    data = frame([2, 1, 0])
    labels = select_columns(data, 1, include=np.array([0])).labels
    for form in (labels, [2], (2,), {2}, 2, pd.Series([2]), xr.DataArray([2])):
        with pytest.warns(UserWarning, match="always positions"):
            assert named(data, form) == [2]
    assert named(frame(range(3)), labels) == named(data, np.array([2])) == [2]
    assert named(frame(list("abc")), labels) == named(data, range(2, 3)) == [2]
    assert named(frame([1, 2, 3]), [0, 2]) == [0, 2]  # 0 is no label, so these are positions
    assert named(data, pd.Series(data.columns == 2, data.columns)) == [0]


@pytest.mark.parametrize(
    "columns",
    [
        pd.MultiIndex.from_product([["x", "y"], [1, 0]], names=["kind", "number"]),
        pd.MultiIndex.from_product([[1, 0], [1, 0]]),
        pd.Index([("a", 1), ("b",), "c", ("d", 2, 3)], tupleize_cols=False),
        pd.Index([100, "x", 2.5, "y"]),
        pd.date_range("2020", periods=4, tz="UTC"),
        pd.period_range("2020", periods=4, freq="M"),
        pd.interval_range(0, 4),
        pd.CategoricalIndex(list("dcba")),
    ],
    ids=lambda columns: type(columns).__name__,
)
def test_labels_go_back_in_as_they_came_out(columns):
    data = frame(columns)
    labels = select_columns(data, 2, include=[1, 0]).labels
    for form in (labels, list(labels), tuple(labels), labels.to_numpy()):
        assert named(data, form) == [1, 0]
    assert sorted(named(data, set(labels))) == [0, 1]
    assert named(data, pd.Series([True, False, False, False], columns[::-1])) == [3]


def test_tuples_of_a_multiindex():
    data = frame(pd.MultiIndex.from_tuples([("x", 1), ("y", 0), ("x", 1)], names=["a", "b"]))
    assert named(data, ("y", 0)) == named(data, data.columns[1:2].swaplevel()) == [1]
    assert named(data, [("x", 1)]) == [0, 2]
    assert named(data, (1, 0)) == [1, 0]
    for wrong in (["x"], [("y", 0, 0)], [("y", 1)]):
        with pytest.raises(ValueError, match="not a label"):
            named(data, wrong)


def test_integers_beside_labels_stay_integers():
    assert named(frame(list("abc")), ["c", 0]) == [2, 0]
    assert named(frame(["x", "y", 100]), ["x", 100]) == [0, 2]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert named(frame(["x", "y", 1]), ["x", 1]) == [0, 1]
    assert "always positions" in str(caught[0].message)
