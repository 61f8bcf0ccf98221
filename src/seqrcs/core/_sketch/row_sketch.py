"""A few random combinations of A's rows, from which blocks of pivots are chosen."""

from typing import NamedTuple

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block
from ..._runtime.blocks import chunk_width, ranges, real_dtype
from ..._runtime.narrow import product_and_norms


class RowSketch(NamedTuple):
    """``Omega @ A``, and the squared column norms that the same read finds."""

    omega: Array
    rows: Array
    norms: Array


def random_signs(size: int, source: ColumnSource, rng: np.random.Generator) -> Array:
    """Return an Omega with `size` rows."""
    count = size * source.shape[0]
    bits = np.unpackbits(np.frombuffer(rng.bytes(-(-count // 8)), np.uint8), count=count)
    return (1 - 2 * bits.view(np.int8)).astype(source.dtype).reshape(size, -1)


def row_sketch(source: ColumnSource, size: int, rng: np.random.Generator) -> RowSketch:
    """Read the source once. NaN, infinity and overflow show in the norms."""
    omega, n = random_signs(size, source, rng), source.shape[1]
    rows, norms = np.empty((size, n), source.dtype), np.empty(n, real_dtype(source.dtype))
    project_into(source, "sketch", omega, rows, norms)
    return RowSketch(omega, rows, norms)


def project_into(
    source: ColumnSource, label: str, left: Array, out: Array, norms: Array | None = None
) -> None:
    """Set `out` to ``left @ A`` in one pass, and `norms` to A's squared column norms."""
    width, wants_norms = 2 * chunk_width(len(left)), norms is not None

    def products(start: int, block: Block) -> list[tuple[int, Array, Array]]:
        with np.errstate(all="ignore"):
            return [
                (start + part.start, *product_and_norms(left, block[:, part], wants_norms))
                for part in ranges(block.shape[1], width)
            ]

    def store(found: list[tuple[int, Array, Array]]) -> None:
        for start, product, own in found:
            part = slice(start, start + product.shape[1])
            out[:, part] = product
            if norms is not None:
                norms[part] = own

    if source.is_lazy:  # workers cannot write here
        for found in source.collect(label, products):
            store(found)
    else:
        source.collect(label, lambda start, block: store(products(start, block)))
