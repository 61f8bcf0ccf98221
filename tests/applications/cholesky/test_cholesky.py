"""Pivoted Cholesky against LAPACK, explicit factors and dense solves."""

import pickle
import threading
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import aslinearoperator
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.metrics.pairwise import cosine_similarity, rbf_kernel
from threadpoolctl import threadpool_limits

from oracles import DTYPES, graded, random
from seqrcs import core, gallery
from seqrcs._runtime.tuning import Tuning, tuned
from seqrcs.applications import pivoted_cholesky
from seqrcs.applications.cholesky._factor import Factor
from strategies import objectives, seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both = pytest.mark.parametrize("objective", ["volume", "error"])
samples = st.sampled_from([Tuning(), Tuning(kernel_sample=8, kernel_run=16)])


def gaussian(X, gamma=1.0):
    return lambda rows, columns: np.exp(-gamma * cdist(X[rows], X[columns], "sqeuclidean"))


def formed(X, gamma=1.0):
    return gaussian(X, gamma)(slice(None), slice(None))


def as_function(K):
    return {"K": lambda rows, columns: K[np.ix_(rows, columns)], "diagonal": K.diagonal()}


def assert_consistent(result, K, digits=300):
    F, chosen = result.factor, result.indices
    noise = digits * np.finfo(F.dtype).eps * np.abs(K).max()
    error = K - F @ F.conj().T
    assert F.shape == (len(K), result.rank)
    assert len(set(chosen)) == len(chosen)
    assert_allclose(result.residuals, error.diagonal().real, atol=noise)
    assert np.abs(error).max() <= result.residuals.max() + noise
    if result.rank == len(chosen):
        assert_allclose(error[chosen], 0, atol=noise)
    assert result.error == pytest.approx(result.residuals.sum() / K.trace().real, rel=1e-4)


@given(seeds, st.sampled_from(DTYPES), objectives, st.sampled_from([1.02, 1.2, 2]), samples)
def test_the_certificate_is_that_of_an_explicit_factor(seed, dtype, objective, f, tuning):
    rng = np.random.default_rng(seed)
    d, n = rng.integers(2, 30), rng.integers(30, 400)
    A = (random((d, n), dtype, seed) * np.geomspace(1, 0.1, d)[:, None]).astype(dtype)
    K, k = A.conj().T @ A, rng.integers(1, d + 1)
    with tuned(tuning):
        result = pivoted_cholesky(K, k, objective=objective, f=f, rng=seed)
        again = pivoted_cholesky(k=k, objective=objective, f=f, rng=seed, **as_function(K))
    assert_array_equal(result.indices, again.indices)
    assert (result.rank, result.factor.dtype) == (k, dtype)
    assert_consistent(result, K)
    assert not np.triu(result.factor[result.indices], 1).any()
    audit, root = core.certify(A, result), float(np.finfo(dtype).eps) ** 0.5
    assert result.certificate.f == pytest.approx(audit.f, rel=100 * root)
    assert result.certificate.rho == pytest.approx(audit.rho, rel=100 * root)
    assert result.certificate.residual == pytest.approx(audit.residual, abs=30 * root)
    assert objective == "error" or result.certificate.f <= f


@given(seeds, st.sampled_from(DTYPES), objectives, samples, st.sampled_from([1, 2, 30, 300]))
def test_a_tolerance_of_zero_finds_the_rank(seed, dtype, objective, tuning, spare):
    rank = np.random.default_rng(seed).choice([1, 2, 5, 20, 100])
    A = np.linalg.qr(random((rank + spare, rank), dtype, seed))[0].T
    with tuned(tuning):
        result = pivoted_cholesky(A.conj().T @ A, rtol=0, objective=objective, rng=seed)
    assert result.rank == len(result.indices) == rank


