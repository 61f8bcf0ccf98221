"""DEIM in a weighted norm, against a dense Cholesky factor and an SVD."""

import pickle

import dask.array as da
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pymor.operators.constructions import ConcatenationOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.sparse.linalg import aslinearoperator

from oracles import DTYPES, double, eps, random, relative, with_spectrum
from seqrcs.applications import deim, pod_deim
from seqrcs.applications.deim import _solver
from seqrcs.interop.pymor import qdeim


def line(n, grading=3):
    """Return the nodes of a graded mesh, and the mass and stiffness of its linear elements."""
    x = np.linspace(0, 1, n) ** grading

    def assemble(own, shared):
        diagonal = np.r_[own, 0] + np.r_[0, own]
        return scipy.sparse.diags_array([shared, diagonal, shared], offsets=[-1, 0, 1]).tocsr()

    h = np.diff(x)
    return x, assemble(h / 3, h / 6), assemble(1 / h, -1 / h)


def layers(x):
    return np.exp(-np.outer(x, np.geomspace(1, 1e4, 40)))


def root(M):
    M = M.toarray() if scipy.sparse.issparse(M) else np.diag(M) if M.ndim == 1 else M
    return scipy.linalg.cholesky(double(M))


def projector_norm(matrix, indices, M):
    R = root(M)
    return np.linalg.norm(R @ double(np.asarray(matrix)) @ np.linalg.inv(R)[indices], 2)


def least_norm(U, indices, M):
    """No map from these samples that reproduces U has a smaller norm."""
    R = root(M)
    seen, Q = scipy.linalg.orth(np.linalg.inv(R)[indices].conj().T), np.linalg.qr(R @ U)[0]
    return 1 / scipy.linalg.svdvals(seen.conj().T @ Q)[-1]


X, MASS, STIFFNESS = line(150)


