"""Compressed sparse rows or columns in an HDF5 or Zarr group, as AnnData stores them."""

import math
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NoReturn

import numpy as np
import scipy.sparse

from ..._runtime import Array, Block, Indices, tuning
from ..sources import Blocks, ColumnSource
from ..sources.base import LocalSource, S
from .base import Storage
from .window import runs


class StoredSparse:
    """Some rows and columns of a sparse dataset. Its lines are those that it compresses."""

    ndim = 2

    def __init__(self, dataset: Any, rows: Indices, columns: Indices) -> None:
        self.shape, self.size = (len(rows), len(columns)), len(rows) * len(columns)
        self.dtype = dataset.dtype
        self.axis = int(dataset.format == "csc")  # the one that numbers the lines
        self.lines, self._places = (columns, rows) if self.axis else (rows, columns)
        self._length = dataset.shape[1 - self.axis]
        self._data, self._indices = dataset.group["data"], dataset.group["indices"]
        self._starts = np.asarray(dataset.group["indptr"][...], np.int64)
        # Reads that span several chunks unpack few of them twice. And as a regrouped block has a
        # fragment from each read, reads grow with the file, which keeps the fragments long.
        self.block_entries = max(
            tuning().copy_entries // 2,
            4 * max((part.chunks or [0])[0] for part in (self._data, self._indices)),
            128 * math.isqrt(self._starts[-1]),
        )
        self.cuts = _cuts(self._starts, self.block_entries, tuning().widest_sparse_block)

    def pieces(self, lines: Any, places: Any, dtype: Any) -> Iterator[tuple[Indices, Block]]:
        """Read the file in order, and yield positions in `lines` with those lines as columns."""
        places = self._places[places]
        is_whole = np.array_equal(places, np.arange(self._length))
        for positions, span, own in runs(self.lines[lines], self.cuts):
            starts = self._starts[span.start : span.stop + 1]
            entries = slice(int(starts[0]), int(starts[-1]))
            index = _index_dtype(max(self._length, starts[-1] - starts[0]))
            piece = scipy.sparse.csc_array(
                (
                    self._data[entries].astype(dtype, copy=False),
                    self._indices[entries].astype(index, copy=False),
                    (starts - starts[0]).astype(index),
                ),
                shape=(self._length, len(starts) - 1),
            )
            if not np.array_equal(own, np.arange(piece.shape[1])):
                piece = piece[:, own]
            yield positions, piece if is_whole else piece[places]


def _index_dtype(largest: int) -> type:
    """Return SciPy's index type, which it has a public function for only from version 1.15."""
    return np.int32 if largest < 2**31 else np.int64


def _cuts(starts: Array, entries: int, widest: int) -> list[int]:
    """Cut lines, given where each starts and the last ends, into runs of about so many entries."""
    count = len(starts) - 1
    by_entries = starts.searchsorted(np.arange(entries, starts[-1], entries))
    return sorted({*by_entries.tolist(), *range(0, count, widest), count})


def knows(value: Any) -> bool:
    """Tell whether this reader is the one for `value`."""
    return isinstance(value, StoredSparse)


class _StoredSparse(Storage):
    is_sparse = True
    elsewhere = "an on-disk sparse matrix"

    def matrix(self, array: Any, transposed: bool, dtype: np.dtype[Any]) -> ColumnSource:
        return StoredSparseSource(array, int(not transposed), dtype, {})

    def dense(self, array: Any) -> NoReturn:
        raise TypeError(
            "an on-disk sparse matrix cannot be read as a dense array; call lowrank, or load it "
            "with .to_memory()"
        )


STORAGE = _StoredSparse()


