"""Extend a basis by any way to pivot, but by no column that is magnified noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import NO_INDICES, Block, Indices, tuning
from .._certify.basis import Basis, basis_of
from .._certify.known import Pivoted
from .._certify.rules import Rules, tolerance_for
from .._certify.scan import Scan, scan
from .._certify.scores import Scorer, noise_among
from .._cost_model import copying_pays, is_small
from .exact import Columns, Target, pivot_exactly
from .reflection import reflected_pivots
from .streamed import streamed_pivots

Pivoting: TypeAlias = Callable[[ColumnSource, Basis, Rules, Indices], Pivoted]
"""Extends a basis, by none of the given columns, until the limit or the threshold stops it."""


def exact_pivots(
    source: ColumnSource, start: Basis, rules: Rules, barred: Indices, target: Target | None = None
) -> Pivoted:
    """Extend a basis by the pivots of column-pivoted QR, or by the best for a `target`.

    A target needs the source in memory.
    """
    size, is_elsewhere = (*source.shape, rules.limit), source.out_of_core
    if target is None and not is_elsewhere and copying_pays(*size):
        return reflected_pivots(source, start, rules, barred, is_exact=True)
    is_at_hand = isinstance(source, DenseSource) and source.is_in_place
    is_bulky = not is_at_hand and math.prod(source.shape) > tuning().small_entries
    if target is None and (is_elsewhere or is_bulky or not is_small(*size)):
        chosen = streamed_pivots(source, start, rules, barred)
        return Pivoted(basis_of(source, chosen) if len(chosen) > start.rank else start)
    floors = rules.floors(min(rules.limit, source.shape[1]), source.dtype)
    source.ledger.begin_pass("pivots")
    A = source.whole()
    found = pivot_exactly(Columns.of(A), floors, given=start.indices, barred=barred, target=target)
    return found.pivoted()


def grow(
    source: ColumnSource,
    start: Basis,
    rules: Rules,
    pivots: Pivoting = exact_pivots,
    barred: Indices = NO_INDICES,
) -> Pivoted:
    """Add pivots until the limit or the threshold stops them, but no `barred` or excluded one."""
    found = Pivoted(start)
    barred = np.union1d(rules.excluded, barred) if len(barred) else rules.excluded
    for _ in range(tuning().most_noise_rounds if start.rank < rules.limit else 0):
        rank, grown = found.basis.rank, pivots(source, found.basis, rules, barred)
        if grown.basis.rank == rank:
            return grown if grown.known else found
        first = grown.basis.first_noise(rank, rules.ceiling(grown.basis.rank, source.dtype))
        if first is None:
            return grown
        basis, known = found = grown.leading(first)
        if known and is_complete(basis, scan(source, basis, rules.without_swaps(), known), rules):
            break
        noise = np.append(_noise_columns(source, basis, rules), grown.basis.indices[first])
        barred = np.union1d(barred, noise)
    return found


def is_complete(basis: Basis, found: Scan, rules: Rules) -> bool:
    """Tell whether the scan leaves no column to add."""
    threshold = rules.threshold(basis.rank, basis.dtype)
    return bool(basis.rank >= rules.limit or found.largest_signal <= threshold)


def _noise_columns(source: ColumnSource, basis: Basis, rules: Rules) -> Indices:
    scorer, ceiling = Scorer(basis, 0), rules.ceiling(basis.rank, source.dtype)

    def in_block(start: int, block: Block) -> Indices:
        gamma2, coordinates = scorer(block).gamma2, partial(scorer.coordinates, block)
        return start + noise_among(basis, gamma2, 0, ceiling, coordinates)

    return np.concatenate(source.collect("find the noise", in_block))


def in_pivot_order(basis: Basis, n_forced: int, target: Target | None = None) -> Basis:
    """Factor the columns in the order in which pivoting would take them, after the forced ones."""
    own, rank = DenseSource(basis.columns), basis.rank
    tiny = tolerance_for(None, 0, own.dtype)
    if rank == n_forced:
        return basis
    every, forced = Rules(limit=rank, longest=0, tolerance=tiny), basis_of(own, np.arange(n_forced))
    ordered = exact_pivots(own, forced, every, NO_INDICES, target).basis
    if ordered.rank < rank:
        return basis.part(np.append(ordered.indices, np.delete(np.arange(rank), ordered.indices)))
    return ordered.renumbered(basis.indices[ordered.indices])
