"""Scores of a block of columns against a basis.

The score of column j is ``max_i hypot(X[i, j], omega[i] * gamma[j])``, where X = R11^-1 R12 and
gamma is the residual norm. It is the factor by which the best swap with j would raise |det R11|.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices, kernel
from ..._runtime.blas import solve_triangular_in_place
from ..._runtime.blocks import (
    adjoint,
    chunk_width,
    gather,
    is_dense,
    multiply,
    ranges,
    real_dtype,
    residual_norms,
    squared_norms,
)
from ..._runtime.noise import cancellation_limit
from .basis import Basis


class Scores(NamedTuple):
    """Squared figures for each column."""

    free: Array  # the best swap with a column that may leave
    forced: Array  # the best swap with a forced column
    gamma2: Array


class Scorer:
    """Scores columns in working precision."""

    def __init__(self, basis: Basis, n_forced: int, rows: Indices | None = None) -> None:
        """Score against all of the basis, or only against `rows` of a basis of the whole space."""
        self._basis, self._Q, self._R, self._inverse = basis, basis.Q, basis.R, basis.inverse
        self._omega2 = basis.omega2 if rows is None else basis.omega2[rows]
        self._n_forced = n_forced if rows is None else int(rows.searchsorted(n_forced))
        self._Qh = np.ascontiguousarray(adjoint(basis.Q))
        self._fused = None
        if basis.complement is not None:  # one product then gives both X and R22
            pseudoinverse = (basis.inverse if rows is None else basis.inverse[rows]) @ self._Qh
            self._fused = np.ascontiguousarray(
                np.vstack([pseudoinverse, adjoint(basis.complement)])
            )

    def __call__(self, block: Block, coefficients: Array | None = None) -> Scores:
        """Score a block, and write its X into `coefficients` if that is given."""
        d, width = block.shape
        rank, n_forced = len(self._omega2), self._n_forced
        scores = Scores(*np.zeros((3, width), real_dtype(block.dtype)))
        for part in ranges(width, chunk_width(d if is_dense(block) else rank)):
            chunk, gamma2 = block[:, part], scores.gamma2[part]
            if self._fused is not None and coefficients is None:
                product = multiply(self._fused, chunk)
                X = product[:rank]
                if len(product) > rank:
                    gamma2[:] = squared_norms(product[rank:])
            else:
                X = multiply(self._Qh, chunk)
                if rank < d:
                    gamma2[:] = self._residuals(chunk, X)
                if coefficients is None:
                    X = self._inverse @ X
                else:  # a solve, unlike the inverse, reproduces A whatever R's condition
                    solve_triangular_in_place(self._R, X, lower=False)
                    coefficients[:, part] = X
            largest_scores(X[n_forced:], self._omega2[n_forced:], gamma2, scores.free[part])
            if n_forced:
                largest_scores(X[:n_forced], self._omega2[:n_forced], gamma2, scores.forced[part])
        return scores

    def sharpen(self, block: Block, free: Array) -> None:
        """Rescore the leading columns by projection, as `_residuals` keeps only half the digits."""
        near = 1 - 4 * math.sqrt(np.finfo(free.dtype).eps)
        leading = np.flatnonzero(free > near * free.max(initial=0))[: chunk_width(len(self._Q))]
        columns, first = gather(block, leading), self._n_forced
        coordinates = multiply(self._Qh, columns)
        gamma2 = residual_norms(self._Q, columns, np.arange(len(leading)), coordinates)
        sharp = np.empty_like(gamma2)
        largest_scores(self._inverse[first:] @ coordinates, self._omega2[first:], gamma2, sharp)
        free[leading] = sharp

    def noise_among(self, block: Block, gamma2: Array, floor: float, ceiling: float) -> Indices:
        """Return the columns whose residual is between these limits, and magnified noise."""
        doubtful = np.flatnonzero((gamma2 > floor**2) & (gamma2 <= ceiling**2))
        noise = np.empty(len(doubtful))
        for part in ranges(len(doubtful), chunk_width(len(self._Q))):
            coordinates = multiply(self._Qh, gather(block, doubtful[part]))
            noise[part] = self._basis.combination_noise(self._inverse @ coordinates)
        return doubtful[gamma2[doubtful] <= noise**2]

    def _residuals(self, chunk: Block, coordinates: Array) -> Array:
        norms = squared_norms(chunk)
        gamma2 = norms - squared_norms(coordinates)
        lost = np.flatnonzero(gamma2 < cancellation_limit(norms.dtype) * norms)
        if len(lost):
            gamma2[lost] = residual_norms(self._Q, chunk, lost, coordinates)
        return gamma2

    def single_precision_screen(self, longest: float) -> "Screen | None":
        """Return a screen for dense columns no longer than `longest`, if one is worth using."""
        d, rank = self._Q.shape
        if self._fused is None or rank < d or self._n_forced or self._omega2.dtype != np.float64:
            return None
        screen = Screen(self._fused, longest, math.sqrt(self._omega2.max(initial=0)))
        return screen if len(self._fused) >= 16 and screen.margin < 1e-2 else None


class Screen:
    """Scores against a square basis in single precision, with a rigorous error bound."""

    def __init__(self, inverse: Array, longest: float, omega_max: float) -> None:
        self._dtype = np.complex64 if inverse.dtype.kind == "c" else np.float32
        # Rounding both operands and a sum of d products errs by at most (d + 2) u |w| |a| in real
        # arithmetic. Counting eps = 2u covers complex arithmetic, the squaring and any underflow.
        self.margin = (inverse.shape[1] + 8) * float(np.finfo(np.float32).eps) * omega_max * longest
        if not 1e-15 < longest < 1e15:
            self.margin = math.inf
        with np.errstate(over="ignore"):
            self._inverse = inverse.astype(self._dtype)

    def __call__(self, block: Array) -> Array:
        """Return each column's score, to within `margin`."""
        scores = np.empty(block.shape[1], np.float32)
        width = 2 * chunk_width(len(block))
        zeros = np.zeros(max(width, len(block)), np.float32)
        for part in ranges(block.shape[1], width):
            X = self._inverse @ block[:, part].astype(self._dtype, order="K")
            largest_scores(X, zeros, zeros, scores[part])
        return np.sqrt(scores)


def squared_residuals(source: ColumnSource, basis: Basis) -> Array:
    """Return every column's squared distance from the basis."""
    scorer = Scorer(basis, 0)
    return np.concatenate(source.collect("residuals", lambda _, block: scorer(block).gamma2))


@kernel
def largest_scores(X: Array, omega2: Array, gamma2: Array, out: Array) -> None:
    """Set ``out[j]`` to the largest ``|X[i, j]|**2 + omega2[i] * gamma2[j]`` over the rows i."""
    for j in range(len(out)):
        out[j] = 0
    for i in range(X.shape[0]):
        row, weight = X[i], omega2[i]
        for j in range(len(out)):
            score = (row[j] * row[j].conjugate()).real + weight * gamma2[j]
            out[j] = score if score > out[j] else out[j]