@given(seeds, objectives, samples, st.integers(1, 4), st.sampled_from([np.float32, np.float64]))
def test_constraints_and_tolerances_hold_on_smooth_kernels(seed, objective, tuning, dim, dtype):
    rng = np.random.default_rng(seed)
    X = rng.random((100, dim))[rng.integers(100, size=200)]
    K, rtol = formed(X, 10 ** rng.uniform(-1, 2)).astype(dtype), 10 ** rng.uniform(-3, -1)
    forced, excluded = np.split(rng.permutation(200)[:60], [rng.integers(12)])
    options = {"include": forced, "exclude": excluded, "objective": objective, "rng": seed}
    with tuned(tuning), warnings.catch_warnings(record=True, action="always") as caught:
        result = pivoted_cholesky(K, rtol=rtol, **options)
    free = result.indices[len(forced) :]
    assert_array_equal(result.indices[: len(forced)], forced)
    assert not set(free) & set(excluded)
    assert len(np.unique(X[free], axis=0)) == len(free)
    if dtype == np.float64 or not caught:
        assert np.delete(result.residuals, [*forced, *excluded]).max() <= rtol * (1 + 1e-6)
        assert_consistent(result, K, 1e3 / np.finfo(dtype).eps ** 0.5)


def test_a_small_matrix_gets_the_pivots_of_lapack(dtype):
    A = graded(40, 60, 1e-4).astype(dtype)
    K = A.conj().T @ A
    pstrf = scipy.linalg.get_lapack_funcs("pstrf", [K])
    _, order, rank, _ = pstrf(K, 1e-3 * K.diagonal().real.max())
    result = pivoted_cholesky(K, rtol=1e-3, certify=False)
    assert (result.indices.tolist(), result.certificate) == ((order[:rank] - 1).tolist(), None)


def test_swaps_mend_the_pivots_of_kahans_matrix():
    A = gallery.kahan(30, perturbation=1e9)
    greedy, mended = (pivoted_cholesky(A.T @ A, 29, certify=flag) for flag in (False, True))
    assert core.certify(A, greedy).f > 1000
    assert core.certify(A, mended).f <= 2
    assert_consistent(mended, A.T @ A)


@pytest.fixture(scope="module")
def digits():
    return formed(load_digits().data, 1e-3)


def test_each_objective_wins_on_its_own_measure(digits):
    by_error, by_volume = (
        pivoted_cholesky(digits, 35, objective=objective, rng=0)
        for objective in ("error", "volume")
    )
    rng, residuals = np.random.default_rng(0), {}
    for name, pick in {
        "greedy": np.argmax,
        "drawn": lambda d: rng.choice(len(d), p=d / d.sum()),
    }.items():
        error = digits.copy()
        for _ in range(35):
            j = pick(error.diagonal().clip(0))
            error -= np.outer(error[j], error[j] / error[j, j])
        residuals[name] = error.diagonal()
    assert by_error.error < 0.95 * residuals["drawn"].mean() < by_volume.error
    assert by_volume.residuals.max() < 1.2 * residuals["greedy"].max()


@both
@pytest.mark.parametrize(("n", "k"), [(50, 1), (100, 2), (500, 10), (3000, 60), (40_000, 60)])
def test_at_most_twice_the_factors_entries_are_asked_for(objective, n, k):
    K, sizes = gaussian(random((n, 2)), 0.5), []

    def counting(rows, columns):
        sizes.append(len(rows) * len(columns))
        return K(rows, columns)

    result = pivoted_cholesky(counting, k, diagonal=np.ones(n), objective=objective, rng=0)
    assert n * k <= sum(sizes) == result.entries <= 2 * n * k


@both
@pytest.mark.parametrize("size", [{"k": 150}, {"rtol": 0.02}])
def test_the_memory_is_little_more_than_the_factor(objective, size, monkeypatch):
    options = {"diagonal": np.ones(40_000), "objective": objective, "rng": 0, **size}
    K = gaussian(np.random.default_rng(0).random((40_000, 2)), 50)
    pivoted_cholesky(np.eye(3) + 1, 2, objective=objective)  # loads the kernels
    peaks, resize = [], Factor._resize

    def resize_counting_once(self, count):
        peaks.append(tracemalloc.get_traced_memory()[1])
        resize(self, count)
        tracemalloc.reset_peak()

    if np.lib.NumpyVersion(np.__version__) >= "2.5.0":  # it traces both sizes of a reallocation
        monkeypatch.setattr(Factor, "_resize", resize_counting_once)
    tracemalloc.start()
    try:
        result = pivoted_cholesky(K, **options)
        assert max([*peaks, tracemalloc.get_traced_memory()[1]]) < 1.3 * result.factor.nbytes
    finally:
        tracemalloc.stop()


