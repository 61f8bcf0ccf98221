"""The driver that every selection goes through."""

import numpy as np

from .._inputs.sources import ColumnSource
from ._routes import route_for
from ._search.request import Outcome, Request


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns. It never warns, as callers may go on to try another request."""
    route = route_for(source, request, rng)
    proposal = route.propose(source, request)
    return request.objective.finish(proposal, rng)
