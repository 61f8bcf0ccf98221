"""Figures from Fakih and Grigori's paper."""

import numpy as np
import pytest
import scipy.linalg

from oracles import lapack_pivots, projection_error, residual
from seqrcs import gallery, select_columns
from seqrcs.core import OSNAP, CountSketch, LessRows, expected_candidates, qrcp, rho1, rho2, se_qrcs


def spectral_error(A, indices):
    return np.linalg.norm(residual(A, indices), 2) / np.linalg.norm(A, 2)


@pytest.mark.parametrize(
    ("build", "k", "of_qrcp", "of_se_qrcs"),
    [
        (gallery.fiedler, 41, 2.0075e-7, 2.0075e-7),
        (gallery.prolate, 35, 2.1832e-6, 1.4889e-6),
        (gallery.chebvand, 25, 2.2023e-5, 2.2906e-5),
    ],
)
def test_residual_table(build, k, of_qrcp, of_se_qrcs):
    A = build(50, 10_000)
    assert spectral_error(A, lapack_pivots(A, k)) == pytest.approx(of_qrcp, rel=1e-4)
    assert spectral_error(A, qrcp(A, k).perm[:k]) == pytest.approx(of_qrcp, rel=1e-4)
    trials = [
        select_columns(A, k, embedding=CountSketch(2500), certify=False, rng=seed).indices
        for seed in range(9)
    ]
    median = np.median([spectral_error(A, indices) for indices in trials])
    assert of_se_qrcs / 1.6 < median < of_se_qrcs * 1.6


def test_residual_on_the_exponential_matrix():
    errors = []
    for seed in range(5):
        A = gallery.exponential(50, 10_000, rng=seed)
        sketched = select_columns(A, 49, embedding=CountSketch(2500), certify=False, rng=seed)
        errors.append([spectral_error(A, p) for p in (qrcp(A, 49).perm[:49], sketched.indices)])
    np.testing.assert_allclose(np.median(errors, axis=0), [6.0e-5, 6.9e-5], rtol=0.3)


@pytest.mark.parametrize(("embedding", "p"), [(OSNAP(2119, 6), 3069), (LessRows(2119), 1816)])
def test_table_of_candidates(embedding, p):
    A = gallery.low_rank(200, 10_000, 100, rng=0)
    counts = [
        select_columns(A, 100, embedding=embedding, certify=False, rng=seed).n_candidates
        for seed in range(5)
    ]
    assert np.median(counts) == pytest.approx(p, rel=0.04)


@pytest.mark.parametrize("sparsity", [1, 5])
def test_expected_candidates_counts_the_columns_that_feed_fixed_rows(sparsity):
    omega = OSNAP(500, sparsity).matrix(np.ones((1, 200_000)), rng=0).tocsr()
    feeding = len(np.unique(omega[:40].indices))
    assert expected_candidates(200_000, 40, 500, sparsity) == pytest.approx(feeding, rel=0.03)


def test_rho1_and_rho2_follow_the_theorem():
    stages = (1 + 4 * 2 * 8) * (1 + 4 * 3 * 17)
    assert rho1(2, 10, 20, k_sketch=3, load=5) == pytest.approx(np.sqrt(1 + 40 * stages))
    assert rho2(2, 10, 20, k_sketch=3, load=5) == pytest.approx(np.sqrt(20 * stages))
    A = gallery.exponential(20, 4000, rng=0)
    result = se_qrcs(A, 10, embedding=CountSketch(400), certify=False, rng=0)
    R11, R12 = result.R[:, :10], result.R[:, 10:]
    ratios = scipy.linalg.svdvals(A)[:10] / scipy.linalg.svdvals(R11)
    assert 1 <= ratios.min() <= ratios.max() <= rho1(10, result.n_candidates, 400)
    assert np.linalg.norm(np.linalg.solve(R11, R12), 2) <= rho2(10, result.n_candidates, 400)


@pytest.mark.usefixtures("small_cache")
def test_default_selection_is_as_good_as_lapacks(indian_pines):
    pixels = indian_pines.reshape(-1, 200).T
    ratios = []
    for A in (pixels, gallery.exponential(60, 30_000, rng=0), gallery.outliers(60, 30_000, rng=0)):
        pivots = lapack_pivots(A, 40)
        for k in (10, 20, 40):
            selection = select_columns(A, k, rng=0)
            assert selection.n_candidates < A.shape[1] / 4
            ratios.append(projection_error(A, selection.indices) / projection_error(A, pivots[:k]))
    assert max(ratios) < 1.2
    assert np.exp(np.mean(np.log(ratios))) < 1.05
