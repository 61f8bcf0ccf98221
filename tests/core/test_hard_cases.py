"""Inputs at the edge of what rounding resolves, each against an independent answer."""

import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer

from oracles import lengths, longest, of_rank, projection_error, random, residual, traced
from seqrcs import gallery, select_columns
from seqrcs._runtime import threads
from seqrcs.core import error_curve, qrcp


@pytest.mark.parametrize("seed", range(8))
def test_a_spectrum_that_falls_gently_through_the_noise_ends_at_its_rank(seed):
    A = np.tanh((np.linspace(0, 1, 1100)[:, None] - np.linspace(0.2, 0.8, 1000)) / 0.02)
    found = select_columns(A, rtol=0, rng=seed)
    assert len(set(found.indices)) == found.rank < 250
    assert projection_error(A, found.indices) < 1e-13


@pytest.mark.parametrize("shape", [(2000, 400), (400, 2000)])
def test_the_curve_of_nearly_dependent_columns_is_that_of_their_projections(shape):
    A = np.exp(-((np.linspace(0, 1, shape[0])[:, None] - np.linspace(0, 1, shape[1])) ** 2) / 0.01)
    chosen = shape[1] // 2 + np.arange(8) * shape[1] // 400
    expected = [projection_error(A, chosen[:count]) for count in range(1, 9)]
    assert_allclose(error_curve(A, chosen).errors[1:], expected, rtol=1e-3)


def test_a_solve_says_when_large_coefficients_hide_a_column():
    n = 1500
    factors = qrcp((2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype(np.float32))
    with pytest.warns(UserWarning, match="cannot tell whether the columns"):
        factors.solve(np.ones(n))


@pytest.mark.parametrize(
    ("shape", "k"), [((6000, 800), 300), ((1200, 1000), 40)], ids=["tall", "blocked"]
)
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.usefixtures("small_cache")
def test_one_seed_gives_one_selection_on_any_threads_order_or_chunks(shape, k, seed, monkeypatch):
    A = gallery.with_spectrum(*shape, np.logspace(0, -3, shape[1]), rng=seed)
    expected = select_columns(A, k, rng=0).indices
    for form in np.asfortranarray(A), da.from_array(A, (700, -1)):
        assert_array_equal(select_columns(form, k, rng=0).indices, expected)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 1)
    assert threads.worker_count() == 1
    assert_array_equal(select_columns(A, k, rng=0).indices, expected)


def test_noise_in_a_sketch_does_not_choose_between_memory_orders():
    for seed in range(16):
        rng = np.random.default_rng(seed)
        A = np.exp(-(cdist(rng.random((1500, 2)), rng.random((400, 2))) ** 2)).astype(np.float32)
        in_c, in_f = (select_columns(np.array(A, order=o), rtol=1e-2, rng=0) for o in "CF")
        assert_array_equal(in_c.indices, in_f.indices)


@pytest.mark.parametrize(
    ("dtype", "small", "large"),
    [
        (np.float32, 1e-2, 1.7e18),
        (np.float32, 1e-25, 1e30),
        (np.float32, 1e-18, 1),
        (float, 1e-100, 1e100),
    ],
)
@pytest.mark.parametrize("shape", [(30, 20), (3000, 20), (20, 30_000), (1100, 1000)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_excluded_column_does_not_set_the_scale(shape, dtype, small, large, form):
    clean = of_rank(*shape, 6)
    clean[:, 3] = random(shape[0])
    units = np.where(np.arange(shape[1]) == 3, large, small)
    found = select_columns(form((clean * units).astype(dtype)), rtol=1e-2, exclude=[3], rng=0)
    assert found.rank == 6
    assert longest(np.delete(residual(clean, found.indices), 3, axis=1)) < 1e-5
    # The excluded column is nearly all of A, and a swap with it would gain that much.
    share = longest(residual(clean, found.indices)) / lengths(clean)[3]
    assert found.certificate.residual == pytest.approx(share, rel=1e-3)
    assert found.certificate.rho > large / small
    assert found.certificate.f <= 2


@pytest.mark.parametrize(
    ("A", "rtol"),
    [
        *(
            ((np.linspace(0, 1, 100)[:, None] >= np.linspace(0, 1, 15_000)) * 1.0, r)
            for r in (0.1, 0.101)
        ),
        *((gallery.exponential(100, 30_000, rng=0), rtol) for rtol in (0.7, 0.1)),
    ],
)
def test_a_tolerance_takes_a_few_per_cent_more_columns_than_lapack_at_most(A, rtol):
    pivots = np.abs(scipy.linalg.qr(A, mode="r", pivoting=True)[0].diagonal())
    found = select_columns(A, rtol=rtol, rng=0)
    assert found.rank <= 1.05 * np.count_nonzero(pivots > rtol * pivots[0])
    assert longest(residual(A, found.indices)) <= rtol * longest(A) * (1 + 1e-12)


@pytest.mark.parametrize("rows", [11_000, 12_000])  # on either side of the tall route's boundary
def test_few_columns_of_a_tall_sparse_matrix_need_no_gram_matrix(rows):
    rng, n = np.random.default_rng(0), 2000
    words = np.minimum(rng.zipf(1.3, 10 * rows), n + 1) - 1
    places = rng.integers(rows, size=len(words))[words < n], words[words < n]
    A = scipy.sparse.csc_array((np.ones(len(places[0])), places), shape=(rows, n))
    found, held = traced(lambda: select_columns(A, rtol=0.1, rng=0))
    assert 5 < found.rank < 60
    assert held < 1.5 * 8 * n * n  # the tall route holds four such matrices


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("rtol", [1e-6, 0])
def test_the_tails_of_a_kernel_are_not_taken_for_other_units(shuffled, rtol):
    centres = np.random.default_rng(0).uniform(0, 2, 400) if shuffled else np.linspace(0, 2, 400)
    A = np.exp(-((np.linspace(0, 1, 300)[:, None] - centres) ** 2) / 0.01)
    with warnings.catch_warnings(action="error"):
        select_columns(A, rtol=rtol, rng=0)


@pytest.mark.parametrize(("count", "dtype"), [(60, np.float64), (5000, np.float32)])
def test_nor_are_those_of_a_coarse_or_a_single_precision_kernel(count, dtype):
    A = np.exp(-(((np.linspace(0, 1, 200)[:, None] - np.linspace(0, 3, count)) / 0.05) ** 2))
    with warnings.catch_warnings(action="error"):
        select_columns(A.astype(dtype), rtol=0, rng=0)


@pytest.mark.parametrize(("dtype", "unit"), [(np.float32, 1e3), (np.float64, 1e15)])
def test_positive_variables_that_resemble_each_other_are_still_named(dtype, unit):
    A = load_breast_cancer().data.astype(dtype)
    A[:, 3] *= unit
    with pytest.warns(UserWarning, match="scale=True"):
        assert select_columns(A, rtol=0).rank < 30
