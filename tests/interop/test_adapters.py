import importlib
import pickle
import sys

import numpy as np
import pandas as pd
import pysensors
import pytest
from pymor.algorithms.ei import qdeim as pymor_qdeim
from pymor.operators.ei import EmpiricalInterpolatedOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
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


@pytest.mark.parametrize(
    ("module", "package"),
    [("sklearn", "scikit-learn"), ("pymor", "pymor"), ("pysensors", "python-sensors")],
)
def test_a_missing_package_is_named(monkeypatch, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, f"seqrcs.interop.{module}")
    with pytest.raises(ImportError, match=f"pip install {package}"):
        importlib.import_module(f"seqrcs.interop.{module}")
