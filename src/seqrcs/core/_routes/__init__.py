"""The ways to propose columns, and the choice among them.

`direct` pivots on A itself, and `blocked` takes a block of pivots for each pass. `square` factors a
copy of A, and `tall` reduces it to a small factor. `wide` is SE-QRCS, and `screening` lets its
column norms settle part of the scan. The choice never depends on a clock.
"""

from dataclasses import replace

import numpy as np

from ..._inputs.sources import ColumnSource
from .. import _cost_model as cost_model
from .._request import Proposal, Request, Route
from .._sketch.embeddings import draw
from .._sketch.operators import CyclicOperator, SparseOperator, draw_seed
from .blocked import Blocked
from .direct import Direct
from .square import Square
from .wide import Wide, WideWithLongest


def is_tall(source: ColumnSource, request: Request) -> bool:
    """Tell whether to select on a small factor of A, by whichever route suits that."""
    if not source.has_rows or request.objective.needs_entries:
        return False
    k = request.expected_rank(source.shape)
    return cost_model.reduction_pays(*source.shape, k, _is_streamed(source))


def route_for(source: ColumnSource, request: Request, rng: np.random.Generator) -> Route:
    """Return the route that the request names or the cost model prefers, with its sketch drawn."""
    d, n = source.shape
    if request.route or not min(d, n):
        return request.route or Direct()
    k = request.k_sketch or request.expected_rank(source.shape)
    if request.embedding is not None:
        operator = draw(request.embedding, source, k, rng)
        # A dense embedding would make every column a candidate, whatever the sketch showed.
        return Wide(operator) if isinstance(operator, SparseOperator) else Direct()
    size = cost_model.default_sketch_size(d, n, k, source.is_sparse)
    if request.k_sketch:  # the caller asks for a sketch, whether or not it pays
        size = cost_model.sketch_size(n, k)
    if size:
        return WideWithLongest(CyclicOperator(size, n, draw_seed(rng)))
    if cost_model.copying_pays(d, n, k):
        return Square()
    if cost_model.is_small(d, n, k) or not cost_model.blocks_fit(n, source.is_sparse):
        return Direct()
    return Blocked(draw_seed(rng))


def trial_proposal(
    source: ColumnSource, request: Request, rng: np.random.Generator
) -> Proposal | None:
    """Try whether a few pivots meet the tolerance, before a route that works on all of A."""
    if request.rtol is None or request.route or request.embedding or request.k_sketch:
        return None
    k = request.expected_rank(source.shape)
    limit = cost_model.trial_rank(*source.shape, source.is_sparse, _is_streamed(source))
    is_costly = is_tall(source, request) or cost_model.copying_pays(*source.shape, k)
    if not is_costly or not len(request.forced) < limit < k / 2:
        return None
    route = Blocked(draw_seed(rng))
    start = request.start(route.read(source, replace(request, k=limit)))
    found = route.extend(
        replace(start, rules=replace(start.rules, limit=min(limit, start.rules.limit)))
    )
    return replace(found, rules=start.rules) if found.basis.rank < found.rules.limit else None


def _is_streamed(source: ColumnSource) -> bool:
    return source.is_sparse or source.out_of_core
