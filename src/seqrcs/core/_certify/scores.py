"""Scores of a block of columns against a basis.

The score of column j is ``max_i hypot(X[i, j], omega[i] * gamma[j])``, where X = R11^-1 R12 and
gamma is the residual norm. It is the factor by which the best swap with j would raise |det R11|.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Block, Indices, parallel_map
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
)
from ..._runtime.narrow import column_norms, product_and_norms
from ..._runtime.noise import cancellation_limit, eps
from ..._runtime.threads import shares
from .basis import Basis
from .kernels import largest_scores
from .known import Known


class Scores(NamedTuple):
    """Squared figures for each column."""

    free: Array  # the best swap with a column that may leave
    forced: Array  # the best swap with a forced column
    gamma2: Array


def _fill(X: Array, omega2: Array, n_forced: int, scores: Scores, part: slice) -> None:
    X, gamma2 = np.ascontiguousarray(X), scores.gamma2[part]
    largest_scores(X[n_forced:], omega2[n_forced:], gamma2, scores.free[part])
    if n_forced:
        largest_scores(X[:n_forced], omega2[:n_forced], gamma2, scores.forced[part])


def known_scores(basis: Basis, known: Known, n_forced: int, coefficients: Array | None) -> Scores:
    """Score the other columns from their known coordinates, and fill in `coefficients` if given."""
    count = len(known.others)
    scores = Scores(np.zeros_like(known.gamma2), np.zeros_like(known.gamma2), known.gamma2.copy())
    omega2 = basis.omega2 if count else known.gamma2  # or the inverse is not needed

    def score(part: slice) -> None:
        X = known.coordinates(part)
        if coefficients is None:
            X = basis.coefficients(X)
        else:
            solve_triangular_in_place(basis.R, X, lower=False)
            coefficients[:, known.others[part]] = X
        _fill(X, omega2, n_forced, scores, part)

    width = chunk_width(basis.rank)
    narrowest = width * (1 if basis.rank > 64 else 4)
    # The copies stay small beside the coordinates.
    parallel_map(score, shares(count, narrowest, min(max(count // 64, narrowest), 4 * width)))
    if coefficients is not None:
        coefficients[np.arange(basis.rank), basis.indices] = 1
    return scores


def rescore_leading(
    basis: Basis, n_forced: int, free: Array, take: Callable[[Indices], Array]
) -> None:
    """Rescore the leading columns by projection, as downdated residuals keep half the digits."""
    near = 1 - 4 * math.sqrt(eps(free.dtype))
    leading = (free > near * free.max(initial=0)).nonzero()[0]
    most = min(max(len(free) // 16, 64), chunk_width(basis.height))  # more can only be ties
    if len(leading) > most:
        leading = leading[np.argsort(-free[leading], kind="stable")[:most]]
    columns = take(leading)
    coordinates = multiply(adjoint(basis.Q), columns)
    gamma2 = residual_norms(basis.Q, columns, np.arange(len(leading)), coordinates)
    recomputed, X = np.empty_like(gamma2), basis.inverse[n_forced:] @ coordinates
    largest_scores(X, basis.omega2[n_forced:], gamma2, recomputed)
    free[leading] = recomputed


def noise_among(
    basis: Basis,
    gamma2: Array,
    floor: float,
    ceiling: float,
    coordinates: Callable[[Indices], Array],
) -> Indices:
    """Return the columns whose residual is between these limits, and magnified noise."""
    short = np.flatnonzero((gamma2 > floor**2) & (gamma2 <= ceiling**2))
    noise = np.empty(len(short))
    for part in ranges(len(short), chunk_width(basis.height)):
        noise[part] = basis.combination_noise(basis.coefficients(coordinates(short[part])))
    # This is twice the level at which a pivot is refused. Without that margin, a spectrum that
    # falls gently through the noise would offer one borderline column after another.
    return short[gamma2[short] <= (2 * noise) ** 2]


def recompute_where_lost(
    Q: Array, block: Block, norms: Array, coordinates: Array, gamma2: Array
) -> Array:
    """Measure those of the downdated squared residuals that have under half their digits left."""
    lost = (gamma2 < cancellation_limit(norms.dtype, len(Q)) * norms).nonzero()[0]
    if len(lost):
        gamma2[lost] = residual_norms(Q, block, lost, coordinates)
    return gamma2


def _is_fusing_cheaper(basis: Basis) -> bool:
    """Compare 2 d**2 operations a column with 2 d k + k**2, and 2 d k more to measure residuals."""
    if not basis.factors.is_large or 10 * basis.rank >= 7 * basis.height:
        return basis.factors.is_large
    pivots = np.abs(basis.R.diagonal())
    return bool(
        (pivots.min() / pivots.max()) ** 2 < 20 * cancellation_limit(basis.dtype, basis.height)
    )


class Scorer:
    """Scores columns in working precision."""

    def __init__(self, basis: Basis, n_forced: int, rows: Indices | None = None) -> None:
        """Score against all of the basis, or only against `rows` of a basis of the whole space."""
        self._basis, self._Q = basis, basis.Q
        self._omega2 = basis.omega2 if rows is None else basis.omega2[rows]
        self._n_forced = n_forced if rows is None else int(rows.searchsorted(n_forced))
        self._Qh = adjoint(basis.Q)
        self._fused = None
        if _is_fusing_cheaper(basis):  # one product then gives both X and R22
            pseudoinverse = (basis.inverse if rows is None else basis.inverse[rows]) @ self._Qh
            self._fused = np.ascontiguousarray(
                np.vstack([pseudoinverse, adjoint(basis.factors.complement())])
            )

    @property
    def downdates(self) -> bool:
        """Whether residuals come from a difference of squares, and not from a product."""
        return self._fused is None

    def __call__(self, block: Block, coefficients: Array | None = None) -> Scores:
        """Score a block, and write its X into `coefficients` if that is given."""
        (d, width), rank = block.shape, len(self._omega2)
        scores = Scores(*np.zeros((3, width), real_dtype(block.dtype)))
        is_fused = self._fused is not None and coefficients is None
        step = chunk_width(d) if is_fused else 4 * chunk_width(rank)
        if is_dense(block):  # it is read again if residuals must be measured
            step = min(step, max(2**20 // max(d, 1), chunk_width(d)))
        for part in ranges(width, step):
            chunk, gamma2 = block[:, part], scores.gamma2[part]
            if self._fused is not None and is_fused:
                product = multiply(self._fused, chunk)
                X = product[:rank]
                if len(product) > rank:
                    gamma2[:] = column_norms(product[rank:])
            else:
                X, norms = product_and_norms(self._Qh, chunk)
                if rank < d:
                    np.subtract(norms, column_norms(X), out=gamma2)
                    recompute_where_lost(self._Q, chunk, norms, X, gamma2)
                if coefficients is None:
                    X = self._basis.coefficients(X)
                else:  # a solve, unlike the inverse, reproduces A whatever R's condition
                    solve_triangular_in_place(self._basis.R, X, lower=False)
                    coefficients[:, part] = X
            _fill(X, self._omega2, self._n_forced, scores, part)
        return scores

    def coordinates(self, block: Block, indices: Indices) -> Array:
        """Return some columns of a block in the basis Q."""
        return multiply(self._Qh, gather(block, indices))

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
