"""Score all points by the core's scan, and swap until they meet f.

R and the residuals are all that a scan needs of any A with ``A^H A = K``, so it reads no entry.
"""

import math
from dataclasses import replace

import numpy as np

from ..._inputs.sources import DenseSource
from ..._runtime import Indices, tuning
from ..._runtime.blocks import gather, real_dtype
from ...core._internal import Basis, Explicit, Known, Rules, Scan, Tableau, largest_few, scan
from ._factor import Factor
from ._pivots import Search, root_of

_LIKELY = 32  # one point in so many is scored first


def repaired(search: Search, rules: Rules) -> Scan:
    """Swap and grow until no score exceeds the f of the rules, and return the last scan."""
    factor, basis = search.factor, _basis(search.factor)
    count = factor.entries.n // _LIKELY
    if rules.swaps and count >= tuning().kernel_sample:
        # High scores come with large residuals. Mending those first mostly spares a second scan.
        residuals = np.where(search.is_allowed, factor.residuals, 0)
        likely = np.sort(largest_few(residuals, count, factor.entries.dtype))
        likely = likely[residuals[likely] > 0]
        if _improve(search, basis, _scanned(factor, basis, rules.for_pool(), likely), rules):
            basis = _basis(factor)
    found = _scanned(factor, basis, rules)
    for _ in range(tuning().most_scans):
        if not _improve(search, basis, found, rules):
            break
        found = _scanned(factor, basis := _basis(factor), rules)
    return found


def _basis(factor: Factor) -> Basis:
    triangle = gather(factor.R, factor.pivots)
    return Basis(factor.pivots, Explicit(triangle, np.eye(factor.rank, dtype=bool), triangle))


def _scanned(factor: Factor, basis: Basis, rules: Rules, points: Indices | None = None) -> Scan:
    """Score all the other points, or only some."""
    R = factor.R
    if points is None:
        points = np.delete(np.arange(factor.entries.n), factor.pivots)
    gamma2 = np.maximum(factor.residuals[points], 0).astype(real_dtype(R.dtype), copy=False)
    known = Known(points, R, points, gamma2, is_downdated=False)  # nothing could measure them again
    return scan(DenseSource(R), basis, replace(rules, limit=basis.rank), known)


def _improve(search: Search, basis: Basis, found: Scan, rules: Rules) -> bool:
    """Swap in some of the points that a scan has shortlisted, and tell whether any came in."""
    factor, rank = search.factor, basis.rank
    if found.f <= rules.f:
        return False
    # An error e in a residual adds e omega**2 to a squared score.
    reachable = math.sqrt(1 + factor.floor() * basis.omega_max(rules.n_forced) ** 2)
    if found.f <= reachable:
        return False
    points = found.shortlist.indices[np.argsort(-found.shortlist.priorities)[: search.swap_size()]]
    chosen = _swapped(factor, basis, points, rules.n_forced, max(rules.tightened().f, reachable))
    if len(entering := points[chosen[chosen >= rank] - rank]):
        factor.exchange(np.sort(chosen[chosen < rank]), entering)
        search.grow()  # a swap may lift a residual above the tolerance
    return bool(len(entering))


def _swapped(factor: Factor, basis: Basis, points: Indices, n_forced: int, bound: float) -> Indices:
    """Swap among the pivots and some other points; return positions among them, in that order."""
    rank, root = factor.rank, root_of(factor.schur(points), factor.floor())
    X = np.hstack([np.eye(rank, dtype=basis.dtype), basis.coefficients(gather(factor.R, points))])
    residuals = np.hstack([np.zeros((len(root), rank)), root]).astype(basis.dtype, order="C")
    tableau = Tableau(X, basis.inverse, residuals)
    return tableau.swap_down(np.arange(rank), n_forced, bound)[0]
