import numpy as np
import pytest
import scipy.linalg

from seqrcs import gallery


@pytest.mark.parametrize(
    ("build", "expected"),
    [
        (gallery.exponential, 10 ** (-np.arange(45) / 11)),
        (gallery.quadratic, 1 / np.arange(1, 46) ** 2),
        (gallery.devils_stairs, np.repeat([1, 10**-0.6, 10**-1.2], [20, 20, 5])),
    ],
)
def test_spectra_are_as_stated(build, expected):
    np.testing.assert_allclose(scipy.linalg.svdvals(build(45, 70, rng=0)), expected, rtol=1e-10)


def test_low_rank_and_outliers():
    assert np.linalg.matrix_rank(gallery.low_rank(20, 90, 7, rng=0)) == 7
    assert np.sum(np.linalg.norm(gallery.outliers(50, 900, 40, rng=0), axis=0) > 1000) == 40


@pytest.mark.parametrize(
    ("A", "expected"),
    [
        (gallery.fiedler(2, 3), [[0, 1, 2], [1, 0, 1]]),
        (gallery.prolate(2), [[0.5, 1 / np.pi], [1 / np.pi, 0.5]]),
        (gallery.chebvand(3), [[1, 1, 1], [0, 0.5, 1], [-1, -0.5, 1]]),
        (gallery.chebvand(2, 3), [[1, 0, -1], [1, 0.5, -0.5]]),
        (gallery.circul(3), [[1, 2, 3], [3, 1, 2], [2, 3, 1]]),
        (gallery.wilkinson(3), [[1, 0, 1], [-1, 1, 1], [-1, -1, 1]]),
        (
            gallery.wilkinson(3, multiplier=0.1, columns=2),
            [[1, 1, 1], [-0.1, 1, 1], [-0.1, -0.1, 1]],
        ),
        (gallery.foster(3, h=0.2), [[1, 0, -1], [-0.1, 0.9, -1], [-0.1, -0.2, -0.1]]),
        (gallery.gks(2), [[1, -(0.5**0.5)], [0, 0.5**0.5]]),
        (gallery.kahan(2), [[1, -np.cos(1.2)], [0, np.sin(1.2)]]),
        (3 * gallery.foster(3), [[3, 0, -3], [-1, 2, -3], [-1, -2, -1]]),
    ],
)
def test_small_cases(A, expected):
    np.testing.assert_allclose(A, expected, atol=1e-13)


def test_condex_has_two_eigenvalues():
    np.testing.assert_allclose(np.linalg.eigvalsh(gallery.condex(8)), [1] * 3 + [101] * 5)


@pytest.mark.parametrize(
    ("A", "digits"),
    [
        (gallery.wilkinson(128), 38.2),
        (gallery.foster(128), 38),
        (gallery.wright(128), 6.5),
        (gallery.generalized_wilkinson(128, rng=0), 24),
    ],
)
def test_partial_pivoting_fails_as_published(A, digits):
    growth = np.abs(scipy.linalg.lu(A)[2]).max() / np.abs(A).max()
    assert np.log10(growth) == pytest.approx(digits, rel=0.1)
