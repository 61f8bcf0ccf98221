"""The promises of DEIM, on input of any shape, type, layout, scale, rank and condition."""

import warnings

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import DTYPES, double, eps, graded, random, rounding
from seqrcs.applications import deim, pod_deim
from strategies import bounds, cases, constraints, embeddings, seeds

pytestmark = pytest.mark.filterwarnings("ignore:could not reach f")


def balance(U):
    return double(U) / np.maximum(np.linalg.norm(double(U), axis=0), 1e-300)


def assert_as_accurate_as_a_solve(U, result, seed):
    """A backward stable solve misses by rounding at the points, and elsewhere by its growth.

    Neither bound holds the condition of U, which an explicit inverse would add.
    """
    balanced, indices = balance(U), result.indices
    coefficients = random(U.shape[1], balanced.dtype, seed)
    field = balanced @ coefficients
    values = field[indices].astype(U.dtype)
    noise = 10 * eps(U) * np.linalg.norm(balanced, 2) * np.linalg.norm(coefficients)
    fitted = result.interpolate(values)
    assert np.linalg.norm(fitted[indices] - values) <= noise * len(indices) ** 0.5
    for found in (fitted, result.interpolation_matrix @ values):
        assert np.linalg.norm(found - field) <= noise * (1 + result.error_constant)


def assert_error_constant(U, result):
    """Rounding U turns its span by eps cond(U), so 1 / constant is determined to that, no more."""
    balanced = balance(U)
    smallest = scipy.linalg.svdvals(np.linalg.qr(balanced)[0][result.indices])[-1]
    assert 1 / result.error_constant == pytest.approx(
        smallest, rel=10 * eps(U) ** 0.75, abs=4 * eps(U) * np.linalg.cond(balanced)
    )


@given(cases(transposed=True), st.data(), bounds, embeddings, st.booleans(), seeds)
def test_deim(case, data, f, embedding, has_costs, seed):
    U = case.clean
    n, modes = U.shape
    if modes > n:
        with pytest.raises(ValueError, match="numerical rank"):
            case.run(deim)
        return
    n_points = data.draw(st.integers(modes, min(modes + 8, n)))
    include, exclude = data.draw(constraints(n, n_points))
    include = include[: n_points - modes]
    costs = random(n, seed=seed) ** 2 if has_costs else None
    options = {"include": include, "exclude": exclude, "costs": costs, "embedding": embedding}
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", "U is singular")
            result = case.run(deim, n_points, f=f, **options, rng=seed)
    except (ValueError, RuntimeWarning) as error:
        result = error
    if isinstance(result, Exception):
        assert "numerical rank" in str(result) or "U is singular" in str(result)
        allowed = scipy.linalg.svdvals(np.delete(balance(U), exclude, axis=0))
        assert allowed[-1] <= 100 * rounding(U) * scipy.linalg.norm(balance(U), 2)
        return
    indices = result.indices
    assert len(set(indices) - set(exclude)) == len(indices) == n_points
    assert indices[: len(include)].tolist() == include.tolist()
    assert_error_constant(U, result)
    assert_as_accurate_as_a_solve(U, result, seed)


@st.composite
def ill_conditioned_bases(draw):
    """Bases whose condition takes from a third to three quarters of the digits."""
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(seeds)
    n, smallest = draw(st.integers(40, 800)), np.finfo(dtype).eps ** draw(st.floats(0.33, 0.75))
    x, j = np.linspace(0, 1, n)[:, None], np.arange(1, 21)
    families = {
        "graded": lambda: graded(n, 2 + seed % 19, smallest, dtype, seed),
        "monomials": lambda: x ** (j - 1),
        "exponentials": lambda: np.exp(-x * j),
        "Cauchy": lambda: 1 / (x + j / 10),
    }
    U = families[draw(st.sampled_from(sorted(families)))]()
    if np.dtype(dtype).kind == "c":
        U = U * np.exp(1j * x * (3 + j[: U.shape[1]] / 50))
    while np.linalg.cond(balance(U)) * smallest > 2:
        U = U[:, :-1]
    return U.astype(dtype)


@settings(max_examples=settings().max_examples // 3)
@given(ill_conditioned_bases(), st.integers(0, 12), st.booleans(), seeds)
def test_ill_conditioned_bases(U, extra, has_close_points, seed):
    n, modes = U.shape
    include = [n // 2, n // 2 + 1] if has_close_points and extra >= 2 else []
    result = deim(U, modes + extra, include=include, rng=seed)
    assert_error_constant(U, result)
    assert_as_accurate_as_a_solve(U, result, seed)
    if not include:
        Q = np.linalg.qr(balance(U))[0]
        gains = np.abs(np.linalg.solve(Q[result.indices[:modes]].T, Q.T))
        assert gains.max() <= 1.05 + 10 * eps(U) * np.linalg.cond(balance(U))


@given(cases(transposed=True), st.sampled_from([0.5, 0.99, 0.9999]), seeds)
def test_pod_deim(case, energy, seed):
    S = double(case.clean)
    if not S.any():
        with pytest.raises(ValueError, match="all zero"):
            case.run(pod_deim, energy=energy)
        return
    result = case.run(pod_deim, energy=energy, rng=seed)
    modes, sigma = double(result.basis), scipy.linalg.svdvals(S)
    captured = np.cumsum(sigma**2) / np.sum(sigma**2)
    rank, slack = modes.shape[1], 30 * eps(case.clean) ** 0.75
    assert np.linalg.norm(modes.conj().T @ S) ** 2 >= (energy - slack) * np.sum(sigma**2)
    assert rank == 1 or captured[rank - 2] <= energy + slack
    constant = 1 / scipy.linalg.svdvals(modes[result.indices])[-1]
    assert result.error_constant == pytest.approx(constant, rel=10 * slack)
