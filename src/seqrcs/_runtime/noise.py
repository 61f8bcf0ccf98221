"""The one account of rounding noise, on which all ranks, tolerances and certificates rest.

A running sum of m like terms can lose m roundings. So sums down a column are taken in pieces, and
short residuals are projected twice. What is left does not grow with the number of rows or of
columns: only with how many columns are combined, and with the size of their coefficients.
"""

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np

PIECE = 1024
"""The most rows that one running sum of BLAS covers."""

SUM_ERROR = 128
"""How many eps such a sum can lose. Constant columns are the worst case, and lose about 30."""


@cache
def eps(dtype: Any) -> float:
    """Return the spacing of numbers near 1."""
    return float(np.finfo(dtype).eps)


@cache
def tiny(dtype: Any) -> float:
    """Return the least positive number with all its digits."""
    return float(np.finfo(dtype).tiny)


def own_rounding(terms: Any, dtype: Any) -> Any:
    """Return the rounding error of combining `terms` columns, relative to the longest.

    The roundings add up like a random walk. Products of rank 1 to 400, formed and factored in
    working precision, leave residuals of about a third of this.
    """
    return eps(dtype) * (4 + 1.5 * terms**0.5)


def noise_floor(terms: Any, dtype: Any) -> Any:
    """Return the rounding noise in a combination of `terms` columns, relative to the longest.

    It allows for what was done to the data before, such as centring it in double precision.
    """
    return own_rounding(terms, dtype) + 32 * eps(np.float64)


@lru_cache(64)
def noise_floors(count: int, terms: float, dtype: Any) -> Any:
    """Return the `noise_floor` for each rank below `count`, with so many further terms."""
    floors = noise_floor(np.arange(count) + terms, dtype)
    floors.flags.writeable = False
    return floors


def magnified_floor(terms: int, length: Any, dtype: Any) -> Any:
    """Return the noise in a combination of columns whose terms together have this length.

    `noise_floor` already allows for terms twice as long as the longest column.
    """
    return noise_floor(terms, dtype) * length / 2


def long_sum_error(rows: int, dtype: Any) -> float:
    """Return the error that LAPACK's unbroken sums add to a pivot, over the longest column."""
    return rows / 8 * eps(dtype)


def offset_noise(dtype: Any) -> float:
    """Return the noise that centring leaves in a column, relative to the mean that it removed.

    One rounding leaves up to 0.3 eps. This allows for a few, and for more in double precision.
    """
    return 2 * eps(dtype) + 8 * eps(np.float64)


def singular_value_floor(count: int, longest_sum: int, dtype: Any) -> float:
    """Return the noise in `count` singular values found in double precision, over the largest.

    LAPACK's sums cannot be taken in pieces, and lose up to a sixteenth of their length.
    """
    found = eps(np.float64) * max(8 + 4 * math.sqrt(count), longest_sum / 16)
    return found if eps(dtype) == eps(np.float64) else found + noise_floor(count, dtype)


def cancellation_limit(dtype: Any, rows: int = PIECE) -> float:
    """Return the share of a sum of squares below which a difference lacks half its digits.

    A sum of fewer rows than a piece loses less.
    """
    return SUM_ERROR * min(max(rows / PIECE, 1 / 8), 1) / 2 * math.sqrt(eps(dtype))


def reprojection_limit(dtype: Any) -> float:
    """Return the share of a squared norm below which one projection leaves a visible remainder.

    An error e in the coordinates lies in the span, so it lengthens a residual r by e**2 / 2 r.
    That is compared with the rounding of the column's own entries.
    """
    return (SUM_ERROR**2 / 2 * eps(dtype)) ** 2
