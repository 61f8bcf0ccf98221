"""Shuffle any labelled argument of any public call, and the answer stays."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from contracts.surface import MATRICES, PARAMETERS
from oracles import random
from seqrcs import applications as apps
from seqrcs import core, plot
from seqrcs.interop.pysensors import SensorOptimizer
from seqrcs.interop.sklearn import CollinearityFilter, ColumnSelector, Nystroem

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:include and exclude leave")

N = 12
ROWS = pd.Index([f"r{i}" for i in range(N)], name="row")
COLUMNS = pd.Index(np.arange(N) * 7 % N + 1, name="station")  # identifiers that look like positions
FRAME = pd.DataFrame(random((N, N)), ROWS, COLUMNS)
BASIS = FRAME.iloc[:3].T
ON_ROWS, ON_COLUMNS = pd.Series(random(N, seed=1), ROWS), pd.Series(random(N, seed=2), COLUMNS)
AMOUNTS, FIRST = 9 * ON_COLUMNS**2, pd.Series(np.arange(N) < 2, COLUMNS)
KERNEL = (FRAME.T @ FRAME).rename_axis("other")
MOST = ~FIRST.shift(5, fill_value=True).cummin() & ~FIRST
POINTS = {"include": FIRST, "exclude": MOST, "costs": AMOUNTS, "weights": AMOUNTS}


def stored(result):
    return pickle.loads(pickle.dumps(result))


def drawn(ax):
    shaded = [path.vertices for shape in ax.collections[:-1] for path in shape.get_paths()]
    marks = [shape.get_offsets() for shape in ax.collections[-1:]]
    parts = [line.get_ydata() for line in ax.lines] + marks + shaded
    plt.close(ax.figure)
    return np.concatenate([np.ravel(part) for part in parts])


def outcome(call, *arguments, **options):
    """The factor, or nothing if entries that went by position contradict each other."""
    try:
        return call(*arguments, **options).factor
    except ValueError as error:
        if str(error).startswith(("K is not", "diagonal differs")):
            return ()
        raise


def with_option(call, key, value):
    return lambda given: call(**{key: given(value)})


def with_leverage(call, key):
    return lambda given: call(**{key: core.LessRows(6, 0.5, given(AMOUNTS**4))})


def cholesky(K=KERNEL, **options):
    return apps.pivoted_cholesky(K, 3, **options)


def function_cases():
    def select(**options):
        return core.select_columns(FRAME, 3, certify=False, rng=0, **options).indices

    def selector(**options):
        return ColumnSelector(3, random_state=0, **options).fit(FRAME).indices_

    def optimizer(**options):
        return SensorOptimizer(4, **options).fit(BASIS).pivots_

    def sensors(**options):
        return apps.place_sensors(FRAME, 3, **options).std()

    def points(function):
        return lambda **options: function(BASIS, f=9, rng=0, **options).indices

    calls = {
        "select_columns": select,
        "ColumnSelector": selector,
        "SensorOptimizer": optimizer,
        "place_sensors": sensors,
        "pivoted_cholesky": lambda **options: cholesky(**options).indices,
        "deim": points(apps.deim),
        "pod_deim": points(apps.pod_deim),
        "se_qrcs": lambda **options: core.se_qrcs(FRAME, 3, certify=False, rng=0, **options).perm,
        "plot.points": lambda **options: drawn(plot.points(ON_COLUMNS, [0], **options)),
    }
    for name, call in calls.items():
        keys = PARAMETERS["deim" if name == "pod_deim" else name]
        for key, value in (POINTS | {"noise": AMOUNTS}).items():
            if key in keys:
                yield (name, key), with_option(call, key, value)
        if "embedding" in keys:
            yield (name, "embedding"), with_leverage(call, "embedding")
    yield ("pivoted_cholesky", "K"), lambda given: outcome(cholesky, given(KERNEL, 0))
    yield (
        ("pivoted_cholesky", "diagonal"),
        lambda given: outcome(cholesky, diagonal=given(pd.Series(np.diag(KERNEL), COLUMNS))),
    )
    yield ("select_columns", "target"), lambda given: select(target=given(ON_ROWS))
    yield (
        ("ColumnSelector.fit", "y"),
        lambda given: ColumnSelector(3, supervised=True).fit(FRAME, given(ON_ROWS)).indices_,
    )
    yield (
        ("error_curve", "target"),
        lambda given: core.error_curve(FRAME, FIRST, target=given(ON_ROWS)).errors,
    )
    yield (
        ("plot.error_curve", "target"),
        lambda given: drawn(plot.error_curve(FRAME, FIRST, target=given(ON_ROWS))),
    )
    yield ("certify", "indices"), lambda given: core.certify(FRAME, given(FIRST)).f
    yield ("error_curve", "selection"), lambda given: core.error_curve(FRAME, given(FIRST)).errors
    yield ("plot.points", "indices"), lambda given: drawn(plot.points(ON_COLUMNS, given(FIRST)))
    for draw in plot.spectrum, plot.error_curve:
        name = f"plot.{draw.__name__}"
        yield (name, "selections"), lambda given, draw=draw: drawn(draw(FRAME, given(FIRST)))
    for kind in core.LessRows, core.LessEntries:
        yield (
            (kind.__name__, "leverage"),
            lambda given, kind=kind: stored(kind(6, 0.5, given(AMOUNTS))).sketch(FRAME, rng=0),
        )
    for function in apps.lowrank, apps.cur:

        def on_sketch(given, function=function):
            tall = pd.DataFrame(random((600, 450))).add_prefix("r", axis=0).rename_axis("row")
            scores = given(pd.Series(random(600) ** 4, tall.index))
            return function(tall, 2, sketch=core.LessRows(20, leverage=scores), rng=0).error

        yield (function.__name__, "sketch"), on_sketch


def method_cases():
    def of(make, method, value, *more):
        return lambda given: getattr(stored(make()), method)(given(value), *more)

    operators = {
        "PivotedQR": lambda: core.qrcp(FRAME),
        "LU": lambda: apps.lu_prrp(FRAME, 4),
        "InterpolativeDecomposition": lambda: apps.lowrank(FRAME, 3, by="rows", rng=0),
        "CUR": lambda: apps.cur(FRAME, 3, rng=0),
    }
    for name, make in operators.items():
        for method, key, value in [
            ("matvec", "x", ON_COLUMNS),
            ("rmatvec", "x", ON_ROWS),
            ("solve", "B", ON_ROWS),
            ("__matmul__", "other", ON_COLUMNS),
            ("__rmatmul__", "other", ON_ROWS),
            ("backward_error", "A", FRAME + 1),
        ]:
            if f"{name}.{method}" in PARAMETERS:
                yield (f"{name}.{method}", key), of(make, method, value)
    yield ("LU.solve", "transposed"), of(lambda: apps.lu_gepp(FRAME), "solve", ON_COLUMNS, "T")
    yield (
        ("PivotedQR.solve", "matrix"),
        of(lambda: core.srrqr(FRAME, 3), "solve", FRAME.iloc[:, :1]),
    )
    for name, make, method, key in [
        ("Interpolation", lambda: apps.pod_deim(BASIS, rng=0), "interpolate", "values"),
        ("Sensors", lambda: apps.place_sensors(FRAME, 4), "reconstruct", "readings"),
        ("Sensors", lambda: apps.place_sensors(xr.DataArray(FRAME), 4), "reconstruct", "of xarray"),
    ]:
        yield (
            (f"{name}.{method}", key),
            lambda given, make=make, method=method: getattr(result := stored(make()), method)(
                given(ON_COLUMNS.iloc[result.indices])
            ),
        )
    yield ("PivotedCholesky.solve", "B"), of(cholesky, "solve", ON_COLUMNS, 0.1)
    mapping = stored(Nystroem(n_components=3, random_state=0).fit(FRAME))
    yield ("Nystroem.transform", "X"), lambda given: mapping.transform(given(FRAME.T, 0).T)
    for selector in ColumnSelector(3, random_state=0), CollinearityFilter(max_vif=2):
        fitted = stored(selector.fit(FRAME))
        chosen = FRAME.iloc[:, np.sort(fitted.indices_)]
        for method, table in (fitted.transform, FRAME), (fitted.inverse_transform, chosen):
            yield (
                (f"{type(fitted).__name__}.{method.__name__}", "X"),
                lambda given, method=method, table=table: method(given(table.T, 0).T),
            )


CASES = dict([*function_cases(), *method_cases()])
SETTINGS = """
    k rtol atol f objective center scale oversample certify rng progress k_sketch approximate n p
    size sparsity distortion load construction q b panel by oversampling power_iterations ranks
    sequential fiber_modes n_points rank energy n_sensors min_distance trans ax style
    n_features_to_select random_state shift kernel gamma coef0 degree kernel_params n_components
    n_jobs explained supervised max_vif intercept minimum_norm
