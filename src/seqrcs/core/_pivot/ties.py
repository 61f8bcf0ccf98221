"""Let position decide where figures tie to within rounding, so that threads and layout do not."""

import math
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.noise import SUM_ERROR, eps


def first_of_largest(values: Array) -> int:
    """Return the first position whose value has half the digits of the largest."""
    return int((values >= (1 - math.sqrt(eps(values.dtype))) * values.max()).argmax())


def largest_few(values: Array, count: int, dtype: Any) -> Indices:
    """Return the positions of the `count` largest values, with ties going to the first."""
    cut = np.partition(values, -count)[-count]
    margin = SUM_ERROR / 2 * eps(dtype) * abs(cut)
    near = np.flatnonzero(values >= cut - margin)
    return near[np.argsort(values[near] <= cut + margin, kind="stable")[:count]]


def first_two_tie(values: Array) -> bool:
    """Tell whether only rounding separates the two largest values."""
    return bool(
        np.count_nonzero(values >= (1 - SUM_ERROR / 2 * eps(values.dtype)) * values.max()) > 1
    )


def favour_earlier(gram: Array) -> None:
    """Shorten each column of a Gram matrix by a few roundings more than the one before it."""
    weights = 1 - SUM_ERROR / 8 * eps(gram.dtype) * np.arange(len(gram), dtype=gram.real.dtype)
    gram *= weights
    gram *= weights[:, None]
