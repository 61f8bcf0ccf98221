"""The route for a k that is a large share of both dimensions."""

from dataclasses import replace

import numpy as np

from ..._inputs.sources import ColumnSource
from ..._runtime import Array, Indices
from .._certify.basis import Basis, basis_of
from .._certify.known import Known
from .._certify.rules import Rules
from .._certify.scan import scan
from .._pivot.growth import grow
from .._pivot.reflection import reflected_pivots
from .._pivot.repair import is_strong, reachable_f
from .._pivot.swaps import Tableau
from .._request import Proposal, Request, Route
from .._sketch.survey import Survey, survey
from .direct import loaded


class Square(Route):
    """Blocked Householder QR with nearly greedy pivots, and swaps on its R."""

    def read(self, source: ColumnSource, request: Request) -> Survey:
        return survey(loaded(source), excluded=request.excluded)

    def extend(self, start: Proposal) -> Proposal:
        source, rules = start.surveyed.source, start.rules
        return with_swaps(start.with_basis(*grow(source, start.basis, rules, reflected_pivots)))


def with_swaps(proposal: Proposal) -> Proposal:
    """Make any swaps on the R that reflections have left, and factor the new columns afresh."""
    source, rules = proposal.surveyed.source, proposal.rules
    basis, known = proposal.basis, proposal.known
    if known is None or known.residuals is None or not rules.swaps:
        return proposal
    found = scan(source, basis, rules, known)
    if is_strong(basis, found, rules):
        return replace(proposal, scanned=found)
    chosen = _swapped(basis, known, known.residuals, rules)
    start = proposal.with_basis(basis_of(source, basis.indices[: rules.n_forced].copy()))
    del proposal, basis, known  # with their copy of A
    others, just_those = (
        np.delete(np.arange(source.shape[1]), chosen),
        replace(rules, limit=len(chosen)),
    )
    return start.with_basis(*grow(source, start.basis, just_those, reflected_pivots, others))


def _swapped(basis: Basis, known: Known, R22: Array, rules: Rules) -> Indices:
    """Return the columns that swaps on the whole of R lead to."""
    k = basis.rank
    X = np.eye(k, k + len(known.others), dtype=basis.dtype)
    residuals = np.zeros((basis.height - k, X.shape[1]), basis.dtype)
    X[:, k:] = basis.coefficients(known.coordinates(slice(None)))
    residuals[:, k:] = R22[:, known.places]
    barred = k + known.others.searchsorted(rules.excluded)
    X[:, barred] = residuals[:, barred] = 0
    tableau = Tableau(X, basis.inverse, residuals)
    # The tableau holds every column, so the aim needs only a margin for its rounding errors.
    aim = reachable_f(basis, replace(rules, f=1 + 0.9 * (rules.f - 1)))
    places = tableau.swap_down(np.arange(k), rules.n_forced, aim)[0]
    return np.concatenate([basis.indices, known.others])[places]
