"""The promises of LU, on input of any shape, type, layout, scale and rank."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from oracles import double, eps, rounding
from seqrcs.applications import lu_prrp
from strategies import (
    bounds,
    cases,
    embeddings,
    matrix_shapes,
    seeds,
)

pytestmark = pytest.mark.filterwarnings("ignore:could not reach f")

shapes = matrix_shapes | st.tuples(st.integers(30, 200), st.integers(1, 90))
panels = st.just({"panel": "srrqr"}) | st.fixed_dictionaries({"embedding": embeddings})


@given(cases(shapes), st.integers(1, 40), bounds, panels, seeds)
def test_lu(case, b, f, options, seed):
    A, lu = case.clean, case.run(lu_prrp, b, f=f, rng=seed, **options)
    L, U = double(lu.L), double(lu.U) / case.scale
    assert lu.L.dtype == lu.U.dtype == A.dtype
    assert sorted(lu.perm) == list(range(len(A)))
    assert np.array_equal(np.triu(L), np.eye(*L.shape))
    assert not np.tril(U, -1).any()
    assert np.linalg.norm(A[lu.perm] - L @ U) <= 2 * rounding(A) * np.linalg.norm(double(A))
    assert lu.max_multiplier <= f * (1 + 30 * eps(A) ** 0.5)
