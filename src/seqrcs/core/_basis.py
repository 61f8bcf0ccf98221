"""The QR factors of the chosen columns, and what scoring other columns needs from them."""

import copy
import math
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from ._blocks import abs2, squared_norms
from ._rules import noise_floor
from ._types import Array, Indices


@cache
def _lapack(dtype: np.dtype[Any]) -> Any:
    return get_lapack_funcs(("geqrf", "orgqr", "trtri"), dtype=dtype)


def householder_qr(columns: Array, width: int | None = None) -> tuple[Array, Array]:
    """Return Q, with `width` orthonormal columns, and the square R of a d x k matrix, k <= d."""
    d, k = columns.shape
    width = k if width is None else width
    if k == 0:
        return np.eye(d, width, dtype=columns.dtype), np.empty((0, 0), columns.dtype)
    geqrf, orgqr, _ = _lapack(columns.dtype)
    Q = np.zeros((d, width), columns.dtype, order="F")
    Q[:, :k] = columns
    packed, tau, _, _ = geqrf(Q[:, :k], lwork=64 * k, overwrite_a=True)
    R = np.triu(packed[:k])
    if not np.shares_memory(packed, Q):
        Q[:, :k] = packed
    return orgqr(Q, tau, lwork=64 * width, overwrite_a=True)[0], R


def independent_columns(columns: Array, floors: Array | float) -> Indices:
    """Return the positions of the columns that are further than their floor from earlier ones."""
    d, count = columns.shape
    Qt = np.empty((min(d, count), d), columns.dtype)
    kept: list[int] = []
    for position, floor in enumerate(np.broadcast_to(floors, count)):
        z, basis = columns[:, position], Qt[: len(kept)]
        for _ in range(2):
            z = z - (basis @ z.conj()).conj() @ basis
        length = np.linalg.norm(z)
        if length > floor and len(kept) < d:
            Qt[len(kept)] = z / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)


def self_independent_columns(columns: Array) -> Indices:
    """Like `independent_columns`, judging each column against its own length."""
    lengths = np.sqrt(squared_norms(columns))
    smallest = math.sqrt(np.finfo(columns.dtype).tiny) / np.finfo(columns.dtype).eps
    floors = np.maximum(noise_floor(len(columns), columns.dtype) * lengths, smallest * 1e-3)
    return independent_columns(columns, floors)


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

    def renumbered(self, indices: Indices) -> "Basis":
        """Return the same factors under other column numbers."""
        other = copy.copy(self)
        other.indices = indices
        return other

    def omega_max(self, first: int = 0) -> float:
        """Return the largest omega from position `first` on."""
        return math.sqrt(self.omega2[first:].max(initial=0))

    def score_noise(self, longest: float, first: int = 0) -> float:
        """Estimate the rounding error of a score: a_j is uncertain by eps * |a_j|."""
        eps = float(np.finfo(self.R.dtype).eps)
        return eps * (8 + math.sqrt(len(self.Q)) * self.omega_max(first) * longest)
