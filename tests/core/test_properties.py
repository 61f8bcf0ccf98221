"""The core's promises, on matrices of any shape, type, layout, scale and rank."""

import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from oracles import (
    best_swap_by_distances,
    double,
    eps,
    longest,
    projection_error,
    residual,
    rounding,
    score_tolerance,
)
from seqrcs import select_columns
from seqrcs.core import certify, leverage_scores, qrcp, se_qrcs, srrqr
from strategies import (
    bounds,
    cases,
    constraints,
    embeddings,
    long_shapes,
    matrix_shapes,
    objectives,
    seeds,
    tall_shapes,
    targets,
)

pytestmark = pytest.mark.filterwarnings("ignore:could not reach rtol")

shapes = matrix_shapes | long_shapes | tall_shapes


def select(case, function, **options):
    """Run a selection, and tell whether it warned that f is out of reach."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "could not reach f")
        result = case.run(function, **options)
    return result, any("could not reach f" in str(warning.message) for warning in caught)


def assert_stops_where_asked(A, indices, rank, target, allowed=slice(None)):
    k, rtol = target.get("k"), target.get("rtol")
    assert len(set(indices)) == len(indices) >= rank
    if k is not None:
        assert len(indices) == k if rtol is None else len(indices) <= k
    if rank != k:
        worst = longest(residual(A, indices[:rank])[:, allowed])
        assert worst <= ((rtol or 0) + 2 * rounding(A)) * longest(A[:, allowed])


def assert_certificate_holds(A, indices, certificate, n_forced=0, excluded=()):
    if not A.any():
        assert certificate.f == certificate.residual == 0
        return
    tolerance = score_tolerance(A, indices)
    true_f = best_swap_by_distances(A, indices, n_forced, excluded)
    gap = certificate.f - true_f
    assert -gap <= tolerance * max(true_f, 1)
    assert not certificate.exact or gap <= tolerance * max(true_f, 1)
    error = projection_error(A, indices)
    # Rounding the chosen columns moves each residual by that much times its coefficients.
    magnified = rounding(A) * max(best_swap_by_distances(A, indices), 1)
    gap, slack = certificate.residual - error, magnified + eps(A) ** 0.5 * error
    assert -gap <= slack
    assert not certificate.exact or gap <= slack
    sigma, k = scipy.linalg.svdvals(double(A)), len(indices)
    if k:
        rho, noise = certificate.rho * (1 + tolerance), rounding(A) * sigma[0]
        assert np.all(sigma[:k] <= rho * scipy.linalg.svdvals(double(A)[:, indices]) + noise)
        tail = scipy.linalg.svdvals(residual(A, indices))[: len(sigma) - k]
        assert np.all(tail <= rho * sigma[k:] + noise)


@given(cases(shapes), st.data(), bounds, objectives, embeddings, st.booleans(), seeds)
def test_selections(case, data, f, objective, embedding, certified, seed):
    A, target = case.clean, data.draw(targets(min(case.clean.shape)))
    options = {"f": f, "objective": objective, "embedding": embedding, "certify": certified}
    result, warned = select(case, select_columns, **target, **options, rng=seed)
    assert_stops_where_asked(A, result.indices, result.rank, target)
    assert (result.certificate is not None) == certified
    if certified:
        independent = result.independent
        assert_certificate_holds(A, independent, result.certificate)
        if objective == "volume":
            assert warned == (result.certificate.f > f)
            assert result.certificate.f <= max(f, 1 + score_tolerance(A, independent))


@given(cases(shapes), st.data(), bounds, objectives, embeddings, seeds)
def test_constrained_selections(case, data, f, objective, embedding, seed):
    A = case.clean
    k = data.draw(st.integers(1, min(A.shape)))
    include, exclude = data.draw(constraints(A.shape[1], k))
    options = {"include": include, "exclude": exclude, "objective": objective, "f": f}
    result, warned = select(case, select_columns, k=k, embedding=embedding, **options, rng=seed)
    indices = result.indices
    assert len(set(indices) - set(exclude)) == len(indices) == k
    assert indices[: len(include)].tolist() == include.tolist()
    if objective == "volume":
        assert warned == (result.certificate.f > f)
    n_forced = np.isin(result.independent, include).sum()
    assert_certificate_holds(A, result.independent, result.certificate, n_forced, exclude)


@given(cases(shapes), st.data(), st.sampled_from([se_qrcs, srrqr, qrcp]), seeds)
def test_factorisations(case, data, factor, seed):
    A, target = case.clean, data.draw(targets(min(case.clean.shape)))
    options = {}
    if factor is se_qrcs:
        k_sketch = data.draw(st.none() | st.integers(1, len(A)))
        options = {"embedding": data.draw(embeddings), "k_sketch": k_sketch, "rng": seed}
    result, _ = select(case, factor, **target, **options)
    Q, R, perm = result
    k = Q.shape[1]
    assert Q.dtype == R.dtype == A.dtype
    assert sorted(perm) == list(range(A.shape[1]))
    assert not np.tril(R, -1).any()
    extended = Q.astype(np.result_type(Q, np.longdouble))  # or long sums add their own error
    assert np.abs(extended.conj().T @ extended - np.eye(k)).max(initial=0) <= rounding(A)
    assert longest(double(Q).conj().T @ A[:, perm] - R / case.scale) <= rounding(A) * longest(A)
    assert longest(A[:, perm[:k]] - double(Q) @ R[:, :k] / case.scale) <= rounding(A) * longest(A)
    assert_stops_where_asked(A, perm[:k], result.rank, target)
    if factor is qrcp:  # each pivot is the longest residual
        for step in range(result.rank):
            left = residual(A, perm[:step])
            pivot = np.linalg.norm(left[:, perm[step]])
            assert pivot >= longest(left) * (1 - eps(A) ** 0.2) - rounding(A) * longest(A)
    else:
        assert_certificate_holds(A, perm[: result.rank], result.certificate)


@given(cases(shapes), st.data(), seeds)
def test_audits(case, data, seed):
    A = case.clean
    indices = np.random.default_rng(seed).permutation(A.shape[1])
    indices = indices[: data.draw(st.integers(0, min(A.shape)))]
    certificate = case.run(certify, indices)
    assert certificate.exact
    lengths = np.linalg.norm(double(A)[:, indices], axis=0)
    if certificate.f == np.inf:
        unit = double(A)[:, indices] / np.maximum(lengths, 1e-300)
        assert scipy.linalg.svdvals(unit)[-1] <= 2 * rounding(A)
    elif score_tolerance(A, indices) < 0.1:
        assert_certificate_holds(A, indices, certificate)


@given(cases(), st.booleans(), seeds)
def test_leverage_scores(case, approximate, seed):
    A, scores = case.clean, case.run(leverage_scores, approximate=approximate, rng=seed)
    assert np.all((scores >= 0) & (scores <= 1))
    _, sigma, Vh = np.linalg.svd(double(A), full_matrices=False)
    # Directions below half the digits may count or not, as the rows are equilibrated first.
    certain = np.linalg.norm(Vh[sigma > eps(A) ** 0.5 * sigma[0]], axis=0) ** 2
    slack = 30 * eps(A) ** 0.5
    assert approximate or np.all(scores >= certain - slack)
    if not np.any((sigma > 1e-30) & (sigma <= eps(A) ** 0.5 * sigma[0])):
        factor = 3 if approximate else 1
        assert np.all((certain / factor - slack <= scores) & (scores <= certain * factor + slack))


@given(cases(), embeddings.filter(bool), seeds)
def test_a_sketch_is_the_product_with_its_matrix(case, embedding, seed):
    A, omega = case.clean, case.run(embedding.matrix, rng=seed)
    omega = omega.toarray() if scipy.sparse.issparse(omega) else omega
    difference = case.run(embedding.sketch, rng=seed) / case.scale - double(A) @ omega.T
    assert longest(difference) <= rounding(A) * np.linalg.norm(double(A)) * longest(omega.T)


@given(cases(sparse=False), st.data(), embeddings, objectives, st.sampled_from([np.nan, -np.inf]))
def test_one_bad_entry_is_always_found(case, data, embedding, objective, value):
    A = np.array(case.given)
    i, j = (data.draw(st.integers(0, length - 1)) for length in A.shape)
    A[i, j] = value
    options = {"embedding": embedding, "objective": objective, "certify": data.draw(st.booleans())}
    with pytest.raises(ValueError, match=f"at row {i}, column {j};"):
        case.run(lambda _: select_columns(A, **data.draw(targets(min(A.shape))), **options, rng=0))
