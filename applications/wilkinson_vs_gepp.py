"""Solve with Wilkinson's matrix by partial pivoting (GEPP) and by LU_PRRP."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import LinAlgWarning

from seqrcs import gallery
from seqrcs.applications import LU, lu_gepp, lu_prrp

SIZES = [8, 16, 32, 48, 64, 128, 256, 512, 1024, 2048]


def solve_error(A: np.ndarray, lu: LU) -> float:
    """Return the relative error of a solve, or infinity if the factors overflowed."""
    if np.isinf(lu.pivot_growth):
        return np.inf
    x = np.random.default_rng(0).standard_normal(len(A))
    with warnings.catch_warnings(action="ignore", category=LinAlgWarning):
        error = np.abs(lu.solve(A @ x) - x).max() / np.abs(x).max()
    return float(error) if np.isfinite(error) else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("figures/wilkinson_vs_gepp.png"))
    path = parser.parse_args().figure

    print(f"{'':6}{'growth, max|U| / max|A|':>26}{'error of the solution':>26}")
    print(f"{'n':>6}" + f"{'GEPP':>13}{'LU_PRRP':>13}" * 2)
    rows = []
    for n in SIZES:
        A = gallery.wilkinson(n)
        both = [lu_gepp(A), lu_prrp(A, rng=0)]
        rows.append([lu.pivot_growth for lu in both] + [solve_error(A, lu) for lu in both])
        print(
            f"{n:6}" + "".join(f"{'overflow' if x == np.inf else f'{x:.3g}':>13}" for x in rows[-1])
        )

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    figures, top = np.array(rows).T.reshape(2, 2, -1), 1e20
    for ax, pair, title in zip(axes, figures, ["Growth", "Error of the solution"], strict=True):
        for values, name in zip(pair, ["GEPP", "LU_PRRP"], strict=True):
            ax.loglog(SIZES, np.where(values < top, values, np.nan), "o-", label=name)
        beyond = np.array(SIZES)[pair[0] >= top]
        ax.plot(beyond, [top] * len(beyond), "^", color="C0", label="GEPP: above 1e20, or overflow")
        ax.set(xlabel="n", title=title)
    axes[0].legend(loc="center right")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
