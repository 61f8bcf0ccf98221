"""Columns for a target or a share, against forward selection and exhaustive search."""

from itertools import combinations

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine

from oracles import DTYPES, counts, double, graded, of_rank, random, standardise
from seqrcs import core, select_columns
from strategies import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
shapes = st.sampled_from([(12, 9), (15, 200), (300, 12), (40, 40)])


def error_of(A, indices, target):
    Q = np.linalg.qr(standardise(A[:, list(indices)], center=False))[0]
    return np.linalg.norm(target - Q @ (Q.conj().T @ target)) / np.linalg.norm(target)


def forward(A, target, forced=(), excluded=()):
    """Yield the errors of forward selection, from that of the forced columns on."""
    E, T, taken = double(A).copy(), double(target).reshape(len(A), -1).copy(), []
    total, lengths = np.linalg.norm(T), np.linalg.norm(E, axis=0)
    for step in range(min(A.shape) + 1):
        if step >= len(forced):
            yield np.linalg.norm(T) / total
        left = np.linalg.norm(E, axis=0)
        gains = np.linalg.norm(T.conj().T @ E, axis=0) / np.where(
            left > 1e-9 * lengths, left, np.inf
        )
        gains[[*taken, *excluded]] = -1
        taken.append(j := forced[step] if step < len(forced) else gains.argmax())
        q = E[:, j] / max(left[j], 1e-300)
        E, T = E - np.outer(q, q.conj() @ E), T - np.outer(q, q.conj() @ T)


@given(seeds, shapes, st.sampled_from(DTYPES), st.integers(1, 3), st.booleans(), st.data())
def test_a_target_is_fitted_no_worse_than_by_forward_selection(
    seed, shape, dtype, width, center, data
):
    A, Y = graded(*shape, 1e-2, dtype, seed) + 0.01, random((shape[0], width), dtype, seed + 1) + 1
    k = data.draw(st.integers(1, 7))
    forced, excluded = np.split(np.random.default_rng(seed).permutation(9)[:2], [k > 2])
    options = {"center": center, "include": forced, "exclude": excluded, "rng": seed}
    found = select_columns(A, k, target=Y, **options)
    Z, T = (standardise(M, center, False) for M in (A, Y))
    slack = float(np.finfo(dtype).eps) ** 0.5
    assert (len(set(found.indices)), found.rank) == (k, k)
    assert_array_equal(found.indices[: len(forced)], forced)
    assert not set(found.indices) & set(excluded)
    assert found.target_error == pytest.approx(error_of(Z, found.indices, T), abs=slack)
    assert found.target_error <= list(forward(Z, T, forced, excluded))[k - len(forced)] + slack
    audit = core.certify(A, found, center=center)
    assert found.certificate.rho == pytest.approx(audit.rho, rel=10 * slack)
    assert found.certificate.residual == pytest.approx(audit.residual, abs=slack)
    curve = core.error_curve(A, found, center=center, target=Y)
    expected = [1, *(error_of(Z, found.indices[:j], T) for j in range(1, k + 1))]
    assert_allclose(curve.errors, expected, atol=slack)
    tails = np.append(np.cumsum(np.linalg.svd(T)[1][::-1] ** 2)[::-1], np.zeros(k))
    assert_allclose(curve.best, np.sqrt(tails[: k + 1] / tails[0]), atol=slack)


