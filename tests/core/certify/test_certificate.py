import numpy as np
import pytest
import scipy.linalg

from oracles import (
    assert_certified,
    best_swap_by_distances,
    best_swap_by_trial,
    graded,
    lapack_pivots,
    of_rank,
    projection_error,
    random,
    score_tolerance,
)
from seqrcs import gallery, select_columns
from seqrcs.core import (
    OSNAP,
    CountSketch,
    LessEntries,
    LessRows,
    certify,
    srrqr,
)


@pytest.mark.parametrize("k", [1, 2, 4, 6])
def test_f_is_the_gain_of_the_best_swap(dtype, k):
    A, indices = random((6, 25), dtype), [3, 17, 0, 9, 11, 20][:k]
    certificate = certify(A, indices)
    by_trial = best_swap_by_trial(A, indices)
    assert best_swap_by_distances(A, indices) == pytest.approx(by_trial, rel=1e-10)
    assert certificate.f == pytest.approx(by_trial, rel=score_tolerance(A, indices))
    assert certificate.rho == pytest.approx(np.sqrt(1 + certificate.f**2 * k * (25 - k)))
    assert certificate.exact
    assert_certified(A, indices, certificate)


def test_f_keeps_its_digits_where_residuals_are_short():
    for seed in range(40):
        A = graded(23, 25, 10 ** -(7 + seed / 10), seed=seed)
        indices = np.random.default_rng(seed).permutation(25)[:8]
        expected = pytest.approx(
            best_swap_by_distances(A, indices), rel=score_tolerance(A, indices)
        )
        assert certify(A, indices).f == expected


def test_dependent_columns_are_not_certified():
    A = random((5, 12))
    A[:, 7] = -2 * A[:, 1]
    certificate = certify(A, [1, 7, 3])
    assert certificate.f == certificate.rho == np.inf
    assert certificate.residual == pytest.approx(projection_error(A, [1, 3]))
    assert certify(A, range(9)).f == np.inf


def test_the_certificate_covers_the_independent_columns():
    A = np.array([[1, 2, 0], [1, 2, 1], [1, 2, 3]])
    selection = select_columns(A, rtol=1e-10, include=[0, 1])
    assert (selection.indices.tolist(), selection.independent.tolist()) == ([0, 1, 2], [0, 2])
    assert select_columns(A, 3).independent.tolist() == [1, 2]


def test_no_columns_and_all_columns_have_nothing_to_swap():
    A = random((5, 3))
    assert (certify(A, []).f, certify(A, []).residual) == (0, pytest.approx(1))
    assert (certify(A, [2, 0, 1]).f, certify(A, [2, 0, 1]).residual) == (0, 0)


@pytest.mark.parametrize("f", [2, 1.05])
@pytest.mark.parametrize("k", [3, 12, 20])
@pytest.mark.parametrize("size", [1, 3, 300])
def test_repair_mends_a_poor_sketch(dtype, size, k, f):
    A = random((20, 600), dtype) * np.exp(random(600, seed=1)).astype(dtype)
    selection = select_columns(A, k, f=f, embedding=CountSketch(size), rng=0)
    assert_certified(A, selection.indices, selection.certificate, f)


def test_an_unrepaired_poor_sketch_does_fail_the_audit():
    A = random((10, 3000))
    blind = LessRows(30, leverage=np.arange(3000) < 30)
    A[:, 2000] *= 100
    loose = select_columns(A, 5, embedding=blind, certify=False, rng=0)
    assert loose.certificate is None
    assert certify(A, loose.indices).f > 20
    assert 2000 in select_columns(A, 5, embedding=blind, rng=0).indices


@pytest.mark.parametrize("certified", [True, False])
def test_columns_that_cancel_in_the_sketch_are_still_found(certified):
    rare = random((8, 4), seed=5)
    A = np.hstack([of_rank(8, 60, 4), rare, -rare])
    for seed in range(150):
        selection = select_columns(A, 8, embedding=CountSketch(10), certify=certified, rng=seed)
        assert selection.rank == np.linalg.matrix_rank(A[:, selection.indices]) == 8
        if certified:
            assert_certified(A, selection.indices, selection.certificate, 2)


@pytest.mark.parametrize("embedding", [None, CountSketch(40), OSNAP(), LessRows(), LessEntries()])
@pytest.mark.parametrize("k", [5, 14, 25, 29, 30])
@pytest.mark.parametrize("field", [np.float64, np.complex128])
def test_bounds_hold_on_a_spectrum_graded_to_1e_12(field, k, embedding):
    A = graded(30, 900, 1e-12, field)
    selection = select_columns(A, k, f=1.2, embedding=embedding, rng=k)
    assert selection.rank == k
    assert_certified(A, selection.indices, selection.certificate, 1.2)


