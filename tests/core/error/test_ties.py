"""Columns of one length are proposed by their error, and then repaired to f."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from sklearn import datasets

from oracles import (
    assert_certified,
    best_swap_by_distances,
    counts,
    graded,
    lapack_pivots,
    projection_error,
    random,
    residual,
    standardise,
)
from seqrcs import select_columns
from seqrcs.core import error_curve

TABLES = {
    "digits": lambda: datasets.load_digits().data,
    "images": lambda: datasets.load_digits().data.T,
    "wine": lambda: datasets.load_wine().data,
    "diabetes": lambda: datasets.load_diabetes().data,
    "counts": lambda: counts(20, 3000),
}


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5])
@pytest.mark.parametrize("name", TABLES)
def test_a_standardised_table_gets_less_error_than_pivoted_qr_within_f(name, share):
    Z = standardise(TABLES[name]())
    k = max(int(share * min(Z.shape)), 2)
    found = select_columns(Z, k, rng=0)
    assert_certified(Z, found.indices, found.certificate, f=2)
    # Rounding picks LAPACK's first pivot, so it gets each of several in turn.
    firsts = np.flatnonzero(Z.any(axis=0))[:9]
    longer = [Z * np.where(np.arange(Z.shape[1]) == j, 1.001, 1) for j in firsts]
    errors = [projection_error(Z, lapack_pivots(own, k)) for own in longer]
    assert projection_error(Z, found.indices) < np.median(errors)
    assert np.array_equal(select_columns(np.asfortranarray(Z), k, rng=0).indices, found.indices)


def test_the_pass_is_forward_selection_where_f_does_not_interfere(dtype):
    Z = standardise(random((15, 4), dtype) @ random((4, 40), dtype, 1) + random((15, 40), dtype, 2))
    chosen = []
    for _ in range(6):
        others = np.setdiff1d(np.arange(40), chosen)
        chosen.append(min(others, key=lambda j: np.linalg.norm(residual(Z, [*chosen, j]))))
    assert select_columns(Z.astype(dtype), 6, f=100).indices.tolist() == chosen


def test_f_is_kept_where_it_costs_error():
    # Two columns lie alone, and the error lies in two large, close families.
    axes = np.eye(4)
    Z = standardise(
        np.column_stack([axes[0]] * 200 + [axes[0] + 0.3 * axes[1]] * 200 + [*axes[2:]]), False
    )
    with warnings.catch_warnings(action="error"):
        found = select_columns(Z, 2, rng=0)
    assert best_swap_by_distances(Z, found.indices) <= 2
    assert best_swap_by_distances(Z, select_columns(Z, 2, objective="error").indices) > 2


@pytest.mark.parametrize("shape", [(60, 4000), (300, 400), (3000, 80)])
def test_a_pool_and_further_pivots_by_volume_keep_the_constraints(shape, tune):
    tune(pool_entries=0, candidates_per_pivot=4, greedy_pivots=10)
    Z, barred = standardise(graded(*shape, 1e-3)), np.arange(3, shape[1], 2)
    for k in (8, 30):
        found = select_columns(Z, k, include=[2, 0], exclude=barred, rng=0)
        assert found.indices[:2].tolist() == [2, 0]
        assert len(set(found.indices) - set(barred)) == k
        assert best_swap_by_distances(Z, found.indices, 2, barred) <= 2


@pytest.mark.parametrize("objective", ["volume", "error"])
def test_the_leading_columns_are_good_too_unless_f_replaces_them(objective):
    Z = standardise(datasets.load_digits().data.T)
    chosen = select_columns(Z, 15, objective=objective, f=100, rng=0).indices
    # Rounding picks LAPACK's first pivot, so it gets each of several in turn.
    longer = [Z * np.where(np.arange(Z.shape[1]) == j, 1.001, 1) for j in range(9)]
    pivoted = np.median([error_curve(Z, lapack_pivots(M, 15)).errors for M in longer], axis=0)
    assert (error_curve(Z, chosen).errors[1:] < pivoted[1:]).all()
    for rank in range(4 if objective == "error" else 0):
        assert np.argmin([projection_error(Z, [*chosen[:rank], j]) for j in chosen[rank:]]) == 0


@pytest.mark.parametrize("k", [6, 19])
@pytest.mark.parametrize("precision", [np.float32, np.float64])
def test_ties_are_broken_alike_in_either_order(k, precision):
    A = counts(20, 16_000).astype(precision)
    chosen = []
    for order in "CF":  # NumPy sums in another order too, so the entries differ by rounding
        Z = np.array(A[:, A.std(axis=0) > 0], order=order)
        Z = (Z - Z.mean(axis=0)) / Z.std(axis=0)
        chosen.append(select_columns(Z, k, rng=0).indices.tolist())
    assert chosen[0] == chosen[1]


def test_a_tolerance_takes_no_more_tied_columns_than_pivoted_qr():
    Z = standardise(graded(40, 900, 1e-6))
    pivots = np.abs(scipy.linalg.qr(Z, mode="r", pivoting=True)[0].diagonal())
    assert select_columns(Z, rtol=1e-2, rng=0).rank <= (pivots > 1e-2).sum() + 1


@pytest.mark.parametrize("shape", [(200, 1500), (200, 25_000)])
def test_the_error_still_falls_where_pivots_by_volume_take_over(shape):
    rng = np.random.default_rng(0)
    phases = rng.standard_normal((shape[0], 4)) @ rng.standard_normal((4, shape[1]))
    Z = standardise(np.cos(phases + rng.uniform(0, 6, shape[1])), center=False)
    last, next_one = (select_columns(Z, k, rng=0) for k in (128, 129))
    assert next_one.certificate.residual < 1.02 * last.certificate.residual
    assert next_one.certificate.residual < projection_error(Z, lapack_pivots(Z, 129))
    assert np.array_equal(
        select_columns(np.asfortranarray(Z), 129, rng=0).indices, next_one.indices
    )


def test_a_generous_k_adds_no_columns_to_a_tolerance():
    Z = standardise(datasets.load_digits().data.T)
    alone, capped = (select_columns(Z, k, rtol=0.4, rng=0) for k in (None, 60))
    assert capped.rank <= alone.rank + 1 < 60


def test_an_excluded_column_does_not_steer_the_pass():
    Z = standardise(datasets.load_digits().data.T[:, :500])
    longer = Z * np.where(np.arange(500) == 3, 1e3, 1)
    first, second = (select_columns(A, 10, exclude=[3], rng=0).indices for A in (Z, longer))
    assert np.array_equal(first, second)


def test_a_full_factorisation_of_tied_columns_starts_alike_in_either_order():
    A = random((400, 400))
    in_c, in_f = (np.array(A, order=order) for order in "CF")
    chosen = [
        select_columns(M / np.linalg.norm(M, axis=0), 400, rng=0).indices for M in (in_c, in_f)
    ]
    assert np.array_equal(*chosen)
