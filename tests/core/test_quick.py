"""Small plain arrays skip the driver, and get the answers that it would give."""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import datasets

from oracles import (
    assert_certified,
    double,
    eps,
    graded,
    lapack_pivots,
    lengths,
    longest,
    of_rank,
    random,
    rounding,
    score_tolerance,
)
from seqrcs import select_columns
from seqrcs._runtime import threads
from seqrcs.applications import deim, lowrank, lu_prrp
from seqrcs.core import _driver, _quick, _select, qrcp, se_qrcs, srrqr
from strategies import bounds, build, cases, long_shapes, matrix_shapes, targets

_REFLECTED = st.tuples(st.integers(41, 90), st.integers(41, 90))


def answer(A, **options):
    """Return the selection and what it warned of."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return select_columns(A, **options), [str(warning.message) for warning in caught]


@given(cases(matrix_shapes | _REFLECTED | long_shapes, sparse=False), bounds, st.data())
def test_it_answers_as_the_careful_path_does(case, f, data):
    options = data.draw(targets(min(case.clean.shape))) | {"f": f, "rng": 0}
    A, clean = case.given, case.clean
    found, said = answer(A, **options)
    with (
        mock.patch.object(_select, "quick_pivots", return_value=None),
        mock.patch.object(_driver, "quick_pivots", return_value=None),
    ):
        expected, expected_said = answer(A, **options)
    assert found.indices.tolist() == expected.indices.tolist()
    # Other input that holds an array reaches the same kernels through the driver.
    assert answer(A.view(np.memmap), **options)[0].indices.tolist() == expected.indices.tolist()
    assert (found.rank, found.n_candidates) == (expected.rank, expected.n_candidates)
    assert found.independent.tolist() == expected.independent.tolist()
    assert [text[:20] for text in said] == [text[:20] for text in expected_said]
    own, other = found.certificate, expected.certificate
    tolerance = 2 * score_tolerance(clean, found.independent)
    assert own.f == pytest.approx(other.f, rel=tolerance, abs=tolerance)
    assert own.residual == pytest.approx(other.residual, rel=eps(clean) ** 0.5, abs=50 * eps(clean))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((12, 12), {"k": 12}),
        ((30, 200), {"k": 10}),
        ((30, 200), {"rtol": 0.1}),
        ((3000, 9), {"k": 4}),
        ((90, 110), {"k": 60}),
        ((110, 90), {"k": 90}),
        ((110, 90), {"rtol": 0.05}),
    ],
)
def test_ordinary_input_needs_no_source_and_no_generator(shape, options, order, dtype):
    A = np.array(graded(*shape, 1e-2, dtype), order=order)
    with (
        mock.patch.object(_select, "as_source", side_effect=AssertionError),
        mock.patch.object(np.random, "default_rng", side_effect=AssertionError),
    ):
        found = select_columns(A, **options, rng=0)
    assert_certified(A, found.indices, found.certificate, f=2)
    assert not found.indices.flags.writeable


def test_so_does_a_clear_rank():
    A = of_rank(30, 50, 7)
    with mock.patch.object(_select, "as_source", side_effect=AssertionError):
        assert select_columns(A, rtol=0).rank == 7


def test_a_tiny_call_leaves_the_limits_of_blas_alone():
    with mock.patch.object(threads, "single_threaded_blas", side_effect=AssertionError):
        assert select_columns(random((12, 12)), 6).rank == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rng": -1}, "rng=-1"),
        ({"rng": "a"}, "rng='a'"),
        ({"f": 1}, "f=1"),
        ({"k": True}, "k=True"),
    ],
)
def test_arguments_are_still_checked(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        select_columns(random((6, 9)), **{"k": 2} | options)


@pytest.mark.parametrize("function", [qrcp, srrqr, se_qrcs, lowrank, deim, lu_prrp])
def test_other_functions_take_the_same_path(function):
    A = np.linalg.qr(random((70, 8)))[0]
    with mock.patch.object(_quick, "_scored", wraps=_quick._scored) as scored:
        function(A, 8)
    assert scored.called


@pytest.mark.parametrize("seed", range(3))
def test_a_table_gets_the_swaps_that_its_array_does(seed):
    A = random((200, 300), seed=seed)
    assert np.array_equal(*(select_columns(M, 60, f=1.01).indices for M in (A, pd.DataFrame(A))))


def test_panels_tell_apart_norms_that_differ_by_more_than_rounding():
    A = (1e3 + random((120, 500))).astype(np.float32)
    assert qrcp(A, 50).perm[0] == lengths(A).argmax()


def test_an_exact_rank_meets_a_tolerance_below_the_noise():
    A = datasets.load_digits().data.T.astype(np.float32, order="C")
    assert answer(A, rtol=1e-7)[1] == []


@pytest.mark.parametrize("k", [10, 50, 60])
def test_qrcp_neither_certifies_nor_warns_of_f(k):
    assert qrcp(build("Kahan", 60, 60, np.float64, 0), k).certificate is None
    assert qrcp(random((60, 60)), k).certificate is None


@pytest.mark.parametrize("shape", [(100, 130), (130, 100), (700, 650)])
@pytest.mark.parametrize("share", [0.6, 1])
def test_panels_of_exact_pivots_are_lapacks(shape, share, dtype):
    A, k = graded(*shape, 0.03, dtype), int(share * min(shape))
    Q, R, perm = qrcp(A, k)
    assert longest(double(Q) @ R[:, :k] - A[:, perm[:k]]) <= rounding(A) * longest(A)
    # No later column has a longer residual than the pivot.
    tails = np.sqrt(np.cumsum(np.abs(double(R)[::-1, :k]) ** 2, axis=0)[::-1])
    assert (tails.max(axis=1) <= (1 + 8 * eps(A) ** 0.5) * np.abs(R.diagonal())).all()
    if eps(A) < 1e-10:
        assert perm[:k].tolist() == lapack_pivots(A, k).tolist()
