"""Householder QR in the columns' own order, which passes over those that the kept ones explain."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._runtime import Array, Indices, parallel_map
from ..._runtime.blas import solve_triangular_in_place, subtract_product
from ..._runtime.blocks import adjoint, count_leading, multiply, project_out, ranges, squared_norms
from ..._runtime.noise import PIECE, noise_floor
from ..._runtime.threads import shares
from ._inflation import Inflation

_PANEL = 64
_PIECE = PIECE // 8  # unlike in a projection, the error of a reflection's sum stays in the residual
_UNEXPLAINED = 1e-3  # the most that a relation may leave of the part for which it needs large terms


@dataclass(frozen=True, eq=False)
class Rule:
    """When a column of length 1 counts as explained."""

    tolerances: Array  # one for each column
    dtype: np.dtype[Any]  # in which the data was rounded
    is_rounded: Array | None = None  # for each column; by default all are
    is_refused: Array | None = None  # columns to drop whatever their residuals
    max_vif: float | None = None  # the first column must then be constant

    def noise(
        self, coefficients: Array, rank: Any, kept: Indices, own: slice
    ) -> tuple[Array, Array, Array]:
        """Return the noise in some relations, that with small terms, and the terms' lengths, or 1.

        The data's rounding errors add up over the terms that matter, and the elimination's, which
        is in double precision, over all `rank`. `noise_floor` allows for terms of length 2.
        """
        sizes = np.abs(coefficients)
        squares = rounded = np.einsum("ij,ij->j", sizes, sizes)
        count = sizes.sum(axis=0) ** 2 / np.maximum(squares, 1e-30)
        in_data, in_sums = noise_floor(count, self.dtype), noise_floor(rank, np.float64)
        terms, least = np.sqrt(np.maximum(squares, 1)), np.ones(len(squares))
        if self.is_rounded is not None:
            rounded = np.einsum("i,ij,ij->j", self.is_rounded[kept], sizes, sizes)
            least = self.is_rounded[own]
        noise = np.maximum(
            in_data * np.maximum(np.sqrt(rounded) / 2, least), in_sums * np.maximum(terms / 2, 1)
        )
        return noise, np.minimum(noise, 2 * np.maximum(in_data, in_sums)), terms


class Elimination:
    """The verdict on each column of a matrix, which it overwrites. Their lengths are 1 or 0.

    Attributes
    ----------
    is_kept, residuals, terms : (n,) ndarray
        Of each column against the kept ones before it.
    possible_noise, noise : (n,) ndarray
        The longest residual that rounding could cause, and the longest that is put down to it.
    inflations : (n,) ndarray
        With `max_vif`, the largest variance inflation factor that keeping each would give.
    """

    def __init__(self, matrix: Array, rule: Rule, *, is_triangular: bool = False) -> None:
        d, n = matrix.shape
        # The kept columns move to the front, where they form R. `_places` finds the others.
        self._work, self._rule, self.rank = matrix, rule, 0
        self._order, self.is_kept = np.arange(n), np.zeros(n, bool)
        self.residuals, self.possible_noise, self.noise, self.terms, self.inflations = np.zeros(
            (5, n)
        )
        self._inflation = None if rule.max_vif is None else Inflation(matrix, rule.dtype)
        is_in_bulk = is_triangular and self._inflation is None
        start, width = self._keep_leading() if is_in_bulk else 0, _PANEL
        while start < n:
            stop = min(start + width, n)
            # A triangle leaves only the rows of the panel and of the dropped columns to reflect.
            bottom, run = stop if is_triangular else d, slice(start, stop)
            coefficients = self._solve(matrix[: self.rank, run].copy(order="F"))
            count = self._drop_leading(run, matrix[self.rank : bottom, run], coefficients)
            start += count
            if start == stop:
                width = min(2 * width, max(2**20 // max(d, 1), _PANEL))
                continue
            panel = slice(start, min(start + _PANEL, stop))
            self._eliminate(panel, bottom, coefficients[:, count:])
            start, width = panel.stop, _PANEL
        self._places = np.argsort(self._order)

    def limits(self, columns: Indices | slice) -> Array:
        """Return the largest residuals at which some columns are dropped."""
        return np.maximum(self.noise[columns], self._rule.tolerances[columns])

    def is_explained(self, columns: slice = slice(None)) -> Array:
        """Flag the columns whose residuals are within those limits."""
        return self.residuals[columns] <= self.limits(columns)

    def coefficients(self, columns: Indices) -> Array:
        """Return the least-squares coefficients of some columns on the kept ones before each."""
        coordinates = self._work[: self.rank, self._places[columns]]
        own = np.flatnonzero(self.is_kept[columns])
        coordinates[self._places[columns[own]], own] = 0
        return self._solve(coordinates)

    def combinations(self, columns: Indices) -> Array:
        """Return V, for which the matrix times V holds the residuals of some columns."""
        V = np.zeros((len(self.is_kept), len(columns)), self._work.dtype, order="F")
        V[self.is_kept] = -self.coefficients(columns)
        V[columns, np.arange(len(columns))] = 1
        return V

    def distances(self, rows: Indices, count: int) -> Array:
        """Return how far some of the first `count` kept columns are from the rest of those."""
        inverse = np.zeros((count, len(rows)), self._work.dtype, order="F")
        inverse[rows, np.arange(len(rows))] = 1
        solve_triangular_in_place(self._work[:count, :count].T, inverse, lower=True)
        return squared_norms(inverse) ** -0.5

    def residual_on(self, rows: Array, column: int) -> float:
        """Return how much more of a dropped column is left by only some of the kept ones."""
        R = self._work[: self.rank]
        Q = np.linalg.qr(R[:, np.flatnonzero(rows)])[0]
        return float(np.linalg.norm(project_out(R[:, [self._places[column]]], Q)))

    def _solve(self, coordinates: Array) -> Array:
        R = self._work[: len(coordinates), : len(coordinates)]
        parallel_map(
            lambda part: solve_triangular_in_place(R, coordinates[:, part], lower=False),
            _tiles(coordinates.shape[1], R.size),
        )
        return coordinates

    def _keep_leading(self) -> int:
        """Count the columns of a triangle before the first to drop. They need no reflections."""
        pivots = np.minimum(np.abs(self._work.diagonal()), 1)
        for run in ranges(count_leading(pivots > noise_floor(0, np.float64)), 4 * _PANEL):
            coefficients = np.triu(self._work[: run.stop, run], 1 - run.start)
            with np.errstate(all="ignore"):  # in columns after the first to drop
                self._solve(coefficients)
                ranks = np.arange(run.stop)
                noise, _, self.terms[run] = self._rule.noise(coefficients, ranks[run], ranks, run)
            self.residuals[run], self.noise[run] = pivots[run], noise
            self.possible_noise[run] = noise
            self.rank += count_leading(~self._is_dropped(run))
            if self.rank < run.stop:
                break
        self.is_kept[: self.rank] = True
        return self.rank

    def _drop_leading(self, run: slice, tails: Array, coefficients: Array) -> int:
        """Judge some columns against the kept ones, and count those before the first to keep."""
        self.residuals[run] = np.sqrt(np.minimum(squared_norms(tails), 1))
        kept = self._order[: self.rank]
        noise, plain, self.terms[run] = self._rule.noise(coefficients, self.rank, kept, run)
        self.possible_noise[run] = noise
        magnified = np.flatnonzero((self.residuals[run] > plain) & (self.residuals[run] <= noise))
        if len(magnified):
            credible = _UNEXPLAINED * self._weak_parts(coefficients[:, magnified])
            noise[magnified] = np.clip(credible, plain[magnified], noise[magnified])
        self.noise[run] = noise
        if self._inflation:
            residuals = np.where(self.is_explained(run), 0, self.residuals[run])
            self.inflations[run] = self._inflation.peaks(run, coefficients, residuals)
        count = count_leading(self._is_dropped(run))
        tails[:, :count] = 0
        return count

    def _is_dropped(self, run: slice) -> Array:
        flags, rule = self.is_explained(run), self._rule
        if rule.max_vif is not None:
            flags |= self.inflations[run] > rule.max_vif
        return flags if rule.is_refused is None else flags | rule.is_refused[run]

    def _weak_parts(self, coefficients: Array) -> Array:
        """Return how much of each column lies along the weak directions that need its coefficients.

        Nearly dependent columns give large coefficients to any later one, and so a noise that could
        excuse any residual. A true relation differs in that it leaves very little of this part.
        One step of inverse iteration gives the singular value that the coefficients divide by.
        """
        R, again = self._work[: self.rank, : self.rank], np.array(coefficients.conj(), order="F")
        solve_triangular_in_place(R.T, again, lower=True)
        return squared_norms(coefficients) / np.sqrt(squared_norms(again))

    def _eliminate(self, panel: slice, bottom: int, on_earlier: Array) -> None:
        """Decide a panel, given its columns' coefficients on those kept in earlier panels."""
        work, first = self._work, self.rank
        reflections = _Reflections(bottom - first, work.dtype)
        for place, j in enumerate(range(panel.start, panel.stop)):
            rank, count, column = self.rank, self.rank - first, work[:, j : j + 1]
            reflections.apply(column[first:bottom])
            on_panel = column[first:rank].copy()
            solve_triangular_in_place(work[first:rank, first:rank], on_panel, lower=False)
            rest = on_earlier[:, place, None] - on_earlier[:, :count] @ on_panel
            coefficients = np.concatenate([rest, on_panel])
            if self._drop_leading(slice(j, j + 1), column[rank:bottom], coefficients):
                continue
            if self._inflation:
                self._inflation.keep(j, coefficients[:, 0], self.residuals[j])
            reflections.add(column[first:bottom], count)
            if rank < j:
                work[:bottom, [rank, j]] = work[:bottom, [j, rank]]
                self._order[[rank, j]] = self._order[[j, rank]]
                on_earlier[:, count] = on_earlier[:, place]
            self.is_kept[j], self.rank = True, rank + 1
        later = work[first:bottom, panel.stop :]
        parallel_map(
            lambda part: reflections.apply(later[:, part]),
            _tiles(later.shape[1], len(later) * reflections.count),
        )


