import itertools

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from oracles import (
    assert_certified,
    decays,
    double,
    eps,
    gaussian_kernel,
    graded,
    lapack_pivots,
    projection_error,
    random,
    residual,
)
from seqrcs import select_columns
from strategies import cases, constraints, embeddings, seeds


def greedy_by_trial(A, k):
    chosen = []
    for _ in range(k):
        others = set(range(A.shape[1])) - set(chosen)
        chosen.append(min(others, key=lambda j: projection_error(A, [*chosen, j])))
    return chosen


@pytest.mark.parametrize("k", [1, 4, 9])
def test_no_worse_than_the_greedy_choice(dtype, k):
    for smallest in (0.3, 1e4 * np.finfo(dtype).eps):
        A = graded(10, 40, smallest, dtype)
        selection = select_columns(A, k, objective="error")
        assert_certified(A, selection.indices, selection.certificate)
        best = projection_error(A, greedy_by_trial(A, k))
        assert selection.certificate.residual <= 1.001 * best


def test_close_to_the_best_subset():
    ratios = []
    for seed in range(10):
        A = graded(6, 12, 0.05, seed=seed)
        best = min(projection_error(A, list(c)) for c in itertools.combinations(range(12), 3))
        ratios.append(select_columns(A, 3, objective="error").certificate.residual / best)
    assert np.mean(ratios) < 1.03


@pytest.mark.parametrize(
    ("A", "k"),
    [
        (decays(200, 200), 7),
        (decays(200, 200).astype(np.float32), 5),
        (gaussian_kernel(40, 20_000, 0.2), 20),
        (gaussian_kernel(300, 300, 0.05), 40),
        (scipy.linalg.hilbert(300), 12),
    ],
)
def test_smooth_kernels_come_close_to_the_svd(A, k):
    sigma = scipy.linalg.svdvals(A.astype(float))
    error = projection_error(A, select_columns(A, k, objective="error", rng=0).indices)
    assert error < projection_error(A, select_columns(A, k, rng=0).indices)
    assert error < 1.25 * np.linalg.norm(sigma[k:]) / np.linalg.norm(sigma)


@pytest.mark.filterwarnings("ignore:could not reach")
@given(cases(), st.data(), embeddings, st.sampled_from([None, 0.1, 1e-4]), seeds)
def test_it_never_loses_to_the_default(case, data, embedding, rtol, seed):
    A = case.clean
    k = data.draw(st.integers(1, min(A.shape)))
    include, exclude = data.draw(constraints(A.shape[1], k))
    options = {"include": include, "exclude": exclude, "embedding": embedding, "rng": seed}
    by_error, by_volume = (
        np.linalg.norm(residual(A, selection.independent))
        for selection in (
            case.run(select_columns, k, rtol=rtol, objective=objective, **options)
            for objective in ("error", "volume")
        )
    )
    # Where both span A exactly, the two figures are the oracle's own rounding errors.
    assert by_error <= max(by_volume * (1 + eps(A) ** 0.5), 4 * eps(double(A)) * np.linalg.norm(A))


def test_an_outlier_is_passed_over():
    A = np.hstack([np.outer([1, 1, 0], np.ones(500)), [[0], [0], [9]]])
    assert select_columns(A, 1).indices.tolist() == [500]
    assert select_columns(A, 1, objective="error").indices[0] < 500


def test_excess_over_the_svd_on_indian_pines(indian_pines):
    A = indian_pines.reshape(-1, 200).T
    sigma = scipy.linalg.svdvals(A)
    best = np.linalg.norm(sigma[20:]) / np.linalg.norm(sigma)
    excess = projection_error(A, lapack_pivots(A, 20)) - best
    for seed in range(3):
        selection = select_columns(A, 20, objective="error", rng=seed)
        assert projection_error(A, selection.indices) - best < 0.8 * excess


@pytest.mark.parametrize("n", [60, 9000])
def test_constraints_and_tolerance(n):
    A = graded(20, n, 1e-6) * np.exp(random(n) / 2)
    free = select_columns(A, 6, objective="error", rng=0).indices
    limits = {"include": [n - 1], "exclude": np.setdiff1d(free, n - 1)}
    selection = select_columns(A, rtol=1e-3, objective="error", rng=0, **limits)
    assert selection.indices[0] == n - 1
    assert not set(limits["exclude"]) & set(selection.indices)
    lengths = np.linalg.norm(
        np.delete(residual(A, selection.indices), limits["exclude"], 1), axis=0
    )
    assert lengths.max() <= 1e-3 * np.linalg.norm(A, axis=0).max()
