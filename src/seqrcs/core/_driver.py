"""The driver that every selection goes through."""

from functools import partial

import numpy as np

from .._inputs.sources import ColumnSource
from ._routes import early_proposal, is_tall, route_for
from ._routes.tall import on_reduction
from ._search.request import Outcome, Request
from ._ties import finish_tied, has_ties


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns. It never warns, as callers may go on to try another request."""
    proposal = early_proposal(source, request, rng)
    if proposal is None:
        if is_tall(source, request):
            return on_reduction(source, lambda factor: choose(factor, request, rng))
        proposal = route_for(source, request, rng).propose(source, request)
    if has_ties(proposal):
        return finish_tied(proposal, partial(choose, rng=rng), rng)
    return request.objective.finish(proposal, rng)
