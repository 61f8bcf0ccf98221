"""Find the verdicts that rest on how the data was rounded, and report those it cannot decide."""

from typing import Any

import numpy as np

from ..._inputs.axes import labels_at
from ..._inputs.readers.base import Axis
from ..._runtime import Array, abbreviate, warn
from ..._runtime.noise import magnified_floor
from ._elimination import Elimination

_HOLDS = 1e-4  # a relation that holds to four digits is one, however large its terms
_FAILS = 0.1  # and one that fails in the first digit is none
_USUAL = 0.25  # of the noise floor: sums and products of rounded columns leave less


def _exceeds_double(found: Elimination) -> Array:
    """Flag the residuals that are above the noise of double precision."""
    return found.residuals > magnified_floor(found.rank, np.maximum(found.terms, 2), np.float64)


def hangs_on_rounding(found: Elimination, dtype: Any) -> bool:
    """Tell whether some residual is within the noise of single precision, but not of double."""
    is_open = _exceeds_double(found) & (found.residuals <= found.possible_noise)
    return np.finfo(dtype).bits < 64 and bool(is_open.any())


def warn_if_undecided(found: Elimination, tolerances: Array, dtype: Any, axis: Axis | None) -> None:
    """Name the columns whose residuals could be noise, but are too long to be sure of that."""
    residuals = found.residuals
    is_open = (residuals > tolerances) & (residuals <= np.minimum(found.possible_noise, _FAILS))
    is_long = residuals > _HOLDS
    if np.finfo(dtype).bits < 64:
        is_long |= _exceeds_double(found) & (residuals > _USUAL * found.possible_noise)
    for verdict, flags in ("kept", found.is_kept), ("dropped", ~found.is_kept & is_long):
        if len(columns := np.flatnonzero(is_open & flags)):
            labels = labels_at(axis, columns)
            warn(
                f"{dtype} cannot decide whether the columns "
                f"{abbreviate(columns if labels is None else labels, 20)} are independent: their "
                f"residuals, of up to {residuals[columns].max():.1g} of their norms, may be real "
                f"or rounding errors. They are {verdict}; centre columns before taking their "
                "powers or differences, use higher precision, or decide with rtol",
                UserWarning,
            )
