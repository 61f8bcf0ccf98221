"""A source whose columns are rescaled, centred, weighted or combined as they are read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime import Array, Block, Indices, tuning
from ..._runtime.blocks import column_owners, is_dense, multiply, ranges
from ..._runtime.powers import rescale
from ..._runtime.shifted import Shifted
from .base import Blocks, ColumnSource, S, WrappedSource


@dataclass(frozen=True, eq=False)
class Centres:
    """What to subtract from each variable.

    A large mean subtracts exactly from the entries near it. Its remainder is what it lost in being
    rounded, which would otherwise stay behind as a constant. A sparse variable that `is_filled` is
    centred explicitly, so that the implicit shifts of the others never cancel more than a bit.
    """

    means: Array
    remainders: Array
    is_filled: Array  # the mean exceeds the spread, so most entries are not zero

    def __getitem__(self, variables: Indices | slice) -> "Centres":
        return Centres(self.means[variables], self.remainders[variables], self.is_filled[variables])


@dataclass(frozen=True, eq=False, kw_only=True)
class Affine:
    """The map ``left @ (2**exponent A - centres) @ diag(weights)``. Workers can have it."""

    exponent: int = 0
    left: Array | None = None
    centres: Centres | None = None
    weights: Array | None = None
    by_row: bool = False  # the centres and weights belong to the rows, and not to the columns

    def apply(self, block: Block, columns: Indices | slice, is_own: bool = False) -> Block:
        """Map a block that holds these columns of A. One that `is_own` may be overwritten."""
        variables = slice(None) if self.by_row else columns
        centres = self.centres and self.centres[variables]
        weights = None if self.weights is None else self.weights[variables]
        block = rescale(block, self.exponent)
        if weights is not None and not is_dense(block):
            block = _on_sparse(block, centres, weights, self.by_row)
        elif weights is not None:
            turned = block.T if self.by_row else block
            turned = _on_dense(turned, centres, weights, turned if is_own else None)
            block = turned.T if self.by_row else turned
        return block if self.left is None else multiply(self.left, block)


@np.errstate(over="ignore", invalid="ignore")  # the survey reports such entries
def _on_dense(columns: Array, centres: Centres | None, weights: Array, out: Array | None) -> Array:
    if centres:
        columns = out = np.subtract(columns, centres.means, out=out)
        out -= centres.remainders
    return np.multiply(columns, weights, out=out)


def _on_sparse(block: Block, centres: Centres | None, weights: Array, by_row: bool) -> Block:
    if isinstance(block, Shifted):  # centred before, so that this map only has weights
        sides = [block.left, block.right]
        sides[not by_row] = sides[not by_row] * weights
        return Shifted(_on_sparse(block.sparse, None, weights, by_row), *sides)
    ones = np.ones(block.shape[by_row], block.dtype)
    if centres and centres.is_filled.any():
        for term in (centres.means, centres.remainders):
            rows = [scipy.sparse.csc_array(x[None]) for x in (ones, term * centres.is_filled)]
            block = block - (rows[by_row].T @ rows[not by_row]).tocsc()
        block.sort_indices()
    values = block.data * weights[block.indices if by_row else column_owners(block)]
    block = scipy.sparse.csc_array((values, block.indices, block.indptr), shape=block.shape)
    if not centres:
        return block
    shifts = np.where(centres.is_filled, 0, centres.means) * weights
    return Shifted(block, shifts, ones) if by_row else Shifted(block, ones, shifts)


class AffineSource(WrappedSource):
    """A source under an `Affine` map, whose fields are the options. `centres` need `weights`.

    Dense blocks are copied a few at a time. Sparse ones stay sparse, unless `left` combines them.
    """

    def __init__(self, parent: ColumnSource, **options: Any) -> None:
        super().__init__(parent)
        self._map = Affine(**options)
        if (left := self._map.left) is not None:
            self.shape, self.is_sparse = (len(left), parent.shape[1]), False
        self.has_rows = parent.has_rows and left is None

    @property
    def weights(self) -> Array | None:
        return self._map.weights

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        # Plain values, so that what is shipped to Dask workers does not drag the source along.
        affine, (d, n) = self._map, self._parent.shape
        # Long columns come several at a time, as they may lie across the rows in memory.
        width = max(tuning().copy_entries // 2 // max(d, 1), min(n // 32, 64), 1)
        is_whole = self.is_sparse

        def mapped(blocks: Blocks) -> Blocks:
            for start, block in blocks:
                for part in (
                    [slice(0, block.shape[1])] if is_whole else ranges(block.shape[1], width)
                ):
                    own = slice(start + part.start, start + part.stop)
                    yield own.start, affine.apply(block if is_whole else block[:, part], own)

        return self._parent.fold(label, lambda blocks: visit(mapped(blocks)), merge)

    def take(self, indices: Indices) -> Array:
        return self._map.apply(self._parent.take(indices), indices, is_own=True)

    def _transposed(self) -> "AffineSource":
        options = vars(self._map) | {"by_row": not self._map.by_row}
        return AffineSource(self._parent.transposed(), **options)

    def project(self, left: Array) -> Any:
        affine = self._map
        if not self.is_lazy:
            return super().project(left)
        if affine.centres or (affine.by_row and affine.weights is not None):
            raise NotImplementedError("a lazy product needs a map that commutes with it")
        half = affine.exponent // 2  # neither the left factor nor the product may leave the range
        left = left if affine.left is None else left @ affine.left
        product = rescale(self._parent.project(rescale(left, half)), affine.exponent - half)
        return product if affine.weights is None else product * affine.weights
