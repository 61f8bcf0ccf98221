"""Change the units in a way that leaves the problem the same, and the answer stays."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymor.vectorarrays.numpy import NumpyVectorSpace

from contracts.surface import TAKE_DATA
from oracles import graded, random
from seqrcs import applications as apps
from seqrcs import core, plot
from seqrcs.interop.pymor import qdeim
from seqrcs.interop.pysensors import SensorOptimizer
from seqrcs.interop.sklearn import CollinearityFilter, ColumnSelector, Nystroem
from strategies import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

A = graded(10, 40, 1e-2)
ONE = (np.float64(1), np.ones((10, 1)), np.ones(40))
OTHER = (np.float64(3e-7), 10 ** (4 * random((10, 1), seed=1)), 10 ** (3 * random(40, seed=2)))


def drawn(ax):
    plt.close(ax.figure)
    return ax.lines[-1].get_ydata()


def fitted(X):
    return ColumnSelector(3, random_state=0).fit(X)


def mapping(unit):
    return Nystroem("linear", n_components=4, random_state=0).fit(unit * A.T)


def filtered(X):
    return CollinearityFilter(max_vif=5).fit(X)


def sensors(units):
    found = apps.place_sensors(A * units, 4, noise=0.01 * units, weights=units**-2)
    return np.r_[
        found.indices, found.std() / units, found.reconstruct(units[found.indices]) / units
    ]


# Each takes the unit of the whole matrix, those of its rows, and those of its columns.
CASES = {
    "select_columns": lambda u, r, c: np.r_[
        core.select_columns(u * A, 4, rng=0).indices,
        core.select_columns(A * c, 4, center=True, scale=True, rng=0).indices,
        core.select_columns(A * c, 4, target=u * A.sum(axis=1)).indices,
        core.select_columns(u * A, explained=0.9, rng=0).indices,
        np.sort(core.select_columns(r * A, 15, oversample=True, rng=0).indices),
    ],
    "certify": lambda u, r, c: core.certify(A * c, [1, 2], scale=True).f,
    "error_curve": lambda u, r, c: core.error_curve(A * c, [1, 2], center=True, scale=True).errors,
    "se_qrcs": lambda u, r, c: core.se_qrcs(u * A, rtol=0.1, rng=0).perm,
    "srrqr": lambda u, r, c: core.srrqr(u * A, rtol=0.1).perm,
    "qrcp": lambda u, r, c: core.qrcp(u * A).solve(u * A[:, 0]),
    "leverage_scores": lambda u, r, c: core.leverage_scores(r * A),
    "lu_prrp": lambda u, r, c: apps.lu_prrp(u * A, 2, rng=0).perm,
    "lu_gepp": lambda u, r, c: apps.lu_gepp(A * c).perm,
    "LU.backward_error": lambda u, r, c: apps.lu_gepp(u * A).backward_error(2 * u * A),
    "lowrank": lambda u, r, c: apps.lowrank(u * A, rtol=0.1, rng=0).coefficients,
    "cur": lambda u, r, c: apps.cur(u * A, rtol=0.1, rng=0).toarray() / u,
    "hoid": lambda u, r, c: apps.hoid(u * A.reshape(10, 5, 8), 3, rng=0).toarray() / u,
    "tensor_cur": lambda u, r, c: apps.tensor_cur(u * A.reshape(10, 5, 8), 3, rng=0).core / u,
    "deim": lambda u, r, c: apps.deim((r * A * c).T, 12, weights=c**-2, rng=0).indices,
    "pod_deim": lambda u, r, c: apps.pod_deim((u * A * c).T, 4, weights=c**-2, rng=0).indices,
    "qdeim": lambda u, r, c: qdeim(NumpyVectorSpace(40).from_numpy((r * A).T), pod=False, rng=0)[0],
    "place_sensors": lambda u, r, c: sensors(u * c),
    "independent_columns": lambda u, r, c: apps.independent_columns(A * c, rtol=0.1).kept,
    "ColumnSelector.fit": lambda u, r, c: ColumnSelector(3, scale=True).fit(A * c).indices_,
    "ColumnSelector.transform": lambda u, r, c: fitted(A).transform(u * A) / u,
    "ColumnSelector.inverse_transform": lambda u, r, c: (
        fitted(A).inverse_transform(u * A[:, :3]) / u
    ),
    "pivoted_cholesky": lambda u, r, c: apps.pivoted_cholesky(u * A.T @ A, rtol=0.01).indices,
    "Nystroem.fit": lambda u, r, c: mapping(u).component_indices_,
    "Nystroem.transform": lambda u, r, c: mapping(u).transform(u * A.T) / u,
    "CollinearityFilter.fit": lambda u, r, c: filtered(A * c).indices_,
    "CollinearityFilter.transform": lambda u, r, c: filtered(A).transform(u * A) / u,
    "CollinearityFilter.inverse_transform": lambda u, r, c: (
        filtered(A).inverse_transform(u * filtered(A).transform(A)) / u
    ),
    "SensorOptimizer.fit": lambda u, r, c: SensorOptimizer().fit(u * A.T).pivots_,
    "plot.spectrum": lambda u, r, c: drawn(plot.spectrum(u * A, [1, 2])) / u,
    "plot.error_curve": lambda u, r, c: drawn(plot.error_curve(A * c, [1, 2], scale=True)),
    "plot.points": lambda u, r, c: drawn(plot.points(u * A[0], [1, 2])) / u,
}
for kind in (
    core.CountSketch,
    core.OSNAP,
    core.LessRows,
    core.LessEntries,
    core.Gaussian,
    core.SRFT,
):
    CASES[f"{kind.__name__}.sketch"] = lambda u, r, c, kind=kind: kind(8).sketch(r * A, rng=0) / r
    CASES[f"{kind.__name__}.matrix"] = lambda u, r, c, kind=kind: A @ kind(8).matrix(r * A, rng=0).T


def test_everything_that_takes_data_is_tried():
    assert set(CASES) == TAKE_DATA


@pytest.mark.parametrize("name", CASES)
def test_the_answer_does_not_depend_on_the_units(name):
    assert_allclose(CASES[name](*OTHER), CASES[name](*ONE), rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
@pytest.mark.parametrize(("middle", "dtype"), [(1550, np.float64), (40, np.float32)])
def test_a_design_for_a_parabola_has_three_levels(middle, dtype, form):
    levels = np.repeat(middle + np.array([-0.2, 0, 0.2]), 3)
    terms = np.vander(np.append(levels, 1e5), 3).T.astype(dtype)
    design = core.select_columns(form(terms), 6, oversample=True, exclude=[9], rng=0)
    assert (design.rank, np.bincount(design.indices // 3).tolist()) == (3, [2, 2, 2])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_term_that_may_be_a_rounded_zero_is_named(dtype):
    shares = np.random.default_rng(0).dirichlet(np.ones(3), 50).T.astype(dtype)
    terms = np.vstack([shares, 1 - shares.sum(axis=0)])
    with pytest.warns(UserWarning, match=r"rows \[3\] are about as small"):
        assert core.select_columns(terms, 6, oversample=True).rank == 4
    assert core.select_columns(terms, 6, rtol=1e-5, oversample=True).rank == 3


@settings(max_examples=settings().max_examples // 4)
@given(seeds, st.integers(2, 6), st.integers(0, 20), st.integers(0, 4))
def test_a_design_is_the_same_in_any_units_of_its_terms(seed, rank, redundant, extra):
    rng = np.random.default_rng(seed)
    terms = rng.standard_normal((rank, 60))
    terms = np.vstack([terms, rng.standard_normal((redundant, rank)) @ terms])
    units = 10 ** rng.uniform(-20, 20, (len(terms), 1))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the rows .* are about as small")  # by chance
        plain, scaled = (
            core.select_columns(matrix, rank + extra, oversample=True, rng=0)
            for matrix in (terms, units * terms)
        )
    assert scaled.rank == rank
    assert set(scaled.indices) == set(plain.indices)


def smooth(count, cells, seed):
    white = np.random.default_rng(seed).standard_normal((count, cells))
    return scipy.ndimage.gaussian_filter1d(white, 4, mode="wrap") + 0.01 * white


@pytest.mark.parametrize("count", [40, 300])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_variables_weighted_by_their_variance_share_the_sensors(count, dtype):
    values = np.stack([280 + smooth(count, 60, 0), 1e-4 * smooth(count, 60, 1)], axis=1)
    fields = xr.DataArray(values.astype(dtype), {"variable": ["t", "q"]}, ("time", "variable", "x"))
    variance = fields.var("time").mean("x")
    weighted = apps.place_sensors(
        fields, 12, noise=0.1 * variance**0.5, weights=1 / variance, rng=0
    )
    assert 5 <= (weighted.coordinates["variable"] == "q").sum() <= 7
    alike = apps.place_sensors(fields / variance**0.5, 12, noise=0.1, rng=0)
    assert_array_equal(weighted.indices, alike.indices)
    assert_allclose(weighted.std() / variance**0.5, alike.std(), rtol=1e-2)
    assert (apps.place_sensors(fields, 12, rng=0).coordinates["variable"] == "t").all()
