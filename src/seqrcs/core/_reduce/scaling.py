"""Bring a matrix whose squares leave the range back into it, and report NaN and infinity."""

import numpy as np

from ..._inputs.entries import describe_nonfinite, raise_bad_entry
from ..._inputs.sources import AffineSource, ColumnSource
from ..._runtime import Block
from ..._runtime.blocks import chunk_width, is_dense, ranges
from ..._runtime.powers import unit_exponent
from ..._runtime.shifted import stored_part


def normalised(source: ColumnSource) -> tuple[ColumnSource, int]:
    """Scale the source by a power of two to entries of about 1. Raise at NaN or infinity."""
    magnitudes = source.collect("find the scale", _largest_entry)
    for _, bad in magnitudes:
        if bad is not None:
            raise_bad_entry(source.name, bad[0], source.locate(*bad[1:]))
    exponent = unit_exponent(max((largest for largest, _ in magnitudes), default=0.0))
    return (AffineSource(source, exponent=exponent) if exponent else source), exponent


def _largest_entry(start: int, block: Block) -> tuple[float, tuple[str, int, int] | None]:
    largest = 0.0
    for part in ranges(block.shape[1], 16 * chunk_width(block.shape[0])):
        chunk = block[:, part] if is_dense(block) else stored_part(block)[:, part].tocoo()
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
