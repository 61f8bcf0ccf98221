"""Measure the figure that sizes the sketch in seqrcs/_runtime/tuning.py."""

from argparse import Namespace
from functools import partial
from statistics import geometric_mean

import numpy as np

from _harness import Table, main, timed
from seqrcs import gallery, select_columns
from seqrcs._runtime.tuning import Tuning, tuned


def seconds_with(value: float, d: int, n: int, k: int) -> float:
    """Average over both memory orders, a flat and a falling spectrum, and several sketches."""
    flat = gallery.gaussian(d, n, rng=0)
    falling = np.asfortranarray(flat * np.geomspace(1, 1e-4, d)[:, None])
    with tuned(Tuning(uncached_entries=0, small_work=0, candidate_cost=value)):
        return geometric_mean(
            timed(partial(select_columns, A, k, rng=seed), budget=0.05)[0]
            for A in (flat, falling)
            for seed in range(4)
        )


def candidate_cost(options: Namespace) -> None:
    """Time over the best time, for each value of candidate_cost"""
    values = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0]
    shapes = [(32, 50_000, 32), (50, 30_000, 25), (200, 30_000, 20), (300, 60_000, 150)]
    shapes += [(20, 1_000_000, 20), (100, 400_000, 10), (100, 400_000, 100)]
    table, rows = Table("d, n, k", *map(str, values)), []
    for shape in shapes[:1] if options.quick else shapes:
        times = np.array([seconds_with(value, *shape) for value in values])
        rows.append((times / times.min()).tolist())
        table.row(shape, *rows[-1])
    table.row("geometric mean", *map(geometric_mean, zip(*rows, strict=True)))


if __name__ == "__main__":
    main(__doc__, [candidate_cost])
