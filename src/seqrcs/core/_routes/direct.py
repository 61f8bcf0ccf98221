"""The route for small input, and for the pivots of LAPACK."""

import math

from ..._inputs.sources import ColumnSource, DenseSource
from .._cost_model import stand_in_size
from .._pivot.repair import grow
from .._request import Proposal, Request, Route
from .._sketch.survey import survey

_LOAD_ENTRIES = 2**22  # an out-of-core matrix this small is read just once


class Direct(Route):
    """Greedy pivots on A itself."""

    def propose(self, source: ColumnSource, request: Request) -> Proposal:
        surveyed = survey(loaded_if_needed(source, request), excluded=request.excluded)
        forced, rules = request.start(surveyed)
        return Proposal(request, surveyed, grow(surveyed.source, forced, rules), rules)


def loaded_if_needed(source: ColumnSource, request: Request) -> ColumnSource:
    """Load a matrix that is small, or that the search for the least error will load anyway."""
    has_stand_in = request.k is None or stand_in_size(*source.shape, request.k, False) is not None
    is_small = math.prod(source.shape) <= _LOAD_ENTRIES
    is_needed = is_small or (request.objective.seeks_error and not has_stand_in)
    return loaded(source) if is_needed else source


def loaded(source: ColumnSource) -> ColumnSource:
    """Return the source in memory, where passes over it no longer count."""
    if not source.out_of_core:
        return source
    copy = DenseSource(source.whole())
    copy.name, copy.locate = source.name, source.locate
    return copy
