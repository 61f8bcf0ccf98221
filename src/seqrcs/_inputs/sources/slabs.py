"""Where to cut a chunked tensor so that each piece holds a run of an unfolding's columns."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, TypeAlias

import numpy as np

Key: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True)
class ChunkedAxis:
    """One axis of a chunk grid."""

    length: int
    starts: Sequence[int]  # of the chunks; a range if they are regular, as there may be billions
    thickest: int

    @classmethod
    def regular(cls, length: int, chunk: int = 1) -> Self:
        """Return an axis of equal chunks."""
        return cls(length, range(0, length, chunk), max(min(chunk, length), 1))

    def cuts(self, wanted: int) -> list[int]:
        """Return the edges of groups of whole chunks: as many as fit in `wanted`, at least one."""
        cuts = [0]
        while cuts[-1] + wanted < self.length:
            chunk = bisect_right(self.starts, cuts[-1] + wanted) - 1
            chunk += self.starts[chunk] == cuts[-1]
            if chunk == len(self.starts):
                break
            cuts.append(self.starts[chunk])
        return [*cuts, self.length]


class Slabs:
    """The fibres of `mode`, numbered in C order over the other axes, cut into slabs.

    A slab has single indices on the leading other axes, a range on the next, and all of the rest.
    It holds about `wanted` entries, or up to `most` where a smaller one would split chunks.

    Attributes
    ----------
    edges : list of int
        The first column of each slab, and then the number of columns.
    largest : int
        The entries in the largest slab.
    reads : int
        How many slabs touch the chunk of an average entry, rounded up.
    """

    def __init__(self, grid: Sequence[ChunkedAxis], mode: int, wanted: int, most: int) -> None:
        others = [*grid[:mode], *grid[mode + 1 :]]
        self._mode, self._lengths = mode, [axis.length for axis in others]
        n, reads = math.prod(self._lengths), 1.0
        for depth, axis in enumerate(others):
            self._depth, self._inner = depth, max(math.prod(self._lengths[depth + 1 :]), 1)
            layer = max(grid[mode].length, 1) * self._inner
            if self._inner == 1 or layer <= (wanted if axis.thickest == 1 else most):
                break
            reads *= _reads(axis.cuts(1), 1)
        groups, thickest = axis.cuts(max(wanted // layer, 1)), max(most // layer, 1)
        firsts = [
            first * self._inner
            for start, stop in pairwise(groups)
            for first in _even_parts(start, stop, thickest)
        ]
        period = max(axis.length * self._inner, 1)
        self.edges = [base + first for base in range(0, n, period) for first in firsts] + [n]
        self.largest = grid[mode].length * int(np.diff([*firsts, period]).max(initial=0))
        self.reads = max(math.ceil(reads * _reads(groups, thickest)), 1)

    def key(self, start: int, stop: int) -> Key:
        """Return the slices of the tensor that hold the slab between two edges."""
        *leading, first = map(int, np.unravel_index(start, self._lengths)[: self._depth + 1])
        key = [slice(i, i + 1) for i in leading]
        key.append(slice(first, first + (stop - start) // self._inner))
        key += [slice(None)] * (len(self._lengths) - len(key))
        key.insert(self._mode, slice(None))
        return tuple(key)


def _even_parts(start: int, stop: int, thickest: int) -> list[int]:
    count = -(-(stop - start) // thickest)
    return [start + (stop - start) * part // count for part in range(count)]


def _reads(cuts: list[int], thickest: int) -> float:
    """Return into how many parts of at most `thickest` an average entry's group falls."""
    sizes = np.diff(cuts).tolist()
    return sum(size * -(-size // thickest) for size in sizes) / max(cuts[-1], 1)
