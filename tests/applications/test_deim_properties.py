"""The promises of DEIM, on input of any shape, type, layout, scale and rank."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import assume, given
from hypothesis import strategies as st

from oracles import double, eps, random, rounding
from seqrcs.applications import deim, pod_deim
from strategies import (
    bounds,
    cases,
    constraints,
    embeddings,
    seeds,
)

pytestmark = pytest.mark.filterwarnings("ignore:could not reach f")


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
