"""A limit on variance inflation, against a regression for every column and step."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from statsmodels.stats.outliers_influence import variance_inflation_factor

from oracles import DTYPES, double, graded, random, standardise
from seqrcs.applications import independent_columns
from strategies import seeds

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def largest_factor(X):
    Z = standardise(X[:, np.ptp(X.real, axis=0) > 0])
    if not Z.size or Z.shape[1] >= len(Z):
        return np.inf if Z.size else 0
    _, sigma, Vh = np.linalg.svd(Z / np.linalg.norm(Z, axis=0), full_matrices=False)
    return (np.abs(Vh.T / np.maximum(sigma, 1e-100)) ** 2).sum(axis=1).max()


def by_trial(X, max_vif, rtol):
    X, kept = double(X), []
    for j, column in enumerate(X.T):
        Q = np.linalg.qr(X[:, kept])[0]
        left = np.linalg.norm(column - Q @ (Q.conj().T @ column))
        if left > rtol * np.linalg.norm(column) and largest_factor(X[:, [*kept, j]]) <= max_vif:
            kept.append(j)
    return kept


@given(
    seeds,
    st.sampled_from([(300, 12), (20, 15), (12, 150), (400, 90)]),
    st.sampled_from(DTYPES),
    st.sampled_from([1.5, 5, 100]),
    st.sampled_from([1e-4, 0.05]),
    st.sampled_from([np.array, scipy.sparse.csr_array, da.from_array]),
)
def test_the_columns_are_those_of_the_usual_loop(seed, shape, dtype, max_vif, rtol, form):
    rng = np.random.default_rng(seed)
    X = graded(*shape, 1e-2, dtype, seed)
    X = (X + X.std() * 10 ** rng.uniform(-2, 2, shape[1])) * 10 ** rng.uniform(-3, 3, shape[1])
    X[:, rng.integers(shape[1], size=2)] = rng.choice([0, 1, 0.1])
    X[:, -1] = X[:, 1]
    found = independent_columns(form(X := X.astype(dtype)), rtol=rtol, max_vif=max_vif)
    assert found.kept.tolist() == by_trial(X, max_vif, rtol)
    for j, relation in zip(found.dropped[:5], found.relations.T, strict=False):
        Q = np.linalg.qr(double(X[:, found.kept[found.kept < j]]))[0]
        fit = Q @ (Q.conj().T @ X[:, j])
        assert_allclose(X[:, found.kept] @ relation, fit, atol=1e-3 * np.abs(X[:, j]).max())


def test_the_factors_are_those_of_statsmodels():
    table = load_breast_cancer(as_frame=True).data

    def largest(names):
        design = sm.add_constant(table[list(names)]).to_numpy()
        return max(variance_inflation_factor(design, j) for j in range(1, design.shape[1]))

    found = independent_columns(table, max_vif=5)
    assert largest(found.kept_labels) <= 5
    assert min(largest([*found.kept_labels, name]) for name in found.dropped_labels) > 5
    shown = f"{largest(table.columns[:3]):.4g}"
    assert f"'mean perimeter' would lift a variance inflation factor to {shown}\n" in repr(found)
    assert_array_equal(independent_columns(table + 1e7, max_vif=5).kept, found.kept)
    assert_array_equal(
        independent_columns(sm.add_constant(table), max_vif=5).kept[1:], found.kept + 1
    )


def test_a_full_set_of_dummies_loses_its_last_even_without_a_constant():
    dummies = pd.get_dummies(np.arange(60) % 3)
    assert independent_columns(dummies).dropped.tolist() == []
    assert independent_columns(dummies, max_vif=10).dropped.tolist() == [2]


def test_orthogonal_columns_meet_a_limit_of_one():
    Q = np.linalg.qr(np.c_[np.ones(50), random((50, 6))])[0]
    assert len(independent_columns(Q + 3, max_vif=1).kept) == 7


@pytest.mark.parametrize("max_vif", [0.5, np.nan, "5"])
def test_a_bad_limit_is_named(max_vif):
    with pytest.raises((ValueError, TypeError), match="max_vif"):
        independent_columns(np.eye(3), max_vif=max_vif)
