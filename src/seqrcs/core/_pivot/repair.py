"""Strong rank-revealing selection: scan, then grow, swap and shrink among few columns.

Every step raises |det R11| / threshold^rank by a factor above 1, so the loops end.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Block, Indices
from ..._runtime.narrow import column_norms
from .._certify.basis import Basis
from .._certify.known import Known
from .._certify.rules import Rules, SwapBound
from .._certify.scan import Scan, scan
from .._certify.scores import Scorer, noise_among
from .._cost_model import is_small
from .._request import Pool
from .exact import compiled_pivots
from .reflection import reflected_pivots
from .streamed import greedy_pivots
from .swaps import Tableau

Pivoting: TypeAlias = Callable[[ColumnSource, Basis, Rules], Basis]
"""Extends a basis until the limit or the threshold stops it."""

MAX_SCANS = 100
"""A backstop against cycles of rounding errors; real inputs take a handful of scans."""


def basis_of(source: ColumnSource, indices: Indices) -> Basis:
    """Factor the given columns."""
    return Basis(indices, source.take(indices))


def exact_pivots(source: ColumnSource, start: Basis, rules: Rules) -> Basis:
    """Extend a basis by the pivots of column-pivoted QR."""
    if start.rank >= rules.limit:
        return start
    if source.out_of_core or not is_small(*source.shape, rules.limit):
        chosen = greedy_pivots(source, rules, start.indices, start.Q)
        return basis_of(source, chosen) if len(chosen) > start.rank else start
    limit = min(rules.limit, source.shape[1])
    floors = rules.threshold(np.arange(limit), source.dtype) ** 2
    source.ledger.begin_pass("pivots")
    A = source.whole()
    chosen, Qt, rows, gamma2 = compiled_pivots(
        A, floors, start.indices, rules.excluded, column_norms(A)
    )
    known = Known.in_place(chosen, rows, gamma2)
    return Basis.found(source, chosen, Q=Qt.T, R=np.triu(rows[:, chosen]), known=known)


def grow(
    source: ColumnSource, basis: Basis, rules: Rules, pivots: Pivoting = exact_pivots
) -> Basis:
    """Add pivots until the limit or the threshold stops them, but none that is magnified noise."""
    while True:
        grown = pivots(source, basis, rules)
        if grown.rank == basis.rank:
            return grown
        first = grown.first_noise(basis.rank, rules.ceiling(grown.rank, source.dtype))
        if first is None:
            return grown
        basis = grown.leading(first)
        if basis.known and _is_complete(basis, scan(source, basis, rules.without_swaps()), rules):
            return basis
        noise = np.append(_noise_columns(source, basis, rules), grown.indices[first])
        rules = replace(rules, excluded=np.union1d(rules.excluded, noise))


def _noise_columns(source: ColumnSource, basis: Basis, rules: Rules) -> Indices:
    scorer, ceiling = Scorer(basis, 0), rules.ceiling(basis.rank, source.dtype)

    def in_block(start: int, block: Block) -> Indices:
        gamma2, coordinates = scorer(block).gamma2, partial(scorer.coordinates, block)
        return start + noise_among(basis, gamma2, 0, ceiling, coordinates)

    # A chosen column's own residual is noise too, but it must stay allowed.
    return np.setdiff1d(np.concatenate(source.collect("find the noise", in_block)), basis.indices)


def strong_rrqr(
    source: ColumnSource, start: Basis, rules: Rules, pivots: Pivoting = exact_pivots
) -> Basis:
    """Extend `start` by pivoted QR, then swap until the rules hold on all of the source."""
    return repair(source, grow(source, start, rules, pivots), rules)[0]


def repair(
    source: ColumnSource,
    basis: Basis,
    rules: Rules,
    candidates: Pool | None = None,
    measure: Callable[[Basis, Pool | None], Scan] | None = None,
    found: Scan | None = None,
) -> tuple[Basis, Scan]:
    """Scan and improve until the rules hold; return the selection and its last scan.

    `found` is the first scan, if that has been made.
    """
    pool = candidates and candidates.extended(basis.indices, lambda new: basis.columns[:, new])
    local_rules = rules.tightened().for_pool()
    for remaining in range(MAX_SCANS, -1, -1):
        if found is None or remaining < MAX_SCANS:
            found = measure(basis, pool) if measure else scan(source, basis, rules)
        if _satisfied(basis, found, rules) or not remaining:
            break
        if pool is None:
            order = np.argsort(basis.indices)
            pool = Pool(basis.indices[order], basis.columns[:, order])
        pool = pool.with_shortlist(found.shortlist, source)
        columns, start = DenseSource(pool.columns), pool.local(basis)
        if candidates:  # too many to update at every swap, so they get scans of their own
            improved = strong_rrqr(columns, start, local_rules)
        else:
            improved = _improve(columns, start, local_rules)
        if np.array_equal(np.sort(improved.indices), np.sort(start.indices)):
            if _is_complete(basis, found, rules):
                break
            # The scan and the pivots round differently, and disagree on a residual close to the
            # tolerance. One more column settles it, unless that residual is noise.
            doubtful = replace(local_rules, limit=start.rank + 1, tolerance=rules.tolerance / 2)
            improved = grow(columns, start, doubtful)
            if improved.rank == start.rank:
                break
        basis = pool.original(improved)
    assert found is not None
    return basis, found


def swap_bound(basis: Basis, rules: Rules, bound: SwapBound) -> float:
    """Return f, or more where rounding noise alone could give that score."""
    return max(bound.f, 1 + basis.score_noise(rules.longest, rules.n_forced))


def is_strong(basis: Basis, found: Scan, rules: Rules) -> bool:
    """Tell whether the scan leaves no swap to make."""
    bound = rules.bound
    return bound is None or found.f <= bound.f or found.f <= swap_bound(basis, rules, bound)


def _redundant(basis: Basis, rules: Rules) -> int | None:
    """Return the position of a chosen column that the others make unnecessary, if there is one.

    Without column i, a column's residual is its score against i over omega_i. Pivoted QR misses
    such columns on matrices like Kahan's, and would overstate the rank.
    """
    if not basis.omega_exceeds(2 / rules.threshold(basis.rank, basis.dtype), rules.n_forced):
        return None
    return rules.n_forced + int(basis.omega2[rules.n_forced :].argmax())


def _is_complete(basis: Basis, found: Scan, rules: Rules) -> bool:
    threshold = rules.threshold(basis.rank, basis.dtype)
    return bool(basis.rank >= rules.limit or found.largest_signal <= threshold)


def _satisfied(basis: Basis, found: Scan, rules: Rules) -> bool:
    is_done = _is_complete(basis, found, rules) and is_strong(basis, found, rules)
    return is_done and _redundant(basis, rules) is None


def _improve(source: DenseSource, start: Basis, rules: Rules) -> Basis:
    """Enforce the rules on a few columns, checking each run of swaps on fresh factors."""
    basis = start
    for _ in range(MAX_SCANS + source.shape[1]):
        basis = grow(source, basis, rules)
        chosen = basis.indices
        if rules.bound and rules.n_forced < basis.rank < source.shape[1]:
            bound = swap_bound(basis, rules, rules.bound)
            chosen = Tableau.of(source.array, basis).swap_down(chosen, rules.n_forced, bound)
        if np.array_equal(chosen, basis.indices):
            position = _redundant(basis, rules)
            if position is None:
                break
            chosen = np.delete(chosen, position)
        basis = _in_pivot_order(source, chosen, rules.n_forced)
    return basis


def _in_pivot_order(source: DenseSource, chosen: Indices, n_forced: int) -> Basis:
    """Factor the columns as pivoted QR would order them among themselves, after the forced ones."""
    own = DenseSource(source.take(chosen))
    rules = Rules(len(chosen), math.sqrt(np.finfo(own.dtype).tiny), longest=0)
    pivots = exact_pivots if is_small(*own.shape, rules.limit) else reflected_pivots
    ordered = pivots(own, basis_of(own, np.arange(n_forced)), rules)
    if ordered.rank < len(chosen):
        order = np.concatenate(
            [ordered.indices, np.setdiff1d(np.arange(len(chosen)), ordered.indices)]
        )
        return basis_of(source, chosen[order])
    return ordered.renumbered(chosen[ordered.indices])
