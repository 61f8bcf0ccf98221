"""The applications' promises, on input of any shape, type, layout, scale and rank."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st

from oracles import double, eps, longest, random, rounding
from seqrcs.applications import cur, deim, hoid, lowrank, lu_prrp, pod_deim, tensor_cur
from seqrcs.core import SRFT, CountSketch, Gaussian
from strategies import (
    bounds,
    cases,
    constraints,
    embeddings,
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


@given(cases(shapes), st.integers(1, 40), bounds, st.sampled_from(["seqrcs", "srrqr"]), seeds)
def test_lu(case, b, f, panel, seed):
    A, lu = case.clean, case.run(lu_prrp, b, f=f, panel=panel, rng=seed)
    L, U = double(lu.L), double(lu.U) / case.scale
    assert lu.L.dtype == lu.U.dtype == A.dtype
    assert sorted(lu.perm) == list(range(len(A)))
    assert np.array_equal(np.triu(L), np.eye(*L.shape))
    assert not np.tril(U, -1).any()
    assert np.linalg.norm(A[lu.perm] - L @ U) <= 2 * rounding(A) * np.linalg.norm(double(A))
    assert lu.max_multiplier <= f * (1 + 30 * eps(A) ** 0.5)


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


@given(cases(transposed=True), st.data(), bounds, embeddings, st.booleans(), seeds)
def test_deim(case, data, f, embedding, has_costs, seed):
    U = case.clean
    n, modes = U.shape
    assume(modes <= n)
    n_points = data.draw(st.integers(modes, min(modes + 8, n)))
    include, exclude = data.draw(constraints(n, n_points))
    include = include[: n_points - modes]
    costs = random(n, seed=seed) ** 2 if has_costs else None
    options = {"include": include, "exclude": exclude, "costs": costs, "embedding": embedding}
    balanced = double(U) / np.maximum(np.linalg.norm(double(U), axis=0), 1e-300)
    sigma = scipy.linalg.svdvals(np.delete(balanced, exclude, axis=0))
    try:
        result = case.run(deim, n_points, f=f, **options, rng=seed)
    except ValueError as error:
        result = error
    if isinstance(result, ValueError):
        assert "numerical rank" in str(result)
        assert sigma[-1] <= 100 * rounding(U) * scipy.linalg.norm(balanced, 2)
        return
    indices = result.indices
    assert len(set(indices) - set(exclude)) == len(indices) == n_points
    assert indices[: len(include)].tolist() == include.tolist()
    accuracy = (eps(U) ** 0.75 + rounding(U) / sigma[-1]) * 10 * result.error_constant
    assume(accuracy < 0.1)
    Q = np.linalg.qr(balanced)[0]
    constant = 1 / scipy.linalg.svdvals(Q[indices])[-1]
    assert result.error_constant == pytest.approx(constant, rel=accuracy)
    field = Q.sum(axis=1)
    assert np.linalg.norm(result.interpolate(field[indices]) - field) <= accuracy * modes**0.5


@given(cases(transposed=True), st.sampled_from([0.5, 0.99, 0.9999]), seeds)
def test_pod_deim(case, energy, seed):
    S = double(case.clean)
    assume(S.any())
    result = case.run(pod_deim, energy=energy, rng=seed)
    modes, sigma = double(result.basis), scipy.linalg.svdvals(S)
    captured = np.cumsum(sigma**2) / np.sum(sigma**2)
    rank, slack = modes.shape[1], 30 * eps(case.clean) ** 0.75
    assert np.linalg.norm(modes.conj().T @ S) ** 2 >= (energy - slack) * np.sum(sigma**2)
    assert rank == 1 or captured[rank - 2] <= energy + slack
    constant = 1 / scipy.linalg.svdvals(modes[result.indices])[-1]
    assert result.error_constant == pytest.approx(constant, rel=10 * slack)
