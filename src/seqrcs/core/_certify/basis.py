"""The QR factors of the chosen columns, and what scoring other columns needs from them."""

import copy
import math
from typing import Any, Self

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices
from ..._runtime.blas import multiply_triangular_in_place, solve_triangular_in_place
from ..._runtime.blocks import adjoint, deflate, multiply, squared_norms
from ..._runtime.lazy import lazy
from ..._runtime.noise import SUM_ERROR, eps, magnified_floor, noise_floor
from .known import Known
from .qr import householder_qr, triangular_inverse

_PROBES = 16
_MOST_ROUNDING = 0.1  # no residual of this share of a column is put down to its mean's rounding
_TRIANGULAR_RANK = 56  # from here on, BLAS gains by skipping the zeros of a triangle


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


def rounding_in(terms: Array, on_terms: Array, lengths: Any, on_own: Any) -> Array:
    """Return the noise in relations among centred columns, given the lengths of their terms."""
    noise = np.hypot(np.sqrt(squared_norms(terms * on_terms[:, None])), on_own * lengths)
    return np.minimum(noise, _MOST_ROUNDING * lengths)


class Basis:
    """Independent columns C of A, with C = Q R. Each factor is computed when it is first read.

    Attributes
    ----------
    source
        The matrix to which `known` or `stand_in` refers. Either spares a scan its pass.
    stand_in
        A small matrix with the same Gram matrix as the source, and these columns of it.
    """

    source: ColumnSource | None = None
    known: Known | None = None
    stand_in: "tuple[ColumnSource, Basis] | None" = None

    def __init__(self, indices: Indices, columns: Array) -> None:
        self.indices, self.dtype = indices, columns.dtype
        self.height, self.rank = columns.shape
        vars(self)["columns"] = columns

    @classmethod
    def found(cls, source: ColumnSource, indices: Indices, **attributes: Any) -> Self:
        """Return columns of the source with what is known of them, without taking them yet."""
        basis = cls.__new__(cls)
        basis.source, basis.indices, basis.dtype = source, indices, source.dtype
        basis.height, basis.rank = source.shape[0], len(indices)
        vars(basis).update(attributes)
        return basis

    @lazy
    def columns(self) -> Array:
        assert self.source is not None
        return self.source.take(self.indices)

    @property
    def is_large(self) -> bool:
        """Whether the rest of the space is the smaller part."""
        return 2 * self.rank >= self.height > 0

    @lazy
    def _factors(self) -> tuple[Array, Array]:
        return householder_qr(self.columns, self.height if self.is_large else self.rank)

    @lazy
    def Q(self) -> Array:
        return self._factors[0][:, : self.rank]

    @lazy
    def R(self) -> Array:
        return self._factors[1]

    @property
    def upper(self) -> Array:
        """A matrix whose upper triangle is R's, which may be at hand when R is not."""
        return self.R

    @lazy
    def complement(self) -> Array:
        """An orthonormal basis of the rest of the space, for a basis that `is_large`."""
        if self.rank == self.height:
            return np.empty((self.height, 0), self.dtype)
        return self._factors[0][:, self.rank :]

    @lazy
    def inverse(self) -> Array:
        """R^-1."""
        return triangular_inverse(self.R)

    @lazy
    def omega2(self) -> Array:
        """The squared row norms of R^-1; ``1 / omega[i]`` is column i's distance from the rest."""
        return squared_norms(self.inverse.T)

    def coefficients(self, coordinates: Array) -> Array:
        """Return ``R^-1 @ coordinates``, which it may overwrite."""
        if self.rank < _TRIANGULAR_RANK:
            return self.inverse @ coordinates
        multiply_triangular_in_place(self.inverse, coordinates)
        return coordinates

    def part(self, positions: Indices | slice) -> "Basis":
        """Factor some of the columns afresh."""
        return Basis(self.indices[positions], self.columns[:, positions])

    def leading(self, count: int) -> "Basis":
        """Keep the first columns, and what is known of the others."""
        if self.source is None or self.known is None:
            return self.part(slice(count))
        known = self.known.without(self.indices[count:], self.R[:, count:])
        R, inverse = self.R[:count, :count], self.inverse[:count, :count]
        return _Leading.found(
            self.source, self.indices[:count], whole=self, known=known, R=R, inverse=inverse
        )

    def renumbered(self, indices: Indices) -> "Basis":
        """Return the same factors under other column numbers, of another matrix."""
        other = copy.copy(self)
        vars(other).update(columns=self.columns, Q=self.Q, R=self.R, indices=indices)
        other.source = other.known = other.stand_in = None
        return other

    def omega_max(self, first: int = 0) -> float:
        """Return the largest omega from position `first` on."""
        return math.sqrt(self.omega2[first:].max(initial=0))

    def omega_exceeds(self, limit: float, first: int = 0) -> bool:
        """Tell whether `omega_max` reaches a limit; if it is far below, without inverting R."""
        if "omega2" not in vars(self) and self.rank > 16 * _PROBES:
            probes = np.random.default_rng(0).standard_normal((self.rank, _PROBES))
            solve_triangular_in_place(self.upper, solved := probes.astype(self.dtype), lower=False)
            # The chance that 16 probes see under a tenth of a row's norm is below 1e-13.
            if 10 * math.sqrt(squared_norms(solved[first:].T).max(initial=0) / _PROBES) < limit:
                return False
        return not self.omega_max(first) < limit

    def score_noise(self, longest: float, first: int = 0) -> float:
        """Estimate the rounding error of a score, from that of a column."""
        uncertainty = noise_floor(self.rank, self.dtype) * longest
        return 8 * eps(self.dtype) + uncertainty * self.omega_max(first)

    def noise_over_distance(self) -> float:
        """Return the largest ratio of a column's rounding noise to its distance from the others."""
        ratios = np.sqrt(self.omega2, dtype=np.float64) * np.sqrt(squared_norms(self.R))
        return noise_floor(self.rank, self.dtype) * float(ratios.max(initial=0))

    def combination_noise(self, coefficients: Array) -> Array:
        """Return the rounding noise in combinations of the columns with these coefficients."""
        lengths = np.sqrt(squared_norms(self.R), dtype=np.float64)
        terms = np.sqrt(squared_norms(coefficients * lengths[:, None]))
        return magnified_floor(self.rank, terms, self.dtype)

    def is_clear_of(self, rounding: Array | None) -> bool:
        """Tell whether each column's residual on those before it exceeds what centring left."""
        if rounding is None:
            return True
        lengths, pivots = np.sqrt(squared_norms(self.R)), np.abs(self.R.diagonal())
        terms = np.triu(self.inverse, 1) * pivots * lengths[:, None]
        return bool((pivots > rounding_in(terms, rounding, lengths, rounding)).all())

    def first_noise(self, start: int, ceiling: float) -> int | None:
        """Return the first pivot from `start` on that is noise of the earlier columns."""
        short = start + np.flatnonzero(np.abs(self.upper.diagonal()[start:]) <= ceiling)
        if len(short):
            # A column of R^-1 holds a pivot's coefficients on the earlier ones, over its residual.
            short = short[self.combination_noise(self.inverse[:, short]) >= 1]
        return int(short[0]) if len(short) else None


class _Leading(Basis):
    """The first columns of a basis whose Q may not have been formed."""

    whole: Basis

    @lazy
    def Q(self) -> Array:
        return self.whole.Q[:, : self.rank]


def independent_basis(indices: Indices, columns: Array, rounding: Array | None = None) -> Basis:
    """Factor the columns that differ from the earlier ones by more than their own noise."""
    if 0 < len(indices) <= len(columns):
        basis, smallest = Basis(indices, columns), _smallest(columns.dtype)
        pivots = np.abs(basis.R.diagonal())
        # Well clear of the noise, one factorisation decides for all of them.
        is_clear = pivots.min() > 2 * smallest and basis.noise_over_distance() < 1 / SUM_ERROR
        if is_clear and basis.is_clear_of(rounding):
            return basis
    kept = independent_positions(columns, magnified=False, rounding=rounding)
    return Basis(indices[kept], columns[:, kept])


def _smallest(dtype: np.dtype[Any]) -> float:
    """Return the shortest residual whose rounding errors have squares in range."""
    return 1e-3 * math.sqrt(np.finfo(dtype).tiny) / eps(dtype)
