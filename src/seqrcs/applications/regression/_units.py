"""Bring every column to length 1, wherever in the floating-point range it lies."""

from dataclasses import dataclass

import numpy as np

from ..._inputs.sources import AffineSource, Blocks, ColumnSource, DenseSource
from ..._runtime import Array, Indices, require_memory
from ..._runtime.blocks import chunk_width, is_dense, ranges, squared_norms
from ..._runtime.noise import eps
from ..._runtime.powers import unit_exponent
from ...core._internal import RowFactor, gram, normalised, row_peaks

_SAFE = 1e200  # squared lengths within this factor of 1 leave room for those of rounding errors


@dataclass(frozen=True, eq=False)
class Units:
    """Column j has length 1 or 0 once multiplied by ``2**exponents[j]`` and by ``weights[j]``."""

    exponents: Array
    weights: Array  # 0 for a zero column

    @np.errstate(over="ignore")
    def relative(self, length: float) -> Array:
        """Return a length over that of each column."""
        return np.ldexp(length, self.exponents) * np.where(self.weights > 0, self.weights, 1)

    @np.errstate(over="ignore")
    def restore(self, coefficients: Array, rows: Indices, columns: Indices) -> None:
        """Refer coefficients among the columns of length 1 to the columns as they were given."""
        mantissas, powers = np.frexp(np.where(self.weights > 0, self.weights, 1))
        powers += self.exponents
        coefficients *= mantissas[rows, None]
        coefficients /= mantissas[columns]
        for part in _parts(coefficients):
            np.ldexp(part, powers[rows, None] - powers[columns], out=part)


def unit_columns(source: ColumnSource) -> tuple[Array, Units]:
    """Return a dense copy in double precision, with columns of length 1."""
    dtype = np.result_type(source.dtype, np.float64)
    require_memory("a dense copy of X", source.shape, dtype, "pass fewer columns")
    matrix = np.asarray(source.take(np.arange(source.shape[1])), dtype, order="F")
    exponents = _exponents(row_peaks(DenseSource(matrix.T)), source)
    matrix *= np.ldexp(1.0, exponents)
    units = Units(exponents, _weights(squared_norms(matrix)))
    matrix *= units.weights
    return matrix, units


def unit_factor(source: ColumnSource) -> tuple[RowFactor, Units]:
    """Return a triangular row factor of the columns times their powers of 2.

    That takes one pass, one more if a column seems zero, and a third if squares leave the range.
    """
    rows, n = source.transposed(), source.shape[1]
    dtype = np.result_type(source.dtype, np.float64)
    require_memory("the Gram matrix and its factors", (4 * n, n), dtype, "pass fewer columns")
    G, exponents = gram(rows).T, np.zeros(n, np.intc)
    is_safe = (G.diagonal().real > 1 / _SAFE) & (G.diagonal().real < _SAFE)
    if not is_safe.all():
        peaks = row_peaks(rows)
        if peaks[~is_safe].any():
            exponents = _exponents(peaks, source)
            rows = AffineSource(rows, weights=np.ldexp(1.0, exponents), by_row=True)
            G = gram(rows).T
    units = Units(exponents, _weights(G.diagonal().real))
    return RowFactor.of_gram(rows, 0, G, is_triangular=True), units


def rounded_columns(source: ColumnSource) -> Array:
    """Tell which columns have an entry other than a whole number that their type holds exactly."""
    (d, n), largest = source.shape, 1 / eps(source.dtype)
    by_row = source.has_rows and d > n

    def visit(blocks: Blocks) -> Array:
        found = np.zeros(n, bool)
        for start, block in blocks:
            for part in ranges(block.shape[1], chunk_width(block.shape[0])):
                chunk = block[:, part] if is_dense(block) else block[:, part].tocoo()
                values = chunk if is_dense(block) else chunk.data
                flags = (values != values.round()) | (np.abs(values) >= largest)
                if is_dense(block):
                    places = np.flatnonzero(flags.any(axis=int(by_row)))
                else:
                    places = (chunk.row if by_row else chunk.col)[flags]
                found[places if by_row else start + part.start + places] = True
        return found

    return (source.transposed() if by_row else source).fold("whole numbers", visit, np.logical_or)


def _parts(values: Array) -> tuple[Array, ...]:
    return (values.real, values.imag) if values.dtype.kind == "c" else (values,)


def _exponents(peaks: Array, source: ColumnSource) -> Array:
    if not np.isfinite(peaks).all():
        normalised(source.transposed())  # raises, with the entry's position
    return np.clip(unit_exponent(peaks), -1000, 1000)


def _weights(squares: Array) -> Array:
    return np.divide(1, np.sqrt(squares), out=np.zeros(len(squares)), where=squares > 0)
