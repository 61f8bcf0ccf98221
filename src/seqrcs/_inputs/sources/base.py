"""The seam between the algorithms and wherever the columns live."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np

from ..._runtime import Array, Block, Indices, parallel_map, require, require_memory, tuning
from ..._runtime.blocks import is_dense, multiply, ranges
from ..._runtime.noise import PIECE
from ..._runtime.threads import stop_requested, worker_count

S = TypeVar("S")
Blocks: TypeAlias = Iterable[tuple[int, Block]]
"""Blocks from left to right, each with the index of its first column."""


@dataclass
class Ledger:
    """Counts the passes over one input, and shows them if asked to."""

    progress: bool = False
    passes: int = 0
    has_warned: bool = False  # that a pass reads the input many times

    def begin_pass(self, label: str, reads: int = 1) -> str:
        """Count a pass that reads the input `reads` times, and return its caption."""
        self.passes += reads
        if reads > 1:
            return f"passes {self.passes - reads + 1} to {self.passes}: {label}"
        return f"pass {self.passes}: {label}"

    @contextmanager
    def track(self, label: str, n_columns: int, reads: int = 1) -> Iterator[Callable[[int], None]]:
        """Count a pass, and yield a function that reports finished columns."""
        caption = self.begin_pass(label, reads)
        if not self.progress:
            yield lambda _: None
            return
        tqdm = require("tqdm.auto", "progress=True", extra="progress").tqdm
        lock = threading.Lock()
        with tqdm(desc=caption, total=n_columns, unit="col", unit_scale=True) as bar:

            def advance(columns: int) -> None:
                with lock:
                    bar.update(columns)

            yield advance


class ColumnSource(ABC):
    """A d x n matrix that offers two things: a pass over its blocks, and chosen columns."""

    is_sparse = False
    is_lazy = False  # results as large as the input are returned unevaluated
    out_of_core = False  # taking columns costs a pass
    has_rows = False  # it can be transposed

    def __init__(self, shape: tuple[int, int], dtype: np.dtype[Any]) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = dtype
        self.ledger = Ledger()
        self.name = "A"
        self.locate: Callable[[int, int], tuple[int, ...]] = lambda row, column: (row, column)

    @abstractmethod
    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        """Make one pass: summarise runs of blocks with `visit`, and merge left with right.

        Both functions may run in other threads or processes, and more than once. They must not
        change their arguments.
        """

    @abstractmethod
    def take(self, indices: Indices) -> Array:
        """Return the given columns as a new dense array."""

    def take_as_stored(self, indices: Indices) -> Any:
        """Like `take`, but sparse columns stay sparse."""
        return self.take(indices)

    def whole(self) -> Array:
        """Return the matrix as a dense array, which may be the caller's own."""
        return self.take(np.arange(self.shape[1]))

    def transposed(self) -> "ColumnSource":
        """Return the transpose of a source that `has_rows`. Its passes read blocks of rows."""
        transposed, locate = self._transposed(), self.locate
        transposed.ledger, transposed.name = self.ledger, self.name
        transposed.locate = lambda row, column: locate(column, row)
        return transposed

    def _transposed(self) -> "ColumnSource":
        raise NotImplementedError

    def collect(self, label: str, function: Callable[[int, Block], S]) -> list[S]:
        """Make one pass and list what `function` returns for each block, from left to right."""
        return self.fold(
            label,
            lambda blocks: [function(start, block) for start, block in blocks],
            lambda left, right: left + right,
        )

    def project(self, left: Array) -> Any:
        """Return ``left @ A`` in one pass."""
        out = self.allocate("the product", len(left), np.result_type(left, self.dtype))

        def fill(start: int, block: Block) -> None:
            target = out[:, start : start + block.shape[1]]
            if is_dense(block) and len(block) <= PIECE:
                np.matmul(left, block, out=target)
            else:
                for part in ranges(block.shape[1], max(1, tuning().copy_entries // len(left))):
                    target[:, part] = multiply(left, block[:, part])

        if out.size:
            self.collect("multiply", fill)
        return out

    def times(self, right: Array) -> Array:
        """Return ``A @ right`` in one pass."""
        shape, dtype = (self.shape[0], right.shape[1]), np.result_type(right, self.dtype)

        def visit(blocks: Blocks) -> Array:
            total = np.zeros(shape, dtype)
            for start, block in blocks:
                total += block @ right[start : start + block.shape[1]]
            return total

        return self.fold("multiply", visit, np.add)

    def allocate(self, what: str, rows: int, dtype: Any) -> Array:
        """Return a zero array as wide as the source, if it fits in memory."""
        shape = (rows, self.shape[1])
        require_memory(what, shape, dtype, "lower k, or pass a Dask array to keep it lazy")
        return np.zeros(shape, dtype)

    def _require_room_for(self, indices: Indices) -> None:
        shape = (self.shape[0], len(indices))
        require_memory("the chosen columns", shape, self.dtype, "lower k or enlarge the sketch")


class WrappedSource(ColumnSource):
    """A source that reads another, and shares its shape, its kind and its ledger."""

    def __init__(self, parent: ColumnSource) -> None:
        super().__init__(parent.shape, parent.dtype)
        self.ledger, self.name, self.locate = parent.ledger, parent.name, parent.locate
        self.is_sparse, self.is_lazy = parent.is_sparse, parent.is_lazy
        self.out_of_core, self._parent = parent.out_of_core, parent


class LocalSource(ColumnSource):
    """A source that this process reads, a run of blocks to each thread."""

    @abstractmethod
    def read(self, start: int, stop: int) -> Block:
        """Return the columns of one block in the working dtype."""

    @abstractmethod
    def edges(self, threads: int) -> list[int]:
        """Return the first column of each read, and then the number of columns."""

    def _thread_count(self) -> int:
        d, n = self.shape
        return 1 if d * n < tuning().serial_entries else min(worker_count(), n)

    def _track_pass(self, label: str) -> AbstractContextManager[Callable[[int], None]]:
        return self.ledger.track(label, self.shape[1])

    def _blocks(self, start: int, stop: int) -> Blocks:
        return [(start, self.read(start, stop))]

    def _runs(self) -> list[list[tuple[int, int]]]:
        threads = self._thread_count()
        bounds = list(pairwise(self.edges(threads)))
        cuts = sorted({len(bounds) * thread // threads for thread in range(threads + 1)})
        return [bounds[first:last] for first, last in pairwise(cuts)] or [[]]

    def fold(self, label: str, visit: Callable[[Blocks], S], merge: Callable[[S, S], S]) -> S:
        with self._track_pass(label) as advance:

            def blocks(run: list[tuple[int, int]]) -> Blocks:
                for start, stop in run:
                    if stop_requested():
                        return
                    yield from self._blocks(start, stop)
                    advance(stop - start)

            return reduce(merge, parallel_map(lambda run: visit(blocks(run)), self._runs()))


def even_edges(n: int, widest: int, threads: int) -> list[int]:
    """Cut n columns into blocks of equal width, the same number for each thread."""
    count = -(-n // (widest * threads)) * threads
    return sorted({n * block // max(count, 1) for block in range(count + 1)})
