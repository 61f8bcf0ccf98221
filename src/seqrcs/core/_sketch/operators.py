"""Drawn embeddings: matrices Omega whose entries depend only on a seed and their position."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse  # and SciPy imports `scipy.fft` when that is first used

from ..._runtime import Array, Block, Indices
from ..._runtime.blocks import flatten, is_dense, multiply, ranges, real_dtype, squared_norms
from ..._runtime.noise import PIECE
from ..._runtime.shifted import Shifted, stored_part
from . import kernels

_GOLDEN = 0x9E3779B97F4A7C15
_PIECE = 2**16  # columns of Omega generated at a time


def draw_seed(rng: np.random.Generator) -> int:
    """Draw the seed of one operator."""
    return int(rng.integers(2**63))


def _hash(seed: int, stream: int, positions: Array) -> Array:
    """Return the outputs of a SplitMix64 generator at the given positions."""
    x = positions.astype(np.uint64) * np.uint64(_GOLDEN)
    x += np.uint64((seed + stream * 0xD1B54A32D192ED03) % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x ^= x >> np.uint64(shift)
        x *= np.uint64(factor)
    x ^= x >> np.uint64(31)
    return x


def _below(bound: int, hashes: Array) -> Array:
    """Map hashes to integers in ``range(bound)``."""
    if bound < 2**24:  # multiply and shift: far quicker than a division, with a bias under 2**-16
        return (((hashes >> np.uint64(24)) * np.uint64(bound)) >> np.uint64(40)).view(np.int64)
    return (hashes % np.uint64(bound)).view(np.int64)


def _signs(seed: int, start: int, stop: int, dtype: Any) -> Array:
    """Return +1 or -1 for each position in a range, 64 of them from one hash."""
    words = _hash(seed, 0, np.arange(start // 64, stop // 64 + 1)).astype("<u8")
    bits = np.unpackbits(words.view(np.uint8))[start % 64 :][: stop - start]
    return (1 - 2 * bits.view(np.int8)).astype(dtype)


def _zero_norms(block: Block) -> Array:
    """Return room for the kernels' running sums of squares; long ones need double precision."""
    is_long = len(block) > PIECE // 4
    return np.zeros(block.shape[1], np.float64 if is_long else real_dtype(block.dtype))


