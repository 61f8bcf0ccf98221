import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from scipy.linalg import LinAlgError, LinAlgWarning

from oracles import double, eps, lapack_pivots, of_rank, random, relative
from seqrcs import gallery
from seqrcs.applications import lu_gepp, lu_prrp
from seqrcs.applications.lu_prrp import _panel
from seqrcs.core import OSNAP, CountSketch, LessEntries, LessRows

DEFEAT_GEPP = {
    "wilkinson": lambda n, seed: gallery.wilkinson(n),
    "foster": lambda n, seed: gallery.foster(n),
    "wright": lambda n, seed: gallery.wright(n),
    "generalized": lambda n, seed: gallery.generalized_wilkinson(n, rng=seed),
}


def solve_error(A, x, b):
    return np.abs(A @ x - b).max() / (
        np.abs(A).sum(axis=1).max() * np.abs(x).max() + np.abs(b).max()
    )


def eliminate_by_panels(A, b):
    """The largest trailing entry and block multiplier, by explicit Schur complements."""
    S, growth, multiplier = double(A), np.abs(A).max(), 0
    while min(S.shape) > 0 and len(S) > (w := min(b, *S.shape)):
        M = np.linalg.solve(S[:w, :w].T, S[w:, :w].T).T
        S = S[w:, w:] - M @ S[:w, w:]
        growth, multiplier = max(growth, np.abs(S).max(initial=0)), max(multiplier, np.abs(M).max())
    return growth / np.abs(A).max(), multiplier


def assert_factors(A, lu, tolerance=30):
    (m, n), L, U = A.shape, lu.L, lu.U
    assert (L.shape, U.shape) == ((m, min(m, n)), (min(m, n), n))
    assert L.dtype == U.dtype == A.dtype
    assert sorted(lu.perm) == list(range(m))
    assert np.all(L.diagonal() == 1)
    assert not np.triu(L, 1).any()
    assert not np.tril(U, -1).any()
    assert np.linalg.norm(A[lu.perm] - double(L) @ U) <= tolerance * eps(A) * np.linalg.norm(A)


@pytest.mark.parametrize(
    ("m", "n", "b"),
    [
        (1, 1, 32),
        (1, 7, 2),
        (7, 1, 2),
        (40, 40, 1),
        (61, 61, 7),
        (90, 33, 8),
        (33, 90, 8),
        (20, 20, 99),
    ],
)
def test_factors_of_any_shape(dtype, m, n, b):
    A = random((m, n), dtype)
    assert_factors(A, lu_prrp(A, b))


@pytest.mark.parametrize(("m", "n", "b"), [(700, 700, 24), (300, 1100, 32), (1024, 512, 300)])
@pytest.mark.parametrize("field", [np.float64, np.complex64])
def test_factors_across_several_strips(field, m, n, b):
    A = random((m, n), field)
    assert_factors(A, lu_prrp(A, b, rng=0), tolerance=150)


@pytest.mark.parametrize("factor", [lu_prrp, lu_gepp])
@pytest.mark.parametrize("shape", [(330, 330), (330, 270), (270, 330)])
@pytest.mark.parametrize("field", [np.float64, np.complex128])
def test_figures_match_their_definitions(field, shape, factor):
    A = random(shape, field)
    lu = factor(A, 25)
    growth, multiplier = eliminate_by_panels(A[lu.perm], 25)
    assert lu.growth_factor == pytest.approx(growth)
    assert lu.max_multiplier == pytest.approx(multiplier)
    assert lu.pivot_growth == pytest.approx(np.abs(lu.U).max() / np.abs(A).max())
    assert lu.norm_u1 == pytest.approx(np.linalg.norm(lu.U, 1))
    assert lu.norm_uinv1 == pytest.approx(np.linalg.norm(np.linalg.inv(lu.U[:, : min(shape)]), 1))
    other = A + 1e-6 * random(shape, seed=1)
    assert lu.backward_error(other) == pytest.approx(relative(other - A, other), rel=1e-6)
    assert lu.backward_error(A) < 1e-14


def test_gepp_is_lapacks():
    A = random((50, 50))
    packed, swaps = lu_gepp(A).to_scipy()
    np.testing.assert_array_equal(swaps, scipy.linalg.lu_factor(A)[1])
    np.testing.assert_allclose(packed, scipy.linalg.lu_factor(A)[0])


@pytest.mark.parametrize("f", [2, 1.02])
@pytest.mark.parametrize("panel", ["seqrcs", "srrqr"])
@pytest.mark.usefixtures("small_cache")
def test_multipliers_of_tall_panels_are_at_most_f(monkeypatch, panel, f):
    A = random((20_000, 64)) * np.exp(random((20_000, 1), seed=1) / 4)
    candidates, choose = [], _panel.choose

    def counting(*arguments):
        outcome = choose(*arguments)
        candidates.append(outcome.n_candidates)
        return outcome

    monkeypatch.setattr(_panel, "choose", counting)
    lu = lu_prrp(A, f=f, panel=panel, rng=0)
    assert (max(candidates) < 5000) == (panel == "seqrcs")
    assert eliminate_by_panels(A[lu.perm], 32)[1] <= f
    assert_factors(A, lu)
    assert_factors(A, lu_prrp(A, certify=False, rng=0))


