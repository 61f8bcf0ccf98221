"""LU_PRRP against partial pivoting: speed, hard matrices, and the paper's four tables."""

import warnings
from argparse import Namespace
from collections.abc import Iterable
from functools import partial

import numpy as np
import scipy.linalg

import _data
from _harness import Table, cell, main, peak_bytes, timed, timed_peer
from _peers import fortran_copy
from seqrcs import gallery
from seqrcs.applications import LU, lu_gepp, lu_prrp
from seqrcs.core import CountSketch

WIDTHS = (64, 32, 16, 8)

# Fakih and Grigori's growth factor, |U|_1, |U^-1|_1 and relative error, to three digits.
PAPER_GEPP = {
    1024: (18.0, 78.4, 8.35e3, 6.00e-15),
    2048: (22.8, 2.25e4, 79.5, 1.22e-14),
    4096: (36.0, 5.96e4, 245.0, 2.35e-14),
    8192: (56.7, 1.59e5, 424.0, 4.58e-14),
    "fiedler": (2.00, 1.68e7, 2.00, 4.60e-15),
    "chebvand": (202.0, 1.40e17, 7.49e4, 3.05e-14),
    "prolate": (20.6, 2.13e3, 7.5e18, 1.06e-14),
    "condex": (1.00, 602.0, 1.29, 6.52e-16),
    "circul": (1.00, 8.36e3, 5.46e-4, 1.44e-15),
}
PAPER_PRRP = {
    (1024, 64): (10.4, 9.45e3, 55.1, 1.83e-14),
    (1024, 32): (12.0, 9.85e3, 55.1, 1.75e-14),
    (1024, 16): (16.7, 1.03e4, 89.0, 1.49e-14),
    (1024, 8): (21.5, 1.04e4, 139.0, 1.15e-14),
    (2048, 64): (12.9, 2.64e4, 78.7, 3.90e-14),
    (2048, 32): (16.4, 2.77e4, 78.9, 3.20e-14),
    (2048, 16): (28.6, 2.77e4, 101.0, 2.64e-14),
    (2048, 8): (32.0, 2.90e4, 98.6, 2.06e-14),
    (4096, 64): (21.6, 7.25e4, 424.0, 7.73e-14),
    (4096, 32): (30.0, 7.28e4, 379.0, 5.89e-14),
    (4096, 16): (33.9, 7.75e4, 378.0, 4.75e-14),
    (4096, 8): (36.9, 7.59e4, 245.0, 3.55e-14),
    (8192, 64): (32.2, 2.01e5, 301.0, 1.44e-13),
    (8192, 32): (41.5, 2.05e5, 196.0, 1.09e-13),
    (8192, 16): (56.0, 2.08e5, 258.0, 8.72e-14),
    (8192, 8): (60.9, 1.98e5, 284.0, 6.85e-14),
    "fiedler": (2.00, 9.00e6, 2.38, 1.12e-15),
    "chebvand": (320.0, 9.16e17, 1.02e5, 6.39e-14),
    "prolate": (29.5, 3.53e3, 1.15e21, 3.58e-14),
    "condex": (1.00, 602.0, 1.29, 6.52e-16),
    "circul": (1.00, 4.05e5, 5.49e-4, 6.82e-16),
    "wilkinson": (4.43, 1.02e3, 194.0, 5.48e-16),
}
FIGURES = ("growth_factor", "‖U‖₁", "‖U⁻¹‖₁", "Error", "pivot_growth")

# As in the paper: one nonzero a column, every panel taller than 2b, and no certificate.
sketched_lu = partial(lu_prrp, embedding=CountSketch(), certify=False, rng=0)


def speed(options: Namespace) -> None:
    """Gaussian float64 at b = 32, against scipy.linalg.lu_factor in place"""
    shapes = [(1024, 1024), (2048, 2048), (4096, 4096), (8192, 8192), (100_000, 256)]
    table = Table("Shape", "Seconds", "Over SciPy's", 'Gain over `"srrqr"`', "Memory over A")
    for m, n in [(300, 300), (10_000, 64)] if options.quick else shapes:
        A = gallery.gaussian(m, n, rng=0)
        in_place = partial(scipy.linalg.lu_factor, overwrite_a=True, check_finite=False)
        peer = timed_peer(in_place, fortran_copy(A))[0]
        ours, plain = (
            timed(partial(lu_prrp, A, panel=panel, rng=0), budget=m * n / 5e6)[0]
            for panel in ("seqrcs", "srrqr")
        )
        memory = peak_bytes(partial(lu_prrp, A, rng=0)) / A.nbytes
        table.row(f"{m:,} x {n:,}", ours, ours / peer, plain / ours, memory)


