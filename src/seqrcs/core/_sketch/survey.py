"""The first read of A: sketch, column norms, the check for NaN and infinity, and the scale."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inputs.arrays import describe_nonfinite, raise_bad_entry
from ..._inputs.sources import Blocks, ColumnSource, DerivedSource
from ..._runtime.blocks import chunk_width, is_dense, ranges, squared_norms, within
from ..._runtime.memory import require_memory
from ..._runtime.types import NO_INDICES, Array, Block, Indices
from .operators import Accumulator, Operator


@dataclass(frozen=True, eq=False)
class Survey:
    """What one read found. Figures refer to `source`, which is ``2**exponent`` times the input."""

    source: ColumnSource
    exponent: int
    sketch: Array | None  # of the allowed columns
    energy: float  # the squared Frobenius norm
    longest: float  # the largest norm of an allowed column
    leaders: Indices  # the longest allowed columns
    cap: float  # no other column, allowed or not, is longer than this


@dataclass(frozen=True, eq=False)
class _Partial:
    sketch: Array | None
    energy: float
    leaders: Indices
    norms: Array  # squared, of the leaders
    cap: float  # squared


def survey(
    source: ColumnSource,
    operator: Operator | None = None,
    *,
    excluded: Indices = NO_INDICES,
    n_leaders: int = 1,
) -> Survey:
    """Read the source once; twice more if its squares would overflow or underflow."""
    if operator is not None:
        shape = (source.shape[0], operator.size)
        require_memory("the sketch", shape, source.dtype, "give the embedding a smaller size")
    found, exponent = _read(source, operator, excluded, n_leaders), 0
    if not is_safe_scale(found.energy, source.dtype):
        source, exponent = normalised(source)
        if exponent:
            found = _read(source, operator, excluded, n_leaders)
    longest = math.sqrt(found.norms.max(initial=0))
    return Survey(
        source, exponent, found.sketch, found.energy, longest, found.leaders, math.sqrt(found.cap)
    )


def is_safe_scale(energy: float, dtype: Any) -> bool:
    """Tell whether squares of rounding noise, and their reciprocals, are in range at this scale."""
    bound = float(np.finfo(dtype).tiny) ** 0.3
    return bool(bound < energy < bound**-1.5)


def normalised(source: ColumnSource) -> tuple[ColumnSource, int]:
    """Scale the source by a power of two to entries of about 1. Raise at NaN or infinity."""
    magnitudes = source.collect("find the scale", _largest_entry)
    for _, bad in magnitudes:
        if bad is not None:
            raise_bad_entry(source.name, bad[0], source.locate(*bad[1:]))
    exponent = -math.frexp(max((largest for largest, _ in magnitudes), default=0.0))[1]
    return (DerivedSource(source, exponent=exponent) if exponent else source), exponent


def _largest_entry(start: int, block: Block) -> tuple[float, tuple[str, int, int] | None]:
    largest = 0.0
    for part in ranges(block.shape[1], 16 * chunk_width(block.shape[0])):
        chunk = block[:, part] if is_dense(block) else block[:, part].tocoo()
        values = chunk.T if is_dense(block) else chunk.data
        finite = np.isfinite(values)
        if not finite.all():
            where = np.unravel_index(np.argmin(finite), finite.shape)
            column, row = where if is_dense(block) else (chunk.col[where], chunk.row[where])
            return 0, (
                describe_nonfinite(values[where]),
                int(row),
                start + part.start + int(column),
            )
        for component in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            largest = max(largest, float(np.abs(component).max(initial=0)))
    return largest, None


def _read(
    source: ColumnSource, operator: Operator | None, excluded: Indices, n_leaders: int
) -> _Partial:
    rows, dtype = source.shape[0], source.dtype

    def shortened(indices: Indices, norms: Array, cap: float) -> tuple[Indices, Array, float]:
        if len(norms) <= n_leaders:
            return indices, norms, cap
        cut = np.partition(norms, -n_leaders - 1)[-n_leaders - 1]
        # Among equal norms the lowest indices lead, however the columns were cut into blocks.
        keep = norms > cut
        keep[np.flatnonzero(norms == cut)[: n_leaders - np.count_nonzero(keep)]] = True
        return indices[keep], norms[keep], max(cap, float(cut))

    def visit(blocks: Blocks) -> _Partial:
        sketch = Accumulator(rows, operator.size if operator else 0, dtype)
        energy, cap, leaders, lengths, bar = 0.0, 0.0, NO_INDICES, np.empty(0), -1.0
        for start, block in blocks:
            skipped = within(excluded, start, block.shape[1])
            norms = (
                operator.add(sketch, start, block, skipped) if operator else squared_norms(block)
            )
            with np.errstate(over="ignore"):
                energy += float(norms.sum(dtype=np.float64))
            if len(skipped):
                cap = max(cap, float(norms[skipped].max()))
                norms[skipped] = -1
            rising = np.flatnonzero(norms >= bar if bar > 0 else norms >= 0)
            leaders, lengths, cap = shortened(
                np.concatenate([leaders, start + rising]),
                np.concatenate([lengths, norms[rising]]),
                cap,
            )
            if len(leaders) == n_leaders:
                bar = min(cap, float(lengths.min()))  # shorter columns change neither
        with np.errstate(all="ignore"):
            return _Partial(sketch.total() if operator else None, energy, leaders, lengths, cap)

    def merge(left: _Partial, right: _Partial) -> _Partial:
        with np.errstate(all="ignore"):
            sketch = None if left.sketch is None else left.sketch + right.sketch
        leading = shortened(
            np.concatenate([left.leaders, right.leaders]),
            np.concatenate([left.norms, right.norms]),
            max(left.cap, right.cap),
        )
        return _Partial(sketch, left.energy + right.energy, *leading)

    return source.fold("sketch" if operator else "column norms", visit, merge)
