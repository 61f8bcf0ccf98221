"""Rounding neither hides a column that is plainly independent, nor passes for one."""

import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from contracts.surface import PARAMETERS, TAKE_DATA
from oracles import random, relative
from seqrcs import applications as apps
from seqrcs import core
from seqrcs.interop.pysensors import SensorOptimizer
from seqrcs.interop.sklearn import CollinearityFilter, ColumnSelector
from strategies import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Each gives the rank that a call finds.
RANKS = {
    "select_columns": lambda A: core.select_columns(A, rtol=0, rng=0).rank,
    "certify": lambda A: sum(core.certify(A, range(k)).f < np.inf for k in range(1, 7)),
    "error_curve": lambda A: sum(np.diff(core.error_curve(A, range(6)).errors) < -1e-5),
    "se_qrcs": lambda A: core.se_qrcs(A, rtol=0, rng=0).rank,
    "srrqr": lambda A: core.srrqr(A, rtol=0).rank,
    "qrcp": lambda A: core.qrcp(A).rank,
    "leverage_scores": lambda A: round(core.leverage_scores(A).sum()),
    "lowrank": lambda A: apps.lowrank(A, rtol=0, rng=0).rank,
    "cur": lambda A: apps.cur(A, rtol=0, rng=0).rank,
    "hoid": lambda A: apps.hoid(A, rtol=0, rng=0).ranks[0],
    "tensor_cur": lambda A: apps.tensor_cur(A, rtol=0, rng=0).ranks[0],
    "pod_deim": lambda A: len(apps.pod_deim(A, rng=0).indices),
    "independent_columns": lambda A: len(apps.independent_columns(A).kept),
    "pivoted_cholesky": lambda A: apps.pivoted_cholesky(A.T @ A, rtol=0).rank,
    "CollinearityFilter.fit": lambda A: 1 + len(CollinearityFilter().fit(A).indices_),
    "ColumnSelector.fit": lambda A: ColumnSelector(rtol=0, random_state=0).fit(A).rank_,
    "SensorOptimizer.fit": lambda A: SensorOptimizer().fit(A).interpolation_.basis.shape[1],
}
DECIDE_NO_RANK = {"lu_prrp", "lu_gepp", "LU.backward_error", "deim", "qdeim", "place_sensors"}
DECIDE_NO_RANK |= {n for n in TAKE_DATA if n.endswith(("sketch", "matrix", "transform"))}
DECIDE_NO_RANK |= {n for n in TAKE_DATA if n.startswith(("plot.", "Nystroem."))}
CENTRED = {
    "select_columns": lambda A: core.select_columns(A, rtol=0, center=True, rng=0).rank,
    "certify": lambda A: sum(
        core.certify(A, range(k), center=True).f < np.inf for k in range(1, 4)
    ),
    "error_curve": lambda A: np.count_nonzero(
        np.diff(core.error_curve(A, range(3), center=True).errors)
    ),
    "ColumnSelector": lambda A: ColumnSelector(rtol=0, center=True, scale=True).fit(A).rank_,
}


def test_everything_that_decides_a_rank_is_tried():
    assert {*RANKS, *DECIDE_NO_RANK} == TAKE_DATA
    centring = {name for name, keys in PARAMETERS.items() if "center" in keys}
    assert centring == {*CENTRED, "plot.error_curve"}  # which draws the numbers of error_curve


@pytest.mark.filterwarnings("ignore:the fibres are so nearly dependent")
# OpenBLAS's sgemv for AVX-512 computes on unused lanes of its stack when there are five columns.
@pytest.mark.filterwarnings("ignore:invalid value encountered in matmul")
@pytest.mark.parametrize("name", RANKS)
def test_both_precisions_find_the_rank_of_nearly_collinear_columns(name):
    a, b, c, z = random((4, 80))
    A = np.column_stack([np.ones(80), a, a + 1e-2 * b, c, c + 1e-2 * z, a + c])
    assert RANKS[name](A.astype(np.float32)) == RANKS[name](A) == 5


@pytest.mark.filterwarnings("ignore:could not reach f")  # that noise would span more volume
@pytest.mark.parametrize("name", CENTRED)
@pytest.mark.parametrize("d", [9, 500])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_offset_adds_no_rank_and_hides_no_short_column(name, d, dtype):
    celsius, other = np.random.default_rng(0).uniform(12, 18, (2, d))
    short = 100 * np.finfo(dtype).eps * (other - 15)  # below the rounding of the last column
    A = np.column_stack([celsius, short, celsius + 1e4]).astype(dtype)
    assert CENTRED[name](A) == 2