@pytest.mark.filterwarnings("ignore:include and exclude leave")
@settings(max_examples=settings().max_examples // 3)
@given(
    st.sampled_from(DTYPES),
    st.sampled_from(["vector", "mass", "H1", "complex"]),
    st.sampled_from([lambda M: M, lambda M: M.toarray(), aslinearoperator]),
    st.integers(1, 6),
    st.sampled_from([0, 0, 1, 7]),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_constant_is_the_norm_of_what_interpolates(
    dtype, kind, form, m, extra, is_limited, seed
):
    n = 30
    _, mass, stiffness = line(n, 2)
    phases = scipy.sparse.diags_array(np.exp(1j * np.arange(n)))
    M = {"H1": mass + stiffness, "complex": phases @ mass @ phases.conj()}.get(kind, mass)
    M, weights = (M.sum(axis=1),) * 2 if kind == "vector" else (M, form(M))
    U = random((n, m), dtype, seed)
    limits = {"include": [3], "exclude": range(20, 26), "costs": np.arange(n) % 3}
    result = deim(U, m + extra, weights=weights, rng=0, **(limits if is_limited else {}))
    result, close = pickle.loads(pickle.dumps(result)), 1e-8 + 1e3 * eps(U)
    indices, matrix = result.indices, result.interpolation_matrix
    assert len(set(indices)) == m + extra
    assert not is_limited or (indices[0] == 3 and not set(indices) & set(range(20, 26)))
    assert result.error_constant == pytest.approx(projector_norm(matrix, indices, M), rel=close)
    assert result.error_constant == pytest.approx(least_norm(U, indices, M), rel=close)
    values = random(len(indices), dtype, seed + 1)
    assert relative(result.interpolate(values) - matrix @ values, matrix @ values) < close
    assert relative(result.interpolate(U[indices]) - U, U) < close
    assert eps(matrix) == eps(U)


def test_weighting_lowers_the_constant_on_a_graded_mesh():
    x, M, _ = line(400, 4)
    S = np.exp(-((x[:, None] - np.linspace(0, 1, 60)) ** 2) / 0.02) + random((400, 60)) * 1e-3
    plain, weighted = pod_deim(S, 20, rng=0), pod_deim(S, 20, weights=M, rng=0)
    constants = [projector_norm(r.interpolation_matrix, r.indices, M) for r in (plain, weighted)]
    assert weighted.error_constant == pytest.approx(constants[1])
    assert constants[0] > 20 * constants[1]


def test_a_stiffness_matrix_does_not_draw_the_points_to_the_small_cells():
    U, M = np.cos(np.pi * np.outer(X, np.arange(8))), MASS + STIFFNESS
    assert deim(U, weights=M).error_constant <= least_norm(U, deim(U).indices, M) * (1 + 1e-8)


@pytest.mark.parametrize("M", [MASS.diagonal(), MASS, MASS + STIFFNESS], ids=["vector", "L2", "H1"])
def test_the_pod_keeps_its_small_singular_values(dtype, M, tune):
    tune(mass_panel_entries=1)
    R, least = root(M), np.finfo(dtype).eps ** 0.7
    S = with_spectrum(len(X), 24, np.geomspace(1, least, 20), dtype)
    P, sigma, _ = np.linalg.svd(R @ double(S), full_matrices=False)
    result = pod_deim(S, 18, weights=M)
    assert_allclose(result.singular_values, sigma, rtol=eps(S) ** 0.7, atol=50 * eps(S) * sigma[0])
    modes = R @ double(result.basis)
    assert (result.basis.dtype, eps(result.singular_values)) == (dtype, eps(S))
    assert_allclose(modes.conj().T @ modes, np.eye(18), atol=eps(S) ** 0.7)
    assert_allclose(np.abs(P[:, :4].conj().T @ modes[:, :4]), np.eye(4), atol=eps(S) ** 0.7)
    shares = np.cumsum(sigma**2) / np.sum(sigma**2)
    assert pod_deim(S, energy=0.999, weights=M).basis.shape[1] == 1 + np.sum(shares < 0.999)


def test_real_snapshots_have_complex_modes_in_a_complex_product():
    phases = scipy.sparse.diags_array(np.exp(1j * np.arange(150)))
    S, M = random((150, 6)), phases @ MASS @ phases.conj()
    result, (P, sigma, _) = pod_deim(S, 3, weights=M), np.linalg.svd(root(M) @ S)
    assert_allclose(result.singular_values, sigma)
    assert_allclose(np.abs(P[:, :3].conj().T @ root(M) @ result.basis), np.eye(3), atol=1e-12)


@pytest.mark.parametrize("weight", [1, 7, 1e-300, 1e300])
def test_uniform_weights_give_the_unweighted_answer(weight):
    expected = pod_deim(layers(X), 6, n_points=9, rng=0)
    for weights in (np.full((10, 15), weight), weight * scipy.sparse.eye_array(150)):
        result = pod_deim(layers(X), 6, n_points=9, weights=weights, rng=0)
        assert_array_equal(result.indices, expected.indices)
        assert result.error_constant == pytest.approx(expected.error_constant)
        assert_allclose(result.singular_values / weight**0.5, expected.singular_values)
        assert_allclose(result.interpolation_matrix, expected.interpolation_matrix, atol=1e-12)


@pytest.mark.parametrize("M", [MASS.diagonal(), MASS], ids=["vector", "matrix"])
def test_any_storage_and_scale_give_the_same_answer(M, tmp_path):
    S = random((150, 9))
    expected = pod_deim(S, 4, n_points=6, weights=M)
    with h5py.File(tmp_path / "S.h5", "w") as file:
        stored = file.create_dataset("S", data=S)
        for form in (stored, da.from_array(S, (70, 5)), scipy.sparse.csr_array(S), S * 1e-170):
            result = pod_deim(form, 4, n_points=6, weights=M)
            assert_array_equal(result.indices, expected.indices)
            assert result.error_constant == pytest.approx(expected.error_constant)
            assert_allclose(result.interpolation_matrix, expected.interpolation_matrix, atol=1e-11)


def test_labelled_weights_are_aligned():
    labels, order = [f"node {i}" for i in range(150)], np.random.default_rng(0).permutation(150)
    U = pd.DataFrame(random((150, 4)), labels)
    for weights, shuffled in [
        (MASS.diagonal(), pd.Series(MASS.diagonal(), labels).iloc[order]),
        (MASS, pd.DataFrame(MASS.toarray(), labels, labels).iloc[order, ::-1]),
    ]:
        for function in (deim, pod_deim):
            expected = function(U, weights=weights).error_constant
            assert function(U, weights=shuffled).error_constant == pytest.approx(expected)
    area = xr.DataArray(np.arange(1.0, 11) ** 3, {"lat": np.arange(10)})
    fields = xr.DataArray(U.to_numpy().reshape(10, 15, 4), area.coords, ("lat", "lon", "mode"))
    result = deim(fields.stack(cell=("lat", "lon")).T, weights=area[::-1])
    assert_array_equal(result.indices, deim(U, weights=area.values.repeat(15)).indices)


def test_an_excluded_point_may_have_weight_zero():
    S, weights = random((40, 3)), np.r_[np.zeros(10), np.arange(1, 31)]
    result = pod_deim(S, n_points=5, weights=weights, exclude=weights == 0)
    expected = pod_deim(S[10:], n_points=5, weights=weights[10:])
    assert result.error_constant == pytest.approx(expected.error_constant)
    assert_allclose(result.interpolate(S[result.indices]), S)


def test_a_volume_is_solved_without_a_factor(monkeypatch):
    monkeypatch.delattr(_solver, "_sparse_solver")
    _, M, K = line(16, 1)
    mass = scipy.sparse.kron(M, M)
    stiffness = scipy.sparse.kron(M, K) + scipy.sparse.kron(K, M)
    H1 = scipy.sparse.kron(mass + stiffness, M) + scipy.sparse.kron(mass, K)
    u = random((16**3, 1))
    result = deim(u, weights=H1)
    values, V = scipy.linalg.eigh(K.toarray(), M.toarray())  # these diagonalise H1
    a, b, c = V[list(np.unravel_index(result.indices[0], (16,) * 3))] ** 2
    green = np.einsum("i,j,k,ijk", a, b, c, 1 / (1 + sum(np.ix_(values, values, values))))
    expected = np.sqrt(green * (u.T @ H1 @ u).item()) / abs(u[result.indices].item())
    assert result.error_constant == pytest.approx(expected)
    with pytest.raises(ValueError, match="singular"):
        deim(u, weights=H1 - scipy.sparse.kron(mass, M))


def shifted(M):
    """One eigenvalue is just below zero, and the diagonal stays positive."""
    D = scipy.sparse.diags_array(M.diagonal())
    return M - 1.001 * scipy.linalg.eigvalsh(M.toarray(), D.toarray())[0] * D


@pytest.mark.parametrize("form", [lambda M: M, lambda M: M.toarray(), aslinearoperator])
@pytest.mark.parametrize(
    ("M", "message"),
    [
        (scipy.sparse.triu(MASS), "not Hermitian"),
        (MASS * (1 + 1j), "not Hermitian"),
        (-MASS, "no norm"),
        (shifted(MASS), "indefinite"),
        (shifted(MASS + STIFFNESS), "indefinite"),
        (STIFFNESS, "singular"),
        (MASS * np.nan, "NaN at"),
        (MASS[1:, 1:], r"shape \(149, 149\)"),
    ],
)
def test_a_matrix_that_is_no_inner_product(M, message, form):
    with pytest.raises(ValueError, match=message):
        pod_deim(layers(X), 3, weights=form(M))


@pytest.mark.parametrize(
    ("weights", "message"),
    [([1, 0, 1], "0 at point 1"), ([1, -1, 1], "non-negative"), ([1, 1], r"shape \(2,\)")],
)
def test_bad_vectors(weights, message):
    with pytest.raises(ValueError, match=message):
        deim(np.ones((3, 1)), weights=weights)


@pytest.mark.parametrize("M", [MASS, MASS + STIFFNESS], ids=["L2", "H1"])
@pytest.mark.parametrize("has_matrix", [True, False])
def test_pymor_works_in_the_norm_of_its_product(M, has_matrix):
    product, R = NumpyMatrixOperator(M), root(M)
    if not has_matrix:
        product = ConcatenationOperator([NumpyMatrixOperator(R.T), NumpyMatrixOperator(R)])
    dofs, basis, data = qdeim(NumpyVectorSpace.from_numpy(layers(X)), 8, product=product)
    U = basis.to_numpy()
    assert data["error_constant"] == pytest.approx(least_norm(U, dofs, M))
    assert data["error_constant"] < 1.2 * deim(U, weights=M).error_constant


def test_pymor_warns_of_a_product_that_is_only_semi_definite():
    snapshots = NumpyVectorSpace.from_numpy(layers(X))
    with pytest.warns(RuntimeWarning, match="product is singular"):
        dofs, basis, data = qdeim(snapshots, 5, product=NumpyMatrixOperator(STIFFNESS))
    assert_array_equal(dofs, deim(basis.to_numpy()).indices)
    assert data["error_constant"] == np.inf
