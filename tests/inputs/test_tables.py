"""polars and Arrow tables give the answers of their numbers, under their column names."""

import datetime
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from oracles import random
from seqrcs import select_columns
from seqrcs._inputs.arrays import unwrap
from seqrcs.applications import cur, deim, lowrank, place_sensors
from seqrcs.core import certify, qrcp
from seqrcs.interop.sklearn import ColumnSelector

A, NAMES = random((6, 5)), list("abcde")


def chunked(columns):
    table = pa.table(columns)
    return pa.concat_tables([table[:1], table[1:1], table[1:]])


KINDS = {"polars": pl.DataFrame, "Table": chunked, "RecordBatch": pa.record_batch}


@pytest.fixture(params=KINDS)
def make(request):
    return KINDS[request.param]


@pytest.fixture
def table(make):
    return make(dict(zip(NAMES, A.T, strict=True)))


def test_results_carry_the_column_names(table):
    expected = select_columns(A, 3, include=[3], exclude=[0]).indices
    selection = select_columns(table, 3, include=["d"], exclude="a")
    pd.testing.assert_index_equal(selection.labels, pd.Index(NAMES)[expected])
    assert b"seqrcs._" not in pickle.dumps(selection)
    assert certify(table, selection.labels).f == pytest.approx(certify(A, expected).f)
    assert lowrank(table, 2).labels.tolist() == [NAMES[j] for j in lowrank(A, 2).indices]
    both = cur(table, 2)
    assert both.column_labels.tolist() == [NAMES[j] for j in cur(A, 2).columns]
    assert both.row_labels is None
    assert_array_equal(deim(table).indices, deim(A).indices)
    assert_array_equal(
        ColumnSelector(3, include=["d"], exclude=["a"]).fit(table).indices_, expected
    )
    with pytest.raises(ValueError, match="'z', which is not a label"):
        select_columns(table, 1, include=["z"])


def test_the_labels_work_as_an_index(table):
    labels = select_columns(table, 3).labels
    names = labels.tolist()
    assert labels.is_unique
    assert labels.get_loc(names[1]) == 1
    assert labels.union(NAMES).tolist() == labels.join(pd.Index(NAMES), how="outer").tolist()
    assert labels.sort_values().intersection(pd.Index(NAMES)).tolist() == sorted(names)
    assert pd.Series(range(3), labels)[names[::-1]].tolist() == [2, 1, 0]
    assert pd.DataFrame(A, columns=NAMES)[labels].columns.tolist() == names


def test_masks_go_by_their_labels_or_else_by_position(table):
    mask = [False, True, False, False, True]
    backwards = pd.Series(mask, NAMES)[::-1]
    for include in (
        backwards,
        pl.DataFrame({key: [value] for key, value in backwards.to_dict().items()}),
        pl.Series(mask),
        pa.chunked_array([mask[:2], mask[2:]]),
        pl.Series(["b", "e"], dtype=pl.Categorical),
        pa.array(["b", "e"]).dictionary_encode(),
        pl.Series([1, 4]),
    ):
        assert select_columns(table, 2, include=include).labels.tolist() == ["b", "e"]
    with pytest.raises(ValueError, match="lacks the label 'a'"):
        select_columns(table, 2, include=backwards[:-1])
    for include in (pl.Series([None, *mask[1:]]), pa.array(["b", None]).dictionary_encode()):
        with pytest.raises(ValueError, match="missing entries"):
            select_columns(table, 2, include=include)


def test_default_names_do_not_stand_in_the_way_of_a_mask():
    mask = pd.Series([False, True, False, False, True], NAMES)
    frame = pl.DataFrame(A)
    assert select_columns(frame, 2, include=mask).labels.tolist() == ["column_1", "column_4"]
    own = mask.set_axis(frame.columns)[::-1]
    assert select_columns(frame, 2, include=own).indices.tolist() == [1, 4]
    row = pl.DataFrame(mask.values[None])
    assert select_columns(pd.DataFrame(A, columns=NAMES), 2, include=row).indices.tolist() == [1, 4]


def test_columns_of_any_numeric_type_are_read(make):
    columns = {
        "flag": [True, False],
        "count": np.array([200, 3], np.uint8),
        "large": [2**40 + 1, -1],
        "price": [Decimal("1.25"), Decimal("-0.10")],
        "single": np.array([0.5, 2], np.float32),
    }
    assert_array_equal(
        unwrap(make(columns), "A"), [[1, 200, 2**40 + 1, 1.25, 0.5], [0, 3, -1, -0.1, 2]]
    )
    singles = make(dict(zip(NAMES, A.T.astype(np.float32), strict=True)))
    assert lowrank(singles, 2).toarray().dtype == np.float32
    assert select_columns(make({"a": np.empty(0), "b": np.empty(0, int)}), rtol=0.1).rank == 0
    assert select_columns(make({}), rtol=0.1).labels.tolist() == []


def test_a_polars_frame_over_one_array_is_not_copied():
    array = np.asfortranarray(A)
    assert np.shares_memory(unwrap(pl.DataFrame(array), "A"), array)


