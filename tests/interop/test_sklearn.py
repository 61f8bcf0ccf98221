import anndata
import numpy as np
import pandas as pd
import polars
import pytest
import scipy.sparse
import xarray as xr
from sklearn.datasets import load_diabetes, load_digits, load_wine
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from oracles import random
from seqrcs import select_columns
from seqrcs.interop.sklearn import CollinearityFilter, ColumnSelector
from seqrcs.interop.sklearn import _selector as adapter

X = random((6, 3))


@pytest.mark.parametrize("columns", [list("abc"), [7, 5, 3], [("a", 1), ("a", 2), ("b", 1)]])
def test_masks_are_matched_by_label(columns):
    frame = pd.DataFrame(X, columns=pd.Index(columns))
    first = pd.Series([False, False, True], frame.columns[::-1])
    assert ColumnSelector(2, exclude=first).fit(frame).get_support().tolist() == [0, 1, 1]
    assert ColumnSelector(1, include=first).fit(frame).indices_.tolist() == [0]
    with pytest.raises(ValueError, match="lacks the label"):
        ColumnSelector(1, include=first.iloc[1:]).fit(frame)


def test_a_mask_follows_the_dimensions_of_a_stacked_field():
    field = xr.DataArray(random((6, 2, 2)), dims=("time", "y", "x"))
    mask = xr.DataArray([[False, True], [False, False]], dims=("x", "y"))
    selector = ColumnSelector(1, include=mask).fit(field.stack(cell=("y", "x")))
    assert selector.indices_.tolist() == [2]


def test_names_and_positions_mix():
    frame = pd.DataFrame(X, columns=list("abc"))
    assert ColumnSelector(2, include=["c", 0]).fit(frame).indices_.tolist() == [2, 0]


def test_no_random_state_means_numpys_global_one(monkeypatch):
    seeds, select = [], adapter.select_columns

    def recording(*arguments, rng, **options):
        seeds.append(rng)
        return select(*arguments, rng=rng, **options)

    monkeypatch.setattr(adapter, "select_columns", recording)
    np.random.seed(5)  # noqa: NPY002
    for state in (None, None, np.random.RandomState(5)):
        ColumnSelector(1, random_state=state).fit(X)
    assert seeds[0] == seeds[2] != seeds[1]


def test_a_labelled_mask_follows_the_feature_names_of_any_frame():
    X = np.diag([3.0, 2, 1])
    mask = pd.Series({"c": False, "b": False, "a": True})
    selector = ColumnSelector(1, exclude=mask).fit(polars.DataFrame(X, schema=list("abc")))
    assert selector.get_feature_names_out().tolist() == ["b"]


@pytest.mark.parametrize(("share", "count"), [(0.5, 50), (0.29, 29), (1.0, 100), (0.001, 1)])
def test_a_float_is_a_share_of_the_features(share, count):
    assert ColumnSelector(share).fit(random((120, 100))).get_support().sum() == count


def test_more_features_than_samples_need_oversample():
    wide = random((5, 40))
    with pytest.raises(ValueError, match=r"asks for 20 features.* oversample=True"):
        ColumnSelector(0.5).fit(wide)
    selector = ColumnSelector(0.5, oversample=True, center=True).fit(wide)
    assert (selector.transform(wide).shape, selector.rank_) == ((5, 20), 4)
    assert 0.8 < selector.efficiency_ <= 1


def test_standardising_inside_equals_a_scaler_before():
    digits = load_digits().data
    inside = ColumnSelector(5, center=True, scale=True, random_state=0).fit(digits)
    after = ColumnSelector(5, random_state=0).fit(StandardScaler().fit_transform(digits))
    assert inside.indices_.tolist() == after.indices_.tolist()
    assert np.array_equal(inside.transform(digits), digits[:, np.sort(inside.indices_)])


def test_anndata_keeps_its_names():
    data = anndata.AnnData(pd.DataFrame(np.diag([3.0, 2, 1]), list("xyz"), list("abc")))
    selector = ColumnSelector(1, exclude=["a"]).fit(data)
    assert selector.get_feature_names_out().tolist() == ["b"]
    assert selector.transform(data).tolist() == [[0], [2], [0]]


@parametrize_with_checks(
    [
        CollinearityFilter(),
        CollinearityFilter(max_vif=50, intercept=False),
        ColumnSelector(explained=0.9, center=True),
        ColumnSelector(supervised=True, center=True),
    ]
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "form",
    [
        lambda y: y,
        lambda y: 10.0 * y[:, None],
        lambda y: np.array(["b", "c", "a"])[y],
        lambda y: pd.Series(y + 0.5, dtype="category"),
        lambda y: polars.Series(np.array(["b", "c", "a"])[y]),
        lambda y: pd.get_dummies(y),
    ],
)
def test_classes_become_indicators(form):
    table, y = load_wine(return_X_y=True)
    expected = select_columns(table, 3, target=np.eye(3)[y], center=True)
    fitted = ColumnSelector(3, supervised=True, center=True).fit(table, form(y))
    assert fitted.indices_.tolist() == expected.indices.tolist()
    assert fitted.target_error_ == pytest.approx(expected.target_error)


@pytest.mark.parametrize("kind", [float, int, object])
def test_many_whole_numbers_are_a_response(kind):
    table, y = load_diabetes(return_X_y=True, as_frame=True)
    selector = ColumnSelector(explained=0.45, supervised=True, center=True)
    assert selector.fit(table, y.astype(kind)).get_feature_names_out().tolist() == ["bmi", "s5"]


@pytest.mark.parametrize("y", [None, [1, 2], ["a", None, *"abab"], [1, np.nan, 2, 1, 2, 1]])
def test_a_bad_y_is_named(y):
    with pytest.raises(ValueError, match=r"\by\b"):
        ColumnSelector(supervised=True).fit(X, y)


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_matrix, scipy.sparse.csc_array])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_filter_decides_as_if_there_were_an_intercept(form, intercept):
    x, z = random((2, 60))
    table = form(np.c_[np.eye(3)[np.arange(60) % 3], x, x + z / 10, np.full(60, 7)])
    exact = CollinearityFilter(intercept=intercept).fit(table)
    assert exact.indices_.tolist() == ([0, 1, 3, 4] if intercept else [0, 1, 2, 3, 4])
    limited = CollinearityFilter(max_vif=10, intercept=intercept).fit(table)
    assert limited.indices_.tolist() == ([0, 1, 3] if intercept else [0, 1, 3, 5])
    assert scipy.sparse.issparse(limited.transform(table)) == scipy.sparse.issparse(table)


def test_the_filter_keeps_names():
    frame = pd.DataFrame(np.c_[X, X[:, 0] + 1], columns=list("abcd"))
    kept = CollinearityFilter().set_output(transform="pandas").fit_transform(frame)
    pd.testing.assert_frame_equal(kept, frame[list("abc")])


def test_integers_that_could_be_counts_get_a_warning():
    with pytest.warns(UserWarning, match="read as 15 classes"):
        ColumnSelector(2, supervised=True).fit(random((150, 4)), np.arange(150) % 15)


def test_a_limit_beyond_the_features_does_not_bind():
    assert ColumnSelector(50, explained=1).fit(X).rank_ == 3
