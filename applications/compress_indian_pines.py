"""Compress a hyperspectral image to some of its own columns, rows and spectra."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from tensorly.datasets import load_indian_pines

from seqrcs import plot
from seqrcs.applications import hoid

RANKS = (40, 40, 15)
BAND = 40


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("figures/indian_pines.png"))
    path = parser.parse_args().figure

    X = load_indian_pines().tensor
    result = hoid(X, RANKS, objective="error", rng=0)
    stored = result.core.size + sum(factor.size for factor in result.factors)
    print(f"{result}, in {stored:,} numbers: 1/{X.size / stored:.0f} of the image")
    vertical, horizontal, spectra = result.fibers  # (column, band), (row, band), (row, column)
    print("Pixels whose spectra were kept:", *map(tuple, spectra.tolist()))

    figure, axes = plt.subplots(1, 4, figsize=(15, 3.9), layout="constrained")
    low, high = np.quantile(X[:, :, BAND], [0.01, 0.99])
    style = {"cmap": "gray", "vmin": low, "vmax": high}
    axes[0].imshow(X[:, :, BAND], **style)
    axes[0].set_title(f"Band {BAND}")
    axes[1].imshow(result.toarray()[:, :, BAND], **style)
    axes[1].set_title(f"Reconstruction (error {result.error:.1%} over all bands)")
    plot.points(X[:, :, BAND], np.ravel_multi_index(spectra.T, X.shape[:2]), ax=axes[2], **style)
    axes[2].vlines(vertical[:, 0], 0, X.shape[0] - 1, color="C1", linewidth=0.6)
    axes[2].hlines(horizontal[:, 0], 0, X.shape[1] - 1, color="C9", linewidth=0.6)
    axes[2].set_title("Chosen fibres (each line is in one band)")
    axes[3].plot(result.factors[2], linewidth=0.8)
    axes[3].set(title="The chosen pixels' spectra", xlabel="band")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
