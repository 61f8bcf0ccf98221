import copy
import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pysensors
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from pymor.algorithms.ei import qdeim as pymor_qdeim
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from pysensors import SSPOR
from pysensors.basis import SVD
from sklearn.datasets import load_digits
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from oracles import of_rank, random, relative
from seqrcs import select_columns
from seqrcs.applications import deim
from seqrcs.interop.pymor import qdeim
from seqrcs.interop.pysensors import SensorOptimizer
from seqrcs.interop.sklearn import ColumnSelector


@pytest.mark.parametrize("options", [{}, {"rtol": 0.1, "objective": "error"}])
def test_selector_passes_scikit_learns_checks(options):
    results = check_estimator(ColumnSelector(**options), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 30


def test_selector_keeps_names_through_a_pipeline():
    X = pd.DataFrame(of_rank(60, 25, 4), columns=[f"x{j}" for j in range(25)])
    y = X.sum(axis=1)
    selector = ColumnSelector(4, include=["x3"], random_state=np.random.RandomState(0))
    pipeline = make_pipeline(selector, LinearRegression()).set_output(transform="pandas").fit(X, y)
    expected = select_columns(X, 4, include=["x3"])
    assert list(pipeline[-1].feature_names_in_) == list(X.columns[np.sort(expected.indices)])
    assert selector.certificate_.f == pytest.approx(expected.certificate.f)
    assert pipeline.score(X, y) == pytest.approx(1)
    with pytest.raises(ValueError, match="'z', which is not a feature name"):
        ColumnSelector(2, exclude=["z"]).fit(X)


@pytest.mark.parametrize("pod", [True, False])
def test_pymor_can_use_the_result(pod):
    matrix = of_rank(80, 80, 6)
    operator, space = NumpyMatrixOperator(matrix), NumpyVectorSpace(80)
    snapshots = operator.apply(space.from_numpy(random((80, 20 if pod else 6))))
    dofs, basis, data = qdeim(snapshots, modes=6, pod=pod, exclude=range(10))
    theirs = pymor_qdeim(snapshots, modes=6, pod=pod)
    np.testing.assert_allclose(basis.to_numpy(), theirs[1].to_numpy())
    assert (dofs.shape, dofs.min() >= 10) == (theirs[0].shape, True)
    assert set(theirs[2]) <= set(data)
    interpolated = EmpiricalInterpolatedOperator(operator, dofs, basis, triangular=False)
    x = random((80, 2), seed=4)
    assert (
        relative(interpolated.apply(space.from_numpy(x)).to_numpy() - matrix @ x, matrix @ x)
        < 1e-12
    )
    with pytest.raises(ValueError, match="no oversampled points"):
        qdeim(snapshots, modes=6, pod=pod, n_points=9)
    with pytest.raises(TypeError, match="VectorArray"):
        qdeim(matrix)


def test_extra_and_forbidden_sensors_survive_pysensors_shuffle():
    X, forbidden = of_rank(50, 200, 5), np.arange(200) % 3 == 0
    optimizer = SensorOptimizer(12, exclude=forbidden, include=[1], rng=0)
    model = pysensors.SSPOR(pysensors.basis.SVD(5, random_state=0), optimizer, n_sensors=12).fit(X)
    model = pickle.loads(pickle.dumps(model))
    expected = deim(model.basis_matrix_, 12, exclude=forbidden, include=[1])
    assert type(model.get_selected_sensors()) is np.ndarray
    np.testing.assert_array_equal(model.get_selected_sensors(), expected.indices)
    assert sorted(model.get_all_sensors()) == list(range(200))
    assert relative(model.predict(X[:, expected.indices], method="unregularized") - X, X) < 1e-10
    assert np.isfinite(model.score(X))
    model.set_n_sensors(200 - forbidden.sum())
    assert not forbidden[model.get_selected_sensors()].any()


def test_pysensors_default_basis_may_be_rank_deficient():
    X = of_rank(10, 90, 3)
    sensors = (
        pysensors.SSPOR(optimizer=SensorOptimizer(), n_sensors=3).fit(X).get_selected_sensors()
    )
    assert np.linalg.matrix_rank(X[:, sensors]) == 3


@pytest.mark.parametrize("n_sensors", [1, 2, 3, None])
def test_the_strong_mode_gets_the_first_sensor(n_sensors):
    optimizer = SensorOptimizer(n_sensors).fit([[10, 0], [9, 0], [0, 1e-3]])
    assert optimizer.pivots_.tolist() == [0, 2, 1]


@pytest.mark.parametrize("is_told", [True, False])
@pytest.mark.parametrize(
    ("basis", "share"),
    [
        (pysensors.basis.Identity(), 1),
        (pysensors.basis.RandomProjection(24, random_state=0), 1),
        (pysensors.basis.SVD(24, random_state=0), 0.95),
    ],
)
def test_few_sensors_are_no_worse_than_pysensors_own(basis, share, is_told):
    train, test = np.split(load_digits().data, [300])
    ours, theirs = (
        -pysensors.SSPOR(basis, optimizer, n_sensors=10).fit(train).score(test)
        for optimizer in (SensorOptimizer(10 if is_told else None, rng=0), None)
    )
    assert ours <= share * theirs * (1 + 1e-12)


def test_a_sensor_that_alone_sees_a_mode_may_be_forbidden():
    X = load_digits().data[:300]
    optimizer = SensorOptimizer(10, exclude=[20], rng=0)
    model = pysensors.SSPOR(optimizer=optimizer, n_sensors=10).fit(X)
    expected = scipy.linalg.qr(X * (np.arange(64) != 20), pivoting=True)[2]
    assert model.selected_sensors.tolist() == expected[:10].tolist()
    assert model.all_sensors[-1] == 20
    with pytest.raises(ValueError, match="zero on all the sensors"):
        SensorOptimizer(exclude=[0]).fit([[1.0], [0.0]])


@pytest.mark.parametrize("n_sensors", [1, 2, None])
def test_costs_move_the_first_sensors(n_sensors):
    basis = [[10, 0], [9, 0], [0, 1e-3]]
    assert SensorOptimizer(n_sensors, costs=[0.1, 0, 0]).fit(basis).pivots_[0] == 0
    assert SensorOptimizer(n_sensors, costs=[0.2, 0, 0]).fit(basis).pivots_[0] == 1
    with pytest.raises(ValueError, match="costs has 2 entries"):
        SensorOptimizer(n_sensors, costs=[0, 0]).fit(basis)


def test_a_labelled_basis_keeps_its_labels_and_aligns_its_costs():
    basis = pd.DataFrame([[10, 0], [9, 0], [0, 1e-3]], index=list("abc"))
    optimizer = SensorOptimizer(1, costs=pd.Series({"b": 0, "c": 0, "a": 1})).fit(basis)
    assert list(optimizer.interpolation_.labels) == ["b", "c"]


@settings(max_examples=settings().max_examples * 3 // 5)
@given(st.data(), st.integers(1, 16), st.integers(1, 8), st.sampled_from("fdD"))
def test_any_ranking_keeps_the_constraints_and_determines_the_allowed_field(data, n, m, dtype):
    rng = np.random.default_rng(data.draw(st.integers(0, 99)))
    # Small integers and many zeros make dependent rows, and modes that few sensors see.
    basis = rng.integers(-2, 3, (n, m)) * (rng.random((n, m)) < data.draw(st.floats(0.1, 1)))
    order = rng.permutation(n)
    basis[order[0], 0] = 1
    basis = (basis * (1j ** np.arange(n)[:, None] if dtype == "D" else 1)).astype(dtype)
    if data.draw(st.booleans()):
        basis = scipy.linalg.orth(basis)
    allowed, forbidden = np.split(order, [data.draw(st.integers(1, n))])
    forced = rng.permutation(allowed)[: data.draw(st.integers(0, 3))]
    optimizer = SensorOptimizer(
        data.draw(st.none() | st.integers(1, 20)),
        include=forced,
        exclude=forbidden,
        costs=10 * rng.random(n) if data.draw(st.booleans()) else None,
        rng=0,
    ).fit(basis)
    ranking, points = optimizer.pivots_, optimizer.interpolation_
    assert sorted(ranking) == list(range(n))
    assert ranking[: len(forced)].tolist() == forced.tolist()
    assert set(ranking[len(allowed) :]) == set(forbidden)
    assert ranking[: len(points.indices)].tolist() == points.indices.tolist()
    fields = points.interpolate(basis[points.indices])
    assert relative((fields - basis)[allowed], basis) < 1000 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    "use",
    [
        lambda x: x.max(),
        lambda x: x.sum(keepdims=True),
        lambda x: x.mean(),
        lambda x: x + 1,
        lambda x: x == 3,
        lambda x: x @ x,
        lambda x: x.T,
        lambda x: x.reshape(3, 3),
        lambda x: x.astype(float),
        lambda x: x.argsort(),
        lambda x: x.copy(),
        lambda x: divmod(x, 2)[1],
        lambda x: np.concatenate([x, x]),
        lambda x: np.unravel_index(x, (3, 3))[0],
        lambda x: pickle.loads(pickle.dumps(x)),
        np.sort,
        np.unique,
        np.median,
        np.maximum.accumulate,
        copy.copy,
        copy.deepcopy,
        repr,
    ],
)
def test_what_is_made_from_a_ranking_is_plain(use):
    ranking = pysensors.SSPOR(optimizer=SensorOptimizer()).fit(random((2, 9))).all_sensors
    found, expected = use(ranking), use(np.array(ranking))
    assert type(found) is type(expected)
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("module", "package"),
    [("sklearn", "scikit-learn"), ("pymor", "pymor"), ("pysensors", "python-sensors")],
)
def test_a_missing_package_is_named(monkeypatch, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"seqrcs.interop.{module}")
    with pytest.raises(ImportError, match=f"pip install {package}"):
        importlib.import_module(f"seqrcs.interop.{module}")


def test_sspor_gives_the_same_sensors_for_the_same_seed():
    X = random((20, 50))
    first, second = (SSPOR(SVD(3), SensorOptimizer(), n_sensors=10).fit(X, seed=0) for _ in "12")
    assert first.selected_sensors.tolist() == second.selected_sensors.tolist()
