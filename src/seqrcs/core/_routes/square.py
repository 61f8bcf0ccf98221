"""The route for a k that is a large share of both dimensions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Indices
from .._certify.rules import Rules, SwapBound
from .._certify.scan import scan
from .._pivot.reflection import Reflected, reflected_pivots
from .._pivot.repair import grow, is_strong, swap_bound
from .._pivot.swaps import Tableau
from .._request import Proposal, Request, Route
from .._sketch.survey import survey
from .direct import loaded


@dataclass(frozen=True)
class Square(Route):
    """Blocked Householder QR with pivots from a small sketch, and swaps on its R."""

    seed: int

    def propose(self, source: ColumnSource, request: Request) -> Proposal:
        surveyed = survey(loaded(source), excluded=request.excluded)
        source, (forced, rules) = surveyed.source, request.start(surveyed)
        pivots = partial(reflected_pivots, seed=self.seed)
        basis = grow(source, forced, rules, pivots)
        if not isinstance(basis, Reflected) or not rules.bound:
            return Proposal(request, surveyed, basis, rules)
        found = scan(source, basis, rules)
        if is_strong(basis, found, rules):
            return Proposal(request, surveyed, basis, rules, scanned=found)
        chosen = _swapped(basis, rules)
        del basis  # with its copy of A
        others = np.setdiff1d(np.arange(source.shape[1]), chosen)
        basis = grow(source, forced, replace(rules, limit=len(chosen), excluded=others), pivots)
        return Proposal(request, surveyed, basis, rules)


def _swapped(basis: Reflected, rules: Rules) -> Indices:
    """Return the columns that swaps on the whole of R lead to."""
    assert basis.known is not None
    assert rules.bound is not None
    k, known = basis.rank, basis.known
    X = np.eye(k, k + len(known.others), dtype=basis.dtype)
    residuals = np.zeros((basis.height - k, X.shape[1]), basis.dtype)
    X[:, k:] = basis.coefficients(known.coordinates(slice(None)))
    residuals[:, k:] = basis.packed[k:, known.places]
    barred = k + known.others.searchsorted(rules.excluded)
    X[:, barred] = residuals[:, barred] = 0
    tableau = Tableau(X, basis.inverse, residuals)
    # The tableau holds every column, so the aim needs only a margin for its rounding errors.
    aim = swap_bound(basis, rules, SwapBound(1 + 0.9 * (rules.bound.f - 1)))
    places = tableau.swap_down(np.arange(k), rules.n_forced, aim)
    return np.concatenate([basis.indices, known.others])[places]
