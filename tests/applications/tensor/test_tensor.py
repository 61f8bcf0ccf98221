import pickle
import tracemalloc

import numpy as np
import pytest
import tensorly as tl
from tensorly.datasets import load_IL2data
from threadpoolctl import threadpool_limits

from oracles import double, eps, orthonormal, random, relative
from seqrcs import gallery
from seqrcs._inputs.arrays import unfolding
from seqrcs._inputs.sources import Ledger
from seqrcs.applications import hoid, tensor_cur

VARIANTS = [
    hoid,
    tensor_cur,
    lambda *a, **o: hoid(*a, sequential=True, **o),
    lambda *a, **o: hoid(*a, objective="error", **o),
    lambda *a, **o: hoid(*a, objective="error", sequential=True, fiber_modes=[1], **o),
    lambda *a, **o: tensor_cur(*a, objective="error", sequential=True, **o),
]


def tucker(shape, ranks, dtype=np.float64):
    wide = np.result_type(dtype, np.float64)
    factors = [orthonormal(*s, wide, i) for i, s in enumerate(zip(shape, ranks, strict=True))]
    return tl.tenalg.multi_mode_dot(random(ranks, wide, 9), factors).astype(dtype)


def smooth(shape):
    return 1 / (1 + sum(np.ix_(*(np.linspace(0, 9, length) for length in shape))))


def fibre(X, mode, coordinates):
    return X[(*coordinates[:mode], slice(None), *coordinates[mode:])]


@pytest.mark.parametrize("decompose", VARIANTS)
@pytest.mark.parametrize(
    ("shape", "ranks"), [((9, 14), (3, 3)), ((20, 15, 18), (4, 2, 3)), ((7, 6, 8, 5), (2, 3, 2, 2))]
)
def test_exactly_low_rank_tensors_are_recovered(dtype, shape, ranks, decompose):
    X = tucker(shape, ranks, dtype)
    larger = tuple(rank + 2 for rank in ranks)
    for target, expected in [
        ({"ranks": ranks}, ranks),
        ({"ranks": larger}, larger),
        ({"rtol": 1e3 * eps(X)}, ranks),
    ]:
        result = decompose(X, rng=0, **target)
        assert (result.ranks, result.core.dtype) == (expected, dtype)
        assert relative(tl.tucker_to_tensor((result.core, result.factors)) - X, X) < 300 * eps(X)
        assert relative(tl.tucker_to_tensor(result.to_tucker()) - X, X) < 300 * eps(X)
        assert result.error < 300 * eps(X)


@pytest.mark.parametrize("decompose", VARIANTS)
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("value", [0, -2.5])
def test_a_single_nonzero_or_none(value, ranks, decompose):
    X = np.zeros((30, 40, 50))
    X[17, 3, 44] = value
    result = decompose(X, ranks, rng=0)
    np.testing.assert_allclose(result.toarray(), X, atol=1e-15)
    if value:
        assert result.fibers[1][0].tolist() == [17, 44]


@pytest.mark.parametrize("sequential", [False, True])
def test_hoid_has_actual_fibres_and_the_least_squares_core(dtype, sequential):
    X = random((14, 12, 11, 3), dtype)
    result = hoid(X, (3, 4, 2, 3), sequential=sequential)
    for mode, factor in enumerate(result.factors):
        np.testing.assert_array_equal(factor.T, [fibre(X, mode, c) for c in result.fibers[mode]])
        assert result.certificates[mode].f <= 2
    expected = tl.tenalg.multi_mode_dot(
        double(X), [np.linalg.pinv(double(C)) for C in result.factors]
    )
    assert relative(result.core - expected, expected) < 100 * eps(X)
    assert result.error == pytest.approx(relative(result.toarray() - X, X), rel=100 * eps(X))
    np.testing.assert_array_equal(result.to_tucker().core, result.core)


def test_tensor_cur_interpolates_an_actual_subtensor(dtype):
    X = random((14, 12, 11), dtype)
    result = tensor_cur(X, (3, 4, 2))
    np.testing.assert_array_equal(result.core, X[np.ix_(*result.indices)])
    np.testing.assert_array_equal(result.toarray()[np.ix_(*result.indices)], result.core)
    for mode, rows in enumerate(result.indices):
        C = np.transpose([fibre(X, mode, c) for c in result.fibers[mode]])
        assert relative(result.factors[mode] @ C[rows] - C, C) < 100 * eps(X)
    assert result.error == pytest.approx(relative(result.toarray() - X, X), rel=100 * eps(X))


def test_modes_without_fibres_have_singular_vectors(dtype):
    X = random((9, 8, 7), dtype)
    result = hoid(X, 3, fiber_modes=[1])
    assert [f is None for f in result.fibers] == [True, False, True]
    U = np.linalg.svd(tl.unfold(double(X), 2))[0][:, :3]
    np.testing.assert_allclose(np.abs(U.conj().T @ result.factors[2]), np.eye(3), atol=1e3 * eps(X))