@pytest.mark.parametrize("entry", [1.5, 1, True, Decimal(1), None])
def test_a_null_is_located(make, entry):
    table = make({"a": [1.0, 2, 3], "b": [entry, entry, None]})
    with pytest.raises(ValueError, match=f"null or NaN at row {2 * bool(entry)}, column 1"):
        select_columns(table, 1)


def test_a_dictionary_of_numbers_is_decoded_with_its_nulls():
    column = pa.array([5, 6, None]).dictionary_encode()
    assert_array_equal(unwrap(pa.table({"a": column[:2]}), "A"), [[5], [6]])
    with pytest.raises(ValueError, match="row 2, column 0"):
        select_columns(pa.table({"a": column}), 1)


def test_what_is_not_a_number_is_named(make):
    for entry in ("1", b"1", [1.0], {"x": 1.0}):
        with pytest.raises(TypeError, match=r"column 'id' of A has dtype .* not numeric"):
            select_columns(make({"a": [1.0], "id": [entry]}), 1)


def test_dates_do_not_pass_silently_for_numbers():
    columns = {"a": [1.0], "day": [datetime.date(1970, 1, 8)]}
    with pytest.raises(TypeError, match="column 'day' of A has dtype date32"):
        select_columns(pa.table(columns), 1)
    with pytest.warns(UserWarning, match="column 'day' of A has dtype Date"):
        assert_allclose(unwrap(pl.DataFrame(columns), "A"), [[1, 7]])


def test_a_query_is_not_run():
    with pytest.raises(TypeError, match=r"LazyFrame.*A\.collect\(\)"):
        select_columns(pl.LazyFrame({"a": [1.0]}), 1)


WITHOUT_PANDAS = """
import pickle, sys

class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name, name=name)

sys.meta_path.insert(0, NoPandas())
import numpy as np, polars as pl, pyarrow as pa
from seqrcs import select_columns
from seqrcs._inputs.labels import chosen_on, flattened_axis, matrix_axis

frame = pl.DataFrame(np.diag([4.0, 3, 2, 1]), schema=list("abcd"))
for table in (frame, frame.to_arrow()):
    selection = select_columns(table, 3, include=["d", 2], exclude=pl.Series(["a"]))
    assert pickle.loads(pickle.dumps(selection)).labels.tolist() == ["d", "c", "b"]
    assert select_columns(table, 3, include=selection.labels).indices.tolist() == [3, 2, 1]
    assert flattened_axis(table) is None
backwards = frame.select(frame.columns[::-1])
assert chosen_on(selection, matrix_axis(backwards, 1)).tolist() == [0, 1, 2]
assert select_columns(frame, 1, exclude=backwards.max() > 2).labels.tolist() == ["c"]
repeated = frame.to_arrow().rename_columns(list("aacd"))
assert select_columns(repeated, 1, exclude="a").labels.tolist() == ["c"]
try:
    select_columns(frame, 1, include=["a", "z"])
except ValueError as error:
    print(error)
assert "pandas" not in sys.modules
"""


def test_names_work_without_pandas():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_PANDAS], text=True)
    assert "include holds 'z', which is not a label" in output


@pytest.mark.parametrize("index", [None, "id"])
def test_a_stored_pandas_index_labels_the_rows_and_is_no_column(index):
    frame = pd.DataFrame(A, columns=NAMES).iloc[::-1].take([0, 2, 1]).rename(lambda i: 1000 * i)
    frame = frame.rename_axis(index)
    table, expected = pa.table(frame), select_columns(frame, 2).labels.tolist()
    for form in [table, *table.to_batches()] + [pl.from_arrow(table)] * (index is None):
        assert select_columns(form, 2).labels.tolist() == expected
        assert_allclose(
            qrcp(form).solve(frame[NAMES[0]].sort_index()), qrcp(frame).solve(frame[NAMES[0]])
        )
    assert ColumnSelector(2).fit(table).transform(table).shape == (3, 2)


@pytest.mark.parametrize("index", [range(20, 0, -2), pd.date_range("2020", periods=10, tz="CET")])
def test_any_stored_index_aligns_a_right_hand_side(index):
    frame = pd.DataFrame(random((10, 2)), index, ["a", "b"])
    assert_allclose(qrcp(pa.table(frame)).solve(frame["b"][::-1]), [0, 1], atol=1e-14)


def test_labels_index_the_polars_frame_that_they_came_from():
    frame = pl.DataFrame(A, schema=NAMES)
    selection = select_columns(frame, 2)
    assert isinstance(selection.labels, pd.Index)
    assert_array_equal(frame[selection.labels], A[:, selection.indices])
    assert b"seqrcs._" not in pickle.dumps(selection)


def test_nulls_are_gaps_wherever_nan_is(make):
    values = random((12, 4))
    columns = {name: [*column[:-1], None] for name, column in zip("abcd", values.T, strict=True)}
    gappy = np.vstack([values[:-1], np.full(4, np.nan)])
    assert_array_equal(deim(make(columns), exclude=[11]).indices, deim(gappy, exclude=[11]).indices)
    sensors = place_sensors(make(dict(zip("abcd", values.T, strict=True))), 2)
    assert_allclose(
        sensors.reconstruct(make(columns)), sensors.reconstruct(gappy[:, sensors.indices])
    )
