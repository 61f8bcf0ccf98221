"""`oversample`: more columns than the rank."""

import itertools
import pickle
import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import best_swap_by_distances, double, of_rank, random, score_tolerance
from seqrcs import select_columns
from strategies import cases, constraints, seeds


def mean_log(Y, subsets):
    """The logarithm of det(C C^H)^(1/r), for one subset or a stack of them."""
    sigma = np.linalg.svd(Y.T[np.asarray(subsets)], compute_uv=False)
    with np.errstate(divide="ignore"):
        return 2 * np.log(sigma).mean(axis=-1)


def grown_greedily(A, k):
    chosen = scipy.linalg.qr(A, mode="r", pivoting=True)[1][: len(A)].tolist()
    while len(chosen) < k:
        leverages = (np.abs(np.linalg.pinv(A[:, chosen]) @ A) ** 2).sum(axis=0)
        leverages[chosen] = -1
        chosen.append(int(leverages.argmax()))
    return chosen


@settings(max_examples=settings().max_examples // 2)
@given(cases(st.tuples(st.integers(1, 6), st.integers(1, 13))), st.data(), seeds)
def test_the_efficiency_holds_against_all_subsets(case, data, seed):
    A, n = case.clean, case.clean.shape[1]
    k = data.draw(st.integers(1, n))
    include, exclude = data.draw(constraints(n, k))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        found = case.run(
            select_columns, k, oversample=True, include=include, exclude=exclude, rng=seed
        )
    assert len(set(found.indices) - set(exclude)) == len(found.indices) == k
    assert found.indices[: len(include)].tolist() == include.tolist()
    assert set(found.independent) <= set(found.indices)
    if found.efficiency is None:
        assert found.rank + len(include) >= k
        return
    assert 0 <= found.efficiency <= 1
    if not found.rank:
        return
    n_forced = np.isin(found.independent, include).sum()
    true_f = best_swap_by_distances(A, found.independent, n_forced, exclude)
    tolerance = score_tolerance(A, found.independent)
    assert abs(found.certificate.f - true_f) <= tolerance * max(true_f, 1)
    Y = np.linalg.qr(double(A[:, found.independent]))[0].conj().T @ double(A)
    free = sorted(set(range(n)) - {*include, *exclude})
    subsets = [[*include, *rest] for rest in itertools.combinations(free, k - len(include))]
    share = np.exp(mean_log(Y, found.indices) - mean_log(Y, subsets).max())
    assert found.efficiency <= share + 1e-12
    assert share >= 0.98 - tolerance


@pytest.mark.parametrize("k", [8, 11, 40])
@pytest.mark.parametrize("kind", ["Gaussian", "uneven", "polynomial"])
def test_the_volume_is_at_least_that_of_greedy_growth(kind, k):
    rng, A = np.random.default_rng(k), random((8, 12_000), np.complex128)
    if kind == "uneven":
        A = A.real * np.exp(rng.standard_normal(12_000)) * np.geomspace(1, 1e-6, 8)[:, None]
    elif kind == "polynomial":
        A = np.vander(rng.uniform(-1, 1, 12_000), 8).T
    found = select_columns(A, k, oversample=True, rng=0)
    assert mean_log(A, found.indices) >= mean_log(A, grown_greedily(A, k)) - 1e-9


def test_a_cubic_fit_gets_the_known_optimal_design():
    x = np.random.default_rng(0).permutation(np.linspace(-1, 1, 700_001))
    A = np.vander(x, 4).T
    tracemalloc.start()
    found = select_columns(A, 100, oversample=True, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A quarter of the runs at each end, and at each root of the Legendre polynomial's derivative.
    optimum = np.repeat([-1, -(5**-0.5), 5**-0.5, 1], 25)
    assert np.sort(x[found.indices]) == pytest.approx(optimum, abs=0.01)
    assert found.efficiency > 0.999
    assert peak < 8 * 700_001 * 100 / 10


@pytest.mark.parametrize("shape", [(9, 9000), (4000, 30)])
def test_every_source_gives_the_same_design_of_a_deficient_matrix(shape):
    A = of_rank(*shape, 5)
    forms = np.asfortranarray(A), scipy.sparse.csr_array(A), da.from_array(A, chunks=(900, 2000))
    found = select_columns(A, 12, oversample=True, rng=0)
    assert found.rank == 5
    assert 0.7 < found.efficiency < 1
    for form in forms:
        assert set(select_columns(form, 12, oversample=True, rng=0).indices) == set(found.indices)
    assert pickle.loads(pickle.dumps(found)).efficiency == found.efficiency


def test_rtol_decides_the_rank_and_k_the_count():
    A = of_rank(20, 300, 3) + 1e-9 * random((20, 300))
    found = select_columns(A, 10, rtol=1e-5, oversample=True, rng=0)
    clean = select_columns(of_rank(20, 300, 3), 10, oversample=True, rng=0)
    assert found.rank == 3
    assert set(found.indices) == set(clean.indices)


def test_below_the_rank_nothing_changes():
    A = random((10, 200))
    found, plain = (select_columns(A, 4, oversample=flag, rng=0) for flag in (True, False))
    assert found.indices.tolist() == plain.indices.tolist()
    assert found.efficiency is plain.efficiency is None


def test_sizes_are_checked():
    A = random((3, 8))
    with pytest.raises(ValueError, match="pass k <= 3, or oversample=True"):
        select_columns(A, 4)
    with pytest.raises(ValueError, match="k=9 exceeds the 8 columns"):
        select_columns(A, 9, oversample=True)
    with pytest.raises(ValueError, match="oversample=True needs k"):
        select_columns(A, rtol=0.1, oversample=True)
    assert select_columns(A, 8, oversample=True).efficiency == 1


@pytest.mark.parametrize("k", [17, 20, 23])
def test_repeated_candidates_do_not_stall_the_exchanges(k):
    points = np.array(list(itertools.product([-1, 0, 1], repeat=3)), float).T
    terms = [points[i] * points[j] for i in range(3) for j in range(i + 1)]
    once = np.array([np.ones(27), *points, *terms])
    repeated = np.tile(once, 6)
    found, distinct = (select_columns(A, k, oversample=True, rng=0) for A in (repeated, once))
    assert mean_log(repeated, found.indices) >= mean_log(once, distinct.indices) - 1e-9


@pytest.mark.parametrize("k", [3000, 8990, 9000])
def test_most_of_the_columns_may_be_chosen(k):
    A = random((3, 9000))
    found = select_columns(A, k, oversample=True, include=[5], rng=0)
    assert len(set(found.indices)) == k
    longest = np.argsort(-np.linalg.norm(A, axis=0))[:k]  # nearly optimal for round data
    assert (
        0.999 < found.efficiency <= np.exp(mean_log(A, found.indices) - mean_log(A, longest)) + 1e-3
    )


def test_no_row_is_lost_to_its_units():
    A = np.vander(np.linspace(0, 5000, 500), 7).T
    with warnings.catch_warnings(action="error"):
        assert select_columns(A, 14, oversample=True).rank == 7
        assert select_columns(A / A.max(axis=1, keepdims=True), 14, oversample=True).rank == 7
        assert select_columns(np.vstack([A[-3:], A[-3:]]), 14, oversample=True).rank == 3
