"""Reduce a nonlinear PDE with POD-DEIM, and solve it at parameters it was not trained on.

On the unit square, with u = 0 on the boundary and both parameters in [0.01, 10]:

    -laplace(u) + a (exp(b u) - 1) / b = 100 sin(2 pi x) sin(2 pi y)
"""

import argparse
import itertools
import time
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse
from matplotlib.colors import CenteredNorm
from scipy.sparse.linalg import spsolve

from seqrcs import plot
from seqrcs.applications import pod_deim


def reaction(u: np.ndarray, a: float, b: float) -> np.ndarray:
    return a * np.expm1(b * u) / b


def reaction_slope(u: np.ndarray, a: float, b: float) -> np.ndarray:
    return a * np.exp(b * u)


def newton(correction: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    u = np.zeros(size)
    for _ in range(100):
        step = correction(u)
        u -= step
        if np.linalg.norm(step) <= 1e-10 * np.linalg.norm(u):
            return u
    raise RuntimeError("Newton's method did not converge")


class FullModel:
    """Finite differences on a square grid."""

    def __init__(self, side: int) -> None:
        wave = np.sin(2 * np.pi * np.arange(1, side + 1) / (side + 1))
        line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        self.stiffness = scipy.sparse.kronsum(line, line, format="csc") * (side + 1) ** 2
        self.load = 100 * np.outer(wave, wave).ravel()

    def solve(self, a: float, b: float) -> np.ndarray:
        def correction(u: np.ndarray) -> np.ndarray:
            jacobian = self.stiffness + scipy.sparse.diags_array(reaction_slope(u, a, b))
            residual = self.stiffness @ u + reaction(u, a, b) - self.load
            return spsolve(jacobian, residual, permc_spec="MMD_AT_PLUS_A")

        return newton(correction, len(self.load))


class ReducedModel:
    """A Galerkin projection that evaluates the reaction at the DEIM points only."""

    def __init__(
        self, full: FullModel, states: np.ndarray, reactions: np.ndarray, rank: int
    ) -> None:
        self.V = V = np.linalg.svd(states, full_matrices=False)[0][:, :rank]
        self.points = pod_deim(reactions, rank, rng=0)
        self.stiffness, self.load = V.T @ (full.stiffness @ V), V.T @ full.load
        self.sample = V[self.points.indices]
        self.spread = V.T @ self.points.interpolation_matrix

    def solve(self, a: float, b: float) -> np.ndarray:
        def correction(z: np.ndarray) -> np.ndarray:
            u = self.sample @ z
            jacobian = self.stiffness + self.spread * reaction_slope(u, a, b) @ self.sample
            residual = self.stiffness @ z + self.spread @ reaction(u, a, b) - self.load
            return np.linalg.solve(jacobian, residual)

        return self.V @ newton(correction, len(self.load))


def sweep(model: FullModel | ReducedModel, parameters: np.ndarray) -> tuple[np.ndarray, float]:
    """Return one solution a column, and the seconds that one takes."""
    start = time.perf_counter()
    states = np.column_stack([model.solve(a, b) for a, b in parameters])
    return states, (time.perf_counter() - start) / len(parameters)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--side", type=int, default=80, help="grid points a side (default: 80)")
    parser.add_argument("--figure", type=Path, default=Path("figures/reduce_pde.png"))
    options = parser.parse_args()
    if options.side < 20:
        parser.error(f"--side {options.side} is too coarse for 20 modes; pass at least 20")

    full = FullModel(options.side)
    training = np.array(list(itertools.product(np.linspace(0.01, 10, 8), repeat=2)))
    unseen = np.random.default_rng(0).uniform(0.01, 10, (20, 2))
    print(f"Solving for {len(full.load):,} unknowns at {len(training)} training parameters")
    states = sweep(full, training)[0]
    reactions = reaction(states, *training.T)
    truth, full_seconds = sweep(full, unseen)

    print(f"At {len(unseen)} other parameters, where a full solve takes {full_seconds:.3f} s:")
    print(f"{'modes':>6}{'error constant':>16}{'largest error':>15}{'speed-up':>10}")
    ranks, errors = [4, 8, 12, 16, 20], []
    for rank in ranks:
        reduced = ReducedModel(full, states, reactions, rank)
        solved, seconds = sweep(reduced, unseen)
        errors.append(max(np.linalg.norm(solved - truth, axis=0) / np.linalg.norm(truth, axis=0)))
        constant = reduced.points.error_constant
        print(f"{rank:6}{constant:16.1f}{errors[-1]:15.1e}{full_seconds / seconds:9.0f}x")

    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    field = solved[:, 0].reshape(options.side, -1)
    plot.points(field, reduced.points, ax=left, cmap="coolwarm", norm=CenteredNorm())
    figure.colorbar(left.images[0], ax=left, label="u")
    left.set(xlabel="grid column", ylabel="grid row")
    left.set_title(f"A reduced solution and its {ranks[-1]} points")
    right.semilogy(ranks, errors, "o-")
    right.set(xlabel="modes and points", xticks=ranks, title="Largest error at unseen parameters")
    options.figure.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.figure, dpi=110)
    print(f"Figure: {options.figure}")


if __name__ == "__main__":
    main()
