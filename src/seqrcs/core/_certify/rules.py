"""What a selection must satisfy."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices, tuning
from ..._runtime.noise import SUM_ERROR, eps, magnified_floor, noise_floor, noise_floors, tiny


@dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """When a selection is complete, and what it may not do."""

    limit: int  # at most this many columns
    longest: float  # the largest norm of an allowed column, which sets the size of rounding errors
    tolerance: float = 0  # stop early when no allowed column has a longer residual
    f: float = math.inf  # no allowed swap may raise the volume by more
    n_forced: int = 0  # leading columns that are never swapped out
    excluded: Indices = field(default_factory=lambda: NO_INDICES)  # by the caller, rising
    terms: float = 0  # how many rounded terms each entry already sums, as in a sketch
    expects_limit: bool = True  # the caller gave no tolerance, so it pays to plan for the limit
    repairs_least: bool = False  # swap only down to f and keep the order, as volume is not the aim

    @property
    def swaps(self) -> bool:
        """Whether there is a bound on the scores; without one, columns only join and leave."""
        return self.f < math.inf

    def threshold(self, rank: int, dtype: Any) -> float:
        """Return the residual that a column must exceed to join `rank` others."""
        return max(self.tolerance, noise_floor(rank + self.terms, dtype) * self.longest)

    def floors(self, count: int, dtype: Any) -> Array:
        """Return the squared thresholds of the first ranks."""
        noise = noise_floors(count, self.terms, dtype) * self.longest
        return np.square(np.maximum(noise, self.tolerance))

    def ceiling(self, rank: int, dtype: Any) -> float:
        """Return the longest residual that may count as noise which large coefficients magnify.

        A longer one is worth a column, even if that makes a forced one redundant. So is one that
        a tolerance calls for, unless coefficients of 2 could explain it.
        """
        ceiling = magnified_floor(rank, 2 * math.sqrt(rank + 1) * self.longest, dtype)
        if self.tolerance < eps(dtype) ** 2 * self.longest:
            return max(ceiling, eps(dtype) ** (2 / 3) * self.longest)
        return ceiling

    def without_swaps(self) -> "Rules":
        """Return the rules that ask only for the rank or the tolerance."""
        return replace(self, f=math.inf)

    def tightened(self) -> "Rules":
        """Return the rules to swap down to, so that few columns exceed f in the next scan."""
        return replace(
            self, f=1 + (self.f - 1) * (0.99 if self.repairs_least else tuning().tightening)
        )

    def for_pool(self) -> "Rules":
        """Return the rules among candidates, which are all allowed and have their own numbers."""
        return replace(self, excluded=NO_INDICES)

    @property
    def cutoff(self) -> float:
        """The score from which a column enters the shortlist.

        Near a maximum of the volume, swaps reshuffle the scores by more than f - 1. Keeping the
        near misses too saves scans.
        """
        return self.f if self.f >= 1.5 else 0.8 * self.f

    @property
    def shortlist_size(self) -> int:
        """How many columns one scan may add to the candidates."""
        return max(min(20 * self.limit, 2048), 2 * self.limit, 16)


def tolerance_for(rtol: float | None, longest: float, dtype: Any) -> float:
    """Return the absolute tolerance. A residual that equals it is within it, however rounded."""
    return max((rtol or 0) * (1 + SUM_ERROR * eps(dtype)) * longest, math.sqrt(tiny(dtype)))
