"""The driver that every selection goes through."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._inputs.sources import ColumnSource, DenseSource
from .._runtime import tuning
from ._error.greedy import greedy_by_error
from ._objectives import Volume
from ._quick import quick_pivots
from ._request import Outcome, Proposal, Request, Route
from ._routes import is_tall, route_for, trial_proposal
from ._routes.direct import Direct
from ._routes.square import with_swaps
from ._routes.tall import on_row_factor


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns. It never warns, as callers may go on to try another request.

    For tall input the outcome refers to A's row factor; `Outcome.on_input` takes A's own columns.
    """
    if proposal := quick_proposal(source, request):
        if isinstance(proposal, Outcome) and isinstance(request.objective, Volume):
            return proposal  # it is settled, so there is nothing to finish
        return request.objective.finish(proposal, rng)
    if proposal := trial_proposal(source, request, rng):
        return request.objective.finish(proposal, rng)
    if is_tall(source, request):
        return on_row_factor(source, request.excluded, partial(choose, request=request, rng=rng))
    route = route_for(source, request, rng)
    start = request.start(route.read(source, request))
    proposal = _among_ties(start, route, rng) if _has_ties(start) else route.extend(start)
    return request.objective.finish(proposal, rng)


def quick_proposal(
    source: ColumnSource, request: Request, reflects: bool = False
) -> Proposal | None:
    """Propose for a small array in compiled code, if the request asks for nothing unusual."""
    if type(source) is not DenseSource or source.ledger.progress or not request.is_plain:
        return None
    if not (source.array.dtype == source.dtype and isinstance(request.route, Direct | None)):
        return None
    suits_factor = is_tall(source, request)  # on which any further search is quicker
    if suits_factor and request.objective.seeks_error:
        return None
    found = quick_pivots(
        np.asarray(source.array),
        request.k,
        request.rtol,
        request.objective.aim,
        is_exact=request.route is not None,
        reflects=reflects,
        error_breaks_ties=request.error_breaks_ties,
    )
    if found is None or (suits_factor and not found.is_settled):
        return None
    proposal = found.proposal(source, request)
    return proposal if found.is_settled or request.route else with_swaps(proposal)


def _has_ties(start: Proposal) -> bool:
    """Tell whether the norms tie, and a given k leaves a choice of spans."""
    request, surveyed = start.request, start.surveyed
    most = min(surveyed.n_tied, surveyed.source.shape[0])
    has_choice = start.basis.rank < start.rules.limit < most
    return request.error_breaks_ties and request.k is not None and has_choice


def _among_ties(start: Proposal, route: Route, rng: np.random.Generator) -> Proposal:
    """Take the first pivots by error, one at a time, and leave any further ones to the route."""
    # A tolerance bounds every residual, and the volume meets it with the fewest columns.
    if start.request.rtol and (found := route.extend(start)).basis.rank < start.rules.limit:
        return found
    rules = replace(start.rules, repairs_least=True)
    most = start.basis.rank + tuning().greedy_pivots
    if rules.limit <= most:
        return greedy_by_error(replace(start, rules=rules), rng)
    first = greedy_by_error(replace(start, rules=replace(rules, limit=most)), rng)
    return route.extend(start.with_basis(first.basis, rules=rules))
