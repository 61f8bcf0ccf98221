"""Every route keeps the same promises on hard matrices, at sizes that take it unaided."""

from unittest import mock

import dask.array as da
import h5py
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from oracles import (
    assert_certified,
    decays,
    double,
    eps,
    graded,
    lapack_pivots,
    lengths,
    longest,
    of_rank,
    projection_error,
    random,
    residual,
    rounding,
    score_tolerance,
    traced,
)
from seqrcs import gallery, select_columns
from seqrcs._inputs.arrays import as_source
from seqrcs.applications import hoid, lowrank
from seqrcs.core import certify, qrcp, se_qrcs, srrqr
from seqrcs.core._objectives import Volume
from seqrcs.core._reduce.row_factor import RowFactor
from seqrcs.core._request import Request
from seqrcs.core._routes import is_tall, route_for
from strategies import build

pytestmark = pytest.mark.usefixtures("small_cache")

ROUTES = {
    "Direct": (40, 300, 30),
    "Blocked": (190, 1300, 70),
    "Square": (430, 420, 200),
    "tall": (2500, 40, 30),
    "WideWithLongest": (24, 15_000, 18),
}


def best_swap(A, indices, n_forced=0, excluded=()):
    """Gu and Eisenstat's formula, from LAPACK's QR in double precision."""
    A, k = double(A), len(indices)
    Q, R = np.linalg.qr(A[:, indices])
    omega = np.linalg.norm(scipy.linalg.solve_triangular(R, np.eye(k)), axis=1)
    X = scipy.linalg.solve_triangular(R, Q.conj().T @ A)
    scores = np.hypot(np.abs(X), np.outer(omega, lengths(residual(A, indices))))
    return np.delete(scores[n_forced:], [*indices, *excluded], axis=1).max(initial=0)


def assert_proved(A, indices, certificate, f=2, **constraints):
    true_f, error = best_swap(A, indices, **constraints), projection_error(A, indices)
    assert certificate.exact
    assert certificate.f <= f
    assert abs(certificate.f - true_f) <= score_tolerance(A, indices) * max(true_f, 1)
    assert abs(certificate.residual - error) <= rounding(A) + eps(A) ** 0.5 * error


