import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import kernel_approximation
from sklearn.datasets import load_digits
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.estimator_checks import parametrize_with_checks

from seqrcs.interop.sklearn import Nystroem

X = load_digits().data[:400] / 16


@parametrize_with_checks([Nystroem(n_components=5), Nystroem("poly", objective="volume")])
@pytest.mark.filterwarnings("ignore:n_components > n_samples")
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "rbf", "gamma": 0.05},
        {"kernel": "laplacian"},
        {"kernel": "chi2", "gamma": 0.05},
        {"kernel": "poly", "degree": 2, "coef0": 0.5},
        {"kernel": "linear"},
        {"kernel": "cosine"},
        {"kernel": Matern(3, nu=0.5) + WhiteKernel(0)},
        {"kernel": lambda x, y, c: (x @ y + c) ** 2, "kernel_params": {"c": 2}},
    ],
)
def test_it_maps_as_scikit_learn_does_with_less_error(options):
    ours = Nystroem(**options, n_components=20, random_state=0).fit(X)
    theirs = kernel_approximation.Nystroem(**options, n_components=20, random_state=0)
    assert np.square(ours.transform(X)).sum() > np.square(theirs.fit_transform(X)).sum()
    assert {key for key in vars(theirs) if key.endswith("_")} <= set(vars(ours))
    assert_array_equal(ours.components_, X[ours.component_indices_])
    order = np.argsort(theirs.fit(ours.components_).component_indices_)
    assert_allclose(ours.normalization_, theirs.normalization_[np.ix_(order, order)], atol=1e-6)
    assert_allclose(ours.transform(X[:50]), theirs.transform(X[:50])[:, order], atol=1e-6)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_sparse_input_and_a_precomputed_kernel_give_the_same_map(kernel):
    K = pairwise_kernels(X, metric=kernel)
    expected = Nystroem(kernel, n_components=20, random_state=0).fit(X).transform(X[:9])
    for name, data in (kernel, scipy.sparse.csr_array(X)), ("precomputed", K):
        fitted = pickle.dumps(Nystroem(name, n_components=20, random_state=0).fit(data))
        assert_allclose(pickle.loads(fitted).transform(data[:9]), expected, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_width_is_kept_beyond_the_rank(dtype):
    points = X[:, 18:23].astype(dtype)
    features = Nystroem("linear", n_components=50, random_state=0).fit_transform(points)
    assert (features.shape, features.dtype) == ((400, 50), dtype)
    assert_allclose(features @ features.T, points @ points.T, atol=1e3 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    "options", [{"kernel": "sigmoid", "gamma": 0.2}, {"kernel": "additive_chi2"}]
)
def test_an_indefinite_kernel_gets_random_landmarks(options):
    with pytest.warns(UserWarning, match="landmarks are random.*not positive semidefinite"):
        ours = Nystroem(**options, n_components=20, random_state=0).fit(X)
    theirs = kernel_approximation.Nystroem(**options, n_components=20).fit(ours.components_)
    order = np.argsort(theirs.component_indices_)
    assert_allclose(ours.transform(X), theirs.transform(X)[:, order], atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": "gauss"}, "kernel='gauss'"),
        ({"gamma": -1}, "gamma=-1"),
        ({"kernel": np.dot, "gamma": 1}, "kernel_params"),
        ({"kernel": "precomputed"}, "square"),
        ({"n_components": 0}, "n_components=0"),
        ({"objective": "trace"}, "objective='trace'"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Nystroem(**options).fit(X)


def test_outliers_do_not_drown_the_other_points_in_single_precision():
    points = np.random.default_rng(1).lognormal(0, 1.5, (1000, 5))
    K = pairwise_kernels(points, metric="poly")
    features = Nystroem("poly", random_state=0).fit_transform(points.astype("f4"))
    assert np.median(np.abs(features @ features.T / K - 1)) < 1e-3
