"""Excluded rows may lack entries. The reference is the matrix without those rows."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import zarr
from numpy.testing import assert_allclose, assert_array_equal

from oracles import random
from seqrcs.applications import deim, pod_deim


def masked(S):
    return np.ma.array(np.nan_to_num(S, nan=1e300), mask=np.isnan(S))


FORMS = {
    "array": np.asarray,
    "masked": masked,
    "sparse": scipy.sparse.csr_array,
    "Zarr": lambda S: zarr.create_array({}, data=S, chunks=(40, 5)),
    "Dask": lambda S: da.from_array(S, (25, 3)),
    "masked Dask": lambda S: da.from_array(masked(S), (25, 3)),
}
MASS = scipy.sparse.diags_array([1.0, 4, 1], offsets=[-1, 0, 1], shape=(60, 60), format="csr")
CLEAN, EXCLUDED = random((60, 5)), np.arange(20, 35)
GAPPY = CLEAN.copy()
GAPPY[22:28] = GAPPY[31, 4] = np.nan
KEPT = np.flatnonzero(np.isfinite(GAPPY).all(axis=1))


@pytest.mark.parametrize(("function", "M"), [(deim, None), (pod_deim, None), (pod_deim, MASS)])
@pytest.mark.parametrize("form", FORMS)
def test_excluded_rows_with_gaps_stay_nan(form, function, M, tune):
    tune(kept_basis_entries=0)
    result = function(FORMS[form](GAPPY), n_points=7, exclude=EXCLUDED, weights=M)
    expected = function(
        CLEAN[KEPT],
        n_points=7,
        exclude=np.isin(KEPT, EXCLUDED),
        weights=None if M is None else M[KEPT][:, KEPT],
    )
    assert_array_equal(result.indices, KEPT[expected.indices])
    assert result.error_constant == pytest.approx(expected.error_constant)
    if function is pod_deim:
        assert_allclose(result.singular_values, expected.singular_values)
    fields = np.asarray(result.interpolate(CLEAN[result.indices]))
    assert_allclose(fields[KEPT], CLEAN[KEPT])
    assert np.isnan(np.delete(fields, KEPT, axis=0)).all()


@pytest.mark.parametrize("form", FORMS)
def test_a_gap_in_another_row_is_located(form):
    what = "a masked entry" if "masked" in form else "NaN"
    with pytest.raises(ValueError, match=f"snapshots has {what} at row 31, column 4"):
        pod_deim(FORMS[form](GAPPY), exclude=range(30))


def test_infinity_is_no_gap():
    with pytest.raises(ValueError, match="infinity at row 22, column 0"):
        pod_deim(np.nan_to_num(GAPPY, nan=np.inf), exclude=EXCLUDED)


def test_a_pickle_keeps_the_gaps_and_names_no_private_class():
    result = deim(masked(GAPPY), 7, exclude=EXCLUDED, weights=MASS)
    matrix, pickled = result.interpolation_matrix, pickle.dumps(result)
    assert b"._" not in b" ".join(word for word in pickled.split(b"\x94") if b"seqrcs" in word)
    assert_allclose(pickle.loads(pickled).interpolate(np.eye(7)), matrix, atol=1e-14)
    assert np.isnan(matrix[31]).all()


@pytest.mark.parametrize("form", [np.asarray, masked])
def test_the_snapshots_are_neither_copied_nor_changed(form, tune):
    tune(copy_entries=2**14)
    S, land = random((20_000, 40)), np.arange(20_000) % 3 == 0
    S[land] = np.nan
    S = form(S)
    S.setflags(write=False)
    pod_deim(S[:600], 2, exclude=land[:600])  # compiles
    tracemalloc.start()
    pod_deim(S, 2, exclude=land)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * S.nbytes


@pytest.mark.parametrize("form", [np.asarray, masked, list])
def test_weights_and_costs_may_be_missing_at_excluded_points(form):
    S, land, area = random((20, 4)), np.arange(20) < 5, np.linspace(1, 2, 20)
    gappy = form(np.where(land, np.nan, area))
    found = pod_deim(S, 3, exclude=land, weights=gappy, costs=gappy, rng=0)
    expected = pod_deim(S[5:], 3, weights=area[5:], costs=area[5:], rng=0)
    assert set(found.indices) == set(expected.indices + 5)
    assert_allclose(found.singular_values, expected.singular_values)
    assert not np.isfinite(np.ma.filled(gappy, np.nan)[:5]).any()
    with pytest.raises(ValueError, match=r"weights.*(NaN|masked)"):
        deim(S, exclude=[0], weights=gappy)


def test_a_mask_of_integers_stays_indices_but_warns():
    with pytest.warns(UserWarning, match="read as indices"):
        assert set(deim(random((4, 2)), exclude=[0, 0, 1, 1]).indices) == {2, 3}
