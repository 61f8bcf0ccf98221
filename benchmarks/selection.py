"""Column selection against LAPACK's pivoted QR."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg
import scipy.stats
from scipy.spatial.distance import cdist
from sklearn import datasets

import _data
from _harness import Table, in_turns, main, peak_bytes, save, timed, timed_peer
from _peers import forward_error, projection_error, row_factor, timed_lapack, timed_scipy
from seqrcs import gallery, select_columns
from seqrcs.applications import lowrank
from seqrcs.core import CountSketch, certify, qrcp, se_qrcs

select = partial(select_columns, rng=0)


def width(options: Namespace) -> int:
    return 20_000 if options.quick else 1_000_000


def falling(d: int, n: int, digits: float) -> np.ndarray:
    """Return a random matrix whose singular values fall evenly through so many digits."""
    rng, rank = np.random.default_rng(0), min(d, n)
    U, V = (np.linalg.qr(rng.standard_normal((length, rank)))[0] for length in (d, n))
    return (U * np.logspace(0, -digits, rank)) @ V.T


def seconds_to_read(A: np.ndarray) -> float:
    return timed_peer(lambda: A.ravel() @ A.ravel(), budget=0.2)[0]


def map_cells(options: Namespace) -> Iterator[tuple[str, bool, np.ndarray, tuple[int, ...]]]:
    """Yield a name, whether the data is measured, the matrix and the values of k."""
    yield "Indian Pines' pixels", True, _data.pixels(), (20, 100)
    yield "Indian Pines' bands", True, _data.pixels().T, (20, 100)
    if options.data:
        yield "TCGA genes", True, _data.genes(options.data), (10,)
        yield "OSTIA sea points", True, _data.sea_temperatures(options.data), (15,)
    synthetic = [
        (60, 7000, 4, (20,)), (100, 1_000_000, 6, (10, 50)), (1000, 20_000, 4, (400,)),
        (1_000_000, 30, 2, (30,)), (100_000, 200, 4, (20, 200)), (2000, 2000, 6, (1000, 2000)),
        (4000, 4000, 6, (4000,)),
    ]  # fmt: skip
    for d, n, digits, ranks in synthetic[:1] if options.quick else synthetic:
        yield f"{digits} digits", False, falling(d, n, digits), ranks


def speed_map(options: Namespace) -> None:
    """Real data and falling spectra, float64, certified, against LAPACK's first k pivots"""
    table = Table(
        "Matrix", "Shape", "k", "LAPACK's seconds", "Speed-up, C", "Speed-up, F", "Error",
        "LAPACK's error", "f",
    )  # fmt: skip
    bars: dict[str, dict[str, float]] = {"larger real data": {}, "large random": {}}
    for name, is_real, A, ranks in map_cells(options):
        shape = "{:,} x {:,}".format(*A.shape)
        kind, prefix = ("larger real data", f"{name}, ") if is_real else ("large random", "")
        layouts = np.ascontiguousarray(A), np.asfortranarray(A)
        factor = row_factor(A) if A.shape[1] > 2 * len(A) else A
        for k in ranks:
            peer, pivots = timed_lapack(A, k)
            (in_c, chosen), (in_f, _) = (timed(partial(select, M, k)) for M in layouts)
            errors = [
                projection_error(factor, A[:, indices]) if k < min(A.shape) else None
                for indices in (chosen.indices, pivots[:k])
            ]
            f = chosen.certificate.f if k < A.shape[1] else None
            table.row(name, shape, k, peer, peer / in_c, peer / in_f, *errors, f)
            bars[kind][f"{prefix}{shape}, k = {k:,}"] = peer / max(in_c, in_f)
    mean = geometric_mean(gain for gains in bars.values() for gain in gains.values())
    print(f"\nGeometric mean in the slower order: {mean:.3g}")
    draw_speed_map(
        {"everyday size": _everyday_gains(options)} | bars,
        options.figure or Path("figures/speed.png"),
    )


