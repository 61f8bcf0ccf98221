"""Where sensors may go, what they cost there, and how noisy they are."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ..._runtime import NO_INDICES, Array, Indices
from ._grid import Grid


@dataclass(frozen=True, eq=False)
class Sites:
    """What the caller says about sensors. Positions count the cells that exist."""

    noise: Array  # variances, on the prior's scale
    prices: Array  # 1 + cost
    forced: Indices
    excluded: Indices
    points: Array | None  # sensors must lie at least 1 apart in these coordinates

    def among(self, kept: Indices) -> "Sites":
        """Keep some allowed cells, in rising order, among them the forced ones."""
        points = None if self.points is None else self.points[kept]
        forced = kept.searchsorted(self.forced)
        return Sites(self.noise[kept], self.prices[kept], forced, NO_INDICES, points)


def check_sites(
    grid: Grid,
    count: int,
    units: Array,
    noise: Any,
    include: Any,
    exclude: Any,
    costs: Any,
    min_distance: Any,
) -> Sites:
    """Check the arguments, and raise if they rule out `count` sensors from the start."""
    included, barred = grid.chosen("include", include), grid.chosen("exclude", exclude)
    for index in included[~np.isin(included, grid.cells)][:1]:
        raise ValueError(
            f"include holds {grid.describe(index)}, where fields is NaN or masked; remove it"
        )
    for index in np.intersect1d(included, barred)[:1]:
        raise ValueError(
            f"include and exclude both hold {grid.describe(index)}; remove it from one"
        )
    if len(included) > count:
        raise ValueError(
            f"include holds {len(included)} cells but n_sensors={count}; "
            "raise n_sensors or include fewer"
        )
    forced, excluded = (
        grid.cells.searchsorted(included),
        np.flatnonzero(np.isin(grid.cells, barred)),
    )
    if count > len(grid.cells) - len(excluded):
        raise ValueError(
            f"n_sensors={count} is too many: fields has {len(grid.cells)} cells with values, and "
            f"exclude bars {len(excluded)} of them; lower n_sensors or exclude fewer"
        )
    points = grid.points(min_distance)
    if points is not None:
        is_close = np.triu(cdist(points[forced], points[forced]) < 1, 1)
        for pair in np.argwhere(is_close)[:1]:
            raise ValueError(
                f"include holds {' and '.join(map(grid.describe, included[pair]))}, which are "
                f"closer than min_distance={min_distance}; remove one or lower min_distance"
            )
    # Beyond this a reading says nothing, and its square might overflow.
    deviations = np.minimum(grid.amounts("noise", noise), units * 1e30) / units
    prices = 1 + grid.amounts("costs", 0 if costs is None else costs)
    return Sites(deviations**2, prices, forced, excluded, points)
