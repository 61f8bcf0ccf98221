"""The route for small input, and for the pivots of LAPACK."""

import math

from ..._inputs.sources import ColumnSource, DenseSource
from ..._runtime import tuning
from .._cost_model import error_sketch_size
from .._pivot.growth import grow
from .._request import Proposal, Request, Route
from .._sketch.survey import Survey, survey


class Direct(Route):
    """Greedy pivots on A itself."""

    def read(self, source: ColumnSource, request: Request) -> Survey:
        return survey(loaded_if_needed(source, request), excluded=request.excluded)

    def extend(self, start: Proposal) -> Proposal:
        return start.with_basis(*grow(start.surveyed.source, start.basis, start.rules))


def loaded_if_needed(source: ColumnSource, request: Request) -> ColumnSource:
    """Load a matrix that is small, or that the search for the least error will load anyway."""
    is_sketched = (
        request.k is None or error_sketch_size(*source.shape, request.k, False) is not None
    )
    is_small = math.prod(source.shape) <= tuning().load_entries
    is_needed = is_small or (request.objective.seeks_error and not is_sketched)
    return loaded(source) if is_needed else source


def loaded(source: ColumnSource) -> ColumnSource:
    """Return the source in memory, where passes over it no longer count."""
    return DenseSource.holding(source) if source.out_of_core else source