def solve_error(A: np.ndarray, lu: LU, rng: np.random.Generator) -> float:
    """Return the normwise backward error of one solve."""
    b = A @ rng.standard_normal(len(A))
    with warnings.catch_warnings(action="ignore", category=scipy.linalg.LinAlgWarning):
        x = lu.solve(b)
    scale = np.linalg.norm(A, np.inf) * np.abs(x).max() + np.abs(b).max()
    return float(np.abs(A @ x - b).max() / scale)


def hard(options: Namespace) -> None:
    """Where GEPP fails: each matrix once at each of b = 8, 16, 32 and 64"""
    sizes, draws = ([128], 2) if options.quick else ([128, 512, 1024], 5)
    exponents = [5, 30] if options.quick else [4, 5, 6, 8, 12, 30]  # GEPP grows by about e**this
    table = Table(
        "Matrix", "Runs", "Halved", "Largest pivot_growth", "Largest error", "Largest solve error",
        'Largest error with `"srrqr"`',
    )  # fmt: skip

    def report(name: str, matrices: Iterable[np.ndarray]) -> None:
        rng, figures, halved = np.random.default_rng(0), [], 0
        for A, b in ((A, b) for A in matrices for b in WIDTHS):
            lu = lu_prrp(A, b, rng=rng)
            halved += lu.method == "halving"
            errors = lu.backward_error(A), solve_error(A, lu, rng)
            figures.append(
                (lu.pivot_growth, *errors, lu_prrp(A, b, panel="srrqr").backward_error(A))
            )
        table.row(name, len(figures), halved, *np.max(figures, axis=0).tolist())

    for build in (gallery.wilkinson, gallery.foster, gallery.wright):
        report(f"`{build.__name__}(n)`", map(build, sizes))
    drawn = (gallery.generalized_wilkinson(n, rng=seed) for n in sizes for seed in range(draws))
    report("`generalized_wilkinson(n)`", drawn)
    steps = [(n, t / n) for n in sizes for t in exponents]
    report("`foster(n, h=t / n)`", (gallery.foster(n, h=h) for n, h in steps))
    for columns in (1, 20):
        small = (gallery.wilkinson(n, multiplier=c, columns=columns) for n, c in steps)
        report(f"`wilkinson(n, multiplier=t / n, columns={columns})`", small)


def real(options: Namespace) -> None:
    """The square Matrix Market files under --data"""
    table = Table("Matrix", "n", "Error", "GEPP's error")
    for path in sorted(options.data.glob("*.mtx")) if options.data else ():
        A = _data.read_matrix(path)
        if A.shape[0] == A.shape[1]:
            error = max(lu_prrp(A, b, rng=0).backward_error(A) for b in WIDTHS)
            table.row(path.stem, len(A), error, lu_gepp(A).backward_error(A))


def beside_paper(A: np.ndarray, lu: LU, paper: tuple[float, ...] | None) -> list[str]:
    ours = [cell(x) for x in (lu.growth_factor, lu.norm_u1, lu.norm_uinv1, lu.backward_error(A))]
    if paper:
        ours = [f"{own} ({cell(theirs)})" for own, theirs in zip(ours, paper, strict=True)]
    return [*ours, cell(lu.pivot_growth) + (" (halved)" if lu.method == "halving" else "")]


def paper_random(options: Namespace) -> None:
    """Gaussian matrices, with the paper's figures in brackets"""
    sizes = [1024] if options.quick else [1024, 2048, 4096, 8192]
    table = Table("GEPP measured at b = 8, n", *FIGURES)
    for n in sizes:
        A = gallery.gaussian(n, rng=n)
        table.row(n, *beside_paper(A, lu_gepp(A, 8), PAPER_GEPP[n]))
    table = Table("LU_PRRP, n", "b", *FIGURES, "GEPP's growth_factor")
    for n in sizes:
        A = gallery.gaussian(n, rng=n)
        for b in WIDTHS:
            figures = beside_paper(A, sketched_lu(A, b), PAPER_PRRP[n, b])
            table.row(n, b, *figures, lu_gepp(A, b).growth_factor)


def paper_special(options: Namespace) -> None:
    """Special matrices at n = 4,096 and b = 32, with the paper's figures in brackets"""
    for title, factor, paper in [
        ("LU_PRRP", sketched_lu, PAPER_PRRP),
        ("GEPP", lu_gepp, PAPER_GEPP),
    ]:
        table = Table(title, *FIGURES)
        for name in ("fiedler", "chebvand", "prolate", "condex", "circul", "wilkinson"):
            A = getattr(gallery, name)(256 if options.quick else 4096)
            table.row(name, *beside_paper(A, factor(A), paper.get(name)))


if __name__ == "__main__":
    main(__doc__, [speed, hard, real, paper_random, paper_special], _data.DATA_OPTION)