@pytest.mark.parametrize("decompose", VARIANTS)
@pytest.mark.parametrize("rtol", [0.05, 1e-5, 1e-11])
def test_rtol_bounds_the_frobenius_error(rtol, decompose):
    X = smooth((40, 45, 50))
    result = decompose(X, rtol=rtol, rng=0)
    error = relative(tl.tucker_to_tensor(result.to_tucker()) - X, X)
    assert rtol / 1000 < error <= rtol
    assert result.error == pytest.approx(error, rel=0.02)
    assert max(decompose(X, 2, rtol=rtol, rng=0).ranks) <= 2


@pytest.mark.parametrize("decompose", VARIANTS)
@pytest.mark.parametrize("scale", [1e-170, 1e170])
def test_extreme_scales(scale, decompose):
    X = tucker((12, 13, 14), (3, 3, 3)) + 1e-3 * random((12, 13, 14))
    result, expected = decompose(X * scale, 3, rng=0), decompose(X, 3, rng=0)
    np.testing.assert_array_equal(result.fibers[1], expected.fibers[1])
    assert result.error == pytest.approx(expected.error)
    rebuilt = tl.tucker_to_tensor((result.core, result.factors))
    assert relative(rebuilt / scale - expected.toarray(), X) < 1e-12


@pytest.mark.parametrize("shape", [(7,), (5, 9), (3, 400, 1100), (2, 3, 2, 150_000)])
@pytest.mark.parametrize("order", "CF")
def test_unfoldings_match_tensorlys(shape, order):
    X = np.asarray(random(shape, np.float32), order=order)
    for mode in range(len(shape)):
        source, expected = unfolding(X, mode, Ledger()), tl.unfold(X, mode)
        np.testing.assert_array_equal(np.hstack(source.collect("", lambda _, b: b)), expected)
        last = np.array([expected.shape[1] - 1, 0])
        np.testing.assert_array_equal(source.take(last), expected[:, last])


@pytest.mark.parametrize("decompose", [hoid, tensor_cur])
@pytest.mark.parametrize("value", [0.1, 0.3])
def test_constant_single_precision_fibres_are_reproduced_to_rounding(value, decompose):
    X = np.full((2000, 6), value, np.float32) * np.arange(1, 7, dtype=np.float32)
    result = decompose(X, rtol=2e-6, rng=0)
    assert max(result.error, relative(result.toarray() - X, X)) < 3 * eps(X)


def test_a_vector_and_an_empty_tensor():
    np.testing.assert_allclose(hoid([3, 4], 1).toarray(), [3, 4])
    assert hoid(np.empty((0, 3, 2)), rtol=0.1).ranks == (0, 0, 0)
    assert len(repr(pickle.loads(pickle.dumps(tensor_cur(random((4, 4, 4)), 2))))) < 80


@pytest.mark.parametrize(("objective", "bound"), [("volume", 0.068), ("error", 0.057)])
@pytest.mark.parametrize("sequential", [False, True])
def test_indian_pines(indian_pines, sequential, objective, bound):
    result = hoid(indian_pines, (40, 40, 15), objective=objective, sequential=sequential, rng=0)
    assert relative(tl.tucker_to_tensor(result.to_tucker()) - indian_pines, indian_pines) <= bound


@pytest.mark.parametrize("order", "CF")
def test_unfoldings_are_not_copied(order):
    X = np.asarray(random((250, 250, 250)), order=order)
    with threadpool_limits(2):
        hoid(X[:20], 10)
        tracemalloc.start()
        hoid(X, 12)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 0.5 * X.nbytes


@pytest.mark.parametrize("decompose", [hoid, tensor_cur])
def test_bad_input(decompose):
    X = np.ones((3, 4, 20))
    with pytest.raises(ValueError, match=r"infeasible: mode 2 .* at most \(3, 4, 12\)"):
        decompose(X, (2, 2, 13))
    with pytest.raises(ValueError, match="2 entries but X has 3 modes"):
        decompose(X, (2, 2))
    with pytest.raises(TypeError, match=r"ranks\[0\]=1.5"):
        decompose(X, 1.5)
    with pytest.raises(ValueError, match="both None"):
        decompose(X)
    il2 = load_IL2data().tensor
    with pytest.raises(ValueError, match="X has NaN at index") as caught:
        decompose(il2, 2)
    position = str(caught.value).partition("(")[2].partition(")")[0]
    assert np.isnan(il2[tuple(map(int, position.split(",")))])


@pytest.mark.parametrize("repeated", [0, 60])
def test_fibres_whose_basis_defeats_partial_pivoting_are_interpolated(repeated):
    fibres = gallery.kahan(100, theta=0.8).T
    X = np.vstack([fibres, 0.5 * fibres[:repeated]])
    result = tensor_cur(X, 100, rng=0)
    assert max(result.error, relative(result.toarray() - X, X)) < 1e-13
