"""`center` and `scale`, and what a selection says when it ends at the rank."""

import tracemalloc
import warnings

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from oracles import (
    assert_certified,
    best_swap_by_distances,
    counts,
    eps,
    graded,
    lapack_pivots,
    of_rank,
    projection_error,
    random,
    rounding,
    score_tolerance,
    standardise,
)
from seqrcs import select_columns
from seqrcs.core import certify, error_curve
from strategies import (
    as_if_large,
    bounds,
    cases,
    constraints,
    embeddings,
    matrix_shapes,
    objectives,
    seeds,
    tall_shapes,
)

BOTH = {"center": True, "scale": True}
FLAGS = st.sampled_from([BOTH, BOTH | {"center": False}, BOTH | {"scale": False}])
FORMS = {
    "C": np.ascontiguousarray,
    "Fortran": np.asfortranarray,
    "csr": scipy.sparse.csr_array,
    "Dask": lambda A: da.from_array(A, chunks=(-(-len(A) // 3), -(-A.shape[1] // 2))),
}


@settings(max_examples=settings().max_examples // 2)
@given(cases(matrix_shapes | tall_shapes), FLAGS, st.data(), bounds, objectives, embeddings, seeds)
def test_certificates_refer_to_the_standardised_matrix(
    case, flags, data, f, objective, embedding, seed
):
    Z, k = standardise(case.clean, **flags), data.draw(st.integers(1, min(case.clean.shape)))
    include, exclude = data.draw(st.just(([], [])) | constraints(Z.shape[1], k))
    options = {"f": f, "objective": objective, "include": include, "exclude": exclude}
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "could not reach f")
        found = case.run(select_columns, k, embedding=embedding, rng=seed, **flags, **options)
    chosen, low = found.independent, Z.astype(case.clean.dtype)
    assert len(set(found.indices) - set(exclude)) == k
    assert found.indices[: len(include)].tolist() == list(include)
    if not np.delete(Z, exclude, axis=1).any():
        assert found.rank == 0
        return
    if objective == "volume":
        warned = any("could not reach f" in str(warning.message) for warning in caught)
        assert warned == (found.certificate.f > f)
        assert len(include) or found.certificate.f <= max(f, 1 + score_tolerance(low, chosen))
    true_f = best_swap_by_distances(Z, chosen, np.isin(chosen, include).sum(), exclude)
    tolerance = (score_tolerance(low, chosen) + rounding(low)) * max(true_f, 1)  # and the scales
    assert found.certificate.f >= true_f - tolerance
    error, magnified = projection_error(Z, chosen), max(best_swap_by_distances(Z, chosen), 1)
    slack = 2 * rounding(low) * magnified + eps(low) ** 0.5 * error
    assert found.certificate.residual >= error - slack
    if found.certificate.exact:
        assert found.certificate.f <= true_f + tolerance
        assert found.certificate.residual <= error + slack
    assert found.rank == k or len(include) or len(exclude) or error <= slack * Z.shape[1] ** 0.5


@pytest.mark.parametrize("shape", [(25, 6000), (3000, 40), (300, 400)])
def test_every_form_gives_the_columns_of_the_explicit_matrix(shape):
    A = counts(*shape)
    Z = standardise(A)
    expected = select_columns(Z, 8, rng=0)
    assert_certified(Z, expected.indices, expected.certificate, f=2)
    for name, form in FORMS.items():
        found = select_columns(form(A), 8, rng=0, **BOTH)
        assert found.indices.tolist() == expected.indices.tolist(), name
        audit = certify(form(A), found.indices, **BOTH)
        assert audit.f == pytest.approx(expected.certificate.f, rel=1e-8)
        assert audit.residual == pytest.approx(expected.certificate.residual, rel=1e-8)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "mean"), [(np.float32, 2**21 + 1), (np.float64, 10**15 + 1)])
@pytest.mark.parametrize("shape", [(7, 300), (1300, 9)])
def test_a_large_mean_costs_no_digits(form, dtype, mean, shape):
    rng = np.random.default_rng(0)
    small = rng.integers(-9, 10, (shape[0], 3)) @ rng.integers(1, 9, (3, shape[1]))
    found = select_columns(FORMS[form]((small + mean).astype(dtype)), rtol=0, center=True, rng=0)
    assert found.rank == 3
    assert found.certificate.residual < 20 * np.finfo(dtype).eps


@pytest.mark.parametrize("form", ["C", "csr"])
@pytest.mark.parametrize("shape", [(12, 40), (400, 12)])
def test_scale_undoes_any_units(form, shape, dtype):
    A = random(shape, dtype) * (random(shape, seed=1) > 0)
    reach = np.finfo(dtype).maxexp * 0.85
    units = np.exp2(np.random.default_rng(0).integers(-reach, reach, shape[1])).astype(dtype)
    found = select_columns(FORMS[form](A * units), 5, rng=0, **BOTH)
    assert found.indices.tolist() == select_columns(A, 5, rng=0, **BOTH).indices.tolist()


def test_columns_that_are_constant_within_rounding_are_not_chosen():
    A = random((50, 6))
    A[:, 0], A[:, 1] = 0.1, 1e20 * np.where(A[:, 2] > 0, 0.1 + 0.2, 0.3)
    for scale in (False, True):
        assert set(select_columns(A, rtol=0, center=True, scale=scale).indices) == {2, 3, 4, 5}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("shape", [(6, 40), (400, 6)])
def test_nan_is_reported_where_it_is(form, shape):
    A = random(shape)
    A[4, 3] = np.nan
    with pytest.raises(ValueError, match="NaN at row 4, column 3"):
        select_columns(FORMS[form](A), 2, **BOTH)


def test_flags_must_be_booleans():
    with pytest.raises(TypeError, match="scale='std' is not a bool"):
        select_columns(np.eye(3), 1, scale="std")


def test_sparse_input_stays_sparse():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((20_000, 30_000), density=2e-4, random_state=rng, format="csc")
    tracemalloc.start()
    found = select_columns(A, 2, rng=0, **BOTH)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 20_000 * 30_000 / 20
    Q = np.linalg.qr(standardise(A[:, found.indices].toarray()))[0]  # orthogonal to the means
    squares = A.power(2).sum(axis=0) - A.sum(axis=0) ** 2 / 20_000
    captured = ((A.T @ Q) ** 2).sum(axis=1)[squares > 0] / squares[squares > 0]
    assert found.certificate.residual == pytest.approx(np.sqrt(1 - captured.mean()), rel=1e-9)


@pytest.mark.parametrize("shape", [(6, 50), (600, 20)])
def test_padding_warns_and_passes_over_constant_columns(shape):
    A = of_rank(*shape, 2)
    A[:, :3] = 5
    with pytest.warns(UserWarning, match="rank, 2, so the last 3 .* rtol.* oversample"):
        found = select_columns(A, 5, center=True, exclude=[3])
    assert found.indices.min() > 3
    assert len(set(found.indices)) == 5


@pytest.mark.parametrize("rows", [40, 50_000])
@pytest.mark.parametrize("target", [{"k": 3, "rtol": 0}, {"rtol": 1e-10}])
def test_columns_lost_to_their_units_are_named(rows, target):
    stamps = 1.7e18 + 1e15 * random(rows)
    frame = pd.DataFrame({"one": 1.0, "time": stamps, "price": random(rows, seed=1)})
    with pytest.warns(UserWarning, match=r"\[one, price\].*scale=True"):
        assert select_columns(frame, **target).rank == 1
    with warnings.catch_warnings(action="error"):
        assert select_columns(frame, **target, scale=True).rank == 3


def test_small_columns_that_depend_on_the_others_get_no_warning():
    A = of_rank(30, 200, 4) * np.geomspace(1, 1e-40, 200)
    A[:, :5], A[:, 5] = of_rank(30, 200, 4)[:, :5], 0
    with warnings.catch_warnings(action="error"):
        assert select_columns(A, rtol=0).rank == 4


@pytest.mark.parametrize("iterated", [False, True])
@pytest.mark.parametrize("shape", [(40, 500), (500, 40)])
@pytest.mark.parametrize("form", ["C", "csr", "Dask"])
def test_the_error_curve_agrees_with_projections_and_the_svd(form, shape, iterated, tune):
    if iterated:
        tune(largest_svd=0)
    A = graded(*shape, 1e-40, np.complex128) + 3
    A[:, 9] = A[:, 2]
    for options in ({"center": False, "scale": False}, BOTH):
        Z, chosen = standardise(A, **options), [2, 9, 30, 4, 7, 11, 0, 8]
        curve = error_curve(FORMS[form](A), chosen, **options)
        distinct = [[j for j in chosen[:count] if j != 9] for count in range(9)]
        sigma = scipy.linalg.svdvals(Z)
        best = [np.linalg.norm(sigma[count:]) / np.linalg.norm(sigma) for count in range(9)]
        assert curve.errors == pytest.approx(
            [projection_error(Z, own) for own in distinct], rel=1e-5
        )
        assert curve.best == pytest.approx(best, rel=1e-5)


def test_the_error_curve_ends_at_the_certificate():
    frame = pd.DataFrame(counts(30, 200)).add_prefix("gene")
    found = select_columns(frame, 6, rng=0, **BOTH)
    for selection in (found, found.labels, found.indices):
        curve = error_curve(frame, selection, **BOTH)
        assert curve.errors[[0, -1]] == pytest.approx([1, found.certificate.residual])
    assert error_curve(np.zeros((3, 4)), [1]).errors.tolist() == [0, 0]
    assert error_curve(np.empty((0, 4)), []).best.tolist() == [0]


@pytest.mark.parametrize("shape", [(30, 40), (40, 30)])
@pytest.mark.parametrize("options", [{"objective": "error"}, {"explained": 0.3}])
def test_the_search_by_error_takes_centred_sparse_input_that_stays_sparse(shape, options):
    A = random(shape) * (random(shape, seed=1) > 0.5)
    with as_if_large():
        found = select_columns(scipy.sparse.csr_array(A), 5, **options, **BOTH, rng=0)
    Z = standardise(A)
    error = projection_error(Z, found.indices)
    assert found.certificate.residual == pytest.approx(error)
    assert error < projection_error(Z, lapack_pivots(Z, found.rank))