@pytest.mark.parametrize("certify", [True, False])
@pytest.mark.parametrize("embedding", [CountSketch(), OSNAP(), LessRows(), LessEntries()], ids=repr)
def test_a_named_embedding_sketches_every_panel_taller_than_2b(monkeypatch, embedding, certify):
    A, sketched, choose = random((96, 96)), {}, _panel.choose

    def recording(source, *arguments):
        outcome = choose(source, *arguments)
        if source.shape[0] == 8:
            sketched[source.shape[1]] = outcome.surveyed.sketch is not None
        return outcome

    monkeypatch.setattr(_panel, "choose", recording)
    lu = lu_prrp(A, 8, embedding=embedding, certify=certify, rng=0)
    assert sketched == {height: height > 16 for height in range(16, 97, 8)}
    assert_factors(A, lu)
    assert not certify or eliminate_by_panels(A[lu.perm], 8)[1] <= 2


def test_the_stated_bound_counts_a_last_narrow_panel():
    A = np.sign(random((40, 40)))
    assert (1 + 2 * 32) ** (40 / 32 - 1) < lu_prrp(A, 32).growth_factor <= 1 + 2 * 32


@pytest.mark.parametrize("b", [8, 16, 32, 64])
@pytest.mark.parametrize("name", DEFEAT_GEPP)
def test_stable_where_partial_pivoting_fails(name, b):
    for seed, n in enumerate([64, 128, 250, 512] + [2048] * (b == 32)):
        A = DEFEAT_GEPP[name](n, seed)
        rhs = A @ random(n, seed=seed)
        lu = lu_prrp(A, b, rng=seed)
        most = max(8, 2 * textbook_growth(A, b)) if name == "generalized" else 8
        assert lu.growth_factor <= most
        assert lu.pivot_growth <= most
        assert solve_error(A, lu.solve(rhs), rhs) < 1e-14


def textbook_growth(A, b):
    """The growth of block elimination with LAPACK's pivoted QR on each panel."""
    S, largest = A, np.abs(A).max()
    while len(S) > b:
        S = S[lapack_pivots(S[:, :b].T, len(S))]
        S = S[b:, b:] - S[b:, :b] @ np.linalg.solve(S[:b, :b], S[:b, b:])
        largest = max(largest, np.abs(S).max())
    return largest / np.abs(A).max()


def test_srrqr_panels_grow_as_the_textbook_method_does():
    A = gallery.generalized_wilkinson(1024, rng=6)
    lu, rhs, textbook = lu_prrp(A, panel="srrqr"), random(1024), textbook_growth(A, 32)
    assert lu.growth_factor == pytest.approx(textbook)
    assert textbook > 20
    assert solve_error(A, lu.solve(rhs), rhs) < 1e-13


def test_overflow_of_partial_pivoting_is_reported_as_infinite_growth():
    A = gallery.wilkinson(1100)
    lu = lu_gepp(A)
    assert lu.growth_factor == lu.pivot_growth == lu.backward_error(A) == np.inf
    with pytest.warns(LinAlgWarning):
        lu.solve(np.ones(1100))


@pytest.mark.parametrize("trans", "NTH")
@pytest.mark.parametrize("shape", [(70,), (70, 3), (70, 0)])
@pytest.mark.parametrize("kind", [np.float32, np.complex128])
def test_solves(dtype, kind, shape, trans):
    A, B = random((70, 70), dtype) + 9 * np.eye(70, dtype=dtype), random(shape, kind, seed=1)
    lu = lu_prrp(A, 16)
    X = lu.solve(B, trans)
    assert (X.dtype, X.shape) == (np.result_type(A, B), shape)
    by_scipy = scipy.linalg.lu_solve(lu.to_scipy(), B, trans="NTH".index(trans)) if B.size else X
    M = double({"N": A, "T": A.T, "H": A.conj().T}[trans])
    for solution in (X, by_scipy):
        size = np.linalg.norm(M) * np.linalg.norm(solution)
        assert np.linalg.norm(M @ solution - B) <= 4 * eps(A) * size


@pytest.mark.parametrize("seed", range(4))
def test_determinant(dtype, seed):
    A = random((45, 45), dtype, seed)
    np.testing.assert_allclose(lu_prrp(A, 8).slogdet(), np.linalg.slogdet(double(A)), 1e4 * eps(A))


def sparse_and_singular(dtype):
    pattern = np.random.default_rng(0).random((150, 150)) < 0.02
    pattern[:, 40:60] = pattern[:, 20:40] ^ pattern[:, :20]
    return (pattern + 0.0).astype(dtype)


