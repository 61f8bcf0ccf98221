"""Strong rank-revealing selection: scan, then grow, swap and shrink among few columns.

Every step raises |det R11| / threshold^rank by a factor above 1, so the loops end.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Array, Block, Indices
from .._certify.basis import Basis
from .._certify.rules import Rules, SwapBound
from .._certify.scan import Scan, scan
from .._certify.scores import Scorer
from .greedy import greedy_pivots
from .swaps import swap_down

MAX_SCANS = 100
"""A backstop against cycles of rounding errors; real inputs take a handful of scans."""


@dataclass(frozen=True, eq=False)
class Pool:
    """Allowed columns of A, held in memory, by rising index."""

    indices: Indices
    columns: Array

    def extended(self, indices: Indices, columns: Array) -> "Pool":
        """Return the pool with these columns too."""
        new = ~np.isin(indices, self.indices)
        if not new.any():
            return self
        merged = np.concatenate([self.indices, indices[new]])
        order = np.argsort(merged)
        return Pool(merged[order], np.concatenate([self.columns.T, columns.T[new]])[order].T)

    def local(self, basis: Basis) -> Basis:
        """Renumber a basis by positions in the pool."""
        return basis.renumbered(self.indices.searchsorted(basis.indices))

    def original(self, basis: Basis) -> Basis:
        """Undo `local`."""
        return basis.renumbered(self.indices[basis.indices])


def basis_of(source: ColumnSource, indices: Indices) -> Basis:
    """Factor the given columns."""
    return Basis(indices, source.take(indices))


def grow(source: ColumnSource, basis: Basis, rules: Rules) -> Basis:
    """Add greedy pivots until the limit or the threshold stops them."""
    while True:
        chosen = greedy_pivots(source, rules, basis.indices, basis.Q)
        if len(chosen) == basis.rank:
            return basis
        grown = basis_of(source, chosen)
        first = grown.first_noise(basis.rank, rules.ceiling(grown.rank, source.dtype))
        if first is None:
            return grown
        basis = grown.part(slice(first))
        noise = np.append(_noise_columns(source, basis, rules), chosen[first])
        rules = replace(rules, excluded=np.union1d(rules.excluded, noise))


def _noise_columns(source: ColumnSource, basis: Basis, rules: Rules) -> Indices:
    scorer, ceiling = Scorer(basis, 0), rules.ceiling(basis.rank, source.dtype)

    def in_block(start: int, block: Block) -> Indices:
        return start + scorer.noise_among(block, scorer(block).gamma2, 0, ceiling)

    return np.concatenate(source.collect("find the noise", in_block))


def strong_rrqr(source: ColumnSource, start: Basis, rules: Rules) -> tuple[Basis, Scan]:
    """Extend `start` by pivoted QR, then swap until the rules hold on all of the source."""
    return repair(source, grow(source, start, rules), rules)


def repair(
    source: ColumnSource,
    basis: Basis,
    rules: Rules,
    candidates: Pool | None = None,
    measure: Callable[[Basis, Pool], Scan] | None = None,
) -> tuple[Basis, Scan]:
    """Scan and improve until the rules hold; return the selection and its last scan."""
    if candidates:
        pool = candidates.extended(basis.indices, basis.columns)
    else:
        order = np.argsort(basis.indices)
        pool = Pool(basis.indices[order], basis.columns[:, order])
    local_rules = rules.tightened().for_pool()
    for remaining in range(MAX_SCANS, -1, -1):
        found = measure(basis, pool) if measure else scan(source, basis, rules)
        if _satisfied(basis, found, rules) or not remaining:
            break
        pool = pool.extended(found.shortlist.indices, found.shortlist.columns)
        columns, start = DenseSource(pool.columns), pool.local(basis)
        if candidates:  # too many to update at every swap, so they get scans of their own
            improved = strong_rrqr(columns, start, local_rules)[0]
        else:
            improved = _improve(columns, start, local_rules)
        if np.array_equal(np.sort(improved.indices), np.sort(start.indices)):
            break
        basis = pool.original(improved)
    return basis, found


def _swap_bound(basis: Basis, rules: Rules, bound: SwapBound) -> float:
    """Return f, or more where rounding noise alone could give that score."""
    return max(bound.f, 1 + basis.score_noise(rules.longest, rules.n_forced))


def _redundant(basis: Basis, rules: Rules) -> int | None:
    """Return the position of a chosen column that the others make unnecessary, if there is one.

    Without column i, a column's residual is its score against i over omega_i. Pivoted QR misses
    such columns on matrices like Kahan's, and would overstate the rank.
    """
    if basis.omega_max(rules.n_forced) * rules.threshold(basis.rank, basis.R.dtype) < 2:
        return None
    return rules.n_forced + int(basis.omega2[rules.n_forced :].argmax())


def _satisfied(basis: Basis, found: Scan, rules: Rules) -> bool:
    threshold = rules.threshold(basis.rank, basis.R.dtype)
    complete = basis.rank >= rules.limit or found.largest_signal <= threshold
    is_strong = rules.bound is None or found.f <= _swap_bound(basis, rules, rules.bound)
    return complete and is_strong and _redundant(basis, rules) is None


def _improve(source: DenseSource, start: Basis, rules: Rules) -> Basis:
    """Enforce the rules on a few columns, checking each run of swaps on fresh factors."""
    basis = start
    for _ in range(MAX_SCANS + source.shape[1]):
        basis = grow(source, basis, rules)
        chosen = basis.indices
        if rules.bound:
            bound = _swap_bound(basis, rules, rules.bound)
            chosen = swap_down(source.array, basis, rules.n_forced, bound)
        if np.array_equal(chosen, basis.indices):
            position = _redundant(basis, rules)
            if position is None:
                break
            chosen = np.delete(chosen, position)
        basis = basis_of(source, _pivot_order(source, chosen, rules.n_forced))
    return basis


def _pivot_order(source: DenseSource, chosen: Indices, n_forced: int) -> Indices:
    """Order the columns as pivoted QR would among themselves, after the forced ones."""
    own = DenseSource(source.take(chosen))
    forced = basis_of(own, np.arange(n_forced))
    tiniest = math.sqrt(np.finfo(own.dtype).tiny)
    order = greedy_pivots(own, Rules(len(chosen), tiniest, longest=0), forced.indices, forced.Q)
    if len(order) < len(chosen):
        order = np.concatenate([order, np.setdiff1d(np.arange(len(chosen)), order)])
    return chosen[order]
