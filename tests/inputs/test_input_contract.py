import dataclasses
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from oracles import of_rank, random, relative
from seqrcs import select_columns
from seqrcs.core import OSNAP, SRFT, CountSketch, LessRows, certify, qrcp, se_qrcs, srrqr


def read_only(A):
    A = A.copy()
    A.flags.writeable = False
    return A


def unaligned(A):
    out = np.ndarray(A.shape, A.dtype, np.empty(A.nbytes + 1, np.uint8), offset=1)
    out[:] = A
    return out


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda A: np.repeat(np.repeat(A, 2, axis=0), 3, axis=1)[::2, ::3],
    "reversed": lambda A: A[::-1, ::-1].copy()[::-1, ::-1],
    "window": lambda A: np.pad(A, 3)[3:-3, 3:-3],
    "fortran window": lambda A: np.asfortranarray(np.pad(A, 3))[3:-3, 3:-3],
    "read-only": read_only,
    "unaligned": unaligned,
    "big-endian": lambda A: A.astype(">f8"),
    "int16": lambda A: A.astype(np.int16),
    "objects": lambda A: A.astype(object),
    "list": lambda A: A.tolist(),
    "matrix": lambda A: A.view(np.matrix),
    "unmasked": np.ma.masked_invalid,
    "frame": pd.DataFrame,
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(6, 40), (40, 30_000)])
def test_every_form_gives_the_clean_arrays_answer(form, shape):
    A = np.round(1000 * random(shape))
    expected, given = se_qrcs(A, 6 if shape[0] == 6 else 12, rng=1), FORMS[form](A)
    result = se_qrcs(given, expected.rank, rng=1)
    np.testing.assert_array_equal(result.perm, expected.perm)
    assert relative(result.R - expected.R, A) < 1e-14
    np.testing.assert_array_equal(np.asarray(given), A)


@pytest.mark.parametrize(("given", "working"), [(bool, "f8"), ("u8", "f8"), ("f2", "f4")])
def test_narrow_types_are_widened(given, working):
    A = np.maximum(20 * random((9, 60)), 0).astype(given)
    result, expected = srrqr(A, 4), srrqr(A.astype(working), 4)
    assert result.R.dtype == working
    np.testing.assert_array_equal(result.perm, expected.perm)


def test_a_frame_gives_and_takes_labels():
    A = np.round(100 * random((5, 30)))
    frame = pd.DataFrame(A, columns=[f"gene{j}" for j in range(30)])
    frame = frame.astype({"gene0": "Int64", "gene1": "float32", "gene2": object})
    selection = select_columns(frame, 4, include=["gene7"], exclude="gene3")
    expected = select_columns(A, 4, include=[7], exclude=[3])
    assert list(selection.labels) == [f"gene{j}" for j in expected.indices]
    assert expected.labels is None
    assert certify(frame, selection.labels) == certify(frame, selection.indices)
    with pytest.raises(ValueError, match="'gene99', which is not a label"):
        select_columns(frame, 4, include=["gene99"])
    frame.loc[2, "gene0"] = pd.NA
    with pytest.raises(ValueError, match="NaN at row 2, column 0"):
        select_columns(frame, 4)


@pytest.mark.parametrize("factor", [qrcp, srrqr, se_qrcs])
@pytest.mark.parametrize("shape", [(8, 50), (30, 40_000)])
@pytest.mark.parametrize("sign", [-1, 1])
def test_extreme_scales_change_nothing(dtype, factor, shape, sign):
    A = of_rank(*shape, 3, dtype)
    scale = 10.0 ** (sign * (170 if np.finfo(dtype).bits == 64 else 25))
    seed = {"rng": 0} if factor is se_qrcs else {}
    result, expected = factor(A * scale, 8, **seed), factor(A, 8, **seed)
    assert result.rank == expected.rank == 3
    np.testing.assert_array_equal(result.perm[:3], expected.perm[:3])
    assert relative(result.Q @ (result.R / scale) - A[:, result.perm], A) < 30 * np.finfo(dtype).eps


@pytest.mark.parametrize("scale", [1e308, 1e-308, 5e-324])
def test_the_ends_of_the_floating_point_range_work(scale):
    selection = select_columns(np.array([[1.0, 0, 1], [0, 0, 1]]) * scale, 2)
    assert (set(selection.indices), selection.rank) == ({0, 2}, 2)