@settings(max_examples=settings().max_examples // 2)
@given(seeds, shapes, st.booleans(), st.booleans(), st.floats(0.05, 0.999))
def test_a_share_takes_no_more_columns_than_forward_selection(
    seed, shape, has_target, center, share
):
    A = graded(*shape, 1e-2, seed=seed)
    Y = A @ random((shape[1], 2), seed=seed) if has_target else None
    found = select_columns(A, target=Y, explained=share, center=center, include=[3], rng=seed)
    Z, T = (standardise(M, center, False) for M in (A, Y if has_target else A))
    error = error_of(Z, found.indices, T)
    assert found.indices[0] == 3
    assert 1 - error**2 >= share - 1e-12
    assert found.rank <= 1 + sum(1 - e**2 < share for e in forward(Z, T, [3]))
    reported = found.target_error if has_target else found.certificate.residual
    assert reported == pytest.approx(error, abs=1e-7)


def test_small_real_problems_mostly_get_their_best_subset():
    tables = [np.c_[load_diabetes(return_X_y=True)], load_wine().data]
    tables += np.split(load_breast_cancer().data, 2, axis=1)
    hits = []
    for table in map(standardise, tables):
        R = np.linalg.qr(table, mode="r")
        for j in range(10):
            A, k = np.delete(R, j, axis=1), 2 + j % 3
            best = min(error_of(A, own, R[:, j]) for own in combinations(range(A.shape[1]), k))
            found = select_columns(np.delete(table, j, axis=1), k, target=table[:, j])
            hits.append(found.target_error <= best * (1 + 1e-9))
    assert np.mean(hits) >= 0.9


@pytest.mark.parametrize("shape", [(30, 900), (900, 30), (90, 60)])
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("is_large", [False, True])
def test_storage_and_units_do_not_matter(shape, center, is_large, tmp_path, tune):
    A = counts(*shape)
    A = np.asarray(A.toarray() if scipy.sparse.issparse(A) else A, float)
    y = A[:, [7, 11, 25]] @ [1, -2, 3] + random(shape[0])
    options = {"target": y, "center": center, "rng": 0}
    expected = select_columns(A, 4, **options), select_columns(A, explained=0.5, **options)
    if is_large:
        tune(dense_entries=0, small_work=0, uncached_entries=0, load_entries=0, copy_entries=2000)
    with h5py.File(tmp_path / "A.h5", "w") as file:
        stored, units = file.create_dataset("A", data=A), 10 ** (20 * random(shape[1]))
        for form in scipy.sparse.csr_array(A), da.from_array(A, 20), stored, A * units:
            found = (
                select_columns(form, 4, **options),
                select_columns(form, explained=0.5, **options),
            )
            for ours, theirs in zip(found, expected, strict=True):
                assert set(ours.indices) == set(theirs.indices)
                assert ours.target_error == pytest.approx(theirs.target_error)


def test_one_useful_column_is_found_among_very_many(tune):
    tune(dense_entries=0)
    A = random((20, 50_000))
    found = select_columns(A, 1, target=1e-200 * A[:, 31_415], certify=False, rng=0)
    assert (found.indices.tolist(), found.certificate) == ([31_415], None)
    assert found.target_error < 1e-14


def test_all_columns_come_in_the_order_of_their_use():
    A = random((50, 4))
    assert select_columns(A, 4, target=A @ [1, 1000, 10, 100]).indices.tolist() == [1, 3, 2, 0]


def test_a_complex_target_of_real_columns():
    A = random((50, 9))
    assert set(select_columns(A, 2, target=A[:, 2] + 1j * A[:, 5]).indices) == {2, 5}


def test_a_whole_share_is_the_rank(dtype):
    assert select_columns(of_rank(30, 50, 11, dtype), explained=1, rng=0).rank == 11


def test_a_share_of_standardised_digits():
    table = load_digits(as_frame=True).data
    found = select_columns(table, explained=0.9, center=True, scale=True, rng=0)
    Z = standardise(table.to_numpy())
    assert 1 - error_of(Z, found.indices, Z) ** 2 >= 0.9
    assert len(found.labels) <= sum(1 - e**2 < 0.9 for e in forward(Z, Z))


def test_a_share_that_is_out_of_reach_is_reported():
    X, y = load_diabetes(return_X_y=True)
    with pytest.warns(RuntimeWarning, match=r"the 10 columns explain 0\.5177.*no allowed column"):
        select_columns(X, target=y, explained=0.6, center=True)
    with pytest.warns(RuntimeWarning, match="the 2 columns explain.*raise k"):
        assert select_columns(X, 2, explained=0.9).rank == 2


@pytest.mark.parametrize("A", [np.zeros((5, 3)), np.zeros((5, 0)), np.ones((5, 3))])
def test_nothing_to_explain(A):
    assert select_columns(A, explained=0.9, center=True).rank == 0
    assert select_columns(A, explained=0.9, target=np.zeros(5)).target_error == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": np.ones(4)}, r"target has shape \(4,\); pass shape \(6,\)"),
        ({"target": np.ones((6, 0))}, "no columns"),
        ({"target": [1, 2, np.nan, 4, 5, 6]}, "target has NaN"),
        ({"target": np.ones(6), "oversample": True}, "oversample"),
        ({"target": pd.Series(np.ones(6), list("abcdeg"))}, "lacks the label 'f'"),
        ({"explained": 90}, "pass 0.9"),
        ({"explained": 0.9, "rtol": 0.1}, "only one"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        select_columns(pd.DataFrame(random((6, 3)), list("abcdef")), 2, **options)


@pytest.mark.parametrize("shape", [(6, 30), (60, 3)])
def test_a_gap_in_the_data_is_located(shape):
    A = random(shape)
    A[4, 2] = np.nan
    for options in {"target": random(shape[0])}, {"explained": 0.5}:
        with pytest.raises(ValueError, match="A has NaN at row 4, column 2"):
            select_columns(A, 2, **options)
