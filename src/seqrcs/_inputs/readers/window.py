"""Some rows and columns of a matrix on disk, which stay there until a part of them is read."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._runtime import Array, Indices, tuning
from ..sources.slabs import ChunkedAxis


class Window:
    """``store[rows][:, columns]``, as a store with chunks of its own."""

    ndim = 2

    def __init__(
        self, store: Any, grid: Sequence[ChunkedAxis], rows: Indices, columns: Indices
    ) -> None:
        self._store, self._lines = store, (rows, columns)
        self.shape, self.size = (len(rows), len(columns)), len(rows) * len(columns)
        self.dtype = store.dtype
        self.grid = list(map(_chunks_along, grid, self._lines))
        self._stored_grid = grid

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        """Read tile by tile, as the stores are slow to pick scattered lines, or refuse to."""
        rows, columns = self._lines[0][key[0]], self._lines[1][key[1] if key[1:] else slice(None)]
        out = np.empty((len(rows), len(columns)), self.dtype)
        if not out.size:
            return out
        down, across = self._stored_grid
        strips = list(runs(columns, across.cuts(max(tuning().copy_entries // down.thickest, 1))))
        width = max(span.stop - span.start for _, span, _ in strips)
        for i, row_span, own_rows in runs(rows, down.cuts(max(tuning().copy_entries // width, 1))):
            for j, column_span, own_columns in strips:
                tile = np.asarray(self._store[row_span, column_span])
                out[np.ix_(i, j)] = tile[own_rows].take(own_columns, axis=1)
        return out

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:, :], dtype)


def runs(lines: Indices, cuts: Sequence[int]) -> Iterator[tuple[Indices, slice, Indices]]:
    """Group lines by the cuts between which they lie.

    Yields a group's positions in `lines`, the slice that covers it, and its places in that slice.
    """
    order = np.argsort(lines, kind="stable")
    for group in np.split(order, np.unique(lines[order].searchsorted(cuts))):
        if len(group):
            own = lines[group]
            yield group, slice(int(own[0]), int(own[-1]) + 1), own - own[0]


def _chunks_along(axis: ChunkedAxis, lines: Indices) -> ChunkedAxis:
    """Return the window's chunks. Lines that keep coming back to a chunk make a single one."""
    steps = np.diff(np.searchsorted(axis.starts, lines, "right"))
    is_in_order = (steps >= 0).all() or (steps <= 0).all()
    starts = [0, *(np.flatnonzero(steps) + 1).tolist()] if is_in_order else [0]
    return ChunkedAxis(len(lines), starts, int(np.diff([*starts, len(lines)]).max(initial=1)))
