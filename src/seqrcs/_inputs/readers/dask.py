"""Dask arrays, on whichever scheduler the user has set. Dask is imported only once one is met."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from itertools import pairwise
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np

from ..._runtime import Array, Block, Indices, one_threaded_level, tuning
from ..._runtime.blocks import gather, join_sparse, multiply, ranges, within
from ..._runtime.lazy import lazy
from ..entries import raise_bad_entry
from ..sources import Blocks, ColumnSource, DenseSource, Ledger
from ..sources.base import S
from . import sparse
from .base import Storage, as_matrix, type_name

_TASK_BYTES = 2**28  # each task returns a whole sketch, so adjacent chunks share a task up to this
_FAN_IN = 4
_MOST_STRIPS = 16


def knows(value: Any) -> bool:
    """Tell whether this is a Dask collection; xarray's objects only hold one."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


class _Dask(Storage):
    is_lazy = True
    elsewhere = "a Dask array"

    def check(self, array: Any, name: str) -> None:
        if not hasattr(array, "chunks"):
            kind = type(array).__name__
            raise TypeError(f"{name} is a Dask {kind}; pass {name}.to_dask_array(lengths=True)")
        if "_array_expr" in type(array).__module__:
            raise TypeError(
                f"{name} is a Dask array of the experimental kind, which is not supported; set "
                f"Dask's option array.query-planning to False, or pass {name}.compute()"
            )
        if not (isinstance(array._meta, np.ndarray) or sparse.knows(array._meta)):
            raise TypeError(
                f"{name} is a Dask array with {type_name(array._meta)} chunks; convert them to "
                "NumPy or SciPy sparse arrays with .map_blocks"
            )
        if np.isnan(array.shape).any():
            raise ValueError(f"{name} has unknown chunk sizes; call {name}.compute_chunk_sizes()")

    def matrix(self, array: Any, transposed: bool, dtype: np.dtype[Any]) -> ColumnSource:
        return DaskSource(_transpose(array) if transposed else array, dtype)

    def unfolding(self, tensor: Any, mode: int, dtype: np.dtype[Any]) -> ColumnSource:
        # With all but one axis whole, the reshape is local to each chunk.
        moved = np.moveaxis(tensor, mode, 0)
        if any(len(chunks) > 1 for axis, chunks in enumerate(moved.chunks) if axis != 1):
            moved = moved.rechunk({axis: "auto" if axis == 1 else -1 for axis in range(moved.ndim)})
        return DaskSource(as_matrix(moved), dtype)

    def dense(self, array: Any) -> Any:
        if not sparse.knows(array._meta):
            return array
        return array.map_blocks(methodcaller("toarray"), meta=np.empty((0, 0), array.dtype))

    def load(self, array: Any, ledger: Ledger, label: str) -> Array:
        return np.asarray(compute(ledger, label, array)[0])

    def map_blocks(self, matrix: Any, function: Callable[[Array, int], Array], rows: int) -> Any:
        def of_copy(block: Array, block_info: Any) -> Array:
            return function(block.copy(), block_info[0]["array-location"][1][0])

        return matrix.map_blocks(of_copy, chunks=((rows,), matrix.chunks[1]), meta=matrix._meta)


STORAGE = _Dask()


