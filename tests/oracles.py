"""Slow, plain references that share no code with the library."""

import tracemalloc
from functools import lru_cache

import numpy as np
import scipy.linalg

DTYPES = [np.float32, np.float64, np.complex64, np.complex128]


def eps(A):
    return float(np.finfo(A.dtype).eps)


def rounding(A):
    """A generous size for the relative rounding error of projecting one of A's columns."""
    return 2 * eps(A) * (8 + 4 * min(len(A), 200) ** 0.5)


def lengths(A):
    """Column norms. NumPy sums in pairs, and so accurately, only along contiguous memory."""
    return np.linalg.norm(np.asfortranarray(double(A)), axis=0)


def longest(A):
    return lengths(A).max(initial=0)


def double(A):
    A = np.asarray(A)
    return A.astype(np.result_type(A, np.float64))


def random(shape, dtype=np.float64, seed=0):
    rng = np.random.default_rng(seed)
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype)


@lru_cache(16)  # the cases of one test mostly share their matrix
def _random_q(shape, dtype, seed):
    return np.linalg.qr(random(shape, dtype, seed))[0]


def orthonormal(n, m, dtype=np.float64, seed=0):
    return _random_q((n, m), np.result_type(dtype, np.float64), seed).astype(dtype)


def with_spectrum(d, n, sigma, dtype=np.float64, seed=0):
    wide = np.result_type(dtype, np.float64)
    U = orthonormal(d, len(sigma), wide, seed)
    V = orthonormal(n, len(sigma), wide, seed + 1)
    return ((U * sigma) @ V.conj().T).astype(dtype)


def graded(d, n, smallest, dtype=np.float64, seed=0):
    return with_spectrum(d, n, np.geomspace(1, smallest, min(d, n)), dtype, seed)


def of_rank(d, n, rank, dtype=np.float64, seed=0):
    return with_spectrum(d, n, np.linspace(2, 1, rank), dtype, seed)


def decays(d, n):
    return np.exp(-np.outer(np.linspace(0, 1, d), np.linspace(1, 20, n)))


def gaussian_kernel(d, n, width):
    return np.exp(-((np.subtract.outer(np.linspace(0, 1, d), np.linspace(0, 1, n)) / width) ** 2))


def log_volume(C):
    with np.errstate(divide="ignore"):
        return np.log(np.abs(np.linalg.qr(C, mode="r").diagonal())).sum()


def best_swap_by_trial(A, indices, n_forced=0, excluded=()):
    """The largest volume ratio over all single swaps, each one carried out."""
    A, indices = double(A), list(indices)
    base, best = log_volume(A[:, indices]), 0.0
    for j in set(range(A.shape[1])) - set(indices) - set(excluded):
        for i in range(n_forced, len(indices)):
            trial = [*indices[:i], j, *indices[i + 1 :]]
            best = max(best, np.exp(log_volume(A[:, trial]) - base))
    return best


def best_swap_by_distances(A, indices, n_forced=0, excluded=()):
    """The same, as ratios of distances from the span of the k - 1 columns that stay."""
    A, indices = double(A), list(indices)
    others = np.setdiff1d(np.arange(A.shape[1]), [*indices, *excluded])
    best = 0.0
    for i in range(n_forced, len(indices)):
        staying = indices[:i] + indices[i + 1 :]
        distances = lengths(residual(A, staying))
        best = max(best, distances[others].max(initial=0) / distances[indices[i]])
    return best


def residual(A, indices):
    A = double(A)
    Q = np.linalg.qr(A[:, indices])[0]
    once = A - Q @ (Q.conj().T @ A)
    return once - Q @ (Q.conj().T @ once)


def projection_error(A, indices):
    return relative(residual(A, indices), A)


def relative(difference, reference):
    return np.linalg.norm(double(difference).ravel()) / np.linalg.norm(double(reference).ravel())


def lapack_pivots(A, k):
    return scipy.linalg.qr(A, mode="r", pivoting=True)[1][:k]


def score_tolerance(A, indices):
    """Scores are determined only to eps times the condition of the chosen columns."""
    if not len(indices):
        return 0.0
    smallest = scipy.linalg.svdvals(double(A)[:, indices])[-1]
    return 20 * eps(A) * np.linalg.norm(double(A), axis=0).max() / smallest


def assert_certified(A, indices, certificate, f=None):
    """Check every figure of a certificate against its definition."""
    k, tolerance = len(indices), score_tolerance(A, indices)
    true_f = best_swap_by_distances(A, indices)
    assert abs(certificate.f - true_f) <= tolerance * max(true_f, 1)
    if f is not None:
        assert certificate.f <= f
    error = projection_error(A, indices)
    assert abs(certificate.residual - error) <= 50 * eps(A) + eps(A) ** 0.5 * error
    sigma = scipy.linalg.svdvals(double(A))
    noise, rho = 20 * eps(A) * sigma[0], certificate.rho * (1 + tolerance)
    assert np.all(sigma[:k] <= rho * scipy.linalg.svdvals(double(A)[:, indices]) + noise)
    tail = scipy.linalg.svdvals(residual(A, indices))[: len(sigma) - k]
    assert np.all(tail <= rho * sigma[k:] + noise)


def standardise(A, center=True, scale=True):
    """In extended precision, with the mean subtracted twice."""
    Z = np.asarray(A).astype(np.clongdouble if np.iscomplexobj(A) else np.longdouble)
    if center:
        means = Z.mean(axis=0)
        Z = Z - means
        Z -= Z.mean(axis=0)
        Z *= np.sqrt((abs(Z) ** 2).mean(axis=0)) > np.finfo(A.dtype).eps * abs(means)
    norms = np.sqrt((abs(Z) ** 2).sum(axis=0))
    return (Z / np.where(norms > 0, norms, 1) if scale else Z).astype(double(A[:0]).dtype)


def counts(d, n, seed=0):
    """Mostly sparse counts from a few factors, with full, constant, zero and repeated columns."""
    rng = np.random.default_rng(seed)
    rates = np.exp(0.4 * random((d, 4), seed=seed) @ random((4, n), seed=seed + 1))
    A = rng.poisson(rates * np.exp(rng.normal(-1.5, 1.5, n))).astype(float)
    A[:, 0], A[:, 1], A[:, -3:] = 0, 7, 2 * A[:, 2:5]
    return A


def traced(call):
    call()  # loads the kernels
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
