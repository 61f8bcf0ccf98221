"""The promises of low-rank and tensor forms, on input of any shape, type, layout and scale."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st

from oracles import double, eps, longest, rounding
from seqrcs.applications import cur, hoid, lowrank, tensor_cur
from seqrcs.core import SRFT, CountSketch, Gaussian
from strategies import (
    cases,
    matrix_shapes,
    objectives,
    seeds,
    targets,
    tensor_shapes,
)

pytestmark = pytest.mark.filterwarnings("ignore:could not reach f")

shapes = matrix_shapes | st.tuples(st.integers(30, 200), st.integers(1, 90))
range_sketches = st.just({}) | st.fixed_dictionaries(
    {
        "sketch": st.sampled_from([None, Gaussian(), SRFT(), CountSketch()]),
        "oversampling": st.sampled_from([None, 0, 5]),
        "power_iterations": st.integers(0, 1),
    }
)


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def assert_reports_its_error(A, approximation, error):
    true = np.linalg.norm((double(A) - approximation).ravel()) / (np.linalg.norm(double(A)) or 1)
    assert error == pytest.approx(true, rel=30 * eps(A) ** 0.5, abs=4 * rounding(A))
    return true


@given(cases(shapes), st.data(), objectives, st.booleans(), range_sketches, seeds)
def test_lowrank(case, data, objective, by_rows, sketch, seed):
    target, by = data.draw(targets(min(case.clean.shape))), "rows" if by_rows else "columns"
    result = case.run(lowrank, **target, objective=objective, by=by, **sketch, rng=seed)
    A, X, C = case.clean, result.coefficients, dense(result.skeleton) / case.scale
    A, X, C = (A.T, X.T, C.T) if by_rows else (A, X, C)
    assert X.dtype == C.dtype == A.dtype
    assert np.array_equal(C, A[:, result.indices])
    assert np.array_equal(X[:, result.indices], np.eye(len(X)))
    if "rtol" not in target:
        assert len(X) == target["k"]
    assume(np.abs(X).max(initial=0) <= 4)  # larger ones magnify the rounding of C @ X
    assert_reports_its_error(A, double(C) @ X, result.error)
    if result.rank != target.get("k"):
        allowed = target.get("rtol", 0) + 4 * rounding(A)
        assert longest(A - double(C) @ X) <= allowed * longest(A)


@given(cases(shapes), st.data(), objectives, range_sketches, seeds)
def test_cur(case, data, objective, sketch, seed):
    A, target = case.clean, data.draw(targets(min(case.clean.shape)))
    result = case.run(cur, **target, objective=objective, **sketch, rng=seed)
    assert np.array_equal(dense(result.C) / case.scale, A[:, result.columns])
    assert np.array_equal(dense(result.R) / case.scale, A[result.rows])
    assert len(set(result.rows)) == len(set(result.columns)) == len(result.U)
    assert np.isfinite(result.U).all()
    approximation = double(result.toarray()) / case.scale
    assert_reports_its_error(A, approximation, result.error)
    if "k" not in target:
        assert longest(A - approximation) <= (target["rtol"] + 8 * rounding(A)) * longest(A)


@given(cases(tensor_shapes, sparse=False), st.data(), objectives, st.booleans(), seeds)
@pytest.mark.parametrize("decompose", [hoid, tensor_cur])
def test_tensors(decompose, case, data, objective, sequential, seed):
    X = case.clean
    ranks = [data.draw(st.integers(1, min(length, X.size // length))) for length in X.shape]
    rtol = data.draw(st.sampled_from([None, 0.3, 1e-3, 0]))
    target = {"ranks": ranks} if rtol is None else {"rtol": rtol}
    result = case.run(decompose, **target, objective=objective, sequential=sequential, rng=seed)
    assert result.core.dtype == X.dtype
    assert all(np.isfinite(part).all() for part in (result.core, *result.factors))
    approximation = double(result.toarray()) / case.scale
    error = assert_reports_its_error(X, approximation, result.error)
    if rtol is None:
        assert list(result.ranks) == ranks
    else:
        assert error <= rtol + 8 * X.ndim * rounding(X)
    if decompose is tensor_cur:
        assert np.array_equal(result.core / case.scale, X[np.ix_(*result.indices)])
    elif case.scale == 1:
        for mode, (factor, fibers) in enumerate(zip(result.factors, result.fibers, strict=True)):
            for column, place in zip(factor.T, fibers, strict=True):
                assert np.array_equal(column, np.moveaxis(X, mode, -1)[tuple(place)])
