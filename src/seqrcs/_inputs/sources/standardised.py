"""A source whose columns are centred and weighted as they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import column_owners, is_dense, ranges
from ..._runtime.shifted import Shifted
from .base import COPY_ENTRIES, Blocks, ColumnSource, S


@dataclass(frozen=True, eq=False)
class Standardisation:
    """The map ``(x - means - remainders) * weights`` for each variable x.

    A large mean subtracts exactly from the entries near it. Its remainder is what it lost in being
    rounded, which would otherwise stay behind as a constant.
    """

    weights: Array
    means: Array | None = None
    remainders: Array | None = None
    is_filled: Array | None = None  # the mean exceeds the spread, so most entries are not zero

    def of(self, variables: Indices | slice) -> "Standardisation":
        """Return the map for some of the variables."""
        parts: list[Any] = [x if x is None else x[variables] for x in vars(self).values()]
        return Standardisation(*parts)

    def dense(self, columns: Array, out: Array | None = None) -> Array:
        """Apply the map to dense columns."""
        with np.errstate(over="ignore", invalid="ignore"):  # the survey reports such entries
            if self.means is not None:
                columns = out = np.subtract(columns, self.means, out=out)
                out -= self.remainders
            return np.multiply(columns, self.weights, out=out)

    def sparse(self, block: Block, by_row: bool) -> Block:
        """Apply the map to the columns of a sparse block, or to its rows."""
        if isinstance(block, Shifted):  # centred before, so that this map only has weights
            sides = [block.left, block.right]
            sides[not by_row] = sides[not by_row] * self.weights
            return Shifted(self.sparse(block.sparse, by_row), *sides)
        ones = np.ones(block.shape[by_row], block.dtype)
        if self.is_filled is not None and self.is_filled.any():
            for term in (self.means, self.remainders):
                rows = [scipy.sparse.csc_array(x[None]) for x in (ones, term * self.is_filled)]
                block = block - (rows[by_row].T @ rows[not by_row]).tocsc()
            block.sort_indices()
        values = block.data * self.weights[block.indices if by_row else column_owners(block)]
        block = scipy.sparse.csc_array((values, block.indices, block.indptr), shape=block.shape)
        if self.means is None or self.is_filled is None:
            return block
        shifts = np.where(self.is_filled, 0, self.means) * self.weights
        return Shifted(block, shifts, ones) if by_row else Shifted(block, ones, shifts)


class StandardisedSource(ColumnSource):
    """Dense blocks are copied a few at a time, and sparse ones stay sparse."""

    def __init__(
        self, parent: ColumnSource, mapping: Standardisation, by_row: bool = False
    ) -> None:
        super().__init__(parent.shape, parent.dtype)
        self.ledger, self.name, self.locate = parent.ledger, parent.name, parent.locate
        self.is_sparse, self.has_rows = parent.is_sparse, parent.has_rows
        self.is_lazy, self.out_of_core = parent.is_lazy, parent.out_of_core
        self._parent, self._mapping, self._by_row = parent, mapping, by_row

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        # Plain values, so that what is shipped to Dask workers does not drag the source along.
        mapping, by_row, (d, n) = self._mapping, self._by_row, self.shape
        # Long columns come several at a time, as they may lie across the rows in memory.
        width = max(COPY_ENTRIES // 2 // max(d, 1), min(n // 32, 64), 1)

        def mapped(start: int, block: Block) -> Block:
            own = mapping if by_row else mapping.of(slice(start, start + block.shape[1]))
            if not is_dense(block):
                return own.sparse(block, by_row)
            return own.dense(block.T).T if by_row else own.dense(block)

        def standardised(blocks: Blocks) -> Blocks:
            for start, block in blocks:
                if not is_dense(block):
                    yield start, mapped(start, block)
                    continue
                for part in ranges(block.shape[1], width):
                    yield start + part.start, mapped(start + part.start, block[:, part])

        return self._parent.fold(label, lambda blocks: visit(standardised(blocks)), merge)

    def take(self, indices: Indices) -> Array:
        columns = self._parent.take(indices)
        if self._by_row:
            return self._mapping.dense(columns.T, columns.T).T
        return self._mapping.of(indices).dense(columns, columns)

    def _transposed(self) -> "StandardisedSource":
        return StandardisedSource(self._parent.transposed(), self._mapping, not self._by_row)
