"""What a user of SciPy would type works, or gets the right spelling."""

import dask.array as da
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator, lsqr, svds

from oracles import of_rank, random
from seqrcs import select_columns
from seqrcs.applications import (
    cur,
    hoid,
    independent_columns,
    lowrank,
    lu_gepp,
    lu_prrp,
    pod_deim,
    tensor_cur,
)
from seqrcs.core import qrcp, se_qrcs, srrqr

RESULTS = {
    "columns": lambda A: lowrank(A, 4, rng=0),
    "rows": lambda A: lowrank(A, 4, by="rows", rng=0),
    "sparse": lambda A: lowrank(scipy.sparse.csr_array(A), 4, rng=0),
    "cur": lambda A: cur(A, 4, rng=0),
    "qr": lambda A: qrcp(A, 4),
    "lu": lambda A: lu_prrp(A, b=2),
    "gepp": lu_gepp,
}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.parametrize("field", [np.float64, np.complex128])
def test_a_result_is_an_operator_for_its_matrix(name, field):
    A, b = of_rank(12, 9, 4, field), random(12, field)
    result = RESULTS[name](A)
    operator = aslinearoperator(result)
    assert (operator.shape, operator.dtype) == (A.shape, A.dtype)
    assert_allclose(operator @ np.eye(9), A, atol=1e-13)
    assert_allclose(operator.H @ np.eye(12), A.conj().T, atol=1e-13)
    assert_allclose(np.sort(svds(result, 2, v0=np.ones(9))[1]), scipy.linalg.svdvals(A)[1::-1])
    assert_allclose(lsqr(result, b)[0], np.linalg.lstsq(A, b, rcond=1e-9)[0], atol=1e-9)
    with pytest.raises(ValueError, match=r"x has shape \(12,\)"):
        result.matvec(b)


@pytest.mark.parametrize("factor", [lowrank, se_qrcs])
def test_a_lazy_result_is_an_operator_too(factor):
    A, x = of_rank(6, 40, 3, np.complex128), random(40, np.complex128)
    operator = aslinearoperator(factor(da.from_array(A, (6, 20)), 3, rng=0))
    assert_allclose(operator.H @ (operator @ x), A.conj().T @ (A @ x))


@pytest.mark.parametrize(
    ("number", "spellings"), [(0, ["N", False]), (1, ["t", np.int8(1)]), (2, ["H", "C"])]
)
def test_trans_is_spelled_as_in_scipy(number, spellings):
    A, b = random((5, 5), np.complex128), random(5)
    expected = scipy.linalg.lu_solve(scipy.linalg.lu_factor(A), b, trans=number)
    for trans in number, *spellings:
        assert_allclose(lu_prrp(A).solve(b, trans=trans), expected)


@pytest.mark.parametrize("trans", [3, -1, 1.0, None, [1], "NT"])
def test_any_other_trans_is_refused(trans):
    with pytest.raises(ValueError, match="'T' or 1"):
        lu_prrp(np.eye(2)).solve([1, 1], trans)


@pytest.mark.parametrize(
    "function", [select_columns, qrcp, srrqr, se_qrcs, lowrank, cur, hoid, tensor_cur]
)
def test_a_tolerance_in_the_place_of_a_rank_gets_its_keyword(function):
    with pytest.raises(TypeError, match="write rtol=1e-06"):
        function(np.eye(3), 1e-6)
    with pytest.raises(TypeError, match=r"pass an int of at least 0$"):
        function(np.eye(3), 2.5)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda A: pod_deim(A, 0.9), "energy="),
        (lambda A: qrcp(A, mode="economic", pivoting=True), "takes no 'mode'; leave it out"),
        (lambda A: se_qrcs(A, 2, random_state=0), "pass rng"),
        (lambda A: srrqr(A, rank=2), "pass k"),
        (lambda A: independent_columns(A, tol=1e-7), "pass rtol"),
        (lambda A: scipy.linalg.lu_solve(lu_prrp(A), A), r"to_scipy\(\)"),
        (lambda A: [*lowrank(A, 2)], r"to_scipy\(\) for \(idx, proj\)"),
        (lambda A: cur(A, 2)[0], "read its factors by name"),
    ],
)
def test_other_habits_get_the_right_spelling(call, remedy):
    with pytest.raises(TypeError, match=remedy):
        call(np.eye(3))
