import pickle
import shutil
import warnings

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
import zarr

from oracles import (
    double,
    eps,
    lapack_pivots,
    of_rank,
    orthonormal,
    random,
    relative,
    with_spectrum,
)
from seqrcs.applications import deim, pod_deim
from seqrcs.core import CountSketch, LessEntries, LessRows


def waves(n, m):
    x, mu = np.linspace(-1, 1, n)[:, None], np.linspace(1, np.pi, 60)
    snapshots = (1 - x) * np.cos(3 * np.pi * mu * (x + 1)) * np.exp(-(1 + x) * mu)
    return np.linalg.svd(snapshots, full_matrices=False)[0][:, :m]


def constant(U, indices):
    return 1 / scipy.linalg.svdvals(np.linalg.qr(double(U))[0][indices])[-1]


def gappy_pod_e(U, count):
    """Peherstorfer, Drmac and Gugercin's oversampling of Q-DEIM."""
    points = list(lapack_pivots(U.T, U.shape[1]))
    while len(points) < count:
        _, s, Vh = np.linalg.svd(U[points], full_matrices=False)
        gap, rotated = s[-2] ** 2 - s[-1] ** 2, (U @ Vh.T) ** 2
        total = gap + rotated.sum(axis=1)
        gains = total - np.sqrt(np.maximum(total**2 - 4 * gap * rotated[:, -1], 0))
        gains[points] = -1
        points.append(gains.argmax())
    return points


@pytest.mark.parametrize("n_points", [None, 20])
@pytest.mark.parametrize("mixed", [False, True])
def test_fields_in_the_span_are_reproduced(dtype, mixed, n_points):
    U = orthonormal(400, 12, dtype)
    if mixed:
        U = U @ (np.eye(12) + 0.2 * random((12, 12), dtype)).astype(dtype)
    result = pickle.loads(pickle.dumps(deim(U, n_points)))
    fields = U @ random((12, 3), dtype)
    assert len(set(result.indices)) == (n_points or 12)
    assert result.error_constant == pytest.approx(constant(U, result.indices), rel=300 * eps(U))
    assert relative(result.interpolate(fields[result.indices]) - fields, fields) < 100 * eps(U)
    assert result.interpolate(fields[result.indices, 0]).shape == (400,)
    expected = U @ np.linalg.pinv(double(U)[result.indices])
    assert result.interpolation_matrix.dtype == dtype
    assert relative(result.interpolation_matrix - expected, expected) < 100 * eps(U)


@pytest.mark.parametrize("embedding", [None, CountSketch(), LessRows(), LessEntries()])
def test_no_swap_gains_more_than_f(embedding):
    U = waves(30_000, 20)
    result = deim(U, embedding=embedding, rng=0)
    coefficients = np.delete(U @ np.linalg.inv(U[result.indices]), result.indices, axis=0)
    assert result.certificate.f == pytest.approx(np.abs(coefficients).max())
    assert result.certificate.f <= 1.05


def test_only_the_span_matters():
    U = orthonormal(500, 8)
    expected = deim(U, 12)
    for mixing in (
        random((8, 8)),
        np.diag(np.geomspace(1, 1e-30, 8)),
        1e170 * np.eye(8),
        1e-170 * np.tri(8),
    ):
        result = deim(U @ mixing, 12)
        np.testing.assert_array_equal(result.indices, expected.indices)
        assert result.error_constant == pytest.approx(expected.error_constant)
        assert relative(result.interpolate(U[result.indices]) - U, U) < 1e-12


def test_the_error_constant_is_no_worse_than_qdeims(indian_pines):
    image = np.linalg.svd(indian_pines.reshape(-1, 200), full_matrices=False)[0]
    bases = [image[:, :m] for m in (10, 20, 40)] + [waves(5000, m) for m in (8, 16, 24)]
    bases += [orthonormal(20_000, m, seed=m) for m in (10, 25, 40)]
    ratios = [
        deim(U, rng=0).error_constant / constant(U, lapack_pivots(U.T, U.shape[1])) for U in bases
    ]
    assert np.exp(np.mean(np.log(ratios))) <= 1


def test_oversampling_beats_gappy_pod_e():
    ratios = []
    for U in (waves(800, 15), waves(20_000, 20), orthonormal(900, 20), orthonormal(20_000, 12)):
        m = U.shape[1]
        for count in (m + 3, 2 * m, 4 * m):
            ratios.append(deim(U, count, rng=0).error_constant / constant(U, gappy_pod_e(U, count)))
    assert np.exp(np.mean(np.log(ratios))) < 1
    assert max(ratios) < 1.1


