import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.linalg.interpolative as sli
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from oracles import (
    assert_certified,
    double,
    eps,
    graded,
    lapack_pivots,
    of_rank,
    projection_error,
    random,
    relative,
    with_spectrum,
)
from seqrcs.applications import cur, lowrank
from seqrcs.core import OSNAP, SRFT, CountSketch, Gaussian, LessRows

SHAPES = [(30, 40), (700, 600), (30, 9000), (3000, 100)]


def decaying(d, n, dtype=np.float64):
    return with_spectrum(d, n, 0.85 ** np.arange(min(d, n, 250)), dtype)


def worst_column(difference, A):
    return np.linalg.norm(difference, axis=0).max() / np.linalg.norm(A, axis=0).max()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize("k", [7, 12, None])
def test_exactly_low_rank_input_is_recovered(dtype, k, objective, shape):
    A = of_rank(*shape, 7, dtype)
    options = {"rtol": None if k else 1e3 * eps(A), "objective": objective, "rng": 0}
    result, skeleton = lowrank(A, k, **options), cur(A, k, **options)
    assert result.rank == skeleton.rank == 7
    assert result.coefficients.dtype == skeleton.U.dtype == dtype
    assert len(set(result.indices)) == len(set(skeleton.rows)) == (k or 7)
    np.testing.assert_array_equal(result.coefficients[:, result.indices], np.eye(k or 7))
    np.testing.assert_array_equal(skeleton.C, A[:, skeleton.columns])
    np.testing.assert_array_equal(skeleton.R, A[skeleton.rows])
    assert relative(A[:, result.indices] @ result.coefficients - A, A) < 100 * eps(A)
    assert relative(skeleton.C @ skeleton.U @ skeleton.R - A, A) < 100 * eps(A)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"sketch": Gaussian()},
        {"sketch": SRFT(), "oversampling": 30},
        {"sketch": CountSketch(90)},
        {"sketch": OSNAP(), "power_iterations": 1},
        {"sketch": LessRows()},
        {"oversampling": 0, "power_iterations": 2},
    ],
)
@pytest.mark.parametrize("field", [np.float64, np.complex64])
def test_range_sketches_come_close_to_pivoted_qr(field, options):
    A = decaying(600, 500, field)
    result = lowrank(A, 20, rng=0, **options)
    assert result.sketch_certificate.f <= 2
    assert_certified(A, result.indices, result.certificate)
    assert result.certified_on == ("A" if result.certificate.f <= 2 else "sketch")
    assert result.error == pytest.approx(relative(result.toarray() - A, A), rel=1e-3)
    assert result.error < 1.3 * projection_error(A, lapack_pivots(A, 20))


def test_a_result_says_when_only_the_sketch_is_certified():
    result = lowrank(decaying(600, 500), 20, f=1.001, oversampling=0, rng=0)
    assert result.sketch_certificate.f <= 1.001 < result.certificate.f
    assert result.certified_on == "sketch"


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rtol", [0.3, 1e-4, 1e-11])
@pytest.mark.parametrize("decompose", [lowrank, cur])
@pytest.mark.parametrize("options", [{}, {"sketch": Gaussian(5)}, {"objective": "error"}])
def test_the_tolerance_is_met_on_the_matrix_itself(options, decompose, rtol, shape):
    A = decaying(*shape)
    result = decompose(A, rtol=rtol, rng=0, **options)
    assert worst_column(result.toarray() - A, A) <= rtol
    assert result.error == pytest.approx(relative(result.toarray() - A, A), rel=1e-3, abs=1e-14)
    assert result.rank <= np.log(rtol / 30) / np.log(0.85)


def test_by_rows_is_the_transpose(dtype):
    A = decaying(60, 50, dtype)
    rows, columns = lowrank(A, 9, by="rows"), lowrank(A.T, 9)
    np.testing.assert_array_equal(rows.indices, columns.indices)
    assert relative(rows.coefficients @ A[rows.indices] - columns.toarray().T, A) < 20 * eps(A)
    assert rows.shape == A.shape


@pytest.mark.parametrize("shape", [(40, 300), (500, 400)])
@pytest.mark.parametrize("by", ["columns", "rows"])
@pytest.mark.parametrize("target", [{"k": 15}, {"rtol": 1e-3}, {"k": 15, "power_iterations": 1}])
def test_linear_operators(dtype, target, by, shape):
    A = decaying(*shape, dtype)
    operator = LinearOperator(shape, lambda x: A @ x, lambda y: A.conj().T @ y, dtype=dtype)
    result = lowrank(operator, by=by, rng=0, **target)
    axis = int(by == "columns")
    np.testing.assert_array_equal(result.skeleton, A.take(result.indices, axis))
    difference = result.toarray() - A
    assert result.error == pytest.approx(relative(difference, A), rel=0.15, abs=20 * eps(A))
    if "rtol" in target:
        assert worst_column(*(M if axis else M.T for M in (difference, A))) <= 1e-3
    else:
        assert relative(difference, A) < 1.3 * lowrank(A, 15, by=by, rng=0).error


@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize("field", [np.float32, np.float64])
def test_an_operators_own_rounding_adds_nothing_to_the_rank(field, objective):
    A = np.outer(np.full(8000, 0.3), np.random.default_rng(0).random(150)).astype(field)
    operator = aslinearoperator(scipy.sparse.csr_array(A))
    for seed in range(3):
        result = lowrank(operator, 8, objective=objective, rng=seed)
        assert (result.rank, len(set(result.indices))) == (1, 8)
        assert relative(result.toarray() - A, A) == pytest.approx(result.error, rel=0.5)


