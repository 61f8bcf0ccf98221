"""Explain a selection that ended at the numerical rank, and fill it up if k asks for that."""

import math

import numpy as np

from .._inputs.axes import labels_at
from .._inputs.readers.base import Axis
from .._runtime import NO_INDICES, Block, Indices, abbreviate, warn
from .._runtime.blocks import (
    adjoint,
    chunk_width,
    gather,
    multiply,
    ranges,
    residual_norms,
    squared_norms,
    within,
)
from .._runtime.noise import eps, noise_floor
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

    source = outcome.on_stand_in().surveyed.source
    useful = np.concatenate(source.collect("find unused columns", first_nonzero))
    zeros = np.setdiff1d(indices[len(taken) :], useful)
    return np.concatenate([taken, useful, zeros])[: len(indices)]


def warn_of_units(outcome: Outcome, axis: Axis | None) -> None:
    """Report columns that count as noise only beside much larger ones."""
    rtol, rules, basis = outcome.request.rtol or 0, outcome.rules, outcome.basis
    # A coarse tolerance asks for the large columns, and not for the rank.
    if basis.rank >= rules.limit or rtol > eps(basis.dtype) ** (1 / 3):
        return
    noise = noise_floor(basis.rank, basis.dtype)
    floor, share = noise * rules.longest, max(math.sqrt(noise), rtol)
    if share * outcome.surveyed.shortest >= floor or not floor:
        return
    outcome = outcome.on_stand_in()
    source, basis = outcome.surveyed.source, outcome.basis
    basis, barred = basis.renumbered(basis.indices), np.union1d(rules.excluded, basis.indices)

    def hidden(start: int, block: Block) -> Indices:
        is_short = share * np.sqrt(squared_norms(block)) < floor
        is_short[within(barred, start, block.shape[1])] = False
        short, found = np.flatnonzero(is_short), [NO_INDICES]
        for part in ranges(len(short), chunk_width(basis.height)):
            columns = gather(block, short[part])
            peaks = np.maximum(np.abs(columns).max(axis=0), np.finfo(basis.dtype).tiny)
            columns /= peaks  # or their squares could underflow
            coordinates, every = multiply(adjoint(basis.Q), columns), np.arange(columns.shape[1])
            left = np.sqrt(residual_norms(basis.Q, columns, every, coordinates))
            magnified = basis.combination_noise(basis.coefficients(coordinates))
            visible = np.maximum(share * np.sqrt(squared_norms(columns)), 4 * magnified)
            found.append(start + short[part][(left > visible) & (left * peaks <= floor)])
        return np.concatenate(found)

    lost = np.concatenate(source.collect("check the units", hidden))
    if len(lost):
        labels = labels_at(axis, lost)
        warn(
            f"the columns {abbreviate(lost if labels is None else labels)} count as rounding noise "
            "only because others are so much longer; if the columns have different units, pass "
            "scale=True",
            UserWarning,
        )