def test_kahan_is_revealed_where_lapack_fails():
    A = gallery.kahan(100)
    sigma = scipy.linalg.svdvals(A)[98]

    def miss(indices):
        return sigma / scipy.linalg.svdvals(A[:, indices])[-1]

    assert miss(lapack_pivots(A, 99)) == pytest.approx(9e12, rel=0.1)
    assert certify(A, lapack_pivots(A, 99)).f > 1e12
    assert miss(srrqr(A, 99).perm[:99]) < 2
    assert miss(select_columns(A, 99).indices) < 2


@pytest.mark.parametrize("arguments", [{"k": 100}, {"rtol": 1e-10}])
def test_kahan_has_numerical_rank_99(arguments):
    assert select_columns(gallery.kahan(100), **arguments).rank == 99


@pytest.mark.parametrize(
    ("A", "k"), [(gallery.gks(48), 47), (gallery.devils_stairs(60, 300, rng=0), 40)]
)
def test_other_hard_matrices_are_certified(A, k):
    selection = select_columns(A, k, f=1.01)
    assert_certified(A, selection.indices, selection.certificate, 1.01)


@pytest.mark.parametrize("embedding", [None, CountSketch(12)])
def test_certificate_covers_the_swaps_that_remain_allowed(dtype, embedding):
    A = random((7, 50), dtype)
    A[:, 4] *= 0.01
    A[:, [8, 9]] *= 50
    selection = select_columns(
        A, 5, f=1.1, include=[30, 4], exclude=[9, 8], embedding=embedding, rng=0
    )
    indices = selection.indices
    assert indices[:2].tolist() == [30, 4]
    assert not {8, 9} & set(indices)
    tolerance = score_tolerance(A, indices)
    allowed = best_swap_by_trial(A, indices, 2, [8, 9])
    assert selection.certificate.f == pytest.approx(allowed, rel=tolerance)
    assert selection.certificate.f <= 1.1
    assert selection.certificate.rho == pytest.approx(certify(A, indices).rho, rel=tolerance)
    assert selection.certificate.residual == pytest.approx(projection_error(A, indices), rel=1e-4)


def test_an_f_that_rounding_hides_is_reported_with_a_warning():
    A = np.tile(graded(6, 6, 1e-9), 40) * (1 + 1e-16 * np.arange(240))
    with pytest.warns(RuntimeWarning, match="could not reach f") as caught:
        selection = select_columns(A, 6, f=1 + 1e-15)
    assert 1 + 1e-15 < selection.certificate.f < 1 + 1e-5
    assert caught[0].filename == __file__


@pytest.mark.parametrize("field", [np.float64, np.complex128])
@pytest.mark.parametrize("smooth", [False, True])
def test_single_precision_screen_leaves_f_exact(field, smooth):
    A = random((24, 30_000), field)
    if smooth:
        A = np.cos(np.arange(24)[:, None] * np.arccos(np.linspace(-1, 1, 30_000))).astype(field)
    selection = select_columns(A, 24, f=1.02, rng=0)
    X = np.delete(np.linalg.solve(A[:, selection.indices], A), selection.indices, axis=1)
    assert selection.certificate.f == pytest.approx(np.abs(X).max(), rel=1e-12)
    assert selection.certificate.f <= 1.02


@pytest.mark.parametrize(("k", "tails"), [(4, 0), (4, 1), (40, 0), (40, 1)])
@pytest.mark.parametrize("constrained", [False, True])
def test_screening_gives_true_upper_bounds(tune, dtype, k, tails, constrained):
    A = random((40, 60_000), dtype) * np.exp(0.2 * tails * random(60_000, seed=1)).astype(dtype)
    tune(small_work=0, uncached_entries=0)
    longest = np.argsort(-np.linalg.norm(A, axis=0))
    limits = {"include": longest[9:10], "exclude": longest[3000:3050]} if constrained else {}
    scanned = select_columns(A, k, rng=0, **limits)
    tune(norm_screen_entries=0)
    screened = select_columns(A, k, rng=0, **limits)
    assert scanned.certificate.exact
    assert not screened.certificate.exact
    np.testing.assert_array_equal(screened.indices, scanned.indices)
    slack = 1 - score_tolerance(A, scanned.indices)
    assert slack * scanned.certificate.f <= screened.certificate.f <= 2
    assert slack * scanned.certificate.rho <= screened.certificate.rho
    assert scanned.certificate.residual <= screened.certificate.residual
    assert screened.certificate.residual <= 1.5 * scanned.certificate.residual


def test_screening_never_overstates_a_tiny_residual(tune):
    tune(norm_screen_entries=0)
    assert select_columns(of_rank(40, 60_000, 5), 5, rng=0).certificate.residual < 1e-14
