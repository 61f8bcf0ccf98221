"""Let position decide where figures tie to within rounding, so that threads and layout do not."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ..._runtime import Array, Indices
from ..._runtime.noise import SUM_ERROR, cancellation_limit, eps


@lru_cache(64)
def margins(dtype: np.dtype[Any], d: int) -> tuple[float, tuple[float, float]]:
    """Return a bar's share of the norm that was measured, and two shares within which norms tie.

    A downdated norm below its bar has lost half its digits. Norms tie if they differ by less than
    both shares: the first of the bar, and the second of the norm.
    """
    share = cancellation_limit(dtype, d)
    return share, (SUM_ERROR / 2 * eps(dtype) / share, math.sqrt(eps(dtype)))


def first_of_largest(values: Array) -> int:
    """Return the first position whose value has half the digits of the largest."""
    return int((values >= (1 - math.sqrt(eps(values.dtype))) * values.max()).argmax())


def largest_few(values: Array, count: int, dtype: Any) -> Indices:
    """Return the positions of the `count` largest values, with ties going to the first."""
    cut = np.partition(values, -count)[-count]
    margin = SUM_ERROR / 2 * eps(dtype) * abs(cut)
    near = np.flatnonzero(values >= cut - margin)
    return near[np.argsort(values[near] <= cut + margin, kind="stable")[:count]]


def favour_earlier(gram: Array) -> None:
    """Shorten each column of a Gram matrix by a few roundings more than the one before it."""
    weights = 1 - SUM_ERROR / 8 * eps(gram.dtype) * np.arange(len(gram), dtype=gram.real.dtype)
    gram *= weights
    gram *= weights[:, None]
