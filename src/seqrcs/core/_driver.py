"""The driver that every selection goes through."""

from dataclasses import replace
from functools import partial

import numpy as np

from .._inputs.sources import ColumnSource
from ._request import Outcome, Request
from ._routes import early_proposal, is_tall, route_for
from ._routes.tall import on_reduction
from ._ties import choose_among_tied


def choose(source: ColumnSource, request: Request, rng: np.random.Generator) -> Outcome:
    """Select columns. It never warns, as callers may go on to try another request."""
    state = rng.bit_generator.state
    proposal = None if request.norms_tie else early_proposal(source, request, rng)
    if proposal is None:
        if is_tall(source, request):
            return on_reduction(source, lambda factor: choose(factor, request, rng))
        if request.norms_tie:
            return choose_among_tied(source, request, partial(choose, rng=rng), rng)
        proposal = route_for(source, request, rng).propose(source, request)
    if request.norms_tie is None and proposal.surveyed.n_tied >= max(proposal.basis.rank, 2):
        rng.bit_generator.state = state  # so that the result is the one that `scale` gives
        del proposal
        return choose(source, replace(request, norms_tie=True), rng)
    return request.objective.finish(proposal, rng)
