"""What pivoting has found of the columns that it did not choose, which spares a scan its pass."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.blocks import gather, squared_norms
from .basis import Basis


@dataclass(frozen=True, eq=False)
class Known:
    """The other columns' coordinates in the Q of one basis, and their squared residuals."""

    others: Indices  # rising
    rows: Array  # holds the coordinates
    places: Indices  # of the others in `rows`
    gamma2: Array
    is_downdated: bool  # `gamma2` holds differences of squares, which keep half the digits
    residuals: Array | None = None  # R22, with the columns of `rows`, if reflections have left it

    @classmethod
    def in_place(cls, chosen: Indices, rows: Array, gamma2: Array) -> "Known":
        """Describe ``rows = Q^H A`` and downdated residuals, both for all columns."""
        is_other = np.ones(len(gamma2), bool)
        is_other[chosen] = False
        others = is_other.nonzero()[0]
        return cls(others, rows, others, gamma2[others], is_downdated=True)

    def coordinates(self, positions: Indices | slice) -> Array:
        """Copy the coordinates of some of the others."""
        return gather(self.rows, self.places[positions])


class Pivoted(NamedTuple):
    """A basis, and beside it what is known of the other columns of the matrix that it is from."""

    basis: Basis
    known: Known | None = None

    def leading(self, count: int) -> "Pivoted":
        """Give up all but the first pivots."""
        basis, known = self
        if known is None:
            return Pivoted(basis.leading(count))
        rows = np.hstack([basis.R[:, count:], known.coordinates(slice(None))])
        others = np.concatenate([basis.indices[count:], known.others])
        gamma2 = squared_norms(rows[count:])
        gamma2[basis.rank - count :] += known.gamma2
        places = np.argsort(others)
        known = Known(others[places], rows[:count], places, gamma2[places], known.is_downdated)
        return Pivoted(basis.leading(count), known)
