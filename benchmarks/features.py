"""Features against pivoted QR and forward selection, and designs against greedy growth."""

from argparse import Namespace
from functools import partial
from itertools import combinations, product

import numpy as np
import scipy.io
import scipy.linalg
import teneva
from fastcan import FastCan
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine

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


def forward_selection(X: np.ndarray, Y: np.ndarray, k: int) -> list[int]:
    """Add the column that lowers the error most, for centred data."""
    E, chosen = X / np.linalg.norm(X, axis=0), []
    for _ in range(k):
        lengths = np.linalg.norm(E, axis=0)
        gains = np.linalg.norm(Y.T @ E, axis=0) / np.where(lengths > 1e-9, lengths, np.inf)
        chosen.append(j := int(gains.argmax()))
        E -= np.outer(E[:, j], E[:, j] @ E / lengths[j] ** 2)
    return chosen


def targets(options: Namespace) -> None:
    """`target` on a random half of the samples: errors there, and on the other half"""
    bands, digits = _data.pixels().T[:: 10 if options.quick else 1], load_digits()
    is_target = np.arange(200) % 4 == 3
    cases = [
        ("Indian Pines, 150 bands for 50", bands[:, ~is_target], bands[:, is_target], 20),
        ("digits, for 10 classes", digits.data, np.eye(10)[digits.target], 15),
    ]
    if options.data:
        genes = scipy.io.loadmat(_data.existing(options.data / "tox171.mat"))
        cases += [("TOX-171, for 4 classes", genes["X"], np.eye(4)[genes["Y"].ravel() - 1], 10)]
    errors = [f"{half}: {by}" for half in ("Training", "Held out") for by in ("ours", "forward")]
    table = Table("Table", "k", *errors, "Seconds on all samples", "Speed-up over fastcan")
    for name, given, responses, k in cases:
        train, test = np.array_split(np.random.default_rng(0).permutation(len(given)), 2)
        X, Y = given[:, np.ptp(given[train], axis=0) > 0].astype(float), responses.astype(float)
        seconds = timed(partial(select_columns, X, k, target=Y, center=True, rng=0))[0]
        peers = [FastCan(k, eta=eta, verbose=0) for eta in {False, len(X) > 2 * X.shape[1]}]
        fastest = min(timed_peer(partial(peer.fit, X, Y))[0] for peer in peers)
        X, Y = X - X[train].mean(axis=0), Y - Y[train].mean(axis=0)
        choices = (
            select_columns(X[train], k, target=Y[train], rng=0).indices,
            forward_selection(X[train], Y[train], k),
        )
        fits = [X[:, own] @ np.linalg.lstsq(X[train][:, own], Y[train])[0] for own in choices]
        norm = np.linalg.norm
        left = [norm((Y - fit)[half]) / norm(Y[half]) for half in (train, test) for fit in fits]
        table.row(name, k, *left, seconds, fastest / seconds)


def best_subsets(options: Namespace) -> None:
    """How often one column of a small real table gets its best predictors"""
    tables = [load_wine().data, np.c_[load_diabetes(return_X_y=True)]]
    tables += [*np.split(load_breast_cancer().data, 2, axis=1), _data.pixels()[::14].T]
    hits = []
    for whole in tables[: 1 if options.quick else None]:
        R = np.linalg.qr(whole - whole.mean(axis=0), mode="r")
        for j, k in product(range(len(R)), (2, 4, 6)):
            X, y = np.delete(R, j, axis=1), R[:, j]
            Q = np.linalg.qr(X[:, list(combinations(range(len(R) - 1), k))].swapaxes(0, 1))[0]
            bar = (1 - 1e-12) * np.linalg.norm(y @ Q, axis=1).max()
            choices = select_columns(X, k, target=y).indices, forward_selection(X, y[:, None], k)
            hits.append([np.linalg.norm(y @ np.linalg.qr(X[:, own])[0]) >= bar for own in choices])
    ours, forward = np.mean(hits, axis=0)
    print(f"\nOf {len(hits)} problems: ours {ours:.0%}, forward selection {forward:.0%}")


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
    main(__doc__, [standardised, tied, targets, best_subsets, oversampling], _data.DATA_OPTION)
