"""Blocked pivoting that leaves A as it is: one pass finds the rows of R for each block of Q."""

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices, parallel_map, tuning
from ..._runtime.blas import subtract_product
from ..._runtime.blocks import (
    adjoint,
    chunk_width,
    deflate,
    gather,
    multiply,
    squared_norms,
)
from ..._runtime.narrow import column_norms
from ..._runtime.noise import cancellation_limit, reprojection_limit
from ..._runtime.threads import shares
from .._certify.basis import Basis
from .._certify.factors import Explicit
from .._certify.known import Known, Pivoted
from .._certify.qr import householder_qr
from .._certify.rules import Rules
from .._certify.scores import recompute_where_lost
from .._sketch.row_sketch import RowSketch, project_into, row_sketch
from .contenders import Guide
from .gram import greedy_among


def block_size(shape: tuple[int, int], k: int, expects_all: bool) -> int:
    """Cut k pivots into equal blocks. Wider ones suit BLAS, and narrower ones choose better."""
    widest = tuning().block_pivots
    widest *= 2 if k >= 8 * widest and expects_all else 1
    if _is_long(shape):  # a block holds four columns a pivot
        widest = min(widest, max(shape[1] // 48, 4))
    return max(-(-k // max(-(-k // widest), 1)), 1)


def _is_long(shape: tuple[int, int]) -> bool:
    """Tell whether the copied columns must stay few, because each is a visible part of A."""
    return shape[0] > 8 * shape[1]


def projected_pivots(
    source: ColumnSource,
    start: Basis,
    rules: Rules,
    barred: Indices,
    sketch: RowSketch | None = None,
) -> Pivoted:
    """Extend a basis by blocks of pivots, until the limit or the threshold stops them."""
    if sketch is None:  # the source is itself drawn at random, or has been factored so already
        size = block_size(source.shape, rules.limit - start.rank, rules.expects_limit)
        sketch = row_sketch(source, size, np.random.default_rng(0))
    floors, size = rules.floors(rules.limit, source.dtype), len(sketch.rows)
    state = _Projection(source, start, rules, barred, sketch)
    while state.rank < rules.limit and state.add_block(floors[state.rank :][:size]):
        pass
    return state.pivoted() if state.rank > start.rank else Pivoted(start)


class _Projection:
    """Q and R11, and the rest of R for as long as it is small beside A."""

    def __init__(
        self, source: ColumnSource, start: Basis, rules: Rules, barred: Indices, sketch: RowSketch
    ) -> None:
        d, n = source.shape
        self._source, self._omega, self._limit = source, sketch.omega, rules.limit
        self._most_rows = 0 if source.out_of_core else max(d // 2, tuning().kept_entries // n)
        self._indices, self._columns, self.rank = [start.indices], [start.columns], start.rank
        self._Qt, self._R = np.array(start.Q.T, order="C"), start.R
        self._rows: Array | None = None
        self._norms = norms = sketch.norms.copy()
        is_free = np.ones(n, bool)
        is_free[start.indices] = is_free[barred] = False
        most = n // 32 if _is_long(source.shape) else n // 4
        self._guide = Guide(sketch.rows.copy(), norms.copy(), norms, is_free, rules.longest, most)
        if self.rank < self._most_rows:
            self._rows = np.empty((self.rank, n), source.dtype)
        if rules.expects_limit:
            self._reserve(rules.limit)
        if self.rank:
            self._pass(0)

    def add_block(self, floors: Array) -> bool:
        """Add up to one pivot for each floor, and tell whether there was any."""
        contenders, Q = self._guide.contenders(floors), self._Qt[: self.rank].T
        residuals = self._source.take(contenders)
        columns = residuals.copy() if self._source.out_of_core else None
        coordinates, reliable = self._deflate(residuals, contenders)
        picks = greedy_among(residuals, np.maximum(floors, reliable))
        if not len(picks):
            return False
        panel, above = gather(residuals, picks), coordinates[:, picks]
        del residuals
        panel, triangle = householder_qr(panel)
        for _ in range(3 if self.rank else 0):  # an ill-conditioned panel magnifies what was left
            remainder = multiply(adjoint(Q), panel)
            above += remainder @ triangle
            deflate(panel, Q, remainder)
            size = np.linalg.norm(remainder)
            if size**2 > np.finfo(size.dtype).eps:
                panel, correction = householder_qr(panel)
                triangle = correction @ triangle
            if size < 0.5:
                break
        first, self.rank = self.rank, self.rank + len(picks)
        self._reserve(self.rank)
        self._Qt[first : self.rank] = panel.T
        self._R[:first, first : self.rank] = above
        self._R[first : self.rank, first : self.rank] = triangle
        self._indices.append(contenders[picks])
        self._guide.is_free[contenders[picks]] = False
        if columns is not None:
            self._columns.append(columns[:, picks])
        if self.rank < self._limit or self._rows is not None:
            self._pass(first)
        return True

    def pivoted(self) -> Pivoted:
        """Return the chosen columns with their factors, and the rows of R if they were kept."""
        source, indices, k = self._source, np.concatenate(self._indices), self.rank
        known = None
        if self._rows is not None:
            known = Known.in_place(indices, self._rows[:k], self._residuals(indices))
        columns = np.hstack(self._columns) if source.out_of_core else source.take(indices)
        factors = Explicit(columns, self._Qt[:k].T, np.triu(self._R[:k, :k]))
        return Pivoted(Basis(indices, factors), known)

    def _residuals(self, chosen: Indices) -> Array:
        assert self._rows is not None
        gamma2, norms, Q, rows = self._guide.norms, self._norms, self._Qt[: self.rank].T, self._rows
        gamma2[chosen] = norms[chosen] = 0
        if self.rank == len(Q):
            return np.zeros_like(gamma2)
        if (gamma2 >= cancellation_limit(norms.dtype, len(Q)) * norms).all():
            return gamma2

        def measure(start: int, block: Block) -> Array:
            own = slice(start, start + block.shape[1])
            return recompute_where_lost(Q, block, norms[own], rows[: len(Q.T), own], gamma2[own])

        return np.concatenate(self._source.collect("residuals", measure))

    def _deflate(self, columns: Array, indices: Indices) -> tuple[Array, float]:
        """Remove Q's span in place. Return the coordinates, and the least square free of it."""
        Q = self._Qt[: self.rank].T
        if self._rows is None:
            coordinates = multiply(adjoint(Q), columns)
        else:
            coordinates = gather(self._rows[: self.rank], indices)
        if not self.rank or not len(indices):
            return coordinates, 0
        parts = shares(len(Q), max(2**22 // coordinates.size, 1), chunk_width(len(indices)))
        parallel_map(lambda rows: subtract_product(columns[rows], Q[rows], coordinates), parts)
        reliable = reprojection_limit(Q.dtype) * float(squared_norms(coordinates).max())
        if squared_norms(columns).max() > 100 * reliable:
            return coordinates, reliable
        remainder = multiply(adjoint(Q), columns)
        subtract_product(columns, Q, remainder)
        return coordinates + remainder, 0

    def _reserve(self, rank: int) -> None:
        """Make room for a rank, and to spare if it may grow further."""
        used = len(self._Qt)
        if rank <= used:
            return
        room = min(max(rank, 2 * used), self._limit)
        self._Qt, self._R = _extended(self._Qt, room), np.pad(self._R, (0, room - used))
        if self._rows is not None:
            self._rows = _extended(self._rows, room) if rank <= self._most_rows else None

    def _pass(self, first: int) -> None:
        """Find the rows of R from `first` on."""
        Q, n, guide = self._Qt[first : self.rank].T, self._source.shape[1], self._guide
        kept = None if self._rows is None else self._rows[first : self.rank]
        rows = np.empty((Q.shape[1], n), Q.dtype) if kept is None else kept
        project_into(self._source, "rows of R", adjoint(Q), rows)
        if self.rank == self._limit:
            guide.norms -= column_norms(rows)
            return
        weights = multiply(self._omega, Q)
        parts = shares(n, 4 * chunk_width(len(rows)), 4 * chunk_width(len(rows)))
        parallel_map(lambda part: guide.advance(weights, rows[:, part], part), parts)


def _extended(array: Array, rows: int) -> Array:
    longer = np.empty((rows, array.shape[1]), array.dtype)
    longer[: len(array)] = array
    return longer