""".split()  # noqa: SIM905
EXEMPT = {
    ("pod_deim", "options"),  # those of deim, which are all tried
    ("lu_prrp", "embedding"),  # it refuses leverage scores
    ("CollinearityFilter.fit", "y"),  # it is ignored
    ("Nystroem.fit", "y"),
    *(("qdeim", key) for key in PARAMETERS["qdeim"]),  # pyMOR's vectors have no labels
}


def test_every_parameter_is_tried_or_lies_along_no_axis():
    missed = {
        (name, key)
        for name, keys in PARAMETERS.items()
        for key in keys
        if key not in SETTINGS and (name, key) not in {*CASES, *EXEMPT}
        # The data itself sets the labels, but a result's method takes nothing new.
        if not (key == keys[0] and key in MATRICES)
        or name.partition(".")[2] not in ("", "fit", "sketch", "matrix", *plot.__all__)
    }
    assert not missed


@pytest.fixture(params=[lambda value: value, xr.DataArray], ids=["pandas", "xarray"])
def form(request):
    return request.param


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_shuffling_a_labelled_argument_changes_nothing(case, form):
    def shuffled(value, *only):
        for axis in only or range(value.ndim):
            value = value.take(np.roll(np.arange(value.shape[axis]), 1)[::-1], axis=axis)
        return value

    expected = CASES[case](lambda value, *_: value.to_numpy())
    assert_allclose(CASES[case](lambda *given: form(shuffled(*given))), expected, atol=1e-12)
    by_position = CASES[case](lambda *given: shuffled(*given).to_numpy())
    assert np.shape(by_position) != np.shape(expected) or not np.allclose(by_position, expected)


@pytest.mark.parametrize("case", CASES, ids="-".join)
def test_labels_that_do_not_match_are_refused(case, form):
    def renamed(value, *_):
        return form(value.rename(index={value.index[0]: value.index[0] * 100}))

    with pytest.raises(ValueError, match="lacks the"):
        CASES[case](renamed)


def test_pandas_on_the_left_of_a_product_is_aligned_too():
    result, left = (
        apps.lowrank(FRAME, 3, rng=0),
        FRAME.T.iloc[:2, ::-1].take(np.roll(range(N), 3), 1),
    )
    expected = FRAME.T.iloc[:2].to_numpy() @ result.toarray()
    assert_allclose(left @ result, expected)
    assert_allclose(left.iloc[0] @ result, expected[0])
    with pytest.raises(ValueError, match="lacks the label"):
        left.add_prefix("x") @ result


RESULTS = {
    "selection": lambda A: core.select_columns(A, 3, rng=0),
    "columns": lambda A: apps.lowrank(A, 3, rng=0),
    "rows": lambda A: apps.lowrank(A.T, 3, by="rows", rng=0),
    "points": lambda A: apps.pod_deim(A.T, 3, rng=0),
    "landmarks": lambda A: cholesky(A.to_pandas().corr() if hasattr(A, "dims") else A.corr()),
    "sensors": lambda A: apps.place_sensors(A, 3),
}


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_finds_its_choice_by_label_or_is_refused(name, form):
    data = FRAME.iloc[:9]
    result = stored(RESULTS[name](form(data)))
    expected = core.error_curve(data.to_numpy(), result.indices).errors
    assert_allclose(core.error_curve(form(data.iloc[:, ::-1]), result).errors, expected)
    assert_allclose(core.error_curve(data.to_numpy(), result).errors, expected)
    assert core.certify(data.iloc[:, ::-1], result).residual == pytest.approx(expected[-1])
    for other in data.T, data.to_numpy().T, data.set_axis(COLUMNS + 100, axis=1):
        with pytest.raises(ValueError, match=r"result.*\.indices"):
            core.error_curve(other, result)


@pytest.mark.parametrize("measure", [core.error_curve, core.certify, plot.spectrum])
def test_the_rows_of_a_square_matrix_are_not_read_as_columns(measure):
    A = FRAME.to_numpy()
    rows = apps.lowrank(A, 3, by="rows", rng=0)
    with pytest.raises(ValueError, match="holds rows"):
        measure(A, rows)
    assert core.error_curve(A.T, rows).errors[-1] == pytest.approx(rows.error)
    plt.close("all")


def test_coordinates_stand_in_for_labels_that_a_dimension_lacks():
    places = {"lat": ("cell", np.arange(N) * 3.0), "name": ("cell", list("abcdefghijkl"))}
    fields = xr.DataArray(FRAME.to_numpy(), places, ("time", "cell"))
    sensors, order = apps.place_sensors(fields, 4, weights=fields[0] ** 2), np.roll(range(N), 5)
    assert_allclose(
        apps.place_sensors(fields, 4, weights=fields[0, order] ** 2).std(), sensors.std()
    )
    readings = fields.sel(sensors.coordinates)
    expected, by_name = sensors.reconstruct(readings.values), readings.set_index(sensor="name")
    for other in readings[:, ::-1], readings.to_pandas().iloc[:, ::-1], by_name[:, ::-1].T:
        assert_allclose(sensors.reconstruct(other), expected)
    assert_allclose(sensors.reconstruct(by_name[0, ::-1].to_series()), expected[0])
    marks = plot.points(fields[0, order], sensors).collections[-1].get_offsets()
    assert_array_equal(marks[:, 1], readings[0])
    plt.close("all")
    with pytest.warns(UserWarning, match="used by position"):
        apps.place_sensors(fields, 4, weights=fields[0].assign_coords(lat=fields.lat + 1) ** 2)
