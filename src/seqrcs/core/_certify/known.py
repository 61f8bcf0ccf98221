"""The rows of R that a factorisation has found, from which a scan needs no pass over A."""

from dataclasses import dataclass

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.blocks import gather, squared_norms


@dataclass(frozen=True, eq=False)
class Known:
    """The coordinates in Q, and the squared residuals, of the columns that are not chosen."""

    others: Indices  # rising
    rows: Array  # holds the coordinates
    places: Indices  # of the others in `rows`
    gamma2: Array
    is_sharp: bool  # the residuals are measured, and not differences of squares

    @classmethod
    def in_place(cls, chosen: Indices, rows: Array, gamma2: Array) -> "Known":
        """Describe ``rows = Q^H A`` and downdated residuals, both for all columns."""
        is_other = np.ones(len(gamma2), bool)
        is_other[chosen] = False
        others = is_other.nonzero()[0]
        return cls(others, rows, others, gamma2[others], is_sharp=False)

    def coordinates(self, positions: Indices | slice) -> Array:
        """Copy the coordinates of some of the others."""
        return gather(self.rows, self.places[positions])

    def without(self, indices: Indices, R: Array) -> "Known":
        """Give up the last chosen columns, given their indices and their columns of R."""
        rows, count = np.hstack([R, self.coordinates(slice(None))]), len(R) - len(indices)
        others = np.concatenate([indices, self.others])
        gamma2 = squared_norms(rows[count:])
        gamma2[len(indices) :] += self.gamma2
        places = np.argsort(others)
        return Known(others[places], rows[:count], places, gamma2[places], self.is_sharp)