@pytest.mark.parametrize("b", [4, 32, 64])
@pytest.mark.parametrize(
    "build",
    [
        lambda dtype: of_rank(130, 130, 5, dtype),
        lambda dtype: of_rank(200, 100, 50, dtype),
        lambda dtype: np.ones((100, 100), dtype),
        lambda dtype: np.zeros((70, 70), dtype),
        lambda dtype: np.repeat(random((120, 60), dtype), 2, axis=1),
        lambda dtype: gallery.prolate(150).astype(dtype),
        lambda dtype: gallery.chebvand(150).astype(dtype),
        lambda dtype: (gallery.wilkinson(150) * (np.arange(150) % 50 != 3)).astype(dtype),
        sparse_and_singular,
    ],
)
def test_singular_matrices_factor_stably(dtype, build, b):
    A = build(dtype)
    lu = lu_prrp(A, b)
    assert_factors(A, lu, tolerance=100)
    assert lu.max_multiplier <= 2


@pytest.mark.parametrize("axis", [0, 1])
def test_badly_scaled_rows_and_columns_keep_their_digits(axis):
    scales = np.expand_dims(10.0 ** np.random.default_rng(0).uniform(-40, 40, 100), axis)
    A = random((100, 100)) * scales
    lu = lu_prrp(A, 16)
    assert np.abs(((lu.L @ lu.U)[np.argsort(lu.perm)] - A) / scales).max() < 1e-11


@pytest.mark.parametrize("sign", [-1, 1])
def test_extreme_scales(dtype, sign):
    A, scale = (
        random((80, 80), dtype),
        10.0 ** (sign * (170 if eps(np.ones(1, dtype)) < 1e-9 else 25)),
    )
    lu = lu_prrp(A * scale, 16)
    np.testing.assert_array_equal(lu.perm, lu_prrp(A, 16).perm)
    assert lu.backward_error(A * scale) < 30 * eps(A)
    assert relative(A @ lu.solve(A[:, 0] * scale) - A[:, 0], A[:, 0]) < 300 * eps(A)
    singular = of_rank(80, 80, 3, dtype) * scale
    assert lu_prrp(singular, 16).backward_error(singular) < 30 * eps(A)


def test_singular_solves_raise_or_warn():
    exact = lu_prrp(np.ones((40, 40)), 8)
    with pytest.raises(LinAlgError, match="singular"):
        exact.solve(np.ones(40))
    assert (exact.slogdet(), exact.norm_uinv1) == ((0, -np.inf), np.inf)
    with pytest.warns(LinAlgWarning, match="numerically singular"):
        lu_prrp(of_rank(40, 40, 30), 8).solve(np.ones(40))


@pytest.mark.parametrize("form", [np.asfortranarray, scipy.sparse.coo_matrix, np.ndarray.tolist])
def test_input_forms(form):
    A = np.round(100 * random((50, 50))).astype(int)
    given = form(A)
    np.testing.assert_array_equal(lu_prrp(given, 8).U, lu_prrp(A.astype(float), 8).U)
    assert lu_prrp(given, 8).backward_error(given) < 1e-14


@pytest.mark.parametrize("shape", [(0, 0), (0, 4), (4, 0)])
def test_empty_matrices(shape):
    lu = lu_prrp(np.empty(shape))
    assert (lu.L @ lu.U).shape == shape
    assert (lu.growth_factor, lu.max_multiplier, lu.norm_u1) == (1, 0, 0)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lu_prrp(np.eye(3), 0), ValueError, "b=0"),
        (lambda: lu_prrp(np.eye(3), panel="gepp"), ValueError, "panel='gepp'"),
        (lambda: lu_prrp(np.eye(3), embedding="osnap"), TypeError, "not an embedding"),
        (lambda: lu_prrp(np.eye(3), panel="srrqr", embedding=OSNAP()), ValueError, "never"),
        (lambda: lu_prrp(np.eye(2), embedding=LessRows(leverage=[1, 1])), ValueError, "leverage"),
        (lambda: lu_prrp(np.ones(3)), ValueError, "ndim=1"),
        (lambda: lu_prrp([[1, 2], [np.nan, 1]]), ValueError, "NaN at row 1, column 0"),
        (
            lambda: lu_prrp(scipy.sparse.coo_array((10**7, 10**7))),
            MemoryError,
            "10000000 x 10000000",
        ),
        (lambda: lu_prrp(np.eye(3, 2)).solve(np.ones(3)), ValueError, "square"),
        (lambda: lu_prrp(np.eye(3)).solve(np.ones(2)), ValueError, r"shape \(2,\)"),
        (lambda: lu_prrp(np.eye(2)).solve([1, np.inf]), ValueError, "B has infinity"),
        (lambda: lu_prrp(np.eye(2)).solve([1, 1], "X"), ValueError, "trans='X'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_result_pickles_and_both_imports_work():
    from seqrcs.applications.lu_prrp import lu_prrp as same

    A = random((512, 512))
    lu = same(A)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lu)).U, lu_prrp(A).U)
    assert repr(lu) == "LU(shape=(512, 512), dtype=float64, b=32)"


@pytest.mark.parametrize("shape", [(2000, 2000), (256, 20_000)])
def test_factoring_takes_one_copy(shape):
    from threadpoolctl import threadpool_limits

    A = random(shape)
    with threadpool_limits(2):
        lu_prrp(A[:, :64])
        tracemalloc.start()
        lu_prrp(A)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 1.2 * A.nbytes
