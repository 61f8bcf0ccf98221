"""Find the columns whose projections on a basis pass some test, whatever their scales."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import (
    adjoint,
    chunk_width,
    gather,
    multiply,
    ranges,
    residual_norms,
    squared_norms,
)
from .basis import Basis


class Projected(NamedTuple):
    """Some columns, each divided by its largest entry so that no square underflows."""

    indices: Indices
    units: Array  # those entries
    columns: Array
    lengths: Array
    residuals: Array
    coefficients: Array


def columns_where(
    source: ColumnSource,
    basis: Basis,
    label: str,
    test: Callable[[Projected], Array],
    shorter_than: float = math.inf,
) -> Indices:
    """Make one pass, and return the columns for which `test` is true. Workers may call that."""
    Q, tiny = basis.Q, np.finfo(basis.dtype).tiny

    def in_block(start: int, block: Block) -> Indices:
        short, found = np.flatnonzero(np.sqrt(squared_norms(block)) < shorter_than), [NO_INDICES]
        for part in ranges(len(short), chunk_width(len(Q))):
            columns, indices = gather(block, short[part]), start + short[part]
            units = np.maximum(np.abs(columns).max(axis=0), tiny)
            columns /= units
            coordinates = multiply(adjoint(Q), columns)
            left = np.sqrt(residual_norms(Q, columns, np.arange(len(indices)), coordinates))
            lengths, coefficients = np.sqrt(squared_norms(columns)), basis.coefficients(coordinates)
            found.append(
                indices[test(Projected(indices, units, columns, lengths, left, coefficients))]
            )
        return np.concatenate(found)

    return np.concatenate(source.collect(label, in_block))
