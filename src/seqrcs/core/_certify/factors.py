"""Three ways to hold the factors ``C = Q R`` of independent columns.

Each forms what it lacks when that is first read, which changes the cost and never the answer.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices
from ..._runtime.blas import upper_part
from ..._runtime.blocks import squared_norms
from ..._runtime.lazy import lazy
from .qr import form_q, householder_qr, triangular_inverse


class Factors(ABC):
    """The factors of k columns of d rows."""

    def __init__(self, height: int, rank: int, dtype: np.dtype[Any]) -> None:
        self.height, self.rank, self.dtype = height, rank, dtype

    @property
    def is_large(self) -> bool:
        """Whether the rest of the space is the smaller part."""
        return 2 * self.rank >= self.height > 0

    @abstractmethod
    def columns(self) -> Array:
        """Return C."""

    @abstractmethod
    def q(self) -> Array:
        """Return Q."""

    @abstractmethod
    def r(self) -> Array:
        """Return R."""

    @abstractmethod
    def complement(self) -> Array:
        """Return an orthonormal basis of the rest of the space, for factors that are large."""

    @abstractmethod
    def leading(self, count: int) -> "Factors":
        """Return the factors of the first columns."""

    def upper(self) -> Array:
        """Return a matrix whose upper triangle is R's."""
        return self.r()

    @lazy
    def inverse(self) -> Array:
        """R^-1."""
        return triangular_inverse(self.r())

    @lazy
    def omega2(self) -> Array:
        """The squared row norms of R^-1."""
        return squared_norms(self.inverse.T)


class OfColumns(Factors):
    """Columns that have not been factored."""

    def __init__(self, columns: Array) -> None:
        super().__init__(len(columns), columns.shape[1], columns.dtype)
        self._columns = columns

    @lazy
    def _householder(self) -> tuple[Array, Array]:
        return householder_qr(self._columns, self.height if self.is_large else self.rank)

    def columns(self) -> Array:
        return self._columns

    def q(self) -> Array:
        return self._householder[0][:, : self.rank]

    def r(self) -> Array:
        return self._householder[1]

    def complement(self) -> Array:
        if self.rank == self.height:
            return np.empty((self.height, 0), self.dtype)
        return self._householder[0][:, self.rank :]

    def leading(self, count: int) -> Factors:
        return OfColumns(self._columns[:, :count])


class Explicit(OfColumns):
    """Columns with the Q and R that pivoting has found."""

    def __init__(self, columns: Array, Q: Array, R: Array) -> None:
        super().__init__(columns)
        self._Q, self._R = Q, R

    def q(self) -> Array:
        return self._Q

    def r(self) -> Array:
        return self._R

    def leading(self, count: int) -> Factors:
        return Explicit(self._columns[:, :count], self._Q[:, :count], self._R[:count, :count])


class Packed(Factors):
    """R and the reflectors in LAPACK's packed form, for columns of a source in memory.

    Forming Q would take as long as the factorisation did, and a selection needs neither it nor C.
    """

    def __init__(self, source: ColumnSource, indices: Indices, packed: Array, tau: Array) -> None:
        super().__init__(len(packed), len(tau), packed.dtype)
        self._source, self._indices, self._packed, self._tau = source, indices, packed, tau

    @lazy
    def _columns(self) -> Array:
        return self._source.take(self._indices)

    @lazy
    def _Q(self) -> Array:
        return form_q(self._packed, self._tau, self.rank)

    @lazy
    def _R(self) -> Array:
        return upper_part(np.array(self.upper(), order="F"))

    def columns(self) -> Array:
        return self._columns

    def q(self) -> Array:
        return self._Q

    def r(self) -> Array:
        return self._R

    def upper(self) -> Array:
        return self._packed[: self.rank, : self.rank]

    def complement(self) -> Array:
        return form_q(self._packed, self._tau, self.height)[:, self.rank :]

    def leading(self, count: int) -> Factors:
        return Packed(self._source, self._indices[:count], self._packed, self._tau[:count])

    def __reduce__(self) -> Any:
        # A scan takes its basis to Dask's workers, which must not get all candidates with it.
        return Explicit, (self.columns(), self.q(), self.r())