@pytest.mark.parametrize("embedding", [None, CountSketch(), LessRows()])
@pytest.mark.parametrize(
    ("A", "k", "rank"),
    [
        (np.zeros((4, 9)), 3, 0),
        (np.zeros((20, 50_000)), 20, 0),
        (np.ones((10, 2)), 2, 1),
        (np.ones((30, 30_000), np.float32), 20, 1),
        (np.ones((100_000, 3), np.float32), 3, 1),
        (np.hstack([random((6, 2)), np.zeros((6, 3)), -random((6, 2))]), 5, 2),
        (np.tile(np.eye(12)[:, :7], 9000), 12, 7),
    ],
)
def test_degenerate_matrices_give_their_true_rank(A, k, rank, embedding):
    result = se_qrcs(A, k, embedding=embedding, rng=0)
    assert result.rank == rank
    assert not rank or np.linalg.matrix_rank(A[:, result.perm[:rank]].astype(float)) == rank
    assert len(set(result.perm)) == A.shape[1]
    np.testing.assert_allclose(
        result.Q @ result.R, A[:, result.perm], atol=1e4 * np.finfo(A.dtype).eps
    )
    assert result.certificate.f <= 2


@pytest.mark.parametrize("factor", [qrcp, srrqr, se_qrcs])
@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (0, 0)])
def test_empty_matrices_have_rank_zero(factor, shape):
    result = factor(np.empty(shape), rtol=1e-3)
    assert (result.rank, result.Q.shape, result.R.shape) == (0, (shape[0], 0), (0, shape[1]))
    assert result.perm.tolist() == list(range(shape[1]))


def test_dependent_forced_columns_stay_first_but_add_no_rank():
    A = random((6, 40))
    A[:, 5], A[:, 6] = 0, 2 * A[:, 4]
    selection = select_columns(A, 5, include=[5, 4, 6])
    assert selection.indices[:3].tolist() == [5, 4, 6]
    assert selection.rank == np.linalg.matrix_rank(A[:, selection.indices]) == 3
    assert len(set(selection.indices)) == 5


def test_excluded_columns_are_not_used_as_padding():
    assert select_columns(np.ones((4, 6)), 3, exclude=np.arange(6) < 3).indices.tolist() == [
        3,
        4,
        5,
    ]


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.coo_array])
@pytest.mark.parametrize(
    "call",
    [
        lambda A: select_columns(A, 10),
        lambda A: select_columns(A, 10, certify=False, exclude=[29_123]),
        lambda A: select_columns(A, 3, embedding=LessRows(5, leverage=np.arange(30_000) < 9)),
        lambda A: se_qrcs(A, 3, embedding=OSNAP()),
        lambda A: qrcp(A, 3),
        lambda A: certify(A, [0]),
        lambda A: SRFT(9).sketch(A),
    ],
)
def test_bad_entries_are_named_and_located(call, form, value, word):
    A = random((30, 30_000))
    A[29, 29_123] = value
    with pytest.raises(ValueError, match=f"{word} at row 29, column 29123"):
        call(form(A))


