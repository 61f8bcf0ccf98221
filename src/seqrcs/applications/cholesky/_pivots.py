"""Choose the pivots a block at a time, among a sample of the points.

Points are drawn in proportion to their residuals. Their block of the error is a Gram matrix, on
which the core pivots by volume or by error.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices, tuning
from ..._runtime.blas import lapack, solve_triangular_in_place
from ..._runtime.blocks import abs2, adjoint, count_leading
from ..._runtime.noise import eps, noise_floor
from ...core._internal import gram_pivots, gram_pivots_by_error, largest_few
from ._factor import MARGIN, Factor

_CHECKED = 32  # points, where the pivots end before the limit
_DOUBLINGS = 64  # of the noise, which is all that a round without a pivot can do
_POINTS_PER_PIVOT = 50  # with so many or more, the samples cost fewer entries than the factor
_RESOLVED = 1 - 1e-4  # of the trace; beyond it, the downdated gains lack digits
_FEW = 16  # pivots, which are not worth a wider block
_SPARE = 0.9  # of those entries; swaps have the rest


def take_forced(factor: Factor, forced: Indices) -> None:
    """Pivot on the forced points, but for those that the others explain.

    A pivot magnifies rounding errors by the largest residual over its own, each as a share of its
    diagonal entry. So one that would leave under half the digits counts as explained.
    """
    entries, left = factor.entries, forced[factor.entries.diagonal[forced] > factor.floor()]
    precision, lengths2 = eps(entries.dtype), np.maximum(entries.diagonal, factor.floor())
    for _ in range(len(left)):  # each round takes a pivot
        block, units = factor.schur(left), lengths2[left] ** -0.5
        largest = (factor.residuals / lengths2).max()
        order, _ = gram_pivots(block * np.outer(units, units), math.sqrt(precision) * largest)
        count, triangle = _trusted(factor, left, block, order, 0)
        if not count:
            break
        factor.extend(left[order[:count]], triangle)
        if not len(left := np.delete(left, order[:count])):
            break


@dataclass(eq=False)
class Search:
    """What is wanted of the pivots, and how many entries the samples have cost."""

    factor: Factor
    n_forced: int
    limit: int
    tolerance: float
    expects_limit: bool
    is_allowed: Array
    seeks_error: bool
    rng: np.random.Generator
    _spent: int = 0
    _usual: int = 0  # the size of the last block

    def largest_residual(self) -> float:
        """Return the largest residual of a point that may be chosen."""
        return float(self.factor.residuals.max(initial=0, where=self.is_allowed))

    def grow(self) -> None:
        """Add pivots until the limit, the tolerance or the noise stops them."""
        factor = self.factor
        for _ in range(self.limit - factor.rank + _DOUBLINGS):
            floor = max(self.tolerance, factor.floor())
            if factor.rank == self.limit or self.largest_residual() <= floor:
                break
            is_open = self.is_allowed & (factor.residuals > floor)
            choose = self._by_error if self.seeks_error else self._by_volume
            task = partial(choose, is_open, size := self._sample_size(), floor)
            points, block, order = factor.while_preparing(task, _block_size(size))
            order = order[: self.limit - factor.rank]
            count, triangle = _trusted(factor, points, block, order, self.tolerance)
            self._spent += block.size if size < factor.entries.n else 0
            del block
            if count:
                self._usual = count
                factor.extend(points[order[:count]], triangle)

    def is_held_up_by_noise(self) -> bool:
        """Tell whether magnified rounding errors ended the pivots, and not the rank or a limit."""
        factor = self.factor
        usual = noise_floor(factor.rank, factor.entries.dtype) * factor.entries.largest
        return factor.rank < self.limit and factor.noise > max(2 * usual, self.tolerance / MARGIN)

    def check_the_rest(self) -> None:
        """A small diagonal bounds the whole error only if that is semidefinite, so look at some."""
        if n := self.factor.entries.n:
            points = self._draw(np.full(n, min(self._sample_size(), _CHECKED, n) / n))
            block = self.factor.schur(points)
            excess = np.abs(block).max(axis=1) - block.diagonal().real
            _note_contradiction(self.factor, points, block, excess.argmax())

    def swap_size(self) -> int:
        """Return how many points may compete in a round of swaps."""
        credit = (1 - _SPARE) / 2 * self._entries_for(self.factor.rank)
        return min(max(int(math.sqrt(credit)), 1), 2 * tuning().kernel_sample)

    def _entries_for(self, rank: int) -> int:
        return max(self.factor.entries.n, _POINTS_PER_PIVOT * rank) * rank

    def _sample_size(self) -> int:
        """Share the entries among the rounds to come, and keep the sample small beside R."""
        n, rank = self.factor.entries.n, self.factor.rank
        planned = self.limit if self.expects_limit else rank + 1
        credit = _SPARE * self._entries_for(planned) - self._spent
        if n * n <= credit and n <= 2 * tuning().kernel_sample:
            return n
        share = min((self._usual or tuning().block_pivots) / (planned - rank), 1 / 2)
        most = np.clip(math.isqrt(n * planned) // 8, *(tuning().kernel_sample * np.array([1, 2])))
        return max(min(int(math.sqrt(max(credit, 0) * share)), int(most)), 2)

    def _by_volume(self, is_open: Array, size: int, floor: float) -> tuple[Indices, Array, Indices]:
        """Pivot greedily, for as long as the pivots keep up with the points outside the sample."""
        factor, points = self.factor, np.flatnonzero(is_open)
        if len(points) <= size:
            return points, (block := factor.schur(points)), gram_pivots(block.copy(), floor)[0]
        residuals = factor.residuals[points]
        longest = largest_few(residuals, size // 2, factor.entries.dtype)
        residuals[longest] = 0
        tight, loose = (share * residuals.max() for share in tuning().kernel_pivot_shares)
        # The last pivots decide the worst entry. Those before them can come in wider blocks.
        early = min(_block_size(size), (self.limit - factor.rank) // 2)
        lowest = loose if early >= _FEW and loose > floor else max(tight, floor)
        # The longest points crowd around a few peaks. Drawn ones find the other peaks.
        rivals = np.flatnonzero(residuals > lowest)
        drawn = self._draw(_chances(residuals[rivals] - lowest, size - len(longest)))
        points = points[np.union1d(longest, rivals[drawn])]
        order, rows = gram_pivots((block := factor.schur(points)).copy(), lowest)
        squares = abs2(rows[np.arange(len(order)), order])
        return points, block, order[: max(early, np.count_nonzero(squares > tight))]

    def _by_error(self, is_open: Array, size: int, floor: float) -> tuple[Indices, Array, Indices]:
        """Pivot by the gain in trace that the sample estimates, for as long as it is typical."""
        factor = self.factor
        residuals = np.maximum(factor.residuals, 0)
        # Points that may not be chosen count in the error, but must not crowd the others out.
        shares = np.where(is_open, residuals, 0)
        longest = shares.argmax()
        shares *= residuals.sum() / shares.sum()
        shares += residuals
        chances = _chances(shares, size - (size < len(shares)))
        chances[longest] = 1
        points = self._draw(chances)
        block, weights = factor.schur(points), 1 / chances[points]
        count, share = self.limit - factor.rank, _RESOLVED
        if weights.max() > 1:
            count, share = min(count, _block_size(size)), tuning().kernel_trace_share
        order = gram_pivots_by_error(block, weights, is_open[points], count, floor, share)
        return points, block, order

    def _draw(self, chances: Array) -> Indices:
        """Draw distinct points with these chances, at equal steps along their running sum."""
        sums = np.cumsum(chances)
        steps = np.arange(self.rng.random(), sums.max(initial=0))
        return np.unique(sums.searchsorted(steps, "right").clip(max=len(sums) - 1))


def _block_size(sample_size: int) -> int:
    return max(sample_size // tuning().kernel_sample_per_pivot, 1)


def _chances(weights: Array, size: int) -> Array:
    """Return chances in proportion to the weights but at most 1, which sum to about `size`."""
    if np.count_nonzero(weights) <= size:
        return (weights > 0).astype(float)
    if size * weights.max() <= (total := weights.sum()):
        return weights * (size / total)
    parted = np.partition(weights[weights > 0], -size)
    top = np.sort(parted[-size:])[::-1]
    rest = parted[:-size].sum()
    # With the first i weights certain, the others share the remaining draws.
    scales = (size - np.arange(size)) / (np.cumsum(top[::-1])[::-1] + rest)
    return np.minimum(weights * scales[min(count_leading(top * scales > 1), size - 1)], 1)


def _trusted(
    factor: Factor, points: Indices, block: Array, order: Indices, tolerance: float
) -> tuple[int, Array]:
    """Return how many of a block's pivots are more than noise, and their Cholesky factor."""
    if not len(order):
        return 0, NO_INDICES
    triangle, failed = lapack("potrf", block.dtype)(block[np.ix_(order, order)])
    squares = abs2(triangle.diagonal()[: failed - 1 if failed else None])
    floors = np.maximum(factor.floors(len(squares)), tolerance)
    count = count_leading(squares > floors) if len(squares) else 0
    rows, residuals = block[order[:count]], block.diagonal().real
    solve_triangular_in_place(adjoint(triangle[:count, :count]), rows, lower=True)
    sure = _count_trusted(rows, residuals, order)
    if count and not sure:
        _note_contradiction(factor, points, block, order[0])
        factor.noise = max(factor.noise, squares[0] / MARGIN)
    return sure, triangle[:sure, :sure]


def _note_contradiction(factor: Factor, points: Indices, block: Array, i: int) -> None:
    """Report the least eigenvalue of the 2 x 2 blocks of one point with the others.

    Unlike the residuals that a pivot there would leave, it is not magnified if that is small.
    """
    own, others, row = block[i, i].real, block.diagonal().real, np.abs(block[i])
    row[i] = 0
    least = (own + others) / 2 - np.hypot((own - others) / 2, row)
    factor.note_negative(np.unique(points[[i, least.argmin()]]), least.min())


def _count_trusted(rows: Array, residuals: Array, order: Indices) -> int:
    """Count the leading rows of R that leave no negative residual of about their pivot's size."""
    if not len(rows):
        return 0
    lowest = (residuals - np.cumsum(abs2(rows), axis=0)).min(axis=1)
    return count_leading(abs2(rows[np.arange(len(rows)), order[: len(rows)]]) > -MARGIN * lowest)


def root_of(block: Array, floor: float) -> Array:
    """Return rows whose Gram matrix is the block, down to the noise."""
    order, root = gram_pivots(block.copy(), floor)
    return root[: _count_trusted(root, block.diagonal().real, order)]
