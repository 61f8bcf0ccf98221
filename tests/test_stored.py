"""What an earlier version pickled still loads, whole, and works."""

import io
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

from oracles import relative
from stored.write import plain, snapshots, stored_objects

FOLDER = Path(__file__).parent / "stored"
FILES = sorted(FOLDER.glob("*.pickle"))


@pytest.fixture(params=FILES, ids=lambda path: path.stem)
def contents(request):
    return pickle.loads(request.param.read_bytes())


@pytest.fixture(params=["fresh", "used"])
def stored(contents, request):
    return pickle.loads(contents[request.param])


def assert_holds(found, expected):
    """Later versions may add members, but every earlier one keeps its value."""
    if isinstance(expected, dict):
        for name, member in expected.items():
            assert_holds(found[name], member)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    elif np.asarray(expected).dtype.kind == "f":
        assert_allclose(found, expected, rtol=1e-12, atol=1e-13)
    else:
        assert_array_equal(found, expected)


@pytest.mark.filterwarnings("ignore:this selection was stored without")
def test_every_member_keeps_its_value(contents, stored):
    for name, members in contents["members"].items():
        assert_holds(plain(stored[name]), members)
        assert_holds(plain(pickle.loads(pickle.dumps(stored[name]))), members)
        assert repr(stored[name])


def test_a_selection_of_the_first_format_says_when_it_cannot_know_its_independent_columns():
    stored = pickle.loads(pickle.loads((FOLDER / "version1.pickle").read_bytes())["fresh"])
    assert_array_equal(stored["selection"].independent, stored["selection"].indices)
    with pytest.warns(UserWarning, match="select again"):
        assert len(stored["dependent selection"].independent) == 3


def test_old_pickles_load_before_the_package_is_imported(contents):
    program = "import pickle, sys; print(len(pickle.load(sys.stdin.buffer)))"
    count = subprocess.check_output([sys.executable, "-c", program], input=contents["fresh"])
    assert int(count) == len(pickle.loads(contents["fresh"]))


def test_the_functions_in_old_task_graphs_are_found():
    solved = pickle.loads(b"cseqrcs.applications._skeleton\n_solved\n.")
    within = pickle.loads(b"cseqrcs.core._blocks\nwithin\n.")
    assert_allclose(solved(np.array([[3.0], [2]]), np.array([[1.0, 1], [0, 2]])), [[2], [1]])
    assert_array_equal(within(np.array([1, 5, 9]), 4, 3), [1])


def test_new_pickles_name_only_public_paths(contents):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    objects = stored_objects(contents["A"], contents["X"])
    plain(list(objects.values()))  # fills the caches
    Recorder(io.BytesIO(pickle.dumps(objects))).load()
    own = {name for name in named if name.startswith("seqrcs")}
    assert {"seqrcs.core.Certificate", "seqrcs.applications.LU"} <= own
    assert not [name for name in own if "._" in name]


def test_factorisations_work(contents, stored):
    A = contents["A"]
    Q, R, perm = stored["qr"]
    assert_allclose(Q @ R, A[:, perm], atol=1e-13)
    square, x = A[:, :6], np.arange(1.0, 7)
    for lu in (stored["lu"], stored["gepp"]):
        assert_allclose(lu.solve(square @ x), x)
        assert_allclose(lu.solve(square.T @ x, "T"), x)
        assert_allclose(scipy.linalg.lu_solve(lu.to_scipy(), square @ x), x)
        assert_allclose(lu.slogdet(), np.linalg.slogdet(square))
        assert lu.backward_error(square) < 1e-15


def test_approximations_work(contents, stored):
    A, X = contents["A"], contents["X"]
    for result in (stored["lowrank"], stored["sparse lowrank"], stored["cur"]):
        U, s, Vh = result.to_svd()
        for approximation in (result.toarray(), result @ np.eye(9), U * s @ Vh):
            assert relative(approximation - A, A) == pytest.approx(result.error)
    for result in (stored["hoid"], stored["tensor_cur"]):
        for approximation in (result.toarray(), result.to_tucker().to_tensor()):
            assert relative(approximation - X, X) == pytest.approx(result.error)


def test_interpolations_work(stored):
    for points in (stored["deim"], stored["pod_deim"]):
        field = points.basis.sum(axis=1)
        assert_allclose(points.interpolate(field[points.indices]), field)
        assert_allclose(points.interpolation_matrix @ field[points.indices], field)


@pytest.mark.parametrize(
    "name", ["CountSketch", "OSNAP", "LessRows", "LessEntries", "Gaussian", "SRFT"]
)
def test_embeddings_work(contents, stored, name):
    A, embedding = contents["A"], stored[name]
    assert type(embedding).__name__ == name
    assert_allclose(embedding.sketch(A, rng=1), A @ embedding.matrix(A, rng=1).T, atol=1e-13)


def test_fitted_adapters_work(contents, stored):
    A, selector, optimizer = contents["A"], stored["selector"], stored["optimizer"]
    frame = pd.DataFrame(A, columns=list("abcdefghi"))
    assert_array_equal(selector.transform(frame), A[:, np.sort(selector.indices_)])
    assert selector.fit(frame).indices_[0] == 2
    assert_array_equal(optimizer.get_sensors(), stored["ranking"])
    assert optimizer.fit(A[:3].T).get_sensors()[-1] == 0
    model = stored["sspor"]
    readings = A[:3, model.selected_sensors]
    assert_allclose(model.predict(readings, method="unregularized"), A[:3])


@pytest.fixture(scope="module")
def second():
    contents = pickle.loads((FOLDER / "version2.pickle").read_bytes())
    return contents | pickle.loads(contents["fresh"])


@pytest.mark.parametrize("kind", ["array", "frame", "grid", "station"])
def test_sensors_work(second, kind):
    sensors, fields = second[f"{kind} sensors"], snapshots(second["A"])[kind]
    found = [plain(sensors.reconstruct([1, 2, 3])), plain(sensors.std())]
    assert_holds(found, second["fields"][f"{kind} sensors"])
    expected = sensors.reconstruct(np.reshape(plain(fields), (12, 9))[:, sensors.indices])
    if kind != "array":
        at = sensors.coordinates
        backwards = fields[at[::-1]] if kind == "frame" else fields.sel(at)[:, ::-1]
        assert_allclose(sensors.reconstruct(backwards), expected)


def test_results_of_labelled_data_work(second):
    A, x = second["A"], np.arange(9.0)
    regressors, points = second["regressors"], second["weighted deim"]
    assert_allclose(A[:, regressors.kept] @ regressors.relations, A[:, regressors.dropped])
    assert_allclose(A @ second["labelled qr"].solve(x[:6]), x[:6], atol=1e-12)
    assert_allclose(A[:, :6] @ second["labelled lu"].solve(x[:6]), x[:6], atol=1e-12)
    field = pd.Series(A[0], list("abcdefghi"))
    assert_allclose(points.interpolate(field[points.labels]), field)
    for name in ("labelled lowrank", "labelled rows", "labelled cur"):
        assert_allclose(second[name] @ field, second[name].toarray() @ A[0])
