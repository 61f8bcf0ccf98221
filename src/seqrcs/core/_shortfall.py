"""Explain a selection that ended at the numerical rank, and fill it up if k asks for that."""

import math
from typing import Any

import numpy as np

from .._inputs.axes import labels_at
from .._inputs.readers.base import Axis
from .._runtime import Array, Block, Indices, abbreviate, warn
from .._runtime.blocks import (
    squared_norms,
    within,
)
from .._runtime.noise import eps, noise_floor
from ._certify.projected import Projected, columns_where
from ._request import Outcome


def padded(outcome: Outcome) -> Indices:
    """Return the indices, with a warning if unused columns fill them up. Zero ones come last."""
    indices, taken = outcome.indices, outcome.unpadded
    missing = len(indices) - len(taken)
    if not missing:
        return indices
    warn(
        f"k={len(indices)} exceeds the numerical rank, {outcome.basis.rank}, so the last {missing} "
        "of the indices are arbitrary; pass rtol=0 as well to stop at the rank, or oversample=True "
        "to choose the further columns well",
        UserWarning,
    )
    if outcome.surveyed.shortest:
        return indices
    barred = np.union1d(taken, outcome.rules.excluded)

    def first_nonzero(start: int, block: Block) -> Indices:
        is_useful = squared_norms(block) > 0
        is_useful[within(barred, start, block.shape[1])] = False
        return start + np.flatnonzero(is_useful)[:missing]

    source = outcome.surveyed.source
    useful = np.concatenate(source.collect("find unused columns", first_nonzero))
    zeros = np.setdiff1d(indices[len(taken) :], useful)
    return np.concatenate([taken, useful, zeros])[: len(indices)]


def may_hide_columns(rtol: float, rank: int, dtype: Any, longest: float, shortest: float) -> bool:
    """Tell whether a visible share of the shortest column could be below the longest's noise."""
    noise = noise_floor(rank, dtype)
    # A coarse tolerance asks for the large columns, and not for the rank.
    return (
        rtol <= eps(dtype) ** (1 / 3) and max(math.sqrt(noise), rtol) * shortest < noise * longest
    )


def warn_of_units(outcome: Outcome, axis: Axis | None) -> None:
    """Report columns that count as noise only beside much larger ones."""
    rtol, rules, basis = outcome.request.rtol or 0, outcome.rules, outcome.basis
    shortest = outcome.surveyed.shortest
    if basis.rank >= rules.limit or not may_hide_columns(
        rtol, basis.rank, basis.dtype, rules.longest, shortest
    ):
        return
    noise = noise_floor(basis.rank, basis.dtype)
    floor, share = noise * rules.longest, max(math.sqrt(noise), rtol)

    def is_hidden(own: Projected) -> Array:
        visible = np.maximum(share * own.lengths, 4 * basis.combination_noise(own.coefficients))
        return (
            (own.residuals > visible) & (own.residuals * own.units <= floor) & ~_fade(own.columns)
        )

    source = outcome.surveyed.source
    lost = columns_where(source, basis, "check the units", is_hidden, shorter_than=floor / share)
    lost = np.setdiff1d(lost, np.union1d(rules.excluded, basis.indices))
    if len(lost):
        labels = labels_at(axis, lost)
        warn(
            f"the columns {abbreviate(lost if labels is None else labels)} count as rounding noise "
            "only because others are so much longer; if the columns have different units, pass "
            "scale=True",
            UserWarning,
        )


def _fade(columns: Array) -> Array:
    """Tell which columns with a peak of 1 fall far below it in most of their nonzero entries.

    The tails of a kernel do, and a variable in small units does not.
    """
    sizes = np.abs(columns)
    return 2 * np.count_nonzero(sizes >= 1e-3, axis=0) < np.count_nonzero(sizes, axis=0)
