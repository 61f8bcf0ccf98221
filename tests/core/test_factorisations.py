import warnings

import numpy as np
import pytest
import scipy.linalg

from oracles import (
    assert_certified,
    double,
    eps,
    graded,
    lapack_pivots,
    of_rank,
    random,
    relative,
    residual,
)
from seqrcs import select_columns
from seqrcs.core import OSNAP, SRFT, CountSketch, Gaussian, qrcp, se_qrcs, srrqr

FACTORISATIONS = [qrcp, srrqr, se_qrcs]


@pytest.mark.parametrize("factor", FACTORISATIONS)
@pytest.mark.parametrize(
    ("d", "n", "k"),
    [(1, 9, 1), (9, 1, 1), (30, 8, 8), (12, 12, 12), (12, 12, 5), (20, 500, 0), (30, 20_000, 17)],
)
def test_factors_are_those_of_a_truncated_qr(dtype, factor, d, n, k):
    A = random((d, n), dtype)
    Q, R, perm = factor(A, k)
    assert (Q.shape, R.shape, Q.dtype, R.dtype) == ((d, k), (k, n), dtype, dtype)
    np.testing.assert_array_equal(np.sort(perm), np.arange(n))
    np.testing.assert_allclose(Q.conj().T @ Q, np.eye(k), atol=20 * eps(A))
    assert not np.tril(R, -1).any()
    assert relative(A[:, perm] - Q @ R - residual(A, perm[:k])[:, perm], A) < 20 * eps(A)


@pytest.mark.parametrize(
    ("d", "n", "k"), [(10, 40, 10), (60, 5000, 60), (900, 200, 70), (400, 420, 390)]
)
@pytest.mark.parametrize("smallest", [1, 1e-4, 1e-11])
@pytest.mark.parametrize("field", [np.float64, np.complex128])
def test_qrcp_has_lapacks_pivots(field, smallest, d, n, k):
    A = graded(d, n, smallest, field) * np.linspace(1, 1.5, n)
    np.testing.assert_array_equal(qrcp(A, k).perm[:k], lapack_pivots(A, k))


def test_each_pivot_is_the_longest_residual(dtype):
    A = graded(40, 3000, 1e3 * np.finfo(dtype).eps, dtype)
    pivots = qrcp(A, 40).perm
    for step in range(40):
        lengths = np.linalg.norm(residual(A, pivots[:step]), axis=0)
        assert lengths[pivots[step]] >= 0.98 * lengths.max()


def test_downdating_survives_total_cancellation():
    A = np.outer(random(30), np.ones(4000)) + 1e-10 * random((30, 4000), seed=1)
    A[:, 0] *= 1.5
    np.testing.assert_array_equal(qrcp(A, 10).perm[:10], lapack_pivots(A, 10))


@pytest.mark.parametrize("shape", [(20, 30), (30, 20), (5, 400)])
def test_qrcp_without_arguments_factors_fully(dtype, shape):
    A = of_rank(*shape, 3, dtype)
    result = qrcp(A)
    assert (result.rank, result.Q.shape[1]) == (3, min(shape))
    assert relative(A[:, result.perm] - result.Q @ result.R, A) < 20 * eps(A)


@pytest.mark.parametrize("rtol", [1.0, 0.3, 1e-3, 1e-9])
def test_rtol_stops_where_lapacks_diagonal_says(rtol):
    A = graded(50, 2000, 1e-12)
    diagonal = np.abs(scipy.linalg.qr(A, mode="r", pivoting=True)[0].diagonal())
    assert qrcp(A, rtol=rtol).rank == np.count_nonzero(diagonal > rtol * diagonal[0])


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("embedding", [None, CountSketch(5), OSNAP()])
@pytest.mark.parametrize("rtol", [0.5, 1e-2, 1e-4])
def test_rtol_bounds_every_residual(dtype, rtol, embedding, certify):
    A = graded(40, 8000, 1e-8, dtype)
    selection = select_columns(A, rtol=rtol, embedding=embedding, certify=certify, rng=0)
    worst = np.linalg.norm(residual(A, selection.indices), axis=0).max()
    assert worst <= (rtol + 20 * eps(A)) * np.linalg.norm(A, axis=0).max()
    assert len(selection.indices) == selection.rank <= qrcp(A, rtol=rtol).rank + 2


@pytest.mark.parametrize("factor", FACTORISATIONS)
def test_the_first_of_k_and_rtol_stops(factor):
    A = of_rank(20, 100, 6)
    assert factor(A, 4, rtol=1e-8).R.shape == (4, 100)
    assert factor(A, 10, rtol=1e-8).R.shape == (6, 100)


@pytest.mark.parametrize("k", [4, 15, 20])
def test_srrqr_bounds_the_interpolation_coefficients(dtype, k):
    A = graded(20, 400, 1e-2, dtype)
    result = srrqr(A, k, f=1.001)
    R = double(result.R)
    assert np.abs(scipy.linalg.solve_triangular(R[:, :k], R[:, k:])).max() <= 1.001 + 1e3 * eps(A)
    assert_certified(A, result.perm[:k], result.certificate, 1.001)
    assert np.all(np.diff(np.abs(R.diagonal())) <= 20 * eps(A))


@pytest.mark.parametrize("embedding", [CountSketch(150), OSNAP(200, 3)])
@pytest.mark.parametrize("k_sketch", [None, 6, 12])
def test_uncertified_se_qrcs_is_algorithm_1(embedding, k_sketch):
    A = random((15, 4000))
    omega = embedding.matrix(A, rng=3).toarray()
    pivots = lapack_pivots(A @ omega.T, k_sketch or 9)
    candidates = np.flatnonzero(omega[pivots].any(axis=0))
    result = se_qrcs(A, 9, embedding=embedding, k_sketch=k_sketch, certify=False, rng=3)
    assert (result.n_candidates, result.certificate) == (len(candidates), None)
    np.testing.assert_array_equal(result.perm[:9], candidates[lapack_pivots(A[:, candidates], 9)])


@pytest.mark.parametrize("embedding", [Gaussian(), SRFT()])
def test_a_dense_embedding_makes_every_column_a_candidate(embedding):
    A = random((8, 200))
    result = se_qrcs(A, 5, embedding=embedding, rng=0)
    assert result.n_candidates == 200
    assert_certified(A, result.perm[:5], result.certificate, 2)


def test_solve_warns_of_columns_lost_to_their_units():
    X = np.column_stack([np.ones(100), 1.7e18 + 1e16 * random(100), random(100, seed=1)])
    with pytest.warns(UserWarning, match=r"columns \[\d, \d\] .* divide each by its norm"):
        qrcp(X).solve(X[:, 2])
    with warnings.catch_warnings(action="error"):
        qrcp(np.column_stack([X[:, 2], 2 * X[:, 2], 0 * X[:, 2]])).solve(X[:, 0])
