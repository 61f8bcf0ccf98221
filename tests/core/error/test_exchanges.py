"""The search by error, against forward selection and all exchanges by brute force."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

from oracles import counts, double, gaussian_kernel, graded, projection_error, random, standardise
from seqrcs import select_columns
from seqrcs._runtime import NO_INDICES, tuning
from seqrcs.core._certify.basis import Basis
from seqrcs.core._certify.rules import Rules
from seqrcs.core._error.exchanges import Exchanges
from strategies import seeds


def forward_error(A, k):
    """Return the relative error of forward selection among all columns."""
    left = np.linalg.qr(A, mode="r") if len(A) > A.shape[1] else double(A).copy()
    for _ in range(k):
        squares = np.linalg.norm(left, axis=0) ** 2
        gains = np.einsum("ij,ij->j", left.conj(), left @ left.conj().T @ left).real
        best = left[:, (gains / np.maximum(squares, 1e-20 * squares.max())).argmax()]
        left -= np.outer(best, best.conj() @ left) / np.vdot(best, best)
    return np.linalg.norm(left) / np.linalg.norm(A)


def left_by(A, T, chosen):
    Q = np.linalg.qr(A[:, chosen])[0]
    return np.linalg.norm(T - Q @ (Q.conj().T @ T)) ** 2


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array])
@pytest.mark.parametrize("kind", [np.float64, np.complex128])
def test_each_step_is_the_best_of_all(kind, form):
    A, T, k = graded(12, 25, 1e-2, kind), random((12, 7), kind, seed=1), 5
    start, rules = Basis.of(NO_INDICES, A[:, :0]), Rules(limit=k, longest=1)
    search = Exchanges(form(A), form(T), start, k, rules)
    for _ in range(k):
        chosen = search.indices.tolist()
        best = min(left_by(A, T, [*chosen, j]) for j in range(25) if j not in chosen)
        assert search.add_best()
        assert search.error == pytest.approx(best) == left_by(A, T, search.indices)
    search, made = Exchanges(form(A), form(T), Basis.of(np.arange(k), A[:, :k]), k, rules), 0
    for _ in range(40):
        chosen, before = search.indices.tolist(), search.error
        best = min(
            left_by(A, T, [*chosen[:i], j, *chosen[i + 1 :]])
            for i in range(k)
            for j in range(25)
            if j not in chosen
        )
        if not search.exchange_best(1e-6):
            assert best > (1 - 1e-6) * before
            break
        assert search.error == pytest.approx(best) == left_by(A, T, search.indices)
        made += 1
    assert 2 <= made < 39


def test_a_pivot_that_takes_nearly_all_the_error_is_still_the_best():
    A = standardise(graded(3, 114, 1e-5), center=False)
    found = select_columns(A, 2, objective="error", rng=0)
    assert projection_error(A, found.indices) <= (1 + 1e-6) * forward_error(A, 2)


@given(st.integers(3, 40), st.integers(3, 300), st.floats(0.1, 6), st.booleans(), seeds, st.data())
def test_it_is_never_above_forward_selection(d, n, digits, is_scaled, seed, data):
    A = graded(d, n, 10**-digits, seed=seed)
    A = standardise(A, center=False) if is_scaled else A
    k = data.draw(st.integers(1, min(d, n) - 1))
    found = select_columns(A, k, objective="error", rng=0)
    assert projection_error(A, found.indices) <= (1 + 1e-6) * forward_error(A, k)


@pytest.mark.parametrize("k", [3, 10, 18])
@pytest.mark.parametrize(
    "table",
    [
        lambda: standardise(counts(40, 6000)),
        lambda: standardise(datasets.load_digits().data.T),
        lambda: standardise(datasets.load_digits().data),
        lambda: gaussian_kernel(200, 300, 0.1),
    ],
)
def test_nor_on_tables_with_many_columns_or_rows(table, k):
    A = table()
    found = select_columns(A, k, objective="error", rng=0)
    assert found.certificate.residual <= (1 + 1e-6) * forward_error(A, k)


@pytest.mark.parametrize("shape", [(300, 350), (40, 9000)])
def test_a_compressed_target_or_a_pool_stays_close(shape, tune):
    A = graded(*shape, 1e-4)
    tune(small_work=0, dense_entries=0, target_columns=tuning().target_columns // 2)
    found = select_columns(A, 10, objective="error", rng=0)
    assert found.certificate.residual <= 1.02 * forward_error(A, 10)


def test_single_precision_loses_nothing_on_a_smooth_kernel():
    A = gaussian_kernel(300, 300, 0.07)
    single, exact = (
        select_columns(A.astype(kind), 30, objective="error").indices
        for kind in (np.float32, float)
    )
    assert projection_error(A, single) <= 1.02 * projection_error(A, exact)
