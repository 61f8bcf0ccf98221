"""The means and spreads of the columns, and the sizes of the rows, each from one pass."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._inputs.arguments import check_flag
from ..._inputs.sources import AffineSource, Blocks, ColumnSource
from ..._inputs.sources.affine import Centres
from ..._runtime import NO_INDICES, Array, Block, Indices
from ..._runtime.blocks import (
    abs2,
    column_owners,
    column_sums,
    is_dense,
    multiply,
    ranges,
    real_dtype,
    squared_norms,
    within,
)
from ..._runtime.noise import eps, noise_floor, offset_noise
from .scaling import normalised

_CHUNK_ENTRIES = 2**16
_SAFE = 1e-140  # the least spread whose square keeps its digits, with a margin


class _Moments(NamedTuple):
    """Figures for each variable, in double precision. Its mean is ``means + remainders``."""

    observations: int
    means: Array
    remainders: Array
    spreads: Array  # the standard deviations

    def beside(self, other: "_Moments") -> "_Moments":
        """Join the figures of further variables."""
        return _side_by_side([self, other])

    @np.errstate(all="ignore")
    def above(self, other: "_Moments") -> "_Moments":
        """Take in further observations (Chan, Golub and LeVeque, Am. Stat. 37, 1983)."""
        count = self.observations + other.observations
        own, new = self.observations / count, other.observations / count
        gap = (other.means - self.means) + (other.remainders - self.remainders)
        step = self.remainders + new * gap
        means = self.means + step
        within = np.hypot(math.sqrt(own) * self.spreads, math.sqrt(new) * other.spreads)
        spreads = np.hypot(within, math.sqrt(own * new) * np.abs(gap))
        return _Moments(count, means, (self.means - means) + step, spreads)


class Standardised(NamedTuple):
    """A source, and for each column the rounding that centring left in it, over its length."""

    source: ColumnSource
    rounding: Array | None = None  # None if it is within the usual noise


def standardised(source: ColumnSource, center: Any, scale: Any) -> Standardised:
    """Return the source with centred columns, columns of one norm, both, or as it is."""
    center, scale = check_flag("center", center), check_flag("scale", scale)
    if not (center or scale) or not min(source.shape):
        return Standardised(source)
    found = _moments(source)
    if not all(np.isfinite(figures).all() for figures in found[1:]):
        found = _moments(source := normalised(source)[0])
    dtype, sizes, spreads = source.dtype, np.abs(found.means), found.spreads
    if center:  # a column that varies only in its last bits is constant
        spreads = np.where(spreads > eps(dtype) * sizes, spreads, 0)
    else:
        spreads = np.hypot(sizes, spreads)
    weights = (spreads > 0).astype(real_dtype(dtype))
    if scale:
        weights /= np.maximum(spreads, np.finfo(dtype).tiny)
    if not center:
        return Standardised(AffineSource(source, weights=weights))
    means = (found.means + found.remainders).astype(dtype)
    remainders = ((found.means - means) + found.remainders).astype(dtype)
    centred = AffineSource(
        source, centres=Centres(means, remainders, sizes > spreads), weights=weights
    )
    rounding = offset_noise(dtype) * (sizes / np.where(spreads > 0, spreads, np.inf))
    is_visible = rounding.max() > noise_floor(1, dtype) / 2
    return Standardised(centred, rounding if is_visible else None)


def row_peaks(source: ColumnSource, excluded: Indices = NO_INDICES) -> Array:
    """Return each row's largest real or imaginary part outside the excluded columns, or NaN."""
    d = source.shape[0]

    @np.errstate(invalid="ignore")
    def visit(blocks: Blocks) -> Array:
        peaks = np.zeros(d)
        for start, block in blocks:
            skipped, is_allowed = (
                within(excluded, start, block.shape[1]),
                np.ones(block.shape[1], bool),
            )
            is_allowed[skipped] = False
            values = block if is_dense(block) else block.data
            for part in (values.real, values.imag) if values.dtype.kind == "c" else (values,):
                if is_dense(block):
                    own: Any = {
                        "axis": 1,
                        "initial": 0,
                        "where": is_allowed if len(skipped) else True,
                    }
                    peaks = np.maximum(peaks, np.maximum(part.max(**own), -part.min(**own)))
                else:
                    stored = is_allowed[column_owners(block)]
                    np.maximum.at(peaks, block.indices[stored], np.abs(part[stored], dtype=float))
        return peaks

    return source.fold("find the scales", visit, np.maximum)


def _moments(source: ColumnSource) -> _Moments:
    d, n = source.shape

    def chunks(blocks: Blocks, width: int) -> Any:
        for _, block in blocks:
            if is_dense(block):
                yield from (block[:, part] for part in ranges(block.shape[1], width))
            else:
                yield block

    def by_rows(blocks: Blocks) -> _Moments:
        parts = chunks(blocks, max(_CHUNK_ENTRIES // n, 64))
        return reduce(_Moments.above, (_of(chunk.T) for chunk in parts))

    def by_columns(blocks: Blocks) -> _Moments:
        return _side_by_side([_of(chunk) for chunk in chunks(blocks, max(_CHUNK_ENTRIES // d, 16))])

    if source.has_rows and d > n and (source.out_of_core or not source.is_sparse):
        return source.transposed().fold("means and spreads", by_rows, _Moments.above)
    return source.fold("means and spreads", by_columns, _Moments.beside)


def _side_by_side(parts: list[_Moments]) -> _Moments:
    _, *figures = zip(*parts, strict=True)
    return _Moments(parts[0].observations, *map(np.concatenate, figures))


@np.errstate(all="ignore")
def _of(chunk: Block) -> _Moments:
    """Measure the deviations from a first mean, whose own mean is the remainder."""
    if not is_dense(chunk):
        return _of_sparse(chunk.tocsc())
    count = len(chunk)
    deviations = chunk.astype(np.result_type(chunk, np.float64))
    ones = np.ones((1, count), deviations.dtype)
    means = multiply(ones, deviations)[0] / count
    deviations -= means
    remainders = multiply(ones, deviations)[0] / count
    spreads = _spreads(squared_norms(deviations) / count, remainders)
    extreme = np.flatnonzero(~((spreads > _SAFE) & (spreads < 1 / _SAFE)))
    if len(extreme):
        own = deviations[:, extreme]
        units = np.maximum(np.abs(own).max(axis=0), np.finfo(float).tiny)
        squares = squared_norms(own / units) / count
        spreads[extreme] = units * _spreads(squares, remainders[extreme] / units)
    return _Moments(count, means, remainders, spreads)


def _of_sparse(block: Block) -> _Moments:
    count, values = block.shape[0], block.data.astype(np.result_type(block.dtype, np.float64))
    owners, stored = column_owners(block), np.diff(block.indptr)

    def averages(terms: Array, at_zeros: Any = 0) -> Array:
        return (column_sums(block, terms) + (count - stored) * at_zeros) / count

    means, units = averages(values), np.maximum(averages(np.abs(values)), np.finfo(float).tiny)
    values -= means[owners]
    remainders = averages(values, -means)
    squares = averages(abs2(values / units[owners]), abs2(means / units))
    return _Moments(count, means, remainders, units * _spreads(squares, remainders / units))


def _spreads(mean_squares: Array, means: Array) -> Array:
    return np.sqrt(np.maximum(mean_squares - abs2(means), 0))
