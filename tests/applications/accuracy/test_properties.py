"""The promises of low-rank and tensor forms, on input of any shape, type, layout and scale."""

import re
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import double, eps, longest, rounding
from seqrcs.applications import cur, hoid, lowrank, tensor_cur
from seqrcs.core import SRFT, CountSketch, Gaussian
from strategies import cases, matrix_shapes, objectives, seeds, targets, tensor_shapes

long_tensor_shapes = st.builds(
    lambda long, others, mode: (*others[:mode], long, *others[mode:]),
    st.integers(17, 600),
    st.lists(st.integers(2, 24), min_size=1, max_size=2),
    st.integers(0, 2),
)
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


def run(case, decompose, **options):
    """Return the result, and the error that a warning about rtol reports, if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "could not reach f")
        warnings.filterwarnings("ignore", "the fibres are so nearly dependent")
        warnings.filterwarnings("always", "could not reach rtol")
        result = case.run(decompose, **options)
    figures = [
        re.search(r"reached is at most (\S+);", str(warning.message))[1] for warning in caught
    ]
    assert len(figures) <= 1
    return result, float(figures[0]) if figures else None


def assert_meets_or_warns(rtol, error, reported, noise, slack):
    """`slack` is the rounding in `error`; only a tolerance below `noise` may be missed."""
    if reported is not None:
        assert 0 < rtol <= reported * 1.01
        assert reported <= noise
        assert error <= reported * 1.01 + slack
    elif rtol:
        assert error <= rtol + slack
        assert rtol > slack / 1000 or error <= rtol
    else:
        assert error <= noise + slack


def assert_reports_its_error(A, approximation, error, slack=0):
    true = np.linalg.norm((double(A) - approximation).ravel()) / (np.linalg.norm(double(A)) or 1)
    assert error == pytest.approx(true, rel=30 * eps(A) ** 0.5, abs=4 * rounding(A) + slack)
    return true


@given(cases(shapes), st.data(), objectives, st.booleans(), range_sketches, seeds)
def test_lowrank(case, data, objective, by_rows, sketch, seed):
    target, by = data.draw(targets(min(case.clean.shape))), "rows" if by_rows else "columns"
    result, reported = run(case, lowrank, **target, objective=objective, by=by, **sketch, rng=seed)
    A, X, C = case.clean, result.coefficients, dense(result.skeleton) / case.scale
    A, X, C = (A.T, X.T, C.T) if by_rows else (A, X, C)
    assert X.dtype == C.dtype == A.dtype
    assert np.array_equal(C, A[:, result.indices])
    assert np.array_equal(X[:, result.indices], np.eye(len(X)))
    if "rtol" not in target:
        assert len(X) == target["k"]
    # Storing X in the working precision moves C @ X by up to this much, whatever chose it.
    stored = eps(A) * longest(np.abs(double(C)) @ np.abs(X)) / (longest(A) or 1)
    assert_reports_its_error(A, double(C) @ X, result.error, stored)
    if result.rank != target.get("k"):
        error = longest(A - double(C) @ X) / (longest(A) or 1)
        noise = 4 * rounding(A)
        assert_meets_or_warns(target.get("rtol"), error, reported, noise, rounding(A) + stored)


@given(cases(shapes), st.data(), objectives, range_sketches, seeds)
def test_cur(case, data, objective, sketch, seed):
    A, target = case.clean, data.draw(targets(min(case.clean.shape)))
    result, reported = run(case, cur, **target, objective=objective, **sketch, rng=seed)
    assert np.array_equal(dense(result.C) / case.scale, A[:, result.columns])
    assert np.array_equal(dense(result.R) / case.scale, A[result.rows])
    assert len(set(result.rows)) == len(set(result.columns)) == len(result.U)
    assert np.isfinite(result.U).all()
    approximation = double(result.toarray()) / case.scale
    assert_reports_its_error(A, approximation, result.error)
    if "k" not in target:
        error = longest(A - approximation) / (longest(A) or 1)
        assert_meets_or_warns(target["rtol"], error, reported, 8 * rounding(A), rounding(A))


@given(
    cases(tensor_shapes | long_tensor_shapes, sparse=False),
    st.data(),
    objectives,
    st.booleans(),
    seeds,
)
@pytest.mark.parametrize("decompose", [hoid, tensor_cur])
def test_tensors(decompose, case, data, objective, sequential, seed):
    X = case.clean
    ranks = [data.draw(st.integers(1, min(length, X.size // length))) for length in X.shape]
    rtol = data.draw(st.sampled_from([None, 0.3, 1e-3, 1e-9, 0]))
    target = {"ranks": ranks} if rtol is None else {"rtol": rtol}
    result, reported = run(
        case, decompose, **target, objective=objective, sequential=sequential, rng=seed
    )
    assert result.core.dtype == X.dtype
    assert all(np.isfinite(part).all() for part in (result.core, *result.factors))
    approximation = double(result.toarray()) / case.scale
    error = assert_reports_its_error(X, approximation, result.error)
    if rtol is None:
        assert list(result.ranks) == ranks
    else:
        assert_meets_or_warns(rtol, error, reported, 8 * X.ndim * rounding(X), rounding(X))
    if decompose is tensor_cur:
        assert np.array_equal(result.core / case.scale, X[np.ix_(*result.indices)])
    elif case.scale == 1:
        for mode, (factor, fibers) in enumerate(zip(result.factors, result.fibers, strict=True)):
            for column, place in zip(factor.T, fibers, strict=True):
                assert np.array_equal(column, np.moveaxis(X, mode, -1)[tuple(place)])


def entries(result):
    return result.core.size + sum(factor.size for factor in result.factors)


@settings(max_examples=settings().max_examples // 4)
@given(cases(shapes), st.sampled_from([0.3, 0.03, 1e-3]), objectives, seeds)
def test_cur_of_half_the_rank_misses_the_tolerance(case, rtol, objective, seed):
    A, options = case.clean, {"objective": objective, "rng": seed}
    half = max(run(case, cur, rtol=rtol, **options)[0].rank - 1, 0) // 2
    if half:
        smaller = run(case, cur, k=half, rtol=0, **options)[0].toarray() / case.scale
        assert longest(A - double(smaller)) > rtol * longest(A)


@settings(max_examples=settings().max_examples // 4)
@given(cases(long_tensor_shapes, sparse=False), st.data(), objectives, st.booleans(), seeds)
def test_hoid_is_hardly_larger_than_any_that_is_as_good(case, data, objective, sequential, seed):
    X, options = case.clean, {"objective": objective, "sequential": sequential, "rng": seed}
    ranks = [data.draw(st.integers(1, min(length, X.size // length))) for length in X.shape]
    fixed = run(case, hoid, ranks=ranks, **options)[0]
    found = run(case, hoid, rtol=1.1 * fixed.error + 8 * X.ndim * rounding(X), **options)[0]
    assert entries(found) <= 1.5 * entries(fixed)
