"""SciPy sparse arrays and matrices."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime.blocks import gather
from ..._runtime.memory import require_memory
from ..._runtime.types import Array, Block, Indices
from ..sources.base import LocalSource, even_edges


class SparseSource(LocalSource):
    """Any format, held as compressed columns without duplicates."""

    is_sparse = True

    def __init__(self, matrix: Any, dtype: np.dtype[Any]) -> None:
        super().__init__(matrix.shape, dtype)
        require_memory(
            "the sparse matrix's column index", (self.shape[1],), np.int64, "drop its empty columns"
        )
        # Summing duplicates works in place, so it must see a copy of the caller's matrix.
        if not (matrix.format == "csc" and matrix.has_canonical_format):
            matrix = matrix.tocsc(copy=True)
            matrix.sum_duplicates()
        self.matrix = scipy.sparse.csc_array(
            (matrix.data.astype(dtype, copy=False), matrix.indices, matrix.indptr), shape=self.shape
        )

    def edges(self, threads: int) -> list[int]:
        per_column = 1 + self.matrix.nnz // max(self.shape[1], 1)
        return even_edges(self.shape[1], min(max(2**19 // per_column, 1), 2**16), threads)

    def read(self, start: int, stop: int) -> Block:
        return self.matrix[:, start:stop]

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        return gather(self.matrix, indices)