class DaskSource(ColumnSource):
    """Visits chunks where they live, and merges their summaries as a tree."""

    is_lazy = True
    out_of_core = has_rows = True

    def __init__(self, array: Any, dtype: np.dtype[Any], *, reads_rows: bool = False) -> None:
        super().__init__(array.shape, dtype)
        self.is_sparse, self._reads_rows = sparse.knows(array._meta), reads_rows
        self._given = array
        # Rechunking a tall array into whole columns would move all of it.
        self._is_read_by_rows = len(array.chunks[0]) > 1 and self.shape[0] > self.shape[1] > 0

    @lazy
    def array(self) -> Any:
        """The array in chunks of whole columns. Planning those can take long, so it waits."""
        if len(self._given.chunks[0]) == 1:
            return self._given
        if self.is_sparse:
            return _in_whole_columns(self._given)
        return self._given.rechunk({0: -1, 1: "auto" if self._given.size else -1})

    @lazy
    def _chunks(self) -> list[tuple[int, int, Any]]:
        widths = self.array.chunks[1]
        chunks = zip(
            np.cumsum((0, *widths)).tolist(), widths, self.array.to_delayed()[0], strict=False
        )
        return [(start, width, chunk) for start, width, chunk in chunks if width]

    def _transposed(self) -> "DaskSource":
        return DaskSource(_transpose(self._given), self.dtype, reads_rows=not self._reads_rows)

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        dtype, unmasked = self.dtype, self._unmasker()

        def visit_chunks(starts: list[int], *chunks: Array) -> S:
            with one_threaded_level():
                return visit(_blocks(starts, chunks, dtype, unmasked))

        def merge_all(first: S, *others: S) -> S:
            for other in others:
                first = merge(first, other)
            return first

        level = [_task(visit_chunks)(list(group), *group.values()) for group in self._groups()]
        while len(level) > 1:
            level = [_task(merge_all)(*level[part]) for part in ranges(len(level), _FAN_IN)]
        summary: S = compute(self.ledger, label, level[0])[0]
        return summary

    def _unmasker(self) -> Callable[[Array, int], Array]:
        """Return a check for the workers, which does not drag the source along."""
        return partial(_unmasked, self.name, self.locate)

    def _groups(self) -> list[dict[int, Any]]:
        """Group adjacent chunks into tasks, but leave enough tasks to keep workers busy."""
        d, n = self.shape
        widest = min(_TASK_BYTES // max(d * self.dtype.itemsize, 1), n // 4)
        if self._reads_rows and d < n:  # a tall matrix's summaries are d x d, however long it is
            widest = min(widest, max(4 * d, tuning().copy_entries // max(d, 1)))
        groups: list[dict[int, Any]] = [{}]
        for start, width, chunk in self._chunks:
            if groups[-1] and start + width - next(iter(groups[-1])) > widest:
                groups.append({})
            groups[-1][start] = chunk
        return groups

    def take(self, indices: Indices) -> Array:
        self._require_room_for(indices)
        if len(indices) and self._is_read_by_rows:
            pieces = self.transposed().collect("gather", lambda _, rows: gather(rows.T, indices))
            return np.vstack(pieces)
        out = np.empty((len(indices), self.shape[0]), self.dtype).T
        order = np.argsort(indices)
        wanted, unmasked = indices[order], self._unmasker()

        def gather_chunk(chunk: Array, start: int, local: Indices) -> Array:
            return gather(unmasked(chunk, start), local)

        tasks = [
            _task(gather_chunk)(chunk, start, local)
            for start, width, chunk in self._chunks
            if len(local := within(wanted, start, width))
        ]
        filled = 0
        for piece in compute(self.ledger, "gather", *tasks) if tasks else ():
            out[:, order[filled : filled + piece.shape[1]]] = piece
            filled += piece.shape[1]
        return out

    def take_as_stored(self, indices: Indices) -> Any:
        if not self.is_sparse or not len(indices):
            return self.take(indices)
        if self._is_read_by_rows:
            pieces = self.transposed().collect("gather", lambda _, rows: rows[indices])
            return join_sparse(pieces).T.tocsc()
        rising = np.sort(indices)

        def of_block(start: int, block: Block) -> Block:
            return block[:, within(rising, start, block.shape[1])]

        return join_sparse(self.collect("gather", of_block))[:, rising.searchsorted(indices)]

    def project(self, left: Array) -> Any:
        dtype = np.result_type(left, self.dtype)
        if self._is_read_by_rows:
            return _product_by_rows(left.astype(dtype, copy=False), self._given)
        unmasked, starts = self._unmasker(), np.cumsum((0, *self.array.chunks[1]))

        def product(chunk: Array, block_id: tuple[int, int]) -> Array:
            return multiply(left, unmasked(chunk, starts[block_id[1]]).astype(dtype, copy=False))

        return self.array.map_blocks(
            product,
            chunks=((len(left),), self.array.chunks[1]),
            meta=np.empty((0, 0), dtype),
        )


def _transpose(array: Any) -> Any:
    """SciPy's sparse transpose takes no axes, which Dask's own would pass."""
    import dask.array as da

    if not sparse.knows(array._meta):
        return array.T
    return da.blockwise(attrgetter("T"), "ji", array, "ij", meta=array._meta.T)


def _in_whole_columns(array: Any) -> Any:
    """Rechunk a sparse array into a few strips, as each takes a piece of every chunk."""
    import dask.array as da

    width = max(-(-array.shape[1] // min(array.npartitions, _MOST_STRIPS)), 1)
    # Chunks are only cut, as Dask cannot join all of SciPy's types.
    widths = [part.stop - part.start for own in array.chunks[1] for part in ranges(own, width)]
    by_column = array.map_blocks(methodcaller("tocsc"), meta=array._meta.tocsc())
    strips = by_column.rechunk({1: tuple(widths) or -1})
    return da.blockwise(
        sparse.stacked, "ij", strips, "kj", new_axes={"i": array.shape[0]}, meta=strips._meta
    )


def _product_by_rows(left: Array, array: Any) -> Any:
    import dask.array as da

    def product(weights: Array, chunk: Array) -> Array:
        return multiply(weights, _plain(chunk).astype(weights.dtype, copy=False))[None]

    pieces = da.from_array(left, chunks=(-1, array.chunks[0]), name=False)
    meta = np.empty((0, 0, 0), left.dtype)
    terms = da.blockwise(
        product, "jik", pieces, "ij", array, "jk", adjust_chunks={"j": 1}, meta=meta
    )
    return terms.sum(axis=0)


def _task(function: Callable[..., Any]) -> Any:
    import dask

    return dask.delayed(function, pure=False)


def compute(ledger: Ledger, label: str, *collections: Any) -> Any:
    """Evaluate Dask collections as one pass over the input."""
    import dask
    from dask.diagnostics.progress import ProgressBar

    caption = ledger.begin_pass(label)
    if ledger.progress:
        print(caption, file=sys.stderr)
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if hasattr(client, "cancel"):
        return _compute_on_cluster(client, collections, ledger.progress)
    with ProgressBar(out=sys.stderr) if ledger.progress else nullcontext():
        return dask.compute(*collections)


def _compute_on_cluster(client: Any, collections: tuple[Any, ...], progress: bool) -> Any:
    futures = client.compute(list(collections))
    try:
        with _worker_slot_released():
            if progress:
                from distributed.diagnostics.progressbar import TextProgressBar

                TextProgressBar(futures, scheduler=client.scheduler.address, complete=True)
            return client.gather(futures)
    except BaseException:  # Ctrl-C included: leave no work behind on the cluster
        client.cancel(futures)
        raise


@contextmanager
def _worker_slot_released() -> Iterator[None]:
    """Inside a task, free its worker's thread for the tasks that it is about to wait for."""
    from distributed import rejoin, secede

    with ExitStack() as undo:
        with suppress(ValueError, AttributeError, KeyError):  # not in a task, or seceded already
            secede()
            undo.callback(rejoin)
        yield


def _unmasked(
    name: str, locate: Callable[[int, int], tuple[int, ...]], chunk: Any, start: int
) -> Array:
    if np.ma.is_masked(chunk):
        row, column = np.unravel_index(np.argmax(chunk.mask), chunk.shape)
        raise_bad_entry(name, "a masked entry", locate(int(row), int(start + column)))
    return _plain(chunk)


def _plain(chunk: Any) -> Block:
    return sparse.canonical(chunk) if sparse.knows(chunk) else np.asarray(chunk)


def _blocks(
    starts: list[int],
    chunks: tuple[Array, ...],
    dtype: np.dtype[Any],
    unmasked: Callable[[Array, int], Array],
) -> Blocks:
    for start, chunk in zip(starts, chunks, strict=True):
        block = unmasked(chunk, start)
        source = (sparse.SparseSource if sparse.knows(block) else DenseSource)(block, dtype)
        for first, last in pairwise(source.edges(1)):
            yield start + first, source.read(first, last)