def draw_speed_map(bars: dict[str, dict[str, float]], path: Path) -> None:
    """Draw the speed-ups, which are given by kind of matrix and then by label."""
    count = sum(map(len, bars.values()))
    figure, ax = plt.subplots(figsize=(8.5, 1.2 + 0.22 * count), layout="constrained")
    for kind, gains in bars.items():
        drawn = ax.barh(list(gains), list(gains.values()), label=kind)
        ax.bar_label(drawn, fmt="{:.1f}x", padding=3, bbox={"color": "white", "pad": 0})
    ax.axvline(1, color="black", linewidth=0.8, linestyle=":", label="as fast as LAPACK")
    ax.set_xlabel("speed-up over the fastest pivoted QR in LAPACK")
    ax.set_title("Choosing and certifying k columns")
    ax.margins(x=0.1, y=0.02)
    ax.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    save(figure, path)


def around(options: Namespace) -> None:
    """Speed-ups over LAPACK between those shapes, by k / min(d, n): 4 digits, the worse order"""
    shapes = [
        (100, 100), (300, 300), (1000, 1000), (2000, 2000), (50, 10_000), (100, 10_000),
        (300, 3000), (100, 100_000), (500, 30_000), (5000, 100), (100_000, 100), (20_000, 500),
        (10_000, 10), (1_000_000, 10),
    ]  # fmt: skip
    shares = [0.02, 0.1, 0.3, 0.7, 1]
    table = Table("Shape", *map(str, shares))
    for d, n in shapes[:2] if options.quick else shapes:
        A, ranks = falling(d, n, 4), [max(round(share * min(d, n)), 1) for share in shares]
        table.row(f"{d:,} x {n:,}", *(speed_up(A, k)[1] for k in ranks))


def relatives(options: Namespace) -> None:
    """Seconds for the other calls that take the same routes. `rtol` asks for about the same rank"""
    cases = [(100, width(options), 6, 50), (100_000, 200, 4, 100), (2000, 2000, 6, 1000)]
    table = Table(
        "Matrix", "k", "`select_columns`", "with `rtol`", "`se_qrcs`", "`certify`", "`lowrank`",
        "Memory of the first, % of A",
    )  # fmt: skip
    for d, n, digits, k in cases[:1] if options.quick else cases:
        A = falling(d, n, digits)
        _, R, perm = se_qrcs(A, k, rng=0)
        calls = [
            partial(select, A, k), partial(select, A, rtol=abs(R[k - 1, k - 1] / R[0, 0])),
            partial(se_qrcs, A, k, rng=0), partial(certify, A, perm[:k]),
            partial(lowrank, A, k, rng=0),
        ]  # fmt: skip
        del R
        seconds = [timed(call, budget=1)[0] for call in calls]
        share = 100 * peak_bytes(calls[0]) / A.nbytes
        table.row(f"{d:,} x {n:,}, {digits} digits", k, *seconds, share)


