"""What a selection must satisfy."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ._types import NO_INDICES, Indices


def noise_floor(rows: int, dtype: Any) -> float:
    """Return the residual, relative to the longest column, below which a column is rounding noise.

    Projection errors add up like a random walk over the rows. The number of columns plays no
    part, so a million float32 columns still resolve five digits.
    """
    return float(np.finfo(dtype).eps) * (8 + 4 * math.sqrt(rows))


@dataclass(frozen=True, eq=False)
class Rules:
    """The stopping rules and constraints of one selection."""

    limit: int  # at most this many columns
    threshold: float  # stop early when no allowed column has a longer residual
    longest: float  # the largest column norm, which sets the size of rounding errors
    f: float = math.inf  # no allowed swap may raise the volume by more
    n_forced: int = 0  # leading columns that are never swapped out
    excluded: Indices = field(default_factory=lambda: NO_INDICES)

    @property
    def tight_f(self) -> float:
        """The bound to swap down to, so that few columns exceed f in the next scan."""
        return 1 + (self.f - 1) / 10

    @property
    def cutoff(self) -> float:
        """The score from which a column is worth keeping for repair.

        Near a maximum of the volume, swaps reshuffle the scores by more than f - 1. Keeping the
        near misses too saves scans.
        """
        return self.f if self.f >= 1.5 else 0.8 * self.f

    @property
    def shortlist_size(self) -> int:
        """How many columns one scan may add to the candidates."""
        return max(min(20 * self.limit, 2048), 2 * self.limit, 16)
