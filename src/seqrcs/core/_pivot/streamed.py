"""The pivots of column-pivoted QR, found without changing or copying the matrix.

Residual norms only fall, so stale ones are upper bounds. Each round pivots exactly among the
columns with the largest bounds, for as long as none of the others could win, and then brings all
bounds up to date with one BLAS-3 pass (compare Armstrong and Damle's CCEQR).
"""

import numpy as np
import scipy.linalg

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import (
    count_leading,
    multiply,
    project_out,
    ranges,
    residual_norms,
    squared_norms,
)
from ..._runtime.noise import SUM_ERROR, eps
from .._certify.basis import Basis
from .._certify.rules import Rules
from .exact import Columns, pivot_exactly
from .ties import largest_few


def streamed_pivots(source: ColumnSource, start: Basis, rules: Rules, barred: Indices) -> Indices:
    """Return the start's columns, and the greedy pivots that follow them."""
    n, rank = source.shape[1], start.rank
    chosen, floors = [start.indices], rules.floors(rules.limit + 1, source.dtype)
    Qt = np.ascontiguousarray(start.Q.T)
    bounds = _Bounds(source, np.concatenate([start.indices, barred]), floors[rank])
    bounds.downdate(Qt)
    for _ in range(n):  # a round takes a pivot, or retires all its contenders
        # With so many chosen, projecting the contenders costs more than a pass of LAPACK.
        if rank > max(128, n // 8) and rules.limit > 1.5 * rank and not source.out_of_core:
            chosen.append(_finish_with_lapack(source, Qt, bounds.live(), rules))
            break
        bounds.refresh(Qt, floors[rank])
        contenders, outside = bounds.leading(_contender_count(n, rank))
        if not len(contenders):
            break
        residuals = Columns.of(project_out(source.take(contenders), Qt.T))
        bounds.set_exact(contenders, residuals.norms)
        own = floors[rank : rules.limit][: len(contenders)].copy()
        own[1:] = np.maximum(own[1:], outside)
        found = pivot_exactly(residuals, own, earlier=Qt)
        chosen.append(contenders[found.indices])
        Qt, taken = np.concatenate([Qt, found.Qt]), len(found.indices)
        if (rank := len(Qt)) == rules.limit:
            break
        bounds.retire(contenders[found.gamma2 <= floors[rank]] if taken else contenders)
        if len(bounds.live()):
            bounds.downdate(found.Qt)
    return np.concatenate(chosen)


def _contender_count(n: int, rank: int) -> int:
    """Balance projecting the contenders, 4 d rank flops each, against a pass over all columns."""
    return max(min(n // 8, 256, max(2 * n // (rank + 1), 32)), 8)


def _finish_with_lapack(source: ColumnSource, Qt: Array, live: Indices, rules: Rules) -> Indices:
    """Pivot on the explicit residual. With so many columns chosen, it is not much larger than Q."""
    if not len(live):
        return live
    columns = project_out(source.take(live), Qt.T)
    (packed, _), _, order = scipy.linalg.qr(
        columns, overwrite_a=True, mode="raw", pivoting=True, check_finite=False
    )
    pivots = np.abs(packed.diagonal()[: rules.limit - len(Qt)])
    above = pivots > np.sqrt(rules.floors(len(Qt) + len(pivots), source.dtype)[len(Qt) :])
    return live[order[: count_leading(above)]]


class _Bounds:
    """Squared residual norms, downdated, and recomputed before cancellation can mislead."""

    def __init__(self, source: ColumnSource, unavailable: Indices, floor: float) -> None:
        self._source, self._floor = source, floor
        self._eps = eps(source.dtype)
        parts = source.collect("column norms", lambda _, block: squared_norms(block))
        self._original = np.concatenate([np.empty(0), *parts])
        self._last_exact = self._original.copy()
        self._current = self._original.copy()
        self._longest2 = float(self._original.max(initial=0))
        self.retire(unavailable)
        self.retire(np.flatnonzero(self._original <= floor))

    def live(self) -> Indices:
        return np.flatnonzero(self._current > -np.inf)

    def retire(self, indices: Indices) -> None:
        self._current[indices] = -np.inf
        self._last_exact[indices] = 0

    def set_exact(self, indices: Indices, norms: Array) -> None:
        self._current[indices] = self._last_exact[indices] = norms

    def downdate(self, Qt: Array) -> None:
        if not len(Qt):
            return
        Qh = np.ascontiguousarray(Qt.conj())

        def captured(_: int, block: Block) -> Array:
            parts = ranges(block.shape[1], max(2**17 // len(Qh), 512))
            return np.concatenate([squared_norms(multiply(Qh, block[:, part])) for part in parts])

        self._current -= np.concatenate(self._source.collect("update norms", captured))

    def refresh(self, Qt: Array, floor: float) -> None:
        """Recompute the norms whose error has become a visible part of the next pivot."""
        self._floor = floor
        best = max(float(self._current.max(initial=0)), self._floor)
        # A downdate errs by eps * |a_j| * (the last exact residual), and a recomputed square by
        # eps * |a_j| * (the present one): recomputing helps only after a substantial fall.
        visible = best * min(self._eps**-0.75, 0.1 / (SUM_ERROR * self._eps))
        if self._longest2 <= visible:
            return
        is_stale = np.sqrt(self._original * self._last_exact) > visible
        is_stale &= self._last_exact > 64 * best
        if not is_stale.any():
            return
        Q = Qt.T

        def recomputed(start: int, block: Block) -> Array:
            return residual_norms(Q, block, np.flatnonzero(is_stale[start:][: block.shape[1]]))

        indices = np.flatnonzero(is_stale)
        norms = np.concatenate(self._source.collect("recompute norms", recomputed))
        self.set_exact(indices, norms)
        self.retire(indices[norms <= self._floor])

    def leading(self, count: int) -> tuple[Indices, float]:
        """Return the columns with the largest bounds, and the largest bound among the rest."""
        live = np.flatnonzero(self._current > self._floor)
        if len(live) <= count:
            return live, 0.0
        bounds = self._current[live]
        kept = largest_few(bounds, count, self._source.dtype)
        bounds[kept] = 0
        # Ties within rounding do not end a round.
        return np.sort(live[kept]), float(bounds.max()) * (1 - SUM_ERROR * self._eps)
