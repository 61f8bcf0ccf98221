"""The ways to propose columns, and the choice among them.

`direct` pivots on A itself. `wide` is SE-QRCS, and `screening` lets its column norms stand in for
part of the scan. The choice depends on the request and the shape, never on a clock.
"""

import numpy as np

from ..._inputs.sources import ColumnSource
from .._search.request import Request, Route
from .._sketch.cost_model import default_sketch_size, sketch_size
from .._sketch.embeddings import draw
from .._sketch.operators import CyclicOperator, SparseOperator, draw_seed
from .direct import Direct
from .wide import Wide, WideWithLeaders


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
    size = sketch_size(n, k) if request.k_sketch else default_sketch_size(d, n, k, source.is_sparse)
    return WideWithLeaders(CyclicOperator(size, n, draw_seed(rng))) if size else Direct()