@both
def test_storage_threads_and_scale_do_not_matter(digits, objective, tmp_path):
    expected = pivoted_cholesky(digits, 30, objective=objective, rng=0)
    np.save(tmp_path / "K.npy", digits)
    forms = np.load(tmp_path / "K.npy", "r"), np.asfortranarray(digits), pd.DataFrame(digits)
    for K, unit in [*((K, 1) for K in forms), *((digits * u, u) for u in (1e-300, 1e300))]:
        with threadpool_limits(1):
            result = pivoted_cholesky(K, 30, objective=objective, rng=0)
        assert_array_equal(result.indices, expected.indices)
        assert_allclose(result.factor / unit**0.5, expected.factor, atol=1e-12)
        assert_allclose(result.residuals / unit, expected.residuals, atol=1e-12)


def test_one_thread_calls_the_function_under_a_limit():
    K, callers = gaussian(random((20_000, 3))), set()

    def recording(rows, columns):
        callers.add(threading.get_ident())
        return K(rows, columns)

    with threadpool_limits(1):
        pivoted_cholesky(recording, 80, diagonal=np.ones(20_000), rng=0)
    assert callers == {threading.get_ident()}


@both
@pytest.mark.parametrize("kind", ["single", "six digits", "far from the origin"])
def test_rounded_entries_end_the_pivots_without_an_error(objective, kind):
    X = np.random.default_rng(0).random((400, 2)).repeat(2, axis=0)
    exact = formed(X, 3)
    K = {
        "single": exact.astype("f4").astype("f8"),
        "six digits": exact.round(6),
        "far from the origin": rbf_kernel(X + 1e3, X + 1e3, gamma=3),
    }[kind]
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = pivoted_cholesky(K, rtol=1e-14, objective=objective, certify=False, rng=0)
    assert ["could not reach rtol" in str(w.message) for w in caught] == [True]
    assert len(set(result.indices // 2)) == result.rank
    assert np.abs(exact - result.factor @ result.factor.T).max() < 1e3 * np.abs(K - exact).max()


@both
@pytest.mark.parametrize("size", [{"rtol": 0}, {"rtol": 3e-5}, {"k": 80, "rtol": 0}])
def test_single_precision_finds_the_rank_of_real_data(objective, size):
    K = cosine_similarity(load_digits().data.astype("f4"))
    for seed in range(4):
        result = pivoted_cholesky(K, objective=objective, rng=seed, **size)
        assert result.rank == 61
        assert np.abs(K - result.factor @ result.factor.T).max() < 3e-5


def test_the_rows_may_hold_the_only_labels():
    K = pd.DataFrame(np.diag([1, 3, 2]), index=[100, 101, 102])
    assert pivoted_cholesky(K, 2).labels.tolist() == [101, 102]


def test_a_rank_below_k_is_reported_and_not_filled_up():
    K = formed(np.arange(5.0).repeat(3)[:, None])
    with pytest.warns(UserWarning, match="there are 5 landmarks"):
        assert sorted(pivoted_cholesky(K, 8).indices // 3) == [0, 1, 2, 3, 4]
    forced = pivoted_cholesky(K, 4, include=[4, 3])
    assert (forced.indices[:2].tolist(), len(forced.indices), forced.rank) == ([4, 3], 4, 3)


def test_earlier_landmarks_can_be_extended():
    K = formed(np.random.default_rng(0).random((900, 2)), 3)
    first = pivoted_cholesky(K, rtol=1e-9, rng=0)
    more = pivoted_cholesky(K, rtol=1e-11, include=first.indices, rng=0)
    assert first.rank < more.rank == len(more.indices)
    assert_consistent(more, K)


@pytest.mark.parametrize(("n", "size"), [(0, {"rtol": 0}), (4, {"rtol": 0.1}), (4, {"k": 0})])
def test_nothing_to_choose(n, size):
    K = np.zeros((n, n), int)
    for result in pivoted_cholesky(K, **size), pivoted_cholesky(**as_function(K), **size):
        assert (result.factor.shape, result.error, result.certificate.f) == ((n, 0), 0, 0)
        assert_array_equal(result.solve(np.ones(n), 0.5), np.full(n, 2))


@pytest.mark.parametrize("k", [1, 20])
def test_the_shifted_solve(dtype, k):
    A = random((30, 3000), dtype)
    result = pivoted_cholesky(A.conj().T[:300] @ A[:, :300], k, rng=0)
    F = result.factor.astype(complex)
    for B in random(300, dtype), random((300, 3), complex):
        for shift in 5, 70.0:
            expected = np.linalg.solve(F @ F.conj().T + shift * np.eye(300), B)
            found = pickle.loads(pickle.dumps(result)).solve(B, shift)
            assert found.dtype == np.result_type(B, dtype)
            assert_allclose(found, expected, atol=100 * np.finfo(found.dtype).eps)
    with pytest.warns(RuntimeWarning, match="too little"):
        result.solve(B, 1e-14)
    with pytest.raises(ValueError, match="shift=0"):
        result.solve(B, 0)


GOOD = formed(random((900, 3)))


def changed(position, value, n=20):
    K = GOOD[:n, :n].copy()
    K[position] = value
    return K


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"K": changed((3, 7), np.nan)}, "NaN at row 3, column 7"),
        ({"K": np.asfortranarray(changed((3, 7), np.inf))}, "infinity at row 3, column 7"),
        ({"K": changed((2, 2), np.nan)}, "NaN at row 2, column 2"),
        (as_function(GOOD) | {"K": lambda r, c: np.nan * GOOD[r][:, c]}, "NaN at row 0"),
        ({"K": np.tril(GOOD)}, "not Hermitian"),
        ({"K": changed((3, 7), 2)}, "not Hermitian.* row 3, column 7"),
        ({"K": GOOD + 1j * np.eye(900)}, "not Hermitian"),
        ({"K": changed((2, 2), -1)}, "not positive semidefinite.*\\[2\\].* -1 or less"),
        ({"K": 2 * GOOD - 1}, "not positive semidefinite"),
        ({"K": np.ones((9, 9)) - 0.01 * np.eye(9)}, "not positive semidefinite"),
        ({"K": cdist(*[random((9, 2))] * 2)}, "not positive semidefinite"),
        (as_function(GOOD) | {"diagonal": np.full(900, 1.01)}, "diagonal has 1.01 at 0"),
        (as_function(GOOD) | {"diagonal": np.zeros(900)}, "diagonal has 0 at 0"),
        (as_function(GOOD) | {"diagonal": np.arange(900) < 9}, "diagonal has 0 at"),
        (as_function(GOOD) | {"diagonal": None}, "needs diagonal"),
        (as_function(GOOD) | {"diagonal": GOOD}, r"diagonal has shape \(900, 900\)"),
        (as_function(GOOD) | {"K": lambda r, c: GOOD[r, c]}, r"returned shape \(1,\)"),
        (as_function(GOOD) | {"K": lambda r, c: GOOD[c][:, r]}, "returned shape"),
        ({"K": GOOD, "diagonal": np.zeros(900)}, "diagonal differs"),
        ({"K": GOOD[:5]}, "square"),
        ({"K": GOOD[:4, :4]}, "k=5 exceeds"),
        ({"K": GOOD, "objective": "trace"}, "objective='trace'"),
    ],
)
@both
def test_bad_input_is_named(options, message, objective):
    with pytest.raises(ValueError, match=message):
        pivoted_cholesky(**{"k": 5, "objective": objective, "rng": 0} | options)


@pytest.mark.parametrize("K", [scipy.sparse.csr_array(GOOD), aslinearoperator(GOOD)])
def test_what_has_no_blocks_is_refused(K):
    with pytest.raises(TypeError, match="rows, columns"):
        pivoted_cholesky(K, 5)


def test_a_factor_beyond_the_memory_is_refused_at_once():
    n = 10**6
    with pytest.raises(MemoryError, match=r"1000000 x 900000 and need 7,200\.0 GB"):
        pivoted_cholesky(lambda r, c: r[:, None] == c, 900_000, diagonal=np.ones(n))
