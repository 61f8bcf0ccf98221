"""The factor as it grows: a block of pivots is one product and one solve for each run of points."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

from ..._inputs.sources import Ledger
from ..._runtime import NO_INDICES, Array, Indices, parallel_map, require_memory, tuning
from ..._runtime.blas import (
    lapack,
    multiply_triangular_in_place,
    solve_triangular_in_place,
    subtract_product,
)
from ..._runtime.blocks import adjoint, gather, ranges, squared_norms, within
from ..._runtime.noise import eps, noise_floor
from ._entries import Entries

T = TypeVar("T")

MARGIN = 4
"""A pivot must exceed the errors in the residuals by this factor."""

_NARROWEST = 256  # points in a run, which repay packing the pivots' columns
_TAME = 4  # the largest coefficient of a new pivot on the others
_ROTATED = 32  # columns that one orthogonal matrix brings back to a triangle


class Factor:
    """The R of ``K ~ R^H R``, which is that of the pivoted QR of any A with ``A^H A = K``."""

    def __init__(self, entries: Entries, planned: int, ledger: Ledger) -> None:
        self.entries, self._ledger, self.pivots = entries, ledger, NO_INDICES
        self.residuals = entries.diagonal.copy()  # squared, and downdated
        self.noise = 0.0  # the largest error that the entries or the residuals have shown
        self._require_room(planned)
        self._rows = np.empty((planned, entries.n), entries.dtype)

    @property
    def rank(self) -> int:
        return len(self.pivots)

    @property
    def R(self) -> Array:
        """A view, which must not outlive the next change."""
        return self._rows[: self.rank]

    def floors(self, count: int) -> Array:
        """Return the residuals that are noise for each of the next pivots."""
        rounding = noise_floor(self.rank + np.arange(count), self.entries.dtype)
        return MARGIN * np.maximum(rounding * self.entries.largest, self.noise)

    def floor(self) -> float:
        """Return the residual that is noise."""
        return float(self.floors(1)[0])

    def schur(self, points: Indices) -> Array:
        """Return the block of the error for some points, in double precision."""
        block, contradiction = self.entries.principal(points)
        known, self.noise = gather(self.R, points), max(self.noise, contradiction)
        block = block - adjoint(known) @ known
        block = block.astype(np.result_type(block, np.float64), copy=False)
        self.residuals[points] = block.diagonal().real
        return block

    def while_preparing(self, task: Callable[[], T], count: int) -> T:
        """Run a serial task, while another thread has the system supply the next rows' pages."""
        rows = self._rows[self.rank : self.rank + count]
        if rows.size < tuning().serial_entries:
            return task()
        tasks: list[Callable[[], Any]] = [task, lambda: rows[:, ::512].fill(0)]
        return cast(T, parallel_map(lambda own: own(), tasks)[0])

    def extend(self, points: Indices, triangle: Array) -> None:
        """Take pivots, given the Cholesky factor of their block of the error."""
        rank, stop = self.rank, self.rank + len(points)
        if stop > len(self._rows):
            self._resize(stop)
        fill, new = self._row_filler(points, triangle), self._rows[rank:stop]

        def visit(run: slice) -> None:
            fill(run, rows := new[:, run])
            self.residuals[run] -= squared_norms(rows)

        self._sweep("pivots", visit, len(points))
        new[:, self.pivots] = 0
        self.pivots = np.append(self.pivots, points)
        self._settle()

    def exchange(self, kept: Indices, entering: Indices) -> None:
        """Keep the pivots at these rising positions, and let other points take the rest."""
        block, rank, count = self.schur(entering), self.rank, len(entering)
        # An entering point may lie in the old span. A shift keeps its row finite, but is an error
        # in K's diagonal, so it is no more than that takes.
        values, rounding = np.linalg.eigvalsh(block), eps(self.entries.dtype) * self.entries.largest
        shift = max(-values[0], 0) + rounding + 16 * eps(block.dtype) * np.abs(values).max()
        triangle = adjoint(np.linalg.cholesky(block + shift * np.eye(count)))
        pivots = np.append(self.pivots[kept], entering)
        below = np.hstack([np.zeros((count, len(kept))), triangle]).astype(self.entries.dtype)
        rotations = _rotations(np.vstack([gather(self.R, pivots), below]), count)
        fill = self._row_filler(entering, triangle)

        def visit(run: slice) -> None:
            rows = np.empty((rank + count, run.stop - run.start), self.entries.dtype)
            rows[:rank] = self.R[:, run]
            fill(run, rows[rank:])
            for part, rotation in rotations:
                rows[part] = rotation @ rows[part]
            self.R[:, run] = rows[:rank]
            self.residuals[run] = self.entries.diagonal[run] - squared_norms(rows[:rank])

        self._sweep("swaps", visit, rank // 4 + count)
        self.R[:, pivots], self.pivots = np.triu(gather(self.R, pivots)), pivots
        self._settle()

    def note_negative(self, points: Indices, eigenvalue: float) -> None:
        """Take a negative eigenvalue of some points' block of the error as a measure of the noise.

        Their coefficients on the pivots magnify the errors in K. Raise if that cannot explain it.
        """
        if not eigenvalue >= -self.entries.visible:
            self.entries.principal(points)  # a wrong diagonal would look the same
            terms = gather(self.R, points)
            solve_triangular_in_place(gather(self.R, self.pivots), terms, lower=False)
            eigenvalue_of_K = eigenvalue / (1 + squared_norms(terms).max())
            if not eigenvalue_of_K >= -self.entries.visible:
                self.entries.refuse_as_indefinite(points, eigenvalue_of_K, self.rank)
        self.noise = max(self.noise, -eigenvalue)

    def released(self) -> Array:
        """Give up R, cut to its rank."""
        self._resize(self.rank)
        return self._rows

    def _row_filler(self, points: Indices, triangle: Array) -> Callable[[slice, Array], None]:
        """Return a function that writes the rows of new pivots for a run of points."""
        known, order = adjoint(gather(self.R, points)).copy(), np.argsort(points)
        triangle, rising = triangle.astype(self.entries.dtype), points[order]
        inverse = lapack("trtri", triangle.dtype)(triangle)[0]
        # A product is twice as fast as a solve, and as accurate unless the inverse magnifies.
        is_tame = np.abs(inverse * triangle.diagonal()).max() <= _TAME
        lower = adjoint(inverse if is_tame else triangle)
        divide = multiply_triangular_in_place if is_tame else solve_triangular_in_place

        def fill(run: slice, rows: Array) -> None:
            rows[:] = self.entries.block(points, run)
            subtract_product(rows, known, self.R[:, run])
            divide(lower, rows, lower=True)
            own = within(rising, run.start, rows.shape[1])
            rows[:, own] = triangle[:, order[rising.searchsorted(own + run.start)]]

        return fill

    def _sweep(self, label: str, visit: Callable[[slice], None], height: int) -> None:
        """Visit runs of points. Their width does not depend on the threads, so no result does."""
        n = self.entries.n
        widest = tuning().kernel_run * max(tuning().block_pivots // height, 1)
        count = -(-n // min(max(n // 16, 2**16 // height, _NARROWEST), widest))
        with self._ledger.track(label, n) as advance:

            def tracked(run: slice) -> None:
                visit(run)
                advance(run.stop - run.start)

            parallel_map(tracked, list(ranges(n, -(-n // (count + count % 2 * (count > 1))))))

    def _settle(self) -> None:
        self.residuals[self.pivots] = 0
        point = self.residuals.argmin()
        self.note_negative(np.array([point]), self.residuals[point])

    def _resize(self, count: int) -> None:
        """Rows are whole runs of memory, so the system can add or drop some without a copy."""
        self._require_room(count)
        self._rows.resize((count, self.entries.n), refcheck=False)

    def _require_room(self, count: int) -> None:
        shape, remedy = (self.entries.n, count), "lower k, raise rtol, or pass fewer points"
        require_memory("the factor", shape, self.entries.dtype, remedy)


def _rotations(matrix: Array, bands: int) -> list[tuple[slice, Array]]:
    """Return rows, and unitary matrices for them, that clear so many bands below the diagonal."""
    found = []
    for panel in ranges(matrix.shape[1], max(bands, _ROTATED)):
        part = slice(panel.start, panel.stop + bands)
        if np.tril(matrix[part, panel], -1).any():
            Q, triangle = np.linalg.qr(matrix[part, panel], mode="complete")
            Q[:, : triangle.shape[1]] *= np.where(triangle.diagonal().real < 0, -1, 1)
            matrix[part, panel.start :] = adjoint(Q) @ matrix[part, panel.start :]
            found.append((part, adjoint(Q)))
    return found
