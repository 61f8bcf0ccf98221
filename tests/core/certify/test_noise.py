"""Ranks, tolerances and certificates down to the rounding noise, however long the columns are."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import (
    DTYPES,
    best_swap_by_distances,
    decays,
    double,
    eps,
    lapack_pivots,
    longest,
    of_rank,
    projection_error,
    random,
    residual,
    rounding,
    score_tolerance,
)
from seqrcs import select_columns
from seqrcs._runtime.blocks import squared_norms
from seqrcs.core import CountSketch, LessRows, certify, leverage_scores, qrcp, se_qrcs, srrqr
from strategies import objectives, seeds

LAYOUTS = [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csc_array]


def steps(d, n, rank, dtype, seed=0):
    """Columns that are constant over long stretches, the worst case for a running sum."""
    rng = np.random.default_rng(seed)
    levels = 1 + rng.random((rank + 2, rank)) + 3 * np.eye(rank + 2, rank)
    mixing = np.abs(random((rank, n), seed=seed)) + 3 * np.eye(rank, n)
    return (levels @ mixing).astype(dtype)[np.arange(d) * (rank + 2) // d]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_certificate_of_long_single_precision_columns_is_exact(layout):
    d = 400_000
    A = np.full((d, 8), 0.3, np.float32)
    for j in range(8):
        A[j * d // 100 : (j + 1) * d // 100, j] = 0
    for certificate in (select_columns(layout(A), 2).certificate, certify(layout(A), [0, 1])):
        assert certificate.residual == pytest.approx(projection_error(A, [0, 1]), rel=1e-5)
        assert certificate.f == pytest.approx(1, rel=1e-5)


def test_full_sparse_columns_are_summed_as_accurately_as_dense_ones():
    A = np.full((100_000, 3), [0.1, 0, 0.3])
    A[::2, 2] = 0.7
    exact = np.sqrt((0.3**2 + 0.7**2) / 2) / 0.1
    found = np.sqrt(squared_norms(scipy.sparse.csc_array(A)))
    assert found[1] == 0
    assert found[2] / found[0] == pytest.approx(exact, rel=8 * eps(A), abs=0)


def test_swaps_go_on_down_to_the_rounding_of_the_scores():
    A = decays(21, 25)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "could not reach f")
        found = select_columns(A, rtol=0, f=1.01, rng=0)
    assert found.certificate.f <= 1 + score_tolerance(A, found.indices)


def test_long_single_precision_columns_resolve_all_their_digits():
    A = decays(100_000, 20).astype(np.float32)
    selection = select_columns(A, 12)
    assert selection.rank == qrcp(A).rank == 10
    assert projection_error(A, selection.independent) < eps(A)
    assert selection.certificate.residual < eps(A)
    Q, R, perm = srrqr(A, 12)
    assert longest(double(Q) @ R - A[:, perm]) < 10 * eps(A) * longest(A)


@settings(max_examples=settings.default.max_examples // 3)
@given(
    st.integers(20, 40_000), st.integers(1, 6), st.sampled_from(DTYPES), st.sampled_from(LAYOUTS),
    st.sampled_from([None, CountSketch(3)]), objectives, seeds,
)  # fmt: skip
def test_long_sums_add_nothing_to_the_rank(d, rank, dtype, layout, embedding, objective, seed):
    A = steps(d, 12, rank, dtype, seed)
    options = {"embedding": embedding, "objective": objective, "rng": seed}
    assert select_columns(layout(A), 9, **options).rank == rank
    assert qrcp(layout(A), 9).rank == qrcp(A).rank == rank
    for matrix in (A, A.T):
        assert leverage_scores(layout(matrix)).sum() == pytest.approx(rank, rel=1e-3)
    chosen = lapack_pivots(double(A), rank)[:-1]
    audit = certify(layout(A), chosen)
    assert audit.residual == pytest.approx(projection_error(A, chosen), rel=eps(A) ** 0.5)


@pytest.mark.parametrize("shape", [(6, 3000, 3), (300, 300, 30), (130, 2000, 120)])
def test_a_product_formed_in_working_precision_has_its_rank(dtype, shape):
    d, n, rank = shape
    A = random((d, rank), dtype) @ random((rank, n), dtype, seed=1)
    assert select_columns(A, rtol=0, rng=0).rank == qrcp(A, rtol=0).rank == rank


@given(
    st.sampled_from([(20, 30), (400, 12), (12, 30_000)]), st.integers(2, 6), st.floats(0.1, 0.7),
    st.sampled_from(DTYPES), st.integers(0, 6), objectives, seeds,
)  # fmt: skip
def test_close_forced_columns_add_nothing_to_the_rank(
    shape, rank, digits, dtype, others, objective, seed
):
    A = of_rank(*shape, rank, np.result_type(dtype, float), seed)
    unit = A / np.linalg.norm(A, axis=0) * longest(A)
    away = residual(unit[:, :3], [0])[:, 2]
    away *= longest(A) / np.linalg.norm(away)
    A[:, 0], A[:, 1] = unit[:, 0], unit[:, 0] + np.finfo(dtype).eps ** digits * away
    A = A.astype(dtype)
    selection = select_columns(A, 9, include=range(2 + others), objective=objective, rng=seed)
    assert selection.indices[:2].tolist() == [0, 1]
    assert selection.rank == rank
    assert certify(A, range(rank + 1)).f == np.inf


def test_close_forced_columns_hide_no_other_direction():
    A = decays(60, 200)
    A[:, 1] = A[:, 0] + 1e-12 * random(60)
    selection = select_columns(A, 12, include=[0, 1])
    assert selection.rank == 12
    assert best_swap_by_distances(A, selection.indices, n_forced=2) <= 2


@pytest.mark.parametrize("count", [2, 3, 4, 6, 9])
@pytest.mark.parametrize(("n", "embedding"), [(200, None), (3000, None), (3000, LessRows(4))])
@pytest.mark.parametrize("objective", ["volume", "error"])
def test_neighbouring_forced_columns_cost_only_their_places(dtype, objective, n, embedding, count):
    A = np.cos(np.outer(np.linspace(0, 1, 40), np.linspace(1, 15, n))).astype(dtype)
    options = {"include": range(count), "objective": objective, "embedding": embedding, "rng": 0}
    selection = select_columns(A, 14 + count, **options)
    assert selection.rank == np.linalg.matrix_rank(A[:, selection.independent], rtol=eps(A))
    assert projection_error(A, selection.independent) < eps(A) ** (2 / 3)
    selection = select_columns(A, rtol=500 * eps(A), **options)
    assert longest(residual(A, selection.independent)) < 500 * eps(A) * longest(A)


@pytest.mark.parametrize("n", [200, 3000])
def test_a_tolerance_within_rounding_of_a_residual_is_met_without_a_warning(dtype, n):
    A = np.cos(np.outer(np.linspace(0, 1, 40), np.linspace(1, 15, n))).astype(dtype)
    for k in range(2, 9):
        reached = longest(residual(A, select_columns(A, k, rng=0).indices)) / longest(A)
        for rtol in reached + eps(A) * np.linspace(-2, 2, 9):
            chosen = select_columns(A, rtol=rtol, rng=0).indices
            assert longest(residual(A, chosen)) <= (rtol + rounding(A)) * longest(A)


def test_a_column_that_all_others_combine_to_is_dependent(dtype):
    for n in range(5, 130, 3):
        for A in (n * np.eye(n, dtype=dtype) - 1, np.eye(n, dtype=dtype) - 1 / n):
            assert select_columns(A, n).rank == qrcp(A, rtol=0).rank == qrcp(A).rank == n - 1


def test_what_centring_and_evaluating_leave_is_noise():
    shifted = 10 + random((20, 2000))
    wave = np.sin(np.add.outer(np.linspace(0, 30, 100), np.linspace(0, 30, 500)))
    for A, rank in [(shifted - shifted.mean(axis=0), 19), (wave, 2), (np.ones((2000, 200)), 1)]:
        assert select_columns(A, rtol=0).rank == rank
        assert leverage_scores(A).sum() == pytest.approx(rank)


@pytest.mark.parametrize("select", [select_columns, se_qrcs, srrqr, qrcp])
def test_a_tolerance_below_the_noise_warns(select):
    A = decays(50, 400).astype(np.float32)
    with pytest.warns(
        RuntimeWarning, match=r"could not reach rtol=1e-09.* most \d\S*e-07;"
    ) as caught:
        select(A, rtol=1e-9)
    assert caught[0].filename == __file__
    assert select(A, 3, rtol=1e-9).rank == 3
    assert select(A, rtol=0).rank > select(A, rtol=1e-4).rank
