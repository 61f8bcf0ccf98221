"""Stability figures, rebuilt tile by tile from packed LU factors."""

import math

import numpy as np

from ..._runtime import Array, Indices, one_threaded_level, parallel_map
from ..._runtime.blas import solve_triangular_in_place, subtract_product
from ..._runtime.blocks import ranges

_TILE = 256  # rows or columns of the factors that are unpacked at a time


def lower_rows(packed: Array, rows: slice) -> Array:
    """Return some rows of L, up to their last nonzero column."""
    L = np.tril(packed[rows, : min(rows.stop, *packed.shape)], rows.start - 1)
    np.fill_diagonal(L[:, rows.start :], 1)
    return L


def upper_columns(packed: Array, columns: slice) -> Array:
    """Return some columns of U, down to their last nonzero row."""
    return np.triu(packed[: min(columns.stop, *packed.shape), columns], -columns.start)


def largest(values: Array | list[float]) -> float:
    """Return the largest magnitude, counting NaN as the overflow that caused it."""
    values = np.asarray(values)
    if values.dtype.kind == "c":
        values = np.abs(values)
    peak = float(np.maximum(values.max(initial=0), -values.min(initial=0)))
    return math.inf if math.isnan(peak) else abs(peak)


@one_threaded_level()
def largest_trailing_entry(packed: Array, panels: list[slice]) -> float:
    """Return the largest entry of the trailing matrices L[k:, k:] U[k:, k:] between the panels."""
    m, n = packed.shape

    def of_rows(rows: slice) -> float:
        L, peaks = lower_rows(packed, rows), [0.0]
        for columns in ranges(n, _TILE):
            U = upper_columns(packed, columns)
            trailing = np.zeros((len(L), U.shape[1]), packed.dtype)
            depth = min(L.shape[1], len(U))
            for whole in reversed([panel for panel in panels[1:] if panel.start < depth]):
                panel = slice(whole.start, min(whole.stop, depth))
                subtract_product(trailing, L[:, panel], U[panel])
                peaks.append(largest(trailing))
        return max(peaks)

    return largest(parallel_map(of_rows, list(ranges(m, _TILE))[::-1]))


@one_threaded_level()
def largest_multiplier(packed: Array, panels: list[slice]) -> float:
    """Return the largest entry of ``L21 @ inv(L11)`` over the panels."""

    def of_panel(panel: slice) -> float:
        multipliers = packed[panel.stop :, panel].copy()
        solve_triangular_in_place(packed[panel, panel].T, multipliers.T, lower=False, unit=True)
        return largest(multipliers)

    return largest(parallel_map(of_panel, panels))


@one_threaded_level()
def inverse_column_sums(packed: Array) -> list[float]:
    """Return the 1-norm of each tile of columns of U's inverse."""

    def of_columns(columns: slice) -> float:
        size = columns.stop
        inverse = np.eye(size, size - columns.start, -columns.start, dtype=packed.dtype)
        solve_triangular_in_place(packed[:size, :size], inverse, lower=False)
        return norm1(inverse)

    return parallel_map(of_columns, list(ranges(min(packed.shape), _TILE))[::-1])


def norm1(matrix: Array) -> float:
    """Return the largest column sum of magnitudes."""
    with np.errstate(over="ignore"):
        return largest(np.abs(matrix).sum(axis=0, dtype=np.float64))


def upper_tiles(packed: Array) -> list[slice]:
    """Return the ranges of columns in which U is best visited."""
    return list(ranges(packed.shape[1], _TILE))


@one_threaded_level()
def relative_error(packed: Array, perm: Indices, A: Array, scale: float) -> float:
    """Return ``|A[perm] - L U|_F / |A|_F``; `scale` keeps the squares in range."""
    wide = np.result_type(A, packed, np.float64)

    def of_rows(rows: slice) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            L, difference = lower_rows(packed, rows).astype(wide), A[perm[rows]].astype(wide)
            size = float(np.linalg.norm(difference / scale))
            for columns in upper_tiles(packed):
                U = upper_columns(packed, columns)[: L.shape[1]].astype(wide, copy=False)
                subtract_product(difference[:, columns], L[:, : len(U)], U)
            return float(np.linalg.norm(difference / scale)), size

    parts = parallel_map(of_rows, list(ranges(len(packed), _TILE))[::-1])
    error, size = (math.hypot(*(part[i] for part in parts)) for i in range(2))
    return largest([error / size if size else error])
