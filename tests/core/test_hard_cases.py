"""Inputs at the edge of what rounding resolves, each against an independent answer."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from oracles import projection_error
from seqrcs import gallery, select_columns
from seqrcs._runtime import threads
from seqrcs.core import error_curve, qrcp


@pytest.mark.parametrize("seed", range(8))
def test_a_spectrum_that_falls_gently_through_the_noise_ends_at_its_rank(seed):
    A = np.tanh((np.linspace(0, 1, 1100)[:, None] - np.linspace(0.2, 0.8, 1000)) / 0.02)
    found = select_columns(A, rtol=0, rng=seed)
    assert len(set(found.indices)) == found.rank < 250
    assert projection_error(A, found.indices) < 1e-13


@pytest.mark.parametrize("shape", [(2000, 400), (400, 2000)])
def test_the_curve_of_nearly_dependent_columns_is_that_of_their_projections(shape):
    A = np.exp(-((np.linspace(0, 1, shape[0])[:, None] - np.linspace(0, 1, shape[1])) ** 2) / 0.01)
    chosen = shape[1] // 2 + np.arange(8) * shape[1] // 400
    expected = [projection_error(A, chosen[:count]) for count in range(1, 9)]
    assert_allclose(error_curve(A, chosen).errors[1:], expected, rtol=1e-3)


def test_a_solve_says_when_large_coefficients_hide_a_column():
    n = 1500
    factors = qrcp((2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)).astype(np.float32))
    with pytest.warns(UserWarning, match="cannot tell whether the columns"):
        factors.solve(np.ones(n))


@pytest.mark.parametrize(
    ("shape", "k"), [((6000, 800), 300), ((1200, 1000), 40)], ids=["tall", "blocked"]
)
@pytest.mark.parametrize("seed", range(3))
def test_one_seed_gives_one_selection_on_any_threads_order_or_chunks(shape, k, seed, monkeypatch):
    A = gallery.with_spectrum(*shape, np.logspace(0, -3, shape[1]), rng=seed)
    expected = select_columns(A, k, rng=0).indices
    for form in np.asfortranarray(A), da.from_array(A, (700, -1)):
        assert_array_equal(select_columns(form, k, rng=0).indices, expected)
    monkeypatch.setattr(threads, "_usable_cores", lambda: 1)
    assert threads.worker_count() == 1
    assert_array_equal(select_columns(A, k, rng=0).indices, expected)