def test_an_operator_is_applied_far_less_often_than_it_has_columns():
    A, applied = of_rank(2000, 2000, 10), []

    def counted(M):
        return lambda x: applied.append(1) or M @ x

    result = lowrank(LinearOperator(A.shape, counted(A), counted(A.T), dtype=float), 14, rng=0)
    assert (result.rank, result.certificate, result.certified_on) == (10, None, "sketch")
    assert relative(result.toarray() - A, A) < 1e-13
    assert len(applied) < 200


@pytest.mark.parametrize(
    "decompose", [lowrank, cur, lambda A, k: lowrank(A, k, by="rows")], ids=["id", "cur", "rows"]
)
def test_results_act_like_matrices(dtype, decompose):
    A = decaying(40, 55, dtype)
    result = pickle.loads(pickle.dumps(decompose(A, 8)))
    full, tolerance = result.toarray(), 100 * eps(A)
    assert len(repr(result)) < 170
    for x, y in [(random(55), random(40)), (random((55, 2)), random((3, 40)))]:
        assert relative(result @ x - full @ x, full @ x) < tolerance
        assert relative(y @ result - y @ full, y @ full) < tolerance
    U, s, Vh = result.to_svd()
    np.testing.assert_allclose(s, scipy.linalg.svdvals(double(full))[:8], atol=tolerance)
    np.testing.assert_allclose([U.conj().T @ U, Vh @ Vh.conj().T], [np.eye(8)] * 2, atol=tolerance)
    assert relative(U * s @ Vh - full, A) < tolerance
    idx, proj = result.to_scipy()
    if getattr(result, "by", None) == "rows":
        A, full = A.T, full.T
    rebuilt = sli.reconstruct_matrix_from_id(double(A)[:, idx[:8]], idx, double(proj))
    assert relative((rebuilt - full)[:, idx[8:]], A) < tolerance
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        result @ np.ones(3)


def test_cur_is_accurate_with_ill_conditioned_factors():
    A = scipy.linalg.hilbert(200)
    result = cur(A, 20)
    assert np.linalg.cond(result.C) > 1e11
    assert relative(result.toarray() - A, A) < 1e-13
    assert relative(result.C @ result.U @ result.R - A, A) > 1e-9


def test_cur_has_the_least_squares_middle_factor(dtype):
    A = graded(30, 40, 1e-2, dtype)
    result = cur(A, 6)
    expected = np.linalg.pinv(double(result.C)) @ A @ np.linalg.pinv(double(result.R))
    assert relative(result.U - expected, expected) < 200 * eps(A)


@pytest.mark.parametrize("scale", [1e-170, 1e170])
@pytest.mark.parametrize("shape", SHAPES)
def test_extreme_scales(shape, scale):
    A = of_rank(*shape, 3)
    results = [lowrank(A * scale, 5, rng=0), cur(A * scale, 5, rng=0)]
    np.testing.assert_array_equal(results[0].indices, lowrank(A, 5, rng=0).indices)
    for result in [*results, lowrank(aslinearoperator(A * scale), 5, rng=0)]:
        assert result.rank == 3
        assert relative(result.toarray() / scale - A, A) < 1e-13


@pytest.mark.parametrize("decompose", [lowrank, cur])
@pytest.mark.parametrize("shape", [(0, 5), (5, 0), (4, 6), (700, 600)])
def test_nothing_has_rank_zero(decompose, shape):
    for k, rtol in [(None, 0.1), (min(*shape, 2), None)]:
        result = decompose(np.zeros(shape), k, rtol=rtol)
        assert (result.rank, result.error) == (0, 0)
        np.testing.assert_array_equal(result.toarray(), np.zeros(shape))
        assert not result.to_svd()[1].any()


def test_labels():
    frame = pd.DataFrame(random((4, 5)), index=list("abcd"), columns=list("vwxyz"))
    result = cur(frame, 2)
    np.testing.assert_array_equal(frame[result.column_labels], result.C)
    np.testing.assert_array_equal(frame.loc[result.row_labels], result.R)
    rows = lowrank(frame, 2, by="rows")
    np.testing.assert_array_equal(frame.loc[rows.labels], rows.skeleton)


def with_nan():
    A = random((700, 600))
    A[5, 9] = np.nan
    return A


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lowrank(with_nan(), 5, by="rows"), ValueError, "NaN at row 5, column 9"),
        (lambda: cur(with_nan(), 5), ValueError, "NaN at row 5, column 9"),
        (lambda: lowrank(aslinearoperator(with_nan()), 5), ValueError, "returned NaN"),
        (lambda: lowrank(LinearOperator((300, 300), lambda x: x), 5), TypeError, "rmatvec"),
        (lambda: cur(aslinearoperator(np.eye(3)), 2), TypeError, "only lowrank"),
        (lambda: lowrank(np.eye(9), 5, sketch=Gaussian(4)), ValueError, "size=4, below k=5"),
        (lambda: lowrank(np.eye(9), 5, sketch="srft"), TypeError, "sketch='srft'"),
        (lambda: lowrank(np.eye(9), 5, oversampling=-1), ValueError, "oversampling=-1"),
        (lambda: lowrank(np.eye(9), 5, by="row"), ValueError, "by='row'"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
