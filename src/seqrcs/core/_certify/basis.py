"""The chosen columns, and what scoring other columns needs from them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices, tuning
from ..._runtime.blas import solve_triangular_in_place
from ..._runtime.blocks import ranges, squared_norms
from ..._runtime.noise import eps, magnified_floor, noise_floor, own_rounding
from .factors import Factors, OfColumns

_PANEL = 96
_PROBES = 16
_MOST_ROUNDING = 0.1  # no residual of this share of a column is put down to its mean's rounding


@dataclass(frozen=True, eq=False)
class Basis:
    """Independent columns C of a matrix, by their positions there, with ``C = Q R``."""

    indices: Indices
    factors: Factors

    @classmethod
    def of(cls, indices: Indices, columns: Array) -> "Basis":
        """Return the basis of columns that are at hand."""
        return cls(indices, OfColumns(columns))

    @property
    def rank(self) -> int:
        return self.factors.rank

    @property
    def height(self) -> int:
        return self.factors.height

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.factors.dtype

    @property
    def columns(self) -> Array:
        return self.factors.columns()

    @property
    def Q(self) -> Array:
        return self.factors.q()

    @property
    def R(self) -> Array:
        return self.factors.r()

    @property
    def inverse(self) -> Array:
        """R^-1."""
        return self.factors.inverse

    @property
    def omega2(self) -> Array:
        """The squared row norms of R^-1; ``1 / omega[i]`` is column i's distance from the rest."""
        return self.factors.omega2

    def part(self, positions: Indices | slice) -> "Basis":
        """Factor some of the columns afresh."""
        return Basis.of(self.indices[positions], self.columns[:, positions])

    def leading(self, count: int) -> "Basis":
        """Keep the first columns, with their factors."""
        return Basis(self.indices[:count], self.factors.leading(count))

    def renumbered(self, indices: Indices) -> "Basis":
        """Return the same columns under their positions in another matrix."""
        return Basis(indices, self.factors)

    def coefficients(self, coordinates: Array) -> Array:
        """Return ``R^-1 @ coordinates``."""
        inverse, rank = self.inverse, self.rank
        if rank < 2 * _PANEL:
            return inverse @ coordinates
        out = np.empty(coordinates.shape, np.result_type(inverse, coordinates))
        for rows in ranges(rank, _PANEL):  # half the products would be with zeros
            np.matmul(inverse[rows, rows.start :], coordinates[rows.start :], out=out[rows])
        return out

    def omega_max(self, first: int = 0) -> float:
        """Return the largest omega from position `first` on."""
        return math.sqrt(self.omega2[first:].max(initial=0))

    def omega_exceeds(self, limit: float, first: int = 0) -> bool:
        """Tell whether `omega_max` reaches a limit; if it is far below, without inverting R."""
        if self.rank > tuning().probed_rank:
            probes = np.random.default_rng(0).standard_normal((self.rank, _PROBES))
            solve_triangular_in_place(
                self.factors.upper(), solved := probes.astype(self.dtype), lower=False
            )
            # The chance that 16 probes see under a tenth of a row's norm is below 1e-13.
            if 10 * math.sqrt(squared_norms(solved[first:].T).max(initial=0) / _PROBES) < limit:
                return False
        return not self.omega_max(first) < limit

    def score_noise(self, longest: float, first: int = 0) -> float:
        """Estimate the rounding error of a score, from that of a column."""
        uncertainty = own_rounding(self.rank, self.dtype) * longest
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
        short = start + np.flatnonzero(np.abs(self.factors.upper().diagonal()[start:]) <= ceiling)
        if len(short):
            # A column of R^-1 holds a pivot's coefficients on the earlier ones, over its residual.
            short = short[self.combination_noise(self.inverse[:, short]) >= 1]
        return int(short[0]) if len(short) else None


def basis_of(source: ColumnSource, indices: Indices) -> Basis:
    """Take the given columns."""
    return Basis.of(indices, source.take(indices))


def rounding_in(terms: Array, on_terms: Array, lengths: Any, on_own: Any) -> Array:
    """Return the noise in relations among centred columns, given the lengths of their terms."""
    noise = np.hypot(np.sqrt(squared_norms(terms * on_terms[:, None])), on_own * lengths)
    return np.minimum(noise, _MOST_ROUNDING * lengths)