def gaussian(options: Namespace) -> None:
    """The paper's case: Gaussian float64, 100 x 1,000,000"""
    A = gallery.gaussian(100, width(options), rng=0)
    full = timed_scipy(A)[0]
    truncated, read = timed_lapack(A, 10)[0], seconds_to_read(A)
    print(
        f"\nscipy.linalg.qr {full:.3g} s, dgeqp3rk at k = 10 {truncated:.3g} s, a read {read:.3g} s"
    )
    algorithm1 = partial(select, k=100, certify=False, embedding=CountSketch(A.shape[1] // 100))
    calls = [
        ("k = 100, `certify=False`", partial(select, k=100, certify=False), "qr"),
        ("k = 100, the paper's Algorithm 1", algorithm1, "qr"),
        ("k = 100, certified", partial(select, k=100), "qr"),
        ("k = 100, certified to f = 1.05", partial(select, k=100, f=1.05), "qr"),
        ("k = 100, `se_qrcs` with Q and R", partial(se_qrcs, k=100, rng=0), "qr"),
        ("k = 10, certified", partial(select, k=10), "dgeqp3rk"),
    ]
    peers = {"qr": full, "dgeqp3rk": truncated}
    table = Table(
        "Call", "Peer", "Seconds", "Speed-up, C", "Speed-up, F", "Reads", "Memory, % of A"
    )
    layouts = A, np.asfortranarray(A)
    for name, call, peer in calls:
        in_c, in_f = (timed(partial(call, M))[0] for M in layouts)
        share = 100 * peak_bytes(partial(call, A)) / A.nbytes
        table.row(name, peer, in_c, peers[peer] / in_c, peers[peer] / in_f, in_c / read, share)


def other_matrices(options: Namespace) -> Iterator[tuple[str, np.ndarray, int]]:
    n, rng = width(options) // 4, np.random.default_rng(0)
    yield "40 outliers", gallery.outliers(100, n, rng=rng), 40
    yield "lognormal norms", gallery.gaussian(100, n, rng=rng) * rng.lognormal(size=n), 100
    yield "Fiedler", gallery.fiedler(100, n), 50
    yield "random signs", np.sign(gallery.gaussian(n // 250, rng=rng)), n // 1000
    real, imaginary = rng.standard_normal((2, 100, n))
    yield "Gaussian, float32", real.astype(np.float32), 100
    yield "Gaussian, complex64", (real + 1j * imaginary).astype(np.complex64), 100
    yield "Gaussian, complex128", real + 1j * imaginary, 100


def matrices(options: Namespace) -> None:
    """Other spectra and types, certified, against LAPACK's first k pivots"""
    table = Table(
        "Matrix", "Shape", "k", "Seconds", "Speed-up", "Passes", "Error", "LAPACK's error"
    )
    for name, A, k in other_matrices(options):
        peer, pivots = timed_lapack(A, k, budget=0.5)
        seconds, chosen = timed(partial(select, A, k), budget=1)
        errors: list[float | None] = [None, None]
        if k < min(A.shape):
            factor = row_factor(A)
            errors = [projection_error(factor, A[:, i]) for i in (chosen.indices, pivots[:k])]
        shape = "{:,} x {:,}".format(*A.shape)
        table.row(name, shape, k, seconds, peer / seconds, chosen.passes, *errors)


def everyday(options: Namespace) -> Iterator[tuple[str, np.ndarray, int]]:
    yield "digits", datasets.load_digits().data, 15
    yield "digits, transposed", datasets.load_digits().data.T, 30
    yield "a photograph", datasets.load_sample_image("china.jpg").mean(axis=2), 40
    if options.data:
        yield "Burgers' snapshots", _data.burgers(options.data), 20
        yield "TOX-171", _data.expressions(options.data), 30
    for d, n, k in [
        (30, 200, 10), (100, 100, 30), (64, 1000, 64), (300, 300, 100), (50, 10_000, 10),
        (5000, 100, 10), (300, 3000, 100), (1000, 1000, 20), (1000, 1000, 300),
    ]:  # fmt: skip
        yield "4 digits", falling(d, n, 4), k


def speed_up(A: np.ndarray, k: int, **options: Any) -> tuple[float, float]:
    """Return LAPACK's seconds, and the speed-up in the slower memory order."""
    calls = [
        partial(select, M, k, **options) for M in (np.ascontiguousarray(A), np.asfortranarray(A))
    ]
    peer, *ours = in_turns(
        lambda: timed_lapack(A, k, budget=0.05)[0],
        *(lambda call=call: timed(call, budget=0.1, pause=0.15)[0] for call in calls),
        rounds=3 if A.size * k < 1e9 else 1,
    )
    return peer, peer / max(ours)


def small(options: Namespace) -> None:
    """Everyday sizes, certified, against LAPACK's first k pivots, in the slower order"""
    _everyday_gains(options)


def _everyday_gains(options: Namespace) -> dict[str, float]:
    table, gains = Table("Matrix", "Shape", "k", "LAPACK's milliseconds", "Speed-up"), {}
    for name, A, k in everyday(options):
        (peer, gain), shape = speed_up(A, k), "{:,} x {:,}".format(*A.shape)
        table.row(name, shape, k, 1e3 * peer, gain)
        gains[f"{name}, {shape}, k = {k}".removeprefix("4 digits, ")] = gain
    print(f"\nGeometric mean at everyday sizes: {geometric_mean(gains.values()):.3g}")
    return gains


def factorisations(_: Namespace) -> None:
    """Time over that of scipy.linalg.qr with pivoting, which always takes all pivots"""
    functions = select, qrcp, partial(se_qrcs, rng=0), partial(lowrank, rng=0)
    table = Table(
        "Shape", "k", "SciPy's milliseconds", "`select_columns`", "`qrcp`", "`se_qrcs`", "`lowrank`"
    )
    for n, k in (12, 12), (200, 20), (200, 100), (200, 200):
        A = falling(n, n, 4)
        theirs = partial(scipy.linalg.qr, A, mode="economic", pivoting=True)
        peer, *ours = in_turns(
            lambda theirs=theirs: timed_peer(theirs, budget=0.1)[0],
            *(
                partial(lambda call: timed(call, budget=0.1, pause=0.15)[0], partial(f, A, k))
                for f in functions
            ),
            rounds=5,
        )
        table.row(f"{n} x {n}", k, 1e3 * peer, *(seconds / peer for seconds in ours))


def error_cases(options: Namespace) -> Iterator[tuple[str, np.ndarray, tuple[int, ...]]]:
    yield "a photograph", datasets.load_sample_image("china.jpg").mean(axis=2), (5, 40)
    if options.data:
        yield "TOX-171, standardised", scipy.stats.zscore(_data.expressions(options.data)), (30,)
        yield "OSTIA sea points", _data.sea_temperatures(options.data), (15,)
    yield "Indian Pines' pixels", _data.pixels(), (20,)
    if not options.quick:
        for d, n, k in (1000, 1000, 20), (1400, 1400, 140), (100, 100_000, 30), (100_000, 100, 30):
            yield "4 digits", falling(d, n, 4), (k,)
        points = np.random.default_rng(0).random((3000, 3))
        yield "Gaussian kernel", np.exp(-20 * cdist(points, points, "sqeuclidean")), (200,)


def least_error(options: Namespace) -> None:
    """objective="error", against forward selection among all columns and LAPACK's time"""
    table = Table("Matrix", "Shape", "k", "Error", "Forward selection's", "Time over LAPACK's")
    for name, A, ranks in error_cases(options):
        for k in ranks:
            error = select(A, k, objective="error").certificate.residual
            cost = 1 / speed_up(A, k, objective="error")[1]
            table.row(name, "{:,} x {:,}".format(*A.shape), k, error, forward_error(A, k), cost)


def scaling(options: Namespace) -> None:
    """Ten times the columns, at d = k = 100, certified"""
    table, last = Table("Columns", "Seconds", "Ratio"), None
    for n in (width(options) // 10, width(options), width(options) * 10):
        seconds = timed(partial(select, gallery.gaussian(100, n, rng=0), 100))[0]
        table.row(n, seconds, last and seconds / last)
        last = seconds


def startup(_: Namespace) -> None:
    """Seconds for a new process to import the library and finish its first call"""
    table = Table("Shape", "k", "Compiling", "From the cache")
    for shape, k in ((30, 200), 10), ((100, 100), 70), ((50, 100_000), 50):
        program = (
            "import numpy, seqrcs;"
            f"seqrcs.select_columns(numpy.random.default_rng(0).random({shape}), {k})"
        )
        with tempfile.TemporaryDirectory() as cache:
            environment, seconds = os.environ | {"NUMBA_CACHE_DIR": cache}, []
            for _attempt in range(4):
                start = time.perf_counter()
                subprocess.run([sys.executable, "-c", program], env=environment, check=True)
                seconds.append(time.perf_counter() - start)
        table.row("{:,} x {:,}".format(*shape), k, seconds[0], min(seconds[1:]))


if __name__ == "__main__":
    sections = [speed_map, small, around, factorisations, least_error]
    sections += [relatives, gaussian, matrices, scaling, startup]
    figure = {"--figure": "where to draw the speed map (default: figures/speed.png)"}
    main(__doc__, sections, _data.DATA_OPTION | figure)
