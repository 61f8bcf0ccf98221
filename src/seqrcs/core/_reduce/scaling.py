"""Bring a matrix whose squares leave the range back into it, and report NaN and infinity."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._inputs.entries import describe_nonfinite, raise_bad_entry
from ..._inputs.sources import AffineSource, ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import chunk_width, is_dense, ranges, real_dtype, within
from ..._runtime.noise import eps
from ..._runtime.powers import unit_exponent
from ..._runtime.shifted import stored_part


class Scaled(NamedTuple):
    """A source that is ``2**exponent`` times the input."""

    source: ColumnSource
    exponent: int
    damping: int  # its excluded columns are ``2**damping`` times smaller than that


def normalised(source: ColumnSource, excluded: Indices = NO_INDICES) -> Scaled:
    """Scale the allowed columns by a power of two to entries of about 1. Raise at NaN or infinity.

    Excluded columns that would then overflow are damped, to where they still dwarf the others.
    """
    found = source.collect("find the scale", partial(_largest_entries, excluded))
    for _, bad in found:
        if bad is not None:
            raise_bad_entry(source.name, bad[0], source.locate(*bad[1:]))
    allowed, largest = np.max([np.zeros(2), *(sizes for sizes, _ in found)], axis=0).tolist()
    exponent, room = unit_exponent(allowed or largest), unit_exponent(eps(source.dtype) ** (2 / 3))
    damping = max(exponent - unit_exponent(largest) - room, 0)
    for power in (damping // 2, damping - damping // 2) if damping else ():  # or it may underflow
        weights = np.ones(source.shape[1], real_dtype(source.dtype))
        weights[excluded] = 2.0**-power
        source = AffineSource(source, weights=weights)
    return Scaled(
        AffineSource(source, exponent=exponent) if exponent else source, exponent, damping
    )


def _largest_entries(
    excluded: Indices, start: int, block: Block
) -> tuple[Array, tuple[str, int, int] | None]:
    """Return the largest entry of an allowed column and of any, or where one is not finite."""
    largest = np.zeros(2)
    for part in ranges(block.shape[1], 16 * chunk_width(block.shape[0])):
        chunk = block[:, part] if is_dense(block) else stored_part(block)[:, part].tocoo()
        values = chunk.T if is_dense(block) else chunk.data
        finite = np.isfinite(values)
        if not finite.all():
            where = np.unravel_index(np.argmin(finite), finite.shape)
            column, row = where if is_dense(block) else (chunk.col[where], chunk.row[where])
            return largest, (
                describe_nonfinite(values[where]),
                int(row),
                start + part.start + int(column),
            )
        skipped = within(excluded, start + part.start, chunk.shape[1])
        is_allowed = ~np.isin(np.arange(chunk.shape[1]) if is_dense(block) else chunk.col, skipped)
        for component in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
            sizes = np.abs(component).max(axis=1, initial=0) if is_dense(block) else abs(component)
            own = [sizes.max(initial=0, where=is_allowed), sizes.max(initial=0)]
            largest = np.maximum(largest, own)
    return largest, None
