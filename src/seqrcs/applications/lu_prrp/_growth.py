"""Tell, in O(mn), whether growth has spoiled LU factors, and in which columns."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._inputs.arrays import dense
from ..._runtime import NO_INDICES, Array, Indices, one_threaded_level, parallel_map
from ..._runtime.blas import solve_triangular_in_place
from ..._runtime.blocks import ranges, real_dtype
from ..._runtime.noise import eps
from ..._runtime.powers import rescale, unit_exponent
from ._figures import largest, lower_rows, upper_columns, upper_tiles

ACCURATE = 45
"""Backward errors up to this many eps, 1e-14 in double precision, count as rounding."""

TIGHT_F = 1.05
"""Other pivot rows can lower the growth only where a multiplier exceeds about 1."""

_PROBES = 8  # vectors that probe U, and columns whose error is measured
_BLOCK_ROWS = 128  # of A or the factors, read at a time so that neither is copied whole
_AMPLIFICATION = 4  # of U over A; random and orthogonal matrices stay below it
_LEAST_GAIN = 8  # that other pivot rows must promise, to be worth a second factorisation


@dataclass(frozen=True, eq=False)
class Magnitudes:
    """The sizes of A against which growth is measured."""

    column_peaks: Array
    column_sums: Array
    row_sums: Array

    @property
    def largest(self) -> float:
        """The largest entry."""
        return float(self.column_peaks.max(initial=0))

    @property
    def norm1(self) -> float:
        """The largest column sum."""
        return float(self.column_sums.max(initial=0))


@dataclass(frozen=True, eq=False)
class Growth:
    """What growth has done to the factors."""

    harms_solves: bool = False  # substitution alone would lose digits
    error: float = 0.0  # the relative backward error in eps, if other pivot rows would lower it
    columns: Indices = field(default_factory=lambda: NO_INDICES)  # each begins a run that grew


@one_threaded_level()
@np.errstate(all="ignore")
def measure_growth(packed: Array, perm: Indices, A: Any, sizes: Magnitudes) -> Growth:
    """Measure the growth as A is given and, where its columns differ in size, in like units.

    A column in small units can grow unseen beside the others, yet spoil a solve just as much.
    """
    if not sizes.largest:
        return Growth()
    found = _measure(packed, perm, A, sizes)
    shares = sizes.column_peaks / sizes.largest
    is_small = (shares < 1 / _LEAST_GAIN) & (shares > np.finfo(packed.dtype).tiny ** 0.5)
    if found.error > ACCURATE or not is_small.any():
        return found
    units, exponent = np.where(is_small, 1 / shares, 1), unit_exponent(sizes.largest)
    mean_row_sum = rescale(sizes.column_sums, exponent) @ units / len(packed)
    if _probe_upper(packed, exponent, units) <= _AMPLIFICATION * mean_row_sum:
        return found
    units = units.astype(real_dtype(packed.dtype))
    A = _dense(A, packed) * units
    packed = np.where(np.tri(len(packed), len(units), -1, bool), packed, packed * units)
    like = Magnitudes(sizes.column_peaks * units, sizes.column_sums * units, np.abs(A).sum(axis=1))
    other = _measure(packed, perm, A, like)
    worse = max(found, other, key=lambda growth: growth.error)
    return replace(worse, harms_solves=found.harms_solves or other.harms_solves)


def _measure(packed: Array, perm: Indices, A: Any, sizes: Magnitudes) -> Growth:
    """Probe U, and if it has outgrown A, measure the error of the columns that grew most."""
    exponent = unit_exponent(sizes.largest)
    # Row sums that overflowed fall back on the largest entry, which only lets more through.
    mean_row_sum, norm_inf = (
        math.ldexp(size if size < math.inf else sizes.largest, exponent)
        for size in ((sizes.row_sums / len(packed)).sum(), sizes.row_sums.max())
    )
    amplified = _probe_upper(packed, exponent)
    if amplified <= _AMPLIFICATION * mean_row_sum:
        return Growth()
    harms_solves = amplified > _AMPLIFICATION * norm_inf

    tiles = (rescale(upper_columns(packed, tile), exponent) for tile in upper_tiles(packed))
    norms = np.concatenate([_column_norms(tile) for tile in tiles])
    top = np.argsort(-norms, kind="stable")[:_PROBES]
    size = math.hypot(
        *(_norm(_dense(A[rows], packed), exponent) for rows in ranges(len(perm), _BLOCK_ROWS))
    )
    # A column counts as grown if it is near the longest, or could spoil the factors by itself.
    grown = norms >= min(norms[top[0]] / 2, _LEAST_GAIN * size)
    columns = np.flatnonzero(grown & ~np.append(False, grown[:-1]))
    if norms[top[0]] == math.inf:
        return Growth(True, math.inf, columns)
    is_usual = _norm(norms) <= math.sqrt(min(packed.shape)) * size  # as in a random matrix
    if is_usual or not any(
        _is_avoidable(packed, j, exponent) for j in _longest_of_runs(norms, columns)
    ):
        return Growth(harms_solves)
    # A column's error is in proportion to its norm in U, which extends the sample to all of them.
    error = _error_of_columns(packed, perm, A, top, exponent) / _norm(norms[top])
    error *= _norm(norms) / size / eps(packed.dtype)
    # Small integers can factor exactly at any growth, but a solve still rounds U's entries.
    in_solves = amplified / norm_inf if amplified > len(perm) * norm_inf else 0
    return Growth(harms_solves, largest([error, in_solves]), columns)


def _probe_upper(packed: Array, exponent: int, units: Array | float = 1) -> float:
    """Return the largest entry of ``2**exponent * U * units @ X``, for ones and random signs X."""
    steps, n = min(packed.shape), packed.shape[1]
    signs = np.random.default_rng(0).choice([-1, 1], (n, _PROBES))  # the same verdict every time
    signs[:, 0] = 1
    X = rescale((signs.T * units).T.astype(packed.dtype), exponent // 2)  # keeps all in range

    @np.errstate(all="ignore")
    def of_rows(rows: slice) -> float:
        product = np.triu(packed[rows, rows]) @ X[rows] + packed[rows, rows.stop :] @ X[rows.stop :]
        return largest(rescale(product, exponent - exponent // 2))

    return max(parallel_map(of_rows, list(ranges(steps, _BLOCK_ROWS))))


def _longest_of_runs(norms: Array, starts: Indices) -> list[int]:
    """Return the longest column of each run, for the few runs that grew most."""
    stops = [*starts[1:], len(norms)]
    longest = [int(i + norms[i:j].argmax()) for i, j in zip(starts, stops, strict=True)]
    return sorted(longest, key=lambda column: -norms[column])[:_PROBES]


def _is_avoidable(packed: Array, column: int, exponent: int) -> bool:
    """Tell whether other pivot rows would shrink a column of U by much.

    Row i of L's inverse holds that row's multipliers against all earlier pivot rows. If one is
    large, a swap lowers the column's peak by that factor, and the entries that lead up to the peak
    need not grow at all. If none is, as for a Markov chain, the growth belongs to the matrix.
    """
    u = np.abs(rescale(packed[: min(column + 1, *packed.shape), column], exponent))
    i = int(u.argmax())
    multipliers = packed[i, :i, None].copy()
    solve_triangular_in_place(packed[:i, :i].T, multipliers, lower=False, unit=True)
    multiplier = largest(multipliers)
    return multiplier > TIGHT_F and multiplier * _norm(u) > _LEAST_GAIN * float(u[i])


def _error_of_columns(
    packed: Array, perm: Indices, A: Any, columns: Indices, exponent: int
) -> float:
    """Return the norm of some columns of ``2**exponent * (A[perm] - L @ U)``."""
    steps = min(packed.shape)
    U = np.where(np.arange(steps)[:, None] <= columns, packed[:steps, columns], 0)
    U = rescale(U, exponent)
    residual = rescale(_dense(A[:, columns], packed)[perm], exponent)
    for rows in ranges(len(packed), _BLOCK_ROWS):
        L = lower_rows(packed, rows)
        residual[rows] -= L @ U[: L.shape[1]]
    return _norm(residual)


def _dense(part: Any, like: Array) -> Array:
    return np.asarray(dense(part), like.dtype)


def _column_norms(matrix: Array) -> Array:
    norms = np.linalg.norm(np.abs(matrix).astype(np.float64, copy=False), axis=0)
    return np.where(np.isnan(norms), np.inf, norms)


def _norm(values: Array, exponent: int = 0) -> float:
    return float(np.linalg.norm(np.abs(rescale(values, exponent)).astype(np.float64, copy=False)))
