"""A source seen through a left factor and column weights, neither applied to the whole."""

from collections.abc import Callable
from typing import Any

from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import is_dense, multiply, ranges, rescale
from .base import COPY_ENTRIES, Blocks, ColumnSource, S


class DerivedSource(ColumnSource):
    """The matrix ``left @ (2**exponent * A) @ diag(weights)``."""

    def __init__(
        self,
        parent: ColumnSource,
        *,
        exponent: int = 0,
        left: Array | None = None,
        weights: Array | None = None,
    ) -> None:
        rows = parent.shape[0] if left is None else len(left)
        super().__init__((rows, parent.shape[1]), parent.dtype)
        self.ledger, self.name, self.locate = parent.ledger, parent.name, parent.locate
        self.is_sparse = parent.is_sparse and left is None
        self.is_lazy, self.out_of_core = parent.is_lazy, parent.out_of_core
        self.has_rows = parent.has_rows and left is None and weights is None
        self._parent = parent
        self._exponent, self._left, self._weights = exponent, left, weights

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        # Plain values, so that what is shipped to Dask workers does not drag the source along.
        exponent, left, weights = self._exponent, self._left, self._weights
        width = 2**16 if self.is_sparse else max(COPY_ENTRIES // max(self._parent.shape[0], 1), 1)

        def derived(blocks: Blocks) -> Blocks:
            for start, block in blocks:
                for part in ranges(block.shape[1], width):
                    own = None if weights is None else weights[start:][part]
                    yield start + part.start, _derive(block[:, part], exponent, left, own)

        return self._parent.fold(label, lambda blocks: visit(derived(blocks)), merge)

    def take(self, indices: Indices) -> Array:
        own = None if self._weights is None else self._weights[indices]
        return _derive(self._parent.take(indices), self._exponent, self._left, own)

    def _transposed(self) -> "DerivedSource":
        return DerivedSource(self._parent.transposed(), exponent=self._exponent)

    def project(self, left: Array) -> Any:
        if not self.is_lazy:
            return super().project(left)
        half = self._exponent // 2
        left = left if self._left is None else left @ self._left
        product = rescale(self._parent.project(rescale(left, half)), self._exponent - half)
        return product if self._weights is None else product * self._weights


def _derive(block: Block, exponent: int, left: Array | None, weights: Array | None) -> Block:
    block = rescale(block, exponent)
    if left is not None:
        block = multiply(left, block)
    if weights is None:
        return block
    return block * weights if is_dense(block) else block.multiply(weights).tocsc()
