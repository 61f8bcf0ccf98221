"""The QR factors of the chosen columns, and what scoring other columns needs from them."""

import copy
import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ..._runtime import Array, Indices
from ..._runtime.blas import solve_triangular_in_place
from ..._runtime.blocks import abs2, adjoint, deflate, multiply, squared_norms
from ..._runtime.noise import eps, magnified_floor, noise_floor

_SHORT = 64  # sums of this many rows lose too little to matter


@cache
def _lapack(dtype: np.dtype[Any]) -> Any:
    return get_lapack_funcs(("geqrf", "orgqr", "trtri", "potrf"), dtype=dtype)


def householder_qr(columns: Array, width: int | None = None) -> tuple[Array, Array]:
    """Return Q, with `width` orthonormal columns, and the square R of a d x k matrix, k <= d."""
    d, k = columns.shape
    width = k if width is None else width
    if k == 0:
        return np.eye(d, width, dtype=columns.dtype), np.empty((0, 0), columns.dtype)
    geqrf, orgqr, _, _ = _lapack(columns.dtype)
    Q = np.zeros((d, width), columns.dtype, order="F")
    Q[:, :k] = columns
    packed, tau, _, _ = geqrf(Q[:, :k], lwork=64 * k, overwrite_a=True)
    R = np.triu(packed[:k])
    if width == k and d > max(2 * k, _SHORT) and (factors := _by_substitution(columns, R)):
        return factors
    if not np.shares_memory(packed, Q):
        Q[:, :k] = packed
    return orgqr(Q, tau, lwork=64 * width, overwrite_a=True)[0], R


def _by_substitution(columns: Array, R: Array) -> tuple[Array, Array] | None:
    """Return factors with the columns' span to rounding, given a rough R; None if R is singular.

    The errors of the reflectors' long sums tilt their Q out of that span. Substitution works row
    by row and cannot, and Cholesky's method then restores the orthogonality.
    """
    Q, triangle, identity = np.array(columns, order="F"), R, np.eye(len(R))
    with np.errstate(all="ignore"):
        solve_triangular_in_place(R.T, Q.T, lower=True)
        for _ in range(3):
            gram = multiply(adjoint(Q), Q)
            triangle, failed = _lapack(Q.dtype)[3](gram)
            if failed or not np.abs(triangle).max() < 4:  # or the substitution has cancelled
                break
            solve_triangular_in_place(triangle.T, Q.T, lower=True)
            R = triangle @ R
            if np.linalg.norm(gram - identity) < 0.5:
                return Q, np.triu(R)
    return None


def independent_positions(columns: Array, longest: float = 0, magnified: bool = True) -> Indices:
    """Return the positions of the columns that differ from the earlier ones by more than noise.

    A column is uncertain in proportion to its own length, or to `longest` if that is more. Its
    combination of the earlier ones is uncertain in proportion to the length of the terms, which
    counts too if `magnified`.
    """
    (d, count), info = columns.shape, np.finfo(columns.dtype)
    size, lengths = min(d, count), np.sqrt(squared_norms(columns))
    Qt, inverse = np.empty((size, d), columns.dtype), np.zeros((size, size), columns.dtype)
    smallest = 1e-3 * math.sqrt(info.tiny) / info.eps
    kept: list[int] = []
    for position, own in enumerate(lengths):
        rank, z = len(kept), columns[:, position, None].copy()
        Q, coordinates = Qt[:rank].T, np.zeros((rank, 1), columns.dtype)
        for _ in range(2):
            coordinates += (step := multiply(adjoint(z), Q).conj().T)
            deflate(z, Q, step)
        length = math.sqrt(squared_norms(z)[0])
        terms = inverse[:rank, :rank] @ coordinates[:, 0]  # R^-1 is kept for unit columns
        floor = noise_floor(rank, columns.dtype) * max(longest, own)
        floor = max(floor, magnified_floor(rank, np.linalg.norm(terms), columns.dtype), smallest)
        if length > floor and rank < d:
            Qt[rank] = z[:, 0] / length
            if magnified:
                inverse[:rank, rank], inverse[rank, rank] = -terms / length, own / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)


class Basis:
    """Independent columns C of A, with C = Q R.

    Attributes
    ----------
    inverse
        R^-1. LAPACK makes ``inverse @ R`` close to I, which is the side that scores need.
    omega2
        The squared row norms of R^-1. ``1 / omega[i]`` is column i's distance from the others.
    complement
        An orthonormal basis of the rest of the space, where that is the smaller part; else None.
    """

    def __init__(self, indices: Indices, columns: Array) -> None:
        d, self.rank = columns.shape
        self.indices, self.columns = indices, columns
        is_large = 2 * self.rank >= d > 0
        Q, self.R = householder_qr(columns, d if is_large else self.rank)
        self.Q = Q[:, : self.rank]
        self.complement = Q[:, self.rank :] if is_large else None
        self.inverse = _lapack(columns.dtype)[2](self.R)[0] if self.rank else self.R
        with np.errstate(over="ignore"):
            self.omega2 = abs2(self.inverse).sum(axis=1)

    def part(self, positions: Indices | slice) -> "Basis":
        """Factor some of the columns afresh."""
        return Basis(self.indices[positions], self.columns[:, positions])

    def renumbered(self, indices: Indices) -> "Basis":
        """Return the same factors under other column numbers."""
        other = copy.copy(self)
        other.indices = indices
        return other

    def omega_max(self, first: int = 0) -> float:
        """Return the largest omega from position `first` on."""
        return math.sqrt(self.omega2[first:].max(initial=0))

    def score_noise(self, longest: float, first: int = 0) -> float:
        """Estimate the rounding error of a score, from that of a column."""
        uncertainty = noise_floor(self.rank, self.R.dtype) * longest
        return 8 * eps(self.R.dtype) + uncertainty * self.omega_max(first)

    def noise_over_distance(self) -> float:
        """Return the largest ratio of a column's rounding noise to its distance from the others."""
        ratios = np.sqrt(self.omega2, dtype=np.float64) * np.sqrt(squared_norms(self.R))
        return noise_floor(self.rank, self.R.dtype) * float(ratios.max(initial=0))

    def combination_noise(self, coefficients: Array) -> Array:
        """Return the rounding noise in combinations of the columns with these coefficients."""
        lengths = np.sqrt(squared_norms(self.R), dtype=np.float64)
        terms = np.sqrt(squared_norms(coefficients * lengths[:, None]))
        return magnified_floor(self.rank, terms, self.R.dtype)

    def first_noise(self, start: int, ceiling: float) -> int | None:
        """Return the first pivot from `start` on that is noise of the earlier columns."""
        short = start + np.flatnonzero(np.abs(self.R.diagonal()[start:]) <= ceiling)
        if len(short):
            # A column of R^-1 holds a pivot's coefficients on the earlier ones, over its residual.
            short = short[self.combination_noise(self.inverse[:, short]) >= 1]
        return int(short[0]) if len(short) else None
