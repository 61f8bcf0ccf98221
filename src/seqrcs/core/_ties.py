"""Select among columns whose norms tie, as they do in standardised data.

Rounding would decide the first pivot, and with it all the others. The largest volume is then made
of the noisiest columns, too. So ties are broken by position, and the error is lowered within f.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._inputs.sources import AffineSource, ColumnSource
from .._runtime import warn
from .._runtime.blocks import real_dtype
from ._certify.scan import scan
from ._error.search import ErrorSearch
from ._objectives import Volume, fixes_the_span, lowered
from ._pivot.repair import basis_of, is_strong, repair
from ._request import Outcome, Pool, Proposal, Request
from ._routes.direct import loaded_if_needed
from ._sketch.survey import Survey, survey

Choose: TypeAlias = Callable[[ColumnSource, Request], Outcome]

_NUDGE = 1e-2  # far above single precision's rounding, and too little to matter beside f
_NEAR = 1.03
_PENALTIES = (0.3, 0.03, 0.1, 1)  # each leads the search to another local minimum
_MOST_SCANS = 6


def choose_among_tied(
    source: ColumnSource, request: Request, choose: Choose, rng: np.random.Generator
) -> Outcome:
    """Return the columns of least error, within f unless the objective is the error alone."""
    surveyed = survey(loaded_if_needed(source, request), excluded=request.excluded)
    by_volume = Volume(request.objective.f).finish(_nudged(surveyed, request, choose), rng)
    # A tolerance bounds every residual already, and the volume meets it with the fewest columns.
    meets_tolerance = by_volume.basis.rank < by_volume.rules.limit
    if fixes_the_span(by_volume) or (meets_tolerance and not request.objective.seeks_error):
        return by_volume
    search = ErrorSearch(by_volume, None, rng)
    found = lowered(by_volume, search) if meets_tolerance else _least_error(by_volume, search)
    return replace(found, basis=search.by_usefulness(found.basis, found.rules))


def _least_error(by_volume: Outcome, search: ErrorSearch) -> Outcome:
    free = lowered(by_volume, search)
    least = free.exact_scan()
    if is_strong(free.basis, least, by_volume.rules):
        return replace(free, rules=by_volume.rules, scanned=least)
    strong = by_volume
    for penalty in _PENALTIES:
        strong = min(_within_bound(free, by_volume, search, penalty), strong, key=_error)
        if _error(strong) <= _NEAR**2 * least.residual_energy:
            break
    if free.request.objective.seeks_error:
        return min(free, strong, key=_error)
    return replace(strong, least_energy=least.residual_energy)


def warn_of_ties(outcome: Outcome) -> None:
    """Report an error that the bound on the scores has kept well above the least one found."""
    if outcome.scanned and outcome.scanned.residual_energy > _NEAR**2 * outcome.least_energy > 0:
        excess = math.sqrt(outcome.scanned.residual_energy / outcome.least_energy) - 1
        warn(
            f"the columns' norms tie, and the best selection found within f="
            f"{outcome.request.objective.f} leaves {excess:.1%} more error than objective='error'; "
            "pass that or a larger f if the error matters more than the bound",
            UserWarning,
        )


def _error(outcome: Outcome) -> float:
    return outcome.exact_scan().residual_energy


def _nudged(surveyed: Survey, request: Request, choose: Choose) -> Proposal:
    """Select on columns whose lengths are changed a little, and so no longer tie."""
    source, f = surveyed.source, request.objective.f
    # Earlier columns are favoured, in steps that hardly shrink as more columns follow.
    places = np.cumsum(np.isin(np.arange(source.shape[1]), request.excluded, invert=True))
    nudge, logarithms = min(_NUDGE, (f - 1) / 4), np.log1p(places)
    weights = 1 + nudge * (1 - logarithms / logarithms.max(initial=1))
    nudged = choose(
        AffineSource(source, weights=weights.astype(real_dtype(source.dtype))),
        replace(
            request,
            objective=Volume(f / (1 + nudge)),
            rtol=request.rtol and request.rtol / (1 + nudge * (request.rtol < 1)),
            norms_tie=False,
        ),
    )
    rules = replace(
        request.start(surveyed)[1], n_forced=nudged.rules.n_forced, limit=nudged.rules.limit
    )
    pool = nudged.pool and Pool(nudged.pool.indices, source.take(nudged.pool.indices))
    return Proposal(request, surveyed, basis_of(source, nudged.basis.indices), rules, pool)


def _within_bound(
    free: Outcome, by_volume: Outcome, search: ErrorSearch, penalty: float
) -> Outcome:
    """Give up as little of the error as possible for the bound on the scores."""
    source, rules, basis = free.surveyed.source, by_volume.rules, free.basis
    for _ in range(_MOST_SCANS):
        basis = search.within_bound(basis, rules, penalty)
        found = scan(source, basis, rules)
        if is_strong(basis, found, rules) or not search.admit(found.shortlist.indices):
            break
    basis, found = repair(source, basis, rules, found=found)
    return by_volume.settled(found, basis=basis, pool=free.pool)