@settings(max_examples=settings().max_examples // 3)
@given(
    seeds,
    st.sampled_from([(12, 9), (200, 10), (15, 600)]),
    st.sampled_from([np.float32, np.float64, np.complex64]),
    st.sampled_from([{}, {"scale": True}, {"f": 1.05}, {"objective": "error"}, {"exclude": [0]}]),
    st.sampled_from([np.array, scipy.sparse.csc_array, da.from_array]),
)
def test_centring_finds_the_rank_and_certifies_all_columns(seed, shape, dtype, options, form):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    A = (A + 10 ** rng.uniform(0, 3, shape[1])).astype(dtype)
    found = core.select_columns(form(A), rtol=0, center=True, rng=0, **options)
    assert found.rank == len(found.indices) == 3
    assert found.certificate.f <= options.get("f", 2) or "objective" in options
    audit = core.certify(A, found, center=True, scale="scale" in options)
    assert "exclude" in options or found.certificate.f == pytest.approx(audit.f, rel=1e-2)


def test_a_column_of_noise_is_padding_or_a_dependent_forced_one():
    celsius, other = np.random.default_rng(0).uniform(12, 18, (2, 500))
    A = np.column_stack([celsius, celsius + 273.15, other])
    with pytest.warns(UserWarning, match="exceeds the numerical rank, 2"):
        assert sorted(core.select_columns(A, 3, center=True).indices) == [0, 1, 2]
    forced = core.select_columns(A, 3, center=True, include=[1, 0])
    assert (forced.indices.tolist(), forced.independent.tolist()) == ([1, 0, 2], [1, 2])


def test_a_centred_design_rests_on_no_noise():
    a, short, b = random((3, 300))
    A = np.column_stack([a + 1e5, a, 1e-5 * short, b]).astype(np.float32)
    design = core.select_columns(A, 4, center=True, oversample=True, rng=0)
    assert {2, 3} < set(design.independent)
    assert design.certificate.f == pytest.approx(
        core.certify(A, design.independent, center=True).f, rel=0.01
    )


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, da.from_array])
@pytest.mark.parametrize("copies", [1, 0.5])
def test_a_trend_beside_year_dummies_drops_no_real_regressor(form, copies):
    data = sm.datasets.macrodata.load_pandas().data.iloc[:: int(1 / copies)]
    trend = np.vander(data.year, 3, increasing=True)
    X = np.column_stack([trend, pd.get_dummies(data.year), data.realgdp]).astype(np.float32)
    assert apps.independent_columns(form(X)).dropped.tolist() == [51, 52, 53]


@settings(max_examples=settings().max_examples // 2)
@given(seeds, st.integers(4, 40), st.integers(1, 4), st.booleans(), st.sampled_from([1, 0.37]))
def test_single_precision_drops_only_what_double_explains_or_says_so(
    seed, years, degree, has_dummies, unit
):
    rng = np.random.default_rng(seed)
    year = 1980 + rng.permutation(np.arange(years).repeat(rng.integers(3, 9)))
    real = rng.standard_normal((len(year), 3)) + np.outer(year - 1980, [0, 1, 0]) + [0, 0, 1e4]
    dummies = pd.get_dummies(year) if has_dummies else real[:, :0]
    X = np.column_stack([np.vander(unit * year, degree + 1, True), dummies, real]).astype("f4")
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = apps.independent_columns(pd.DataFrame(X).add_prefix("x").add_suffix("_"))
    assert_array_equal(found.kept[-3:], np.arange(X.shape[1])[-3:])
    unit_columns = X / np.linalg.norm(X.astype(float), axis=0)
    for j in found.dropped:
        Q = np.linalg.qr(unit_columns[:, found.kept[found.kept < j]])[0]
        left = np.linalg.norm(unit_columns[:, j] - Q @ (Q.T @ unit_columns[:, j]))
        assert left < (1e-3 if f"x{j}_" in "".join(str(w.message) for w in caught) else 1e-4)


def test_whole_numbers_are_exact_in_single_precision():
    year = np.arange(2015, 2020).repeat(9)
    X = np.column_stack([np.vander(year, 3, True), (year - 2017) ** 2]).astype(np.float32)
    assert apps.independent_columns(X).dropped.tolist() == [3]


@pytest.mark.parametrize(("gap", "verdict"), [(1e-4, "dropped"), (5e-6, "kept")])
def test_a_column_that_the_data_cannot_decide_is_named(gap, verdict):
    a, step = random((2, 300))
    X = pd.DataFrame({"a": a, "b": a + gap * step, "step": step}, dtype=np.float32)
    with pytest.warns(UserWarning, match=rf"float32 cannot decide.* \[step\] .* are {verdict}"):
        assert ("step" in apps.independent_columns(X).kept_labels) == (verdict == "kept")
    assert apps.independent_columns(X, rtol=0.05).dropped_labels.tolist() == ["b"]


@pytest.mark.parametrize(
    ("dtype", "rtol", "is_lost"),
    [("f8", 1e-4, False), ("f8", 1e-8, True), ("f4", 1e-2, False), ("f4", 1e-5, True)],
)
def test_a_tensor_says_when_its_stored_parts_lose_the_data(dtype, rtol, is_lost):
    X = (1 / (1 + sum(np.ix_(*[np.linspace(0, 1, 20)] * 3)))).astype(dtype)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = apps.hoid(X, rtol=rtol, objective="error", rng=0)
    product = np.einsum("abc,ia,jb,kc", result.core, *result.factors, optimize=True)
    assert ["to_tucker()" in str(w.message) for w in caught] == [True] * is_lost
    assert (relative(product - X, X) > rtol) == is_lost
    assert_allclose(relative(result.to_tucker().to_tensor() - X, X), result.error, rtol=0.1)
