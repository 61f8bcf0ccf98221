"""Read a matrix that has a row for each point, and may lack the entries of excluded ones."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._inputs.arrays import as_source, is_lazy, unwrap
from ..._inputs.entries import raise_bad_entry, working_dtype
from ..._inputs.readers import NDARRAY, array_like, held_values, storage_of
from ..._inputs.readers.operators import is_operator
from ..._inputs.sources import AffineSource, ColumnSource
from ..._inputs.sources.gaps import GaplessSource, MaskedSource
from ..._runtime import NO_INDICES, Array, Indices, Matrix
from ..._runtime.blocks import real_dtype, within
from ...core._internal import RowFactor, row_factor


def unwrap_with_mask(value: Matrix, name: str) -> Any:
    """Like `unwrap`, but leave masked entries to be judged once `exclude` is known."""
    value = held_values(value, name)
    if storage_of(value) is NDARRAY and not is_operator(value):
        value = array_like.read(value, name)
        if _has_mask(value):
            return value
    return unwrap(value, name)


def _has_mask(array: Any) -> bool:
    is_matrix = isinstance(array, np.ma.MaskedArray) and array.ndim == 2
    return is_matrix and array.dtype != object and bool(np.ma.is_masked(array))


def rows_source(array: Any, name: str = "U", progress: bool = False) -> ColumnSource:
    """Wrap the transpose of an unwrapped matrix, with NaN for masked entries."""
    if not _has_mask(array):
        return as_source(array, name, transposed=True, progress=progress)
    source = MaskedSource(array.T, working_dtype(array.dtype, name))
    source.name, source.ledger.progress = name, progress
    source.locate = lambda row, column: (column, row)
    return source


def with_masks_checked(array: Any, name: str, excluded: Indices) -> Any:
    """Raise at a masked entry outside the excluded rows; for a Dask array, once it is read."""
    if _has_mask(array):
        _check_mask(array, name, excluded, 0, 0)
    if not (is_lazy(array) and len(excluded)) or rows_source(array, name).is_sparse:
        return array
    dtype = working_dtype(array.dtype, name)

    def filled(chunk: Any, block_info: Any) -> Array:
        if not np.ma.is_masked(chunk):
            return np.asarray(chunk, dtype)
        (top, _), (left, _) = block_info[0]["array-location"]
        _check_mask(chunk, name, excluded, top, left)
        return chunk.astype(dtype).filled(np.nan)

    return array.map_blocks(filled, dtype=dtype, meta=np.empty((0, 0), dtype))


def _check_mask(block: Any, name: str, excluded: Indices, top: int, left: int) -> None:
    is_bad = block.mask.any(axis=1)
    is_bad[within(excluded, top, len(block))] = False
    if is_bad.any():
        row = is_bad.argmax()
        raise_bad_entry(name, "a masked entry", (top + row, left + block.mask[row].argmax()))


@dataclass(frozen=True, eq=False)
class Rows:
    """What a first read of the transposed matrix found."""

    plain: ColumnSource  # ``2**weighted.exponent`` times the input, and zero at missing points
    roots: Array | None  # of the points' weights, in the working precision
    weighted: RowFactor  # of `plain` times those
    missing: Indices  # the excluded points that have NaN


def read_rows(source: ColumnSource, roots: Array | None, excluded: Indices) -> Rows:
    """Factor the weighted source, and find its missing points in the same pass."""
    gapless = GaplessSource(source, excluded) if len(excluded) else None
    roots = None if roots is None else roots.astype(real_dtype(source.dtype))
    found = row_factor(_derived(gapless or source, 0, roots))
    missing = gapless.missing if gapless else NO_INDICES
    plain = _derived(gapless if gapless and len(missing) else source, found.exponent, None)
    weighted = replace(found, rows=_derived(plain, 0, roots))
    return Rows(plain, roots, weighted, missing)


def _derived(source: ColumnSource, exponent: int, weights: Array | None) -> ColumnSource:
    if not exponent and weights is None:
        return source
    return AffineSource(source, exponent=exponent, weights=weights)
