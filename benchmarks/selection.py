"""Column selection against LAPACK's pivoted QR."""

import os
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np

import _data
from _harness import Table, at_least, at_most, main, peak_bytes, timed, timed_peer
from _peers import projection_error, row_factor, timed_geqp3rk, timed_scipy
from seqrcs import gallery, select_columns
from seqrcs.core import CountSketch, se_qrcs

select = partial(select_columns, rng=0)


def width(options: Namespace) -> int:
    return 20_000 if options.quick else 1_000_000


def headline(options: Namespace) -> None:
    """Gaussian float64, 100 x 1,000,000"""
    A = gallery.gaussian(100, width(options), rng=0)
    full = timed_scipy(A)[0]
    truncated = timed_geqp3rk(A, 10)
    read = timed_peer(lambda: A.ravel() @ A.ravel())[0]
    print(f"\nscipy.linalg.qr {full:.3g} s, one read of A {read:.3g} s")
    print(f"dgeqp3rk at k = 10 {truncated[0]:.3g} s" if truncated else "dgeqp3rk is not available")
    algorithm1 = partial(select, k=100, certify=False, embedding=CountSketch(A.shape[1] // 100))
    calls = [
        ("k = 100, `certify=False`", partial(select, k=100, certify=False), "qr", 60),
        ("k = 100, the paper's Algorithm 1", algorithm1, "qr", 60),
        ("k = 100, certified", partial(select, k=100), "qr", 18),
        ("k = 100, certified to f = 1.05", partial(select, k=100, f=1.05), "qr", None),
        ("k = 100, `se_qrcs` with Q and R", partial(se_qrcs, k=100, rng=0), "qr", None),
        ("k = 10, certified", partial(select, k=10), "dgeqp3rk", 6),
    ]
    peers = {"qr": full, "dgeqp3rk": truncated[0] if truncated else np.nan}
    table = Table(
        "Call", "Order", "Seconds", "Peer", "Speed-up", "Target", "Reads", "Memory, % of A"
    )
    layouts = {"C": A, "F": np.asfortranarray(A)}
    for name, call, peer, target in calls:
        for order, M in layouts.items():
            seconds = timed(partial(call, M))[0]
            gain, share = peers[peer] / seconds, 100 * peak_bytes(partial(call, M)) / M.nbytes
            verdict = at_least(gain, target)
            table.row(name, order, seconds, peer, gain, verdict, seconds / read, share)


def other_matrices(options: Namespace) -> Iterator[tuple[str, np.ndarray, int]]:
    n, rng = width(options), np.random.default_rng(0)
    yield "exponential", gallery.exponential(100, n, rng=rng), 70
    yield "40 outliers", gallery.outliers(100, n, rng=rng), 40
    yield "lognormal norms", gallery.gaussian(100, n, rng=rng) * rng.lognormal(size=n), 100
    yield "Fiedler", gallery.fiedler(100, n), 50
    yield "Gaussian", gallery.gaussian(100, n // 4, rng=rng), 50
    yield "Gaussian", gallery.gaussian(20, 2 * n, rng=rng), 20
    yield "Gaussian", gallery.gaussian(500, n // 20, rng=rng), 100
    yield "Gaussian", gallery.gaussian(n // 500, rng=rng), n // 5000
    yield "Gaussian", gallery.gaussian(n // 1000, rng=rng), n // 1000
    yield "Gaussian", gallery.gaussian(n // 20, 200, rng=rng), 200
    real, imaginary = rng.standard_normal((2, 100, n // 4))
    yield "float32", real.astype(np.float32), 100
    yield "complex64", (real + 1j * imaginary).astype(np.complex64), 100
    yield "complex128", real + 1j * imaginary, 100
    yield "Indian Pines", _data.pixels(), 20
    if options.data:
        yield "TCGA", _data.genes(options.data), 10
        yield "OSTIA", _data.sea_temperatures(options.data), 15


def matrices(options: Namespace) -> None:
    """Other spectra, shapes and types, certified"""
    table = Table("Matrix", "Shape", "k", "Seconds", "Speed-up", "Passes", "Error", "QRCP's error")
    for name, A, k in other_matrices(options):
        peer, pivots = timed_scipy(A, budget=0.5)
        seconds, chosen = timed(partial(select, A, k), budget=1)
        errors: list[float | None] = [None, None]
        if k < min(A.shape):
            factor = row_factor(A)
            errors = [projection_error(factor, A[:, i]) for i in (chosen.indices, pivots[:k])]
        shape = "{:,} x {:,}".format(*A.shape)
        table.row(name, shape, k, seconds, peer / seconds, chosen.passes, *errors)


def small(_: Namespace) -> None:
    """Small input, certified"""
    table = Table("Matrix", "Shape", "k", "Milliseconds", "Target", "Speed-up", "Target")
    cases = [("gaussian", 5, 20, 3), ("gaussian", 10, 100, 10), ("gaussian", 50, 1000, 50)]
    cases += [("gaussian", 50, 10_000, k) for k in (10, 50)]
    cases += [("exponential", 50, 10_000, k) for k in (25, 49)]
    cases += [("fiedler", 50, 10_000, 41)]
    cases += [("prolate", 50, 10_000, 35), ("chebvand", 50, 10_000, 25)]
    cases += [("gaussian", 50, 30_000, 50), ("gaussian", 200, 10_000, 200)]
    for name, d, n, k in cases:
        A = getattr(gallery, name)(
            d, n, **{"rng": 0} if name in ("gaussian", "exponential") else {}
        )
        seconds = timed(partial(select, A, k), budget=0.5)[0]
        gain = timed_scipy(A, budget=0.5)[0] / seconds
        limit = at_most(1e3 * seconds, 1 if n <= 100 else None)
        verdict = at_least(gain, 1 if n >= 10_000 else None)
        table.row(name, f"{d} x {n:,}", k, 1e3 * seconds, limit, gain, verdict)


def scaling(options: Namespace) -> None:
    """Ten times the columns, at d = k = 100, certified"""
    table, last = Table("Columns", "Seconds", "Ratio", "Target"), None
    for n in (width(options) // 10, width(options), width(options) * 10):
        seconds = timed(partial(select, gallery.gaussian(100, n, rng=0), 100))[0]
        table.row(
            n, seconds, *([seconds / last, at_most(seconds / last, 12)] if last else ["", ""])
        )
        last = seconds


def startup(_: Namespace) -> None:
    """A new process: import, and a first call that sketches"""
    program = (
        "import numpy, seqrcs;"
        "seqrcs.select_columns(numpy.random.default_rng(0).random((50, 20_000)), 50)"
    )
    table = Table("Kernels", "Seconds", "Target")
    with tempfile.TemporaryDirectory() as cache:
        for name, limit in [("compiled", 15), ("loaded from the cache", 2)]:
            start = time.perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", program], env=environment, check=True)
            seconds = time.perf_counter() - start
            table.row(name, seconds, at_most(seconds, limit))


if __name__ == "__main__":
    main(__doc__, [headline, matrices, small, scaling, startup], _data.DATA_OPTION)
