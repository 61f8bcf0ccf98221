import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

from oracles import double, eps, graded, of_rank, random, relative
from seqrcs._inputs.arrays import as_source
from seqrcs.core import OSNAP, SRFT, CountSketch, Gaussian, LessEntries, LessRows, leverage_scores
from seqrcs.core._sketch.operators import CyclicOperator
from seqrcs.core._sketch.survey import survey

EMBEDDINGS = [
    CountSketch(400),
    OSNAP(400, 4),
    OSNAP(401, 3, construction="block"),
    LessRows(400, q=1),
    LessEntries(400, q=1),
    Gaussian(400),
    SRFT(400),
]


def dense(matrix):
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize("embedding", EMBEDDINGS, ids=repr)
@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, scipy.sparse.csr_array])
def test_sketch_is_the_product_with_the_matrix(dtype, form, embedding):
    A = random((7, 1500), dtype)
    B = embedding.sketch(form(A), rng=5)
    assert B.dtype == dtype
    assert relative(B - double(A) @ dense(embedding.matrix(form(A), rng=5)).T, B) < 20 * eps(A)


@pytest.mark.parametrize("embedding", EMBEDDINGS, ids=repr)
def test_blocks_do_not_change_the_sketch(embedding):
    A = np.random.default_rng(0).integers(-9, 9, (3, 140_001))
    small = type(embedding)(size=11)
    assert relative(small.sketch(A, rng=1) - A @ small.matrix(A, rng=1).T, A) < 1e-12


@pytest.mark.parametrize("embedding", EMBEDDINGS, ids=repr)
def test_embeddings_preserve_a_subspace(embedding):
    basis = np.linalg.qr(random((3000, 8)) * np.exp(random((3000, 1), seed=1) / 2))[0].T
    for seed in range(5):
        sigma = scipy.linalg.svdvals(embedding.sketch(basis, rng=seed))
        assert 0.7 < sigma[-1] <= sigma[0] < 1.3


@pytest.mark.parametrize("kind", [CountSketch, OSNAP, LessRows, LessEntries, Gaussian, SRFT])
def test_every_embedding_has_a_default_size_and_depends_on_the_seed(kind):
    A = random((6, 900))
    np.testing.assert_array_equal(kind().sketch(A, rng=1), kind().sketch(A, rng=1))
    assert not np.array_equal(kind().sketch(A, rng=1), kind().sketch(A, rng=2))
    assert 6 <= kind().sketch(A).shape[1] < 900


@pytest.mark.parametrize("construction", ["uniform", "block"])
def test_osnap_has_s_uniform_entries_in_each_column(construction):
    omega = OSNAP(12, 4, construction=construction).matrix(np.ones((1, 30_000)), rng=0).toarray()
    assert set(np.unique(omega)) == {-0.5, 0, 0.5}
    assert np.all(np.count_nonzero(omega, axis=0) == 4)
    np.testing.assert_allclose(np.count_nonzero(omega, axis=1), 10_000, rtol=0.04)
    assert abs(omega.sum()) < 4 * np.sqrt(30_000)
    one_in_each_band = np.all(np.count_nonzero(omega.reshape(4, 3, -1), axis=1) == 1)
    assert one_in_each_band == (construction == "block")


@pytest.mark.parametrize("kind", [LessRows, LessEntries])
def test_less_samples_by_leverage_without_bias(kind):
    scores = np.repeat([0.0, 1.0, 3.0], 100)
    omega = kind(4000, q=0.5, leverage=scores).matrix(np.ones((10, 300)), rng=0).toarray()
    counts = np.count_nonzero(omega, axis=0).reshape(3, 100).sum(axis=1)
    np.testing.assert_allclose(counts, [0, 5000, 15_000], rtol=0.05)
    np.testing.assert_allclose((omega**2).sum(axis=0).reshape(3, 100).mean(axis=1), [0, 1, 1], 0.05)


def test_srft_has_orthogonal_rows():
    omega = SRFT(20).matrix(np.ones((1, 50)), rng=0)
    np.testing.assert_allclose(omega @ omega.T, 50 / 20 * np.eye(20), atol=1e-13)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize(("d", "n", "size"), [(1, 10, 3), (6, 300_007, 5000), (9, 50, 64)])
def test_the_default_sketch_matches_its_matrix(dtype, order, d, n, size):
    A = np.asarray(random((d, n), dtype), order=order)
    operator, excluded = CyclicOperator(size, n, seed=7), np.array([1, n - 1])
    omega = operator.entries(0, n)
    surveyed = survey(as_source(A), operator, excluded=excluded, n_long=3)
    lengths = np.linalg.norm(double(A), axis=0)
    assert surveyed.energy == pytest.approx(np.sum(lengths**2), rel=20 * eps(A))
    others = np.delete(lengths, surveyed.long_columns)
    assert surveyed.cap == pytest.approx(others.max(), rel=20 * eps(A))
    lengths[excluded] = A[:, excluded] = 0
    assert set(surveyed.long_columns) == set(np.argsort(-lengths)[:3])
    assert relative(surveyed.sketch - double(A) @ omega.T, A) < 20 * eps(A)
    buckets = np.array([2, 0])
    np.testing.assert_array_equal(operator.feeding(buckets), np.unique(omega[buckets].nonzero()[1]))


@pytest.mark.parametrize(("d", "n", "rank"), [(8, 500, 8), (8, 500, 3), (40, 12, 12), (40, 12, 5)])
def test_leverage_scores_match_the_svd(dtype, d, n, rank):
    A = of_rank(d, n, rank, dtype)
    Vh = np.linalg.svd(double(A), full_matrices=False)[2][:rank]
    expected = (np.abs(Vh) ** 2).sum(axis=0)
    np.testing.assert_allclose(leverage_scores(A), expected, atol=100 * eps(A))


def test_leverage_scores_survive_ill_conditioning_and_scale():
    A = graded(10, 3000, 1e-9)
    expected = (np.linalg.svd(A, full_matrices=False)[2] ** 2).sum(axis=0)
    for scale in (1, 1e-170, 1e170):
        np.testing.assert_allclose(leverage_scores(A * scale), expected, rtol=1e-5)
    assert not leverage_scores(np.zeros((3, 9))).any()


@pytest.mark.parametrize("d", [10, 120])
def test_approximate_leverage_scores_are_close(d):
    A = graded(d, 6000, 1e-5) * np.exp(random(6000))
    ratio = leverage_scores(A, approximate=True, rng=0) / leverage_scores(A)
    assert 0.4 < ratio.min() <= ratio.max() < 2
    assert np.median(np.abs(ratio - 1)) < 0.15