class Accumulator:
    """A sketch under construction, in whichever layouts suit the blocks that arrive."""

    def __init__(self, rows: int, size: int, dtype: np.dtype[Any]) -> None:
        self._rows, self._size, self._dtype = rows, size, dtype
        self._buffers: dict[str, Array] = {}

    def buffer(self, layout: str) -> Array:
        """Return B ("rows"), its transpose ("columns"), or B interleaved by four rows ("fours")."""
        if layout not in self._buffers:
            d, size = self._rows, self._size
            shape = {"rows": (d, size), "columns": (size, d), "fours": (-(-d // 4), 4 * size)}
            self._buffers[layout] = np.zeros(shape[layout], self._dtype)
        return self._buffers[layout]

    def total(self) -> Array:
        """Return the sketch."""
        parts = []
        for layout, buffer in self._buffers.items():
            if layout == "fours":
                rows = buffer.reshape(-1, self._size, 4).transpose(0, 2, 1)
                parts.append(np.ascontiguousarray(rows).reshape(-1, self._size)[: self._rows])
            else:
                parts.append(buffer if layout == "rows" else buffer.T)
        return sum(parts[1:], parts[0]) if parts else self.buffer("rows")


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    """A size x n matrix Omega."""

    size: int
    n: int

    @abstractmethod
    def entries(self, start: int, stop: int) -> Any:
        """Return ``Omega[:, start:stop]``."""

    @abstractmethod
    def add(self, sketch: Accumulator, start: int, block: Block, skipped: Indices) -> Array:
        """Add a block's share of A Omega^T, less the skipped columns; return squared norms."""


@dataclass(frozen=True, eq=False)
class SparseOperator(Operator):
    """An embedding in which few columns of A feed each column of the sketch."""

    @abstractmethod
    def _compressed(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        """Return the values, buckets and column starts of ``Omega[:, start:stop]``."""

    def entries(self, start: int, stop: int) -> Any:
        shape = (self.size, stop - start)
        return scipy.sparse.csc_array(self._compressed(start, stop), shape=shape)

    def feeding(self, buckets: Indices) -> Indices:
        """Return, sorted, the columns of A that feed the given columns of the sketch."""
        wanted = np.zeros(self.size, dtype=bool)
        wanted[buckets] = True
        found = []
        for part in ranges(self.n, _PIECE):
            _, rows, starts = self._compressed(part.start, part.stop)
            found.append(
                part.start + starts.searchsorted(np.flatnonzero(wanted[rows]), "right") - 1
            )
        return np.unique(np.concatenate(found)).astype(np.intp)

    def add(self, sketch: Accumulator, start: int, block: Block, skipped: Indices) -> Array:
        d, width = block.shape
        values, buckets, starts = self._compressed(start, start + width)
        values = values.astype(real_dtype(block.dtype))
        if len(skipped):
            values[np.isin(np.repeat(np.arange(width), np.diff(starts)), skipped)] = 0
        if not is_dense(block):
            omega = scipy.sparse.csc_array((values, buckets, starts), shape=(self.size, width))
            product = (omega @ stored_part(block).T).tocoo()
            with np.errstate(all="ignore"):  # the norms report non-finite input
                sketch.buffer("columns")[product.row, product.col] += product.data
                if isinstance(block, Shifted):
                    sketch.buffer("columns")[:] -= np.outer(omega @ block.right, block.left)
            return squared_norms(block)
        norms = _zero_norms(block)
        a, ld, by_row = flatten(block)
        pattern = (starts.astype(np.uint64), buckets.astype(np.uint64), values)
        if by_row:
            kernels.scatter_by_row(a, ld, d, *pattern, sketch.buffer("fours"), norms)
        else:
            kernels.scatter_by_column(a, ld, *pattern, sketch.buffer("columns"), norms)
        return norms


@dataclass(frozen=True, eq=False)
class HashedOperator(SparseOperator):
    """OSNAP: `sparsity` distinct buckets for each column, anywhere or one in each band."""

    seed: int
    sparsity: int = 1
    banded: bool = False

    def _compressed(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        s, positions = self.sparsity, np.arange(start, stop)
        buckets = np.empty((s, stop - start), dtype=np.int64)
        for slot in range(s):
            hashes = _hash(self.seed, slot + 1, positions)
            if self.banded:
                first, last = slot * self.size // s, (slot + 1) * self.size // s
                buckets[slot] = first + _below(last - first, hashes)
            else:  # Floyd's method gives a uniform subset without rejection
                top = self.size - s + slot
                buckets[slot] = _below(top + 1, hashes)
                if slot:
                    buckets[slot, (buckets[:slot] == buckets[slot]).any(axis=0)] = top
        values = _signs(self.seed, start * s, stop * s, np.float64) / np.sqrt(s)
        return values, buckets.T.ravel(), np.arange(0, buckets.size + 1, s)


@dataclass(frozen=True, eq=False)
class StoredOperator(SparseOperator):
    """A sparse embedding held explicitly."""

    matrix: Any

    def _compressed(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        starts = self.matrix.indptr[start : stop + 1]
        own = slice(starts[0], starts[-1])
        return self.matrix.data[own], self.matrix.indices[own], starts - starts[0]


@dataclass(frozen=True, eq=False)
class CyclicOperator(SparseOperator):
    """A CountSketch that sends each segment of `size` columns to all buckets, rotated at random.

    Signs are independent, and two columns share a bucket with probability at most 1 / size, which
    is all that CountSketch's embedding proof uses. In return the sums vectorise in either memory
    order, buckets are equally full, and a bucket's columns follow from a formula.
    """

    seed: int

    def _shifts(self, segments: Array) -> Array:
        return _below(self.size, _hash(self.seed, 1, segments))

    def _buckets(self, columns: Array) -> Array:
        return (columns + self._shifts(columns // self.size)) % self.size

    def _compressed(self, start: int, stop: int) -> tuple[Array, Array, Array]:
        signs = _signs(self.seed, start, stop, np.float64)
        return signs, self._buckets(np.arange(start, stop)), np.arange(stop - start + 1)

    def feeding(self, buckets: Indices) -> Indices:
        segments = np.arange(-(-self.n // self.size))[:, None]
        columns = segments * self.size + (buckets - self._shifts(segments)) % self.size
        return np.sort(columns[columns < self.n])

    def _runs(self, start: int, stop: int, tile: int) -> Array:
        """List (column, bucket, length) tile by tile, so that a tile of B stays in cache."""
        segments = np.arange(start // self.size, (stop - 1) // self.size + 1)
        bucket = np.arange(0, self.size, tile)[:, None, None]
        length = np.minimum(tile, self.size - bucket)
        base = (segments * self.size)[:, None]
        # A tile lies at one of two offsets in a segment, or at both where the rotation wraps.
        origin = base + bucket - self._shifts(segments)[:, None] + np.array([0, self.size])
        first = np.maximum(origin, np.maximum(base, start))
        last = np.minimum(origin + length, np.minimum(base + self.size, stop))
        return np.stack([first - start, bucket + first - origin, last - first], -1)[last > first]

    def add(self, sketch: Accumulator, start: int, block: Block, skipped: Indices) -> Array:
        if not is_dense(block):
            return super().add(sketch, start, block, skipped)
        d, width = block.shape
        signs = _signs(self.seed, start, start + width, real_dtype(block.dtype))
        signs[skipped] = 0
        norms = _zero_norms(block)
        a, ld, by_row = flatten(block)
        if by_row:  # the prefetcher needs a few pages of each row
            runs = self._runs(start, start + width, 2**14 // block.itemsize)
            kernels.add_runs_by_row(a, ld, runs, signs, sketch.buffer("rows"), norms)
        else:
            runs = self._runs(start, start + width, max(2**18 // (d * block.itemsize), 1))
            kernels.add_runs_by_column(a, ld, runs, signs, sketch.buffer("columns"), norms)
        return norms


@dataclass(frozen=True, eq=False)
class DenseOperator(Operator):
    """An embedding in which every column of A feeds every column of the sketch."""

    seed: int

    def add(self, sketch: Accumulator, start: int, block: Block, skipped: Indices) -> Array:
        B = sketch.buffer("rows")
        for part in ranges(block.shape[1], max(2**21 // self.size, 1)):
            omega = self.entries(start + part.start, start + part.stop).astype(block.dtype)
            omega[:, skipped[(skipped >= part.start) & (skipped < part.stop)] - part.start] = 0
            with np.errstate(all="ignore"):  # the norms report non-finite input
                B += multiply(omega, block[:, part].T).T
        return squared_norms(block)


@dataclass(frozen=True, eq=False)
class GaussianOperator(DenseOperator):
    """Independent normal entries, from a separate stream for each tile of 256 columns."""

    def entries(self, start: int, stop: int) -> Array:
        tiles = [
            np.random.default_rng([self.seed, tile]).standard_normal((256, self.size))
            for tile in range(start // 256, max(stop - 1, start) // 256 + 1)
        ]
        return (np.vstack(tiles)[start % 256 :][: stop - start] / np.sqrt(self.size)).T


@dataclass(frozen=True, eq=False)
class CosineOperator(DenseOperator):
    """Random signs, the orthonormal DCT-II, and a sample of its rows."""

    frequencies: Indices

    def entries(self, start: int, stop: int) -> Array:
        # Reducing the phase as an integer keeps the cosine accurate for large n.
        rows = self.frequencies[:, None].astype(object if self.n > 2**30 else np.int64)
        phase = (rows * (2 * np.arange(start, stop) + 1) % (4 * self.n)).astype(np.float64)
        weights = np.sqrt(np.where(self.frequencies == 0, 1, 2) / self.size)[:, None]
        signs = _signs(self.seed, start, stop, np.float64)
        return weights * np.cos(np.pi / (2 * self.n) * phase) * signs

    def add(self, sketch: Accumulator, start: int, block: Block, skipped: Indices) -> Array:
        if not is_dense(block) or block.shape[1] < self.n or len(skipped):
            return super().add(sketch, start, block, skipped)
        signs = _signs(self.seed, 0, self.n, real_dtype(block.dtype))
        for rows in ranges(len(block), max(2**18 // self.n, 1)):
            with np.errstate(all="ignore"):
                spectrum = scipy.fft.dct(block[rows] * signs, norm="ortho", overwrite_x=True)
                sample = spectrum[:, self.frequencies] * (self.n / self.size) ** 0.5
                sketch.buffer("rows")[rows] += sample
        return squared_norms(block)
