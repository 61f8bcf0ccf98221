"""A tolerance gives nearly the smallest result, and a poor sketch or objective does no harm."""

import math
from itertools import product

import h5py
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from tensorly.datasets import load_kinetic

from oracles import (
    assert_certified,
    double,
    lapack_pivots,
    longest,
    projection_error,
    random,
    relative,
    with_spectrum,
)
from seqrcs.applications import cur, hoid, lowrank, tensor_cur
from seqrcs.applications._accuracy.leading import energy_outside_corners
from seqrcs.applications._accuracy.tolerance import Search, Trial
from seqrcs.core import CountSketch


def plateau(n):
    return with_spectrum(n, n, np.where(np.arange(n) < 10, 1, 1e-3))


def harmonic(n):
    return with_spectrum(n, n, 1 / np.arange(1, n + 1))


def smooth(shape):
    return 1 / (1 + sum(np.ix_(*(np.linspace(0, 9, length) for length in shape))))


def worst(result, A):
    return longest(double(A) - result.toarray()) / longest(A)


def entries(ranks, shape):
    return math.prod(ranks) + np.dot(ranks, shape)


def test_the_errors_of_leading_cores():
    core = random((3, 4, 2), np.complex128)
    expected = [
        np.linalg.norm(core) ** 2 - np.linalg.norm(core[: i + 1, : j + 1, : k + 1]) ** 2
        for i, j, k in np.ndindex(core.shape)
    ]
    np.testing.assert_allclose(energy_outside_corners(core).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize(("matrix", "rtol"), [(plateau, 0.004), (harmonic, 0.2)])
def test_cur_against_every_smaller_rank(matrix, rtol, objective):
    A = matrix(120)
    result = cur(A, rtol=rtol, objective=objective, rng=0)
    assert worst(result, A) <= rtol
    assert result.passes < 100
    assert_certified(A, result.columns, result.certificate, 2 if objective == "volume" else None)
    for k in range(1, int(result.rank / 1.25)):
        assert worst(cur(A, k, objective=objective, rng=0), A) > rtol


@pytest.mark.parametrize(
    ("matrix", "rtol"), [(plateau, 0.02), (plateau, 0.007), (harmonic, 0.3), (harmonic, 0.1)]
)
def test_sketches_and_operators_need_few_more_columns_than_pivoted_qr(matrix, rtol):
    A = matrix(600)
    R = np.linalg.qr(A[:, lapack_pivots(A, 600)], mode="r")
    needed = np.count_nonzero(np.abs(R.diagonal()) > rtol * longest(A))
    array, operator = (lowrank(M, rtol=rtol, rng=0) for M in (A, aslinearoperator(A)))
    assert_certified(A, array.indices, array.certificate)
    assert max(worst(array, A), worst(operator, A)) <= rtol
    assert array.rank <= 1.4 * needed + 2
    assert operator.rank <= 2 * needed
    assert max(array.passes, operator.passes) <= 20


def test_the_probes_find_one_long_residual_among_many_short_ones():
    A = with_spectrum(900, 900, 0.5 ** np.arange(30))
    A[:, 77] += 1.02e-3 * longest(A) * random(900, seed=5) / np.linalg.norm(random(900, seed=5))
    for seed in range(3):
        result = lowrank(aslinearoperator(A), rtol=1e-3, f=1.05, rng=seed)
        assert result.certificate is None
        assert result.sketch_certificate.f <= 1.05
        assert worst(result, A) <= 1e-3


@pytest.mark.parametrize(
    ("decompose", "options"),
    [
        (hoid, {}),
        (hoid, {"objective": "error", "sequential": True}),
        (hoid, {"fiber_modes": [1]}),
        (tensor_cur, {}),
    ],
)
def test_tensors_against_all_smaller_ranks(decompose, options):
    X = smooth((20, 9, 40)) * np.cos(np.outer(np.arange(20), np.arange(40)) / 400)[:, None]
    X = (X + 2e-4 * random(X.shape)).astype(np.float32)
    result = decompose(X, rtol=0.03, rng=0, **options)
    assert relative(result.toarray() - X, X) <= 0.03
    assert result.passes < 100
    for ranks in product(range(2, 7), repeat=3):
        if 1.3 * entries(ranks, X.shape) < entries(result.ranks, X.shape):
            assert decompose(X, ranks, rng=0, **options).error > 0.03


def test_real_tensors_are_compressed(indian_pines):
    for X, compression in [(indian_pines, 80), (load_kinetic().tensor, 300)]:
        result = hoid(X, rtol=0.05, objective="error", rng=1)
        assert relative(result.toarray() - X, X) <= 0.05
        assert X.size >= compression * entries(result.ranks, X.shape)


@pytest.mark.parametrize(
    "decompose",
    [lowrank, cur, hoid, tensor_cur, lambda A, *k, **o: lowrank(aslinearoperator(A), *k, **o)],
)
def test_a_tolerance_below_the_precision_warns_unless_the_rank_stops_first(decompose):
    A = smooth((400, 300)).astype(np.float32)
    with pytest.warns(
        RuntimeWarning, match=r"could not reach rtol=1e-09.* most \S+e-0[567]"
    ) as seen:
        result = decompose(A, rtol=1e-9, rng=0)
    assert [warning.filename for warning in seen] == [__file__]
    assert relative(result.toarray() - A, A) < 1e-4
    assert decompose(A, 2, rtol=1e-9, rng=0).error > 1e-3


@pytest.mark.parametrize("objective", ["volume", "error"])
@pytest.mark.parametrize(
    "decompose", [lowrank, cur, lambda A, k, **o: lowrank(aslinearoperator(A), k, **o)]
)
def test_a_sketch_that_merges_rows_is_overruled(decompose, objective):
    A, rng = 1e-8 * random((600, 600)), np.random.default_rng(0)
    rows, columns = (rng.choice(600, 40, replace=False) for _ in range(2))
    A[rows, columns] = 1
    result = decompose(A, 40, sketch=CountSketch(), objective=objective, rng=0)
    assert relative(result.toarray() - A, A) < 1.5 * projection_error(A, columns)


def test_a_sound_sketch_costs_three_passes():
    assert lowrank(harmonic(600), 30, rng=0).passes == 3


def test_an_operator_that_no_sketch_captures_warns():
    A, B = (with_spectrum(400, 400, 0.5 ** np.arange(30), seed=seed) for seed in (0, 2))
    with pytest.warns(RuntimeWarning, match="rmatvec is the adjoint"):
        lowrank(LinearOperator(A.shape, A.dot, B.dot, dtype=float), 10, rng=0)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_objective_never_loses(seed):
    A = np.exp(-np.outer(np.linspace(0, 1, 300), np.linspace(1, 20, 200)))
    X = smooth((12, 14, 16)) + 1e-3 * random((12, 14, 16), seed=seed)
    for decompose, M, options in [
        (lowrank, A, {"k": 7, "oversampling": 3}),
        (lowrank, aslinearoperator(A), {"k": 7}),
        (cur, A, {"k": 7}),
        (cur, random((30, 40), seed=seed), {"k": 29}),
        (hoid, X, {"ranks": 3, "sequential": True}),
        (tensor_cur, X, {"ranks": 5}),
    ]:
        default, least = (
            relative(result.toarray() - (A if M.shape == A.shape else M), 1.0)
            for objective in ("volume", "error")
            for result in [decompose(M, objective=objective, rng=seed, **options)]
        )
        assert least <= default * (1 + 1e-9)


class ForwardOnly(np.random.PCG64):
    """Fails if its state is set, while its copies are ordinary."""

    state = property(np.random.PCG64.state.__get__)

    def __deepcopy__(self, memo):
        copy = np.random.PCG64()
        copy.state = self.state | {"bit_generator": "PCG64"}
        return copy


@pytest.mark.parametrize("target", [{"k": 7, "objective": "error"}, {"rtol": 0.3}])
@pytest.mark.parametrize(
    "decompose", [lowrank, cur, lambda A, **o: lowrank(aslinearoperator(A), **o)]
)
def test_the_callers_generator_advances_and_is_never_set_back(decompose, target):
    rng = np.random.Generator(ForwardOnly(0))
    start = rng.bit_generator.state
    decompose(harmonic(300), oversampling=20, rng=rng, **target)
    assert rng.bit_generator.state != start


@pytest.mark.parametrize("order", "CF")
def test_errors_are_right_on_long_float32_columns(order):
    A = np.full((400_000, 8), 0.3, np.float32, order=order)
    for j in range(8):
        A[4000 * j : 4000 * (j + 1), j] = 0
    X = A.reshape(-1, 2, 4)
    for decompose, M, k in [
        (lowrank, A, 2),
        (cur, A.T, 2),
        (hoid, X, 2),
        (hoid, X.transpose(1, 0, 2), 2),
    ]:
        result = decompose(M, k, rng=0)
        assert result.error == pytest.approx(relative(double(result.toarray()) - M, M), rel=1e-3)


def test_every_read_of_a_stored_tensor_is_counted(tmp_path, monkeypatch):
    reads, read = [], h5py.Dataset.__getitem__
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *a: reads.append(1) or read(*a))
    with h5py.File(tmp_path / "X.h5", "w") as file:
        stored = file.create_dataset("X", data=smooth((20, 9, 12)))  # one read is a whole pass
        assert tensor_cur(stored, 3, sequential=True, rng=0).passes == len(reads)


