"""`pivoted_cholesky` against other choices of landmarks, for Gaussian kernels on real points."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product

import numpy as np
import scipy.linalg
import sklearn.kernel_approximation
import statsmodels.api as sm
from scipy.stats import gmean
from sklearn.datasets import load_digits, load_sample_image

from _data import pixels
from _harness import Table, in_turns, main, peak_bytes, timed, timed_peer
from seqrcs.applications import PivotedCholesky, pivoted_cholesky
from seqrcs.interop.sklearn import Nystroem

Kernel = Callable[[np.ndarray, np.ndarray], np.ndarray]
SEEDS = range(3)


def standardised(X: np.ndarray) -> np.ndarray:
    X = np.asarray(X, float)[:, np.ptp(X, axis=0) > 0]
    return (X - X.mean(axis=0)) / X.std(axis=0)


def patches(n: int) -> np.ndarray:
    """Return the colour and the place of n pixels of two photographs and their mirror images."""
    images = np.hstack([load_sample_image(name) for name in ("china.jpg", "flower.jpg")])
    images = np.vstack([images, images[::-1]])
    points = np.dstack([images, *np.indices(images.shape[:2])]).reshape(-1, 5)
    return standardised(np.random.default_rng(0).permutation(points)[:n])


def point_sets(options: Namespace) -> Iterator[tuple[str, np.ndarray, float]]:
    sets = [
        ("Indian Pines' pixels", standardised(pixels().T), 1 / 200),
        ("RAND health survey", standardised(sm.datasets.randhie.load().exog.to_numpy()), 1 / 18),
        ("photographs' pixels", patches(20_000), 1 / 5),
        ("Fair's survey", standardised(sm.datasets.fair.load().exog.to_numpy()), 1 / 16),
        ("digits", standardised(load_digits().data), 1 / 64),
    ]
    for name, X, gamma in sets:
        yield name, X[:: 4 if options.quick else 1], gamma


def gaussian(X: np.ndarray, gamma: float) -> Kernel:
    """Return the kernel, by one product and one exponential. All contestants call this."""
    squares, ones = -gamma * np.square(X).sum(axis=1), np.ones(len(X))
    left, right = np.c_[2 * gamma * X, squares, ones], np.c_[X, ones, squares]

    def block(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        exponents = left[rows] @ right[columns].T
        return np.exp(exponents, out=exponents)

    return block


def ours(K: Kernel, n: int, k: int, objective: str, certify: bool = False) -> PivotedCholesky:
    return pivoted_cholesky(K, k, diagonal=np.ones(n), objective=objective, certify=certify, rng=0)


def one_at_a_time(K: Kernel, n: int, k: int) -> np.ndarray:
    """Return the residuals of exact greedy pivoting."""
    R, residuals = np.empty((k, n)), np.ones(n)
    for rank in range(k):
        j = residuals.argmax()
        R[rank] = (K([j], slice(None))[0] - R[:rank, j] @ R[:rank]) / np.sqrt(residuals[j])
        residuals -= R[rank] ** 2
    return residuals


def rpcholesky(K: Kernel, n: int, k: int, seed: int = 0, block: int = 120) -> np.ndarray:
    """Return the residuals of accelerated RPCholesky (Epperly, Tropp and Webber, 2410.03969)."""
    rng, R, residuals, rank = np.random.default_rng(seed), np.empty((k, n)), np.ones(n), 0
    while rank < k:
        drawn = rng.choice(n, block, p=residuals / residuals.sum())
        known = R[:rank, drawn]
        H = K(drawn, drawn) - known.T @ known
        bars, L, accepted = rng.random(block) * H.diagonal(), np.zeros((block, block)), []
        for j in range(block):  # rejection sampling, which eliminates each point that it accepts
            column = H[j:, j] - L[j:, :j] @ L[j, :j]
            if column[0] > bars[j] and rank + len(accepted) < k:
                L[j:, j] = column / np.sqrt(column[0])
                accepted.append(j)
        rows, new = K(drawn[accepted], slice(None)), R[rank : rank + len(accepted)]
        rows -= np.matmul(known[:, accepted].T, R[:rank], out=new)
        np.matmul(np.linalg.inv(L[np.ix_(accepted, accepted)]), rows, out=new)
        residuals = np.maximum(residuals - np.einsum("ij,ij->j", new, new), 0)
        rank += len(accepted)
    return residuals


def uniform(X: np.ndarray, gamma: float, k: int, seed: int = 0) -> np.ndarray:
    """Return the residuals of scikit-learn's landmarks."""
    mapping = sklearn.kernel_approximation.Nystroem(gamma=gamma, n_components=k, random_state=seed)
    return 1 - np.square(mapping.fit_transform(X)).sum(axis=1)


