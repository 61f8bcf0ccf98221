"""Read the snapshots: find the cells that exist and their means, and compress what varies."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ..._inputs.arrays import as_source, dense, is_lazy, unfolding, unwrap
from ..._inputs.readers import NDARRAY, array_like, held_values, name_of_gap, storage_of
from ..._inputs.sources import Blocks, ColumnSource, Ledger
from ..._inputs.times import require_time_first
from ..._runtime import Array, Block, Indices, require_memory
from ..._runtime.blocks import adjoint, chunk_width, ranges, squared_norms


@dataclass(frozen=True, eq=False)
class Record:
    """The snapshots as times x grid, with the mean of each cell that exists."""

    source: ColumnSource
    cells: Indices
    mean: Array  # in double precision
    spread: Array  # the standard deviations


def open_record(fields: Any) -> tuple[ColumnSource, tuple[int, ...], Array | None]:
    """Return the snapshots as a source, the grid's shape, and the cells that a mask hides."""
    require_time_first("fields", fields)
    array, mask = held_values(fields, "fields"), None
    if storage_of(array) is NDARRAY:
        array = array_like.read(array, "fields")
        if np.ma.is_masked(array):
            array, mask = np.ma.getdata(array), np.ma.getmask(array)
    array = unwrap(array, "fields")
    if array.ndim < 2 or array.shape[0] < 2 or 0 in array.shape:
        raise ValueError(
            f"fields has shape {array.shape}; pass at least two snapshots, as (n_times, *grid)"
        )
    if is_lazy(array):
        array = array.map_blocks(_masked_as_nan, dtype=array.dtype)
    is_matrix = array.ndim == 2  # which may be sparse
    source = as_source(array, "fields") if is_matrix else unfolding(array, 0, Ledger(), "fields")
    if mask is None:
        return source, array.shape[1:], None
    hidden = np.ravel(np.all(mask, axis=0))
    for cell in np.flatnonzero(np.any(mask, axis=0).ravel() & ~hidden)[:1]:
        times = np.moveaxis(np.asarray(mask), 0, -1)[source.locate(0, cell)[1:]]
        _raise_gap(name_of_gap(fields), source.locate(int(times.argmax()), cell), "fields")
    return source, array.shape[1:], hidden


def _masked_as_nan(chunk: Any) -> Any:
    return np.where(chunk.mask, np.nan, chunk.data) if np.ma.is_masked(chunk) else chunk


def _raise_gap(what: str, position: tuple[int, ...], name: str) -> NoReturn:
    raise ValueError(
        f"{name} has {what} at index {tuple(map(int, position))}, in a cell that is not missing "
        "throughout; fill such gaps, drop those snapshots, or make those cells NaN at all times"
    )


def _in_double(block: Block) -> Iterator[tuple[int, Array]]:
    """Yield copies of a few columns at a time, each with its position in the block."""
    for part in ranges(block.shape[1], chunk_width(block.shape[0])):
        yield part.start, dense(block[:, part]).astype(np.result_type(block.dtype, np.float64))


def summarise(source: ColumnSource, hidden: Array | None) -> Record:
    """Find the cells and their means in one pass. Raise if any has a gap."""

    def of_block(start: int, block: Block) -> tuple[Array, Array]:
        """Return the means, which are NaN without a cell and infinite with a gap, and spreads."""
        means, spreads = [], []
        for offset, values in _in_double(block):
            if hidden is not None:
                values[:, hidden[start + offset :][: values.shape[1]]] = np.nan
            is_absent, first = np.isnan(values).all(axis=0), values[0].copy()
            with np.errstate(invalid="ignore"):
                values -= first  # so that the mean of a constant is exact
                values -= (shift := values.mean(axis=0))
                mean = first + shift
                peaks = np.abs(values).max(axis=0, initial=np.finfo(float).tiny)
                values /= peaks  # or their squares could leave the range
            mean[np.isnan(mean) & ~is_absent] = np.inf
            means.append(mean)
            spreads.append(peaks * np.sqrt(squared_norms(values) / len(values)))
        return np.concatenate(means), np.concatenate(spreads)

    mean, spread = map(np.concatenate, zip(*source.collect("means", of_block), strict=True))
    for cell in np.flatnonzero(np.isinf(mean))[:1]:
        series = source.take(np.array([cell]))[:, 0]
        time = int(np.isfinite(series).argmin())
        what = "NaN" if np.isnan(series[time]) else "infinity"
        _raise_gap(what, source.locate(time, cell), source.name)
    cells = np.flatnonzero(~np.isnan(mean))
    if not len(cells):
        raise ValueError("fields is NaN or masked everywhere; pass snapshots with some values")
    return Record(source, cells, mean[cells], spread[cells])


def compress(
    record: Record, units: Array, rows: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return `times`, `modes` and `tail`, with the anomalies in `units` near ``times @ modes``.

    `modes` has at most so many rows, and its Gram matrix is the sample covariance, except for the
    variance `tail` of each cell. That is zero if there are no more snapshots than rows.
    """
    source, cells, mean = record.source, record.cells, record.mean
    n_times, is_local = source.shape[0], not source.is_lazy
    root = math.sqrt(n_times - 1)
    divisors = units * root

    def anomalies(start: int, block: Block) -> Iterator[tuple[slice, Array]]:
        for offset, values in _in_double(block):
            first = start + offset
            part = slice(*cells.searchsorted((first, first + values.shape[1])))
            if part.stop - part.start < values.shape[1]:
                values = values[:, cells[part] - first]
            values -= mean[part]
            values /= divisors[part]
            yield part, values

    basis = None
    if n_times > rows:
        probes = rng.standard_normal((n_times, min(rows, len(cells))))

        def sample_range(blocks: Blocks) -> Array:
            pieces = (values for block in blocks for _, values in anomalies(*block))
            return sum((values @ (adjoint(values) @ probes) for values in pieces), 0 * probes)

        basis = np.linalg.qr(source.fold("leading time series", sample_range, np.add))[0]

    def compressed(start: int, block: Block) -> Iterator[tuple[slice, Array, Any]]:
        for part, values in anomalies(start, block):
            kept = values if basis is None else adjoint(basis) @ values
            lost = 0 if basis is None else squared_norms(values) - squared_norms(kept)
            yield part, kept.astype(block.dtype, copy=False), np.maximum(lost, 0)

    times = root * (np.eye(n_times) if basis is None else basis)
    shape = (times.shape[1], len(cells))
    require_memory("the modes of fields", shape, source.dtype, "coarsen the grid or split it")
    modes, tail = np.empty(shape, source.dtype), np.empty(len(cells))

    def store(pieces: Any) -> None:
        for part, kept, lost in pieces:
            modes[:, part], tail[part] = kept, lost

    if is_local:
        source.collect("modes", lambda *block: store(compressed(*block)))
    else:  # the workers may be other processes
        for pieces in source.collect("modes", lambda *block: list(compressed(*block))):
            store(pieces)
    return times, modes, tail
