"""Give each cell a unit in which its error counts as much as any other's.

A weight and a change of units are the same thing, so nothing after this step depends on either.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..._runtime import Array
from ..._runtime.powers import unit_exponent

_FAINT = 1e-3  # of the typical weighted spread: too little to sway the modes, yet above rounding
_MOST_GAIN = 1e6  # so that a cell that hardly varies stays negligible


@dataclass(frozen=True, eq=False)
class Units:
    """A cell's anomaly is divided by ``scale / gains``, which brings the largest to about 1."""

    scale: float
    gains: Array
    weights: Array  # in these units; they sum to 1, and are equal but for the faint cells
    of_error: float  # the unit of the weighted root mean square error

    @property
    def of_cells(self) -> Array:
        """The unit of each cell."""
        return self.scale / self.gains


def units_for(spread: Array, weights: Array) -> Units:
    """Choose the units for cells with these standard deviations, and weights of at most 1."""
    roots = np.sqrt(weights)
    largest = (roots * spread).max() or spread.max()
    scale = math.ldexp(0.5, -unit_exponent(largest))
    typical = math.sqrt(np.mean((roots * spread / scale) ** 2)) or 1
    # A cell of little or no weight is still rebuilt, and may still hold a sensor.
    with np.errstate(divide="ignore", over="ignore"):
        least = np.minimum(_FAINT * typical * (scale / spread), _MOST_GAIN)
    gains = np.where(spread > 0, np.maximum(roots, least), 1)
    own = np.where(spread > 0, (roots / gains) ** 2, weights > 0)
    return Units(scale, gains, own / own.sum(), scale * math.sqrt(own.sum() / weights.sum()))
