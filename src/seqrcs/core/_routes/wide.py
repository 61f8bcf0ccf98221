"""The route for many more columns than rows: SE-QRCS."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Indices
from ..._runtime.blocks import squared_norms
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._certify.scores import squared_residuals
from .._cost_model import is_small, leader_count
from .._pivot.projection import projected_pivots
from .._pivot.repair import strong_rrqr
from .._request import Pool, Proposal, Request, Route
from .._sketch.operators import SparseOperator
from .._sketch.survey import Survey, survey
from .screening import screened_scan


@dataclass(frozen=True)
class Wide(Route):
    """Algorithm 1 of Fakih and Grigori, with the embedding Omega."""

    omega: SparseOperator

    def propose(self, source: ColumnSource, request: Request) -> Proposal:
        # 1. Sketch: B = A Omega^T.
        surveyed = self._sketch(source, request)
        forced, rules = request.start(surveyed)
        # 2. Take k' pivots of B by strong RRQR.
        pivots = self._sketch_pivots(surveyed, forced, rules, request)
        # 3. Find the columns of A that feed them.
        candidates = np.concatenate([self.omega.feeding(pivots), forced.indices])
        # 4. Take k of those p columns by strong RRQR.
        return self._choose_among(candidates, Proposal(request, surveyed, forced, rules))

    def _sketch(self, source: ColumnSource, request: Request) -> Survey:
        return survey(source, self.omega, excluded=request.excluded)

    def _strong_rrqr(self, columns: DenseSource, start: Basis, rules: Rules) -> Basis:
        return strong_rrqr(columns, start, rules)

    def _choose_among(self, candidates: Indices, start: Proposal) -> Proposal:
        indices = np.setdiff1d(candidates, start.rules.excluded)
        pool = Pool(indices, start.surveyed.source.take(indices))
        columns, rules = DenseSource(pool.columns), start.rules.for_pool()
        basis = pool.original(self._strong_rrqr(columns, pool.local(start.basis), rules))
        return replace(start, basis=basis, pool=pool)

    def _sketch_pivots(
        self, surveyed: Survey, forced: Basis, rules: Rules, request: Request
    ) -> Indices:
        """Pivot on the sketch, after the forced columns."""
        assert surveyed.sketch is not None
        B = np.hstack([forced.columns, surveyed.sketch]) if forced.rank else surveyed.sketch
        own_rules = replace(
            rules.for_pool(),
            limit=min(request.k_sketch or rules.limit, len(B)),
            longest=math.sqrt(squared_norms(B).max()),
            terms=rules.terms + self.omega.n / self.omega.size,
        )
        start = forced.renumbered(np.arange(forced.rank))
        pivots = self._strong_rrqr(DenseSource(B), start, own_rules).indices
        return pivots[forced.rank :] - forced.rank


class WideWithLeaders(Wide):
    """The default: A's longest columns join the candidates, and bound the scores of the rest."""

    def _sketch(self, source: ColumnSource, request: Request) -> Survey:
        count = leader_count(source.shape[1], request.expected_rank(source.shape))
        return survey(source, self.omega, excluded=request.excluded, n_leaders=count)

    def _strong_rrqr(self, columns: DenseSource, start: Basis, rules: Rules) -> Basis:
        # With most of the rows to be used up, exact pivots cost no more than blocks do.
        is_most = 2 * rules.limit > columns.shape[0] and not rules.has_tolerance
        if is_most or is_small(*columns.shape, rules.limit):
            return strong_rrqr(columns, start, rules)
        return strong_rrqr(columns, start, rules, projected_pivots)

    def _choose_among(self, candidates: Indices, start: Proposal) -> Proposal:
        # Stopping at f = 2 here would leave errors a fifth above pivoted QR's on falling spectra.
        tight = replace(start, rules=start.rules.tightened())
        found = super()._choose_among(np.append(candidates, start.surveyed.leaders), tight)
        basis = _with_margin(found) if start.rules.has_tolerance else found.basis
        return replace(found, basis=basis, rules=start.rules, shortcut=screened_scan)


def _with_margin(found: Proposal) -> Basis:
    """Add the few pivots that the columns outside the pool will probably call for.

    A scan that finds one of them short of the tolerance has to be made again. A has n / p times
    as many columns as the pool, so its longest residual may exceed the pool's by as much as that
    exceeds the pool's (n / p)-th longest. The pool favours long columns, so expect half the gap.
    """
    assert found.pool is not None
    columns, rules = DenseSource(found.pool.columns), found.rules.for_pool()
    basis, p = found.pool.local(found.basis), columns.shape[1]
    place = min(found.surveyed.source.shape[1] // max(p, 1), p // 8)
    for _ in range(min(2 + basis.rank // 32, rules.limit - basis.rank) if place > 1 else 0):
        lesser, longest = np.sqrt(np.sort(squared_residuals(columns, basis))[[-place, -1]])
        if longest * math.sqrt(longest) <= rules.tolerance * math.sqrt(lesser):
            break
        one_more = replace(rules, limit=basis.rank + 1, tolerance=rules.tolerance / 2)
        if (grown := strong_rrqr(columns, basis, one_more)).rank <= basis.rank:
            break
        basis = grown
    return found.pool.original(basis)
