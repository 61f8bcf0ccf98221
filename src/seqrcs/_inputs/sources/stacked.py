"""A source with a few further rows on top."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse

from ..._runtime import Array, Block, Indices, tuning
from ..._runtime.blocks import is_dense, ranges
from ..._runtime.shifted import Shifted
from .base import Blocks, ColumnSource, S, WrappedSource


class StackedSource(WrappedSource):
    """The matrix ``[top; parent]``. On A's transpose, that puts columns in front of A."""

    def __init__(self, top: Array, parent: ColumnSource) -> None:
        super().__init__(parent)
        self._top = top.astype(parent.dtype, copy=False)
        self.shape = (len(top) + parent.shape[0], parent.shape[1])
        self.locate = lambda row, column: parent.locate(row - len(top), column)

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        top, width = self._top, max(tuning().copy_entries // 2 // self.shape[0], 1)

        def stacked(blocks: Blocks) -> Blocks:
            for start, block in blocks:
                for part in ranges(block.shape[1], width if is_dense(block) else block.shape[1]):
                    yield start + part.start, _stack(top[:, start:][:, part], block[:, part])

        return self._parent.fold(label, lambda blocks: visit(stacked(blocks)), merge)

    def take(self, indices: Indices) -> Array:
        return np.vstack([self._top[:, indices], self._parent.take(indices)])


def _stack(top: Array, block: Block) -> Block:
    if isinstance(block, Shifted):
        left = np.append(np.zeros(len(top), block.left.dtype), block.left)
        return replace(block, sparse=_stack(top, block.sparse), left=left)
    if is_dense(block):
        return (
            np.hstack([top.T, block.T]).T if block.flags.f_contiguous else np.vstack([top, block])
        )
    return scipy.sparse.csc_array(scipy.sparse.vstack([scipy.sparse.csc_array(top), block], "csc"))
