"""Column sources, and the choice of one for each kind of input."""

from typing import Any

import numpy as np
import scipy.sparse

from ..._runtime.types import Matrix
from ..arrays import is_dask, is_stored, unwrap, working_dtype
from ..readers.sparse import SparseSource
from ..readers.stores import StoredSource
from .base import Blocks, ColumnSource, Ledger
from .dense import DenseSource
from .derived import DerivedSource, rescale
from .unfolding import UnfoldingSource

__all__ = [
    "Blocks",
    "ColumnSource",
    "DenseSource",
    "DerivedSource",
    "Ledger",
    "SparseSource",
    "as_source",
    "rescale",
    "unfolding",
]


def as_source(
    A: Matrix, name: str = "A", *, transposed: bool = False, progress: bool = False
) -> ColumnSource:
    """Wrap a matrix, or its transpose, without reading it."""
    array = unwrap(A, name)
    dtype = working_dtype(array.dtype, name)
    if array.ndim != 2:
        raise ValueError(
            f"{name} has shape {array.shape} (ndim={array.ndim}); reshape it to a 2-D matrix"
        )
    source: ColumnSource
    if is_stored(array):
        source = StoredSource(array, int(transposed), dtype)
    else:
        array = array.T if transposed else array
        if is_dask(array):
            from ..readers.dask import DaskSource

            source = DaskSource(array, dtype)
        elif scipy.sparse.issparse(array):
            source = SparseSource(array, dtype)
        else:
            source = DenseSource(array, dtype)
    source.name = name
    source.ledger.progress = progress
    if transposed:
        source.locate = lambda row, column: (column, row)
    return source


def unfolding(tensor: Any, mode: int, ledger: Ledger, name: str = "X") -> ColumnSource:
    """Wrap the mode unfolding of an unwrapped tensor; `locate` gives tensor coordinates."""
    others = tensor.shape[:mode] + tensor.shape[mode + 1 :]
    d, n = tensor.shape[mode], int(np.prod(others, dtype=object))
    source: ColumnSource
    if not others:
        source = as_source(tensor[:].reshape(d, 1), name)
    elif is_dask(tensor):
        # With all but one axis whole, the reshape is local to each chunk.
        moved = np.moveaxis(tensor, mode, 0)
        if any(len(chunks) > 1 for axis, chunks in enumerate(moved.chunks) if axis != 1):
            moved = moved.rechunk({axis: "auto" if axis == 1 else -1 for axis in range(moved.ndim)})
        source = as_source(moved.reshape(d, n), name)
    elif isinstance(tensor, np.ndarray) and tensor.flags.c_contiguous and mode in (0, len(others)):
        source = as_source(np.moveaxis(tensor, mode, 0).reshape(d, n), name)  # a view
    else:
        kind = StoredSource if is_stored(tensor) else UnfoldingSource
        source = kind(tensor, mode, working_dtype(tensor.dtype, name))

    def locate(row: int, column: int) -> tuple[int, ...]:
        position = [int(i) for i in np.unravel_index(column, others)]
        return (*position[:mode], row, *position[mode:])

    source.name, source.ledger, source.locate = name, ledger, locate
    return source
