"""The route for small, square and tall input."""

import math

import numpy as np

from ..._inputs.sources import ColumnSource, DenseSource
from .._search.repair import grow
from .._search.request import Proposal, Request, Route
from .._sketch.cost_model import stand_in_size
from .._sketch.survey import survey

_LOAD_ENTRIES = 2**22  # an out-of-core matrix this small is read just once


class Direct(Route):
    """Greedy pivots on A itself."""

    def propose(self, source: ColumnSource, request: Request) -> Proposal:
        if source.out_of_core and _is_read_whole(source.shape, request):
            source = _loaded(source)
        surveyed = survey(source, excluded=request.excluded)
        forced, rules = request.start(surveyed)
        return Proposal(request, surveyed, grow(surveyed.source, forced, rules), rules)


def _is_read_whole(shape: tuple[int, int], request: Request) -> bool:
    """Tell whether the matrix is small, or the search for the least error will load it anyway."""
    has_stand_in = request.k is None or stand_in_size(*shape, request.k, False) is not None
    return math.prod(shape) <= _LOAD_ENTRIES or (request.objective.seeks_error and not has_stand_in)


def _loaded(source: ColumnSource) -> ColumnSource:
    loaded = DenseSource(source.take(np.arange(source.shape[1])))
    loaded.name, loaded.locate = source.name, source.locate
    return loaded
