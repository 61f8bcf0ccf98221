"""DEIM points against SciPy's Q-DEIM, pyMOR and low-rank-toolbox."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from low_rank_toolbox.cssp.sqdeim import sQDEIM
from pymor.algorithms import ei
from pymor.core.logger import set_log_levels
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.spatial.distance import cdist

import _data
from _harness import Table, main, timed, timed_peer
from _peers import scipy_pivots, timed_scipy
from seqrcs import gallery
from seqrcs.applications import deim, pod_deim
from seqrcs.core import CountSketch, LessEntries, LessRows

EMBEDDINGS = {
    "the default sketch": None,
    "`CountSketch()`": CountSketch(),
    "`LessRows()`": LessRows(),
    "`LessEntries()`": LessEntries(),
}


def error_constant(Q: np.ndarray, points: np.ndarray) -> float:
    return float(1 / scipy.linalg.svdvals(Q[np.asarray(points)])[-1])


def modes(snapshots: np.ndarray, count: int) -> np.ndarray:
    return np.linalg.svd(snapshots, full_matrices=False)[0][:, :count].copy()


def speed(options: Namespace) -> None:
    """A random orthonormal basis of 1,000,000 x 50"""
    set_log_levels({"pymor": "ERROR"})
    Q = np.linalg.qr(gallery.gaussian(5000 if options.quick else 1_000_000, 50, rng=0))[0]
    table = Table("Method", "Seconds", "Speed-up", "Error constant")
    peer, pivots = timed_scipy(Q.T)
    table.row("SciPy's Q-DEIM", peer, "", error_constant(Q, pivots[:50]))
    vectors = NumpyVectorSpace.from_numpy(np.asfortranarray(Q))
    for name, call in [
        ("pyMOR's `deim`", lambda: ei.deim(vectors, pod=False)[0]),
        ("pyMOR's `qdeim`", lambda: ei.qdeim(vectors, pod=False)[0]),
        ("low-rank-toolbox's `sQDEIM`", lambda: sQDEIM(Q, eta=2)),
    ]:
        seconds, points = timed_peer(call)
        table.row(name, seconds, peer / seconds, error_constant(Q, points))
    ours = [("`deim`", {}), ("`deim`, f = 2", {"f": 2})]
    ours += [(f"`deim`, {name}", {"embedding": e}) for name, e in EMBEDDINGS.items() if e]
    for name, arguments in [*ours, ("`deim`, 100 points", {"n_points": 100})]:
        # The number of scans depends on the sketch, so one seed would be luck.
        runs = [timed(partial(deim, Q, rng=seed, **arguments), budget=0.3) for seed in range(5)]
        seconds = geometric_mean(run[0] for run in runs)
        constant = geometric_mean(error_constant(Q, run[1].indices) for run in runs)
        table.row(name, seconds, peer / seconds, constant)


def bases(options: Namespace) -> Iterator[tuple[str, np.ndarray]]:
    n = 2000 if options.quick else 100_000
    x, mu = np.linspace(-1, 1, n)[:, None], np.linspace(1, np.pi, 60)
    yield "random", modes(gallery.gaussian(n, 40, rng=0), 40)
    yield "polynomials", modes(np.polynomial.chebyshev.chebvander(x[:, 0], 29), 30)
    yield (
        "damped waves",
        modes((1 - x) * np.cos(3 * np.pi * mu * (x + 1)) * np.exp(-(1 + x) * mu), 20),
    )
    yield "travelling front", modes(np.tanh(30 * (x - mu + 2)), 30)
    grid = np.linspace(0.1, 0.9, int(n**0.5))
    plane = np.add.outer(grid, 1j * grid).reshape(-1, 1)
    poles = -np.random.default_rng(0).uniform(0.01, 1, (2, 200)).T @ [1, 1j]
    yield "corner peak", modes(1 / np.hypot(np.abs(plane - poles), 0.1), 20)
    yield "Indian Pines", modes(_data.pixels().T, 30)
    if options.data:
        yield "OSTIA", modes(_data.sea_temperatures(options.data).T, 20)
        yield "Burgers", modes(_data.burgers(options.data), 15)
        yield "TCGA", modes(_data.genes(options.data).T, 15)


def quality(options: Namespace) -> None:
    """Error constants over Q-DEIM's, as geometric means of 10 seeds"""
    variants = {"`deim`": {}, "f = 2": {"f": 2}}
    variants |= {name: {"embedding": e} for name, e in EMBEDDINGS.items() if e}
    table, rows = Table("Basis", "Shape", "Q-DEIM's constant", *variants), []
    for name, Q in bases(options):
        theirs = error_constant(Q, scipy_pivots(Q.T)[: Q.shape[1]])
        seeds = range(1 if options.quick else 10)
        rows.append(
            [
                geometric_mean(error_constant(Q, deim(Q, rng=s, **own).indices) for s in seeds)
                / theirs
                for own in variants.values()
            ]
        )
        table.row(name, "{:,} x {}".format(*Q.shape), theirs, *rows[-1])
    means = [geometric_mean(column) for column in zip(*rows, strict=True)]
    table.row("geometric mean", "", "", *means)


def graded_mesh(side: int, dimension: int) -> tuple[np.ndarray, Any, Any]:
    """Return the nodes, mass and stiffness of multilinear elements that shrink towards 0."""
    x = np.linspace(0, 1, side) ** 2
    h = np.diff(x)
    M, K = (
        scipy.sparse.diags_array(
            [shared, np.r_[own, 0] + np.r_[0, own], shared], offsets=[-1, 0, 1]
        )
        for own, shared in [(h / 3, h / 6), (1 / h, -1 / h)]
    )
    mass, stiffness = M, K
    for _ in range(dimension - 1):
        stiffness = scipy.sparse.kron(stiffness, M) + scipy.sparse.kron(mass, K)
        mass = scipy.sparse.kron(mass, M)
    return np.stack(np.meshgrid(*[x] * dimension), axis=-1).reshape(-1, dimension), mass, stiffness


def meshes(options: Namespace) -> None:
    """Error constants in the norm of a graded mesh, for 20 modes of a moving bump"""
    table = Table("Mesh", "Nodes", "Norm", "Q-DEIM", "`deim`", "`deim` with `weights`", "Seconds")
    for dimension, side in enumerate([200, 20, 8] if options.quick else [10_000, 300, 24], 1):
        nodes, mass, stiffness = graded_mesh(side, dimension)
        centres = np.random.default_rng(0).random((60, dimension))
        snapshots = np.exp(-cdist(nodes, centres, "sqeuclidean") / (0.02 * dimension))
        for name, M in [("L²", mass), ("H¹", mass + stiffness)]:
            U = pod_deim(snapshots, 20, weights=M, rng=0).basis
            unweighted = scipy_pivots(np.linalg.qr(U)[0].T)[:20], deim(U, rng=0).indices
            constants = [deim(U, include=p, weights=M).error_constant for p in unweighted]
            seconds, ours = timed(partial(deim, U, weights=M, rng=0), budget=0.3)
            table.row(f"{dimension}-D", len(nodes), name, *constants, ours.error_constant, seconds)


if __name__ == "__main__":
    main(__doc__, [speed, quality, meshes], _data.DATA_OPTION)