def test_masked_entries_are_located():
    with pytest.raises(ValueError, match="masked entry at row 1, column 2"):
        select_columns(np.ma.masked_equal(np.arange(12).reshape(3, 4), 6), 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({}, ValueError, "k and rtol are both None"),
        ({"k": 5}, ValueError, "k=5 .* pass k <= 4"),
        ({"k": -1}, ValueError, "k=-1"),
        ({"k": 2.5}, TypeError, "k=2.5"),
        ({"k": True}, TypeError, "k=True"),
        ({"rtol": -1e-3}, ValueError, "rtol=-0.001"),
        ({"rtol": np.nan}, ValueError, "rtol=nan"),
        ({"k": 2, "f": 1}, ValueError, "f=1 "),
        ({"k": 2, "f": "2"}, TypeError, "f='2'"),
        ({"k": 2, "objective": "size"}, ValueError, "objective='size'.*'volume'"),
        ({"k": 2, "include": [1], "exclude": [1]}, ValueError, "both hold 1"),
        ({"k": 2, "include": [1, 1]}, ValueError, "1 twice"),
        ({"k": 2, "include": [0, 1, 2]}, ValueError, "include holds 3 indices but k=2"),
        ({"k": 2, "include": [9]}, ValueError, "include holds 9"),
        ({"k": 2, "include": [0.5]}, TypeError, "include="),
        ({"k": 2, "exclude": range(8)}, ValueError, "exclude leaves 1 of 9"),
        ({"k": 2, "exclude": [True]}, ValueError, "mask of length 1"),
        ({"k": 2, "embedding": CountSketch}, TypeError, "embedding="),
        ({"k": 2, "rng": "seed"}, TypeError, "rng='seed'"),
        ({"k": 2, "embedding": CountSketch(10**12)}, MemoryError, "1000000000000"),
    ],
)
def test_bad_arguments_are_refused_before_the_data_is_read(arguments, error, message):
    with pytest.raises(error, match=message):
        select_columns(np.full((4, 9), np.nan), **arguments)


@pytest.mark.parametrize(
    ("A", "error", "message"),
    [
        (np.ones(4), ValueError, r"shape \(4,\)"),
        (np.ones((2, 2, 2)), ValueError, "ndim=3"),
        ([[1, 2], [3]], ValueError, "not rectangular"),
        ([["1", "2"]], TypeError, "not numeric"),
        (np.array([["1", 2]], dtype=object), TypeError, "str"),
        (pd.DataFrame({"x": [1.0], "name": ["a"]}), TypeError, "column 'name'"),
        (pd.DataFrame({"x": [1.0], "day": pd.to_datetime(["2020"])}), TypeError, "column 'day'"),
    ],
)
def test_what_is_no_matrix_is_refused(A, error, message):
    with pytest.raises(error, match=message):
        select_columns(A, 1)


@pytest.mark.parametrize(
    "build",
    [
        lambda: CountSketch(0),
        lambda: OSNAP(4, 5),
        lambda: OSNAP(construction="banded"),
        lambda: LessRows(q=0),
        lambda: LessRows(leverage=[1, -1]),
        lambda: LessRows(leverage=[1, 1]).sketch(np.ones((2, 3))),
        lambda: SRFT(9).sketch(np.ones((2, 3))),
        lambda: se_qrcs(np.ones((2, 3)), 1, k_sketch=3),
    ],
)
def test_bad_embeddings_are_refused(build):
    with pytest.raises(ValueError, match=r"size|construction|q=|leverage|k_sketch"):
        build()


@pytest.mark.parametrize("function", [select_columns, se_qrcs])
def test_results_are_frozen_picklable_and_brief(function):
    result = function(random((40, 500)), 30)
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert len(repr(result)) < 160
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.rank = 0


@pytest.mark.parametrize(
    ("shape", "order", "kind", "share"),
    [
        ((50, 400_000), "C", "f8", 0.15),
        ((50, 400_000), "F", "f8", 0.15),
        ((50, 400_000), "C", "i8", 0.25),
        ((4000, 4000), "C", "f8", 0.25),
    ],
)
def test_the_input_is_never_copied_whole(shape, order, kind, share):
    from threadpoolctl import threadpool_limits

    A = np.asarray(1000 * random(shape), dtype=kind, order=order)
    with threadpool_limits(2):
        select_columns(A, 20, rng=0)
        tracemalloc.start()
        select_columns(A, 20, rng=0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < share * A.nbytes


@pytest.mark.parametrize("order", "CF")
def test_offsets_beyond_32_bits(tmp_path, order):
    # A window on a sparse file: few pages exist, but its lines lie 2**31 entries apart in all.
    whole = np.memmap(tmp_path / "wide", np.float32, "w+", shape=(40, 2**26))
    A = whole[:, :600] if order == "C" else whole[:, :6].T
    A[:] = random(A.shape, np.float32)
    for embedding in (None, CountSketch(20)):
        result = se_qrcs(A, 5, embedding=embedding, k_sketch=5, rng=0)
        expected = se_qrcs(np.array(A), 5, embedding=embedding, k_sketch=5, rng=0)
        np.testing.assert_array_equal(result.perm, expected.perm)