class StoredSparseSource(LocalSource):
    """Its columns are the matrix's rows (`axis` 0) or columns (1).

    If they are the file's lines, in order, a pass reads the file. Otherwise each block would need
    all of the file, so the first pass is preceded by one that regroups the entries.
    """

    is_sparse = out_of_core = has_rows = True

    def __init__(
        self, stored: StoredSparse, axis: int, dtype: np.dtype[Any], copies: dict[int, "_Regrouped"]
    ) -> None:
        super().__init__((stored.shape[1 - axis], stored.shape[axis]), dtype)
        self._stored, self._axis, self._copies = stored, axis, copies  # shared with the transpose
        self._has_lines = axis == stored.axis
        self._is_in_order = self._has_lines and bool((np.diff(stored.lines) >= 0).all())

    def _transposed(self) -> "StoredSparseSource":
        return StoredSparseSource(self._stored, 1 - self._axis, self.dtype, self._copies)

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        if not (self._is_in_order or self._axis in self._copies):
            self._copies[self._axis] = _Regrouped(
                self, self._entries("regroup", slice(None)), self._stored.block_entries
            )
        return super().fold(label, visit, merge)

    def edges(self, threads: int) -> list[int]:
        if not self._is_in_order:
            return self._copies[self._axis].edges
        return np.unique(self._stored.lines.searchsorted(self._stored.cuts)).tolist()

    def read(self, start: int, stop: int) -> Block:
        if not self._is_in_order:
            return self._copies[self._axis].read(start, stop)
        [(_, block)] = self._stored.pieces(slice(start, stop), slice(None), self.dtype)
        block.sum_duplicates()
        return block

    def _entries(self, label: str, columns: Any) -> Iterator[tuple[Array, Array, Array]]:
        """Make a pass over the file, and yield the values, rows and columns of some columns."""
        lines, places = (columns, slice(None)) if self._has_lines else (slice(None), columns)
        with self.ledger.track(label, len(self._stored.lines[lines])) as advance:
            for positions, piece in self._stored.pieces(lines, places, self.dtype):
                owners = np.repeat(positions, np.diff(piece.indptr))
                where = (piece.indices, owners) if self._has_lines else (owners, piece.indices)
                yield piece.data, *where
                advance(len(positions))

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        out = np.zeros((self.shape[0], len(indices)), self.dtype, order="F")
        for values, rows, columns in self._entries("gather", indices) if out.size else ():
            np.add.at(out.T.reshape(-1), columns.astype(np.intp) * len(out) + rows, values)
        return out

    def take_as_stored(self, indices: Indices) -> Any:
        shape = (self.shape[0], len(indices))
        parts = list(self._entries("gather", indices)) if all(shape) else []
        if not parts:
            return scipy.sparse.csc_array(shape, dtype=self.dtype)
        values, *where = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.coo_array((values, tuple(where)), shape=shape).tocsc()


class _Regrouped:
    """A source's entries in a temporary file, where each piece is sorted into bins of columns."""

    def __init__(
        self, source: ColumnSource, pieces: Iterator[tuple[Array, Array, Array]], entries: int
    ) -> None:
        self._rows, n = source.shape
        index = _index_dtype(max(source.shape))
        self._record = np.dtype([("value", source.dtype), ("row", index), ("column", index)])
        self._width = min(
            max(-(-n // tuning().sparse_bins), 1), tuning().widest_sparse_block
        )  # of a bin
        self._bins = -(-n // self._width)
        self._file, self._lock = tempfile.TemporaryFile(), threading.Lock()  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        starts = [self._append(source.name, *piece) for piece in pieces]
        self._starts = np.array(starts, np.int64).reshape(-1, self._bins + 1)
        totals = (self._starts - self._starts[:, :1]).sum(axis=0)
        cuts = _cuts(totals, entries, tuning().widest_sparse_block // self._width)
        self.edges = [min(cut * self._width, n) for cut in cuts]

    def _append(self, name: str, values: Array, rows: Array, columns: Array) -> Array:
        """Write a piece, and return the record at which each bin starts, and the last ends."""
        owners = (columns // self._width).astype(np.min_scalar_type(self._bins))
        order, records = np.argsort(owners, kind="stable"), np.empty(len(values), self._record)
        for field, array in (("value", values), ("row", rows), ("column", columns)):
            records[field] = array.take(order)
        first = self._file.tell() // records.itemsize
        try:
            self._file.write(records.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                error.errno,
                f"{name} is not stored in the order in which it is read, and regrouping it in "
                f"{tempfile.gettempdir()} failed ({error.strerror}); set TMPDIR to a folder with "
                f"{records.itemsize} bytes free for each nonzero, or load it with .to_memory()",
            ) from error
        return np.append(first, np.bincount(owners, minlength=self._bins)).cumsum()

    def read(self, start: int, stop: int) -> Block:
        """Join the fragments that the pieces have of a block."""
        firsts, lasts = self._starts[:, [start // self._width, -(-stop // self._width)]].T
        cuts = np.append(0, lasts - firsts).cumsum()
        records = np.empty(cuts[-1], self._record)
        with self._lock:
            for first, (begin, end) in zip(firsts.tolist(), pairwise(cuts), strict=True):
                self._file.seek(first * records.itemsize)
                self._file.readinto(records[begin:end].view(np.uint8).data)
        where = records["row"].copy(), records["column"] - start
        shape = (self._rows, stop - start)
        # SciPy 1.13.0 sums duplicates and sorts only in a conversion, not in a constructor.
        return scipy.sparse.coo_array((records["value"].copy(), where), shape=shape).tocsc()