def accuracy(options: Namespace) -> None:
    """Errors as means of three seeds: the trace over RPCholesky's, the worst entry over greedy's"""
    table = Table(
        *("points", "k", "RPCholesky's error", "trace: error", "volume", "uniform"),
        *("worst entry: volume", "error", "RPCholesky", "entries / n k"),
    )
    traces, peaks = [], []
    for (name, X, gamma), k in product(point_sets(options), [30] if options.quick else [30, 500]):
        K, n = gaussian(X, gamma), len(X)
        select = partial(pivoted_cholesky, K, k, diagonal=np.ones(n))
        by_error, by_volume = (
            [select(objective=objective, rng=seed) for seed in SEEDS]
            for objective in ("error", "volume")
        )
        entries = max(result.entries for result in by_error + by_volume) / (n * k)
        runs = np.array(
            [
                [result.residuals for result in by_error],
                [result.residuals for result in by_volume],
                [uniform(X, gamma, k, seed) for seed in SEEDS],
                [rpcholesky(K, n, k, seed) for seed in SEEDS],
            ]
        )
        trace, peak = runs.mean(axis=(1, 2)), runs.max(axis=2).mean(axis=1)
        peak /= one_at_a_time(K, n, k).max()
        traces.append(trace[0] / trace[3])
        peaks.append(peak[1])
        table.row(f"{name}, {n:,}", k, trace[3], *trace[:3] / trace[3], *peak[[1, 0, 3]], entries)
    print(f"\nTrace by error: geometric mean {gmean(traces):.2f}, largest {max(traces):.2f}")
    print(f"Worst entry by volume: geometric mean {gmean(peaks):.2f}, largest {max(peaks):.2f}")


def speed(options: Namespace) -> None:
    """Seconds on the photographs' pixels; the last two map all points, as scikit-learn does"""
    sizes = [(2000, 50)] if options.quick else [(2000, 50), (8000, 300), (50_000, 1000)]
    columns = []
    for n, k in sizes:
        K = gaussian(X := patches(n), 1 / 5)
        own = {
            f"{objective}{', certified' * certify}": partial(ours, K, n, k, objective, certify)
            for objective, certify in product(("volume", "error"), (False, True))
        }
        peers = {
            "accelerated RPCholesky": [partial(rpcholesky, K, n, k, 0, b) for b in (50, 120, 300)],
            "one pivot at a time": [partial(one_at_a_time, K, n, k)],
            "forming K, and dpstrf": [partial(formed, K, n, k)] * (n <= 10_000),
        }
        for kind in sklearn.kernel_approximation.Nystroem, Nystroem:
            mapping = kind(gamma=1 / 5, n_components=k, random_state=0)
            peers[f"{kind.__module__.split('.')[0]}'s Nystroem"] = [
                partial(mapping.fit_transform, X)
            ]
        timers = [partial(least_time, timed, [call]) for call in own.values()]
        timers += [partial(least_time, timed_peer, calls) for calls in peers.values()]
        columns.append(in_turns(*timers, rounds=2))
    table = Table("method", *(f"n = {n:,}, k = {k:,}" for n, k in sizes))
    for name, *seconds in zip([*own, *peers], *columns, strict=True):
        table.row(name, *(None if np.isinf(value) else value for value in seconds))


def least_time(timer: Callable, calls: list[Callable]) -> float:
    return min((timer(call, budget=0.3)[0] for call in calls), default=np.inf)


def formed(K: Kernel, n: int, k: int) -> None:
    """Stop LAPACK at about the same rank, by the tolerance that those pivots reach."""
    if (n, k) not in _tolerances:
        _tolerances[n, k] = one_at_a_time(K, n, k).max()
    scipy.linalg.lapack.dpstrf(K(slice(None), slice(None)).T, _tolerances[n, k], overwrite_a=True)


_tolerances: dict[tuple[int, int], float] = {}


def scaling(options: Namespace) -> None:
    """Time, entries and memory at k = 500, with the certificate"""
    table, k = (
        Table("n", "objective", "microseconds a point", "entries / n k", "memory / factor"),
        500,
    )
    sizes = [25_000] if options.quick else [25_000, 250_000, 1_000_000]
    for n, objective in product(sizes, ("volume", "error")):
        call = partial(ours, gaussian(patches(n), 1 / 5), n, k, objective, True)
        seconds, entries = timed(lambda call=call: call().entries, budget=1)
        table.row(n, objective, 1e6 * seconds / n, entries / n / k, peak_bytes(call) / (8 * n * k))


if __name__ == "__main__":
    main(__doc__, [accuracy, speed, scaling])
