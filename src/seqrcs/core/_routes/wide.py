"""The route for many more columns than rows: SE-QRCS."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import Indices
from ..._runtime.blocks import squared_norms
from .._certify.basis import Basis
from .._certify.rules import Rules
from .._cost_model import copying_pays, is_small, long_column_count
from .._pivot.projection import projected_pivots
from .._pivot.reflection import reflected_pivots
from .._pivot.repair import strong_rrqr
from .._request import Pool, Proposal, Request, Route
from .._sketch.operators import SparseOperator
from .._sketch.survey import Survey, survey
from .screening import screened_scan


@dataclass(frozen=True)
class Wide(Route):
    """Algorithm 1 of Fakih and Grigori, with the embedding Omega."""

    omega: SparseOperator

    def read(self, source: ColumnSource, request: Request) -> Survey:
        # 1. Sketch: B = A Omega^T.
        return survey(source, self.omega, excluded=request.excluded)

    def extend(self, start: Proposal) -> Proposal:
        # 2. Take k' pivots of B by strong RRQR.
        pivots = self._sketch_pivots(start)
        # 3. Find the columns of A that feed them.
        candidates = np.concatenate([self.omega.feeding(pivots), start.basis.indices])
        # 4. Take k of those p columns by strong RRQR.
        return self._choose_among(candidates, start)

    def _strong_rrqr(self, columns: DenseSource, start: Basis, rules: Rules) -> Basis:
        return strong_rrqr(columns, start, rules)

    def _choose_among(self, candidates: Indices, start: Proposal) -> Proposal:
        indices = np.setdiff1d(candidates, start.rules.excluded)
        pool = Pool(indices, start.surveyed.source.take(indices))
        columns, rules = DenseSource(pool.columns), start.rules.for_pool()
        basis = pool.original(self._strong_rrqr(columns, pool.local(start.basis), rules))
        return start.with_basis(basis, pool=pool)

    def _sketch_pivots(self, start: Proposal) -> Indices:
        """Pivot on the sketch, after the columns of the start."""
        sketch, given, rules = start.surveyed.sketch, start.basis, start.rules
        assert sketch is not None
        B = np.hstack([given.columns, sketch]) if given.rank else sketch
        own_rules = replace(
            rules.for_pool(),
            limit=min(start.request.k_sketch or rules.limit, len(B)),
            longest=math.sqrt(squared_norms(B).max()),
            n_forced=given.rank,
            terms=rules.terms + self.omega.n / self.omega.size,
        )
        first = given.renumbered(np.arange(given.rank))
        pivots = self._strong_rrqr(DenseSource(B), first, own_rules).indices
        return pivots[given.rank :] - given.rank


class WideWithLongest(Wide):
    """The default: A's longest columns join the candidates, and bound the scores of the rest."""

    def read(self, source: ColumnSource, request: Request) -> Survey:
        count = long_column_count(source.shape[1], request.expected_rank(source.shape))
        return survey(source, self.omega, excluded=request.excluded, n_long=count)

    def _strong_rrqr(self, columns: DenseSource, start: Basis, rules: Rules) -> Basis:
        size = *columns.shape, rules.limit
        if is_small(*size) and not copying_pays(*size):
            return strong_rrqr(columns, start, rules)
        copies = 4 * rules.limit > columns.shape[0] or copying_pays(*size)
        return strong_rrqr(columns, start, rules, reflected_pivots if copies else projected_pivots)

    def _choose_among(self, candidates: Indices, start: Proposal) -> Proposal:
        # Stopping at f = 2 here would leave errors a fifth above pivoted QR's on falling spectra.
        tight = replace(start, rules=start.rules.tightened())
        found = super()._choose_among(np.append(candidates, start.surveyed.long_columns), tight)
        return replace(found, rules=start.rules, shortcut=screened_scan)
