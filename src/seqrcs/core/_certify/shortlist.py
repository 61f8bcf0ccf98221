"""The columns that a scan hands to the repair step."""

from dataclasses import dataclass

import numpy as np

from ..._runtime import NO_INDICES, Array, Indices


@dataclass(frozen=True, eq=False)
class Shortlist:
    """Columns by rising index, with their priorities and their entries."""

    indices: Indices
    priorities: Array
    columns: Array | None  # None if the scan made no pass


NO_SHORTLIST = Shortlist(NO_INDICES, np.empty(0), None)


@dataclass(frozen=True)
class Ranking:
    """Keeps the `size / 2` most urgent columns, and the most urgent of as many index ranges.

    In smooth data the highest scores all sit around one peak, so they alone would repair one
    column a scan. The rule does not depend on how the columns are cut into blocks.
    """

    size: int
    n: int

    def keep(self, indices: Indices, priorities: Array, slack: float = 0) -> Indices:
        """Return the positions to keep; with `slack`, all that errors of that size could keep.

        Priorities may come in pairs, of which the second decides within a range.
        """
        half = self.size // 2
        if len(indices) <= half:
            return np.arange(len(indices))
        priorities, local = priorities.T if priorities.ndim == 2 else (priorities, priorities)
        ranges, peaks = indices // -(-self.n // half), np.full(half, -np.inf, local.dtype)
        np.maximum.at(peaks, ranges, local)
        best = peaks[ranges]
        cut = np.partition(priorities, -half)[-half]
        if slack:
            return np.flatnonzero(priorities >= np.minimum(best, cut) - slack)
        local_best = np.flatnonzero(local == best)
        kept = priorities > cut
        kept[np.flatnonzero(priorities == cut)[: half - np.count_nonzero(kept)]] = True
        kept[local_best[np.unique(ranges[local_best], return_index=True)[1]]] = True
        return np.flatnonzero(kept)

    def merge(self, left: Shortlist, right: Shortlist) -> Shortlist:
        """Combine the shortlists of adjacent blocks."""
        if not len(left.indices) or not len(right.indices):
            return left if len(left.indices) else right
        assert left.columns is not None
        assert right.columns is not None
        indices = np.concatenate([left.indices, right.indices])
        priorities = np.concatenate([left.priorities, right.priorities])
        kept = self.keep(indices, priorities)
        columns = np.concatenate([left.columns.T, right.columns.T])[kept].T
        return Shortlist(indices[kept], priorities[kept], columns)