def _tiles(columns: int, work_of_each: int) -> list[slice]:
    return [slice(columns)] if columns * work_of_each < 2**22 else list(shares(columns, 32, 1024))


class _Reflections:
    """A panel's reflections, in the form ``I - V L^-1 V^H``. Their sums are taken in pieces."""

    def __init__(self, height: int, dtype: np.dtype[Any]) -> None:
        self._V = np.zeros((height, _PANEL), dtype, order="F")
        self._L = np.zeros((_PANEL, _PANEL), dtype, order="F")
        self.count = 0

    def add(self, column: Array, row: int) -> None:
        """Reflect a column, in place, so that it is zero below the given row."""
        tail, count = column[row:], self.count
        if not tail[1:].any():
            return
        head, length = tail[0, 0], np.sqrt(multiply(adjoint(tail), tail, _PIECE)[0, 0].real)
        pivot = -length * (np.sign(head) if abs(head) > 1e-100 else 1)
        V = self._V[:, : count + 1]
        V[row:, count:], V[row, count] = tail, head - pivot
        self._L[count, :count] = multiply(adjoint(V[:, count:]), V[:, :count], _PIECE)[0]
        self._L[count, count] = length * (length + abs(head))
        tail[0], tail[1:], self.count = pivot, 0, count + 1

    def apply(self, columns: Array) -> None:
        """Reflect columns in place."""
        if count := self.count:
            V = self._V[:, :count]
            weights = multiply(adjoint(V), columns, _PIECE)
            solve_triangular_in_place(self._L[:count, :count], weights, lower=True)
            subtract_product(columns, V, weights)