def test_one_mode_has_no_tensorly_form():
    with pytest.raises(ValueError, match=r"one mode.*X\[:, None\]"):
        hoid([3, 4], 1).to_tucker()


def test_a_tolerance_of_one_needs_no_column_however_the_norms_are_rounded(dtype):
    for seed, n in product(range(40), [2, 14]):
        strided = random((5, n), dtype, seed)[:, ::2]
        assert lowrank(strided, rtol=1).rank == cur(strided, rtol=1).rank == 0


def test_a_near_miss_does_not_hide_the_ranks_just_above_it():
    X = 1 / (1 + np.add.outer(np.arange(81), np.linspace(0, 9, 7)))
    missed, met = (hoid(X, ranks, objective="error", rng=0) for ranks in [(1, 1), (1, 2)])
    rtol = 0.9 * missed.error + 0.1 * met.error
    assert hoid(X, rtol=rtol, objective="error", rng=0).ranks == met.ranks


def test_an_exact_trial_does_not_hide_the_ranks_below_it():
    errors = np.append(np.geomspace(1, 1e-2, 99), 0)

    def attempt(ranks):
        return Trial(None, ranks, errors[ranks[0] - 1] + 1e-15, lambda: errors[: ranks[0]] + 1e-30)

    assert Search(attempt, errors[69] * 1.01, (100,)).run(attempt((60,))).ranks == (70,)
