"""Keep those of some given columns that differ from the earlier ones by more than noise."""

import math
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.blocks import adjoint, deflate, multiply, squared_norms
from ..._runtime.noise import SUM_ERROR, eps, magnified_floor, noise_floor
from .basis import Basis, rounding_in


def independent_positions(
    columns: Array, longest: float = 0, magnified: bool = True, rounding: Array | None = None
) -> Indices:
    """Return the positions of the columns that differ from the earlier ones by more than noise.

    A column is uncertain in proportion to its own length, or to `longest` if that is more. Its
    combination of the earlier ones is uncertain in proportion to the length of the terms, which
    counts too if `magnified`. Centred columns have their own `rounding`, relative to their lengths.
    """
    d, count = columns.shape
    size, lengths = min(d, count), np.sqrt(squared_norms(columns))
    Qt, inverse = np.empty((size, d), columns.dtype), np.zeros((size, size), columns.dtype)
    smallest = _smallest(columns.dtype)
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
        if magnified:
            floor = max(floor, magnified_floor(rank, np.linalg.norm(terms), columns.dtype))
        if rounding is not None:
            noise = rounding_in(terms[:, None], rounding[kept], own, rounding[position])
            floor = max(floor, noise[0])
        if length > max(floor, smallest) and rank < d:
            Qt[rank] = z[:, 0] / length
            if magnified or rounding is not None:
                inverse[:rank, rank], inverse[rank, rank] = -terms / length, own / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)


def independent_basis(indices: Indices, columns: Array, rounding: Array | None = None) -> Basis:
    """Factor the columns that differ from the earlier ones by more than their own noise."""
    if 0 < len(indices) <= len(columns):
        basis, smallest = Basis.of(indices, columns), _smallest(columns.dtype)
        pivots = np.abs(basis.R.diagonal())
        # Well clear of the noise, one factorisation decides for all of them.
        is_clear = pivots.min() > 2 * smallest and basis.noise_over_distance() < 1 / SUM_ERROR
        if is_clear and basis.is_clear_of(rounding):
            return basis
    kept = independent_positions(columns, magnified=False, rounding=rounding)
    return Basis.of(indices[kept], columns[:, kept])


def _smallest(dtype: np.dtype[Any]) -> float:
    """Return the shortest residual whose rounding errors have squares in range."""
    return 1e-3 * math.sqrt(np.finfo(dtype).tiny) / eps(dtype)
