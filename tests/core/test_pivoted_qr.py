import pickle
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose

from oracles import double, eps, graded, of_rank, random
from seqrcs.core import qrcp, se_qrcs, srrqr

every_factorisation = pytest.mark.parametrize("factor", [qrcp, srrqr, se_qrcs])


def assert_solves(qr, A, B):
    X, chosen = qr.solve(B), qr.perm[: qr.rank]
    assert (X.shape, X.dtype) == ((A.shape[1], *B.shape[1:]), np.result_type(A, B))
    assert not np.delete(X, chosen, axis=0).any()
    expected = np.linalg.lstsq(double(A[:, chosen]), double(B))[0]
    assert_allclose(X[chosen], expected, atol=1e3 * eps(A) * np.abs(expected).max(initial=0))


def assert_spans_null_space(N, A, rank):
    Vh = np.linalg.svd(double(A))[2][rank:]
    assert (N.shape, N.dtype) == (Vh.T.shape, A.dtype)
    assert_allclose(N @ N.conj().T, Vh.conj().T @ Vh, atol=200 * eps(A))


@every_factorisation
@pytest.mark.parametrize(
    ("d", "n", "rank", "k"),
    [(30, 6, 6, 6), (6, 30, 6, 6), (12, 9, 4, 4), (12, 9, 4, 9), (4, 3, 0, 2)],
)
def test_solutions_are_those_of_lstsq_and_null_spaces_the_svds(dtype, factor, d, n, rank, k):
    A, B = of_rank(d, n, rank, dtype), random((d, 2), dtype, seed=5)
    qr = factor(A, k)
    for rhs in B, B[:, 0], B[:, :0], 1j * double(B):
        assert_solves(qr, A, rhs)
    fitted = A @ np.linalg.lstsq(double(A), B, rcond=1e-4)[0]
    assert_allclose(A @ qr.solve(B), fitted, atol=200 * eps(A))
    assert_spans_null_space(qr.null_space(), A, rank)


@every_factorisation
@pytest.mark.parametrize("limit", [{"k": 4}, {"rtol": 1e-2}, {"k": 0}])
def test_a_truncated_factorisation_stands_for_its_approximation(factor, limit):
    A = graded(20, 15, 1e-8, np.complex128)
    Q, R, perm = qr = factor(A, **limit)
    assert_solves(qr, A, random(20))
    approximation, N = (Q @ R)[:, np.argsort(perm)], qr.null_space()
    assert_spans_null_space(N, approximation, qr.rank)
    assert np.linalg.norm(A @ N, 2) <= np.linalg.norm(A - approximation, 2) * (1 + 1e-9)


@every_factorisation
@pytest.mark.parametrize("sign", [-1, 1])
def test_the_scale_does_not_matter(dtype, factor, sign):
    A, b = of_rank(10, 8, 3, dtype), random(10, dtype)
    scale = 2.0 ** (sign * (np.finfo(dtype).maxexp - 12))
    qr = factor(A * scale, 5)
    assert_allclose(qr.solve(b * scale), factor(A, 5).solve(b), atol=1e3 * eps(A))
    assert_spans_null_space(qr.null_space(), A, 3)


@pytest.mark.parametrize("shape", [(8, 60), (60, 8)])
def test_a_lazy_factorisation_solves_without_reading_its_input(shape):
    A, reads = of_rank(*shape, 5), []
    lazy = da.from_array(A, 25).map_blocks(lambda block: reads.append(1) or block, meta=A[:0])
    qr = se_qrcs(lazy, 7, rng=0)
    reads.clear()
    assert_solves(qr, A, random(len(A)))
    assert not reads
    assert_spans_null_space(qr.null_space(), A, 5)


def test_the_earliest_pickles_have_both_methods():
    contents = pickle.loads((Path(__file__).parents[1] / "stored/version1.pickle").read_bytes())
    A, qr = contents["A"], pickle.loads(contents["fresh"])["qr"]
    assert_solves(qr, A, random(len(A)))
    assert_spans_null_space(qr.null_space(), A, qr.rank)


@pytest.mark.parametrize(("d", "n"), [(0, 3), (3, 0)])
def test_empty_matrices_give_consistent_shapes(d, n):
    qr = qrcp(np.zeros((d, n)))
    assert qr.solve(np.ones(d)).tolist() == [0] * n
    assert_allclose(qr.null_space(), np.eye(n))


def test_bad_requests_are_refused():
    with pytest.raises(ValueError, match=r"pass shape \(3,\) or \(3, r\)"):
        qrcp(np.ones((3, 2))).solve([1, 2])
    with pytest.raises(ValueError, match="B has NaN"):
        qrcp(np.eye(2)).solve([1, np.nan])
    with pytest.raises(MemoryError, match="the null space"):
        qrcp(scipy.sparse.eye_array(1, 10**6), 1).null_space()


def test_it_indexes_as_scipys_tuple():
    A = random((5, 4))
    qr, expected = qrcp(A), scipy.linalg.qr(A, mode="economic", pivoting=True)
    assert len(qr) == len(expected)
    for key in range(-3, 3):
        assert_allclose(qr[key], expected[key])
    assert_allclose(np.matmul(*qr[:2]), A[:, qr[2]])


@every_factorisation
@pytest.mark.parametrize(
    ("shape", "rank"), [((30, 8), 8), ((30, 20), 6), ((8, 300), 8), ((4, 5), 0)]
)
def test_the_shortest_solution_is_the_pseudoinverses(factor, shape, rank, dtype):
    A, B = of_rank(*shape, rank, dtype), random((shape[0], 3), dtype, seed=1)
    noise = 100 * np.finfo(dtype).eps
    expected, qr = np.linalg.pinv(A, noise) @ B, factor(A * 1e-20, rtol=0)
    assert_allclose(qr.solve(B, minimum_norm=True) * 1e-20, expected, atol=noise)
    assert_allclose(qr.solve(B[:, 0], minimum_norm=True) * 1e-20, expected[:, 0], atol=noise)
