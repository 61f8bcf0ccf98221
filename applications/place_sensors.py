"""Place sensors around a forbidden lake, and rebuild a field of plumes from noisy readings."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from seqrcs import plot
from seqrcs.applications import pod_deim

Y, X = np.mgrid[0:1:100j, 0:1.6:160j]
CHIMNEYS = [(0.1, 0.25), (0.2, 0.7), (0.55, 0.45)]
LAKE = np.hypot((X - 0.85) / 0.26, (Y - 0.55) / 0.2) < 1
MODES, NOISE = 25, 0.01


def plumes(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return one field a column, each for its own wind and emissions."""
    fields = np.zeros((count, *X.shape))
    for field, wind in zip(fields, np.exp(1j * rng.uniform(-0.6, 0.6, count)), strict=True):
        for x, y in CHIMNEYS:
            place = (X - x + 1j * (Y - y)) / wind  # downwind and crosswind
            width = 0.05 + 0.12 * np.maximum(place.real, 0)
            distance = np.hypot(place.imag, np.minimum(place.real, 0))
            field += rng.uniform(0.3, 1) * 0.05 / width * np.exp(-0.5 * (distance / width) ** 2)
    return fields.reshape(count, -1).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", type=Path, default=Path("figures/place_sensors.png"))
    path = parser.parse_args().figure

    rng = np.random.default_rng(0)
    snapshots, unseen = plumes(300, rng), plumes(50, rng)
    readings = unseen + NOISE * rng.standard_normal(unseen.shape)

    def error(rebuilt: np.ndarray) -> float:
        return float(np.linalg.norm(rebuilt - unseen) / np.linalg.norm(unseen))

    print(f"{MODES} modes on {X.size:,} points, {LAKE.sum():,} of them forbidden; noise {NOISE}")
    print(f"{'sensors':>8}{'error constant':>16}{'error':>9}{'random sensors':>16}")
    for count in (MODES, 35, 2 * MODES):
        sensors = pod_deim(snapshots, MODES, n_points=count, exclude=LAKE, rng=0)
        rebuilt, U = sensors.interpolate(readings[sensors.indices]), sensors.basis
        draws = [rng.choice(np.flatnonzero(~LAKE), count, replace=False) for _ in range(21)]
        by_chance = np.median([error(U @ np.linalg.lstsq(U[i], readings[i])[0]) for i in draws])
        print(f"{count:8}{sensors.error_constant:16.1f}{error(rebuilt):9.1%}{by_chance:16.1%}")

    figure, axes = plt.subplots(1, 3, figsize=(14, 3.3), layout="constrained")
    truth, estimate = unseen[:, 0].reshape(X.shape), rebuilt[:, 0].reshape(X.shape)
    style = {"cmap": "viridis", "vmin": 0, "vmax": truth.max(), "origin": "lower"}
    plot.points(truth, sensors, exclude=LAKE, ax=axes[0], **style)
    axes[0].set_title(f"An unseen field, the lake and {count} sensors")
    figure.colorbar(axes[1].imshow(estimate, **style), shrink=0.8)
    axes[1].set_title("Rebuilt from the noisy readings")
    limit = np.abs(estimate - truth).max()
    difference = axes[2].imshow(estimate - truth, "RdBu", vmin=-limit, vmax=limit, origin="lower")
    figure.colorbar(difference, shrink=0.8)
    axes[2].set_title("Difference")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Figure: {path}")


if __name__ == "__main__":
    main()
