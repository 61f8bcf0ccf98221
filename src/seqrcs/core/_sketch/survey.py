"""The first read of A: sketch, column norms, the check for NaN and infinity, and the scale."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.sources import Blocks, ColumnSource
from ..._runtime import NO_INDICES, Array, Indices, require_memory
from ..._runtime.blocks import within
from ..._runtime.narrow import column_norms
from ..._runtime.powers import is_safe_scale
from .._reduce.scaling import normalised
from .operators import Accumulator, Operator
from .row_sketch import RowSketch

_TIE = 5e-3  # squared norms that differ by this share tie, as after rounding to a few decimals


@dataclass(frozen=True, eq=False)
class Survey:
    """What one read found. Figures refer to `source`, which is ``2**exponent`` times the input."""

    source: ColumnSource
    exponent: int
    sketch: Array | None  # of the allowed columns
    energy: float  # the squared Frobenius norm
    longest: float  # the largest norm of an allowed column
    long_columns: Indices  # the longest allowed ones; none if only rounding would rank them
    cap: float  # no other column, allowed or not, is longer than this
    shortest: float  # the least norm of an allowed column
    n_tied: int  # how many allowed columns are not negligible, if they are all equally long; or 0
    damping: int = 0  # see `normalised`
    row_sketch: RowSketch | None = None  # for blocks of pivots


def survey(
    source: ColumnSource,
    operator: Operator | None = None,
    *,
    excluded: Indices = NO_INDICES,
    n_long: int = 1,
    norms: Array | None = None,
) -> Survey:
    """Read the source once; twice more if its squares would overflow or underflow.

    The first read is spared if there is no operator, and the squared `norms` are known.
    """
    if operator is not None:
        shape = (source.shape[0], operator.size)
        require_memory("the sketch", shape, source.dtype, "give the embedding a smaller size")
    reader = FirstRead(source.shape[0], source.dtype, operator, excluded, n_long)
    label, exponent, damping = "sketch" if operator else "column norms", 0, 0
    found = source.fold(label, reader.visit, reader.merge) if norms is None else reader.of(norms)
    squares = found.energy, found.long.norms.max(initial=0)
    if not all(is_safe_scale(square, source.dtype) for square in squares):
        source, exponent, damping = normalised(source, excluded)
        if exponent or damping:
            found = source.fold(label, reader.visit, reader.merge)
    indices, leading, cap = found.long
    longest = math.sqrt(leading.max(initial=0))
    if (n_tied := found.spread.n_tied(longest)) > len(indices):
        indices, cap = NO_INDICES, max(cap, longest**2)
    figures = longest, indices, math.sqrt(cap), math.sqrt(found.spread.least), n_tied, damping
    return Survey(source, exponent, found.sketch, found.energy, *figures)


class Longest(NamedTuple):
    """Some of the longest columns, their squared norms, and a bound on those of the others."""

    indices: Indices
    norms: Array
    cap: float

    def joined(self, later: "Longest", count: int) -> "Longest":
        """Return the `count` longest of both."""
        indices, norms = map(np.concatenate, zip(self[:2], later[:2], strict=True))
        cap = max(self.cap, later.cap)
        if len(norms) <= count:
            return Longest(indices, norms, cap)
        cut = np.partition(norms, -count - 1)[-count - 1]
        # Among equal norms the lowest indices lead, however the columns were cut into blocks.
        keep = norms > cut
        keep[np.flatnonzero(norms == cut)[: count - np.count_nonzero(keep)]] = True
        return Longest(indices[keep], norms[keep], max(cap, float(cut)))


class Spread(NamedTuple):
    """The least of the allowed columns' squared norms, their sum, and the sum of their squares."""

    least: float = math.inf
    total: float = 0.0
    squares: float = 0.0

    @classmethod
    def of(cls, norms: Array, skipped: Indices) -> "Spread":
        own = (np.delete(norms, skipped) if len(skipped) else norms).astype(np.float64, copy=False)
        with np.errstate(all="ignore"):
            return cls(float(own.min(initial=math.inf)), float(own.sum()), float(own @ own))

    def joined(self, other: "Spread") -> "Spread":
        least = min(self.least, other.least)
        return Spread(least, self.total + other.total, self.squares + other.squares)

    def n_tied(self, longest: float) -> int:
        """Weigh each norm by itself, so that zero columns do not count."""
        is_tied = self.squares > (1 - _TIE) * longest**2 * self.total
        return round(self.total / self.squares * self.total) if is_tied else 0


class _Partial(NamedTuple):
    sketch: Array | None
    energy: float
    long: Longest
    spread: Spread


@dataclass(frozen=True, eq=False)
class FirstRead:
    """Sketches and measures blocks. It holds no source, so workers can have it."""

    rows: int
    dtype: np.dtype[Any]
    operator: Operator | None
    excluded: Indices
    n_long: int

    def visit(self, blocks: Blocks) -> _Partial:
        """Summarise a run of blocks."""
        operator, energy, long = self.operator, 0.0, Longest(NO_INDICES, np.empty(0), 0.0)
        spread = Spread()
        sketch = Accumulator(self.rows, operator.size if operator else 0, self.dtype)
        for start, block in blocks:
            skipped = within(self.excluded, start, block.shape[1])
            norms = operator.add(sketch, start, block, skipped) if operator else column_norms(block)
            with np.errstate(over="ignore"):
                energy += float(norms.sum(dtype=np.float64))
            spread = spread.joined(Spread.of(norms, skipped))
            long = self._with_block(long, start, norms, skipped)
        with np.errstate(all="ignore"):
            return _Partial(sketch.total() if operator else None, energy, long, spread)

    def of(self, norms: Array) -> _Partial:
        """Summarise the squared norms of all columns."""
        long = Longest(NO_INDICES, np.empty(0), 0.0)
        with np.errstate(over="ignore"):
            energy = float(norms.sum(dtype=np.float64))
        long = self._with_block(long, 0, norms.copy(), self.excluded)
        return _Partial(None, energy, long, Spread.of(norms, self.excluded))

    def merge(self, left: _Partial, right: _Partial) -> _Partial:
        """Combine the summaries of adjacent runs."""
        with np.errstate(all="ignore"):
            sketch = None if left.sketch is None else left.sketch + right.sketch
        long = left.long.joined(right.long, self.n_long)
        return _Partial(sketch, left.energy + right.energy, long, left.spread.joined(right.spread))

    def _with_block(self, long: Longest, start: int, norms: Array, skipped: Indices) -> Longest:
        cap = float(norms[skipped].max(initial=0))
        norms[skipped] = -1
        is_full = len(long.norms) == self.n_long
        bar = min(long.cap, long.norms.min()) if is_full else 0  # shorter ones change neither
        rising = np.flatnonzero(norms >= bar)
        return long.joined(Longest(start + rising, norms[rising], cap), self.n_long)