def hard(kind, d, n, k, dtype):
    """Return a matrix, and its rank if that is below k."""
    smallest = 450 * np.finfo(dtype).eps  # 1e-13 in double precision
    if kind == "graded":
        return graded(d, n, smallest, dtype), None
    if kind == "heavy rows":
        weights = np.where(np.arange(d) % (d // 3) == 1, 1, smallest**0.7)
        return (random((d, n), dtype) * weights[:, None]).astype(dtype), None
    if kind == "Kahan":
        A = np.zeros((d, n), dtype)
        A[: k + 1, : k + 1] = gallery.kahan(k + 1, theta=np.pi / 2 - 8 / k)
        return A, None
    A = of_rank(d, n, k // 2, dtype)
    A[:, -3:] = A[:, :3] * [1, -1, 0]
    return A, k // 2


@pytest.mark.parametrize("name", ROUTES)
def test_the_shapes_take_their_routes(name):
    d, n, k = ROUTES[name]
    source, request = as_source(np.broadcast_to(1.0, (d, n))), Request(Volume(), k)
    assert is_tall(source, request) == (name == "tall")
    assert name in ("tall", type(route_for(source, request, np.random.default_rng(0))).__name__)


@pytest.mark.parametrize("kind", ["graded", "heavy rows", "Kahan", "deficient"])
@pytest.mark.parametrize(
    ("dtype", "exponent"),
    [(np.float64, 0), (np.float64, 560), (np.complex128, -560), (np.float32, 80)],
)
@pytest.mark.parametrize("name", ROUTES)
def test_hard_matrices(name, dtype, exponent, kind):
    d, n, k = ROUTES[name]
    (A, rank), scale = hard(kind, d, n, k, dtype), 2.0**exponent
    result = se_qrcs(np.asfortranarray(A * scale) if exponent else A, k, rng=0)
    (Q, R, perm), rank = result, rank or k
    assert result.rank == rank
    assert_proved(A, perm[:rank], result.certificate)
    assert np.abs(double(Q).conj().T @ Q - np.eye(k)).max() <= rounding(A)
    assert not np.tril(R, -1).any()
    assert longest(double(Q).conj().T @ A[:, perm] - R / scale) <= rounding(A) * longest(A)
    assert longest(A[:, perm[:k]] - double(Q) @ R[:, :k] / scale) <= rounding(A) * longest(A)


@pytest.mark.parametrize("name", ROUTES)
def test_the_error_is_close_to_that_of_pivoted_qr(name):
    d, n, k = ROUTES[name]
    A = graded(d, n, 1e-4)
    chosen = select_columns(A, k, rng=0).indices
    assert projection_error(A, chosen) <= 1.15 * projection_error(A, lapack_pivots(A, k))
    assert np.array_equal(select_columns(np.asfortranarray(A), k, rng=0).indices, chosen)


@pytest.mark.parametrize("name", ROUTES)
def test_constraints_and_a_tight_bound(name):
    d, n, k = ROUTES[name]
    A = graded(d, n, 1e-5)
    barred = lapack_pivots(A, 4)
    forced = np.setdiff1d(np.arange(7), barred)[:3]
    found = select_columns(A, k, f=1.02, include=forced, exclude=barred, rng=0)
    assert found.indices[:3].tolist() == forced.tolist()
    assert not set(found.indices) & set(barred)
    assert_proved(A, found.indices, found.certificate, 1.02, n_forced=3, excluded=barred)


@pytest.mark.parametrize("rtol", [0.3, 1e-4, 1e-11])
@pytest.mark.parametrize("name", ROUTES)
def test_a_tolerance_is_met_at_about_the_rank_of_pivoted_qr(name, rtol):
    A = graded(*ROUTES[name][:2], 1e-13)
    pivots = np.abs(scipy.linalg.qr(A, mode="r", pivoting=True)[0].diagonal())
    found = select_columns(A, rtol=rtol, rng=0)
    assert longest(residual(A, found.indices)) <= rtol * longest(A)
    assert found.rank <= 1.02 * np.count_nonzero(pivots > rtol * pivots[0]) + 1


@pytest.mark.parametrize("rank", [20, 60])
def test_a_low_rank_is_found_without_copying_a_square_matrix(rank):
    A = of_rank(1200, 1200, rank)
    found, held = traced(lambda: select_columns(A, rtol=1e-9, rng=0))
    assert found.rank == rank
    assert held < A.nbytes / 2


@pytest.mark.parametrize("shape", [(430, 420), (2500, 40)])
def test_a_full_factorisation_reveals_the_spectrum(shape):
    A = graded(*shape, 1e-13)
    Q, R, perm = se_qrcs(A, shape[1], rng=0)
    sigma = np.geomspace(1, 1e-13, shape[1])
    assert longest(A[:, perm] - Q @ R) <= rounding(A) * longest(A)
    assert np.abs(Q.T @ Q - np.eye(shape[1])).max() <= rounding(A)
    assert np.abs(np.log(np.abs(R.diagonal()) / sigma)).max() <= np.log(shape[1]) / 2


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("shape", [(1500, 301), (1900, 750)])
def test_the_rounding_of_long_reflectors_is_no_pivot(shape, dtype):
    assert select_columns(np.ones(shape, dtype), shape[1], rng=0).rank == 1


def test_a_spectrum_that_falls_gently_through_the_noise_is_factored_once():
    A = graded(700, 700, 1e-20)
    found = select_columns(A, 700, rng=0)
    assert found.passes == 2
    assert 1e-15 < longest(residual(A, found.independent)) / longest(A) < 1e-13


def test_a_large_kahan_matrix_has_its_hidden_dependence_found():
    A = gallery.kahan(300, theta=1.4)
    sigma = scipy.linalg.svdvals(A)
    assert sigma[-1] < 1e-16 < 1e-3 < sigma[-2]
    assert select_columns(A, 300, rng=0).rank == 299


@pytest.mark.parametrize("select", [qrcp, srrqr])
@pytest.mark.parametrize("name", ["Blocked", "Square", "tall"])
def test_the_deterministic_factorisations_keep_the_pivots_of_lapack(name, select):
    d, n, k = ROUTES[name]
    A = graded(d, n, 1e-6)
    assert np.array_equal(select(A, k).perm[:k], lapack_pivots(A, k))


class TestTall:
    @pytest.mark.parametrize(
        ("smallest", "k", "passes"), [(0.3, 20, 1), (1e-4, 40, 1), (1e-4, 20, 2), (1e-13, 30, 2)]
    )
    def test_it_reads_only_as_often_as_the_digits_require(self, smallest, k, passes):
        A = graded(2500, 40, smallest)
        found = select_columns(A, k)
        assert found.passes == passes
        assert_proved(A, found.indices, found.certificate)

    def test_householders_method_is_the_last_resort(self, tune):
        A = graded(2500, 40, 1e-13)
        tune(most_refinements=0)
        found = select_columns(A, 35)
        assert_proved(A, found.indices, found.certificate)

    @pytest.mark.parametrize("smallest", [0.3, 1e-4, 1e-12])
    def test_every_storage_gives_the_same_selection(self, smallest, tmp_path):
        A = graded(4000, 30, smallest)
        expected = select_columns(A, 24)
        with h5py.File(tmp_path / "A.h5", "w") as file:
            for stored in (
                scipy.sparse.csr_array(A),
                file.create_dataset("A", data=A, chunks=(500, 30)),
                da.from_array(A, (700, 30)),
                da.from_array(A, (700, 11)),
            ):
                found = select_columns(stored, 24)
                assert np.array_equal(found.indices, expected.indices)
                assert found.passes == expected.passes
                assert_proved(A, found.indices, found.certificate)

    def test_sparse_dummies_have_their_exact_rank(self, dtype):
        rng, rows = np.random.default_rng(0), np.arange(20_000)
        dummies = [
            scipy.sparse.coo_array(
                (np.full(20_000, 0.1), (rows, rng.integers(levels, size=20_000)))
            )
            for levels in (1, 40, 50)
        ]
        design = scipy.sparse.hstack(dummies).astype(dtype)
        design = design * dtype(1j) if design.dtype.kind == "c" else design
        found = select_columns(design, rtol=0)
        assert found.rank == 91 - 2
        assert_proved(design.toarray(), found.indices, found.certificate)

    @pytest.mark.parametrize("gap", [1e-5, 1e-8, 1e-11])
    def test_close_columns_are_told_apart(self, gap):
        A = random((3000, 6))
        A[:, 1] = A[:, 0] + gap * A[:, 1]
        assert select_columns(A, 3, include=[0, 1]).independent[:2].tolist() == [0, 1]
        assert select_columns(A, rtol=0).rank == 6
        assert certify(A, [0, 1]).f == pytest.approx(best_swap(A, [0, 1]), rel=1e-14 / gap)

    def test_a_tolerance_below_single_precision_warns(self):
        A = random((5000, 4), np.float32)
        A = np.column_stack([A, A[:, 0] + A[:, 1]])
        with pytest.warns(RuntimeWarning, match="could not reach rtol"):
            assert select_columns(A, rtol=1e-9).rank == 4

    def test_a_few_dependent_columns_leave_the_others_sparse(self):
        rng, d = np.random.default_rng(0), 100_000
        times = 1.7e9 + 60.0 * np.arange(d)
        dense = np.column_stack([times, times + rng.integers(600, size=d)])
        rest = scipy.sparse.random_array((d, 100), density=0.002, random_state=rng)
        A = scipy.sparse.hstack([dense, rest], format="csr")
        with mock.patch.object(
            RowFactor, "refined", autospec=True, side_effect=RowFactor.refined
        ) as spy:
            found = select_columns(A, 5)
        assert spy.call_args.args[1].columns.shape[1] < 5
        assert_proved(A.toarray(), found.indices, found.certificate)

    def test_forced_columns_in_small_units_cost_no_further_passes(self):
        A = np.vander(np.linspace(0, 30, 5000), 12, increasing=True)
        assert select_columns(A, 6, include=[0, 1]).passes <= 3

    @pytest.mark.parametrize(
        ("shape", "form"), [((1422, 3), np.array), ((1506, 2), scipy.sparse.csr_array)]
    )
    def test_long_runs_of_equal_entries(self, shape, form):
        A = build("plateaus", *shape, np.float64, 1)
        Q, R, perm = result = se_qrcs(form(A), 1)
        assert longest(Q.T @ A[:, perm] - R) <= rounding(A) * longest(A)
        assert_certified(A, perm[:1], result.certificate)

    def test_factors_of_a_row_chunked_dask_array(self):
        A = decays(3000, 30)
        Q, R, perm = se_qrcs(da.from_array(A, (700, 30)), 8)
        assert longest(Q.T @ A[:, perm] - R.compute()) <= rounding(A) * longest(A)
        result = lowrank(da.from_array(A, (700, 30)), 8)
        left = A - result.skeleton @ result.coefficients.compute()
        assert np.linalg.norm(left) / np.linalg.norm(A) == pytest.approx(result.error, rel=1e-6)

    @pytest.mark.parametrize("smallest", [0.3, 1e-4, 1e-12])
    def test_lowrank_reproduces_the_projection(self, smallest):
        A = graded(4000, 30, smallest)
        result = lowrank(A, 24)
        left = A - result.skeleton @ result.coefficients
        assert longest(left - residual(A, result.indices)) <= 1e-8 * longest(left) + rounding(A)

    @pytest.mark.parametrize("mode", [0, 1, 2])
    def test_a_long_mode_of_a_tensor(self, mode):
        X = np.moveaxis(of_rank(3000, 20, 4).reshape(3000, 4, 5), 0, mode).copy()
        ranks = np.insert([4, 5], mode, 4).tolist()
        assert hoid(X, ranks, rng=0).error <= 1e-13

    @pytest.mark.parametrize(
        ("n", "k", "smallest"), [(30, 30, 0.01), (30, 20, 1e-12), (300, 8, 0.01), (300, 8, 1e-250)]
    )
    def test_it_holds_little_beside_the_input(self, n, k, smallest):
        A = random((6_000_000 // n, n)) @ graded(n, n, smallest)
        assert traced(lambda: select_columns(A, k, rng=0))[1] <= 0.15 * A.nbytes
