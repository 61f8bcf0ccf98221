"""Blocked elimination around any way of factoring a panel.

Panels of b columns decide the pivots, but updates of rank b run well below BLAS's peak. So they
are delayed: panels are grouped into strips, each factored recursively, and the trailing matrix is
updated once a strip. One thread factors the next strip while the others finish that update.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._runtime import Array, Indices, parallel_map
from ..._runtime.blas import solve_triangular_in_place, subtract_product
from ..._runtime.blocks import ranges
from ..._runtime.compiled_blas import routines
from ..._runtime.threads import worker_count
from ._kernels import reorder

FactorPanel = Callable[[Array], Indices]
"""Overwrites a panel with its packed factors, rows swapped, and returns the new row order."""

_STRIP_WIDTH = 256  # updates of this rank run near BLAS's peak
_LEAST_STRIPS = 8  # a strip is one thread's work, so it must stay a small share of a small matrix
_TASK_WIDTH = 1024  # columns in one update task; each task packs L21 anew
_LEAST_TASK_WIDTH = 192  # a narrower task does not repay that packing
_TASK_ALIGNMENT = 64  # task widths are multiples of this, to fill BLAS's register tiles
_TASK_SHARE = 4  # a task takes one in this many of the columns that are left
_LEAST_ROWS = 512  # fewer do not repay a thread


def eliminate(work: Array, b: int, factor_panel: FactorPanel) -> Indices:
    """Overwrite `work` with L and U, and return the order of its rows."""
    m, n = work.shape
    perm = np.arange(m)
    width = min(max(n // _LEAST_STRIPS, _STRIP_WIDTH // 2), _STRIP_WIDTH)
    strips = list(ranges(min(m, n), max(width // b, 1) * b))
    if not strips:
        return perm

    def advance(done: slice, order: Indices, strip: slice) -> Indices:
        _update(work[done.start :, done], work[done.start :, strip], order)
        return _factor_strip(work[strip.start :, strip], b, factor_panel)

    order = _factor_strip(work[:, strips[0]], b, factor_panel)
    for strip, following in zip(strips, [*strips[1:], None], strict=True):
        below = work[strip.start :]
        perm[strip.start :] = perm[strip.start :][order]
        tasks: list[Callable[[], Indices | None]] = []
        if following:
            tasks.append(partial(advance, strip, order, following))
        rest = below[:, (following or strip).stop :]
        tasks += [
            partial(_update, below[:, strip], rest[:, p], order) for p in _shares(rest.shape[1])
        ]
        tasks.append(partial(reorder_rows, below[:, : strip.start], order))
        next_order = parallel_map(lambda task: task(), tasks)[0]
        order = order if next_order is None else next_order
    return perm


def _shares(width: int) -> list[slice]:
    """Cut columns into tasks that narrow towards the end, so that threads finish together."""
    shares, start = [], 0
    while start < width:
        step = (width - start) // _TASK_SHARE // _TASK_ALIGNMENT * _TASK_ALIGNMENT
        step = min(max(step, _LEAST_TASK_WIDTH), _TASK_WIDTH)
        shares.append(slice(start, start + step))
        start += step
    return shares


def _factor_strip(strip: Array, b: int, factor_panel: FactorPanel) -> Indices:
    width = strip.shape[1]
    if width <= b:
        return factor_panel(strip)
    of_part = partial(_factor_strip, b=b, factor_panel=factor_panel)
    return eliminate_in_two(strip, -(-width // b) // 2 * b, of_part, of_part)


def eliminate_in_two(work: Array, cut: int, left: FactorPanel, right: FactorPanel) -> Indices:
    """Like `eliminate`, with one panel before the column `cut` and one from it on."""
    steps = min(work.shape)
    order = left(work[:, :cut])
    _update(work[:, :cut], work[:, cut:steps], order)
    lower_order = right(work[cut:, cut:steps])
    reorder_rows(work[cut:, :cut], lower_order)
    order[cut:] = order[cut:][lower_order]
    if steps < work.shape[1]:
        _update(work[:, :steps], work[:, steps:], order)
    return order


def _update(factored: Array, columns: Array, order: Indices) -> None:
    """Apply the swaps and eliminations of factored columns to columns on their right."""
    width = factored.shape[1]
    reorder_rows(columns, order)
    U12, L21, A22 = columns[:width], factored[width:], columns[width:]
    solve_triangular_in_place(factored[:width], U12, lower=True, unit=True)
    parallel_map(lambda rows: subtract_product(A22[rows], L21[rows], U12), row_shares(len(A22)))


def row_shares(rows: int) -> list[slice]:
    """Cut rows into one share for each idle thread."""
    return list(ranges(rows, max(-(-rows // worker_count()), _LEAST_ROWS)))


def reorder_rows(matrix: Array, order: Indices) -> None:
    """Set ``matrix[:] = matrix[order]``, touching only the rows that move."""
    if matrix.size:
        reorder(routines(matrix.dtype), matrix, order)
