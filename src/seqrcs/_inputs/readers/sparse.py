"""SciPy sparse arrays and matrices."""

from types import FrameType
from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime import Array, Block, Indices, require_memory
from ..._runtime.blocks import gather
from ..sources import ColumnSource
from ..sources.base import LocalSource, even_edges
from .base import Storage


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    return bool(scipy.sparse.issparse(value))


def is_converting(frame: FrameType | None) -> bool:
    """Tell whether SciPy called `__array__` from `frame`, to decide about ``sparse @ other``."""
    return frame is not None and frame.f_globals.get("__name__", "").startswith("scipy.sparse._")


def canonical(matrix: Any, dtype: Any = None) -> Block:
    """Return compressed columns without duplicates, which share the entries if they can."""
    # Summing duplicates works in place, so it must see a copy of the caller's matrix.
    if not (matrix.format == "csc" and matrix.has_canonical_format):
        matrix = matrix.tocsc(copy=True)
        matrix.sum_duplicates()
    entries = matrix.data.astype(dtype or matrix.dtype, copy=False)
    return scipy.sparse.csc_array((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def stacked(pieces: list[Any]) -> Block:
    """Put sparse pieces on top of each other."""
    return scipy.sparse.vstack(pieces, format="csc")


class _Sparse(Storage):
    is_sparse = True

    def matrix(self, array: Any, transposed: bool, dtype: np.dtype[Any]) -> ColumnSource:
        return SparseSource(array.T if transposed else array, dtype)

    def dense(self, array: Any) -> Array:
        return array.toarray()

    def by_rows(self, array: Any) -> Any:
        return array.tocsr(copy=True)


STORAGE = _Sparse()


class SparseSource(LocalSource):
    """Any format, held as compressed columns without duplicates."""

    is_sparse = has_rows = True

    def __init__(self, matrix: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(matrix.shape, dtype)
        require_memory(
            "the sparse matrix's column index", (self.shape[1],), np.int64, "drop its empty columns"
        )
        self.matrix = canonical(matrix, dtype)

    def edges(self, threads: int) -> list[int]:
        per_column = 1 + self.matrix.nnz // max(self.shape[1], 1)
        return even_edges(self.shape[1], min(max(2**19 // per_column, 1), 2**16), threads)

    def read(self, start: int, stop: int) -> Block:
        return self.matrix[:, start:stop]

    def _transposed(self) -> "SparseSource":
        return SparseSource(self.matrix.T, self.dtype)

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        return gather(self.matrix, indices)

    def take_as_stored(self, indices: Indices) -> Any:
        return self.matrix[:, indices]
