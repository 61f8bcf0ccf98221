"""The certificate of columns that are given."""

import math
from functools import partial

import numpy as np

from .._inputs.sources import ColumnSource
from .._runtime import NO_INDICES, Array, Indices
from .._runtime.noise import eps
from ._certify.independence import independent_basis
from ._certify.rules import Rules
from ._certify.scan import Certificate, certificate_from, scan
from ._objectives import GreedyPivots
from ._request import Outcome, Request
from ._routes import is_tall
from ._routes.tall import on_row_factor
from ._sketch.survey import survey


def audited(
    source: ColumnSource, rounding: Array | None, chosen: Indices, limits: Request | None = None
) -> Certificate:
    """Score all other columns. The f concerns only the swaps that a request's `limits` allow."""
    request = Request(GreedyPivots(), len(chosen), forced=chosen)
    audit = partial(_audit, request=request, rounding=rounding, limits=limits)
    outcome = (
        on_row_factor(source, NO_INDICES, audit) if is_tall(source, request) else audit(source)
    )
    basis, found = outcome.basis, outcome.exact_scan()
    measured = certificate_from(found, basis.rank, source.shape[1], outcome.surveyed.energy)
    # Columns within their noise of each other have scores of noise, except for a huge one.
    noise = basis.noise_over_distance()
    if basis.rank < len(chosen) or not noise < max(found.f * eps(source.dtype) ** 0.5, 1):
        return Certificate(math.inf, math.inf, measured.residual)
    return measured


def _audit(
    source: ColumnSource, request: Request, rounding: Array | None, limits: Request | None
) -> Outcome:
    """Score all columns against the independent ones among those that the request forces."""
    surveyed = survey(source)
    chosen = request.forced
    own = None if rounding is None else rounding[chosen]
    basis = independent_basis(chosen, surveyed.source.take(chosen), own)
    rules = Rules(
        limit=basis.rank,
        longest=surveyed.longest,
        n_forced=int(np.isin(basis.indices, limits.forced).sum()) if limits else 0,
        excluded=limits.excluded if limits else NO_INDICES,
    )
    return Outcome(request, surveyed, basis, rules, scanned=scan(surveyed.source, basis, rules))