@pytest.mark.parametrize("n", [600, 30_000])
def test_constraints_costs_and_oversampling_work_together(n):
    U, x = waves(n, 10), np.linspace(-1, 1, n)
    forbidden, dear = (x > -0.5) & (x < -0.3), x < -0.8
    limits = {"include": [n - 1, n // 2], "exclude": forbidden.reshape(-1, 30), "rng": 0}
    free, cheap = deim(U, 25, **limits), deim(U, 25, costs=9 * dear, **limits)
    for result in (free, cheap):
        assert result.indices[:2].tolist() == [n - 1, n // 2]  # the first is a zero row
        assert len(set(result.indices)) == 25
        assert not forbidden[result.indices].any()
        assert result.error_constant == pytest.approx(constant(U, result.indices))
    assert dear[cheap.indices].sum() < dear[free.indices].sum() / 2


def test_more_forced_points_than_modes():
    assert deim(orthonormal(50, 2), include=[5, 4, 3]).indices.tolist() == [5, 4, 3]


@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
def test_pod_by_rank_or_energy(dtype, shape):
    sigma = 0.5 ** np.arange(12)
    S = with_spectrum(*shape, sigma, dtype)
    result = pod_deim(S, energy=0.999, n_points=9)
    U = np.linalg.svd(double(S), full_matrices=False)[0][:, :5]
    np.testing.assert_allclose(np.abs(U.conj().T @ result.basis), np.eye(5), atol=1e3 * eps(S))
    np.testing.assert_allclose(result.singular_values[:12], sigma, atol=50 * eps(S))
    np.testing.assert_array_equal(result.indices, deim(U, 9).indices)
    assert [pod_deim(S, *rank).basis.shape[1] for rank in ([], [3])] == [12, 3]


def test_labels_and_independence_from_the_callers_array():
    frame = pd.DataFrame(random((6, 2)), index=list("abcdef"))
    for function in (deim, pod_deim):
        assert function(frame, include=["e"]).labels[0] == "e"
    U = orthonormal(9, 2)
    result, field = deim(U), U[:, 0].copy()
    U[:] = 0
    np.testing.assert_allclose(result.interpolate(field[result.indices]), field)


@pytest.mark.parametrize("oversampling", [1, 2])
def test_an_ill_conditioned_basis_interpolates_as_well_as_a_solve(dtype, oversampling):
    x, modes = np.linspace(0, 1, 500), 14 if np.finfo(dtype).bits == 64 else 7
    phase = np.exp(3j * x) if np.dtype(dtype).kind == "c" else np.ones(500)
    U, field = (phase[:, None] * np.vander(x, modes)).astype(dtype), phase * np.exp(x)
    result = deim(U, oversampling * modes, rng=0)
    values = field[result.indices].astype(dtype)
    for found in (result.interpolate(values), result.interpolation_matrix @ values):
        assert found.dtype == dtype
        assert np.abs(found - field).max() < 25 * eps(U) * np.e


def assert_interpolates(result, U):
    for copy in (result, pickle.loads(pickle.dumps(result))):
        assert relative(copy.interpolate(U[copy.indices]) - U, U) < 1e-14
        assert relative(copy.interpolation_matrix @ U[copy.indices] - U, U) < 1e-14


def test_a_result_outlives_a_small_basis(tmp_path):
    U = orthonormal(30, 3)
    with h5py.File(tmp_path / "U.h5", "w") as file:
        results = [deim(file.create_dataset("U", data=U))]
    results.append(deim(zarr.create_array(tmp_path / "U.zarr", data=U)))
    shutil.rmtree(tmp_path / "U.zarr")
    for sparse in (scipy.sparse.csr_array(U), scipy.sparse.coo_matrix(U)):
        results.append(deim(sparse))
        sparse.data[:] = 0
    for result in results:
        assert_interpolates(result, U)


def test_a_large_basis_stays_in_its_file_until_it_is_pickled(tmp_path, tune):
    tune(kept_basis_entries=50)
    U = orthonormal(30, 3)
    with h5py.File(tmp_path / "U.h5", "w") as file:
        result = deim(file.create_dataset("U", data=U))
        pickled = pickle.dumps(result)
    assert_interpolates(pickle.loads(pickled), U)
    assert "modes=3" in repr(result)
    with pytest.raises(ValueError, match="closed HDF5 file"):
        result.interpolate(np.ones(3))


def test_points_that_only_rounding_tells_apart_are_not_trusted():
    U = with_spectrum(60, 12, np.geomspace(1, 1e-10, 12))
    U[11] = (U[3] + U[7]) / 2
    with pytest.warns(RuntimeWarning, match="singular to working precision"):
        deim(U, exclude=np.arange(60) > 11)


U = orthonormal(30, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: deim(of_rank(50, 6, 4)), "6 columns but numerical rank 4"),
        (lambda: deim(np.zeros((5, 2))), "numerical rank 0"),
        (lambda: deim(U.T), "30 columns but numerical rank 4"),
        (lambda: deim(np.eye(9, 3), exclude=[1]), "rank 2 on the points"),
        (lambda: deim(np.eye(9, 3), 3, include=[8]), "n_points >= 4"),
        (lambda: deim(U, 3), "n_points=3"),
        (lambda: deim(U, 31), "n_points=31"),
        (lambda: deim(U, 20, exclude=range(15)), "exclude leaves 15"),
        (lambda: deim(U, costs=-np.ones(30)), "non-negative"),
        (lambda: deim(U, costs=[1, 2]), "2 entries"),
        (lambda: deim(np.where(U[7, 2] == U, np.nan, U)), "U has NaN at row 7, column 2"),
        (lambda: deim(U).interpolate(np.ones(30)), r"field\[indices\]"),
        (lambda: pod_deim(U, energy=99), "energy=99"),
        (lambda: pod_deim(of_rank(50, 6, 4), 5), "numerical rank 4"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_constraints_that_ruin_the_constant_get_a_warning():
    x = np.linspace(-1, 1, 400)
    fronts = np.tanh((x[:, None] - np.linspace(-0.05, 0.05, 30)) / 0.02)
    with pytest.warns(UserWarning, match="include and exclude leave an error constant"):
        ruined = pod_deim(fronts, 5, exclude=abs(x) < 0.12, rng=0)
    assert np.linalg.norm(np.linalg.inv(ruined.basis[ruined.indices]), 2) > 1000
    with warnings.catch_warnings(action="error"):
        pod_deim(fronts, 5, exclude=x > 0.5, include=[0], rng=0)
        deim(ruined.basis, include=ruined.indices)  # only measures the given points
