"""Strong rank-revealing selection: scan, then grow, swap and shrink among few columns.

Every step raises |det R11| / threshold^rank by a factor above 1. Near the noise, rounding errors
could undo that, so the loops are bounded too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import tuning
from .._certify.basis import Basis, basis_of
from .._certify.rules import Rules
from .._certify.scan import Scan, scan
from .._request import Pool
from .growth import Pivoting, exact_pivots, grow, in_pivot_order, is_complete
from .swaps import Tableau

Measure: TypeAlias = Callable[[Basis, Pool | None], Scan]


def strong_rrqr(
    source: ColumnSource, start: Basis, rules: Rules, pivots: Pivoting = exact_pivots
) -> Basis:
    """Extend `start` by pivoted QR, then swap until the rules hold on all of the source."""
    basis, known = grow(source, start, rules, pivots)
    return repair(source, basis, rules, found=scan(source, basis, rules, known))[0]


def repair(
    source: ColumnSource,
    basis: Basis,
    rules: Rules,
    *,
    candidates: Pool | None = None,
    measure: Measure | None = None,
    found: Scan | None = None,
) -> tuple[Basis, Scan]:
    """Scan and improve until the rules hold; return the selection and its last scan.

    `candidates` join the columns that the scans shortlist. `measure` takes the place of a plain
    scan, and `found` is the first scan, if that has been made.
    """
    pool = candidates and candidates.extended(basis.indices, lambda new: basis.columns[:, new])
    measure = measure or (lambda basis, _: scan(source, basis, rules))
    found, local_rules = found or measure(basis, pool), rules.tightened().for_pool()
    for _ in range(tuning().most_scans):
        if _satisfied(basis, found, rules):
            break
        if pool is None:
            order = np.argsort(basis.indices)
            pool = Pool(basis.indices[order], basis.columns[:, order])
        pool = pool.with_shortlist(found.shortlist, source)
        columns, start = DenseSource(pool.columns), pool.local(basis)
        # Candidates are too many to update at every swap, so they get scans of their own.
        improved = (strong_rrqr if candidates else _improve)(columns, start, local_rules)
        if np.array_equal(np.sort(improved.indices), np.sort(start.indices)):
            if is_complete(basis, found, rules):
                break
            # The scan and the pivots round differently, and disagree on a residual close to the
            # tolerance. One more column settles it, unless that residual is noise.
            one_more = replace(local_rules, limit=start.rank + 1, tolerance=rules.tolerance / 2)
            improved = grow(columns, start, one_more).basis
            if improved.rank == start.rank:
                break
        basis = pool.original(improved)
        found = measure(basis, pool)
    return basis, found


def reachable_f(basis: Basis, rules: Rules) -> float:
    """Return f, or more where rounding noise alone could give that score."""
    return max(rules.f, 1 + basis.score_noise(rules.longest, rules.n_forced))


def is_strong(basis: Basis, found: Scan, rules: Rules) -> bool:
    """Tell whether the scan leaves no swap to make."""
    return found.f <= rules.f or found.f <= reachable_f(basis, rules)


def _redundant(basis: Basis, rules: Rules) -> int | None:
    """Return the position of a chosen column that the others make unnecessary, if there is one.

    Without column i, a column's residual is its score against i over omega_i. Pivoted QR misses
    such columns on matrices like Kahan's, and would overstate the rank.
    """
    if not basis.omega_exceeds(2 / rules.threshold(basis.rank, basis.dtype), rules.n_forced):
        return None
    return rules.n_forced + int(basis.omega2[rules.n_forced :].argmax())


def _satisfied(basis: Basis, found: Scan, rules: Rules) -> bool:
    is_done = is_complete(basis, found, rules) and is_strong(basis, found, rules)
    return is_done and _redundant(basis, rules) is None


def _improve(source: DenseSource, start: Basis, rules: Rules) -> Basis:
    """Enforce the rules on a few columns. The next scan checks the last run of swaps."""
    basis, is_settled = start, False
    for _ in range(tuning().most_swap_rounds):
        rank, basis = basis.rank, grow(source, basis, rules).basis
        chosen, is_settled = basis.indices, is_settled and basis.rank == rank
        if rules.swaps and not is_settled and rules.n_forced < basis.rank < source.shape[1]:
            tableau = Tableau.of(source.array, basis)
            chosen, is_settled = tableau.swap_down(
                chosen, rules.n_forced, reachable_f(basis, rules)
            )
        if np.array_equal(chosen, basis.indices):
            position = _redundant(basis, rules)
            if position is None:
                break
            chosen, is_settled = np.delete(chosen, position), False
        if rules.repairs_least:  # the columns that came in for their volume go last
            is_new = ~np.isin(chosen, basis.indices)
            basis = basis_of(source, chosen[np.argsort(is_new, kind="stable")])
        else:
            basis = in_pivot_order(basis_of(source, chosen), rules.n_forced)
    return basis
