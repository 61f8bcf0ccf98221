"""Find a column that grew out of the panels' sight, and factor again on other pivot rows.

Multipliers below 1 can compound in a column to the right, as on generalised Wilkinson matrices,
while every panel looks well pivoted. The bound f leaves room for other pivots. Weighting some
rows by nearly f over the rest makes the panels use that room, which breaks the run.
"""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial

import numpy as np

from ..core._blocks import ranges, real_dtype
from ..core._se_qrcs import Request
from ..core._threads import parallel_map
from ..core._types import Array, Indices
from ._lu_blocked import eliminate
from ._lu_figures import largest
from ._lu_panel import factor_panel

_TOLERATED_GROWTH = 16  # four bits
_OVER_PIVOTS = 4  # random and orthogonal matrices stay under 3, as their pivots grow too
_MOST_COLUMNS = 8  # growth that is spread wider comes from the matrix, not from a run of pivots
_WEIGHTED_F = 1.04
_LEAST_SPREAD = 1.2  # closer weights seldom change a pivot
_HALVES, _BANDS, _BAND_WIDTH = 2, 10, 0.04
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_TILE = 64


def eliminate_without_runaway(
    work: Array,
    refill: Callable[[], object],
    largest_entry: float,
    b: int,
    request: Request,
    rng: np.random.Generator,
) -> Indices:
    """Overwrite `work` with L and U, and return the order of its rows.

    `refill` copies A into `work` again. Only one set of factors is ever held, so the best
    attempt is repeated if no later one is good enough.
    """
    spread = min(request.f / _WEIGHTED_F / 1.01, 2)  # the multipliers' bound rises by this ratio
    unused_rng, watched = deepcopy(rng), set[int]()

    def factor(f: float, draws: np.random.Generator) -> Indices:
        return eliminate(work, b, partial(factor_panel, request=replace(request, f=f), rng=draws))

    def factor_again(favoured: Array | None) -> Indices:
        refill()
        if favoured is None:
            return factor(request.f, deepcopy(unused_rng))
        weights = np.where(favoured, 1, 1 / spread).astype(real_dtype(work.dtype))
        np.multiply(work, weights[:, None], out=work)
        perm = factor(_WEIGHTED_F, deepcopy(unused_rng))
        _remove_weights(work, weights[perm])
        return perm

    def watched_peak() -> float:
        watched.update(_runaway_columns(work, largest_entry))
        return max((_column_peak(work, j, b) for j in watched), default=0)

    perm, tolerated = factor(request.f, rng), _TOLERATED_GROWTH * largest_entry
    if spread < _LEAST_SPREAD or (least := watched_peak()) <= tolerated:
        return perm
    best = None
    for favoured in _rows_to_favour(work, perm, rng):
        perm = factor_again(favoured)
        if (peak := watched_peak()) <= tolerated:
            return perm
        if peak < least:
            least, best = peak, favoured
    return factor_again(best)


def _rows_to_favour(packed: Array, perm: Indices, rng: np.random.Generator) -> list[Array]:
    """Return masks of A's rows, the likeliest cure first.

    A random half usually suffices, but it holds near copies of the rows that were chosen before.
    A narrow band of rows with like multipliers does not, so bands across the whole range follow.
    """
    m = len(packed)
    multipliers = np.empty(m)
    for rows in ranges(m, _TILE):
        multipliers[perm[rows]] = np.abs(np.tril(packed[rows], rows.start - 1)).max(axis=1)
    quantiles = np.argsort(np.argsort(multipliers)) / m
    centres = (rng.random() + _GOLDEN_RATIO * np.arange(_BANDS)) % 1  # evenly spread at any count
    halves = rng.random((_HALVES, m)) < 0.5
    return [*halves, *(np.abs(quantiles - centre) < _BAND_WIDTH / 2 for centre in centres)]


def _runaway_columns(packed: Array, largest_entry: float) -> list[int]:
    """Return the columns of U that outgrow A and all the pivots before them, if they are few."""
    steps, n = min(packed.shape), packed.shape[1]
    if not steps:
        return []
    pivots = np.zeros(n + 1)
    pivots[0], pivots[1 : steps + 1] = largest_entry, np.abs(packed.diagonal())
    peaks = np.concatenate(parallel_map(partial(_upper_peaks, packed), list(ranges(n, _TILE))))
    columns = np.flatnonzero(peaks / _OVER_PIVOTS > np.maximum.accumulate(pivots)[:n])
    return list(columns.tolist()) if len(columns) <= _MOST_COLUMNS else []


def _upper_peaks(packed: Array, columns: slice) -> Array:
    """Return the largest magnitude above the diagonal in each of some columns."""
    magnitudes = np.abs(packed[: columns.stop, columns])
    magnitudes[columns.start :] = np.triu(magnitudes[columns.start :], 1)
    return magnitudes.max(axis=0)


@np.errstate(over="ignore", invalid="ignore")
def _column_peak(packed: Array, column: int, b: int) -> float:
    """Return a column's largest entry in U and in the trailing matrices."""
    u = packed[: min(column + 1, *packed.shape), column]
    trailing, peak = np.zeros(len(packed), packed.dtype), largest(u)
    for panel in reversed(list(ranges(len(u), b))):
        trailing[panel] += np.tril(packed[panel, panel], -1) @ u[panel] + u[panel]
        trailing[panel.stop :] += packed[panel.stop :, panel] @ u[panel]
        peak = max(peak, largest(trailing))
    return peak


def _remove_weights(packed: Array, weights: Array) -> None:
    """Turn the factors of W A into A's: L becomes inv(W) L W, and U becomes inv(W) U."""
    for rows in ranges(len(packed), _TILE):
        width = min(rows.stop, packed.shape[1])
        lower = np.tri(rows.stop - rows.start, width, rows.start - 1, dtype=bool)
        packed[rows, :width] *= np.where(lower, weights[:width], 1)
        packed[rows] /= weights[rows, None]
