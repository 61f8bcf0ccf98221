"""Standardised features against pivoted QR, and oversampling against greedy growth."""

from argparse import Namespace
from functools import partial

import numpy as np
import scipy.linalg
import teneva
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits

import _data
from _harness import Table, main, peak_bytes, timed, timed_peer
from _peers import timed_lapack
from seqrcs import select_columns
from seqrcs.core import certify, error_curve

STANDARD = {"center": True, "scale": True}
TENEVA_COLUMNS = 10_000  # it forms an n x n permutation matrix


def standardised(options: Namespace) -> None:
    """Relative errors with `center` and `scale`"""
    tables = {"digits": load_digits().data, "Indian Pines' bands": _data.pixels().T}
    if options.data:
        tables |= {"TCGA": _data.genes(options.data), "OSTIA": _data.sea_temperatures(options.data)}
    headings = (
        "Seconds",
        "LAPACK's seconds",
        "Error",
        "f",
        '`objective="error"`',
        "Pivoted QR",
        "SVD",
    )
    table = Table("Table", "k", *headings)
    for name, A in tables.items():
        spreads = A.std(axis=0)
        Z = (A - A.mean(axis=0)) / np.where(spreads > 0, spreads, 1)
        pivots = scipy.linalg.qr(Z, mode="r", pivoting=True)[1]
        for k in (5,) if options.quick else (5, 15):
            select = partial(select_columns, A, k, rng=0, **STANDARD)
            seconds, found = timed(select)
            others = select(objective="error").certificate, certify(Z, pivots[:k])
            ours, best = found.certificate, error_curve(Z, found).best[k]
            errors = [certificate.residual for certificate in others]
            shape = f"{name}, {len(A):,} x {A.shape[1]:,}"
            table.row(
                shape,
                k,
                seconds,
                timed_lapack(Z, k, budget=0.3)[0],
                ours.residual,
                ours.f,
                *errors,
                best,
            )


def tied(options: Namespace) -> None:
    """Columns of one norm: our time over LAPACK's, for each k"""
    rng, n = np.random.default_rng(0), 10_000 if options.quick else 100_000
    phases = 6 * rng.standard_normal((64, 3)) @ rng.random((3, n))
    entries = rng.integers(200, size=(5, 1, 1500)) == np.arange(200)[:, None]
    matrices = {
        "Gaussian": rng.standard_normal((100, 100)),
        "far-field kernel": 1
        / cdist(rng.random((400, 3)), rng.random((250, 3)) + np.array([1.5, 0, 0])),
        "dummies": entries.any(axis=0).astype(float),
        "Fourier features": np.vstack([np.cos(phases), np.sin(phases)]),
        "unit vectors": rng.standard_normal((100, 3 * n)),
    }
    ranks = [5, 30, 90]
    table = Table("Matrix", *(f"k = {k}" for k in ranks))
    for name, A in matrices.items():
        Z = A / np.linalg.norm(A, axis=0)
        ours = [timed(partial(select_columns, Z, k, rng=0), budget=0.3)[0] for k in ranks]
        peers = [timed_lapack(Z, k, budget=0.3)[0] for k in ranks]
        table.row(f"{name}, {len(A):,} x {A.shape[1]:,}", *np.divide(ours, peers).tolist())


def grow_greedily(A: np.ndarray, k: int) -> list[int]:
    """Start from LAPACK's pivots, and update the leverages with one product a step."""
    chosen = scipy.linalg.qr(A, mode="r", pivoting=True, check_finite=False)[1][: len(A)].tolist()
    X = np.linalg.inv(A[:, chosen]) @ A
    leverages, P = np.einsum("ij,ij->j", X, X), np.eye(len(A))
    leverages[chosen] = -np.inf
    while len(chosen) < k:
        chosen.append(best := int(leverages.argmax()))
        u = P @ X[:, best] / np.sqrt(1 + leverages[best])
        P -= np.outer(u, u)
        leverages -= (u @ X) ** 2
        leverages[best] = -np.inf
    return chosen


def mean_volume(C: np.ndarray) -> float:
    return float(np.exp(2 * np.log(scipy.linalg.svdvals(C)).mean()))


def oversampling(options: Namespace) -> None:
    """`oversample=True`; volumes are det(C C^T)^(1/r), as a share of ours"""
    n, rng = 5000 if options.quick else 300_000, np.random.default_rng(0)
    gaussian = rng.standard_normal((30, n))
    cases = [
        ("Gaussian", gaussian, 150),
        ("6 digits", np.geomspace(1, 1e-6, 30)[:, None] * gaussian, 150),
        ("polynomials", np.polynomial.legendre.legvander(rng.uniform(-1, 1, n), 29).T, 150),
        ("Gaussian", gaussian[:, :5000].copy(), 40),
    ]
    if options.data:
        cases += [("TCGA", _data.genes(options.data), 50)]
        cases += [("OSTIA", _data.sea_temperatures(options.data), 100)]
    headings = (
        "Speed-up over greedy",
        "Peak MB",
        "`efficiency`",
        "Greedy's volume",
        "teneva's volume",
    )
    table = Table("Matrix", "k", "Seconds", *headings)
    for name, given, k in cases:
        A = np.ascontiguousarray(given, float)
        select = partial(select_columns, A, k, oversample=True, rng=0)
        (seconds, found), (peer, greedy) = timed(select), timed_peer(partial(grow_greedily, A, k))
        ours, theirs, extra = mean_volume(A[:, found.indices]), None, k - len(A)
        if A.shape[1] <= TENEVA_COLUMNS:
            theirs = mean_volume(A[:, teneva.maxvol_rect(A.T, 1.0, extra, extra)[0]]) / ours
        figures = peer / seconds, peak_bytes(select) / 1e6, found.efficiency
        shape = f"{name}, {len(A)} x {A.shape[1]:,}"
        table.row(shape, k, seconds, *figures, mean_volume(A[:, greedy]) / ours, theirs)


if __name__ == "__main__":
    main(__doc__, [standardised, tied, oversampling], _data.DATA_OPTION)
