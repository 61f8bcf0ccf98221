"""Sources for a matrix with missing entries. Only the blocks that have some are copied."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._runtime import NO_INDICES, Array, Block, Indices, tuning
from ..._runtime.blocks import is_dense, ranges, within
from .base import Blocks, ColumnSource, S, WrappedSource
from .dense import DenseSource


class MaskedSource(DenseSource):
    """A masked array, with NaN for its masked entries."""

    has_rows = False

    def __init__(self, array: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(np.asarray(array), dtype)
        self._mask, self.is_in_place = np.ma.getmaskarray(array), False

    def read(self, start: int, stop: int) -> Array:
        return np.where(self._mask[:, start:stop], np.nan, super().read(start, stop))

    def take(self, indices: Indices) -> Array:
        return np.where(self._mask[:, indices], np.nan, super().take(indices))

    def whole(self) -> Array:
        return self.read(0, self.shape[1])


class GaplessSource(WrappedSource):
    """A source in which those of the sorted `optional` columns that hold NaN are zero.

    The first pass finds them on its way, whatever else it does, and lists them in `missing`.
    """

    def __init__(self, parent: ColumnSource, optional: Indices) -> None:
        super().__init__(parent)
        self._suspects, self.missing = optional, NO_INDICES

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        suspects, width = self._suspects, max(tuning().copy_entries // max(self.shape[0], 1), 1)

        def visit_filled(blocks: Blocks) -> tuple[S, list[Indices]]:
            found = [NO_INDICES]

            def filled() -> Blocks:
                for start, block in blocks:
                    for part in ranges(block.shape[1], width):
                        first, piece = start + part.start, block[:, part]
                        gaps = _with_nan(piece, within(suspects, first, piece.shape[1]))
                        found.append(first + gaps)
                        yield first, _zeroed(piece, gaps)

            return visit(filled()), found

        summary, found = self._parent.fold(
            label, visit_filled, lambda a, b: (merge(a[0], b[0]), a[1] + b[1])
        )
        self._suspects = self.missing = np.concatenate(found)
        return summary

    def take(self, indices: Indices) -> Array:
        columns = self._parent.take(indices)
        columns[:, _with_nan(columns, np.flatnonzero(np.isin(indices, self._suspects)))] = 0
        return columns

    def project(self, left: Array) -> Any:
        if not self.is_lazy:
            return super().project(left)
        is_missing = np.isin(np.arange(self.shape[1]), self.missing)
        return np.where(is_missing, 0, self._parent.project(left))


def _with_nan(block: Block, columns: Indices) -> Indices:
    if not len(columns):
        return columns
    if is_dense(block):
        with np.errstate(all="ignore"):  # the sums are quicker than gathering the columns
            columns = columns[np.isnan(np.ones(len(block), block.dtype) @ block)[columns]]
        return columns[np.isnan(block[:, columns]).any(axis=0)]
    entries = block[:, columns].tocoo()
    return columns[np.unique(entries.col[np.isnan(entries.data)])]


def _zeroed(block: Block, columns: Indices) -> Block:
    if not len(columns):
        return block
    if is_dense(block):
        block = block.copy(order="K")
        block[:, columns] = 0
    else:
        block = block.copy()
        block.data[np.isin(block.tocoo().col, columns)] = 0
    return block
